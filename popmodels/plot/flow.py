"""The curves of a phase plane: nullclines, streamlines and separatrices.

Each comes as rows of plane coordinates, with a row of NaN between pieces, so that one line draws it.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from contourpy import contour_generator
from numpy.typing import NDArray

from popmodels.compile.jit import call, jit
from popmodels.compile.system import compiled_system
from popmodels.model.model import Model, parameter_vector
from popmodels.solve.workspace import Array

_NODES = 129  # along each side of the grid that finds nullclines and the domain
_CELLS = 22  # along each side of the grid that keeps streamlines apart


def _joined(pieces: Iterable[Array]) -> Array:
    return np.concatenate([np.empty((0, 2)), *(part for piece in pieces for part in (piece, [[np.nan, np.nan]]))])


def _fractions(nodes: NDArray[Any]) -> Array:
    return np.maximum(nodes / (_NODES - 1), 1e-9)  # a per-capita rate may be 0/0 on the axis itself


@jit
def _trace(
    field: int, margin: int, margins: Array, p: Array, x: Array, i: int, j: int, box: Array, sign: float, taken: Array
) -> Array:
    """Follow the flow from ``x``, forward or back, until it leaves the domain, stalls, or must stop by ``taken``.

    ``taken`` is a grid of the box's cells that are not to be entered, for a short streamline that ends at the box's
    edge. With an empty grid the orbit is followed further and more closely, and may leave the box and return.

    Matplotlib's streamplot is far slower and sees only a grid. This is Bogacki and Shampine's pair on the model
    itself, with errors relative to each density. Points are returned as fractions of the box.
    """
    path, y, k = np.empty((200 if len(taken) else 1600, 2)), x.copy(), np.empty((4, len(x)))
    width, height = box[0, 1] - box[0, 0], box[1, 1] - box[1, 0]
    call(field, x, p, k[0])
    h = sign * 1e-4 / (abs(k[0, i]) / width + abs(k[0, j]) / height)
    tolerance, patience = (1e-4, 100) if len(taken) else (1e-6, 2000)
    count = idle = 0
    for _ in range(200_000):
        u, v = (x[i] - box[0, 0]) / width, (x[j] - box[1, 0]) / height
        call(margin, x, p, margins)
        for room in margins:
            if not room >= 0:
                return path[:count]
        idle += 1
        if count == 0 or abs(u - path[count - 1, 0]) + abs(v - path[count - 1, 1]) > 0.003:
            path[count, 0], path[count, 1], count, idle = u, v, count + 1, 0
        if not max(abs(u - 0.5), abs(v - 0.5)) <= (0.5 if len(taken) else 3.0) or idle > patience or count == len(path):
            break
        if len(taken) and taken[int(u * (len(taken) - 1e-9)), int(v * (len(taken) - 1e-9))]:
            break
        for stage, a, b, c in ((1, 0.5, 0.0, 0.0), (2, 0.0, 0.75, 0.0), (3, 2 / 9, 1 / 3, 4 / 9)):
            for m in (i, j):
                y[m] = x[m] + h * (a * k[0, m] + (b * k[1, m] if b else 0.0) + (c * k[2, m] if c else 0.0))
            call(field, y, p, k[stage])
        error = ((abs(y[i] - x[i]) / width + abs(y[j] - x[j]) / height) / 0.01) ** 3  # short steps draw smoothly
        for m, span in ((i, width), (j, height)):
            scale = min(span, abs(x[m]) + abs(y[m]) + 1e-300)
            error += abs(h * (-5 / 72 * k[0, m] + k[1, m] / 12 + k[2, m] / 9 - k[3, m] / 8)) / (tolerance * scale)
        if error <= 1:
            x[i], x[j], k[0, i], k[0, j] = y[i], y[j], k[3, i], k[3, j]
        h *= min(4.0, 0.8 * error ** (-1 / 3)) if error < 100 else 0.2
    return path[:count]


class Plane:
    """A model's flow in the rectangle ``box`` of two variables, with every other variable at zero."""

    def __init__(self, model: Model, names: Sequence[str], box: Array) -> None:
        self.system, self.p, self.box = (
            compiled_system(model),
            np.array(parameter_vector(model)),
            np.array(box, dtype=float),
        )
        self.columns = [model.variables.index(name) for name in names]
        self.grid = _fractions(np.indices((_NODES, _NODES)).T)

    def place(self, fractions: Array) -> Array:
        """The coordinates of points given as fractions of the box."""
        return self.box[:, 0] + fractions * (self.box[:, 1] - self.box[:, 0])

    def _states(self, fractions: Array) -> Array:
        states = np.zeros((*fractions.shape[:-1], self.system.n))
        states[..., self.columns] = self.place(fractions)
        return states

    def _rates(self, fractions: Array) -> Array:
        return self.system.growth(self._states(fractions), self.p)[..., self.columns]

    def _inside(self, fractions: Array) -> NDArray[np.bool_]:
        return self.room(fractions) >= 0

    def room(self, fractions: Array) -> Array:
        """A measure that is negative outside the domain, and where a density is negative."""
        states = self._states(fractions)
        margins = np.moveaxis(self.system.margin(states, self.p), -1, 0)
        densities = [states[..., c] for c in self.columns if self.system.density[c]]
        return np.nan_to_num(np.min([np.full(states.shape[:-1], 1e300), *margins, *densities], axis=0), nan=-1)

    def nullcline(self, axis: int) -> Array:
        """Where the per-capita rate of one of the two variables is zero."""
        signs = np.ma.masked_invalid(np.sign(self._rates(self.grid)[..., axis]))
        # Contours of the sign name the grid edges that it changes on. Bisection finds the very place, and tells a root
        # from a pole or a jump, across which the rate's change does not shrink.
        contours: Any = contour_generator(z=np.ma.where(signs > 0, 1.0, -1.0), corner_mask=False).lines(0)
        nodes = _joined(contours)
        low, high = _fractions(np.floor(nodes.round(6))), _fractions(np.ceil(nodes.round(6)))
        with np.errstate(invalid="ignore"):
            first = self._rates(low)[:, axis]
            change = abs(self._rates(high)[:, axis] - first)
            for _ in range(12):
                middle = (low + high) / 2
                same = ((self._rates(middle)[:, axis] > 0) == (first > 0))[:, None]
                low, high = np.where(same, middle, low), np.where(same, high, middle)
            root = abs(self._rates(high) - self._rates(low))[:, axis] < 0.1 * change
        return np.where((root & self._inside(middle))[:, None], self.place(middle), np.nan)

    def _follow(self, state: Array, sign: float, taken: Array) -> Array:
        margin = self.system.margin
        kernels = self.system.field.address, margin.address, np.empty(margin.shape)
        return _trace(*kernels, self.p, state.copy(), *self.columns, self.box, sign, taken)

    def streamlines(self) -> tuple[Array, Array]:
        """Evenly spaced pieces of orbits, and a triangle on each that points along the flow."""
        taken, lines = np.zeros((_CELLS, _CELLS)), []
        cells = np.indices(taken.shape).reshape(2, -1).T
        cells = cells[np.argsort(-abs(cells - _CELLS / 2).max(axis=1), kind="stable")]  # from the rim inward
        cells = cells[self._inside((cells + 0.5) / _CELLS)]
        for (i, j), state in zip(cells.tolist(), self._states((cells + 0.5) / _CELLS), strict=True):
            if not taken[i, j]:
                back, forth = self._follow(state, -1.0, taken), self._follow(state, 1.0, taken)
                if len(back) + len(forth) > 20:  # a shorter piece is only clutter
                    lines.append(np.concatenate([back[::-1], forth[1:]]))
                    taken[tuple(np.minimum(lines[-1] * _CELLS, _CELLS - 1).astype(int).T)] = 1
        # As complex numbers, the corners of a triangle are the same multiples of its direction wherever it points.
        middles = np.reshape([line[len(line) // 2 :][:2] for line in lines], (-1, 2, 2)) @ [1, 1j]
        steps = np.diff(middles)
        heads = middles[:, :1] + 0.012 * steps / abs(steps) * [1, -1 + 0.6j, -1 - 0.6j]
        return self.place(_joined(lines)), self.place(np.stack([heads.real, heads.imag], axis=-1))

    def separatrices(self, states: Iterable[Array]) -> tuple[Array, Array]:
        """The stable and the unstable manifolds of those ``states`` that are saddles within the plane."""
        manifolds: dict[float, list[Array]] = {-1.0: [], 1.0: []}
        span = self.box[:, 1] - self.box[:, 0]
        for state in states:
            centre = (state[self.columns] - self.box[:, 0]) / span
            block = self.system.jacobian(state, self.p)[np.ix_(self.columns, self.columns)] * span / span[:, None]
            if not np.isfinite(block).all() or np.linalg.det(block) >= -1e-12 * abs(block).max() ** 2:
                continue
            values, vectors = np.linalg.eig(block)
            for sign, vector in zip(np.sign(values), vectors.T, strict=True):
                for start in (centre + 1e-5 * vector, centre - 1e-5 * vector):
                    along_axis = (self.system.invariant[self.columns] & (abs(self.place(start)) < 1e-14 * span)).any()
                    if not along_axis and len(path := self._follow(self._states(start), sign, np.zeros((0, 0)))) > 1:
                        seen = self._inside(path) & (abs(path - 0.5) < 0.52).all(axis=1)
                        manifolds[sign].append(np.where(seen[:, None], path, np.nan))
        return self.place(_joined(manifolds[-1.0])), self.place(_joined(manifolds[1.0]))
