"""The eigenvalues at a root and its class, trusting a sign only if it outlasts the errors in the root and the rates."""

from collections.abc import Iterator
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
BATCH = 50_000  # entries of the Jacobians that are classified at once: enough to hide Python's cost, in a few megabytes


class Stability(NamedTuple):
    """The fields of an `Equilibrium` that the linearisation gives."""

    eigenvalues: np.ndarray
    kind: str
    smooth: bool


def _jacobians(finder: RootFinder, xs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Jacobian at each state, and whether it tells the stability."""
    matrices, decides = finder.system.jacobian(xs, finder.p), np.ones(len(xs), bool)
    for k in np.flatnonzero(~np.isfinite(matrices).all(axis=(1, 2))):
        matrices[k], decides[k] = _limit(finder, xs[k], matrices[k])
    return matrices, decides


def _limit(finder: RootFinder, x: np.ndarray, matrix: np.ndarray) -> tuple[np.ndarray, bool]:
    """A Jacobian with limits along the axes where its formula fails, and whether it tells the stability.

    These count only if the limit from inside agrees. A per-capita rate may still be infinite, as in Gompertz growth.
    """
    kernel = finder.system.jacobian
    inside, further = (kernel(np.where(x == 0, small, x), finder.p) for small in (TINY, TINY**0.5))
    for j in np.flatnonzero(~np.isfinite(matrix).all(axis=0)):
        column = kernel(np.where((x == 0) & (np.arange(finder.n) == j), TINY, x), finder.p)[:, j]
        matrix[:, j] = np.where(np.isfinite(column), column, inside[:, j])
    infinite = np.abs(inside) > DIVERGES * np.abs(further) + NO_SLOPE
    per_capita = np.diag(finder.invariant & (x == 0))
    agrees = np.where(infinite, per_capita & (matrix * inside > 0), np.isclose(matrix, inside, SAME_LIMIT, NO_SLOPE))
    matrix = np.where(infinite, np.sign(matrix) * INFINITE, matrix)
    return np.nan_to_num(matrix, posinf=INFINITE, neginf=-INFINITE), bool(agrees.all())


def _root_errors(finder: RootFinder, xs: np.ndarray, exact: bool) -> np.ndarray:
    """How far off each root may be: by rounding and, if it was searched for, by the rates' over the weakest slope."""
    errors = ROUNDING * np.abs(xs)
    for k in () if exact else np.flatnonzero(xs.any(axis=1)):
        _, singular, directions = np.linalg.svd(finder.slopes(xs[[k]])[0], full_matrices=False)
        errors[k] += np.abs(xs[k]) * directions[-1] * 2 * EPS / max(singular[-1], LEAST_SLOPE)
    return errors


def _eigenvalues(finder: RootFinder, xs: np.ndarray, matrices: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Those of each Jacobian, by falling real part. A real part whose sign some trial changes is zero.

    A trial is the Jacobian at the root plus or minus its error, with the rounding of each rate added to its diagonal
    or taken from it.
    """
    above, below = _jacobians(finder, np.concatenate([xs + errors, xs - errors]))[0].reshape(2, *matrices.shape)
    # Each variable's own pace sets its tolerance, so a slow species beside a fast one is still classified.
    pace = np.sqrt(np.abs(matrices * matrices.swapaxes(1, 2))).sum(axis=2)
    pace += np.where(finder.invariant, finder.terms(xs), 0)
    shift = ROUNDING * np.where(pace < np.inf, pace, 0)[:, None] * np.eye(finder.n)
    trials = [above + shift, below - shift]
    if finder.n <= ALL_TRIALS:
        trials += [above - shift, below + shift]
    order = np.argsort(-pace)  # fastest first, which keeps the small eigenvalues accurate
    arranged = np.array([matrices, *trials])[:, np.arange(len(xs))[:, None, None], order[..., None], order[:, None]]
    spectra = np.linalg.eigvals(arranged).astype(complex)
    spectra = -np.sort(-(own_exponents(finder.model, spectra) if finder.system.symbolic.totals else spectra))
    values = spectra[0].copy()
    values.real[(np.sign(spectra.real) != np.sign(values.real)).any(axis=0)] = 0
    infinite = np.abs(values) > INFINITE_RATE
    values[infinite] = np.copysign(np.inf, values.real[infinite])
    return values


def _classified(values: np.ndarray, decides: bool) -> Stability:
    signs = set(np.sign(values.real).tolist())
    if not decides or 0 in signs:
        kind = "non-hyperbolic"
    elif len(signs) > 1:
        kind = "saddle"
    else:
        kind = "unstable" if 1 in signs else "stable"
    return Stability(values, kind, decides and not np.isinf(values).any())


def classify_stability(finder: RootFinder, roots: np.ndarray, exact: bool) -> Iterator[Stability]:
    """The stability of each root. They are ``exact`` if they come from the algebra, correctly rounded."""
    count = max(1, BATCH // finder.n**2)
    for xs in (roots[k : k + count] for k in range(0, len(roots), count)):
        matrices, decides = _jacobians(finder, xs)
        values = _eigenvalues(finder, xs, matrices, _root_errors(finder, xs, exact))
        yield from map(_classified, values, decides.tolist())
