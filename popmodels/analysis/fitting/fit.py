"""Estimate parameters and starts from counts, and say how well the counts determine them."""

import itertools
import math
import warnings
from collections.abc import Container, Iterable, Mapping
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from popmodels.analysis.fitting.experiments import read_experiment
from popmodels.analysis.fitting.residuals import Residuals
from popmodels.analysis.fitting.search import Minimum, profile_end, search
from popmodels.model.display import Result, Table, show
from popmodels.model.errors import ModelError, shorten, unknown
from popmodels.model.hooks import provider
from popmodels.model.model import Model, parameter_index, require_model, with_start

_LEVEL = 0.95  # of the intervals, by convention
_STARTS = 24  # by trial: enough for cycles from guesses that are off by a factor of 3
_DEPENDENT = 1e-7  # a singular value of the Jacobian, with columns of length 1, that is zero but for the solver's error
_INVOLVED = 1e-3  # an unknown's part in such a direction that is more than that error
_POOR = 0.5  # of the counts' variance left unexplained; a cycle that is out of step leaves nearly all
_NEGLIGIBLE = 0.01  # of one count's variance: a gain in the sum of squares that moves no estimate by 0.1 standard error


def fit(
    model: Model,
    data: Any,
    names: Iterable[str] | str,
    *,
    scale: str = "linear",
    bounds: Mapping[str, Any] | None = None,
    starts: int = _STARTS,
    seed: int = 0,
) -> "Fit":
    """Fit a model to counts by least squares.

    Parameters
    ----------
    model
        Its parameters are the first guess.
    data
        A DataFrame with time as its index or in a column ``t``, and a column for each variable that was counted; or a
        list of these, one for each experiment. Missing counts are NaN. A species that was absent has a column of zeros.
    names
        What to estimate. Parameters are shared by all experiments. A variable stands for its start, at the first time,
        and has one in each experiment: ``N[0]``, ``N[1]`` and so on if there are several. Any other variable starts at
        its first count, or at the model's own start if it has no column. A missing first count is estimated.
        The intervals take such a start as exact, so name the variable if its first count is as noisy as the rest.
    scale
        ``"linear"`` if all counts have errors of about one size, or ``"log"`` if errors are in proportion to counts.
    bounds
        As in ``{"r": (-1, 1), "K": (10, None)}``. Without them, a parameter whose guess is positive stays positive.
    starts, seed
        The most starts to try, and the seed that scatters them. With ``starts=1`` the fit only descends from the guess.

    Examples
    --------
    >>> counts = pd.DataFrame({"t": [0, 1, 2, 3, 5, 8], "N": [2, 5, 14, 27, 76, 97]})
    >>> logistic = Model({"N": "r*N*(1 - N/K)"}, {"r": 0.5, "K": 50})
    >>> round(fit(logistic, counts, ["r", "K"], scale="log").parameters["r"], 1)
    1.0
    """
    names, bounds = _read_names(require_model(model), names), {} if bounds is None else bounds
    if scale not in ("linear", "log"):
        raise unknown("scale", scale, ("linear", "log"))
    if not isinstance(bounds, Mapping):
        raise ModelError(f"bounds maps names to pairs, as in {{'r': (0, 2)}}, not {shorten(bounds)}.")
    for name in bounds:
        if name not in names:
            raise unknown("name in bounds", name, names)
    for what, value, least in (("starts", starts, 1), ("seed", seed, 0)):
        if not isinstance(value, Integral) or value < least:
            raise ModelError(f"{what} must be a whole number, {least} or more, not {shorten(value)}.")

    tables, experiments = data if isinstance(data, list | tuple) and data else [data], []
    for k, table in enumerate(tables):
        try:
            experiments.append(read_experiment(model, table, names, scale == "log"))
        except ModelError as error:
            raise ModelError(f"{_place(k, len(tables))}{error}") from None
    for i, name in enumerate(model.variables):
        if name in names and not any(i in experiment.estimated for experiment in experiments):
            raise ModelError(f"No count of {name} is above 0, so its start cannot be estimated.")
    problem = Residuals(model, experiments, [n for n in names if n in model.parameters], scale == "log", bounds)
    if problem.count <= len(problem.names):
        raise ModelError(
            f"Too few data: {problem.count} counts, apart from those that serve as starts, for {len(problem.names)} "
            "unknowns. There must be more counts than unknowns."
        )
    minima, agreeing = search(problem, starts, seed)
    if not minima:
        raise ModelError(
            "From no guess could the model be run to the last time"
            + " with every counted variable above 0, as the log scale needs" * problem.log
            + ". It may blow up, leave its domain or stall: see what simulate does, and give better guesses."
        )
    return Fit(problem, minima, bounds, lone=agreeing == 1 < starts)


def _read_names(model: Model, names: Any) -> list[str]:
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    for name in listed:
        if not isinstance(name, str) or name not in (*model.parameters, *model.variables):
            raise unknown("parameter or variable", name, (*model.parameters, *model.variables))
        if name in model.parameters:
            parameter_index(model, name)  # refuses an array
    if not listed or len(set(listed)) < len(listed) or isinstance(names, Mapping):
        raise ModelError(f"List what to estimate, each name once, as in ['r', 'K'], not {shorten(names)}.")
    return listed


def _place(k: int, experiments: int) -> str:
    return f"Experiment {k}: " if experiments > 1 else ""


class Fit(Result):
    """The best fit. Its intervals are worked out when they, ``undetermined``, ``notes`` or the table are first needed.

    Attributes
    ----------
    parameters, rss
        The estimates by name, starts included; and the sum of squares, on the ``scale`` of the fit.
    model, models
        The model with these parameters and the first experiment's start; and one such for each experiment.
    data, residuals
        Each experiment's counts as they were read; and model minus count, for every count that was fitted.
    converged
        Whether the search ended at a minimum.
    """

    def __init__(self, problem: Residuals, minima: list[Minimum], bounded: Container[str], lone: bool) -> None:
        self._problem, self._minima, self._lone, best = problem, minima, lone, minima[0]
        values = problem.coordinates.decode(best.point)
        self.parameters: dict[str, float] = dict(zip(problem.names, values.tolist(), strict=True))
        self.rss, self.residuals, self.scale = best.rss, best.residuals, "log" if problem.log else "linear"
        fitted = problem.model.with_parameters({name: self.parameters[name] for name in problem.parameters})
        starts = [series.inputs(values[series.places])[0][: len(fitted.variables)] for series in problem.series]
        self.models = [with_start(fitted, start) for start in starts]
        self.model, self.data = self.models[0], [experiment.table for experiment in problem.experiments]

        lengths = np.linalg.norm(best.jacobian, axis=0)
        lengths[lengths == 0] = 1
        _, singular, directions = np.linalg.svd(best.jacobian / lengths, full_matrices=False)
        self._confounded = np.linalg.norm(directions[singular < _DEPENDENT], axis=0) > _INVOLVED
        rank = int((singular >= _DEPENDENT).sum())
        self._variance = problem.variance(best.rss, rank)
        # What a move of each unknown by itself would still gain, within its bounds and a factor of e.
        slope = best.residuals @ best.jacobian
        move = np.clip(-slope / lengths**2, problem.low - best.point, problem.high - best.point).clip(-1, 1)
        gain = -2 * slope * move - (lengths * move) ** 2
        self.converged = bool(best.stopped and gain.max() < _NEGLIGIBLE * self._variance)

        self._allowed = self._variance * stdtrit(problem.count - rank, (1 + _LEVEL) / 2) ** 2
        self._warnings: list[str] = []
        if not self.converged:
            self._warn(
                "The fit did not converge: the sum of squares was still falling where the search ended, so neither the "
                "estimates nor the intervals can be trusted. Try other guesses, bounds, or fewer unknowns."
            )
        for i, name in enumerate(problem.parameters):
            pressed = slope[i] > lengths[i] * max(lengths[i], math.sqrt(self._allowed))  # past 0, and clearly so
            if pressed and self.converged and problem.ranges[i, 0] == 0 and name not in bounded:
                self._warn(
                    f"{name} is kept positive like its guess, but the data ask for less than 0. "
                    f"If it may be negative, give bounds={{{name!r}: (None, None)}}."
                )

    def _warn(self, message: str) -> None:
        self._warnings.append(message)
        warnings.warn(message, RuntimeWarning, stacklevel=4)

    @cached_property
    def _profiles(self) -> np.ndarray:
        """The ends of each interval as coordinates: infinite if open, and NaN if the profile was lost."""
        problem, sides = self._problem, itertools.product(range(len(self.parameters)), (-1, 1))
        ends, fits = zip(*(profile_end(problem, self._minima, *side, self._allowed) for side in sides), strict=True)
        if (lowest := min(fits, key=lambda each: each.rss)).rss < self.rss - _NEGLIGIBLE * self._variance:
            better = show(dict(zip(problem.names, problem.coordinates.decode(lowest.point), strict=True)))
            self._warn(f"This is not the best fit: the sum of squares is {lowest.rss:.6g} at {better}. Start there.")
        return np.array(ends, dtype=float).reshape(-1, 2)

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """95% intervals by profile likelihood. A side that the data leave open is 0, infinite, or the bound given."""
        problem, ends = self._problem, self._profiles
        values = np.where(np.isfinite(ends), problem.coordinates.decode(ends.T).T, problem.ranges)
        return {name: (low, high) for name, (low, high) in zip(problem.names, values.tolist(), strict=True)}

    @property
    def undetermined(self) -> tuple[str, ...]:
        """The unknowns whose intervals have an open side."""
        return tuple(n for n, ends in zip(self.parameters, self._profiles, strict=True) if not np.isfinite(ends).all())

    @property
    def notes(self) -> list[str]:
        """What the data cannot determine, what went wrong, and what was assumed."""
        problem, ends = self._problem, self._profiles
        notes = list(self._warnings)
        if self.rss > _POOR * problem.count * problem.spread**2 + _NEGLIGIBLE * self._variance:
            notes.append("The fit explains less than half the counts' variance. Plot it: it may be a false minimum.")
        elif self._lone:
            notes.append("Only one start reached this minimum, so there may be a better one. Try more starts.")
        # An estimate that has run to 0 or to infinity has no effect there either, but has a limit on its other side.
        confounded = self._confounded & (np.isinf(ends).sum(axis=1) >= (1 if self._confounded.sum() > 1 else 2))
        if tied := ", ".join(np.array(problem.names)[confounded]):
            cause = "a combination of them" if confounded.sum() > 1 else "it"
            notes.append(f"The data cannot determine {tied}: {cause} can change with no effect on the fitted counts.")
        for i, name in enumerate(problem.names):
            sides = zip(("lower", "upper"), ends[i], problem.ranges[i], strict=True)
            lacking = [f"no {s} limit" + f" short of {b:g}" * math.isfinite(b) for s, end, b in sides if np.isinf(end)]
            if lacking and not confounded[i]:
                notes.append(f"The data cannot determine {name}: they set {' and '.join(lacking)}.")
            if np.isnan(ends[i]).any():
                notes.append(f"The profile of {name} could not be followed to its end, so that side is left open.")
        return notes + [_place(k, len(self.data)) + n for k, each in enumerate(problem.experiments) for n in each.notes]

    def to_frame(self) -> pd.DataFrame:
        """For each unknown its ``name``, ``estimate``, ``low`` and ``high``, and whether it is ``determined``."""
        loose = self.undetermined
        rows = [(name, self.parameters[name], *ends, name not in loose) for name, ends in self.intervals.items()]
        return pd.DataFrame(rows, columns=["name", "estimate", "low", "high", "determined"])

    def plot(self, ax: Any = None) -> Any:
        """The counts and the fitted curves. Returns the axes, or a list with those of each experiment."""
        return provider("plot_fit")(self, ax)

    def _summary(self) -> list[str]:
        counted = f"{len(self.residuals)} counts on the {self.scale} scale"
        fixed = any(len(e.estimated) + len(e.absent) < len(e.start) for e in self._problem.experiments)
        caveat = ", if the starts that were not estimated are exact" * fixed
        return [f"Sum of squares {self.rss:.6g}, over {counted}. Intervals are {_LEVEL:.0%}{caveat}.", *self.notes]

    def _tables(self) -> list[Table]:
        rows = [(name, *(show(v, 4) for v in (self.parameters[name], *ends))) for name, ends in self.intervals.items()]
        return [Table(("", "estimate", "low", "high"), rows, " ".join(self._summary()))]

    def __repr__(self) -> str:
        rows = [f"{name} = {show(self.parameters[name], 4)} {show(ends, 4)}" for name, ends in self.intervals.items()]
        return "\n".join(rows + self._summary())
