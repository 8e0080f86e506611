"""How a rare population of several variables, such as the stages of a species, grows along the residents' cycle."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import matrix_balance

from popmodels.analysis.cycles import floquet
from popmodels.analysis.cycles.collocation import RADAU_NODES
from popmodels.analysis.linear import NONZERO
from popmodels.compile.system import CompiledSystem
from popmodels.model.system import TINY

# Where the rates depend on the proportions of the members, as with two sexes, those are found by Newton's method.
MOST_ROUNDS = 20  # it takes about five
SAME_SLOPES = 1e-7  # of the largest slope; the growth rate is then right to about the square of this


class RareGrowth:
    """The linearised flow of the variables ``members``, which are zero on a cycle.

    The cycle is cut into steps of ``widths``, and ``states`` holds it at each step's ``RADAU_NODES``.

    Attributes
    ----------
    gain
        The logarithm of the dominant multiplier, or NaN if it could not be found.
    times, profile
        The nodes' times, and the logarithm of each member there in the solution that grows by that multiplier.
    """

    def __init__(
        self, system: CompiledSystem, p: np.ndarray, members: Sequence[int], widths: np.ndarray, states: np.ndarray
    ) -> None:
        self.widths, self.size, index = widths, len(members), list(members)
        self.times = ((widths.cumsum() - widths)[:, None] + widths[:, None] * RADAU_NODES).ravel()
        self.profile, self.gain = np.zeros((len(self.times), self.size)), np.nan
        states, before = states.copy(), np.array(np.inf)
        for _ in range(MOST_ROUNDS):
            shares = np.exp(self.profile - self.profile.max(axis=1, keepdims=True))
            states[..., index] = TINY * shares.reshape(len(widths), -1, self.size)
            slopes = system.jacobian(states, p)[..., index, :][..., index]
            if abs(slopes - before).max() <= SAME_SLOPES * abs(slopes).max():
                return
            if not (np.isfinite(slopes).all() and self._solve(before := slopes)):
                break
        self.gain = np.nan

    def _solve(self, slopes: np.ndarray) -> bool:
        """Find the dominant solution for these slopes, and say whether that worked."""
        unit = matrix_balance(abs(slopes).mean(axis=(0, 1)), permute=False, separate=True)[1][0]
        slopes = slopes * unit / unit[:, None]
        # Each step's own growth is taken out, since Radau's method would damp what grows too fast for the step.
        shifts = np.linalg.eigvals(slopes.mean(axis=1)).real.max(axis=1)
        stages = floquet.stage_propagators(self.widths, slopes - shifts[:, None, None, None] * np.eye(self.size))
        self._steps, self._shift = stages[:, -1].copy(), shifts @ self.widths
        products, scales = floquet.running_products(self._steps)
        if not np.isfinite(products).all():
            return False
        values, vectors = np.linalg.eig(products[-1])
        dominant = abs(values).argmax()
        self.gain = float(np.log(abs(values[dominant])) + scales[-1] + self._shift)
        starts = products[:-1] @ abs(vectors[:, dominant])
        inside = np.maximum(abs(stages @ starts[:, None, :, None])[..., 0], NONZERO)
        rises = shifts * self.widths
        levels = (scales[:-1] + rises.cumsum() - rises)[:, None] + rises[:, None] * RADAU_NODES
        self.profile = (np.log(inside * unit) + levels[..., None]).reshape(-1, self.size)
        return True

    @cached_property
    def multipliers(self) -> np.ndarray:
        """One for each member."""
        if np.isnan(self.gain):
            return np.full(self.size, np.nan, dtype=complex)
        return floquet.multipliers(self._steps, np.empty((0, self.size)), self._shift)
