"""The stable manifold of an equilibrium, traced by orbits that leave it as time runs backwards."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import schur

from popmodels.analysis.equilibria.find import Equilibrium
from popmodels.compile.system import compiled_system
from popmodels.model.errors import ModelError, finite, interval, shorten, unknown
from popmodels.model.model import Model, require_model
from popmodels.model.seasons import require_autonomous
from popmodels.solve.window import Effort, Window
from popmodels.solve.workspace import Array

# Lengths are fractions of the box.
_CURVE_OFFSET = (
    1e-5  # a curve starts this near the equilibrium: the eigenvector is accurate there, and it soon gets away
)
_RING_OFFSET = 1e-3  # a spiral grows slowly, so starts further out; its error there is about the square of this
_RING_ORBITS = 24  # enough for the eye to join them into a surface
_ON_AXIS = 1e-14  # a start this near an invariant axis is on it but for rounding
_AT_REST = 1e-7  # a longer step of Newton's shows that the point is no equilibrium; it is far below either offset
_DEFAULT_ROOM = 2  # the default box reaches this many times a variable's value to either side of it
# An orbit may make a dozen turns as wide as the box, and ends at its edge. The rest is as for a separatrix.
_EFFORT = Effort(points=8000, tolerance=1e-6, patience=2000, reach=0.5)


@dataclass(frozen=True, repr=False)
class Manifold:
    """The starts that tend to an equilibrium.

    Attributes
    ----------
    dimension : int
        1 for a curve, 2 for a surface.
    orbits : list of DataFrame
        Orbits that lie in it, from the equilibrium outwards, with a column for each variable.
    """

    dimension: int
    orbits: list[pd.DataFrame]

    def __repr__(self) -> str:
        return f"A stable manifold of dimension {self.dimension}, traced by {len(self.orbits)} orbits"

    def crossings(self, name: str, value: float) -> pd.DataFrame:
        """The points at which the orbits pass through ``name = value``."""
        variables, value = list(self.orbits[0]), finite(value, "The value")
        if name not in variables:
            raise unknown("variable", name, variables)
        found = []
        for orbit in self.orbits:
            points, height = orbit.to_numpy(), orbit[name].to_numpy() - value
            before = np.flatnonzero((height[:-1] < 0) != (height[1:] < 0))
            share = height[before] / (height[before] - height[before + 1])
            found.append(points[before] + share[:, None] * (points[before + 1] - points[before]))
        return pd.DataFrame(np.concatenate(found), columns=variables)


def departures(window: Window, state: Array, sign: float) -> Array:
    """Starts beside an equilibrium whose orbits leave it in this direction of time: two on a line, or a ring."""
    _, vectors, dimension = schur(sign * window.jacobian(state), sort="rhp")
    if dimension == 1:
        steps = _CURVE_OFFSET * np.array([[1.0], [-1.0]])
    else:
        angles = np.linspace(0, 2 * np.pi, _RING_ORBITS, endpoint=False)
        steps = _RING_OFFSET * np.column_stack([np.cos(angles), np.sin(angles)])
    points = state[window.columns] + steps @ vectors[:, :dimension].T * window.spans
    points[(abs(points) < _ON_AXIS * window.spans) & window.system.invariant[window.columns]] = 0
    starts = np.zeros((len(points), window.system.n))
    starts[:, window.columns] = points
    return starts


def stable_manifold(model: Model, equilibrium: Equilibrium, *, limits: Mapping[str, Any] | None = None) -> Manifold:
    """Trace the starts that tend to an equilibrium. For a saddle between two attractors, they part the basins.

    The manifold must be a curve or a surface. Where its two eigenvalues are real and far apart, the orbits bunch
    along the faster direction and show only part of the surface.

    Parameters
    ----------
    equilibrium
        One of the result of `equilibria`, with no eigenvalue on the imaginary axis.
    limits
        ``(low, high)`` by name: the box at whose edge the orbits end. A density runs by default from zero to three
        times its value at the equilibrium.
    """
    require_autonomous(model, "stable_manifold")
    variables = require_model(model).variables
    if not isinstance(equilibrium, Equilibrium) or tuple(equilibrium.state) != tuple(variables):
        raise ModelError(f"stable_manifold needs one of pm.equilibria(model), not {shorten(equilibrium)}.")
    if not equilibrium.smooth or (equilibrium.eigenvalues.real == 0).any():
        raise ModelError("The eigenvalues do not decide the stable manifold of a non-hyperbolic or non-smooth point.")
    state = np.array(list(equilibrium.state.values()))
    window = Window(model, variables, _box(model, state, limits))
    jacobian, rates = window.jacobian(state), window.system.field(state, window.p) / window.spans
    if not np.linalg.norm(rates) <= _AT_REST * np.linalg.norm(jacobian):
        raise ModelError("This is not an equilibrium of the model at its parameters. Use pm.equilibria(model).")
    dimension = int((np.linalg.eigvals(jacobian).real < 0).sum())
    if dimension not in (1, 2):
        raise ModelError(f"This stable manifold has dimension {dimension}. Only a curve or a surface can be traced.")
    paths = [window.orbit(start, -1.0, _EFFORT) for start in departures(window, state, -1.0)]
    orbits = [pd.DataFrame(window.place(path), columns=list(variables)) for path in paths if len(path) > 1]
    if not orbits:
        raise ModelError("No orbit of the stable manifold could be followed within the limits and the model's domain.")
    return Manifold(dimension, orbits)


def _box(model: Model, state: Array, limits: Mapping[str, Any] | None) -> Array:
    """The limits given, and for the other variables a range about the equilibrium."""
    if not isinstance(limits, Mapping | None):
        raise ModelError(f"limits must map names to (low, high), not {shorten(limits)}.")
    room = _DEFAULT_ROOM * np.where(state != 0, abs(state), abs(state).max() or 1)
    box = np.column_stack([np.where(compiled_system(model).density, 0, state - room), state + room])
    for name, pair in (limits or {}).items():
        if name not in model.variables:
            raise unknown("variable", name, model.variables)
        row = model.variables.index(name)
        box[row] = interval(pair, f"range in limits for {name}")
        if not box[row, 0] <= state[row] <= box[row, 1]:
            raise ModelError(f"The limits for {name} must hold the equilibrium, where {name} = {state[row]:g}.")
    return box
