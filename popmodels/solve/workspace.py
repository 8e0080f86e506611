"""The coordinates in which one trajectory is followed, and what the steppers share.

A density whose rate vanishes with it is followed as its logarithm, so it cannot turn negative and no trough is too deep
to recover from. Other densities are followed as they are, with relative accuracy. All memory is allocated here, by
NumPy: the compiled code then needs no reference counts, and a run can pause and resume without losing anything.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from popmodels.compile.jit import call, inner

Array = NDArray[np.float64]
compiled = inner(_nrt=False, forceinline=False)  # said outright, or numba would take it over from an inlined caller
# For a short function that runs at every step, where a call would cost as much. Used widely, it slows compilation.
inlined = inner(_nrt=False, forceinline=True)

# Kinds of variable. ABSENT is a logarithm of exactly zero; HELD is a LINEAR density at zero with no net inflow.
LOG, ABSENT, LINEAR, HELD, SIGNED = range(5)

DEGREE = 7  # of the polynomial that covers a step
SAFETY = 0.8  # a step is this share of what the error estimate allows, so that few are rejected

# The least density that the equations are shown. The 1st, 2nd, 4th and 8th powers of these do not underflow.
FLOORS = np.array([1e-300, 1e-150, 1e-75, 1e-37])
NOTHING = 1e-280  # a LINEAR density below this is zero; the error allowed in it is still a normal float
CEILING = 1e305  # a value above this has blown up; a sum over a step's stages still does not overflow
_NEAR_ZERO = 1e-8  # below this share of its size a signed variable's accuracy is absolute, so that it can cross zero
_LAST_DIGITS = 2e-15  # the relative error that the ten or so operations of a step leave in a variable
_SHAKE = 4.0  # noise is measured over this many such errors, so that the rates' own rounding changes too

# Power iteration for the fastest rate, which is needed only to within a factor of about two.
_NUDGE = 1e-7  # the relative step of its differences: a little over the square root of the precision
_WARM_UP = 2  # iterations that only turn the direction towards the fastest mode
_AVERAGED = 4  # iterations whose growth is averaged, since it swings where the eigenvalues are complex

_GOLDEN = 0.618033988749895  # the number whose multiples stay farthest from any pattern

# The scalars of a run. They live in one record so that compiled functions can change them in place.
RUN = np.dtype(
    [
        ("t", float),  # since the start
        ("end", float),
        ("rtol", float),
        ("h", float),  # the next step to try
        ("brief", float),  # a step this short is negligible beside the time so far
        ("steps", np.int64),  # tried, whether accepted or not
        ("rows", np.int64),  # of output written
        ("spacing", float),  # the widest gap between rows, or 0 if their times are given
        ("covered", float),  # the length of the step that the polynomial covers, or inf if it is no guide to the next
        ("offset", float),  # where on that step the state lies
        ("stiff", np.int64),
        ("worth", float),  # the stiffness above which implicit steps repay their cost
        ("check", np.int64),  # the step at which to ask again whether the run is stiff
        ("patience", np.int64),  # how long to stay explicit after the implicit method has not paid
        ("age", np.int64),  # of the Jacobian, in steps
        ("factored", float),  # the step for which the implicit method's matrices were factored
        ("since", float),  # the time of the last check on progress, and what has happened after it:
        ("travel", float),
        ("rejected", np.int64),
        ("undefined", np.int64),
    ]
)
Run = Any


class Field(NamedTuple):
    """A model as compiled code sees it."""

    growth: int
    p: Array
    floor: float  # the equations see no positive density below this
    kind: NDArray[np.int64]
    trickle: Array  # the inflow that is too small to lift a HELD density
    x: Array  # the state at which the equations were last evaluated


class Work(NamedTuple):
    """The vectors of a run, in internal coordinates."""

    u: Array  # the state, and its rates
    f: Array
    new: Array  # the same at the end of the step being tried
    slope: Array
    size: Array  # the scale of each variable
    noise: Array  # what rounding the state does to the rates
    polynomial: Array
    stages: Array
    scratch: Array

    @classmethod
    def allocate(cls, n: int) -> "Work":
        """Zeroed memory for ``n`` variables."""
        vectors, stages, scratch = 6, 16, 4  # rows; the explicit method has the most stages
        rows = np.zeros((vectors + DEGREE + stages + scratch, n))
        tables = rows[vectors:]
        return cls._make([*rows[:vectors], tables[:DEGREE], tables[DEGREE:-scratch], tables[-scratch:]])


@compiled
def is_logarithm(kind: int) -> bool:
    """Whether a variable of this kind is followed as its logarithm."""
    return kind <= ABSENT


@compiled
def decode(field: Field, u: Array) -> None:
    """Put the state that ``u`` stands for in ``field.x``."""
    for i in range(len(u)):
        x = math.exp(u[i]) if field.kind[i] == LOG else u[i]
        if field.kind[i] != SIGNED and x < field.floor:
            x = field.floor if x > 0.0 or field.kind[i] == LOG else 0.0
        field.x[i] = x


@compiled
def rates(field: Field, u: Array, out: Array) -> bool:
    """Write the rates of ``u`` to ``out``, and say whether they and the state are finite."""
    decode(field, u)
    call(field.growth, field.x, field.p, out)
    finite = True
    for i in range(len(u)):
        if field.kind[i] == ABSENT or (field.kind[i] == HELD and out[i] <= field.trickle[i]):
            out[i] = 0.0
        finite &= abs(out[i]) < math.inf and abs(field.x[i]) < CEILING
    return finite


@compiled
def interpolate(polynomial: Array, start: Array, theta: float, out: Array) -> None:
    """The state a fraction ``theta`` through a step: ``start + theta*(c0 + (1 - theta)*(c1 + theta*(c2 + ...)))``."""
    for i in range(len(out)):
        total = 0.0
        for k in range(DEGREE - 1, -1, -1):
            total = (total + polynomial[k, i]) * (1.0 - theta if k % 2 else theta)
        out[i] = start[i] + total


@compiled
def reach(kind: int, size: float, old: float, new: float) -> float:
    """What a variable's error is measured against, over a step from ``old`` to ``new``."""
    return size if is_logarithm(kind) else max(abs(old), abs(new), _NEAR_ZERO * size if kind == SIGNED else size)


@compiled
def rounding(kind: int, size: float, u: float) -> float:
    """A few rounding errors in a variable."""
    return 0.0 if kind == ABSENT else _LAST_DIGITS * max(abs(u), reach(kind, size, u, u))


@compiled
def speed(work: Work, f: Array) -> float:
    """The largest of the rates ``f``, each relative to its variable's size."""
    largest = 0.0
    for i in range(len(f)):
        largest = max(largest, abs(f[i]) / work.size[i])
    return largest


@compiled
def irregular(i: int) -> float:
    """A fixed direction without symmetry, so that no sum or difference of variables is blind to it."""
    return (1.0 + (_GOLDEN * (i + 1) ** 2) % 1.0) * (0.5 if i % 2 else -0.5)


@compiled
def measure_noise(field: Field, work: Work, h: float, jumps: bool) -> None:
    """Replace ``work.noise`` by the change in the rates when the state moves by rounding, and by that noise over ``h``.

    No step can be more accurate than that. A jump in the equations shows on one side only, and counts if ``jumps``.
    """
    moved, other, shift = work.scratch[0], work.scratch[1], work.scratch[2]
    for i in range(len(moved)):
        shift[i] = irregular(i) * (_SHAKE * rounding(field.kind[i], work.size[i], work.u[i]) + h * work.noise[i])
    for side in (1.0, -1.0):
        for i in range(len(moved)):
            moved[i] = work.u[i] + side * shift[i]
        finite = rates(field, moved, other)
        for i in range(len(moved)):
            change = abs(other[i] - work.f[i]) if finite else 0.0
            if side > 0.0 or (change > work.noise[i]) == jumps:
                work.noise[i] = change


@compiled
def fastest_rate(field: Field, work: Work) -> float:
    """Estimate the largest modulus of the Jacobian's eigenvalues, by power iteration."""
    moved, other, direction = work.scratch[0], work.scratch[1], work.scratch[2]
    for i in range(len(moved)):
        direction[i] = irregular(i)
    norm = mean = 1.0
    for iteration in range(_WARM_UP + _AVERAGED):
        for i in range(len(moved)):
            moved[i] = work.u[i] + _NUDGE * work.size[i] * (direction[i] / norm)
        if not rates(field, moved, other):
            return 0.0
        norm = NOTHING
        for i in range(len(moved)):
            direction[i] = (other[i] - work.f[i]) / (_NUDGE * work.size[i])
            norm = max(norm, abs(direction[i]))
        if iteration >= _WARM_UP:
            mean *= norm ** (1 / _AVERAGED)
    return mean
