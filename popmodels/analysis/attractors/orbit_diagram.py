"""Orbit diagrams: the peaks of every attractor that runs reach, or its states once a season, against a parameter."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from popmodels.analysis.attractors import notes
from popmodels.analysis.attractors.classifier import IRREGULAR, REGIMES, Classifier, Options
from popmodels.analysis.attractors.peaks import attractor_points
from popmodels.ensemble.chunks import count, run
from popmodels.ensemble.grid import Grid
from popmodels.ensemble.store import Columns
from popmodels.model.display import Result, Table, show
from popmodels.model.errors import ModelError, shorten
from popmodels.model.hooks import provider
from popmodels.model.model import Model, parameter_index, read_start, require_model, start_vector, system_of
from popmodels.model.seasons import clocked, depends_on_time, oscillator, seasonal
from popmodels.model.totals import Totals
from popmodels.solve.workspace import Array

# Runs, in steps.
_RTOL, _MAX_STEPS = 1e-8, 2**17  # as in `outcomes`, so that the two agree
_SEARCH_SHARE = 4  # a start of ours gets this many times fewer steps, since it is not missed if it does not settle
_CHUNK = 64  # runs for one thread: four to a lane, and few enough that a round of the search is shared out too
# The search for other attractors.
_SCATTERED, _MOST_EACH = 128, 16  # starts in all, and at one value; what one of them finds is carried to the others
_DECADES = (-3, 1)  # of such a start beside the user's: thresholds tend to lie at low densities
_RARE = 1e-6  # of its start: an extinct species is carried along at this density, so that it can invade
_NUDGE = 1e-4  # of a carried state, to take it off a line of symmetry on which a saddle would pass for an attractor
_ROUNDS, _FARTHEST = 24, 64  # of carrying; each goes twice as many values as the last, which soon crosses any grid
_NEWTON_STEPS, _ON_SET = 50, 1e-12  # onto a start's totals: room for damped steps over _DECADES, and about rounding
# Comparisons, as shares.
_SAME = 1e-4  # two attractors at one value: well above the error of shooting, even close to a bifurcation
_SIMILAR = 0.02  # attractors at adjacent values, which are then taken for one branch: a few pixels

_Job = tuple[int, Array, Array]  # the number of a value, a start, and the user's start that it comes from
_Find = tuple[int, "Destination", Array]  # the same, with an attractor in place of the start


@dataclass(frozen=True, eq=False)
class Destination:
    """Where runs end at one ``value`` of the parameter.

    Attributes
    ----------
    regime, period, neutral, note
        As in `outcomes`.
    points
        For each variable, its distinct peaks, or its one value if it has none. In a model with seasons, its values at
        the starts of successive seasons. Empty without an attractor.
    """

    value: float
    regime: str
    points: dict[str, Array]
    period: float
    neutral: bool
    note: str
    state: Array = field(repr=False)  # on the attractor, or the last

    def resembles(self, other: "Destination", share: float) -> bool:
        """Whether the highest points and the periods agree to this share, or two irregular motions overlap."""
        pairs = list(zip(self.points.values(), other.points.values(), strict=True))
        if self.regime != other.regime or abs(self.period - other.period) > share * self.period:
            return False
        if self.regime == "irregular":
            return all(max(a.min(), b.min()) - min(a.max(), b.max()) <= share * abs(a).max() for a, b in pairs)
        return all(abs(a.max() - b.max()) <= share * abs(a).max() for a, b in pairs)


@dataclass(frozen=True, eq=False, repr=False)
class OrbitDiagram(Result):
    """The ``attractors`` found at the ``values`` of a ``parameter``, and the user's starts that were ``unsettled``.

    Both are lists of `Destination`, in order of value. ``seasonal`` says that points are a season apart, and not peaks.
    """

    parameter: str
    values: Array
    variables: tuple[str, ...]
    seasonal: bool
    attractors: list[Destination]
    unsettled: list[Destination]
    note: str

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw one ``variable`` against the parameter; on the axes of a bifurcation diagram, behind its branches."""
        return provider("plot_orbit_diagram")(self, ax, **options)

    def to_frame(self) -> pd.DataFrame:
        """A row for each point of each variable. An unsettled start has rows with attractor -1 and no ``value``."""
        numbered = [pair for _, here in groupby(self.attractors, lambda each: each.value) for pair in enumerate(here)]
        rows = [
            (each.value, number, each.regime, each.period, name, y, each.note)
            for number, each in sorted(numbered + [(-1, each) for each in self.unsettled], key=lambda e: e[1].value)
            for name, points in each.points.items()
            for y in points.tolist() or [np.nan]
        ]
        ours = ("attractor", "regime", "period", "variable", "value", "note")
        return pd.DataFrame(rows, columns=[self.parameter, *(name + "_" * (name == self.parameter) for name in ours)])

    def _tables(self) -> list[Table]:
        found: dict[float, list[str]] = {value: [] for value in self.values.tolist()}
        for each in self.attractors + self.unsettled:
            found[each.value].append(each.regime)
        stretches = [(ends, list(part)) for ends, part in groupby(found, lambda value: ", ".join(sorted(found[value])))]
        rows = [(part[0], part[-1], ends) for ends, part in stretches]
        return [Table((f"{self.parameter} from", "to", "runs end in"), rows, self.note)]

    def __repr__(self) -> str:
        span = f"{len(self.values)} values of {self.parameter} from {show(self.values[0])} to {show(self.values[-1])}"
        return f"Orbit diagram: {len(self.attractors)} attractors at {span}. {self.note}".strip()


def orbit_diagram(
    model: Model,
    parameter: str,
    values: Any,
    initial: Any = None,
    *,
    search: bool = True,
    max_steps: int = _MAX_STEPS,
    threads: int | None = None,
    progress: bool = True,
) -> OrbitDiagram:
    """The peaks of each attractor, or with seasons its states at their starts, at these ``values`` of a parameter.

    Parameters
    ----------
    initial
        A start, or a list of them, or arrays of starts as for `sweep`; by default the model's own. Each is run at every
        value until its regime is known, as in `outcomes`. One that reaches no attractor is listed as ``unsettled``.
    search
        Also look for coexisting attractors: scatter seeded starts, and carry each attractor to the values on both
        sides. These starts keep the zeros, signs and conserved totals of those given.
    max_steps, threads, progress
        As for `outcomes`.
    """
    parameter_index(require_model(model), parameter)
    values, max_steps = _read_values(parameter, values), count(max_steps, "max_steps")
    model, starts = _read_starts(model, initial)
    runs = _Runs(model, parameter, values, starts, {"threads": threads, "progress": progress})
    given = runs.add([(k, start, start) for k in range(len(values)) for start in runs.starts], max_steps, given=True)
    complete = not search or runs.search(given, max(1, max_steps // _SEARCH_SHARE))
    said = [] if complete else ["The search was still finding attractors when it stopped."]
    for (regime, note), group in groupby(sorted((e.regime, e.note, e.value) for e in runs.unsettled), lambda e: e[:2]):
        where = sorted({value for *_, value in group})
        span = show(where[0]) + f" to {show(where[-1])} ({len(where)} values)" * (len(where) > 1)
        said.append(f"A start reached no attractor at {parameter} = {span}: {note or regime}.")
    attractors = [each for here in runs.found for each in here]
    return OrbitDiagram(parameter, values, model.variables, runs.seasons, attractors, runs.unsettled, " ".join(said))


def _read_values(name: str, values: Any) -> Array:
    with suppress(ValueError):  # rows of different lengths
        array, is_range = np.asarray(values), isinstance(values, tuple) and len(values) == 2
        if array.dtype.kind in "iuf" and array.ndim == 1 and array.size and np.isfinite(array).all() and not is_range:
            return np.unique(array.astype(float))
    raise ModelError(
        f"Give a list or array of finite values of {name}, as in np.linspace(2, 6, 500), not {shorten(values)}."
    )


def _read_starts(model: Model, initial: Any) -> tuple[Model, list[dict[str, float]]]:
    """The model, with time in place of an oscillator that stands for seasons, and the starts of its variables."""
    several = isinstance(initial, list | tuple | np.ndarray) and len(initial) and not np.isscalar(initial[0])
    starts = []
    for each in initial if several else [initial]:
        arrays = {name: x for name, x in each.items() if name in model.variables} if isinstance(each, Mapping) else {}
        if any(np.ndim(x) for x in arrays.values()):
            grid = Grid(clocked(model), each, None, ())
            rows = grid.members(np.arange(grid.size))[0][:, : len(model.variables)]
            starts += [read_start(model, row) for row in rows]
        else:
            starts.append(read_start(model, each))
    if not (season := oscillator(model, starts[0])):
        return model, starts
    if len({tuple({**model.initial, **start}.get(name) for name in season.variables) for start in starts}) > 1:
        raise ModelError(f"{' and '.join(season.variables)} make the seasons, so give them one start in all.")
    return season.forced, [{name: x for name, x in start.items() if name not in season.variables} for start in starts]


class _Runs:
    """The attractors ``found`` so far at each value, and the means of finding more."""

    def __init__(self, model: Model, parameter: str, values: Array, starts: list[Any], options: dict[str, Any]) -> None:
        self.model, self.parameter, self.values, self.options = model, parameter, values, options
        self.seasons, self.autonomous = depends_on_time(model), seasonal(model, "orbit_diagram", [parameter])
        self.starts = [start_vector(self.autonomous, start) for start in starts]
        self.totals = Totals(self.autonomous, abs(np.array(self.starts)).max(0), [parameter])
        self.periods = {value: self._period(value) for value in values.tolist()} if self.seasons else {}
        self.found: list[list[Destination]] = [[] for _ in values]
        self.unsettled: list[Destination] = []

    def _period(self, value: float) -> float:
        if (period := self.model.with_parameters({self.parameter: value}).period) is None:
            raise ModelError(f"The seasons have no period at {self.parameter} = {value:g}. Leave that value out.")
        return period

    def add(self, jobs: list[_Job], max_steps: int, given: bool = False) -> list[_Find]:
        """Run the jobs, and keep and return the attractors that are new.

        On a continuum every start has an attractor of its own, so only those that were ``given`` count there.
        """
        if not (jobs := [job for job in jobs if not any(known.neutral for known in self.found[job[0]])]):
            return []
        x = np.array([start if given else self._with_totals(k, start, origin) for k, start, origin in jobs])
        initial = {name: xr.DataArray(x[:, i], dims="run no.") for i, name in enumerate(self.autonomous.variables)}
        varied = {self.parameter: xr.DataArray(self.values[[k for k, _, _ in jobs]], dims="run no.")}
        grid, results = Grid(self.autonomous, initial, varied, ()), {"ends": np.empty(len(jobs), object)}
        task = partial(self._follow, max_steps)
        run(task, grid, results, None, chunk=_CHUNK, store=None, client=None, **self.options)
        new = []
        for (k, _, origin), end in zip(jobs, results["ends"], strict=True):
            if REGIMES.index(end.regime) > IRREGULAR:
                self.unsettled += [end] * given
            elif (given or not end.neutral) and not any(end.resembles(known, _SAME) for known in self.found[k]):
                self.found[k].append(end)
                new.append((k, end, origin))
        return new

    def search(self, new: list[_Find], max_steps: int) -> bool:
        """Scatter starts, then carry what is ``new`` along the values. Return whether that came to an end."""
        random, n, jobs = np.random.default_rng(0), len(self.model.variables), []
        places = np.linspace(0, len(self.values), min(_SCATTERED, _MOST_EACH * len(self.values)), endpoint=False)
        for k in places.astype(int).tolist():
            start = (origin := self.starts[random.integers(len(self.starts))]).copy()
            start[:n] *= 10 ** (_DECADES[1] - np.ptp(_DECADES) * random.random(n) ** 2)
            jobs.append((k, start, origin))
        new = new + self.add(jobs, max_steps)
        for round_ in range(_ROUNDS):
            new = self.add(list(self._carried(new, min(2**round_, _FARTHEST))), max_steps)
        return not new

    def _carried(self, new: list[_Find], reach: int) -> Iterator[_Job]:
        """Each new attractor as a start on both sides, as far as the first value that has its like, or another find."""
        n, fresh, density = len(self.model.variables), {k for k, _, _ in new}, system_of(self.model).density
        for k, end, origin in new:
            start, x = origin.copy(), end.state
            nudged = x + _NUDGE * np.where(density, x, origin[:n]) * np.cos(np.arange(n))
            start[:n] = np.where(density & (x == 0), _RARE * origin[:n], nudged)
            for side in () if end.neutral else (range(k - 1, -1, -1), range(k + 1, len(self.values))):
                for j in side[:reach]:
                    if any(end.resembles(known, _SIMILAR) for known in self.found[j]):
                        break
                    yield j, start, origin
                    if j in fresh:
                        break

    def _with_totals(self, k: int, x: Array, origin: Array) -> Array:
        """``x`` rescaled to have the totals of ``origin`` at value number ``k``; or ``origin``, if that fails."""
        if not self.totals.weights:
            return x
        model = self.autonomous.with_parameters({self.parameter: self.values[k]})
        weights = Totals(model, origin, [self.parameter]).values
        for _ in range(_NEWTON_STEPS):
            missing, directions = weights @ (origin - x), np.sign(weights * x).T
            if (abs(missing) <= _ON_SET * abs(weights) @ abs(origin)).all():
                return x
            x = x * np.exp((directions @ np.linalg.pinv((weights * x) @ directions) @ missing).clip(-1, 1))
        return origin

    @np.errstate(all="ignore")
    def _follow(self, max_steps: int, x: Array, p: Array, stop: Any) -> Columns:
        """The `Destination` of each member of a chunk."""
        ends = np.empty(len(x), object)
        for rows, model, extended in self.totals.batches(x, p):
            classifier = Classifier(model, _RTOL, x[rows], extended, stop, Options())
            classifier.finish(max_steps)
            points = attractor_points(classifier, self.seasons)
            for m, row in enumerate(rows):
                value = float(p[row, parameter_index(self.autonomous, self.parameter)])
                ends[row] = self._destination(value, {k: v[m] for k, v in classifier.results.items()}, *points[m])
        return {"ends": ends}

    def _destination(self, value: float, result: dict[str, Any], points: list[Array], state: Array) -> Destination:
        names, regime, period = self.model.variables, REGIMES[result["regime"]], float(result["period"])
        if self.seasons and regime == "cycle":
            period = len(points[0]) * self.periods[value]
        note, named = notes.words(result["note"], self.autonomous.variables), dict(zip(names, points, strict=False))
        return Destination(value, regime, named, period, bool(result["neutral"]), note, state[: len(names)])
