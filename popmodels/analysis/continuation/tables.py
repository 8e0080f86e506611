"""How diagrams, curves and the zip show their points, their ends and their numbers."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from popmodels.analysis.tracing.point import Point
from popmodels.model.display import Table, show

SHOWN_AS_ZERO = 1e-7  # of a branch's extent: below the six digits that are shown of it


def shown_ends(values: np.ndarray, ends: tuple[str, str]) -> list[float]:
    """The first and last value, or a loop's extremes, without the noise about zero that differs between machines."""
    pair = (values.min(), values.max()) if ends[0] == "closed" else values[[0, -1]]
    noise = SHOWN_AS_ZERO * np.ptp(values)
    return [x if end == "range" or abs(x) > noise else 0.0 for x, end in zip(pair, ends, strict=True)]


def frame(parts: Iterable[tuple[Mapping[str, Any], Mapping[str, Any]]]) -> Any:
    """Stack pairs of a model's own columns and ours. One of ours yields its name to the model's."""
    import pandas as pd

    tables = [pd.DataFrame({**own, **{k + "_" * (k in own): v for k, v in ours.items()}}) for own, ours in parts]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()


def _details(point: Point) -> str:
    numbers = {name: value for name in ("omega", "l1", "period") if (value := getattr(point, name)) is not None}
    if point.kind == "infinite-period":
        numbers.clear()  # the period there is only the last one that was reached
    return "; ".join(filter(None, [show(numbers, 5), point.note]))


def point_lines(points: Sequence[Point]) -> list[str]:
    """A line of text for each point."""
    return [f"  {p.kind} at {show(p.parameters)}" + (f": {_details(p)}" if _details(p) else "") for p in points]


def totals_lines(totals: Sequence[str]) -> list[str]:
    """A line on the totals that are held, if there are any."""
    return [f"On the set where {' and '.join(totals)}."] if totals else []


def points_table(points: Sequence[Point]) -> Table:
    """The points as a table."""
    rows = [[p.kind, p.parameters, show(p.state, 5), _details(p)] for p in points]
    return Table(["bifurcation", "at", "state", ""], rows, "" if rows else "No bifurcation points were found.")
