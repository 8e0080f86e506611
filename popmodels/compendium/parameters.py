"""Checks of notebook parameters, shared by the command line and by the notebooks themselves."""

import math
import re
from collections.abc import Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any

import yaml

from popmodels.model.errors import ModelError, finite, shorten, unknown
from popmodels.papers import Parameter

if TYPE_CHECKING:
    from popmodels.model.model import Model

ANALYSIS_PARAMETERS = ("model_file", "vary", "changes")  # of the notebook behind ``popmodels analyze``


def number(value: Any, what: str) -> float:
    """A finite number, given as one or as text. papermill and YAML both leave ``1/3`` or ``1e-3`` as text."""
    if isinstance(value, str):
        above, slash, below = value.replace("−", "-").partition("/")
        try:
            parts = float(above), float(below) if slash else 1.0
            if all(map(math.isfinite, parts)):
                value = parts[0] / parts[1]
        except (ValueError, ZeroDivisionError):
            raise ModelError(f"{what} must be a number such as 2, 1e-3 or 1/3, not {shorten(value)}.") from None
    return finite(value, what)


def checked(paper: ModuleType, given: Mapping[str, Any]) -> dict[str, Any]:
    """All of a paper's parameters as plain numbers and lists: those ``given``, and the defaults for the rest."""
    declared: dict[str, Parameter] = paper.PARAMETERS
    for name in given:
        if name not in declared:
            raise unknown("parameter", name, declared)
    values = {name: _value(given.get(name, rule.default), rule, name) for name, rule in declared.items()}
    if hasattr(paper, "check"):
        paper.check(values)
    return values


def checked_options(model: "Model", vary: Any, changes: Any) -> dict[str, Any]:
    """The ``vary`` and ``changes`` of an analysis of ``model``, with plain numbers in them."""
    from popmodels.model.model import parameter_index  # slow to import, and `reproduce` does not need it

    if not isinstance(changes, Mapping):
        raise ModelError(f"changes must map parameters to numbers, as in {{'K': 5}}, not {shorten(changes)}.")
    if vary is not None and not (isinstance(vary, list | tuple) and len(vary) == 3):
        raise ModelError(f"vary must be None or a name and two numbers, as in ['K', 1, 6], not {shorten(vary)}.")
    for name in [*changes, *(vary or ())[:1]]:
        parameter_index(model, name)
    changes = {name: number(value, f"Parameter {name}") for name, value in changes.items()}
    model.with_parameters(**changes)
    if vary:
        low, high = (number(end, f"Each end of the range of {vary[0]}") for end in vary[1:])
        if not low < high:
            raise ModelError(f"The range of {vary[0]} must run from low to high, not from {low:g} to {high:g}.")
        vary = [vary[0], low, high]
    return {"vary": vary, "changes": changes}


def injected_names(namespace: Mapping[str, Any]) -> list[str]:
    """The names that papermill set in a running notebook. It only warns about one that the notebook does not have."""
    cells = [source for source in namespace.get("_ih", ()) if source.startswith("# Parameters\n")]
    return [name for source in cells for name in re.findall(r"^([^\s=#]+) = ", source, re.MULTILINE)]


def _value(value: Any, rule: Parameter, name: str) -> Any:
    if value is None and rule.default is None:
        return None
    if rule.ndim and isinstance(value, str):
        try:
            value = yaml.load(value, yaml.BaseLoader)  # every entry stays text, for ``number`` to read
        except (yaml.YAMLError, RecursionError):
            raise ModelError(f"Parameter {name} must be a list such as [1, 2], not {shorten(value)}.") from None
    return _entries(value.tolist() if hasattr(value, "tolist") else value, rule, name, rule.ndim)


def _entries(value: Any, rule: Parameter, name: str, ndim: int) -> Any:
    if ndim:
        if not isinstance(value, list | tuple) or not value:
            example = "[1, 2]" if rule.ndim == 1 else "[[1, 2], [3, 4]]"
            raise ModelError(f"Parameter {name} must be a list such as {example}, but has {shorten(value)}.")
        rows = [_entries(row, rule, name, ndim - 1) for row in value]
        if ndim > 1 and len({len(row) for row in rows}) > 1:
            raise ModelError(f"The rows of parameter {name} must all have the same length.")
        return rows
    x = number(value, f"Parameter {name}")
    if x < rule.low or (x == rule.low and not rule.inclusive) or x > rule.high or (rule.integer and x % 1):
        limits = [f"{'at least' if rule.inclusive else 'above'} {rule.low:g}"] * math.isfinite(rule.low)
        limits += [f"at most {rule.high:.12g}"] * math.isfinite(rule.high)
        wanted = ", ".join(["a whole number"] * rule.integer + [" and ".join(limits)] * bool(limits))
        raise ModelError(f"Parameter {name} ({rule.meaning}) must be {wanted}, not {x:.12g}.")
    return int(x) if rule.integer else x
