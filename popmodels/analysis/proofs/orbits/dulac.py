"""No closed orbit in the plane, by a function B for which the divergence of B f keeps one sign (Dulac's criterion)."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from popmodels.analysis.proofs.deciding.prove import Proof
from popmodels.analysis.proofs.deciding.ratios import TooHard, factored
from popmodels.analysis.proofs.local.setting import Setting
from popmodels.analysis.proofs.orbits.flows import ROUNDING, Flow, chosen, draw, evaluate, finite, sample, terms

_WORK = 1.0  # of one proof, shared by the few functions that pass the samples
_POWERS = (-1, 0, -2, 1)  # of each density in B, the commonest in the literature first
_MOST_DENOMINATORS = 3  # every product of them is tried
_MOST_TRIES = 4  # functions handed to the solver; if these fail, the fault is the solver's and not theirs
_DRAWN, _KEPT, _STATES = 1000, 100, 40  # parameters drawn and kept, and states for each: few wrong functions pass


@dataclass(frozen=True, repr=False)
class NoCycles(Proof):
    """That no closed orbit has all densities positive. ``divergence`` is that of the rates times ``function``."""

    function: sp.Expr | None = None
    divergence: sp.Expr | None = None


def no_cycles(setting: Setting) -> NoCycles:
    """Prove that the model has no periodic orbit with positive densities inside its domain."""
    try:
        count = len(setting.x) - len(setting.totals)
        if count > 2:
            raise TooHard(f"Dulac's criterion is for the plane, and the model has {count} independent variables")
        if count < 2:
            return NoCycles(True, None, "An orbit on a line cannot turn back.")
        for flow in Flow.of(setting, _WORK).reductions():
            if found := dulac(flow):
                return replace(found, reason=" ".join((*flow.steps, found.reason)))
        raise TooHard("no product of powers and denominators was shown to give the divergence one sign")
    except TooHard as error:
        return NoCycles(None, None, f"Cycles are not ruled out: {error}.")


def dulac(flow: Flow, point: Mapping[sp.Symbol, sp.Expr] | None = None) -> NoCycles | None:
    """A proof by Dulac's criterion, if one is found. With an equilibrium ``point``, powers are also fitted to it."""
    # Curved edges are left out, so that the region is convex and thus simply connected.
    edges = [margin for margin in flow.margins if flow.flat(margin)]
    flow = replace(flow, margins=())
    inside = flow.assuming(*flow.inside(edges))
    if not inside.smooth(flow.rates.values(), flow.x):
        raise TooHard("the rates are not shown to be smooth on a convex region that holds the domain")
    values = sample(flow, _DRAWN)
    count = len(next(iter(values.values())))
    values = chosen(values, np.ones(count, bool), _KEPT)
    values |= draw(flow.x, (min(count, _KEPT), _STATES), spread=3)
    within = evaluate(sp.And(*(margin > 0 for margin in edges)), values)
    tries = 0
    for function, parts in _candidates(flow, point):
        numbers = [evaluate(part, values) + np.zeros_like(values[flow.x[0]]) for part in parts]
        total, noise = sum(numbers), ROUNDING * sum(map(abs, numbers))
        above, below = ((within & side).any() for side in (total > noise, total < -noise))
        if (above and below) or (within.any() and not above and not below):
            continue
        change = factored(sp.Add(*parts))
        if inside.smooth([function], flow.x) and _one_sign(inside, change if above else -change):
            divergence = factored(change * function)
            reason = (
                f"With B = {function}, the divergence of B times the rates is {divergence}. "
                "On a convex region it keeps one sign, and is zero on no open set. "
                "By Dulac's criterion no closed orbit has all densities positive."
            )
            return NoCycles(True, None, reason, function, divergence)
        if (tries := tries + 1) == _MOST_TRIES:
            break
    return None


def _one_sign(flow: Flow, change: sp.Expr) -> bool:
    """Whether an analytic function is nowhere negative, and for no parameters zero throughout."""
    if flow.shows(change > 0):
        return True
    parts = terms(sp.numer(change), flow.x)
    return (
        all(shape.is_polynomial(*flow.x) for shape in parts)
        and flow.shows(sp.Or(*(sp.Ne(a, 0) for a in parts.values())))
        and flow.shows(change >= 0)
    )


def _candidates(flow: Flow, point: Mapping[sp.Symbol, sp.Expr] | None) -> Iterator[tuple[sp.Expr, list[sp.Expr]]]:
    """Each function B, with the terms of div(B f)/B."""
    powers = {power for rate in flow.rates.values() for power in rate.atoms(sp.Pow) if power.exp.is_negative}
    sums = sorted({power.base for power in powers if power.base.is_Add and power.base.has(*flow.x)}, key=str)
    bases = [*sums[:_MOST_DENOMINATORS], *(x for x in flow.x if x.is_positive)]
    growth = {base: flow.along(base) / base for base in bases}
    own = [rate.diff(x) for x, rate in flow.rates.items()]
    for exponents in itertools.product(*(_POWERS if base.is_Symbol else (0, 1) for base in bases)):
        pairs = list(zip(bases, exponents, strict=True))
        yield sp.Mul(*(base**k for base, k in pairs)), own + [k * growth[base] for base, k in pairs]
    if point is None or not all(x.is_positive for x in flow.x):
        return
    # For a saturating predator: the predator's power puts the divergence's peak at the equilibrium.
    for (prey, predator), base in itertools.product((flow.x, flow.x[::-1]), sums[:_MOST_DENOMINATORS]):
        parts = [*own, growth[base], -growth[prey], -growth[predator]]
        slopes = [factored((base * each).diff(prey).xreplace(point)) for each in (sp.Add(*parts), growth[predator])]
        if finite(power := factored(-slopes[0] / slopes[1])):
            yield base / prey * predator ** (power - 1), [*parts, power * growth[predator]]
