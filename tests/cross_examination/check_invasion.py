"""Growth rates are the dominant eigenvalues, and permanence agrees with the fate and holds in other units."""

from examination import ATTRACTORS, NOISE, SAME, CannotTell, require, vector

import popmodels as pm


def check(exam):
    try:
        graph = pm.invasion_graph(exam.model)
    except pm.ModelError:
        return require(exam.held([0]) and len(exam.model.variables) == 1, "refused")
    copy = pm.invasion_graph(exam.copy.model)
    for regime in (r for community in graph.communities for r in community.regimes if r.kind == "equilibrium"):
        for name, rate in regime.rates.items():
            eigenvalues = exam.reference.eigenvalues(
                vector(regime.state), next(p for p in graph.populations if name in p)
            )
            agrees = abs(rate - eigenvalues[0].real) <= SAME * abs(rate) + NOISE * abs(eigenvalues).max() + 1e-50
            require(agrees, f"{name} grows at {eigenvalues[0]} in {regime.residents}, not at {rate}")
    if graph.permanent and exam.outcome.regime.item() in ATTRACTORS:
        require(exam.outcome.survives.sel(species=list(graph.species)).all(), "permanent, but a species dies out")
    if None in (graph.permanent, copy.permanent):
        raise CannotTell(graph.reason if graph.permanent is None else f"rescaled: {copy.reason}")
    require(graph.permanent == copy.permanent, f"{graph.reason} But rescaled: {copy.reason}")
