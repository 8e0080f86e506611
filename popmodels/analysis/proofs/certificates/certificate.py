"""What `certify` returns, and the exact numbers that it speaks of."""

from dataclasses import astuple, dataclass, field
from decimal import Context, Decimal
from fractions import Fraction
from numbers import Rational
from typing import Any

import sympy as sp
from flint import arb, fmpq

from popmodels.analysis.equilibria.exact_roots import precision
from popmodels.analysis.proofs.certificates.balls import Balls, NoBall, Number, ends
from popmodels.analysis.proofs.deciding.evaluation import Undefined, Unsure, holds_at
from popmodels.analysis.proofs.deciding.functions import reduced
from popmodels.analysis.proofs.deciding.ratios import TooHard
from popmodels.analysis.proofs.deciding.statements import exact, names_in, statement
from popmodels.model.display import Result, Table
from popmodels.model.errors import ModelError, shorten, unknown
from popmodels.model.parse import parse_expression
from popmodels.model.syntax import Node, read, write

PRECISIONS = (256, 2048)  # bits; the first nearly always does, and the second outlasts very unequal scales
SHOWN_DIGITS = 10  # more than a paper prints
SURE_DIGITS = 20  # rounding to these first settles a tie, such as 0.5^15, in the same way on every machine
MAX_LISTED = 24  # parameters in a certificate's text: a few lines


def with_named_numbers(text: str, values: dict[str, Any]) -> str:
    """``text`` with a new name for each number, which is added to ``values``. The parser would round long exponents."""

    def named(node: Node) -> Node:
        if node.kind != "number":
            return node._replace(children=tuple(map(named, node.children)))
        name = f"_{len(values)}"
        while name in values:
            name += "_"
        values[name] = float(node.text)
        return Node("name", name)

    return write(named(read(text)))


def _rounded(value: Fraction) -> str:
    decimal = Context(SURE_DIGITS).divide(Decimal(value.numerator), Decimal(value.denominator))
    decimal = decimal.normalize(Context(SHOWN_DIGITS))
    return f"{decimal:f}" if -SHOWN_DIGITS // 2 < decimal.adjusted() < SHOWN_DIGITS else f"{decimal:e}"


@dataclass(frozen=True, repr=False)
class Enclosure:
    """A real number that is proved to lie between the fractions ``low`` and ``high``.

    ``<``, ``<=``, ``>`` and ``>=`` compare it with a number or another enclosure, and are True only where that is
    proved: if the two overlap, ``a < b`` and ``a >= b`` are both False. ``==`` compares the ends, so it equals
    a number only if it is exact. ``float`` gives the middle.
    """

    low: Fraction
    high: Fraction

    @staticmethod
    def of(value: Any) -> "Enclosure":
        """The enclosure of a ball or a number."""
        if isinstance(value, Enclosure):
            return value
        return Enclosure(*(ends(value) if isinstance(value, arb | fmpq) else [exact(value, "A bound")] * 2))

    def ball(self) -> Number:
        """The same as python-flint's number."""
        low, high = (fmpq(*end.as_integer_ratio()) for end in (self.low, self.high))
        return low if low == high else arb(low).union(arb(high))

    def __lt__(self, other: Any) -> bool:
        return self.high < Enclosure.of(other).low

    def __le__(self, other: Any) -> bool:
        return self.high <= Enclosure.of(other).low

    def __gt__(self, other: Any) -> bool:
        return Enclosure.of(other) < self

    def __ge__(self, other: Any) -> bool:
        return Enclosure.of(other) <= self

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Enclosure | Rational | float) or isinstance(other, bool):
            return NotImplemented
        return (self.low, self.high) == astuple(Enclosure.of(other))

    def __hash__(self) -> int:
        return hash(self.low)

    def __contains__(self, other: Any) -> bool:
        inner = Enclosure.of(other)
        return self.low <= inner.low and inner.high <= self.high

    def __float__(self) -> float:
        return float((self.low + self.high) / 2)

    def __format__(self, spec: str) -> str:
        return format(float(self), spec) if spec else repr(self)

    def __repr__(self) -> str:
        low, high = _rounded(self.low), _rounded(self.high)
        if low == high:
            return low
        return "about 0" if 0 in self and self.high - self.low < 10**-SURE_DIGITS else f"[{low}, {high}]"


@dataclass(frozen=True, repr=False)
class Certificate(Result):
    """What is proved about an equilibrium or a Hopf point, for one set of exact parameter values.

    Attributes
    ----------
    holds, reason
        True if all is proved: the point, its stability and, for a Hopf point, the sign of ``l1``. Otherwise None, with
        the reason. Any other attribute that is not None or empty is proved even then.
    state, parameters
        An `Enclosure` of each. The ends are equal for an absent variable, and for every parameter but ``hopf``.
    stable, unstable
        Whether the equilibrium is asymptotically stable, and how many eigenvalues have a positive real part. At a Hopf
        point it is stable if none has and ``l1`` is negative; the small cycles are then stable too.
    hopf, omega, speed, l1
        The parameter that varies, the frequency, the slope of the pair's real part, and the first Lyapunov coefficient.
    face, totals
        The variables that are held at zero, and the sums that are held as in the model's start. All the above speaks
        only of states that have them so.
    """

    reason: str = ""
    state: dict[str, Enclosure] = field(default_factory=dict)
    parameters: dict[str, Enclosure] = field(default_factory=dict)
    stable: bool | None = None
    unstable: int | None = None
    hopf: str | None = None
    omega: Enclosure | None = None
    speed: Enclosure | None = None
    l1: Enclosure | None = None
    face: tuple[str, ...] = ()
    totals: tuple[str, ...] = ()

    @property
    def holds(self) -> bool | None:
        """True if all is proved, and otherwise None."""
        return True if self.state and not self.reason else None

    @property
    def criticality(self) -> str | None:
        """``supercritical`` or ``subcritical``, for a Hopf point at which the sign of ``l1`` is proved."""
        if self.l1 is None or 0 in self.l1:
            return None
        return "supercritical" if self.l1 < 0 else "subcritical"

    def __bool__(self) -> bool:
        return bool(self.holds)

    def enclose(self, formula: str | sp.Expr) -> Enclosure:
        """The value at the point of a formula in the variables and parameters: text, or SymPy matched by name."""
        if not self.state:
            raise ModelError(f"No point is enclosed. {self.reason}")
        values: dict[str, Any] = self.state | self.parameters
        if isinstance(formula, str):
            text, formula = formula, _parsed(formula, values)
            formula = _parsed(with_named_numbers(text, values), values) if formula.has(sp.Float) else formula
        if not isinstance(formula, sp.Expr):
            raise ModelError(f"A formula is text or a SymPy expression, not {shorten(formula)}.")
        if strangers := sorted({s.name for s in formula.free_symbols} - values.keys()):
            raise unknown("name", strangers[0], values)
        with precision(PRECISIONS[-1]):
            balls = {s: Enclosure.of(values[s.name]).ball() for s in formula.free_symbols}
            balls |= {number: Enclosure.of(number).ball() for number in formula.atoms(sp.Float)}
            try:
                return Enclosure.of(Balls(balls)(formula))
            except NoBall as error:
                raise ModelError(f"Cannot enclose the formula: {error}.") from None

    def decide(self, claim: Any) -> bool | None:
        """Whether a statement, as for `prove`, is true at the point; None if the enclosures cannot tell.

        It may use the variables and parameters, and at a Hopf point ``l1``, ``omega`` and ``speed``.
        """
        if not self.state:
            raise ModelError(f"No point is enclosed. {self.reason}")
        extra = {"l1": self.l1, "omega": self.omega, "speed": self.speed} if self.hopf else {}
        values = extra | self.parameters | self.state
        tree = statement(claim, "the statement", values)
        if strangers := [name for name in names_in(tree) if name not in values]:
            raise unknown("name", strangers[0], values)
        with precision(PRECISIONS[-1]):
            point = {name: value.ball() for name, value in values.items() if value is not None}
        try:
            return holds_at(reduced(tree), point) if point.keys() >= {*names_in(tree)} else None
        except (TooHard, Undefined, Unsure):
            return None

    def _rows(self) -> list[tuple[str, Enclosure]]:
        if self.hopf is None or not self.state:
            return list(self.state.items())
        found = [("frequency", self.omega), ("crossing speed", self.speed), ("l1", self.l1)]
        known = [(name, value) for name, value in found if value is not None]
        return [(self.hopf, self.parameters[self.hopf]), *self.state.items(), *known]

    def _verdict(self) -> str:
        directions = f" with {self.unstable} unstable direction{'s' * (self.unstable != 1)}" if self.unstable else ""
        if self.hopf and self.speed and self.criticality:
            side = "above" if (self.speed > 0) == (self.criticality == "supercritical") else "below"
            cycles = f"{'Stable' if self.stable else 'Unstable'} cycles exist for {self.hopf} just {side} it"
            return f"a {self.criticality} Hopf point{directions}. {cycles}"
        if self.speed:
            return f"a Hopf point{directions}"
        return {True: "a stable", False: "an unstable", None: "an"}[self.stable] + f" equilibrium{directions}"

    def _text(self) -> str:
        if not self.state:
            return f"Not certified. {self.reason}"
        held = [*(f"{name} = 0" for name in self.face), *self.totals]
        text = f"Certified{' where ' + ' and '.join(held) if held else ''}: {self._verdict()}."
        if self.reason:
            text = f"Only partly c{text[1:]} {self.reason}"
        if self.face:
            text += f" Nothing is claimed about invasion by {', '.join(self.face)}."
        given = [f"{name} = {_written(value.low)}" for name, value in self.parameters.items() if name != self.hopf]
        if len(given) > MAX_LISTED:
            return f"{text} The {len(given)} parameter values are the exact fractions in .parameters."
        return f"{text} For exactly {', '.join(given)}." if given else text

    def __repr__(self) -> str:
        return "\n  ".join([self._text(), *(f"{name} = {value}" for name, value in self._rows())])

    def _tables(self) -> list[Table]:
        rows = self._rows()
        return [Table([name for name, _ in rows], [[value for _, value in rows]] if rows else [], self._text())]


def _parsed(text: str, names: dict[str, Any]) -> sp.Expr:
    return parse_expression(text, {name: sp.Symbol(name, real=True) for name in names}, "the formula")


def _written(value: Fraction) -> str:
    """A number in full: as a decimal if it is one that a float prints as, and otherwise as a fraction."""
    decimal = repr(float(value))
    return decimal.removesuffix(".0") if Fraction(decimal) == value else str(value)
