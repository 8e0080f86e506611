"""Imports run one way, and the tools know no paper."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

import popmodels

PACKAGE = Path(popmodels.__file__).parent
# A part may import itself and the parts of lower rank. Papers and plots stand side by side.
LAYERS = "model formats compile solve ensemble analysis plot,papers compendium cli __main__".split()  # noqa: SIM905
RANKS = {part: rank for rank, layer in enumerate(LAYERS) for part in layer.split(",")}
ANALYSES = ("tracing", "equilibria", "cycles", "attractors", "continuation")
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


@pytest.mark.parametrize("part", TOOLS)
def test_the_tools_name_no_paper(part):
    papers = (re.fullmatch(r"([a-z]+)\d{4}", path.stem) for path in (PACKAGE / "papers").glob("*.py"))
    authors = [paper[1] for paper in papers if paper]
    assert authors
    pattern = re.compile(rf"(?<![a-z])({'|'.join(authors)})(?![a-z])", re.IGNORECASE)
    texts = {path.name: path.read_text(encoding="utf-8") for path in MODULES if part_of(path) == part}
    assert not {name: pattern.findall(text) for name, text in texts.items() if pattern.search(text)}
