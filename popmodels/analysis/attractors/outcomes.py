"""The fate of every member of a grid: basins of attraction, and maps of outcomes over parameters."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popmodels.analysis.attractors.fates import CYCLE, EQUILIBRIUM, IRREGULAR, REGIMES, fates, layout, trapped_fates
from popmodels.analysis.attractors.traps import trap
from popmodels.ensemble.chunks import allocate, count, run
from popmodels.ensemble.grid import Grid
from popmodels.ensemble.store import Columns
from popmodels.ensemble.sweep import tolerance
from popmodels.model.model import Model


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
    max_steps = 2**17 >> (n // 16).bit_length() if max_steps is None else count(max_steps, "max_steps")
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
    """How to find the fates: with traps round the equilibria that a few members reach, where that pays."""
    if grid.parameters or grid.size < 1000 or len(grid.start) > 5:
        return fates
    numbers = (np.arange(32) * 0.618033988749895 % 1 * grid.size).astype(np.int64)  # spread evenly over any grid
    pilot = fates(grid.model, 1e-5, 128, *grid.members(numbers), np.zeros(1, np.int64))
    members = _number_attractors(pilot, np.empty(len(numbers), np.int32))
    centres = [pilot["x"][m] for m in members if pilot["regime"][m] == EQUILIBRIUM and not pilot["neutral"][m]]
    with np.errstate(all="ignore"):
        found = [(region, centre) for centre in centres if (region := trap(grid.model, centre)) is not None]
    regions, caught = (np.array([pair[k] for pair in found]) for k in (0, 1))
    return partial(trapped_fates, regions, caught) if found else fates


def _number_attractors(results: Columns, attractor: NDArray[np.int32]) -> list[int]:
    """Fill ``attractor``, and return one member of each. The order depends on the attractors alone, not on the grid."""
    regime, survives, neutral, x = (results[name] for name in ("regime", "survives", "neutral", "x"))
    leaders: list[int] = []
    attractor[:], left = -1, regime <= IRREGULAR
    while left.any():
        first = int(left.argmax())
        same = left & (regime == regime[first]) & (neutral == neutral[first])
        for i in range(x.shape[1]):
            same &= survives[:, i] == survives[first, i]
            # A continuum counts as one attractor, and so does all irregular motion of the same species.
            if regime[first] != IRREGULAR and not neutral[first]:
                same &= abs(x[:, i] - x[first, i]) <= (1e-5 if regime[first] == EQUILIBRIUM else 2e-2) * abs(
                    x[first, i]
                )
        if regime[first] == CYCLE and not neutral[first]:
            same &= abs(results["period"] / results["period"][first] - 1) < 1e-3
        same[first] = True
        attractor[same], left = len(leaders), left & ~same
        leaders.append(first)
    order = sorted(leaders, key=lambda m: (regime[m], survives[m].sum(), *~survives[m], *x[m].astype(np.float32)))
    attractor[:] = np.array([*map(order.index, leaders), -1], np.int32)[attractor]
    return order


def in_words(names: Sequence[str]) -> str:
    """A list as in a sentence, such as "prey, predator 1 and predator 2"."""
    if len(names) > 6:
        return f"{', '.join(names[:4])} and {len(names) - 4} more"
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
