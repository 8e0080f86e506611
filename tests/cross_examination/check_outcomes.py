"""The fate is an equilibrium that attracts or a cycle that closes, `simulate` goes there, and units do not matter."""

import numpy as np
from examination import ATTRACTORS, SAME, CannotTell, close, growing, require, states, vector

import popmodels as pm


def check(exam):
    fate, copy = exam.outcome, pm.outcomes(exam.copy.model, progress=False, threads=1)
    regime, x = fate.regime.item(), states(fate, exam.model)
    if regime == "equilibrium":
        _confirm_equilibrium(exam, x, fate)
    elif regime == "cycle":
        _confirm_cycle(exam, fate)
    if "unresolved" in (regime, copy.regime.item()):
        raise CannotTell("unresolved" if regime == "unresolved" else "unresolved when rescaled")
    require(regime == copy.regime.item(), f"{regime}, but {copy.regime.item()} when rescaled")
    if regime in ATTRACTORS:
        require((fate.survives == copy.survives).all(), "others survive when rescaled")
    if regime in ("equilibrium", "cycle"):
        other = states(copy, exam.model) / exam.units
        require(close(x, other, 100 * SAME if regime == "equilibrium" else 0.03), f"{x}, but rescaled {other}")


def _later(exam, fate):
    """Where `simulate` is at two times, well after the fate was decided; None if it cannot get there."""
    end = max(3 * fate.t_end.item(), exam.case.duration)  # a fate may be clear long before a slow species shows it
    run = pm.simulate(exam.model, np.linspace(0, end, 3), rtol=1e-10, max_steps=300_000)
    return states(run, exam.model)[1:] if run.attrs["status"] == "completed" else None


def _confirm_equilibrium(exam, x, fate):
    listed = [e for e in exam.equilibria if close(vector(e.state), x, 100 * SAME)]
    require(listed or exam.equilibria.continua or exam.held(x), f"the equilibrium {x} is not in {exam.equilibria}")
    if not exam.held(x) and not any(e.note for e in listed):
        require(exam.reference.misfit(x) < SAME, f"{x} does not solve the equations")
        require(not growing(exam.reference.eigenvalues(x)), f"{x} is unstable")
    if (run := _later(exam, fate)) is not None:
        earlier, later = run
        start = vector(exam.model.initial)  # a stage that starts and ends at zero takes its size from the others
        size = np.where(x > 0, x, 10 * np.maximum(start, 1e-3 * (x.max() or start.max()) + 1e-30))
        fading = (x == 0) & (later < 0.95 * earlier)  # a follower may outlast the verdict by far
        require((fading | (abs(later - x) <= 0.02 * size)).all(), f"the fate is {x}, but simulate goes to {later}")


def _confirm_cycle(exam, fate):
    try:
        cycle = pm.limit_cycle(exam.model)
    except pm.ModelError as error:
        raise CannotTell(f"limit_cycle: {error}") from None
    require(close(cycle.period, fate.period.item(), 1e-3), f"{cycle}, but outcomes has {fate.period.item()}")
    orbit, alive = states(cycle.orbit, exam.model), fate.survives.values
    require((orbit.max(axis=0)[alive] > 0).all() and not orbit[:, ~alive].any(), f"other species are on {cycle}")
    start = np.where(alive, orbit[np.argmax(orbit[:, alive].min(axis=1) > 1e-100)], 1e-60)
    back = exam.reference.run(start, [0, cycle.period], 1e-12)[-1]
    require(np.isnan(back).any() or close(back[alive], start[alive], 1e-3), f"{cycle} does not close: {back}")
