"""The differences between a model and the counts, and their exact derivatives by the unknowns."""

import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from popmodels.analysis.fitting.experiments import Experiment
from popmodels.compile.system import compiled_system
from popmodels.model.coordinates import ASINH, LOGARITHM, Coordinates
from popmodels.model.errors import ModelError, shorten
from popmodels.model.functions import choose, floor
from popmodels.model.model import Model, parameter_index, parameter_vector, system_of, with_system
from popmodels.model.seasons import clocked, depends_on_time
from popmodels.model.system import Blocks, System, derivative
from popmodels.model.totals import restricted
from popmodels.solve.trajectory import RTOL, integrate

_RTOL = 1e-9  # in one step: a run then has about seven digits, more than any count has
_ROUGH_RTOL = 1e-6  # for a part of the times, whose fit is only a start for the next
_LEAST_NOISE = 1e-6  # of the counts' size; a closer fit than this shows the solver's error and not the data's
# Added to a relative sensitivity, whose error then counts as absolute. Otherwise one that decays to zero would
# be followed to all its digits, in ever shorter steps.
_OFFSET = 100.0
_DEEP = math.log(1e12)  # this far below its peak, the solver no longer follows any other sensitivity to scale
_DIFFERENCE = 1e-4  # the step of a central difference: about the cube root of the error of a run at RTOL
# A search strays to values at which a run is hopelessly slow. A run may take this many steps, and so many more for each
# count: by trial, far more than a curve needs that the counts could resolve.
_STEPS, _STEPS_PER_COUNT = 5000, 200
_CLEAR = 0.25  # of a column's swing: a count nearer its mean may be on either side by noise alone
_FARTHEST = 100.0  # in the unknowns' coordinates: a factor of 1e43, whose products still do not overflow


def _members(system: System) -> np.ndarray:
    """A row for each variable, which marks the members of a population that it belongs to, if there is one."""
    members = np.zeros((system.n, system.n), bool)
    for population in system.populations:
        members[list(population)] = np.isin(np.arange(system.n), population)
    return members


class SensitivitySystem(System):
    """A system, followed by the derivatives of its ``moving`` variables by each unknown.

    The unknowns are the parameters at the positions ``varied``, and then ``starts`` starts. A member of a population
    has its derivative divided by that population's total, so that it is as accurate in any trough, plus _OFFSET.
    After the original parameters comes the stretch of each varied one.
    """

    def __init__(self, original: System, moving: tuple[int, ...], varied: tuple[int, ...], starts: int) -> None:
        x, g, members = original.x, original.g, _members(original)
        stretches, offset = [sp.Dummy(real=True) for _ in varied], [_OFFSET * bool(row.any()) for row in members]
        total = [sp.Add(*itertools.compress(x, row)) if row.any() else sp.S.One for row in members]
        divisor = [sp.S.One if original.invariant[i] else total[i] for i in range(len(x))]  # g may be divided already
        slopes = {(i, j): derivative(g[i], x[j]) * total[j] / divisor[i] for i in moving for j in moving}
        for i in moving:
            if not original.invariant[i]:
                slopes[i, i] -= sp.Add(*itertools.compress(original.f, members[i])) / total[i]
        symbols, rates = list[sp.Dummy](), []
        for k in range(len(varied) + starts):
            s = {j: sp.Dummy(real=True) for j in moving}
            symbols += s.values()
            for i in moving:
                direct = derivative(g[i], original.p[varied[k]]) * stretches[k] / divisor[i] if k < len(varied) else 0
                rates.append(sp.Add(direct, *(slopes[i, j] * (s[j] - offset[j]) for j in moving)))
        self.__dict__.update(vars(original))
        self.x, self.p = (*x, *symbols), (*original.p, *stretches)
        self.f, self.g = (*original.f, *rates), (*g, *rates)
        self.blocks = Blocks(self.x, self.p, (*original.written, *rates), self.f, self.g)
        self.n, self.groups = len(self.x), {}
        self.offsets = {str(k) if symbol.is_Dummy else symbol.name: k for k, symbol in enumerate(self.p)}
        self.density, self.invariant = np.pad([original.density, original.invariant], ((0, 0), (0, len(rates))))
        self.populations = original.populations


_sensitivity_system = functools.lru_cache(maxsize=128)(SensitivitySystem)


class Residuals:
    """Model minus counts, as a function of a point: the parameters to estimate, then each experiment's unknown starts.

    A point has the logarithms of unknowns that stay positive and the asinh of the others, in units of their guesses.

    Attributes
    ----------
    names, ranges
        Of the unknowns, with ``(low, high)`` in their own units.
    guess, low, high
        The same as points.
    spread, crossings
        The standard deviation of the counts about their columns' means, on the scale of the fit; and the most times
        that a column crosses its mean.
    count, least_variance
        The number of residuals, and the least noise in one that can be told from none.
    """

    def __init__(
        self, model: Model, experiments: list[Experiment], parameters: list[str], log: bool, bounds: Mapping[str, Any]
    ) -> None:
        self.model, self.experiments, self.parameters, self.log = model, experiments, parameters, log
        unknowns = [(name, name, model.parameters[name]) for name in parameters]
        self.series = []
        for k, experiment in enumerate(experiments):
            places = [*range(len(parameters)), *range(len(unknowns), len(unknowns) + len(experiment.estimated))]
            self.series.append(_Series(model, experiment, parameters, places, log))
            for i in experiment.estimated:
                name = model.variables[i]
                unknowns.append((f"{name}[{k}]" if len(experiments) > 1 else name, name, experiment.start[i]))
        self.names = [label for label, _, _ in unknowns]
        self.ranges = np.array([_read_range(model, name, guess, bounds.get(name)) for _, name, guess in unknowns])
        guess = np.clip([guess for _, _, guess in unknowns], *self.ranges.T)
        positive = (self.ranges[:, 0] >= 0) & (guess > 0)
        unit = np.where(guess == 0, np.minimum(np.ptp(self.ranges, axis=1), 1), abs(guess))
        self.coordinates = Coordinates(np.where(positive, LOGARITHM, ASINH), unit)
        self.guess, self.low, self.high = map(self.coordinates.encode, (guess, *self.ranges.T))
        counts = np.concatenate([series.observed for series in self.series])
        size = 1.0 if log else float(np.sqrt(np.mean(counts**2))) or 1.0
        self.count, self.least_variance = len(counts), (_LEAST_NOISE * size) ** 2
        columns = [s.observed[s.data.columns == i] for s in self.series for i in np.unique(s.data.columns)]
        swings = [column - column.mean() for column in columns]
        self.spread = max(np.concatenate(swings).std(), _LEAST_NOISE * size)
        clear = [swing[abs(swing) > _CLEAR * min(swing.max(), -swing.min())] for swing in swings]
        self.crossings = max(np.count_nonzero(np.diff(swing > 0)) for swing in clear)

    def __call__(self, point: np.ndarray, share: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """The residuals in the first ``share`` of each experiment's times, and their Jacobian. NaN if a run fails."""
        parts = []
        with np.errstate(all="ignore"):
            point = np.where(abs(point) < _FARTHEST, point, np.nan)
            values, stretch = self.coordinates.decode(point), self.coordinates.stretch(point)
            for series in self.series:
                residuals, slopes = series.compare(values[series.places], stretch[series.places], share)
                parts.append(np.zeros((len(residuals), 1 + len(point))))
                parts[-1][:, 0], parts[-1][:, 1 + series.places] = residuals, slopes
            table = np.concatenate(parts)
            if not np.isfinite(np.sum(table**2)):
                table[:, 0], table[:, 1:] = np.nan, 0.0
        return table[:, 0], table[:, 1:]

    def variance(self, rss: float, unknowns: int) -> float:
        """The noise in one count that a sum of squares implies."""
        return max(rss / (self.count - unknowns), self.least_variance)


def _read_range(model: Model, name: str, guess: float, given: Any) -> tuple[float, float]:
    """The values that an unknown may take. Unless bounds are given, a parameter that is positive stays so."""
    density = name in model.variables and system_of(model).density[model.variables.index(name)]
    if given is None:
        return 0.0 if density or (name in model.parameters and guess > 0) else -math.inf, math.inf
    try:
        low, high = (side if end is None else float(end) for end, side in zip(given, (-np.inf, np.inf), strict=True))
    except (TypeError, ValueError):
        raise ModelError(f"The bounds of {name} must be a pair (low, high), not {shorten(given)}.") from None
    low = max(low, 0.0) if density else low
    if not low < high:
        raise ModelError(f"The bounds of {name}, ({low:g}, {high:g}), are empty. Give (low, high) with low < high.")
    return low, high


class _Series:
    """One experiment's part of the residuals. ``places`` says which of all the unknowns bear on it."""

    def __init__(self, model: Model, data: Experiment, parameters: list[str], places: list[int], log: bool) -> None:
        self.data, self.places, self.log, self.start = data, np.array(places, dtype=int), log, data.start
        self.observed = np.log(data.counts) if log else data.counts
        self.moving = [i for i in range(len(model.variables)) if i not in data.absent]
        if depends_on_time(model):
            model, self.start = clocked(model), np.append(data.start, data.times[0])
        self.varied = [parameter_index(model, name) for name in parameters]
        self.exact = not system_of(model).large and not self._jumps_move(system_of(model))
        self.model = model if data.estimated else restricted(model, self.start, conserved=False)
        self.steps = _STEPS + _STEPS_PER_COUNT * len(data.counts)
        if self.exact:
            system = _sensitivity_system(system_of(self.model), (*self.moving,), (*self.varied,), len(data.estimated))
            self.members = _members(system_of(self.model))
            self.extended = with_system(self.model, system, parameter_vector(self.model))

    def _jumps_move(self, system: System) -> bool:
        """Whether an unknown can shift a jump in the rates, which the equations of the sensitivities would miss."""
        shifting = {*(system.x[i] for i in self.moving), *(system.p[k] for k in self.varied)}
        jumps = sp.Tuple(*system.written).atoms(choose, floor)
        return any(jump.args[0].free_symbols & shifting for jump in jumps)

    def compare(self, values: np.ndarray, stretch: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, and their derivatives by the coordinates of this experiment's unknowns."""
        last = max(1, math.ceil(share * self.data.rows[-1]))
        count = int(np.searchsorted(self.data.rows, last, side="right"))
        times, at = self.data.times[: last + 1], (self.data.rows[:count], self.data.columns[:count])
        rtol = _RTOL if share == 1 else _ROUGH_RTOL
        found = self._with_sensitivities(values, stretch, times, at, rtol) if self.exact else None
        if found is None:
            predict = functools.partial(self._predict, times=times, at=at)
            changes = [predict(values + step) - predict(values - step) for step in np.diag(_DIFFERENCE * stretch)]
            found = predict(values), np.reshape(changes, (len(values), count)).T / (2 * _DIFFERENCE)
        return found[0] - self.observed[:count], found[1]

    def inputs(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The start and the parameter vector, with these values of the unknowns."""
        start, p = self.start.copy(), parameter_vector(self.model).copy()
        p[self.varied], start[list(self.data.estimated)] = values[: len(self.varied)], values[len(self.varied) :]
        return start, p

    def _run(self, model: Model, start: np.ndarray, p: np.ndarray, times: np.ndarray, at: Any, rtol: float) -> Any:
        """The run in the solver's coordinates and its predictions on the scale of the fit, or None and NaN."""
        system = compiled_system(model)
        if np.isfinite(p).all() and np.isfinite(start).all() and system.inside(start, p):
            u = np.where(system.logged, np.log(start), start)
            run = integrate(model, u, times, p=p, rtol=rtol, max_steps=self.steps, internal=True)
            if run.status == "completed":
                u, logged = run.x[at], system.logged[at[1]]
                return run, np.where(logged, u, np.log(u)) if self.log else np.where(logged, np.exp(u), u)
            return run, np.full(len(at[0]), np.nan)
        return None, np.full(len(at[0]), np.nan)

    def _predict(self, values: np.ndarray, times: np.ndarray, at: Any) -> np.ndarray:
        return self._run(self.model, *self.inputs(values), times, at, RTOL)[1]

    def _with_sensitivities(
        self, values: np.ndarray, stretch: np.ndarray, times: np.ndarray, at: Any, rtol: float
    ) -> Any:
        """Predictions and their derivatives, or None where the equations of the sensitivities cannot give these."""
        (start, p), varied, relative = self.inputs(values), len(self.varied), self.members.sum(axis=1) > 0
        s = np.tile(_OFFSET * relative, (len(values), 1))
        for k, i in enumerate(self.data.estimated, varied):
            s[k, i] += stretch[k] / (self.members[i] @ start if relative[i] else 1.0)
        whole = np.append(start, s[:, self.moving]), np.append(p, stretch[:varied])
        run, predicted = self._run(self.extended, *whole, times, at, rtol)
        if run is not None and (run.extinct.any() or run.t_end == times[0]):  # a derivative jumps, or is infinite
            return None
        if run is None or run.status != "completed":
            return predicted, np.zeros((len(predicted), len(values)))
        (rows, columns), relative = at, relative[at[1]]
        logs = np.logaddexp.reduce(np.where(self.members[columns], run.x[rows, : len(start)], -np.inf), axis=1)
        if self.log and (predicted < predicted.max(initial=-np.inf) - _DEEP)[~relative].any():
            return None
        s = run.x[:, len(start) :].reshape(len(times), len(values), len(self.moving))
        s = s[rows, :, np.searchsorted(self.moving, columns)] - _OFFSET * relative[:, None]
        return predicted, s * np.exp(np.where(relative, logs, 0.0) - (predicted if self.log else 0.0))[:, None]
