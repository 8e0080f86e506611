"""A figure's files: the picture, and the numbers that were drawn in it."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.artist import Artist
from matplotlib.collections import LineCollection, PathCollection, QuadMesh
from matplotlib.colors import NoNorm
from matplotlib.container import BarContainer
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure

DPI = 160
_PACKING = 1  # zlib's quickest level: under half the time of its usual one, for files 7% larger
_FLOATS = (float, np.floating)


def render(figure: Figure) -> bytes:
    """The figure as PNG. It is laid out once and then frozen: with a layout engine, each file would be drawn twice."""
    figure.set_dpi(DPI)
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    picture = io.BytesIO()
    _save_as_it_is(figure, picture, format="png", metadata={"Software": None}, pil_kwargs={"compress_level": _PACKING})
    return picture.getvalue()


def _save_as_it_is(figure: Figure, target: Any, **options: Any) -> None:
    with rc_context({"figure.constrained_layout.use": False}):  # else None means the default engine
        figure.set_layout_engine(None)
        figure.savefig(target, dpi=DPI, **options)


def write(figure: Figure, png: bytes, stem: Path, data: Any = None) -> None:
    """Write ``stem`` as PNG, PDF and CSV. The CSV holds ``data``, a DataFrame, or else what the figure's axes hold."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    Path(f"{stem}.png").write_bytes(png)
    _save_as_it_is(figure, f"{stem}.pdf", metadata={"CreationDate": None})
    given = None if data is None else [data.columns, *data.itertuples(index=False)]
    rows = _drawn(figure) if given is None else ([_cell(value) for value in row] for row in given)
    with open(f"{stem}.csv", "w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)


def _cell(value: Any) -> str:
    if isinstance(value, str):  # a spreadsheet would run text that starts like a formula
        return f"'{value}" if value.startswith(("=", "+", "-", "@", "\t", "\r")) else value
    if isinstance(value, _FLOATS):
        return "" if value != value else f"{value:.8g}"
    return str(value)


def _drawn(figure: Figure) -> Iterator[list[Any]]:
    """A row for each point of each curve, scatter, mesh and set of bars. ``part`` tells apart curves of the same name.

    ``x``, ``y`` and ``z`` are places in the picture, and the last three columns say what each of them measures.
    """
    yield ["panel", "series", "part", "x", "y", "z", "x_name", "y_name", "z_name"]
    for number, ax in enumerate(ax for ax in figure.axes if ax.get_label() != "<colorbar>"):
        letter = re.match(r"\((\w+)\)", ax.get_title(loc="left"))
        panel, part = letter[1] if letter else number + 1, 0
        drawn: list[Any] = [*ax.lines, *ax.collections, *(c for c in ax.containers if isinstance(c, BarContainer))]
        for artist in drawn:
            if artist.get_label() == "_flow":  # decoration
                continue
            name = re.sub(r"^_(child\d+|container\d+|nolegend_)?|[$\\{}]", "", str(artist.get_label()))
            name = name or (isinstance(artist, Artist) and artist.get_gid()) or ""
            name, quantities = _cell(name), [_cell(text) for text in _quantities(ax, artist)]
            words = {number: _cell(text) for number, text in _meanings(artist).items()}
            for points in _points(artist):
                part += 1
                for point in points[np.isfinite(points[:, :2]).all(axis=1)].tolist():
                    series = words.get(point[-1], name)
                    x, y, *z = point
                    yield [panel, series, part, f"{x:.8g}", f"{y:.8g}", _cell(z[0]) if z else "", *quantities]


def _quantities(ax: Any, artist: Any) -> list[str]:
    """The labels of the axes and of the colour bar, as plain text. Panels that share an axis share its label."""
    across = [each.get_xlabel() for each in (ax, *ax.get_shared_x_axes().get_siblings(ax))]
    up = [each.get_ylabel() for each in (ax, *ax.get_shared_y_axes().get_siblings(ax))]
    bar = getattr(artist, "colorbar", None) if isinstance(artist, QuadMesh) else None
    third = [ax.get_zlabel()] if ax.name == "3d" else [bar.ax.get_ylabel(), bar.ax.get_xlabel()] if bar else []
    labels = [next(filter(None, texts), "") for texts in (across, up, third)]
    return [" ".join(re.sub(r"\\math\w+|[$\\{}]", "", text).split()) for text in labels]


def _meanings(artist: Any) -> dict[float, str]:
    """For a map of categories, the legend's words for each number in it."""
    if not isinstance(artist, QuadMesh) or not isinstance(artist.norm, NoNorm) or artist.axes is None:
        return {}
    words = {patch.get_facecolor(): str(patch.get_label()) for patch in artist.axes.patches}
    return {k: words.get(artist.cmap(k), "") for k in range(artist.cmap.N)}


def _points(artist: Any) -> list[np.ndarray]:
    if isinstance(artist, QuadMesh):
        corners = np.asarray(artist.get_coordinates())
        values: Any = np.ma.filled(np.ma.array(artist.get_array(), float), np.nan)
        centres = getattr(artist, "sampled_at", (corners[:-1, :-1] + corners[1:, 1:]) / 2).reshape(-1, 2)
        parts: Any = [np.column_stack([centres, values.ravel()])] if values.size == len(centres) else []
    elif isinstance(artist, ContourSet):
        parts = [] if artist.filled else [segment for level in artist.allsegs for segment in level]
    elif isinstance(artist, LineCollection):
        parts = getattr(artist, "_segments3d", None)
        parts = artist.get_segments() if parts is None else parts
    elif isinstance(artist, PathCollection):
        parts = [np.transpose(artist._offsets3d) if hasattr(artist, "_offsets3d") else artist.get_offsets()]
    elif isinstance(artist, BarContainer):  # the middle of each bar's far end
        end = (0.5, 1) if artist.orientation == "vertical" else (1, 0.5)
        parts = [[bar.get_patch_transform().transform(end) for bar in artist]]
    elif hasattr(artist, "get_data_3d"):
        parts = [np.transpose(artist.get_data_3d())]
    else:
        parts = [artist.get_xydata()] if hasattr(artist, "get_xydata") else []
    return [np.asarray(points, dtype=float) for points in parts if len(points)]
