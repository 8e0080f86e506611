"""Trapping regions: ellipsoids round stable equilibria that a trajectory can enter but not leave."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_continuous_lyapunov

from popmodels.analysis.attractors.classifier import EQUILIBRIUM, classify, unresolved
from popmodels.compile.system import compiled_system
from popmodels.ensemble.lanes import TRAPPED, advance
from popmodels.ensemble.store import Columns
from popmodels.model.coordinates import PLAIN, ROOT, ROOT_DEGREE, Coordinates
from popmodels.model.model import Model, parameter_vector
from popmodels.solve.workspace import Array

# The relative radii that are tried: from just beyond the classifier's own reach, then finely where regions tend to end.
_RADII = np.array([0.002, 0.01, *np.geomspace(0.03, 3, 16)])
_DIRECTIONS = 4  # tried on each, times 4^n, which keeps their spacing about the same in any dimension
_SAFETY = 0.9  # of the last radius that passed, for what lies between the directions
_MISSING = 1e-150  # the density at which slopes are read for an absent species: no effect, and its square is a float
_RARE_EFFECT = 0.1  # an absent species' unit changes the others' rates by this share of the fastest: nearly linear
_FLATTEST = 1e-12  # the least ratio of the Lyapunov matrix's eigenvalues; below it, rounding may hide a negative one
_STEPS = 512  # a member that is not caught in so many is probably bound elsewhere, and goes to the classifier
_FOREVER = 1e200  # a duration that leaves it to the steps to end a run


def _lyapunov_shape(model: Model, centre: Array) -> tuple[Array, Array] | None:
    """Units, and a matrix such that ``|shape @ y|`` falls in the linearisation, for displacements ``y`` in them."""
    system = compiled_system(model)
    unit = np.where(centre == 0, 1, abs(centre))
    x = np.where(system.density & (centre == 0), _MISSING, centre)
    matrix = system.jacobian(x, parameter_vector(model)) * unit / unit[:, None]
    if not np.isfinite(matrix).all() or (eigenvalues := np.linalg.eigvals(matrix)).real.max() >= 0:
        return None
    # A variable that is zero at the centre has no size of its own; its effect on the others gives it one.
    fastest = abs(eigenvalues).max()
    effect = abs(matrix[centre != 0]).sum(0) / fastest
    scale = np.where((centre == 0) & (effect > 0), _RARE_EFFECT / effect, 1)
    matrix = matrix * scale / scale[:, None]
    levels, axes = np.linalg.eigh(solve_continuous_lyapunov(matrix.T / fastest, -np.eye(system.n)))
    if not levels[0] > _FLATTEST * levels[-1]:
        return None
    return unit * scale, (axes * np.sqrt(levels / levels[0])).T


def trapping_region(model: Model, centre: Array) -> Array | None:
    """A level set of a quadratic Lyapunov function, in the form that `advance` takes, if there is one.

    The function comes from the linearisation. The level is the highest up to which the full equations make it fall in
    every one of several hundred directions, less a margin.
    """
    if (found := _lyapunov_shape(model, centre)) is None:
        return None
    system, p, n, (unit, shape) = compiled_system(model), parameter_vector(model), len(centre), found
    rooted, absent = system.logged & (centre > 0), system.density & (centre == 0)
    coordinates = Coordinates(np.where(rooted, ROOT, PLAIN))  # those of the lanes, in which the region is an ellipsoid
    origin = coordinates.encode(centre)
    unit = np.where(rooted, origin / ROOT_DEGREE, unit)

    directions = np.random.default_rng(0).normal(size=(_DIRECTIONS * 4**n, n)) @ np.linalg.inv(shape).T
    directions[:, absent] = abs(directions[:, absent])
    directions /= np.linalg.norm(directions @ shape.T, axis=1, keepdims=True)
    z = origin + unit * _RADII[:, None, None] * directions
    x = coordinates.decode(z)
    velocity = system.growth(x, p) * np.where(system.invariant, x, 1) / (coordinates.stretch(z) * unit)
    falls = (np.einsum("di,rdi->rd", directions @ shape.T @ shape, velocity) < 0).all(1)
    feasible = system.inside(x, p).all(1) & ((x > 0) | ~system.density).all((1, 2))
    radii = _RADII[np.logical_and.accumulate(falls & feasible)]
    if not len(radii):
        return None
    shape /= unit * (_SAFETY * radii[-1])
    return np.vstack([origin, shape.T @ shape])


def classify_with_regions(
    regions: Array,
    centres: Array,
    model: Model,
    rtol: float,
    max_steps: int,
    x: Array,
    p: Array,
    stop: NDArray[np.int64],
) -> Columns:
    """As `classify`, but a member that soon enters one of the ``regions`` ends at its centre without further tests."""
    system, steps = compiled_system(model), min(_STEPS, max_steps)
    leg = advance(model, system.coordinates.encode(x), p, _FOREVER, rtol, stop, steps=steps, traps=regions)
    which, results = (leg.status - TRAPPED).clip(0), unresolved(*x.shape)
    results["x"], results["survives"] = centres.take(which, 0), ((centres > 0) | ~system.density).take(which, 0)
    results["regime"][:], results["t_end"] = EQUILIBRIUM, leg.t
    if len(free := np.flatnonzero(leg.status < TRAPPED)):
        for name, column in classify(model, rtol, max_steps, x[free], p[free], stop).items():
            results[name][free] = column
    return results
