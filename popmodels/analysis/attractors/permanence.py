"""Which invasions lead where, and whether that makes a community permanent. docs/methods.md has the rules as a table.

A host that is no population by itself, since the infected also give birth to it, counts here like one.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csgraph

from popmodels.analysis.attractors.invasion_rates import Names, Residents, braces, label_of

_LEAST_SUM = 1e-9  # of the largest weight: a weighted sum of scaled rates must clear their error to count as positive
_NO_RATE = 1e-300  # keeps a row or column of zeros from being divided by zero


def _rate(regime: Residents, missing: Names) -> float:
    """The growth rate of a population or a host; zero if it is present."""
    return (regime.growth | regime.hosts).get(missing, regime.rates.get(missing[0], 0.0) * (len(missing) == 1))


def common_sign(regimes: Iterable[Residents], missing: Names) -> int | None:
    """The sign of a growth rate: 1, -1 or 0, or None where it has no single one."""
    signs = {None if missing in r.either_way else int(np.sign(_rate(r, missing))) for r in regimes}
    return signs.pop() if len(signs) == 1 else None


class _Vertex(NamedTuple):
    """The regimes with the same populations and hosts ``present``, and the ``signs`` of the others' growth."""

    present: tuple[Names, ...]
    regimes: list[Residents]
    signs: dict[Names, int | None]


class Scheme:
    """The invasion scheme and its graph. ``linked[s, t]`` if invasions can lead from one vertex to the other."""

    def __init__(self, populations: tuple[Names, ...], regimes: Sequence[Residents]) -> None:
        self.hosts = tuple(dict.fromkeys(host for r in regimes for host, rate in r.hosts.items() if rate >= 0))
        self.regimes, self.everyone = regimes, populations + self.hosts
        groups: dict[tuple[Names, ...], list[Residents]] = {}
        for r in regimes:
            groups.setdefault(r.populations + tuple(host for host in self.hosts if r.state[host[0]]), []).append(r)
        self.vertices = [
            _Vertex(present, group, {each: common_sign(group, each) for each in self.everyone if each not in present})
            for present, group in groups.items()
        ]

        # Sets as bits. Where a rate has no single sign, both of the invasions that it allows are drawn.
        def bits(sets: Iterable[Iterable[Names]]) -> np.ndarray:
            return np.array([sum(1 << self.everyone.index(each) for each in chosen) for chosen in sets], dtype=np.int32)

        members = bits(groups)
        rises, falls = (
            bits([each for each, s in v.signs.items() if s in (sign, None)] for v in self.vertices) for sign in (1, -1)
        )
        added = members & ~members[:, None]
        fed = np.where(added & rises[:, None], bits([self.hosts]), 0)  # an invader may bring hosts with it
        self.linked = (added & ~(rises[:, None] | fed) == 0) & (added.T & ~falls == 0)
        np.fill_diagonal(self.linked, False)
        self.loops = _loops(self.linked)

    def edges(self) -> tuple[tuple[Names, Names], ...]:
        """The links between different sub-communities, each named by its residents."""
        names = [vertex.regimes[0].residents for vertex in self.vertices]
        return tuple(dict.fromkeys((names[s], names[t]) for s, t in np.argwhere(self.linked) if names[s] != names[t]))

    def decide(self, doubts: list[str]) -> tuple[bool | None, str]:
        """Whether the community is permanent, and why: the first rule that applies."""
        if reason := self._uninvadable():
            return False, reason
        if doubts:
            return None, doubts[0]
        if not self.vertices:
            return None, "The model has no regime on the boundary to invade."
        unclear = self._unclear_rate()
        if not unclear and not self.loops:
            return True, "The invasion graph has no loop, and every sub-community can be invaded."
        if _weights_exist(self.vertices, self.everyone, 1):
            return True, "A weighted sum of the growth rates is positive in every regime: an average Lyapunov function."
        if unclear:
            return None, f"{unclear} The theorem needs it to be positive or negative."
        names = [", ".join(braces(self.vertices[k].present) for k in loop) for loop in self.loops]
        for loop, name in zip(self.loops, names, strict=True):
            if self._attracts(loop):
                why = f"The loop of invasions through {name} attracts: a heteroclinic cycle with ever deeper troughs."
                return False, why
        return None, f"The invasion graph has a loop through {names[0]}, and no average Lyapunov function decides it."

    def _uninvadable(self) -> str:
        """Words for the regimes that no missing population can invade; empty if there are none."""
        closed = [regime for regime in self.regimes if regime.closed]
        if attractors := [f"the {r.kind} of {braces(r.populations)}" for r in closed if r.attracts]:
            return f"No missing species can invade {' or '.join(dict.fromkeys(attractors))}."
        if closed:
            return (
                f"No missing species can invade the {closed[0].kind} of {braces(closed[0].populations)}. It is "
                "unstable, so only exceptional starts lead to it; from the others the species may well coexist."
            )
        return ""

    def _unclear_rate(self) -> str:
        """Words for the first growth rate that is zero, or has no single sign where no other is sure to be positive."""
        for vertex in self.vertices:
            for each, sign in vertex.signs.items():
                if sign == 0 or (sign is None and (1 not in vertex.signs.values() or self.loops)):
                    fault = "is zero" if sign == 0 else "has no single sign"
                    if any(each in regime.either_way for regime in vertex.regimes):
                        fault += ", since the field has no derivative there"
                    return f"The growth rate of {label_of(each)} in {braces(vertex.present)} {fault}."
        return ""

    def _attracts(self, loop: np.ndarray) -> bool:
        """Whether a loop of invasions, with all that follows from it, attracts orbits on which all are present.

        It attracts within the boundary if no outsider can invade, and no smaller face holds a loop of its own. It then
        attracts from inside too if a weighted product of the densities falls on it. A host that others feed may not.
        """
        reached = csgraph.breadth_first_order(self.linked, loop[0], return_predecessors=False)
        following = [self.vertices[k] for k in reached]
        insiders = [each for each in self.everyone if any(each in v.present for v in following)]
        if any(host in v.signs for v in following for host in self.hosts):
            return False
        if any(sign != -1 for v in following for each, sign in v.signs.items() if each not in insiders):
            return False
        for each in insiders:
            face = [k for k in reached if each not in self.vertices[k].present]
            if _loops(self.linked[np.ix_(face, face)]):
                return False
        return _weights_exist(following, insiders, -1)


def _loops(linked: np.ndarray) -> list[np.ndarray]:
    """The groups of vertices that lie on common loops."""
    count, labels = csgraph.connected_components(linked, connection="strong")
    return [group for k in range(count) if len(group := np.flatnonzero(labels == k)) > 1]


def _weights_exist(vertices: Sequence[_Vertex], weighted: Sequence[Names], sign: int) -> bool:
    """Whether some positive weights give the weighted sum of the rates this sign in every regime."""
    regimes = [regime for vertex in vertices for regime in vertex.regimes]
    rates = sign * np.array([[_rate(regime, each) for each in weighted] for regime in regimes])
    if any(regime.kind == "singular point" for regime in regimes) or not np.isfinite(rates).all():
        return False
    for axis in (0, 1):  # scaling a population or a regime changes nothing but the conditioning
        rates /= np.abs(rates).max(axis=axis, keepdims=True) + _NO_RATE
    rows, n = rates.shape
    best = linprog([0] * n + [-1], np.c_[-rates, np.ones(rows)], np.zeros(rows), bounds=(0, 1)).x
    return best is not None and bool((rates @ best[:n] > _LEAST_SUM * best.max()).all())
