"""The coordinates of a cycle: which populations are absent, and which densities are held as logarithms."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from popmodels.analysis.cycles import collocation as core
from popmodels.analysis.cycles.floquet import LARGEST_EXPONENT
from popmodels.analysis.cycles.timetable import cases
from popmodels.analysis.linear import NONZERO
from popmodels.compile.system import CompiledSystem
from popmodels.model.coordinates import LOGARITHM, PLAIN, Coordinates
from popmodels.model.model import Model
from popmodels.model.system import SINE, TINY
from popmodels.model.totals import own_exponents

FORWARD_STEP = 1e-7  # of the parameter, for a forward difference: near the square root of rounding
SMALL_PARAMETER = 1e-3  # of its span, the size that a parameter is given as it passes through zero
FEEDS = 1e-30  # a slope above this, in any usual units, is not one that vanishes with a power of TINY
# Whether a density can cross zero is found by sampling.
PROBES, PROBED_LOGS = 64, (-8, 4)  # states, and their e-foldings from the given one: a cycle dips more than it peaks


@dataclass(frozen=True)
class Chart:
    """Coordinates on a face: the variables ``present`` are ``exp(u)`` or ``unit*u``, and the others are zero.

    A variable whose unit is given as zero stays at zero with others, like those recovered from an absent disease.
    """

    system: CompiledSystem
    p: np.ndarray
    present: np.ndarray
    units: np.ndarray
    logs: np.ndarray
    index: int = -1  # of the parameter that varies
    span: float = 1.0  # the change in that parameter which counts as much as an e-folding of a density
    model: Model | None = None  # needed only if it is restricted to the set of its totals

    logged = cached_property(lambda self: self.logs[self.present])
    all_logged = cached_property(lambda self: bool(self.logged.all()))
    pinned = cached_property(lambda self: np.flatnonzero((self.units[self.present] == 0) & ~self.logged))
    floored = cached_property(lambda self: self.system.density[self.present] & ~self.logged)
    unit = cached_property(lambda self: np.where(self.units > 0, self.units, 1.0)[self.present])
    seasonal = cached_property(lambda self: self.system.symbolic.variables[-1] == SINE)  # the last two are a clock
    timetabled = cached_property(lambda self: cases(self.system) is not None)  # and only that switches the rates
    clock = cached_property(lambda self: self.seasonal & (self.present >= self.system.n - 2))
    absent = cached_property(lambda self: np.delete(np.arange(self.system.n), self.present))

    @cached_property
    def invaders(self) -> list[tuple[int, ...]]:
        """The absent populations, and by itself each other absent variable, which the floor holds at zero.

        Those that feed one another even when all are rare, as two sexes do, can only invade together.
        """
        absent = set(self.absent.tolist())
        groups = [members for members in self.system.populations if absent.issuperset(members)]
        held = [(i,) for i in sorted(absent.difference(*groups))]
        if len(groups) > 1:
            rare = np.isin(np.arange(self.system.n), self.absent)
            feeds = (self.system.jacobian(np.where(rare, TINY, self.units), self.p) > FEEDS) & rare & rare[:, None]
            loop = connected_components(feeds, connection="strong")[1]
            groups = [tuple(np.flatnonzero(np.isin(loop, loop[list(members)])).tolist()) for members in groups]
        return [*dict.fromkeys(groups), *held]

    @cached_property
    def _scales(self) -> Coordinates:
        return Coordinates(np.where(self.logged, LOGARITHM, PLAIN), np.where(self.logged, 1.0, self.unit))

    def parameters(self, value: float) -> np.ndarray:
        """All parameters, with ``value`` for the one that varies."""
        p = self.p.copy()
        if self.index >= 0:
            p[self.index] = value
        return p

    def on_face(self, zero: np.ndarray) -> "Chart":
        """This chart with the variables ``zero`` left out if they make up populations, and else pinned."""
        absent = {*np.flatnonzero(zero).tolist(), *self.absent.tolist()}
        lost = {i for members in self.system.populations if absent.issuperset(members) for i in members}
        present = self.present[[i not in lost for i in self.present.tolist()]]
        return replace(self, present=present, units=np.where(zero, 0.0, self.units), logs=self.logs & ~zero)

    def own(self, exponents: np.ndarray) -> np.ndarray:
        """Eigenvalues or Floquet exponents without those that a restriction to the set of the totals adds."""
        return own_exponents(self.model, exponents) if self.model and self.system.symbolic.totals else exponents

    def states(self, u: np.ndarray) -> np.ndarray:
        """All variables at the coordinates ``u``."""
        x, grown = np.zeros((*u.shape[:-1], self.system.n)), np.exp(np.minimum(u, LARGEST_EXPONENT))
        x[..., self.present] = grown if self.all_logged else np.where(self.logged, grown, self.unit * u)
        return x

    def readable(self, u: np.ndarray) -> np.ndarray:
        """The states at which to read the rates at ``u``: no logged or absent variable in them is zero."""
        x = self.states(core.lifted(u.reshape(-1, u.shape[-1]), self.logged).reshape(u.shape))
        x[..., self.absent] = TINY
        return np.where(self.system.invariant, np.maximum(x, TINY), x)

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        """The coordinates of the states ``x``."""
        x = x[..., self.present]
        return self._scales.encode(np.where(self.logged, np.maximum(x, NONZERO), x))

    def rates(self, u: np.ndarray, value: float, respond: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rates at ``u``, their Jacobians and, if asked to ``respond``, their derivatives in the parameter."""
        dp = 0.0
        if respond and self.index >= 0:  # only Newton's speed depends on it; the nudge stays inside the range
            dp = math.copysign(FORWARD_STEP * max(abs(value), SMALL_PARAMETER * self.span), self.p[self.index] - value)
        kernels = self.system.growth.address, self.system.jacobian.address, self.parameters(value), self.index, dp
        flat = u.reshape(-1, u.shape[-1])
        f, f_u, f_p = core.rates(*kernels, self.present, self.logged, self.unit, self.system.invariant, flat)
        return f.reshape(u.shape), f_u.reshape(*u.shape, -1), f_p.reshape(u.shape)


def kept_positive(system: CompiledSystem, p: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Members of populations, and the densities whose rate is not negative at zero in states scattered about ``x``."""
    kept = system.invariant.copy()
    for members in system.populations:
        kept[list(members)] |= x[list(members)] > 0
    for i in np.flatnonzero(system.density & ~kept & (x > 0)):
        states = x * np.exp(np.random.default_rng(0).uniform(*PROBED_LOGS, (PROBES, system.n)))
        kept[i] = not (system.field(states * (np.arange(system.n) != i), p)[:, i] < 0).any()
    return kept
