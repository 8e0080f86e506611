"""What the notebook behind ``popmodels analyze`` needs beside the tools: checks, starts, time spans and its parts."""

import os
import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from IPython.display import display

from popmodels.analysis.attractors.endings import endings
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
from popmodels.solve.trajectory import Trajectory, integrate

EXAMPLE = Model(
    {"R": "R*(1 - R/K - P/(1 + R) - Q)", "P": "P*(b*R/(1 + R) - m - c*Q)", "Q": "Q*(R - d)"},
    {"K": 4, "b": 2, "m": 1, "c": 1.5, "d": 2},
    initial={"R": 1, "P": 1, "Q": 0.1},
)
_PARAMETERS = ("model_file", "vary", "changes")

# Starts. They are drawn as shares of a box, whose sides are twice the variables' sizes if that meets the domain.
_BOXES = (2, 0.5, 10, 0.1, 100, 0.01, 1e4, 1e-4, 1e6)  # else ever further from that, in turn larger and smaller
_DRAWS = 1000  # in each box, so that a domain that fills a few percent of it still gives enough
_SCATTERED, _CENTRAL = (0.02, 1), (0.3, 0.6)  # shares for a sample, kept off the faces; and for one typical start
_KNOWN_SHARE = 4  # at most one start in so many lies beside a known state, so that the counts still reflect the basins
_NUDGE, _NUDGE_FROM_ZERO = 2e-3, 1e-6  # of a value, enough to survive rounding to four digits; and of its size
# The length of a picture. These were set by eye.
_RTOL, _STEPS = 1e-8, 5000  # of the runs that measure it: far more laps than a picture holds
_ZERO_RATE = 1e-12  # of the fastest rate at the start: less is rounding, and sets no time scale
_HORIZON, _PLAIN_SPAN = 1e5, 25  # in the slowest time scale: the longest run, and the span if it shows no better one
_VISIBLE, _NOISE = 0.01, 1e-7  # a change shows if it exceeds this share of the swing, and this share of the value
_AFTER_REST, _AFTER_END = 1.5, 1.05  # the picture goes on so much longer, to show that the run has settled or ended
_HUGE = 1e20  # times the start; a third of the time to reach this leaves a millionfold growth in the picture
_SUDDEN = 0.99  # a run that gets so large only after this share of its time has a true singularity
_LAPS, _LONGEST_LAPS = 10, 30  # of an oscillation; and in lengths of its first lap, as laps near saddles grow for ever
_BEFORE_BLOW_UP = 0.9  # the share of such a run that is drawn
# Maps of basins.
_CELLS_LINE, _CELLS_SIDE, _CELLS_COSTLY = 200, 48, 18  # each keeps a map to a few seconds
_COSTLY_VARIABLES = 6  # with more, as with fates that take many steps to tell, a map gets the coarse grid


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
        self._module = namespace.get("__name__", "<string>")  # as the warnings module names it
        self._findings: dict[str, list[str]] = {}
        self._reasons: dict[str, str] = {}
        super().__init__()

    @contextmanager
    def part(self, name: str, otherwise: str = "Left out.") -> Iterator[list[str]]:
        """Compute a part, and add its findings to the list given. A ModelError means that it does not apply."""
        self._reasons.pop(name, None)
        self._findings[name] = []
        with warnings.catch_warnings():
            # `simulate` warns its caller, the notebook, of a stalled run. The findings say that already.
            warnings.filterwarnings("ignore", category=RuntimeWarning, module=re.escape(self._module) + "$")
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
    system, p = compiled_system(model), parameter_vector(model)
    defined = np.isfinite(system.growth(states, p)) | (system.invariant & (states == 0))
    return system.inside(states, p) & defined.all(axis=-1)


def _sizes(model: Model, equilibria: Equilibria) -> np.ndarray:
    """The largest value of each variable among the equilibria and the model's own start."""
    states = [[model.initial.get(name, 0) for name in model.variables], *([*e.state.values()] for e in equilibria)]
    states += [[*end.values()] for line in equilibria.continua for end in line.ends]
    sizes = np.abs(states).max(axis=0)
    return np.where(sizes > 0, sizes, sizes.max() or 1)


def _draw(model: Model, sizes: np.ndarray, count: int, low: float, high: float, digits: int) -> np.ndarray:
    """Up to ``count`` seeded states in the domain, from the part ``low`` to ``high`` of a box of twice the sizes."""
    shares = np.random.default_rng(0).uniform(low, high, (_DRAWS, len(sizes)))
    # Squares put more starts at low densities, where thresholds tend to lie.
    shares = np.where(compiled_system(model).density, shares**2, 2 * shares - low - high)
    for factor in _BOXES:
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
    near = np.reshape([[*state.values()] for state in known[: count // _KNOWN_SHARE]], (-1, len(sizes)))
    # The nudge takes a start off any face or line of symmetry, on which a saddle would pass for an attractor.
    if len(near):
        near = _round(near + (_NUDGE * near + _NUDGE_FROM_ZERO * sizes) * np.linspace(1, 2, len(sizes)), digits=4)
        near = near[_usable(model, near)]
    try:
        starts = np.vstack([_draw(model, sizes, count - len(near), *_SCATTERED, digits=3), near])
    except ModelError:
        if not len(starts := near):
            raise
    return {name: xr.DataArray(x, dims="start no.") for name, x in zip(model.variables, starts.T, strict=True)}


def choose_start(model: Model, equilibria: Equilibria) -> tuple[dict[str, float], list[str]]:
    """The model's own start, or one of ours where that is missing or shows nothing, and sentences on the choice."""

    def ours() -> dict[str, float]:
        x = _draw(model, _sizes(model, equilibria), 1, *_CENTRAL, digits=2)[0]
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
    x0 = start_vector(model, start)
    slow = _slowest_time_scale(model, x0)
    (ending,) = endings(model, x0[None], _RTOL, _STEPS)
    if ending.regime == "left-domain":
        span = _AFTER_END * ending.t
    else:
        run = integrate(model, x0, _HORIZON * slow, rtol=_RTOL, max_steps=_STEPS)
        if ending.regime == "blow-up":
            span = _time_to_blow_up(run, ending.t)
        elif ending.regime in ("cycle", "irregular"):
            span = _time_for_laps(run) or _PLAIN_SPAN * slow
        else:  # at rest, or perhaps on its way there: a slow approach may outlast the run
            span = _time_to_rest(run) or _PLAIN_SPAN * slow
            if span > run.t_end:
                span = _time_for_laps(run) or min(_PLAIN_SPAN * slow, span)
    unit = 10 ** np.floor(np.log10(span or slow))
    return float(_round(unit * np.ceil(2 * (span or slow) / unit) / 2))


@np.errstate(all="ignore")
def _slowest_time_scale(model: Model, x: np.ndarray) -> float:
    """From the eigenvalues and the relative rates of change at a state."""
    system, p = compiled_system(model), parameter_vector(model)
    eigenvalues = np.linalg.eigvals(np.nan_to_num(system.jacobian(x, p), posinf=0, neginf=0))
    rates = np.nan_to_num(np.append(abs(eigenvalues), abs(system.field(x, p) / x)), posinf=0)
    return float(1 / min(rates[rates > _ZERO_RATE * rates.max()], default=1))


def _time_to_blow_up(run: Trajectory, end: float) -> float:
    """Just beyond a singularity at ``end``; but steady growth, which ends only at the largest float, is cut early."""
    huge = run.t[abs(run.x).max(axis=1) > _HUGE * (abs(run.x[0]).max() or 1)]
    return huge[0] / 3 if len(huge) and huge[0] < _SUDDEN * end else _AFTER_END * end


def _time_to_rest(run: Trajectory) -> float:
    """Somewhat beyond the last time at which the run is visibly away from its last state; 0 if it never is."""
    visible = _VISIBLE * np.ptp(run.x, axis=0) + _NOISE * abs(run.x[-1])
    return _AFTER_REST * run.t[(abs(run.x - run.x[-1]) > visible).any(axis=1)].max(initial=0)


def _time_for_laps(run: Trajectory) -> float:
    """The time in which each variable that goes on oscillating does so often enough; 0 if there is none."""
    late = run.x[len(run.x) // 2 :]
    above = run.x > (late.min(axis=0) + late.max(axis=0)) / 2
    moving = np.ptp(late, axis=0) > _VISIBLE * np.ptp(run.x, axis=0)
    rises = [run.t[1:][column] for column in (above[1:] & ~above[:-1]).T[moving] if column.sum() > 2]
    return max((min(t[:_LAPS][-1], t[0] + _LONGEST_LAPS * (t[1] - t[0])) for t in rises), default=0.0)


def trimmed(run: xr.Dataset) -> xr.Dataset:
    """A run without the last moments of a blow-up, which would flatten the rest of a picture."""
    return run.sel(t=slice(_BEFORE_BLOW_UP * run.attrs["t_end"])) if run.attrs["status"] == "blow-up" else run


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
    costly = len(names) > _COSTLY_VARIABLES or any(
        fate.regime in ("irregular", "blow-up", "unresolved") for fate in fates
    )
    count = _CELLS_LINE if len(across) == 1 else _CELLS_COSTLY if costly else _CELLS_SIDE
    cells = (np.arange(count) + 0.5) / count
    grid = {names[i]: _round(low[i]) + _round(high[i] - low[i]) * cells for i in across}
    # The slice goes through the middle of the smallest basin, which it would otherwise be likeliest to miss.
    middle = _round(np.median(min(known, key=lambda fate: len(fate.starts)).starts, axis=0))
    return grid, {name: float(value) for name, value in zip(names, middle, strict=True) if name not in grid}
