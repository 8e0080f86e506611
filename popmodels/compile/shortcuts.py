"""Shorter ways to the same machine code, from numba's own parts.

numba writes some built-in functions in Python, and so compiles a small program for each of them and each list of
argument types. It reaches an element of an array by the route that it takes for a slice, and a loop over a range costs
it a hundred instructions.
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
from numba.cpython.numbers import static_power_impl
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


class DirectLowering(Lower):
    """Emits ``a[i, j]`` as an address, a loop over a range as a counter and a comparison, and a power as products."""

    def lower_expr(self, result: Any, expression: Any) -> Any:
        if expression.op == "getiter" and isinstance(self.typeof(expression.value.name), types.RangeType):
            return self._begin_loop(result, expression.value.name)
        if expression.op == "iternext" and isinstance(self.typeof(expression.value.name), types.RangeIteratorType):
            return self._next_turn(result, expression.value.name)
        if expression.op in ("pair_first", "pair_second") and isinstance(result, types.Number | types.Boolean):
            return self.builder.extract_value(self.loadvar(expression.value.name), int(expression.op == "pair_second"))
        return super().lower_expr(result, expression)

    def _begin_loop(self, iterator: Any, name: str) -> Any:
        start, stop, step = cgutils.unpack_tuple(self.builder, self.loadvar(name), 3)
        counter = cgutils.alloca_once_value(self.builder, start)
        return self._structure(iterator, counter, stop, step)

    def _next_turn(self, pair: Any, name: str) -> Any:
        builder = self.builder
        counter, stop, step = cgutils.unpack_tuple(builder, self.loadvar(name), 3)
        at = builder.load(counter)
        builder.store(builder.add(at, step, flags=["nsw"]), counter)
        rising = builder.icmp_signed(">", step, step.type(0))
        more = builder.select(rising, builder.icmp_signed("<", at, stop), builder.icmp_signed(">", at, stop))
        return self._structure(pair, at, more)

    def _structure(self, kind: Any, *members: Any) -> Any:
        """A value with these first members, made without a place in memory."""
        value = self.context.get_constant_null(kind)
        for position, member in enumerate(members):
            value = self.builder.insert_value(value, member, position)
        return value

    def lower_binop(self, result: Any, expression: Any, operation: Any) -> Any:
        base, exponent = self.typeof(expression.lhs.name), self.typeof(expression.rhs.name)
        whole = isinstance(exponent, types.IntegerLiteral) and exponent.literal_value > 0
        if operation is operator.pow and whole and isinstance(base, types.Integer | types.Float):
            signature = result(base, types.Omitted(exponent.literal_value))
            return static_power_impl(self.context, self.builder, signature, [self.loadvar(expression.lhs.name)])
        return super().lower_binop(result, expression, operation)

    def delvar(self, name: str) -> None:
        """Only a variable that holds a count of references needs to be cleared."""
        if self.context.enable_nrt and self.context.data_model_manager[self.typeof(name)].contains_nrt_meminfo():
            super().delvar(name)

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
