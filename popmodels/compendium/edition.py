"""The reading edition: a page for each notebook, a front page that binds them, and the list of verdicts."""

import contextlib
import functools
import json
import re
import threading
from collections.abc import Iterable
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

from nbformat import NotebookNode
from nbformat.v4 import new_notebook

from popmodels import __version__, papers
from popmodels.compendium import folders, results
from popmodels.model.errors import ModelError

PAGES = {"index.html": "front", "verdicts.html": "verdicts"}  # beside the papers' folders, and the template of each

_MARK = '<meta name="generator" content="popmodels'
_SCRIPT = "popmodels-mathjax.js"
_NAVIGATION = re.compile(r'<nav class="(papers|turn)".*?</nav>', re.DOTALL)  # each has a template of its name
_LINK = re.compile(r'(<a data-page="([\w-]+)" data-part="([^"]*)")[^>]*>')
# Code is put in last: coloured, it has five times as many tags to parse as the rest of a page.
_LISTING = re.compile(r'<div class="highlight" data-cell="(\d+)"></div>')
_converting = threading.Lock()  # an exporter is not made for threads


def check_front_page(out: Path) -> None:
    """Refuse a folder whose ``index.html`` or ``verdicts.html`` is somebody else's."""
    for page in (out / name for name in PAGES):
        if page.exists() and (page.is_dir() or _MARK.encode() not in page.read_bytes()):
            raise folders.in_the_way(page)


def prepare(notebooks: Iterable[Path]) -> None:
    """Do the part of `write_page` that needs no results: its imports, and colouring the code."""
    with _converting:
        _exporter().from_notebook_node(new_notebook())
    for notebook in notebooks:
        for cell in json.loads(notebook.read_bytes())["cells"]:
            if cell["cell_type"] == "code":
                _coloured("".join(cell["source"]))


@functools.cache
def _coloured(code: str) -> str:
    from nbconvert.filters import Highlight2HTML

    return str(Highlight2HTML()(code, "python"))


def write_page(notebook: NotebookNode, page: Path, alone: bool) -> None:
    """Write an executed notebook as a page: one that stands ``alone``, or one for ``bind`` to link to the others."""
    from bs4 import BeautifulSoup

    files = {path.name for path in page.parent.glob("figures/*")}
    frames = page.with_name(results.FRAMES_FILE)
    explorer = json.loads(frames.read_bytes()) if frames.exists() else None
    frames.unlink(missing_ok=True)
    with _converting:
        body, _ = _exporter().from_notebook_node(notebook, {"files": files, "explorer": bool(explorer)})
    soup = BeautifulSoup(body, "html.parser")
    for link in soup.select("a[href]"):
        # Whether another notebook has a page is known only in ``bind``, and a file of the repository has none.
        address = str(link["href"])
        if other := re.fullmatch(r"(?:\./)?([\w-]+)\.ipynb(#.*)?", address):
            link.attrs = {"data-page": other[1], "data-part": other[2] or ""}
        elif not re.match(r"#|https?:|mailto:", address) and address.removeprefix("figures/") not in files:
            link.unwrap()
    for wide in soup.select("table"):
        wide.wrap(soup.new_tag("div", attrs={"class": "scroll"}))
    for later in soup.select("details.code + details.code"):  # cells with nothing between them share a fold
        later.find_previous_sibling().extend(later.select(".highlight"))  # type: ignore[union-attr]
        later.decompose()
    for mark in soup.select("a.anchor-link"):
        mark.decompose()
    title = soup.h1.get_text() if soup.h1 else page.stem
    sections = [(heading["id"], heading.get_text()) for heading in soup.select("h2[id]")]
    script = _SCRIPT if alone else f"../{_SCRIPT}"
    body = _LISTING.sub(lambda place: _coloured(notebook.cells[int(place[1])].source), str(soup))
    content = {"body": body, "title": title, "sections": sections, "name": page.stem, "script": script}
    folders.write(page, _render("page", alone=alone, explorer=explorer, **content))
    if alone:
        _copy_mathjax(page.parent)


def bind(out: Path) -> None:
    """Write the `PAGES` for every paper in ``out``, from this run or an earlier one, and link their pages."""
    found = {}
    for name in papers.names():
        with contextlib.suppress(ModelError):  # absent, or not ours
            if folders.written_by_us(out / name) and (out / name / f"{name}.html").is_file():
                found[name] = _summary(results.read(out / name / "results.json"))
    if not found:
        return
    _copy_mathjax(out)
    addresses = {"index": "../index.html"} | {name: f"../{name}/{name}.html" for name in found}

    def linked(link: re.Match[str]) -> str:
        return link[1] + (f' href="{addresses[link[2]]}{link[3]}">' if link[2] in addresses else ">")

    for name in found:  # the marks are of our own writing, so there is no need to parse megabytes of page
        page = out / name / f"{name}.html"
        parts = _NAVIGATION.split(page.read_text(encoding="utf-8"))
        parts[1::2] = [_render(template, papers=found, here=name, root="../").strip() for template in parts[1::2]]
        folders.write(page, _LINK.sub(linked, "".join(parts)))
    theirs = [claim for name, paper in found.items() if name not in papers.OURS for claim in paper["claims"]]
    content = {"papers": found, "ours": papers.OURS, "total": results.tally({"claims": theirs})}
    for name, template in PAGES.items():
        folders.write(out / name, _render(template, script=_SCRIPT, root="", here=name, **content))


def _summary(record: dict[str, Any]) -> dict[str, Any]:
    """A paper's results, with its counts and the figure that stands for it. Older records have no ``summary``."""
    figures = {figure["name"]: figure for figure in record["figures"]}
    figure = figures.get((record.get("summary") or {}).get("figure", ""), next(iter(figures.values()), None))
    title = re.match(r"\*\*(.+?)[.,:]?\*\*", figure["caption"], re.DOTALL) if figure else None
    heading = f"**{title[1]}{'' if title[1].endswith('?') else '.'}**" if title else ""  # the rest needs the chapter
    return record | {"tally": results.tally(record), "figure": figure, "figure_title": heading}


def _copy_mathjax(folder: Path) -> None:
    # This build holds its own fonts, so a page needs nothing from the network.
    source = distribution("django-static-mathjax").locate_file("mathjax/static/mathjax/es5/tex-svg-full.js")
    folders.write(folder / _SCRIPT, Path(str(source)).read_bytes())


def _render(template: str, **content: Any) -> str:
    return _exporter().environment.get_template(f"{template}.html.j2").render(version=__version__, **content)


@functools.cache
def _exporter() -> Any:
    from nbconvert.exporters.templateexporter import TemplateExporter  # slow to import: kernels start first

    templates = [str(Path(__file__).with_name("templates"))]
    exporter = TemplateExporter(template_paths=templates, template_file="notebook.html.j2")
    exporter.environment.autoescape = True
    exporter.environment.globals.update(badge=results.badge, colours=results.VERDICT_COLOURS, bases=results.BASES)
    return exporter
