"""One real run of ``popmodels reproduce`` and one of ``analyze``: their results, and their pages in a browser."""

import json
import shutil
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from urllib.parse import unquote, urlsplit
from urllib.request import url2pathname

import nbformat
import psutil
import pytest
from browser import chromium_page
from bs4 import BeautifulSoup
from sandbox import ROOT, WAIT, finish, popmodels, snapshot, start

from popmodels import papers

ODD = "my <i>mödel & $x$ {1}"
PAGES = ["index.html", *(f"{name}/{name}.html" for name in papers.names()), f"{ODD}/analyze.html"]

INSPECT = r"""() => {
    const all = selector => [...document.querySelectorAll(selector)];
    const prose = document.body.cloneNode(true);
    prose.querySelectorAll("pre, code, script, mjx-container, svg").forEach(part => part.remove());
    return {
        rawLatex: prose.textContent.match(/.{0,30}(\$|\\[a-zA-Z([]).{0,30}/g) ?? [],
        badLatex: all("[data-mjx-error]").map(error => error.dataset.mjxError),
        brokenPictures: all("img").filter(img => !img.naturalWidth || !img.alt).map(img => img.src.slice(0, 99)),
        emptyBoxes: all("main :is(div, pre, figure)").filter(box => !box.textContent.trim()).map(box => box.className),
        unfoldedCode: all(".code[open]").map(code => code.textContent),
        tooWide: document.documentElement.scrollWidth > innerWidth ? [document.documentElement.scrollWidth] : [],
    };
}"""


def committed():
    return [snapshot(ROOT / part) for part in ("notebooks", "figures", "data")]


def read(path):
    return json.loads(path.read_text(encoding="utf-8"))


def soup(path):
    return BeautifulSoup(path.read_text(encoding="utf-8"), "html.parser")


@pytest.fixture(scope="module")
def reproduced(tmp_path_factory):
    """The folder of results, whether the committed files stayed as they were, and the most memory in use."""
    folder, before, peak = tmp_path_factory.mktemp("edition"), committed(), 0
    process, deadline = start("popmodels", "reproduce", *papers.names(), cwd=folder), time.monotonic() + WAIT
    while process.poll() is None and time.monotonic() < deadline:
        with suppress(psutil.Error):
            parent = psutil.Process(process.pid)
            peak = max(peak, sum(each.memory_info().rss for each in (parent, *parent.children(recursive=True))))
        time.sleep(0.3)
    done = finish(process)
    assert done.returncode == 0, done.stderr
    return folder / "results", committed() == before, peak


@pytest.fixture(scope="module")
def out(reproduced):
    """The same folder, after a model with an odd name has been analysed into it."""
    folder = reproduced[0].parent
    shutil.copy(ROOT / "data/models/rosenzweig-macarthur.toml", folder / f"{ODD}.toml")
    done = popmodels("analyze", f"{ODD}.toml", "--vary", "K", "1/2", 6, "-p", "K", 5, cwd=folder)
    assert done.returncode == 0, done.stderr
    return reproduced[0]


@pytest.fixture(scope="module")
def page():
    with chromium_page() as page:
        yield page


def look(page, path, width):
    """Open a page with no network, and give what is wrong with it."""
    faults = {"requests": [], "errors": []}
    listeners = {
        "request": lambda request: request.url.startswith(("file:", "data:")) or faults["requests"].append(request.url),
        "requestfailed": lambda request: faults["requests"].append(request.url),
        "pageerror": lambda error: faults["errors"].append(str(error)),
    }
    for event, listener in listeners.items():
        page.on(event, listener)
    page.context.set_offline(True)
    page.set_viewport_size({"width": width, "height": 900})
    page.goto(path.as_uri())
    page.wait_for_selector("body[data-typeset]", timeout=1000 * WAIT)
    faults |= page.evaluate(INSPECT)
    for event, listener in listeners.items():
        page.remove_listener(event, listener)
    return {kind: found for kind, found in faults.items() if found}


def dead_links(path):
    ids = cache(lambda file: {element["id"] for element in soup(file).select("[id]")})
    for link in soup(path).select("a[href]"):
        address = urlsplit(link["href"])
        if not address.scheme:
            target = path.parent / url2pathname(address.path) if address.path else path
            if not target.is_file() or (
                address.fragment and not {address.fragment, unquote(address.fragment)} & ids(target)
            ):
                yield link["href"]


def test_reproduce_changes_no_committed_file_and_stays_under_2_gb(reproduced):
    _, untouched, peak = reproduced
    assert untouched and 1e8 < peak < 2e9


@pytest.mark.parametrize("name", papers.names())
def test_committed_results_are_those_of_a_run(reproduced, name):
    fresh, kept = read(reproduced[0] / name / "results.json"), read(ROOT / "data/results" / name / "results.json")
    for part in ("format", "paper", "parameters", "claims", "figures"):
        assert fresh[part] == kept[part], "Run `make refresh` if this change is meant."
    figures = {figure["name"] for figure in fresh["figures"]}
    assert {path.stem for path in (ROOT / "figures" / name).glob("*.png")} == figures
    assert {path.stem for path in (ROOT / "data/results" / name).glob("*.csv")} == figures


@pytest.mark.parametrize("name", papers.names())
def test_figures_and_verdicts_lead_to_their_evidence(reproduced, name):
    folder = reproduced[0] / name
    results, chapter, front = (
        read(folder / "results.json"),
        soup(folder / f"{name}.html"),
        soup(folder.parent / PAGES[0]),
    )
    for shown, figure in zip(chapter.select("figure"), results["figures"], strict=True):
        assert shown.img["alt"] == figure["alt"] and shown.select_one("figcaption > p:not(.files)").get_text()
        assert [a["href"] for a in shown.select(".files a")] == [
            f"figures/{figure['name']}.{x}" for x in ("csv", "pdf")
        ]
        assert (folder / f"figures/{figure['name']}.csv").read_bytes().count(b"\n") > 1
    for claim in results["claims"]:
        anchor, finding = f"claim-{claim['id']}", claim["verdict"] in ("refuted", "corrected")
        assert len(chapter.find_all(id=anchor)) == 1 and chapter.find("a", href=f"#{anchor}")
        assert len(front.find_all("a", href=f"{name}/{name}.html#{anchor}")) == 1 + finding
        if finding and claim["figure"]:
            assert front.find("img", src=f"{name}/figures/{claim['figure']}.png")
    assert f"numba\xa0{results['versions']['numba']}" in front.get_text()


@pytest.mark.parametrize("address", PAGES)
def test_no_link_is_dead(out, address):
    assert list(dead_links(out / address)) == []


@pytest.mark.parametrize("width", [1400, 360])
@pytest.mark.parametrize("address", PAGES)
def test_pages_in_a_browser(page, out, address, width):
    assert look(page, out / address, width) == {}
    assert address == "index.html" or page.locator("mjx-container svg").count() > 0


def test_an_analysis_can_be_run_again_from_its_folder(out):
    notebook = nbformat.read(out / ODD / "analyze.ipynb", as_version=4)
    given = {"model_file": f"{ODD}.toml", "vary": ["K", 0.5, 6], "changes": {"K": 5}}
    assert notebook.metadata.papermill.parameters == given
    assert (out / ODD / f"{ODD}.toml").is_file() and out.parent.name not in json.dumps(notebook)
    assert not any("mödel" in element.get_text() for element in soup(out / ODD / "analyze.html").select("i"))


def test_links_follow_the_papers_that_are_present(page, toy_project, tmp_path):
    chapter = tmp_path / "results/toy1990/toy1990.html"
    assert popmodels("reproduce", "toy1990", cwd=tmp_path, project=toy_project).returncode == 0
    assert [a.get("href") for a in soup(chapter).select_one("main p").select("a")] == [None, "../index.html"]
    assert popmodels("reproduce", "toy1991", cwd=tmp_path, project=toy_project).returncode == 0
    assert [a.get_text() for a in soup(chapter).select("nav.papers a")] == ["popmodels", "toy1990", "toy1991"]
    assert list(dead_links(chapter)) == []

    assert look(page, chapter, 360) == {}
    assert page.get_attribute("img", "alt") == 'A "rising" <line>' and "IntSlider" not in page.inner_text("main")
    page.click("text=the other")
    page.wait_for_selector("body[data-typeset] .claim:target")
    assert Path(urlsplit(page.url).path).name == "toy1991.html" and "<script>" in page.inner_text(":target")

    assert look(page, tmp_path / "results/index.html", 1400) == {}
    assert page.title() != "ran" and page.inner_text("#toy1990 h2") == "Growth <b>& decay</b> 1990"
