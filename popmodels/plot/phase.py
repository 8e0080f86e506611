"""The phase portrait of a model: a line for one variable, a plane for two, and a face or a projection for more."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.ticker import MaxNLocator

from popmodels.analysis.equilibria.find import equilibria as find_equilibria
from popmodels.compile.system import compiled_system
from popmodels.model.errors import ModelError, interval, shorten
from popmodels.model.model import Model, parameter_vector, read_start, require_model, start_vector, with_start
from popmodels.model.seasons import clocked, depends_on_time
from popmodels.model.totals import describe_totals, restricted, total_weights
from popmodels.plot.flow import Plane
from popmodels.plot.orbits import mark, mark_equilibria, plot_orbits, plot_time_series, select_variables
from popmodels.plot.sections import section
from popmodels.plot.style import COLOURS, add_legend, axes, label, pen, styled
from popmodels.solve.simulate import simulate
from popmodels.solve.workspace import Array

# The default time
_TIME_CONSTANTS = 25  # of the slowest rate: a decay is over, and an oscillation has turned four times
_ZERO_RATE = 1e-6  # an eigenvalue below this share of the largest is taken for zero, which sets no time
_SLOWEST_RATE = 0.02  # share of the fastest; waiting for slower ones would squeeze all fast motion out of sight
_SEASONS = 20  # enough for a transient to fade, and few enough to tell apart
_PLAIN_TIME = 100.0  # with no eigenvalue to go by: long, for rates of order 1

# The default limits, as multiples of what they must hold. They balance empty space against crowding at the frame.
SPARE = 1.04  # any range, so that a marker at its end is whole
_ORBIT_ROOM = 1.06
_EQUILIBRIUM_ROOM = 1.1
_INTERIOR_ROOM = 1.35  # orbits turn about an equilibrium where all are present
_SIGNED_ROOM = 0.3  # share of its range that is added at both ends of a signed variable, which no axis bounds

# The phase line
_LINE_POINTS = 801  # two for each pixel
_LINE_ARROWS = 16  # several between neighbouring equilibria, without running together
# A pole must not flatten the rest. The bulk of the rates lies between these percentiles, and those further from its
# middle than so many times its width are left out.
_BULK, _OUTLIER = (2, 98), 2

_UNDER_MARKER = 0.02  # share of the box within which an orbit looks to have reached an equilibrium
_MOST_NAMED_ABSENT = 3  # variables in the note on a face, which must fit one line
_BACKING = {"facecolor": "white", "alpha": 0.85, "linewidth": 0, "pad": 1}


def time_scale(equilibria: Any, period: float | None = None) -> float:
    """A round time in which orbits settle or turn a few times, judged by the eigenvalues, or some seasons."""
    if period:
        return _SEASONS * period
    rates = np.array([abs(value) for e in equilibria for value in e.eigenvalues if np.isfinite(value)])
    rates = rates[rates > _ZERO_RATE * rates.max(initial=0)]
    if not len(rates):
        return _PLAIN_TIME
    slowest = max(rates.min(), _SLOWEST_RATE * rates.max())
    return float(f"{_TIME_CONSTANTS / slowest:.1g}")


def round_range(low: float, high: float, steps: int = 10) -> tuple[float, float]:
    """A range with round ends that holds zero and the given one, with a little to spare."""
    low, high = SPARE * min(low, 0), SPARE * max(high, 0)
    if low == high:
        return 0.0, 1.0
    ticks = MaxNLocator(steps, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high)
    return float(ticks[0]), float(ticks[-1])


def _limits(model: Model, names: list[str], given: Any, states: list[Array], runs: list[xr.Dataset]) -> Array:
    """The ranges given, and for the others ones that hold the equilibria and the orbits."""
    if not isinstance(given, Mapping):
        pairs: Any = [] if given is None else np.atleast_2d(np.array(given, dtype=object))
        if given is not None and len(pairs) != len(names):
            raise ModelError(f"limits needs one (low, high) for each of {', '.join(names)}, not {shorten(given)}.")
        given = dict(zip(names, pairs, strict=False))
    box = {
        name: interval(given[name], f"range in limits for {name}") for name in given if select_variables(name, names)
    }
    return np.array([box.get(name) or _fitting_range(model, name, len(names), states, runs) for name in names])


def _fitting_range(
    model: Model, name: str, dimensions: int, states: list[Array], runs: list[xr.Dataset]
) -> tuple[float, float]:
    """A round range of one variable that holds zero, the equilibria and the orbits."""
    column, values = model.variables.index(name), [0.0]
    for state in states:
        values.append(state[column] * (_INTERIOR_ROOM if state.all() and dimensions > 1 else _EQUILIBRIUM_ROOM))
    for run in runs:
        path = run.variables[name].values
        if run.attrs["status"] == "blow-up":  # no range would hold more than its start
            path = path[:1]
        values += [_ORBIT_ROOM * np.nanmin(path), _ORBIT_ROOM * np.nanmax(path)]
    low, high = min(values), max(values)
    if not compiled_system(clocked(model)).density[column]:
        room = _SIGNED_ROOM * (high - low) or 1
        low, high = low - room, high + room
    return round_range(low, high)


def _draw_curve(ax: Axes, points: Array, text: str, **style: Any) -> None:
    if np.isfinite(points).any():
        ax.plot(*points.T, label=text, **style)


def _draw_line(ax: Axes, model: Model, name: str, limits: Array) -> None:
    """The rate against the variable, with arrows along the zero line."""
    system, p = compiled_system(model), parameter_vector(model)
    x = np.linspace(limits[0], limits[1], _LINE_POINTS)
    states = np.outer(x, np.array(model.variables) == name)
    rate = np.where(system.inside(states, p), system.field(states, p)[:, model.variables.index(name)], np.nan)
    rate[~np.isfinite(rate)] = np.nan
    if np.isnan(rate).all():
        raise ModelError(f"The model is not defined anywhere from {name} = {x[0]:g} to {x[-1]:g}. Give other limits.")
    low, high = np.nanpercentile(rate, _BULK)
    rate[abs(rate - (low + high) / 2) > _OUTLIER * (high - low)] = np.nan
    ax.axhline(0, color="0.6", linewidth=0.7, gid="zero")
    ax.plot(x, rate, color=COLOURS[0], label="_rate")
    spacing = _LINE_POINTS // _LINE_ARROWS
    arrows = slice(spacing // 2, None, spacing)
    for sign, marker in ((1, ">"), (-1, "<")):
        places = x[arrows][np.sign(rate[arrows]) == sign]
        mark(ax, np.column_stack([places, 0 * places]), marker=marker, markersize=4, color="0.5", label="_flow")
    ax.set(ylim=round_range(np.nanmin(rate), np.nanmax(rate)), ylabel=f"rate of change of {label(name)}")


@styled()
def plot_phase_plane(
    model: Model,
    ax: Axes | None = None,
    *,
    variables: Iterable[str] | None = None,
    limits: Any = None,
    starts: Any = None,
    t: float | None = None,
    face: bool | None = None,
    nullclines: bool = True,
    flow: bool = True,
    separatrices: bool = True,
    legend: bool | str = True,
    equilibria: Any = None,
) -> Axes:
    """Draw the nullclines, flow, equilibria, separatrices and some orbits, and shade what is outside the domain.

    Nullclines are those of the per-capita rates, so the axes themselves are not drawn as nullclines.
    With a conserved total or frequencies, the picture is of the states that have the totals of the starts, if those
    agree. Where the totals fix the other variables, as ``R = N - S - I``, it is a whole phase plane.
    With time in the rates only orbits are drawn, since all the rest would move; one variable is drawn over time.

    Parameters
    ----------
    variables
        The two to draw; by default the first two. For one, the picture is its rate above a phase line.
    limits
        ``[(low, high), (low, high)]``, or a mapping from names to such pairs. By default all equilibria and orbits fit.
    starts
        Where orbits begin: a list of starts, or of runs from `simulate`. By default the model's own start, if any.
    t
        How long orbits run; by default a time that suits the eigenvalues.
    face
        With further variables: true for the face where they are zero, false for a projection of the orbits and
        equilibria. By default the face, unless ``starts`` are given or the flow leaves it. The picture says which.
    nullclines, flow, separatrices
        Whether to draw each.
    legend
        ``True`` for under the axes, a Matplotlib location, or ``False`` for none.
    equilibria
        The result of `equilibria`, if it is at hand.
    """
    names = select_variables(variables, require_model(model).variables)[: 2 if variables is None else None]
    if len(names) > 2 or (ax is not None and ax.name == "3d"):
        raise ModelError("A phase plane has one or two variables and flat axes. For three, use plot_orbits.")
    if depends_on_time(model):
        return _draw_driven(model, ax, names, limits, starts, t, legend)
    others = [name for name in model.variables if name not in names]
    whole = _starting_with(model, _starts(model, starts, []))
    reduced = section(whole, names) if face is None else None
    if face is None and len(names) > 1 and restricted(whole) is not whole:
        face = False  # the start, moved to a face, would have other totals
    face = reduced is None and _shows_face(model, others, face, starts)
    absent = others if face else []
    starts = _starts(model, starts, absent)
    model = _starting_with(model, starts) if absent else whole
    found = find_equilibria(model) if equilibria is None else equilibria
    t = time_scale(found) if t is None else t
    runs = [start if isinstance(start, xr.Dataset) else simulate(model, t, start) for start in starts]
    states = [np.array(list(e.state.values())) for e in found]
    along = [np.array(list(end.values())) for line in getattr(found, "continua", ()) for end in line.ends]
    hidden = [model.variables.index(name) for name in absent]
    states, along = ([point for point in points if not point[hidden].any()] for points in (states, along))
    box = _limits(model, names, limits, states + along, runs)

    ax = axes(ax)
    if len(names) == 1:
        _draw_line(ax, reduced or model, names[0], box[0])
    else:
        if reduced:
            points = [state[[model.variables.index(name) for name in names]] for state in states]
            _draw_plane(ax, Plane(reduced, names, box), names, points if separatrices else [], nullclines, flow)
        elif not others and len(total_weights(restricted(model))) == 1:
            _draw_total(ax, model, names, box, nullclines, flow)
        elif face:
            _draw_plane(ax, Plane(model, names, box), names, states if separatrices else [], nullclines, flow)
        if runs:
            plot_orbits(runs, ax, variables=names, legend=False, color=COLOURS[2], label="orbit")
        ax.set(ylim=box[1], ylabel=label(names[1]))
    mark_equilibria(ax, found, names, absent)
    ax.set(xlim=box[0], xlabel=label(names[0]))
    notes = []
    if others and not reduced:
        zeros = " = ".join(map(label, others)) + " = 0" if len(others) <= _MOST_NAMED_ABSENT else "all others absent"
        notes.append(f"face {zeros}; stability in the whole model" if face else "projection")
    notes += [f"on {total}" for total in describe_totals(restricted(model))]
    if len(names) > 1 and (ends := _cut_short(runs, found, names, box)):
        notes.append(f"orbit only until t = {min(ends):g}")
    if notes:
        _note(ax, notes)
    add_legend(ax, legend)
    return ax


def _draw_driven(
    model: Model, ax: Axes | None, names: list[str], limits: Any, starts: Any, t: float | None, legend: bool | str
) -> Axes:
    """The orbits of a model with time, and why there is nothing else."""
    if starts is None and len(model.initial) < len(model.variables):
        raise ModelError("Rates that depend on time have no fixed nullclines or flow. Give starts, to draw orbits.")
    starts, t = _starts(model, [model.initial] if starts is None else starts, []), t or time_scale((), model.period)
    runs = [start if isinstance(start, xr.Dataset) else simulate(model, t, start) for start in starts]
    box, ax = _limits(model, names, limits, [], runs), axes(ax)
    for run in runs:
        if len(names) == 1:
            plot_time_series(run, ax, names=names, legend=False)
        else:
            plot_orbits([run], ax, variables=names, legend=False, color=COLOURS[2], label="orbit")
    ax.set(ylim=box[-1], ylabel=label(names[-1]), **({"xlim": box[0]} if len(names) > 1 else {}))
    _note(ax, ["no nullclines or equilibria: the rates depend on time"])
    add_legend(ax, legend)
    return ax


def _note(ax: Axes, lines: list[str]) -> None:
    corner: dict[str, Any] = {"transform": ax.transAxes, "ha": "right", "va": "top"}
    ax.text(0.99, 0.99, "\n".join(lines), fontsize=8.5, bbox=_BACKING, zorder=6, **corner)


def _cut_short(runs: list[xr.Dataset], found: Any, names: list[str], box: Array) -> list[float]:
    """The end times of orbits that stop away from the stable equilibria, whose slowest decay takes longer."""
    stable = [e for e in found if e.stability == "stable"]
    slowest = min((-value.real for e in stable for value in e.eigenvalues), default=np.inf)
    ends = []
    for run in runs:
        last = np.array([run.variables[name].values[-1] for name in names])
        gaps = [(abs(last - [e.state[name] for name in names]) / np.ptp(box, axis=1)).max() for e in stable]
        times = run["t"].values
        if min(gaps, default=0) > _UNDER_MARKER and slowest * (times[-1] - times[0]) < 1:
            ends.append(float(times[-1]))
    return ends


def _shows_face(model: Model, others: list[str], asked: bool | None, starts: Any) -> bool:
    """Whether the picture is of the face where the ``others`` are zero, rather than a projection."""
    invariant = dict(zip(model.variables, compiled_system(model).invariant, strict=True))
    leaky = [name for name in others if not invariant[name]]
    if not others or len(others) == len(model.variables) - 1:  # there is nothing to project, or only a line to show it
        face = True
    else:
        face = (starts is None and not leaky) if asked is None else asked
    if face and leaky:
        raise ModelError(f"The flow leaves the face {leaky[0]} = 0. Draw a projection of two variables: face=False.")
    return face


def _starts(model: Model, starts: Any, absent: Sequence[str]) -> list[Any]:
    """Each start as a mapping with the ``absent`` species at zero, and each run as it is."""
    zeros = dict.fromkeys(absent, 0.0)
    if starts is None:
        start = {**model.initial, **zeros}
        complete = len(start) == len(model.variables)
        usable = complete and compiled_system(model).inside(start_vector(model, start), parameter_vector(model))
        starts = [start] if usable else []
    starts = [starts] if isinstance(starts, Mapping | str) or not np.iterable(starts) else list(starts)
    if any(isinstance(start, Real) for start in starts):  # bare numbers: one start, or several on a line
        starts = [starts] if len(model.variables) > 1 else [[start] for start in starts]
    return [s if isinstance(s, xr.Dataset) else read_start(model, s) | zeros for s in starts]


def _starting_with(model: Model, starts: list[Any]) -> Model:
    """The model with a start that has the totals of all the ``starts``, or with none if they differ."""
    models = []
    for start in starts:
        if isinstance(start, xr.Dataset):
            start = {name: start.variables[name].values[0] for name in model.variables if name in start}
        models.append(with_start(model, {**model.initial, **start}))
    if len({describe_totals(restricted(each)) for each in models}) > 1:
        return with_start(model, None)
    return models[0] if models else model


def _draw_total(ax: Axes, model: Model, names: list[str], box: Array, nullclines: bool, flow: bool) -> None:
    """The line on which a total keeps two variables, and the flow along it. Off it, frequencies mean nothing."""
    if restricted(model, conserved=False) is model:
        _draw_plane(ax, Plane(model, names, box), names, [], nullclines, flow)
    order = [model.variables.index(name) for name in names]
    (weights,), start = total_weights(restricted(model))[:, order], start_vector(model)[order]
    axis = int(weights[1] == 0)  # the line is drawn over the first axis, unless it stands upright on that
    direction = np.array([weights[1], -weights[0]]) / (weights[1] or -weights[0])
    points = start + np.outer(np.linspace(box[axis, 0], box[axis, 1], _LINE_POINTS) - start[axis], direction)
    system, p = compiled_system(model), parameter_vector(model)
    states = points[:, order]
    inside = system.inside(states, p) & (states[:, system.density] >= 0).all(axis=1)
    ax.plot(*points[inside].T, color="0.6", linewidth=1, label="_total", zorder=1.5)
    spacing = _LINE_POINTS // _LINE_ARROWS
    for k in np.flatnonzero(inside)[spacing // 2 :: spacing] if flow else ():
        if (sign := np.sign(system.field(states[k], p)[order[axis]])) in (-1, 1):
            arrow = {"arrowstyle": "-|>", "color": "0.5", "shrinkA": 0, "shrinkB": 0}
            ax.annotate("", points[k], points[k] - sign * (points[1] - points[0]), arrowprops=arrow, zorder=3.5)


def _draw_plane(ax: Axes, plane: Plane, names: list[str], states: list[Array], nullclines: bool, flow: bool) -> None:
    if flow:
        lines, heads = plane.streamlines()
        _draw_curve(ax, lines, "_flow", color="0.75", linewidth=0.55, zorder=1)
        ax.add_collection(PolyCollection(list(heads), facecolors="0.62", linewidths=0, label="_flow", zorder=1))
    for i, name in enumerate(names if nullclines else ()):
        _draw_curve(ax, plane.nullcline(i), f"{label(name)} nullcline", linewidth=1.7, **pen(i))
    stable, unstable = plane.separatrices(states)
    _draw_curve(ax, stable, "stable manifold", color="black", linewidth=1.1, linestyle=pen(2)["linestyle"], zorder=2.5)
    _draw_curve(ax, unstable, "unstable manifold", color=COLOURS[3], linestyle=pen(3)["linestyle"], zorder=2.5)
    room = plane.room(plane.grid)
    if room.min() < 0 or not plane.inside(plane.grid).any():  # all of a face may lie on an edge that is left out
        x, y = np.moveaxis(plane.place(plane.grid), -1, 0)
        ax.contourf(x, y, room, levels=[-np.inf, 0], colors=["0.88"], zorder=0).set_gid("outside")
        ax.fill([], [], color="0.88", label="outside the domain")
