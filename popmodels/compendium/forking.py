"""Starting kernels as copies of one process that has done the imports, which take a quarter of a notebook's time.

That process runs no notebook, so each kernel still starts clean. Forking is safe only on Linux.
"""

import contextlib
import gc
import io
import itertools
import json
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Mapping
from importlib import import_module
from typing import Any, NoReturn

import psutil
from jupyter_client.provisioning import LocalProvisioner

import popmodels

_ALSO_IMPORTED = (
    "ipykernel.kernelapp",
    "popmodels.compendium.study",
    "sympy.physics.units",  # by `simplify`
)
# xarray and ipykernel import these if they are installed, though no notebook that a program runs has a use for them.
_NOT_IMPORTED = ("dask", "debugpy")
_INLINE_FIGURES = "module://matplotlib_inline.backend_inline"  # as a kernel sets it, before Matplotlib is imported
_NOTEBOOK_COLUMNS = 20  # of a DataFrame: pandas chooses this when it is imported in a kernel, and 0 elsewhere


class Ancestor:
    """The process that kernels are copied from. It ends with this one, and its ``copies`` with it."""

    def __init__(self, env: Mapping[str, str], copies: int) -> None:
        self._turn = threading.Lock()
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(copies)],
            env={**env, "MPLBACKEND": _INLINE_FIGURES},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            start_new_session=True,  # Ctrl-C is for the command
        )

    def fork(self, arguments: list[str], env: Mapping[str, str], folder: str) -> "_Copy | None":
        """A new kernel, or None if this process has ended or has made all its copies."""
        process: Any = self._process
        with self._turn, contextlib.suppress(OSError, ValueError, psutil.Error):
            process.stdin.write(json.dumps([arguments, dict(env), folder]).encode() + b"\n")
            return _Copy(int(process.stdout.readline()))
        return None

    def end(self) -> None:
        self._process.kill()
        with self._turn, self._process:  # closes the pipes, and waits
            pass


class _Copy(psutil.Process):
    """A forked kernel, with as much of `subprocess.Popen` as Jupyter uses. Its exit code is not known."""

    stdin = stdout = stderr = None

    def poll(self) -> int | None:
        with contextlib.suppress(psutil.Error):
            if self.is_running() and self.status() != psutil.STATUS_ZOMBIE:
                return None
        return 1

    def wait(self, timeout: float | None = None) -> int | None:
        return self.poll()  # Jupyter has polled until the end

    def send_signal(self, sig: int) -> None:
        with contextlib.suppress(psutil.NoSuchProcess):
            super().send_signal(sig)


class ForkingProvisioner(LocalProvisioner):
    """Has the ``ancestor`` start a kernel. If it cannot, the kernel starts as usual, and will show what is wrong."""

    ancestor: Ancestor

    async def launch_kernel(self, cmd: list[str], **options: Any) -> Any:
        copy: Any = self.ancestor.fork(cmd[cmd.index("-f") :], options["env"], options["cwd"])
        if copy is None:
            return await super().launch_kernel(cmd, **options)
        self.process, self.pid, self.pgid = copy, copy.pid, copy.pid
        return self.connection_info


def _prepare() -> None:
    """Import everything, load the solver, and draw once. Matplotlib opens its fonts anew after a fork."""
    gc.disable()
    sys.modules.update(dict.fromkeys(_NOT_IMPORTED))  # type: ignore[arg-type]
    from matplotlib.figure import Figure

    from popmodels.compendium.reuse import reusing
    from popmodels.plot.style import styled

    for name in _ALSO_IMPORTED:
        import_module(name)
    for name in popmodels.__all__:
        getattr(popmodels, name)
    import_module("pandas").set_option("display.max_columns", _NOTEBOOK_COLUMNS)
    logistic = popmodels.Model({"x": "x*(1 - x)"}, {})
    popmodels.simulate(logistic, 1, [2])
    popmodels.equilibria(logistic)
    with styled(), reusing():
        figure = Figure()
        figure.text(0, 0, "a $b$")
        for kind in ("png", "pdf"):
            figure.savefig(io.BytesIO(), format=kind)
    gc.freeze()  # so that no copy searches these objects, and so copies their memory
    gc.enable()


def _become_kernel(parent: int, arguments: list[str], env: dict[str, str], folder: str) -> NoReturn:
    os.setsid()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    os.chdir(folder)
    os.environ.update(env)
    os.dup2(os.open(os.devnull, os.O_RDONLY), sys.stdin.fileno())
    import_module("ipykernel.kernelapp").launch_new_instance([*arguments, f"--IPKernelApp.parent_handle={parent}"])
    sys.exit()


def _serve(copies: int) -> NoReturn:
    """For each line of input, fork a kernel and answer with its process id."""
    answers, parent = os.dup(sys.stdout.fileno()), os.getpid()
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # whatever a library prints is no answer
    _prepare()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that no kernel stays behind as a zombie
    for line in itertools.islice(sys.stdin, copies):
        if pid := os.fork():
            os.write(answers, f"{pid}\n".encode())
        else:
            os.close(answers)
            _become_kernel(parent, *json.loads(line))
    # The kernels end with this process, so it stays, but without the libraries that it holds in memory.
    os.execv(sys.executable, [sys.executable, "-I", "-S", "-c", "import sys; sys.stdin.read()"])


if __name__ == "__main__":
    _serve(int(sys.argv[1]))
