"""A table of counts, checked and read: its times, its observations, and where each variable starts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from popmodels.model.errors import ModelError, shorten, unknown
from popmodels.model.model import Model, system_of


@dataclass(frozen=True)
class Experiment:
    """One run of the real system. Variables are given by their positions in the model.

    Attributes
    ----------
    table
        The counts by time, in order, with a column for each variable that was counted.
    times, start
        The distinct times, and the state at the first. It is a guess for the variables that are ``estimated``.
    absent
        The members of the populations that start at zero, and so stay there.
    rows, columns, counts
        For each count that is fitted, in order of time: its place in ``times``, its variable and its value.
    """

    table: pd.DataFrame
    times: np.ndarray
    start: np.ndarray
    estimated: tuple[int, ...]
    absent: tuple[int, ...]
    rows: np.ndarray
    columns: np.ndarray
    counts: np.ndarray
    notes: list[str]


def read_experiment(model: Model, data: Any, names: list[str], log: bool) -> Experiment:
    """The experiment in a user's table. ``names`` are those to estimate, and ``log`` is the scale of the fit."""
    system, notes = system_of(model), list[str]()
    table = _read_table(model, data, notes)
    times, rows = np.unique(table.index.to_numpy(), return_inverse=True)
    if len(times) < 2:
        raise ModelError(f"The data need at least two different times, and have {len(times)}.")
    if len(times) < len(table):
        notes.append("Repeated times are taken as counts of one population. Give separate experiments as a list.")
    values = table.reindex(columns=list(model.variables)).to_numpy()
    starts = [_read_start(model, i, column, rows == 0, names, log, notes) for i, column in enumerate(values.T)]
    start, estimated = (np.array(part) for part in zip(*starts, strict=True))

    absent = sorted({i for members in system.populations if not start[list(members)].any() for i in members})
    for i in absent:
        if (values[:, i] > 0).any():
            name = model.variables[i]
            raise ModelError(
                f"{name} starts at 0, where the model keeps it, but is counted later. "
                f"Add {name!r} to the names, so that its start is estimated."
            )
    used = ~np.isnan(values) & ((rows > 0)[:, None] | estimated)  # a count that is the start cannot also test it
    used[:, absent] = False
    at, columns = np.nonzero(used)
    counts = values[used]
    if log and (counts <= 0).any():
        k = np.argmax(counts <= 0)
        raise ModelError(
            f"{model.variables[columns[k]]} is {counts[k]:g} at t = {times[rows[at[k]]]:g}, which has no logarithm. "
            "Use scale='linear', or replace such counts by NaN or by the limit of detection."
        )
    if not len(counts):
        raise ModelError("The data have no counts to fit, apart from the start.")
    free = tuple(np.flatnonzero(estimated).tolist())
    return Experiment(table, times, start, free, tuple(absent), rows[at], columns, counts, notes)


def _read_start(
    model: Model, i: int, column: np.ndarray, first: np.ndarray, names: list[str], log: bool, notes: list[str]
) -> tuple[float, bool]:
    """One variable's start, and whether it is estimated. ``first`` marks the rows at the first time."""
    name, density, counted = model.variables[i], system_of(model).density[i], ~np.isnan(column)
    if not counted.any():
        if name not in model.initial:
            raise ModelError(
                f"{name} has no counts, and no start in the model. "
                f"Give the model one, as in initial={{{name!r}: 1}}, or give a column of zeros if it was absent."
            )
        if name not in names:
            notes.append(f"{name} has no counts, so it starts at the model's {model.initial[name]:g}.")
        elif model.initial[name] == 0 and system_of(model).invariant[i]:
            raise ModelError(f"To estimate the start of {name}, give the model a guess for it above 0.")
        return model.initial[name], name in names
    if density and not (column > 0).any():
        return 0.0, False
    opening = column[first & counted]
    if name in names or not len(opening):
        if name not in names:
            notes.append(f"The first count of {name} is missing, so its start is estimated.")
        return column[column > 0 if density else counted][0], True
    if density and opening.mean() < 0:
        raise ModelError(f"{name} is a density, but its first count is negative. Add it to the names to estimate it.")
    geometric = log and len(opening) > 1 and (opening > 0).all()
    return np.exp(np.log(opening).mean()) if geometric else opening.mean(), False


def _read_table(model: Model, data: Any, notes: list[str]) -> pd.DataFrame:
    """A new table of floats, indexed by time and in its order."""
    if not isinstance(data, pd.DataFrame):
        raise ModelError(f"The data must be a pandas DataFrame, as from pd.read_csv, or a list, not {shorten(data)}.")
    if data.columns.has_duplicates:
        raise ModelError(f"The data have two columns called {data.columns[data.columns.duplicated()][0]!r}.")
    index, advice = data.index, "Call the column of times t, or make it the index, as in data.set_index('day')."
    if "t" not in data.columns and index.name is None and index.dtype.kind in "iu":
        if isinstance(index, pd.RangeIndex) and index.step == 1:
            raise ModelError(f"The data have no times: there is no column t, and the index only counts rows. {advice}")
        notes.append("The times are taken from the index, which has no name. Check that they are not row numbers.")
    if "t" not in data.columns and index.nlevels > 1:
        raise ModelError("The index has several levels. Give a list of tables, one for each experiment, with times.")
    times = pd.Series(data["t"] if "t" in data.columns else index)
    if times.dtype.kind in "mM" or times.dtype == "period" or pd.api.types.infer_dtype(times) in ("date", "period"):
        raise ModelError(
            "The times are dates or durations, and the model's unit of time is unknown. "
            "Give numbers, as in (dates - dates.min()) / pd.Timedelta(days=1)."
        )
    t = _numbers(times, "The column of times")
    if np.isnan(t).any():
        raise ModelError(f"A time is missing, in row {np.isnan(t).argmax()} (counted from 0). Drop that row.")
    columns = {}
    for name in data.columns.drop("t", errors="ignore"):
        if name not in model.variables:
            raise ModelError(f"{unknown('column', name, model.variables)} Rename it, or leave it out of the data.")
        columns[name] = _numbers(data[name], f"Column {name}")
    return pd.DataFrame(columns, pd.Index(t, name="t")).sort_index(kind="stable").dropna(axis=1, how="all")


def _numbers(column: pd.Series, what: str) -> np.ndarray:
    """Finite floats, with NaN for what is missing."""
    if column.dtype.kind in "bcmM":
        raise ModelError(f"{what} must hold numbers, not values of type {column.dtype}.")
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if (wrong := ~np.isfinite(numbers) & column.notna().to_numpy()).any():
        raise ModelError(
            f"{what} holds {shorten(column.tolist()[wrong.argmax()])}, which is not a finite number. "
            "pd.read_csv takes na_values= for marks of missing counts, and decimal= and thousands= for commas."
        )
    return numbers
