"""Each equilibrium solves the equations, has the stability of its exact eigenvalues, and is there in other units."""

from examination import close, require, vector

import popmodels as pm


def check(exam):
    found, copy = exam.equilibria, pm.equilibria(exam.copy.model)
    for e in found:
        x = vector(e.state)
        require(exam.reference.misfit(x) < 1e-9, f"{e} does not solve the equations")
        require(not exam.case.closed or close(x.sum(), vector(exam.model.initial).sum()), f"{e} has another total")
        if e.stability != "non-hyperbolic" and not e.note:
            eigenvalues = exam.reference.eigenvalues(x)
            count = int((eigenvalues.real > 0).sum())
            kind = "stable" if not count else "unstable" if count == len(eigenvalues) else "saddle"
            require(e.stability == kind, f"{e} has the eigenvalues {eigenvalues}")
    require(len(found) == len(copy) and len(found.continua) == len(copy.continua), f"{found}\nbut rescaled {copy}")
    for e in found:
        twins = [other for other in copy if close(vector(other.state) / exam.units, vector(e.state))]
        require([twin.stability for twin in twins] == [e.stability], f"{e} is {twins} when rescaled")
