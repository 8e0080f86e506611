"""Named tuples that compiled code hands on as one pointer.

numba spreads a tuple into seven arguments for each array in it, at every call. For a solver's memory that is over a
hundred, and most of the code to be compiled.
"""

from typing import Any, TypeVar

from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, lower_getattr_generic, models, register_model, typeof_impl, unbox

_Class = TypeVar("_Class", bound=type)


class _Reference(types.Type):
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"&{target}")


register_model(_Reference)(models.OpaqueModel)


def by_reference(cls: _Class) -> _Class:
    """Mark a named tuple that Python makes and that compiled code only reads by name, and does not return."""
    typeof_impl.register(cls)(lambda value, context: _Reference(typeof_impl.dispatch(tuple)(value, context)))
    return cls


@unbox(_Reference)
def _from_python(kind: _Reference, value: Any, call: Any) -> NativeValue:
    """Lay the tuple out on the stack, where it stays unchanged until the call from Python returns."""
    native = call.unbox(kind.target, value)
    place = cgutils.alloca_once_value(call.builder, native.value)

    def release() -> None:
        if call.context.enable_nrt:
            call.context.nrt.decref(call.builder, kind.target, native.value)

    return NativeValue(call.builder.bitcast(place, cgutils.voidptr_t), native.is_error, release)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> Any:
        return kind.target[kind.target.fields.index(name)] if name in kind.target.fields else None


@lower_getattr_generic(_Reference)
def _read(context: Any, builder: Any, kind: _Reference, pointer: Any, name: str) -> Any:
    index = kind.target.fields.index(name)
    place = builder.bitcast(pointer, context.get_value_type(kind.target).as_pointer())
    member = builder.load(cgutils.gep_inbounds(builder, place, 0, index))
    member.set_metadata("invariant.load", builder.module.add_metadata([]))  # so that loops need not read it again
    return impl_ret_borrowed(context, builder, kind.target[index], member)
