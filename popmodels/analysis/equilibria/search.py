"""Roots by Newton's method, with residuals measured against the terms that cancel in them."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import sympy

from popmodels.analysis.linear import COMPLETE, eliminate
from popmodels.compile.jit import call, inner, jit, lazy
from popmodels.compile.system import compiled_system
from popmodels.model.coordinates import typical_sizes
from popmodels.model.model import Model, parameter_vector
from popmodels.model.system import TINY

EPS = float(np.finfo(float).eps)
ROUNDING = 64 * EPS  # a sum this small beside its terms counts as zero; a long formula gathers some tens of EPS
HUGE = 1e30  # the search covers sizes from 1/HUGE to HUGE, which is more than any choice of units needs
TRACE = 1e-20  # so small a share of a density changes no rate, yet the species counts as present
LEAST_TERMS = 1e-50  # rates are measured against at least this, which hides terms in TINY and in its square root
DIGITS = 10  # roots that agree to so many are one; Newton's method repeats a simple root to about 14

# Newton's method.
STEPS = 60  # enough to cross twenty decades at MOST_FALL and then halve the error of a double root down to rounding
NEARBY_STEPS = 20  # from within 1e-3 of a root, even a double one needs fewer
LEAST_PIVOT = 1e-14  # of its column's largest entry; a smaller pivot is rounding error, and its unknown stays put
MOST_RISE = 1000  # a variable changes by at most this multiple of itself, so that a flat rate does not fling it away
MOST_FALL = 30  # a density falls by at most this factor in a step, and so stays positive
PROGRESS = 0.7  # near any root the misfit falls to 1/e or less in a step, so a slower fall is only noise
HALVINGS = 10  # of a step that makes the rates larger: down to a thousandth, the width of a very steep switch
NEAR = 1e-6  # with a smaller misfit steps are not damped, since rounding may then decide whether the rates fall
UNDERFLOW = 1e-3 * ROUNDING  # a misfit below EPS while a variable runs off means that the rates have only died away

# Where the field is 0/0.
APPROACH = 1e-40  # one absent species in turn gets this density: it dwarfs the others' TINY, and is still nothing
VANISHED = 1e-10  # a field that tends to zero, even as the cube root of APPROACH, is then below this


def _size(e: Any) -> Any:
    """What an expression would come to if none of its terms cancelled."""
    if e.is_Add or e.is_Mul:
        return e.func(*map(_size, e.args))
    if e.is_Pow and e.exp.is_Integer and e.exp > 0:
        return _size(e.base) ** e.exp
    return abs(e) if e.is_Number else sympy.Abs(e, evaluate=False)


@cache
def _size_kernel(system: Any) -> Any:
    return system.growth if system.large else system.kernel([_size(g) for g in system.symbolic.g])


@inner
def _linearise(kernels: Any, invariant: Any, p: Any, x: Any, work: Any, a: Any, size: Any) -> float:
    """Fill ``a`` with the equations' derivatives and, last, their values, over ``size``; return the worst value."""
    n = len(x)
    y, g, jacobian = work
    for attempt in range(2):  # if the rates are undefined, other zeros than those of absent species become TINY too
        for i in range(n):
            y[i] = TINY if x[i] == 0 and (invariant[i] or attempt) else x[i]
        call(kernels[0], y, p, g)
        total = 0.0
        for i in range(n):
            total += g[i]
        if total == total:
            break
    call(kernels[1], y, p, jacobian)
    call(kernels[2], y, p, size)
    worst = 0.0
    for i in range(n):
        size[i] = abs(size[i]) + LEAST_TERMS
        for j in range(n):
            slope = jacobian[i * n + j]
            if invariant[i]:
                slope = (slope - (g[i] if i == j else 0.0)) / y[i]
            a[i, j] = slope if abs(slope) < np.inf else 0.0
            size[i] += abs(a[i, j] * x[j])
        weight = 0.0 if invariant[i] and x[i] == 0 else 1 / size[i]
        for j in range(n):
            a[i, j] *= weight
        a[i, n] = 0.0 if invariant[i] and x[i] == 0 else g[i] * weight
        worst = max(worst, abs(a[i, n])) if abs(a[i, n]) < np.inf else np.inf
    return worst


@lazy
def _direction(a: Any, free: Any, step: Any) -> None:
    """Newton's step in the free variables. Complete pivoting copes with spare equations and with continua."""
    n = len(free)
    for j in range(n):
        largest = 0.0
        for i in range(n):
            largest = max(largest, abs(a[i, j]))
        step[j] = 1 / largest if free[j] and largest > 0 else 0.0  # the column's unit, until the step is known
    for i in range(n):
        for j in range(n):
            a[i, j] *= step[j]
    eliminate(a, n, COMPLETE, LEAST_PIVOT)
    for j in range(n):
        step[j] *= -a[j, n]


@lazy
def _take_step(x: Any, step: Any, density: Any, invariant: Any) -> tuple[bool, bool]:
    """Move ``x``. Returns whether that was by more than rounding, and whether it has left the sizes that are searched.

    Each variable is limited by itself, in proportion, so units do not matter.
    """
    moved, lost = False, False
    for j in range(len(x)):
        if step[j] != 0:
            limit = MOST_RISE * abs(x[j]) if x[j] != 0 else np.inf
            new = x[j] + max(-limit, min(step[j], limit))
            new = max(new, x[j] / MOST_FALL) if density[j] else new
            moved |= abs(new - x[j]) > 2 * EPS * abs(new)
            least = 1 / HUGE if invariant[j] else LEAST_TERMS  # a switch that is off supplies very little indeed
            lost |= not (least < abs(new) < HUGE or new == 0)
            x[j] = new
    return moved, lost


@inner
def _residual(kernels: Any, invariant: Any, p: Any, x: Any, work: Any, size: Any) -> float:
    """The sum of the squared rates, each over its ``size``."""
    y, g, _ = work
    for i in range(len(x)):
        y[i] = TINY if x[i] == 0 and invariant[i] else x[i]
    call(kernels[0], y, p, g)
    total = 0.0
    for i in range(len(x)):
        total += 0.0 if invariant[i] and x[i] == 0 else (g[i] / size[i]) ** 2
    return total


@lazy
def _damp(
    kernels: Any, invariant: Any, density: Any, p: Any, start: Any, step: Any, x: Any, work: Any, size: Any
) -> None:
    """Halve ``step`` until the rates fall. If they never do it stays whole, to leap out of a rootless hollow."""
    before = _residual(kernels, invariant, p, start, work, size)
    for _ in range(HALVINGS):
        for j in range(len(x)):
            x[j] = start[j]
        _take_step(x, step, density, invariant)
        if _residual(kernels, invariant, p, x, work, size) < before:
            return
        for j in range(len(x)):
            step[j] /= 2
    for j in range(len(x)):
        step[j] *= 2**HALVINGS


@jit(_nrt=False)
def _newton(
    kernels: Any, invariant: Any, density: Any, p: Any, xs: Any, free: Any, steps: int, damped: bool, out: Any
) -> None:
    """Improve each row of ``xs`` in place. ``out`` takes each row's misfit, its linearisation, and work space."""
    misfit, slopes, sizes, x, step, work = out
    for k in range(len(xs)):
        for j in range(len(x)):
            x[j] = xs[k, j]
        best, a, size = np.inf, slopes[k % len(sizes)], sizes[k % len(sizes)]
        for count in range(steps + 1):
            now = _linearise(kernels, invariant, p, x, work, a, size)
            if best <= ROUNDING and not now < PROGRESS * best:  # polished as far as rounding allows
                break
            best = min(best, now)
            for j in range(len(x)):
                xs[k, j] = x[j]
            if count == steps or now == np.inf or now == 0:
                best = now
                break
            _direction(a, free[k], step)
            if damped and now > NEAR:
                _damp(kernels, invariant, density, p, xs[k], step, x, work, size)
                for j in range(len(x)):
                    x[j] = xs[k, j]
            moved, lost = _take_step(x, step, density, invariant)
            if lost or not moved:
                best = np.inf if lost and now < UNDERFLOW else now
                break
        misfit[k] = best


class RootFinder:
    """Newton's method on one model's equations: per-capita rates for species present, and plain rates for the rest."""

    def __init__(self, model: Model) -> None:
        self.model, self.system = model, compiled_system(model)
        system, n = self.system, self.system.n
        self.p, self.n, self.typical = np.array(parameter_vector(model)), n, typical_sizes(model)
        self.invariant, self.density = np.array(system.invariant), np.array(system.density)
        self._kernels = system.growth.address, system.jacobian.address, _size_kernel(system).address
        self._work = *np.empty((2, n)), (*np.empty((2, n)), np.empty(n * n))

    def solve(
        self, starts: np.ndarray, free: np.ndarray, steps: int = STEPS, damped: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where each start ends when only its ``free`` variables move, and the misfit: at most ROUNDING for a root."""
        xs, misfit, _, _ = self._run(starts, free, steps, keep=False, damped=damped)
        return xs, misfit

    def polish(self, guess: np.ndarray, held: Sequence[int]) -> tuple[np.ndarray, float]:
        """The root near ``guess`` with its face and ``held`` values, and the misfit: infinite outside the domain."""
        free = (guess != 0) | ~self.density
        free[list(held)] = False
        (x,), (misfit,) = self.solve(guess, free, NEARBY_STEPS)
        return x, misfit if self.inside(x) else np.inf

    def _run(
        self, starts: np.ndarray, free: Any, steps: int, keep: bool, damped: bool = False
    ) -> tuple[np.ndarray, ...]:
        xs = np.array(starts, dtype=float, ndmin=2, order="C")
        mask, rows = np.empty(xs.shape, bool), len(xs) if keep else 1
        mask[:] = free
        out = np.empty(len(xs)), np.empty((rows, self.n, self.n + 1)), np.empty((rows, self.n))
        _newton(self._kernels, self.invariant, self.density, self.p, xs, mask, steps, damped, (*out, *self._work))
        return xs, *out

    def misfit(self, xs: np.ndarray) -> np.ndarray:
        """The largest rate at each state, relative to its terms."""
        return self._run(xs, False, 0, keep=False)[1]

    def terms(self, x: np.ndarray) -> np.ndarray:
        """The size of the terms that make up each rate, at one state or at each of many."""
        return self._run(x, False, 0, keep=True)[3].reshape(np.shape(x))

    def sizes(self, x: np.ndarray) -> np.ndarray:
        """Each variable's size at a state: its typical one, where it is zero."""
        return np.where(x == 0, self.typical, np.abs(x))

    def units(self, xs: np.ndarray) -> np.ndarray:
        """The scale on which each variable changes within its face: zero for an absent density."""
        return np.where((xs == 0) & ~self.density, self.typical, np.abs(xs))

    def slopes(self, xs: np.ndarray) -> np.ndarray:
        """For each state, a matrix that is singular if the rates stay zero in some direction along its face."""
        units = self.units(xs)[:, None, :]
        slopes = self._run(xs, False, 0, keep=True)[2][:, :, :-1] * units
        slopes = np.where(np.isfinite(slopes), slopes, 0)
        # A rate whose terms all vanish, with a signed variable at zero, would dwarf the others.
        slopes /= np.maximum(np.abs(slopes).max(axis=2, keepdims=True), 1)
        return np.hstack([slopes, np.eye(self.n) * (units == 0)])

    def growth(self, x: np.ndarray) -> np.ndarray:
        """The per-capita rates at a state, also of absent species. Those that are zero to rounding are made zero."""
        rates = self.system.growth(np.where(self.invariant & (x == 0), TINY, x), self.p)
        return np.where(np.abs(rates) <= ROUNDING * self.terms(x), 0.0, rates)

    def block_growth(self, x: np.ndarray, members: Sequence[int]) -> float:
        """How fast variables that are zero at ``x`` grow together when rare; zero if rounding could account for it."""
        if len(members) == 1 and self.invariant[members[0]]:
            return float(self.growth(x)[members[0]])
        block = self.system.jacobian(np.where(self.density & (x == 0), TINY, x), self.p)[np.ix_(members, members)]
        if not np.isfinite(block).all():
            return np.nan
        rate = np.linalg.eigvals(block).real.max()
        pull = self.p[-1] if self.system.symbolic.totals else 0.0  # towards a total; it vanishes only to rounding
        return 0.0 if abs(rate) <= ROUNDING * (np.abs(block.diagonal()).max() + pull) + LEAST_TERMS else float(rate)

    def inside(self, xs: np.ndarray) -> np.ndarray:
        """Whether each state is inside the domain. One that is within rounding of the edge is on the edge."""
        return self.system.inside(xs, self.p, rounding=ROUNDING)

    def feasible(self, roots: np.ndarray) -> np.ndarray:
        """Those roots that are inside the domain and not at a pole of the field."""
        keep = self.inside(roots)
        for k in np.flatnonzero(~np.isfinite(self.system.field(roots, self.p)).all(axis=1)):
            # 0/0, as with ratio dependence at the origin, is an equilibrium if the field vanishes from every side.
            x = roots[k]
            nearby = self.system.field(np.where(x == 0, TINY + APPROACH * np.eye(self.n), x), self.p)
            keep[k] &= (np.abs(nearby[:, x == 0]) < VANISHED).all() and self.misfit(x)[0] <= ROUNDING
        return roots[keep]
