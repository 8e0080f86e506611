"""Where a trajectory meets an edge: the declared domain, zero density, or a pole of the equations."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from popmodels.compile.jit import call
from popmodels.solve.workspace import (
    LINEAR,
    LOG,
    NOTHING,
    SIGNED,
    Array,
    Field,
    Work,
    compiled,
    decode,
    interpolate,
    irregular,
    rates,
    speed,
)

SAMPLES = 5
_LADDER = np.array([1 / 256, 1 / 64, 1 / 16, 0.25, 0.5, 0.75, 1.0])  # fractions of the way down to the floor
SMOOTH, JUMP, POLE = range(3)


class Edges(NamedTuple):
    """The guards, each positive inside its edge: first the domain's margins, then one for each variable."""

    margin: int
    strict: NDArray[np.bool_]
    values: Array  # a row for each sample along a step, and a spare one


@compiled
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


@compiled
def _guard_at(field: Field, work: Work, edges: Edges, k: int, theta: float) -> float:
    interpolate(work.polynomial, work.u, theta, work.scratch[0])
    _guards(field, edges, work.scratch[0], edges.values[SAMPLES])
    return edges.values[SAMPLES, k]


@compiled
def is_outside(field: Field, edges: Edges, state: Array) -> bool:
    """Whether a state that is known exactly lies outside the domain."""
    values, outside = edges.values[SAMPLES], False
    _guards(field, edges, state, values)
    for k in range(len(edges.strict)):
        outside |= values[k] < 0.0 or (values[k] == 0.0 and edges.strict[k])
    return outside


@compiled
def _is_beyond(field: Field, work: Work, edges: Edges, k: int, theta: float, accuracy: float) -> bool:
    """Whether a margin is negative by more than the run's error: an orbit may converge to the edge, or run along it."""
    value, state, slack = _guard_at(field, work, edges, k, theta), work.scratch[0], 0.0
    for i in range(len(state) if -math.inf < value < 0.0 else 0):
        kept = state[i]
        state[i] += accuracy * work.size[i]
        _guards(field, edges, state, edges.values[SAMPLES])
        state[i] = kept
        slack += min(abs(edges.values[SAMPLES, k] - value), 1e300)
    return value < -slack


@compiled
def first_edge(field: Field, work: Work, edges: Edges, accuracy: float) -> tuple[float, int]:
    """The fraction of the step at which it first crosses an edge, if only for a moment, and that guard; or (1, -1)."""
    values, gap, first, which = edges.values, 1.0 / (SAMPLES - 1), 1.0, -1
    for s in range(SAMPLES):
        interpolate(work.polynomial, work.u, s * gap, work.scratch[0])
        _guards(field, edges, work.scratch[0], values[s])
    for k in range(values.shape[1]):
        is_margin = k < len(edges.strict)
        if not is_margin and values[0, k] == 0.0:
            continue
        lowest, bend, outer = 0, 0.0, 1.0
        for s in range(SAMPLES - 1, 0, -1):
            lowest = s if values[s, k] < values[lowest, k] else lowest
            outer = s * gap if values[s, k] < 0.0 else outer
            if s > 1:
                bend = max(bend, abs(values[s, k] - 2.0 * values[s - 1, k] + values[s - 2, k]))
        if values[lowest, k] >= bend:
            continue
        deepest, depth, width = lowest * gap, values[lowest, k], gap
        while width > 1e-9:  # close in on the minimum between the samples
            width, centre = width / 2.0, deepest
            for theta in (max(centre - width, 0.0), min(centre + width, 1.0)):
                value = _guard_at(field, work, edges, k, theta)
                if value < depth:
                    deepest, depth = theta, value
        if depth >= 0.0 or (is_margin and not _is_beyond(field, work, edges, k, deepest, accuracy)):
            continue
        inner, outer = 0.0, min(outer, deepest)
        for _ in range(60):
            middle = (inner + outer) / 2.0
            inner, outer = (middle, outer) if _guard_at(field, work, edges, k, middle) > 0.0 else (inner, middle)
        if inner <= first:
            first, which = inner, k
    return first, which


@compiled
def _decline(kind: int, u: float, f: float) -> float:
    """The per-capita rate at which a density falls."""
    return -f if kind == LOG else -f / u if kind == LINEAR and u > 0.0 else 0.0


@compiled
def find_extinctions(field: Field, work: Work, before: Array, t: float, left: Array) -> bool:
    """Find the densities that are about to reach zero, and write the time each has ``left`` (inf for the others).

    Suspects fall too fast for the clock to follow, or are underflowing. That proves nothing, so their rates are read
    all the way down to the floor. Zero is reached only if the per-capita decline keeps growing, as ``x**-a``, and then
    the time left is ``1/(a*decline)``. Exponential decay has ``a = 0``, and in Gompertz decay ``a`` fades.
    """
    n, state, other, top, seen = len(work.u), work.scratch[0], work.scratch[1], work.scratch[2], work.stages
    floor, suspects, cleared = math.log(field.floor), 0, 1
    for i in range(n):
        kind, u = field.kind[i], work.u[i]
        bottom = floor + 45.0 if kind == LOG else NOTHING
        decline, left[i] = _decline(kind, u, work.f[i]), math.inf
        if kind != SIGNED and (u < bottom <= before[i] or decline * t > 1e11):
            left[i], suspects = 1.0 / decline if decline > 0.0 else 0.0, suspects + 1
            top[i] = max(u if kind == LOG else math.log(max(u, field.floor)), floor / 2.0)
    while suspects and cleared:  # they are lowered together, so clearing one calls the others into doubt again
        for rung, depth in enumerate(_LADDER):
            for i in range(n):
                level = top[i] + depth * (floor - top[i])
                if left[i] < math.inf:
                    state[i] = level if field.kind[i] == LOG else math.exp(level)
                else:  # shaken, so that a push which is only the run's error does not count
                    shake = irregular(i) * (1e-10 if rung % 2 else -1e-10)
                    state[i] = work.u[i] + shake if field.kind[i] == LOG else work.u[i] * (1.0 + shake)
            rates(field, state, other)
            for i in range(n):
                seen[rung, i] = math.log(_decline(field.kind[i], state[i], other[i]))
        cleared = 0
        for i in range(n):
            falls = seen[6, i] == math.inf or seen[6, i] - seen[5, i] > max(0.95 * (seen[5, i] - seen[4, i]), 0.01)
            for rung in range(len(_LADDER)):
                falls &= seen[rung, i] > -math.inf
            if left[i] < math.inf and not falls:
                left[i], suspects, cleared = math.inf, suspects - 1, cleared + 1
    for i in range(n if suspects else 0):
        if left[i] < math.inf and seen[6, i] < math.inf:
            left[i] *= 0.25 * (top[i] - floor) / (seen[6, i] - seen[5, i])
    return suspects > 0


@compiled
def singularity(field: Field, work: Work, near: float) -> int:
    """What lies ``near`` the state: a POLE (rates far smaller or undefined on both sides), a JUMP, or neither."""
    n, state, other, across = len(work.u), work.scratch[0], work.scratch[1], work.scratch[2]
    here, found, wide = speed(work, work.f), SMOOTH, 0.0
    for i in range(n):
        state[i] = work.u[i]
    for i in range(n):
        for distance in (100.0 * near, near):
            sides = 0
            for side in (-1.0, 1.0):
                state[i] = work.u[i] + side * distance * work.size[i]
                sides += not rates(field, state, other) or speed(work, other) < 0.1 * here
                for j in range(n):
                    across[j] = other[j] if side < 0.0 else other[j] - across[j]
            if sides == 2:
                return POLE
            if distance > near:
                wide = speed(work, across)
            elif speed(work, across) > 0.5 * wide:
                found = JUMP
        state[i] = work.u[i]
    return found
