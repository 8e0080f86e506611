"""Our own format: a model as TOML text, and back."""

import json
import re
import tomllib
from typing import Any

import numpy as np

from popmodels.formats.refusals import MAX_EQUATIONS, MAX_TEXT, refusal
from popmodels.model.advice import about_number, about_variable
from popmodels.model.errors import ModelError, shorten, unknown
from popmodels.model.model import Model, given_period, system_of

TOML_FORMAT = 1  # what a file gives as ``format``,
_NEWEST_FORMAT = 2  # unless it has time, a period, floor or mod, which a reader of that format does not know

# These are also the names of Model's arguments and attributes.
_TABLES = ("equations", "parameters", "initial")
_LISTS = ("domain", "signed")

_LONGEST_SHOWN = 200  # characters of a name or formula in a corrected line: any that is typed on one line

# tomllib takes quadratic time over the parts of a dotted key, and a model file has no use for more than two.
_MAX_KEY_PARTS = 20
_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_LONG_KEY = re.compile(rf"[\n\[{{,][ \t]*+(?:{_KEY_PART}[ \t]*+\.[ \t]*+){{{_MAX_KEY_PARTS}}}")


def write_toml(model: Model) -> str:
    """The text of a file that `read_toml` turns into an equal model."""
    _check_amount(dict(model.equations), model.domain)
    texts = " ".join([*model.equations.values(), *model.domain])
    newer = system_of(model).timed or re.search(r"\b(floor|mod)\s*\(", texts, re.IGNORECASE)
    lines = [f"format = {_NEWEST_FORMAT if newer else TOML_FORMAT}"]
    lines += [f"period = {_toml(given_period(model))}"] if given_period(model) else []
    lines += [f"{key} = {_toml(getattr(model, key))}" for key in _LISTS if getattr(model, key)]
    for table in _TABLES:
        if entries := getattr(model, table):
            lines += ["", f"[{table}]"]
            lines += [f"{key if key.isascii() else _toml(key)} = {_toml(value)}" for key, value in entries.items()]
    return "\n".join([*lines, ""])


def read_toml(text: str) -> Model:
    """The model in the text of a TOML file. An error about one entry begins with the number of its line."""
    if not text.strip():
        raise ModelError(f"It is empty. A model file begins with the line format = {TOML_FORMAT}.")
    content = _decode_toml(text)
    _check_version(content.pop("format", None))
    _check_layout(content)
    _check_amount(content["equations"], content.get("domain", ()))
    try:
        return Model(**content)
    except ModelError as error:
        if error.entry and (line := _line_of(*error.entry, text)):
            raise refusal(line, str(error)) from None
        raise


def _decode_toml(text: str) -> dict[str, Any]:
    try:
        if _LONG_KEY.search("\n" + text):
            raise RecursionError
        return tomllib.loads(text)
    except RecursionError:
        raise ModelError("It is nested too deeply for a model file.") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))  # else it is at the end; before Python 3.14 only the text says
        lines = text.split("\n")[: int(place[1])] if place else text.rstrip().split("\n")
        tables = re.findall(r"^\s*+\[ *(\w+) *\]", "\n".join(map(str.strip, filter(str.strip, lines))), re.MULTILINE)
        if cause := _cause(lines[-1].strip(), tables[-1] if tables else ""):
            raise ModelError(f"It is not valid TOML at line {len(lines)}: {shorten(lines[-1])}. {cause}") from None
        raise ModelError(
            f"It is not valid TOML: {error}. Equations and non-ASCII names stand in quotes, as in "
            '"α" = "r*α", and numbers are written as 0.5 or 1e-3.'
        ) from None


def _cause(line: str, table: str) -> str:
    """What is wrong with a line of ``table`` that TOML refuses, if it is a common slip."""
    code = line.partition("#")[0]
    key, equals, value = (part.strip() for part in code.partition("="))
    quoted = value.startswith(("'", '"'))
    if advice := about_variable(key):
        return advice
    if re.search("[“”„‘’«»]", code):
        return 'It has curly quotes, as word processors make them. Use straight ones: ".'
    if line.startswith("```"):
        return "Remove the lines with backticks, which are Markdown's."
    if line.startswith(("%", "//", ";")):
        return "A comment starts with #."
    if not quoted and re.search("[−–—]", value or key):
        return "Its minus sign is a typographic one. Type a hyphen: -."
    if not equals:
        return "Write name = value, with an equals sign." if re.match(r"\w+ *(:|<-)", line) else ""
    if not key.isascii() and not key.startswith(("'", '"')):
        return f'In TOML, non-ASCII names stand in quotes, as in "{key[:_LONGEST_SHOWN]}".'
    if re.search(r"[;,] *\w+ *=", value) and not value.startswith("{"):
        return "Give each entry a line of its own."
    if value.endswith((";", ",")) and not value.startswith("["):
        return f"Remove the {value[-1]!r} at its end."
    if not value:
        return "It has no value."
    if _is_toml(line):
        return "This name already has a value."
    if quoted:
        return "Its closing quote is missing." if line.count(value[0]) % 2 and value[:3] != 3 * value[0] else ""
    if table == "equations":
        return f'A formula stands in quotes, as in {key[:_LONGEST_SHOWN]} = "{value[:_LONGEST_SHOWN]}".'
    if key in _LISTS:
        return f'Each entry stands in quotes, as in {key} = ["..."].'
    if table in _TABLES and not value.startswith(("[", "{")) and _is_toml(f"{key} = 0"):
        return about_number(value)
    return ""


def _is_toml(line: str) -> bool:
    try:
        return bool(tomllib.loads(line))
    except ValueError:
        return False


def _check_version(version: Any) -> None:
    if type(version) is not int or version < 1:
        raise ModelError(f"It must begin with the line format = {TOML_FORMAT}, with no quotes and above any table.")
    if version > _NEWEST_FORMAT:
        raise ModelError(
            f"It has format {shorten(version)}, but this popmodels reads up to format {_NEWEST_FORMAT}. Upgrade it."
        )


def _check_layout(content: dict[str, Any]) -> None:
    for key, value in content.items():
        if key == "period":
            continue
        if key not in (*_TABLES, *_LISTS):
            raise unknown("key", key, ["format", "period", *_TABLES, *_LISTS])
        if isinstance(value, dict) != (key in _TABLES):
            shape = f"a table, headed [{key}]" if key in _TABLES else f'a list, written {key} = ["..."]'
            raise ModelError(f"{key} must be {shape}.")
        for misplaced in _LISTS if key in _TABLES else ():
            # TOML gives a key to the table above it. A variable or parameter of this name has no list of texts.
            if isinstance(items := value.get(misplaced), list) and all(isinstance(item, str) for item in items):
                raise ModelError(f"{misplaced} stands inside [{key}]. Move it above the first table.")
    if not content.get("equations"):
        raise ModelError('It has no equations. Add a table [equations] with lines such as x = "r*x".')


def _check_amount(equations: dict[str, Any], domain: Any) -> None:
    if len(equations) > MAX_EQUATIONS or sum(len(str(text)) for text in [*equations.values(), domain]) > MAX_TEXT:
        raise ModelError(
            f"The limit for a file is {MAX_EQUATIONS} equations with {MAX_TEXT:,} characters in all. "
            "Write a larger community in matrix form."
        )


def _line_of(table: str, name: str, text: str) -> int | None:
    """The line of an entry, if it stands on one of its own under the table's heading. tomllib keeps no positions."""
    top = text.find(f"[{table}]")
    key = re.compile(rf"""^[ \t]*["']?{re.escape(name)}["']?[ \t]*=""", re.MULTILINE)
    entry = key.search(text, top) if top >= 0 else None
    return text.count("\n", 0, entry.start()) + 1 if entry else None


def _toml(value: Any) -> str:
    """Text, a number or an array as TOML, which writes them as JSON does. A matrix gets a line for each row."""
    if isinstance(value, np.ndarray) and value.ndim == 2:
        return "[\n" + "".join(f"    {_toml(row)},\n" for row in value) + "]"
    return json.dumps(value, ensure_ascii=False, default=np.ndarray.tolist).replace("\xa0", "\\u00a0")
