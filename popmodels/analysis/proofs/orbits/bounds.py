"""A bound on all orbits: weighted sums W with W' <= c - m W, each of which may use the bounds found before it."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import sympy as sp
from sympy.logic.boolalg import Boolean

from popmodels.analysis.proofs.deciding.prove import Proof
from popmodels.analysis.proofs.deciding.ratios import TooHard, factored
from popmodels.analysis.proofs.local.setting import Setting
from popmodels.analysis.proofs.orbits.flows import Flow, finite, gathered, listed, terms

_WORK = 1.0  # of one proof: the questions are about signs of coefficients, and few reach the solver
_MOST_VARIABLES = 12  # the search takes about the cube of their number
_MOST_ESTIMATES = 64  # ways to keep one term of each denominator in a product

Sum = dict[sp.Symbol, sp.Expr]  # a weight, or a bound, for each variable


class Majorant(NamedTuple):
    """``function' <= supply - decay*function``, so that it ends up below any number above ``bound``.

    Without a supply and a decay, it falls wherever it is above the bound.
    """

    function: sp.Expr
    supply: sp.Expr | None
    decay: sp.Expr | None
    bound: sp.Expr
    condition: Boolean = sp.true


@dataclass(frozen=True, repr=False)
class Boundedness(Proof):
    """That no density turns negative or grows without bound. ``holds`` is None if that needs a ``condition``.

    ``function`` is a weighted sum of all variables, whose upper limit in time is at most ``bound``. ``bounds`` has such
    a limit for each variable, and ``steps`` the differential inequalities that give them.
    """

    function: sp.Expr | None = None
    bound: sp.Expr | None = None
    condition: Boolean = sp.false
    bounds: dict[str, sp.Expr] = field(default_factory=dict)
    steps: tuple[Majorant, ...] = ()

    def _heading(self) -> str:
        return f"Proved if {self.condition}" if self.holds is None and self.steps else super()._heading()


def bounded(setting: Setting) -> Boundedness:
    """Prove that every orbit from a positive start stays non-negative and bounded."""
    try:
        return _Sums(Flow.of(setting, _WORK)).proof()
    except TooHard as error:
        return Boundedness(None, None, f"No bound was found: {error}.")


class _Sums:
    def __init__(self, flow: Flow) -> None:
        if len(flow.x) > _MOST_VARIABLES:
            raise TooHard(f"the model has more than {_MOST_VARIABLES} variables")
        if signed := [x for x in flow.x if not x.is_positive]:
            raise TooHard(f"weighted sums bound only densities, and {listed(signed)} may be negative")
        if (leak := flow.leak()) is not None:
            raise TooHard(f"{leak} is not shown to stay non-negative")
        self.flow = flow
        self.terms = {x: _terms(rate, flow.x) for x, rate in flow.rates.items()}
        self.known: Sum = {}
        self.starts: list[sp.Symbol] = []
        self.answers: dict[Boolean, bool] = {}

    def shows(self, claim: Boolean) -> bool:
        if claim not in self.answers:
            domain = self.flow.setting.domain if claim.has(*self.flow.x) else ()
            self.answers[claim] = claim != sp.false and self.flow.shows(claim, *domain)
        return self.answers[claim]

    def proof(self) -> Boundedness:
        flow, steps = self.flow, []
        words = ["No density has a negative rate where it is zero."]
        for level, total in flow.setting.totals.items():
            if level.is_positive:
                steps.append(self.record(Majorant(total, sp.S.Zero, sp.S.Zero, level)))
                words.append(f"{total} is conserved.")
        while len(self.known) < len(flow.x):
            steps.append(step := self.record(self.next_step()))
            if step.decay is None:
                words.append(f"{step.function} falls wherever it is above {step.bound}, whatever the others are.")
                continue
            right = step.supply - step.decay * sp.Symbol("W")
            end = (
                f"its upper limit is at most {step.bound}"
                if step.decay != 0
                else f"it stays below its start, {step.bound}"
            )
            later = "in the limit " * (len(steps) > 1)
            words.append(f"W = {step.function} has {later}W' <= {right}, so {end}.")
        condition = sp.And(*(step.condition for step in steps))
        if flow.margins:
            words.append("This holds for as long as an orbit stays in the model's domain.")
        needed = [
            step
            for k, step in enumerate(steps)
            if not all(any(later.function.has(x) for later in steps[k + 1 :]) for x in flow.x if step.function.has(x))
        ]
        function, bound = sp.Add(*(step.function for step in needed)), sp.Add(*(step.bound for step in needed))
        bounds = {x.name: self.known[x] for x in flow.x}
        holds = True if condition == sp.true else None
        return Boundedness(holds, None, " ".join(words), function, bound, condition, bounds, tuple(steps))

    def record(self, step: Majorant) -> Majorant:
        for x in self.flow.x:
            if step.function.has(x):
                self.known.setdefault(x, step.bound / step.function.diff(x))
        return step

    def next_step(self) -> Majorant:
        """An estimate that bounds one more variable, with no condition if there is such a one."""
        conditional = []
        for weights in self.sums():
            if (step := self.estimate(weights)) and step.condition == sp.true:
                return step
            conditional += [step] if step else []
        for x in self.flow.x:
            if x not in self.known and (step := self.ceiling(x)):
                return step
        for step in sorted(conditional, key=lambda step: -len(step.function.free_symbols & {*self.flow.x})):
            if not self.flow.shows(sp.Not(step.condition)):
                return step
        left = listed(x for x in self.flow.x if x not in self.known)
        raise TooHard(f"no weighted sum was shown to limit {left}")

    def ceiling(self, x: sp.Symbol) -> Majorant | None:
        """A level above which a variable falls, at least as fast as it would without the others."""
        rate = self.flow.rates[x]
        alone = rate.xreplace({y: sp.S.Zero for y in self.flow.x if y != x})
        if not finite(alone) or not self.flow.smooth([alone], [x]):
            return None
        for level in (sp.S.One, *(p for p in self.flow.setting.parameters if p.is_positive and rate.has(p))):
            if self.flow.shows(alone < 0, x > level) and self.flow.shows(rate <= alone, x > level):
                return Majorant(x, None, None, level)
        return None

    def sums(self) -> Iterator[Sum]:
        """Each variable alone, all together, and each with those that feed it."""
        left = [x for x in self.flow.x if x not in self.known]
        yield from ({x: sp.S.One} for x in left)
        yield self.balanced(self.flow.x)
        yield dict.fromkeys(self.flow.x, sp.S.One)
        yield from map(self.with_suppliers, left)
        yield from (self.balanced(tuple(x for x in self.flow.x if x != gone)) for gone in left if len(left) > 1)

    def transfers(self, giver: sp.Symbol, taker: sp.Symbol) -> Iterator[tuple[sp.Expr, sp.Expr]]:
        """Each term that one loses and the other gains, with the gain for each unit lost."""
        for shape, gain in self.terms[taker].items():
            loss = -self.terms[giver].get(shape, sp.S.Zero)
            if shape != 1 and self.shows(loss > 0) and self.shows(gain > 0):
                yield shape, gain / loss

    def balanced(self, members: tuple[sp.Symbol, ...]) -> Sum:
        """Weights under which what is eaten cancels, along a spanning tree of who eats whom."""
        weights: Sum = {}
        while left := [x for x in members if x not in weights]:
            links = (
                (new, weights[old] * ratio**power)
                for old in weights
                for new in left
                for pair, power in (((old, new), -1), ((new, old), 1))
                for shape, ratio in self.transfers(*pair)
                if not shape.is_Symbol
            )
            new, weight = next(links, (left[0], sp.S.One))
            weights[new] = weight
        return weights

    def with_suppliers(self, target: sp.Symbol) -> Sum:
        """Weights under which each gain is paid for by a loss further down; twice over where that loss is a decay."""
        weights = {target: sp.S.One}
        for taker in (queue := [target]):
            for giver in (x for x in self.flow.x if x not in queue[: queue.index(taker) + 1]):
                ratios = {ratio * (2 if shape.is_Symbol else 1) for shape, ratio in self.transfers(giver, taker)}
                if ratios:
                    queue += [giver] * (giver not in weights)
                    weights[giver] = weights.get(giver, 0) + weights[taker] * sp.Add(*ratios)
        return weights

    def estimate(self, weights: Sum) -> Majorant | None:
        """Bound each term of W' by a power of one variable, and then each variable's powers by a line."""
        function = sp.Add(*(weight * x for x, weight in weights.items()))
        change = gathered((shape, c * a) for x, c in weights.items() for shape, a in self.terms[x].items())
        pieces = []
        for shape, coefficient in change.items():
            if (piece := self.above(factored(coefficient), shape, weights)) is None:
                return None
            pieces.append(piece)
        powers = gathered(pieces)
        supply = _gains(powers.pop(sp.S.One, sp.S.Zero))
        own = {x: {_degree(shape): a for shape, a in powers.items() if shape.has(x)} for x in weights}
        tops = {x: self.crowding(own[x]) for x in weights}
        decays, conditions = [], []
        for x in (x for x in weights if tops[x] is None):
            rate = factored(-own[x].get(sp.S.One, sp.S.Zero) / weights[x])
            if x in self.known:
                continue
            if not all(self.shows(a <= 0) for degree, a in own[x].items() if degree != 1):
                return None
            decays.append(rate)
            conditions += [] if self.shows(rate > 0) else [rate > 0]
        condition = sp.And(*conditions)
        # By the exact terms, since a bound that holds only in the limit lets W grow for a while.
        if conditions and supply == 0 and all(self.shows(factored(a) * shape <= 0) for shape, a in change.items()):
            self.starts.append(self.flow.fresh(f"W_{'0' * (len(self.starts) + 1)}"))
            return Majorant(function, sp.S.Zero, sp.S.Zero, self.starts[-1])
        if condition == sp.false or condition.has(*self.starts):
            return None
        linears = [own[x].get(sp.S.One, sp.S.Zero) / weights[x] for x in weights]
        growth = [-a if a.is_negative else _gains(a) for a in linears]
        decay = sp.Min(*decays) if decays else next((a for a in growth if a.is_positive), sp.S.One)
        for x in (x for x in weights if tops[x] is not None or x in self.known):
            gains = {degree: _gains(a) for degree, a in own[x].items() if not self.shows(a <= 0)}
            linear = own[x].get(sp.S.One, sp.S.Zero) + decay * weights[x]
            spent = self.shows(factored(linear) <= 0)
            gains[sp.S.One] = sp.S.Zero if spent else _gains(linear)
            gains = {k: a for k, a in gains.items() if a != 0}
            for k, a in gains.items():
                if (d := tops[x]) is None:
                    supply += a * self.known[x] ** k
                else:  # the greatest value of a x^k - b x^d, with an equal share b of the crowding
                    supply += a * (1 - k / d) * (a * k * len(gains) / (-own[x][d] * d)) ** (k / (d - k))
        return Majorant(function, factored(supply), decay, factored(supply / decay), condition)

    def crowding(self, powers: dict[sp.Expr, sp.Expr]) -> sp.Expr | None:
        """The degree of a loss that outgrows the variable itself and all its gains."""
        gains = [sp.S.One, *(degree for degree, a in powers.items() if not self.shows(a <= 0))]
        return next(
            (d for d, a in powers.items() if all((d - k).is_positive for k in gains) and self.shows(a < 0)), None
        )

    def above(self, coefficient: sp.Expr, shape: sp.Expr, members: Sum) -> tuple[sp.Expr, sp.Expr] | None:
        """A power of one member, or 1, and a coefficient, whose product is at least ``coefficient*shape``."""

        def simple(power: sp.Expr) -> bool:
            base, degree = power.as_base_exp()
            return power == 1 or (base in members and bool(degree.is_positive) and not degree.has(*self.flow.x))

        if simple(shape):
            return shape, coefficient
        if coefficient == 0:
            return sp.S.One, sp.S.Zero
        if not self.shows(shape >= 0):
            return None
        losing = self.shows(coefficient <= 0)
        options = [self.smaller(factor) if losing else self.larger(factor) for factor in sp.Mul.make_args(shape)]
        found = []
        for factors in itertools.islice(itertools.product(*options), _MOST_ESTIMATES):
            size, power = sp.powsimp(sp.Mul(*factors)).as_independent(*self.flow.x, as_Add=False)
            if not losing:
                parts = [part.as_base_exp() for part in sp.Mul.make_args(power)]
                product = sp.Mul(*((self.known.get(x, x) if k.is_positive else x) ** k for x, k in parts))
                size, power = (size * product).as_independent(*self.flow.x, as_Add=False)
            if simple(power):
                found.append((power, size * (coefficient if losing else _gains(coefficient))))
        nothing = (sp.S.One, sp.S.Zero) if losing else None
        # The known bounds hold only in the limit. Until then no orbit may blow up, so an estimated gain is at most
        # linear, and an estimated loss is crowding that no gain of the same degree is set against.
        if losing:
            rivals = [shape for x in members for shape, a in self.terms[x].items() if not a.is_nonpositive]
            found = [pair for pair in found if (_degree(pair[0]) - 1).is_positive and pair[0] not in rivals]
        else:
            found = [pair for pair in found if (_degree(pair[0]) - 1).is_nonpositive]
        return min(found, key=lambda pair: sp.default_sort_key(_degree(pair[0])), default=nothing)

    def larger(self, factor: sp.Expr) -> list[sp.Expr]:
        """Monomials that are at least this factor, which is then not negative."""
        base, exponent = factor.as_base_exp()
        if base in self.flow.x and not exponent.has(*self.flow.x):
            return [factor]
        if base.is_Add and exponent.is_negative and not exponent.has(*self.flow.x):
            parts = [a * shape for shape, a in terms(base, self.flow.x).items()]
            return [part**exponent for part in parts] if all(part.is_positive for part in parts) else []
        return [sp.S.One] if self.shows(factor >= 0) and self.shows(factor <= 1) else []

    def smaller(self, factor: sp.Expr) -> list[sp.Expr]:
        """Monomials that are positive and at most this factor."""
        base, exponent = factor.as_base_exp()
        if exponent.has(*self.flow.x) or not exponent.is_negative:
            return [factor] if base in self.flow.x and not exponent.has(*self.flow.x) else []
        parts = terms(base, self.flow.x)
        if not all(shape.is_polynomial(*self.flow.x) for shape in parts) or not self.shows(base > 0):
            return []
        most = sp.Add(*(_gains(a) * shape.xreplace(self.known) for shape, a in parts.items()))
        return [most**exponent] if most.is_positive else []


def _terms(rate: sp.Expr, x: tuple[sp.Symbol, ...]) -> dict[sp.Expr, sp.Expr]:
    """The terms of a rate, with each variable's powers brought together even if they are not numbers."""
    return gathered((sp.powsimp(shape), a) for shape, a in terms(sp.expand_power_base(rate), x).items())


def _degree(power: sp.Expr) -> sp.Expr:
    return sp.S.Zero if power == 1 else power.as_base_exp()[1]


def _gains(coefficient: sp.Expr) -> sp.Expr:
    """An expression that is at least ``coefficient`` and at least zero."""
    if coefficient.is_nonnegative:
        return coefficient
    parts = sp.Add.make_args(sp.expand_mul(coefficient))
    return sp.Add(*(abs(part) for part in parts if not part.is_nonpositive))
