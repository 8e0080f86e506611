"""Maps of outcomes, with a legend in words."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, NoNorm, to_rgb
from matplotlib.patches import Rectangle

from popmodels.analysis.attractors.classifier import REGIMES
from popmodels.analysis.attractors.outcomes import in_words
from popmodels.model.errors import ModelError, shorten, unknown
from popmodels.plot.style import COLOURS, add_legend, axes, label, styled

# Fewer values than this may be in geometric progression by chance, and less than a decade reads well on a linear axis.
_FEWEST_FOR_LOG, _LEAST_LOG_RATIO = 4, 10
_MOST_DENSITIES_SHOWN = 6  # to tell attractors apart in one line of the legend

_FAILURES = {
    "left-domain": ("leaves the domain", "0.62"),
    "blow-up": ("blows up", "0.35"),
    "unresolved": ("unresolved", "0.1"),
}
_MOTIONS = {"equilibrium": "", "cycle": ", cycling", "irregular": ", irregular"}
# Lightened, so that curves and points drawn over the map stand out.
_HUES = [*COLOURS[:6], COLOURS[7], *colormaps["tab20b"](np.arange(20) * 9 % 20)]  # no black; neighbours far apart
_FILLS = [0.3 + 0.7 * np.array(to_rgb(hue)) for hue in _HUES]


@styled()
def plot_outcomes(
    result: xr.Dataset,
    *,
    names: Mapping[str, str] | None = None,
    colours: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
    legend: bool | str = True,
) -> Axes:
    """Draw the result of `outcomes` over one or two dimensions, the first across and the second up.

    Parameters
    ----------
    result
        Cut a larger grid down first, with ``result.sel`` or ``result.isel``. Samples that vary together in two starts
        or parameters are drawn as dots.
    names
        Words for the species, such as ``{"R": "prey"}``.
    colours
        Colours for entries of the legend, such as ``{"prey and predator 1": "C0"}``, to make several maps agree.
    legend
        True for a legend under the map, a place such as ``"upper right"``, or False.
    """
    if not isinstance(result, xr.Dataset) or "regime" not in result or "species" not in result.dims:
        raise ModelError(f"plot_outcomes draws what pm.outcomes returns, not {shorten(result)}.")
    result = result.squeeze([d for d in result["regime"].dims if result.sizes[d] == 1])
    dims = [str(d) for d in result["regime"].dims]
    if len(dims) not in (1, 2):
        raise ModelError(
            f"A map needs one or two dimensions, but {len(dims)} vary ({', '.join(dims)}). Use result.isel."
        )
    for name in names or {}:
        if name not in result["species"].values:
            raise unknown("variable", name, map(str, result["species"].values))
    words = {str(name): (names or {}).get(name, label(name)) for name in result["species"].values}
    together = [str(c) for c in result.coords if result[c].dims == tuple(dims) and c not in dims]
    sides = together if len(dims) == 1 and len(together) in (1, 2) else dims
    result = result.sortby(sides[0] if len(dims) == 1 else [d for d in dims if d in result.coords])
    kinds, entries = _legend_entries(result, words)

    fills = iter(_FILLS * len(entries))
    palette = np.array([to_rgb((colours or {}).get(text, grey or next(fills))) for text, grey in entries])
    ax = axes(ax, figsize=(4.8, 1.7) if len(sides) == 1 else None)
    places = [result[side].values for side in sides]
    if len(sides) > len(dims):
        ax.scatter(*places, c=palette[kinds], s=8, linewidths=0, rasterized=True)
    else:
        edges = [_cell_borders(values, ax, axis) for values, axis in zip(places, "xy", strict=False)]
        cells, rows = kinds.reshape(len(places[0]), -1).T, edges[1] if len(sides) == 2 else [0, 1]
        mesh: Any = ax.pcolormesh(edges[0], rows, cells, cmap=ListedColormap(palette), norm=NoNorm(), rasterized=True)
        if all(values.dtype.kind in "iuf" for values in places):  # for a figure's CSV: they are not the cells' centres
            mesh.sampled_at = np.stack(np.meshgrid(*[*places, [0]][:2]), axis=-1)
    for side, axis in zip(sides, (ax.xaxis, ax.yaxis), strict=False):
        species = side.removeprefix("initial_")
        axis.set_label_text(f"initial {words[species]}" if species in words else label(side))
    if len(sides) == 1:
        ax.set_yticks([])
    for (text, _), colour in zip(entries, palette, strict=True):  # empty patches, so that a later legend finds them too
        ax.add_artist(Rectangle((0, 0), 0, 0, facecolor=colour, linewidth=0, label=text, transform=ax.transAxes))
    add_legend(ax, legend)
    return ax


def _cell_borders(values: np.ndarray, ax: Axes, axis: str) -> np.ndarray:
    """The borders between cells. Values in geometric progression over a decade or more get a logarithmic axis."""
    if values.dtype.kind not in "iuf":
        getattr(ax, f"set_{axis}ticks")(range(len(values)), map(str, values))
        return np.arange(len(values) + 1) - 0.5
    wide = len(values) >= _FEWEST_FOR_LOG and 0 < _LEAST_LOG_RATIO * values[0] <= values[-1]
    if wide and np.allclose(np.diff(np.log(values), 2), 0):
        ax.set(**{f"{axis}scale": "log"})
        middles = np.sqrt(values[1:] * values[:-1])
    else:
        middles = (values[1:] + values[:-1]) / 2
    return np.concatenate([values[:1], middles, values[-1:]])


def _legend_entries(result: xr.Dataset, words: Mapping[str, str]) -> tuple[np.ndarray, list[tuple[str, str | None]]]:
    """A number for each member's outcome, and for each number its words and, if it is no attractor, its grey."""
    regime = np.select([result["regime"].values.ravel() == name for name in REGIMES], range(len(REGIMES)))
    settled = regime < len(_MOTIONS)
    survives = result["survives"].transpose(..., "species").values.reshape(len(regime), -1) & settled[:, None]
    attractor = result["attractor"].values.ravel() if "attractor" in result else 0 * regime
    table = np.column_stack([regime, survives.sum(1), ~survives, attractor])
    _, members, kinds = np.unique(table, axis=0, return_index=True, return_inverse=True)
    entries: list[tuple[str, str | None]] = []
    for m in members:
        if not settled[m]:
            entries.append(_FAILURES[REGIMES[regime[m]]])
            continue
        present = [name for name, there in zip(words, survives[m], strict=True) if there]
        text = in_words([words[name] for name in present]) + " alone" * (len(present) == 1 < len(words))
        text += _MOTIONS[REGIMES[regime[m]]]
        if (table[members, :-1] == table[m, :-1]).all(1).sum() > 1:  # several attractors with the same species
            text += f" ({', '.join(f'{result[name].values.flat[m]:.3g}' for name in present[:_MOST_DENSITIES_SHOWN])})"
        entries.append((text, None))
    return kinds.ravel(), entries
