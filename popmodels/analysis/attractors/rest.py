"""Whether runs have come so close to a stable equilibrium that they cannot get away.

Newton's method proposes a state, and the state is then checked. It must solve the equations. It must be linearly
stable, also against each rare population as a whole. And its rates of decay must hardly differ from those where the
run stands. Each equation is measured against its own slopes, so neither units nor a spread of time scales matter.
"""

from typing import NamedTuple

import numpy as np

from popmodels.analysis.attractors.convergence import Limit, Settings, alike, newton
from popmodels.analysis.attractors.members import LOG_RARE, NO_RATE, Mask, Members, Rows
from popmodels.analysis.attractors.stacks import REGULAR, determinants, eigenvalues, pick, total
from popmodels.solve.workspace import Array

# Lengths are relative changes in the state.
_REACH = 1e-3  # by trial: a longer reach stops runs sooner, but may span a basin's border near a bifurcation
_SLOWEST_FALL = -0.2  # Newton's step for a rate of -x^k is -1/k, so this serves up to the fourth power
_FIELD = Settings(shift=1e-8, noise=1e-8, rescale=True, slowest_fall=_SLOWEST_FALL)
_POLISH = 1e-4  # the longest correction that the check may make: it leaves an error of about its square
_EXACT = 1e-11  # this near, the solver's error rather than the model decides on which side a run is
_LINEAR = 1e-7  # this near, the slopes are the same at both ends to far better than any of the slacks below
_EDGE = 1e-12  # an equilibrium this near the domain is on its edge, to the accuracy of Newton's last step

# The equations, each divided by the sum of its slopes.
_SOLVED = 1e-12  # a rate or singular value below this is zero: a few thousand roundings, and far below 1e-9

# Eigenvalues.
_ROUNDING = 1e-14  # their error, as a share of the largest
_UNDAMPED = 1e-10  # a real part below this share of its own eigenvalue is as good as none, and may be the state's error
_HOPF_MARGIN = 100  # damping d may go with an unstable cycle at a distance of sqrt(d); this keeps ten times inside it
_CONTINUUM_SLACK = 1e-6  # of the slowest other: a zero one that is off by this lets a run drift about as far
_SPIRAL_SLACK = 10  # a spiral's damping varies round each turn by a few times its size, and that averages out

# Populations that fade together.
_RATE_DIGITS = 3  # to which their rates must agree for their ratio to count as settled
_FAR = 1e4  # times their depth: how far one falls behind another whose rate differs in the last of those digits


class Rest(NamedTuple):
    """The members that are bound for an equilibrium, and those that stand at one which they are not bound for."""

    limit: Limit
    marginal: Mask  # for each row of the limit: what fades there does so ever more slowly, as at a threshold
    poised: Rows  # so near an unstable equilibrium that rounding would decide
    held: Rows  # at rest only because a density that has died out is kept at zero


class _Check(NamedTuple):
    """What the equations say of some states that Newton's method has found."""

    v: Array
    solved: Mask
    fed: Mask  # a density that has died out has an inflow there
    matrix: Array  # of slopes, without those between the variables that fade and the others
    scaled: Array  # the same, and the rates of the variables that last, with each equation over the sum of its slopes
    misfit: Array


def bound_for_equilibrium(members: Members, v: Array, sinking: Mask | bool) -> Rest:
    """Try each row of ``v``. What is very rare or ``sinking`` may be fading too slowly for Newton's method to see."""
    v = np.asfortranarray(v)
    reach, suspects = np.full(len(v), _REACH), members.system.density & (v > -np.inf) & (sinking | (v < LOG_RARE))
    zeros = newton(lambda rows, v: members[rows].linearise(v), members, v, reach, _FIELD, suspects)
    members, fading, distance = members[zeros.rows], zeros.fading, zeros.distance[:, None]
    check = _check(members, zeros.v, fading)
    rates = eigenvalues(check.matrix, members.lanes)
    size, at_start = abs(rates), rates.real.copy("F")
    afar = np.flatnonzero(check.solved & (fading.any(1) | (zeros.distance > _LINEAR)))
    first = pick(zeros.matrices[0], afar)
    # What is absent has a made-up eigenvalue, which must be the same at both ends if they are to be compared.
    np.copyto(first, check.matrix[afar], where=(zeros.v[afar] == -np.inf)[..., None])
    at_start[afar] = eigenvalues(first, members.lanes).real
    spiral, fastest = _SPIRAL_SLACK * distance * abs(rates.imag), size.max(1, keepdims=True)
    likely = alike(at_start, rates.real, spiral + _CONTINUUM_SLACK * fastest)
    likely |= fading.any(1) | (zeros.distance < _EXACT)
    check.solved[~likely] = False  # which spares them the next step, the dearest

    continuum, thresholds = _polish(check, fading, members.lanes)
    zero, marginal, flat = np.zeros_like(fading), thresholds > 0, np.flatnonzero(continuum + thresholds)
    zero[flat] = size[flat].argsort(1).argsort(1) < (continuum + thresholds)[flat, None]  # so many of the smallest
    noise = _ROUNDING * fastest + _UNDAMPED * size

    damped = -rates.real > np.maximum(_HOPF_MARGIN * distance**2 * size, noise)
    unstable = (~zero & (rates.real > noise)).any(1)
    exact = check.solved & (zeros.distance < _EXACT)
    attracts = check.solved & ((zero | damped).all(1) | (exact & ~unstable)) & (marginal | ~zeros.slow)

    slowest = np.where(zero, np.inf, size).min(1, keepdims=True)
    drift = np.where(marginal[:, None], np.inf, _CONTINUUM_SLACK * np.where(zero.all(1, keepdims=True), 0, slowest))
    attracts &= alike(at_start, rates.real, np.where(zero, drift, spiral) + noise)

    poised = exact & unstable & ~check.fed
    if len(doubtful := np.flatnonzero((attracts & (fading.sum(1) > 1)) | (poised & fading.any(1)))):
        returns = doubtful[_comes_back(members[doubtful], v[zeros.rows[doubtful]], check.v[doubtful], fading[doubtful])]
        attracts[returns] = poised[returns] = False
    attracts &= _touches_domain(members, check.v)
    good, held = attracts & ~check.fed, attracts & check.fed
    limit = zeros._replace(v=check.v).limit(good, continuum > 0)
    return Rest(limit, marginal[good], zeros.rows[poised], zeros.rows[held])


def _check(members: Members, v: Array, fading: Mask) -> _Check:
    """Put each state into the equations, with the ``fading`` variables too rare to have any effect."""
    system, n, there = members.system, v.shape[1], v > -np.inf
    v, lasting = v + fading * 2 * LOG_RARE, there & ~fading
    velocity, matrix = members.linearise(v)
    felt = there[..., None] & there[:, None] & (lasting[:, None] | fading[..., None])
    np.copyto(matrix, 0, where=~felt | (abs(matrix) < NO_RATE))
    norm = total(abs(matrix))
    solved = np.isfinite(total(norm + velocity))
    solved &= ~(fading & system.invariant & (velocity > _SOLVED * norm)).any(1)
    fed = np.zeros(len(v), bool)
    if (unguarded := ~lasting & ~system.invariant).any():
        inflow = unguarded & (system.growth(members.state(v), members.p) > NO_RATE)
        solved, fed = solved & ~(inflow & ~members.extinct).any(1), inflow.any(1)
    np.copyto(matrix, 0, where=(fading[..., None] & lasting[:, None]) | ~solved[:, None, None])

    norm = np.where(solved[:, None] & (norm > 0), norm, NO_RATE)
    misfit = np.where(solved[:, None] & lasting & (abs(velocity) > NO_RATE), velocity / norm, 0)
    scaled, diagonal = matrix / norm[..., None], (slice(None), range(n), range(n))
    if not there.all():  # what is absent cannot invade, so it gets a negative eigenvalue, as in Newton's method
        scaled[diagonal] -= ~there
        matrix[diagonal] -= ~there * (total(abs(matrix)).max(1, keepdims=True) + ~there.any(1, keepdims=True))
    return _Check(v, solved, fed, matrix, scaled, misfit)


def _polish(check: _Check, fading: Mask, many: bool) -> np.ndarray:
    """Mend ``check`` by a step of Newton's method without the shift, which can hide a slow drift.

    The step leaves out the directions without any slope, along which nothing may drift. Return the number of those
    among the variables that last, and among those that fade.
    """
    doubtful = (abs(determinants(check.scaled, many)) < REGULAR) | (abs(check.misfit) > _SOLVED).any(1)
    counts = np.zeros((2, len(fading)), int)
    if len(rows := np.flatnonzero(check.solved & doubtful)):
        left, singular, right = np.linalg.svd(check.scaled[rows])
        flat, parts = singular < _SOLVED, np.einsum("mij,mi->mj", left, check.misfit[rows])
        step = -np.einsum("mji,mj->mi", right, np.where(flat, 0, parts / singular))
        check.solved[rows] = ~(flat & (abs(parts) > _SOLVED)).any(1) & (abs(step).max(1) < _POLISH)
        check.v[rows] += np.where(fading[rows], 0, step)
        shares = np.einsum("mji,mj->mi", right**2, flat)  # of each variable in those directions
        counts[:, rows] = np.rint([(shares * ~fading[rows]).sum(1), (shares * fading[rows]).sum(1)])
    return counts


def _comes_back(members: Members, start: Array, v: Array, fading: Mask) -> Mask:
    """Whether the ``fading`` variables can grow, in the proportions to which their present rates are leading.

    Proportions matter where a rate depends on a ratio: a prey may fall only until its predator has fallen further.
    """
    fall = np.where(fading, -members.motion(start)[0], np.inf).clip(NO_RATE)
    lag = np.log(fall / fall.min(1, keepdims=True)).round(_RATE_DIGITS)
    depth = np.where(fading, -v, 0).max(1, keepdims=True)
    matrix = members.linearise(np.where(fading, v - _FAR * depth * lag, v))[1]
    matrix[~(fading[..., None] & fading[:, None])] = 0
    undefined = ~np.isfinite(matrix).all((1, 2))
    matrix[undefined] = 0
    rates = np.linalg.eigvals(matrix)
    return undefined | (rates.real.max(1) > _SOLVED * abs(rates).max(1) + NO_RATE)


def _touches_domain(members: Members, v: Array) -> Mask:
    """Whether each point is in the domain or on its edge, to which a run may converge even if the edge is excluded."""
    system = members.system
    if not len(system.strict):
        return np.ones(len(v), bool)
    inside = system.inside(members.state(v), members.p)
    if len(out := np.flatnonzero(~inside)):
        rest = members[out]
        for nudge in _EDGE * np.vstack([np.eye(system.n), -np.eye(system.n)]):
            inside[out] |= system.inside(rest.state(v[out] + nudge), rest.p)
    return inside
