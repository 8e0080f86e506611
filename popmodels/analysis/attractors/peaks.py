"""The peaks on an attractor, or its states once a season, located between the solver's steps."""

import numpy as np

from popmodels.analysis.attractors.classifier import CYCLE, EQUILIBRIUM, IRREGULAR, UNRESOLVED, Classifier
from popmodels.analysis.attractors.irregular import oscillates_steadily
from popmodels.analysis.attractors.leg_summary import HIGH, LAPS, LOW, moves
from popmodels.analysis.attractors.members import Mask, Members, Rows
from popmodels.analysis.attractors.notes import Cause
from popmodels.compile.vectors import LANES
from popmodels.ensemble.lanes import Leg
from popmodels.solve.driver import COMPLETED
from popmodels.solve.workspace import Array

_RTOL = 1e-10  # of a step: a cycle of dozens of laps then gathers an error well below 1e-6
_NOISE = 1e-8  # a relative change over one step that may be the solver's own, so that its sign means nothing
_SEARCHES = 40  # by false position, which needs about five; the rest are for a rate that jumps at the peak
_SCALAR_SHARE = 4  # a run that leaves the lanes gets this many times fewer steps, since each costs far more
_CLOUD_STEPS = 6144  # of irregular motion are drawn: a hundred or so peaks, which fill a column of the picture
_LEAST_POINTS, _MOST_CLOUDS = 40, 8  # with fewer, as when jumps in the rates eat the steps, that is repeated
_CHECK_STEPS = 4096  # and so many more show whether it has since fallen onto a cycle, even one of a dozen laps
_CYCLE_STEPS = 2**15  # enough for two rounds of the longest cycle that the classifier accepts
_BATCH_NUMBERS = 1 << 21  # of paths at a time: 16 MB, and some four times that while peaks are sought
_LONG_RUN = 2**16  # steps, after which motion that has not repeated counts as irregular if its extremes stay put
_FIXED = 1e-3  # to this share of their range over the later half of the run: less than a pixel
_ROUNDS = 2.25  # of a cycle are run, so that one whole round lies between peaks, wherever the run begins
_SAME_TIME = 1e-4  # of a period: well above its error, and below the time between any two peaks
_SAME_PEAK = 1e-7  # of its height: a little above the error of locating one
_LEAST = 1e-300  # a survivor in a deeper trough is handed on at this density, since zero would make it extinct

Points = tuple[list[Array], Array]  # those of each variable, and a state on the attractor


def attractor_points(classifier: Classifier, seasons: bool) -> list[Points]:
    """The points of each finished run; none without an attractor. Verdicts that this shows to be wrong are mended.

    With ``seasons`` the last two variables are a clock, and the points are the states at which a season starts.
    """
    results, members = classifier.results, classifier.members
    regime, n = results["regime"], classifier.system.n - 2 * seasons
    points: dict[int, Points] = {}
    steady = _stays_in_its_range(classifier)
    regime[steady], results["note"][steady] = IRREGULAR, Cause.NONE
    if len(rows := np.flatnonzero(regime == IRREGULAR)):
        survives, points = results["survives"][rows], _clouds(classifier, rows, seasons)
        # Chaos may be a transient. It counts only if the run is not found on a cycle or at rest afterwards.
        classifier.open[:], classifier.options = regime == IRREGULAR, classifier.options._replace(seek_irregular=False)
        classifier.next_leg(_CHECK_STEPS)
        for m, alive in zip(rows.tolist(), survives, strict=True):
            heights, state = points[m]
            points[m] = [y if kept else np.zeros(1) for y, kept in zip(heights, alive, strict=False)], state * alive
    if seasons:  # where only the clock goes round
        moving = moves(classifier.lap[..., :n], results["survives"][:, :n], classifier.options.noise)
        still = (regime == CYCLE) & ~moving
        regime[still], results["period"][still] = EQUILIBRIUM, np.nan
    rows = np.flatnonzero(regime == CYCLE)
    start, duration = members[rows].to_solver(classifier.limit[rows]), _ROUNDS * results["period"][rows]
    points |= _sample(classifier, rows, start, duration, _CYCLE_STEPS, seasons)
    for m in np.flatnonzero((regime != CYCLE) & (regime != IRREGULAR)).tolist():
        x = results["x"][m]
        if seasons and regime[m] == EQUILIBRIUM:  # a mean over the lap is less accurate
            x = classifier.system.coordinates.decode(members[np.array([m])].to_solver(classifier.limit[[m]]))[0]
        points[m] = list(x[:n, None] if regime[m] == EQUILIBRIUM else np.empty((n, 0))), x
    return [points[m] for m in range(len(regime))]


def _stays_in_its_range(classifier: Classifier) -> Mask:
    """The runs without a verdict that fill a fixed range, as on a torus near a resonance or in very weak chaos."""
    now, before, repeats, gone = classifier.now, classifier.before, classifier.repeats, ~classifier.results["survives"]
    shift = abs(now[:, LOW] - before[:, LOW]) + abs(now[:, HIGH] - before[:, HIGH])
    fixed = (gone | (shift <= _FIXED * (now[:, HIGH] - now[:, LOW]) + _NOISE)).all(1) & (repeats[:, LAPS] != 1)
    long = (classifier.results["note"] == Cause.OUT_OF_STEPS) & (classifier.spent >= _LONG_RUN)
    return long & fixed & oscillates_steadily(now, before, repeats, classifier.system.density, gone)


def _clouds(classifier: Classifier, rows: Rows, seasons: bool) -> dict[int, Points]:
    """The points of irregular motion, from where these runs stand."""
    points: dict[int, Points] = {}
    for _ in range(_MOST_CLOUDS):
        more = _sample(classifier, rows, classifier.u[rows], classifier.duration[rows], _CLOUD_STEPS, seasons)
        for m, (heights, state) in more.items():
            points[m] = [*map(np.append, points[m][0], heights)] if m in points else heights, state
        rows = rows[[max(map(len, points[m][0])) < _LEAST_POINTS for m in rows]]
    return points


def _sample(
    classifier: Classifier, rows: Rows, u: Array, duration: Array, steps: int, seasons: bool
) -> dict[int, Points]:
    """Take these runs on from ``u``, and gather their points: of a cycle, those of one period."""
    results, system, points = classifier.results, classifier.system, {}
    size = max(LANES, _BATCH_NUMBERS // (steps * (system.n + 1)))
    for first in range(0, len(rows), size):
        part = slice(first, first + size)
        leg, run, column, t, states = _locate(classifier.members[rows[part]], u[part], duration[part], steps, seasons)
        classifier.u[rows[part]] = leg.u
        results["t_end"][rows[part]] += leg.t
        for k, m in enumerate(rows[part].tolist()):
            own, cycle, heights = np.flatnonzero(run == k), results["regime"][m] == CYCLE, []
            last = states[own[-1]] if len(own) else system.coordinates.decode(leg.u[k])
            if (cycle and leg.status[k] != COMPLETED) or (seasons and not len(own)):
                results["regime"][m], results["note"][m] = UNRESOLVED, Cause.OUT_OF_STEPS
            for i in range(system.n - 2 * seasons):
                at = own if seasons else own[column[own] == i]
                if cycle and len(at):
                    at = at[t[at] > t[at[-1]] - (1 - _SAME_TIME) * results["period"][m]]
                y = states[at, i] if len(at) else last[[i]]
                if cycle and not seasons:
                    y = np.sort(y)
                    y = y[np.diff(y, prepend=-np.inf) > _SAME_PEAK * abs(y)]
                heights.append(y)
            points[m] = heights, np.where(system.density & results["survives"][m], last.clip(_LEAST), last)
    return points


def _signals(members: Members, u: Array, seasons: bool) -> Array:
    """Columns that fall through zero at each event: the relative rates, or minus the sine of the season's phase."""
    return -u[:, -1:] if seasons else members.motion(members.from_solver(u))[0]


def _locate(
    members: Members, u: Array, duration: Array, steps: int, seasons: bool
) -> tuple[Leg, Rows, Rows, Array, Array]:
    """Follow each run. Return the leg and, for each peak of a variable: its run, that variable, its time and the state.

    With ``seasons`` the last two variables are a clock, and the events are the starts of its seasons instead.
    """
    leg = members.leg(u, duration, _RTOL, steps, steps // _SCALAR_SHARE, record=steps + 1)
    run, point = np.nonzero(np.arange(steps + 1) < leg.points[:, None])
    t, path = leg.path[run, point, 0], leg.path[run, point, 1:]
    signals = _signals(members[run], path, seasons)
    lengths = np.ones(len(t)) if seasons else np.diff(t, prepend=0).clip(0)
    brackets = []
    for column, signal in enumerate(signals.T):
        clear = np.flatnonzero(abs(signal) * lengths > _NOISE)
        falls = np.flatnonzero((signal[clear[:-1]] > 0) & (signal[clear[1:]] < 0) & (np.diff(run[clear]) == 0))
        brackets.append([clear[falls], clear[falls + 1], np.full(len(falls), column)])
    left, right, column = np.hstack(brackets)

    # False position in Illinois' form. Each trial is a short run from the left end, and so as accurate as a step.
    old, new, at_old, at_new = np.zeros(len(left)), t[right] - t[left], signals[left, column], signals[right, column]
    scale, states, rows = np.ones(len(left)) if seasons else new.copy(), path[right], np.arange(len(left))
    for _ in range(_SEARCHES):
        if not len(rows):
            break
        trial = (old[rows] * at_new[rows] - new[rows] * at_old[rows]) / (at_new[rows] - at_old[rows])
        each = members[run[left[rows]]]
        states[rows] = each.leg(path[left[rows]], trial, _RTOL, steps).u
        signal = _signals(each, states[rows], seasons)[np.arange(len(rows)), column[rows]]
        crossed = signal * at_new[rows] < 0
        old[rows] = np.where(crossed, new[rows], old[rows])
        at_old[rows] = np.where(crossed, at_new[rows], at_old[rows] / 2)
        new[rows], at_new[rows] = trial, signal
        rows = rows[abs(signal) * scale[rows] > _NOISE]
    return leg, run[left], column, t[left] + new, members.system.coordinates.decode(states)
