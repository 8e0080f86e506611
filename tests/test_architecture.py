"""The rules of docs/architecture.md that a program can check."""

import ast
import re
from collections import Counter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import popmodels
from popmodels.model.model import system_of

PACKAGE = Path(popmodels.__file__).parent
# A part may import itself and the parts of lower rank. Papers and plots stand side by side.
LAYERS = "model formats compile solve ensemble analysis plot,papers compendium cli __main__".split()  # noqa: SIM905
RANKS = {part: rank for rank, layer in enumerate(LAYERS) for part in layer.split(",")}
ANALYSES = ("tracing", "equilibria", "cycles", "attractors", "continuation", "proofs", "fitting")
TOOLS = [part for part in RANKS if RANKS[part] <= RANKS["plot"] and part != "papers"]
MODULES = sorted(path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py")


def part_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imported_parts(source, package):
    """The parts that a module imports, also within functions and by way of the public names."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    heads = {name.split(".")[1] for name in names if name.startswith("popmodels.")}
    return {popmodels._PUBLIC.get(head, head).partition(".")[0] for head in heads} & set(RANKS)


def test_every_way_to_import_is_seen():
    source = "import popmodels.cli\nfrom ..plot import style\ndef f():\n    from popmodels import simulate, papers"
    assert imported_parts(source, "popmodels.model") == {"cli", "plot", "solve", "papers"}


def test_imports_run_one_way():
    upward = []
    for path in MODULES:
        own, package = part_of(path), ".".join(path.parent.relative_to(PACKAGE.parent).parts)
        others = imported_parts(path.read_text(encoding="utf-8"), package) - {own}
        upward += [f"{own}/{path.name} imports {other}" for other in others if RANKS[other] >= RANKS[own]]
    assert not upward


def nodes(path, kind):
    return [node for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))) if isinstance(node, kind)]


def imported_modules(path):
    plain = [alias.name for node in nodes(path, ast.Import) for alias in node.names]
    return plain + [f"{node.module}.{alias.name}" for node in nodes(path, ast.ImportFrom) for alias in node.names]


@pytest.mark.parametrize("folder", ANALYSES)
def test_the_analyses_import_one_way(folder):
    later = tuple(f"popmodels.analysis.{name}" for name in ANALYSES[ANALYSES.index(folder) + 1 :])
    paths = list((PACKAGE / "analysis" / folder).glob("*.py"))
    assert paths and [name for path in paths for name in imported_modules(path) if name.startswith(later)] == []


def test_only_compile_uses_numba_and_llvm():
    users = {part_of(p) for p in MODULES if any(name.startswith(("numba", "llvmlite")) for name in imported_modules(p))}
    assert users == {"compile"}


def test_only_model_reads_a_models_private_attributes():
    model = popmodels.Model({"x": "-x"})
    private = {name for owner in (model, system_of(model)) for name in vars(owner) if name.startswith("_")}
    attributes = [(path, node) for path in MODULES if part_of(path) != "model" for node in nodes(path, ast.Attribute)]
    read = [(path.name, a.attr) for path, a in attributes if a.attr in private and ast.unparse(a.value) != "self"]
    assert private and read == []


def test_no_two_classes_share_a_name():
    names = Counter(node.name.lstrip("_") for path in MODULES for node in nodes(path, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_tolerances_have_names():
    """A very small or very large number inside a function is a threshold, which belongs at the top of its file."""
    unnamed = {
        f"{path.name}:{node.lineno}"
        for path in MODULES
        if part_of(path) != "papers"  # their numbers are the papers' own, and limits on input
        for function in nodes(path, ast.FunctionDef)
        for statement in function.body
        for node in ast.walk(statement)
        if isinstance(node, ast.Constant) and type(node.value) in (int, float) and node.value
        if not 0.01 <= node.value <= 1024
    }
    assert not unnamed


def test_no_subpackage_hides_a_public_name():
    assert not set(RANKS) & set(popmodels.__all__)


@pytest.mark.parametrize("part", TOOLS)
def test_the_tools_name_no_paper(part):
    papers = (re.fullmatch(r"([a-z]+)\d{4}", path.stem) for path in (PACKAGE / "papers").glob("*.py"))
    authors = [paper[1] for paper in papers if paper]
    assert authors
    pattern = re.compile(rf"(?<![a-z])({'|'.join(authors)})(?![a-z])", re.IGNORECASE)
    texts = {path.name: path.read_text(encoding="utf-8") for path in MODULES if part_of(path) == part}
    assert not {name: pattern.findall(text) for name, text in texts.items() if pattern.search(text)}
