"""Advancing many trajectories: together in vector lanes, or alone where that takes more care than lanes can give."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from popmodels.compile.jit import call, jit
from popmodels.compile.system import compiled_system
from popmodels.compile.vectors import LANES
from popmodels.ensemble.lane_step import END, ROOT, STATE, STEP, STIFF, TIME, TOLERANCE, TROUBLE, stepper
from popmodels.model.model import Model
from popmodels.solve.driver import COMPLETED, STALLED, STATUSES
from popmodels.solve.trajectory import integrate, step_budget
from popmodels.solve.workspace import Array, compiled

# Codes beyond those of a single run: still in a lane; in need of the scalar solver; in trap number ``code - TRAPPED``.
_BUSY, _ALONE, TRAPPED = -2, -1, len(STATUSES)
_BURST = 4  # steps between two looks at the lanes
_REVIEW = 128  # steps between two checks for stiffness and deep troughs
_DEEP = -9e3  # a logarithm below this is kept partly outside the lanes, where its root would underflow


class Leg(NamedTuple):
    """Where members stand after being advanced, with one row each. ``STALLED`` means that the steps ran out."""

    u: Array  # logarithms where the system is invariant, else the values
    t: Array
    status: NDArray[np.int64]
    died: Array  # when each species reached zero, or NaN
    path: Array  # the time and then u, at up to ``record`` points along the way
    points: NDArray[np.int64]


@compiled
def _put(work: Array, depth: Array, i: int, lane: int, u: float) -> None:
    depth[i, lane] = u - _DEEP if -math.inf < u < _DEEP else 0.0
    work[STATE + i, lane] = math.exp((u - depth[i, lane]) / ROOT)


@compiled
def _get(work: Array, depth: Array, i: int, lane: int) -> float:
    return ROOT * math.log(work[STATE + i, lane]) + depth[i, lane]


@compiled
def _find_traps(work: Array, rooted: NDArray[np.bool_], traps: Array, out: Array) -> None:
    """Put in ``out[0]`` the code of a trap that holds each lane's state, if any; its other rows are scratch.

    A trap is the ellipsoid ``y @ trap[1:] @ y < 1`` with ``y = z - trap[0]``. ``z`` is as in the lanes, except that it
    is the density itself for a species that is absent from the centre.
    """
    n = len(rooted)
    for lane in range(LANES):
        out[0, lane] = _BUSY
    for k in range(len(traps)):
        for i in range(n):
            centre = traps[k, 0, i]
            for lane in range(LANES):
                z = work[STATE + i, lane]
                out[2 + i, lane] = (max(z, 1e-4) ** ROOT if rooted[i] and centre == 0.0 else z) - centre
        for lane in range(LANES):
            out[1, lane] = 0.0
        for i in range(n):
            for j in range(i + 1):
                weight = traps[k, 1 + i, j] * (1.0 if i == j else 2.0)
                for lane in range(LANES):
                    out[1, lane] += weight * out[2 + i, lane] * out[2 + j, lane]
        for lane in range(LANES):
            out[0, lane] = TRAPPED + k if out[1, lane] < 1.0 else out[0, lane]


@jit(_nrt=False)
def _drive(
    prepare: int,
    step: int,
    work: Array,
    seats: Array,
    rooted: NDArray[np.bool_],
    leg: Leg,
    p: Array,
    limit: int,
    hopeless: float,
    traps: Array,
    stop: NDArray[np.int64],
) -> None:
    """Step each member to its ``leg.t``, giving a lane the next member as soon as it is free.

    The rows of ``seats`` are each lane's member or -1, its steps, the time of its last review, its depths, and scratch.
    A member that looks set to need more than ``hopeless`` steps is given up early.
    """
    n, record, waiting = len(rooted), leg.path.shape[1], 0
    depth, caught, burst = seats[3 : 3 + n], seats[3 + n :], 1 if record else _BURST
    while not stop[0]:
        busy, loaded = False, waiting
        for lane in range(LANES):
            m, t, status = int(seats[0, lane]), work[TIME, lane], _BUSY
            if m >= 0:
                steps = seats[1, lane] = int(seats[1, lane]) + burst
                if record and leg.points[m] < record and t > leg.path[m, leg.points[m] - 1, 0]:
                    row = leg.points[m]
                    leg.points[m], leg.path[m, row, 0] = row + 1, t
                    for i in range(n):
                        leg.path[m, row, 1 + i] = _get(work, depth, i, lane) if rooted[i] else work[STATE + i, lane]
                if t >= work[END, lane]:
                    status = COMPLETED
                elif work[TROUBLE, lane] > 0.0 or work[STEP, lane] <= 1e-12 * t:
                    status = _ALONE
                elif steps % _REVIEW == 0:  # the scalar solver pays only if it saves very many steps
                    needed = _REVIEW * (work[END, lane] - t) / (t - seats[2, lane])
                    if t - seats[2, lane] <= 1e-6 * t or (
                        limit > 1000 and needed > (2e4 if work[STIFF, lane] > _REVIEW / 2 else hopeless)
                    ):
                        status = _ALONE
                    work[STIFF, lane], seats[2, lane] = 0.0, t
                    for i in range(n):
                        if rooted[i] and (depth[i, lane] < 0.0 or work[STATE + i, lane] < 1e-150):
                            _put(work, depth, i, lane, _get(work, depth, i, lane))
                if status == _BUSY and len(traps):
                    status = int(caught[0, lane])
                # Steps that have become very short may be closing in on an event, so they get a little longer.
                if status == _BUSY and steps >= limit + (512 if steps * work[STEP, lane] < 0.03 * t else 0):
                    status = STALLED
            if status != _BUSY:
                leg.status[m], seats[0, lane], work[END, lane] = status, -1, t
                if status != _ALONE:
                    leg.t[m] = t
                    for i in range(n if status < TRAPPED else 0):
                        leg.u[m, i] = _get(work, depth, i, lane) if rooted[i] else work[STATE + i, lane]
            if seats[0, lane] < 0 and waiting < len(p):
                m, waiting = waiting, waiting + 1
                seats[0, lane], seats[1, lane], seats[2, lane], work[END, lane] = m, 0, 0.0, leg.t[m]
                work[TIME, lane] = work[STEP, lane] = work[TROUBLE, lane] = work[STIFF, lane] = 0.0
                for i in range(n):
                    work[STATE + i, lane], work[STATE + n + i, lane] = leg.u[m, i], 0.0
                    work[STATE + 2 * n + i, lane] = math.nan  # no trace of the lane's last member
                    if rooted[i]:
                        _put(work, depth, i, lane, leg.u[m, i])
                for k in range(p.shape[1]):
                    work[STATE + 3 * n + k, lane] = p[m, k]
            busy |= seats[0, lane] >= 0
        if not busy:
            return
        if waiting > loaded:
            call(prepare, work, work, work)
        for _ in range(burst):
            call(step, work, work, work)
        if len(traps):
            _find_traps(work, rooted, traps, caught)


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
    traps: Array | None = None,
) -> Leg:
    """Advance each row of ``u``, with its row of ``p``, for its ``duration`` or until it has tried ``steps`` steps.

    ``alone`` is another limit for members that leave the lanes, since their steps cost some fifty times more.
    With ``traps`` only the lanes are used, and the result says no more than which members were caught, where and when.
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
    )
    leg.path[:, :1, 0], leg.path[:, :1, 1:] = 0.0, u[:, None]
    if code := stepper(system):
        memory = np.zeros(code.rows * LANES + 8)
        work = memory[-memory.ctypes.data % 64 // 8 :][: code.rows * LANES].reshape(-1, LANES)  # on cache lines
        work[TOLERANCE] = rtol
        seats, regions = np.full((5 + 2 * n, LANES), -1.0), np.empty((0, n + 1, n)) if traps is None else traps
        rooted, p = np.array(system.invariant), np.array(p, order="C")
        hopeless = float(limit) if steps is None else math.inf
        _drive(code.prepare, code.step, work, seats, rooted, leg, p, limit, hopeless, regions, stop)
    unfinished = (leg.status == _ALONE) | ((leg.status == STALLED) | (leg.points == record)) & (steps is None)
    for m in np.flatnonzero(unfinished).tolist() if traps is None else ():
        _finish_alone(model, leg, m, u[m], p[m], max(rtol / 100, 1e-13), alone if alone and code else limit, stop)
    if stop[0]:
        raise InterruptedError("Nobody is waiting for these members any more.")
    return leg


def _finish_alone(
    model: Model, leg: Leg, m: int, u: Array, p: Array, rtol: float, limit: int, stop: NDArray[np.int64]
) -> None:
    """Run one member from its start with the scalar solver: in pieces if it is long, so that it can be stopped."""
    t, end, record, piece = 0.0, leg.t[m], leg.path.shape[1], step_budget(len(u)) // 32
    while limit > 0 and not stop[0]:
        times, steps = (end, limit) if record else (np.array([t, end]), min(limit, piece))
        run = integrate(model, u, times, p=p, rtol=rtol, max_steps=steps, internal=True)
        u, t, limit = run.u, run.t_end, limit - steps if run.status == "stalled" and run.steps == steps else 0
        leg.u[m], leg.t[m], leg.status[m] = u, t, STATUSES.index(run.status)
        leg.died[m] = np.fmin(leg.died[m], run.extinction_time)
        if record:
            kept = np.column_stack([run.t, run.x])[np.linspace(0, len(run.t) - 1, min(record, len(run.t))).astype(int)]
            leg.points[m], leg.path[m, : len(kept)] = len(kept), kept
