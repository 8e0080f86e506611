"""A model's equations as machine code, and the cache that keeps it."""

import os
import subprocess
import sys

import numpy as np

import popmodels as pm
from popmodels.compile import jit, kernels
from popmodels.compile.system import compiled_system
from popmodels.model.functions import FUNCTIONS
from popmodels.model.model import parameter_vector


def test_other_parameters_compile_nothing():
    model = pm.Model({"x": "r*x"}, {"r": 1})
    compiled_system(model).field([1], parameter_vector(model))
    compiled = len(jit._compiled)
    other = model.with_parameters(r=2)
    assert compiled_system(other).field([1], parameter_vector(other))[0] == 2
    assert len(jit._compiled) == compiled


def test_a_large_community_shares_the_code_of_a_small_one():
    small, large = (pm.Model({"N": "N*(1 - A@N)"}, {"A": np.eye(n)}) for n in (3, 200))
    assert compiled_system(large).field.address == compiled_system(small).field.address


def test_the_cache_survives_concurrent_runs_and_damage(tmp_path):
    script = (
        "import popmodels as pm; from popmodels.compile.system import compiled_system as c; "
        "print(c(pm.Model({{'x': '{}*r*x'}}, {{'r': [1]}})).field([1], [1, 1])[0])"
    )

    def run(*factors):
        environment = {**os.environ, "POPMODELS_CACHE": str(tmp_path)}
        commands = [[sys.executable, "-c", script.format(factor)] for factor in factors]
        processes = [subprocess.Popen(c, env=environment, stdout=subprocess.PIPE, text=True) for c in commands]
        return [float(process.communicate()[0]) for process in processes]

    assert run(2, 2, 3) == [2, 2, 3]
    written = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    assert len(written) == 3  # two kernels in matrix form, and the loop that calls them
    assert run(3) == [3]
    assert {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()} == written
    for path in written:
        path.write_bytes(path.read_bytes()[:500])
    assert run(2) == [2]


def test_assembled_kernels_give_the_same_numbers_as_numba(monkeypatch):
    model = pm.Model({"x": "a*x", "y": "y"}, {"a": 1.3})
    texts = [f"{name}(a*x + y)" for name, (counts, _) in FUNCTIONS.items() if 1 in counts and name[:3] != "arc"]
    texts += ["atan2(x, y)", "max(x, y, a)", "where(x < y, a, x/y)", "x^a", "x^7/y^3", "x^(3/2)/sqrt(y)", "x^0.123"]
    expressions = [model.expression(text) for text in texts]
    values = [0, 1, -1, np.inf, -np.inf, np.nan, 1e-150, 1e300, *np.random.default_rng(0).normal(0, 2, 30)]
    states = np.stack(np.meshgrid(values, values), axis=-1)
    assembled = compiled_system(model).kernel(expressions)(states, parameter_vector(model))
    monkeypatch.setattr(kernels, "assemble", lambda source: kernels.Kernel.from_lines(source.split("\n"), ()).address)
    np.testing.assert_array_equal(
        assembled, compiled_system(model).kernel(expressions)(states, parameter_vector(model))
    )


def test_a_kernel_takes_a_row_of_parameters_for_each_state():
    field = compiled_system(pm.Model({"x": "a*x"}, {"a": 1})).field
    assert field([[1], [2]], [[3], [5]]).tolist() == [[3], [10]]
    assert field([[1], [2]], [3]).tolist() == [[3], [6]]
