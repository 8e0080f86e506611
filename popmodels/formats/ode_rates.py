"""The rates of an .ode file as trees of our grammar, with its fixed quantities and functions put in place.

The shape of a tree decides its text, which is part of a model's identity and so of every sweep store's. A change of
shape, even to an equal formula, would make stores that were begun from an .ode file refuse their own model.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

from popmodels.formats.ode_syntax import Definition, read_formula
from popmodels.formats.refusals import refusal
from popmodels.model.syntax import COMPARISONS, MAX_DEPTH, MAX_LENGTH, Node

# Characters of the formulas that are put in place, counted at each use: twice what a model may hold. A few short
# functions that call each other twice could otherwise ask for endless work.
MAX_SUBSTITUTED = 200_000


class _Term(NamedTuple):
    """A tree, with what would take too long to work out from it: an argument used twice doubles it at no cost."""

    node: Node
    length: int  # its text has at least this many characters
    spaced: bool  # its text has a space
    test: "_Term | None" = None  # for a term that is 1 or 0, the comparison that decides which


def _term(kind: str, text: str, *parts: _Term, operators: tuple[str, ...] = ()) -> _Term:
    node = Node(kind, text, tuple(part.node for part in parts), operators)
    spaces = len(parts) > 1 and kind not in ("product", "power")
    length = len(text) + len("".join(operators[1:])) + spaces + sum(part.length for part in parts)
    return _Term(node, length, spaces or any(part.spaced for part in parts))


_ZERO, _ONE = _term("number", "0"), _term("number", "1")


def _negative(a: _Term) -> _Term:
    return _term("sum", "", a, operators=("-",))


def _append(kind: str, a: _Term, operator: str, b: _Term) -> _Term:
    """``a operator b`` as one flat sum or product."""
    pair = _term(kind, "", a, b, operators=("+" if kind == "sum" else "*", operator))
    if a.node.kind != kind:
        return pair
    return pair._replace(node=Node(kind, "", a.node.children + (b.node,), a.node.operators + (operator,)))


def _indicator(a: _Term, relation: str, b: _Term) -> _Term:
    """1 where the comparison holds, and 0 elsewhere."""
    test = _term("comparison", "", a, b, operators=("", relation))
    return _term("call", "where", test, _ONE, _ZERO)._replace(test=test)


def _truth(a: _Term) -> _Term:
    """1 where ``a`` is not zero, and 0 elsewhere."""
    return a if a.test else _indicator(_term("call", "abs", a), ">", _ZERO)


def _combine(a: _Term, operator: str, b: _Term) -> _Term:
    """One of XPPAUT's binary operations in our grammar, which has comparisons only inside ``where``."""
    if operator in ("&", "|"):
        return _indicator(_combine(_truth(a), "*" if operator == "&" else "+", _truth(b)), ">", _ZERO)
    if operator in ("==", "!="):
        return _indicator(_term("call", "abs", _combine(a, "-", b)), "<=" if operator == "==" else ">", _ZERO)
    if operator in COMPARISONS:
        return _indicator(a, operator, b)
    if operator == "^":
        return _term("power", "", a, b)
    if operator in ("+", "-"):
        return _append("sum", a, operator, b)
    if a.node.operators == ("-",) and not a.spaced:  # -a*b, but (-(a + b))*c
        return _negative(_append("product", _Term(a.node.children[0], a.length, False), operator, b))
    return _append("product", a, operator, b)


def _built_in(name: str, arguments: list[_Term]) -> _Term:
    """One of XPPAUT's signs, constants or functions in our grammar."""
    if name in ("", "+"):  # brackets, or a sign that does nothing
        return arguments[0]
    if name == "-":
        return _negative(arguments[0])
    if name == "not":
        return _indicator(_truth(arguments[0]), "<", _ONE)
    if name == "if":
        test = _truth(arguments[0]).test
        assert test is not None
        return _term("call", "where", test, *arguments[1:])
    if name == "erfc":
        return _combine(_ONE, "-", _term("call", "erf", *arguments))
    return _term("call" if arguments else "name", "floor" if name == "flr" else name, *arguments)


class Substitution:
    """Puts the definitions of one file into its rates. What they do not use, such as an aux quantity, is never read."""

    def __init__(self, definitions: Mapping[str, Definition]) -> None:
        self.definitions = definitions  # by lower-case name
        self.tree = functools.cache(lambda definition: read_formula(definition, definitions))
        self.open: list[Definition] = []  # the definitions being put in place, outermost first
        self.characters = 0

    def rate(self, variable: Definition) -> Node:
        """The rate of ``variable``, in variables and parameters alone."""
        return self._expand(variable, [], 1).node

    def _expand(self, definition: Definition, arguments: list[_Term], depth: int) -> _Term:
        if definition in self.open:
            circle = " -> ".join(d.name for d in [*self.open[self.open.index(definition) :], definition])
            raise refusal(definition.line, f"{definition.name} is defined in terms of itself ({circle}).")
        self.characters += len(definition.formula)
        if self.characters > MAX_SUBSTITUTED:
            limit = f"{MAX_SUBSTITUTED:,} characters read"
            raise refusal(definition.line, f"writing the formulas out passes the limit of {limit}.")
        self.open.append(definition)
        term = self._substitute(self.tree(definition), dict(zip(definition.arguments, arguments, strict=True)), depth)
        self.open.pop()
        return term

    def _substitute(self, node: Node, scope: Mapping[str, _Term], depth: int) -> _Term:
        """A node of the innermost open definition, whose arguments have the values in ``scope``."""
        if node.operators:
            term = self._substitute(node.children[0], scope, depth)
            for operator, child in zip(node.operators[1:], node.children[1:], strict=True):
                term = self._limited(_combine(term, operator, self._substitute(child, scope, depth)))
            return term
        if depth > MAX_DEPTH:
            reason = f"brackets and definitions are nested too deeply; the limit is {MAX_DEPTH}."
            raise refusal(self.open[-1].line, reason)
        if node.kind == "number":
            return _term("number", node.text)
        if node.kind == "name" and node.text in scope:
            return scope[node.text]
        if node == Node("name", "t") and any(user.kind == "derived" for user in self.open):
            raise refusal(self.open[-1].line, "a derived parameter (!name=...) cannot depend on the time t.")
        arguments = [self._substitute(child, scope, depth + 1) for child in node.children]
        if node.kind in ("name", "call") and node.text in self.definitions:
            return self._declared(self.definitions[node.text], arguments, depth)
        return self._limited(_built_in(node.text, arguments))

    def _declared(self, found: Definition, arguments: list[_Term], depth: int) -> _Term:
        if found.kind == "variable" and any(user.kind == "derived" for user in self.open):
            reason = f"a derived parameter (!name=...) cannot depend on the variable {found.name}."
            raise refusal(self.open[-1].line, reason)
        if found.kind in ("variable", "parameter"):
            return _term("name", found.name)
        return self._expand(found, arguments, depth + 1)

    def _limited(self, term: _Term) -> _Term:
        if term.length > MAX_LENGTH:
            reason = f"written out, the formula passes the limit of {MAX_LENGTH:,} characters."
            raise refusal(self.open[-1].line, reason)
        return term
