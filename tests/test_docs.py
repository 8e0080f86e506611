"""The manual's examples run, and its links lead somewhere."""

import ast
import json
import re

import matplotlib.pyplot as plt
import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_notebook
from sandbox import ROOT, copy_project, popmodels

PAGES = {path.name: path for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}


def examples(name):
    return re.findall(r"^```python\n(.*?)^```", PAGES[name].read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("name", [name for name in PAGES if examples(name) and name != "adding-a-paper.md"])
def test_examples_run(name, tmp_path, monkeypatch):
    """They hold their own assertions."""
    monkeypatch.chdir(tmp_path)
    exec("\n".join(examples(name)), {})
    plt.close("all")


def test_one_module_and_one_notebook_make_a_paper(tmp_path):
    module, *cells = examples("adding-a-paper.md")
    project = copy_project(tmp_path)
    (project / "popmodels/papers/verhulst1838.py").write_text(module, encoding="utf-8")
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    notebook = new_notebook(cells=[new_code_cell(cell) for cell in cells], metadata={"kernelspec": kernel})
    notebook.cells[0].metadata["tags"] = ["parameters"]
    nbformat.write(notebook, project / "notebooks/verhulst1838.ipynb")
    done = popmodels("reproduce", "verhulst1838", "-p", "K", "4", cwd=project, project=project)
    assert done.returncode == 0, done.stderr
    results = json.loads((project / "results/verhulst1838/results.json").read_text(encoding="utf-8"))
    assert results["values"] == {"capacity": 4} and results["claims"][0]["verdict"] == "confirmed"


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_to_files(name):
    targets = re.findall(r"\]\((?!http)([^)#]+)", PAGES[name].read_text(encoding="utf-8"))
    assert [target for target in targets if not (PAGES[name].parent / target).exists()] == []


def test_the_manual_has_every_name_that_a_notebook_imports():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES.values())
    notebooks = [nbformat.read(path, as_version=4) for path in (ROOT / "notebooks").glob("*.ipynb")]
    trees = [ast.parse(cell.source) for book in notebooks for cell in book.cells if cell.cell_type == "code"]
    imports = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    names = {alias.name for node in imports if node.module.startswith("popmodels") for alias in node.names}
    assert names and [name for name in names if not re.search(rf"`([\w.]+\.)?{name}\b", manual)] == []


def test_the_readme_lists_every_page():
    readme = PAGES["README.md"].read_text(encoding="utf-8")
    assert [name for name in PAGES if name != "README.md" and f"(docs/{name})" not in readme] == []
