"""Editing the parameters of a running notebook, on a real kernel."""

import os

import nbformat
import pytest
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import KernelManager
from sandbox import ROOT, WAIT


@pytest.fixture
def run(tmp_path):
    """Run a cell, and give its error, or None."""
    kernel = KernelManager(kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    kernel.start_kernel(cwd=str(tmp_path), env={**os.environ, "PYTHONPATH": str(ROOT), "IPYTHONDIR": str(tmp_path)})
    client = kernel.client()
    client.start_channels()
    try:
        client.wait_for_ready(WAIT)
        yield lambda source: client.execute(source, reply=True, timeout=WAIT, stop_on_error=False)["content"].get(
            "evalue"
        )
    finally:
        client.stop_channels()
        kernel.shutdown_kernel(now=True)


def cells(name):
    notebook = nbformat.read(ROOT / f"notebooks/{name}.ipynb", 4)
    return [cell.source for cell in notebook.cells if cell.cell_type == "code"]


def test_a_later_cell_says_which_cell_to_run(run):
    parameters, opening, model = cells("hsu1981")[:3]
    edited, injected = parameters.replace("K = 10", "K = 2*6"), "# Parameters\nK = 11\n"
    later = "assert model.parameters['K'] == K"
    for cell in (parameters, injected, opening, model, later, parameters, injected, later):
        assert run(cell) is None
    for cell in ("r, K = 5, 6\nmodel", "for K in (1, 2): model", "K = model.parameters['K']", later):
        assert run(cell) is None  # a notebook's own use of the names
    assert run(edited) is None
    for cell in (later, model, "study.finish()", "%time model"):
        assert "You changed K," in run(cell) and "Study(" in run(cell)
    assert run("import math\nprint(K)") is None
    assert run(opening) is None
    assert "model = paper.MODEL" in run(later)
    assert run(model) is None and run(later + " == 12") is None

    assert run("K = -1") is None and "must be above 0" in run(opening)
    assert "You changed K," in run(later)
    assert run(edited) is None and run(later) is None


def test_an_analysis_is_guarded_too(run):
    parameters, imports, opening = cells("analyze")[:3]
    later = "assert model.parameters['K'] == changes.get('K', 4)"
    for cell in (parameters, imports, opening, later, parameters.replace("changes = {}", "changes = {'K': 5}")):
        assert run(cell) is None
    assert "Report(" in run(later)
    assert run(opening) is None and run(later) is None


def test_an_analysis_shows_no_part_of_the_one_before(run):
    parameters, imports, opening, *rest = cells("analyze")
    compute = next(cell for cell in rest if 'report.part("Equilibria")' in cell)
    show = next(cell for cell in rest if 'report.applies("Equilibria")' in cell)
    edited = parameters.replace("changes = {}", "changes = {'K': 5}")
    for cell in (
        parameters,
        imports,
        opening,
        compute,
        show,
        "before = equilibria, report.findings()",
        edited,
        opening,
    ):
        assert run(cell) is None
    assert "`equilibria` belongs to the analysis before" in run(show)
    assert run(compute) is None and "`marked` belongs" in run("marked")
    assert run(show) is None and run("marked, before") is None  # the reader's own copies stay
    assert run(opening) is None and "Report(" in run(show)  # the model's file may have changed
