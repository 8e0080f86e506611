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

import popmodels as pm
from popmodels import papers
from popmodels.compendium import edition, folders
from popmodels.compendium.results import FRAMES_FILE

ODD = "my <i>mödel & $x$ {1}"
PAGES = ["index.html", "verdicts.html", *(f"{name}/{name}.html" for name in papers.names()), f"{ODD}/analyze.html"]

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
        tinyFormulas: all("mjx-container > svg[width$=ex]").filter(svg => {
            const ex = svg.getBoundingClientRect().width / parseFloat(svg.getAttribute("width"));
            return ex > 0 && ex < 4.5;  // pixels; text of 10 px has about that
        }).map(svg => svg.parentNode.textContent),
        tooWide: document.documentElement.scrollWidth > innerWidth ? [document.documentElement.scrollWidth] : [],
    };
}"""

EVERY_FRAME = """() => {
    const box = document.querySelector(".explorer"), slider = box.querySelector("input");
    const menu = box.querySelector(":scope > label select"), drawings = [];
    for (let preset = 0; preset < (menu?.length ?? 1); preset++) {
        if (menu) Object.assign(menu, {selectedIndex: preset}).dispatchEvent(new Event("change"));
        for (let stop = 0; stop <= slider.max; stop++) {
            Object.assign(slider, {value: stop}).dispatchEvent(new Event("input"));
            drawings.push(box.querySelector(".panels").innerHTML);
        }
    }
    return drawings;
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
    results, chapter = read(folder / "results.json"), soup(folder / f"{name}.html")
    front, verdicts = soup(folder.parent / "index.html"), soup(folder.parent / "verdicts.html")
    for shown, figure in zip(chapter.select("figure"), results["figures"], strict=True):
        assert shown.img["alt"] == figure["alt"] and shown.select_one("figcaption > p:not(.files)").get_text()
        assert [a["href"] for a in shown.select(".files a")] == [
            f"figures/{figure['name']}.{x}" for x in ("csv", "pdf")
        ]
        assert (folder / f"figures/{figure['name']}.csv").read_bytes().count(b"\n") > 1
    for claim in (*results["claims"], *results["findings"]):
        anchor = f"claim-{claim['id']}"
        assert len(chapter.find_all(id=anchor)) == 1 and chapter.find("a", href=f"#{anchor}")
        (link,) = verdicts.find_all("a", href=f"{name}/{name}.html#{anchor}")
        row = link.find_parent("tr").get_text()
        assert all((claim[key] or "") in row for key in ("statement", "verdict", "source", "kind", "basis"))
    section, summary = front.find(id=name), results["summary"]
    assert summary["claims"].strip() in section.get_text() and summary["found"].strip() in section.get_text()
    assert [img["src"] for img in section.select("img")] == [f"{name}/figures/{summary['figure']}.png"]
    assert f"numba\xa0{results['versions']['numba']}" in verdicts.get_text()


def test_the_tutorial_shows_the_code_to_copy_and_is_not_among_the_verdicts(reproduced):
    folder = reproduced[0]
    chapter = soup(folder / "tutorial/tutorial.html")
    assert any("pm.fit(" in code.get_text() for code in chapter.select("main > .highlight"))
    assert all("For this page only" in fold.get_text() for fold in chapter.select("details.code"))
    assert soup(folder / "index.html").select_one("#onward a[href='tutorial/tutorial.html']")
    assert not soup(folder / "verdicts.html").find(id="tutorial")


@pytest.mark.parametrize("address", PAGES)
def test_no_link_is_dead(out, address):
    assert list(dead_links(out / address)) == []


@pytest.mark.parametrize("width", [1400, 360])
@pytest.mark.parametrize("address", PAGES)
def test_pages_in_a_browser(page, out, address, width):
    assert look(page, out / address, width) == {}
    assert address in edition.PAGES or page.locator("mjx-container svg").count() > 0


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
    titles = [f"Growth <b>& decay</b> {year}" for year in (1990, 1991)]
    assert [a.get_text() for a in soup(chapter).select("nav.papers li a")] == titles
    assert [a["href"] for a in soup(chapter).select(".turn a")] == ["../index.html", "../toy1991/toy1991.html"]
    last = soup(tmp_path / "results/toy1991/toy1991.html")
    assert [a["href"] for a in last.select(".turn a")] == ["../toy1990/toy1990.html", "../verdicts.html"]
    assert list(dead_links(chapter)) == []

    assert look(page, chapter, 360) == {}
    assert page.get_attribute("img", "alt") == 'A "rising" <line>' and "IntSlider" not in page.inner_text("main")
    page.click("figure img")
    assert page.locator("dialog img").bounding_box()["width"] > 2 * 360
    page.keyboard.press("Escape")
    page.click("text=the other")
    page.wait_for_selector("body[data-typeset] .claim:target")
    assert Path(urlsplit(page.url).path).name == "toy1991.html" and "<script>" in page.inner_text(":target")

    assert look(page, tmp_path / "results/index.html", 1400) == {}
    assert page.title() != "ran" and page.inner_text("#toy1990 h2") == "Growth <b>& decay</b> 1990"


@pytest.mark.parametrize("address", PAGES[2:])
def test_every_frame_of_an_explorer_is_drawn(page, out, address):
    assert look(page, out / address, 360) == {}
    drawings = page.evaluate(EVERY_FRAME)
    assert len(set(drawings)) > 3 and not any("NaN" in each or "Infinity" in each for each in drawings)
    assert not list((out / address).parent.glob(FRAMES_FILE))
    assert '"stops"' not in (out / address).with_suffix(".ipynb").read_text(encoding="utf-8")


def test_the_explorer_by_keyboard_and_touch(page, tmp_path):
    model = pm.Model({"x": "a*x**2 - x", "y": "-b*y"}, {"b": 1, "a": 0.5}, initial={"x": 1, "y": 1})
    explorer = pm.explore(model, presets={"</script> $x$": {"a": 2}}, ranges={"a": (0, 2)}, t=5)
    (tmp_path / FRAMES_FILE).write_text(json.dumps(explorer.frames()), encoding="utf-8")
    cell = nbformat.v4.new_code_cell("explorer", metadata={"tags": ["explorer"]})
    edition.write_page(nbformat.v4.new_notebook(cells=[cell]), tmp_path / "page.html", alone=True)
    page = page.context.browser.new_page(has_touch=True)
    assert look(page, tmp_path / "page.html", 360).keys() <= {"rawLatex"}  # the preset's name stays as it is
    assert page.inner_text("output") == "a = 0.5" and page.locator(".caution").count() == 0
    assert page.locator(".explorer tbody tr").all_inner_texts() == ["stable\t0\t0", "saddle\t2\t0"]
    page.press("input", "ArrowRight")
    assert page.inner_text("output") == "a = 0.6" and "moved from this preset's 0.5" in page.inner_text(".explorer")
    page.press("select", "ArrowDown")
    assert page.inner_text("output") == "a = 2" and "blew up at t = 0.6931" in page.inner_text(".caution")  # ln 2
    page.tap("input", position={"x": 2, "y": 15})
    assert page.inner_text("output") == "a = 0" and page.locator(".panel .saddle").count() == 0


def test_old_and_new_results_bind_and_a_fault_counts_once(tmp_path):
    def claim(id, verdict, **about):
        return {"id": id, "statement": "Said.", "verdict": verdict, "figure": None, **about}

    claims = [
        claim("holds", "confirmed", kind="result", basis="proved"),
        claim("fault", "refuted", kind="result", basis="certified"),
        claim("twin", "refuted", kind="remark", basis="computed", counted_with="fault"),
        claim("slip", "corrected", kind="misprint", basis="proved"),
    ]
    new = {"summary": {"claims": "It asks.", "found": "It holds."}, "findings": [claim("extra", "confirmed")]}
    for name, record in {
        "hsu1981": {"claims": claims, **new},
        "gomez2025": {"claims": [claim("a", "refuted")]},
    }.items():
        common = {"format": 1, "title": name, "citation": "", "figures": [], "parameters": {}, "versions": {}}
        with folders.staged(tmp_path / name) as folder:
            (folder / "results.json").write_text(json.dumps(common | record), encoding="utf-8")
            (folder / f"{name}.html").touch()
    edition.bind(tmp_path)
    front, verdicts = soup(tmp_path / "index.html"), soup(tmp_path / "verdicts.html")
    counts = [[" ".join(dd.get_text().split()) for dd in each.select("dd")] for each in front.select(".counts")]
    apart = ["1 proved, 1 certified", "1 misprint in the text we worked from"]
    assert counts == [["1 confirmed 2 refuted", *apart], ["1 confirmed 1 refuted", *apart], ["1 refuted"]]
    assert "gomez2025" in front.select_one(".aside").get_text()
    assert all(f"reproduce {name} --out" in front.get_text() for name in papers.OURS)
    listed = [[a.get_text() for a in table.select("a")] for table in verdicts.select("table")]
    assert listed == [["holds", "fault", "twin"], ["slip"], ["extra"], ["a"]]
