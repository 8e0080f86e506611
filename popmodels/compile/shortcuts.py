"""Four built-in functions, emitted in place.

numba writes them in Python, and so compiles a small program for each of them and each list of argument types. Together
those took a fifth of the wait for a first bifurcation diagram. The machine code is the same, from numba's own parts.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.cpython.builtins import do_minmax
from numba.extending import lower_builtin
from numba.np.arrayobj import _empty_nd_impl, _parse_shape


def declare(function: Any, signature_for: Callable[..., Any], lower: Callable[..., Any]) -> Any:
    """Tell numba how to type a call of ``function`` with positional arguments, and how to emit it."""

    class Typing(AbstractTemplate):
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            return None if keywords else signature_for(tuple(map(types.unliteral, arguments)))

    lower_builtin(function, types.VarArg(types.Any))(lower)
    infer_global(function, types.Function(Typing))
    return function


def _extreme(better: Any) -> Any:
    """``max`` or ``min`` of two or more numbers."""

    def signature_for(arguments: tuple[Any, ...]) -> Any:
        numbers = len(arguments) > 1 and all(isinstance(a, types.Number | types.Boolean) for a in arguments)
        return cpu_target.typing_context.unify_types(*arguments)(*arguments) if numbers else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return do_minmax(context, builder, list(signature.args), values, better)

    return declare(lambda: None, signature_for, lower)


def _allocator(zeroed: bool) -> Any:
    """``np.empty`` or ``np.zeros`` of floats."""

    def signature_for(arguments: tuple[Any, ...]) -> Any:
        (shape,) = arguments
        return types.Array(types.float64, len(shape) if isinstance(shape, types.BaseTuple) else 1, "C")(shape)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        shape = _parse_shape(context, builder, signature.args[0], values[0])
        array = _empty_nd_impl(context, builder, signature.return_type, shape)
        if zeroed:
            cgutils.memset(builder, array.data, builder.mul(array.itemsize, array.nitems), 0)
        return array._getvalue()

    return declare(lambda: None, signature_for, lower)


SHORTCUTS = {
    max: _extreme(operator.gt),
    min: _extreme(operator.lt),
    np.empty: _allocator(zeroed=False),
    np.zeros: _allocator(zeroed=True),
}
