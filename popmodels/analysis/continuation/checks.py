"""What must hold of branches and their bifurcations. Each check yields a note on whatever does not."""

from collections.abc import Iterator, Sequence

import numpy as np

from popmodels.analysis.continuation.branches import (
    ON_PATH,
    SAME_BRANCH_POINT,
    TracedBranch,
    TracedPoint,
    passes_through,
)
from popmodels.analysis.continuation.eigenvalues import eigenvalues
from popmodels.analysis.continuation.sampling import Seeds
from popmodels.analysis.tracing.paths import Space
from popmodels.analysis.tracing.space import NOISE
from popmodels.analysis.tracing.tracer import BLURRED
from popmodels.model.display import show

MOST_LOST = 3  # equilibria on no branch that are named; more would say nothing new
CRITICAL = 1e4  # margins of an eigenvalue, which is what an error of BLURRED in a point's place comes to


def _place(space: Space, v: np.ndarray) -> str:
    return show(dict(zip([*space.model.variables, *space.ranges], space.decode(v).tolist(), strict=True)), 4)


def unconfirmed_points(space: Space, points: Sequence[TracedPoint]) -> Iterator[str]:
    """Each point is an equilibrium, with an eigenvalue on the imaginary axis unless the equations have a corner."""
    for point in points:
        v, inside = point.v[None], np.flatnonzero(point.face).tolist()
        rates = space.relative_rates(v, np.array([*inside, *range(space.n, len(point.v))]))[0][0, inside]
        (found,) = eigenvalues(space, v, point.face, [point.block or inside])
        if not (np.abs(rates) < max(BLURRED, point.blur)).all():
            yield f"The {point.kind} point at {_place(space, point.v)} is in doubt: it does not solve the equations."
        elif point.smooth and not found.clearness.min() < CRITICAL * max(1, point.blur / BLURRED):
            yield f"The {point.kind} point at {_place(space, point.v)} is in doubt: no eigenvalue is critical there."


def unexplained_changes(branch: TracedBranch, points: Sequence[TracedPoint]) -> Iterator[str]:
    """A branch turns, or its number of unstable eigenvalues changes, only at one of ``points``. Names the first."""
    spectrum, v = branch.spectrum, branch.path.v
    found, steps = spectrum.moving(v), np.diff(v[:, spectrum.axis])
    clear = found.clearness.min(axis=1, initial=np.inf) > 1
    clear[[0, -1]] &= np.array(branch.path.ends) != "left-feasible"  # such an end belongs to another face
    decided, moving = np.flatnonzero(clear), np.flatnonzero(np.abs(steps) > BLURRED)
    changes = np.flatnonzero(np.diff((found.values.real[decided] > 0).sum(axis=1)))
    stretches = [("The stability changes", v[decided[k] : decided[k + 1] + 1]) for k in changes]
    turns = np.flatnonzero(np.diff(steps[moving] > 0))
    stretches += [("A branch turns", v[moving[k] : moving[k + 1] + 2]) for k in turns]
    for what, rows in stretches:
        reach = np.ptp(rows, axis=0).max() + SAME_BRANCH_POINT
        if not any(np.abs(point.v - rows[0]).max() <= reach + point.blur for point in points):
            yield f"{what} near {_place(spectrum.space, rows[len(rows) // 2])}, where no bifurcation was identified."
            return


def unmet_invasions(space: Space, branches: Sequence[TracedBranch]) -> Iterator[str]:
    """Where a population starts to invade, a branch on which it is present ends, unless that is out of bounds."""
    for branch, point in ((each, p) for each in branches for p in each.points if p.invades):
        wider = (each.path for each in branches if each.problem.face[list(point.block)].any())
        if not any(passes_through(path, point.v[None])[0] for path in wider):
            v = branch.onto_face(point)
            if ((v > space.lower - NOISE) & (v < space.upper + NOISE)).all() and space.inside(v[None])[0]:
                names = ", ".join(space.model.variables[i] for i in point.block)
                yield f"The branch with {names} present could not be followed from {_place(space, point.v)}."


def lost_equilibria(space: Space, branches: Sequence[TracedBranch], found: Seeds) -> Iterator[str]:
    """Each sampled equilibrium lies on a branch, or is the end of a continuum. Names the first few others."""
    seeds, on_continua = np.split(found.v, [found.isolated])
    seeds = seeds[(np.abs(seeds[:, None] - on_continua).max(axis=2) > ON_PATH).all(axis=1)]
    for branch in branches:
        on_face = np.flatnonzero((np.abs(seeds[:, : space.n][:, ~branch.problem.face]) < ON_PATH).all(axis=1))
        seeds = np.delete(seeds, on_face[passes_through(branch.path, seeds[on_face])], axis=0)
    lost = [v for v in seeds if not space.on_zero_edge(v[None]) and space.has_rates(v, space.face(v))]
    for v in lost[:MOST_LOST]:
        yield f"The equilibrium at {_place(space, v)} is degenerate and could not be followed."
