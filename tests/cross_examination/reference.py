"""A case's equations through SymPy, mpmath and SciPy alone: none of the package's numerics."""

import functools
import warnings

import mpmath
import numpy as np
import sympy as sp
from scipy.integrate import odeint
from sympy.codegen.cfunctions import expm1

DIGITS = 40  # so that an eigenvalue 1e-12 of the largest still has its sign
NEAR_ZERO = mpmath.mpf("1e-100")  # stands for an absent species, where a rate may be 0/0
SECANT = 0.1  # the relative step over which slopes are taken for a misfit, since at a fold the tangent is flat
MOST_CALLS = 60_000  # of the rates in one run, about half a second


@functools.lru_cache(maxsize=256)
def _functions(equations, parameters):
    symbols = {name: sp.Symbol(name) for name in (*dict(equations), *parameters)}
    rates = sp.Matrix([sp.parse_expr(text.replace("^", "**"), symbols) for _, text in equations])
    arguments, x = list(symbols.values()), list(symbols.values())[: len(equations)]
    accurate = rates.replace(lambda e: e.is_Add and len(e.args) == 2 and 1 in e.args and e.has(sp.exp), _expm1)
    plain = sp.lambdify(arguments, list(accurate), "math")
    with_slopes = [list(accurate), rates.jacobian(x).tolist()]
    return plain, sp.lambdify(arguments, with_slopes, "mpmath")


def _expm1(e):
    return -expm1((1 - e).args[0]) if isinstance(1 - e, sp.exp) else e


class Reference:
    """The rates of a model. ``closed`` names variables whose sum is held, which takes one direction away."""

    def __init__(self, model, closed=()):
        self.names, self.values = model.variables, list(model.parameters.values())
        self.plain, self.exact = _functions(tuple(model.equations.items()), tuple(model.parameters))
        self.closed = closed

    def _at(self, x):
        rates, slopes = self.exact(*(mpmath.mpf(float(v)) or NEAR_ZERO for v in x), *map(mpmath.mpf, self.values))
        return rates, mpmath.matrix(slopes)

    @mpmath.workdps(DIGITS)
    def misfit(self, x):
        """The relative change in the state that would account for the rates at ``x``."""
        rates = self._at(x)[0]
        moved = [self._at(x * (1 + SECANT * one))[0] for one in np.eye(len(x))]
        reach = [sum(abs(each[i] - rates[i]) for each in moved) / SECANT + 1e-70 for i in range(len(x))]
        return float(max(abs(rate) / size for rate, size in zip(rates, reach, strict=True)))

    @mpmath.workdps(DIGITS)
    def eigenvalues(self, x, among=None):
        """Of the Jacobian, or of its block for the variables ``among``; by falling real part."""
        slopes, rows = self._at(x)[1], [self.names.index(name) for name in among or self.names]
        if self.closed and not among:  # the first variable is the total less the others
            rows = rows[1:]
            for j in rows:
                slopes[:, j] -= slopes[:, 0]
        block = mpmath.matrix([[slopes[i, j] for j in rows] for i in rows])
        values = mpmath.eig(block, right=False) if len(rows) > 1 else [block[0, 0]]
        return -np.sort(-np.array([complex(value) for value in values]))

    def run(self, start, times, rtol):
        """States by LSODA, in logarithms; NaN from where it fails, or a density is too small for plain floats."""
        start, calls = np.asarray(start, float), 0
        if not start.all():  # a logarithm cannot start at zero, so take one very short step first
            rates = np.array(self.plain(*start, *self.values))
            brief = 1e-13 / np.max(np.abs(rates[start > 0] / start[start > 0]))
            for _ in start:
                start = start + brief * np.array(self.plain(*start, *self.values)) * (start == 0)

        def slopes(u, _):
            nonlocal calls
            calls += 1
            if calls > MOST_CALLS or not (u.min() > -300 and u.max() < 100):
                raise OverflowError
            x = np.exp(u)
            if self.closed:  # rounding would carry the state off a simplex that repels
                x *= start.sum() / x.sum()
            return np.array(self.plain(*x.tolist(), *self.values)) / x

        states = np.full((len(times), len(start)), np.nan)
        with warnings.catch_warnings(action="ignore"):
            states[0] = u = np.log(start)
            for k in range(1, len(times)):
                try:
                    path, report = odeint(
                        slopes, u, times[k - 1 : k + 1], rtol=rtol, atol=rtol, mxstep=MOST_CALLS, full_output=True
                    )
                except ArithmeticError:
                    break
                if not report["tcur"][-1] >= times[k]:
                    break
                states[k] = u = path[-1]
        return np.exp(states)
