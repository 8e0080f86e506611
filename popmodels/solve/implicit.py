"""One step of the Radau IIA method of order 11, for stiff stretches (Hairer and Wanner, Solving ODEs II, IV.8).

The error is judged by how far the step's polynomial is from solving the equations. That also bounds the error between
the ends of a step, which the usual estimate does not do for stiff variables.
"""

import math
from typing import NamedTuple

import llvmlite.binding
import numpy as np
from numba import types
from numba.extending import get_cython_function_address
from numpy.polynomial import Legendre, Polynomial
from numpy.typing import NDArray

from popmodels.solve.workspace import (
    DEGREE,
    LOG,
    Array,
    Field,
    Run,
    Work,
    compiled,
    interpolate,
    rates,
    reach,
    rounding,
    speed,
)

_STAGES, _PAIRS = 6, 3
_SMALL = 16  # up to this many variables, a new Jacobian for every step costs less than it saves
STALE = 30  # the age, in steps, at which a Jacobian is replaced
_LOOSER = 100.0  # the estimate is of order 6, and far above the error at the end of a step

_NODES = (Legendre.basis(_STAGES, [0, 1]) - Legendre.basis(_STAGES - 1, [0, 1])).roots().real.copy()
_NODES[-1] = 1.0
_PROBE = (_NODES[2] + _NODES[3]) / 2
_BASIS = [Polynomial([0, 1]) ** (k // 2 + 1) * Polynomial([1, -1]) ** ((k + 1) // 2) for k in range(_STAGES)]
# From the changes of state at the nodes to the polynomial's coefficients, and to its slope at the nodes, 0 and _PROBE.
_FIT = np.linalg.inv(np.column_stack([b(_NODES) for b in _BASIS]))
_SLOPE = np.column_stack([b.deriv()(np.append(_NODES, [0, _PROBE])) for b in _BASIS]) @ _FIT
# Its eigenvectors split Newton's equations into one complex system for each conjugate pair.
_values, _vectors = np.linalg.eig(_SLOPE[:_STAGES])
_upper = _values.imag > 0
_SHIFTS, _SPLIT, _JOIN = _values[_upper], np.linalg.inv(_vectors)[_upper], (2 * _vectors[:, _upper]).copy()

# LAPACK's unblocked LU: the blocked one starts threads, which cost many times the work when the cores are busy.
# It is linked by name, so that the compiled code holds no address and can be cached.
llvmlite.binding.add_symbol("popmodels_zgetf2", get_cython_function_address("scipy.linalg.cython_lapack", "zgetf2"))
_zgetf2 = types.ExternalFunction("popmodels_zgetf2", types.void(*[types.voidptr] * 6))


class Newton(NamedTuple):
    """Memory for Newton's method. Matrices are stored by columns, with each variable in its own ``unit``."""

    unit: Array
    jacobian: Array
    factors: NDArray[np.complex128]
    pivots: NDArray[np.int32]  # each row ends with LAPACK's ``n`` and ``info``
    vectors: NDArray[np.complex128]

    @classmethod
    def allocate(cls, n: int) -> "Newton":
        """Memory for ``n`` variables."""
        factors, vectors = np.empty((_PAIRS, n, n), complex), np.empty((_PAIRS, n), complex)
        return cls(np.empty(n), np.empty((n, n)), factors, np.full((_PAIRS, n + 2), n, np.int32), vectors)


@compiled
def _differentiate(field: Field, work: Work, newton: Newton, h: float) -> None:
    moved, other = work.scratch[0], work.scratch[1]
    for i in range(len(moved)):
        moved[i] = work.u[i]
        newton.unit[i] = work.size[i] if moved[i] != 0.0 else max(work.size[i], h * abs(work.f[i]))
    for j in range(len(moved)):
        moved[j] += 2e-8 * newton.unit[j]
        finite = rates(field, moved, other)
        moved[j] = work.u[j]
        for i in range(len(moved)):
            newton.jacobian[j, i] = (other[i] - work.f[i]) / (2e-8 * newton.unit[i]) if finite else 0.0


@compiled
def _factor(newton: Newton, h: float) -> None:
    n = len(newton.unit)
    for k in range(_PAIRS):
        matrix, pivots = newton.factors[k], newton.pivots[k]
        for j in range(n):
            for i in range(n):
                matrix[j, i] = -h * newton.jacobian[j, i]
            matrix[j, j] += _SHIFTS[k]
        order = pivots[n:].ctypes
        _zgetf2(order, order, matrix.ctypes, order, pivots.ctypes, pivots[n + 1 :].ctypes)
        for j in range(n):
            length = abs(matrix[j, j])  # numba's complex division raises on zero
            matrix[j, j] = matrix[j, j].conjugate() * (1.0 / length) * (1.0 / length)


@compiled
def _solve(newton: Newton, k: int) -> None:
    """Divide ``vectors[k]`` by ``shift[k] - h*jacobian``."""
    n, matrix, b = len(newton.unit), newton.factors[k], newton.vectors[k]
    for j in range(n):
        b[j] *= 1.0 / newton.unit[j]
    for j in range(n):
        pivot = newton.pivots[k, j] - 1
        b[j], b[pivot] = b[pivot], b[j]
    for j in range(n):
        known = b[j]
        for i in range(j + 1, n):
            b[i] -= matrix[j, i] * known
    for j in range(n - 1, -1, -1):
        known = b[j] * matrix[j, j]
        b[j] = known * newton.unit[j]
        for i in range(j):
            b[i] -= matrix[j, i] * known


@compiled
def _defect(z: Array, row: int, i: int, change: float) -> float:
    """``change`` less the polynomial's slope for variable ``i``, at one of the places in ``_SLOPE``."""
    for j in range(_STAGES):
        change -= _SLOPE[row, j] * z[j, i]
    return change


@compiled
def _collocate(field: Field, work: Work, newton: Newton, run: Run, h: float, rtol: float) -> float:
    """Solve for the changes at the nodes. Return the rate of convergence: inf for none, NaN for undefined rates."""
    n, z, vectors = len(work.u), work.stages, newton.vectors
    state, other, blur = work.scratch[0], work.scratch[1], work.scratch[3]
    previous = math.inf
    for iteration in range(10):
        for k in range(_PAIRS):
            for i in range(n):
                vectors[k, i] = 0.0
        for stage in range(_STAGES):
            for i in range(n):
                state[i] = work.u[i] + z[stage, i]
            if not rates(field, state, other):
                return math.nan
            for i in range(n):
                defect = _defect(z, stage, i, h * other[i])
                for k in range(_PAIRS):
                    vectors[k, i] += _SPLIT[k, stage] * defect
        for k in range(_PAIRS):
            _solve(newton, k)
        norm = 0.0
        for i in range(n):
            largest = 0.0
            for stage in range(_STAGES):
                correction = 0.0
                for k in range(_PAIRS):
                    correction += (_JOIN[stage, k] * vectors[k, i]).real
                z[stage, i] += correction
                largest += abs(correction) / _STAGES
            work.new[i] = work.u[i] + z[_STAGES - 1, i]
            if not largest < math.inf:
                return math.inf
            allowed = rtol * reach(field.kind[i], work.size[i], work.u[i], work.new[i]) + blur[i]
            norm = max(norm, largest / allowed)
        rate = norm / previous
        # Small corrections prove nothing if an old Jacobian is far too large; only their shrinking does.
        if (norm < 0.1 and run.age == 0) or norm == 0.0 or (iteration > 0 and norm * rate < 0.3 and rate < 0.5):
            return rate
        if rate > 0.9 or norm * math.pow(rate, 10.0 - iteration) > 1.0:
            break
        previous = norm
    return math.inf


@compiled
def _spread(newton: Newton, shift: Array, out: Array) -> None:
    """The most that the rates can change when each variable moves by its ``shift``."""
    for i in range(len(out)):
        out[i] = 0.0
    for j in range(len(out)):
        moved = shift[j] / newton.unit[j]
        for i in range(len(out)):
            out[i] += abs(newton.jacobian[j, i]) * moved * newton.unit[i]


@compiled
def _estimate_blur(work: Work, newton: Newton, h: float) -> None:
    """Put in ``scratch[3]`` what the noise in the rates does to each variable, directly and by way of the others.

    There are two bounds on the second part. Passing noise on from variable to variable overrates it in oscillations,
    and solving for it overrates it where a total is conserved.
    """
    n, passed, blur, solved = len(work.u), work.scratch[0], work.scratch[3], newton.vectors[0]
    for i in range(n):
        solved[i], passed[i] = h * work.noise[i], work.noise[i]
    _solve(newton, 0)
    for turn in range(4):
        for i in range(n):
            blur[i] = passed[i] / (1.0 / h + abs(newton.jacobian[i, i]))
        if turn < 3:
            _spread(newton, blur, passed)
    for i in range(n):
        blur[i] = work.noise[i] / (1.0 / h + abs(newton.jacobian[i, i])) + min(abs(solved[i]), blur[i])


@compiled
def _coast(field: Field, work: Work, h: float) -> bool:
    """Take the step in a straight line if each variable is at rest, or is a logarithm whose rate stays the same.

    Solving for such a step would add up the rounding errors of the rates along any line of equilibria.
    """
    n, change = len(work.u), work.scratch[0]
    for i in range(n):
        change[i] = h * work.f[i] if abs(work.f[i]) > work.noise[i] else 0.0
        if change[i] != 0.0 and field.kind[i] != LOG:
            return False
    for node in _NODES:
        for i in range(n):
            work.new[i] = work.u[i] + node * change[i]
        steady = rates(field, work.new, work.slope)
        for i in range(n):
            steady &= abs(work.slope[i] - work.f[i]) <= work.noise[i]
        if not steady:
            return False
    for k in range(DEGREE):
        for i in range(n):
            work.polynomial[k, i] = 0.0 if k else change[i]
    return True


@compiled
def implicit_step(field: Field, work: Work, newton: Newton, run: Run, h: float) -> float:
    """Try a step and return its error: at most 1 if it is good, and NaN if it met undefined rates."""
    n, z, vector = len(work.u), work.stages, newton.vectors[0]
    state, other, blur = work.scratch[0], work.scratch[1], work.scratch[3]
    if n <= _SMALL or run.age >= STALE:
        _differentiate(field, work, newton, h)
        run.age, run.factored = 0, 0.0
    for i in range(n):
        state[i] = rounding(field.kind[i], work.size[i], work.u[i])
    _spread(newton, state, work.noise)
    if _coast(field, work, h):
        run.covered = math.inf
        return 0.0
    if abs(h - run.factored) > 1e-6 * h:
        _factor(newton, h)
        run.factored = h

    _estimate_blur(work, newton, h)

    for i in range(n):
        state[i] = 0.0
    interpolate(work.polynomial, state, run.offset, other)
    for i in range(n):
        other[i] = -other[i]
    for stage in range(_STAGES):  # the first guess continues the last polynomial
        interpolate(work.polynomial, other, run.offset + _NODES[stage] * h / run.covered, z[stage])

    # Long steps damp whatever they do not resolve. So that a slight departure from an unstable equilibrium can still
    # grow, the error must also be small beside the distance moved.
    rtol = min(run.rtol, max(1e-6 * h * speed(work, work.f), 1e-16))
    rate = _collocate(field, work, newton, run, h, rtol)
    if not rate < 0.1 and run.age > 0:
        run.age = STALE
    if not rate < math.inf:
        return rate
    for k in range(DEGREE):
        for i in range(n):
            work.polynomial[k, i] = 0.0
            for j in range(_STAGES if k < _STAGES else 0):
                work.polynomial[k, i] += _FIT[k, j] * z[j, i]
    run.covered, run.offset = h, 0.0

    interpolate(work.polynomial, work.u, _PROBE, state)
    if not (rates(field, state, other) and rates(field, work.new, work.slope)):
        return math.nan
    error = 0.0
    for row, weight, slope in ((_STAGES, 0.2, work.f), (_STAGES + 1, 1.0, other)):
        for i in range(n):
            vector[i] = weight * _defect(z, row, i, h * slope[i])
        _solve(newton, 0)
        for i in range(n):
            allowed = _LOOSER * rtol * reach(field.kind[i], work.size[i], work.u[i], work.new[i]) + blur[i]
            error = max(error, abs(vector[i]) / allowed)
    return error


@compiled
def implicit_growth(n: int, error: float) -> float:
    """By how much to change the step. A large system keeps its factors unless there is much to gain."""
    factor = min(0.8 * error ** (-1.0 / 7.0), 5.0)
    return 1.0 if n > _SMALL and error <= 1.0 and factor < 1.5 else factor
