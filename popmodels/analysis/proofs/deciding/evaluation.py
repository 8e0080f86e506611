"""A statement at one point, as it was written. This checks each counterexample, without the solver's algebra."""

import contextlib
from collections.abc import Mapping
from fractions import Fraction
from itertools import pairwise
from typing import Any

import sympy as sp
from flint import arb, fmpq

from popmodels.analysis.equilibria.exact_roots import precision
from popmodels.analysis.proofs.deciding.functions import DOMAINS, spelt
from popmodels.analysis.proofs.deciding.statements import RELATIONS
from popmodels.model.syntax import Node

_DIGITS = 120  # of a number that is not a fraction: far more than tell apart any two that a model gives rise to
_BITS = 450  # of a ball: a few more than those digits
_TIE = "1e-60"  # the width of a ball around zero that `ties` counts as zero; half the digits may go in cancellation
_MOST_BITS = 100_000  # of an exact power; a larger one becomes a ball

Number = fmpq | arb


class Undefined(Exception):
    """At this point the statement divides by zero, or leaves a function's domain."""


class Unsure(Exception):
    """Balls overlap, so that a comparison cannot be decided."""


def holds_at(tree: Node, point: Mapping[str, sp.Expr | Number], ties: bool = False) -> bool:
    """Whether a reduced statement is true at a point of exact numbers or balls.

    Balls cannot show that two irrational numbers are equal. ``ties`` accepts that where they agree closely, and is for
    a point that exact algebra has already found.
    """
    with precision(_BITS):
        return _Evaluation({name: _number(value) for name, value in point.items()}, ties).of(tree)


def enclosure(tree: Node) -> arb:
    """A ball around a reduced formula that has no names."""
    with precision(_BITS):
        return arb(_Evaluation({}, False).of(tree))


def _number(value: sp.Expr | Number) -> Number:
    if isinstance(value, Number):
        return value
    if value.is_Rational:
        return fmpq(value.p, value.q)
    return arb(str(value.evalf(_DIGITS + 1))) * arb(1, f"1e-{_DIGITS - 1}")


class _Evaluation:
    def __init__(self, point: Mapping[str, Number], ties: bool) -> None:
        self.point, self.ties = point, ties
        self.known: dict[int, tuple[Node, Any]] = {}  # keeping the node keeps its id its own

    def of(self, node: Node) -> Any:
        if id(node) not in self.known:
            self.known[id(node)] = node, self._work_out(node)
        return self.known[id(node)][1]

    def sign(self, value: Number) -> int:
        if value > 0 or value < 0 or value == 0:  # none holds of a ball around zero
            return (value > 0) - (value < 0)
        if self.ties and abs(arb(value)) < arb(_TIE):
            return 0
        raise Unsure

    def _work_out(self, node: Node) -> Any:
        parts = map(self.of, node.children)  # lazy, so that one side can guard the next
        match node.kind:
            case "truth":
                return node.text == "true"
            case "pi":
                return arb.pi()
            case "number":
                return fmpq(*Fraction(node.text).as_integer_ratio())
            case "name":
                return self.point[node.text]
            case "sum":
                return sum(-part if sign == "-" else part for sign, part in zip(node.operators, parts, strict=True))
            case "product":
                result: Number = fmpq(1)
                for operator, part in zip(node.operators, parts, strict=True):
                    result *= self._power(part, fmpq(-1)) if operator == "/" else part
                return result
            case "power":
                return self._power(*parts)
            case "call":
                return self._call(node.text, *node.children)
            case "comparison":
                signs = [self.sign(a - b) for a, b in pairwise(parts)]
                return all(RELATIONS[relation](s, 0) for relation, s in zip(node.operators[1:], signs, strict=True))
            case "and" | "or":
                decisive = node.kind == "or"
                if not node.operators:  # the sides are in no order, and any one that decides guards the rest
                    for child in node.children:
                        with contextlib.suppress(Undefined, Unsure):
                            if self.of(child) == decisive:
                                return decisive
                return any(parts) if decisive else all(parts)
            case "not":
                return not next(parts)
            case "implies":
                return not next(parts) or next(parts)
        return len(set(parts)) == 1  # iff

    def _call(self, name: str, first: Node, *others: Node) -> Number:
        if name == "where":
            return self.of(others[0] if self.of(first) else others[1])
        if name in DOMAINS and not self.of(spelt(DOMAINS[name], u=first)):
            raise Undefined
        value = getattr(arb(self.of(first)), name)()
        return fmpq(value.unique_fmpz()) if value == 0 or value == 1 else value

    def _power(self, base: Number, exponent: Number) -> Number:
        whole = isinstance(exponent, fmpq) and exponent.q == 1
        if not (whole and exponent >= 0):
            sign = self.sign(base)
            if sign < 0 and isinstance(exponent, arb) and exponent.contains_integer():
                raise Unsure
            if (sign < 0 and not whole) or (sign == 0 and self.sign(exponent) < 0):
                raise Undefined
            if sign == 0:
                return fmpq(self.sign(exponent) == 0)
        if isinstance(base, fmpq) and isinstance(exponent, fmpq) and exponent.q < _MOST_BITS:
            root = base if whole else fmpq(base.p.root(int(exponent.q)), base.q.root(int(exponent.q)))
            if base.height_bits() * abs(exponent.p) < _MOST_BITS and root ** int(exponent.q) == base:
                return root ** int(exponent.p)
        return arb(base) ** exponent
