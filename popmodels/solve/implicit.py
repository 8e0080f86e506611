"""One step of the Radau IIA method of order 11, for stiff stretches (Hairer and Wanner, Solving ODEs II, IV.8).

The error is judged by how far the step's polynomial is from solving the equations. That also bounds the error between
the ends of a step, which the usual estimate does not do for stiff variables.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Legendre, Polynomial
from numpy.typing import NDArray

from popmodels.compile.jit import inner, lazy
from popmodels.compile.lapack import zgetf2
from popmodels.compile.reference import by_reference
from popmodels.solve.workspace import (
    DEGREE,
    LOG,
    SAFETY,
    Array,
    Field,
    Run,
    Work,
    inlined_rates,
    interpolate,
    nudge,
    rates,
    reach,
    rounding,
    speed,
)

# The Jacobian and its factors.
_NUDGE = 2e-8  # the relative step of its differences: about the square root of the precision
_CENTRAL_NUDGE = 1e-4  # and of central ones, whose own error cancels between two logarithms that move together
_SMALL = 16  # up to this many variables, a new Jacobian for every step costs less than it saves
STALE = 30  # the age, in steps, at which a larger one is replaced, even if the iteration still converges well
_SLUGGISH = 0.1  # it is replaced sooner at this rate of convergence, where an iteration gains less than a digit
_SAME_STEP = 1e-6  # factors still serve a step that differs by this share, as one rounded to the clock does

# Newton's iteration. Corrections are in units of the error allowed, and a rate is the ratio of two in succession.
_ITERATIONS = 10  # beyond this a shorter step is cheaper
_NEGLIGIBLE = 0.1  # a correction this small ends it, if the Jacobian is new: the next would be far smaller
_REMAINDER = 0.3  # so does a forecast this small of the next correction,
_CONTRACTING = 0.5  # at a rate below this, where all later ones add up to less than twice the next
_DIVERGING = 0.9  # at a rate above this it is given up at once
_COARSE = -1e6  # a lower logarithm is continued straight, since a polynomial would magnify its rounding in a ratio

# The error and the step.
_LOOSER = 100.0  # the estimate is of order 6, and far above the error at the end of a step
_START_WEIGHT = 0.2  # the defect at the start is several times that at _PROBE, so it is scaled down to compare
_OF_DISTANCE = 1e-6  # the error allowed per distance moved, so that long steps do not damp a slight instability
_FINEST = 1e-16  # but no tolerance is below the precision of a float
_PASSES = 3  # noise is passed along chains of this many variables; longer ones are rare
_MOST_GROWTH = 5.0  # of the step at one time, since the first guess extrapolates the last step
_WORTH_FACTORING = 1.5  # a large system keeps its step, and so its factors, unless it could grow by this much

_STAGES, _PAIRS = 6, 3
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


@by_reference
class StepMatrices(NamedTuple):
    """Memory for the linear algebra of a step. Matrices are stored by columns, each variable in its own ``unit``."""

    unit: Array
    jacobian: Array
    factors: NDArray[np.complex128]
    pivots: NDArray[np.int32]  # each row ends with LAPACK's ``n`` and ``info``
    vectors: NDArray[np.complex128]

    @classmethod
    def allocate(cls, n: int) -> "StepMatrices":
        """Memory for ``n`` variables."""
        factors, vectors = np.empty((_PAIRS, n, n), complex), np.empty((_PAIRS, n), complex)
        return cls(np.empty(n), np.empty((n, n)), factors, np.full((_PAIRS, n + 2), n, np.int32), vectors)


@inner
def _differentiate(field: Field, work: Work, matrices: StepMatrices, h: float) -> None:
    """The Jacobian, by forward differences.

    Those for a logarithm in a trough are central: fast exchange between two such densities would otherwise leave an
    error larger than their slow common growth.
    """
    moved, ahead, behind = work.scratch[0], work.scratch[1], work.scratch[2]
    for i in range(len(moved)):
        moved[i] = work.u[i]
        matrices.unit[i] = work.size[i] if moved[i] != 0.0 else max(work.size[i], h * abs(work.f[i]))
    for j in range(len(moved)):
        kind, unit = field.kind[j], matrices.unit[j]
        central = kind == LOG and (field.each[j].fed or field.each[j].delicate) and unit > 1.0 and work.u[j] < 0.0
        step = nudge(kind, work.u[j], (_CENTRAL_NUDGE if central else _NUDGE) * unit)
        moved[j] += step
        finite = rates(field, moved, ahead)
        if central:
            moved[j] = work.u[j] - step
            finite &= rates(field, moved, behind)
        moved[j] = work.u[j]
        for i in range(len(moved)):
            change = (ahead[i] - behind[i]) / 2.0 if central else ahead[i] - work.f[i]
            matrices.jacobian[j, i] = change / (step / unit * matrices.unit[i]) if finite else 0.0


@inner
def _factor(matrices: StepMatrices, h: float) -> None:
    """The LU factors of each ``shift[k] - h*jacobian``, with the reciprocals of the pivots on the diagonal."""
    n = len(matrices.unit)
    for k in range(_PAIRS):
        matrix, pivots = matrices.factors[k], matrices.pivots[k]
        for j in range(n):
            for i in range(n):
                matrix[j, i] = -h * matrices.jacobian[j, i]
            matrix[j, j] += _SHIFTS[k]
        order = pivots[n:].ctypes
        zgetf2(order, order, matrix.ctypes, order, pivots.ctypes, pivots[n + 1 :].ctypes)
        for j in range(n):
            length = abs(matrix[j, j])  # numba's complex division raises on zero
            matrix[j, j] = matrix[j, j].conjugate() * (1.0 / length) * (1.0 / length)


@inner
def _solve(matrices: StepMatrices, k: int) -> None:
    """Divide ``vectors[k]`` by ``shift[k] - h*jacobian``."""
    n, matrix, b = len(matrices.unit), matrices.factors[k], matrices.vectors[k]
    for j in range(n):
        b[j] *= 1.0 / matrices.unit[j]
    for j in range(n):
        pivot = matrices.pivots[k, j] - 1
        b[j], b[pivot] = b[pivot], b[j]
    for j in range(n):
        known = b[j]
        for i in range(j + 1, n):
            b[i] -= matrix[j, i] * known
    for j in range(n - 1, -1, -1):
        known = b[j] * matrix[j, j]
        b[j] = known * matrices.unit[j]
        for i in range(j):
            b[i] -= matrix[j, i] * known


@inner
def _defect(z: Array, row: int, i: int, change: float) -> float:
    """``change`` less the polynomial's slope for variable ``i``, at one of the places in ``_SLOPE``."""
    for j in range(_STAGES):
        change -= _SLOPE[row, j] * z[j, i]
    return change


@inner
def _solve_corrections(field: Field, work: Work, matrices: StepMatrices, h: float) -> bool:
    """Put Newton's corrections, split by pairs, in ``matrices.vectors``. Return whether the rates were defined."""
    n, z, vectors = len(work.u), work.stages, matrices.vectors
    state, f = work.scratch[0], work.scratch[1]
    for k in range(_PAIRS):
        for i in range(n):
            vectors[k, i] = 0.0
    for stage in range(_STAGES):
        for i in range(n):
            state[i] = work.u[i] + z[stage, i]
        if not inlined_rates(field, state, f):
            return False
        for i in range(n):
            defect = _defect(z, stage, i, h * f[i])
            for k in range(_PAIRS):
                vectors[k, i] += _SPLIT[k, stage] * defect
    for k in range(_PAIRS):
        _solve(matrices, k)
    return True


@inner
def _correct(z: Array, vectors: NDArray[np.complex128], i: int) -> float:
    """Join the corrections of variable ``i``, add them to its changes ``z``, and return their mean size."""
    mean = 0.0
    for stage in range(_STAGES):
        correction = 0.0
        for k in range(_PAIRS):
            correction += (_JOIN[stage, k] * vectors[k, i]).real
        z[stage, i] += correction
        mean += abs(correction) / _STAGES
    return mean


@inner
def _collocate(field: Field, work: Work, matrices: StepMatrices, run: Run, h: float, rtol: float) -> float:
    """Solve for the changes ``z`` at the nodes, by Newton's method with a fixed Jacobian.

    Return the rate of convergence: inf for none, and NaN for undefined rates.
    """
    z, blur, previous = work.stages, work.scratch[3], math.inf
    for iteration in range(_ITERATIONS):
        if not _solve_corrections(field, work, matrices, h):
            return math.nan
        norm = 0.0
        for i in range(len(work.u)):
            correction = _correct(z, matrices.vectors, i)
            work.new[i] = work.u[i] + z[_STAGES - 1, i]
            if not correction < math.inf:
                return math.inf
            allowed = rtol * reach(field.kind[i], work.size[i], work.u[i], work.new[i]) + blur[i]
            norm = max(norm, correction / allowed)
        rate = norm / previous
        # Small corrections prove nothing if an old Jacobian is far too large; only their shrinking does.
        small = norm == 0.0 or (norm < _NEGLIGIBLE and run.age == 0)
        shrinking = iteration > 0 and rate < _CONTRACTING and norm * rate < _REMAINDER
        if small or shrinking:
            return rate
        if rate > _DIVERGING or norm * math.pow(rate, float(_ITERATIONS - iteration)) > 1.0:
            break  # the iterations that are left would not be enough
        previous = norm
    return math.inf


@inner
def _spread(matrices: StepMatrices, shift: Array, out: Array) -> None:
    """The most that the rates can change when each variable moves by its ``shift``."""
    for i in range(len(out)):
        out[i] = 0.0
    for j in range(len(out)):
        moved = shift[j] / matrices.unit[j]
        for i in range(len(out)):
            out[i] += abs(matrices.jacobian[j, i]) * moved * matrices.unit[i]


@inner
def _estimate_blur(work: Work, matrices: StepMatrices, h: float) -> None:
    """Put in ``scratch[3]`` what the noise in the rates does to each variable, directly and by way of the others.

    There are two bounds on the second part. Passing noise on from variable to variable overrates it in oscillations,
    and solving for it overrates it where a total is conserved.
    """
    n, passed, blur, solved = len(work.u), work.scratch[0], work.scratch[3], matrices.vectors[0]
    for i in range(n):
        solved[i], passed[i] = h * work.noise[i], work.noise[i]
    _solve(matrices, 0)
    for turn in range(_PASSES + 1):
        for i in range(n):
            blur[i] = passed[i] / (1.0 / h + abs(matrices.jacobian[i, i]))
        if turn < _PASSES:
            _spread(matrices, blur, passed)
    for i in range(n):
        blur[i] = work.noise[i] / (1.0 / h + abs(matrices.jacobian[i, i])) + min(abs(solved[i]), blur[i])


@inner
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


@inner
def _guess_changes(field: Field, work: Work, run: Run, h: float) -> None:
    """The first guess at the changes at the nodes, which continues the last step's polynomial."""
    zero, origin = work.scratch[0], work.scratch[1]
    for i in range(len(zero)):
        zero[i] = 0.0
    interpolate(work.polynomial, zero, run.offset, origin)
    for i in range(len(zero)):
        origin[i] = -origin[i]  # so that the polynomial is zero at the present state
    for stage in range(_STAGES):
        interpolate(work.polynomial, origin, run.offset + _NODES[stage] * h / run.covered, work.stages[stage])
        for i in range(len(zero) if field.extended else 0):
            if field.kind[i] == LOG and work.u[i] < _COARSE:
                work.stages[stage, i] = work.polynomial[0, i] * _NODES[stage] * h / run.covered


@inner
def _fit_polynomial(work: Work) -> None:
    """The collocation polynomial, from the changes at the nodes."""
    for k in range(DEGREE):
        for i in range(len(work.u)):
            work.polynomial[k, i] = 0.0
            for j in range(_STAGES if k < _STAGES else 0):
                work.polynomial[k, i] += _FIT[k, j] * work.stages[j, i]


@inner
def _error(field: Field, work: Work, matrices: StepMatrices, h: float, rtol: float) -> float:
    """The polynomial's defect at the start and at ``_PROBE``, in units of the error allowed.

    Dividing it by ``shift - h*jacobian`` gives the error that it causes, which is small in a stiff variable.
    """
    n, vector = len(work.u), matrices.vectors[0]
    state, at_probe, blur = work.scratch[0], work.scratch[1], work.scratch[3]
    interpolate(work.polynomial, work.u, _PROBE, state)
    if not (rates(field, state, at_probe) and rates(field, work.new, work.slope)):
        return math.nan
    error = 0.0
    for row, weight, f in ((_STAGES, _START_WEIGHT, work.f), (_STAGES + 1, 1.0, at_probe)):
        for i in range(n):
            vector[i] = weight * _defect(work.stages, row, i, h * f[i])
        _solve(matrices, 0)
        for i in range(n):
            allowed = _LOOSER * rtol * reach(field.kind[i], work.size[i], work.u[i], work.new[i]) + blur[i]
            error = max(error, abs(vector[i]) / allowed)
    return error


@lazy(vectorise=True)
def implicit_step(field: Field, work: Work, matrices: StepMatrices, run: Run, h: float) -> float:
    """Try a step and return its error: at most 1 if it is good, and NaN if it met undefined rates."""
    n, last_digits = len(work.u), work.scratch[0]
    if n <= _SMALL or run.age >= STALE:
        _differentiate(field, work, matrices, h)
        run.age, run.factored = 0, 0.0
    for i in range(n):
        last_digits[i] = rounding(field.kind[i], work.size[i], work.u[i])
    _spread(matrices, last_digits, work.noise)
    if _coast(field, work, h):
        run.covered = math.inf
        return 0.0

    if abs(h - run.factored) > _SAME_STEP * h:
        _factor(matrices, h)
        run.factored = h
    _estimate_blur(work, matrices, h)
    _guess_changes(field, work, run, h)
    # Long steps damp whatever they do not resolve. So that a slight departure from an unstable equilibrium can still
    # grow, the error must also be small beside the distance moved.
    rtol = min(run.rtol, max(_OF_DISTANCE * h * speed(work, work.f), _FINEST))
    rate = _collocate(field, work, matrices, run, h, rtol)
    if not rate < _SLUGGISH and run.age > 0:
        run.age = STALE
    if not rate < math.inf:
        return rate

    _fit_polynomial(work)
    run.covered, run.offset = h, 0.0
    return _error(field, work, matrices, h, rtol)


@inner
def implicit_growth(n: int, error: float) -> float:
    """By how much to change the step, whose estimated error goes as its 7th power."""
    factor = min(SAFETY * error ** (-1.0 / 7.0), _MOST_GROWTH)
    return 1.0 if n > _SMALL and error <= 1.0 and factor < _WORTH_FACTORING else factor
