"""The first orbit of a branch, and its direction: at a Hopf point, a period doubling, or the invasion of a cycle."""

from dataclasses import replace

import numpy as np
from scipy.linalg import matrix_balance

from popmodels.analysis.cycles.chart import Chart, kept_positive
from popmodels.analysis.cycles.collocation import NODES
from popmodels.analysis.cycles.orbit import FEWEST_INTERVALS, Orbit, pack
from popmodels.model.system import TINY

SIZES = 2.0 ** np.arange(-80, 81)  # tried in turn, so that nothing depends on the units
NEWCOMER_EFFECT = 1e-4  # a newcomer's effect on the growth over one period at its birth: felt, but still nearly linear
TRACE = 1e-30  # of a newcomer, to see what it feeds: rare in any units, and its tenth power is still a float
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
    face, readable = chart.on_face(x == 0), x.copy()
    present, absent = face.present, face.absent
    readable[absent] = TINY
    jacobian = np.nan_to_num(system.jacobian(readable, p))
    balanced, (scale, _) = matrix_balance(jacobian[np.ix_(present, present)], permute=False, separate=True)
    values, vectors = np.linalg.eig(balanced)
    critical = np.argmin(abs(values - 1j * omega))
    q, adjoint = np.zeros(system.n, complex), np.zeros(system.n, complex)
    q[present], adjoint[present] = vectors[:, critical] * scale, np.linalg.pinv(vectors)[critical] / scale
    q, adjoint = q / np.linalg.norm(q), adjoint * np.linalg.norm(q)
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
    units = np.where((x != 0) | (units > NO_PART * units.max()), units, SIZES[chosen])
    still = _unmoved(chart, value, x + PUSH * units * _uneven(system.n), system.density & (x == 0) & (abs(q) < NO_PART))
    chart = replace(chart, present=present, units=np.where(still, 0.0, units), logs=kept_positive(system, p, x))

    moves = np.where(still, 0.0, wave)[..., present] / np.where(chart.logged, x[present], chart.unit)
    log_widths = np.full(FEWEST_INTERVALS, np.log(2 * np.pi / omega / FEWEST_INTERVALS))
    z = pack(np.broadcast_to(chart.coordinates(x), moves.shape), log_widths, value)
    outside = np.linalg.eigvals(jacobian[np.ix_(absent, absent)]) if len(absent) else np.empty(0)
    return _directed(chart, z, moves), np.append(chart.own(values), outside)


def _uneven(n: int) -> np.ndarray:
    """Factors near 1 that no symmetry of a model shares."""
    return np.sqrt(np.arange(2, n + 2))


def _unmoved(chart: Chart, value: float, x: np.ndarray, zero: np.ndarray) -> np.ndarray:
    """Those of the variables ``zero`` that stay there, when each variable that does not has its value in ``x``."""
    still = zero.copy()
    for _ in range(np.count_nonzero(zero)):
        still &= np.nan_to_num(chart.system.field(np.where(still, 0.0, x), chart.parameters(value))) == 0
    return still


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


def at_invasion(orbit: Orbit, population: tuple[int, ...]) -> Orbit:
    """An orbit on which ``population`` neither grows nor declines, with a trace of it and of all that it feeds."""
    chart, states = orbit.chart, orbit.chart.readable(orbit.nodes)
    zero = np.isin(np.arange(chart.system.n), [*chart.absent, *chart.present[chart.pinned]])
    shared = {i for other in chart.invaders if other != population for i in other}
    founders = np.isin(np.arange(chart.system.n), [i for i in population if i not in shared] or population)
    trace = np.where(zero, TRACE * _uneven(chart.system.n), orbit.extremes.mean(axis=0))
    newcomers = np.flatnonzero(zero & ~_unmoved(chart, orbit.value, trace, zero & ~founders))

    rare, times = orbit.rare(newcomers.tolist()), orbit.mesh[:-1, None] + orbit.widths[:, None] * NODES
    profile = np.stack([np.interp(times, rare.times, each, period=orbit.period) for each in rare.profile.T], axis=2)
    profile -= profile.max()
    # Raise the newcomers until they are just felt. For a variable that is not per capita, that is beside its size.
    sizes = np.where(chart.logs, orbit.extremes[1], chart.units)
    weights = np.where(chart.system.invariant, 1.0, np.where(zero, 0.0, 1 / sizes))
    resident, own = orbit.growth(states), None
    for size in SIZES[::2]:
        states[..., newcomers] = np.maximum(size * np.exp(profile), TINY)
        growth = orbit.growth(states)
        own = growth / size if own is None else own  # the newcomers' changes while they are surely linear
        crowding = np.where(zero & ~chart.system.invariant, growth / size - own, 0.0)[:, newcomers]
        felt = max(abs((growth - resident) * weights).max(), abs(crowding / np.exp(profile.max(axis=(0, 1)))).max())
        if not felt < NEWCOMER_EFFECT:
            break

    stay = ~np.isin(chart.present, newcomers)
    present, logs = np.append(chart.present[stay], newcomers), chart.logs.copy()
    logs[newcomers] = True
    nodes = np.concatenate([orbit.nodes[..., stay], profile + np.log(size)], axis=2)
    shape = np.broadcast_to(np.isin(present, newcomers), nodes.shape).astype(float)
    return _directed(replace(chart, present=present, logs=logs), pack(nodes, np.log(orbit.widths), orbit.value), shape)


def _directed(chart: Chart, z: np.ndarray, moves: np.ndarray, stretches: np.ndarray | None = None) -> Orbit:
    """The orbit ``z`` with a unit tangent along which its nodes and log-widths change, but not the parameter."""
    orbit = Orbit(chart, z, pack(moves, np.zeros(len(moves)) if stretches is None else stretches, 0.0))
    orbit.tangent /= orbit.norm(orbit.tangent)
    return orbit
