"""Where a trajectory meets an edge: of the declared domain, at zero density, or at a pole or jump of the equations."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from popmodels.compile.jit import call, inner, lazy
from popmodels.compile.reference import by_reference
from popmodels.solve.workspace import LINEAR, LOG, Array, Field, Work, decode, inlined, interpolate, rates, speed

# Looking for an edge within a step.
SAMPLES = 5  # of each guard: enough for three second differences, which show how far it could dip between them
_GAP = 1.0 / (SAMPLES - 1)
_NARROW = 1e-9  # a minimum is located to this share of the step; its depth is then right to rounding
_BISECTIONS = 60  # more than the 53 bits of a float's precision
_RUN_ERROR = 1e3  # the error that a long run gathers, in units of rtol. A margin must be negative by more than that
_UNDEFINED_SLACK = 1e300  # stands for an infinite change in a margin, so that a sum of them stays finite

# Looking for a singularity beside the state, at a near and a far distance relative to each variable's size.
_NEAR_RTOLS = 100.0  # the near one in units of rtol, so that it reaches past the error of the last steps
_NEAREST = 1e-8  # and its least value, so that differences of the rates stand well above their rounding
_FARTHER = 100.0  # over this many times the distance, a smooth rate changes as many times more, and a jump no more
_LOG_REACH = 1.0 / _FARTHER  # keeps a deep logarithm's far probe to one e-folding; over many, smooth rates overflow
_JUMP_SHARE = 0.5  # so it is a jump if this share of the far change lies within the near distance
_POLE_SHARE = 0.1  # it is a pole if the rates fall to this share on both sides, which smooth ones cannot do so soon

SMOOTH, JUMP, POLE = range(3)


@by_reference
class Edges(NamedTuple):
    """The guards, each positive inside its edge: first the domain's margins, then one for each variable."""

    margin: int
    strict: NDArray[np.bool_]
    values: Array  # a row for each sample along a step, and a spare one
    pace: int = 0  # as in the compiled system
    clock: int = 0  # the first variable of the clock, and the one after its last
    after_clock: int = 0


@inner
def _guards(field: Field, edges: Edges, state: Array, out: Array) -> None:
    margins = len(edges.strict)
    if margins:
        decode(field, state)
        call(edges.margin, field.x, field.p, out)
    for k in range(margins):
        if math.isnan(out[k]):
            out[k] = -math.inf
    for i in range(len(state)):
        out[margins + i] = state[i] if field.kind[i] == LINEAR else 1.0


@inner
def _guard_at(field: Field, work: Work, edges: Edges, k: int, theta: float) -> float:
    interpolate(work.polynomial, work.u, theta, work.scratch[0])
    _guards(field, edges, work.scratch[0], edges.values[SAMPLES])
    return edges.values[SAMPLES, k]


@lazy
def is_outside(field: Field, edges: Edges, state: Array) -> bool:
    """Whether a state that is known exactly lies outside the domain."""
    values, outside = edges.values[SAMPLES], False
    _guards(field, edges, state, values)
    for k in range(len(edges.strict)):
        outside |= values[k] < 0.0 or (values[k] == 0.0 and edges.strict[k])
    return outside


@inner
def _is_beyond(field: Field, work: Work, edges: Edges, k: int, theta: float, rtol: float) -> bool:
    """Whether a margin is negative by more than the run's error: an orbit may converge to the edge, or run along it."""
    value, state, slack = _guard_at(field, work, edges, k, theta), work.scratch[0], 0.0
    for i in range(len(state) if -math.inf < value < 0.0 else 0):
        kept = state[i]
        state[i] += _RUN_ERROR * rtol * work.size[i]
        _guards(field, edges, state, edges.values[SAMPLES])
        state[i] = kept
        slack += min(abs(edges.values[SAMPLES, k] - value), _UNDEFINED_SLACK)
    return value < -slack


@inlined
def _bend(values: Array, k: int) -> float:
    """Guard ``k``'s largest second difference."""
    bend = 0.0
    for s in range(2, SAMPLES):
        bend = max(bend, abs(values[s, k] - 2.0 * values[s - 1, k] + values[s - 2, k]))
    return bend


@inner
def _minimum(field: Field, work: Work, edges: Edges, k: int, sample: int) -> tuple[float, float]:
    """Where guard ``k`` is least near one of its samples, and its value there, by a search that halves its width."""
    deepest, depth, width = sample * _GAP, edges.values[sample, k], _GAP
    while width > _NARROW:
        width, centre = width / 2.0, deepest
        for theta in (max(centre - width, 0.0), min(centre + width, 1.0)):
            value = _guard_at(field, work, edges, k, theta)
            if value < depth:
                deepest, depth = theta, value
    return deepest, depth


@inner
def _crossing(field: Field, work: Work, edges: Edges, k: int, outside: float) -> float:
    """The last fraction of the step before ``outside`` at which guard ``k`` is positive, by bisection."""
    inside = 0.0
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2.0
        if _guard_at(field, work, edges, k, middle) > 0.0:
            inside = middle
        else:
            outside = middle
    return inside


@lazy
def first_edge(field: Field, work: Work, edges: Edges, rtol: float) -> tuple[float, int]:
    """The fraction of the step at which it first crosses an edge, if only for a moment, and that guard; or (1, -1)."""
    values, first, which = edges.values, 1.0, -1
    for s in range(SAMPLES):
        interpolate(work.polynomial, work.u, s * _GAP, work.scratch[0])
        _guards(field, edges, work.scratch[0], values[s])
    for k in range(values.shape[1]):
        is_margin = k < len(edges.strict)
        if not is_margin and values[0, k] == 0.0:
            continue  # a density that is only now leaving zero
        bend = _bend(values, k)
        for s in range(SAMPLES):
            if values[s, k] >= bend:
                continue  # too straight to dip below zero beside this sample
            deepest, depth = _minimum(field, work, edges, k, s)
            if depth >= 0.0 or (is_margin and not _is_beyond(field, work, edges, k, deepest, rtol)):
                continue
            theta = _crossing(field, work, edges, k, min(s * _GAP, deepest) if s and values[s, k] < 0.0 else deepest)
            if theta <= first:
                first, which = theta, k
            break
    return first, which


@inner
def singularity(field: Field, work: Work, rtol: float) -> int:
    """What lies beside the state: a POLE (rates far smaller or undefined on both sides), a JUMP, or neither."""
    n, state, other, across = len(work.u), work.scratch[0], work.scratch[1], work.scratch[2]
    near = max(_NEAREST, _NEAR_RTOLS * rtol)
    here, found, far_change = speed(work, work.f), SMOOTH, 0.0
    for i in range(n):
        state[i] = work.u[i]
    for i in range(n):
        size = min(work.size[i], max(1.0, _LOG_REACH / near)) if field.kind[i] == LOG else work.size[i]
        for distance in (_FARTHER * near, near):
            fallen = 0
            for side in (-1.0, 1.0):
                state[i] = work.u[i] + side * distance * size
                fallen += not rates(field, state, other) or speed(work, other) < _POLE_SHARE * here
                for j in range(n):
                    across[j] = other[j] if side < 0.0 else other[j] - across[j]
            if fallen == 2:
                return POLE
            if distance > near:
                far_change = speed(work, across)
            elif speed(work, across) > _JUMP_SHARE * far_change:
                found = JUMP
        state[i] = work.u[i]
    return found
