"""A model with conserved totals or frequencies, written in the variables that a picture shows."""

from collections.abc import Mapping, Sequence

import numpy as np

from popmodels.model.model import Model, start_vector
from popmodels.model.syntax import Node, read, write
from popmodels.model.totals import restricted, total_weights


def section(model: Model, names: Sequence[str]) -> Model | None:
    """The model in ``names`` alone, on the set where its start lies; or None unless its totals fix all the others."""
    weights = total_weights(restricted(model))
    others = [name for name in model.variables if name not in names]
    shown, hidden = (weights[:, [model.variables.index(name) for name in group]] for group in (names, others))
    if not others or len(weights) != len(others) or np.linalg.matrix_rank(hidden) < len(others):
        return None
    if tuple(model.equations) != model.variables:  # matrix form has no text for a single variable
        return None
    rows = np.linalg.solve(hidden, np.column_stack([weights @ start_vector(model), -shown]))
    # The numbers become parameters, so that another start compiles nothing. Their names are longer than any other.
    stem = "c" * max(map(len, [*model.variables, *model.parameters]))
    numbers = {f"{stem}{i}_{j}": value for (i, j), value in np.ndenumerate(rows)}
    formulas = {
        other: read(" + ".join(f"{stem}{i}_{j}*{factor}" for j, factor in enumerate(["1", *names])))
        for i, other in enumerate(others)
    }
    edges = [*model.domain, *(f"{other} >= 0" for other in others if other not in model.signed)]
    return Model(
        {name: write(_replaced(read(model.equations[name]), formulas)) for name in names},
        {**model.parameters, **numbers},
        domain=[write(_replaced(read(edge), formulas)) for edge in edges],
        signed=[name for name in model.signed if name in names],
    )


def _replaced(node: Node, formulas: Mapping[str, Node]) -> Node:
    if node.kind == "name":
        return formulas.get(node.text, node)
    return node._replace(children=tuple(_replaced(child, formulas) for child in node.children))
