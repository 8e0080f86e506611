"""A disk cache of compiled code that any number of one user's processes may share.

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
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from popmodels.formats.disk import replacing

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


def save(path: Path, payload: bytes) -> None:
    """Keep code in the cache. If that fails, it only costs another compilation."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with replacing(path) as stream:
            stream.write(hashlib.sha256(payload).digest() + payload)


def load(path: Path) -> bytes | None:
    """What `save` kept, unless it is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return payload if hashlib.sha256(payload).digest() == checksum else None


@functools.cache
def _compiler() -> str:
    """A hash of the files that decide how a function becomes machine code."""
    files = (Path(__file__).with_name(f"{name}.py") for name in ("jit", "pipeline", "reference", "shortcuts"))
    return fingerprint([file.read_text(encoding="utf-8") for file in files])


class DiskCache(NullCache):
    """The cache of one function."""

    def __init__(self, function: Callable[..., Any], options: Mapping[str, Any]) -> None:
        self.function, self.options = function, dict(options)

    def _path(self, signature: Any, codegen: Any) -> Path:
        platform = (sys.version, numba.__version__, np.__version__, codegen.magic_tuple(), numba.config.BOUNDSCHECK)
        key = fingerprint(self.function, self.options, str(signature), platform, _compiler())
        return cache_directory() / f"{self.function.__name__}-{key}.bin"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        payload = load(self._path(signature, context.codegen()))
        return None if payload is None else CompileResult._rebuild(context, *pickle.loads(payload))

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:  # or it holds addresses of this process
            save(self._path(signature, result.codegen), dumps(result._reduce()))
