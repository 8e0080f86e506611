"""One step of Dormand and Prince's explicit method of order 8."""

import math

import numpy as np
from scipy.integrate import DOP853

from popmodels.compile.jit import inner, lazy
from popmodels.solve.workspace import (
    SAFETY,
    Array,
    Field,
    Run,
    Work,
    fastest_rate,
    inlined,
    inlined_rates,
    interpolate,
    measure_noise,
    rates,
    reach,
)

_MOST_GROWTH = 6.0  # of the step at one time, as in Hairer's DOP853
_NO_ERROR = 1e-100  # estimates start here, so that an exact step does not give 0/0
_NOISE_ROUNDS = 3  # each carries the noise on to the variables that depend on noisy ones; longer chains are rare
_UNSTABLE = 8.0  # a step times the fastest rate: safely beyond the method's stability limit, which is about 6
_MIDDLE_SLACK = 300.0  # in allowed errors. By trial: sound polynomials, which are of lower order, must still pass

_NEW, _STAGES = 12, 16
# Rows 1 to 11 make the stages, row 12 the new state, and the last three the extra stages of the polynomial.
_A = np.zeros((_STAGES, _STAGES))
_A[:_NEW, :_NEW], _A[_NEW, :_NEW], _A[_NEW + 1 :] = DOP853.A, DOP853.B, DOP853.A_EXTRA
_E3, _E5, _D = (np.array(table, order="C") for table in (DOP853.E3, DOP853.E5, DOP853.D))


@inner
def _allowed(field: Field, work: Work, h: float, rtol: float, i: int) -> float:
    return rtol * reach(field.kind[i], work.size[i], work.u[i], work.new[i]) + h * work.noise[i]


@inner
def _error(field: Field, work: Work, h: float, rtol: float) -> float:
    """The estimated error of the step, in units of what is allowed, from the embedded methods of orders 3 and 5."""
    third = fifth = _NO_ERROR
    for i in range(len(work.u)):
        low = high = 0.0
        for j in range(_NEW + 1):
            low += _E3[j] * (h * work.stages[j, i])
            high += _E5[j] * (h * work.stages[j, i])
        allowed = _allowed(field, work, h, rtol, i)
        third, fifth = max(third, abs(low) / allowed), max(fifth, abs(high) / allowed)
    return fifth / math.sqrt(1.0 + 0.01 * (third / fifth) ** 2)


@lazy
def _error_beyond_noise(field: Field, work: Work, run: Run, h: float) -> float:
    """The error of a step that has failed, once what rounding does to the rates is measured and allowed for."""
    for _ in range(_NOISE_ROUNDS):
        measure_noise(field, work, h, h < run.brief)
        error = _error(field, work, h, run.rtol)
        if not error > 1.0:
            break
    if error <= 1.0 and h > run.brief and h * fastest_rate(field, work) > _UNSTABLE:
        return math.inf  # an unstable step makes its own noise
    return error


@inlined
def _fit_polynomial(work: Work, h: float) -> None:
    """The method's dense output, of order 7."""
    for i in range(len(work.u)):
        change = work.new[i] - work.u[i] if work.new[i] != work.u[i] else 0.0  # both may be -inf
        work.slope[i] = work.stages[_NEW, i]
        work.polynomial[0, i] = change
        work.polynomial[1, i] = h * work.f[i] - change
        work.polynomial[2, i] = 2.0 * change - h * (work.f[i] + work.slope[i])
        for k in range(len(_D)):
            total = 0.0
            for j in range(_STAGES):
                total += _D[k, j] * (h * work.stages[j, i])
            work.polynomial[3 + k, i] = total


@inner
def explicit_step(field: Field, work: Work, run: Run, h: float) -> float:
    """Try a step and return its error: at most 1 if it is good, and NaN if it met undefined rates."""
    n, stages, error = len(work.u), work.stages, 0.0
    for i in range(n):
        stages[0, i], work.noise[i] = work.f[i], 0.0
    for stage in range(1, _STAGES):
        state: Array = work.new if stage == _NEW else work.scratch[0]
        for i in range(n):
            total = 0.0
            for j in range(stage):
                total += _A[stage, j] * stages[j, i]
            state[i] = work.u[i] + h * total
        if not inlined_rates(field, state, stages[stage]):
            return math.nan
        if stage == _NEW:
            error = _error(field, work, h, run.rtol)
            if error > 1.0:
                error = _error_beyond_noise(field, work, run, h)
            if not error <= 1.0:
                return error
    _fit_polynomial(work, h)
    run.covered, run.offset = h, 0.0

    # A fast mode that is almost at rest can pass the estimate and still wreck the polynomial, so test that too.
    c, middle, f = work.polynomial, work.scratch[0], work.scratch[1]
    interpolate(c, work.u, 0.5, middle)
    if not rates(field, middle, f):
        return math.nan
    for i in range(n):
        slope = c[0, i] + c[2, i] / 4.0 + c[4, i] / 16.0 + c[6, i] / 64.0
        error = max(error, abs(h * f[i] - slope) / (_MIDDLE_SLACK * _allowed(field, work, h, run.rtol, i)))
    return error


@inner
def explicit_growth(error: float) -> float:
    """By how much to change the step, whose error goes as its 8th power."""
    return min(SAFETY * error ** (-1.0 / 8.0), _MOST_GROWTH)
