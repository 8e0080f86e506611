"""Candidates for a Lyapunov function: weighted sums of one term for each variable, and the search for the weights."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy as sp

from popmodels.analysis.proofs.deciding.ratios import factored
from popmodels.analysis.proofs.orbits.descent import Point, ends
from popmodels.analysis.proofs.orbits.flows import ROUNDING, Flow, Values, draw, evaluate, finite, gathered, terms

_MOST_SYSTEMS = 4000  # sets of equations for the weights, solved in floats; six variables rarely have more
_MOST_SCREENED = 60  # distinct weights at which V' is sampled
_MOST_WEIGHTS = 3  # of those, worked out exactly
# With more parameters than three competitors have, weights that suit only some samples take seconds to work out, and
# give conditions too long to read. They must then suit more than this share.
_MANY_PARAMETERS, _LEAST_SHARE = 12, 0.95
_STATES = 300  # sampled for each set of parameters, from very near the equilibrium to far away
_SINGULAR = 1e-10  # ratio of singular values below which equations for the weights count as dependent

Row = tuple[sp.Expr, ...]  # a linear equation for the weights


class Ansatz(NamedTuple):
    """Sums of weighted terms with these ``slopes``, about ``point``: a symbol for each variable that is not zero."""

    flow: Flow
    point: Point
    slopes: dict[sp.Symbol, sp.Expr]
    positive: tuple[sp.Symbol, ...]  # the variables whose term is infinite at zero

    def function(self, weights: Row) -> list[sp.Expr]:
        """The terms of V."""
        return [c * _integral(self.slopes[x], x, self.point[x]) for c, x in zip(weights, self.flow.x, strict=True)]

    def changes(self) -> list[sp.Expr]:
        """The derivative along orbits of each term, without its weight."""
        return [self.slopes[x] * rate for x, rate in self.flow.rates.items()]


def _integral(slope: sp.Expr, x: sp.Symbol, star: sp.Expr) -> sp.Expr:
    if slope == x - star:
        return (x - star) ** 2 / 2
    parts = {shape.as_coeff_exponent(x): a for shape, a in terms(slope, (x,)).items()}
    if any(rest != 1 for rest, _ in parts):
        return sp.Integral(slope.xreplace({x: (s := sp.Dummy("s", positive=True))}), (s, star, x))
    powers = [(k + 1, a) for (_, k), a in parts.items()]
    return sp.Add(*(a * sp.log(x / star) if k == 0 else a * x**k / k - a * star**k / k for k, a in powers))


def families(flow: Flow, point: Point, squares: bool) -> Iterator[Ansatz]:
    """Volterra's terms, and integrals where a food's uptake calls for them; or ``squares`` for what has an inflow."""
    slopes, rates, uptakes = {}, {}, dict[sp.Symbol, sp.Expr]()
    for x, rate in flow.rates.items():
        star, fed = point[x], rate.xreplace({x: sp.S.Zero}) != 0
        if not x.is_positive or (squares and fed):
            slopes[x] = x - star
        else:
            slopes[x] = 1 - star / x
        # Taking away what is zero at the equilibrium removes a parameter, and V' shows its sign without the formulas.
        inflow = sp.S.One in terms(rate, flow.x) or slopes[x] == x - star
        rates[x] = rate if star == 0 else rate - rate.xreplace(point) * (1 if inflow else x / star)
        if not squares and star != 0 and x.is_positive:
            for slope in _uptake_slopes(flow, x, point):
                uptakes.setdefault(x, slope)
    positive = tuple(x for x in flow.x if point[x] != 0 and slopes[x] != x - point[x])
    if finite(*rates.values()):
        yield Ansatz(replace(flow, rates=rates), point, slopes, positive)
        if uptakes:
            yield Ansatz(replace(flow, rates=rates), point, slopes | uptakes, positive)


def _uptake_slopes(flow: Flow, x: sp.Symbol, point: Point) -> Iterator[sp.Expr]:
    """A consumer's response to the food ``x``, over its uptake, where that is not Volterra's slope."""
    for shape, a in terms(flow.rates[x], flow.x).items():
        consumer, uptake = shape.as_independent(x, as_Add=False)
        if a.is_negative and consumer in flow.x and uptake.free_symbols & {*flow.x} == {x}:
            growth = factored(flow.rates[consumer] / consumer).xreplace({y: point[y] for y in flow.x if y != x})
            slope = factored((growth - growth.xreplace(point)) / uptake).as_independent(x, as_Add=False)[1]
            for each in (slope, -slope) if finite(slope) and factored(slope * x / (x - point[x])).has(x) else ():
                if all(ends(flow, each, x)) and flow.smooth([each], [x]):
                    yield each


def _equations(family: Ansatz) -> list[Row]:
    """Each way to cancel a cross term, to balance one against its mirror or the squares, or to cancel a whole term."""
    x, point, changes = family.flow.x, family.point, family.changes()
    n, rows = len(x), list[list[sp.Expr]]()

    def curvature(k: int, i: int, j: int) -> sp.Expr:
        return changes[k].diff(x[i]).diff(x[j]).xreplace(point)

    def pair(i: int, a: sp.Expr, j: int, b: sp.Expr) -> list[sp.Expr]:
        return [a if k == i else -b if k == j else sp.S.Zero for k in range(n)]

    lesser = []
    for i, j in itertools.combinations(range(n), 2):
        rows.append(row := [curvature(k, i, j) for k in range(n)])
        if row[i] != 0 and row[j] != 0:
            rows.append(pair(i, row[i], j, row[j]))
        for k, other in ((i, j), (j, i)):
            if row[k] != 0 and row[other] == 0:
                lesser.append(pair(k, 2 * row[k] ** 2, other, curvature(k, k, k) * curvature(other, other, other)))
    parts = [terms(change, x) for change in changes]
    shapes = gathered(pair for part in parts for pair in part.items())
    rows += [[part.get(shape, sp.S.Zero) for part in parts] for shape in shapes if shape != 1]
    lesser += [pair(0, sp.S.One, k, sp.S.One) for k in range(1, n)]
    return [tuple(row) for row in rows + lesser if finite(*row) and sum(a != 0 for a in row) > 1]


def weights(family: Ansatz, values: Values) -> Iterator[Row]:
    """Weights under which V' <= 0 at all sampled states, for as many of the sampled parameters as can be."""
    n = len(family.flow.x)
    if n == 1:
        yield (sp.S.One,)
        return
    zero = np.zeros_like(next(iter(values.values())))
    rows, units = [], list[np.ndarray]()
    for row in _equations(family):
        unit = np.hstack([evaluate(a, values) + zero for a in row])
        unit = np.nan_to_num(unit / (abs(unit).max(axis=1, keepdims=True) + np.finfo(float).tiny))
        mixed = ((unit.max(axis=1) > ROUNDING) & (unit.min(axis=1) < -ROUNDING)).any()
        if mixed and not any(np.allclose(unit, sign * other) for other in units for sign in (1, -1)):
            rows.append(row)
            units.append(unit)
    numbers = np.stack(units, axis=1)
    systems = np.array(list(itertools.islice(itertools.combinations(range(len(rows)), n - 1), _MOST_SYSTEMS)))
    distinct: dict[bytes, np.ndarray] = {}
    for system, c in zip(systems, _solved(numbers[0][systems]), strict=True):
        if c.all():
            distinct.setdefault(np.log(abs(c)).astype(np.float32).round(4).tobytes() + np.sign(c).tobytes(), system)
    hopeful = sorted(distinct.values(), key=lambda system: bool((_solved(numbers[0][system]) < 0).any()))
    parts = _sampled(family, values, zero)
    scores = []
    for system in hopeful[:_MOST_SCREENED]:
        c = _solved(numbers[:, system])
        weighted = c.T[:, :, None] * parts
        rising = weighted.sum(axis=0) > ROUNDING * abs(weighted).sum(axis=0)
        scores.append((int(((c > 0).all(axis=1) & ~rising.any(axis=1)).sum()), system))
    least = _LEAST_SHARE * len(zero) if len(family.flow.setting.parameters) > _MANY_PARAMETERS else 0
    for score, system in sorted(scores, key=lambda pair: -pair[0])[:_MOST_WEIGHTS]:
        if score > least and (exact := _exact([rows[k] for k in system])):
            yield exact


def _solved(matrices: np.ndarray) -> np.ndarray:
    """The solution of each system that has 1 as its first weight, or zeros."""
    _, sizes, vectors = np.linalg.svd(matrices)
    c = vectors[..., -1, :]
    good = (sizes[..., -1:] > _SINGULAR * sizes[..., :1]) & (abs(c).min(axis=-1, keepdims=True) > _SINGULAR)
    return np.where(good, c / np.where(good, c[..., :1], 1), 0)


def _sampled(family: Ansatz, values: Values, zero: np.ndarray) -> np.ndarray:
    """Each term's derivative, for each set of parameters and each state."""
    states = {}
    for x, step in draw(family.flow.x, (_STATES,)).items():
        star = evaluate(family.point[x], values) + zero
        reach = np.random.default_rng(list(x.name.encode())).choice([0.01, 0.3, 1, 5], _STATES)
        if not x.is_positive:
            states[x] = star + step * reach
        else:
            states[x] = step**reach * np.where(star > 0, star, reach**2)
    return np.array([evaluate(change, {**values, **states}) + 0 * states[x] for change in family.changes()])


def _exact(rows: list[Row]) -> Row | None:
    """The solution with 1 as its first weight, by Gauss-Jordan elimination."""
    matrix = [[factored(a) for a in row] for row in rows]
    for k in range(len(matrix)):
        found = [i for i in range(k, len(matrix)) if matrix[i][k + 1] != 0]
        if not found:
            return None
        matrix.insert(k, pivot := matrix.pop(found[0]))
        for i, row in enumerate(matrix):
            if i != k and row[k + 1] != 0:
                matrix[i] = [factored(a - b * row[k + 1] / pivot[k + 1]) for a, b in zip(row, pivot, strict=True)]
    return (sp.S.One, *(factored(-row[0] / row[k + 1]) for k, row in enumerate(matrix)))
