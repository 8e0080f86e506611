"""The starts that ``popmodels analyze`` tries: one to show, a scattered sample, and a slice through the basins."""

from typing import Any

import numpy as np
import sympy as sp
import xarray as xr

from popmodels.analysis.attractors.clock import PHASES, frozen
from popmodels.analysis.attractors.outcomes import in_words
from popmodels.analysis.equilibria.find import Equilibria
from popmodels.compendium.findings import Fate
from popmodels.compile.system import compiled_system
from popmodels.model.errors import ModelError
from popmodels.model.model import Model, parameter_vector, start_vector, system_of
from popmodels.model.printing import evaluator
from popmodels.model.seasons import clocked, depends_on_time
from popmodels.model.totals import describe_totals, restricted, total_weights
from popmodels.solve.trajectory import integrate

# Starts are drawn as shares of a box, whose sides are twice the variables' sizes if that meets the domain.
_BOXES = (2, 0.5, 10, 0.1, 100, 0.01, 1e4, 1e-4, 1e6)  # else ever further from that, in turn larger and smaller
_DRAWS = 1000  # in each box, so that a domain that fills a few percent of it still gives enough
_SCATTERED, _CENTRAL = (0.02, 1), (0.3, 0.6)  # shares for a sample, kept off the faces; and for one typical start
_KNOWN_SHARE = 4  # at most one start in so many lies beside a known state, so that the counts still reflect the basins
_NUDGE, _NUDGE_FROM_ZERO = 2e-3, 1e-6  # of a value, enough to survive rounding to four digits; and of its size
# The run that shows which signs the variables take.
_RTOL, _STEPS, _FOR_EVER = 1e-8, 5000, 1e12  # steps for many laps; and a time that is long in any usual unit
_NOISE = 1e-6  # of a variable's largest size: a run that settles at zero overshoots by less
# Moving starts onto the set of the totals.
_NEWTON_STEPS, _MOST_SHRINKING = 40, 10  # a density shrinks at most tenfold in a step, and so stays positive
_ON_SET = 1e-13  # of a total's terms: a little above their rounding
# Maps of basins.
_CELLS_LINE, _CELLS_SIDE, _CELLS_COSTLY = 200, 48, 18  # each keeps a map to a few seconds
_COSTLY_VARIABLES = 6  # with more, as with fates that take many steps to tell, a map gets the coarse grid
_SAMPLE = "start no."


def rounded(values: Any, digits: int = 2) -> np.ndarray:
    """Numbers with so many significant digits."""
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"), otypes=[float])(values)


def _usable(model: Model, states: np.ndarray) -> np.ndarray:
    """Whether each state is in the domain, with finite rates."""
    system, p = compiled_system(model), parameter_vector(model)
    defined = np.isfinite(system.growth(states, p)) | (system.invariant & (states == 0))
    return system.inside(states, p) & defined.all(axis=-1)


class _Region:
    """The states that are like the model's own start, or all that are usable if it has none.

    They have its totals, lie on its side of every pole, and give a signed variable no sign that its run never has.
    """

    def __init__(self, given: Model) -> None:
        model = frozen(given, PHASES[0])
        system, self.model, self.p = system_of(model), model, parameter_vector(model)
        own = start_vector(model, None) if len(model.initial) == system.n else None
        held = restricted(model, varying=["t"] * depends_on_time(given))
        self.totals, self.weights = describe_totals(held), total_weights(held)
        self.levels = np.empty(0) if own is None else self.weights @ own
        self.signs, self.sides = np.where(system.density, 1.0, 0.0), np.empty(0)
        if own is None or not _usable(model, own):
            return
        if model.signed:
            running = clocked(given)
            path = integrate(running, start_vector(running), _FOR_EVER, rtol=_RTOL, max_steps=_STEPS).x[:, : system.n]
            low, high, noise = path.min(axis=0), path.max(axis=0), _NOISE * abs(own)
            self.signs = np.where(system.density, 1.0, 1.0 * (high > noise) - (low < -noise))
        powers = () if system.large else {power for rate in system.written for power in rate.atoms(sp.Pow)}
        if below := [power.base for power in powers if power.exp.is_negative and power.base.has(*system.x)]:
            self.denominators = evaluator(below, [*system.x, *system.p])
            self.sides = np.sign(self.denominators(np.append(own, self.p)))

    def contains(self, states: np.ndarray) -> np.ndarray:
        """Whether each row belongs to the region."""
        inside = _usable(self.model, states) & (states * self.signs >= 0).all(axis=1)
        inside &= (abs(states @ self.weights.T - self.levels) <= _ON_SET * abs(states) @ abs(self.weights).T).all(1)
        for k in np.flatnonzero(inside) if len(self.sides) else ():
            inside[k] = not (self.denominators(np.append(states[k], self.p)) * self.sides < 0).any()
        return inside

    def with_totals(self, states: np.ndarray, free: np.ndarray | bool = True) -> np.ndarray:
        """The rows with their variables ``free`` rescaled to give the right totals, as far as that can be done."""
        directions = np.sign(self.weights).T
        for _ in range(_NEWTON_STEPS if self.totals else 0):
            moves = (np.where(self.signs, abs(states), 1.0) * free)[..., None] * directions
            missing = (self.levels - states @ self.weights.T)[..., None]
            moved = states + (moves @ np.linalg.pinv(self.weights @ moves) @ missing)[..., 0]
            states = np.where(self.signs * (moved - states / _MOST_SHRINKING) < 0, states / _MOST_SHRINKING, moved)
        return states

    def draw(self, sizes: np.ndarray, count: int, low: float, high: float, digits: int) -> np.ndarray:
        """Up to ``count`` seeded states, from the part ``low`` to ``high`` of a box of twice the sizes."""
        shares = np.random.default_rng(0).uniform(low, high, (_DRAWS, len(sizes)))
        # Squares put more starts at low densities, where thresholds tend to lie.
        shares = np.where(self.signs, self.signs * shares**2, 2 * shares - low - high)
        for factor in _BOXES:
            states = self.with_totals(factor * sizes * shares)
            if len(states := states[self.contains(states)][:count]):
                short = self.with_totals(rounded(states, digits))
                return np.where(self.contains(short)[:, None], short, states)
        raise ModelError("We found no start at which the equations are valid. Give one in the model's file.")


def start_limits(model: Model) -> list[str]:
    """Sentences on which starts are not tried."""
    region = _Region(model)
    said = [f"Every start has {in_words(region.totals)}, as the model's own does."] if region.totals else []
    for sign, word in ((1, "negative"), (-1, "positive")):
        if names := [name for name in model.signed if region.signs[model.variables.index(name)] == sign]:
            said.append(f"The model's own run never has {word} values of {in_words(names)}, so no start has them.")
    return said


def _sizes(model: Model, equilibria: Equilibria) -> np.ndarray:
    """The largest value of each variable among the equilibria and the model's own start."""
    states = [[model.initial.get(name, 0) for name in model.variables], *([*e.state.values()] for e in equilibria)]
    states += [[*end.values()] for line in equilibria.continua for end in line.ends]
    sizes = np.abs(states).max(axis=0)
    return np.where(sizes > 0, sizes, sizes.max() or 1)


def scatter_starts(model: Model, equilibria: Equilibria, count: int) -> dict[str, xr.DataArray]:
    """Seeded starts for `outcomes`. The last lie beside the model's own start and its stable equilibria."""
    sizes, region = _sizes(model, equilibria), _Region(model)
    known = [model.initial] * (len(model.initial) == len(sizes)) + [
        e.state for e in equilibria if e.stability == "stable"
    ]
    near = np.reshape([[*state.values()] for state in known[: count // _KNOWN_SHARE]], (-1, len(sizes)))
    # The nudge takes a start off any face or line of symmetry, on which a saddle would pass for an attractor.
    if len(near):
        nudge = _NUDGE * near + _NUDGE_FROM_ZERO * sizes * np.where(region.signs, region.signs, 1)
        near = region.with_totals(rounded(near + nudge * np.linspace(1, 2, len(sizes)), digits=4))
        near = near[region.contains(near)]
    try:
        starts = np.vstack([region.draw(sizes, count - len(near), *_SCATTERED, digits=3), near])
    except ModelError:
        if not len(starts := near):
            raise
    return {name: xr.DataArray(x, dims=_SAMPLE) for name, x in zip(model.variables, starts.T, strict=True)}


def choose_start(model: Model, equilibria: Equilibria) -> tuple[dict[str, float], list[str]]:
    """The model's own start, or one of ours where that is missing or shows nothing, and sentences on the choice."""

    def ours() -> dict[str, float]:
        x = _Region(model).draw(_sizes(model, equilibria), 1, *_CENTRAL, digits=2)[0]
        return dict(zip(model.variables, x.tolist(), strict=True))

    if not model.initial:
        return ours(), ["The model has no start, so we chose one."]
    missing = [name for name in model.variables if name not in model.initial]
    start = (ours() if missing else {}) | dict(model.initial)
    x, system = start_vector(model, start), compiled_system(still := frozen(model))
    if not _usable(still, x):
        return ours(), ["The equations are not valid at the model's own start, so we chose another."]
    if not depends_on_time(model) and not np.nan_to_num(system.field(x, parameter_vector(model))).any():
        return ours(), ["Nothing moves at the model's own start, so we chose another."]
    lacking = {i for members in system.populations if not x[list(members)].any() for i in members}
    absent = [model.variables[i] for i in sorted(lacking)]
    notes = [f"We chose the start of {in_words(missing)}."] * bool(missing)
    return start, notes + [f"The model's start lacks {in_words(absent)}, which can then never appear."] * bool(absent)


def basin_slice(fates: list[Fate], model: Model | None = None) -> tuple[dict[str, Any], dict[str, Any]]:
    """A grid over the two starting values that best tell the fates apart, and values at which to hold the others.

    With the ``model``, only starts like its own are kept. If it has totals or a pole in the way, the grid is then a
    list of its points, and the variables that make up the totals are arrays along that list.
    """
    known = [fate for fate in fates if fate.regime != "unresolved"]
    if not fates:
        raise ModelError("A map of basins needs the fates of a sample of starts, and none are known.")
    if len(known) < 2:
        raise ModelError("A map of basins needs several fates, and the sample of starts did not show more than one.")
    names, starts = list(known[0].start), np.vstack([fate.starts for fate in fates])
    region = _Region(model) if model else None
    weights = region.weights if region else np.empty((0, len(names)))
    spread = sum(len(f.starts) * (f.starts.mean(axis=0) - starts.mean(axis=0)) ** 2 for f in known)
    free = np.ones(len(names), bool)
    for i in np.argsort(-spread / np.where(np.ptp(starts, axis=0) > 0, starts.var(axis=0), np.inf)):
        rest = free & (np.arange(len(names)) != i)
        if (~free).sum() < 2 and (not len(weights) or np.linalg.matrix_rank(weights * rest) == len(weights)):
            free = rest  # which can still make up every total
    across = np.flatnonzero(~free)
    low, high = np.minimum(starts.min(axis=0), 0), np.maximum(starts.max(axis=0), 0)
    costly = len(names) > _COSTLY_VARIABLES or any(
        fate.regime in ("irregular", "blow-up", "unresolved") for fate in fates
    )
    count = _CELLS_LINE if len(across) == 1 else _CELLS_COSTLY if costly else _CELLS_SIDE
    cells = (np.arange(count) + 0.5) / count
    grid = {names[i]: rounded(low[i]) + rounded(high[i] - low[i]) * cells for i in across}
    # The slice goes through the middle of the smallest basin, which it would otherwise be likeliest to miss.
    middle = rounded(np.median(min(known, key=lambda fate: len(fate.starts)).starts, axis=0))
    held: dict[str, Any] = {names[i]: float(middle[i]) for i in np.flatnonzero(free)}
    if region is None:
        return grid, held
    points = np.tile(middle, (count ** len(across), 1))
    points[:, across] = np.reshape(np.meshgrid(*grid.values()), (len(across), -1)).T
    points = region.with_totals(points, free)
    inside = region.contains(points)
    if not region.totals and (inside == _usable(region.model, points)).all():
        return grid, held
    columns = {name: xr.DataArray(x, dims=_SAMPLE) for name, x in zip(names, points[inside].T, strict=True)}
    held |= {names[i]: columns[names[i]] for i in np.flatnonzero(free & weights.any(axis=0))}
    return {name: columns[name] for name in grid}, held
