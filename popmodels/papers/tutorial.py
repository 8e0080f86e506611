"""Not a paper: the tutorial's parameters. Its models are written in the notebook, where a reader can change them."""

from popmodels.papers import Parameter

TITLE = "A model of your own"
CITATION = "Ours: a tutorial, with counts from G. F. Gause (1934), The Struggle for Existence."

PARAMETERS = {
    "last_day": Parameter(25, "last day whose counts are fitted", 12, 25, inclusive=True, integer=True),
    "amplitude": Parameter(0.9, "strength of the season, from 0 to 1", high=1, inclusive=True),
    "period": Parameter(60, "days from one summer to the next", 1, 400, inclusive=True),
    "removal": Parameter(0.2, "rate at which both species are removed, per day", high=0.5, inclusive=True),
}
