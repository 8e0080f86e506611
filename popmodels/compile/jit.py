"""Three ways to compile a function with numba: `jit` for Python to call, `inner` and `lazy` for compiled code."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, get_args

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.ccallback import CFunc
from numba.core.compiler import Flags, compile_extra
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from popmodels.compile.cache import DiskCache, fingerprint
from popmodels.compile.pipeline import Pipeline, Unfinished, VectorPipeline
from popmodels.compile.shortcuts import declare

_POINTER = types.CPointer(types.float64)
# Options of `inner` and `lazy` functions, said outright since numba would take them over from the caller. They are
# kept in ``targetoptions``, where `fingerprint` finds those of numba's own functions.
_CALLEE = {"_nrt": False, "forceinline": False}
_RESULTS = {None: types.none, bool: types.boolean, int: types.int64, float: types.float64}


def jit(function: Callable[..., Any] | None = None, *, vectorise: bool = False, **options: Any) -> Any:
    """``numba.njit`` with the disk cache, without the GIL, and with NaN or infinity in place of exceptions.

    Ask to ``vectorise`` only if loops are long. It slows compilation, and loops over a few species too.
    """
    if function is None:
        return functools.partial(jit, vectorise=vectorise, **options)
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    dispatcher = numba.njit(pipeline_class=VectorPipeline if vectorise else Pipeline, **options)(function)
    dispatcher._cache = DiskCache(function, {**options, "vectorise": vectorise})
    return dispatcher


def inner(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Like `jit`, for a function that only compiled code calls. It becomes a part of each caller.

    numba would finish it as a program of its own, and once more within every function on the way up to Python.
    """
    if function is None:
        return functools.partial(inner, **options)
    options = vars(function)["targetoptions"] = {**_CALLEE, **options}
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}

    @functools.cache
    def build(arguments: tuple[Any, ...]) -> Any:
        flags, context = Flags(), cpu_target.target_context
        cpu_target.options.parse_as_flags(flags, {"nopython": True, "error_model": "numpy", **wrappers, **options})
        flags.no_compile = True
        library = Unfinished(context.codegen(), function.__name__)
        return compile_extra(
            cpu_target.typing_context, context, function, arguments, None, flags, {}, library, Pipeline
        )

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        built = build(signature.args)
        context.add_linking_libs([built.library])
        return context.call_internal(builder, built.fndesc, signature, values)

    return declare(function, lambda arguments: build(arguments).signature, lower)


def lazy(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Like `inner`, but compiled and cached by itself, and only when a run first reaches a call of it.

    This is for what most runs never need, and for what several compiled functions share. The annotation gives the type
    of the result: None, bool, int, float or a tuple of these.
    """
    if function is None:
        return functools.partial(lazy, **options)
    options = vars(function)["targetoptions"] = {**_CALLEE, **options}
    stated = function.__annotations__["return"]
    result = types.Tuple([_RESULTS[part] for part in get_args(stated)]) if get_args(stated) else _RESULTS[stated]

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        prototype = context.call_conv.get_function_type(result, signature.args).as_pointer()
        address = _remembered(context, builder, functools.partial(_address, function, signature))
        callee = builder.bitcast(address, prototype)
        status, value = context.call_conv.call_function(builder, callee, result, signature.args, values)
        with cgutils.if_unlikely(builder, status.is_error):
            context.call_conv.return_status_propagate(builder, status)
        return value

    return declare(function, lambda arguments: result(*arguments), lower)


@functools.cache  # never emptied: addresses must stay valid
def _alone(function: Any) -> Any:
    return jit(function, **function.targetoptions, no_cpython_wrapper=True)


@global_compiler_lock
def _address(function: Any, signature: Any) -> int:
    """Compile a `lazy` function, or load it from the cache. Compiled code calls this."""
    dispatcher = _alone(function)
    dispatcher.compile(signature)
    built = dispatcher.overloads[signature.args]
    return built.library.get_pointer_to_function(built.fndesc.llvm_func_name)


def _remembered(context: Any, builder: Any, find: Callable[[], int]) -> Any:
    """Emit code that asks Python for an address the first time it runs. An exception, as from Ctrl-C, is passed on."""
    slot = cgutils.add_global_variable(builder.module, cgutils.voidptr_t, "lazy")
    slot.linkage, slot.initializer = "internal", cgutils.voidptr_t(None)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
        python = context.get_python_api(builder)
        gil = python.gil_ensure()
        found = python.call_function_objargs(python.unserialize(python.serialize_object(find)), [])
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, found)):
            python.gil_release(gil)
            context.call_conv.return_exc(builder)
        builder.store(python.long_as_voidptr(found), slot)
        python.decref(found)
        python.gil_release(gil)
    return builder.load(slot)


_compiled: dict[str, Any] = {}  # never emptied: addresses must stay valid


def compile_source(source: str, namespace: Mapping[str, Any], **options: Any) -> int:
    """Compile generated text that defines ``kernel(x, p, out)`` on three pointers, and return its address."""
    key = fingerprint(source, dict(namespace), options)
    if key not in _compiled:
        scope = {**namespace, "__name__": __name__}
        exec(source, scope)  # printed by this package from checked expressions; it holds no text of the user's
        function = scope["kernel"]
        function.__qualname__ = f"kernel_{key}"  # the linker tells functions apart by name
        options = {"error_model": "numpy", **options}
        compiled: Any = CFunc(function, ((_POINTER,) * 3, types.void), {}, options, VectorPipeline)
        compiled._cache = DiskCache(function, options)
        compiled.compile()
        _compiled.setdefault(key, compiled)
    return int(_compiled[key].address)


@intrinsic
def call(typing_context: Any, address: Any, x: Any, p: Any, out: Any) -> Any:
    """Inside compiled code, call the kernel at ``address`` on three contiguous float64 arrays."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arrays = zip(signature.args[1:], values[1:], strict=True)
        pointers = [context.make_array(kind)(context, builder, value).data for kind, value in arrays]
        prototype = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(values[0], prototype.as_pointer()), pointers)
        return context.get_dummy_value()

    if all(isinstance(a, types.Array) and a.dtype == types.float64 and a.layout == "C" for a in (x, p, out)):
        return types.void(types.int64, x, p, out), generate
    return None
