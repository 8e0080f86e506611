"""Making sure of a searched face, where its equations come down to one equation in one variable.

Variables in which some equation is linear are eliminated, as a predator usually can be from its prey's equation. What
is left is evaluated on a fine grid over all sizes, and every change of sign must be an equilibrium that is known.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import sympy

from popmodels.analysis.equilibria.search import HUGE, RootFinder
from popmodels.compile.system import CompiledSystem

MOST_PRESENT = 6  # variables; with more, substitution makes formulas that take seconds to handle
GRID = np.geomspace(1 / HUGE, HUGE, 28_000)  # half a percent apart; only roots about to meet at a fold are closer
SLACK = 1e-6  # relative; a searched root may be this far outside its step of the grid


def _linear_in(equations: list[Any], unknowns: list[Any]) -> tuple[int, Any, Any, Any] | None:
    """The simplest equation ``lead * variable + tail = 0``: its position, the variable, ``lead`` and ``tail``."""
    for k in sorted(range(len(equations)), key=lambda k: sympy.count_ops(equations[k])):
        top = sympy.together(equations[k]).as_numer_denom()[0]
        for variable in unknowns:
            if top.has(variable) and not (lead := top.diff(variable)).has(variable):
                return k, variable, lead, top.subs(variable, 0)
    return None


@lru_cache(maxsize=512)
def _reduced(system: CompiledSystem, face: tuple[int, ...]) -> tuple[int, Any] | None:
    """The variable that is left, and a kernel for the state, the last equation and the leads; None if more are left."""
    x = system.symbolic.x
    state, equations = [x[i] if i in face else sympy.S.Zero for i in range(system.n)], []
    for i in face:
        equations.append(system.symbolic.g[i].subs([(x[j], 0) for j in range(system.n) if j not in face]))
    unknowns, leads = [x[i] for i in face], []
    while len(unknowns) > 1:
        if not (pivot := _linear_in(equations, unknowns)):
            return None
        k, variable, lead, tail = pivot
        if tail == 0:  # the variable is not zero on this face
            equations[k] = lead
            continue
        del equations[k]
        unknowns.remove(variable)
        leads.append(lead)
        state, equations, leads = ([e.subs(variable, -tail / lead) for e in es] for es in (state, equations, leads))
    outputs = [*state, *equations, *leads]
    return None if any(e.has(sympy.nan, sympy.zoo) for e in outputs) else (x.index(unknowns[0]), system.kernel(outputs))


def face_is_known(finder: RootFinder, face: np.ndarray, known: np.ndarray) -> bool:
    """Whether a scan shows that the rows of ``known`` hold every equilibrium with just the variables ``face``."""
    if not face.any():
        return True
    applies = face.sum() <= MOST_PRESENT and not finder.system.large and not finder.system.symbolic.totals
    if not applies or not (reduced := _reduced(finder.system, tuple(np.flatnonzero(face).tolist()))):
        return False
    j, kernel = reduced
    grid = GRID if finder.density[j] else np.concatenate([-GRID[::-1], GRID])
    values = kernel(np.outer(grid, np.arange(finder.n) == j), finder.p)
    states, last, leads = values[:, : finder.n], values[:, finder.n], np.sign(values[:, finder.n + 1 :])
    # An eliminated variable has a pole where its lead vanishes. If it has none, it may take any value there.
    pole = (np.diff(np.sign(states), axis=0) != 0).any(axis=1)
    if np.isnan(last).all() or ((leads[1:] * leads[:-1] <= 0).any(axis=1) & ~pole).any():
        return False
    crossed = np.flatnonzero(np.sign(last[1:]) * np.sign(last[:-1]) <= 0)
    share = np.nan_to_num(last[crossed] / (last[crossed] - last[crossed + 1]))
    roots = states[crossed] + share[:, None] * (states[crossed + 1] - states[crossed])
    feasible = (roots[:, face & finder.density] > 0).all(axis=1) & finder.inside(roots)
    feasible &= (leads[crossed] == leads[crossed + 1]).all(axis=1)
    listed = known[((known != 0) == face).all(axis=1), j]
    slack = SLACK * np.abs(listed)
    return all(((grid[k] <= listed + slack) & (listed - slack <= grid[k + 1])).any() for k in crossed[feasible])
