"""The look that all figures share: colours, fonts, panels, and a model's names as mathematics."""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from popmodels.model.latex import name_to_latex

_STYLE = dict(mpl.rc_params_from_file(Path(__file__).with_name("popmodels.mplstyle"), use_default_template=False))

#: Okabe-Ito: blue, vermilion, green, purple, orange, sky blue, black, yellow.
COLOURS: list[str] = _STYLE["axes.prop_cycle"].by_key()["color"]
#: A second cue beside colour. Five against eight colours gives forty distinct pairs.
LINE_STYLES: list[Any] = ["-", (0, (4, 1.5)), (0, (5, 1.2, 1, 1.2)), (0, (1, 1.2)), (0, (5, 1, 1, 1, 1, 1))]
#: Inches across a journal's page.
WIDTH = 7.2

# Inches in a legend under the axes. A column's width is guessed from its letters, since measuring needs a drawing.
_LEGEND_HANDLE = 0.45  # an entry's sample of line, with its gaps
_LEGEND_LETTER = 0.05
_LEGEND_DROP = 0.42  # below the axes: past the ticks and the label


def use() -> None:
    """Apply the style to every later figure. Call it once at the top of a notebook."""
    mpl.rcParams.update(_STYLE)


@contextmanager
def styled() -> Iterator[None]:
    """Apply the style within a ``with`` block, or within a function decorated with ``@styled()``."""
    # Matplotlib's rc_context would also undo the interactive mode that Jupyter turns on at the first figure.
    before = {key: mpl.rcParams[key] for key, value in _STYLE.items() if mpl.rcParams[key] != value}
    mpl.rcParams.update({key: _STYLE[key] for key in before})
    try:
        yield
    finally:
        mpl.rcParams.update(before)


def pen(index: int) -> dict[str, Any]:
    """The colour and line style of the ``index``-th species or curve, as keywords for ``ax.plot``."""
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": LINE_STYLES[index % len(LINE_STYLES)]}


def label(name: str) -> str:
    """A model's name for an axis or legend: ``N1`` and ``alpha21`` become mathematics, and words stay as they are."""
    typeset = name_to_latex(name)
    if re.fullmatch(r"[A-Za-z0-9_Α-Ωα-ω]+", name) and not typeset.startswith(r"\mathrm"):
        return f"${typeset}$"
    # A legend would leave out a label that starts with an underscore.
    return re.sub("^_", r"$\\_$", name.replace("$", r"\$"))


@styled()
def axes(ax: Axes | None = None, *, figsize: tuple[float, float] | None = None, **subplot: Any) -> Any:
    """The given axes, or else those of a new figure in our style, made with keywords such as ``projection="3d"``."""
    return plt.figure(figsize=figsize).add_subplot(**subplot) if ax is None else ax


@styled()
def panels(
    rows: int = 1,
    columns: int = 1,
    *,
    titles: Sequence[str] = (),
    height: float | None = None,
    three_d: Collection[int] = (),
    sharex: bool = False,
    sharey: bool = False,
) -> tuple[Figure, list[Any]]:
    """A figure as wide as a page, with panels lettered (a), (b), ... A lone panel is narrower and has no letter.

    Parameters
    ----------
    titles
        Text to follow each letter.
    height
        Of the whole figure, in inches.
    three_d
        The positions of the panels that have three axes, counted from 0 along the rows.

    Returns
    -------
    The figure, and its axes in one flat list.
    """
    count = rows * columns
    width = WIDTH if count > 1 else _STYLE["figure.figsize"][0]
    row_height = {1: 2.4, 2: 3.1}.get(columns, 2.5) if count > 1 else _STYLE["figure.figsize"][1]
    figure = plt.figure(figsize=(width, height or rows * row_height))
    flat: list[Axes] = []
    for i in range(count):
        first = next((ax for ax in flat if ax.name != "3d"), None)
        shared = {"sharex": first if sharex else None, "sharey": first if sharey else None}
        flat.append(figure.add_subplot(rows, columns, i + 1, **({"projection": "3d"} if i in three_d else shared)))
        letter = f"({chr(ord('a') + i % 26) * (1 + i // 26)})" if count > 1 else ""
        flat[-1].set_title(f"{letter} {titles[i] if i < len(titles) else ''}".strip(), loc="left")
    return figure, flat


def _entries(axs: Sequence[Axes]) -> dict[str, Any]:
    return {text: handle for ax in axs for handle, text in zip(*ax.get_legend_handles_labels(), strict=True)}


def add_legend(ax: Axes, where: bool | str) -> None:
    """A legend with each label once: under the axes if ``where`` is true, or at a place such as ``"upper right"``."""
    entries = _entries([ax])
    if not where or not entries:
        return
    place: dict[str, Any] = {"loc": where}
    if where is True:
        inches = ax.bbox.width / ax.figure.dpi
        lengths = [len(re.sub(r"\\[a-z]+|[${}_]", "", text)) for text in entries]
        letters = (max(lengths) + sum(lengths) / len(lengths)) / 2  # not every column holds the longest entry
        column = _LEGEND_HANDLE + _LEGEND_LETTER * letters
        under = ax.transAxes + ScaledTranslation(0, -_LEGEND_DROP, ax.figure.dpi_scale_trans)
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": under}
        place["ncols"] = max(1, int(inches / column))
    ax.legend(entries.values(), entries.keys(), **place)


def shared_legend(figure: Figure, columns: int = 4) -> None:
    """One legend under all the panels of a figure, with each label once."""
    entries = _entries(figure.axes)
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns)
