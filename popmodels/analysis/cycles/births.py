"""The first orbit of a branch, and its direction: at a Hopf point, a period doubling, or the invasion of a cycle."""

from dataclasses import replace

import numpy as np

from popmodels.analysis.cycles.collocation import NODES
from popmodels.analysis.cycles.orbit import FEWEST_INTERVALS, Chart, Orbit, kept_positive, pack
from popmodels.model.system import TINY

SIZES = 2.0 ** np.arange(-80, 81)  # tried in turn, so that nothing depends on the units
NEWCOMER_EFFECT = 1e-4  # a newcomer's effect on the growth over one period at its birth: felt, but still nearly linear
SHIFT = 1e-10  # off a singular orbit, relative: well above rounding, and well below the error of the mesh

# The units of the variables at a Hopf point. They set only the lengths of steps, so none of these need be sharp.
NONLINEAR = 0.05  # the share of the rates that the linearisation misses, when it is said to fail
RESOLVABLE = 1e-9  # of the state; at a smaller amplitude it is rounding that makes the linearisation fail
UNIT_AMPLITUDES = 4  # a unit is so many times that amplitude, so that the first steps stay nearly linear
LEAST_UNIT = 1e-2  # of a variable's value, for one that hardly takes part at first
NO_PART = 1e-12  # a variable's share in the oscillation that is only the eigenvector's rounding error
PUSH = 1e-2  # of a unit, given to the others to see whether they move a variable at zero; any small push would do


def at_hopf(chart: Chart, x: np.ndarray, value: float, omega: float) -> tuple[Orbit, np.ndarray]:
    """The equilibrium ``x`` as an orbit of zero amplitude, and the eigenvalues there.

    Its period is ``2 pi / omega`` and its tangent ``Re(q exp(i omega t))``, with ``q`` the critical eigenvector.
    """
    system, p = chart.system, chart.parameters(value)
    present = np.flatnonzero(~system.invariant | (x > 0))
    jacobian = system.jacobian(np.where(system.invariant, np.maximum(x, TINY), x), p)
    values, vectors = np.linalg.eig(jacobian[np.ix_(present, present)])
    critical = np.argmin(abs(values - 1j * omega))
    q, adjoint = np.zeros(system.n, complex), np.zeros(system.n, complex)
    q[present], adjoint[present] = vectors[:, critical], np.linalg.pinv(vectors)[critical]
    phases = np.exp(2j * np.pi * (np.arange(FEWEST_INTERVALS)[:, None] + NODES) / FEWEST_INTERVALS)
    wave = (phases[..., None] * q).real

    # Evaluate the rates round circles of every size, and project what the linearisation misses onto q.
    circles = SIZES[:, None, None] * wave[:, 0]
    rates = system.field(x + circles, p)
    missed = (rates - system.field(x, p) - circles @ jacobian.T)[..., present] @ adjoint[present]
    chosen = _last_linear(abs(missed).max(axis=1), omega, RESOLVABLE * abs(x) @ abs(adjoint))

    # A variable's unit comes from its amplitude on that circle: as a part of q, or as driven by the nonlinear terms.
    driven = np.nan_to_num(abs(rates[chosen]).max(axis=0)) / (omega + abs(jacobian.diagonal()))
    units = np.maximum(UNIT_AMPLITUDES * np.maximum(SIZES[chosen] * abs(q), driven), LEAST_UNIT * abs(x))
    units = np.where(units > NO_PART * units.max(), units, SIZES[chosen])
    still = system.density & (x == 0) & (abs(q) < NO_PART)
    for _ in range(system.n):  # a variable at zero stays there if the others cannot move it
        pushed = np.where(still, 0.0, x + PUSH * units * np.sqrt(np.arange(2, system.n + 2)))
        still &= system.field(pushed, p) == 0
    chart = replace(chart, present=present, units=np.where(still, 0.0, units), logs=kept_positive(system, p, x))

    moves = np.where(still, 0.0, wave)[..., present] / np.where(chart.logged, x[present], chart.unit)
    log_widths = np.full(FEWEST_INTERVALS, np.log(2 * np.pi / omega / FEWEST_INTERVALS))
    z = pack(np.broadcast_to(chart.coordinates(x), moves.shape), log_widths, value)
    return _directed(chart, z, moves), np.append(values, jacobian.diagonal()[chart.absent])


def _last_linear(missed: np.ndarray, omega: float, least: float) -> int:
    """Which of ``SIZES`` is the last before the linearisation first fails above ``least``; size 1 if it never does."""
    linear = missed < NONLINEAR * omega * SIZES
    failing = np.flatnonzero(linear[:-2] & linear[1:-1] & ~linear[2:] & (SIZES[2:] > least))
    return int(failing[0]) + 1 if len(failing) else len(SIZES) // 2


def at_doubling(orbit: Orbit) -> Orbit:
    """Two laps of an orbit that has the multiplier -1."""
    log_widths = orbit.unpack(orbit.z)[1]
    twice = Orbit(orbit.chart, pack(np.tile(orbit.nodes, (2, 1, 1)), np.tile(log_widths, 2), orbit.value))
    # The equations are singular here, and their null vector is the one solution that changes sign after a lap.
    probe = np.sin(np.arange(orbit.nodes.size) ** 2.0)
    border = twice.metric * pack(np.append(probe, -probe), np.zeros(2 * len(log_widths)), 0.0)
    # As in inverse iteration, a slight shift keeps the last pivot from being exactly zero.
    shifted = twice.z + SHIFT * np.sin(np.arange(len(twice.z)) ** 2.0) / twice.weights
    moves, stretches = twice.unpack(twice.newton(shifted, border)[1])
    half = len(log_widths)
    return _directed(orbit.chart, twice.z, moves - np.roll(moves, half, axis=0), stretches - np.roll(stretches, half))


def at_invasion(orbit: Orbit, species: int) -> Orbit:
    """An orbit on which ``species`` neither grows nor declines, with a trace of that species added."""
    states = orbit.chart.states(orbit.nodes, TINY)
    resident = orbit.growth(states)
    # While it is rare, the species' logarithm is the integral of its growth rate. Raise it until it is just felt.
    profile = np.interp(np.arange(len(resident))[:, None] + NODES, range(len(resident) + 1), [0, *resident[:, species]])
    units = np.where(orbit.chart.system.invariant | (orbit.chart.units == 0), 1.0, orbit.chart.units)
    profile -= profile.max()
    for size in SIZES[::2]:
        states[..., species] = np.maximum(size * np.exp(profile), TINY)
        if not abs((orbit.growth(states) - resident) / units).max() < NEWCOMER_EFFECT:
            break
    present = np.append(orbit.chart.present, species)
    nodes = np.concatenate([orbit.nodes, (profile + np.log(size))[..., None]], axis=2)
    shape = np.broadcast_to(present == species, nodes.shape).astype(float)
    return _directed(replace(orbit.chart, present=present), pack(nodes, np.log(orbit.widths), orbit.value), shape)


def _directed(chart: Chart, z: np.ndarray, moves: np.ndarray, stretches: np.ndarray | None = None) -> Orbit:
    """The orbit ``z`` with a unit tangent along which its nodes and log-widths change, but not the parameter."""
    orbit = Orbit(chart, z, pack(moves, np.zeros(len(moves)) if stretches is None else stretches, 0.0))
    orbit.tangent /= orbit.norm(orbit.tangent)
    return orbit
