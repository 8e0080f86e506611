"""An explorer's runs and equilibria as plain numbers, which a page can draw with no kernel."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from popmodels.analysis.equilibria.find import equilibria
from popmodels.model.display import show
from popmodels.model.errors import ModelError
from popmodels.model.model import Model, with_start
from popmodels.model.seasons import depends_on_time
from popmodels.model.totals import describe_totals, restricted
from popmodels.plot.style import COLOURS
from popmodels.solve.simulate import StalledWarning, simulate
from popmodels.solve.workspace import Array

# A frame costs 5 to 25 ms and a few kilobytes. These keep all of them to about half a second and half a megabyte.
_FRAMES = 50  # shared among the presets
_FEWEST_STOPS, _MOST_STOPS = 6, 24  # of the slider, for one preset
_MOST_FOR_EQUILIBRIA = 3  # variables; the work doubles with each one
_MOST_STEPS = 20_000  # of the solver; a longer run is shown as stalled
_MOST_POINTS = 4000  # of a thinned run: about a hundred cycles, which fill a picture with ink

_PIXEL = 0.003  # share of a variable's range by which a thinned run may miss the whole one
_STRETCH = 64  # points, of which one is always kept: from the two ends alone, each cycle would take a pass
_DIGITS, _TIME_DIGITS = 4, 6  # finer than a pixel; time has more, since a spike can be brief
_LINE_POINTS = 24  # of a line of equilibria, which bends little
_BEFORE_BLOW_UP, _HEADROOM = 0.9, 3  # a blow-up is drawn up to so many times its values in this share of the run
_ENDINGS = {"left-domain": "left the model's domain", "blow-up": "blew up", "stalled": "stalled"}
NO_EQUILIBRIA = "The rates depend on time, so no equilibria are listed. If they repeat, use outcomes."

Case = tuple[Model, dict[str, float], float]  # with a start and an end time


def frames(
    cases: Mapping[str, Case], shown: Sequence[str], key: str | None, reach: tuple[float, float], log: bool
) -> dict[str, Any]:
    """For each named case, a frame at its own value of the parameter ``key`` and at round values within ``reach``.

    Each of the result's ``presets`` has ``stops``, which are places in ``frames``, and its ``own`` place among them.
    """
    names = list(shown[: len(COLOURS)])
    families = {_identity(case, key) for case in cases.values()}  # cases that differ only in the key share frames
    count = int(np.clip(_FRAMES // len(families), _FEWEST_STOPS, _MOST_STOPS))
    ticks = MaxNLocator(count, steps=[1, 2, 2.5, 4, 5, 10]).tick_values(*reach)
    values = {float(f"{value:.12g}") for value in np.clip(ticks, *reach)}
    made: dict[str, dict[str, Any]] = {}
    known: dict[Any, dict[str, Any]] = {}
    presets = []
    for title, (model, start, end) in cases.items():
        own = model.parameters[key] if key else None
        stops: list[Any] = sorted({own, *values}) if key else [own]
        places = []
        for value in stops:
            case = (model.with_parameters({key: value}) if key else model, start, end)
            if (identity := _identity(case)) not in made:
                made[identity] = {"value": value, **_frame(case, names, log, known)}
            places.append(list(made).index(identity))
        fixed = {name: v for name, v in model.parameters.items() if name != key and not np.ndim(v)}
        setting = f"Start: {show({name: start[name] for name in names})}." + f" Fixed: {show(fixed)}." * bool(fixed)
        presets.append({"name": title, "setting": setting, "stops": places, "own": stops.index(own)})
    about = {"key": key, "names": names, "others": len(model.variables) - len(names), "log": log, "colours": COLOURS}
    return about | {"presets": presets, "frames": list(made.values())}


def _identity(case: Case, apart_from: str | None = None) -> str:
    model, start, end = case
    parameters = [np.asarray(v, float).tolist() for name, v in model.parameters.items() if name != apart_from]
    return repr((parameters, [float(start[name]) for name in model.variables], float(end)))


def _frame(case: Case, names: list[str], log: bool, known: dict[Any, dict[str, Any]]) -> dict[str, Any]:
    """One run and the equilibria beside it, or else the ``error`` that prevents it. ``known`` keeps equilibria."""
    model, start, end = case
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            warnings.simplefilter("ignore", StalledWarning)  # the status says so, without advice for a programmer
            run = simulate(model, end, start, max_steps=_MOST_STEPS)
            started = with_start(model, start)
            if (setting := (model, describe_totals(restricted(started)))) not in known:
                known[setting] = _equilibria(started, names)
    except ModelError as error:
        return {"error": str(error)}
    times, values = run["t"].values, np.array([run.variables[name].values for name in names])
    status, cautions = run.attrs["status"], [str(warning.message) for warning in caught]
    if status in _ENDINGS:
        cautions.insert(0, f"The run ended early: it {_ENDINGS[status]} at t = {show(run.attrs['t_end'], _DIGITS)}.")
    ending = f"At t = {show(times[-1], _DIGITS)}: {show(dict(zip(names, values[:, -1], strict=True)), _DIGITS)}."
    drawn = np.isfinite(values).all(axis=0)
    if status == "blow-up":  # its last moments would flatten all that came before
        drawn &= abs(values).max(axis=0) <= _HEADROOM * abs(values[:, times <= _BEFORE_BLOW_UP * times[-1]]).max()
    times, values = times[drawn], values[:, drawn]
    kept = thinned(times, np.vstack([values, np.log(np.maximum(values, np.finfo(float).tiny))]) if log else values)
    if len(kept) > _MOST_POINTS:
        kept = kept[:_MOST_POINTS]
        cautions.append(f"It is drawn only until t = {show(times[kept[-1]], _DIGITS)}.")
    curves = {"t": _short(times[kept], _TIME_DIGITS), "run": [_short(row) for row in values[:, kept]]}
    return curves | {"end": end, "ending": ending, "caution": " ".join(cautions)} | known[setting]


def thinned(times: Array, values: Array) -> np.ndarray:
    """The places in a run between which straight lines stay within a pixel of every row of ``values``."""
    sizes = np.maximum(np.ptp(values, axis=1), _PIXEL * abs(values).max(axis=1))  # rounding noise is no detail
    scaled = values / np.where(sizes > 0, sizes, 1)[:, None]
    kept = np.unique([*range(0, len(times), _STRETCH), len(times) - 1])
    while True:  # each stretch that misses by too much gains its worst point
        miss = np.max([abs(row - np.interp(times, times[kept], row[kept])) for row in scaled], axis=0)
        miss[kept] = 0
        worst = np.repeat(np.maximum.reduceat(miss, kept), np.diff(kept, append=len(times)))
        if not len(more := np.flatnonzero((miss == worst) & (miss > _PIXEL))):
            return kept
        kept = np.union1d(kept, more)


def _equilibria(model: Model, names: list[str]) -> dict[str, Any]:
    if depends_on_time(model):
        return {"equilibria": [], "lines": [], "note": NO_EQUILIBRIA}
    if len(model.variables) > _MOST_FOR_EQUILIBRIA:
        note = f"This page shows equilibria for up to {_MOST_FOR_EQUILIBRIA} variables."
        return {"equilibria": [], "lines": [], "note": note}
    found = equilibria(model)
    columns = [model.variables.index(name) for name in names]
    points = [{"state": _short([e.state[name] for name in names]), "stability": e.stability} for e in found]
    lines = []
    for line in (each.points for each in found.continua if each.dimension == 1):
        lines.append([_short(row) for row in line[np.linspace(0, len(line) - 1, _LINE_POINTS, dtype=int)].T[columns]])
    notes = [f"There is a {continuum}." for continuum in found.continua]
    notes += [f"Only states with {total} are considered." for total in found.totals]
    return {"equilibria": points, "lines": lines, "note": " ".join([*notes, found.note]).strip()}


def _short(values: Any, digits: int = _DIGITS) -> list[float]:
    return [float(f"{value:.{digits}g}") for value in np.asarray(values).tolist()]
