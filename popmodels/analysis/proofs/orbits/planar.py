"""Attraction on a line or in the plane, where no Lyapunov function is needed."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import sympy as sp
from sympy.logic.boolalg import Boolean

from popmodels.analysis.proofs.deciding.ratios import factored
from popmodels.analysis.proofs.local.signs import positive
from popmodels.analysis.proofs.orbits.descent import Point
from popmodels.analysis.proofs.orbits.dulac import dulac
from popmodels.analysis.proofs.orbits.flows import Flow
from popmodels.analysis.proofs.orbits.target import Attraction, Target

if TYPE_CHECKING:
    from popmodels.analysis.proofs.local.steady import SteadyState


def planar(target: Target, whole: Flow) -> Iterator[Attraction]:
    """On a line or in the plane: bounded orbits, no cycle, and no other equilibrium that a positive start can reach.

    An orbit that does not end among equilibria crosses a short segment twice or is closed, and so fences in an
    equilibrium with positive densities. If there is none, that settles it. If it is the stable one, then forwards or
    backwards in time the orbit stays inside the fence, and tends to it or to a cycle.
    """
    flow = target.without_driven(whole)
    if len(flow.x) > 2 or not whole.smooth(whole.rates.values()):
        return
    if target.theory.bounded.condition == sp.false:
        return
    point = {x: target.point[x] for x in flow.x}
    inner = len(point) == 2 and not any(x.is_positive and value == 0 for x, value in point.items())
    growth = {x: rate.diff(x) for x, rate in flow.rates.items() if x.is_positive and rate.xreplace({x: sp.S.Zero}) == 0}
    closed, region = flow.closure()
    here = sp.And(*(sp.Eq(closed.get(x, x), value) for x, value in point.items()))
    repels = [sp.And(sp.Eq(closed[x], 0), rate.xreplace(closed) > 0) for x, rate in growth.items()]
    if len(closed) == 2:
        # Where each feeds the other, a growing mode has positive weights, and their sum grows near the origin.
        (a, b), (c, d) = sp.Matrix(list(flow.rates.values())).jacobian(flow.x).xreplace(closed).tolist()
        origin = [sp.Eq(x, 0) for x in closed.values()]
        repels.append(sp.And(*origin, b > 0, c > 0, (b * c > a * d) | (a + d > 0)))
    resting = [sp.Eq(rate.xreplace(closed), 0) for rate in flow.rates.values()]
    # The list of equilibria only suggests the condition. The solver then looks at the whole region.
    rivals = [_harmless(target, other, growth) for other in target.theory.equilibria or () if other is not target.state]
    for local in target.local()[-1:] if inner else target.local() or [sp.true]:
        condition = sp.And(local, target.theory.bounded.condition, *rivals)
        if not target.share(condition):
            continue
        assumed = flow.assuming(condition := target.tidy([condition]), *target.equations)
        if not assumed.shows(sp.Or(here, *repels), *resting, *region):
            continue
        steps = [
            "Orbits are bounded.",
            "At any other equilibrium something absent grows, so no positive start ends there.",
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
        yield target.result([condition], [*steps, *flow.steps[::-1]])
        return


def on_line(target: Target, whole: Flow) -> Iterator[Attraction]:
    """One variable whose rate always points to the equilibrium. It need not be smooth at zero."""
    flow = target.without_driven(whole)
    if len(flow.x) > 1:
        return
    ((x, rate),) = flow.rates.items()
    if target.point[x] == 0 or not whole.smooth(whole.rates.values(), [x]):
        return
    distance = x - target.point[x]
    known = [target.exists, *target.equations, *flow.inside(flow.margins)]
    if flow.shows(rate < 0, distance > 0, *known) and flow.shows(rate > 0, distance < 0, *known):
        step = f"{x} rises wherever it is below the equilibrium, and falls wherever it is above."
        yield target.result([], [step, *flow.steps[::-1]], distance**2 / 2, distance * rate)


def _harmless(target: Target, other: "SteadyState", growth: Point) -> Boolean:
    """That another equilibrium does not exist or can be invaded, as far as formulas say."""
    if other.exists.has(*target.flow.x):
        return sp.true
    at = {x: other.state[x.name] for x in target.flow.x}
    rates = [factored(rate.xreplace(at)) for x, rate in growth.items() if at[x] == 0]
    if not other.isolated or (not rates and 0 in at.values()) or any(rate.has(*target.flow.x) for rate in rates):
        return sp.true
    return sp.Or(sp.Not(other.exists), *(positive(rate) for rate in rates))
