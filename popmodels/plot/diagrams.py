"""Bifurcation diagrams, drawn as the field does: solid for stable, dashed for unstable, and labelled points."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import Affine2D

from popmodels.analysis.attractors.orbit_diagram import OrbitDiagram
from popmodels.analysis.continuation.curves import Curves
from popmodels.analysis.continuation.diagram import Diagram
from popmodels.analysis.continuation.zip import Zip
from popmodels.analysis.tracing.point import Point
from popmodels.model.errors import ModelError, unknown
from popmodels.plot.style import COLOURS, LINE_STYLES, add_legend, axes, label, styled

_SHORT_SEGMENT = 1e-5  # share of a branch's width: far below a pixel, so not worth a line style of its own
_RUNAWAY_STRETCH = 0.03  # share of the range, at an unbounded end, that is left out of the height of the axes
_PADDING = 0.06  # share of the height that is added above and below: room for the letters of a point
_LOG_RATIO = 1000  # a range this wide gets a logarithmic axis, or its first decade would lie within a few pixels
_ZIP_LINES = 25  # by default: they read as a surface, and can still be told apart
_CONSTANT = 1e-6  # a variable that changes by less than this share along a line does so only by the error of tracing
_DOT_SIZES = (0.9, 3.5)  # in printer's points: the least that prints well, and the most that still looks like a dot
_DOTS_WIDTH = 400  # between those, the columns of an orbit diagram share this width, about that of the axes
_CLOUD_DOT = 0.6  # irregular motion has dots of this share of the size, so that its dense bands show

# Placing the letters of a point, in printer's points
_POINTS_PER_INCH = 72
_SIDES = np.array([(-8, 8), (8, 8), (0, 10), (8, -9), (-8, -9), (0, -11), (12, 0), (-12, 0), (0, 19)])  # best first
_CLEARANCE = 7  # from any ink: half the width of two letters, so that a side with as much is as good as any
_LETTER_INK = np.mgrid[-6:7:3, -4:5:4].reshape(2, -1).T  # dots that cover two letters
_DOTS_PER_LINE = 300  # that stand for its ink: closer than the clearance, even right across the axes

_NO_ATTRACTOR = {
    "unresolved": ("|", "not settled"),
    "blow-up": ("^", "blow-up"),
    "left-domain": ("x", "left the domain"),
}
_MARKS = {
    "fold": ("F", "o", "fold"),
    "transcritical": ("T", "s", "transcritical"),
    "pitchfork": ("P", "s", "pitchfork"),
    "hopf": ("H", "D", "Hopf"),
    "period-doubling": ("PD", "^", "period doubling"),
    "cycle-fold": ("CF", "v", "fold of cycles"),
    "torus": ("NS", "p", "torus"),
    "infinite-period": (r"$\infty$", "X", "infinite period"),
    "bogdanov-takens": ("BT", "s", "Bogdanov-Takens"),
    "cusp": ("CP", "^", "cusp"),
    "bautin": ("GH", "D", "Bautin"),
}
# Branches often lie on top of each other. Painting the gaps keeps two dashed lines from adding up to a solid one.
_STROKES: dict[str, dict[str, Any]] = {
    "stable": {"linestyle": "-", "linewidth": 1.8, "zorder": 2.2},
    "unstable": {"linestyle": LINE_STYLES[1], "linewidth": 1.1, "gapcolor": "white"},
    "neutral": {"linestyle": LINE_STYLES[2], "linewidth": 1.8, "gapcolor": "white", "zorder": 2.1},
}


def _stretches(kinds: Iterable[Any]) -> Iterator[tuple[Any, slice]]:
    """For each run of segments of one kind: that kind, and the points that the run joins."""
    first = 0
    for kind, run in groupby(kinds):
        last = first + len(list(run))
        yield kind, slice(first, last + 1)
        first = last


def _strokes(ax: Axes, x: np.ndarray, y: np.ndarray, kinds: Sequence[str], text: str, **style: Any) -> None:
    """Draw a line whose segments are of ``kinds``. ``text`` is the legend's, with a place for the kind."""
    for kind, part in _stretches(kinds):
        ax.plot(x[part], y[part], label=text.format(kind), **(_STROKES[kind] | style))


def _kinds(stable: np.ndarray) -> list[str]:
    return ["stable" if each else "unstable" for each in stable]


def _branch_kinds(branch: Any) -> list[str]:
    """A segment is unstable if either end is, else stable if either end is, and else neutral."""
    x = branch.parameter
    short = (np.abs(np.diff(x)) < _SHORT_SEGMENT * np.ptp(x)) & branch.stable.any()  # as at the tip of a pitchfork
    unstable = branch.unstable[1:] + branch.unstable[:-1] > 0
    stable = branch.stable[1:] | branch.stable[:-1] | short
    return np.select([unstable, stable], ["unstable", "stable"], "neutral").tolist()


def _letter_points(ax: Axes, points: Sequence[tuple[Point, float, float]]) -> None:
    """Mark points and letter them, each on the side that is furthest from lines, other letters and the frame."""
    ax.autoscale_view()
    pixels_to_points = Affine2D().scale(_POINTS_PER_INCH / ax.figure.dpi)
    to_points = ax.transData + pixels_to_points
    frame = (ax.transAxes + pixels_to_points).transform([(0, 0), (0, 1), (0, 0), (1, 0)])
    lines = [frame, *(to_points.transform(np.asarray(line.get_xydata())) for line in ax.lines)]
    dots = [np.linspace(line[:-1], line[1:], max(2, _DOTS_PER_LINE // len(line))) for line in lines]
    ink = np.vstack([each.reshape(-1, 2) for each in dots])
    for point, x, y in points:
        letters, marker, name = _MARKS["pitchfork" if point.pitchfork else point.kind]
        style: dict[str, Any] = {"color": "black", "markerfacecolor": "white", "markersize": 4.5, "zorder": 5}
        ax.plot(x, y, marker, label=f"{letters}: {name}", clip_on=False, scalex=False, scaley=False, **style)
        places = to_points.transform((x, y)) + _SIDES
        clearances = np.nanmin(np.linalg.norm(places[:, None] - ink, axis=2), axis=1)
        best = np.fmin(clearances, _CLEARANCE).argmax()
        ink = np.vstack([ink, places[best] + _LETTER_INK])
        ax.annotate(letters, (x, y), tuple(_SIDES[best]), textcoords="offset points", ha="center", va="center", size=9)


def _height(diagram: Diagram, point: Point, name: str) -> float:
    """Where a point is drawn. That of a cycle goes on the upper envelope."""
    value = point.parameters[diagram.parameter]
    rows = [
        (abs(each / value - 1 if value else each) + abs(period / point.period - 1), top)
        for cycle in (diagram.cycles if point.period else ())
        for each, period, top in zip(cycle.parameter, cycle.period, cycle.maximum[name], strict=True)
    ]
    return min(rows)[1] if rows else point.state[name]


def _span(ax: Axes, axis: str, name: str, span: tuple[float, float]) -> None:
    scale = "log" if 0 < _LOG_RATIO * span[0] <= span[1] else "linear"
    ax.set(**{f"{axis}label": label(name), f"{axis}scale": scale, f"{axis}lim": span})


def _known(name: str, names: Sequence[str]) -> str:
    if name not in names:
        raise unknown("variable", name, names)
    return name


@styled()
def plot_diagram(
    diagram: Diagram, ax: Axes | None = None, *, variable: str | None = None, legend: bool | str = True
) -> Axes:
    """Draw one ``variable``, by default the first, against the parameter.

    A cycle is drawn as its minimum and maximum. A dash-dotted equilibrium has a zero eigenvalue and no positive one.
    ``legend`` is true for one under the axes, or a place such as ``"upper left"``.
    """
    name = _known(diagram.model.variables[0] if variable is None else variable, diagram.model.variables)
    ax, heights = axes(ax), []
    for branch in diagram.branches:
        x, y = branch.parameter, branch.state[name]
        _strokes(ax, x, y, _branch_kinds(branch), "{} equilibrium", color="black")
        counted = np.ones(len(x), bool)
        for end in (0, -1):
            if branch.ends[end] == "unbounded":  # its last stretch would flatten everything else
                counted &= np.abs(x - x[end]) > _RUNAWAY_STRETCH * np.ptp(diagram.range)
        heights += y[counted].tolist()
    for cycle in diagram.cycles:
        for extreme in (cycle.minimum[name], cycle.maximum[name]):
            _strokes(ax, cycle.parameter, extreme, _kinds(cycle.stable[1:]), "{} cycle", color=COLOURS[0])
            heights += list(extreme)
    for value, line in diagram.continua:
        y = line.points[:, diagram.model.variables.index(name)]
        ax.plot(
            np.full(len(y), value), y, color=COLOURS[4], linewidth=2, alpha=0.6, label="line of equilibria", zorder=1
        )
    _span(ax, "x", diagram.parameter, diagram.range)
    ax.set_ylabel(label(name))
    heights += [point.state[name] for point in diagram.points]
    if pad := _PADDING * np.ptp(heights or [0]):
        ax.set_ylim(min(heights) - pad, max(heights) + pad)
    _letter_points(
        ax, [(point, point.parameters[diagram.parameter], _height(diagram, point, name)) for point in diagram.points]
    )
    add_legend(ax, legend)
    return ax


@styled()
def plot_orbit_diagram(
    diagram: OrbitDiagram, ax: Axes | None = None, *, variable: str | None = None, legend: bool | str = True
) -> Axes:
    """Draw the points of one ``variable``, and mark on the lower edge where a start reached no attractor.

    On axes that hold a diagram the dots go behind it in grey, and the variable is by default that diagram's.
    """
    ax = axes(ax)
    shown = next((name for name in diagram.variables if label(name) == ax.get_ylabel()), diagram.variables[0])
    name, behind = _known(shown if variable is None else variable, diagram.variables), ax.has_data()
    size = float(np.clip(_DOTS_WIDTH / len(diagram.values), *_DOT_SIZES))
    style: dict[str, Any] = {"linestyle": "", "marker": "o", "markeredgewidth": 0, "zorder": 0.9}
    style["color"] = "0.55" if behind else "black"
    what = "once a season" if diagram.seasonal else "peaks"
    for irregular in (False, True):
        found = [each for each in diagram.attractors if (each.regime == "irregular") == irregular]
        x = [each.value for each in found for _ in each.points[name]]
        y = [height for each in found for height in each.points[name]]
        dot = _CLOUD_DOT * _DOT_SIZES[0] + (size - _DOT_SIZES[0]) / 2 if irregular else size
        ax.plot(x, y, markersize=dot, rasterized=irregular, **style)
        if behind and y:  # a diagram fixes its height
            (low, high), pad = ax.get_ylim(), _PADDING * np.ptp(y)
            ax.set_ylim(min(low, min(y) - pad), max(high, max(y) + pad))
    if behind:
        ax.plot([], [], markersize=_DOT_SIZES[1], label=f"attractors, {what}", **style)
    else:
        ax.set(xlabel=label(diagram.parameter), ylabel=f"{label(name)}, {what}")
        if 0 < _LOG_RATIO * diagram.values[0] <= diagram.values[-1]:
            ax.set_xscale("log")
    edge: dict[str, Any] = {"color": COLOURS[1], "transform": ax.get_xaxis_transform(), "clip_on": False}
    for regime, (marker, text) in _NO_ATTRACTOR.items():
        if x := [each.value for each in diagram.unsettled if each.regime == regime]:
            ax.plot(x, np.zeros(len(x)), marker, markersize=5, label=text, **edge)
    add_legend(ax, legend)
    return ax


@styled()
def plot_curves(curves: Curves, ax: Axes | None = None, *, legend: bool | str = True) -> Axes:
    """Draw bifurcation curves in the plane of their parameters. A Hopf curve is dashed where it is subcritical."""
    ax, (a, b) = axes(ax), curves.ranges
    for curve in curves.curves:
        x, y = curve.parameters[a], curve.parameters[b]
        if curve.subcritical is not None:
            for subcritical, part in _stretches(curve.subcritical[: len(x) - 1]):
                text = "subcritical Hopf" if subcritical else "supercritical Hopf"
                ax.plot(x[part], y[part], color=COLOURS[1], linestyle=LINE_STYLES[int(subcritical)], label=text)
        elif curve.kind == "fold":
            ax.plot(x, y, color=COLOURS[0], linewidth=2, label="fold")
        else:
            ax.plot(x, y, color=COLOURS[2], linestyle=LINE_STYLES[2], label="transcritical")
    _span(ax, "x", a, curves.ranges[a])
    _span(ax, "y", b, curves.ranges[b])
    _letter_points(ax, [(point, point.parameters[a], point.parameters[b]) for point in curves.points])
    add_legend(ax, legend)
    return ax


@styled()
def plot_zip(
    zip_: Zip,
    ax: Axes | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    values: Sequence[float] | None = None,
    legend: bool | str = True,
) -> Axes:
    """Draw the line of equilibria at several ``values`` of the parameter, and the path of the point that divides it.

    ``x`` and ``y`` name what is drawn: by default the parameter, and a variable that changes along the line.
    """
    names, lines = [zip_.parameter, *zip_.model.variables], []
    for value in np.linspace(*zip_.range, _ZIP_LINES + 2)[1:-1] if values is None else ():
        with contextlib.suppress(ModelError):  # the line need not be feasible over the whole range
            lines.append(zip_.at(value))
    lines += [zip_.at(value) for value in (() if values is None else values)]
    moving = [
        name
        for name in names[1:]
        if any(np.ptp(c.state[name]) > _CONSTANT * np.abs(c.state[name]).max() for c in lines)
    ]
    x = _known(names[0] if x is None else x, names)
    y = _known(next((name for name in moving if name != x), names[-1]) if y is None else y, names)
    ax = axes(ax)
    for line in lines:
        columns = line.state | {zip_.parameter: np.full(len(line.stable), line.parameters[zip_.parameter])}
        _strokes(
            ax, columns[x], columns[y], _kinds(line.stable[1:] & line.stable[:-1]), "{} equilibria", color=COLOURS[0]
        )
    path = zip_.state | {zip_.parameter: zip_.values}
    if len(zip_.values):
        ax.plot(path[x], path[y], color=COLOURS[1], linewidth=2, label="zip point")
    ax.set(xlabel=label(x), ylabel=label(y))
    places = [(point, point.parameters | point.state) for point in zip_.points]
    _letter_points(ax, [(point, place[x], place[y]) for point, place in places])
    add_legend(ax, legend)
    return ax
