"""Loading and saving model files: paths, sizes and encodings. The formats are in ``toml`` and ``ode``."""

import codecs
import contextlib
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from popmodels.formats.disk import replacing
from popmodels.formats.ode import MAX_ODE_SIZE, read_ode
from popmodels.formats.refusals import LineError
from popmodels.formats.toml import read_toml, write_toml
from popmodels.model.errors import ModelError, shorten
from popmodels.model.model import Model

# A TOML file has room for the full matrix of some 650 species.
MAX_BYTES = {".toml": 10_000_000, ".ode": MAX_ODE_SIZE}
# In UTF-16 one byte of each ASCII character is zero, and in other text none is. This share of zeros allows for comments
# in other scripts.
_ZEROS_IN_UTF16 = 0.1
_MAX_PATH_SHOWN = 300  # characters: any real path, but not a file's whole text given in place of one


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model from a file.

    Parameters
    ----------
    path
        A ``.toml`` file as ``Model.save`` writes it, or an XPPAUT ``.ode`` file.

    Raises
    ------
    ModelError
        If the file cannot be read, or holds something that a model cannot express, such as a delay.
    """
    with _using(path, "load") as file:
        if not file.is_file():
            raise ModelError("It is a folder, not a file." if file.is_dir() else "There is no such file.")
        suffix = file.suffix.lower()
        if suffix not in MAX_BYTES:
            raise ModelError("A model file's name must end in .toml, or in .ode for XPPAUT's format.")
        with file.open("rb") as stream:
            text, guessed = _decode(_check_size(stream.read(MAX_BYTES[suffix] + 1), suffix))
        model = read_ode(text) if suffix == ".ode" else read_toml(text)
    if guessed and (names := [name for name in (*model.equations, *model.parameters) if not name.isascii()]):
        warnings.warn(f"{file} is not UTF-8; read as Windows-1252, it has the names {shorten(names)}.", stacklevel=2)
    return model


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Write ``model`` as TOML. A file that is already there is replaced whole or not at all."""
    with _using(path, "save") as file:
        if file.suffix.lower() != ".toml":
            raise ModelError("Models are saved as TOML, so the name must end in .toml.")
        data = _check_size(write_toml(model).encode("utf-8"), ".toml")
        with replacing(Path(os.path.realpath(file))) as stream:  # write through a link, not over it
            stream.write(data)


@contextlib.contextmanager
def _using(path: Any, action: str) -> Iterator[Path]:
    """The path, and its name in front of every error."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise ModelError(f"Expected the path of a model file, such as 'model.toml', not {shorten(path)}.")
    try:
        yield Path(os.path.expanduser(path))
    except (ModelError, OSError) as error:
        reason = f"{error.strerror or error}." if isinstance(error, OSError) else str(error)
        place = ", " if isinstance(error, LineError) else ": "
        raise ModelError(f"Cannot {action} {os.fspath(path)[:_MAX_PATH_SHOWN]}{place}{reason}") from None


def _check_size(data: bytes, suffix: str) -> bytes:
    if len(data) > MAX_BYTES[suffix]:
        raise ModelError(f"It is too large: the limit for a {suffix} file is {MAX_BYTES[suffix] // 10**6} MB.")
    return data


def _decode(data: bytes) -> tuple[str, bool]:
    """The text with plain line ends and spaces, and whether its code page was a guess."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif data.count(0) > _ZEROS_IN_UTF16 * len(data):
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    else:
        encoding = "utf-8"
    try:
        text, guessed = data.decode(encoding), False
    except UnicodeDecodeError:
        text, guessed = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace"), True
    text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS editors end a file with Ctrl-Z
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")  # web pages have no-break spaces
    if control := re.search(r"[\x00-\x08\x0e-\x1f]", text):
        line = text.count("\n", 0, control.start()) + 1
        raise ModelError(f"It is not a text file: line {line} holds {control[0]!r}. Save it as plain text in UTF-8.")
    return text, guessed
