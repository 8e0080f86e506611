"""A cycle under seasons as an `Orbit` whose mesh is the solver's own steps, which close in on any jump of a season."""

from functools import cached_property

import numpy as np

from popmodels.analysis.attractors.members import LOG_RARE
from popmodels.analysis.cycles import floquet
from popmodels.analysis.cycles.chart import Chart
from popmodels.analysis.cycles.collocation import NODES
from popmodels.analysis.cycles.orbit import Orbit, pack
from popmodels.analysis.linear import NONZERO
from popmodels.model.errors import ModelError
from popmodels.model.model import Model
from popmodels.solve.trajectory import integrate

_RTOL = 1e-12  # as in shooting, whose result this follows
_ON_CIRCLE = 1e-6  # a multiplier this near the unit circle is on it, to the error of shooting and of the steps
_NARROWEST = 1e-11  # of the period: a shorter step joins its neighbour, so that its nodes are distinct floats


class ForcedOrbit(Orbit):
    """An orbit whose multipliers leave out those of the ``clock``. The trivial one stands first, and is exactly 1."""

    def __init__(self, chart: Chart, z: np.ndarray, clock: list[int], period: float) -> None:
        super().__init__(chart, z)
        self.clock, self.period = clock, period

    @cached_property
    def internal(self) -> np.ndarray:
        driven = ~np.isin(self.chart.present, self.clock)
        if not driven.any():
            return np.ones(1, complex)
        widths, u = self._radau_steps(self.chart.rates(self.nodes, self.value)[1])
        slopes = self.chart.rates(u, self.value)[1][..., driven, :][..., driven]
        values = floquet.multipliers(floquet.propagators(widths, slopes), np.empty((0, driven.sum())))
        exponents = np.log(np.where(values == 0, NONZERO, values)) / self.period
        return np.append(1, values[np.isin(exponents, self.chart.own(exponents))])

    @property
    def neutral(self) -> bool:
        return bool((abs(self.internal[1:] - 1) < _ON_CIRCLE).any())

    @property
    def repels(self) -> bool:
        """Some change in the variables that are present grows."""
        return bool((abs(self.internal) > 1 + _ON_CIRCLE).any())

    @property
    def of_clock(self) -> list[float]:
        """The clock's two multipliers, by Liouville's formula."""
        slopes = self.chart.system.jacobian(self.chart.readable(self.nodes[0, 0]), self.chart.p)
        return [1.0, float(np.exp(slopes[self.clock, self.clock].sum() * self.period))]


def forced_orbit(
    model: Model, chart: Chart, clock: list[int], u: np.ndarray, wait: float, period: float
) -> ForcedOrbit:
    """The lap that begins the time ``wait`` after the solver's state ``u``."""
    u = integrate(model, u, wait, rtol=_RTOL, internal=True).u if wait else u
    run = integrate(model, u, period, rtol=_RTOL, internal=True)
    if floquet.jumps(chart.system, chart.p, chart.system.coordinates.decode(run.x), clock):
        raise ModelError(f"On this cycle {floquet.RATES_JUMP}. Smooth the switch, for example with tanh.")
    times = run.t
    if (absent := u == -np.inf).any():  # their rates may jump where those of the others do not
        times = np.union1d(times, integrate(model, np.where(absent, LOG_RARE, u), period, rtol=_RTOL, internal=True).t)
    edges = np.append(times[:-1][np.diff(times) > _NARROWEST * period], period)
    edges[0] = 0
    widths = np.diff(edges)
    x = integrate(model, u, (edges[:-1, None] + widths[:, None] * NODES).ravel(), rtol=_RTOL, internal=True).x
    return ForcedOrbit(chart, pack(from_solver(chart, x), np.log(widths), 0.0), clock, period)


def from_solver(chart: Chart, u: np.ndarray) -> np.ndarray:
    """The chart's coordinates from the solver's."""
    same = chart.system.logged[chart.present] & chart.logged  # these may be too deep to decode
    x = np.where(same, u[:, chart.present], chart.coordinates(chart.system.coordinates.decode(u)))
    x[:, chart.pinned] = 0
    return x
