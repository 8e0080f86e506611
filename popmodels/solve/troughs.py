"""Carrying a density that has an inflow through a trough of any depth.

Such a density is followed as it is, so that it can start from zero and reach zero. Once it is tiny it is followed as
its logarithm, until it has recovered or an inflow sets in beside which its past is nothing.
"""

import math

from popmodels.compile.jit import inner, lazy
from popmodels.solve.workspace import (
    HELD,
    LINEAR,
    LOG,
    NOTHING,
    RATE_PAIRS,
    SIGNED,
    Array,
    Field,
    Run,
    Work,
    deep_rates,
    inlined,
    irregular,
    rates,
    rounding,
)

TROUGH = 1e-100  # a falling density becomes a logarithm here, far below any choice of units
_RECOVERED = math.log(1e-80)  # and itself again here, so that it does not change back and forth
_LAST_CHANCE = 1e-200  # amid brief steps it waits until here, since they may be closing in on a jump in its inflow
_BOTTOM = -1e11  # a lower logarithm is too coarse to give the ratio of an inflow to the density, which is then zero
_QUIET = 1e-3  # the most that rounding in the other variables may change a new logarithm within a step
_SWAMPED = 1e3  # a logarithm whose rate is about to change by this much in a brief step cannot be followed
_AHEAD = 8.0  # in steps: past the one that was just rejected, which was up to four times as long
_SEED = 1e-3  # a density that leaves zero begins with its inflow over this share of a brief step

# The trickle of a density that was let go. Anything but NOTHING keeps it from being seeded again.
LET_GO = 2.0 * NOTHING


@inlined
def _is_sunk(field: Field, i: int) -> bool:
    return field.each[i].fed and field.kind[i] == LOG


@inlined
def any_low(field: Field, u: Array) -> bool:
    """Whether a density with an inflow is in a trough, about to enter one, or at zero."""
    low = False
    for i in range(len(u)):
        low |= field.each[i].fed and (field.kind[i] != LINEAR or u[i] < TROUGH)
    return low


@inner
def _probe(field: Field, work: Work, ahead: float) -> None:
    """Put in ``scratch[2]`` the change in the rates if all outside troughs moves by rounding, and ``ahead`` in time."""
    state, f, change = work.scratch[0], work.scratch[1], work.scratch[2]
    for side in (1.0, -1.0):
        for i in range(len(state)):
            shift = side * irregular(i) * rounding(field.kind[i], work.size[i], work.u[i]) + ahead * work.f[i]
            state[i] = work.u[i] if _is_sunk(field, i) or field.kind[i] == HELD else work.u[i] + shift
        rates(field, state, f)
        for i in range(len(state)):
            change[i] = max(abs(f[i] - work.f[i]), 0.0 if side > 0.0 else change[i])


@inner
def _surface(field: Field, work: Work, i: int) -> None:
    x = math.exp(work.u[i])
    work.u[i], field.kind[i] = (x, LINEAR) if x >= NOTHING else (0.0, HELD)


@lazy
def change_scales(field: Field, work: Work, run: Run) -> bool:
    """Take logarithms of the densities that enter a trough, undo those that leave one, and return whether any did."""
    changed = sinking = False
    level = TROUGH if run.h > run.brief else _LAST_CHANCE
    for i in range(len(work.u)):
        sinking |= field.kind[i] == LINEAR and 0.0 < work.u[i] < level and work.f[i] < 0.0
    if sinking:
        _probe(field, work, 0.0)
    noise = work.scratch[2]
    for i in range(len(work.u)):
        u = work.u[i]
        if _is_sunk(field, i) and not _BOTTOM < u < _RECOVERED:
            _surface(field, work, i)
            field.each[i].trickle, changed = max(field.each[i].trickle, LET_GO if u <= _BOTTOM else NOTHING), True
        elif sinking and field.kind[i] == LINEAR and u < level and work.f[i] < 0.0 and run.h * noise[i] < _QUIET * u:
            work.u[i], field.kind[i], field.each[i].trickle, changed = math.log(u), LOG, NOTHING, True
    return changed


@lazy
def surface_swamped(field: Field, work: Work, run: Run) -> bool:
    """After a brief step has failed, undo the logarithms whose inflow is about to leap. Return whether any was."""
    _probe(field, work, _AHEAD * run.h)
    change, found = work.scratch[2], False
    for i in range(len(work.u)):
        if _is_sunk(field, i) and not change[i] * run.brief < _SWAMPED * max(1.0, abs(work.f[i]) * run.brief):
            _surface(field, work, i)
            found = True
    return found


@lazy
def first_to_seed(field: Field, work: Work, run: Run, u: Array) -> tuple[int, float]:
    """The first density at zero whose inflow at ``u`` comes out of a trough, and that inflow's logarithm; or -1."""
    n, waiting, deep = len(u), False, False
    for i in range(n):
        waiting |= field.kind[i] == HELD and field.each[i].trickle == NOTHING
        deep |= u[i] < math.log(TROUGH) and field.kind[i] == LOG
        deep |= run.steps == 0 and u[i] < TROUGH and field.kind[i] == LINEAR
    if waiting and deep:
        deep_rates(field, u, work.scratch[1], 0.0)
        for i in range(n):
            if field.kind[i] == HELD and field.each[i].trickle == NOTHING and u[i] == 0.0:
                inflow = math.log(field.x[RATE_PAIRS * n + i]) + field.x[(RATE_PAIRS + 1) * n + i]
                if _BOTTOM < inflow < math.log(TROUGH):
                    return i, inflow
    return -1, 0.0


@lazy
def seed(field: Field, work: Work, run: Run) -> bool:
    """Lift from zero the densities whose inflow comes out of a trough, and return whether there were any."""
    f, found = work.scratch[1], False
    while True:  # each one may feed the next
        i, inflow = first_to_seed(field, work, run, work.u)
        if i < 0:
            return found
        work.u[i], field.kind[i] = inflow + math.log(_SEED * run.brief), LOG
        deep_rates(field, work.u, f, 0.0)
        if f[i] > 0.0:
            found = True
        else:  # it loses its inflow at once
            work.u[i], field.kind[i], field.each[i].trickle = 0.0, HELD, LET_GO


@lazy
def floor_matters(field: Field, work: Work) -> bool:
    """Whether a rate depends on the floor, in a model that has no rates in extended range."""
    state, f, below, floor = work.scratch[0], work.scratch[1], False, math.log(field.floor)
    for i in range(len(state)):
        state[i], kind = work.u[i], field.kind[i]
        lost = kind == HELD and NOTHING < field.each[i].trickle < math.inf
        if field.each[i].delicate and kind != SIGNED and (lost or (kind == LOG and state[i] < floor)):
            raised = floor + 2.0 + irregular(i)
            state[i], below = raised if kind == LOG else math.exp(raised), True
    if not below:
        return False
    rates(field, state, f)
    matters = False
    for i in range(len(state)):
        matters |= field.kind[i] == LOG and abs(f[i] - work.f[i]) > _QUIET**2 * abs(work.f[i]) + TROUGH
    return matters
