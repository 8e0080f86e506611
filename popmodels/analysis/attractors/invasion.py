"""Invasion graphs and permanence, after Hofbauer and Schreiber (2022), "Permanence via invasion graphs"."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csgraph

from popmodels.analysis.attractors.invasion_rates import Boundary, Residents, braces
from popmodels.analysis.equilibria.exact_roots import MAX_VARIABLES
from popmodels.analysis.equilibria.find import equilibria
from popmodels.compile.system import compiled_system
from popmodels.model.display import Result, Table, show
from popmodels.model.errors import ModelError, shorten, unknown
from popmodels.model.hooks import provider
from popmodels.model.model import Model

Names = tuple[str, ...]

_LEAST_SUM = 1e-9  # of the largest weight: a weighted sum of scaled rates must clear their error to count as positive
_NO_RATE = 1e-300  # keeps a row or column of zeros from being divided by zero


@dataclass(frozen=True, repr=False, eq=False)
class Community:
    """Some of the species, which can persist together when the rest are absent, in one or more ``regimes``."""

    species: Names
    regimes: tuple[Residents, ...]

    @property
    def rates(self) -> dict[str, float]:
        """Each missing species' growth rate where the residents settle; the lowest, if that is in several places."""
        settled = [regime for regime in self.regimes if regime.attracts] or self.regimes
        return {name: min(regime.rates[name] for regime in settled) for name in settled[0].rates}

    @property
    def signs(self) -> dict[str, int | None]:
        """This community's row of the invasion scheme: 1, -1 or 0, or None where its regimes disagree."""
        signs = {name: {int(np.sign(regime.rates[name])) for regime in self.regimes} for name in self.rates}
        return {name: found.pop() if len(found) == 1 else None for name, found in signs.items()}

    def __repr__(self) -> str:
        return f"<{braces(self.species)}: invasion rates {show(self.rates)}>"


@dataclass(frozen=True, repr=False, eq=False)
class InvasionGraph(Result):
    """The sub-communities of a model, the invasions that lead from one to another, and what follows for permanence.

    Attributes
    ----------
    species : tuple of str
        The densities that stay zero once they are zero. Other variables, such as a supplied resource, are always there.
    communities : tuple of Community
        Smallest first, from the empty one on. The whole community is not among them.
    edges : tuple of pairs of tuples of str
        ``(S, T)`` if all that T adds to S can invade S, and none that it drops can invade T.
    acyclic : bool
    permanent : bool or None
        Whether all species, started at any positive densities, end up above one positive bound. None if undecided.
    reason : str
    """

    species: Names
    communities: tuple[Community, ...]
    edges: tuple[tuple[Names, Names], ...]
    acyclic: bool
    permanent: bool | None
    reason: str

    def community(self, *species: str) -> Community:
        """The sub-community of just these species, as in ``graph.community("x", "y").rates["z"]``."""
        for name in species:
            if name not in self.species:
                raise unknown("species", name, self.species)
        for community in self.communities:
            if set(community.species) == set(species):
                return community
        known = shorten(", ".join(braces(c.species) for c in self.communities), 200)
        raise ModelError(f"{braces(species)} is not a sub-community. These are: {known}.")

    def minus(self, name: str) -> tuple[Community, ...]:
        """The -i communities of a species: those without it that no other species can invade."""
        if name not in self.species:
            raise unknown("species", name, self.species)
        without = (c for c in self.communities if name not in c.species)
        return tuple(c for c in without if all(sign in (0, -1) for other, sign in c.signs.items() if other != name))

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the graph in layers by the number of species, and return the axes. Options: ``names``, ``legend``."""
        return provider("plot_invasion_graph")(self, ax=ax, **options)

    def _verdict(self) -> str:
        return {True: "Permanent. ", False: "Not permanent. ", None: "Undecided. "}[self.permanent] + self.reason

    def __repr__(self) -> str:
        return "\n  ".join([self._verdict(), *map(repr, self.communities)])

    def _tables(self) -> list[Table]:
        rows = [
            [braces(r.residents), r.kind + ("" if r.attracts else " (unstable)")]
            + [show(r.rates.get(name, "")) for name in self.species]
            for community in self.communities
            for r in community.regimes
        ]
        return [Table(["residents", "regime", *(f"growth of {name}" for name in self.species)], rows, self._verdict())]


def invasion_graph(model: Model) -> InvasionGraph:
    """Find every sub-community and each missing species' growth rate there, and decide whether all coexist.

    Rates are taken at the residents' equilibria and averaged over their cycles. If the graph has no loop, the
    community is permanent exactly when every sub-community can be invaded. Loops are tried with an average Lyapunov
    function. What neither decides is left as None, with the reason.

    Parameters
    ----------
    model : Model
        With at most 12 variables.

    Returns
    -------
    InvasionGraph
    """
    system = compiled_system(model)
    species = tuple(name for name, invariant in zip(model.variables, system.invariant, strict=True) if invariant)
    if not species:
        raise ModelError("An invasion graph needs species: densities that stay zero once zero. This model has none.")
    if system.n > MAX_VARIABLES:
        raise ModelError(f"An invasion graph takes at most {MAX_VARIABLES} variables; this model has {system.n}.")
    with np.errstate(all="ignore"):
        boundary = Boundary(model, equilibria(model))
    groups: dict[Names, list[Residents]] = {}
    for regime in sorted(boundary.regimes, key=lambda r: (len(r.residents), [*map(species.index, r.residents)])):
        groups.setdefault(regime.residents, []).append(regime)
    communities = tuple(Community(names, tuple(regimes)) for names, regimes in groups.items())

    # Sets of species as bits. Where regimes disagree on a sign, both of the invasions that it allows are drawn.
    def bits(sets: Iterable[Iterable[str]]) -> np.ndarray:
        return np.array([sum(1 << species.index(name) for name in names) for names in sets], dtype=np.int16)

    members = bits(groups)
    rises, falls = (bits([n for n, s in c.signs.items() if s in (sign, None)] for c in communities) for sign in (1, -1))
    linked = (members & ~(members | rises)[:, None] == 0) & (members[:, None] & ~(members | falls) == 0)
    np.fill_diagonal(linked, False)
    edges = tuple((communities[s].species, communities[t].species) for s, t in np.argwhere(linked))
    verdict = _decide(species, communities, linked, boundary.doubts)
    return InvasionGraph(species, communities, edges, not _loops(linked), *verdict)


def _loops(linked: np.ndarray) -> list[np.ndarray]:
    """The groups of vertices that lie on common loops."""
    count, labels = csgraph.connected_components(linked, connection="strong")
    return [group for k in range(count) if len(group := np.flatnonzero(labels == k)) > 1]


def _weights_exist(communities: Sequence[Community], species: Sequence[str], sign: int) -> bool:
    """Whether some positive weights give the weighted sum of the rates this sign in every regime."""
    rates = sign * np.array([[r.rates.get(name, 0.0) for name in species] for c in communities for r in c.regimes])
    for axis in (0, 1):  # scaling a species or a regime changes nothing but the conditioning
        rates /= np.abs(rates).max(axis=axis, keepdims=True) + _NO_RATE
    rows, n = rates.shape
    best = linprog([0] * n + [-1], np.c_[-rates, np.ones(rows)], np.zeros(rows), bounds=(0, 1)).x
    return best is not None and bool((rates @ best[:n] > _LEAST_SUM * best.max()).all())


def _uninvadable(communities: Sequence[Community]) -> str:
    """Words for the equilibria or cycles that no missing species can invade; empty if there are none."""
    regimes = [regime for community in communities for regime in community.regimes]
    closed = [r for r in regimes if r.kind != "irregular" and max(r.rates.values()) < 0]
    if attractors := [f"the {r.kind} of {braces(r.residents)}" for r in closed if r.attracts]:
        return f"No missing species can invade {' or '.join(dict.fromkeys(attractors))}."
    if closed:
        return (
            f"No missing species can invade the {closed[0].kind} of {braces(closed[0].residents)}. It is unstable, so "
            "only exceptional starts lead to it; from the others the species may well coexist."
        )
    return ""


def _unclear_rate(communities: Sequence[Community]) -> str:
    """Words for the first growth rate that has no strict sign; empty if all have."""
    for community in communities:
        for name, sign in community.signs.items():
            if not sign:
                fault = "is zero" if sign == 0 else "has no single sign"
                return f"The growth rate of {name} in {braces(community.species)} {fault}."
    return ""


def _loop_attracts(species: Names, communities: Sequence[Community], linked: np.ndarray, loop: np.ndarray) -> bool:
    """Whether a loop of invasions, with all that follows from it, attracts orbits on which every species is present.

    It attracts within the boundary if no outsider can invade, and no smaller face holds a loop of its own. It then
    attracts from inside too if a weighted product of the densities falls on it.
    """
    reached = csgraph.breadth_first_order(linked, loop[0], return_predecessors=False)
    following = [communities[k] for k in reached]
    insiders = [name for name in species if any(name in c.species for c in following)]
    if any(sign != -1 for c in following for name, sign in c.signs.items() if name not in insiders):
        return False
    for name in insiders:
        face = [k for k in reached if name not in communities[k].species]
        if _loops(linked[np.ix_(face, face)]):
            return False
    return _weights_exist(following, insiders, -1)


def _decide(
    species: Names, communities: tuple[Community, ...], linked: np.ndarray, doubts: list[str]
) -> tuple[bool | None, str]:
    """Whether the community is permanent, and why: the first row that applies of the table in docs/methods.md."""
    if reason := _uninvadable(communities):
        return False, reason
    if doubts:
        return None, doubts[0]
    if not communities:
        return None, "The model has no regime on the boundary to invade."
    unclear, loops = _unclear_rate(communities), _loops(linked)
    if not unclear and not loops:
        return True, "The invasion graph has no loop, and every sub-community can be invaded."
    if _weights_exist(communities, species, 1):
        return True, "A weighted sum of the growth rates is positive in every regime: an average Lyapunov function."
    if unclear:
        return None, f"{unclear} The theorem needs it to be positive or negative."
    names = [", ".join(braces(communities[k].species) for k in loop) for loop in loops]
    for loop, name in zip(loops, names, strict=True):
        if _loop_attracts(species, communities, linked, loop):
            reason = f"The loop of invasions through {name} attracts: a heteroclinic cycle with ever deeper troughs."
            return False, reason
    return None, f"The invasion graph has a loop through {names[0]}, and no average Lyapunov function decides it."
