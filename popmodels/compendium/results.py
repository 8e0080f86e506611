"""The format of ``results.json``, and the look of a verdict."""

import json
import os
from collections import Counter
from collections.abc import Mapping
from html import escape
from pathlib import Path
from typing import Any

from popmodels.model.errors import ModelError, shorten

FORMAT = 1
OUTPUT_VARIABLE = "POPMODELS_OUTPUT"
FRAMES_FILE = "explorer.json"  # in the output folder: carries the explorer from the kernel to its page

VERDICT_COLOURS = {
    "confirmed": "#00664b",
    "corrected": "#005a8d",
    "refuted": "#a84400",
    "not-applicable": "#5f5f5f",
    "undecided": "#8a4a78",
}


BASES = {  # the strongest first
    "proved": "For all values that meet the hypotheses. Every calculation is checked by machine.",
    "certified": "For one case, in exact or ball arithmetic.",
    "computed": "For one case, in floating point.",
    "sampled": "For seeded samples.",
}
KINDS = ("result", "remark", "misprint")


def read_results(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The record of a run of a paper's notebook: from its ``results.json``, or from the executed notebook itself.

    It has the run's ``parameters``, ``values`` and ``claims``. In a record of release 0e5fd94, claims have no
    ``source``, ``kind`` or ``basis``.
    """
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"Expected the path of a results.json or of an executed notebook, not {shorten(path)}.")
    file = Path(path, "results.json") if Path(path).is_dir() else Path(path)
    try:
        results = json.loads(file.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise ModelError(f"Cannot read {file}: {error}") from None
    if isinstance(results, dict) and "nbformat" in results:
        results = _from_notebook(results, file)
    if not isinstance(results, dict) or results.get("format") != FORMAT or "claims" not in results:
        raise ModelError(f"{file} is not in results format {FORMAT}. If a newer popmodels wrote it, upgrade.")
    return results


read = read_results


def _from_notebook(notebook: dict[str, Any], file: Path) -> Any:
    counts: list[Any] = []
    for cell in (cell for cell in notebook.get("cells", ()) if cell.get("cell_type") == "code" and cell.get("source")):
        counts.append(cell.get("execution_count"))
        for output in cell.get("outputs", ()):
            if output.get("output_type") == "error":
                raise ModelError(f"The run in {file} failed, with {output.get('ename')}: {output.get('evalue')}")
            record = output.get("metadata", {}).get("popmodels", {}).get("results")
            # A cell above that ran later or never, as after papermill --prepare-only, leaves the record out of date.
            if record and None not in counts and counts[-1] == max(counts):
                return record
    advice = "Run a paper's notebook from top to bottom, or read the results.json of the run that made this one."
    raise ModelError(f"{file} holds no results of a finished run. {advice}")


def tally(record: Mapping[str, Any]) -> dict[str, Any]:
    """Counts of a record's claims: ``verdicts`` and ``bases``, and the number of ``misprints``.

    Misprints are in neither of the first two, and a claim that is counted with another is in none.
    """
    counted = [claim for claim in record["claims"] if not claim.get("counted_with")]
    others = [claim for claim in counted if claim.get("kind") != "misprint"]
    verdicts, bases = (Counter(claim.get(key) for claim in others) for key in ("verdict", "basis"))
    return {
        "verdicts": {verdict: verdicts[verdict] for verdict in VERDICT_COLOURS if verdicts[verdict]},
        "bases": {basis: bases[basis] for basis in BASES if bases[basis]},
        "misprints": len(counted) - len(others),
    }


def badge(verdict: str) -> str:
    """A verdict as a coloured label in HTML."""
    look = f"background:{VERDICT_COLOURS[verdict]};color:#fff;padding:.1em .5em;border-radius:.3em;white-space:nowrap"
    return f'<span class="verdict" style="{look}">{escape(verdict)}</span>'
