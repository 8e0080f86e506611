"""Running a grid chunk by chunk: on threads or a cluster, with progress, a store, and a check that it will fit."""

import os
import sys
import time
from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from popmodels.compile.system import compiled_system
from popmodels.ensemble.grid import Grid
from popmodels.ensemble.store import Columns, Store
from popmodels.model.errors import ModelError, shorten

QUIET = 2.0  # seconds before progress is shown


def count(value: Any, what: str) -> int:
    """``value`` as a positive whole number, or an error."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
        raise ModelError(f"{what} must be a positive whole number, not {shorten(value)}.")
    return int(value)


def _cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get("NUMBA_NUM_THREADS", "")
    return max(1, min(allowed, int(asked))) if asked.isdigit() else allowed


def allocate(grid: Grid, layout: Mapping[str, tuple[Any, ...]]) -> Columns:
    """Arrays with a row per member, from each one's type and further dimensions; or a refusal if they cannot fit."""
    free = psutil.virtual_memory().available
    with suppress(OSError, ValueError):  # a container may allow less than the machine has
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text(encoding="ascii")))
    each = 16 + sum(np.dtype((kind, tuple(shape))).itemsize for kind, *shape in layout.values())  # 16 for the words
    if grid.size * each > 0.7 * free:
        raise ModelError(
            f"The grid is too large for memory: {' x '.join(map(str, grid.shape))} = {grid.size:,} trajectories need "
            f"{grid.size * each / 1e9:,.1f} GB for the result, and {free / 1e9:,.1f} GB is free. Use fewer values, or "
            f"split the grid into calls of at most {int(0.5 * free / each):,} and save each result with to_netcdf."
        )
    return {name: np.empty((grid.size, *shape), kind) for name, (kind, *shape) in layout.items()}


def _unattended() -> bool:
    """Whether this is a notebook that a program runs. papermill and nbval tell the kernel that nobody can type."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") and not shell.kernel.get_parent().get("content", {}).get("allow_stdin")  # type: ignore[union-attr]


def run(
    work: Callable[..., Columns],
    grid: Grid,
    results: Columns,
    identity: Any,
    *,
    threads: int | None,
    chunk: int | None,
    store: Any,
    client: Any,
    progress: bool,
) -> None:
    """Fill ``results`` with ``work(starts, parameters, stop)`` of each chunk. It should return soon if ``stop[0]``."""
    workers = _cores() if threads is None else count(threads, "threads")
    if client is not None:
        if not hasattr(client, "get_executor") or client.status != "running":
            raise ModelError(f"client must be a running dask.distributed.Client, not {shorten(client)}.")
        workers = max(4, sum(client.nthreads().values()))
    if chunk is None:  # enough chunks to share out evenly, each large enough to fill the lanes
        least, most = (1, 16) if compiled_system(grid.model).large else (128, 4096)
        chunk = min(most, max(least, -(-grid.size // (1 if workers == 1 and store is None else 4 * workers))))
    chunk = count(chunk, "chunk")
    if store is not None:
        store = Store(store, [identity, grid.identity()], chunk)
        chunk = store.chunk

    executor = ThreadPoolExecutor(workers) if client is None else client.get_executor(pure=False)
    pending: dict[Future[Columns], int] = {}
    stop, began, done, bar = np.zeros(1, np.int64), time.monotonic(), 0, None

    def keep(first: int, columns: Columns) -> None:
        nonlocal done
        for name, column in results.items():
            column[first : first + chunk] = columns[name]
        done += min(chunk, grid.size - first)

    def collect(leave: int) -> None:
        nonlocal bar
        while len(pending) > leave:
            for future in wait(pending, 0.2, FIRST_COMPLETED).done:
                first = pending.pop(future)
                keep(first, future.result())
                if store is not None:
                    store.save(first, future.result())
            if bar is not None:
                bar.update(done - bar.n)
            elif progress and pending and time.monotonic() - began > QUIET and not _unattended():
                from tqdm.auto import tqdm  # slow to import, and most runs end before it is needed

                bar = tqdm(total=grid.size, initial=done, unit=" trajectories", unit_scale=True, leave=False)

    try:
        for first in range(0, grid.size, chunk):
            if store is not None and (
                saved := store.load(first, {k: v[first : first + chunk] for k, v in results.items()})
            ):
                keep(first, saved)
                continue
            numbers = np.arange(first, min(first + chunk, grid.size))
            pending[executor.submit(work, *grid.members(numbers), stop)] = first
            collect(3 * workers)
        collect(0)
    finally:
        stop[0] = 1
        for future in pending:
            future.cancel()
        executor.shutdown(wait=False)
        if bar is not None:
            bar.close()
