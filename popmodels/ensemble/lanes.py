"""Advancing many trajectories: together in vector lanes, or alone where that takes more care than lanes can give."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from popmodels.compile.jit import call, inner, jit
from popmodels.compile.system import CompiledSystem, compiled_system
from popmodels.compile.vectors import LANES
from popmodels.ensemble.lane_step import (
    END,
    FADED,
    LEAST_FED,
    STATE,
    STEP,
    STIFF,
    TIME,
    TOLERANCE,
    TROUBLE,
    WARY,
    Stepper,
    stepper,
)
from popmodels.model.coordinates import ROOT_DEGREE
from popmodels.model.model import Model
from popmodels.solve.driver import COMPLETED, STALLED, STATUSES
from popmodels.solve.trajectory import integrate, step_budget
from popmodels.solve.workspace import Array, inlined

# Codes beyond those of a single run: still in a lane; in need of the scalar solver; in trap number ``code - TRAPPED``.
_BUSY, _ALONE, TRAPPED = -2, -1, len(STATUSES)

_BURST = 4  # steps between two looks at the lanes: it balances the cost of a look against steps wasted at the end
_REVIEW = 128  # steps between two checks for stiffness and deep troughs: enough to judge the pace by
_CACHE_LINE = 64  # bytes. Rows that start on one are loaded fastest

# Coming to rest, by how far the change in a relative rate since the last look would move a member in its time so far.
# These only decide when a leg ends. Whether the member is at rest is for the caller to test.
_STILL = 1e-4  # by trial: nearly all then pass the test of `outcomes`, even on a continuum, where it is strictest
_CREEPING = 0.3  # a decay as 1/t stays well below this, and an oscillation far above
_JITTER = 10  # times the tolerance and the count of steps: so much is left at rest, where steps are barely stable

# Deep troughs.
_DEEP = -9e3  # a logarithm below this is kept partly outside the lanes, where its root would underflow
_SINKING = 1e-150  # a root is moved back to _DEEP from here, halfway to underflow, which leaves time until a review
_NEGLIGIBLE_ROOT = 1e-4  # the least root that a trap sees: as good as zero, but its powers are no slow denormals

# When a member leaves for the scalar solver. Found by trial: that must save very many steps, since each costs more.
_VANISHING = 1e-12  # a step of this share of the time so far is closing in on a singularity
_STUCK = 1e-6  # and so is a member that gains only this share between two reviews
_MOSTLY = _REVIEW / 2  # it is stiff if more of those steps than this were held back,
_STIFF_STEPS = 2e4  # and leaves if it then needs this many more
_SHORT_LEG = 1000  # a leg with no more steps than this ends sooner in the lanes, whatever the pace
_CLOSING_IN = 0.03  # a last step below this share of the mean may be closing in on an event,
_GRACE = 512  # so the member gets this many more, in which to reach it or get past

# The scalar solver's run.
_TIGHTER = 100  # its rtol is this much smaller, as the default of simulate is beside that of sweep,
LEAST_RTOL = 1e-13  # but no smaller than this, where rounding begins to swamp the error estimates
_PIECES = 32  # of a full budget of steps; it can be stopped between them, which is within a second or so


class Leg(NamedTuple):
    """Where members stand after being advanced, with one row each. ``STALLED`` means that the steps ran out.

    A member may also stall ``on_switch`` or ``too_deep``. These two, ``extinct`` and ``held`` are as in a `Trajectory`,
    with a row for each member. Give ``extinct`` to the next `advance`, so that what has died out stays dead.
    """

    u: Array  # logarithms where the system is logged, else the values
    t: Array
    status: NDArray[np.int64]
    died: Array  # when each species reached zero, or NaN
    path: Array  # the time and then u, at up to ``record`` points along the way
    points: NDArray[np.int64]
    extinct: NDArray[np.bool_] = np.zeros((0, 0), bool)
    held: NDArray[np.bool_] = np.zeros((0, 0), bool)
    on_switch: NDArray[np.bool_] = np.zeros(0, bool)
    too_deep: NDArray[np.bool_] = np.zeros(0, bool)


class _Lanes(NamedTuple):
    """A `Stepper` at work, as compiled code sees it. The last axis of each array of numbers runs over the lanes."""

    prepare: int  # as in the stepper: two addresses, and four rows of the work array
    step: int
    peak: int
    stage: int
    parameters: int
    rate: int
    rooted: NDArray[np.bool_]  # which variables are carried as roots
    logged: NDArray[np.bool_]
    wary: NDArray[np.bool_]  # for each member, as in the row WARY
    work: Array
    member: NDArray[np.int64]  # or -1 if the lane is free
    steps: NDArray[np.int64]  # that it has tried
    reviewed: Array  # the time of its last review
    depth: Array  # the part of each logarithm that is kept outside the work array
    trapped: NDArray[np.int64]  # the code of a trap that holds it, or _BUSY
    looked: Array  # the relative rates at the last look
    scratch: Array

    @classmethod
    def allocate(cls, code: Stepper, rtol: float, p: Array) -> "_Lanes":
        """Free lanes, for members with the parameters ``p``."""
        n, size, spare = code.system.n, code.rows * LANES, _CACHE_LINE // 8
        memory = np.zeros(size + spare)
        first = -memory.ctypes.data // 8 % spare
        work = memory[first : first + size].reshape(-1, LANES)
        work[TOLERANCE] = rtol
        member, steps, trapped = np.full((3, LANES), -1, np.int64)
        reviewed, (depth, looked), scratch = np.zeros(LANES), np.zeros((2, n, LANES)), np.zeros((n + 1, LANES))
        layout = code.prepare, code.step, code.peak, code.stage, code.parameters, code.rate
        kinds = np.array(code.system.invariant), code.system.logged, _wary(code.system, p)
        return cls(*layout, *kinds, work, member, steps, reviewed, depth, trapped, looked, scratch)


def _wary(system: CompiledSystem, p: Array) -> NDArray[np.bool_]:
    """For each row of ``p``, whether its zeros make more densities delicate."""
    if (system.delicate_at(p) == system.delicate).all():
        return np.zeros(len(p), bool)
    patterns, which = np.unique(p != 0, axis=0, return_inverse=True)
    return np.array([(system.delicate_at(row) != system.delicate).any() for row in patterns])[which.ravel()]


@inlined
def _put(lanes: _Lanes, lane: int, i: int, u: float) -> None:
    """Set variable ``i`` from its value in the coordinates of a `Leg`."""
    if lanes.rooted[i]:
        lanes.depth[i, lane] = u - _DEEP if -math.inf < u < _DEEP else 0.0
        u = math.exp((u - lanes.depth[i, lane]) / ROOT_DEGREE)
    elif lanes.logged[i]:
        if -math.inf < u < math.log(LEAST_FED):
            lanes.work[TROUBLE, lane] = 1.0
        u = math.exp(u)
    lanes.work[STATE + i, lane] = u


@inlined
def _get(lanes: _Lanes, lane: int, i: int) -> float:
    """Variable ``i`` in the coordinates of a `Leg`."""
    w = lanes.work[STATE + i, lane]
    if lanes.rooted[i]:
        return ROOT_DEGREE * math.log(w) + lanes.depth[i, lane]
    return math.log(w) if lanes.logged[i] else w


@inner
def _find_traps(lanes: _Lanes, traps: Array) -> None:
    """Bring ``lanes.trapped`` up to date. The loops over lanes are innermost, so that they run in vector registers.

    A trap is the ellipsoid ``y @ trap[1:] @ y < 1`` with ``y = z - trap[0]``. ``z`` is the root of each logged density
    that is present at the centre, and the value itself for all other variables.
    """
    n, y, level = len(lanes.rooted), lanes.scratch[1:], lanes.scratch[0]
    for lane in range(LANES):
        lanes.trapped[lane] = _BUSY
    for k in range(len(traps)):
        for i in range(n):
            centre = traps[k, 0, i]
            absent = lanes.rooted[i] and centre == 0.0
            for lane in range(LANES):
                z = lanes.work[STATE + i, lane]
                y[i, lane] = (max(z, _NEGLIGIBLE_ROOT) ** ROOT_DEGREE if absent else z) - centre
            if lanes.logged[i] and not lanes.rooted[i] and centre > 0.0:
                for lane in range(LANES):
                    y[i, lane] = lanes.work[STATE + i, lane] ** (1 / ROOT_DEGREE) - centre
        for lane in range(LANES):
            level[lane] = 0.0
        for i in range(n):
            for j in range(i + 1):
                weight = traps[k, 1 + i, j] * (1.0 if i == j else 2.0)
                for lane in range(LANES):
                    level[lane] += weight * y[i, lane] * y[j, lane]
        for lane in range(LANES):
            lanes.trapped[lane] = TRAPPED + k if level[lane] < 1.0 else lanes.trapped[lane]


@inlined
def _seat(lanes: _Lanes, lane: int, leg: Leg, p: Array, m: int) -> None:
    """Give a free lane to member ``m``, leaving no trace of its last one."""
    work = lanes.work
    lanes.member[lane], lanes.steps[lane], lanes.reviewed[lane] = m, 0, 0.0
    work[TIME, lane] = work[STEP, lane] = work[TROUBLE, lane] = work[STIFF, lane] = 0.0
    work[END, lane], work[WARY, lane] = leg.t[m], lanes.wary[m]
    for i in range(len(lanes.rooted)):
        _put(lanes, lane, i, leg.u[m, i])
        if leg.extinct[m, i] and not lanes.rooted[i]:  # an inflow would revive it here
            work[TROUBLE, lane] = 1.0
        work[lanes.peak + i, lane], work[lanes.stage + i, lane], lanes.looked[i, lane] = 0.0, math.nan, math.nan
    for k in range(p.shape[1]):
        work[lanes.parameters + k, lane] = p[m, k]


@inlined
def _unseat(lanes: _Lanes, lane: int, leg: Leg, status: int) -> None:
    """Write a member's result and free its lane, which then takes steps of length zero."""
    m, t = lanes.member[lane], lanes.work[TIME, lane]
    leg.status[m], lanes.member[lane], lanes.work[END, lane] = status, -1, t
    if status != _ALONE:  # that one begins again
        leg.t[m] = t
        if status < TRAPPED:
            for i in range(len(lanes.rooted)):
                leg.u[m, i] = _get(lanes, lane, i)


@inlined
def _record(lanes: _Lanes, lane: int, leg: Leg) -> None:
    """Add a member's state to its path, if it has moved and there is room."""
    m, t = lanes.member[lane], lanes.work[TIME, lane]
    row = leg.points[m]
    if row < leg.path.shape[1] and t > leg.path[m, row - 1, 0]:
        leg.points[m], leg.path[m, row, 0] = row + 1, t
        for i in range(len(lanes.rooted)):
            leg.path[m, row, 1 + i] = _get(lanes, lane, i)


@inlined
def _review(lanes: _Lanes, lane: int, limit: int, hopeless: float) -> bool:
    """Whether a member's pace since its last review is so slow that it should leave. Also lift its sinking roots."""
    work, t = lanes.work, lanes.work[TIME, lane]
    gained, stiff = t - lanes.reviewed[lane], work[STIFF, lane] > _MOSTLY
    needed = _REVIEW * (work[END, lane] - t) / gained
    work[STIFF, lane], lanes.reviewed[lane] = 0.0, t
    for i in range(len(lanes.rooted)):
        if lanes.rooted[i] and (lanes.depth[i, lane] < 0.0 or work[STATE + i, lane] < _SINKING):
            _put(lanes, lane, i, _get(lanes, lane, i))
    return gained <= _STUCK * t or (limit > _SHORT_LEG and needed > (_STIFF_STEPS if stiff else hopeless))


@inlined
def _settling(lanes: _Lanes, lane: int) -> tuple[bool, bool]:
    """Whether a member seems to be at rest, but for densities that fall at a steady rate; and whether it creeps."""
    work, t, change, rise, fades = lanes.work, lanes.work[TIME, lane], 0.0, 0.0, False
    for i in range(len(lanes.rooted)):
        rate = work[lanes.rate + i, lane]
        change, rise = change + abs(rate - lanes.looked[i, lane]) * t, max(rise, rate * t)
        lanes.looked[i, lane] = rate
        fades |= 0.0 < work[STATE + i, lane] < FADED and not lanes.rooted[i]  # creeping on, it would underflow
    still = change + rise < max(_STILL, _JITTER * work[TOLERANCE, lane] * lanes.steps[lane])
    return still and t > 0.0, change < _CREEPING and not fades


@inlined
def _status(lanes: _Lanes, lane: int, limit: int, hopeless: float, to_rest: int) -> int:
    """Why a member should leave its lane now, or _BUSY."""
    t, h, steps = lanes.work[TIME, lane], lanes.work[STEP, lane], lanes.steps[lane]
    if t >= lanes.work[END, lane]:
        return COMPLETED
    if lanes.work[TROUBLE, lane] > 0.0 or h <= _VANISHING * t:
        return _ALONE
    if steps % _REVIEW == 0 and _review(lanes, lane, limit, hopeless):
        return _ALONE
    if lanes.trapped[lane] >= TRAPPED:
        return lanes.trapped[lane]
    if to_rest:
        rests, creeps = _settling(lanes, lane)
        if creeps and not rests and steps >= to_rest > _SHORT_LEG:
            return _ALONE
        limit = 0 if rests else to_rest if creeps else limit
    grace = _GRACE if steps * h < _CLOSING_IN * t else 0
    return STALLED if steps >= limit + grace else _BUSY


@jit(_nrt=False)
def _drive(
    lanes: _Lanes, leg: Leg, p: Array, limit: int, hopeless: float, to_rest: int, traps: Array, stop: NDArray[np.int64]
) -> None:
    """Step each member to its ``leg.t``, giving a lane the next member as soon as it is free.

    A member that looks set to need more than ``hopeless`` steps is given up early.
    """
    work, recording, seated = lanes.work, leg.path.shape[1] > 0, 0
    burst = 1 if recording else _BURST
    while not stop[0]:
        busy = arrivals = False
        for lane in range(LANES):
            if lanes.member[lane] >= 0:
                lanes.steps[lane] += burst
                if recording:
                    _record(lanes, lane, leg)
                status = _status(lanes, lane, limit, hopeless, to_rest)
                if status != _BUSY:
                    _unseat(lanes, lane, leg, status)
            if lanes.member[lane] < 0 and seated < len(p):
                _seat(lanes, lane, leg, p, seated)
                seated, arrivals = seated + 1, True
            busy |= lanes.member[lane] >= 0
        if not busy:
            return
        if arrivals:
            call(lanes.prepare, work, work, work)
        for _ in range(burst):
            call(lanes.step, work, work, work)
        if len(traps):
            _find_traps(lanes, traps)


def advance(
    model: Model,
    u: Array,
    p: Array,
    duration: float | Array,
    rtol: float,
    stop: NDArray[np.int64],
    *,
    steps: int | None = None,
    alone: int | None = None,
    record: int = 0,
    to_rest: int = 0,
    traps: Array | None = None,
    extinct: NDArray[np.bool_] | bool = False,
) -> Leg:
    """Advance each row of ``u``, with its row of ``p``, for its ``duration`` or until it has tried ``steps`` steps.

    ``alone`` is another limit for members that leave the lanes, since their steps cost some fifty times more.
    With ``to_rest``, a member in the lanes stops once it seems to be at rest, and has that many steps while it creeps.
    If they are many and do not suffice, it leaves the lanes.
    With ``traps`` only the lanes are used, and the result says no more than which members were caught, where and when.
    Where there are no lanes, none is caught. ``extinct`` is that of the `Leg` which this one continues.
    """
    (size, n), system = u.shape, compiled_system(model)
    limit = step_budget(n) if steps is None else steps
    leg = Leg(
        np.array(u, order="C"),
        np.full(size, duration, dtype=float),
        np.full(size, _ALONE, dtype=np.int64),
        np.full((size, n), np.nan),
        np.empty((size, record, 1 + n)),
        np.ones(size, dtype=np.int64),
        np.full((size, n), extinct, dtype=bool),
        np.zeros((size, n), bool),
        np.zeros(size, bool),
        np.zeros(size, bool),
    )
    leg.path[:, :1, 0], leg.path[:, :1, 1:] = 0.0, u[:, None]
    if code := stepper(system):
        hopeless = float(limit) if steps is None else math.inf
        regions = np.empty((0, n + 1, n)) if traps is None else traps
        _drive(_Lanes.allocate(code, rtol, p), leg, np.array(p, order="C"), limit, hopeless, to_rest, regions, stop)
        limit = alone or limit
    if traps is None:
        unfinished = leg.status == _ALONE
        if steps is None:  # the whole duration is wanted, and the whole path
            unfinished |= (leg.status == STALLED) | (leg.points == record)
        for m in np.flatnonzero(unfinished).tolist():
            _finish_alone(model, leg, m, u[m], p[m], max(rtol / _TIGHTER, LEAST_RTOL), limit, stop)
    if stop[0]:
        raise InterruptedError("Nobody is waiting for these members any more.")
    return leg


def _finish_alone(
    model: Model, leg: Leg, m: int, u: Array, p: Array, rtol: float, limit: int, stop: NDArray[np.int64]
) -> None:
    """Run one member from its start with the scalar solver: in pieces if it is long, so that it can be stopped."""
    t, end, record, piece = 0.0, leg.t[m], leg.path.shape[1], step_budget(len(u)) // _PIECES
    while limit > 0 and not stop[0]:
        times, steps = (end, limit) if record else (np.array([t, end]), min(limit, piece))
        run = integrate(model, u, times, p=p, rtol=rtol, max_steps=steps, internal=True, extinct=leg.extinct[m])
        u, t, status = run.u, run.t_end, STATUSES.index(run.status)
        limit = limit - steps if status == STALLED and run.steps == steps else 0  # go on only if the piece ran out
        leg.u[m], leg.t[m], leg.status[m] = u, t, status
        leg.died[m] = np.fmin(leg.died[m], run.extinction_time)
        leg.extinct[m], leg.held[m] = run.extinct, leg.held[m] | run.held
        leg.on_switch[m], leg.too_deep[m] = run.on_switch, run.too_deep
        if record:
            kept = np.linspace(0, len(run.t) - 1, min(record, len(run.t))).astype(int)
            leg.points[m], leg.path[m, : len(kept)] = len(kept), np.column_stack([run.t, run.x])[kept]
