"""Asking z3 whether polynomial conditions can hold, within a limit on its work."""

import atexit
import contextlib
import json
import os
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Any, NamedTuple

import sympy as sp

from popmodels.analysis.proofs.deciding.ratios import TooHard

# z3 counts its steps, and the count is the same on every machine. One proof may take this many: a few seconds.
_WORK = 12_000_000
# Its success hangs on the order of the variables, so several orders are tried briefly before any is tried for long.
_ORDERS: list[dict[str, Any]] = [
    {},
    *({"variable_ordering_strategy": k} for k in (1, 3)),
    *({"shuffle_vars": True, "seed": seed} for seed in (1, 2, 3)),
]
_FIRST_TRY, _GROWTH = 50_000, 6  # steps for each order in the first round, and the factor from one round to the next
_LEAST_CHARGE = 5_000  # steps: about what it costs to put a question at all
_SECONDS = 10  # for one proof. The last guard, since z3 does not count the steps of its arithmetic on huge numbers
_LEAST_SECONDS = 2  # for any budget, so that a busy machine has time to start the solver
_GLANCE = 0.1  # seconds between looks for Ctrl-C


class Budget:
    """An allowance of the solver's work that several questions share. A ``share`` of 1 is that of one proof."""

    def __init__(self, share: float = 1.0) -> None:
        self.work = int(share * _WORK)
        self.seconds = max(share * _SECONDS, _LEAST_SECONDS)


class Answer(NamedTuple):
    """Whether the conditions can hold, and if so the values of the first unknowns at a point where they do."""

    possible: bool
    point: tuple[sp.Expr, ...] = ()


def satisfy(script: str, names: int, budget: Budget, rounds: int = sys.maxsize) -> Answer:
    """Decide a script of `Translation`, or raise `TooHard`. With ``names``, give the values of that many unknowns."""
    for level in range(rounds):
        for options in _ORDERS:
            if budget.work <= 0:
                raise TooHard("the solver reached its limit of work")
            work, began = min(_FIRST_TRY * _GROWTH**level, budget.work), time.monotonic()
            try:
                reply = _SOLVER.ask(
                    {"script": script, "names": names, "work": work, "options": options}, budget.seconds
                )
            finally:
                budget.seconds -= time.monotonic() - began
            budget.work -= work if reply["status"] == "unknown" else max(reply["spent"], _LEAST_CHARGE)
            if reply["status"] != "unknown":
                return Answer(reply["status"] == "sat", tuple(map(_number, reply.get("point", ()))))
    raise TooHard("the solver reached its limit of work")


def _number(value: Any) -> sp.Expr:
    if isinstance(value, str):
        return sp.Rational(value)
    coefficients, place = value
    return sp.Poly([sp.Integer(c) for c in reversed(coefficients)], sp.Symbol("x")).real_roots()[place - 1]


class _Solver:
    """The process of `worker.py`, started when it is first needed and again after it was ended."""

    def __init__(self) -> None:
        self.process: subprocess.Popen[str] | None = None
        self.lock = threading.Lock()

    def ask(self, question: dict[str, Any], seconds: float) -> dict[str, Any]:
        late = TooHard("the solver ran out of time, so a faster machine may do better")
        if seconds <= 0:
            raise late
        with self.lock:
            process = self.process = self.process if self.process and self.process.poll() is None else _start()
            lines: list[str] = []
            # Waiting in short steps for another thread lets Ctrl-C through on Windows too.
            exchange = threading.Thread(target=_exchange, args=(process, question, lines), daemon=True)
            deadline = time.monotonic() + seconds
            try:
                exchange.start()
                while exchange.is_alive() and time.monotonic() < deadline:
                    exchange.join(_GLANCE)
            finally:
                if not (answered := any(lines)):
                    self.end()
            if not answered:
                raise late if time.monotonic() >= deadline else TooHard("the solver failed, perhaps for lack of memory")
            return json.loads(lines[0])

    def end(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()
            for pipe in filter(None, (self.process.stdin, self.process.stdout)):
                with contextlib.suppress(OSError):
                    pipe.close()
        self.process = None


def _start() -> "subprocess.Popen[str]":
    command = [sys.executable, "-P", str(Path(__file__).with_name("worker.py"))]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}  # so that it finds the z3 that we would
    pipe = subprocess.PIPE
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, text=True, env=environment)


def _exchange(process: Any, question: dict[str, Any], lines: list[str]) -> None:
    with contextlib.suppress(OSError, ValueError):  # the process has ended, and the asker will say so
        print(json.dumps(question), file=process.stdin, flush=True)
        if (line := process.stdout.readline()).endswith("\n"):
            lines.append(line)


_SOLVER = _Solver()
atexit.register(_SOLVER.end)
if hasattr(os, "register_at_fork"):  # a child must not read the answers to its parent's questions
    os.register_at_fork(after_in_child=_SOLVER.__init__)  # type: ignore[misc]
