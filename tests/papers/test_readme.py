"""The README's counts are those of the committed results."""

from collections import Counter

from sandbox import ROOT

from popmodels import papers
from popmodels.compendium import results


def test_the_counts_of_claims():
    names = [name for name in papers.names() if name not in papers.OURS]
    claims = [claim for name in names for claim in results.read(ROOT / "data/results" / name)["claims"]]
    bases, counts = Counter(claim["basis"] for claim in claims), results.tally({"claims": claims})
    text = " ".join((ROOT / "README.md").read_text(encoding="utf-8").split())
    phrases = [
        f"We judged {len(claims)} claims",
        "on {proved} are proved".format(**bases),
        "{certified} are certified".format(**bases),
        "{computed} are computed".format(**bases),
        "Misprints ({misprints})".format(**counts),
        "{confirmed} are confirmed, {corrected} corrected and {refuted} refuted".format(**counts["verdicts"]),
    ]
    assert [phrase for phrase in phrases if phrase not in text] == []
    assert bases.keys() == {"proved", "certified", "computed"}
    assert all(claim["source"] for claim in claims)
