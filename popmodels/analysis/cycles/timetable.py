"""Rates that switch at fixed times of the season, such as school terms. A mesh point is kept on each switch."""

import functools

import numpy as np

from popmodels.compile.kernels import Kernel
from popmodels.compile.system import CompiledSystem
from popmodels.model.functions import absolute, choose, floor, maximum
from popmodels.model.system import SINE

LOOKS = 2000  # at a season, so that a holiday of a few hours in a year is seen
HALVINGS = 36  # of the time between two looks, to rounding
ON_TIME = 1e-7  # of a season: a mesh point this near a switch is on it, but for the error of the clock
CLEARANCE = 0.3  # of an interval: a mesh point nearer to a switch gives way to it, so that no sliver is left


@functools.cache
def cases(system: CompiledSystem) -> Kernel | None:
    """Which case holds at each jump or kink that the clock of a `seasonal` model sets; None if others jump too."""
    symbolic = system.symbolic
    if symbolic.variables[-1] != SINE:
        return None
    own, clock = symbolic.x[:-2], symbolic.x[-2:]
    jumps = {case for rate in symbolic.written for case in rate.atoms(choose, floor)}
    slopes = [kink.diff(x) for rate in symbolic.written for kink in rate.atoms(maximum, absolute) for x in clock]
    kinks = {case for slope in slopes for case in slope.atoms(choose) if not case.args[0].has(*own)}
    if not (found := sorted(jumps | kinks, key=str)) or any(case.args[0].has(*own) for case in jumps):
        return None
    return system.kernel([choose(case.args[0], 1, 0) if isinstance(case, choose) else case for case in found])


def switch_phases(system: CompiledSystem, p: np.ndarray) -> np.ndarray:
    """The shares of a season at which the rates switch."""
    if (kernel := cases(system)) is None:
        return np.empty(0)

    def at(phases: np.ndarray) -> np.ndarray:
        x = np.ones((len(phases), system.n))
        x[:, -2], x[:, -1] = np.cos(2 * np.pi * phases), np.sin(2 * np.pi * phases)
        return kernel(x, p)

    looks = (np.arange(LOOKS + 1) + 1 / np.pi) / LOOKS  # none is on a round time
    early, step = looks[:-1][np.diff(at(looks), axis=0).any(axis=1)], 1 / LOOKS
    before = at(early)
    for _ in range(HALVINGS):
        step /= 2
        early = early + step * (at(early + step) == before).all(axis=1)
    return early


def with_switches(edges: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The mesh ``edges`` with a point on each of the ``times``."""
    inner, widths = edges[1:-1], np.diff(edges)
    clear = abs(inner[:, None] - times).min(axis=1, initial=np.inf) > CLEARANCE * np.minimum(widths[1:], widths[:-1])
    return np.sort(np.concatenate([edges[[0, -1]], inner[clear], times]))
