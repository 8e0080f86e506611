"""Saying, once, why a first use takes long."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

PATIENCE = 2.0  # seconds of compiling, in all, after which silence looks like a fault
NOTICE = "popmodels is compiling its solvers. It keeps them on disk, and will not compile them again."


def _kernel_shell() -> Any:
    """IPython's shell if this is a notebook's kernel, and otherwise None."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return shell if hasattr(shell, "kernel") else None


def unattended() -> bool:
    """Whether this is a notebook that a program runs. papermill and nbval tell the kernel that nobody can type."""
    shell = _kernel_shell()
    return shell is not None and not shell.kernel.get_parent().get("content", {}).get("allow_stdin")


def _show_until_the_cell_ends(shell: Any) -> None:
    """So that a saved notebook does not keep the notice."""
    from IPython.display import display

    shown = display({"text/plain": NOTICE}, raw=True, display_id=True)

    def withdraw(result: Any) -> None:
        shell.events.unregister("post_run_cell", withdraw)
        shown.update({"text/plain": ""}, raw=True)

    shell.events.register("post_run_cell", withdraw)


class _Wait:
    """The time that this process has spent compiling. numba's lock lets in one thread at a time."""

    def __init__(self) -> None:
        self.seconds, self.under_way, self.explained = 0.0, False, False

    def _explain(self) -> None:
        self.explained = True
        if shell := _kernel_shell():
            _show_until_the_cell_ends(shell)
        elif sys.stderr is not None:
            print(NOTICE, file=sys.stderr, flush=True)

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        """Time a compilation, which may hold others, and speak up during it if patience runs out."""
        if self.under_way or self.explained or unattended():
            yield
            return
        alarm, began = threading.Timer(PATIENCE - self.seconds, self._explain), time.monotonic()
        self.under_way = True
        alarm.start()
        try:
            yield
        finally:
            alarm.cancel()
            alarm.join()
            self.seconds, self.under_way = self.seconds + time.monotonic() - began, False


compiling = _Wait().compiling
