"""Trapping regions: ellipsoids round stable equilibria that a trajectory can enter but not leave."""

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from popmodels.compile.system import compiled_system
from popmodels.ensemble.lane_step import ROOT
from popmodels.model.model import Model, parameter_vector
from popmodels.solve.workspace import Array

_RADII = np.array([0.002, 0.01, *np.geomspace(0.03, 3, 16)])


def trap(model: Model, centre: Array) -> Array | None:
    """A level set of a quadratic Lyapunov function, in the form that ``solve.lanes.advance`` takes, if there is one.

    The function comes from the linearisation. The level is the highest up to which the full equations make it fall in
    every one of several hundred directions, less a margin.
    """
    system, n = compiled_system(model), len(centre)
    rooted, absent = system.invariant & (centre > 0), system.density & (centre == 0)
    unit = np.where(centre == 0, 1, abs(centre))
    matrix = system.jacobian(np.where(absent, 1e-150, centre), parameter_vector(model)) * unit / unit[:, None]
    if not np.isfinite(matrix).all() or (eigenvalues := np.linalg.eigvals(matrix)).real.max() >= 0:
        return None
    # A variable that is zero at the centre has no size of its own; its effect on the others gives it one.
    effect = abs(matrix[centre != 0]).sum(0) / abs(eigenvalues).max()
    scale = np.where((centre == 0) & (effect > 0), 0.1 / effect, 1)
    matrix, unit = matrix * scale / scale[:, None], unit * scale
    levels, axes = np.linalg.eigh(solve_continuous_lyapunov(matrix.T / abs(eigenvalues).max(), -np.eye(n)))
    if not levels[0] > 1e-12 * levels[-1]:
        return None
    shape = (axes * np.sqrt(levels / levels[0])).T  # |shape @ y| is the radius of a relative displacement y

    directions = np.random.default_rng(0).normal(size=(4 * 4**n, n)) @ np.linalg.inv(shape).T
    directions[:, absent] = abs(directions[:, absent])
    directions /= np.linalg.norm(directions @ shape.T, axis=1, keepdims=True)
    y = _RADII[:, None, None] * directions
    x = np.where(rooted, centre * (1 + y / ROOT) ** ROOT, centre + unit * y)
    velocity = system.growth(x, parameter_vector(model)) * np.where(
        rooted, 1 + y / ROOT, np.where(system.invariant, x, 1) / unit
    )
    falls = (np.einsum("di,rdi->rd", directions @ shape.T @ shape, velocity) < 0).all(1)
    inside = (system.margin(x, parameter_vector(model)) > 0).all((1, 2)) & ((x > 0) | ~system.density).all((1, 2))
    radii = _RADII[np.logical_and.accumulate(falls & inside)]
    if not len(radii):
        return None
    origin = np.where(rooted, abs(centre) ** (1 / ROOT), centre)
    shape /= np.where(rooted, origin / ROOT, unit) * (0.9 * radii[-1])
    return np.vstack([origin, shape.T @ shape])
