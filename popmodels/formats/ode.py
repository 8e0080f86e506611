"""XPPAUT's .ode files: from their statements to a model."""

import math
import re
import warnings
from collections.abc import Iterator, Mapping

import sympy as sp

from popmodels.formats.ode_rates import Substitution
from popmodels.formats.ode_syntax import Definition
from popmodels.formats.refusals import MAX_EQUATIONS, MAX_TEXT, refusal, unsupported
from popmodels.formats.signs import signed_variables
from popmodels.model.errors import ModelError, shorten, unknown
from popmodels.model.model import RESERVED, Model
from popmodels.model.parse import parse_expression
from popmodels.model.syntax import NAME, NUMBER, write

# A short array can stand for any amount of text, so both limits apply once arrays are written out.
MAX_STATEMENTS = 10_000  # and as many names: twenty for each of the most equations
MAX_ODE_SIZE = 1_000_000  # ten times the most text in the equations, which leaves room for comments and settings

_TYPOGRAPHY = str.maketrans("’′−–“”", "''--\"\"")  # what word processors make of ' - and "
_RANGE = re.compile(r"\[ ?(\d{1,9}) ?\.\. ?(\d{1,9}) ?\]")
_INDEX = re.compile(r"\[ ?(?:[jJ] ?(?:([-+*]) ?(\d{1,9}))?|(\d{1,9})) ?\]")
# XPPAUT knows a command by its first letter or two, so that p, par, params and parameter are all the same.
_COMMAND = re.compile(rf"({NAME}) (?![=/'(])(.*)")
_IGNORED = ("au", "b", "se", "on")  # aux, bdry, set, only
_REFUSED = {
    "w": "noise (wiener)",
    "ma": "noise (markov chains)",
    "g": "events (global flags)",
    "ta": "tables",
    "v": "Volterra integral equations",
    "so": "algebraic equations (solv)",
    "sp": "networks (special)",
    "ex": "external libraries (export)",
    "op": "files of options: write them on @ lines",
}
_REFUSED_FORMS = {
    rf"{NAME} ?\( ?t ?\+ ?1 ?\) ?=": "maps (difference equations)",
    r"@(.*[ ,])?meth\w* ?= ?[d0]": "maps (meth=discrete)",
    r"@(.*[ ,])?fold ?=": "variables on a circle (fold)",
    r"0 ?=": "algebraic equations (0=...)",
    r"(?!aux ).*\bint ?(\{|\[[\d.]*\] ?\{)": "Volterra integral equations",
}
_DEFINITIONS = {
    rf"({NAME}) ?'": "variable",
    rf"d({NAME}) ?/ ?d{NAME}": "variable",
    rf"({NAME}) ?\( ?0 ?\)": "start",
    rf"({NAME}) ?\( ?({NAME}(?: ?, ?{NAME})*) ?\)": "function",
    rf"! ?({NAME})": "derived",
    rf"({NAME})": "fixed",
}


def read_ode(text: str) -> Model:
    """The model in the text of an .ode file. Errors begin with the number of the line."""
    definitions, starts = _collect(text)
    variables = [d for d in definitions.values() if d.kind == "variable"]
    if not variables:
        raise ModelError("It has no differential equation, such as x'=r*x or dx/dt=r*x.")
    equations = _equations(variables, definitions)
    parameters = {d.name: _plain_number(d) for d in definitions.values() if d.kind == "parameter"}
    initial = {variable.name: 0.0 for variable in variables}
    for start in starts:
        found = definitions.get(start.name.lower())
        if found is None or found.kind != "variable":
            raise refusal(start.line, str(unknown("variable", start.name, initial)))
        initial[found.name] = _plain_number(start)

    rates, symbols = {}, {name: sp.Symbol(name, real=True) for name in (*initial, *parameters, "t")}
    for _, name, line, *_ in variables:
        try:
            rates[symbols[name]] = parse_expression(equations[name], symbols, f"the equation of {name}")
        except ModelError as error:
            raise refusal(line, str(error)) from None
    signed = signed_variables(rates, {symbols[name]: value for name, value in (initial | parameters).items()})
    if any(rate.has(symbols["t"]) for rate in rates.values()):
        _warn_of_start_time(text)
    return Model(equations, parameters, initial=initial, signed=signed)


def _warn_of_start_time(text: str) -> None:
    settings = " ".join(statement for _, statement in _lines(text) if statement[0] == "@")
    if (first := re.findall(rf"\bt0 ?= ?([-+]?{NUMBER})", settings, re.IGNORECASE)) and float(first[-1]):
        warnings.warn(
            f"The file starts at t0 = {first[-1]}, and popmodels at t = 0. For the same run, give simulate an array of "
            f"times that begins at {first[-1]}.",
            stacklevel=4,
        )


def _equations(variables: list[Definition], definitions: Mapping[str, Definition]) -> dict[str, str]:
    """The rate of each variable as our text, which brings its tree along."""
    substitution, equations = Substitution(definitions), dict[str, str]()
    for variable in variables:
        tree = substitution.rate(variable)
        try:
            equations[variable.name] = write(tree)
        except ModelError as error:
            raise refusal(variable.line, f"the equation of {variable.name} cannot be written out: {error}.") from None
        if len(equations) > MAX_EQUATIONS or sum(map(len, equations.values())) > MAX_TEXT:
            limit = f"{MAX_EQUATIONS} equations with {MAX_TEXT:,} characters in all"
            raise refusal(variable.line, f"written out, the model passes the limit of {limit}.")
    return equations


def _collect(text: str) -> tuple[dict[str, Definition], list[Definition]]:
    """What each lower-case name stands for, and the initial values."""
    definitions: dict[str, Definition] = {}
    starts = []
    for line, statement in _unrolled(text):
        for new in _declarations(line, statement):
            key = new.name.lower()
            if new.kind == "start":
                starts.append(new)
            elif key in definitions:
                old = definitions[key]
                raise refusal(line, f"{new.name} is already defined on line {old.line}, and names ignore case.")
            elif key == "t" or (new.kind == "variable" and new.name in RESERVED):
                raise refusal(
                    line, f"the name {new.name} is kept for {'time' if key == 't' else 'results'}. Rename it."
                )
            elif len(definitions) == MAX_STATEMENTS:
                raise refusal(line, f"the file passes the limit of {MAX_STATEMENTS:,} names.")
            else:
                definitions[key] = new
    return definitions, starts


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines up to ``done``, without comments, with continued lines joined and single spaces."""
    lines = enumerate(text.translate(_TYPOGRAPHY).split("\n"), 1)
    for number, line in lines:
        if line.startswith("#include "):
            raise unsupported(number, "#include: put that file's lines here")
        # As in XPPAUT, a backslash continues a comment too: one # switches off a whole continued formula.
        comment = re.match(r'\s*+(#|"|%(?!\s*(\[|$)))', line)
        parts = []
        while (code := (line if comment else line.partition("#")[0]).strip()).endswith("\\"):
            parts.append(code.rstrip("\\"))
            line = next(lines, (0, ""))[1]
        statement = "" if comment else " ".join(" ".join([*parts, code]).split())
        if comment and parts and code[:1] not in ("", "#"):
            warnings.warn(f"line {number}: this comment ends in \\, so the next line is part of it.", stacklevel=1)
        if re.fullmatch(r"d|do|don|done\b(?! ?[=('/]).*", statement, re.IGNORECASE):
            return
        if statement:
            yield number, statement


def _unrolled(text: str) -> Iterator[tuple[int, str]]:
    """The lines, with arrays such as ``x[1..3]'=-x[j]`` and blocks between ``%[1..3]`` and ``%`` written out."""
    lines, count, size = _lines(text), 0, 0
    for number, line in lines:
        span = _RANGE.search(line)
        block = [] if line == "%" else [(number, _RANGE.sub("[j]", line, count=1))]
        if span and line.startswith("%"):
            block = []
            while (inner := next(lines, None)) and inner[1] != "%":
                block.append(inner)
            if not inner or not block:
                raise refusal(number, "this block needs its statements, and then a line with only % to end it.")
        first, last = (int(span[1]), int(span[2])) if span else (0, 0)
        count += (abs(last - first) + 1) * len(block)
        size += (abs(last - first) + 1) * sum(len(statement) for _, statement in block)
        if count > MAX_STATEMENTS or size > MAX_ODE_SIZE:
            limit = f"{MAX_STATEMENTS:,} statements or {MAX_ODE_SIZE // 10**6} MB"
            raise refusal(number, f"written out, the file passes the limit of {limit}.")
        for j in range(first, last + 1) if first <= last else range(first, last - 1, -1):
            yield from ((n, _indexed(n, statement, j if span else None)) for n, statement in block)


def _indexed(line: int, statement: str, j: int | None) -> str:
    def value(index: re.Match[str]) -> str:
        if index[3]:
            return str(int(index[3]))
        if j is None:
            raise refusal(line, f"{index[0]} needs a range on its line, as in x[1..3]'=-x[j].")
        operand = int(index[2] or 0)
        result = {"-": j - operand, "*": j * operand}.get(index[1], j + operand)
        if result < 0:  # XPPAUT pastes it in as text, so that x[j-1] becomes x minus 1
            raise refusal(line, f"{index[0]} is negative at j = {j}.")
        return str(result)

    return _INDEX.sub(value, statement)


def _declarations(line: int, statement: str) -> list[Definition]:
    for form, what in _REFUSED_FORMS.items():
        if re.match(form, statement, re.IGNORECASE):
            raise unsupported(line, what)
    if statement.startswith("@"):  # settings of XPPAUT's solver and windows
        return []
    if command := _COMMAND.fullmatch(statement):
        word = command[1].lower()
        if word.startswith(("p", "n", "i")):
            return _assignments("start" if word[0] == "i" else "parameter", line, command[2])
        if word.startswith(_IGNORED):
            return []
        if what := _REFUSED.get(word[0]) or _REFUSED.get(word[:2], ""):
            raise unsupported(line, what)
    left, equals, formula = statement.partition("=")
    for form, kind in _DEFINITIONS.items() if equals else ():
        if found := re.fullmatch(form, left.strip(), re.IGNORECASE):
            arguments = tuple(re.findall(NAME, found[2].lower())) if kind == "function" else ()
            if len(set(arguments)) < len(arguments):
                raise refusal(line, f"two arguments of {found[1]} have the same name, and names ignore case.")
            return [Definition(kind, found[1], line, formula.rstrip("; ").strip(), arguments)]
    examples = "x'=r*x, par r=1, init x=1 or f(x)=x^2; a comment starts with #"
    raise refusal(line, f"cannot read {shorten(statement)}. Expected a statement such as {examples}.")


def _assignments(kind: str, line: int, text: str) -> list[Definition]:
    """Read ``a=1, b = 2 c; d=3``. A name without a value is zero."""
    if re.search(r";[ ,;]*+[^ ,;=]++(?! ?=)", text):
        raise refusal(line, "after a semicolon there must be name=number. A comment starts with #.")
    found = []
    for item in re.findall(r"[^ ,]+", re.sub(r" ?= ?", "=", re.sub(r";(?![^ ,])", " ", text))):
        name, equals, value = item.partition("=")
        if not re.fullmatch(NAME, name):
            raise refusal(line, f"expected name=number, as in a=0.5, but found {shorten(item)}.")
        found.append(Definition(kind, name, line, value if equals else "0"))
    return found


def _plain_number(definition: Definition) -> float:
    """XPPAUT silently reads 1/3 as 1 and a name as 0. Nobody means that, so neither reading is safe."""
    text = definition.formula
    if not re.fullmatch(rf"[-+]?(?>{NUMBER})", text) or math.isinf(float(text)):
        hint = f" For a formula write !{definition.name}=..." if definition.kind == "parameter" else ""
        hint = " Put a space after the semicolon, or XPPAUT drops what follows it." if ";" in text else hint
        raise refusal(definition.line, f"{definition.name} must be a plain finite number, not {shorten(text)}.{hint}")
    return float(text)
