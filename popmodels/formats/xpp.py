"""XPPAUT's formulas to our model text, with fixed quantities and user functions written out in place."""

import re
import warnings
from collections.abc import Mapping
from typing import NamedTuple

from popmodels.model.errors import ModelError, shorten, unknown
from popmodels.model.syntax import MAX_DEPTH, MAX_LENGTH, NAME, NUMBER

MAX_EQUATIONS = 500  # in a file of either format
MAX_TEXT = 100_000  # characters in all its equations
MAX_READ = 200_000  # characters read while writing out; a function's body counts at each call

_NUMBER, _NAME = re.compile(NUMBER), re.compile(NAME)
_TOKEN = re.compile(rf"{NUMBER}|{NAME}|\*\*|[<>=!]=|\S")
_SUM, _PRODUCT, _POWER, _ATOM = range(4)
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
# XPPAUT's levels, loosest first. All group to the left, so that 2^3^2 is 64, and 1 + 2 < 4 is 1 + (2 < 4).
_LEVELS = (("+", "-", "|"), ("*", "/", "&"), ("^", "**", *_COMPARISONS))
_PREFIXES = ("+", "-", "not")
_UNARY = ["sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "ln", "log", "log10", "sqrt"]
_ARITY = dict.fromkeys([*_UNARY, "abs", "heav", "sign", "erf", "erfc"], 1) | {"atan2": 2, "min": 2, "max": 2}
_UNSUPPORTED = {
    "t": "explicit time: the rates must not depend on t",
    **dict.fromkeys(["delay", "del_shft"], "delays"),
    **dict.fromkeys(["ran", "normal", "poisson"], "noise (random numbers)"),
    **dict.fromkeys(["sum", "shift"], "sum and shift: write the terms out"),
    **{name: f"the function {name}" for name in ["mod", "flr", "lgamma", "besseli", "besselj", "bessely"]},
}


class Definition(NamedTuple):
    """A declared name. ``kind`` is variable, parameter, fixed, derived or function."""

    kind: str
    name: str
    line: int
    formula: str
    arguments: tuple[str, ...] = ()


class _Term(NamedTuple):
    text: str
    level: int = _ATOM  # how tightly the text holds together, in our grammar
    test: str = ""  # for a term that is 1 or 0, the comparison that decides which
    bare: bool = False  # it is a comparison with no brackets round it

    def inside(self, level: int) -> str:
        return self.text if self.level >= level else f"({self.text})"

    def condition(self) -> str:
        return self.test or f"abs({self.text}) > 0"


def refusal(line: int, reason: str) -> ModelError:
    """The error for a line of the file."""
    return ModelError(f"line {line}: {reason}")


def unsupported(line: int, what: str) -> ModelError:
    """The error for something that XPPAUT has and a model cannot express."""
    return refusal(line, f"popmodels does not support {what}.")


def _indicator(test: str, bare: bool = False) -> _Term:
    return _Term(f"where({test}, 1, 0)", _ATOM, test, bare)


def _combine(a: _Term, operator: str, b: _Term) -> _Term:
    if operator in ("&", "|"):
        first, second = (_indicator(term.condition()).text for term in (a, b))
        return _indicator(f"{first}{'*' if operator == '&' else ' + '}{second} > 0")
    if operator in ("==", "!="):
        return _indicator(f"abs({_combine(a, '-', b).text}) {'<=' if operator == '==' else '>'} 0", bare=True)
    if operator in _COMPARISONS:
        return _indicator(f"{a.text} {operator} {b.text}", bare=True)
    if operator in ("+", "-"):
        return _Term(f"{a.text} {operator} {b.inside(_PRODUCT)}", _SUM)
    if operator in ("*", "/"):
        left = a.text if re.fullmatch(r"-[^ ]*", a.text) else a.inside(_PRODUCT)  # -a*b needs no brackets
        return _Term(f"{left}{operator}{b.inside(_POWER)}", _SUM if left[0] == "-" else _PRODUCT)
    return _Term(f"{a.inside(_ATOM)}^{b.inside(_ATOM)}", _POWER)


class Translator:
    """Writes out the rates of one file. What they do not use, such as an aux quantity, is never read."""

    def __init__(self, definitions: Mapping[str, Definition]) -> None:
        self.definitions = definitions  # by lower-case name
        self.stack: list[Definition] = []
        self.depth = self.characters_read = 0

    def rate(self, variable: Definition) -> str:
        """The rate of ``variable`` in our grammar."""
        return self.expand(variable, []).text

    def expand(self, definition: Definition, values: list[_Term]) -> _Term:
        if definition in self.stack:
            circle = " -> ".join(d.name for d in [*self.stack[self.stack.index(definition) :], definition])
            raise refusal(definition.line, f"{definition.name} is defined in terms of itself ({circle}).")
        self.stack.append(definition)
        formula = _Formula(self, definition, values)
        term = formula.closed_by("")
        self.stack.pop()
        return term


class _Formula:
    """One pass over the formula of a definition, with ``values`` for its arguments."""

    def __init__(self, file: Translator, definition: Definition, values: list[_Term]) -> None:
        self.file, self.line = file, definition.line
        self.scope = dict(zip(definition.arguments, values, strict=True))
        self.tokens = ["", *reversed(_TOKEN.findall(definition.formula))]
        file.characters_read += len(definition.formula)
        if file.characters_read > MAX_READ:
            raise refusal(self.line, f"writing the formulas out passes the limit of {MAX_READ:,} characters read.")

    def accept(self, *options: str) -> str:
        return self.tokens.pop().lower() if self.tokens[-1].lower() in options else ""

    def unexpected(self, wanted: str) -> ModelError:
        found = shorten(self.tokens[-1]) if self.tokens[-1] else "the end of the line"
        return refusal(self.line, f"expected {wanted}, but found {found}.")

    def expect(self, token: str) -> None:
        if not self.accept(token):
            raise self.unexpected(repr(token))

    def closed_by(self, *closing: str) -> _Term:
        term = self.operation(_SUM)
        if self.tokens[-1] not in closing:
            raise self.unexpected("an operator such as *" + (" or ')'" if ")" in closing else ""))
        return self.limited(term)._replace(bare=False)

    def limited(self, term: _Term) -> _Term:
        if len(term.text) > MAX_LENGTH:
            raise refusal(self.line, f"written out, the formula passes the limit of {MAX_LENGTH:,} characters.")
        return term

    def operation(self, level: int) -> _Term:
        term = self.operand(level + 1)
        while operator := self.accept(*_LEVELS[level]):
            other = self.operand(level + 1)
            if operator not in ("&", "|"):
                self.warn_if_bare(term, other)
            term = self.limited(_combine(term, operator, other))
        return term

    def warn_if_bare(self, *terms: _Term) -> None:
        if any(term.bare for term in terms):
            message = "XPPAUT compares before it calculates, so a + b < c is a + (b < c), and is read so here"
            warnings.warn(f"line {self.line}: {message}. Brackets say which you mean.", stacklevel=1)

    def operand(self, level: int) -> _Term:
        """What binds at least as tightly as ``level``. A sign binds less tightly than a power: -x^2 is -(x^2)."""
        if level < _POWER or (level == _POWER and self.tokens[-1].lower() not in _PREFIXES):
            return self.operation(level)
        self.file.depth += 1
        if self.file.depth > MAX_DEPTH:
            raise refusal(self.line, f"brackets and definitions are nested too deeply; the limit is {MAX_DEPTH}.")
        prefix = self.accept(*_PREFIXES)
        term = self.operand(level) if prefix else self.atom()
        if prefix == "-":
            self.warn_if_bare(term)
            term = _Term(f"-{term.inside(_PRODUCT)}", _SUM)
        elif prefix == "not":
            term = _indicator(f"{_indicator(term.condition()).text} < 1")
        self.file.depth -= 1
        return term

    def bracketed(self) -> list[_Term]:
        self.expect("(")
        terms = [self.closed_by(",", ")")]
        while self.tokens.pop() == ",":
            terms.append(self.closed_by(",", ")"))
        return terms

    def arguments(self, name: str, count: int) -> list[_Term]:
        terms = self.bracketed()
        if len(terms) != count:
            raise refusal(self.line, f"{name} takes {count} argument(s), not {len(terms)}.")
        return terms

    def atom(self) -> _Term:
        token = self.tokens[-1]
        if token == "(":
            return self.arguments("a pair of brackets", 1)[0]
        if _NUMBER.match(token):
            return _Term(self.tokens.pop())
        if not _NAME.match(token):
            raise self.unexpected("a number, a name or '('")
        key = self.tokens.pop().lower()
        if key in self.scope:
            return self.scope[key]
        return self.declared(self.file.definitions[key]) if key in self.file.definitions else self.built_in(token)

    def declared(self, found: Definition) -> _Term:
        if found.kind == "variable" and self.tokens[-1] == "(":
            raise unsupported(self.line, f"delays, as in {found.name}(t - 1); a product is written {found.name}*(...)")
        if found.kind == "variable" and any(user.kind == "derived" for user in self.file.stack):
            raise refusal(self.line, f"a derived parameter (!name=...) cannot depend on the variable {found.name}.")
        if found.kind in ("variable", "parameter"):
            return _Term(found.name)
        return self.file.expand(found, self.arguments(found.name, len(found.arguments)) if found.arguments else [])

    def built_in(self, token: str) -> _Term:
        name = token.lower()
        if name == "pi":
            return _Term(name)
        if name == "if":
            parts = self.arguments("if", 1)
            for word in ("then", "else"):
                self.expect(word)
                parts += self.arguments(word, 1)
            return _Term(f"where({parts[0].condition()}, {parts[1].text}, {parts[2].text})")
        if name in _UNSUPPORTED:
            raise unsupported(self.line, _UNSUPPORTED[name])
        if name not in _ARITY:
            known = [d.name for d in self.file.definitions.values()] + (list(_ARITY) if self.tokens[-1] == "(" else [])
            raise refusal(self.line, str(unknown("name", token, known)))
        inner = ", ".join(term.text for term in self.arguments(name, _ARITY[name]))
        return _Term(f"1 - erf({inner})", _SUM) if name == "erfc" else _Term(f"{name}({inner})")
