"""A run that writes the reading edition keeps an explorer's frames, and paints no widget, since nobody will see one."""

import json

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_notebook

from popmodels.compendium.kernels import Kernels
from popmodels.compendium.results import FRAMES_FILE

CELLS = [
    "import popmodels as pm\nfrom popmodels.compendium.study import Gallery\ngallery = Gallery(())",
    "explorer = pm.explore(pm.Model({'x': 'r*x*(1 - x)'}, {'r': 1}, initial=[0.1]))\nexplorer",
    "import gc\nfrom popmodels.plot.live import Picture\n"
    "pictures = [each for each in gc.get_objects() if type(each) is Picture]\n"
    "print(len(pictures), sum(bool(each.value) for each in pictures))",
]


@pytest.mark.parametrize("writes", [True, False])
def test_widgets_are_painted_unless_frames_are_written_in_their_place(writes, tmp_path):
    metadata = {"kernelspec": {"name": "python3", "display_name": "Python", "language": "python"}}
    nbformat.write(new_notebook(cells=list(map(new_code_cell, CELLS)), metadata=metadata), tmp_path / "probe.ipynb")
    notebook = Kernels().execute(tmp_path / "probe.ipynb", tmp_path, output=tmp_path / "out" if writes else None)
    made, painted = map(int, notebook.cells[-1].outputs[0].text.split())
    assert made > 0 and (painted == 0) == writes
    if writes:
        assert json.loads((tmp_path / "out" / FRAMES_FILE).read_text(encoding="utf-8"))
