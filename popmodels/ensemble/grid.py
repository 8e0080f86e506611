"""The starts and parameters of a run over many trajectories, and the Dataset that holds its results."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popmodels.model.errors import ModelError, shorten, unknown
from popmodels.model.model import (
    Model,
    given_period,
    parameter_index,
    parameter_vector,
    read_start,
    start_vector,
    system_of,
)
from popmodels.solve.simulate import check_roles


class Grid:
    """Every combination of the values given. Members are numbered in row-major order and made only when needed.

    Attributes
    ----------
    model
        The model, with the parameters that were given as single numbers.
    starts, parameters
        The values that vary, by their position in the state and in the parameter vector.
    """

    def __init__(self, model: Model, initial: Any, parameters: Any, reserved: tuple[str, ...]) -> None:
        check_roles(model, initial, parameters if isinstance(parameters, Mapping) else None)
        if isinstance(initial, list | tuple | np.ndarray):
            initial = read_start(model, initial)
        initial, parameters = _mapping(initial, "initial"), _mapping(parameters, "parameters")
        self.sizes: dict[str, int] = {}
        self.coords: dict[Any, Any] = {}
        self.starts: dict[int, xr.Variable] = {}
        self.parameters: dict[int, xr.Variable] = {}
        for name, value in initial.items():
            if _varies(value) and name not in system_of(model).groups:
                if name not in model.variables:
                    raise unknown("variable", name, model.variables)
                axis = self.starts[model.variables.index(name)] = self._axis(f"initial_{name}", value)
                initial[name] = axis.values.min()  # so that the model checks it
        for name, value in list(parameters.items()):
            position = parameter_index(model, name)
            if _varies(value):
                self.parameters[position] = self._axis(name, parameters.pop(name))
        self.model = model.with_parameters(**parameters) if parameters else model
        self.start = start_vector(model, initial)
        self.shape = tuple(self.sizes.values())
        self.size = math.prod(self.shape)
        names = [*model.variables, *reserved, "species", *{*self.sizes, *self.coords}]
        if clash := sorted({name for name in names if names.count(name) > 1}):
            raise ModelError(f"The result needs the name {clash[0]!r} for two things. Rename it in the model or grid.")

    def _axis(self, name: str, value: Any) -> xr.Variable:
        try:
            values = np.array(value)
        except ValueError:  # rows of different lengths
            values = np.array([])
        if values.dtype.kind not in "iuf" or not values.size or not np.isfinite(values).all():
            raise ModelError(f"The values of {name} must be one or more finite numbers, not {shorten(value)}.")
        labelled = isinstance(value, xr.DataArray)
        if not labelled and values.ndim != 1:
            raise ModelError(
                f"The values of {name} have {values.ndim} dimensions. Give a flat array, which becomes one side of the "
                "grid; values that vary together are xarray.DataArrays with a dimension in common."
            )
        axis = xr.Variable(value.dims if labelled else name, values.astype(np.float64))
        for dimension, size in axis.sizes.items():
            if self.sizes.setdefault(str(dimension), size) != size:
                raise ModelError(
                    f"{name} has {size} values along {dimension}, where others have {self.sizes[str(dimension)]}."
                )
        for label, coordinate in [*(value.coords.variables.items() if labelled else ()), (name, axis)]:
            if not self.coords.setdefault(label, coordinate).equals(coordinate):
                raise ModelError(f"The values of {name} bring a coordinate {label} that differs from an earlier one.")
        return axis

    def members(self, numbers: NDArray[np.int64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The starts and the parameter vectors of the members with these numbers, one row each."""
        index = dict(zip(self.sizes, np.unravel_index(numbers, self.shape or (1,)), strict=False))
        x, p = np.tile(self.start, (len(numbers), 1)), np.tile(parameter_vector(self.model), (len(numbers), 1))
        for table, varied in ((x, self.starts), (p, self.parameters)):
            for position, axis in varied.items():
                table[:, position] = axis.values[tuple(index[str(d)] for d in axis.dims)]
        return x, p

    def identity(self) -> list[Any]:
        """All that decides the members and their order."""
        varied = [[(k, v.dims, v.values.tobytes()) for k, v in part.items()] for part in (self.starts, self.parameters)]
        model = self.model
        texts: list[Any] = [list(model.equations.items()), list(model.parameters), model.domain, sorted(model.signed)]
        texts += [given_period(model)] if given_period(model) else []
        return [texts, parameter_vector(model).tobytes(), self.start.tobytes(), self.sizes, varied]

    def dataset(self, states: NDArray[np.float64], columns: Mapping[str, NDArray[Any]], others: Any = ()) -> xr.Dataset:
        """One variable for each species and for each of ``columns``, whose second axis, if any, is the species."""
        variables = {}
        for name, column in {**dict(zip(self.model.variables, states.T, strict=True)), **columns}.items():
            dims = (*self.sizes, "species")[: len(self.sizes) + column.ndim - 1]
            # Words are references to a few shared strings. Without fastpath each would be copied.
            variables[name] = xr.Variable(dims, column.reshape(self.shape + column.shape[1:]), fastpath=True)
            if column.dtype == object:
                variables[name].encoding = {"dtype": "S1"}
        return xr.Dataset(variables | dict(others), {**self.coords, "species": list(self.model.variables)})


def _mapping(given: Any, what: str) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise ModelError(f"{what} maps names to numbers or arrays, as in {{'x': [1, 2]}}, not {shorten(given)}.")
    return dict(given or {})


def _varies(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0
