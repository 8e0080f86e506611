"""The fate of every member of a grid: basins of attraction, and maps of outcomes over parameters."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popmodels.analysis.attractors import notes
from popmodels.analysis.attractors.classifier import (
    CYCLE,
    EQUILIBRIUM,
    IRREGULAR,
    REGIMES,
    UNRESOLVED,
    classify,
    layout,
    unresolved,
)
from popmodels.analysis.attractors.clock import (
    clock_of,
    felt,
    frozen,
    in_seasons,
    parameters_for,
    rotation,
    whole_seasons,
    with_clock,
)
from popmodels.analysis.attractors.members import Mask
from popmodels.analysis.attractors.trapping_regions import classify_with_regions, trapping_region
from popmodels.ensemble.chunks import allocate, count, run
from popmodels.ensemble.grid import Grid
from popmodels.ensemble.store import Columns
from popmodels.ensemble.sweep import tolerance
from popmodels.model.model import Model, parameter_index
from popmodels.model.seasons import depends_on_time, seasonal
from popmodels.model.totals import Totals
from popmodels.solve.workspace import Array

_MAX_STEPS = 2**17  # some thousands of laps, which settles all but a narrow band round a bifurcation
_SMALL_MODEL = 16  # variables; from here on the steps are halved for each doubling, since each costs more
_TIMED = 4  # times as many under seasons, where steps stay short even at rest, and each jump takes hundreds
# Trapping regions.
_LEAST_MEMBERS = 1000  # fewer are classified in about the time that it takes to build the regions
_MOST_VARIABLES = 5  # the directions in which a region is checked grow as 4^n
_PILOTS = 32  # members that run first: enough to find the large basins, which are the ones that save time
_PILOT_RTOL, _PILOT_STEPS = 1e-5, 128  # one rough leg, since Newton's method makes the equilibria exact
_GOLDEN = 0.618033988749895  # its multiples spread evenly over a grid of any shape
# Two members share an attractor if they agree to these shares, each well above the error of what it compares.
_SAME_EQUILIBRIUM = 1e-5  # in the state, from Newton's method
_SAME_MEAN = 2e-2  # in a cycle's means, from a quadrature over the solver's long steps
_SAME_PERIOD = 1e-3  # in its period, from shooting
_SAME_SWING = 0.1  # and under seasons, where cycles may share both, in its ranges, which the steps only sample
_LEAST_SWING = 1e-4  # a range that is smaller than this, of the widest, is the solver's noise
_MOST_SETS = 6  # with more different totals among the starts, their attractors are listed as families, to fit a legend
_SAMPLE = 1000  # members whose totals are compared to count them,
_TOTAL_DIGITS = 9  # to so many digits, which rounding in a sum does not reach
_MOST_NAMED, _NAMED_OF_MANY = 6, 4  # a longer list does not fit a legend, and is cut so that "more" is at least three


def outcomes(
    model: Model,
    initial: Mapping[str, Any] | None = None,
    parameters: Mapping[str, Any] | None = None,
    *,
    rtol: float = 1e-8,
    max_steps: int | None = None,
    threads: int | None = None,
    chunk: int | None = None,
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    progress: bool = True,
) -> xr.Dataset:
    """Run every combination of starts and parameters until its fate is known.

    Parameters
    ----------
    initial, parameters, rtol, threads, chunk, store, client, progress
        As for `sweep`.
    max_steps
        The solver steps after which a trajectory is given up as unresolved; about 130,000 for a small model, and
        four times as many if its rates depend on time.

    Returns
    -------
    xarray.Dataset
        Over the grid: ``regime`` (``equilibrium``, ``cycle``, ``irregular``, ``left-domain``, ``blow-up`` or
        ``unresolved``); ``survives``, also over ``species``; each species' mean on the attractor; the ``period`` of a
        cycle; ``neutral``, true on a continuum of equilibria or cycles; and the time ``t_end`` at which the run was
        stopped. Without an attractor, the species hold the last state and ``survives`` says which were still there.
        ``note`` says why a member has no attractor, or what else is remarkable; it is ``note_`` if that name is taken.

        If only starts vary, ``attractor`` numbers the attractors (-1 where none was reached), and ``description``,
        over ``attractor_id``, says what each is.

        Under seasons, ``seasons`` counts those in a cycle's period; it is NaN if the survivors do not feel them. Every
        run starts at t = 0, and a state that the seasons leave constant is an equilibrium.
    """
    grid = Grid(model, initial, parameters, ("period", "neutral", "description", "attractor_id", "regime", "t_end"))
    n, rtol = len(model.variables), tolerance(rtol)
    if max_steps is None:
        max_steps = _MAX_STEPS * (_TIMED if depends_on_time(model) else 1) >> (n // _SMALL_MODEL).bit_length()
    max_steps = count(max_steps, "max_steps")
    varying = [name for name in parameters or () if parameter_index(model, name) in grid.parameters]
    timed, running = depends_on_time(model), seasonal(grid.model, "outcomes", varying)
    start = with_clock(grid.start) if timed else grid.start
    clock = clock_of(running, np.where(np.isin(np.arange(len(start)), [*grid.starts]), 1, start))
    with np.errstate(all="ignore"):
        totals = Totals(running, start, varying)
    columns = layout(n) | {"regime": (np.int32,)}
    if not grid.parameters:
        columns["attractor"] = (np.int32,)
        if timed or (clock and store is None):  # the store of a model without time has no such column
            columns["swing"] = (float, n)
    results = allocate(grid, columns)
    attractor, remarks = results.pop("attractor", None), results.pop("note")
    method = classify if totals.weights or clock else _method(grid)
    work = partial(_classify_chunk, method, totals, rtol, max_steps)
    if timed:
        work = partial(_classify_timed, grid.model, varying, work)
    options = {"threads": threads, "chunk": chunk, "store": store, "client": client, "progress": progress}
    run(work, grid, results, ("outcomes", rtol, max_steps), **options)  # type: ignore[arg-type]

    np.divmod(results["regime"], len(REGIMES), out=(remarks, results["regime"]))
    remarks[(results["regime"] == UNRESOLVED) & (remarks == 0)] = notes.Cause.OUT_OF_STEPS  # from a store without notes

    seasons = _count_seasons(grid, running, clock, results) if clock else None
    tables = {}
    if attractor is not None:
        families = _count_sets(grid, totals.values[: totals.first_frequencies, :n]) > _MOST_SETS
        leaders = _number_attractors(results, attractor, families)
        words = np.array([_describe(model, results, m, families, clock, seasons) for m in leaders], str)
        tables = {"description": ("attractor_id", words), "attractor_id": np.arange(len(words))}
        results["attractor"] = attractor
    results["regime"] = np.array(REGIMES, dtype=object)[results["regime"]]
    results.pop("swing", None)
    said = np.array([notes.words(k, running.variables) for k in range(remarks.max() + 1)], dtype=object)[remarks]
    for name, column in ({"note": said} | ({} if seasons is None else {"seasons": seasons})).items():
        while name in {*model.variables, *grid.sizes, *grid.coords}:
            name += "_"
        results[name] = column
    return grid.dataset(results.pop("x"), results, tables)


def _classify_chunk(
    method: Callable[..., Columns], totals: Totals, rtol: float, max_steps: int, x: Array, p: Array, stop: Any
) -> Columns:
    """Classify each member on its own set. Its note goes into the number of its regime, so a store needs no column."""
    results = unresolved(*x.shape) | {"swing": np.zeros(x.shape), "last": x.copy()}
    for rows, model, extended in totals.batches(x, p):
        if len(rows) == len(x):
            results = method(model, rtol, max_steps, x, extended, stop)
            break
        for name, column in method(model, rtol, max_steps, x[rows], extended, stop).items():
            results[name][rows] = column
    results["regime"] = results["regime"] + len(REGIMES) * results.pop("note")
    return results


@np.errstate(all="ignore")
def _classify_timed(model: Model, varying: list[str], work: partial[Columns], x: Array, p: Array, stop: Any) -> Columns:
    """Do the ``work`` with a clock. What does not feel the seasons goes without, or its cycles would pass for tori."""
    n, (_, clocked, rtol, max_steps) = x.shape[1], work.args
    results = unresolved(*x.shape) | {"swing": np.zeros(x.shape), "last": x.copy(), "survives": x != 0}
    results["regime"] = results["regime"].astype(np.int32)
    del results["note"]
    if len(rows := np.flatnonzero(felt(model, x != 0, p))):
        for name, column in work(with_clock(x[rows]), parameters_for(clocked.model, model, p[rows]), stop).items():
            results[name][rows] = column[:, :n] if column.ndim > 1 else column
    moving = np.isin(results["regime"] % len(REGIMES), (CYCLE, IRREGULAR, UNRESOLVED))
    if len(rows := np.flatnonzero(moving & ~felt(model, results["survives"].astype(bool), p))):
        x, p = (results["last"] * results["survives"])[rows], np.column_stack([p[rows], np.zeros(len(rows))])
        totals, began = Totals(frozen(model), abs(x).max(0), varying), results["t_end"][rows]
        for name, column in _classify_chunk(classify, totals, rtol, max_steps, x, p, stop).items():
            results[name][rows] = column + began if name == "t_end" else column
    return results


def _count_seasons(grid: Grid, running: Model, clock: list[int], results: Columns) -> Array:
    """The seasons in each member's period, which this makes exact."""
    seasons, rows = np.full(grid.size, np.nan), np.flatnonzero(results["regime"] == CYCLE)
    p = grid.members(rows if grid.parameters else rows[:1])[1]
    turning = rotation(running, clock, parameters_for(running, grid.model, p))
    results["period"][rows], seasons[rows] = whole_seasons(results["period"][rows], turning, grid.model.period)
    return seasons


def _spread(grid: Grid, count: int) -> tuple[Array, Array]:
    """The starts and parameters of so many members, from all over the grid."""
    return grid.members((np.arange(count) * _GOLDEN % 1 * grid.size).astype(np.int64))


def _count_sets(grid: Grid, weights: Array) -> int:
    """How many different values the totals with these weights have among the starts, as far as a sample shows."""
    if not len(weights):
        return 1
    starts = _spread(grid, _SAMPLE)[0]
    largest = (abs(starts) @ abs(weights).T).max(0)
    return len(np.unique((starts @ weights.T / np.where(largest > 0, largest, 1)).round(_TOTAL_DIGITS), axis=0))


def _method(grid: Grid) -> Callable[..., Columns]:
    """How to classify: with trapping regions round the equilibria that a few members reach, where that pays."""
    if grid.parameters or grid.size < _LEAST_MEMBERS or len(grid.start) > _MOST_VARIABLES:
        return classify
    pilot = classify(grid.model, _PILOT_RTOL, _PILOT_STEPS, *_spread(grid, _PILOTS), np.zeros(1, np.int64))
    members = _number_attractors(pilot, np.empty(_PILOTS, np.int32), families=False)
    centres = [pilot["x"][m] for m in members if pilot["regime"][m] == EQUILIBRIUM and not pilot["neutral"][m]]
    with np.errstate(all="ignore"):
        found = [(region, centre) for centre in centres if (region := trapping_region(grid.model, centre)) is not None]
    regions, caught = (np.array([pair[k] for pair in found]) for k in (0, 1))
    return partial(classify_with_regions, regions, caught) if found else classify


def _same_attractor(results: Columns, member: int, families: bool) -> Mask:
    """The members that end on the same attractor as this one, or with ``families`` on one of the same kind."""
    regime, neutral = results["regime"][member], results["neutral"][member]
    same = (results["regime"] == regime) & (results["neutral"] == neutral)
    for survives in results["survives"].T:  # column by column, which is faster and needs little memory
        same &= survives == survives[member]
    if families or neutral or regime == IRREGULAR:  # a continuum is one attractor, and so is all irregular motion
        return same
    share = _SAME_EQUILIBRIUM if regime == EQUILIBRIUM else _SAME_MEAN
    for x in results["x"].T:
        same &= abs(x - x[member]) <= share * abs(x[member])
    if regime == CYCLE:
        same &= abs(results["period"] / results["period"][member] - 1) < _SAME_PERIOD
        for swing in results["swing"].T if "swing" in results else ():
            noise = _LEAST_SWING * results["swing"][member].max()
            same &= abs(swing - swing[member]) <= _SAME_SWING * swing[member] + noise
    return same


def _number_attractors(results: Columns, attractor: NDArray[np.int32], families: bool) -> list[int]:
    """Fill ``attractor``, and return one member of each. The order depends on the attractors alone, not on the grid."""
    leaders: list[int] = []
    attractor[:], left = -1, results["regime"] <= IRREGULAR
    while left.any():
        leader = int(left.argmax())
        same = left & _same_attractor(results, leader, families)
        same[leader] = True  # even if its state is NaN
        attractor[same], left = len(leaders), left & ~same
        leaders.append(leader)

    def rank(member: int) -> tuple[Any, ...]:
        """By regime, then by species, then by state, in single precision so that noise breaks no tie."""
        survives = results["survives"][member]
        forced = "swing" in results and results["regime"][member] == CYCLE  # whose means hardly differ
        shape = [results["period"][member], results["swing"][member].max()] if forced else []
        return results["regime"][member], survives.sum(), *~survives, *np.array([*shape, *results["x"][member]], "f")

    order = sorted(leaders, key=rank)
    renumbered = np.array([*map(order.index, leaders), -1], np.int32)  # the last entry keeps -1 as it is
    attractor[:] = renumbered[attractor]
    return order


def in_words(names: Sequence[str]) -> str:
    """A list as in a sentence, such as "prey, predator 1 and predator 2"."""
    if len(names) > _MOST_NAMED:
        return f"{', '.join(names[:_NAMED_OF_MANY])} and {len(names) - _NAMED_OF_MANY} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]])) or "no species"


def _describe(
    model: Model, results: Columns, member: int, families: bool, clock: list[int], seasons: Array | None
) -> str:
    regime, present = results["regime"][member], np.setdiff1d(np.flatnonzero(results["survives"][member]), clock)
    names = [model.variables[i] for i in present]
    if regime == IRREGULAR:
        return f"irregular motion of {in_words(names)}"
    if results["neutral"][member]:
        return f"continuum of {'cycles' if regime == CYCLE else 'equilibria'} with {in_words(names)}"
    if families:
        return (
            f"{'cycles' if regime == CYCLE else 'equilibria'} with {in_words(names)}, depending on the start's totals"
        )
    if regime == CYCLE:
        count = f" ({in_seasons(seasons[member])})" if seasons is not None and seasons[member] > 0 else ""
        return f"cycle of {in_words(names)} with period {results['period'][member]:.4g}{count}"
    values = [f"{name} = {value:.4g}" for name, value in zip(names, results["x"][member, present], strict=True)]
    return f"equilibrium with {in_words(values)}"
