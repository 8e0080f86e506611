"""The committed notebooks: their form, their own checks of parameters, and the proof that nbval guards them."""

import ast
import json
import re

import nbformat
import pytest
from sandbox import ROOT, copy_project, finish, start

from popmodels import papers
from popmodels.compendium.parameters import checked

NOTEBOOKS = sorted(path.stem for path in (ROOT / "notebooks").glob("*.ipynb"))


def read(name):
    return nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)


def tags(cell):
    return set(cell.metadata.get("tags", ()))


def code(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def test_every_notebook_is_a_paper_the_index_or_the_analysis():
    assert len(papers.names()) >= 5 and set(NOTEBOOKS) == {*papers.names(), "index", "analyze"}


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_committed_as_run_from_top_to_bottom(name):
    notebook = read(name)
    nbformat.validate(notebook)
    assert notebook.metadata.kernelspec.name == "python3"
    # nbval compares nothing in a cell that has no execution count.
    assert [cell.execution_count for cell in code(notebook)] == list(range(1, len(code(notebook)) + 1))
    outputs = [output for cell in code(notebook) for output in cell.outputs]
    assert [o for o in outputs if o.output_type == "error" or o.get("name") == "stderr"] == []


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_nothing_of_a_machine_or_a_run_is_committed(name):
    notebook = read(name)
    assert set(notebook.metadata) == {"kernelspec", "language_info"}
    for cell in notebook.cells:
        assert set(cell.metadata) <= {"tags", "jupyter"} and "injected-parameters" not in tags(cell)
        for output in cell.get("outputs", ()):
            output.get("data", {}).pop("image/png", None)
    traces = r"(?<![\w.])/(?:home|root|tmp|work|Users|usr|var)/|[A-Z]:\\\\Users|site-packages| at 0x|jupyter\.widget"
    assert re.findall(traces, json.dumps(notebook)) == []


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_only_widget_and_version_cells_are_exempt_from_nbval(name):
    for cell in code(read(name)):
        exempt = {tag for tag in tags(cell) if tag.startswith(("nbval", "raises"))}
        assert exempt <= ({"nbval-ignore-output"} if tags(cell) & {"explorer", "versions"} else set()), cell.source
        assert not re.search(r"#\s*(NBVAL|PYTEST_VALIDATE)_", cell.source)


@pytest.mark.parametrize("name", papers.names())
def test_the_parameters_cell_holds_the_defaults_and_nothing_derived(name):
    (cell,) = (cell for cell in code(read(name)) if "parameters" in tags(cell))
    values = {line.targets[0].id: ast.literal_eval(line.value) for line in ast.parse(cell.source).body}
    module = papers.module(name)
    assert values.keys() == module.PARAMETERS.keys() and checked(module, values) == checked(module, {})
    assert all(line.count("=") <= 1 for line in cell.source.splitlines())  # a second one hides it from papermill


@pytest.mark.parametrize("name", papers.names())
def test_a_picture_follows_the_explorer(name):
    cells = code(read(name))
    places = [place for place, cell in enumerate(cells) if "explorer" in tags(cell)]
    assert places and any("image/png" in output.get("data", ()) for output in cells[places[-1] + 1].outputs)


@pytest.mark.parametrize("name", papers.names())
def test_the_parameters_are_checked_right_after_the_imports(name):
    cells = code(read(name))
    place = next(place for place, cell in enumerate(cells) if "parameters" in tags(cell))
    opening = "\n".join(cell.source for cell in cells[place + 1 : place + 3])
    assert re.search(r"^study = Study\(.+, globals\(\)\)", opening, re.MULTILINE)


@pytest.mark.parametrize(
    ("name", "parameter", "value", "expected"),
    [
        ("gomez2025", "misspelt", "1", "Unknown parameter 'misspelt'"),
        ("hsu1981", "K", "false", "Parameter K must be a number"),
        ("hsu1981", "K", "nan", "Parameter K must be a finite number"),
        ("hsu1981", "alpha21", "-1/3", "must be at least 0, not -0.333"),
    ],
)
def test_plain_papermill_refuses_bad_parameters(tmp_path, name, parameter, value, expected):
    notebook = ROOT / "notebooks" / f"{name}.ipynb"
    done = finish(start("papermill", notebook, "out.ipynb", "-p", parameter, value, cwd=tmp_path))
    assert done.returncode != 0 and expected in done.stderr


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [
        ("notebooks/hsu1981.ipynb", '"K = 10  #', '"K = 10.1  #'),
        ("popmodels/papers/hsu1981.py", "- D2 - alpha12*N1)", "- D2 + alpha12*N1)"),
    ],
    ids=["parameter", "sign"],
)
def test_nbval_notices_a_small_change(tmp_path, file, old, new):
    """It must notice in the numbers under a figure, and not merely where the parameters and equations are echoed."""
    project, notebook = copy_project(tmp_path), read("hsu1981")
    for cell in code(notebook):
        if not any("image/png" in output.get("data", ()) for output in cell.outputs):
            cell.metadata["tags"] = [*tags(cell), "nbval-ignore-output"]
    nbformat.write(notebook, project / "notebooks/hsu1981.ipynb")
    text = (project / file).read_text(encoding="utf-8")
    assert text.count(old) == 1
    (project / file).write_text(text.replace(old, new), encoding="utf-8")
    done = finish(start("pytest", "-x", "--nbval", "--nbval-current-env", "notebooks", cwd=project, project=project))
    assert done.returncode == 1 and "Cell outputs differ" in done.stdout and " passed" in done.stdout, done.stdout
