"""Today's package beside a released commit, in turns so that both meet the same machine. Prints a Markdown table.

The commit is taken from git, and each side has its own compile cache. Arguments choose rows by their first words.
"""

import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

RELEASE = os.environ.get("RELEASE", "0e5fd94")
ROOT = Path(__file__).resolve().parents[1]
FIRST_USES = ("First `simulate`", "Then `equilibria`", "Then `bifurcations`")
LONG_ROUNDS, SHORT_ROUNDS = 5, 31


def work() -> dict[str, Callable[[], Any]]:
    """What is timed within a process, through the interface of the first release."""
    import numpy as np
    from communities import MODELS, stiff

    import popmodels as pm
    from popmodels.papers import alebraheem2012, echeverri2017, hsu1981

    def square(names: str, low: float, high: float) -> dict[str, Any]:
        return dict.fromkeys(names.split(), np.linspace(low, high, 100))

    grids = {
        "Hsu's starts": (hsu1981.MODEL, square("N1 N2", 0.01, 2), None),
        "the plane (e1, e2)": (alebraheem2012.MODEL, None, square("e1 e2", 0.2, 2)),
        "the zip model's starts": (echeverri2017.MODEL, square("x1 x2", 0.8, 1.3), {"K": 2.2}),
    }
    model = pm.Model({"x": "x*(1 - x/K) - x*y/(1 + x)", "y": "y*(2*x/(1 + x) - m)"}, {"K": 4, "m": 1}, initial=[1, 1])
    rates = {"x": "x*(1 - x) - 5*x*y/(1 + b*x)", "y": "5*x*y/(1 + b*x) - 0.1*y*z/(1 + 2*y) - 0.4*y"}
    chain = pm.Model(rates | {"z": "0.1*y*z/(1 + 2*y) - 0.01*z"}, {"b": 3}, initial=[0.8, 0.2, 8])
    community, starts = stiff(5), {"N1": np.linspace(0.01, 1, 100)}
    calls: dict[str, Callable[[], Any]] = {
        FIRST_USES[0]: lambda: pm.simulate(model, 100),
        FIRST_USES[1]: lambda: pm.equilibria(model),
        FIRST_USES[2]: lambda: pm.bifurcations(model, "K", (0.5, 6)),
        "`simulate`, 1,500 cycles": lambda: pm.simulate(model, [0, 2e4]),
        "`bifurcations`, Rosenzweig-MacArthur": lambda: pm.bifurcations(model, "K", (1.4, 6)),
        "`bifurcations`, Hastings-Powell": lambda: pm.bifurcations(chain, "b", (2, 2.4)),
        "`equilibria`, 11 species in a chemostat": lambda: pm.equilibria(MODELS["Chemostat, Monod uptake"](11)),
        "`equilibria`, Garvey and Fowler's 11": lambda: pm.equilibria(MODELS["Garvey and Fowler's, matrix form"](11)),
        "`sweep`, a stiff community": lambda: pm.sweep(community, 100, starts, threads=1, progress=False),
    }
    for name, (each, *grid) in grids.items():
        calls[f"`sweep`, {name}"] = lambda m=each, g=grid: pm.sweep(m, 200, *g, threads=1, progress=False)
        calls[f"`outcomes`, {name}"] = lambda m=each, g=grid: pm.outcomes(m, *g, threads=1, progress=False)
    return calls


class Side:
    """One version of the package."""

    def __init__(self, source: Path, scratch: Path) -> None:
        scratch.mkdir()
        self.scratch, self.env = scratch, {**os.environ, "PYTHONPATH": str(source), "OPENBLAS_NUM_THREADS": "1"}
        self.empty_cache()

    def empty_cache(self) -> None:
        self.env["POPMODELS_CACHE"] = tempfile.mkdtemp(dir=self.scratch)

    def start(self, *words: str, **options: Any) -> subprocess.Popen[str]:
        command, quiet = [sys.executable, *words], subprocess.DEVNULL
        return subprocess.Popen(command, cwd=self.scratch, env=self.env, text=True, stderr=quiet, **options)

    def server(self) -> subprocess.Popen[str]:
        return self.start(str(Path(__file__).resolve()), "--serve", stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def afresh(self, *names: str) -> list[float]:
        """The seconds of these calls in one new process."""
        with self.server() as server:
            return [ask(server, name) for name in names]

    def first_use(self) -> list[float]:
        self.empty_cache()
        return self.afresh(*FIRST_USES)

    def reproduce(self) -> float:
        began = time.perf_counter()
        if self.start("-m", "popmodels", "reproduce", stdout=subprocess.DEVNULL).wait():
            sys.exit("popmodels reproduce failed.")
        return time.perf_counter() - began


def ask(server: Any, name: str) -> float:
    print(name, file=server.stdin, flush=True)
    return float(server.stdout.readline())


def serve() -> None:
    """Answer each name with the seconds that its call took."""
    if hasattr(os, "sched_setaffinity"):  # both sides on one core, since a virtual machine's cores differ in speed
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    calls = work()
    for line in sys.stdin:
        began = time.perf_counter()
        calls[line.strip()]()
        print(time.perf_counter() - began, flush=True)


def measure(sides: list[Side], wanted: Callable[[str], bool]) -> Iterator[tuple[str, list[list[float]]]]:
    """Each row's name, and a pair of times for each round."""
    if wanted(FIRST_USES[0]):
        rounds = [[side.first_use() for side in sides] for _ in range(LONG_ROUNDS)]
        for k, name in enumerate(FIRST_USES):
            yield name, [[times[k] for times in pair] for pair in rounds]
    if wanted(name := "`reproduce`, warm"):
        yield name, [[side.reproduce() for side in sides] for _ in range(1 + LONG_ROUNDS)][1:]
    with sides[0].server() as old, sides[1].server() as new:
        for name in (name for name in work() if wanted(name) and name not in FIRST_USES):
            if name.startswith("`equilibria`"):  # a process remembers the algebra of a model
                yield name, [[side.afresh(name)[0] for side in sides] for _ in range(1 + LONG_ROUNDS)][1:]
            else:
                yield name, [[ask(server, name) for server in (old, new)] for _ in range(1 + SHORT_ROUNDS)][1:]


def main(*beginnings: str) -> None:
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
    print(f"| Work | {RELEASE}, s | Today, s | Ratio | Its range |\n|---|---:|---:|---:|---:|")
    with tempfile.TemporaryDirectory() as name, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        folder = Path(name)
        files.extractall(folder / "release", filter="data")
        sides = [Side(folder / "release", folder / "old"), Side(ROOT, folder / "new")]
        for row, pairs in measure(sides, lambda row: row.replace("`", "").startswith(beginnings or "")):
            old, new = map(statistics.median, zip(*pairs, strict=True))
            ratios = [after / before for before, after in pairs]
            spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
            print(f"| {row} | {old:.3g} | {new:.3g} | {statistics.median(ratios):.2f} | {spread} |", flush=True)


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main(*sys.argv[1:])
