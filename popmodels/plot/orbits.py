"""Pictures of simulated runs: against time, and as orbits among the equilibria."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox, TransformedBbox

from popmodels.model.errors import ModelError, shorten, unknown
from popmodels.plot.style import COLOURS, add_legend, axes, label, pen, styled

# There are eight colours, so with many more variables than that, numbered ones share one.
_MOST_UNGROUPED = 10
_MOST_IN_LEGEND = 12  # entries; more would cover the curves
# The last moments of a blow-up would flatten all that came before. So the axis fits this share of the run, and leaves
# room for so many times its values, to show them taking off.
_BEFORE_BLOW_UP = 0.9
_HEADROOM, _LOG_HEADROOM = 3, 1000
# Fewer times than this are samples: straight lines between them would pass for the solution.
_FEWEST_JOINED = 10
_MARKER_OVERHANG = 0.03  # share of the axes' size by which a marker on the frame may stand out: more than its radius
_ORBIT_COLOURS = COLOURS[:-1]  # the last, yellow, is too faint for a thin line

_MARKERS: dict[str, dict[str, Any]] = {
    "stable": {"marker": "o"},
    "saddle": {"marker": "o", "fillstyle": "left", "markerfacecoloralt": "white"},
    "unstable": {"marker": "o", "markerfacecolor": "white"},
    "non-hyperbolic": {"marker": "D", "markerfacecolor": "0.7"},
}
_STATUS_WORDS = {"left-domain": "leaves the domain", "blow-up": "blows up"}


def select_variables(names: str | Iterable[str] | None, known: Sequence[str]) -> list[str]:
    """The variables asked for, checked against those ``known``; all of them if none is asked for."""
    chosen = list(known if names is None else [names] if isinstance(names, str) else names)
    for name in chosen:
        if name not in known:
            raise unknown("variable", name, known)
    if not chosen or len(set(chosen)) < len(chosen):
        raise ModelError(f"Name at least one variable, and each only once, not {shorten(chosen)}.")
    return chosen


def _species(run: Any) -> list[str]:
    if not (isinstance(run, xr.Dataset) and "t" in run.dims and "extinction_time" in run):
        raise ModelError(f"Expected a run from simulate(model, t), not {shorten(run)}.")
    return [str(name) for name in run["species"].values if name in run]


def mark(ax: Axes, points: Any, **style: Any) -> None:
    """Draw markers at the rows of ``points``, whole even where they sit on the edge of the axes."""
    style = {"linestyle": "none", "color": "black", "zorder": 5, **style}
    (line,) = ax.plot(*np.transpose(points), **style)
    line.set_clip_box(TransformedBbox(Bbox.unit().padded(_MARKER_OVERHANG), ax.transAxes))
    line.set_in_layout(False)


def _unjoined(run: xr.Dataset) -> dict[str, Any]:
    """The style that shows a run as points, if it has too few to be a curve."""
    few = run.sizes["t"] < _FEWEST_JOINED
    return {"linestyle": "none", "marker": "o", "markersize": 6} if few else {}


def _range_before_blow_up(times: np.ndarray, values: np.ndarray, log: bool) -> tuple[float, float]:
    early = values[:, times <= (1 - _BEFORE_BLOW_UP) * times[0] + _BEFORE_BLOW_UP * times[-1]]
    highest = max(early.max(), 0)
    if log:
        return early[early > 0].min(initial=1) / _HEADROOM, _LOG_HEADROOM * highest or 1
    return _HEADROOM * min(early.min(), 0), _HEADROOM * highest or 1


@styled()
def plot_time_series(
    run: xr.Dataset,
    ax: Axes | None = None,
    *,
    log: bool = False,
    names: Iterable[str] | Mapping[str, str] | None = None,
    legend: bool | str = "best",
) -> Axes:
    """Draw a run against time. A cross marks an extinction, and a dotted line a run that ended early.

    A run of fewer than ten times is drawn as points.

    Parameters
    ----------
    run
        From `simulate`.
    log
        Use a logarithmic scale for the densities.
    names
        The variables to draw; by default all. A mapping such as ``{"R": "prey"}`` also gives their words in the legend.
        Beyond ten, numbered ones such as N1, N2, ... share a colour.
    legend
        A Matplotlib location, ``True`` for under the axes, or ``False`` for none.
    """
    words = names if isinstance(names, Mapping) else {}
    names = select_variables(names, _species(run))
    ax = axes(ax)
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(name.rstrip("0123456789") if len(names) > _MOST_UNGROUPED else name, []).append(name)
    times, status, colours = run["t"].values, run.attrs.get("status", "completed"), {}
    if log:
        ax.set_yscale("log", nonpositive="mask")
    else:
        ax.update_datalim([(0, 0)], updatex=False)
    values = np.array([run.variables[name].values for name in names])
    if status == "blow-up":
        ax.set_ylim(_range_before_blow_up(times, values, log))
    for i, group in enumerate(groups.values()):
        style = pen(i) | ({"linewidth": 0.6, "alpha": 0.6} if len(group) > 1 else {}) | _unjoined(run)
        text = words.get(group[0], label(group[0])) + (f" to {label(group[-1])}" if len(group) > 1 else "")
        for name in group:
            colours[name] = style["color"]
            shown = name == group[0] and len(groups) <= _MOST_IN_LEGEND
            (line,) = ax.plot(times, run.variables[name].values, label=text if shown else f"_{name}", gid=name, **style)
            if not _unjoined(run):  # points need room at the frame
                line.sticky_edges.x[:] = times[[0, -1] if status == "completed" else [0]]
            line.sticky_edges.y[:] = [0]
    for name, death in zip(run["species"].values, run["extinction_time"].values, strict=True):
        if name in colours and death > times[0]:  # one that was never there does not die out
            cross = {"marker": "X", "color": colours[name], "markersize": 7, "markeredgewidth": 0}
            floor = ax.get_xaxis_transform() if log else ax.transData
            mark(ax, [(death, 0)], label="extinction", gid=f"{name} extinct", transform=floor, **cross)
    if status != "completed":
        ax.axvline(
            run.attrs["t_end"], color="0.3", linestyle=":", linewidth=1.2, label=_STATUS_WORDS.get(status, status)
        )
    quantity = label(names[0]) if len(names) == 1 else "value" if (values < 0).any() else "density"
    ax.set(xlabel="time $t$", ylabel=quantity)
    add_legend(ax, legend)
    return ax


@styled()
def mark_equilibria(ax: Axes, equilibria: Any, variables: Sequence[str], absent: Iterable[str] = ()) -> Axes:
    """Mark equilibria on axes that show two or three ``variables``, or along the zero line for one.

    Stable points are filled, saddles half filled, unstable points open, and lines of equilibria thick.
    Only those at which every species in ``absent`` is zero are drawn.
    """
    absent, padding = list(absent), [0.0] * (2 - len(variables))
    for stability, style in reversed(_MARKERS.items()):  # in a projection, a stable point must not be covered
        states = [e.state for e in equilibria if e.stability == stability and not any(e.state[v] for v in absent)]
        if states:
            points = [[state[v] for v in select_variables(variables, list(state))] + padding for state in states]
            mark(ax, points, label=stability, markersize=6.5, markeredgewidth=0.9, **style)
    for continuum in getattr(equilibria, "continua", ()):
        columns = dict(zip(continuum.variables, continuum.points.T, strict=True))
        keep = np.all([columns[v] == 0 for v in absent] or [np.ones(len(continuum.points))], axis=0)
        points = np.array([columns[v] for v in variables] + [np.zeros(len(keep))] * len(padding)).T[keep]
        if continuum.dimension == 1 and len(points) > 1:
            mark(ax, points, label="line of equilibria", linestyle="-", linewidth=2.8, zorder=4)
        elif continuum.dimension > 1 and len(points):
            mark(ax, points, label="non-isolated equilibria", marker=".", zorder=4)
    return ax


@styled()
def plot_orbits(
    runs: xr.Dataset | Iterable[xr.Dataset],
    ax: Axes | None = None,
    *,
    variables: Iterable[str] | None = None,
    equilibria: Any = (),
    labels: Sequence[str] = (),
    legend: bool | str = "best",
    **style: Any,
) -> Axes:
    """Draw orbits in two or three dimensions. A square marks each start, and a cross an early end.

    Parameters
    ----------
    runs
        One result of `simulate`, or several.
    variables
        The two or three to draw; by default the first three, or the first two on flat axes.
    equilibria
        From `equilibria`, to be marked by stability.
    labels
        A name for each run. Named runs differ in line style as well as colour.
    legend
        A Matplotlib location, ``True`` for under the axes, or ``False`` for none.
    **style
        For every line, such as ``color`` or ``linewidth``.
    """
    runs = list(runs) if isinstance(runs, Iterable) and not isinstance(runs, xr.Dataset | str) else [runs]
    if not runs or len(labels) not in (0, len(runs)):
        raise ModelError(f"Give at least one run, and a label for each or none, not {len(runs)} and {len(labels)}.")
    room = (2, 3) if ax is None else (3,) if ax.name == "3d" else (2,)
    names = _species(runs[0])[: room[-1]] if variables is None else select_variables(variables, _species(runs[0]))
    if len(names) not in room:
        raise ModelError(f"These orbits need {' or '.join(map(str, room))} variables, not {shorten(names)}.")
    paths = [
        np.transpose([run.variables[name].values for name in select_variables(names, _species(run))]) for run in runs
    ]
    ax = axes(ax, projection="3d" if len(names) == 3 else None)
    for i, (run, path) in enumerate(zip(runs, paths, strict=True)):
        if labels:
            default = pen(i) | {"label": labels[i]}
        else:
            default = {"color": _ORBIT_COLOURS[i % len(_ORBIT_COLOURS)], "label": f"_orbit {i + 1}"}
        (line,) = ax.plot(
            *path.T, **default | {"linewidth": 1.1, "zorder": 3} | _unjoined(run) | normalize_kwargs(style, Line2D)
        )
        mark(ax, path[:1], marker="s", markersize=3.5, color=line.get_color(), label=f"_start {i + 1}", zorder=4)
        if (status := run.attrs.get("status", "completed")) != "completed":
            mark(ax, path[-1:], marker="x", color=line.get_color(), label=_STATUS_WORDS.get(status, status))
    mark_equilibria(ax, equilibria, names)
    ax.set(**{f"{axis}label": label(name) for axis, name in zip("xyz", names, strict=False)})
    if ax.name == "3d":
        ax.locator_params(nbins=4)
        ax.tick_params(pad=0)
        ax.set_box_aspect(None, zoom=0.88)  # the layout does not leave room for a third label
    add_legend(ax, legend)
    return ax
