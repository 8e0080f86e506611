"""Where to start looking for branches: equilibria on a grid of parameter values, and the faces to search."""

import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from popmodels.analysis.equilibria.find import equilibria
from popmodels.analysis.tracing.paths import Space
from popmodels.analysis.tracing.space import NEAR_ZERO
from popmodels.model.errors import ModelError
from popmodels.model.model import Model
from popmodels.model.totals import Totals, restricted

SCATTERED = 32  # starts on each face, for branches between the samples: a balance of misses against time
LARGEST_GRID = 10_000  # of a parameter: each is a whole search for equilibria, so more is surely a slip
OFFSET = 0.0618034  # of the spacing: a tenth of the golden ratio, which puts no sample on a simple fraction
ALL_FACES = 8  # populations, up to which all faces are searched; their number doubles with each

Places = Sequence[Sequence[float]]  # each has a value for every parameter that varies


class Seeds(NamedTuple):
    """The equilibria on a grid, in a ``space`` whose units fit them, and whose model is held on its start's set."""

    space: Space
    v: np.ndarray  # the isolated ones first, and then some points of each continuum
    isolated: int  # how many are
    continua: list[tuple[dict[str, float], Any]]  # each with the parameters at which it was found
    unheld: bool  # a total is conserved, and the model has no start to give its value


def spaced(span: tuple[float, float], count: int) -> list[float]:
    """Both ends of a range and values between, which avoid the round numbers at which models tend to degenerate."""
    if not isinstance(count, int | np.integer) or not 2 <= count <= LARGEST_GRID:
        raise ModelError(f"samples must be a whole number from 2 to {LARGEST_GRID}, not {count!r}.")
    (lo, hi), shares = span, (np.arange(1, count - 1) - OFFSET) / (count - 1)
    return [lo, *(lo * (hi / lo) ** shares if lo * hi > 0 else lo + (hi - lo) * shares).tolist(), hi]


def with_start(model: Model, varying: Collection[str]) -> tuple[Model, bool]:
    """The model, with equal frequencies if it has no start; and whether a conserved total is left without a value."""
    if len(model.initial) == len(model.variables):
        return model, False
    totals = Totals(model, np.ones(len(model.variables)), varying)
    if totals.first_frequencies or not totals.weights:
        return model, bool(totals.weights)
    start = 1 / np.maximum(totals.values.sum(axis=1) @ totals.values, 1)
    return Model(model.equations, model.parameters, initial=start, domain=model.domain, signed=model.signed), False


def sample(model: Model, ranges: Mapping[str, tuple[float, float]], count: int, more: Places = ()) -> Seeds:
    """Solve on a grid over the ranges, with ``count`` values of each parameter, and at some ``more`` places."""
    rows, along, continua, errors = [], [], [], []
    model, unheld = with_start(model, ranges)
    places = [*itertools.product(*(spaced(span, count) for span in ranges.values())), *more]
    for values in places:
        parameters = dict(zip(ranges, values, strict=True))
        try:
            found = equilibria(model.with_parameters(**parameters))
        except ModelError as error:  # such as a division by zero at one end of a range
            errors.append(error)
            continue
        rows += [[*each.state.values(), *values] for each in found]
        along += [[*x, *values] for line in found.continua for x in line.points[[0, len(line.points) // 2, -1]]]
        continua += [(parameters, line) for line in found.continua]
    if len(errors) == len(places):
        raise errors[0]
    u = np.array(rows + along).reshape(-1, len(model.variables) + len(ranges))
    space = Space(restricted(model, varying=ranges), ranges, u[: len(rows) or None, : len(model.variables)])
    return Seeds(space, space.encode(u), len(rows), continua, unheld)


def followable(model: Model, ranges: Mapping[str, tuple[float, float]], count: int) -> Seeds:
    """As `sample`, for following isolated equilibria."""
    seeds = sample(model, ranges, count)
    if seeds.unheld and seeds.continua:
        raise ModelError(
            "The model conserves a total, so its equilibria are not isolated. Give it a start with a value for every "
            "variable, as in Model(..., initial={...}). Its equilibria are then followed at that start's total."
        )
    return seeds


def unseen_invasions(seeds: Seeds, invasions: Iterable[tuple[np.ndarray, tuple[int, ...]]]) -> Places:
    """Places on both sides of each point at which variables invade that are zero in all seeds, and so have no unit."""
    space, seen = seeds.space, seeds.v.max(axis=0, initial=0) > NEAR_ZERO
    thresholds = [v[space.n :] for v, members in invasions if not seen[list(members)].all()]
    if not thresholds:
        return ()
    stops = np.unique([space.lower[space.n :], *thresholds, space.upper[space.n :]], axis=0)
    between = stops[:-1] + (0.5 - OFFSET) * np.diff(stops, axis=0)
    return space.decode(np.hstack([np.zeros((len(between), space.n)), between]))[:, space.n :].tolist()


def faces(space: Space, seeds: np.ndarray) -> list[tuple[bool, ...]]:
    """The faces to search: every one, or among many populations those that the seeds lie on."""
    if len(space.populations) > ALL_FACES:
        return sorted({tuple(face) for face in space.face(seeds).tolist()})
    choices = itertools.product([True, False], repeat=len(space.populations))
    every = (space.face_without(itertools.compress(space.populations, absent)) for absent in choices)
    return list(dict.fromkeys(tuple(face.tolist()) for face in every))
