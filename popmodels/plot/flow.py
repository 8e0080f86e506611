"""The curves of a phase plane: nullclines, streamlines and separatrices.

Each comes as rows of plane coordinates, with a row of NaN between pieces, so that one line draws it.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from contourpy import contour_generator
from numpy.typing import NDArray

from popmodels.compile.jit import call, jit
from popmodels.compile.system import compiled_system
from popmodels.model.model import Model, parameter_vector
from popmodels.solve.workspace import Array

# Lengths are fractions of the box, which is some 400 pixels wide on a screen.

# Nullclines and the domain
_GRID_POINTS = 129  # along each side: a point every three pixels
_OFF_AXIS = 1e-9  # where the grid begins, since a per-capita rate may be 0/0 on the axis itself
_INDEX_DECIMALS = 6  # a contour's point lies on a line of the grid but for rounding, which this removes
_BISECTIONS = 12  # place a root to 2e-6, which holds under any zoom that a reader is likely to use
_ROOT_SHRINKAGE = 0.1  # the change across a simple root falls to 2^-12 in those bisections, and across a jump it stays
_FAR_INSIDE = 1e300  # the room where nothing bounds the domain; contours need a finite number

# Streamlines
_CELLS = 22  # along each side of the grid that keeps them apart: they show the flow and leave other curves readable
_FEWEST_POINTS = 20  # a streamline with no more is about a cell long, and only clutter
_ARROWHEAD = 0.012  # half its length: five pixels

# Separatrices
_SINGULAR = 1e-12  # a determinant this small beside the squared entries may owe its sign to rounding
_SADDLE_OFFSET = 1e-5  # they start this near the saddle: the eigenvector is accurate there, and they soon get away
_ON_AXIS = 1e-14  # a start this near an invariant axis is on it but for rounding, and would only retrace it
_DRAWN_REACH = 0.52  # from the box's centre: just past its edge, so that the frame cuts the line and not a gap

# Steps along an orbit
_FIRST_STEP = 1e-4  # short enough for any tolerance; the steps soon grow
_LONGEST_STEP = 0.01  # four pixels, so that a curve shows no corners
_POINT_SPACING = 0.003  # a pixel; closer points are not kept
_MAX_ATTEMPTS = 200_000  # a last guard, which bounds the time spent on one stiff orbit
_LEAST_SCALE = 1e-300  # keeps the relative error of a variable at zero from being 0/0
# The usual control of a step's size: aim below the tolerance, and neither grow nor shrink too much at once.
_SAFETY, _MOST_GROWTH, _MOST_SHRINKAGE = 0.8, 4.0, 0.2
_HOPELESS_ERROR = 100.0  # tolerances; from about here on the formula would shrink the step by more than that


class _Effort(NamedTuple):
    """How far and how closely an orbit is followed."""

    points: int  # the most that are kept
    tolerance: float  # of one step, relative to each variable
    patience: int  # attempts without moving on by a point, after which the orbit counts as at rest
    reach: float  # from the box's centre


# A streamline is a short hint that ends at the box's edge. A separatrix decides fates, so it must stay accurate over
# several turns, creep past other equilibria, and come back after leaving the box.
_STREAMLINE = _Effort(points=200, tolerance=1e-4, patience=100, reach=0.5)
_SEPARATRIX = _Effort(points=1600, tolerance=1e-6, patience=2000, reach=3.0)

# Bogacki and Shampine's pair: the weights of the earlier slopes in each later stage.
_STAGES = ((0.5, 0.0, 0.0), (0.0, 0.75, 0.0), (2 / 9, 1 / 3, 4 / 9))


def _joined(pieces: Iterable[Array]) -> Array:
    return np.concatenate([np.empty((0, 2)), *(part for piece in pieces for part in (piece, [[np.nan, np.nan]]))])


def _fractions(nodes: NDArray[Any]) -> Array:
    return np.maximum(nodes / (_GRID_POINTS - 1), _OFF_AXIS)


@jit
def _attempt(
    field: int, p: Array, x: Array, y: Array, k: Array, h: float, columns: Any, box: Array, tolerance: float
) -> float:
    """Step from ``x``, whose slope is ``k[0]``, to ``y``, whose slope is ``k[3]``. It is good if the result is <= 1."""
    for stage in range(3):
        a, b, c = _STAGES[stage]
        for m in columns:  # a slope with no weight is left from the last attempt, and may be NaN
            y[m] = x[m] + h * (a * k[0, m] + (b * k[1, m] if b else 0.0) + (c * k[2, m] if c else 0.0))
        call(field, y, p, k[stage + 1])
    i, j = columns
    width, height = box[0, 1] - box[0, 0], box[1, 1] - box[1, 0]
    length = abs(y[i] - x[i]) / width + abs(y[j] - x[j]) / height
    error = (length / _LONGEST_STEP) ** 3  # cubed like the step's own error, so that one control serves both
    for m, span in ((i, width), (j, height)):
        estimate = h * (-5 / 72 * k[0, m] + k[1, m] / 12 + k[2, m] / 9 - k[3, m] / 8)
        error += abs(estimate) / (tolerance * min(span, abs(x[m]) + abs(y[m]) + _LEAST_SCALE))
    return error


@jit
def _in_domain(margins: Array, strict: Array) -> bool:
    """`CompiledSystem.inside`, for compiled code."""
    for m in range(len(margins)):  # noqa: SIM110  (numba compiles no generator expressions)
        if not (margins[m] > 0 if strict[m] else margins[m] >= 0):
            return False
    return True


@jit
def _follow(
    field: int, margin: int, strict: Array, p: Array, x: Array, columns: Any, box: Array, sign: float, taken: Array,
    effort: Any,
) -> Array:  # fmt: skip
    """The orbit of ``x``, forward or back, as fractions of the box.

    It ends outside the domain, at rest, at a limit of ``effort``, or in a cell that the grid ``taken`` marks.
    Matplotlib's streamplot is far slower and sees only a grid. This integrates the model itself.
    """
    (i, j), (most_points, tolerance, patience, reach) = columns, effort
    path, y, k, margins = np.empty((most_points, 2)), x.copy(), np.empty((4, len(x))), np.empty(len(strict))
    width, height = box[0, 1] - box[0, 0], box[1, 1] - box[1, 0]
    call(field, x, p, k[0])
    h = sign * _FIRST_STEP / (abs(k[0, i]) / width + abs(k[0, j]) / height)
    count = idle = 0
    for _ in range(_MAX_ATTEMPTS):
        call(margin, x, p, margins)
        if not _in_domain(margins, strict):
            break
        u, v = (x[i] - box[0, 0]) / width, (x[j] - box[1, 0]) / height
        idle += 1
        if count == 0 or abs(u - path[count - 1, 0]) + abs(v - path[count - 1, 1]) > _POINT_SPACING:
            path[count, 0], path[count, 1] = u, v
            count, idle = count + 1, 0
        if not max(abs(u - 0.5), abs(v - 0.5)) <= reach or idle > patience or count == most_points:
            break
        if len(taken) and taken[min(int(u * _CELLS), _CELLS - 1), min(int(v * _CELLS), _CELLS - 1)]:
            break
        error = _attempt(field, p, x, y, k, h, columns, box, tolerance)
        if error <= 1:
            x[i], x[j], k[0, i], k[0, j] = y[i], y[j], k[3, i], k[3, j]
        h *= min(_MOST_GROWTH, _SAFETY * error ** (-1 / 3)) if error < _HOPELESS_ERROR else _MOST_SHRINKAGE
    return path[:count]


def _arrowheads(lines: Sequence[Array]) -> Array:
    """The corners of a triangle at the middle of each line, pointing along it."""
    # As complex numbers, the corners of a triangle are the same multiples of its direction wherever it points.
    middles = np.reshape([line[len(line) // 2 :][:2] for line in lines], (-1, 2, 2)) @ [1, 1j]
    steps = np.diff(middles)
    corners = middles[:, :1] + _ARROWHEAD * steps / abs(steps) * [1, -1 + 0.6j, -1 - 0.6j]
    return np.stack([corners.real, corners.imag], axis=-1)


class Plane:
    """A model's flow in the rectangle ``box`` of two variables, with every other variable at zero."""

    def __init__(self, model: Model, names: Sequence[str], box: Array) -> None:
        self.system, self.p = compiled_system(model), np.array(parameter_vector(model))
        self.box = np.array(box, dtype=float)
        self.columns = [model.variables.index(name) for name in names]
        self.grid = _fractions(np.indices((_GRID_POINTS, _GRID_POINTS)).T)

    def place(self, fractions: Array) -> Array:
        """The coordinates of points given as fractions of the box."""
        return self.box[:, 0] + fractions * (self.box[:, 1] - self.box[:, 0])

    def _states(self, fractions: Array) -> Array:
        states = np.zeros((*fractions.shape[:-1], self.system.n))
        states[..., self.columns] = self.place(fractions)
        return states

    def _rates(self, fractions: Array) -> Array:
        return self.system.growth(self._states(fractions), self.p)[..., self.columns]

    def inside(self, fractions: Array) -> NDArray[np.bool_]:
        """Whether each point lies in the domain and has no negative density."""
        states = self._states(fractions)
        return self.system.inside(states, self.p) & (states[..., self.system.density] >= 0).all(axis=-1)

    def room(self, fractions: Array) -> Array:
        """For shading: a measure that falls through zero at the domain's edge, and where a density turns negative."""
        states = self._states(fractions)
        margins = np.moveaxis(self.system.margin(states, self.p), -1, 0)
        densities = [states[..., c] for c in self.columns if self.system.density[c]]
        return np.nan_to_num(np.min([np.full(states.shape[:-1], _FAR_INSIDE), *margins, *densities], axis=0), nan=-1)

    def nullcline(self, axis: int) -> Array:
        """Where the per-capita rate of one of the two variables is zero."""
        signs = np.ma.masked_invalid(np.sign(self._rates(self.grid)[..., axis]))
        # Contours of the sign name the grid edges that it changes on. Bisection finds the very place, and tells a root
        # from a pole or a jump, across which the rate's change does not shrink.
        contours: Any = contour_generator(z=np.ma.where(signs > 0, 1.0, -1.0), corner_mask=False).lines(0)
        nodes = _joined(contours).round(_INDEX_DECIMALS)
        low, high = _fractions(np.floor(nodes)), _fractions(np.ceil(nodes))
        with np.errstate(invalid="ignore"):
            first = self._rates(low)[:, axis]
            change = abs(self._rates(high)[:, axis] - first)
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                same = ((self._rates(middle)[:, axis] > 0) == (first > 0))[:, None]
                low, high = np.where(same, middle, low), np.where(same, high, middle)
            root = abs(self._rates(high) - self._rates(low))[:, axis] < _ROOT_SHRINKAGE * change
        return np.where((root & self.inside(middle))[:, None], self.place(middle), np.nan)

    def _orbit(self, state: Array, sign: float, effort: _Effort, taken: Array) -> Array:
        equations = self.system.field.address, self.system.margin.address, self.system.strict, self.p
        return _follow(*equations, state.copy(), tuple(self.columns), self.box, sign, taken, tuple(effort))

    def streamlines(self) -> tuple[Array, Array]:
        """Evenly spaced pieces of orbits, and a triangle on each that points along the flow."""
        taken, lines = np.zeros((_CELLS, _CELLS)), []
        cells = np.indices(taken.shape).reshape(2, -1).T
        cells = cells[np.argsort(-abs(cells - _CELLS / 2).max(axis=1), kind="stable")]  # from the rim inward
        cells = cells[self.inside((cells + 0.5) / _CELLS)]
        for (i, j), state in zip(cells.tolist(), self._states((cells + 0.5) / _CELLS), strict=True):
            if taken[i, j]:
                continue
            back, forth = self._orbit(state, -1.0, _STREAMLINE, taken), self._orbit(state, 1.0, _STREAMLINE, taken)
            if len(back) + len(forth) > _FEWEST_POINTS:
                lines.append(np.concatenate([back[::-1], forth[1:]]))
                crossed = np.minimum(lines[-1] * _CELLS, _CELLS - 1).astype(int)
                taken[crossed[:, 0], crossed[:, 1]] = 1
        return self.place(_joined(lines)), self.place(_arrowheads(lines))

    def separatrices(self, states: Iterable[Array]) -> tuple[Array, Array]:
        """The stable and the unstable manifolds of those ``states`` that are saddles within the plane."""
        manifolds: dict[float, list[Array]] = {-1.0: [], 1.0: []}
        for state in states:
            for sign, start in self._departures(state):
                path = self._orbit(self._states(start), sign, _SEPARATRIX, taken=np.zeros((0, 0)))
                if len(path) > 1:
                    seen = self.inside(path) & (abs(path - 0.5) < _DRAWN_REACH).all(axis=1)
                    manifolds[sign].append(np.where(seen[:, None], path, np.nan))
        return self.place(_joined(manifolds[-1.0])), self.place(_joined(manifolds[1.0]))

    def _departures(self, state: Array) -> Iterator[tuple[float, Array]]:
        """If ``state`` is a saddle, the direction of time and the first point of each separatrix off the axes."""
        span = self.box[:, 1] - self.box[:, 0]
        centre = (state[self.columns] - self.box[:, 0]) / span
        jacobian = self.system.jacobian(state, self.p)[np.ix_(self.columns, self.columns)] * span / span[:, None]
        if not np.isfinite(jacobian).all() or np.linalg.det(jacobian) >= -_SINGULAR * abs(jacobian).max() ** 2:
            return
        values, vectors = np.linalg.eig(jacobian)  # a saddle's are real, though their type may be complex
        for sign, vector in zip(np.sign(values.real), vectors.real.T, strict=True):
            for start in (centre + _SADDLE_OFFSET * vector, centre - _SADDLE_OFFSET * vector):
                on_axis = abs(self.place(start)) < _ON_AXIS * span
                if not (on_axis & self.system.invariant[self.columns]).any():
                    yield sign, start
