"""Model files: reading text from disk, and the TOML format. The .ode format is in ``ode``."""

import codecs
import contextlib
import json
import os
import re
import tomllib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from popmodels.formats.disk import replacing
from popmodels.formats.ode import read_ode
from popmodels.formats.xpp import MAX_EQUATIONS, MAX_TEXT
from popmodels.model.errors import ModelError, shorten, unknown
from popmodels.model.model import Model
from popmodels.model.syntax import NAME

FORMAT = 1
MAX_BYTES = {".toml": 10_000_000, ".ode": 1_000_000}

# Each table, and how the errors of Model refer to one of its entries.
_TABLES = {"equations": "equation of", "parameters": "Parameter", "initial": "start of"}
_LISTS = ("domain", "signed")
# tomllib takes quadratic time over the parts of a dotted key.
_DOTTED_KEY = re.compile(r"""[\n\[{,][ \t]*+(?:(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){20}""")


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
        model = read_ode(text) if suffix == ".ode" else _read_toml(text)
    if guessed and (names := [name for name in (*model.equations, *model.parameters) if not name.isascii()]):
        warnings.warn(f"{file} is not UTF-8; read as Windows-1252, it has the names {shorten(names)}.", stacklevel=2)
    return model


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Write ``model`` as TOML. A file that is already there is replaced whole or not at all."""
    lines = [f"format = {FORMAT}"]
    lines += [f"{key} = {_toml(getattr(model, key))}" for key in _LISTS if getattr(model, key)]
    for table in _TABLES:
        if entries := getattr(model, table):
            lines += ["", f"[{table}]"]
            lines += [f"{key if key.isascii() else _toml(key)} = {_toml(value)}" for key, value in entries.items()]
    with _using(path, "save") as file:
        if file.suffix.lower() != ".toml":
            raise ModelError("Models are saved as TOML, so the name must end in .toml.")
        _check_amount(dict(model.equations), model.domain)
        data = _check_size("\n".join([*lines, ""]).encode("utf-8"), ".toml")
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
        place = ", " if reason.startswith("line ") else ": "
        raise ModelError(f"Cannot {action} {os.fspath(path)[:300]}{place}{reason}") from None


def _check_size(data: bytes, suffix: str) -> bytes:
    if len(data) > MAX_BYTES[suffix]:
        raise ModelError(f"It is too large: the limit for a {suffix} file is {MAX_BYTES[suffix] // 10**6} MB.")
    return data


def _check_amount(equations: dict[str, Any], domain: Any) -> None:
    if len(equations) > MAX_EQUATIONS or sum(len(str(text)) for text in [*equations.values(), domain]) > MAX_TEXT:
        raise ModelError(
            f"The limit for a file is {MAX_EQUATIONS} equations with {MAX_TEXT:,} characters in all. "
            "Write a larger community in matrix form."
        )


def _decode(data: bytes) -> tuple[str, bool]:
    """The text with plain line ends and spaces, and whether its code page was a guess."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif data.count(0) > len(data) / 10:  # in UTF-16 one byte of each ASCII character is zero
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


def _read_toml(text: str) -> Model:
    try:
        if _DOTTED_KEY.search("\n" + text):
            raise RecursionError
        content = tomllib.loads(text)
    except RecursionError:
        raise ModelError("It is nested too deeply for a model file.") from None
    except ValueError as error:
        raise ModelError(
            f"It is not valid TOML: {error}. Equations and non-ASCII names stand in quotes, as in "
            '"α" = "r*α", and numbers are written as 0.5 or 1e-3.'
        ) from None
    version = content.pop("format", None)
    if type(version) is not int or version < 1:
        raise ModelError(f"It must begin with the line format = {FORMAT}, with no quotes and above any table.")
    if version > FORMAT:
        raise ModelError(f"It has format {shorten(version)}, but this popmodels reads format {FORMAT}. Upgrade it.")
    for key, value in content.items():
        if key not in (*_TABLES, *_LISTS):
            raise unknown("key", key, ["format", *_TABLES, *_LISTS])
        if isinstance(value, dict) != (key in _TABLES):
            shape = f"a table, headed [{key}]" if key in _TABLES else f'a list, written {key} = ["..."]'
            raise ModelError(f"{key} must be {shape}.")
        for misplaced in _LISTS if key in _TABLES else ():
            # TOML gives a key to the table above it. A variable or parameter of this name has no list of texts.
            if isinstance(items := value.get(misplaced), list) and all(isinstance(item, str) for item in items):
                raise ModelError(f"{misplaced} stands inside [{key}]. Move it above the first table.")
    if not content.get("equations"):
        raise ModelError('It has no equations. Add a table [equations] with lines such as x = "r*x".')
    _check_amount(content["equations"], content.get("domain", ()))
    try:
        return Model(**content)
    except ModelError as error:
        raise ModelError(_line_of(str(error), text) + str(error)) from None


def _line_of(message: str, text: str) -> str:
    """``'line N: '`` if the message is about an entry of a table and that entry can be found."""
    for table, phrase in _TABLES.items():
        if (about := re.search(rf"{phrase} ({NAME})", message)) and (top := text.find(f"[{table}]")) >= 0:
            entry = re.compile(rf"""^[ \t]*["']?{about[1]}["']?[ \t]*=""", re.MULTILINE).search(text, top)
            return "line {}: ".format(text.count("\n", 0, entry.start()) + 1) if entry else ""
    return ""


def _toml(value: Any) -> str:
    """Text, a number or an array as TOML, which writes them as JSON does. A matrix gets a line for each row."""
    if isinstance(value, np.ndarray) and value.ndim == 2:
        return "[\n" + "".join(f"    {_toml(row)},\n" for row in value) + "]"
    return json.dumps(value, ensure_ascii=False, default=np.ndarray.tolist).replace("\xa0", "\\u00a0")
