"""Conserved totals and fractions, and a model restricted to the set on which its start lies.

Where a weighted sum ``c @ x`` never changes, no equilibrium is isolated. Frequencies that add up to 1 keep doing so,
but their equations also have solutions off that simplex, which mean nothing. Eliminating a variable would cure both,
and would hide the faces on which that variable is zero. So all variables stay, and the rates get a correction that is
zero on the start's set and draws every other state to it:

    x' = f(x) + x * sign(c) * pull,   with ``pull`` such that   (c @ x)' = RATE * (c @ start - c @ x).

On the set nothing changes, and faces and populations are kept. Each total adds one eigenvalue, minus that rate, which
`own_exponents` takes out again.
"""

import functools
import itertools
from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np
import sympy as sp
from sympy.polys.matrices import DomainMatrix

from popmodels.model.display import show
from popmodels.model.model import Model, parameter_index, parameter_vector, system_of, with_system
from popmodels.model.printing import evaluator
from popmodels.model.system import System

# A sum counts as zero, or as 1, to this share of its terms: well above their rounding, and below any typed digit.
_EXACT = 1e-12
# Algebra looks for a total only if sampled rates are this close to dependent. That spares nearly every other model.
_DEPENDENT = 1e-10
_SPARE_SAMPLES = 4  # beyond one for each variable
_MOST_SUBSETS = 10  # variables, among which every subset is tried as a set of frequencies
_MOST_VARIABLES = 60  # the search for totals is dense linear algebra
_OFF_BEAT = 1.3247  # times a rate of the model: the pull's rate, which should equal none of the model's own

Weights = tuple[sp.Expr, ...]  # of one total, for each variable
Signs = tuple[tuple[int, ...], ...]  # of the weights of each total


class RestrictedSystem(System):
    """A system that is drawn to the set where each of ``totals`` is zero. Its ``written`` rates are the original ones.

    Its parameter vector is the original's, then the start, and last the rate of the pull. The first ``conserved`` sums
    are as at the start. The others are frequencies, and are exactly 1 however the start was rounded.
    """

    def __init__(self, original: System, weights: tuple[Weights, ...], signs: Signs, conserved: int) -> None:
        self.__dict__.update(vars(original), x=original.x, written=original.written)
        kept = [{i for i, sign in enumerate(row) if sign} for row in signs if min(row) >= 0 and sum(row) > 1]
        # One that holds a whole total can never be absent.
        self.populations = tuple(each for each in original.populations if not any(total <= {*each} for total in kept))
        self.weights = weights
        start, rate = [sp.Dummy(real=True) for _ in self.x], sp.Dummy(real=True)
        self.p = (*original.p, *start, rate)
        c, directions = sp.Matrix(weights), sp.Matrix(signs).T
        levels = [level if k < conserved else 1 for k, level in enumerate(c * sp.Matrix(start))]
        self.totals = tuple(c * sp.Matrix(self.x) - sp.Matrix(levels))
        drift = (c * sp.Matrix(original.f)).applyfunc(lambda change: change if sp.Add(*_terms(change)) != 0 else 0)
        lever = [x if density else 1 for x, density in zip(self.x, self.density, strict=True)]
        pull = directions * (c * sp.diag(*lever) * directions).LUsolve(-rate * sp.Matrix(self.totals) - drift)
        self.f = tuple(f + lever[i] * pull[i] for i, f in enumerate(original.f))
        self.g = tuple(g + pull[i] if self.invariant[i] else self.f[i] for i, g in enumerate(original.g))


_restricted_system = functools.lru_cache(maxsize=128)(RestrictedSystem)


class Totals:
    """The sums that a model keeps, at all values of the parameters ``varying``. ``start`` gives the variables' sizes.

    Without ``conserved`` only frequencies count. They need the pull even in a single run, since rounding carries that
    off a simplex which repels.
    """

    def __init__(self, model: Model, start: np.ndarray, varying: Collection[str] = (), conserved: bool = True) -> None:
        self.model, system, p = model, system_of(model), parameter_vector(model)
        applies = not system.large and system.n <= _MOST_VARIABLES and not system.totals and not system.timed
        self.weights = _conserved(model, start, varying) if applies and conserved else []
        self.first_frequencies = len(self.weights)
        for group in _frequencies(system) if applies else ():
            if not any(c[i] != 0 for c in self.weights for i in group):
                self.weights.append(tuple(sp.Integer(i in group) for i in range(system.n)))
        self.values = _numbers(system, self.weights, p)
        self.rate = _pace(system, self.values, start, p) if self.weights else 0.0

    def batches(self, starts: np.ndarray, p: np.ndarray) -> Iterator[tuple[np.ndarray, Model, np.ndarray]]:
        """Rows of ``starts`` that keep the same totals, the model that holds each on its own set, and their ``p``."""
        if not self.weights:
            yield np.arange(len(starts)), self.model, p
            return
        sums = abs(starts) @ abs(self.values).T
        kept = sums > 0  # else the set is a face, and there is nothing to pull on
        kept[:, self.first_frequencies :] = abs(sums[:, self.first_frequencies :] - 1) <= _EXACT
        for pattern in np.unique(kept, axis=0):
            rows = np.flatnonzero((kept == pattern).all(axis=1))
            if not pattern.any():
                yield rows, self.model, p[rows]
                continue
            weights = tuple(itertools.compress(self.weights, pattern))
            signs = tuple(map(tuple, np.sign(self.values[pattern]).astype(int).tolist()))
            extended = np.column_stack([p[rows], starts[rows], np.full(len(rows), self.rate)])
            system = _restricted_system(
                system_of(self.model), weights, signs, int(pattern[: self.first_frequencies].sum())
            )
            yield rows, with_system(self.model, system, extended[0]), extended


def restricted(model: Model, start: Any = None, *, varying: Collection[str] = (), conserved: bool = True) -> Model:
    """``model`` held on the set where ``start`` lies, by default its own; or ``model`` itself if it has no such set."""
    start = np.array(list(model.initial.values()) if start is None else start, dtype=float)
    if len(start) < len(model.variables):
        return model
    return next(Totals(model, start, varying, conserved).batches(start[None], parameter_vector(model)[None]))[1]


def own_exponents(model: Model, exponents: np.ndarray) -> np.ndarray:
    """Eigenvalues or Floquet exponents, along the last axis, without those that a restriction has added."""
    count = len(system_of(model).totals)
    kept = np.sort(np.argsort(abs(exponents + parameter_vector(model)[-1:].sum()), axis=-1)[..., count:], axis=-1)
    return np.take_along_axis(exponents, kept, axis=-1)


def total_weights(model: Model) -> np.ndarray:
    """A row of weights for each total that ``model`` holds."""
    system = system_of(model)
    return _numbers(system, getattr(system, "weights", ()), parameter_vector(model))


def describe_totals(model: Model) -> tuple[str, ...]:
    """Each total that ``model`` holds, as in ``S + I + R = 1000``."""
    system, weights = system_of(model), total_weights(model)
    start = parameter_vector(model)[-1 - system.n : -1]
    described = []
    for c in weights:
        factors = ["" if abs(weight) == 1 else f"{show(abs(weight))}*" for weight in c]
        terms = [f"{'+' if c[i] > 0 else '-'} {factors[i]}{system.variables[i]}" for i in np.flatnonzero(c)]
        described.append(f"{' '.join(terms).removeprefix('+ ')} = {show(c @ start)}")
    return tuple(described)


@functools.lru_cache(maxsize=512)
def _rates(system: System) -> Callable[[np.ndarray], np.ndarray]:
    """The rates as a function of the state followed by the parameters."""
    return evaluator(system.f, [*system.x, *system.p])


def _numbers(system: System, weights: Collection[Weights], p: np.ndarray) -> np.ndarray:
    values = dict(zip(system.p, p.tolist(), strict=True)) if weights else {}
    return np.array([[float(each.xreplace(values)) for each in c] for c in weights]).reshape(-1, system.n)


def _sampled(system: System, sizes: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Seeded states of about these sizes, and the rates at those where all are finite."""
    states = sizes * np.random.default_rng(0).uniform(0.1, 1, (system.n + _SPARE_SAMPLES, system.n))
    rates = np.array([_rates(system)(np.append(x, p)) for x in states])
    finite = np.isfinite(rates).all(axis=1)
    return states[finite], rates[finite]


def _sizes(start: np.ndarray) -> np.ndarray:
    return np.where(start == 0, abs(start).max() or 1.0, abs(start))


def _pace(system: System, weights: np.ndarray, start: np.ndarray, p: np.ndarray) -> float:
    """About the rate at which the parts of the totals turn over, so that the pull adds no time scale of its own."""
    sizes = _sizes(start)
    for c in abs(weights):
        sizes[c > 0] = (c @ abs(start) or 1.0) / c[c > 0]
    states, rates = _sampled(system, sizes, p)
    turnover = abs(rates) @ abs(weights).T / (states @ abs(weights).T)
    return _OFF_BEAT * float(turnover.max(initial=0) or abs(rates / states).max(initial=0) or 1)


def _conserved(model: Model, start: np.ndarray, varying: Collection[str]) -> list[Weights]:
    """The weights of each independent sum whose terms cancel in the rates, at the model's values."""
    system, p = system_of(model), parameter_vector(model)
    rates = _sampled(system, _sizes(start), p)[1]
    if len(rates) >= system.n and abs(rates).max(axis=0).all():
        singular = np.linalg.svd(rates / abs(rates).max(axis=0), compute_uv=False)
        if singular[-1] > _DEPENDENT * singular[0]:
            return []
    free = {parameter_index(model, name) for name in varying}
    return list(_cancelling(system, tuple(None if k in free else value for k, value in enumerate(p.tolist()))))


def conserved_weights(system: System) -> tuple[Weights, ...]:
    """The weights of each independent sum whose terms cancel in the rates, whatever the parameters."""
    return _cancelling(system, (None,) * len(system.p))


@functools.lru_cache(maxsize=128)
def _cancelling(system: System, values: tuple[float | None, ...]) -> tuple[Weights, ...]:
    """Write each rate as a sum of coefficients times terms in the variables, and take the left null space."""
    fixed = {
        symbol: sp.Rational(repr(value)) for symbol, value in zip(system.p, values, strict=True) if value is not None
    }
    rows: dict[sp.Expr, list[sp.Expr]] = {}
    for i, rate in enumerate(system.written):
        for term in _terms(rate):
            coefficient, shape = term.as_independent(*system.x, as_Add=False)
            rows.setdefault(shape, [sp.S.Zero] * system.n)[i] += coefficient.xreplace(fixed)
    table = sp.Matrix(list(rows.values()))
    if table.has(sp.zoo, sp.nan):
        return ()
    basis = DomainMatrix.from_Matrix(table).to_field().nullspace().to_Matrix().tolist()
    return tuple(tuple(sp.cancel(each / next(first for first in c if first != 0)) for each in c) for c in basis)


def _terms(e: sp.Expr) -> list[sp.Expr]:
    """The terms of ``e`` with its products multiplied out. Denominators and the arguments of functions stay whole."""
    if e.is_Add:
        return [term for part in e.args for term in _terms(part)]
    if e.is_Mul:
        return [sp.Mul(*factors) for factors in itertools.product(*map(_terms, e.args))]
    return [e]


@functools.lru_cache(maxsize=512)
def _frequencies(system: System) -> list[tuple[int, ...]]:
    """The sets of densities that are frequencies, smallest first."""
    densities = tuple(np.flatnonzero(system.density).tolist())
    if system.n <= _MOST_SUBSETS:
        groups = [group for size in range(2, system.n + 1) for group in itertools.combinations(densities, size)]
    else:  # each vector of a model in matrix form, or all the variables
        groups = [*(tuple(map(system.variables.index, names)) for names in system.groups.values()), densities]
    return [group for group in groups if len(group) > 1 and _are_frequencies(system, group)]


def _are_frequencies(system: System, group: tuple[int, ...]) -> bool:
    """Whether a sum of 1 stays 1 at any parameters, in the way of replicator equations.

    Not so if nothing moves on the simplex, which is then a set of equilibria; nor if other sums return to 1 at a fixed
    rate, as with births and deaths in an epidemic, since all equilibria then lie on it anyway.
    """
    random, members = np.random.default_rng(0), list(group)
    p, returns = random.uniform(0.5, 1, len(system.p)), []
    for x in random.uniform(0.1, 1, (_SPARE_SAMPLES, system.n)):
        x[members] /= x[members].sum()
        on = _rates(system)(np.append(x, p))[members]
        x[members] /= 2
        returns.append((off := _rates(system)(np.append(x, p))[members]).sum())
        if not abs(on.sum()) <= _EXACT * abs(on).sum() or abs(on).sum() <= _EXACT * abs(off).sum():
            return False
    return bool(np.ptp(returns) > _EXACT * abs(off).sum())
