"""The eigenvalues at equilibria, each with its own error, so that a slow one is not lost beside a fast one.

An eigenvalue with the left and right eigenvectors ``y`` and ``x``, where ``y @ x = 1``, moves by ``y @ E @ x`` when the
Jacobian moves by ``E``. That depends on the units of neither the variables nor time. Two kinds of ``E`` count: the
rounding of each entry, and the effect of small errors in the state and the parameters.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from popmodels.analysis.linear import NONZERO
from popmodels.analysis.tracing.paths import Space

# Relative errors.
ENTRY_NOISE = 1e-15  # of an entry of the Jacobian: a few roundings
TEST_NOISE = 1e-13  # of the state, and of whatever is computed from it: some hundreds of roundings, by the corrector
# A real part decides no stability within these wider margins.
ENTRY_MARGIN = 1e-14  # which leaves five digits of a growth rate beside an exchange that is 1e9 times faster
NEUTRAL = 1e-10  # near a branch point the state is known no better

NUDGE = 1e-7  # the relative change by which the state's effect is measured: linear, and well clear of rounding
NUDGES = 3  # in as many directions, so that the effect does not cancel by chance in all
SPLIT = 1e-7  # of the Jacobian's size, the most noise: rounding splits a double eigenvalue by its square root

# Invasion by one population at a time.
INVADER = 1e-60  # far too rare to affect a rate, yet far commoner than the other absent populations, at TINY
SAME_RATE = 1e-12  # relative, between approaches: above rounding, and below the growth beside an exchange 1e9 as fast
SAME_ZERO = 1e-20  # rates that vanish with INVADER, even as its square root, differ by less

Block = Sequence[int]  # variables whose part of the Jacobian has some of its eigenvalues


class Eigenvalues(NamedTuple):
    """A row for each equilibrium: eigenvalues, their errors, and the margins within which they count as zero."""

    values: np.ndarray
    noise: np.ndarray
    margin: np.ndarray

    @property
    def clearness(self) -> np.ndarray:
        """The size of each real part, in margins."""
        return np.abs(self.values.real) / (self.margin + NONZERO)

    def chosen(self, columns: np.ndarray) -> "Eigenvalues":
        """Those in each row's own ``columns``."""
        rows = np.arange(len(columns))[:, None]
        return Eigenvalues(self.values[rows, columns], self.noise[rows, columns], self.margin[rows, columns])


@functools.cache
def _nudges(size: int) -> np.ndarray:
    """No change, and then relative changes in no special directions."""
    return NUDGE * np.sin(np.outer(np.arange(NUDGES + 1), np.arange(1, size + 1) ** 2))[:, None]


def eigenvalues(space: Space, v: np.ndarray, face: np.ndarray, blocks: Sequence[Block]) -> list[Eigenvalues]:
    """Those of each block at each row of ``v``, by rising real part."""
    z, stretch = space.arguments(v), space.stretch(v)
    reach = z.copy()
    reach[:, space.positions] = stretch
    reach[:, : space.n] *= face
    nudged = (z + _nudges(z.shape[1]) * reach).reshape(-1, z.shape[1])
    np.maximum(nudged[:, : space.n], space.least, out=nudged[:, : space.n])
    matrices = space.jacobian(nudged, face).reshape(NUDGES + 1, len(v), space.n, space.n)
    matrices *= stretch[:, None, : space.n] / stretch[:, : space.n, None]
    matrices[1:] = (matrices[1:] - matrices[0]) / NUDGE
    return [_of_block(matrices.take(block, axis=2).take(block, axis=3)) for block in blocks]


def _of_block(matrices: np.ndarray) -> Eigenvalues:
    """From a stack of Jacobians, followed by their slopes in each direction."""
    a, slopes = matrices[0], matrices[1:]
    if a.shape[1] <= 1:
        values = a.diagonal(axis1=1, axis2=2)
        return _with_errors(values, np.abs(values), slopes.diagonal(axis1=2, axis2=3), np.inf)
    values, right = np.linalg.eig(np.where(np.isfinite(a), a, 0.0))
    try:
        left = np.linalg.inv(right).swapaxes(1, 2)
    except np.linalg.LinAlgError:  # a chain of equal rates has too few eigenvectors
        left = np.linalg.pinv(right).swapaxes(1, 2)
    size = np.abs(matrices).sum(axis=3).max(axis=0).max(axis=1)[:, None]
    terms = (np.abs(left) * (np.abs(a) @ np.abs(right))).sum(axis=1)

    # LAPACK's error is a share of the fastest rate. One step of Rayleigh's quotient leaves only each one's own.
    step = (left * (a @ right - right * values[:, None])).sum(axis=1)
    values = values + np.where(np.abs(step) < TEST_NOISE * size, step, 0)
    found = _with_errors(values, terms, (left * (slopes @ right)).sum(axis=2), SPLIT * size)
    return found.chosen(values.argsort(axis=1))


def _with_errors(values: np.ndarray, terms: np.ndarray, slopes: np.ndarray, most: np.ndarray | float) -> Eigenvalues:
    effect = np.fmax.reduce(np.abs(slopes), axis=0, initial=0)
    noise, margin = ENTRY_NOISE * terms + TEST_NOISE * effect, ENTRY_MARGIN * terms + NEUTRAL * effect
    return Eigenvalues(values, np.fmin(noise, most), np.fmin(margin, most))


def within_face(space: Space, v: np.ndarray, face: np.ndarray) -> Eigenvalues:
    """The eigenvalues in the directions of the face."""
    return eigenvalues(space, v, face, [np.flatnonzero(face).tolist()])[0]


def invading_alone(v: np.ndarray, block: Block) -> np.ndarray:
    """The rows of ``v`` with a trace of the variables ``block``."""
    alone = v.copy()
    alone[:, list(block)] = INVADER
    return alone


def depend_on_approach(space: Space, v: np.ndarray, face: np.ndarray, blocks: Sequence[Block]) -> list[bool]:
    """For each absent block, whether its slopes at the point ``v`` have no limit as all that is absent becomes rare.

    They have none where the field has no derivative, as at the origin of a ratio-dependent model.
    """
    trials = np.vstack([v[None], *(invading_alone(v[None], block) for block in blocks)])
    matrices = space.jacobian(space.arguments(trials), face)
    differs = np.ptp(matrices, axis=0) > SAME_RATE * np.abs(matrices).max(axis=0) + SAME_ZERO
    return [bool(differs[list(block)][:, list(block)].any()) for block in blocks]


def critical_pair(space: Space, v: np.ndarray, face: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The product of the two eigenvalues whose sum is nearest zero, and its rounding error.

    It is ``omega ** 2`` at a Hopf point, zero at a Bogdanov-Takens point and negative at a neutral saddle.
    """
    found, pairs = within_face(space, v, face), np.transpose(np.triu_indices(face.sum(), 1))
    sums = np.abs(found.values[:, pairs].sum(axis=2)) / (found.margin[:, pairs].sum(axis=2) + NONZERO)
    values, noise, _ = found.chosen(pairs[sums.argmin(axis=1)])
    return values.prod(axis=1).real, (np.abs(values) * noise[:, ::-1]).sum(axis=1) + noise.prod(axis=1)
