"""Writing files and folders whole or not at all, and never at the cost of a file of the user's."""

import contextlib
import itertools
import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from popmodels.formats.disk import replacing
from popmodels.model.errors import ModelError

_MANIFEST = ".popmodels.json"
_FORMAT = 1
SCRATCH = ".popmodels-"  # with a folder's name, begins the names of what a run keeps beside it while it works


def written_by_us(folder: Path) -> set[str]:
    """The files that an earlier run put in ``folder``. One that holds files but no list of them is refused."""
    if not os.path.lexists(folder) or (folder.is_dir() and not any(folder.iterdir())):
        return set()
    with contextlib.suppress(OSError, ValueError, TypeError, KeyError):
        manifest = json.loads((folder / _MANIFEST).read_text(encoding="utf-8"))
        if manifest["format"] == _FORMAT:
            return {_MANIFEST, *manifest["files"]}
    raise in_the_way(folder)


def in_the_way(path: Path) -> ModelError:
    """The error for something that a run would have to overwrite."""
    return ModelError(f"{path} exists, and this popmodels did not write it. Move it, or choose another --out.")


class SetAside(OSError):
    """Finished results could not take the place of the earlier ones. The message says where they are."""


@contextlib.contextmanager
def staged(target: Path) -> Iterator[Path]:
    """An empty folder that takes the place of ``target`` if the block succeeds, with the files a user added there.

    If it cannot, as on Windows while a file in ``target`` is open, it is kept alongside and `SetAside` is raised.
    """
    target = target.resolve()
    prefix = f"{SCRATCH}{target.name}."
    with tempfile.TemporaryDirectory(prefix=prefix, dir=target.parent, ignore_cleanup_errors=True) as scratch:
        new = Path(scratch, "new")
        new.mkdir()
        yield new
        ours = _files(new)
        (new / _MANIFEST).write_text(json.dumps({"format": _FORMAT, "files": sorted(ours)}), encoding="utf-8")
        try:
            for name in _files(target) - written_by_us(target) - ours:
                (new / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy2(target / name, new / name, follow_symlinks=False)
            _swap(new, target, Path(scratch, "old"))
        except (OSError, ModelError) as error:
            aside = shutil.move(new, free_name(target, "new"))
            reason = str(getattr(error, "strerror", None) or error).rstrip(".")
            raise SetAside(
                f"{target.name} ran to its end, and its results are in {aside}. They could not replace {target}: "
                f"{reason}. If a file in that folder is open, close it; then put the new folder in its place."
            ) from None


def free_name(target: Path, ending: str) -> Path:
    """An unused path beside ``target``, such as ``paper.new`` or ``paper.new1``."""
    names = (target.with_name(f"{target.name}.{ending}{number or ''}") for number in itertools.count())
    return next(name for name in names if not os.path.lexists(name))


def _swap(new: Path, target: Path, old: Path) -> None:
    """Move ``target`` to ``old`` and ``new`` to ``target``: both, or neither."""
    try:
        if target.exists():
            target.rename(old)
        new.rename(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)


def write(path: Path, content: str | bytes) -> None:
    """Replace a file in one step."""
    with replacing(path) as stream:
        stream.write(content.encode("utf-8", "replace") if isinstance(content, str) else content)


def _files(folder: Path) -> set[str]:
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_symlink() or path.is_file()}
