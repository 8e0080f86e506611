"""Where to start looking for branches: equilibria on a grid of parameter values, and the faces to search."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from popmodels.analysis.equilibria.find import equilibria
from popmodels.analysis.tracing.paths import Space
from popmodels.model.errors import ModelError
from popmodels.model.model import Model

SCATTERED = 32  # starts on each face, for branches between the samples: a balance of misses against time
LARGEST_GRID = 10_000  # of a parameter: each is a whole search for equilibria, so more is surely a slip
OFFSET = 0.0618034  # of the spacing: a tenth of the golden ratio, which puts no sample on a simple fraction
ALL_FACES = 8  # species, up to which all faces are searched; their number doubles with each


class Seeds(NamedTuple):
    """The equilibria on a grid, in a ``space`` whose units fit them."""

    space: Space
    v: np.ndarray  # the isolated ones first, and then some points of each continuum
    isolated: int  # how many are
    continua: list[tuple[dict[str, float], Any]]  # each with the parameters at which it was found


def spaced(span: tuple[float, float], count: int) -> list[float]:
    """Both ends of a range and values between, which avoid the round numbers at which models tend to degenerate."""
    if not isinstance(count, int | np.integer) or not 2 <= count <= LARGEST_GRID:
        raise ModelError(f"samples must be a whole number from 2 to {LARGEST_GRID}, not {count!r}.")
    (lo, hi), shares = span, (np.arange(1, count - 1) - OFFSET) / (count - 1)
    return [lo, *(lo * (hi / lo) ** shares if lo * hi > 0 else lo + (hi - lo) * shares).tolist(), hi]


def sample(model: Model, ranges: Mapping[str, tuple[float, float]], count: int) -> Seeds:
    """Solve on a grid over the ranges, with ``count`` values of each parameter."""
    rows, along, continua, errors = [], [], [], []
    for values in itertools.product(*(spaced(span, count) for span in ranges.values())):
        parameters = dict(zip(ranges, values, strict=True))
        try:
            found = equilibria(model.with_parameters(**parameters))
        except ModelError as error:  # such as a division by zero at one end of a range
            errors.append(error)
            continue
        rows += [[*each.state.values(), *values] for each in found]
        along += [[*x, *values] for line in found.continua for x in line.points[[0, len(line.points) // 2, -1]]]
        continua += [(parameters, line) for line in found.continua]
    if len(errors) == count ** len(ranges):
        raise errors[0]
    u = np.array(rows + along).reshape(-1, len(model.variables) + len(ranges))
    space = Space(model, ranges, u[: len(rows) or None, : len(model.variables)])
    return Seeds(space, space.encode(u), len(rows), continua)


def faces(space: Space, seeds: np.ndarray) -> list[tuple[bool, ...]]:
    """The faces to search: every one, or among many species those that the seeds lie on."""
    invariant = space.system.invariant
    if invariant.sum() > ALL_FACES:
        return sorted({tuple(face) for face in space.face(seeds).tolist()})
    return list(itertools.product(*([False, True] if each else [True] for each in invariant)))
