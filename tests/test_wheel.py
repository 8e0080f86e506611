"""The package as a stranger gets it. The tests that install it need a package index, and run under ``make wheel``."""

import ast
import os
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from sandbox import ROOT, WAIT, snapshot

from popmodels import __version__, papers
from popmodels.compendium import results

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def call(*words, cwd, **variables):
    env = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")} | variables
    options = {"capture_output": True, "encoding": "utf-8", "errors": "replace", "timeout": WAIT}
    done = subprocess.run(list(map(str, words)), cwd=cwd, env=env, stdin=subprocess.DEVNULL, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """A wheel built from the source distribution, so that both are tried."""
    folder = tmp_path_factory.mktemp("dist")
    call(sys.executable, "-m", "build", "--outdir", folder, ROOT, cwd=folder)
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="module")
def install(tmp_path_factory):
    """Put popmodels, with no extras, in a clean environment. Gives its command and its folder."""
    folder = tmp_path_factory.mktemp("environment")
    call(sys.executable, "-m", "venv", folder, cwd=folder)
    programs = folder / ("Scripts" if os.name == "nt" else "bin")

    def install(source):
        call(programs / "pip", "uninstall", "--yes", "popmodels", cwd=folder)
        call(programs / "pip", "install", "--no-compile", "-c", ROOT / "requirements.txt", source, cwd=folder)
        return programs / "popmodels", next(folder.glob("**/site-packages/popmodels"))

    return install


@pytest.mark.wheel
def test_the_wheel_carries_notebooks_and_data_but_no_bulk(wheel):
    names = zipfile.ZipFile(wheel).namelist()
    data = ("data/*.*", "data/models/*.*", "data/published/*.*", "data/results/*/results.json")
    for pattern in ("notebooks/*.ipynb", *data):
        expected = {f"popmodels/_bundled/{path.relative_to(ROOT).as_posix()}" for path in ROOT.glob(pattern)}
        assert expected and expected <= set(names)
    assert "popmodels/py.typed" in names
    assert [name for name in names if not name.startswith("popmodels") or re.search(r"results/.*\.csv", name)] == []


@pytest.mark.wheel
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_and_used_outside_the_checkout(install, wheel, tmp_path, source):
    command, package = install(wheel if source == "wheel" else f"git+{ROOT.as_uri()}")
    names = ["alebraheem2012" if source == "wheel" else "hsu1981"]  # the first also reads data/published
    before = snapshot(package)
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}

    assert "confirmed" in call(command, "reproduce", *names, cwd=tmp_path, **ascii_only)
    call(command, "notebooks", "lab", cwd=tmp_path, **ascii_only)
    call(command, "analyze", "lab/models/rosenzweig-macarthur.toml", "--vary", "K", 1, 6, cwd=tmp_path, **ascii_only)
    for page in ("index.html", "rosenzweig-macarthur/analyze.html", *(f"{name}/{name}.html" for name in names)):
        assert "<h1" in (tmp_path / "results" / page).read_text(encoding="utf-8")
    for name in ("index", "analyze", "tutorial") if source == "wheel" else ():  # nor may the copies need the checkout
        call(command.with_name("papermill"), f"{name}.ipynb", f"{name}.ipynb", cwd=tmp_path / "lab")
    assert {name: data for name, data in snapshot(package).items() if "__pycache__" not in name} == before


def newest_python():
    """The version and path of the newest CPython on the PATH or under pyenv that runs and can make an environment."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    candidates = [
        *pyenv.glob("versions/3.*/bin/python"),
        *(shutil.which(f"python3.{minor}") for minor in range(11, 30)),
    ]
    found = [(sys.version_info[:2], sys.executable)]
    for program in filter(None, candidates):
        probe = "import ensurepip, sys; print(*sys.version_info[:2], sys.version_info.releaselevel)"
        done = subprocess.run([program, "-c", probe], capture_output=True, text=True)
        if done.returncode == 0 and done.stdout.split()[2] == "final":
            found.append((tuple(map(int, done.stdout.split()[:2])), str(program)))
    return max(found, key=lambda pair: pair[0])


@pytest.mark.wheel
def test_the_newest_python_and_libraries_reproduce_a_paper(wheel, tmp_path, capsys):
    version, python = newest_python()
    call(python, "-m", "venv", "environment", cwd=tmp_path)
    programs = tmp_path / "environment" / ("Scripts" if os.name == "nt" else "bin")
    call(programs / "pip", "install", "--no-compile", wheel, cwd=tmp_path)  # with no pins
    name = "alebraheem2012"  # it uses the most tools
    call(programs / "popmodels", "reproduce", name, cwd=tmp_path)
    new, stored = (
        results.read(folder / name / "results.json") for folder in (tmp_path / "results", ROOT / "data/results")
    )
    with capsys.disabled():
        if version == sys.version_info[:2]:
            print("\nThere is no newer Python on this machine, so only the libraries are newer than the pins.")
        print(f"\nReproduced {name} with no pins: {new['versions']}")
    assert [claim["verdict"] for claim in new["claims"]] == [claim["verdict"] for claim in stored["claims"]]


def test_the_dependencies_are_what_the_package_imports():
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in (ROOT / "popmodels").rglob("*.py")]
    nodes = [node for tree in trees for node in ast.walk(tree)]
    modules = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    modules += [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    outside = {module.partition(".")[0] for module in modules} - {"popmodels", *sys.stdlib_module_names}
    distributions = packages_distributions()
    imported = {canonicalize_name(distributions[module][0]) for module in outside}
    declared = {canonicalize_name(Requirement(text).name) for text in PROJECT["dependencies"]}
    assert declared == imported | {"ipykernel", "django-static-mathjax"}  # one is started, and the other is read


def test_every_dependency_has_a_pin_that_satisfies_it():
    lines = (ROOT / "requirements.txt").read_text(encoding="utf-8").splitlines()
    pins = dict(re.fullmatch(r"([\w.-]+)==([\w.]+)(?: ;.*)?", line).groups() for line in lines if line[0] != "#")
    extras = [text for name, texts in PROJECT["optional-dependencies"].items() if name != "bench" for text in texts]
    for wanted in map(Requirement, PROJECT["dependencies"] + extras):
        assert wanted.name == "popmodels" or pins[canonicalize_name(wanted.name)] in wanted.specifier
    conda = yaml.safe_load((ROOT / "environment.yml").read_text(encoding="utf-8"))
    assert "-r requirements.txt" in conda["dependencies"][-1]["pip"]


def test_the_citation_file_has_this_version_and_every_paper():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert citation["version"] == PROJECT["version"] == __version__
    years = [int(name[-4:]) for name in papers.names() if name[-4:].isdigit()]
    assert [paper["year"] for paper in citation["references"]] == years
