"""The eigenvalues along a path of equilibria: the tests for its bifurcations, and its stability."""

import numpy as np

from popmodels.analysis.continuation.eigenvalues import Eigenvalues, depend_on_approach, eigenvalues, invading_alone
from popmodels.analysis.tracing.paths import Path, Problem
from popmodels.analysis.tracing.space import NEAR_ZERO

# In the tracer's coordinates.
TANGENT_NOISE = 1e-11  # the rounding error of a unit tangent's entry, where the equations are well conditioned
STANDSTILL = 1e-8  # a parameter that moves less along a whole path is constant: ten times the tracer's tolerance


def _joined(populations: list[tuple[int, ...]]) -> list[tuple[int, ...]]:
    """The populations, with those that share a variable made one."""
    groups: list[set[int]] = []
    for members in map(set, populations):
        touched = [group for group in groups if group & members]
        groups = [*(group for group in groups if group not in touched), members.union(*touched)]
    return [tuple(sorted(group)) for group in groups]


def _side_by_side(parts: list[Eigenvalues]) -> Eigenvalues:
    if len(parts) == 1:
        return parts[0]
    return Eigenvalues(*(np.concatenate(each, axis=1) for each in zip(*parts, strict=True)))


class Spectrum:
    """The real parts of the eigenvalues along a path, in order of size within each block, as tests for bifurcations.

    Unlike determinants these see eigenvalues that cross together, and never take a neutral saddle for a Hopf point.
    Those that are zero all along the path, as beside a line of equilibria, are set aside.

    Attributes
    ----------
    axis
        The parameter's coordinate.
    zero
        For each variable, whether it is a density that is zero all along, though it is in no absent population.
    blocks
        The variables of the face, and then those of each absent population. The Jacobian is triangular in these.
    rough
        For each block, whether its eigenvalues depend on how the face is approached.
    idle
        For each block, how many of its eigenvalues are set aside.
    block_of
        For each test of an eigenvalue, its block.
    vertical
        Whether the path is a line of equilibria at one value of the parameter.
    """

    def __init__(self, problem: Problem, path: Path) -> None:
        self.space, self.face, self.axis, self.path = problem.space, problem.face, problem.free[-1], path
        self.zero = self.face & self.space.system.density & (path.v[:, : self.space.n] < NEAR_ZERO).all(axis=0)
        self.blocks, self.rough = self._blocks(path.v[len(path.v) // 2])
        self.on_path = eigenvalues(self.space, path.v, self.face, self.blocks)
        self._latest = path.v.tobytes(), self.on_path
        self.idle = [
            len(block) if rough else int((found.clearness <= 1).sum(axis=1).min())
            for block, rough, found in zip(self.blocks, self.rough, self.on_path, strict=True)
        ]
        self.block_of = np.repeat(range(len(self.blocks)), np.subtract(list(map(len, self.blocks)), self.idle))
        still = np.ptp(path.v[:, self.axis]) < STANDSTILL
        self.vertical = bool(still and np.median(np.abs(path.t[:, self.axis])) < TANGENT_NOISE)
        self._moving_on_path = self._moving(self.on_path)

    def _blocks(self, v: np.ndarray) -> tuple[list[tuple[int, ...]], list[bool]]:
        """Densities that are zero all along stay in the face's block, unless they are rough and would spoil it."""
        absent = _joined(self.space.absent(self.face))
        present, zero = (tuple(np.flatnonzero(each).tolist()) for each in (self.face & ~self.zero, self.zero))
        if not absent and not zero:
            return [present], [False]
        *rough, spoils = depend_on_approach(self.space, self._cleared(v), self.face, [*absent, zero])
        if spoils:
            return [present, *absent, zero], [False, *rough, True]
        return [tuple(sorted(present + zero)), *absent], [False, *rough]

    def _cleared(self, v: np.ndarray) -> np.ndarray:
        """``v`` without the corrector's rounding in the densities that are zero, on whose ratios a rate may depend."""
        cleared = v.copy()
        cleared[..., np.flatnonzero(self.zero)] = 0.0
        return cleared

    def _by_block(self, v: np.ndarray) -> list[Eigenvalues]:
        if v is self.path.v:
            return list(self.on_path)
        if v.tobytes() != self._latest[0]:  # the two tests of a Hopf pair ask for the same points
            self._latest = v.tobytes(), eigenvalues(self.space, v, self.face, self.blocks)
        return list(self._latest[1])

    def moving(self, v: np.ndarray) -> Eigenvalues:
        """The eigenvalues that are not set aside."""
        return self._moving_on_path if v is self.path.v else self._moving(self._by_block(v))

    def _moving(self, by_block: list[Eigenvalues]) -> Eigenvalues:
        parts = zip(by_block, self.idle, strict=True)
        return _side_by_side([self._without_idle(found, idle) if idle else found for found, idle in parts])

    def _without_idle(self, found: Eigenvalues, idle: int) -> Eigenvalues:
        # A line's own eigenvalue is zero outright, which tells it from a Hopf pair that is crossing the axis.
        size = np.abs(found.values) if self.vertical and idle == 1 else found.clearness
        return found.chosen(np.sort(size.argsort()[:, idle:]))

    def __call__(self, v: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The real parts that move, and last the parameter's rate of change, which is zero at a fold."""
        values, noise, _ = self.moving(v)
        turn_noise = np.full((len(v), 1), np.inf if self.vertical else TANGENT_NOISE)
        return np.concatenate([values.real, t[:, self.axis, None]], axis=1), np.concatenate([noise, turn_noise], axis=1)

    def stability(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At each point of a path, the class of the equilibrium and its number of unstable directions."""
        parts = self._by_block(v)
        for k in np.flatnonzero(self.rough):
            alone = invading_alone(self._cleared(v), self.blocks[k])
            (parts[k],) = eigenvalues(self.space, alone, self.face & ~self.zero, [self.blocks[k]])
        found = _side_by_side(parts)
        signs = np.sign(found.values.real) * (found.clearness > 1)
        for end in (0, -1):
            if self.path.ends[end] == "left-feasible" and (self.space.face(v[end]) < self.face).any():
                signs[end, found.clearness[end].argmin()] = 0  # a population vanishes here, so one is zero
        up, down = (signs > 0).sum(axis=1), (signs < 0).sum(axis=1)
        undecided = (up + down < self.space.n) | any(self.rough)
        down -= len(self.space.totals)  # each total that is held adds a negative eigenvalue
        classes = np.where(up == 0, "stable", np.where(down == 0, "unstable", "saddle"))
        return np.where(undecided, "non-hyperbolic", classes), up
