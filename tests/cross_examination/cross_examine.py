"""Examine a series of models, print every finding, and end with a table of counts: ``make cross-examine``."""

import argparse
import signal
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from examination import TOOLS, examine
from plausible import draw

PATIENCE = 120  # seconds for one tool on one model, after which it counts as a crash
VERDICTS = ("right", "cannot tell", "wrong", "crash")


def _give_up(*_):
    raise TimeoutError(f"no answer in {PATIENCE} s")


def timed(seed, tools, number):
    signal.signal(signal.SIGALRM, _give_up)
    signal.setitimer(signal.ITIMER_REAL, PATIENCE, PATIENCE)
    began = time.process_time()
    verdicts = examine(seed, number, tools)
    signal.setitimer(signal.ITIMER_REAL, 0)
    return verdicts, time.process_time() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--only", type=int, nargs="+", help="the numbers of the models to examine, which are printed")
    parser.add_argument("--tools", nargs="+", default=TOOLS, choices=TOOLS)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    numbers, counts, undecided, seconds = options.only or range(options.count), Counter(), 0, 0.0
    with ProcessPoolExecutor(options.workers) as pool:
        results = pool.map(partial(timed, options.seed, options.tools), numbers)
        for number, (verdicts, spent) in zip(numbers, results, strict=True):
            case, seconds = draw(options.seed, number), seconds + spent
            if options.only:
                print(f"{case.model}\nfrom {dict(case.model.initial)}, {case.parameter} in {case.span}; {spent:.1f} s")
            undecided += any(verdict == "cannot tell" for verdict, _ in verdicts.values())
            for tool, (verdict, reason) in verdicts.items():
                counts[tool, verdict] += 1
                if verdict != "right":
                    print(f"{number} ({case.family}), {tool}: {verdict}: {reason}", flush=True)
    print(f"\nSeed {options.seed}, {len(numbers)} models, {seconds:.0f} s of processor time\n")
    print("| Tool | " + " | ".join(VERDICTS) + " |\n|---|" + "---|" * len(VERDICTS))
    for tool in options.tools:
        print(f"| {tool} | " + " | ".join(str(counts[tool, verdict]) for verdict in VERDICTS) + " |")
    print(f"\nSome tool cannot tell on {undecided} models.")
    return any(counts[tool, verdict] for tool in options.tools for verdict in ("wrong", "crash"))


if __name__ == "__main__":
    raise SystemExit(main())
