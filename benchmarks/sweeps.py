"""sweep and outcomes beside heyoka, solve_ivp and odeint. Prints Markdown tables.

Times are the best of several runs, in CPU time on one thread, without compilation. The error is the largest absolute
difference from a tight reference over all species and trajectories. Where a solver is "matched", it has the loosest
tolerance that keeps that error below 1e-7, and heyoka also has its fastest batch size.
"""

import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import sympy as sp
from communities import stiff
from scipy.integrate import odeint, solve_ivp

import popmodels as pm
from popmodels.compile.system import compiled_system
from popmodels.ensemble.grid import Grid
from popmodels.model.model import parameter_vector
from popmodels.papers.alebraheem2012 import MODEL as PREDATORS
from popmodels.papers.hsu1981 import MODEL as HSU

try:
    import heyoka
except ImportError:
    heyoka = None

TARGET, TOLERANCES = 1e-7, [10 ** (-k / 2) for k in range(8, 27)]
ZIP = pm.Model(
    {
        "S": "gamma*S*(1 - 3/pi*asec(1 + S/K)) - x1*A/(B*a1 + C)*asec(1 + S/a1) - x2*A/(B*a2 + C)*asec(1 + S/a2)",
        "x1": "x1*A/(B*a1 + C)*(asec(1 + S/a1) - asec(1 + lam/a1))",
        "x2": "x2*A/(B*a2 + C)*(asec(1 + S/a2) - asec(1 + lam/a2))",
    },
    dict(A=2, B=1, C=1, gamma=10, lam=0.6, a1=1, a2=0.872915846558, K=2.2),
    initial={"S": 0.7, "x1": 1, "x2": 1},
)


def square(names: str, low: float, high: float, side: int = 100) -> dict[str, np.ndarray]:
    return dict.fromkeys(names.split(), np.linspace(low, high, side))


def timed(function: Callable[[], Any], repeats: int = 5, clock: Callable[[], float] = time.process_time) -> float:
    times = []
    for _ in range(repeats):
        began = clock()
        function()
        times.append(clock() - began)
    return min(times)


def table(title: str, header: list[str], rows: list[list[str]]) -> None:
    lines = [header, ["---"] * len(header), *rows]
    print(f"### {title}\n", *(f"| {' | '.join(line)} |" for line in lines), "", sep="\n", flush=True)


def swept(model: Any, t: float, initial: Any, parameters: Any, **options: Any) -> np.ndarray:
    result = pm.sweep(model, t, initial, parameters, threads=1, progress=False, **options)
    return np.column_stack([result[name].values.ravel() for name in model.variables])


def taylor(grid: Grid, t: float, tolerance: float, batch: int) -> Callable[[], np.ndarray]:
    """heyoka in batch mode, with every parameter that does not vary compiled in as a number."""
    system, (x, p) = compiled_system(grid.model), grid.members(np.arange(grid.size))
    varied = list(grid.parameters)
    fixed = {
        symbol: sp.Float(value)
        for k, (symbol, value) in enumerate(zip(system.symbolic.p, p[0], strict=True))
        if k not in varied
    }
    names = {system.symbolic.p[k]: heyoka.par[i] for i, k in enumerate(varied)}
    rates = [
        rate.xreplace(fixed).replace(sp.asec, lambda z: sp.acos(1 / z)).evalf() for rate in system.symbolic.written
    ]
    equations = [
        (heyoka.from_sympy(v), heyoka.from_sympy(f, names)) for v, f in zip(system.symbolic.x, rates, strict=True)
    ]
    solver = heyoka.taylor_adaptive_batch(equations, np.ones((system.n, batch)), tol=tolerance, fast_math=True)
    starts, values = (
        np.resize(a, (-(-len(a) // batch), batch, a.shape[1])).transpose(0, 2, 1) for a in (x, p[:, varied])
    )

    def solve() -> np.ndarray:
        finals, state, pars = np.empty(starts.shape), solver.state, solver.pars
        for k in range(len(starts)):
            solver.set_time(0.0)
            state[:], pars[:] = starts[k], values[k]
            solver.propagate_until(t)
            finals[k] = state
        return finals.transpose(0, 2, 1).reshape(-1, system.n)[: grid.size]

    return solve


def looped(grid: Grid, t: float, numbers: np.ndarray, tolerance: float) -> np.ndarray:
    """A loop of solve_ivp with its fastest method at this accuracy, and a plain Python right-hand side."""
    system = compiled_system(grid.model)
    rates = sp.lambdify(
        [sp.Dummy(), system.symbolic.x, system.symbolic.p],
        [f.replace(sp.asec, lambda z: sp.acos(1 / z)) for f in system.symbolic.written],
        "math",
    )
    options = {"method": "DOP853", "rtol": tolerance, "atol": 1e-3 * tolerance}
    runs = [
        solve_ivp(rates, (0, t), x, args=(p.tolist(),), **options) for x, p in zip(*grid.members(numbers), strict=True)
    ]
    return np.array([run.y[:, -1] for run in runs])


def matched(solve: Callable[[float], np.ndarray], reference: np.ndarray) -> float:
    return next((tol for tol in TOLERANCES if abs(solve(tol) - reference).max() < TARGET), TOLERANCES[-1])


def compare(title: str, model: Any, t: float, initial: Any, parameters: Any) -> None:
    grid, ours = Grid(model, initial, parameters, ()), partial(swept, model, t, initial, parameters)
    reference = taylor(grid, t, 1e-16, 8)() if heyoka else ours(rtol=1e-13)
    rtol, some = matched(lambda tol: ours(rtol=tol), reference), np.linspace(0, grid.size - 1, 20).astype(int)
    loose = matched(partial(looped, grid, t, some), reference[some])
    solvers = {
        f"sweep, matched (rtol {rtol:.0e})": (partial(ours, rtol=rtol), reference),
        "sweep, default": (ours, reference),
        f"solve_ivp loop, matched on 20 (rtol {loose:.0e})": (partial(looped, grid, t, some, loose), reference[some]),
    }
    if heyoka:
        tol = matched(lambda tol: taylor(grid, t, tol, 8)(), reference)
        batch = min((4, 8, 16, 32), key=lambda batch: timed(taylor(grid, t, tol, batch), 3))
        solvers[f"heyoka, matched (tol {tol:.0e}, batch {batch})"] = (taylor(grid, t, tol, batch), reference)
    fates = partial(pm.outcomes, model, initial, parameters, threads=1, progress=False)
    survives = fates().survives.values.reshape(reference.shape)

    calls = {**{name: solve for name, (solve, _) in solvers.items()}, "outcomes": fates}
    rounds = [{name: timed(solve, 1) for name, solve in calls.items()} for _ in range(5)]  # in turn, so noise is shared
    each = {name: min(r[name] for r in rounds) / (len(some) if "loop" in name else grid.size) for name in calls}
    errors = {name: f"{abs(solve() - exact).max():.1e}" for name, (solve, exact) in solvers.items()}
    # At time t a slow loser may still be there, so those that differ are run on for far longer.
    differ = np.flatnonzero((survives != (reference > 1e-6)).any(1))
    later = swept(model, 1e7, initial, parameters)[differ] > 1e-30 if len(differ) else survives[differ]
    errors["outcomes"] = f"{len(differ)} differ in survivors at t = {t:g}"
    errors["outcomes"] += f", {(later != survives[differ]).any(1).sum()} at t = 1e7" * bool(len(differ))
    rows = [
        [
            name,
            f"{1e6 * cost:,.1f}",
            errors[name],
            f"{cost / each[next(iter(each))]:,.2f}",
            f"{cost / each['outcomes']:,.2f}",
        ]
        for name, cost in each.items()
    ]
    table(title, ["Solver", "µs per trajectory", "Error", "Time / matched sweep", "Time / outcomes"], rows)


def stiff_community(n: int, members: int, t: float = 100) -> None:
    model = stiff(n)
    initial, system = {"N1": np.linspace(0.01, 1, members)}, compiled_system(model)
    starts = Grid(model, initial, None, ()).members(np.arange(members))[0]

    def lsoda(tolerance: float) -> np.ndarray:
        field, jacobian = (
            lambda x, _, k=kernel: k(x, parameter_vector(model)) for kernel in (system.field, system.jacobian)
        )
        options = {"Dfun": jacobian, "rtol": tolerance, "atol": 1e-2 * tolerance, "mxstep": 10**6}
        return np.array([odeint(field, x, [0, t], **options)[-1] for x in starts])

    ours, reference = partial(swept, model, t, initial, None), lsoda(1e-13)
    rtol, tol = matched(lambda tol: ours(rtol=tol), reference), matched(lsoda, reference)
    solvers = {
        f"sweep, matched (rtol {rtol:.0e})": partial(ours, rtol=rtol),
        "sweep, default": ours,
        f"odeint, compiled rates and Jacobian, matched (rtol {tol:.0e})": partial(lsoda, tol),
    }
    each = {name: timed(solve, 3) / members for name, solve in solvers.items()}
    rows = [
        [
            name,
            f"{1e3 * each[name]:.2f}",
            f"{abs(solve() - reference).max():.1e}",
            f"{each[name] / next(iter(each.values())):.2f}",
        ]
        for name, solve in solvers.items()
    ]
    title = f"A stiff community of {n} species and {n} resources, {members} starts, t = {t:g}"
    table(title, ["Solver", "ms per trajectory", "Error", "Time / matched sweep"], rows)


def scaling() -> None:
    run = partial(pm.sweep, HSU, 200, square("N1 N2", 0.01, 2, 316), progress=False)
    # In pairs, since the speed of a shared machine drifts from one second to the next.
    one, two = np.array([[timed(partial(run, threads=k), 1, time.perf_counter) for k in (1, 2)] for _ in range(9)]).T
    table(
        "Threads, 1e5 starts of Hsu's model: medians of nine pairs of runs",
        ["One (wall s)", "Two (wall s)", "Speed-up", "Range of the speed-up"],
        [[*(f"{np.median(v):.2f}" for v in (one, two, one / two)), f"{min(one / two):.2f} to {max(one / two):.2f}"]],
    )
    rows = [
        subprocess.check_output([sys.executable, __file__, str(side)], text=True).split() for side in (316, 548, 1000)
    ]
    table(
        "Size, on all cores", ["Trajectories", "Wall s", "CPU µs each", "Result (MB)", "Peak memory added (MB)"], rows
    )


def measure_size(side: int) -> None:
    """One row of the table of sizes, in a process of its own so that the peak of its memory is this run's."""
    import threading

    import psutil

    pm.sweep(HSU, 200, square("N1 N2", 0.01, 2, 30), progress=False)
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.005):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch).start()
    wall, cpu = time.perf_counter(), time.process_time()
    result = pm.sweep(HSU, 200, square("N1 N2", 0.01, 2, side), progress=False)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    done.set()
    added = max(*sizes, process.memory_info().rss) - sizes[0]
    print(f"{side**2:,} {wall:.2f} {1e6 * cpu / side**2:.1f} {result.nbytes / 1e6:.0f} {added / 1e6:.0f}")


def main() -> None:
    peer = (
        f"heyoka {heyoka.__version__}" if heyoka else "heyoka is not installed, so sweep at rtol 1e-13 is the reference"
    )
    print(f"## Sweeps\n\n{platform.machine()}, {os.cpu_count()} cores; {peer}.\n")
    compare("Hsu's model, 100 x 100 starts, t = 200", HSU, 200, square("N1 N2", 0.01, 2), None)
    compare("Two predators, 100 x 100 values of (e1, e2), t = 200", PREDATORS, 200, None, square("e1 e2", 0.2, 2))
    compare("The zip model at K = 2.2, 100 x 100 starts, t = 200", ZIP, 200, square("x1 x2", 0.8, 1.3), None)
    stiff_community(5, 100)
    stiff_community(50, 10)
    scaling()


if __name__ == "__main__":
    measure_size(int(sys.argv[1])) if len(sys.argv) > 1 else main()
