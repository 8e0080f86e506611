"""The invasion graph, drawn in layers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from popmodels.analysis.attractors.invasion import InvasionGraph
from popmodels.model.errors import ModelError
from popmodels.plot.style import COLOURS, add_legend, axes, label, styled

MAX_COMMUNITIES = 64  # all those of six species, whose widest layer already has twenty boxes

# An arrow bends if it would cross a box. A box reaches about a quarter of the way to its neighbour in the widest layer,
# or in one of three, and an eighth of the way to the next layer.
_BOX_HALF_WIDTH, _FEWEST_ACROSS, _BOX_HALF_HEIGHT = 0.25, 3, 0.12
_ARROW_SAMPLES = 61  # points at which that is tested: closer than a box is high, even across six layers
_BEND = 0.25  # Matplotlib's measure of an arc: it clears a box and stays short of the next

# What a box says of its community: the legend's words, the fill and the outline.
_BOXES = {
    "passing": ("several species can invade", "white", "0.35"),
    "minus": ("one species can invade", "#DCECF7", COLOURS[0]),
    "closed": ("none can invade", "#FBDFC9", COLOURS[1]),
    "mixed": ("depends on the regime, or a rate is zero", "0.9", "0.35"),
}
# What a line to the whole community says, by the sign of the growth rate: the words, the head, the colour, the dashes.
_LAST_INVASIONS = {
    1: ("the last species invades", "-|>", COLOURS[0], "-"),
    -1: ("the last species declines", "|-|,widthA=0,widthB=0.4", COLOURS[1], "--"),
    0: ("the last invasion is undecided", "-", "0.5", ":"),
}


def _places(graph: InvasionGraph) -> dict[tuple[str, ...], np.ndarray]:
    """A place for each community: as high as it is rich, and across by the mean position of its species."""
    places = {}
    sizes = [len(c.populations) for c in graph.communities]
    for size in set(sizes):
        layer = [c.species for c in graph.communities if len(c.populations) == size]
        layer.sort(key=lambda names: sum(map(graph.species.index, names)))
        for k, names in enumerate(layer):
            places[names] = np.array([(k + 0.5) / len(layer), size])
    return places


def _words(population: tuple[str, ...], names: Mapping[str, str]) -> str:
    """The words given for the members of a population, each once; or else their symbols, joined by plus signs."""
    return "+".join(dict.fromkeys(names[name] for name in population if names.get(name)) or map(label, population))


def _bend(start: np.ndarray, end: np.ndarray, boxes: list[np.ndarray], widest: int, two_way: bool) -> float:
    """How an arrow curves: round any of the ``boxes`` that is in its way, and apart from an arrow that comes back."""
    between = start + np.linspace(0, 1, _ARROW_SAMPLES)[:, None] * (end - start)
    half_size = [_BOX_HALF_WIDTH / max(widest, _FEWEST_ACROSS), _BOX_HALF_HEIGHT]
    if any((np.abs(between - box) < half_size).all(axis=1).any() for box in boxes):
        rightward_in_layer = start[1] == end[1] and start[0] < end[0]
        return -_BEND if rightward_in_layer else _BEND  # over its layer, not under
    return _BEND if two_way else 0.0


def _draw_last_invasions(
    ax: Axes, graph: InvasionGraph, places: Mapping[tuple[str, ...], np.ndarray], boxes: Mapping[tuple[str, ...], Any]
) -> None:
    """A box for the whole community, and a line to it, with the growth rate, from each that lacks one population."""
    end = np.array([0.5, len(graph.populations)])
    frame = {"boxstyle": "round,pad=0.35", "facecolor": "white", "edgecolor": "0.35", "linestyle": "--"}
    box = ax.text(end[0], end[1], "all species", ha="center", va="center", bbox=frame, zorder=3).get_bbox_patch()
    for community in graph.communities:
        if len(community.growth) != 1:
            continue
        (sign,), (rate,) = community.growth_signs.values(), community.growth.values()
        words, head, colour, dashes = _LAST_INVASIONS[sign or 0]
        start = places[community.species]
        line: dict[str, Any] = {"color": colour, "linestyle": dashes, "linewidth": 1.4}
        ends = {"patchA": boxes[community.species], "patchB": box, "shrinkB": 4}
        ax.annotate("", tuple(end), tuple(start), arrowprops={"arrowstyle": head, **ends, **line})
        ax.plot([], [], label=words, **line)
        if sign:
            middle, backing = (start + end) / 2, {"facecolor": "white", "edgecolor": "none", "pad": 1}
            ax.text(middle[0], middle[1], f"{rate:+.3g}", ha="center", va="center", bbox=backing, zorder=4)


@styled()
def plot_invasion_graph(
    graph: InvasionGraph,
    ax: Axes | None = None,
    *,
    names: Mapping[str, str] | None = None,
    legend: bool | str = True,
    whole: bool = False,
) -> Axes:
    """Draw each sub-community as a box and each invasion as an arrow, faint where several species arrive at once.

    ``names`` gives words for the species, such as ``{"x": "prey"}``; any member names its whole population.
    ``legend`` is true, false or a location. ``whole`` adds the whole community, and the growth rate of the last
    species in each sub-community that lacks only one.
    """
    if len(graph.communities) > MAX_COMMUNITIES:
        raise ModelError(
            f"{len(graph.communities)} sub-communities are too many to draw (at most {MAX_COMMUNITIES}). "
            "Read .communities and .edges instead."
        )
    places = _places(graph)
    present = {c.species: set(c.populations) for c in graph.communities}
    sizes = [len(populations) for populations in present.values()] or [0]
    widest, top = max(map(sizes.count, sizes)), len(graph.populations) if whole else max(sizes)
    longest = max(map(len, places), default=0)
    ax = axes(ax, figsize=(max(4.2, widest * (0.3 + 0.22 * longest)), 1.9 + 0.8 * top))
    boxes, shown = {}, set()
    for community in graph.communities:
        signs = list(community.growth_signs.values())
        kind = ("closed", "minus", "passing")[min(2, signs.count(1))] if all(signs) else "mixed"
        shown.add(kind)
        _, fill, outline = _BOXES[kind]
        text = ", ".join(_words(each, names or {}) for each in community.populations) or r"$\emptyset$"
        text += "".join(f"\n({kind})" for kind in sorted({r.kind for r in community.regimes} - {"equilibrium"}))
        frame = {"boxstyle": "round,pad=0.35", "facecolor": fill, "edgecolor": outline, "linewidth": 0.9}
        box = ax.text(*places[community.species], text, ha="center", va="center", bbox=frame, linespacing=1, zorder=3)
        boxes[community.species] = box.get_bbox_patch()
    for words, fill, outline in (style for kind, style in _BOXES.items() if kind in shown):
        ax.plot([], [], "s", markersize=8, markerfacecolor=fill, markeredgecolor=outline, label=words)
    for source, target in sorted(
        graph.edges, key=lambda edge: -len(present[edge[1]] - present[edge[0]])
    ):  # faint first
        start, end = places[source], places[target]
        single = len(present[target] - present[source]) == 1
        others = [place for species, place in places.items() if species not in (source, target)]
        bend = _bend(start, end, others, widest, two_way=(target, source) in graph.edges)
        arrow: dict[str, Any] = {"arrowstyle": "-|>", "connectionstyle": f"arc3,rad={bend}", "shrinkA": 1, "shrinkB": 2}
        arrow |= {"color": "0.15", "linewidth": 1.0} if single else {"color": "0.7", "linewidth": 0.7}
        ax.annotate("", end, start, arrowprops={**arrow, "patchA": boxes[source], "patchB": boxes[target]})
        if not single:
            ax.plot([], [], color="0.7", linewidth=0.7, label="several arrive at once")
    if whole:
        _draw_last_invasions(ax, graph, places, boxes)
    ax.set(xlim=(0, 1), ylim=(-0.35, top + 0.5), xticks=[], yticks=range(top + 1), ylabel="number of species")
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    ax.grid(False)
    add_legend(ax, legend)
    return ax
