"""Compilation with numba, behind a disk cache that any number of one user's processes may share.

numba's own cache keeps an index that two writers can corrupt, cannot hold generated code, and misses a change in a
function that lives in another file. Here each compiled function is one file, named by a hash of all that went into it
and moved into place whole.

The files hold pickles and machine code, and whoever can write one can run any code as the user who loads it. The
checksum in each finds damage, not forgery. So the cache's folder must be private to one user.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
import platformdirs
from llvmlite import ir
from numba import types
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompileResult, Flags, compile_extra
from numba.core.registry import cpu_target
from numba.core.serialize import dumps
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin

from popmodels.formats.disk import replacing

_POINTER = types.CPointer(types.float64)
_NAME_DIGITS = 32  # of a hash in a name: 128 bits do not collide, and paths stay short enough for Windows
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def cache_directory() -> Path:
    """Where compiled code is kept: ``POPMODELS_CACHE``, else ``NUMBA_CACHE_DIR``, else the user's cache folder.

    It must be private, since its files are run as code. It is created with mode 0700; one that exists is left as it is.
    """
    chosen = os.environ.get("POPMODELS_CACHE") or os.environ.get("NUMBA_CACHE_DIR")
    return Path(chosen or platformdirs.user_cache_dir("popmodels", appauthor=False))


def _ingredients(item: Any, seen: set[int]) -> Iterator[str]:
    """Describe everything that numba would compile into ``item``: its code, its callees and their constants."""
    if hasattr(item, "targetoptions"):
        yield from _ingredients(item.targetoptions, seen)
    item = getattr(item, "py_func", None) or getattr(item, "_defn", item)  # a jitted function, or an intrinsic
    if isinstance(item, FunctionType):
        yield f"{item.__module__}.{item.__name__}"  # loading cached code imports its module, which an upgrade may move
        if id(item) not in seen and str(item.__module__).partition(".")[0] not in ("numba", "numpy", "llvmlite"):
            seen.add(id(item))
            codes = [item.__code__]
            for code in codes:
                codes += [c for c in code.co_consts if isinstance(c, CodeType)]
                yield f"{code.co_code.hex()}{code.co_names}"
                yield from _ingredients([c for c in code.co_consts if not isinstance(c, CodeType)], seen)
                yield from _ingredients([item.__globals__.get(name) for name in code.co_names], seen)
            yield from _ingredients([item.__defaults__, [c.cell_contents for c in item.__closure__ or ()]], seen)
    elif isinstance(item, ModuleType):
        ours = item.__name__.startswith("popmodels")
        yield Path(str(item.__file__)).read_text(encoding="utf-8") if ours else item.__name__
    elif isinstance(item, np.ndarray):
        yield f"{item.shape}{item.dtype}{item.tobytes().hex()}"
    elif isinstance(item, set | frozenset):
        yield repr(sorted(map(repr, item)))
    elif isinstance(item, list | tuple | dict):
        for part in item.items() if isinstance(item, dict) else item:
            yield from _ingredients(part, seen)
    else:
        yield repr(item).partition(" at 0x")[0]


def fingerprint(*items: Any) -> str:
    """A hash of all that would be compiled into the items, to name them by."""
    return hashlib.sha256("\0".join(_ingredients(items, set())).encode()).hexdigest()[:_NAME_DIGITS]


class _DiskCache(NullCache):
    """The cache of one function. A file that is missing, damaged or cannot be written only costs a compilation."""

    def __init__(self, function: Callable[..., Any], options: Mapping[str, Any]) -> None:
        self.function, self.options = function, dict(options)

    def _path(self, signature: Any, codegen: Any) -> Path:
        platform = (sys.version, numba.__version__, np.__version__, codegen.magic_tuple(), numba.config.BOUNDSCHECK)
        key = fingerprint(self.function, self.options, str(signature), platform)
        return cache_directory() / f"{self.function.__name__}-{key}.bin"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        try:
            stored = self._path(signature, context.codegen()).read_bytes()
        except OSError:
            return None
        checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if hashlib.sha256(payload).digest() != checksum:
            return None
        return CompileResult._rebuild(context, *pickle.loads(payload))

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # it holds addresses of this process
            return
        path, payload = self._path(signature, result.codegen), dumps(result._reduce())
        with contextlib.suppress(OSError):
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with replacing(path) as stream:
                stream.write(hashlib.sha256(payload).digest() + payload)


def jit(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """``numba.njit`` with the disk cache, without the GIL, and with NaN or infinity in place of exceptions."""
    if function is None:
        return functools.partial(jit, **options)
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    dispatcher = numba.njit(**options)(function)
    dispatcher._cache = _DiskCache(function, options)
    return dispatcher


class _Unfinished(JITCodeLibrary):
    """Code that is optimised and turned into machine code only as a part of its callers."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def inner(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Like `jit`, for a function that only compiled code calls, with positional arguments.

    numba would finish it as a program of its own, and once more within every function on the way up to Python.
    """
    if function is None:
        return functools.partial(inner, **options)
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    vars(function)["targetoptions"] = options  # where numba's own functions have them, for `fingerprint`

    @functools.cache
    def build(arguments: tuple[Any, ...]) -> Any:
        flags, context = Flags(), cpu_target.target_context
        cpu_target.options.parse_as_flags(flags, {"nopython": True, "error_model": "numpy", **wrappers, **options})
        flags.no_compile = True
        library = _Unfinished(context.codegen(), function.__name__)
        return compile_extra(cpu_target.typing_context, context, function, arguments, None, flags, {}, library)

    class Typing(AbstractTemplate):
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            return None if keywords else build(tuple(map(types.unliteral, arguments))).signature

    @lower_builtin(function, types.VarArg(types.Any))
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        built = build(signature.args)
        context.add_linking_libs([built.library])
        return context.call_internal(builder, built.fndesc, signature, values)

    infer_global(function, types.Function(Typing))
    return function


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
        compiled: Any = CFunc(function, ((_POINTER,) * 3, types.void), {}, options)
        compiled._cache = _DiskCache(function, options)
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
