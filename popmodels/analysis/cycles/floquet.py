"""Growth of small perturbations along an orbit, kept apart by direction so that no rate drowns in a faster one."""

import functools
from collections.abc import Sequence

import numpy as np

from popmodels.analysis.cycles.collocation import RADAU, STAGES, solve_stages
from popmodels.analysis.linear import NONZERO
from popmodels.compile.jit import jit
from popmodels.compile.system import CompiledSystem
from popmodels.model.functions import choose, floor

REACH = 2.0  # a step may span this many e-foldings or radians; the error is then 1e-8 of the fastest rate
LARGEST_EXPONENT = 700.0  # exp overflows at 709.8
HALVINGS = 30  # of a segment, to 1e-9 of its length; a continuous rate then changes by about as little
LEAST_JUMP = 1e-3  # of a rate's largest value; a steep but continuous switch stays below it
POWER_STEPS = 6  # two to settle and four to measure: the rate only sets the length of a step
SORTING_LAPS = 4  # multipliers a factor 1000 apart are then uncoupled to 1e-12; closer ones can share a product
UNCOUPLED = 1e-11  # an overlap of two groups of directions that is this small is left out, as little above rounding
RATES_JUMP = "the rates jump, so that their derivatives do not tell how perturbations grow"


@functools.cache
def switches(system: CompiledSystem) -> bool:
    """Whether the rates are defined by cases, so that they may have a kink or a jump."""
    return any(rate.has(choose, floor) for rate in system.symbolic.blocks.written)


def jumps(system: CompiledSystem, p: np.ndarray, x: np.ndarray, clock: Sequence[int] = ()) -> bool:
    """Whether the rates are discontinuous on the path through the states ``x``.

    A kink is no jump. Nor is one that the variables ``clock`` make, since no perturbation of the others moves it.
    """
    if not switches(system):
        return False
    a, b = x[:-1], np.where(np.isin(np.arange(system.n), clock), x[:-1], x[1:])
    scale = abs(system.field(x, p)).max(axis=0) + NONZERO
    for _ in range(HALVINGS):  # halve every segment, and keep the half that bends more
        f = system.field(a + np.linspace(0, 1, 5)[:, None, None] * (b - a), p) / scale
        left, right = (abs(f[k] - 2 * f[k + 1] + f[k + 2]).max(axis=1, keepdims=True) for k in (0, 2))
        a, b = np.where(left > right, a, (a + b) / 2), np.where(left > right, (a + b) / 2, b)
    return bool(abs(f[0] - f[-1]).max() > LEAST_JUMP)


@jit
def fastest_rates(matrices: np.ndarray) -> np.ndarray:
    """For each group ``matrices[j]``, about the largest modulus of an eigenvalue, whatever the variables' units."""
    count, group, n, _ = matrices.shape
    out, v, w = np.zeros(count), np.empty(n), np.empty(n)
    for j in range(count):
        for member in range(0, group, 2):
            for i in range(n):
                v[i] = 1.0
            early = norm = 0.0
            for turn in range(POWER_STEPS):  # the power method on the entries' moduli
                for i in range(n):
                    w[i] = 0.0
                    for k in range(n):
                        w[i] += abs(matrices[j, member, i, k]) * v[k]
                norm = 0.0
                for i in range(n):
                    v[i], norm = w[i], norm + w[i]
                early = norm if turn == POWER_STEPS - 5 else early
            out[j] = max(out[j], np.sqrt(np.sqrt(norm / (early + NONZERO))))  # the growth in the last four steps
    return out


def stage_propagators(widths: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """The matrices that carry a perturbation from each step's start to its ``RADAU_NODES``, from the Jacobians there.

    Radau's method damps a direction that is too stiff for the step, where Gauss's would give it a factor near 1.
    """
    n = matrices.shape[2]
    sides = np.empty((len(widths), STAGES, n, n))
    sides[:] = np.eye(n)
    solve_stages(RADAU, widths, np.ascontiguousarray(matrices), sides.reshape(len(widths), -1, n))
    return sides


def propagators(widths: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """The matrix that carries a perturbation over each whole step."""
    return stage_propagators(widths, matrices)[:, -1].copy()


@jit
def carry(steps: np.ndarray, frame: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """Carry the orthonormal rows of ``frame`` through ``steps`` in place, and return the triangular factors.

    If ``flow`` has rows, the frame is turned after step ``j`` until its first vector lies along ``flow[j]``.
    """
    count, n, _ = steps.shape
    factors, image = np.zeros((count, n, n)), np.empty(n)
    for j in range(count):
        for turning in range(2 if len(flow) else 1):
            for c in range(n):
                for i in range(n):
                    image[i] = 0.0 if not turning else frame[c, i] if c else flow[j, i]
                    for k in range(0 if turning else n):
                        image[i] += steps[j, i, k] * frame[c, k]
                for twice in range(2 * c):  # Gram-Schmidt keeps orthogonality only if it is repeated
                    earlier, overlap = twice % c, 0.0
                    for i in range(n):
                        overlap += frame[earlier, i] * image[i]
                    for i in range(n):
                        image[i] -= overlap * frame[earlier, i]
                    factors[j, earlier, c] += 0.0 if turning else overlap
                square = NONZERO
                for i in range(n):
                    square += image[i] ** 2
                for i in range(n):
                    frame[c, i] = image[i] / np.sqrt(square)
                factors[j, c, c] += 0.0 if turning else np.sqrt(square)
    return factors


@jit
def running_products(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The products of the first 0, 1, 2, ... ``steps``, each divided by a number whose logarithm is returned too."""
    count, n, _ = steps.shape
    products, scales = np.zeros((count + 1, n, n)), np.zeros(count + 1)
    for i in range(n):
        products[0, i, i] = 1.0
    for j in range(count):
        norm = NONZERO
        for i in range(n):
            for c in range(n):
                total = 0.0
                for k in range(n):
                    total += steps[j, i, k] * products[j, k, c]
                products[j + 1, i, c], norm = total, max(norm, abs(total))
        scales[j + 1] = scales[j] + np.log(norm)
        for i in range(n):
            for c in range(n):
                products[j + 1, i, c] /= norm
    return products, scales


@functools.cache
def general_frame(n: int) -> np.ndarray:
    """Orthonormal rows that lie in no subspace which a model might keep invariant."""
    return np.ascontiguousarray(np.linalg.qr(np.sin(np.arange(1.0, n * n + 1) ** 2).reshape(n, n))[0])


def multipliers(steps: np.ndarray, flow: np.ndarray, gain: float = 0.0) -> np.ndarray:
    """The eigenvalues of the product of ``steps`` and ``exp(gain)``, without forming it; NaN if a step is not finite.

    If ``flow`` has rows, the one along it comes first. A few turns round the orbit separate multipliers of very
    different size; each group is then multiplied out alone.
    """
    n = steps.shape[1]
    frame = general_frame(n).copy()
    carry(np.eye(n)[None], frame, flow[-1:])
    for _ in range(SORTING_LAPS):
        start = frame.copy()
        factors = carry(steps, frame, flow)
    turn = start @ frame.T
    cuts = [0, *(k for k in range(1, n) if (k == 1 and len(flow)) or abs(turn[k:, :k]).max() < UNCOUPLED), n]
    values: list[complex] = []
    for lo, hi in zip(cuts, cuts[1:], strict=False):
        products, scales = running_products(np.ascontiguousarray(factors[:, lo:hi, lo:hi]))
        block = turn[lo:hi, lo:hi] @ products[-1]
        if not np.isfinite(block).all():
            return np.full(n, np.nan, dtype=complex)
        eigenvalues = np.linalg.eigvals(block) if hi > lo + 1 else block[0]
        values.extend(np.exp(min(scales[-1] + gain, LARGEST_EXPONENT)) * eigenvalues)
    return np.array(values, dtype=complex)
