"""The program that runs z3: a question in JSON on each line of its input, and an answer on each line of its output.

It is a process of its own because z3 cannot always be interrupted, and may crash or fill the memory. It imports
nothing of the package, so that it starts at once.
"""

import json
import os
import queue
import signal
import sys
import threading
from typing import Any

import z3

_MEGABYTES = 800  # leaves a notebook's whole session under 2 GB


def _number(value: Any) -> Any:
    """A fraction as text, and an algebraic number as its polynomial and its place among that one's real roots."""
    if z3.is_algebraic_value(value):
        return [c.as_string() for c in value.poly()], value.index()
    return value.as_string()


def _answer(script: str, names: int, work: int, options: dict[str, Any]) -> dict[str, Any]:
    context = z3.Context()  # a new one, so that no answer depends on the questions before it
    solver = z3.With(z3.Tactic("qfnra-nlsat", context), **options).solver()
    solver.set(rlimit=work)
    solver.from_string(script)
    status = str(solver.check())
    statistics = solver.statistics()
    spent = statistics.get_key_value("rlimit count") if "rlimit count" in statistics.keys() else 0  # noqa: SIM118
    answer = {"status": status, "spent": spent}
    if status == "sat":
        answer["point"] = [_number(solver.model().eval(z3.Real(f"v{i}", context), True)) for i in range(names)]
    return answer


def _listen(questions: "queue.Queue[str]") -> None:
    for line in sys.stdin:
        questions.put(line)
    os._exit(0)  # the asker has gone, perhaps while z3 is at work


def _serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the asker, who then ends this process
    z3.set_param("memory_max_size", _MEGABYTES, "ctrl_c", False)
    questions: queue.Queue[str] = queue.Queue()
    threading.Thread(target=_listen, args=(questions,), daemon=True).start()
    while True:
        print(json.dumps(_answer(**json.loads(questions.get()))), flush=True)


if __name__ == "__main__":
    _serve()
