"""Vector arithmetic: its functions, and the processor for which it is compiled."""

import json
import math
import os
import subprocess
import sys

import numpy as np
import pytest
import sympy as sp

from popmodels.compile import vectors
from popmodels.compile.kernels import Kernel


def in_lanes(expression, values):
    program = vectors.Program()
    function = vectors.Function(program, "f")
    function.store(0, vectors.evaluate(expression, {sp.Symbol("x"): function.load(0)}, function), argument=2)
    rows = np.resize(values, (math.ceil(len(values) / vectors.LANES), vectors.LANES))
    return Kernel(*program.compile("f"), (vectors.LANES,))(rows, [0]).ravel()[: len(values)]


@pytest.mark.parametrize("name", "exp expm1 log log1p sin cos tan sinh cosh tanh atan asin acos".split())  # noqa: SIM905
def test_vector_functions_match_numpy(name):
    sizes = np.concatenate([10 ** np.random.default_rng(0).uniform(-4, 2.8, 2000), [0, 1, 1e-20, 1e-200]])
    values = np.concatenate([sizes, -sizes, [np.nan]])
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(values)
    found = in_lanes(sp.Function(name)(sp.Symbol("x")), values)
    finite = np.isfinite(expected)
    np.testing.assert_allclose(found[finite], expected[finite], rtol=1e-14)
    assert not np.isfinite(found[~finite]).any()


def test_vector_code_is_kept_on_disk_and_made_again_if_damaged(tmp_path, monkeypatch):
    def doubled():
        return in_lanes(2 * sp.Symbol("x"), np.arange(3.0)).tolist()

    monkeypatch.setenv("POPMODELS_CACHE", str(tmp_path))
    assert doubled() == [0, 2, 4]
    (file,) = tmp_path.glob("vectors-*")
    whole, written = file.read_bytes(), file.stat().st_ino
    assert doubled() == [0, 2, 4]
    assert file.stat().st_ino == written
    file.write_bytes(whole[:-100])
    assert doubled() == [0, 2, 4]
    assert file.read_bytes() == whole


# numba looks at the processor once, so each case needs a process of its own.
ON_ANOTHER_PROCESSOR = """
import ctypes, json, sys
import numpy as np, sympy as sp
from llvmlite import binding

def unreadable():
    raise RuntimeError("failed to get host cpu features.")

if sys.argv[1] == "unreadable":
    binding.get_host_cpu_features = unreadable
from popmodels.compile import vectors

asked, create = [], binding.Target.create_target_machine
binding.Target.create_target_machine = lambda self, **options: asked.append(options) or create(self, **options)
program, x, work = vectors.Program(), sp.Symbol("x"), np.arange(float(vectors.LANES))
f = vectors.Function(program, "f")
f.store(0, vectors.evaluate(sp.exp(x) + sp.sin(x), {x: f.load(0)}, f))
ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(*program.compile("f"))(*[work.ctypes.data] * 3)
print(json.dumps([asked[-1]["cpu"], asked[-1]["features"], work.tolist()]))
"""


@pytest.mark.parametrize(
    ("host", "settings", "features"),
    [
        ("unreadable", {}, ""),
        ("readable", {"NUMBA_CPU_NAME": "generic"}, ""),
        ("readable", {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "-fma"}, "-fma"),
    ],
)
def test_the_processor_is_the_one_that_numba_compiles_for(host, settings, features):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_CPU")} | settings
    output = subprocess.check_output([sys.executable, "-c", ON_ANOTHER_PROCESSOR, host], env=environment)
    cpu, used, values = json.loads(output)
    assert cpu == settings.get("NUMBA_CPU_NAME", cpu) and used == features
    x = np.arange(vectors.LANES)
    np.testing.assert_allclose(values, np.exp(x) + np.sin(x), rtol=1e-14)
