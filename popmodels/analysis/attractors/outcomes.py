"""The fate of every member of a grid: basins of attraction, and maps of outcomes over parameters."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popmodels.analysis.attractors.classifier import CYCLE, EQUILIBRIUM, IRREGULAR, REGIMES, classify, layout
from popmodels.analysis.attractors.members import Mask
from popmodels.analysis.attractors.trapping_regions import classify_with_regions, trapping_region
from popmodels.ensemble.chunks import allocate, count, run
from popmodels.ensemble.grid import Grid
from popmodels.ensemble.store import Columns
from popmodels.ensemble.sweep import tolerance
from popmodels.model.model import Model

_MAX_STEPS = 2**17  # some thousands of laps, which settles all but a narrow band round a bifurcation
_SMALL_MODEL = 16  # variables; from here on the steps are halved for each doubling, since each costs more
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
        The solver steps after which a trajectory is given up as unresolved; about 130,000 for a small model.

    Returns
    -------
    xarray.Dataset
        Over the grid: ``regime`` (``equilibrium``, ``cycle``, ``irregular``, ``left-domain``, ``blow-up`` or
        ``unresolved``); ``survives``, also over ``species``; each species' mean on the attractor; the ``period`` of a
        cycle; ``neutral``, true on a continuum of equilibria or cycles; and the time ``t_end`` at which the run was
        stopped. Without an attractor, the species hold the last state and ``survives`` says which were still there.

        If only starts vary, ``attractor`` numbers the attractors (-1 where none was reached), and ``description``,
        over ``attractor_id``, says what each is.
    """
    grid = Grid(model, initial, parameters, ("period", "neutral", "description", "attractor_id", "regime", "t_end"))
    n, rtol = len(model.variables), tolerance(rtol)
    if max_steps is None:
        max_steps = _MAX_STEPS >> (n // _SMALL_MODEL).bit_length()
    max_steps = count(max_steps, "max_steps")
    results = allocate(grid, layout(n) | ({} if grid.parameters else {"attractor": (np.int32,)}))
    attractor = results.pop("attractor", None)
    work = partial(_method(grid), grid.model, rtol, max_steps)
    options = {"threads": threads, "chunk": chunk, "store": store, "client": client, "progress": progress}
    run(work, grid, results, ("outcomes", rtol, max_steps), **options)  # type: ignore[arg-type]

    tables = {}
    if attractor is not None:
        words = np.array([_describe(model, results, m) for m in _number_attractors(results, attractor)], str)
        tables = {"description": ("attractor_id", words), "attractor_id": np.arange(len(words))}
        results["attractor"] = attractor
    results["regime"] = np.array(REGIMES, dtype=object)[results["regime"]]
    return grid.dataset(results.pop("x"), results, tables)


def _method(grid: Grid) -> Callable[..., Columns]:
    """How to classify: with trapping regions round the equilibria that a few members reach, where that pays."""
    if grid.parameters or grid.size < _LEAST_MEMBERS or len(grid.start) > _MOST_VARIABLES:
        return classify
    numbers = (np.arange(_PILOTS) * _GOLDEN % 1 * grid.size).astype(np.int64)
    pilot = classify(grid.model, _PILOT_RTOL, _PILOT_STEPS, *grid.members(numbers), np.zeros(1, np.int64))
    members = _number_attractors(pilot, np.empty(len(numbers), np.int32))
    centres = [pilot["x"][m] for m in members if pilot["regime"][m] == EQUILIBRIUM and not pilot["neutral"][m]]
    with np.errstate(all="ignore"):
        found = [(region, centre) for centre in centres if (region := trapping_region(grid.model, centre)) is not None]
    regions, caught = (np.array([pair[k] for pair in found]) for k in (0, 1))
    return partial(classify_with_regions, regions, caught) if found else classify


def _same_attractor(results: Columns, member: int) -> Mask:
    """The members that end on the same attractor as this one."""
    regime, neutral = results["regime"][member], results["neutral"][member]
    same = (results["regime"] == regime) & (results["neutral"] == neutral)
    for survives in results["survives"].T:  # column by column, which is faster and needs little memory
        same &= survives == survives[member]
    if regime == IRREGULAR or neutral:  # a continuum is one attractor, and so is all irregular motion of these species
        return same
    share = _SAME_EQUILIBRIUM if regime == EQUILIBRIUM else _SAME_MEAN
    for x in results["x"].T:
        same &= abs(x - x[member]) <= share * abs(x[member])
    if regime == CYCLE:
        same &= abs(results["period"] / results["period"][member] - 1) < _SAME_PERIOD
    return same


def _number_attractors(results: Columns, attractor: NDArray[np.int32]) -> list[int]:
    """Fill ``attractor``, and return one member of each. The order depends on the attractors alone, not on the grid."""
    leaders: list[int] = []
    attractor[:], left = -1, results["regime"] <= IRREGULAR
    while left.any():
        leader = int(left.argmax())
        same = left & _same_attractor(results, leader)
        same[leader] = True  # even if its state is NaN
        attractor[same], left = len(leaders), left & ~same
        leaders.append(leader)

    def rank(member: int) -> tuple[Any, ...]:
        """By regime, then by species, then by state, in single precision so that noise breaks no tie."""
        survives = results["survives"][member]
        return results["regime"][member], survives.sum(), *~survives, *results["x"][member].astype(np.float32)

    order = sorted(leaders, key=rank)
    renumbered = np.array([*map(order.index, leaders), -1], np.int32)  # the last entry keeps -1 as it is
    attractor[:] = renumbered[attractor]
    return order


def in_words(names: Sequence[str]) -> str:
    """A list as in a sentence, such as "prey, predator 1 and predator 2"."""
    if len(names) > _MOST_NAMED:
        return f"{', '.join(names[:_NAMED_OF_MANY])} and {len(names) - _NAMED_OF_MANY} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]])) or "no species"


def _describe(model: Model, results: Columns, member: int) -> str:
    regime, present = results["regime"][member], np.flatnonzero(results["survives"][member])
    names = [model.variables[i] for i in present]
    if regime == IRREGULAR:
        return f"irregular motion of {in_words(names)}"
    if results["neutral"][member]:
        return f"continuum of {'cycles' if regime == CYCLE else 'equilibria'} with {in_words(names)}"
    if regime == CYCLE:
        return f"cycle of {in_words(names)} with period {results['period'][member]:.4g}"
    values = [f"{name} = {value:.4g}" for name, value in zip(names, results["x"][member, present], strict=True)]
    return f"equilibrium with {in_words(values)}"
