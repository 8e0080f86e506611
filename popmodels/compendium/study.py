"""What a notebook uses to check its parameters, judge claims, show figures and write ``results.json``."""

import dataclasses
import json
import os
import platform
from collections.abc import Collection, Mapping
from functools import partial
from importlib.metadata import version
from pathlib import Path
from types import ModuleType
from typing import Any

import matplotlib.pyplot as plt
from IPython.core.getipython import get_ipython
from IPython.display import display
from matplotlib.figure import Figure

from popmodels.compendium import figures, stale
from popmodels.compendium.claims import OUR_SOURCE, card, claims_table, judged
from popmodels.compendium.evidence import Checks
from popmodels.compendium.parameters import ANALYSIS_PARAMETERS, checked, injected_names
from popmodels.compendium.results import FORMAT, FRAMES_FILE, OUTPUT_VARIABLE
from popmodels.compendium.reuse import reusing
from popmodels.compendium.tables import Output, Words, figure_numbers, plain, table
from popmodels.compendium.texts import PaperTexts
from popmodels.compile.notice import unattended
from popmodels.model.errors import ModelError
from popmodels.plot import style
from popmodels.plot.live import Picture

__all__ = ["Gallery", "Study", "claims_table"]

_PIXELS_PER_INCH = 105  # on screen: a figure as wide as a page then fills a notebook's column
_LIBRARIES = ("popmodels", "numpy", "scipy", "sympy", "numba", "xarray", "matplotlib", "z3-solver", "python-flint")


class Gallery:
    """The figures of one run of a notebook.

    Files are written only under the ``popmodels`` command, or where the variable ``POPMODELS_OUTPUT`` names a folder.
    Once one of the notebook's ``parameters`` is edited, later cells refuse to run until this is made anew.
    """

    def __init__(self, parameters: Collection[str] = ANALYSIS_PARAMETERS) -> None:
        stale.watch(type(self).__name__, parameters)
        self._folder = Path(os.environ[OUTPUT_VARIABLE]) if os.environ.get(OUTPUT_VARIABLE) else None
        self._figures: dict[str, dict[str, Any]] = {}
        self._texts = PaperTexts()
        style.use()
        if self._folder and (shell := get_ipython()) and shell.display_formatter:
            formatter = shell.display_formatter.mimebundle_formatter
            formatter.for_type_by_name("popmodels.plot.explorer", "Explorer", partial(_keep_frames, self._folder))
            Picture.watched = not unattended()

    def figure(
        self,
        name: str,
        figure: Figure,
        caption: str | None = None,
        *,
        alt: str | None = None,
        numbers: Mapping[str, Any],
        data: Any = None,
        fill: Mapping[str, Any] | None = None,
    ) -> None:
        """Show a figure with its caption and the rounded ``numbers`` that nbval compares in place of the picture.

        ``caption`` is Markdown, and ``alt`` says in plain words what the picture shows. If they are left out they come
        from the paper's texts, with ``fill`` for the gaps. The CSV file holds whatever was drawn, unless ``data``
        gives a DataFrame for it.
        """
        words: dict[str, Any] = {"caption": caption, "alt": alt}
        if None in words.values():
            stored = self._texts.entry("figures", name, fill or {})
            words = {key: stored[key] if text is None else text for key, text in words.items()}
        with reusing():
            png = figures.render(figure)
            if self._folder:
                figures.write(figure, png, self._folder / "figures" / name, data)
        plt.close(figure)
        self._figures[name] = record = {"name": name, **words}
        display_figure(png, record, width=round(_PIXELS_PER_INCH * figure.get_figwidth()))
        if numbers:
            display(figure_numbers(numbers))

    def say(self, markdown: str) -> None:
        """Show sentences that were computed from the run."""
        display(Words(markdown, markdown))


class Study(Gallery):
    """The record of one run of a paper's notebook.

    It checks the parameters found in ``namespace``, the notebook's ``globals()``, and puts them back as numbers.
    """

    def __init__(self, paper: ModuleType, namespace: dict[str, Any]) -> None:
        given = [name for name in (*paper.PARAMETERS, *injected_names(namespace)) if name in namespace]
        self.parameters = checked(paper, {name: namespace[name] for name in given})
        namespace.update(self.parameters)
        self._paper = paper
        self._values: dict[str, Any] = {}
        self._claims: dict[str, dict[str, Any]] = {}
        self._findings: dict[str, dict[str, Any]] = {}
        super().__init__(self.parameters)
        self._texts = PaperTexts(paper.__name__.rpartition(".")[2], self.parameters)

    def _ipython_display_(self) -> None:
        rules = self._paper.PARAMETERS
        values = {
            name: "not given" if v is None else f"{v:.12g}" if isinstance(v, float) else v
            for name, v in self.parameters.items()
        }
        display(table({"parameter": k, "value": v, "meaning": rules[k].meaning} for k, v in values.items()))

    def values(self, **values: Any) -> Output:
        """Keep numbers for ``results.json``, and show them."""
        self._values.update(plain(values))
        return table(values)

    def claim(
        self,
        id: str,
        statement: str | Checks | None = None,
        evidence: Checks | None = None,
        *,
        fix: tuple[str, Checks] | Checks | None = None,
        check: Checks = (),
        needs: Mapping[str, Any] | None = None,
        fill: Mapping[str, Any] | None = None,
        **about: str | None,
    ) -> Output:
        """Judge a claim from its evidence, and show the verdict.

        Parameters
        ----------
        statement
            The claim as the paper makes it, in plain text. If it is left out, it comes from the paper's texts, with
            ``fill`` for the gaps, and so do the words of ``fix`` and ``about``.
        evidence
            The checks of the claim as printed, or a function that makes them, which is called only if ``needs`` hold.
        fix
            A change to the claim, and the checks of the claim after it.
        check
            A numerical check beside a proof. It sets no basis, but if it fails the claim is undecided.
        needs
            Each hypothesis in words, and whether it holds at this run's parameters.
        about
            The claim's ``source`` in the paper, its ``kind``, the ``figure`` that shows the evidence, and the id of
            a claim with the same fault that it is ``counted_with``.
        """
        words, evidence = self._words("claims", id, statement, evidence, fill, about)
        if isinstance(fix, tuple | list) and fix and isinstance(fix[0], str):
            words["fix"], fix = fix
        self._claims[id], lines = judged(id, words, evidence, fix, check, needs)
        return card(self._claims[id], lines)

    def finding(
        self,
        id: str,
        statement: str | Checks | None = None,
        evidence: Checks | None = None,
        *,
        check: Checks = (),
        needs: Mapping[str, Any] | None = None,
        fill: Mapping[str, Any] | None = None,
        figure: str | None = None,
    ) -> Output:
        """Judge a statement of our own as `claim` does. It is kept apart from the paper's claims."""
        words, evidence = self._words("findings", id, statement, evidence, fill, {"figure": figure} if figure else {})
        self._findings[id], lines = judged(id, words | {"source": OUR_SOURCE}, evidence, None, check, needs)
        return card(self._findings[id], lines)

    def _words(
        self, section: str, id: str, statement: Any, evidence: Any, fill: Any, about: dict[str, Any]
    ) -> tuple[dict[str, Any], Any]:
        """A claim's words and its evidence, which takes the statement's place if that is left out."""
        if not isinstance(statement, str):
            return self._texts.entry(section, id, fill or {}) | about, evidence if statement is None else statement
        return {"statement": statement} | about, evidence

    def finish(self) -> Output:
        """Write ``results.json``, and show the table of claims. The notebook keeps the same record with the table."""
        claims, findings = list(self._claims.values()), list(self._findings.values())
        summary = self._texts.summary()
        pictured: set[Any] = {each.get("figure") for each in (*claims, *findings)}
        if missing := pictured - {None, *self._figures}:
            raise ModelError(f"A claim points to a figure that was not drawn: {', '.join(sorted(missing))}.")
        if missing := {claim["counted_with"] for claim in claims} - {None, *self._claims}:
            raise ModelError(f"A claim is counted with one that was not judged: {', '.join(sorted(missing))}.")
        results = {
            "format": FORMAT,
            "paper": self._paper.__name__.rpartition(".")[2],
            "title": self._paper.TITLE,
            "citation": self._paper.CITATION,
            "summary": summary,
            "parameters": self.parameters,
            "versions": {"python": platform.python_version(), **{name: version(name) for name in _LIBRARIES}},
            "values": self._values,
            "claims": claims,
            "findings": findings,
            "figures": list(self._figures.values()),
        }
        text = json.dumps(results, indent=1, ensure_ascii=False, allow_nan=False)
        if self._folder:
            self._folder.mkdir(parents=True, exist_ok=True)
            (self._folder / "results.json").write_text(text + "\n", encoding="utf-8")
        return dataclasses.replace(claims_table([*claims, *findings]), keep={"results": json.loads(text)})


def _keep_frames(folder: Path, explorer: Any) -> Any:
    """Show an explorer as usual, and leave its frames in ``folder``: in the notebook they would be dead weight."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / FRAMES_FILE).write_text(json.dumps(explorer.frames(), allow_nan=False), encoding="utf-8")
    return explorer._repr_mimebundle_()


def display_figure(png: bytes, record: Mapping[str, str], width: int) -> None:
    """Show a picture and its caption, marked so that the reading edition can join them and link their files."""
    picture = {"image/png": {"width": width, "alt": record["alt"]}, "popmodels": {"figure": record["name"]}}
    display({"image/png": png, "text/plain": record["alt"]}, metadata=picture, raw=True)
    caption = {"text/markdown": record["caption"], "text/plain": record["caption"]}
    display(caption, metadata={"popmodels": {"caption": record["name"]}}, raw=True)
