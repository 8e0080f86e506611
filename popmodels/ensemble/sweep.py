"""The final states of a whole grid of starts and parameters."""

import os
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popmodels.compile.system import compiled_system
from popmodels.ensemble.chunks import allocate, run
from popmodels.ensemble.grid import Grid
from popmodels.ensemble.lanes import LEAST_RTOL, advance
from popmodels.ensemble.store import Columns
from popmodels.model.errors import positive
from popmodels.model.model import Model, system_of
from popmodels.model.seasons import clocked, depends_on_time
from popmodels.model.totals import Totals
from popmodels.solve.driver import LEFT_DOMAIN, STATUSES
from popmodels.solve.simulate import read_rtol
from popmodels.solve.workspace import Array

_MOST_RTOL = 1e-4  # beyond this, steps of order 8 are too long for their error estimate to be trusted


def sweep(
    model: Model,
    t: float,
    initial: Mapping[str, Any] | None = None,
    parameters: Mapping[str, Any] | None = None,
    *,
    rtol: float = 1e-9,
    threads: int | None = None,
    chunk: int | None = None,
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    progress: bool = True,
) -> xr.Dataset:
    """Run every combination of starts and parameters to time ``t``.

    Parameters
    ----------
    initial, parameters
        Names and their values; the model supplies the rest. Each array is one dimension of the grid, and a single
        number adds none. ``xarray.DataArray`` values that share a dimension vary together, as random samples do.
    rtol
        The relative error allowed in one step.
    threads, chunk
        How many threads to use (by default all cores, or ``NUMBA_NUM_THREADS``), and how many trajectories each takes
        at a time. Neither changes the result.
    store
        A folder that keeps finished chunks. The same call then resumes a run that was cut short.
    client
        A ``dask.distributed.Client`` to run on, in place of this machine's threads.
    progress
        Show a bar if the run takes more than two seconds. It never appears under papermill or nbval.

    Returns
    -------
    xarray.Dataset
        Over the dimensions ``initial_<name>`` and then the parameters, in the order given: the last state of each
        species; ``status`` (``completed``, ``left-domain``, ``blow-up`` or ``stalled``); the time ``t_end`` at which
        the run ended; and ``extinction_time``, also over ``species``, which is NaN if a density never reached zero.
    """
    grid = Grid(model, initial, parameters, reserved=("status", "t_end", "extinction_time"))
    t, rtol = positive(t, "The end time t"), tolerance(rtol)
    n = len(model.variables)
    layout = {"x": (float, n), "status": (np.int8,), "t_end": (float,), "extinction_time": (float, n)}
    results, task = allocate(grid, layout), partial(_final_states, grid.model, grid.start, t, rtol)
    run(
        task,
        grid,
        results,
        ("sweep", t, rtol),
        threads=threads,
        chunk=chunk,
        store=store,
        client=client,
        progress=progress,
    )
    results["status"] = np.array(STATUSES, dtype=object)[results["status"]]
    dataset = grid.dataset(results.pop("x"), results)
    dataset.attrs["t"] = t
    return dataset


def tolerance(rtol: Any) -> float:
    """``rtol`` as a float that the lanes can work to, or an error."""
    return read_rtol(rtol, LEAST_RTOL, _MOST_RTOL)


def _final_states(
    model: Model, typical: Array, t: float, rtol: float, x: Array, p: Array, stop: NDArray[np.int64]
) -> Columns:
    """The results of one chunk. ``typical`` is a start that is the same for all chunks."""
    if depends_on_time(model):
        if system_of(model).groups:  # the length of each vector comes first, and the clock is one more
            p = np.insert(p, len(model.equations), 1, axis=1)
        found = _final_states(clocked(model), np.append(typical, 0), t, rtol, np.pad(x, [(0, 0), (0, 1)]), p, stop)
        return {name: column[:, :-1] if column.ndim > 1 else column for name, column in found.items()}
    system = compiled_system(model)
    inside = np.flatnonzero(system.inside(x, p))
    final, died = x.copy(), np.full(x.shape, np.nan)
    status, t_end = np.full(len(x), LEFT_DOMAIN, np.int8), np.zeros(len(x))
    for batch, held, values in Totals(model, typical, conserved=False).batches(x[inside], p[inside]):
        rows, coordinates = inside[batch], compiled_system(held).coordinates
        leg = advance(held, coordinates.encode(x[rows]), values, t, rtol, stop)
        status[rows], t_end[rows], died[rows] = leg.status, leg.t, leg.died
        final[rows[leg.t > 0]] = coordinates.decode(leg.u[leg.t > 0])
    died[(x == 0) & (final == 0) & np.isnan(died) & system.density] = 0.0  # absent throughout
    return {"x": final, "status": status, "t_end": t_end, "extinction_time": died}
