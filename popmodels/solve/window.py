"""Orbits as curves in a box, forward or back in time, with points spaced by length and no record of time.

Lengths are fractions of the box, which is some 400 pixels wide on a screen.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from popmodels.compile.jit import call, jit
from popmodels.compile.system import compiled_system
from popmodels.model.model import Model, parameter_vector
from popmodels.solve.workspace import Array

# Steps along an orbit
_FIRST_STEP = 1e-4  # short enough for any tolerance; the steps soon grow
_LONGEST_STEP = 0.01  # four pixels, so that a curve shows no corners
_POINT_SPACING = 0.003  # a pixel; closer points are not kept
_MAX_ATTEMPTS = 200_000  # a last guard, which bounds the time spent on one stiff orbit
_LEAST_SCALE = 1e-300  # keeps the relative error of a variable at zero from being 0/0
# The usual control of a step's size: aim below the tolerance, and neither grow nor shrink too much at once.
_SAFETY, _MOST_GROWTH, _MOST_SHRINKAGE = 0.8, 4.0, 0.2
_HOPELESS_ERROR = 100.0  # tolerances; from about here on the formula would shrink the step by more than that

# Bogacki and Shampine's pair: the weights of the earlier slopes in each later stage.
_STAGES = ((0.5, 0.0, 0.0), (0.0, 0.75, 0.0), (2 / 9, 1 / 3, 4 / 9))


class Effort(NamedTuple):
    """How far and how closely an orbit is followed."""

    points: int  # the most that are kept
    tolerance: float  # of one step, relative to each variable
    patience: int  # attempts without moving on by a point, after which the orbit counts as at rest
    reach: float  # from the box's centre


@jit
def _attempt(
    field: int, p: Array, x: Array, y: Array, k: Array, h: float, columns: Any, spans: Array, tolerance: float
) -> float:
    """Step from ``x``, whose slope is ``k[0]``, to ``y``, whose slope is ``k[3]``. It is good if the result is <= 1."""
    for stage in range(3):
        a, b, c = _STAGES[stage]
        for m in columns:  # a slope with no weight is left from the last attempt, and may be NaN
            y[m] = x[m] + h * (a * k[0, m] + (b * k[1, m] if b else 0.0) + (c * k[2, m] if c else 0.0))
        call(field, y, p, k[stage + 1])
    length = error = 0.0
    for axis, m in enumerate(columns):
        length += abs(y[m] - x[m]) / spans[axis]
        estimate = h * (-5 / 72 * k[0, m] + k[1, m] / 12 + k[2, m] / 9 - k[3, m] / 8)
        error += abs(estimate) / (tolerance * min(spans[axis], abs(x[m]) + abs(y[m]) + _LEAST_SCALE))
    return error + (length / _LONGEST_STEP) ** 3  # cubed like the step's own error, so that one control serves both


@jit
def _in_domain(margins: Array, strict: Array) -> bool:
    """`CompiledSystem.inside`, for compiled code."""
    for m in range(len(margins)):  # noqa: SIM110  (numba compiles no generator expressions)
        if not (margins[m] > 0 if strict[m] else margins[m] >= 0):
            return False
    return True


@jit
def _follow(
    field: int, margin: int, strict: Array, p: Array, x: Array, columns: Any, lows: Array, spans: Array, sign: float,
    taken: Array, effort: Any,
) -> Array:  # fmt: skip
    """The loop of `Window.orbit`."""
    (most_points, tolerance, patience, reach), cells = effort, len(taken)
    path, y, k = np.zeros((most_points, len(columns))), x.copy(), np.empty((4, len(x)))
    margins = np.empty(len(strict))
    call(field, x, p, k[0])
    speed = 0.0
    for axis, m in enumerate(columns):
        speed += abs(k[0, m]) / spans[axis]
    h = sign * _FIRST_STEP / speed
    count = idle = 0
    for _ in range(_MAX_ATTEMPTS):
        call(margin, x, p, margins)
        if not _in_domain(margins, strict):
            break
        here, moved, is_near = path[count], 0.0, True
        for axis, m in enumerate(columns):
            here[axis] = (x[m] - lows[axis]) / spans[axis]
            moved += abs(here[axis] - path[count - 1, axis])
            is_near = is_near and abs(here[axis] - 0.5) <= reach
        idle += 1
        if count == 0 or moved > _POINT_SPACING:
            count, idle = count + 1, 0
        if not is_near or idle > patience or count == most_points:
            break
        if cells and taken[min(int(here[0] * cells), cells - 1), min(int(here[1] * cells), cells - 1)]:
            break
        error = _attempt(field, p, x, y, k, h, columns, spans, tolerance)
        if error <= 1:
            for m in columns:
                x[m], k[0, m] = y[m], k[3, m]
        h *= min(_MOST_GROWTH, _SAFETY * error ** (-1 / 3)) if error < _HOPELESS_ERROR else _MOST_SHRINKAGE
    return path[:count]


class Window:
    """A model's flow in the ``box`` of some variables, a row (low, high) for each, with every other one at zero."""

    def __init__(self, model: Model, names: Sequence[str], box: Array) -> None:
        self.system, self.p = compiled_system(model), np.array(parameter_vector(model))
        self.box = np.array(box, dtype=float)
        self.lows, self.spans = self.box[:, 0].copy(), self.box[:, 1] - self.box[:, 0]
        self.columns = np.array([model.variables.index(name) for name in names])

    def place(self, fractions: Array) -> Array:
        """The coordinates of points given as fractions of the box."""
        return self.lows + fractions * self.spans

    def states(self, fractions: Array) -> Array:
        """The same points with all the model's variables."""
        states = np.zeros((*fractions.shape[:-1], self.system.n))
        states[..., self.columns] = self.place(fractions)
        return states

    def jacobian(self, state: Array) -> Array:
        """The Jacobian for fractions of the box."""
        block = self.system.jacobian(state, self.p)[np.ix_(self.columns, self.columns)]
        return block * self.spans / self.spans[:, None]

    def orbit(self, state: Array, sign: float, effort: Effort, taken: Array | None = None) -> Array:
        """The orbit of ``state``, forward or back by ``sign``, as fractions of the box.

        It ends outside the domain, at rest, at a limit of ``effort``, or in a cell that ``taken`` marks, which is a
        square grid over a box of two variables. Matplotlib's streamplot is far slower and sees only a grid.
        """
        equations = self.system.field.address, self.system.margin.address, self.system.strict, self.p
        taken = np.zeros((0, 0)) if taken is None else taken
        return _follow(*equations, state.copy(), self.columns, self.lows, self.spans, sign, taken, tuple(effort))
