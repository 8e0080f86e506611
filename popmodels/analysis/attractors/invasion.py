"""Invasion graphs and permanence, after Hofbauer and Schreiber (2022), "Permanence via invasion graphs"."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from popmodels.analysis.attractors.clock import unless_idle, with_time
from popmodels.analysis.attractors.invasion_rates import Boundary, Names, Residents, braces, by_member, label_of
from popmodels.analysis.attractors.permanence import Scheme, common_sign
from popmodels.analysis.attractors.seasonal_rates import SeasonalBoundary
from popmodels.analysis.equilibria.exact_roots import MAX_VARIABLES
from popmodels.analysis.equilibria.find import equilibria
from popmodels.model.display import Result, Table, show
from popmodels.model.errors import ModelError, shorten, unknown
from popmodels.model.hooks import provider
from popmodels.model.model import Model, require_model, system_of
from popmodels.model.seasons import depends_on_time
from popmodels.model.totals import describe_totals, restricted


@dataclass(frozen=True, repr=False, eq=False)
class Community:
    """Some of the populations, which can persist together when the rest are absent, in one or more ``regimes``.

    ``species`` names their variables.
    """

    species: Names
    regimes: tuple[Residents, ...]

    @property
    def populations(self) -> tuple[Names, ...]:
        return self.regimes[0].populations

    @property
    def growth(self) -> dict[Names, float]:
        """Each missing population's growth rate where the residents settle; the lowest, if in several places."""
        settled = [regime for regime in self.regimes if regime.attracts] or self.regimes
        return {each: min(regime.growth[each] for regime in settled) for each in settled[0].growth}

    @property
    def rates(self) -> dict[str, float]:
        """The same under the name of each member."""
        return by_member(self.growth)

    @property
    def growth_signs(self) -> dict[Names, int | None]:
        """This community's row of the invasion scheme: 1, -1 or 0, or None where its regimes disagree.

        A regime that an absent host invades does not count, if there are others.
        """
        lasting = [r for r in self.regimes if not any(rate > 0 for rate in r.hosts.values())] or self.regimes
        return {each: common_sign(lasting, each) for each in self.growth}

    @property
    def signs(self) -> dict[str, int | None]:
        """The same under the name of each member."""
        highest_first = sorted(self.growth_signs.items(), key=lambda item: -self.growth[item[0]])
        signs = {name: sign for members, sign in highest_first for name in members}
        return {name: signs[name] for name in self.rates}

    def __repr__(self) -> str:
        rates = {label_of(each): rate for each, rate in self.growth.items()}
        return f"<{braces(self.populations)}: invasion rates {show(rates)}>"


@dataclass(frozen=True, repr=False, eq=False)
class InvasionGraph(Result):
    """The sub-communities of a model, the invasions that lead from one to another, and what follows for permanence.

    Attributes
    ----------
    populations : tuple of tuples of str
        The smallest sets of densities that stay zero once all are zero: a species, its stages or patches, or the
        infected classes. Tables and pictures write one as ``E+I``.
    species : tuple of str
        All their variables. Other variables, such as a supplied resource, are in every sub-community.
    communities : tuple of Community
        Smallest first, from the empty one on. The whole community is not among them.
    edges : tuple of pairs of tuples of str
        ``(S, T)`` if all that T adds to S can invade S, and none that it drops can invade T.
    acyclic : bool
    permanent : bool or None
        Whether all populations, started at any positive densities, end up above one positive bound. None if undecided.
    reason : str
    totals : tuple of str
        The conserved totals and sums of frequencies that the model's start fixes. Only states that have them count.
    """

    species: Names
    communities: tuple[Community, ...]
    edges: tuple[tuple[Names, Names], ...]
    acyclic: bool
    permanent: bool | None
    reason: str
    populations: tuple[Names, ...]
    totals: tuple[str, ...]

    def _meant(self, *names: str) -> set[Names]:
        """The populations for which these members stand. One that two share adds nothing to another member."""
        for name in names:
            if name not in self.species:
                raise unknown("species", name, self.species)
        owners = [{members for members in self.populations if name in members} for name in names]
        plain = {members for each in owners if len(each) == 1 for members in each}
        return plain.union(*(each for each in owners if not each & plain))

    def community(self, *species: str) -> Community:
        """The sub-community of just these, as in ``graph.community("x", "y").rates["z"]``.

        Any member of a population stands for the whole.
        """
        meant = self._meant(*species)
        for community in self.communities:
            if set(community.populations) == meant:
                return community
        known = shorten(", ".join(braces(c.populations) for c in self.communities), 200)
        asked = braces(sorted(meant, key=self.populations.index))
        raise ModelError(f"{asked} is not a sub-community. These are: {known}.")

    def minus(self, name: str) -> tuple[Community, ...]:
        """The -i communities of the population with this member: those without it that no other can invade."""
        meant = self._meant(name)
        if len(meant) > 1:
            raise ModelError(f"{name} belongs to each of {braces(sorted(meant))}. Name a member of just one.")
        without = (c for c in self.communities if meant.isdisjoint(c.populations))
        return tuple(c for c in without if all(s in (0, -1) for each, s in c.growth_signs.items() if each not in meant))

    def to_frame(self) -> pd.DataFrame:
        """A row for each regime and each population missing from it, with its growth rate and the mean state."""
        regimes = [regime for community in self.communities for regime in community.regimes]
        rows = [
            [braces(r.populations), r.kind, r.attracts, label_of(invader), rate, *r.state.values()]
            for r in regimes
            for invader, rate in r.growth.items()
        ]
        variables = regimes[0].state if regimes else ()
        return pd.DataFrame(rows, columns=["residents", "regime", "attracts", "invader", "growth rate", *variables])

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the graph in layers by richness, and return the axes. Options: ``names``, ``legend``, ``whole``."""
        return provider("plot_invasion_graph")(self, ax=ax, **options)

    def _verdict(self) -> str:
        where = f" with {' and '.join(self.totals)}" if self.totals else ""
        verdict = {True: "Permanent", False: "Not permanent", None: "Undecided"}[self.permanent]
        return f"{verdict}{where}. {self.reason}"

    def __repr__(self) -> str:
        return "\n  ".join([self._verdict(), *map(repr, self.communities)])

    def _tables(self) -> list[Table]:
        rows = [
            [braces(r.populations), _regime(r)] + [show(r.growth.get(each, "")) for each in self.populations]
            for community in self.communities
            for r in community.regimes
        ]
        header = ["residents", "regime", *(f"growth of {label_of(each)}" for each in self.populations)]
        return [Table(header, rows, self._verdict())]


def _regime(regime: Residents) -> str:
    hosts = [label_of(host) for host, rate in regime.hosts.items() if rate > 0]
    return regime.kind + (f" without {', '.join(hosts)}" if hosts else "") + ("" if regime.attracts else " (unstable)")


def invasion_graph(model: Model) -> InvasionGraph:
    """Find every sub-community and each missing population's growth rate there, and decide whether all coexist.

    A rate is the dominant eigenvalue of the population's own equations at an equilibrium of the residents, or the
    logarithm of its dominant multiplier over the period of their cycle. If the graph has no loop, the community is
    permanent exactly when every sub-community can be invaded. Loops are tried with an average Lyapunov function. What
    neither decides is left as None, with the reason.

    Under seasons, written with ``t`` or as an oscillator, the residents' regimes are their seasonal cycles and the
    states that stay constant. These are found by runs and by shooting, so one with a small basin may be missed.

    Parameters
    ----------
    model : Model
        With at most 12 variables.

    Returns
    -------
    InvasionGraph
    """
    model = unless_idle(with_time(require_model(model)))
    model = model if depends_on_time(model) else restricted(model)
    system, names = system_of(model), model.variables
    if not system.populations:
        raise ModelError(
            "An invasion graph needs species: densities that stay zero once zero, alone or together. "
            "This model has none."
        )
    if system.n > MAX_VARIABLES:
        raise ModelError(f"An invasion graph takes at most {MAX_VARIABLES} variables; this model has {system.n}.")
    with np.errstate(all="ignore"):
        boundary = SeasonalBoundary(model) if depends_on_time(model) else Boundary(model, equilibria(model))
        populations = tuple(tuple(names[i] for i in members) for members in boundary.populations)
        regimes = sorted(boundary.regimes, key=lambda r: (len(r.populations), [*map(populations.index, r.populations)]))
        scheme = Scheme(populations, regimes)
        permanent, reason = scheme.decide(boundary.doubts)
    reason += " Under seasons, these are the regimes that our runs found." * bool(permanent and model.period)
    groups: dict[Names, list[Residents]] = {}
    for regime in regimes:
        groups.setdefault(regime.residents, []).append(regime)
    return InvasionGraph(
        species=tuple(name for name in names if any(name in members for members in populations)),
        communities=tuple(Community(residents, tuple(group)) for residents, group in groups.items()),
        edges=scheme.edges(),
        acyclic=not scheme.loops,
        permanent=permanent,
        reason=reason,
        populations=populations,
        totals=describe_totals(boundary.model),
    )
