"""Kernels that are forked from one process behave as fresh ones do, and end with the run."""

import sys

import nbformat
import psutil
import pytest
from nbformat.v4 import new_code_cell, new_notebook

from popmodels.compendium.kernels import Kernels

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks its kernels")

CELLS = [
    "import os, sys\nprint(os.getppid())",
    "import matplotlib.pyplot as plt, pandas as pd, popmodels\n"
    "print(hasattr(popmodels, 'left_behind'), os.getcwd(), os.environ['POPMODELS_OUTPUT'])\n"
    "popmodels.left_behind = True\n"
    "pd.DataFrame([range(30)])",
    "plt.plot([1, 2])\nplt.title('a $b^2$');",
]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Gives the id of the kernel's parent, and the other cells' outputs."""
    folder = tmp_path_factory.mktemp("forking")
    metadata = {"kernelspec": {"name": "python3", "display_name": "Python", "language": "python"}}
    nbformat.write(new_notebook(cells=list(map(new_code_cell, CELLS)), metadata=metadata), folder / "probe.ipynb")

    def run(kernels):
        first, *others = kernels.execute(folder / "probe.ipynb", folder, output=folder / "out").cells
        return int(first.outputs[0].text), [cell.outputs for cell in others]

    return run


@pytest.fixture
def kernels():
    kernels = Kernels(notebooks=2)
    yield kernels
    kernels.stop()


def test_forked_kernels_start_clean_and_give_the_outputs_of_a_fresh_one(run, kernels):
    ours, fresh = run(Kernels())
    (ancestor, first), (same, second) = run(kernels), run(kernels)
    assert ours == psutil.Process().pid != ancestor == same
    assert first == second == fresh
    assert fresh[0][0].text.startswith("False") and "image/png" in fresh[1][0].data
    assert psutil.Process(ancestor).memory_info().rss < 50e6  # with its libraries, it takes over 300 MB
    assert run(kernels) == (ours, fresh)  # one more than was announced
    kernels.stop()
    assert not psutil.pid_exists(ancestor)


def test_a_kernel_starts_as_usual_if_the_ancestor_has_died(run, kernels):
    kernels._ancestor.end()
    assert run(kernels)[0] == psutil.Process().pid
