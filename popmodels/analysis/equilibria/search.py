"""Roots by Newton's method from many starts, with residuals measured against the terms that cancel in them."""

import itertools
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import sympy

from popmodels.analysis.linear import COMPLETE, eliminate
from popmodels.compile.jit import call, inner, jit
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
UNDERFLOW = 1e-3 * ROUNDING  # a misfit below EPS while a variable runs off means that the rates have only died away

# Where the field is 0/0.
APPROACH = 1e-40  # one absent species in turn gets this density: it dwarfs the others' TINY, and is still nothing
VANISHED = 1e-10  # a field that tends to zero, even as the cube root of APPROACH, is then below this

# The search on every face. Its counts were found by trial, and balance missed roots against time.
MAX_FACES = 1024  # ten variables; each further one doubles the work
FEW = 6  # variables, whose faces are few enough to be searched thoroughly
STARTS, HASTY_STARTS = 24, 3  # on a face, for each variable present: with FEW variables, and with more
DECADES = (-9, 12)  # of the starts, round the typical size: from nanomoles to cells in a litre
ROUNDS = 12  # at most; each starts round the roots of those before
PATIENCE = 3  # rounds in a row that may find nothing, where more roots are to be expected
STARTS_PER_ROOT = 3  # with fewer, most starts give a new root: there is a continuum, and more rounds add nothing
SPREADS = (0.01, 0.2, 0.5, 1.5)  # in decades round a known root: from its twin at a fold to a distant relative

# The search in a large community. These counts, too, were found by trial, to keep it within seconds.
SUBSET_SPECIES = 8  # with no more species than this, every subset of them is tried
MODERATE = 40  # with no more variables, each species is tried alone,
MOST_FACES = 400  # and this many faces in all;
FACE_BUDGET, LEAST_FACES = 4000, 4  # with more, the first over the number of variables, plus the second
LARGE = 100  # with more variables than this, a face gets no random starts
CROWDED = 0.1  # of its typical size, shared out among all: a start that leaves room for every species
RANDOM_SPREADS = (1, 3)  # in decades, of the random starts
COMMUNITY_STEPS = 40  # fewer than STEPS, as most of these starts fail, and failure shows early
DRIVEN_OUT = 1e-15  # of its start; ten falls by MOST_FALL show that Newton's method wants a species negative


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


@inner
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


@inner
def _take_step(x: Any, step: Any, density: Any) -> tuple[bool, bool]:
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
            lost |= not (1 / HUGE < abs(new) < HUGE or new == 0)
            x[j] = new
    return moved, lost


@jit
def _newton(kernels: Any, invariant: Any, density: Any, p: Any, xs: Any, free: Any, steps: int, out: Any) -> None:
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
            moved, lost = _take_step(x, step, density)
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

    def solve(self, starts: np.ndarray, free: np.ndarray, steps: int = STEPS) -> tuple[np.ndarray, np.ndarray]:
        """Where each start ends when only its ``free`` variables move, and the misfit: at most ROUNDING for a root."""
        xs, misfit, _, _ = self._run(starts, free, steps, keep=False)
        return xs, misfit

    def polish(self, guess: np.ndarray, held: Sequence[int]) -> tuple[np.ndarray, float]:
        """The root near ``guess`` with its face and ``held`` values, and the misfit: infinite outside the domain."""
        free = (guess != 0) | ~self.density
        free[list(held)] = False
        (x,), (misfit,) = self.solve(guess, free, NEARBY_STEPS)
        return x, misfit if self.inside(x) else np.inf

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
        return np.hstack([np.where(np.isfinite(slopes), slopes, 0), np.eye(self.n) * (units == 0)])

    def growth(self, x: np.ndarray) -> np.ndarray:
        """The per-capita rates at a state, also of absent species. Those that are zero to rounding are made zero."""
        rates = self.system.growth(np.where(self.invariant & (x == 0), TINY, x), self.p)
        return np.where(np.abs(rates) <= ROUNDING * self.terms(x), 0.0, rates)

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


def searches_every_face(n: int) -> bool:
    """Whether `search` does so for a model of ``n`` variables."""
    return 2**n <= MAX_FACES


def search(finder: RootFinder) -> np.ndarray:
    """Roots from seeded starts of every size, on every face if there are few enough. The same root may recur."""
    random = np.random.default_rng(0)
    return _on_every_face(finder, random) if searches_every_face(finder.n) else _by_assembly(finder, random)


def _on_every_face(finder: RootFinder, random: np.random.Generator) -> np.ndarray:
    """Rounds of starts on all faces: the first of every size, the others round the roots found, until none is new."""
    thorough = finder.n <= FEW
    faces = np.array(list(itertools.product([False, True], repeat=finder.n)))
    counts = np.maximum(1, faces.sum(axis=1) * (STARTS if thorough else HASTY_STARTS))
    present = np.repeat(faces, counts, axis=0)  # a row for each start
    sizes = _blind_sizes(finder.typical, len(present), random)
    roots, fruitless = np.empty((0, finder.n)), 0
    for _ in range(ROUNDS):
        signs = np.where(finder.density, 1, random.choice([-1, 1], present.shape))
        xs, misfit = finder.solve(sizes * signs * present, present)
        known = len(roots)
        roots = _distinct(np.vstack([roots, finder.feasible(xs[misfit <= ROUNDING])]))
        fruitless = fruitless + 1 if len(roots) == known else 0
        # Where there are two interior roots, expect more; with hardly any root, the scale is still unknown.
        expect_more = np.count_nonzero(roots.all(axis=1)) > 1 or len(roots) < 2
        if fruitless > (PATIENCE if thorough and expect_more else 0) or len(roots) > len(present) // STARTS_PER_ROOT:
            break
        sizes = _sizes_like(roots, len(present), random)
    return roots


def _blind_sizes(typical: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Rows of three kinds in turn: of typical size; all in some other unit; each variable in a unit of its own."""
    shape = count, len(typical)
    kinds = [np.zeros(shape), random.uniform(*DECADES, (count, 1)), random.uniform(*DECADES, shape)]
    decades = np.choose(np.arange(count)[:, None] % len(kinds), kinds)
    return typical * 10 ** (decades + random.normal(0, 1, shape))


def _sizes_like(roots: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Rows in which each variable is near its size in some root. One that is zero in all may have any size."""
    seen = [column[column > 0] if column.any() else np.logspace(*DECADES) for column in np.abs(roots.T)]
    decades = random.choice(SPREADS, (count, 1)) * random.normal(0, 1, (count, len(seen)))
    return np.transpose([random.choice(sizes, count) for sizes in seen]) * 10**decades


def _by_assembly(finder: RootFinder, random: np.random.Generator) -> np.ndarray:
    """Roots of a large community: drop the species that Newton's method drives to zero, and let invaders in."""
    n, others, species = finder.n, ~finder.invariant, np.flatnonzero(finder.invariant)
    faces = [np.ones(n, bool), others, np.zeros(n, bool)]
    if n <= MODERATE:
        for size in range(1, len(species) if len(species) <= SUBSET_SPECIES else 2):
            faces += [others | np.isin(np.arange(n), members) for members in itertools.combinations(species, size)]
    most_faces = MOST_FACES if n <= MODERATE else FACE_BUDGET // n + LEAST_FACES
    attempts = [(1.0, 0), (CROWDED / n, 0), *((1.0, spread) for spread in RANDOM_SPREADS if n <= LARGE)]

    roots, seen = [], set[bytes]()
    for face in faces:  # grows as we go
        if face.tobytes() in seen or len(seen) > most_faces:
            continue
        seen.add(face.tobytes())
        for level, spread in attempts:
            start = face * finder.typical * level * 10 ** random.normal(0, spread, n)
            (x,), (misfit,) = finder.solve(start, face, COMMUNITY_STEPS)
            if misfit <= ROUNDING:
                roots.append(x)
                faces.append(face | (finder.invariant & (finder.growth(x) > 0)))
                break
            faces.append(face & (np.abs(x) > DRIVEN_OUT * start))
    return finder.feasible(_distinct(np.reshape(roots, (-1, n))))


def _distinct(xs: np.ndarray) -> np.ndarray:
    """The rows that differ within their first DIGITS digits."""
    mantissa, exponent = np.frexp(xs * 1.1)  # the factor keeps round numbers away from powers of two
    keys = np.ldexp(mantissa.round(DIGITS), exponent)
    return xs[list({key.tobytes(): k for k, key in enumerate(keys)}.values())]
