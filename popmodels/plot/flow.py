"""The curves of a phase plane: nullclines, streamlines and separatrices.

Each comes as rows of plane coordinates, with a row of NaN between pieces, so that one line draws it.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from contourpy import contour_generator
from numpy.typing import NDArray

from popmodels.analysis.manifolds import departures
from popmodels.model.model import Model
from popmodels.solve.window import Effort, Window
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
_DRAWN_REACH = 0.52  # from the box's centre: just past its edge, so that the frame cuts the line and not a gap

# A streamline is a short hint that ends at the box's edge. A separatrix decides fates, so it must stay accurate over
# several turns, creep past other equilibria, and come back after leaving the box.
_STREAMLINE = Effort(points=200, tolerance=1e-4, patience=100, reach=0.5)
_SEPARATRIX = Effort(points=1600, tolerance=1e-6, patience=2000, reach=3.0)


def _joined(pieces: Iterable[Array]) -> Array:
    return np.concatenate([np.empty((0, 2)), *(part for piece in pieces for part in (piece, [[np.nan, np.nan]]))])


def _fractions(nodes: NDArray[Any]) -> Array:
    return np.maximum(nodes / (_GRID_POINTS - 1), _OFF_AXIS)


def _arrowheads(lines: Sequence[Array]) -> Array:
    """The corners of a triangle at the middle of each line, pointing along it."""
    # As complex numbers, the corners of a triangle are the same multiples of its direction wherever it points.
    middles = np.reshape([line[len(line) // 2 :][:2] for line in lines], (-1, 2, 2)) @ [1, 1j]
    steps = np.diff(middles)
    corners = middles[:, :1] + _ARROWHEAD * steps / abs(steps) * [1, -1 + 0.6j, -1 - 0.6j]
    return np.stack([corners.real, corners.imag], axis=-1)


class Plane(Window):
    """A model's flow in the rectangle ``box`` of two variables, with every other variable at zero."""

    def __init__(self, model: Model, names: Sequence[str], box: Array) -> None:
        super().__init__(model, names, box)
        self.grid = _fractions(np.indices((_GRID_POINTS, _GRID_POINTS)).T)

    def _rates(self, fractions: Array) -> Array:
        return self.system.growth(self.states(fractions), self.p)[..., self.columns]

    def inside(self, fractions: Array) -> NDArray[np.bool_]:
        """Whether each point lies in the domain and has no negative density."""
        states = self.states(fractions)
        return self.system.inside(states, self.p) & (states[..., self.system.density] >= 0).all(axis=-1)

    def room(self, fractions: Array) -> Array:
        """For shading: a measure that falls through zero at the domain's edge, and where a density turns negative."""
        states = self.states(fractions)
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

    def streamlines(self) -> tuple[Array, Array]:
        """Evenly spaced pieces of orbits, and a triangle on each that points along the flow."""
        taken, lines = np.zeros((_CELLS, _CELLS)), []
        cells = np.indices(taken.shape).reshape(2, -1).T
        cells = cells[np.argsort(-abs(cells - _CELLS / 2).max(axis=1), kind="stable")]  # from the rim inward
        cells = cells[self.inside((cells + 0.5) / _CELLS)]
        for (i, j), state in zip(cells.tolist(), self.states((cells + 0.5) / _CELLS), strict=True):
            if taken[i, j]:
                continue
            back, forth = self.orbit(state, -1.0, _STREAMLINE, taken), self.orbit(state, 1.0, _STREAMLINE, taken)
            if len(back) + len(forth) > _FEWEST_POINTS:
                lines.append(np.concatenate([back[::-1], forth[1:]]))
                crossed = np.minimum(lines[-1] * _CELLS, _CELLS - 1).astype(int)
                taken[crossed[:, 0], crossed[:, 1]] = 1
        return self.place(_joined(lines)), self.place(_arrowheads(lines))

    def separatrices(self, states: Iterable[Array]) -> tuple[Array, Array]:
        """The stable and the unstable manifolds of those ``states`` that are saddles within the plane."""
        saddles = [state for state in states if self._is_saddle(state)]
        return self._branches(saddles, -1.0), self._branches(saddles, 1.0)

    def _is_saddle(self, state: Array) -> bool:
        jacobian = self.jacobian(state)
        return bool(np.isfinite(jacobian).all() and np.linalg.det(jacobian) < -_SINGULAR * abs(jacobian).max() ** 2)

    def _branches(self, saddles: list[Array], sign: float) -> Array:
        """The orbits that leave the saddles in this direction of time, but for those that only retrace an axis."""
        pieces = []
        for saddle in saddles:
            for start in departures(self, saddle, sign):
                if ((start == 0) & self.system.invariant)[self.columns].any():
                    continue
                path = self.orbit(start, sign, _SEPARATRIX)
                if len(path) > 1:
                    seen = self.inside(path) & (abs(path - 0.5) < _DRAWN_REACH).all(axis=1)
                    pieces.append(np.where(seen[:, None], path, np.nan))
        return self.place(_joined(pieces))
