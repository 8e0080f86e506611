"""The classifier's verdicts one run at a time, for the tools that follow a few starts at the model's own parameters."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from popmodels.analysis.attractors import notes
from popmodels.analysis.attractors.classifier import CYCLE, EQUILIBRIUM, REGIMES, Classifier, Options
from popmodels.analysis.attractors.leg_summary import HIGH, LAPS, LOW, PEAK, PERIOD, moves
from popmodels.analysis.attractors.members import Mask
from popmodels.model.errors import ModelError
from popmodels.model.model import Model, parameter_vector
from popmodels.model.totals import Totals, restricted
from popmodels.solve.workspace import Array

_NOISE = 1000  # times the tolerance of a step: what errors may add up to in a leg
_CHEAP_SHOOTING = 16  # variables; shooting takes a lap for each, which beyond this costs more than the whole run
_FALLING = 1e-4  # a fall in the logarithm of a species' peaks, from leg to leg, that the sampling of peaks cannot make
_ONE_WAY = 1 - 1e-6  # a variable whose net change is this share of its range has not turned back, but for rounding


@dataclass(frozen=True, eq=False)
class Ending:
    """Where one run ends, as far as is known at time ``t``, after it has been allowed so many ``steps``.

    Attributes
    ----------
    regime, mean, survives, neutral, note
        As in `outcomes`.
    point, last
        A point on the attractor, and the run's own last state, in the solvers' coordinates. They differ only for an
        equilibrium or a cycle.
    period, laps
        The cycle's period, or else that of a near repeat, or else NaN; and the laps in that repeat.
    low, high
        The extremes on the attractor or, without one, in the last leg.
    peak
        The largest size seen of each variable.
    poised, stuck
        The run is unresolved because it sits on an unstable equilibrium, or because the solver could not go on.
    turns, narrows, falling
        In the last leg the run turned back, rather than resting or creeping one way; all its swings were smaller than
        in the leg before; and the variables whose peaks were lower.
    """

    regime: str
    t: float
    steps: int
    mean: Array
    survives: Mask
    neutral: bool
    note: str
    point: Array
    last: Array
    period: float
    laps: int
    low: Array
    high: Array
    peak: Array
    poised: bool
    stuck: bool
    turns: bool
    narrows: bool
    falling: Mask

    @property
    def cut_short(self) -> bool:
        """Whether the run left the domain or blew up."""
        return self.regime in ("left-domain", "blow-up")


def endings(model: Model, starts: Array, rtol: float, max_steps: int, horizon: float = np.inf) -> list[Ending]:
    """Where each row of ``starts`` leads, on the set where its own totals are kept.

    With a ``horizon`` only the extremes are wanted, so a run is left unresolved after a whole leg beyond that time.
    Then, and in a large model, cycles are not confirmed: they are unresolved, with the period of their near repeat.
    """
    seek_cycles = horizon == np.inf and starts.shape[1] <= _CHEAP_SHOOTING
    found: dict[int, Ending] = {}
    totals = Totals(model, abs(starts).max(0, initial=0))
    for rows, held, p in totals.batches(starts, np.tile(parameter_vector(model), (len(starts), 1))):
        classifier = _classifier(held, starts[rows], p, rtol, seek_cycles=seek_cycles, horizon=horizon)
        classifier.finish(max_steps)
        found.update(zip(rows.tolist(), _read(classifier), strict=True))
    return [found[row] for row in range(len(starts))]


def endings_leg_by_leg(
    model: Model, start: Array, rtol: float, max_steps: int, longest: int, seek_cycles: bool
) -> Iterator[Ending]:
    """The verdict after each leg, of up to ``longest`` steps, for a caller that may want the run to go on regardless.

    None is irregular, since that may yet prove a transient. It is an error if the run cannot go on.
    """
    model = restricted(model, start)
    p = np.array([parameter_vector(model)])
    classifier = _classifier(model, start[None], p, rtol, seek_cycles=seek_cycles, seek_irregular=False)
    if not classifier.open[0]:
        raise no_long_term("left-domain", 0)
    while classifier.spent < max_steps:
        classifier.next_leg(longest)
        (ending,) = _read(classifier)
        if ending.cut_short or ending.stuck:
            raise no_long_term("stalled" if ending.stuck else ending.regime, ending.t)
        yield ending
        classifier.reopen()


def no_long_term(status: str, t: float) -> ModelError:
    """The error for a run that was to be measured, but ended at time ``t`` with this status."""
    if status == "left-domain" and t == 0:
        return ModelError("The start is outside the domain, or the rates are not finite there. Choose another.")
    how = {"left-domain": "leaves the domain", "blow-up": "blows up", "stalled": "stalls"}[status]
    return ModelError(f"The orbit {how} at t = {t:.6g}, so it has no long-term behaviour to measure.")


def _classifier(model: Model, starts: Array, p: Array, rtol: float, **options: Any) -> Classifier:
    return Classifier(
        model, rtol, starts, p, np.zeros(1, np.int64), Options(lanes=False, noise=_NOISE * rtol, **options)
    )


@np.errstate(all="ignore")
def _read(classifier: Classifier) -> list[Ending]:
    results, members, decode = classifier.results, classifier.members, classifier.system.coordinates.decode
    now, before, repeats, survives = classifier.now, classifier.before, classifier.repeats, results["survives"]
    at_rest, on_cycle = results["regime"] == EQUILIBRIUM, results["regime"] == CYCLE
    point = np.where((at_rest | on_cycle)[:, None], members.to_solver(classifier.limit), classifier.u)
    period = np.where(on_cycle | ~classifier.repeating(slice(None)), results["period"], repeats[:, PERIOD])

    summary = np.where(on_cycle[:, None, None], classifier.lap, now)
    moving = moves(summary, survives, classifier.options.noise) & ~at_rest & ~classifier.poised
    low, high = (np.where(moving[:, None], decode(members.to_solver(summary[:, k])), results["x"]) for k in (LOW, HIGH))
    highest = np.exp(np.maximum(now[:, PEAK], classifier.origin))
    peak = np.where(classifier.system.density, highest, members.size)
    swing, swing_before = now[:, HIGH] - now[:, LOW], before[:, HIGH] - before[:, LOW]
    net = abs(decode(classifier.u) - decode(classifier.leg_start))
    turns = on_cycle | moving & (net < _ONE_WAY * (high - low)).any(1)
    narrows = np.asarray(((swing < swing_before) | ~survives).all(1))
    falling = now[:, HIGH] < before[:, HIGH] - _FALLING
    return [
        Ending(
            regime=REGIMES[results["regime"][m]],
            t=float(results["t_end"][m]),
            steps=classifier.spent,
            mean=results["x"][m].copy(),
            survives=survives[m].copy(),
            neutral=bool(results["neutral"][m]),
            note=notes.words(results["note"][m], members.model.variables),
            point=point[m],
            last=classifier.u[m].copy(),
            period=float(period[m]),
            laps=int(repeats[m, LAPS]),
            low=low[m],
            high=high[m],
            peak=peak[m],
            poised=bool(classifier.poised[m]),
            stuck=bool(classifier.stuck[m]),
            turns=bool(turns[m]),
            narrows=bool(narrows[m]),
            falling=falling[m],
        )
        for m in range(len(point))
    ]
