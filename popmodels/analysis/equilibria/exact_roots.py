"""Every equilibrium of a small rational model, by exact elimination.

On each face the equations are polynomials with rational coefficients. Variables are eliminated one at a time, and the
work splits into cases wherever a polynomial factors or a leading coefficient may vanish, so no root is lost or made up.
What remains has one variable; its real roots are isolated in ball arithmetic and substituted back.
"""

import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from functools import cache, cached_property, lru_cache, reduce
from typing import Any, NamedTuple

import flint
import numpy as np
import sympy

from popmodels.analysis.equilibria.faces import Face, Poly, Rate, cancel, faces, without
from popmodels.compile.system import compiled_system
from popmodels.model.model import Model, parameter_vector

# Limits on the algebra. They were found by trial, to admit what takes a few seconds at most.
MAX_VARIABLES = 12  # 4096 faces
MAX_DEGREE = 600  # isolating the roots of one polynomial of higher degree takes longer than that
MAX_CROSSINGS = 64  # Bezout's bound for three or more surfaces; beyond it elimination is hopeless, so it is not tried
MAX_POWER, MAX_TERMS = 20, 100_000  # of a power that is multiplied out; Hill exponents are far below
MAX_SIZE = 60_000_000  # bits in one polynomial
MAX_WORK = 400_000_000  # bits in all the polynomials handled; unlike time, this is the same on every machine
TERM_BITS, POLYNOMIAL_BITS = 64, 1000  # the cost of a term's exponents, and of handling a polynomial at all
BULKY, VARIABLE_COST = 100_000, 5  # with more bits, each variable after the first multiplies the cost of factoring

# Reading a float as the number that was meant.
TYPED_DIGITS, SIMPLE_DENOMINATOR = 12, 10_000  # few floats are this close to such a number by chance,
TYPED_ULPS = 2  # in units of the last place, which is what a product or quotient of typed numbers is off by
CONSTANT_DIGITS = 20  # for a function of the parameters: a few more than a float has

# Ball arithmetic.
PRECISIONS = (128, 512, 2048, 8192)  # bits; the first nearly always does, and the others outlast cancellation
ACCURATE_BITS = 60  # a few more than a float's 53, so that rounding to one is nearly always correct

Ratio = tuple[Poly, Poly]
Chain = list["_Link"]  # in the order of elimination

TOO_LARGE = "the exact algebra grew too large"
_PRECISION_LOCK = threading.RLock()


@contextmanager
def precision(bits: int) -> Iterator[None]:
    """Ball arithmetic to ``bits``. python-flint has one precision for the whole process, so threads take turns."""
    with _PRECISION_LOCK, flint.ctx.workprec(bits):
        yield


class OutOfReach(Exception):
    """Exact algebra does not apply, or would take too long; the message says which."""


class _Pivot(NamedTuple):
    """A variable and an equation to eliminate it with. The least, by these fields in order, is the cheapest."""

    degree: int  # of the variable in this equation
    multivariate: bool
    total_degree: int  # of the variable in all equations
    terms: int
    equation: int
    variable: int


@lru_cache(maxsize=4096)
def _rational(value: float) -> Any:
    """The short decimal or simple fraction that a float stands for: 0.1*3 is 3/10, and 0.333... is 1/3."""
    if not math.isfinite(value):
        raise OutOfReach("a coefficient is not a finite number")
    exact = Fraction(value)
    guesses = Fraction(f"{value:.{TYPED_DIGITS}g}"), exact.limit_denominator(SIMPLE_DENOMINATOR), exact
    meant = next(q for q in guesses if abs(float(q) - value) <= TYPED_ULPS * math.ulp(value))
    return flint.fmpq(*meant.as_integer_ratio())


def _split(f: Poly, v: int) -> tuple[Poly, Poly]:
    """The leading coefficient of ``f`` as a polynomial in variable ``v``, and its lower terms."""
    degree, lead = int(f.degrees()[v]), f
    for k in range(degree):
        lead = lead.derivative(v) / (k + 1)
    return lead, f - lead * f.context().gen(v) ** degree


def _real_roots(coefficients: list[Any]) -> list[Any]:
    """Balls round the distinct real roots of a polynomial, given from its constant term up."""
    if len(coefficients) == 3:  # the formula is several times quicker, and in this form nothing cancels
        c, b, a = coefficients
        if (discriminant := b * b - 4 * a * c) > 0:
            half = -(b + flint.arb(discriminant).sqrt() * (1 if b > 0 else -1)) / 2
            return [half / a, c / half]
    poly: Any = flint.fmpq_poly(coefficients)
    return [z.real for z, _ in poly.complex_roots() if z.imag.is_zero()]


class _Link:
    """Variable ``v`` and the polynomial that gives it, which is linear in ``v`` or has no other variable."""

    def __init__(self, v: int, f: Poly) -> None:
        self.v, self.f = v, f

    @cached_property
    def _terms(self) -> list[tuple[int, Any, list[tuple[int, int]]]]:
        """For each term the exponent of ``v``, the coefficient, and the other variables with their exponents."""
        others = [i for i, degree in enumerate(self.f.degrees()) if degree and i != self.v]
        return [(int(k[self.v]), c, [(i, int(k[i])) for i in others if k[i]]) for k, c in self.f.terms()]

    def values(self, x: list[Any]) -> list[Any]:
        """Balls round the real values of ``v``, with the other variables as in ``x``."""
        sums: list[Any] = [0] * (1 + max(power for power, _, _ in self._terms))
        for power, term, factors in self._terms:
            for i, k in factors:
                term = term * x[i] ** k
            sums[power] += term
        return _real_roots(sums) if len(sums) > 2 else [flint.arb(-sums[0] / sums[1])]


class Elimination:
    """The exact solution of one model. ``families`` collects the faces that may hold continua."""

    def __init__(self, model: Model) -> None:
        self.system = system = compiled_system(model)
        if system.large or system.n > MAX_VARIABLES:
            raise OutOfReach(f"there are more than {MAX_VARIABLES} variables")
        self.ring = flint.fmpq_mpoly_ctx.get(("x", system.n + 1), "degrevlex")  # the spare is for _tell_apart
        self.gens, self.spare = self.ring.gens(), system.n
        self.one = self.ring.constant(1)
        self.signed = [int(i) for i in np.flatnonzero(~system.density)]
        self.density = [*system.density, False]
        self.values = dict(zip(system.symbolic.p, parameter_vector(model).tolist(), strict=True))
        self.ratios = {x: (gen, self.one) for x, gen in zip(system.symbolic.x, self.gens, strict=False)}
        self.families: set[Face] = set()
        self.work = 0
        self.plain = system.invariant.all() and not system.symbolic.totals
        # What follows from one rate is worked out once, for all the faces that share it.
        self._rootless = cache(lambda rate: not rate.top.is_zero() and self._definite(rate.top))
        self._poles = cache(lambda rate: [] if rate.bottom.is_constant() else self._factors(rate.bottom, []))
        self._link = cache(lambda rate: _Link(rate.v, rate.balance))

    def roots(self, absent: Sequence[int] = ()) -> np.ndarray:
        """Every root that is isolated on its face and has no negative density; or only those without ``absent``."""
        rates = [*self.system.symbolic.written, *self.system.symbolic.totals]
        if absent:
            x = self.system.symbolic.x
            rates = [x[i] if i in absent else rate.subs([(x[j], 0) for j in absent]) for i, rate in enumerate(rates)]
        field = [Rate(i, *self._ratio(rate)) for i, rate in enumerate(rates)]
        try:
            found = [x for face, restricted in faces(field, self.system.n) for x in self._solve_face(face, restricted)]
        except RecursionError:
            raise OutOfReach(TOO_LARGE) from None
        return np.array(found).reshape(-1, self.system.n)

    def _checked(self, f: Poly) -> Poly:
        size = len(f) and len(f) * (TERM_BITS + f.coefficient(len(f) // 2).height_bits())
        size *= VARIABLE_COST ** max(0, len(self.gens) - len(f.unused_gens()) - 1) if size > BULKY else 1
        self.work += size + POLYNOMIAL_BITS
        if size > MAX_SIZE or self.work > MAX_WORK or f.total_degree() > MAX_DEGREE:
            raise OutOfReach(TOO_LARGE)
        return f

    def _ratio(self, e: Any) -> Ratio:
        """An expression as numerator and denominator, with the parameters put in."""
        if e not in self.ratios:
            self.ratios[e] = cancel(*self._convert(e))
        return self.ratios[e]

    def _convert(self, e: Any) -> Ratio:
        if e.is_Add or e.is_Mul:
            top, bottom = self._ratio(e.args[0])
            for a, b in map(self._ratio, e.args[1:]):
                top = self._checked(top * b + a * bottom if e.is_Add else top * a)
                bottom = bottom if b.is_one() else self._checked(bottom * b)
            return top, bottom
        if e.is_Rational:
            return self.one * flint.fmpq(e.p, e.q), self.one
        if e.is_Pow and (power := self._constant(e.exp)) is not None and power.q == 1 and abs(power) <= MAX_POWER:
            top, bottom = self._ratio(e.base)[:: 1 if power >= 0 else -1]
            k = abs(int(power.p))
            if bottom.is_zero() or math.comb(max(len(top), len(bottom)) + k, k) > MAX_TERMS:
                raise OutOfReach("a power is infinite or too large")
            return self._checked(top**k), self._checked(bottom**k)
        if (value := self._constant(e)) is None:
            raise OutOfReach("the equations are not rational in the variables")
        return self.one * value, self.one

    def _constant(self, e: Any) -> Any:
        """The value of an expression that is free of the variables, or else None."""
        if e in self.values or e.is_Number:
            return _rational(float(self.values.get(e, e)))
        if not e.free_symbols <= self.values.keys():
            return None
        numbers = {p: sympy.Float(self.values[p], CONSTANT_DIGITS) for p in e.free_symbols}
        value = e.xreplace(numbers).evalf(CONSTANT_DIGITS)
        return _rational(float(value) if value.is_real else math.nan)

    def _solve_face(self, face: Face, field: list[Rate]) -> Iterator[list[float]]:
        if any(map(self._rootless, field)):
            return
        nonzero = [self.gens[i] for i in face if i in self.signed]
        nonzero += [factor for rate in field for factor in self._poles(rate)]
        if not nonzero and (x := self._linear(face, field)) is not None:
            if all(value > 0 for value in x.values()):
                yield [float(x.get(i, 0)) for i in range(self.system.n)]
            return
        for chain in self._at_levels(face, field, nonzero):
            if set(face) - {link.v for link in chain}:
                self.families.add(face)
            else:
                yield from self._substitute(chain)

    def _at_levels(self, face: Face, field: list[Rate], nonzero: list[Poly]) -> Iterator[Chain]:
        """Eliminate in one step the variables that have a `Rate.level`, unless one needs another; then the rest."""
        levels: dict[int, Poly] = {}
        needed: set[int] = set()
        for i in face:
            if field[i].level is not None and i not in needed and field[i].variables.isdisjoint(levels):
                levels[i] = field[i].level
                needed |= field[i].variables
        equations = [rate.top for rate in field if rate.v not in levels and not rate.top.is_zero()]
        if levels:
            x = [levels.get(i, gen) for i, gen in enumerate(self.gens)]
            equations = [self._checked(f.compose(*x)) for f in equations]
            changed, nonzero = [*levels.values(), *(f.compose(*x) for f in nonzero)], []
            if any(f.is_zero() for f in changed):
                return
            for f in changed:
                nonzero += self._factors(f, nonzero)
        for chain in self._eliminate(equations, nonzero, set(face) - levels.keys()):
            yield [*(self._link(field[i]) for i in levels), *chain]

    def _linear(self, face: Face, field: list[Rate]) -> dict[int, Any] | None:
        """A short cut for Lotka-Volterra communities, with their many faces: the one solution of linear equations."""
        if not self.plain or any(field[i].top.total_degree() != 2 for i in face):
            return None
        rates = [field[i].top / self.gens[i] for i in face]
        monomials = [self.gens[i].monoms()[0] for i in face]
        matrix = flint.fmpq_mat(len(face), len(face), [g[m] for g in rates for m in monomials])
        if matrix.det() == 0:
            return None
        constants = flint.fmpq_mat(len(face), 1, [-g[self.one.monoms()[0]] for g in rates])
        return dict(zip(face, matrix.solve(constants).entries(), strict=True))

    def _definite(self, f: Poly) -> bool:
        """Whether ``f`` plainly keeps one sign where all densities are positive."""
        if self.signed and any(powers[i] % 2 or powers[-1] for i in self.signed for powers in f.monoms()):
            return False
        coefficients = f.coeffs()
        return min(coefficients) > 0 or max(coefficients) < 0

    def _factors(self, f: Poly, nonzero: list[Poly]) -> list[Poly]:
        """The irreducible factors of ``f`` that can vanish."""
        if self._definite(self._checked(f)):
            return []
        factors = [f] if f.total_degree() == 1 else [g for g, _ in f.factor()[1]]
        return [g for g in (g / g.leading_coefficient() for g in factors) if g not in nonzero and not self._definite(g)]

    def _eliminate(self, new: list[Poly], nonzero: list[Poly], left: set[int], old: tuple = ()) -> Iterator[Chain]:
        """Disjoint cases in which ``new`` and ``old`` (already irreducible) all vanish, and none of ``nonzero``.

        ``left`` holds the variables that remain. This step makes the equations irreducible: a product vanishes where
        its first factor does, or its second and not its first, and so on.
        """
        new, equations = sorted((f for f in new if not f.is_zero()), key=len), list(old)
        if len(left) == 1 and (new or old):
            yield from self._last_variable([*new, *old], nonzero, min(left))
            return
        while new:
            factors = self._factors(new.pop(0), nonzero)
            if len(factors) != 1:
                for k, factor in enumerate(factors):
                    yield from self._eliminate([factor, *new, *equations], nonzero + factors[:k], left)
                return
            if factors[0] not in equations:
                equations += factors
        if equations:
            yield from self._reduce(equations, nonzero, left)
        else:
            yield []  # the variables that are left are free

    def _last_variable(self, equations: list[Poly], nonzero: list[Poly], v: int) -> Iterator[Chain]:
        """Equations in one variable hold at the roots of their greatest common divisor, less those ruled out."""
        divisor = reduce(flint.fmpq_mpoly.gcd, equations)
        for f in nonzero if v == self.spare else [*nonzero, self.gens[v]]:
            divisor = without(divisor, f)
        if not self._definite(divisor):
            yield [_Link(v, divisor)]

    def _reduce(self, equations: list[Poly], nonzero: list[Poly], left: set[int]) -> Iterator[Chain]:
        """Choose a variable to eliminate from irreducible equations, the equation to do it with, and the method."""
        degrees = [f.degrees() for f in equations]
        univariate = [d.index(max(d)) for d in degrees if max(d) == sum(d)]
        if len(set(univariate)) < len(univariate):  # distinct irreducible polynomials share no root
            return
        # A variable can go if it is linear somewhere, or occurs twice, so that division lowers its degree.
        occurrences = {v: sum(d[v] > 0 for d in degrees) for v in left - {self.spare}}
        pivots = [
            _Pivot(d[v], max(d) < sum(d), sum(other[v] for other in degrees), len(equations[k]), k, v)
            for k, d in enumerate(degrees)
            for v in occurrences
            if d[v] == 1 or (d[v] > 1 and occurrences[v] > 1)
        ]
        if not pivots:
            yield from self._tell_apart(equations, nonzero, left)
            return
        best = min(pivots)
        pivot, others = equations[best.equation], equations[: best.equation] + equations[best.equation + 1 :]
        if best.degree > 1 and not univariate:
            if len(left) == len(equations) == 2:
                yield from self._cross(others[0], pivot, best.variable, nonzero, left)
                return
            bezout = math.prod(sorted(f.total_degree() for f in equations)[: len(left)])
            if len(left) > 2 and bezout > MAX_CROSSINGS:
                raise OutOfReach(TOO_LARGE)
        yield from self._divide(pivot, best.variable, others, nonzero, left)

    def _tell_apart(self, equations: list[Poly], nonzero: list[Poly], left: set[int]) -> Iterator[Chain]:
        """Roots such as those of x^2 = 2, y^2 = 3 differ in a weighted sum of their coordinates: the spare variable."""
        if self.spare in left or len(equations) < len(left):
            raise OutOfReach("the equations are degenerate")
        weighted = sum((7 * v * v + 10) * self.gens[v] for v in left)  # any weights without a simple relation will do
        yield from self._eliminate([self.gens[self.spare] - weighted], nonzero, left | {self.spare}, tuple(equations))

    def _divide(self, pivot: Poly, v: int, others: list[Poly], nonzero: list[Poly], left: set[int]) -> Iterator[Chain]:
        """Lower the degree of ``v`` in the other equations, by division by ``pivot = lead * v**degree + tail``."""
        degree, (lead, tail) = pivot.degrees()[v], _split(pivot, v)
        # Where lead vanishes, so must tail. That is a case of its own.
        if vanishing := self._factors(lead, nonzero):
            yield from self._eliminate([lead, tail], nonzero, left, tuple(others))
            if any(f in others for f in vanishing):
                return

        # Elsewhere each of the others can be replaced by its remainder.
        nonzero = nonzero + vanishing
        untouched = tuple(f for f in others if not f.degrees()[v])
        remainders = [self._remainder(f, lead, tail, v, degree) for f in others if f.degrees()[v]]
        if degree > 1:
            yield from self._eliminate(remainders, nonzero, left, (*untouched, pivot))
            return

        # Now v = -tail/lead, and v is gone. It is not zero on this face, and it must leave nonzero what was so.
        changed = [tail] + [self._remainder(f, lead, tail, v, 1) for f in nonzero if f.degrees()[v]]
        if any(f.is_zero() for f in changed):
            return
        nonzero = [f for f in nonzero if not f.degrees()[v]]
        for f in changed:
            nonzero += self._factors(f, nonzero) if len(left) > 2 else [f]  # the last step needs no factors
        if not any(f in nonzero for f in untouched):
            for chain in self._eliminate(remainders, nonzero, left - {v}, untouched):
                yield [_Link(v, pivot), *chain]

    def _cross(self, f: Poly, g: Poly, v: int, nonzero: list[Poly], left: set[int]) -> Iterator[Chain]:
        """Where two plane curves cross: at the roots of their resultant, with ``v`` from Euclid's algorithm.

        This spares the large and nearly always empty cases in which a leading coefficient vanishes. Only the factors of
        the resultant for which one does, or for which something in ``nonzero`` may, go the long way.
        """
        doubtful, above, line = [_split(g, v)[0]], f, g
        while (degree := line.degrees()[v]) > 1:
            above, line = line, self._remainder(above, *_split(line, v), v, degree)
            line = without(line, doubtful[-2]) if len(doubtful) > 1 else line
            doubtful.append(_split(line, v)[0] if line.degrees()[v] > 0 else self.one * 0)
        doubtful += [self._checked(g.resultant(h, v)) for h in [self.gens[v], *nonzero]]
        for factor in self._factors(f.resultant(g, v), nonzero):
            if any((h % factor).is_zero() for h in doubtful):
                yield from self._eliminate([], nonzero, left, (factor, f, g))
            else:
                yield [_Link(v, line), _Link(min(left - {v}), factor)]

    def _remainder(self, f: Poly, lead: Poly, tail: Poly, v: int, degree: int) -> Poly:
        """Pseudo-division of ``f`` by ``lead * v**degree + tail``."""
        while (excess := f.degrees()[v] - degree) >= 0:
            top, rest = _split(f, v)
            f = self._checked(rest * lead - top * tail * self.gens[v] ** excess)
        return f

    def _substitute(self, chain: Chain) -> list[list[float]]:
        """The feasible real solutions of a chain, with as many digits as it takes to round them correctly."""
        for bits in PRECISIONS:
            with precision(bits):
                states = [[flint.arb(0)] * len(self.gens)]
                for link in reversed(chain):
                    v, values = link.v, [(x, z) for x in states for z in link.values(x)]
                    states = [[*x[:v], z, *x[v + 1 :]] for x, z in values if not (z < 0 and self.density[v])]
                if all(x[link.v].rel_accuracy_bits() > ACCURATE_BITS for x in states for link in chain):
                    return [[float(z) for z in x[:-1]] for x in states]
        raise OutOfReach(TOO_LARGE)
