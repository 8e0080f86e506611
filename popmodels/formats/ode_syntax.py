"""XPPAUT's grammar of formulas: from the text of one definition to a tree.

The tree has the text as it stands, with names in lower case. Each ``sum``, ``product`` and ``power`` is a chain of the
operators of one of XPPAUT's levels, and groups to the left. Two kinds are its own: ``brackets``, and ``prefix`` for a
sign or ``not``. ``if`` is a call with three arguments.
"""

import re
import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple, NoReturn

from popmodels.formats.refusals import LineError, refusal, unsupported
from popmodels.model.advice import about_name, about_symbol
from popmodels.model.errors import ModelError, shorten, unknown
from popmodels.model.syntax import COMPARISONS, NAME, NUMBER, Node, Reader

_TESTS = (*COMPARISONS, "==", "!=")
_PREFIXES = ("+", "-", "not")
_UNARY = ["sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "ln", "log", "log10", "sqrt"]
_ARITY = dict.fromkeys([*_UNARY, "abs", "heav", "sign", "erf", "erfc", "flr"], 1)
_ARITY |= dict.fromkeys(["atan2", "min", "max", "mod"], 2)
_UNSUPPORTED = {
    **dict.fromkeys(["delay", "del_shft"], "delays"),
    **dict.fromkeys(["ran", "normal", "poisson"], "noise (random numbers)"),
    **dict.fromkeys(["sum", "shift"], "sum and shift: write the terms out"),
    **{name: f"the function {name}" for name in ["lgamma", "besseli", "besselj", "bessely"]},
}


class Definition(NamedTuple):
    """A declared name. ``kind`` is variable, parameter, fixed, derived or function."""

    kind: str
    name: str
    line: int
    formula: str
    arguments: tuple[str, ...] = ()


def read_formula(definition: Definition, definitions: Mapping[str, Definition]) -> Node:
    """The tree of a definition's formula. ``definitions`` has all that the file declares, by lower-case name."""
    try:
        tree = _OdeReader(definition, definitions).whole()
    except LineError:
        raise
    except ModelError as error:
        reason = str(error)
        raise refusal(definition.line, reason if reason.endswith(".") else f"{reason}.") from None
    if _calculates_with_a_test(tree):
        message = "XPPAUT compares before it calculates, so a + b < c is a + (b < c), and is read so here"
        warnings.warn(f"line {definition.line}: {message}. Brackets say which you mean.", stacklevel=1)
    return tree


def _calculates_with_a_test(node: Node) -> bool:
    """Whether a comparison without brackets is anywhere the operand of something other than ``&``, ``|`` or ``not``."""
    if node.kind == "prefix" and node.text == "-" and _is_bare_test(node.children[0]):
        return True
    for i, operator in enumerate(node.operators[1:], 1):
        left = _is_bare_test(node.children[0]) if i == 1 else node.operators[i - 1] in _TESTS
        if operator not in ("&", "|") and (left or _is_bare_test(node.children[i])):
            return True
    return any(map(_calculates_with_a_test, node.children))


def _is_bare_test(node: Node) -> bool:
    """Whether a node is a comparison with no brackets round it."""
    if node.kind == "prefix" and node.text == "+":
        return _is_bare_test(node.children[0])
    return node.kind == "power" and node.operators[-1] in _TESTS


class _OdeReader(Reader):
    """All operators group to the left, so 2^3^2 is 64. Comparisons bind like ^, so 1 + 2 < 4 is 1 + (2 < 4)."""

    pattern = re.compile(rf"(?P<number>{NUMBER})|(?P<name>{NAME})|\*\*|[<>=!]=|\S")
    spellings = {"**": "^"}

    def __init__(self, definition: Definition, definitions: Mapping[str, Definition]) -> None:
        super().__init__(definition.formula)
        self.definition, self.definitions = definition, definitions

    def fail(self, wanted: str) -> NoReturn:
        found = shorten(self.peek()) if self.peek() else "the end of the line"
        advice = about_symbol(self.text, self.tokens[self.position][2]) if self.peek() in (",", ".", ";") else ""
        raise ModelError(f"expected {wanted}, but found {found}. {advice}".rstrip(". "))

    def close(self, closing: str) -> None:
        if self.peek() != closing:
            self.fail("an operator such as *" + (" or ')'" if closing else ""))
        self.position += 1

    def expression(self) -> Node:
        return self.chain("sum", "+", ("+", "-", "|"), self.product)

    def product(self) -> Node:
        return self.chain("product", "*", ("*", "/", "&"), self.power)

    def power(self) -> Node:
        """A sign binds less tightly than a power: -x^2 is -(x^2)."""
        if self.peek().lower() in _PREFIXES:
            return self.prefixed(self.power)
        return self.chain("power", "", ("^", *_TESTS), self.atom)

    def prefixed(self, operand: Callable[[], Node]) -> Node:
        self.descend()
        node = Node("prefix", self.accept(*_PREFIXES), (operand(),))
        self.depth -= 1
        return node

    def atom(self) -> Node:
        kind, token, _ = self.tokens[self.position]
        if token.lower() in _PREFIXES:
            return self.prefixed(self.atom)
        self.descend()
        if token == "(":
            node = Node("brackets", "", self.bracketed("a pair of brackets", 1))
        elif kind is None:
            self.fail("a number, a name or '('")
        else:
            self.position += 1
            node = Node("number", token) if kind == "number" else self.named(token)
        self.depth -= 1
        return node

    def expect(self, token: str) -> None:
        if not self.accept(token):
            self.fail(repr(token))

    def bracketed(self, name: str, count: int) -> tuple[Node, ...]:
        self.expect("(")
        if len(found := self.arguments()) != count:
            raise ModelError(f"{name} takes {count} argument(s), not {len(found)}")
        return found

    def named(self, token: str) -> Node:
        """A name, with its arguments if it takes any. An argument hides a declared name, and that one of XPPAUT's."""
        name = token.lower()
        if name in self.definition.arguments:
            return Node("name", name)
        if not (found := self.definitions.get(name)):
            return self.built_in(token)
        if found.kind == "function":
            return Node("call", name, self.bracketed(found.name, len(found.arguments)))
        if found.kind == "variable" and self.peek() == "(":
            what = f"delays, as in {found.name}(t - 1); a product is written {found.name}*(...)"
            raise unsupported(self.definition.line, what)
        return Node("name", name)

    def built_in(self, token: str) -> Node:
        name = token.lower()
        if name in ("pi", "t"):
            return Node("name", name)
        if name == "if":
            parts = self.bracketed("if", 1)
            for word in ("then", "else"):
                self.expect(word)
                parts += self.bracketed(word, 1)
            return Node("call", name, parts)
        if name in _UNSUPPORTED:
            raise unsupported(self.definition.line, _UNSUPPORTED[name])
        if name not in _ARITY:
            declared = [definition.name for definition in self.definitions.values()]
            known = declared + (list(_ARITY) if self.peek() == "(" else [])
            raise unknown("name", token, known, about_name(token, declared))
        return Node("call", name, self.bracketed(name, _ARITY[name]))
