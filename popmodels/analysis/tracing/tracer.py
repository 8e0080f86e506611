"""Pseudo-arclength continuation of m equations in m + 1 unknowns, compiled once for all models.

An unknown ``u``, variable or parameter, is handled as ``v = asinh(u / unit)``: the scale ``ASINH`` of `Coordinates`.
Steps are then relative where ``u`` is large and absolute near zero, so neither units nor ranges that span decades
matter. All lengths here are in ``v``.
"""

import math
from typing import NamedTuple

import numpy as np

from popmodels.analysis.linear import SCALED, eliminate
from popmodels.compile.jit import call, inner, jit, lazy
from popmodels.compile.reference import by_reference
from popmodels.model.system import TINY

# The equation that is added to those of an equilibrium, to follow a bifurcation.
INVASION, SINGULAR, HOPF = range(3)
# Why a path stopped.
BOUND, CLOSED, STALLED, TOO_LONG = range(4)

# The corrector.
CONVERGED = 1e-9  # of Newton's last step; convergence is quadratic, so what remains is rounding error
BLURRED = 1e-6  # or of this, where the rates are only rounding: fluxes 1e9 times the net rate leave it 7 digits
ROUNDING = 1e-15  # of its terms, a rate that is only rounding
STAND_IN = 1e-95  # a smaller value is a multiple of TINY, and stands for zero
ITERATIONS = 7  # near a curve, only singular equations need more
ROAMING_ITERATIONS = 200  # enough to cross the whole space in steps of TRUSTED
TRUSTED = 1.0  # the longest Newton step, a factor of e; the linearisation says little about what lies further off
MOST_STRAYS = 25  # a roaming start that is put back within the bounds this often is heading for a root beyond them
DIFFERENCE = 1e-6  # the step of central differences, near the cube root of the rounding error
LIFT = 1e-8  # of its unit, the least density to divide by: the root of the rounding error, so half the digits remain

# The length of a step.
FIRST_ARC = 1e-3  # short, since nothing is known of the curvature; a few doublings make up for it
LONGEST = 0.1  # so a value changes by about a tenth at most, and tests along the curve are sampled that finely
SHORTEST = 1e-10  # a step well below CONVERGED fails for a reason that halving does not cure
MOST_POINTS = 20_000  # each way; a branch needs some hundreds, so this stops only one that winds without end
ALIGNED = 0.99  # the cosine of the largest turn in one step, 8 degrees
STRAIGHT = 0.998  # the cosine of under half that turn, so that a step of twice the length should pass too
DRIFT = 0.2  # of the step, the largest correction; a turn of 8 degrees needs 0.07, so more is a jump to another curve
CROSSING = 1e-5  # curves that come closer than this are taken to cross; much closer, the corrector is near singular

# Bounds and loops.
RESOLUTION = 1e-13  # the rounding error of coordinates, which reach some tens
PARALLEL = 1e-7  # a curve that nears a bound at a smaller slope runs along it: the tangent's error may be that large
GRAZE = 10 * RESOLUTION  # a swing of a coordinate that is smaller is only rounding, as on a curve along a bound
LEAST_LOOP = 10  # points before a return to the start counts; a loop in turns of 8 degrees has over 40
OVERREACH = 1.01  # the last step of a loop may be this much longer, so that no sliver is left

# Corners, which min, max and abs make.
PAST_CORNER = 100 * SHORTEST  # surely beyond the corner at which a step of SHORTEST failed
CORNER_GAP = 10 * PAST_CORNER  # a curve that is found further off than this is another one
CORNER_STEP = 100 * PAST_CORNER  # the first step along the other side, long enough to leave the corner behind
UNBENT = 1 - 1e-6  # the cosine of a turn so slight that the step failed for some other reason than a corner
CORNER_SPACING = 5  # points; corners in quicker succession mean that the path goes to and fro on the spot


@by_reference
class CurveSystem(NamedTuple):
    """What defines a curve, in a form for compiled code. ``z`` stands for the state followed by all the parameters."""

    rates: int  # address of a kernel with one row per variable: its rate, then that rate's derivatives
    jacobian: int  # or, if this is not 0, the address of the field's Jacobian; ``rates`` then gives the rates alone
    n: int
    width: int  # of a row: a rate and its derivatives
    margin: int  # address of the kernel of the domain's margins
    strict: np.ndarray  # for each margin, whether zero is outside the domain
    base: np.ndarray  # z, for the entries that stay fixed
    free: np.ndarray  # the unknowns' positions in z
    columns: np.ndarray  # the unknowns' columns in a row
    rows: np.ndarray  # the rates that are constant along the curve
    levels: np.ndarray  # their values: zero, for equilibria
    per_capita: np.ndarray
    unit: np.ndarray
    lower: np.ndarray  # bounds on v
    upper: np.ndarray
    stride: np.ndarray  # the most that each u may change in a step
    condition: int
    block: np.ndarray  # the variables that the condition is about
    minors: np.ndarray  # for each added equation, the columns of the Jacobian that go with those rows


@by_reference
class TracerMemory(NamedTuple):
    """Room to evaluate the equations in."""

    rates: np.ndarray  # with their derivatives
    minor: np.ndarray  # of the Jacobian, for a condition
    pairs: np.ndarray  # its bialternate product
    margins: np.ndarray
    z: np.ndarray  # this and the next three are for `_correct`
    bordered: np.ndarray
    step: np.ndarray
    tangent: np.ndarray
    x: np.ndarray  # this and the rest are for `_rates_from_jacobian`
    g: np.ndarray
    jacobian: np.ndarray

    @classmethod
    def allocate(cls, curve: CurveSystem) -> "TracerMemory":
        """Zeroed memory for this curve."""
        n, size, unknowns = curve.n, len(curve.block), len(curve.free)
        pairs = size * (size - 1) // 2 if curve.condition == HOPF else 0
        equations = n * curve.width, (size, size), (pairs, pairs), len(curve.strict)
        corrector = len(curve.base), (unknowns, unknowns + 2), unknowns, unknowns
        return cls._make(map(np.zeros, (*equations, *corrector, n, n, n * n)))


@inner
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@lazy
def _rates_from_jacobian(curve: CurveSystem, z: np.ndarray, work: TracerMemory) -> None:
    """The rates and their derivatives by the variables, from the kernels that even the largest models have.

    Where ``f[i] = x[i]*g[i]``, the derivatives of ``g[i]`` are those of ``f[i]``, less ``g[i]`` on the diagonal, over
    ``x[i]``. They are taken at densities of at least LIFT.
    """
    n, rates, x, g, jacobian = curve.n, work.rates, work.x, work.g, work.jacobian
    for i in range(n):
        x[i] = z[i]
    call(curve.rates, x, z[n:], g)
    for i in range(n):
        rates[i * curve.width] = g[i]
    for k in range(len(curve.free)):
        if curve.per_capita[curve.free[k]]:
            x[curve.free[k]] = max(x[curve.free[k]], LIFT * curve.unit[k])
    call(curve.rates, x, z[n:], g)
    call(curve.jacobian, x, z[n:], jacobian)
    for i in curve.rows:
        divisor = x[i] if curve.per_capita[i] else 1.0
        jacobian[i * n + i] -= g[i] if curve.per_capita[i] else 0.0
        for j in range(n):
            rates[i * curve.width + 1 + j] = jacobian[i * n + j] / divisor


@inner
def _bialternate(a: np.ndarray, pairs: np.ndarray) -> None:
    """Fill ``pairs`` with the bialternate product, whose eigenvalues are the sums of two of ``a``'s."""
    size = len(a)
    for i in range(len(pairs)):
        for j in range(len(pairs)):
            pairs[i, j] = 0.0
    for i in range(size):
        for j in range(i):
            for k in range(size):
                for kept, entry in ((j, a[i, k]), (i, -a[j, k])):
                    if k != kept:
                        high, low = max(k, kept), min(k, kept)
                        pairs[i * (i - 1) // 2 + j, high * (high - 1) // 2 + low] += entry if k > kept else -entry


@lazy
def _condition(curve: CurveSystem, z: np.ndarray, work: TracerMemory, which: int) -> float:
    """A quantity that is zero at the bifurcation being followed."""
    rates, a, pairs = work.rates, work.minor, work.pairs
    call(curve.rates, z[: curve.n], z[curve.n :], rates)
    block, size = curve.block, len(curve.block)
    if curve.condition == INVASION:
        return rates[block[0] * curve.width]
    for i in range(size):
        weight = z[block[i]] if curve.condition == HOPF and curve.per_capita[block[i]] else 1.0
        for j in range(size):
            a[i, j] = weight * rates[block[i] * curve.width + 1 + curve.minors[which, j]]
    if curve.condition == SINGULAR:
        return eliminate(a, size, SCALED, 0.0)[1]
    _bialternate(a, pairs)
    return eliminate(pairs, len(pairs), SCALED, 0.0)[1]


@inner
def _linearise(curve: CurveSystem, v: np.ndarray, z: np.ndarray, work: TracerMemory, a: np.ndarray) -> None:
    """Set ``z`` from ``v``, and begin each of the first m rows of ``a`` with an equation's gradient and its value."""
    m, rates = len(v) - 1, work.rates
    for k in range(m + 1):
        value = curve.unit[k] * math.sinh(v[k])
        z[curve.free[k]] = TINY if abs(value) < TINY else value  # a rate may divide by it
    if curve.jacobian:
        _rates_from_jacobian(curve, z, work)
    else:
        call(curve.rates, z[: curve.n], z[curve.n :], rates)
    for i in range(len(curve.rows)):
        a[i, m + 1] = rates[curve.rows[i] * curve.width] - curve.levels[i]
    for k in range(m + 1):
        stretch = curve.unit[k] * math.cosh(v[k])
        for i in range(len(curve.rows)):
            a[i, k] = rates[curve.rows[i] * curve.width + curve.columns[k]] * stretch

    # The conditions' gradients are differences, which affect how fast Newton's method converges and not to what.
    for which in range(len(curve.minors)):
        i = m - 1 - which
        a[i, m + 1] = _condition(curve, z, work, which)
        for k in range(m + 1):
            at, stretch = curve.free[k], curve.unit[k] * math.cosh(v[k])
            middle = z[at]
            z[at] += DIFFERENCE * stretch
            above = _condition(curve, z, work, which)
            z[at] -= 2 * DIFFERENCE * stretch
            a[i, k] = (above - _condition(curve, z, work, which)) / (2 * DIFFERENCE)
            z[at] = middle


@inner
def _only_rounding(a: np.ndarray, v: np.ndarray) -> bool:
    """Whether each equation that `_linearise` has put in ``a`` holds as well as its terms can tell."""
    for i in range(len(v) - 1):
        terms = 0.0
        for k in range(len(v)):
            terms += abs(a[i, k] * v[k])
        if not abs(a[i, len(v)]) <= ROUNDING * terms:
            return False
    return True


@inner
def _inside(curve: CurveSystem, z: np.ndarray, margins: np.ndarray) -> bool:
    """`CompiledSystem.inside`, for compiled code. Stand-ins for zero in ``z`` become zero."""
    for i in range(curve.n):
        z[i] = 0.0 if abs(z[i]) < STAND_IN else z[i]
    call(curve.margin, z[: curve.n], z[curve.n :], margins)
    inside = True
    for i in range(len(margins)):
        inside &= margins[i] > 0 if curve.strict[i] else margins[i] >= 0
    return inside


@lazy
def _correct(curve: CurveSystem, work: TracerMemory, v: np.ndarray, t: np.ndarray, roam: bool) -> float:
    """Move ``v`` onto the curve within the plane normal to ``t``, and turn ``t`` into the tangent there.

    For equations F(v) = 0, each of Newton's iterations solves one bordered system with two right sides::

        [ F' ] [ step  tangent ]  =  [ F  0 ]
        [ t  ]                       [ 0  1 ]

    With ``roam`` the start may be far away. The step then loses its part along the tangent, which makes it the shortest
    that solves the linearised equations, and ``t`` turns with the tangent.

    Returns the curve's orientation, 1 or -1: the sign of that system's determinant, which changes at a branch point.
    Returns 0 for failure, and for a point outside the domain.
    """
    m, strays, size = len(v) - 1, 0, np.inf
    z, a, step, tangent = work.z, work.bordered, work.step, work.tangent
    for i in range(len(z)):
        z[i] = curve.base[i]
    for _ in range(ROAMING_ITERATIONS if roam else ITERATIONS):
        _linearise(curve, v, z, work, a)
        blurred = size < BLURRED and _only_rounding(a, v)
        for k in range(m + 1):
            a[m, k], a[k, m + 2] = t[k], 0.0
        a[m, m + 1], a[m, m + 2] = 0.0, 1.0
        determinant = eliminate(a, m + 1, SCALED, 0.0)[1]
        for k in range(m + 1):
            step[k], tangent[k] = a[k, m + 1], a[k, m + 2]

        length = math.sqrt(_dot(tangent, tangent))
        along = _dot(step, tangent) / length**2 if roam else 0.0
        for k in range(m + 1):
            step[k] -= along * tangent[k]
        size = math.sqrt(_dot(step, step))
        regular = abs(determinant) > 0 and size + length < np.inf
        if not regular or (size > TRUSTED and not roam) or strays > MOST_STRAYS:
            return 0.0

        converged = size < (BLURRED if blurred else CONVERGED)
        for k in range(m + 1):
            v[k] -= step[k] / max(1.0, size / TRUSTED)
            if roam and not converged and not curve.lower[k] <= v[k] <= curve.upper[k]:
                v[k] = min(max(v[k], curve.lower[k]), curve.upper[k])
                strays += 1
            if roam or converged:
                t[k] = tangent[k] / length
        if converged:
            return math.copysign(1.0, determinant) if _inside(curve, z, work.margins) else 0.0
    return 0.0


@jit(_nrt=False)
def correct(
    curve: CurveSystem, work: TracerMemory, v: np.ndarray, t: np.ndarray, roam: bool, orientation: np.ndarray
) -> None:
    """Correct each row of ``v`` and ``t`` in place, as `_correct` does."""
    for i in range(len(v)):
        orientation[i] = _correct(curve, work, v[i], t[i], roam)


@inner
def _within_stride(curve: CurveSystem, v: np.ndarray, t: np.ndarray, h: float) -> float:
    """``h``, or a shorter step if that would change some value by more than its stride."""
    for k in range(len(v)):
        speed = curve.unit[k] * math.cosh(v[k]) * abs(t[k])
        if speed > 0:
            h = min(h, curve.stride[k] / speed)
    return h


@inner
def _closes(start: np.ndarray, start_t: np.ndarray, v: np.ndarray, t: np.ndarray, h: float) -> bool:
    """Whether the start lies straight ahead of ``v``, within one step, and the curve leaves it in this direction."""
    ahead, distance_squared = 0.0, 0.0
    for k in range(len(v)):
        ahead += (start[k] - v[k]) * t[k]
        distance_squared += (start[k] - v[k]) ** 2
    return 0 < ahead <= OVERREACH * h and ahead**2 > ALIGNED * distance_squared and _dot(t, start_t) > ALIGNED


@inner
def _first_wall(curve: CurveSystem, v: np.ndarray, t: np.ndarray, h: float) -> tuple[float, int, float]:
    """The step to the first bound that the tangent meets within ``h``, the coordinate (-1 if none), and that bound."""
    wall, edge = -1, 0.0
    for k in range(len(v)):
        bound = curve.upper[k] if t[k] > 0 else curve.lower[k]
        if abs(t[k]) > PARALLEL and (bound - v[k]) / t[k] <= h:
            h, wall, edge = (bound - v[k]) / t[k], k, bound
    return h, wall, edge


@inner
def _continues(
    curve: CurveSystem, old: np.ndarray, old_t: np.ndarray, new: np.ndarray, new_t: np.ndarray, h: float
) -> bool:
    """Whether a corrected step has turned little, ended near its prediction, and kept within the bounds throughout."""
    for k in range(len(old)):
        room = min(new[k] - curve.lower[k], curve.upper[k] - new[k])
        drift = abs(new[k] - old[k] - h * old_t[k])
        grazes = old_t[k] * new_t[k] < 0 and room < h * abs(old_t[k]) - GRAZE  # it may have gone out and come back
        if grazes or not (room > -CONVERGED and drift < DRIFT * h + RESOLUTION):
            return False
    return _dot(old_t, new_t) > ALIGNED


@lazy
def _turn_corner(
    curve: CurveSystem,
    work: TracerMemory,
    old: np.ndarray,
    old_t: np.ndarray,
    new: np.ndarray,
    new_t: np.ndarray,
    orientation: float,
) -> bool:
    """Look for a corner just ahead of ``old``, and put ``new`` on its other side. Returns whether there is one.

    A curve keeps its orientation round a corner, which tells the way on from the way back however sharp the turn.
    """
    for k in range(len(old)):
        new[k], new_t[k] = old[k] + PAST_CORNER * old_t[k], old_t[k]
    sign = _correct(curve, work, new, new_t, True)
    gap = 0.0
    for k in range(len(old)):
        gap += abs(new[k] - old[k])
        new_t[k] *= sign * orientation
        new[k] += CORNER_STEP * new_t[k]
    if sign == 0 or gap > CORNER_GAP:
        return False
    return _correct(curve, work, new, new_t, False) == orientation and abs(_dot(old_t, new_t)) <= UNBENT


@jit(_nrt=False)
def trace(
    curve: CurveSystem, work: TracerMemory, v: np.ndarray, t: np.ndarray, orientation: float, longest: float
) -> tuple[int, int]:
    """Fill the rows of ``v`` and ``t`` along the curve from their first. Returns their number, and why it stopped.

    Each step is predicted along the tangent and then corrected. Its length ``h`` is halved after a failure, and doubled
    up to ``longest`` where the curve is nearly straight.
    """
    count, h, last_corner = 1, FIRST_ARC, -CORNER_SPACING
    while count < len(v):
        old, old_t, new, new_t = v[count - 1], t[count - 1], v[count], t[count]
        h = _within_stride(curve, old, old_t, h)
        if count > LEAST_LOOP and _closes(v[0], t[0], old, old_t, h):
            for k in range(len(old)):
                new[k], new_t[k] = v[0, k], t[0, k]
            return count + 1, CLOSED
        h, wall, edge = _first_wall(curve, old, old_t, h)
        if wall >= 0 and h < RESOLUTION:
            return count, BOUND

        # A step that ends on a bound is corrected within that bound's plane, and any other normal to the tangent.
        for k in range(len(old)):
            new[k] = edge if k == wall else old[k] + h * old_t[k]
            new_t[k] = old_t[k] if wall < 0 or k == wall else 0.0
        sign = _correct(curve, work, new, new_t, False)

        # A change of orientation is a jump to a nearby curve, unless it persists down to a very short step.
        same_curve = sign == orientation or (sign != 0 and h < CROSSING)
        if same_curve and _continues(curve, old, old_t, new, new_t, h):
            count, orientation = count + 1, sign
            if wall >= 0:
                new[wall] = edge
                return count, BOUND
            h = min(longest, 2 * h if _dot(old_t, new_t) > STRAIGHT else h)
        elif h > SHORTEST:
            h /= 2
        elif count >= last_corner + CORNER_SPACING and _turn_corner(curve, work, old, old_t, new, new_t, orientation):
            count, h, last_corner = count + 1, CORNER_STEP, count
        else:
            return count, STALLED
    return count, TOO_LONG
