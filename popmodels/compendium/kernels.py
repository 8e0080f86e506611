"""Executing notebooks with papermill, on kernels of this interpreter that never outlive the run."""

import contextlib
import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import nbformat
import psutil
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from jupyter_core.utils import run_sync
from nbformat import NotebookNode

from popmodels.compendium import GC_THRESHOLDS
from popmodels.compendium.forking import Ancestor, ForkingProvisioner
from popmodels.compendium.results import OUTPUT_VARIABLE

_CELL_SECONDS = 3600  # far above any cell at its defaults, since users ask for larger grids
_OUTPUT_SECONDS = 60  # for a finished cell's output to arrive; the usual 4 s is too short on a busy machine
_REASON_LENGTH = 500  # characters of a cell's error: a few lines of a terminal
_WIDGET = "application/vnd.jupyter.widget-view+json"
# Notebooks run side by side, so a pool of BLAS threads in each would only get in the way.
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
# glibc hands large blocks back to the system at once, and the next picture or array then faults in every page again.
# With these it reuses blocks of up to 16 MiB, and keeps twice that in reserve. Other systems ignore them.
_KEPT_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(16 << 20), "MALLOC_TRIM_THRESHOLD_": str(32 << 20)}
_NO_HISTORY = "--HistoryManager.enabled=False"  # a database of cells, which would be deleted with the kernel's profile
_RARE_COLLECTIONS = f"--IPKernelApp.exec_lines=__import__('gc').set_threshold{GC_THRESHOLDS}"

logging.getLogger("papermill").setLevel(logging.CRITICAL)  # we report its failures ourselves


class NotebookError(Exception):
    """A notebook did not run to its end. ``notebook`` holds what it did until then."""

    def __init__(self, reason: str, notebook: NotebookNode) -> None:
        super().__init__(reason)
        self.notebook = notebook


class Kernels:
    """Executes notebooks, from any number of threads, until it is told to stop.

    If several ``notebooks`` are to come, the kernels share their imports where that is possible; see `forking`.
    """

    def __init__(self, notebooks: int = 1) -> None:
        self.stopped = False
        inherited = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
        self._env = _KEPT_MEMORY | inherited | _ONE_THREAD
        self._ancestor = Ancestor(self._env, notebooks) if notebooks > 1 and sys.platform == "linux" else None
        self._running: set[int] = set()

    def stop(self) -> None:
        """End every kernel now. Each call of ``execute`` then fails."""
        self.stopped = True
        for pid in list(self._running):
            with contextlib.suppress(psutil.Error):
                psutil.Process(pid).kill()
        if self._ancestor:
            self._ancestor.end()

    def execute(
        self,
        source: Path,
        folder: Path,
        parameters: Mapping[str, Any] | None = None,
        output: Path | None = None,
        report: Callable[[float], None] = lambda fraction: None,
    ) -> NotebookNode:
        """The notebook ``source``, executed in ``folder``. It writes its files to ``output``, if that is given."""
        import papermill  # slow to import: kernels start first

        notebook = nbformat.reads(source.read_text(encoding="utf-8"), as_version=4)
        for cell in notebook.cells:  # papermill would copy and check the stored pictures several times over
            if cell.cell_type == "code":
                cell.outputs = []

        def follow(**running: NotebookNode) -> None:  # papermill works on a copy, which it drops if a cell fails
            nonlocal notebook
            notebook = running["notebook"]

        with self._kernel(folder, output) as kernel:
            try:
                papermill.execute_notebook(
                    notebook,
                    None,
                    dict(parameters or {}),
                    kernel_name="python3",
                    km=kernel,
                    progress_bar=False,
                    execution_timeout=_CELL_SECONDS,
                    iopub_timeout=_OUTPUT_SECONDS,
                    record_timing=False,
                    store_widget_state=False,
                    coalesce_streams=True,
                    on_notebook_start=follow,
                    on_cell_start=lambda cell, cell_index: report(cell_index / len(notebook.cells)),
                )
            except papermill.PapermillExecutionError as error:
                message = " ".join(error.evalue.split())[:_REASON_LENGTH]
                reason = f"cell [{error.exec_count}] raised {error.ename}: {message}"
                raise NotebookError(reason, _tidy(notebook)) from None
            except (RuntimeError, TimeoutError) as error:  # the kernel died or gave no answer
                raise NotebookError(str(error).partition("\n")[0], _tidy(notebook)) from None
        return _tidy(notebook)

    @contextlib.contextmanager
    def _kernel(self, folder: Path, output: Path | None) -> Iterator[AsyncKernelManager]:
        # With no folders to search, "python3" can only be the ipykernel of this interpreter.
        kernel = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
        if self._ancestor:
            kernel.provisioner = ForkingProvisioner(kernel_spec=kernel.kernel_spec, parent=kernel)
            kernel.provisioner.ancestor = self._ancestor
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:  # keeps out the user's start-up files
            env = {**self._env, "IPYTHONDIR": profile, OUTPUT_VARIABLE: str(output or "")}
            run_sync(kernel.start_kernel)(
                cwd=str(folder),
                env=env,
                extra_arguments=[_RARE_COLLECTIONS, _NO_HISTORY],
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            self._running.add(pid := kernel.provisioner.pid)  # type: ignore[union-attr]
            try:
                if self.stopped:  # while this one was starting
                    self.stop()
                yield kernel
            finally:
                self._running.discard(pid)
                if kernel.has_kernel:
                    run_sync(kernel.shutdown_kernel)(now=True)


def _tidy(notebook: NotebookNode) -> NotebookNode:
    """Remove paths and timings, and widgets, which show only an error once their kernel is gone."""
    record = notebook.metadata.get("papermill", {})
    notebook.metadata["papermill"] = {key: record[key] for key in ("parameters", "version") if key in record}
    notebook.metadata.pop("widgets", None)
    for cell in notebook.cells:
        cell.metadata = {k: v for k, v in cell.metadata.items() if k not in ("papermill", "execution") and v != []}
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if _WIDGET not in output.get("data", ())]
    return notebook
