"""What the notebook behind ``popmodels analyze`` needs beside the tools: checks, time spans and its parts."""

import os
import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from IPython.display import display

from popmodels.analysis.attractors.clock import PHASES, frozen, unless_idle, with_time
from popmodels.analysis.attractors.endings import endings
from popmodels.analysis.attractors.orbit_diagram import OrbitDiagram, orbit_diagram
from popmodels.analysis.equilibria.find import Equilibria, equilibria
from popmodels.compendium.findings import bullets, paragraph
from popmodels.compendium.parameters import ANALYSIS_PARAMETERS, checked_options, injected_names
from popmodels.compendium.starts import basin_slice, choose_start, rounded, scatter_starts, start_limits
from popmodels.compendium.study import Gallery
from popmodels.compendium.tables import Output
from popmodels.compile.system import compiled_system
from popmodels.formats.files import load
from popmodels.model.display import show
from popmodels.model.errors import ModelError, shorten, unknown
from popmodels.model.model import Model, parameter_vector, start_vector
from popmodels.model.seasons import clocked, depends_on_time, seasonal
from popmodels.model.totals import restricted
from popmodels.solve.trajectory import Trajectory, integrate

__all__ = [
    "EXAMPLE",
    "Report",
    "basin_slice",
    "choose_start",
    "irregular_orbits",
    "landmarks",
    "leading",
    "scatter_starts",
    "start_limits",
    "time_span",
    "trimmed",
    "with_time",
]

EXAMPLE = Model(
    {"R": "R*(1 - R/K - P/(1 + R) - Q)", "P": "P*(b*R/(1 + R) - m - c*Q)", "Q": "Q*(R - d)"},
    {"K": 4, "b": 2, "m": 1, "c": 1.5, "d": 2},
    initial={"R": 1, "P": 1, "Q": 0.1},
)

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

# Orbit diagrams.
_LOOKS, _VALUES = 40, 300  # values at which irregular motion is sought, and at which it is drawn: a few seconds
_ORBIT_VARIABLES = 12  # with more, even the search takes minutes


class Report(Gallery):
    """One analysis. It checks the parameters in ``namespace``, the notebook's ``globals()``, and puts them back."""

    def __init__(self, namespace: dict[str, Any]) -> None:
        if wrong := [name for name in injected_names(namespace) if name not in ANALYSIS_PARAMETERS]:
            raise unknown("notebook parameter", wrong[0], ANALYSIS_PARAMETERS)
        file, vary, changes = (namespace[name] for name in ANALYSIS_PARAMETERS)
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


def time_span(model: Model, start: Mapping[str, float]) -> float:
    """A round time in which the run from ``start`` settles, ends, or oscillates about ten times."""
    n, endless = len(model.variables), depends_on_time(model) and not model.period
    model = clocked(model) if endless else seasonal(model)
    x0 = start_vector(model, start)
    slow, model = _slowest_time_scale(model, x0), restricted(model, x0)
    run = integrate(model, x0, _HORIZON * slow, rtol=_RTOL, max_steps=_STEPS)
    run, regime, end = replace(run, x=run.x[:, :n]), run.status, run.t_end
    if not endless:  # else the time itself would grow without bound
        (ending,) = endings(model, x0[None], _RTOL, _STEPS)
        regime, end = ending.regime, ending.t
    if regime == "left-domain":
        span = _AFTER_END * end
    else:
        if regime == "blow-up":
            span = _time_to_blow_up(run, end)
        elif regime in ("cycle", "irregular"):
            span = _time_for_laps(run) or _PLAIN_SPAN * slow
        else:  # at rest, or perhaps on its way there: a slow approach may outlast the run
            span = _time_to_rest(run) or _PLAIN_SPAN * slow
            if span > run.t_end:
                span = _time_for_laps(run) or min(_PLAIN_SPAN * slow, span)
    unit = 10 ** np.floor(np.log10(span or slow))
    return float(rounded(unit * np.ceil(2 * (span or slow) / unit) / 2))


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


def landmarks(model: Model) -> Equilibria:
    """For a model with time, the equilibria that it would have if that stood still. They show the variables' sizes."""
    if not depends_on_time(idle := unless_idle(model)):
        return equilibria(idle)
    return Equilibria([e for phase in PHASES for e in equilibria(frozen(model, phase))], (), "", ())


def irregular_orbits(
    model: Model, start: Mapping[str, float], name: str, low: float, high: float
) -> OrbitDiagram | None:
    """The orbit diagram over a range, if a coarse one shows irregular motion."""
    if not 2 < len(model.variables) + depends_on_time(model) <= _ORBIT_VARIABLES:
        return None
    coarse = orbit_diagram(model, name, np.linspace(low, high, _LOOKS), start, progress=False)
    if all(each.regime != "irregular" for each in coarse.attractors):
        return None
    return orbit_diagram(model, name, np.linspace(low, high, _VALUES), start, progress=False)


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
