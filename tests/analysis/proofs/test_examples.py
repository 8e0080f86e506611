"""The theory of each example model, against the numerical tools at seeded random parameters."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import popmodels as pm
from popmodels.analysis.proofs.local.setting import Setting
from popmodels.analysis.proofs.writing.writeup import is_searched
from popmodels.compendium.theorems import standing, truth

MODELS = sorted((Path(__file__).parents[3] / "data/models").iterdir())
DRAWS = 4


def drawn(model, rng):
    """The model with each parameter within a factor of about five of its own size."""
    sizes = {name: np.where(value == 0, 1, abs(value)) for name, value in model.parameters.items()}
    values = {name: size * np.exp(rng.uniform(-1.6, 1.6, np.shape(size))) for name, size in sizes.items()}
    return model.with_parameters({name: value if value.ndim else float(value) for name, value in values.items()})


@pytest.mark.parametrize("path", MODELS, ids=lambda path: path.name)
def test_the_conditions_agree_with_the_numbers(path):
    model, rng = pm.load(path), np.random.default_rng(0)
    if model.period:
        with pytest.raises(pm.ModelError, match="theory needs rates that do not depend on time"):
            pm.theory(model)
        return
    theory = pm.theory(model)
    if theory.equilibria is None:
        assert "not listed" in " ".join(theory.notes)
        return
    compared = 0
    for _ in range(DRAWS):
        case = drawn(model, rng)
        values, found, explained = Setting(case).values, pm.equilibria(case), []
        for state in theory.equilibria:
            marks, where = standing(state, values, found, is_searched(theory, state)), (state.present, case)
            explained += marks.places
            if marks.exists is not None and state.isolated and (found.complete or marks.places):
                assert marks.exists == bool(marks.places), where
            for place, stable in zip(marks.places, marks.stable, strict=False):
                if stable is not None and place.stability != "non-hyperbolic":
                    assert stable == (place.stability == "stable"), where
                    compared += 1
            if marks.attracts:
                (place,) = marks.places
                starts = {name: xr.DataArray(np.exp(rng.uniform(-3, 3, 4)), dims="start") for name in model.variables}
                ends = pm.outcomes(case, starts, progress=False)
                assert (ends["regime"] == "equilibrium").all(), where
                for name, value in place.state.items():
                    assert ends[name].values == pytest.approx(value, rel=1e-4, abs=1e-6), where
        for place in found:
            face = tuple(name for name in place.present if name not in model.signed)
            admitted = face in theory.left_out and truth(theory.left_out[face], values) is not False
            assert admitted or any(place is each for each in explained), (place, dict(case.parameters))
    assert compared
