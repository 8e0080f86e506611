"""Running a grid chunk by chunk: on threads or a cluster, with progress, a store, and a check that it will fit."""

import math
import os
import time
from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from popmodels.compile.notice import unattended
from popmodels.ensemble.grid import Grid
from popmodels.ensemble.store import Columns, Store
from popmodels.model.errors import ModelError, shorten
from popmodels.model.model import system_of

QUIET = 2.0  # seconds before progress is shown: a shorter wait needs no explaining
_THOUSAND = 1000
_GIGABYTE = 1e9
_REFRESH = 0.2  # seconds between two looks at the chunks, so that the bar and Ctrl-C feel prompt

# Memory.
_WORD_BYTES = 16  # for each member, beside its numbers: two references to words such as its status
_MOST_MEMORY = 0.7  # the share of free memory that a result may take; the rest is for the chunks under way
_ADVISED_MEMORY = 0.5  # the share that a refusal suggests, so that the advice still holds when less is free

# Chunks. A store keeps the size with which it was begun.
_CHUNKS_PER_WORKER = 4  # so that workers finish together although members differ in cost
_SIZES = (128, 4096)  # enough members to keep the lanes full, and few enough that a killed run loses little
_UNSTORED = 1 << 15  # numbers in its starts, if nothing is stored: the few slow members of each cost a fixed time
_LARGE_SIZES = (1, 16)  # the same for a large model, whose members run one at a time and slowly
_QUEUED_PER_WORKER = 3  # so that no worker waits, while the inputs of a huge grid are never all in memory
_LEAST_WORKERS = 4  # assumed of a cluster, whose workers may still be starting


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
    each = _WORD_BYTES + sum(np.dtype((kind, tuple(shape))).itemsize for kind, *shape in layout.values())
    if grid.size * each > _MOST_MEMORY * free:
        advised = int(_ADVISED_MEMORY * free / each)
        raise ModelError(
            f"The grid is too large for memory: {' x '.join(map(str, grid.shape))} = {grid.size:,} trajectories need "
            f"{grid.size * each / _GIGABYTE:,.1f} GB for the result, and {free / _GIGABYTE:,.1f} GB is free. "
            "Use fewer values, or "
            f"split the grid into calls of at most {advised:,} and save each result with to_netcdf."
        )
    return {name: np.empty((grid.size, *shape), kind) for name, (kind, *shape) in layout.items()}


class _Progress:
    """A count of finished members, which becomes a bar if the run is long and somebody is watching."""

    def __init__(self, total: int, wanted: bool) -> None:
        self.total, self.wanted, self.done, self.began = total, wanted, 0, time.monotonic()
        self.bar: Any = None

    def show(self, busy: bool) -> None:
        if self.bar is not None:
            self.bar.update(self.done - self.bar.n)
        elif self.wanted and busy and time.monotonic() - self.began > QUIET and not unattended():
            from tqdm.auto import tqdm  # slow to import, and most runs end before it is needed

            many = self.total >= _THOUSAND  # then shown as 1.50k; a smaller count would show as 9.00
            self.bar = tqdm(total=self.total, initial=self.done, unit=" trajectories", unit_scale=many, leave=False)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()


class _Queue:
    """The chunks under way, each known by the number of its first member, and the place for their results."""

    def __init__(self, results: Columns, chunk: int, store: Store | None, progress: _Progress) -> None:
        self.results, self.chunk, self.store, self.progress = results, chunk, store, progress
        self.pending: dict[Future[Columns], int] = {}

    def _rows(self, first: int) -> Columns:
        return {name: column[first : first + self.chunk] for name, column in self.results.items()}

    def _keep(self, first: int, columns: Columns) -> None:
        for name, rows in self._rows(first).items():
            rows[:] = columns[name]
        self.progress.done += min(self.chunk, self.progress.total - first)

    def restore(self, first: int) -> bool:
        """Take a chunk from the store, and return whether it was there."""
        saved = self.store.load(first, self._rows(first)) if self.store else None
        if saved:
            self._keep(first, saved)
        return bool(saved)

    def collect(self, leave: int) -> None:
        """Keep chunks as they finish, until no more than ``leave`` are under way."""
        while len(self.pending) > leave:
            for future in wait(self.pending, _REFRESH, FIRST_COMPLETED).done:
                first, columns = self.pending.pop(future), future.result()
                self._keep(first, columns)
                if self.store:
                    self.store.save(first, columns)
            self.progress.show(busy=bool(self.pending))


def _workers(threads: int | None, client: Any) -> int:
    """How many chunks can run at once."""
    local = _cores() if threads is None else count(threads, "threads")
    if client is None:
        return local
    if not hasattr(client, "get_executor") or client.status != "running":
        raise ModelError(f"client must be a running dask.distributed.Client, not {shorten(client)}.")
    return max(_LEAST_WORKERS, sum(client.nthreads().values()))


def _chunk_size(grid: Grid, workers: int, stored: bool) -> int:
    """Enough chunks to share out evenly, each large enough to fill the lanes."""
    least, most = _LARGE_SIZES if system_of(grid.model).large else _SIZES
    if not (stored or system_of(grid.model).large):
        most = max(most, _UNSTORED // len(grid.start))
    chunks = _CHUNKS_PER_WORKER * workers if workers > 1 or stored else 1
    return min(most, max(least, math.ceil(grid.size / chunks)))


def run(
    task: Callable[..., Columns],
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
    """Fill ``results`` with ``task(starts, parameters, stop)`` of each chunk. It should return soon if ``stop[0]``."""
    workers = _workers(threads, client)
    chunk = _chunk_size(grid, workers, store is not None) if chunk is None else count(chunk, "chunk")
    if store is not None:
        store = Store(store, [identity, grid.identity()], chunk)
        chunk = store.chunk

    executor: Executor = ThreadPoolExecutor(workers) if client is None else client.get_executor(pure=False)
    queue, stop = _Queue(results, chunk, store, _Progress(grid.size, progress)), np.zeros(1, np.int64)
    try:
        for first in range(0, grid.size, chunk):
            if not queue.restore(first):
                members = grid.members(np.arange(first, min(first + chunk, grid.size)))
                queue.pending[executor.submit(task, *members, stop)] = first
                queue.collect(leave=_QUEUED_PER_WORKER * workers)
        queue.collect(leave=0)
    finally:
        stop[0] = 1
        for future in queue.pending:
            future.cancel()
        executor.shutdown(wait=False)
        queue.progress.close()
