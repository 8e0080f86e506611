"""Any result as a tidy table."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from popmodels.model.errors import ModelError, shorten


def to_frame(result: Any) -> pd.DataFrame:
    """A result as a pandas table, with one row for each time, member, equilibrium or point, and plain columns.

    Parameters
    ----------
    result
        What any tool returns, or a part of a Dataset. What a sweep or a map of outcomes holds for each species becomes
        a column for each, such as ``extinction_time_x`` and ``survives_x``. A single run has a row for each time, and
        its ``status``, ``t_end`` and ``extinction_time`` are in the table's ``attrs``. A column of ours gets a ``_``
        at its end if the model uses its name.

    Examples
    --------
    >>> to_frame(simulate(model, 100)).to_csv("run.csv", index=False)  # doctest: +SKIP
    """
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name=result.name or "value")
    if isinstance(result, xr.Dataset):
        return _from_dataset(result)
    if isinstance(result, np.ndarray) and result.ndim == 1:
        return pd.DataFrame({"exponent": result})
    if hasattr(result, "to_frame"):
        return result.to_frame()
    raise ModelError(f"Expected a result of a tool such as simulate, sweep or equilibria, not {shorten(result)}.")


def _from_dataset(data: xr.Dataset) -> pd.DataFrame:
    attrs = dict(data.attrs)
    if "attractor" in data and "attractor_id" in data.dims:  # the table of attractors, as words beside each member
        words = dict(zip(data["attractor_id"].values.tolist(), data["description"].values.tolist(), strict=True))
        described = np.vectorize(lambda number: words.get(number, ""), otypes=[object])(data["attractor"].values)
        data = data.drop_dims("attractor_id").assign(description=(data["attractor"].dims, described))
    if "species" in data.dims:
        species = data["species"].values.tolist()
        is_run = set(data.dims) == {"t", "species"}
        for name in [name for name in data.data_vars if "species" in data[name].dims]:
            if is_run and data[name].ndim == 1:
                attrs[name] = dict(zip(species, data[name].values.tolist(), strict=True))
                continue
            for i, each in enumerate(species):
                column = f"{name}_{each}"
                while column in data.variables:
                    column += "_"
                data = data.assign({column: data[name].isel(species=i, drop=True)})
        data = data.drop_dims("species")
    # Plain arrays, since a dimension may have no coordinate, or there may be no dimension at all.
    sizes = dict(max(data.variables.values(), key=lambda v: v.ndim).sizes) | dict(data.sizes) if data.variables else {}
    names = dict.fromkeys([*sizes, *data.coords, *data.data_vars])
    frame = pd.DataFrame({name: data[name].variable.set_dims(sizes).values.ravel() for name in names})
    frame.attrs = attrs
    return frame
