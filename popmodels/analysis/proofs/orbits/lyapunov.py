"""When an equilibrium attracts every positive start: by a Lyapunov function, or in the plane by Poincare-Bendixson."""

import contextlib
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp
from sympy.logic.boolalg import Boolean

from popmodels.analysis.proofs.deciding.prove import Budget
from popmodels.analysis.proofs.deciding.ratios import TooHard, factored
from popmodels.analysis.proofs.deciding.statements import ROUNDED
from popmodels.analysis.proofs.local import signs
from popmodels.analysis.proofs.local.factors import size
from popmodels.analysis.proofs.local.setting import Setting
from popmodels.analysis.proofs.orbits.descent import Descent, Point, descents, ends, settled
from popmodels.analysis.proofs.orbits.flows import Flow, finite, listed, terms
from popmodels.analysis.proofs.orbits.planar import on_line, planar
from popmodels.analysis.proofs.orbits.target import WORK, Attraction, Target
from popmodels.analysis.proofs.orbits.volterra import Ansatz, families, weights
from popmodels.model.errors import ModelError, shorten
from popmodels.model.parse import parse_expression
from popmodels.model.syntax import Node, read

if TYPE_CHECKING:
    from popmodels.analysis.proofs.local.steady import SteadyState
    from popmodels.analysis.proofs.theory import Theory


# Symbols in the conditions that a function needs. A four-level food chain's have 50; longer ones nobody reads,
# and they take seconds to simplify.
_LONGEST_NEEDS = 120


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
        search = _Functions(theory, state)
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
    if (parsed := parse_expression(function, known, "the function")).has(sp.Float):
        raise ModelError(f"Cannot use the function {shorten(function)}: {ROUNDED}.")
    return parsed


class _Functions(Target):
    """The arguments that a Lyapunov function gives."""

    def any(self) -> Iterator[Attraction]:
        flows = list(self.flow.reductions())
        for method in (self.in_the_limit, self.volterra, self.squares):
            for flow in flows:
                with contextlib.suppress(TooHard):
                    yield from method(flow)
        budget = Budget(WORK)
        for flow in flows:
            with contextlib.suppress(TooHard):
                yield from planar(self, replace(flow, budget=budget))
                yield from on_line(self, replace(flow, budget=budget))

    def volterra(self, whole: Flow) -> Iterator[Attraction]:
        flow = self.without_driven(whole)
        point = {x: self.stars[x] if self.point[x] != 0 else sp.S.Zero for x in flow.x}
        for family in families(flow, point, squares=False):
            if whole.smooth(whole.rates.values(), family.positive):
                yield from self.weighted(family, {self.stars[x]: self.point[x] for x in flow.x}, {})

    def in_the_limit(self, whole: Flow) -> Iterator[Attraction]:
        """Where the rates divide by the sum of all, and that settles by itself: Volterra's function for its limit."""
        total, change = sp.Add(*whole.x), factored(sp.Add(*whole.rates.values()))
        decay = factored(-change.diff(whole.x[0]))
        supply = factored(change + decay * total)
        if len(whole.x) < 2 or sp.Tuple(decay, supply).has(*whole.x) or not all(x.is_positive for x in whole.x):
            return
        if not (decay.is_positive and supply.is_positive and sp.Tuple(*whole.rates.values()).has(1 / total)):
            return
        rates = {x: rate.xreplace({1 / total: decay / supply}) for x, rate in whole.rates.items()}
        errors = {x: factored((whole.rates[x] - rates[x]) * total / (total - supply / decay)) for x in rates}
        step = (
            f"V' is taken with {total} at its limit, {supply / decay}, which it nears exponentially. "
            "The error in V' is at most a vanishing share of V' and a term with a finite integral."
        )
        flow = self.without_driven(replace(whole, rates=rates, steps=(step,)))
        if not all(error.is_polynomial(*whole.x) for error in errors.values()):
            return
        point = {x: self.stars[x] if self.point[x] != 0 else sp.S.Zero for x in flow.x}
        for family in families(flow, point, squares=False):
            if whole.smooth(whole.rates.values(), family.positive) and whole.smooth(rates.values(), family.positive):
                shapes = {shape for x in flow.x for shape in terms(family.slopes[x] * errors[x], whole.x)}
                unbounded = [shape for shape in shapes if not shape.is_polynomial(*whole.x)]
                for found in self.weighted(family, {self.stars[x]: self.point[x] for x in flow.x}, {}, unbounded):
                    yield replace(found, function=None, derivative=None)  # it may rise before the limit is near

    def squares(self, flow: Flow) -> Iterator[Attraction]:
        """With squares for what has an inflow. The first gives way to the sum of all, if that has a linear rate."""
        fed = [x for x, rate in flow.rates.items() if rate.xreplace({x: sp.S.Zero}) != 0]
        if not fed or not flow.smooth(flow.rates.values()):
            return
        stars, formulas, back = dict(self.stars), dict(self.point), {}
        change = factored(sp.Add(*flow.rates.values()))
        if len(fed) > 1 and all(x.is_positive for x in flow.x) and flow.flat(change):
            total, first = flow.fresh("sum"), fed[0]
            back, stars[total] = {total: sp.Add(*flow.x)}, flow.fresh("sum_star")
            formulas[total] = factored(back[total].xreplace(self.point))
            self.values[stars[total]] = np.sum([self.values[stars[x]] for x in flow.x], axis=0)
            rates = {total: change} | {x: rate for x, rate in flow.rates.items() if x != first}
            into = {first: total - (back[total] - first)}
            flow = replace(flow, rates={x: rate.xreplace(into) for x, rate in rates.items()}, margins=())
        point = {x: stars[x] if formulas[x] != 0 else sp.S.Zero for x in flow.x}
        for family in families(flow, point, squares=True):
            yield from self.weighted(family, {stars[x]: formulas[x] for x in flow.x}, back)

    def weighted(
        self, family: Ansatz, formulas: Point, back: Point, absorbed: Collection[sp.Expr] = ()
    ) -> Iterator[Attraction]:
        """The arguments from a family's best weights. ``back`` restores the model's own variables.

        On bounded sets, V' must be at most a constant less a multiple of each term in ``absorbed``.
        """
        for row in weights(family, self.values):
            change = sp.Add(*(c * part for c, part in zip(row, family.changes(), strict=True)))
            if absorbed and not _absorbs(terms(change, family.flow.x), absorbed, family.flow.x):
                continue
            needs = Descent(strict=tuple(sp.numer(c) * sp.denom(c) for c in row))
            for descent in descents(family.flow, change, family.point, family.positive):
                if found := self.lasalle(family.flow, needs.plus(descent), family.point, family.positive, formulas):
                    parts = family.function(tuple(factored(c.xreplace(formulas)) for c in row))
                    shown = (each.xreplace(formulas).xreplace(back) for each in (sp.Add(*parts), factored(change)))
                    function, rate = shown
                    steps = [
                        f"Let V = {sp.Add(*family.function(row)).xreplace(back)}, where star marks the equilibrium.",
                        f"V is proper: it grows without bound far out{_edges(family.positive)}.",
                    ]
                    yield self.result(found[0], [*steps, *found[1]], function, rate)

    def lasalle(
        self, flow: Flow, descent: Descent, point: Point, positive: Collection[sp.Symbol], formulas: Point
    ) -> tuple[list[Boolean], list[str]] | None:
        """The conditions, with equality if it may be, and the last steps; if only the equilibrium keeps V' = 0."""
        needs = [(a, True) for a in descent.strict] + [(a, False) for a in descent.weak if a != 0]
        needs = [(a, strict) for a, strict in dict.fromkeys(needs) if not a.is_positive]
        if sum(size(a) for a, _ in needs) > _LONGEST_NEEDS:
            return None
        exact = {a: factored(a.xreplace(formulas)) for a, _ in needs}
        if not finite(*exact.values()) or not self.share(sp.And(*(_above(exact[a], strict) for a, strict in needs))):
            return None
        sure = {
            a for a, _ in needs if self.share(a > 0) == 1 and flow.shows(exact[a] > 0, self.exists, *self.equations)
        }
        if sum(size(exact[a]) for a in exact.keys() - sure) > _LONGEST_NEEDS:
            return None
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
                conditions = [_above(self.cleared(exact[a]), strict) for a, strict in chosen_needs if a not in sure]
                return conditions, [*steps, *flow.steps[::-1]]
        self.failure = "V' <= 0, but other orbits than the equilibrium may keep V' = 0"
        return None

    def cleared(self, quotient: sp.Expr) -> sp.Expr:
        """A product with the sign of a quotient, if that is defined wherever the equilibrium exists."""
        top, bottom = sp.fraction(quotient)
        return top * bottom if self.flow.shows(sp.Ne(bottom, 0), self.exists) else quotient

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
        """If V keeps orbits in a compact set where it is smooth: what stays above zero, on what condition, and why."""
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


def _absorbs(parts: Point, shapes: Collection[sp.Expr], x: tuple[sp.Symbol, ...]) -> bool:
    """Whether the shapes are among the terms, and every term that may be unbounded is negative."""
    poles = {shape: factored(a) * shape for shape, a in parts.items() if not shape.is_polynomial(*x)}
    return all(term.is_nonpositive for term in poles.values()) and all(
        shape in poles and poles[shape].is_negative for shape in shapes
    )


def _edges(positive: Collection[sp.Symbol]) -> str:
    return f" and as {' or '.join(map(str, positive))} goes to zero" if positive else ""


def _above(expression: sp.Expr, strict: bool) -> Boolean:
    return signs.positive(expression) if strict else signs.nonnegative(expression)
