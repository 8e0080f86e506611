"""Roots by Newton's method from many starts, with residuals measured against the terms that cancel in them."""

import itertools
from functools import cache
from typing import Any

import numpy as np
import sympy

from popmodels.compile.jit import call, inner, jit
from popmodels.compile.system import compiled_system
from popmodels.model.model import Model, parameter_vector
from popmodels.model.system import TINY

EPS = float(np.finfo(float).eps)
ROUNDING = 64 * EPS  # a sum this small beside its terms counts as zero
HUGE = 1e30  # the search covers sizes from 1/HUGE to HUGE
MAX_FACES = 1024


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
    for attempt in range(2):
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
        size[i] = abs(size[i]) + 1e-50  # the floor hides terms in TINY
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


@inner
def _step(a: Any, free: Any, unit: Any, pivots: Any, step: Any) -> None:
    """Newton's step in the free variables. Complete pivoting copes with spare equations and with continua."""
    n = len(free)
    for j in range(n):
        step[j] = unit[j] = 0.0
        for i in range(n):
            unit[j] = max(unit[j], abs(a[i, j]))
        unit[j] = 1 / unit[j] if free[j] and unit[j] > 0 else 0.0
    rank = 0
    while rank < n:
        largest, row, column = 1e-14, -1, -1
        for i in range(rank, n):
            for j in range(n):
                if abs(a[i, j]) * unit[j] > largest:
                    largest, row, column = abs(a[i, j]) * unit[j], i, j
        if row < 0:
            break
        for j in range(n + 1):
            a[rank, j], a[row, j] = a[row, j], a[rank, j]
        for i in range(rank + 1, n):
            factor = a[i, column] / a[rank, column]
            if factor != 0:
                for j in range(n + 1):
                    a[i, j] -= factor * a[rank, j]
        unit[column], pivots[rank] = 0.0, column
        rank += 1
    for k in range(rank - 1, -1, -1):
        total = a[k, n]
        for j in range(n):
            total += a[k, j] * step[j]
        step[pivots[k]] = -total / a[k, pivots[k]]


@jit
def _newton(kernels: Any, invariant: Any, density: Any, p: Any, xs: Any, free: Any, steps: int, out: Any) -> None:
    """Improve each row of ``xs`` in place. ``out`` takes each row's misfit, its linearisation, and work space."""
    misfit, slopes, sizes, x, unit, step, pivots, work = out
    for k in range(len(xs)):
        for j in range(len(x)):
            x[j] = xs[k, j]
        best, a, size = np.inf, slopes[k % len(sizes)], sizes[k % len(sizes)]
        for count in range(steps + 1):
            now = _linearise(kernels, invariant, p, x, work, a, size)
            if best <= ROUNDING and not now < 0.7 * best:  # polished as far as rounding allows
                break
            best = min(best, now)
            for j in range(len(x)):
                xs[k, j] = x[j]
            if count == steps or now == np.inf or now == 0:
                best = now
                break
            _step(a, free[k], unit, pivots, step)
            moved, lost = False, False
            for j in range(len(x)):
                if step[j] != 0:
                    # Each variable is limited by itself, in proportion, so units do not matter.
                    limit = 1000 * abs(x[j]) if x[j] != 0 else np.inf
                    new = x[j] + max(-limit, min(step[j], limit))
                    new = max(new, x[j] / 30) if density[j] else new
                    moved |= abs(new - x[j]) > 2 * EPS * abs(new)
                    lost |= not (1 / HUGE < abs(new) < HUGE or new == 0)
                    x[j] = new
            if lost or not moved:
                best = np.inf if lost and now < 1e-3 * ROUNDING else now
                break
        misfit[k] = best


class RootFinder:
    """One model's equations: per-capita rates for species that are present, and plain rates for other variables."""

    def __init__(self, model: Model) -> None:
        self.system = system = compiled_system(model)
        self.p, self.n = np.array(parameter_vector(model)), system.n
        self.invariant, self.density = np.array(system.invariant), np.array(system.density)
        self.typical = np.array([abs(model.initial.get(name, 1.0)) or 1.0 for name in model.variables])
        self._kernels = system.growth.address, system.jacobian.address, _size_kernel(system).address
        n = self.n
        self._work = *np.empty((3, n)), np.empty(n, np.int64), (*np.empty((2, n)), np.empty(n * n))

    def solve(self, starts: np.ndarray, free: np.ndarray, steps: int = 60) -> tuple[np.ndarray, np.ndarray]:
        """Where each start ends when only its ``free`` variables move, and the misfit: at most ROUNDING for a root."""
        xs, misfit, _, _ = self._run(starts, free, steps, keep=False)
        return xs, misfit

    def _run(self, starts: np.ndarray, free: Any, steps: int, keep: bool) -> tuple[np.ndarray, ...]:
        xs = np.array(starts, dtype=float, ndmin=2, order="C")
        mask, rows = np.empty(xs.shape, bool), len(xs) if keep else 1
        mask[:] = free
        out = np.empty(len(xs)), np.empty((rows, self.n, self.n + 1)), np.empty((rows, self.n))
        _newton(self._kernels, self.invariant, self.density, self.p, xs, mask, steps, (*out, *self._work))
        return xs, *out

    def misfit(self, xs: np.ndarray) -> np.ndarray:
        """The largest rate at each state, relative to its terms."""
        return self._run(xs, False, 0, keep=False)[1]

    def terms(self, x: np.ndarray) -> np.ndarray:
        """The size of the terms that make up each rate."""
        return self._run(x, False, 0, keep=True)[3][0]

    def units(self, xs: np.ndarray) -> np.ndarray:
        """The scale on which each variable changes within its face: zero for an absent density."""
        return np.where((xs == 0) & ~self.density, self.typical, np.abs(xs))

    def slopes(self, xs: np.ndarray) -> np.ndarray:
        """For each state, a matrix that is singular if the rates stay zero in some direction along its face."""
        units = self.units(xs)[:, None, :]
        slopes = self._run(xs, False, 0, keep=True)[2][:, :, :-1] * units
        return np.hstack([np.where(np.isfinite(slopes), slopes, 0), np.eye(self.n) * (units == 0)])

    def growth(self, x: np.ndarray) -> np.ndarray:
        """The per-capita rates at a state, also of absent species. Those that are zero to rounding are made zero."""
        rates = self.system.growth(np.where(self.invariant & (x == 0), TINY, x), self.p)
        return np.where(np.abs(rates) <= ROUNDING * self.terms(x), 0.0, rates)

    def inside(self, xs: np.ndarray) -> np.ndarray:
        """Whether each state is inside the domain. One that is within rounding of the edge is on the edge."""
        if not len(self.system.strict):
            return np.ones(len(xs), bool)
        margins = self.system.margin(xs[:, None] * (1 + ROUNDING * np.eye(self.n + 1, self.n, -1)), self.p)
        margin, noise = margins[:, 0], np.fmax(np.abs(margins - margins[:, :1]), 0).sum(axis=1)
        return np.where(self.system.strict, margin > noise, margin >= -noise).all(axis=1)

    def feasible(self, roots: np.ndarray) -> np.ndarray:
        """Those roots that are inside the domain and not at a pole of the field."""
        keep = self.inside(roots)
        for k in np.flatnonzero(~np.isfinite(self.system.field(roots, self.p)).all(axis=1)):
            # 0/0, as with ratio dependence at the origin, is an equilibrium if the field vanishes from every side.
            x = roots[k]
            nearby = self.system.field(np.where(x == 0, TINY + 1e-40 * np.eye(self.n), x), self.p)
            keep[k] &= (np.abs(nearby[:, x == 0]) < 1e-10).all() and self.misfit(x)[0] <= ROUNDING
        return roots[keep]

    def search(self) -> np.ndarray:
        """Roots from seeded starts of every size, on every face if there are few enough. The same root may recur."""
        random = np.random.default_rng(0)
        if 2**self.n > MAX_FACES:
            return self._assemble(random)
        faces = np.array(list(itertools.product([False, True], repeat=self.n)))
        mask = np.repeat(faces, np.maximum(1, faces.sum(axis=1) * (24 if self.n < 7 else 3)), axis=0)
        # Three kinds of start: of ordinary size; all in some other unit; each variable in a unit of its own.
        kind = np.arange(len(mask))[:, None] % 3
        decades = np.choose(kind, [0.0, random.uniform(-9, 12, kind.shape), random.uniform(-9, 12, mask.shape)])
        starts = self.typical * 10 ** (decades + random.normal(0, 1, mask.shape))
        roots = np.empty((0, self.n))
        dry = 0
        for _ in range(12):
            signs = np.where(self.density, 1, random.choice([-1, 1], mask.shape))
            xs, misfit = self.solve(starts * signs * mask, mask)
            known, roots = len(roots), _distinct(np.vstack([roots, self.feasible(xs[misfit <= ROUNDING])]))
            dry = dry + 1 if len(roots) == known else 0
            # Where there are two interior roots, expect more; with hardly any root, the scale is still unknown.
            patient = (np.count_nonzero(roots.all(axis=1)) > 1 or len(roots) < 2) and self.n < 7
            if dry > 3 * patient or len(roots) > len(mask) // 3:
                break
            # The roots so far show each variable's scale, and a root near a fold has a twin close by.
            scales = [column[column > 0] if column.any() else np.logspace(-9, 12) for column in np.abs(roots.T)]
            spread = random.choice([0.01, 0.2, 0.5, 1.5], kind.shape) * random.normal(0, 1, mask.shape)
            starts = np.transpose([random.choice(scale, len(mask)) for scale in scales]) * 10**spread
        return roots

    def _assemble(self, random: np.random.Generator) -> np.ndarray:
        """Roots of a large community: drop the species that Newton's method drives to zero, and let invaders in."""
        everyone = np.ones(self.n, bool)
        faces = [everyone, ~self.invariant, ~everyone]
        species = np.flatnonzero(self.invariant)
        sizes = range(1, len(species) if len(species) <= 8 else 2) if self.n <= 40 else []
        for members in (members for size in sizes for members in itertools.combinations(species, size)):
            faces.append(~self.invariant | np.isin(np.arange(self.n), members))
        roots, seen = [], set[bytes]()
        for face in faces:  # grows as we go
            if face.tobytes() in seen or len(seen) > (400 if self.n <= 40 else 4000 // self.n + 4):
                continue
            seen.add(face.tobytes())
            for level, spread in ((1, 0), (0.1 / self.n, 0), (1, 1), (1, 3))[: 4 if self.n <= 100 else 2]:
                start = face * self.typical * level * 10 ** random.normal(0, spread, self.n)
                (x,), (misfit,) = self.solve(start, face, 40)
                if misfit <= ROUNDING:
                    roots.append(x)
                    faces.append(face | (self.invariant & (self.growth(x) > 0)))
                    break
                faces.append(face & (np.abs(x) > 1e-15 * start))
        return self.feasible(_distinct(np.reshape(roots, (-1, self.n))))


Newton = RootFinder  # the name that attractors/residents.py imports


def _distinct(xs: np.ndarray) -> np.ndarray:
    """The rows that differ within their first ten digits."""
    mantissa, exponent = np.frexp(xs * 1.1)  # the factor keeps round numbers away from powers of two
    keys = np.ldexp(mantissa.round(10), exponent)
    return xs[list({key.tobytes(): k for k, key in enumerate(keys)}.values())]
