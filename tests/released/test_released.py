"""What a release promised still holds. Each folder here is named for the released commit that wrote its files."""

import inspect
import json
import pkgutil
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import popmodels as pm
from popmodels.compendium import edition, folders, results

FIRST = Path(__file__).with_name("0e5fd94")
NAMES = [
    line for file in FIRST.parent.glob("*/names.txt") for line in file.read_text(encoding="utf-8").splitlines()[1:]
]


@pytest.mark.parametrize("line", NAMES)
def test_a_name_still_takes_its_arguments(line):
    path, arguments = re.fullmatch(r"([^(]+)(?:\((.*)\))?", line).groups()
    found = pkgutil.resolve_name(path)
    if arguments:
        given, signature = arguments.split(", "), inspect.signature(found)
        positional = [name for name in given if name[0] != "*"]
        assert list(signature.parameters)[: len(positional)] == positional
        signature.bind(*positional, **{name[1:]: None for name in given if name[0] == "*"})


def test_model_files_open_whole():
    equations = {"x": "x*(1 - x/K) - x*y/(1 + x)", "y": "y*(2*x/(1 + x) - m)", "α": "t - α"}
    start = {"x": 1, "y": 1, "α": 0}
    expected = pm.Model(equations, {"K": 4, "m": 1, "t": -0.5}, initial=start, domain="x < 100", signed="α")
    assert pm.load(FIRST / "model.toml") == expected
    expected = pm.Model({"N": "r*N*(1 - A@N)"}, {"r": [1, 2], "A": [[1, 0.5], [0.25, 1]]}, initial={"N": 0.1})
    assert pm.load(FIRST / "matrix.toml") == expected


@pytest.mark.parametrize(
    ("tool", "arguments"),
    [
        ("sweep", {"t": 10, "initial": {"x": [0.5, 1]}, "parameters": {"K": [2, 4]}}),
        ("outcomes", {"parameters": {"K": [0.5, 4, 2, 5]}}),
    ],
)
def test_a_half_finished_store_resumes(tmp_path, tool, arguments):
    store, model = Path(shutil.copytree(FIRST / f"{tool}-store", tmp_path / "store")), pm.load(FIRST / "model.toml")
    resumed = getattr(pm, tool)(model, **arguments, store=store)
    assert (store / "chunk-0.npz").read_bytes() == (FIRST / f"{tool}-store/chunk-0.npz").read_bytes()
    assert (store / "chunk-2.npz").exists()
    with np.load(store / "chunk-0.npz") as stored:
        assert resumed.y.values.ravel()[:2].tolist() == stored["x"][:, 1].tolist()
    xr.testing.assert_allclose(
        resumed.drop_vars("t_end"), getattr(pm, tool)(model, **arguments).drop_vars("t_end"), 1e-3
    )


def test_a_folder_of_results_opens_and_joins_a_new_edition(tmp_path):
    folder = Path(shutil.copytree(FIRST / "results/hsu1981", tmp_path / "hsu1981"))
    written, record = json.loads((folder / "results.json").read_bytes()), results.read(folder / "results.json")
    assert record["values"] == written["values"] and record["parameters"] == written["parameters"]
    assert all(old.items() <= new.items() for old, new in zip(written["claims"], record["claims"], strict=True))
    assert "figures/basins.pdf" in folders.written_by_us(folder)
    (folder / "hsu1981.html").write_text("<p>The page, left out for its size.</p>", encoding="utf-8")
    edition.bind(tmp_path)
    assert "theorem-3.4-threshold" in (tmp_path / "index.html").read_text(encoding="utf-8")
