"""Points are critical and listed once, branches change only at them and pass every equilibrium, in any units."""

from itertools import combinations

import numpy as np
from examination import SAME, CannotTell, close, require, vector
from reference import Reference

import popmodels as pm

ROUGHLY = 1e-3  # for a point whose note says that it is located only roughly


def check(exam):
    name = exam.case.parameter
    diagram, copy = (_diagram(case, cycles) for case, cycles in ((exam.case, True), (exam.copy, False)))
    if diagram is None or copy is None:
        found = exam.equilibria
        return require(diagram is copy and not any(e.stability != "non-hyperbolic" for e in found), "refused")
    points = [p for p in diagram.points if p.period is None]
    for point in points:
        _confirm_point(exam, point)
    for a, b in combinations(diagram.points, 2):
        same = a.kind == b.kind and close(a.parameters[name], b.parameters[name], 1e-7) and a.period is None
        require(not (same and close(vector(a.state), vector(b.state))), f"{a} is listed twice")
    if not copy.complete:  # it has no cycles, so the doubt is about equilibria
        raise CannotTell(f"rescaled: {' '.join(copy.notes)}")
    places = np.array([p.parameters[name] for p in points])
    for branch in diagram.branches:
        decided = np.flatnonzero(branch.stability != "non-hyperbolic")
        steps = np.sign(np.diff(branch.parameter))
        changes = [
            (i, j) for i, j in zip(decided, decided[1:], strict=False) if branch.unstable[i] != branch.unstable[j]
        ]
        for i, j in changes + [(k, k + 2) for k in np.flatnonzero(steps[1:] * steps[:-1] < 0)]:
            low, high = branch.parameter[i : j + 1].min(), branch.parameter[i : j + 1].max()
            listed = (places >= low * (1 - SAME)) & (places <= high * (1 + SAME))
            require(listed.any(), f"{branch} changes near {name} = {low:g}, where no point is listed")
    value = exam.model.parameters[name]
    passes = sum(np.count_nonzero(np.diff(branch.parameter > value)) for branch in diagram.branches)
    isolated = [e for e in exam.equilibria if e.stability != "non-hyperbolic"]
    most = len(isolated) if len(isolated) == len(exam.equilibria) else np.inf  # branches meet at a non-hyperbolic one
    require(len(isolated) <= passes <= most, f"{passes} branches pass {exam.equilibria}")
    others = [(p.kind, p.parameters[name] / exam.parameter_unit) for p in copy.points]
    same = sorted(p.kind for p in points) == sorted(kind for kind, _ in others)
    tolerance = ROUGHLY if any(p.note for p in (*points, *copy.points)) else SAME
    same = same and close(np.sort(places), sorted(place for _, place in others), tolerance)
    require(same, f"{points}, but rescaled {others}")
    if not diagram.complete:
        raise CannotTell(" ".join(diagram.notes))


def _diagram(case, cycles):
    try:
        return pm.bifurcations(case.model, case.parameter, case.span, cycles)
    except pm.ModelError:
        return None


def _confirm_point(exam, point):
    """The critical eigenvalue must be far nearer the axis than it is when the parameter is a little off."""
    x, name = vector(point.state), exam.case.parameter
    at, off = (
        Reference(exam.model.with_parameters(**{name: point.parameters[name] * factor}), exam.case.closed)
        for factor in (1, 1.01)
    )
    require(at.misfit(x) < 1e-6, f"{point} is no equilibrium")
    if not point.note:
        here, there = at.eigenvalues(x), off.eigenvalues(x * (1 + 0.01 * np.cos(np.arange(len(x)) + 2)))
        gap = (lambda z: abs(z.real[z.imag != 0]).min(initial=np.inf)) if point.omega else (lambda z: abs(z).min())
        require(gap(here) < 1e-3 * gap(there), f"{point} has the eigenvalues {here}")
