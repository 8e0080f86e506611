"""What a notebook uses to check its parameters, judge claims, show figures and write ``results.json``."""

import json
import os
import platform
from collections.abc import Callable, Collection, Mapping, Sequence
from html import escape
from importlib.metadata import version
from pathlib import Path
from types import ModuleType
from typing import Any

import matplotlib.pyplot as plt
from IPython.display import display
from matplotlib.figure import Figure

from popmodels.compendium import figures, stale
from popmodels.compendium.evidence import Evidence, verdict
from popmodels.compendium.parameters import ANALYSIS_PARAMETERS, checked, injected_names
from popmodels.compendium.results import FORMAT, OUTPUT_VARIABLE, badge
from popmodels.compendium.tables import Output, plain, rounded, table
from popmodels.model.errors import ModelError
from popmodels.plot import style

Checks = Evidence | Sequence[Evidence] | Callable[[], Evidence | Sequence[Evidence]]

_PIXELS_PER_INCH = 105  # on screen: a figure as wide as a page then fills a notebook's column
_LIBRARIES = ("popmodels", "numpy", "scipy", "sympy", "numba", "xarray", "matplotlib")


class Gallery:
    """The figures of one run of a notebook.

    Files are written only under the ``popmodels`` command, or where the variable ``POPMODELS_OUTPUT`` names a folder.
    Once one of the notebook's ``parameters`` is edited, later cells refuse to run until this is made anew.
    """

    def __init__(self, parameters: Collection[str] = ANALYSIS_PARAMETERS) -> None:
        stale.watch(type(self).__name__, parameters)
        self._folder = Path(os.environ[OUTPUT_VARIABLE]) if os.environ.get(OUTPUT_VARIABLE) else None
        self._figures: dict[str, dict[str, str]] = {}
        style.use()

    def figure(
        self, name: str, figure: Figure, caption: str, *, alt: str, numbers: Mapping[str, Any], data: Any = None
    ) -> None:
        """Show a figure with its caption and the rounded ``numbers`` that nbval compares in place of the picture.

        ``caption`` is Markdown, and ``alt`` says in plain words what the picture shows. The CSV file holds whatever
        was drawn, unless ``data`` gives a DataFrame for it.
        """
        png = figures.render(figure)
        if self._folder:
            figures.write(figure, png, self._folder / "figures" / name, data)
        plt.close(figure)
        self._figures[name] = record = {"name": name, "caption": caption, "alt": alt}
        display_figure(png, record, width=round(_PIXELS_PER_INCH * figure.get_figwidth()))
        if numbers:
            text = "; ".join(f"{key}: {rounded(value)}" for key, value in numbers.items())
            display(Output(text, f'<p class="numbers"><small>In numbers. {escape(text)}.</small></p>'))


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
        super().__init__(self.parameters)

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
        statement: str,
        evidence: Checks,
        *,
        fix: tuple[str, Checks] | None = None,
        needs: Mapping[str, Any] | None = None,
        figure: str | None = None,
    ) -> Output:
        """Judge a claim from its evidence, and show the verdict.

        Parameters
        ----------
        statement
            The claim as the paper makes it, in plain text.
        evidence
            The checks of the claim as printed, or a function that makes them, which is called only if ``needs`` hold.
        fix
            A change to the claim, and the checks of the claim after it.
        needs
            Each hypothesis in words, and whether it holds at this run's parameters.
        figure
            The name of the figure that shows the evidence.
        """
        if unmet := [text for text, holds in (needs or {}).items() if not holds]:
            result, lines = "not-applicable", [f"These parameters do not meet its hypotheses: {'; '.join(unmet)}."]
        else:
            printed = _gather(evidence)
            fixed = _gather(fix[1]) if fix and any(e.holds is False for e in printed) else []
            result, lines = verdict(printed, fixed), [e.text for e in printed]
            lines += [f"Fix: {fix[0]}", *(e.text for e in fixed)] if fix and fixed else []
        record = {"id": id, "statement": statement, "verdict": result, "evidence": " ".join(lines), "figure": figure}
        self._claims[id] = record
        items = "".join(f"<li>{escape(line)}</li>" for line in lines)
        card = (
            f'<div class="claim" id="claim-{escape(id)}" style="border-left:3px solid #999;padding-left:.8em">'
            f"<p>{badge(result)} <b>{escape(id)}</b>: {escape(statement)}</p><ul>{items}</ul></div>"
        )
        return Output("\n".join([f"{id}: {result}", statement, *lines]), card)

    def finish(self) -> Output:
        """Write ``results.json``, and show the table of claims."""
        if missing := {claim["figure"] for claim in self._claims.values()} - {None, *self._figures}:
            raise ModelError(f"A claim points to a figure that was not drawn: {', '.join(sorted(missing))}.")
        results = {
            "format": FORMAT,
            "paper": self._paper.__name__.rpartition(".")[2],
            "title": self._paper.TITLE,
            "citation": self._paper.CITATION,
            "parameters": self.parameters,
            "versions": {"python": platform.python_version(), **{name: version(name) for name in _LIBRARIES}},
            "values": self._values,
            "claims": list(self._claims.values()),
            "figures": list(self._figures.values()),
        }
        text = json.dumps(results, indent=1, ensure_ascii=False, allow_nan=False)
        if self._folder:
            self._folder.mkdir(parents=True, exist_ok=True)
            (self._folder / "results.json").write_text(text + "\n", encoding="utf-8")
        return claims_table(list(self._claims.values()))


def display_figure(png: bytes, record: Mapping[str, str], width: int) -> None:
    """Show a picture and its caption, marked so that the reading edition can join them and link their files."""
    picture = {"image/png": {"width": width, "alt": record["alt"]}, "popmodels": {"figure": record["name"]}}
    display({"image/png": png, "text/plain": record["alt"]}, metadata=picture, raw=True)
    caption = {"text/markdown": record["caption"], "text/plain": record["caption"]}
    display(caption, metadata={"popmodels": {"caption": record["name"]}}, raw=True)


def claims_table(claims: Sequence[Mapping[str, Any]], page: str = "") -> Output:
    """Claims and their verdicts, each linked to its evidence on ``page``."""
    cell = '<td style="text-align:left">'
    rows = "".join(
        f'<tr>{cell}<a href="{escape(page)}#claim-{escape(c["id"])}">{escape(c["id"])}</a></td>'
        f"{cell}{badge(c['verdict'])}</td>{cell}{escape(c['statement'])}</td></tr>"
        for c in claims
    )
    head = "".join(f'<th style="text-align:left">{word}</th>' for word in ("claim", "verdict", "statement"))
    text = "\n".join(f"{c['id']}: {c['verdict']}" for c in claims)
    return Output(text, f'<table class="claims"><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>')


def _gather(checks: Checks) -> list[Evidence]:
    made = checks() if callable(checks) else checks
    return [made] if isinstance(made, Evidence) else list(made)
