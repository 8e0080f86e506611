"""The invasion graph, drawn in layers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from popmodels.analysis.attractors.invasion import InvasionGraph
from popmodels.model.errors import ModelError
from popmodels.plot.style import COLOURS, add_legend, axes, label, styled

MAX_COMMUNITIES = 64
# What a box says of its community: the legend's words, the fill and the outline.
KINDS = {
    "passing": ("several species can invade", "white", "0.35"),
    "minus": ("one species can invade", "#DCECF7", COLOURS[0]),
    "closed": ("none can invade", "#FBDFC9", COLOURS[1]),
    "mixed": ("depends on the regime, or a rate is zero", "0.9", "0.35"),
}


def _layout(graph: InvasionGraph) -> dict[tuple[str, ...], np.ndarray]:
    """A place for each community: as high as it is rich, and across by the mean position of its species."""
    places = {}
    sizes = [len(c.species) for c in graph.communities]
    for size in set(sizes):
        layer = [c.species for c in graph.communities if len(c.species) == size]
        layer.sort(key=lambda names: sum(map(graph.species.index, names)))
        for k, names in enumerate(layer):
            places[names] = np.array([(k + 0.5) / len(layer), size])
    return places


@styled()
def plot_invasion_graph(
    graph: InvasionGraph, ax: Axes | None = None, *, names: Mapping[str, str] | None = None, legend: bool | str = True
) -> Axes:
    """Draw each sub-community as a box and each invasion as an arrow, faint where several species arrive at once.

    ``names`` gives words for the species, such as ``{"x": "prey"}``. ``legend`` is true, false or a location.
    """
    if len(graph.communities) > MAX_COMMUNITIES:
        raise ModelError(
            f"{len(graph.communities)} sub-communities are too many to draw (at most {MAX_COMMUNITIES}). "
            "Read .communities and .edges instead."
        )
    places = _layout(graph)
    sizes = [len(species) for species in places] or [0]
    widest, top = max(map(sizes.count, sizes)), max(sizes)
    ax = axes(ax, figsize=(max(4.2, widest * (0.3 + 0.22 * top)), 1.9 + 0.8 * top))
    boxes, shown = {}, set()
    for community in graph.communities:
        signs = list(community.signs.values())
        kind = ("closed", "minus", "passing")[min(2, signs.count(1))] if all(signs) else "mixed"
        shown.add(kind)
        _, fill, outline = KINDS[kind]
        text = ", ".join((names or {}).get(name) or label(name) for name in community.species) or r"$\emptyset$"
        text += "".join(f"\n({kind})" for kind in sorted({r.kind for r in community.regimes} - {"equilibrium"}))
        frame = {"boxstyle": "round,pad=0.35", "facecolor": fill, "edgecolor": outline, "linewidth": 0.9}
        box = ax.text(*places[community.species], text, ha="center", va="center", bbox=frame, linespacing=1, zorder=3)
        boxes[community.species] = box.get_bbox_patch()
    for words, fill, outline in (style for kind, style in KINDS.items() if kind in shown):
        ax.plot([], [], "s", markersize=8, markerfacecolor=fill, markeredgecolor=outline, label=words)
    for source, target in sorted(graph.edges, key=lambda edge: -len({*edge[1]} - {*edge[0]})):  # faint ones first
        start, end = places[source], places[target]
        single = len(set(target) - set(source)) == 1
        # Bend round any box that is in the way, and apart from an arrow that comes back.
        between = start + np.linspace(0, 1, 61)[:, None] * (end - start)
        others = (place for species, place in places.items() if species not in (source, target))
        blocked = any((np.abs(between - place) < [0.25 / max(widest, 3), 0.12]).all(axis=1).any() for place in others)
        bend = 0.25 if blocked or (target, source) in graph.edges else 0.0
        bend *= -1 if blocked and start[1] == end[1] and start[0] < end[0] else 1  # over its layer, not under
        arrow: dict[str, Any] = {"arrowstyle": "-|>", "connectionstyle": f"arc3,rad={bend}", "shrinkA": 1, "shrinkB": 2}
        arrow |= {"color": "0.15", "linewidth": 1.0} if single else {"color": "0.7", "linewidth": 0.7}
        ax.annotate("", end, start, arrowprops={**arrow, "patchA": boxes[source], "patchB": boxes[target]})
        if not single:
            ax.plot([], [], color="0.7", linewidth=0.7, label="several arrive at once")
    ax.set(xlim=(0, 1), ylim=(-0.35, top + 0.5), xticks=[], yticks=range(top + 1), ylabel="number of species")
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    ax.grid(False)
    add_legend(ax, legend)
    return ax
