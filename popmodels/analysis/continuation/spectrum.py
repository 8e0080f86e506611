"""The eigenvalues along a path of equilibria: the tests for its bifurcations, and its stability."""

import numpy as np

from popmodels.analysis.tracing.paths import Path, Problem, Space

# Relative to the terms that make up the Jacobian.
TEST_NOISE = 1e-13  # the rounding error of a test: some hundreds of roundings, from the corrector and the eigenvalues
NEUTRAL = 1e-10  # a real part this small decides no stability; a wide margin over that noise
NEIGHBOUR_SHARE = 1e-3  # of the terms at the next point, the least that counts, since all may vanish at one point

# In the tracer's coordinates.
TANGENT_NOISE = 1e-11  # the rounding error of a unit tangent's entry, where the equations are well conditioned
STANDSTILL = 1e-8  # a parameter that moves less along a whole path is constant: ten times the tracer's tolerance


class Spectrum:
    """The real parts of the eigenvalues along a path, in order of size, as tests for bifurcations.

    Unlike determinants these see eigenvalues that cross together, and never take a neutral saddle for a Hopf point.
    Those that are zero all along the path, as beside a line of equilibria, are set aside.

    Attributes
    ----------
    axis
        The parameter's coordinate.
    idle, within
        How many eigenvalues within the face are set aside, and how many are not.
    rough
        For each absent species, whether its growth rate depends on how the face is approached.
    neutral
        For each test of an eigenvalue, whether it says nothing on this path.
    vertical
        Whether the path is a line of equilibria at one value of the parameter.
    """

    def __init__(self, problem: Problem, path: Path) -> None:
        self.problem, self.axis, inside = problem, problem.free[-1], int(problem.face.sum())
        self.path, self.on_path = path, self._solve(path.v)
        zero = np.abs(self.on_path[0].real) <= NEUTRAL * self.on_path[1]
        self.idle = int(zero[:, :inside].sum(axis=1).min())
        self.within = inside - self.idle
        self.rough = problem.space.invasion(path.v[len(path.v) // 2, None], problem.face)[1]
        self.neutral = np.append(np.zeros(self.within, dtype=bool), zero[:, inside:].all(axis=0) | self.rough)
        slope, reach = np.median(np.abs(path.t[:, self.axis])), np.ptp(path.v[:, self.axis])
        self.vertical = bool(slope < TANGENT_NOISE and reach < STANDSTILL)

    def _solve(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        face = self.problem.face
        jacobian, growth, size = self.problem.space.linearise(v, face)
        values = np.concatenate([np.sort(np.linalg.eigvals(jacobian)), growth], axis=1)  # real or complex
        size[:, face] = size[:, face].max(axis=1, initial=0, keepdims=True)
        return values, size[:, np.argsort(~face, kind="stable")]

    def eigenvalues(self, v: np.ndarray, idle: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Those within the face by real part, less ``idle``, then absent species' growth rates; and their scales."""
        values, size = self.on_path if v is self.path.v else self._solve(v)
        if idle:
            moving = np.sort(np.abs(values[:, : self.within + idle].real).argsort(axis=1)[:, idle:])
            values = np.hstack([np.take_along_axis(values, moving, axis=1), values[:, self.within + idle :]])
        return values, size[:, idle:]

    def __call__(self, v: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The real parts that move, and last the parameter's rate of change, which is zero at a fold."""
        values, size = self.eigenvalues(v, self.idle)
        noise = np.where(self.neutral, np.inf, TEST_NOISE * size)
        turn_noise = np.full((len(v), 1), np.inf if self.vertical else TANGENT_NOISE)
        return np.hstack([values.real, t[:, [self.axis]]]), np.hstack([noise, turn_noise])

    def stability(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At each point of a path, the class of the equilibrium and its number of unstable directions."""
        real, size = (each.real.copy() for each in self.eigenvalues(v))
        if self.rough.any():
            real[:, -len(self.rough) :] = self.problem.space.invasion(v, self.problem.face)[0]
            size[:, -len(self.rough) :] = 0.0
        before, after = np.vstack([size[:1], size[:-1]]), np.vstack([size[1:], size[-1:]])
        size = np.fmax(size, NEIGHBOUR_SHARE * np.fmax(before, after))
        up, down = (real > NEUTRAL * size).sum(axis=1), (real < -NEUTRAL * size).sum(axis=1)
        undecided = (up + down < real.shape[1]) | self.rough.any()
        classes = np.where(up == 0, "stable", np.where(down == 0, "unstable", "saddle"))
        return np.where(undecided, "non-hyperbolic", classes), up


def critical_pair(space: Space, v: np.ndarray, face: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The product of the two eigenvalues whose sum is nearest zero, and its rounding error.

    It is ``omega ** 2`` at a Hopf point, zero at a Bogdanov-Takens point and negative at a neutral saddle.
    """
    jacobian, _, size = space.linearise(v, face)
    eigenvalues = np.linalg.eigvals(jacobian)
    first, second = (eigenvalues[:, each] for each in np.triu_indices(face.sum(), 1))
    product = (first * second)[np.arange(len(v)), np.abs(first + second).argmin(axis=1)]
    return product.real, TEST_NOISE * size[:, face].max(axis=1) * np.abs(eigenvalues).max(axis=1)
