"""The coordinates in which the tools work, so that their steps and tolerances do not depend on a model's units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from popmodels.model.model import Model

ROOT_DEGREE = 32  # five squarings undo the root, and it is close enough to a logarithm to share its merits


class _Scale(NamedTuple):
    """From a value in its unit to the coordinate; back; and the slope of the way back."""

    forward: Callable[..., Any]
    backward: Callable[..., Any]
    slope: Callable[..., Any]


PLAIN, LOGARITHM, ASINH, ROOT = range(4)
_SCALES = {
    # For a density that cannot cross zero: errors are relative at any depth.
    LOGARITHM: _Scale(np.log, np.exp, np.exp),
    # For a value that spans decades but may reach zero: relative above its unit, and absolute below.
    ASINH: _Scale(np.arcsinh, np.sinh, np.cosh),
    # The vector lanes' stand-in for the logarithm.
    ROOT: _Scale(
        lambda x: x ** (1 / ROOT_DEGREE), lambda v: v**ROOT_DEGREE, lambda v: ROOT_DEGREE * v ** (ROOT_DEGREE - 1)
    ),
}


class Coordinates:
    """Each variable is divided by its ``unit``, and then put on the scale that ``kinds`` names for it.

    The last axis of every array runs over the variables. ``unit`` may have a row for each state.
    """

    def __init__(self, kinds: ArrayLike, unit: ArrayLike = 1.0) -> None:
        self.kinds, self.unit = np.asarray(kinds), np.asarray(unit, dtype=float)
        self._parts = [(scale, where) for kind, scale in _SCALES.items() if (where := self.kinds == kind).any()]
        self._uniform = len(self._parts) == 1 and bool(self._parts[0][1].all())

    def _apply(self, way: str, values: np.ndarray, plain: Any) -> np.ndarray:
        with np.errstate(all="ignore"):  # zero has the logarithm -inf, and a deep trough decodes to zero
            if self._uniform:
                return getattr(self._parts[0][0], way)(values)
            result = np.array(np.broadcast_to(plain, values.shape), dtype=float)
            for scale, where in self._parts:
                result[..., where] = getattr(scale, way)(values[..., where])
            return result

    def encode(self, x: np.ndarray) -> np.ndarray:
        """Coordinates from values."""
        scaled = x / self.unit
        return self._apply("forward", scaled, scaled)

    def decode(self, v: np.ndarray) -> np.ndarray:
        """Values from coordinates."""
        return self.unit * self._apply("backward", v, v)

    def stretch(self, v: np.ndarray) -> np.ndarray:
        """The change in each value that one unit of its coordinate stands for."""
        return self.unit * self._apply("slope", v, 1.0)


def typical_sizes(model: Model, otherwise: float = 1.0) -> np.ndarray:
    """Each variable's size before anything is computed: that of its start, or ``otherwise`` if it has none, or zero."""
    return np.array([abs(model.initial.get(name, 0.0)) or otherwise for name in model.variables])
