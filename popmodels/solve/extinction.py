"""Telling a density that reaches zero in finite time from one that only becomes very small.

Suspects fall too fast for the clock to follow, or are underflowing. That proves nothing, so their rates are read all
the way down to the floor, or in extended range to far below all other densities. Zero is reached only if the per-capita
decline keeps growing, as ``x**-a``, and then the time left is ``1/(a*decline)``. Exponential decay has ``a = 0``, and
in Gompertz decay ``a`` fades.
"""

import math

import numpy as np

from popmodels.compile.jit import inner, lazy
from popmodels.solve.workspace import (
    LINEAR,
    LOG,
    NOTHING,
    SIGNED,
    Array,
    Field,
    Work,
    inlined,
    irregular,
    rates,
)

_ABOVE_FLOOR = 45.0  # a logarithm this near the floor is underflowing: as near as NOTHING is to the lowest floor
_TOO_FAST = 1e11  # the decline times the time so far. What is left of the fall is then within the run's error
_SHAKE = 1e-10  # the others are moved by this share, so that a push which is only the run's error does not count
_STEADY = 0.95  # ``a`` must keep this share from one stretch to the next. In Gompertz decay it keeps 0.7 to 0.9
_LEAST_RISE = 0.01  # and the logarithm of the decline must rise by this much over the last, which rounding cannot do

# Fractions of the way down to the floor. The first rungs catch a refuge just below; the last three measure ``a``.
_LADDER = np.array([1 / 256, 1 / 64, 1 / 16, 0.25, 0.5, 0.75, 1.0])
_LAST = len(_LADDER) - 1


@inner
def _decline(kind: int, u: float, f: float) -> float:
    """The per-capita rate at which a density falls."""
    return -f if kind == LOG else -f / u if kind == LINEAR and u > 0.0 else 0.0


@inlined
def _mark_suspects(field: Field, work: Work, before: Array, t: float, left: Array, top: Array) -> int:
    """Count the suspects. Each gets ``left = 1/decline``, and the logarithm at the ``top`` of its ladder."""
    floor, suspects = math.log(field.floor), 0
    for i in range(len(left)):
        kind, u = field.kind[i], work.u[i]
        bottom = floor + _ABOVE_FLOOR if kind == LOG else NOTHING
        decline, left[i] = _decline(kind, u, work.f[i]), math.inf
        if kind != SIGNED and (u < bottom <= before[i] or decline * t > _TOO_FAST):
            suspects += 1
            left[i] = 1.0 / decline if decline > 0.0 else 0.0
            top[i] = u if kind == LOG and field.extended else max(_depth(field, kind, u), floor / 2.0)
    return suspects


@inner
def _depth(field: Field, kind: int, u: float) -> float:
    return u if kind == LOG else math.log(max(u, field.floor))


@inner
def _foot(field: Field, work: Work, i: int) -> float:
    """The logarithm at the foot of density ``i``'s ladder."""
    foot = math.log(field.floor)
    for j in range(len(work.u) if field.extended and field.kind[i] == LOG else 0):
        if field.kind[j] == LOG and (j == i or field.each[j].delicate or field.each[i].fed):
            foot = min(foot, 2.0 * work.u[j])
    return foot


@inner
def _descend(field: Field, work: Work, left: Array, top: Array, seen: Array) -> None:
    """Lower all suspects together, and put the logarithm of each one's decline at each rung in ``seen``."""
    state, f = work.scratch[0], work.scratch[1]
    for rung, depth in enumerate(_LADDER):
        for i in range(len(left)):
            field.each[i].excess = 0.0
            if left[i] < math.inf:
                level = top[i] + depth * (_foot(field, work, i) - top[i])
                state[i] = level if field.kind[i] == LOG else math.exp(level)
            else:
                shake = irregular(i) * (_SHAKE if rung % 2 else -_SHAKE)
                state[i] = work.u[i] + shake if field.kind[i] == LOG else work.u[i] * (1.0 + shake)
        rates(field, state, f)
        for i in range(len(left)):
            seen[rung, i] = math.log(_decline(field.kind[i], state[i], f[i])) + field.each[i].excess


@inner
def _reaches_zero(seen: Array, i: int) -> bool:
    """Whether density ``i`` declines at every rung, and at the bottom ever faster, as a power."""
    for rung in range(len(_LADDER)):
        if not seen[rung, i] > -math.inf:
            return False
    rise, earlier = seen[_LAST, i] - seen[_LAST - 1, i], seen[_LAST - 1, i] - seen[_LAST - 2, i]
    return seen[_LAST, i] == math.inf or rise > max(_STEADY * earlier, _LEAST_RISE)


@inner
def find_extinctions(field: Field, work: Work, before: Array, t: float, left: Array) -> bool:
    """Find the densities that are about to reach zero, and write the time each has ``left`` (inf for the others).

    ``before`` is the state one step ago. Return whether there are any.
    """
    top = work.scratch[2]
    suspects = _mark_suspects(field, work, before, t, left, top)
    return suspects > 0 and _try_suspects(field, work, left, top, suspects)


@lazy
def _try_suspects(field: Field, work: Work, left: Array, top: Array, suspects: int) -> bool:
    """Clear the suspects that do not reach zero, give the others their time ``left``, and say whether any remain."""
    seen = work.stages
    while suspects:
        _descend(field, work, left, top, seen)
        cleared = 0
        for i in range(len(left)):
            if left[i] < math.inf and not _reaches_zero(seen, i):
                left[i], cleared = math.inf, cleared + 1
        if not cleared:
            break
        suspects -= cleared  # they were lowered together, so clearing one calls the others into doubt again
    for i in range(len(left) if suspects else 0):
        if left[i] < math.inf and seen[_LAST, i] < math.inf:
            stretch = (_LADDER[_LAST] - _LADDER[_LAST - 1]) * (top[i] - _foot(field, work, i))
            left[i] *= stretch / (seen[_LAST, i] - seen[_LAST - 1, i])  # 1/a
    return suspects > 0
