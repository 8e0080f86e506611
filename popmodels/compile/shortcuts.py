"""Shorter ways to the same machine code, from numba's own parts.

numba writes some built-in functions in Python, and so compiles a small program for each of them and each list of
argument types. It reaches an element of an array by the route that it takes for a slice.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.lowering import Lower
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.cpython.builtins import do_minmax
from numba.extending import lower_builtin
from numba.np.arrayobj import _empty_nd_impl, _parse_shape, fix_integer_index, load_item, store_item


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


class DirectElements(Lower):
    """Emits ``a[i, j]`` as an address and a load or store."""

    def _element(self, array: Any, index: Any) -> Any:
        """The address, or None unless this is one element of a contiguous array and bounds are not being checked."""
        context, builder, kind, place = self.context, self.builder, self.typeof(array.name), self.typeof(index.name)
        parts = list(map(types.unliteral, place if isinstance(place, types.BaseTuple) else [place]))
        plain = isinstance(kind, types.Array) and kind.layout == "C" and not context.enable_boundscheck
        if not (plain and len(parts) == kind.ndim and all(isinstance(part, types.Integer) for part in parts)):
            return None
        value, given, model = self.loadvar(array.name), self.loadvar(index.name), context.data_model_manager[kind]
        indices = cgutils.unpack_tuple(builder, given) if isinstance(place, types.BaseTuple) else [given]
        shape, offset = cgutils.unpack_tuple(builder, model.get(builder, value, "shape")), None
        for part, at, length in zip(parts, indices, shape, strict=True):
            at = fix_integer_index(context, builder, part, at, length)
            offset = at if offset is None else builder.add(builder.mul(offset, length), at)
        return builder.gep(model.get(builder, value, "data"), [offset])

    def lower_getitem(self, result: Any, expression: Any, array: Any, index: Any, signature: Any) -> Any:
        if (address := self._element(array, index)) is None:
            return super().lower_getitem(result, expression, array, index, signature)
        value = load_item(self.context, self.builder, signature.args[0], address)
        return self.context.cast(self.builder, value, signature.return_type, result)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        if (address := self._element(array, index)) is None:
            return super().lower_setitem(array, index, value, signature)
        kind = signature.args[0]
        cast = self.context.cast(self.builder, self.loadvar(value.name), self.typeof(value.name), kind.dtype)
        return store_item(self.context, self.builder, kind, cast, address)
