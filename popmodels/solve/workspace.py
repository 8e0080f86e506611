"""The coordinates in which one trajectory is followed, and what the steppers share.

A density whose rate vanishes with it is followed as its logarithm, so it cannot turn negative and no trough is too deep
to recover from. Other densities are followed as they are, with relative accuracy, except in `troughs`. Where a tiny
density matters, the rates are worked out in extended range. All memory is allocated here, by NumPy:
the compiled code then needs no reference counts, and a run can pause and resume without losing anything.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from popmodels.compile.deep import INFINITESIMAL
from popmodels.compile.jit import call, inner, jit, lazy
from popmodels.compile.reference import by_reference

Array = NDArray[np.float64]
# For a short function that runs at every step, where a call would cost as much. Used widely, it slows compilation.
inlined = inner(forceinline=True)

# Kinds of variable. ABSENT is a logarithm of exactly zero; HELD is a LINEAR density at zero with no net inflow.
LOG, ABSENT, LINEAR, HELD, SIGNED = range(5)

DEGREE = 7  # of the polynomial that covers a step
SAFETY = 0.8  # a step is this share of what the error estimate allows, so that few are rejected

# The least density that the ordinary rates are shown. The 1st, 2nd, 4th and 8th powers of these do not underflow.
# Only a model without rates in extended range needs any but the first.
FLOORS = np.array([1e-300, 1e-150, 1e-75, 1e-37])
_DEEP = 1e-30  # below this a product of ten densities could underflow, so extended range takes over
_STEEPEST = 575.0  # the logarithm of the fastest fall of a logarithm: 1e250, which leaves room for the length of a run
_SAME_LIMIT = 1e-9  # rates that differ by this share on two ways to zero have one limit there, but for rounding
UNBUILT = 0  # in place of the address of the rates in extended range
NOTHING = 1e-280  # a LINEAR density below this is zero; the error allowed in it is still a normal float
CEILING = 1e305  # a value above this has blown up; a sum over a step's stages still does not overflow
_NEAR_ZERO = 1e-8  # below this share of its size a signed variable's accuracy is absolute, so that it can cross zero
_LAST_DIGITS = 2e-15  # the relative error that the ten or so operations of a step leave in a variable
_SHAKE = 4.0  # noise is measured over this many such errors, so that the rates' own rounding changes too
_MOST_NUDGE = 2.0**-13  # of a logarithm in a difference, since its exponential bends however long it is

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
        ("cause", np.int64),  # of a stall
    ]
)
Run = Any


# What is known of each variable. One array holds it all, since each array in a `Field` slows every call.
VARIABLE = np.dtype(
    [
        ("fed", bool),  # a density whose rate does not vanish with it
        ("delicate", bool),  # these two are as in the compiled system
        ("logged", bool),
        ("missed", bool),  # its rate needed extended range while that was UNBUILT, so the run must begin again
        ("trickle", float),  # the inflow that is too small to lift it while it is HELD
        ("push", float),  # the rate that it would have had when it was last HELD
        ("excess", float),  # the logarithm of the factor by which its rate was last cut to _STEEPEST
    ],
    align=True,
)

# Where the parts of `Field.x` begin, in units of the number of variables: the state at which the equations were last
# evaluated; its mantissas and scales; those of its rates; and spare room.
_STATE_PAIRS, RATE_PAIRS, _SPARE, ROOM = 1, 3, 5, 6


@by_reference
class Field(NamedTuple):
    """A model as compiled code sees it."""

    growth: int
    deep: int  # the same in extended range
    extended: bool  # whether any density may need that range, and can have it
    floored: bool  # whether a delicate one must do without
    p: Array
    floor: float  # the ordinary rates see no positive density below this
    kind: NDArray[np.int64]
    each: Any  # a VARIABLE for each
    x: Array


@by_reference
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


@inner
def is_logarithm(kind: int) -> bool:
    """Whether a variable of this kind is followed as its logarithm."""
    return kind <= ABSENT


@inlined
def decode(field: Field, u: Array) -> bool:
    """Put the state that ``u`` stands for in ``field.x``. Return whether its rates need extended range."""
    tiny = matters = sunk = False
    for i in range(len(u)):
        kind, each = field.kind[i], field.each[i]
        x = math.exp(u[i]) if kind == LOG else u[i]
        sunk |= kind == LOG and each.fed
        if x < _DEEP and kind != SIGNED:
            x = max(x, field.floor) if x > 0.0 or kind == LOG else 0.0
            tiny |= x > 0.0
            matters |= each.fed or each.delicate
        field.x[i] = x
    return field.extended and (sunk or (tiny and matters))


@inner
def deep_rates(field: Field, u: Array, out: Array, side: float) -> None:
    """The rates in extended range. With a ``side`` of 1 or -1, densities at zero tend to it in one of two ways."""
    n, state, result = len(u), field.x[_STATE_PAIRS * len(u) :], field.x[RATE_PAIRS * len(u) :]
    if field.deep == UNBUILT:
        for i in range(n):
            field.each[i].missed = True
            out[i] = result[i] = math.nan
        return
    for i in range(n):
        kind = field.kind[i]
        x = math.exp(u[i]) if is_logarithm(kind) else u[i]
        if kind == SIGNED or x >= _DEEP:
            state[i], state[n + i] = x, 0.0
        elif u[i] > (-math.inf if is_logarithm(kind) else 0.0):
            state[i], state[n + i] = 1.0, u[i] if kind == LOG else math.log(x)
        else:
            state[i], state[n + i] = abs(side) * math.exp(side * irregular(i)), INFINITESIMAL * (2.0 + side)
    call(field.deep, state, field.p, result)
    for i in range(n):
        scale = result[n + i] - (u[i] if field.each[i].fed and field.kind[i] == LOG else 0.0)
        if field.kind[i] == LOG and result[i] < 0.0 and _STEEPEST < scale < math.sqrt(-INFINITESIMAL):
            field.each[i].excess, scale = scale - _STEEPEST, _STEEPEST
        out[i] = result[i] * math.exp(scale) if result[i] != 0.0 else 0.0


@inner
def _limiting_rates(field: Field, u: Array, out: Array) -> None:
    """Rates that floats leave undefined, as in 0*inf: their limits where these exist, and NaN elsewhere."""
    other = field.x[_SPARE * len(u) :]
    deep_rates(field, u, other, 1.0)
    deep_rates(field, u, out, -1.0)
    for i in range(len(u)):
        if not abs(out[i] - other[i]) <= _SAME_LIMIT * abs(other[i]):
            out[i] = math.nan


@inlined
def _settle(field: Field, out: Array) -> bool:
    """Keep at zero what stays there, and say whether the rates and the state are finite."""
    finite = True
    for i in range(len(out)):
        if field.kind[i] == HELD:
            field.each[i].push = out[i]
            out[i] = 0.0 if out[i] <= field.each[i].trickle else out[i]
        elif field.kind[i] == ABSENT:
            out[i] = 0.0
        finite &= abs(out[i]) < math.inf and abs(field.x[i]) < CEILING
    return finite


@lazy
def _careful_rates(field: Field, u: Array, out: Array, deep: bool) -> bool:
    """`rates` where a density is ``deep``, or else where the ordinary ones are not finite."""
    if deep:
        deep_rates(field, u, out, 0.0)
        if _settle(field, out):
            return True
    delicate = False
    for i in range(len(u)):
        delicate |= field.each[i].delicate
    if not delicate:
        return False
    _limiting_rates(field, u, out)
    return _settle(field, out)


@inlined
def inlined_rates(field: Field, u: Array, out: Array) -> bool:
    """`rates`, for the loop over a step's stages."""
    deep = decode(field, u)
    if not deep:
        call(field.growth, field.x, field.p, out)
        if _settle(field, out):
            return True
    return field.extended and _careful_rates(field, u, out, deep)


@inner
def rates(field: Field, u: Array, out: Array) -> bool:
    """Write the rates of ``u`` to ``out``, and say whether they and the state are finite."""
    return inlined_rates(field, u, out)


@jit(_nrt=False)
def evaluate(field: Field, u: Array, out: Array) -> bool:
    """`rates`, for Python."""
    return rates(field, u, out)


@inner
def interpolate(polynomial: Array, start: Array, theta: float, out: Array) -> None:
    """The state a fraction ``theta`` through a step: ``start + theta*(c0 + (1 - theta)*(c1 + theta*(c2 + ...)))``."""
    for i in range(len(out)):
        total = 0.0
        for k in range(DEGREE - 1, -1, -1):
            total = (total + polynomial[k, i]) * (1.0 - theta if k % 2 else theta)
        out[i] = start[i] + total


@inner
def reach(kind: int, size: float, old: float, new: float) -> float:
    """What a variable's error is measured against, over a step from ``old`` to ``new``."""
    return size if is_logarithm(kind) else max(abs(old), abs(new), _NEAR_ZERO * size if kind == SIGNED else size)


@inner
def rounding(kind: int, size: float, u: float) -> float:
    """A few rounding errors in a variable."""
    return 0.0 if kind == ABSENT else _LAST_DIGITS * max(abs(u), reach(kind, size, u, u))


@inner
def nudge(kind: int, u: float, wanted: float) -> float:
    """The step of a difference in a variable: about ``wanted``, and exact in floating point."""
    if kind == LOG:
        wanted = min(wanted, max(_MOST_NUDGE, _SHAKE * _LAST_DIGITS * abs(u)))
    return wanted if kind == ABSENT else (u + wanted) - u


@inner
def speed(work: Work, f: Array) -> float:
    """The largest of the rates ``f``, each relative to its variable's size."""
    largest = 0.0
    for i in range(len(f)):
        largest = max(largest, abs(f[i]) / work.size[i])
    return largest


@inner
def irregular(i: int) -> float:
    """A fixed direction without symmetry, so that no sum or difference of variables is blind to it."""
    return (1.0 + (_GOLDEN * (i + 1) ** 2) % 1.0) * (0.5 if i % 2 else -0.5)


@inner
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


@inner
def fastest_rate(field: Field, work: Work) -> float:
    """Estimate the largest modulus of the Jacobian's eigenvalues, by power iteration."""
    moved, other, direction = work.scratch[0], work.scratch[1], work.scratch[2]
    for i in range(len(moved)):
        direction[i] = irregular(i)
    norm = mean = 1.0
    share = _NUDGE
    for i in range(len(moved)):
        if (
            field.kind[i] == LOG
            and field.extended
            and (field.each[i].fed or field.each[i].delicate)
            and work.size[i] > 1.0
        ):
            share = min(share, nudge(LOG, work.u[i], _NUDGE * work.size[i]) / work.size[i])
    for iteration in range(_WARM_UP + _AVERAGED):
        for i in range(len(moved)):
            moved[i] = work.u[i] + share * work.size[i] * (direction[i] / norm)
        if not rates(field, moved, other):
            return 0.0
        norm = NOTHING
        for i in range(len(moved)):
            direction[i] = (other[i] - work.f[i]) / (share * work.size[i])
            norm = max(norm, abs(direction[i]))
        if iteration >= _WARM_UP:
            mean *= norm ** (1 / _AVERAGED)
    return mean
