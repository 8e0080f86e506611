"""The committed verdicts. A refresh rewrites what nbval compares with, so one that moves must be changed here too."""

import pytest

from popmodels import papers
from popmodels.compendium import results

EXPECTED = {
    "hsu1981": {"corrected": "theorem-3.4-threshold decay-rate characteristic-polynomial"},
    "alebraheem2012": {
        "corrected": "birth-rate-misprint prey-bound persistence-hypotheses cross-reference",
        "refuted": "one-sided-extinction efficiency-ranking",
    },
    "echeverri2017": {
        "corrected": "arcsecant response-derivative butler-farkas figure-3-values segment-bk zip-interval "
        "crossing-speed frequency-step enrichment",
        "refuted": "hopf-subcritical floquet-sign",
    },
    "garvey2024": {
        "corrected": "classical-scaling linearisation fast-renewal real-parts",
        "refuted": "strong-coexistence-exists",
    },
    "gomez2025": {
        "corrected": "theorem-1 line-t feasibility-sign surplus-fig3 meaning-of-eta attraction-fig4",
        "refuted": "ultimate-bound interior-exists predator-dominates",
    },
    "coexistence": {},
}


@pytest.mark.parametrize("name", EXPECTED)
def test_every_other_claim_is_confirmed_and_each_refutation_has_a_figure(name):
    claims = results.read(papers.bundled(f"data/results/{name}/results.json"))["claims"]
    expected = {claim: verdict for verdict, ids in EXPECTED[name].items() for claim in ids.split()}
    assert {c["id"]: c["verdict"] for c in claims if c["verdict"] != "confirmed"} == expected
    assert [c["id"] for c in claims if c["verdict"] == "refuted" and not c["figure"]] == []


def test_only_the_tutorial_passes_no_verdict():
    assert set(papers.names()) == {*EXPECTED, "tutorial"}
    assert results.read(papers.bundled("data/results/tutorial/results.json"))["claims"] == []
