"""Runs that share a folder: one at a time writes each result, and the next tidies up after one that was killed.

The locks are the operating system's, so they end with their process however that ends.
"""

import contextlib
import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from popmodels.compendium.folders import SCRATCH, free_name, written_by_us
from popmodels.model.errors import ModelError

_TURN_SECONDS = 120  # of waiting for a turn, which takes a second or two unless its process is suspended


@contextlib.contextmanager
def turn() -> Iterator[None]:
    """A short spell in which no other run of this user takes a lock, removes one, or writes a front page."""
    user = os.getuid() if hasattr(os, "getuid") else ""  # on Windows the temporary folder is the user's own
    with FileLock(Path(tempfile.gettempdir(), f"popmodels-{user}.lock"), timeout=_TURN_SECONDS):
        yield


@contextlib.contextmanager
def claimed(targets: Iterable[Path]) -> Iterator[None]:
    """Keep other runs from writing these folders, or refuse if one is at it. Leftovers beside them are cleared."""
    targets = list(dict.fromkeys(target.resolve() for target in targets))
    locks = contextlib.ExitStack()
    try:
        with turn():
            for out in {target.parent for target in targets}:
                _clear_leftovers(out)
            for target in targets:
                try:
                    locks.enter_context(_locked(target))
                except Timeout:
                    raise ModelError(
                        f"Another run of popmodels is writing {target}. Wait for it to end, or choose another --out."
                    ) from None
        yield
    finally:
        with turn():
            locks.close()


@contextlib.contextmanager
def _locked(target: Path) -> Iterator[None]:
    """Hold a folder's lock, or raise Timeout. Its file is removed afterwards, which is safe only within a `turn`."""
    file = target.with_name(f"{SCRATCH}{target.name}.lock")
    lock = FileLock(file, timeout=0)
    lock.acquire()
    try:
        yield
    finally:
        lock.release()
        with contextlib.suppress(OSError):
            file.unlink()


def _clear_leftovers(out: Path) -> None:
    """Remove the scratch folders and locks of dead runs. What cannot be removed now stays for the next run."""
    for path in sorted(out.glob(f"{SCRATCH}*")):
        name = path.name.removeprefix(SCRATCH).rpartition(".")[0]
        with contextlib.suppress(OSError), _locked(out / (name or "results")):  # a Timeout is an OSError
            if path.is_dir() and {part.name for part in path.iterdir()} <= {"old", "new"}:
                _restore(path, out / (name or _name_of(path / "old")))
                shutil.rmtree(path)


def _restore(scratch: Path, target: Path) -> None:
    """Put back the earlier results, if the run died between moving them out and moving the new ones in."""
    old = scratch / "old"
    if old.exists() and ((scratch / "new").exists() or not os.path.lexists(target)):
        with contextlib.suppress(OSError):
            target.rmdir()  # an empty one is not in the way
        old.rename(free_name(target, "old") if os.path.lexists(target) else target)


def _name_of(results: Path) -> str:
    """Where results belong, judged by their files. The scratch folders of version 0.1.0 do not say."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        return Path(json.loads((results / "results.json").read_bytes())["paper"]).name
    with contextlib.suppress(ModelError, StopIteration):
        return next(Path(file).stem for file in written_by_us(results) if file.lower().endswith((".toml", ".ode")))
    return "recovered"
