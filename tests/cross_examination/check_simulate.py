"""`simulate` and `sweep` against SciPy, and against the model in other units."""

import numpy as np
from examination import SAME, CannotTell, close, require, states, vector

import popmodels as pm


def check(exam):
    times = np.linspace(0, exam.case.duration, 9)
    run = pm.simulate(exam.model, times)
    copy = pm.simulate(exam.copy.model, times * exam.time_unit)
    if "stalled" in (run.attrs["status"], copy.attrs["status"]):
        raise CannotTell("the run stalled")
    require(run.attrs["status"] == copy.attrs["status"], f"{run.attrs} but rescaled {copy.attrs}")
    ours, other = states(run, exam.model), states(copy, exam.model) / exam.units
    fine, coarse = (exam.reference.run(vector(exam.model.initial), times, rtol) for rtol in (1e-12, 1e-10))
    # Compare as long as SciPy agrees with itself: chaos, and a passage close to a saddle, part any two solvers.
    sure = np.logical_and.accumulate(np.isclose(fine, coarse, rtol=SAME, atol=0).all(axis=1))
    for k in np.flatnonzero(sure)[1:]:
        require(k < len(ours) and close(ours[k], fine[k], 10 * SAME), f"at t = {times[k]:g} SciPy has {fine[k]}")
        require(close(other[k], fine[k], 10 * SAME), f"rescaled, at t = {times[k]:g}: {other[k]}, not {fine[k]}")
    if (k := sure.sum() - 1) > 0:
        swept = states(pm.sweep(exam.model, times[k], rtol=1e-11, progress=False, threads=1), exam.model)
        require(close(swept, fine[k], 100 * SAME), f"sweep has {swept}, and SciPy {fine[k]}")
