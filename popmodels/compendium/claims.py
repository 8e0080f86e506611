"""A claim's record, made from its words and its evidence, and the ways it is shown."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

from popmodels.compendium.evidence import Checks, basis, gather, verdict
from popmodels.compendium.results import BASES, KINDS, badge
from popmodels.compendium.tables import Output
from popmodels.model.errors import ModelError, unknown

OUR_SOURCE = "our own finding"
_ABOUT = {"source": None, "kind": "result", "counted_with": None, "figure": None}  # and the default of each


def judged(
    id: str, words: Mapping[str, Any], evidence: Checks, fix: Any, check: Checks, needs: Mapping[str, Any] | None
) -> tuple[dict[str, Any], list[str]]:
    """The record of a claim, and its evidence line by line. `Study.claim` describes the arguments."""
    if stray := sorted(words.keys() - {"statement", "fix", *_ABOUT}):
        raise unknown(f"field of claim {id},", stray[0], _ABOUT)
    about = {key: words.get(key, default) for key, default in _ABOUT.items()}
    if about["kind"] not in KINDS:
        raise unknown("kind of claim", about["kind"], KINDS)
    if fix is not None and "fix" not in words:
        raise ModelError(f"Say in words what the fix of claim {id} is, as in fix=('Read D1 for D2.', evidence).")
    if unmet := [text for text, holds in (needs or {}).items() if not holds]:
        result, strength = "not-applicable", None
        lines = [f"These parameters do not meet its hypotheses: {'; '.join(unmet)}."]
    else:
        printed, checks = gather(evidence), gather(check)
        fixed = gather(fix) if fix is not None and any(e.holds is False for e in printed) else []
        result, strength, lines = verdict(printed, fixed), basis(printed, fixed), [e.text for e in printed]
        lines += [f"Fix: {words['fix']}", *(e.text for e in fixed)] if fixed else []
        lines += [f"Cross-check. {e.text}" for e in checks]
        # A check that cannot tell takes nothing from a proof, but one that disagrees means that one of them is wrong.
        if any(e.holds is False for e in checks):
            result, strength = "undecided", None
            lines.append("The cross-check disagrees with the evidence, so no verdict is given.")
    record = {"id": id, "statement": words["statement"], "verdict": result, "evidence": " ".join(lines)}
    return record | about | {"basis": strength}, lines


def _standing(claim: Mapping[str, Any]) -> str:
    """Where a claim is made, what sort it is, and how sure its verdict is."""
    if not claim.get("source"):
        return ""
    twin = claim.get("counted_with") and f"counted with {claim['counted_with']}"
    return "; ".join(filter(None, [claim["source"], claim["kind"] != "result" and claim["kind"], twin, claim["basis"]]))


def card(claim: Mapping[str, Any], lines: Sequence[str]) -> Output:
    """A claim with its verdict and evidence."""
    id, standing = escape(claim["id"]), _standing(claim)
    items = "".join(f"<li>{escape(line)}</li>" for line in lines)
    aside = f' <small title="{BASES.get(claim["basis"], "")}">({escape(standing)})</small>' * bool(standing)
    html = (
        f'<div class="claim" id="claim-{id}" style="border-left:3px solid #999;padding-left:.8em">'
        f"<p>{badge(claim['verdict'])} <b>{id}</b>{aside}: {escape(claim['statement'])}</p><ul>{items}</ul></div>"
    )
    heading = f"{claim['id']}: {claim['verdict']}" + f" ({standing})" * bool(standing)
    return Output("\n".join([heading, claim["statement"], *lines]), html)


def claims_table(claims: Sequence[Mapping[str, Any]], page: str = "") -> Output:
    """Claims and their verdicts, each linked to its evidence on ``page``."""
    if not claims:
        return Output("no verdicts", "<p>This notebook passes no verdicts.</p>")
    cell = '<td style="text-align:left">'
    rows = "".join(
        f'<tr>{cell}<a href="{escape(page)}#claim-{escape(c["id"])}">{escape(c["id"])}</a></td>'
        f"{cell}{badge(c['verdict'])}<br><small>{escape(_standing(c))}</small></td>"
        f"{cell}{escape(c['statement'])}</td></tr>"
        for c in claims
    )
    head = "".join(f'<th style="text-align:left">{word}</th>' for word in ("claim", "verdict", "statement"))
    text = "\n".join(f"{c['id']}: {c['verdict']}" for c in claims)
    return Output(text, f'<table class="claims"><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>')
