"""The eigenvalues at a root and its class, trusting a sign only if it outlasts the errors in the root and the rates."""

from typing import NamedTuple

import numpy as np

from popmodels.analysis.equilibria.search import EPS, ROUNDING, RootFinder
from popmodels.model.system import TINY
from popmodels.model.totals import own_exponents

INFINITE = 1e100  # stands for an infinite slope while eigenvalues are computed; its square does not overflow
INFINITE_RATE = INFINITE**0.4  # two eigenvalues may share one such slope, as its square root; no finite rate is near
DIVERGES = 1.5  # from a density of the root of TINY down to TINY, even a logarithm doubles
SAME_LIMIT = 1e-9  # relative; two limits of a slope differ by rounding, or else by a good part of themselves
NO_SLOPE = 1e-30  # a slope below this is a power of TINY, and stands for zero
LEAST_SLOPE = 1e-12  # caps the relative error of a searched root at 4e-4, about the blur of a fourfold root
ALL_TRIALS = 50  # with more variables, eigenvalues are most of the cost, and two of the four trials must do


class Stability(NamedTuple):
    """The fields of an `Equilibrium` that the linearisation gives."""

    eigenvalues: np.ndarray
    kind: str
    smooth: bool


def _jacobian(finder: RootFinder, x: np.ndarray) -> tuple[np.ndarray, bool]:
    """The Jacobian, and whether it tells the stability. Where its formula fails, take limits along the axes.

    These count only if the limit from inside agrees. A per-capita rate may still be infinite, as in Gompertz growth.
    """
    kernel = finder.system.jacobian
    matrix = kernel(x, finder.p)
    if np.isfinite(matrix).all():
        return matrix, True
    inside, further = (kernel(np.where(x == 0, small, x), finder.p) for small in (TINY, TINY**0.5))
    for j in np.flatnonzero(~np.isfinite(matrix).all(axis=0)):
        column = kernel(np.where((x == 0) & (np.arange(finder.n) == j), TINY, x), finder.p)[:, j]
        matrix[:, j] = np.where(np.isfinite(column), column, inside[:, j])
    infinite = np.abs(inside) > DIVERGES * np.abs(further) + NO_SLOPE
    per_capita = np.diag(finder.invariant & (x == 0))
    agrees = np.where(infinite, per_capita & (matrix * inside > 0), np.isclose(matrix, inside, SAME_LIMIT, NO_SLOPE))
    matrix = np.where(infinite, np.sign(matrix) * INFINITE, matrix)
    return np.nan_to_num(matrix, posinf=INFINITE, neginf=-INFINITE), bool(agrees.all())


def _root_error(finder: RootFinder, x: np.ndarray, exact: bool) -> np.ndarray:
    """How far off a root may be: by its rounding and, if it was searched for, by the rates' over the weakest slope."""
    error = ROUNDING * np.abs(x)
    if not exact and x.any():
        _, singular, directions = np.linalg.svd(finder.slopes(x[None])[0], full_matrices=False)
        error += np.abs(x) * directions[-1] * 2 * EPS / max(singular[-1], LEAST_SLOPE)
    return error


def _eigenvalues(finder: RootFinder, x: np.ndarray, matrix: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Those of the Jacobian ``matrix``, by falling real part. A real part whose sign some trial changes is zero.

    A trial is the Jacobian at ``x`` plus or minus ``error``, with the rounding of each rate added to its diagonal or
    taken from it.
    """
    above, below = _jacobian(finder, x + error)[0], _jacobian(finder, x - error)[0]
    # Each variable's own pace sets its tolerance, so a slow species beside a fast one is still classified.
    pace = np.sqrt(np.abs(matrix * matrix.T)).sum(axis=1) + np.where(finder.invariant, finder.terms(x), 0)
    shift = np.diag(ROUNDING * np.nan_to_num(pace, posinf=0))
    trials = [above + shift, below - shift]
    if finder.n <= ALL_TRIALS:
        trials += [above - shift, below + shift]
    order = np.argsort(-pace)  # fastest first, which keeps the small eigenvalues accurate
    spectra = np.linalg.eigvals(np.array([matrix, *trials])[:, order][:, :, order]).astype(complex)
    spectra = -np.sort(-own_exponents(finder.model, spectra))
    values = spectra[0]
    values.real[(np.sign(spectra.real) != np.sign(values.real)).any(axis=0)] = 0
    infinite = np.abs(values) > INFINITE_RATE
    values[infinite] = np.copysign(np.inf, values.real[infinite])
    return values


def classify_stability(finder: RootFinder, x: np.ndarray, exact: bool) -> Stability:
    """The stability of a root, which is ``exact`` if it comes from the algebra, correctly rounded."""
    matrix, decides = _jacobian(finder, x)
    values = _eigenvalues(finder, x, matrix, _root_error(finder, x, exact))
    signs = set(np.sign(values.real))
    if not decides or 0 in signs:
        kind = "non-hyperbolic"
    elif len(signs) > 1:
        kind = "saddle"
    else:
        kind = "unstable" if 1 in signs else "stable"
    return Stability(values, kind, decides and not np.isinf(values).any())
