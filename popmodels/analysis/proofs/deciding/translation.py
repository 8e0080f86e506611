"""Statements as signs of polynomials, in the solver's language SMT-LIB.

Denominators are cleared here, since z3 gives ``x/0`` a value. Each root, switch and function becomes a new unknown,
tied down by facts that its true value always meets. So whatever follows for all values of the unknowns is true.
"""

from collections.abc import Collection, Sequence
from fractions import Fraction
from itertools import pairwise
from typing import Any, NamedTuple

from flint import arb, fmpq, fmpq_mpoly

from popmodels.analysis.proofs.deciding.evaluation import Undefined, Unsure, enclosure
from popmodels.analysis.proofs.deciding.functions import DOMAINS, FACTS, JOINT_FACTS, spelt
from popmodels.analysis.proofs.deciding.ratios import Ratio, RatioField, TooHard, factors_of
from popmodels.analysis.proofs.deciding.statements import RELATIONS, names_in, parts_of
from popmodels.model.syntax import Node

_MOST_NEW_UNKNOWNS = 40  # the solver's work is doubly exponential in their number, and rarely copes with half of these
_MOST_TERMS = 300_000  # in all the polynomials of all the parts: a few seconds' work, before the solver has begun
_HIGHEST_ROOT = 20  # a higher one, as in x^0.37, is treated as exp(0.37*log(x))
_SIGNIFICANT_BITS = 80  # of the bounds on a constant such as pi: beyond any float, and still cheap for the solver
_LARGEST_BOUND = 1e300  # and its inverse the smallest. A constant beyond these gets no bounds

TRUE, FALSE = "true", "false"


class Meaning(NamedTuple):
    """A formula's ratio or a condition's SMT-LIB text, and the text that says where it is defined."""

    value: Any
    defined: str


class Translation:
    """The polynomial form of some reduced statements.

    Attributes
    ----------
    names
        The statements' names. The solver calls them ``v0``, ``v1``, ...
    exact
        The new unknowns are tied down to one value each, so that any solution is a true one.
    """

    def __init__(self, trees: Sequence[Node], signed: Collection[str]) -> None:
        self.names, self.exact = names_in(*trees), True
        plain = not any(node.kind in ("call", "pi") or _may_be_root(node) for node in parts_of(*trees))
        self._field = RatioField(range(len(self.names) + (0 if plain else _MOST_NEW_UNKNOWNS)))
        self._terms = 0
        self._lines: list[str] = []
        self._positive: list[bool] = []
        self._labels: dict[str, str] = {}
        self._meanings: dict[int, tuple[Node, Meaning]] = {}  # keeping the node keeps its id its own
        self._unknowns: dict[Any, Node] = {}
        self._calls: list[tuple[str, Node, Node]] = []
        self._named = {name: self._declare(name not in signed) for name in self.names}
        for tree in trees:
            self.of(tree)

    def script(self, *conditions: str) -> str:
        """The question whether all the ``conditions`` can hold at once."""
        return "\n".join([*self._lines, *(f"(assert {c})" for c in conditions)])

    def met(self, tree: Node) -> str:
        """Where a statement is defined and true."""
        return self.join("and", *self.of(tree))

    def join(self, connective: str, *parts: str) -> str:
        """``and`` or ``or`` of conditions."""
        neutral, decisive = (TRUE, FALSE) if connective == "and" else (FALSE, TRUE)
        kept = [part for part in dict.fromkeys(parts) if part != neutral]
        if decisive in kept or len(kept) < 2:
            return decisive if decisive in kept else kept[0] if kept else neutral
        return self._label(f"({connective} {' '.join(kept)})")

    def negate(self, part: str) -> str:
        """``not`` of a condition."""
        return {TRUE: FALSE, FALSE: TRUE}.get(part) or self._label(f"(not {part})")

    def of(self, node: Node) -> Meaning:
        """The meaning of a formula or a condition."""
        if id(node) not in self._meanings:
            self._meanings[id(node)] = node, (meaning := self._translate(node))
            self._terms += len(meaning.value.top) + len(meaning.value.bottom) if isinstance(meaning.value, Ratio) else 0
            if self._terms > _MOST_TERMS:
                raise TooHard(f"written out it has more than {_MOST_TERMS:,} terms")
        return self._meanings[id(node)][1]

    def _label(self, text: str) -> str:
        if text not in self._labels:
            self._labels[text] = f"c{len(self._labels)}"
            self._lines.append(f"(define-fun {self._labels[text]} () Bool {text})")
        return self._labels[text]

    def _implies(self, premise: str, conclusion: str) -> str:
        return TRUE if conclusion == TRUE else self.join("or", self.negate(premise), conclusion)

    def _translate(self, node: Node) -> Meaning:
        match node.kind:
            case "truth":
                return Meaning(node.text, TRUE)
            case "number":
                return Meaning(self._field.ratio(fmpq(*Fraction(node.text).as_integer_ratio())), TRUE)
            case "name":
                return Meaning(self._named[node.text], TRUE)
            case "pi":
                return self._pi(node)
            case "power":
                return self._power(*node.children)
            case "call":
                return self._switch(*node.children) if node.text == "where" else self._function(node)
        values, defined = zip(*map(self.of, node.children), strict=True)
        everywhere = self.join("and", *defined)
        match node.kind:
            case "sum":
                return Meaning(
                    sum(-v if op == "-" else v for op, v in zip(node.operators, values, strict=True)), everywhere
                )
            case "product":
                return self._product(node.operators, values, everywhere)
            case "comparison":
                signs = map(self._sign, (a - b for a, b in pairwise(values)), node.operators[1:])
                return Meaning(self.join("and", *signs), everywhere)
            case "not":
                return Meaning(self.negate(values[0]), everywhere)
            case "iff":
                return Meaning(self._label(f"(= {' '.join(values)})"), everywhere)
            case "implies":
                return Meaning(
                    self._implies(*values), self.join("and", defined[0], self._implies(values[0], defined[1]))
                )
        if not node.operators:  # the sides are in no order, and any one that decides guards the rest
            deciding = values if node.kind == "or" else map(self.negate, values)
            decided = (self.join("and", *pair) for pair in zip(deciding, defined, strict=True))
            return Meaning(
                self.join(node.kind, *values),
                everywhere if everywhere == TRUE else self.join("or", everywhere, *decided),
            )
        guarded = defined[-1]
        for value, own in zip(values[-2::-1], defined[-2::-1], strict=True):
            goes_on = value if node.kind == "and" else self.negate(value)
            guarded = self.join("and", own, self._implies(goes_on, guarded))
        return Meaning(self.join(node.kind, *values), guarded)

    def _product(self, operators: Sequence[str], factors: Sequence[Ratio], defined: str) -> Meaning:
        result = self._field.ratio(1)
        for operator, factor in zip(operators, factors, strict=True):
            if operator == "/":
                defined = self.join("and", defined, self._sign(factor, "!="))
            result = result / factor if operator == "/" and factor else result * factor
        return Meaning(result, defined)

    def _power(self, base: Node, exponent: Node) -> Meaning:
        (value, defined), (power, also) = self.of(base), self.of(exponent)
        defined, number = self.join("and", defined, also), power.number()
        if number is None or number.q > _HIGHEST_ROOT:
            return self._real_power(base, exponent, defined)
        if number.q > 1:
            defined = self.join("and", defined, self._sign(value, ">="))
            root, is_new = self._unknown(("root", number.q, self.of(base)), self._sign(value, ">") == TRUE)
            if is_new:
                self._assume(spelt(f"u >= 0 implies y >= 0 and y^{number.q} == u", u=base, y=root))
            value = self.of(root).value
        return self._product("/" if number < 0 else "*", [value ** abs(int(number.p))], defined)

    def _real_power(self, base: Node, exponent: Node, defined: str) -> Meaning:
        """Below zero the base has a power only if the exponent is whole, so nothing is assumed there."""
        power, is_new = self._unknown(("power", self.of(base), self.of(exponent)))
        maybe, _ = self._unknown(("is whole", self.of(exponent)))
        parts = {"u": base, "v": exponent, "y": power, "w": maybe}
        if is_new:
            self._assume(spelt("u > 0 implies y == exp(v*log(u))", **parts))
            self._assume(spelt("u == 0 implies (v > 0 implies y == 0) and (v == 0 implies y == 1)", **parts))
        within = self.met(spelt("u > 0 or u == 0 and v >= 0 or u < 0 and w > 0", **parts))
        return Meaning(self.of(power).value, self.join("and", defined, within))

    def _switch(self, test: Node, *branches: Node) -> Meaning:
        chosen, decided = self.of(test)
        first, second = map(self.of, branches)
        defined = self.join(
            "and", decided, self._implies(chosen, first.defined), self.join("or", chosen, second.defined)
        )
        if chosen in (TRUE, FALSE):
            return Meaning((first if chosen == TRUE else second).value, defined)
        switch, is_new = self._unknown(("where", chosen, first, second))
        if is_new:
            for applies, branch in zip((chosen, self.negate(chosen)), branches, strict=True):
                self._assume(spelt("y == u", y=switch, u=branch), applies)
        return Meaning(self.of(switch).value, defined)

    def _function(self, call: Node) -> Meaning:
        name, (argument,) = call.text, call.children
        self.exact = False
        defined = self.met(spelt(DOMAINS.get(name, "u == u"), u=argument))
        result, is_new = self._unknown((name, self.of(argument)), name == "exp")
        if is_new:
            self._assume(spelt(FACTS[name], u=argument, y=result), defined)
            self._bound(result, call)
            for earlier in self._calls:
                self._relate((name, argument, result), earlier)
            self._calls.append((name, argument, result))
        return Meaning(self.of(result).value, defined)

    def _relate(self, *calls: tuple[str, Node, Node]) -> None:
        (f, u, y), (g, v, z) = calls if (calls[0][0], calls[1][0]) in JOINT_FACTS else calls[::-1]
        if (f, g) in JOINT_FACTS:
            within = [self.met(spelt(DOMAINS.get(name, "u == u"), u=at)) for name, at, _ in calls]
            self._assume(spelt(JOINT_FACTS[f, g], u=u, v=v, y=y, z=z), self.join("and", *within))

    def _pi(self, node: Node) -> Meaning:
        self.exact = False
        pi, is_new = self._unknown("pi", True)
        if is_new:
            self._bound(pi, node)
        return self.of(pi)

    def _bound(self, unknown: Node, formula: Node) -> None:
        """If a formula is a constant, put its unknown between two fractions."""
        try:
            ball = arb.nan() if names_in(formula) else enclosure(formula)
        except (Undefined, Unsure):
            return
        if 1 / _LARGEST_BOUND < abs(ball) < _LARGEST_BOUND:
            scale = Fraction(2) ** (_SIGNIFICANT_BITS - _leading_bit(ball))
            low, high = ((_fraction(ball.mid()) + side * _fraction(ball.rad())) * scale for side in (-1, 1))
            ends = {"a": Node("number", str((low // 1 - 1) / scale)), "b": Node("number", str((high // 1 + 1) / scale))}
            self._assume(spelt("a < y < b", y=unknown, **ends))

    def _declare(self, positive: bool) -> Ratio:
        index = len(self._positive)
        if index == len(self._field.symbols):
            raise TooHard(f"it has more than {_MOST_NEW_UNKNOWNS} roots, switches and functions")
        self._positive.append(positive)
        self._lines.append(f"(declare-const v{index} Real)" + f" (assert (> v{index} 0))" * positive)
        return self._field.of(index)

    def _unknown(self, key: Any, positive: bool = False) -> tuple[Node, bool]:
        """The unknown that stands for whatever ``key`` describes, and whether it is new."""
        if is_new := key not in self._unknowns:
            self._unknowns[key] = node = Node("name", f"#{len(self._unknowns)}")
            self._named[node.text] = self._declare(positive)
        return self._unknowns[key], is_new

    def _assume(self, fact: Node, where: str = TRUE) -> None:
        holds, defined = self.of(fact)
        self._lines.append(f"(assert {self._implies(self.join('and', where, defined), holds)})")

    def _sign(self, value: Ratio, relation: str) -> str:
        """``value relation 0``, where ``value`` is defined."""
        constant, factors = factors_of(value.top)
        if relation not in ("==", "!="):
            scale, below = factors_of(value.bottom)
            constant, factors = constant * scale, factors + [(f, 1) for f, k in below if k % 2]
        kept = [_polynomial(f) for f, k in factors if not self._is_positive(f) for _ in range(2 - k % 2)]
        if not kept:
            return TRUE if RELATIONS[relation](constant, 0) else FALSE
        product = f"(* {' '.join(kept)} 1)"
        operator = {"==": "=", "!=": "distinct"}.get(relation, relation)
        return self._label(f"({operator} {product} 0)" if constant > 0 else f"({operator} 0 {product})")

    def _is_positive(self, polynomial: fmpq_mpoly) -> bool:
        """At a glance: no term can be negative, and one cannot be zero."""
        if any(c < 0 for c in polynomial.coeffs()):
            return False
        free = [
            [k for k, positive in zip(m, self._positive, strict=False) if not positive] for m in polynomial.monoms()
        ]
        return not any(k % 2 for powers in free for k in powers) and not all(map(any, free))


def _may_be_root(node: Node) -> bool:
    return node.kind == "power" and not (node.children[1].kind == "number" and Fraction(node.children[1].text) % 1 == 0)


def _leading_bit(ball: arb) -> int:
    mantissa, exponent = ball.mid().man_exp()
    return mantissa.bit_length() + int(exponent)


def _fraction(point: arb) -> Fraction:
    mantissa, exponent = point.man_exp()
    return int(mantissa) * Fraction(2) ** int(exponent)


def numeral(value: Any) -> str:
    """A fraction of FLINT's or SymPy's in SMT-LIB."""
    size = f"(/ {abs(value.p)} {value.q})" if value.q != 1 else str(abs(value.p))
    return f"(- {size})" if value < 0 else size


def _polynomial(polynomial: fmpq_mpoly) -> str:
    terms = (
        f"(* {numeral(c)}{''.join(f' v{i}' * int(k) for i, k in enumerate(powers) if k)})"
        for powers, c in polynomial.terms()
    )
    return f"(+ {' '.join(terms)})"
