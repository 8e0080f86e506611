"""What the notebook behind ``popmodels analyze`` needs beside the tools: checks, starts, time spans and its parts."""

import os
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from IPython.display import display

from popmodels.analysis.attractors.outcomes import in_words
from popmodels.analysis.equilibria.find import Equilibria
from popmodels.compendium.findings import Fate, bullets, paragraph
from popmodels.compendium.parameters import checked_options, injected_names
from popmodels.compendium.study import Gallery
from popmodels.compendium.tables import Output
from popmodels.compile.system import compiled_system
from popmodels.formats.files import load
from popmodels.model.display import show
from popmodels.model.errors import ModelError, shorten, unknown
from popmodels.model.model import Model, parameter_vector, start_vector
from popmodels.solve.trajectory import integrate

EXAMPLE = Model(
    {"R": "R*(1 - R/K - P/(1 + R) - Q)", "P": "P*(b*R/(1 + R) - m - c*Q)", "Q": "Q*(R - d)"},
    {"K": 4, "b": 2, "m": 1, "c": 1.5, "d": 2},
    initial={"R": 1, "P": 1, "Q": 0.1},
)
_PARAMETERS = ("model_file", "vary", "changes")
_LAPS = 10  # of an oscillation, in a picture


class Report(Gallery):
    """One analysis. It checks the parameters in ``namespace``, the notebook's ``globals()``, and puts them back."""

    def __init__(self, namespace: dict[str, Any]) -> None:
        if wrong := [name for name in injected_names(namespace) if name not in _PARAMETERS]:
            raise unknown("notebook parameter", wrong[0], _PARAMETERS)
        file, vary, changes = (namespace[name] for name in _PARAMETERS)
        if not isinstance(file, str | os.PathLike | None):
            raise ModelError(f"model_file must be the path of a .toml or .ode file, or None, not {shorten(file)}.")
        if file is None and vary is None:
            vary = ["K", 0.5, 6]
        with warnings.catch_warnings(action="ignore"):  # the notebook's own call gives them
            options = checked_options(EXAMPLE if file is None else load(file), vary, changes)
        namespace.update(options)
        self._name, self._changes = Path(file).name if file else "", options["changes"]
        self._findings: dict[str, list[str]] = {}
        self._reasons: dict[str, str] = {}
        super().__init__()

    @contextmanager
    def part(self, name: str, otherwise: str = "Left out.") -> Iterator[list[str]]:
        """Compute a part, and add its findings to the list given. A ModelError means that it does not apply."""
        self._reasons.pop(name, None)
        self._findings[name] = []
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The run stalled")  # the findings say so
            try:
                yield self._findings[name]
            except ModelError as error:
                self._reasons[name] = f"This part does not apply. {error}"
                self._findings[name].append(f"{otherwise} {error}")

    def applies(self, name: str) -> bool:
        """Whether a part was computed. If not, this shows why."""
        if name in self._reasons:
            display(paragraph(self._reasons[name]))
        return name not in self._reasons

    @contextmanager
    def drawing(self) -> Iterator[None]:
        """Draw a figure, or on a ModelError say why there is none."""
        try:
            yield
        except ModelError as error:
            plt.close("all")
            display(paragraph(f"There is no picture. {error}"))

    def findings(self) -> Output:
        """What all parts have found."""
        changed = f", with {show(self._changes)}" if self._changes else ""
        example = "an example: a prey R and two predators, of which Q harms P"
        head = paragraph(f"The model is {'that of {}' if self._name else example}{changed}.", code=self._name)
        body = bullets({name: " ".join(sentences) for name, sentences in self._findings.items() if sentences})
        return Output(f"{head.text}\n{body.text}", head.html + body.html)


def _round(values: Any, digits: int = 2) -> np.ndarray:
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"))(values)


def _usable(model: Model, states: np.ndarray) -> np.ndarray:
    """Whether each state is in the domain, with finite rates."""
    system = compiled_system(model)
    margins = system.margin(states, parameter_vector(model))
    defined = np.isfinite(system.growth(states, parameter_vector(model))) | (system.invariant & (states == 0))
    return np.where(system.strict, margins > 0, margins >= 0).all(axis=-1) & defined.all(axis=-1)


def _sizes(model: Model, equilibria: Equilibria) -> np.ndarray:
    """The largest value of each variable among the equilibria and the model's own start."""
    states = [[model.initial.get(name, 0) for name in model.variables], *([*e.state.values()] for e in equilibria)]
    states += [[*end.values()] for line in equilibria.continua for end in line.ends]
    sizes = np.abs(states).max(axis=0)
    return np.where(sizes > 0, sizes, sizes.max() or 1)


def _draw(model: Model, sizes: np.ndarray, count: int, low: float, high: float, digits: int) -> np.ndarray:
    """Up to ``count`` seeded states in the domain, from the part ``low`` to ``high`` of a box of twice the sizes."""
    shares = np.random.default_rng(0).uniform(low, high, (1000, len(sizes)))
    # Squares put more starts at low densities, where thresholds tend to lie.
    shares = np.where(compiled_system(model).density, shares**2, 2 * shares - low - high)
    for factor in (2, 0.5, 10, 0.1, 100, 0.01, 1e4, 1e-4, 1e6):  # the domain may lie elsewhere
        states = factor * sizes * shares
        if len(states := states[_usable(model, states)][: 2 * count]):
            rounded = _round(states, digits)
            return np.where(_usable(model, rounded)[:, None], rounded, states)[:count]
    raise ModelError("We found no start at which the equations are valid. Give one in the model's file.")


def scatter_starts(model: Model, equilibria: Equilibria, count: int) -> dict[str, xr.DataArray]:
    """Seeded starts for `outcomes`. The last lie beside the model's own start and its stable equilibria."""
    sizes = _sizes(model, equilibria)
    known = [model.initial] * (len(model.initial) == len(sizes)) + [
        e.state for e in equilibria if e.stability == "stable"
    ]
    near = np.reshape([[*state.values()] for state in known[: count // 4]], (-1, len(sizes)))
    # The nudge takes a start off any face or line of symmetry, on which a saddle would pass for an attractor.
    near = _round(near + (2e-3 * near + 1e-6 * sizes) * np.linspace(1, 2, len(sizes)), 4) if len(near) else near
    near = near[_usable(model, near)] if len(near) else near
    try:
        starts = np.vstack([_draw(model, sizes, count - len(near), 0.02, 1, 3), near])
    except ModelError:
        if not len(starts := near):
            raise
    return {name: xr.DataArray(x, dims="start no.") for name, x in zip(model.variables, starts.T, strict=True)}


def choose_start(model: Model, equilibria: Equilibria) -> tuple[dict[str, float], list[str]]:
    """The model's own start, or one of ours where that is missing or shows nothing, and sentences on the choice."""

    def ours() -> dict[str, float]:
        x = _draw(model, _sizes(model, equilibria), 1, 0.3, 0.6, 2)[0]
        return dict(zip(model.variables, x.tolist(), strict=True))

    if not model.initial:
        return ours(), ["The model has no start, so we chose one."]
    missing = [name for name in model.variables if name not in model.initial]
    start = (ours() if missing else {}) | dict(model.initial)
    x = start_vector(model, start)
    if not _usable(model, x):
        return ours(), ["The equations are not valid at the model's own start, so we chose another."]
    if not np.nan_to_num(compiled_system(model).field(x, parameter_vector(model))).any():
        return ours(), ["Nothing moves at the model's own start, so we chose another."]
    absent = np.array(model.variables)[compiled_system(model).invariant & (x == 0)].tolist()
    notes = [f"We chose the start of {in_words(missing)}."] * bool(missing)
    return start, notes + [f"The model's start lacks {in_words(absent)}, which can then never appear."] * bool(absent)


def time_span(model: Model, start: Mapping[str, float]) -> float:
    """A round time in which the run from ``start`` settles, ends, or oscillates about ten times."""
    x0, system = start_vector(model, start), compiled_system(model)
    with np.errstate(all="ignore"):
        rates = np.append(
            np.linalg.eigvals(np.nan_to_num(system.jacobian(x0, parameter_vector(model)), posinf=0, neginf=0)), 0
        )
        rates = np.nan_to_num(abs(np.append(rates, system.field(x0, parameter_vector(model)) / x0)), posinf=0)
    slow = 1 / min(rates[rates > 1e-12 * rates.max()], default=1)
    run = integrate(model, x0, 1e5 * slow, rtol=1e-8, max_steps=5000)
    t, x, span = run.t, run.x, 1.05 * run.t_end
    huge = t[abs(x).max(axis=1) > 1e20 * (abs(x0).max() or 1)]
    if run.status == "blow-up" and len(huge) and huge[0] < 0.99 * run.t_end:  # steady growth, up to the largest float
        span = huge[0] / 3
    elif run.status in ("completed", "stalled") and run.t_end > 0:
        swing = np.ptp(x, axis=0)
        away = t[(abs(x - x[-1]) > 0.01 * swing + 1e-7 * abs(x[-1])).any(axis=1)]
        span = 1.5 * away[-1] if len(away) else 25 * slow
        if span > run.t_end:  # it has not settled
            late = x[len(x) // 2 :]
            above = x > (late.min(axis=0) + late.max(axis=0)) / 2
            moving = np.ptp(late, axis=0) > 0.01 * swing
            rises = [t[1:][column] for column in (above[1:] & ~above[:-1]).T[moving] if column.sum() > 2]
            # Near a loop of saddles the laps grow without end, and the first few must stay visible.
            laps = [min(times[:_LAPS][-1], times[0] + 30 * (times[1] - times[0])) for times in rises]
            span = max(laps, default=min(25 * slow, span))
    unit = 10 ** np.floor(np.log10(span or slow))
    return float(_round(unit * np.ceil(2 * (span or slow) / unit) / 2))


def trimmed(run: xr.Dataset) -> xr.Dataset:
    """A run without the last moments of a blow-up, which would flatten the rest of a picture."""
    return run.sel(t=slice(0.9 * run.attrs["t_end"])) if run.attrs["status"] == "blow-up" else run


def leading(model: Model, runs: Collection[xr.Dataset], count: int) -> list[str]:
    """The ``count`` variables that stay closest to their peaks late in the runs, in the model's order."""

    def share(name: str) -> float:
        paths = [abs(run[name].values) for run in runs]
        return round(sum(x[len(x) // 2 :].max() / (x.max() or 1) for x in paths), 1)

    chosen = sorted(model.variables, key=share, reverse=True)[:count]
    return [name for name in model.variables if name in chosen]


def basin_slice(fates: list[Fate]) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """A grid over the two starting values that best tell the fates apart, and values at which to hold the others."""
    known = [fate for fate in fates if fate.regime != "unresolved"]
    if len(known) < 2:
        raise ModelError("A map of basins needs several fates, and the sample of starts did not show more than one.")
    names, starts = list(known[0].start), np.vstack([fate.starts for fate in fates])
    spread = sum(len(f.starts) * (f.starts.mean(axis=0) - starts.mean(axis=0)) ** 2 for f in known) / starts.var(axis=0)
    across = sorted(np.argsort(-spread)[:2])
    low, high = np.minimum(starts.min(axis=0), 0), np.maximum(starts.max(axis=0), 0)
    costly = len(names) > 6 or any(fate.regime in ("irregular", "blow-up", "unresolved") for fate in fates)
    count = 200 if len(across) == 1 else 18 if costly else 48
    cells = (np.arange(count) + 0.5) / count
    grid = {names[i]: _round(low[i]) + _round(high[i] - low[i]) * cells for i in across}
    # The slice goes through the middle of the smallest basin, which it would otherwise be likeliest to miss.
    middle = _round(np.median(min(known, key=lambda fate: len(fate.starts)).starts, axis=0))
    return grid, {name: float(value) for name, value in zip(names, middle, strict=True) if name not in grid}
