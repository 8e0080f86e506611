"""When an equilibrium attracts every positive start: by a Lyapunov function, or in the plane by Poincare-Bendixson."""

import contextlib
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp
from sympy.logic.boolalg import Boolean

from popmodels.analysis.proofs.descent import Descent, Point, descents, ends, settled
from popmodels.analysis.proofs.dulac import dulac
from popmodels.analysis.proofs.flows import ROUNDING, Flow, chosen, evaluate, finite, listed, sample, terms
from popmodels.analysis.proofs.prove import Budget, Proof
from popmodels.analysis.proofs.ratios import TooHard, factored
from popmodels.analysis.proofs.setting import Setting
from popmodels.analysis.proofs.volterra import Family, families, weights
from popmodels.model.errors import ModelError, shorten
from popmodels.model.parse import parse_expression
from popmodels.model.syntax import Node, read

if TYPE_CHECKING:
    from popmodels.analysis.proofs.steady import SteadyState
    from popmodels.analysis.proofs.theory import Theory

_WORK = 0.5  # of one proof, for each of the two routes: the questions that succeed are small
_MOST_VARIABLES = 8  # the search for weights grows as a binomial coefficient
_DRAWN = 4000  # sets of parameters: the rarest state of a four-level food chain is stable at some dozens of them
_KEPT = 60  # of those at which the equilibrium is stable, to rank the candidates by


@dataclass(frozen=True, repr=False)
class Attraction(Proof):
    """That an equilibrium attracts every positive start if ``condition`` holds, which includes that it exists.

    ``holds`` is True if no more is needed than the theory's hypotheses, and otherwise None. ``function`` is a Lyapunov
    function and ``derivative`` its rate along orbits, if the argument uses one. ``steps`` is the argument in words.
    """

    condition: Boolean = sp.false
    function: sp.Expr | None = None
    derivative: sp.Expr | None = None
    steps: tuple[str, ...] = ()

    def _heading(self) -> str:
        return f"Proved if {self.condition}" if self.holds is None and self.steps else super()._heading()


def derivative(setting: Setting, function: Any) -> sp.Expr:
    """The rate of a function along orbits. Names that are not the model's are positive constants."""
    change = Flow.of(setting, 0).along(_expression(setting, function))
    return factored(change)


def attraction(theory: "Theory", state: "SteadyState", function: Any = None) -> Attraction:
    """Find when ``state`` attracts every positive start, by the given function or by any means."""
    setting = theory.setting
    if function is not None:
        function = _expression(setting, function)
        if strangers := sorted(s.name for s in function.free_symbols if s.name not in setting.symbols):
            raise ModelError(f"A Lyapunov function may use only the model's names, and not {listed(strangers)}.")
    try:
        search = _Search(theory, state)
        return search.best(search.own(function) if function is not None else search.any())
    except TooHard as error:
        return Attraction(None, None, f"Attraction is not shown: {error}.")


def _expression(setting: Setting, function: Any) -> sp.Expr:
    def names(node: Node) -> Iterator[str]:
        yield from [node.text] * (node.kind == "name" and node.text not in ("pi", "π", "t"))
        for child in node.children:
            yield from names(child)

    def symbol(name: str) -> sp.Symbol:
        return setting.symbols.get(name, sp.Symbol(name, positive=True))

    if isinstance(function, sp.Expr):
        own = {s: setting.symbols.get(s.name, s) for s in function.free_symbols}
        return function.xreplace(own | {f: sp.Rational(str(f)) for f in function.atoms(sp.Float)})
    if not isinstance(function, str):
        raise ModelError(f"The function must be text or a SymPy expression, not {shorten(function)}.")
    known = dict(setting.symbols)
    with contextlib.suppress(ModelError, RecursionError):  # reported below, with the text
        known |= {name: symbol(name) for name in names(read(function))}
    return parse_expression(function, known, "the function")


class _Search:
    def __init__(self, theory: "Theory", state: "SteadyState") -> None:
        setting = theory.setting
        if len(setting.x) > _MOST_VARIABLES:
            raise TooHard(f"the model has more than {_MOST_VARIABLES} variables")
        if not state.isolated:
            raise TooHard("the equilibrium is one of a continuum")
        if state.exists is None:
            raise TooHard("it is not known when the equilibrium exists")
        self.theory, self.state = theory, state
        self.exists = sp.true if state.exists.has(*setting.x) else state.exists  # else the equations stand for it
        self.flow = flow = Flow.of(setting, _WORK)
        self.stars = {x: flow.fresh(f"{x.name}_star", x.is_positive) for x in setting.x}
        self.unknowns = {x: self.stars[x] for x in state.unknowns}
        self.point = {x: state.state[x.name].xreplace(self.unknowns) for x in setting.x}
        self.equations = [equation.xreplace(self.unknowns) for equation in (*state.equations, state.constraints)]
        self.values = self.stable_samples()
        self.failure = "no function of Volterra's kind was found to decrease along all orbits"
        if (leak := flow.leak()) is not None:
            raise TooHard(f"{leak} is not shown to stay non-negative")
        if not flow.keeps_domain():
            raise TooHard("orbits are not shown to stay in the domain")

    def stable_samples(self) -> dict[sp.Symbol, np.ndarray]:
        """Parameters at which the equilibrium exists and has no growing mode, with its place there."""
        flow = self.flow
        values = sample(flow.assuming(self.exists), _DRAWN, self.unknowns.values())
        zero = np.zeros_like(next(iter(values.values()), np.zeros((1, 1))))
        place = {x: evaluate(value, values) + zero for x, value in self.point.items()}
        entries = [evaluate(entry, values | place) + zero for entry in flow.setting.jacobian]
        jacobians = np.nan_to_num(np.hstack(entries), posinf=0, neginf=0).reshape(-1, len(place), len(place))
        rates = np.linalg.eigvals(jacobians)
        keep = rates.real.max(axis=1) <= ROUNDING * abs(rates).max(axis=1)
        for x, column in place.items():
            keep &= (column >= 0).ravel() | (not x.is_positive)
        if not keep.any():
            raise TooHard("no parameters were found at which the equilibrium exists and is stable")
        return chosen(values | {self.stars[x]: column for x, column in place.items()}, keep, _KEPT)

    def share(self, condition: Boolean) -> float:
        """The share of the stable samples at which a condition holds."""
        return float(np.mean(evaluate(condition, self.values)))

    def best(self, found: Iterable[Attraction]) -> Attraction:
        """The first argument that covers every stable sample, or else the widest."""
        widest = None
        for each in found:
            if widest is None or self.share(each.condition) > self.share(widest.condition):
                widest = each
            if self.share(widest.condition) == 1:
                break
        if widest is None:
            raise TooHard(self.failure)
        if self.state.exists is not None and self.state.exists != self.exists:
            return replace(widest, holds=None, condition=widest.condition & self.state.exists)
        return widest

    def any(self) -> Iterator[Attraction]:
        flows = list(self.flow.reductions())
        for method in (self.volterra, self.squares):
            for flow in flows:
                with contextlib.suppress(TooHard):
                    yield from method(flow)
        budget = Budget(_WORK)
        for flow in flows:
            with contextlib.suppress(TooHard):
                yield from self.planar(replace(flow, budget=budget))

    def tidy(self, conditions: Iterable[Boolean]) -> Boolean:
        """The conditions together with existence, less each that the rest imply."""
        flow = replace(self.flow, budget=Budget(_WORK))
        kept = list(dict.fromkeys(part for each in (*conditions, self.exists) for part in sp.And.make_args(each)))
        for each in sorted(kept, key=lambda each: -sp.count_ops(each)):
            if flow.shows(each, *(other for other in kept if other != each)):
                kept.remove(each)
        return sp.And(*kept)

    def result(self, conditions: Iterable[Boolean], steps: Iterable[str], *function: sp.Expr) -> Attraction:
        condition, steps = self.tidy(conditions), tuple(steps)
        if self.unknowns:
            stars = listed(self.unknowns.values())
            steps = (f"Here {stars} stands for the equilibrium's own {listed(self.unknowns)}.", *steps)
        holds = True if condition == sp.true else None
        return Attraction(holds, None, " ".join(steps), condition, *(function or (None, None)), steps=steps)

    def without_driven(self, flow: Flow, keep: Collection[sp.Basic] = ()) -> Flow:
        """Leave out each variable that acts on no other, and relaxes linearly to what the others dictate."""
        for x, rate in flow.rates.items():
            rates = {y: other for y, other in flow.rates.items() if y != x}
            if x in keep or not rates or any(other.has(x) for other in rates.values()) or rate.diff(x).has(x):
                continue
            if finite(decay := rate.diff(x).xreplace(self.point)) and flow.shows(
                decay < 0, self.exists, *self.equations
            ):
                step = f"{x} acts on none of the rest and obeys a linear equation that decays, so it follows them."
                margins = tuple(margin for margin in flow.margins if not margin.has(x))
                return self.without_driven(replace(flow, rates=rates, margins=margins, steps=(*flow.steps, step)), keep)
        return flow

    def volterra(self, whole: Flow) -> Iterator[Attraction]:
        flow = self.without_driven(whole)
        point = {x: self.stars[x] if self.point[x] != 0 else sp.S.Zero for x in flow.x}
        for family in families(flow, point, squares=False):
            if whole.smooth(whole.rates.values(), family.positive):
                yield from self.weighted(family, {self.stars[x]: self.point[x] for x in flow.x}, {})

    def squares(self, flow: Flow) -> Iterator[Attraction]:
        """With squares for the variables that have an inflow; the first gives way to the sum of all if that is linear."""
        fed = [x for x, rate in flow.rates.items() if rate.xreplace({x: sp.S.Zero}) != 0]
        if not fed or not flow.smooth(flow.rates.values()):
            return
        stars, formulas, back = dict(self.stars), dict(self.point), {}
        change = factored(sp.Add(*flow.rates.values()))
        if len(fed) > 1 and all(x.is_positive for x in flow.x) and flow.flat(change):
            total, first = flow.fresh("sum"), fed[0]
            back, stars[total] = {total: sp.Add(*flow.x)}, flow.fresh("sum_star")
            formulas[total] = factored(back[total].xreplace(self.point))
            self.values[stars[total]] = sum(self.values[stars[x]] for x in flow.x)
            rates = {total: change} | {x: rate for x, rate in flow.rates.items() if x != first}
            into = {first: total - (back[total] - first)}
            flow = replace(flow, rates={x: rate.xreplace(into) for x, rate in rates.items()}, margins=())
        point = {x: stars[x] if formulas[x] != 0 else sp.S.Zero for x in flow.x}
        for family in families(flow, point, squares=True):
            yield from self.weighted(family, {stars[x]: formulas[x] for x in flow.x}, back)

    def weighted(self, family: Family, formulas: Point, back: Point) -> Iterator[Attraction]:
        """The arguments from a family's best weights. ``back`` restores the model's own variables."""
        for row in weights(family, self.values):
            change = sp.Add(*(c * part for c, part in zip(row, family.changes(), strict=True)))
            needs = Descent(strict=tuple(sp.numer(c) * sp.denom(c) for c in row))
            for descent in descents(family.flow, change, family.point, family.positive):
                if found := self.lasalle(family.flow, needs.plus(descent), family.point, family.positive, formulas):
                    parts = family.function(tuple(factored(c.xreplace(formulas)) for c in row))
                    shown = (each.xreplace(formulas).xreplace(back) for each in (sp.Add(*parts), factored(change)))
                    function, rate = shown
                    steps = [f"V = {function} is proper: it grows without bound far out{_edges(family.positive)}."]
                    yield self.result(found[0], [*steps, *found[1]], function, rate)

    def lasalle(
        self, flow: Flow, descent: Descent, point: Point, positive: Collection[sp.Symbol], formulas: Point
    ) -> tuple[list[Boolean], list[str]] | None:
        """The conditions and the last steps, if only the equilibrium stays where V' = 0. Equality is allowed if it can be."""
        needs = [(a, True) for a in descent.strict] + [(a, False) for a in descent.weak if a != 0]
        needs = [(a, strict) for a, strict in dict.fromkeys(needs) if not a.is_positive]
        exact = {a: factored(a.xreplace(formulas)) for a, _ in needs}
        if not finite(*exact.values()) or not self.share(sp.And(*(_above(exact[a], strict) for a, strict in needs))):
            return None
        sure = {
            a for a, _ in needs if self.share(a > 0) == 1 and flow.shows(exact[a] > 0, self.exists, *self.equations)
        }
        if any(exact[a].has(*self.unknowns.values()) for a in exact.keys() - sure):
            return None
        for tight in dict.fromkeys((False, any(not strict and a not in sure and exact[a] != 0 for a, strict in needs))):
            chosen_needs = [(a, strict or a in sure or (tight and exact[a] != 0)) for a, strict in needs]
            assumed = flow.assuming(*(_above(a, strict) for a, strict in chosen_needs))
            if len(order := settled(assumed, descent.zeros, point, positive)) == len(flow.x):
                steps = [
                    f"V' <= 0, since {descent.why}.",
                    f"On an orbit that keeps V' = 0, these are in turn at the equilibrium: {listed(order)}.",
                    "By LaSalle's invariance principle every positive start tends to it.",
                ]
                conditions = [_above(exact[a], strict) for a, strict in chosen_needs if a not in sure]
                return conditions, [*steps, *flow.steps[::-1]]
        self.failure = "V' <= 0, but other orbits than the equilibrium may keep V' = 0"
        return None

    def own(self, function: sp.Expr) -> Iterator[Attraction]:
        """The arguments from the user's function."""
        for whole in self.flow.reductions():
            reduced = function.xreplace(whole.eliminated)
            flow = self.without_driven(whole, reduced.free_symbols).assuming(self.exists, *self.equations)
            self.failure = "the function is not shown to be smooth and proper"
            if not (proper := self.proper(flow, reduced)) or not whole.smooth(whole.rates.values(), proper[0]):
                continue
            positive, needed, step = proper
            change, self.failure = (
                factored(flow.along(reduced)),
                "the function is not shown to decrease along all orbits",
            )
            attempts = [(sp.true, descent) for descent in descents(flow, change, self.point, positive)]
            closed, region = flow.closure(positive)
            direct = Descent(zeros=(change,), why="the solver finds no state where it is positive")
            attempts += [(each, direct) for each in self.local()]
            for extra, descent in attempts:
                assumed = flow.assuming(extra)
                if descent is direct and not assumed.shows(change.xreplace(closed) <= 0, *region):
                    continue
                if found := self.lasalle(assumed, descent, self.point, positive, {}):
                    yield self.result([needed, extra, *found[0]], [step, *found[1]], function, change)

    def proper(self, flow: Flow, function: sp.Expr) -> tuple[list[sp.Symbol], Boolean, str] | None:
        """Why orbits on which V does not rise stay in a compact set where it is smooth: the variables kept above zero."""
        parts = [a * shape for shape, a in terms(sp.expand_log(function), flow.x).items()]
        alone = {x: sp.Add(*(part for part in parts if part.free_symbols & {*flow.x} == {x})) for x in flow.x}
        mixed = sp.Add(*(part for part in parts if len(part.free_symbols & {*flow.x}) > 1))
        limits = {x: ends(flow, alone[x].diff(x), x) for x in flow.x}
        positive = [x for x in flow.x if limits[x][0]]
        if not flow.smooth(alone.values(), positive) or not flow.smooth([mixed]):
            return None
        if all(grows for _, grows in limits.values()) and flow.shows(mixed >= 0):
            return positive, sp.true, f"V = {function} is proper: it grows without bound far out{_edges(positive)}."
        if self.theory.bounded.condition == sp.false:
            return None
        step = f"Orbits are bounded, and V = {function} is smooth" + f", but infinite{_edges(positive)[4:]}" * bool(
            positive
        )
        return positive, self.theory.bounded.condition, step + "."

    def local(self) -> list[Boolean]:
        """Conditions to try, the widest first: stability with its edge, and without."""
        if (stable := self.state.stable) is None:
            return []
        if stable.has(*self.flow.x):
            return [sp.true] if self.flow.shows(stable.xreplace(self.unknowns), *self.equations) else []
        weak = stable.replace(sp.Gt, sp.Ge).replace(sp.Lt, sp.Le)
        return list(dict.fromkeys((weak, stable)))

    def planar(self, whole: Flow) -> Iterator[Attraction]:
        """On a line or in the plane: bounded orbits, no cycle, and no other equilibrium that a positive start can reach.

        An orbit that does not end among equilibria crosses a short segment twice or is closed, and so fences in an
        equilibrium with positive densities. If there is none, that settles it. If it is the stable one, then forwards or
        backwards in time the orbit stays inside the fence, and tends to it or to a cycle.
        """
        flow = self.without_driven(whole)
        if len(flow.x) > 2 or not whole.smooth(whole.rates.values()):
            return
        if self.theory.bounded.condition == sp.false:
            return
        point = {x: self.point[x] for x in flow.x}
        inner = len(point) == 2 and not any(x.is_positive and value == 0 for x, value in point.items())
        growth = {
            x: rate.diff(x) for x, rate in flow.rates.items() if x.is_positive and rate.xreplace({x: sp.S.Zero}) == 0
        }
        closed, region = flow.closure()
        here = sp.And(*(sp.Eq(closed.get(x, x), value) for x, value in point.items()))
        repels = [sp.And(sp.Eq(closed[x], 0), rate.xreplace(closed) > 0) for x, rate in growth.items()]
        resting = [sp.Eq(rate.xreplace(closed), 0) for rate in flow.rates.values()]
        # The list of equilibria only suggests the condition. The solver then looks at the whole region.
        rivals = [self.harmless(other, growth) for other in self.theory.equilibria or () if other is not self.state]
        for local in self.local()[-1:] if inner else self.local() or [sp.true]:
            condition = sp.And(local, self.theory.bounded.condition, *rivals)
            if not self.share(condition):
                continue
            assumed = flow.assuming(condition := self.tidy([condition]), *self.equations)
            if not assumed.shows(sp.Or(here, *repels), *resting, *region):
                continue
            steps = [
                "Orbits are bounded.",
                "At any other equilibrium an absent variable grows, so no positive start ends there.",
            ]
            if len(point) == 1:
                steps.append("On a line every bounded orbit tends to an equilibrium.")
            elif not inner:
                steps.append("No equilibrium has all densities positive, so there is none for a cycle to surround.")
            elif proof := dulac(assumed, point):
                steps += ["The equilibrium is stable.", proof.reason]
            else:
                continue
            steps += ["By the Poincare-Bendixson theorem every positive start tends to it."] * (len(point) == 2)
            yield self.result([condition], [*steps, *flow.steps[::-1]])
            return

    def harmless(self, other: "SteadyState", growth: Point) -> Boolean:
        """That another equilibrium does not exist or can be invaded, as far as formulas say."""
        if other.exists is None or other.exists.has(*self.flow.x):
            return sp.true
        at = {x: other.state[x.name] for x in self.flow.x}
        rates = [factored(rate.xreplace(at)) for x, rate in growth.items() if at[x] == 0]
        if not other.isolated or any(rate.has(*self.flow.x) for rate in rates):
            return sp.true
        return sp.Or(sp.Not(other.exists), *(_above(rate, True) for rate in rates))


def _edges(positive: Collection[sp.Symbol]) -> str:
    return f" and as {' or '.join(map(str, positive))} goes to zero" if positive else ""


def _above(expression: sp.Expr, strict: bool) -> Boolean:
    """That a factored expression is positive, or not negative, as a textbook would write it."""
    factors = [factor for factor in sp.Mul.make_args(expression) if not factor.is_positive]
    rest = sp.Mul(*(sp.S.NegativeOne if factor.is_negative else factor for factor in factors))
    losses = sp.Add(*(-part for part in sp.Add.make_args(rest) if rest.is_Add and part.is_negative))
    return rest + losses > losses if strict else rest + losses >= losses
