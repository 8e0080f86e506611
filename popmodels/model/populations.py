"""Populations: the smallest sets of variables that stay at zero once all of them are zero.

One species is a population, and so are the stages of a species, the infected classes of a disease, and a species over
several patches. In the theory of reaction networks such sets are called minimal siphons. They are found numerically,
which is quick, and each is then confirmed by algebra.
"""

import functools
from collections.abc import Collection, Sequence

import numpy as np
import sympy as sp

from popmodels.model.percapita import per_capita_form
from popmodels.model.printing import evaluator

# A rate seems to vanish with some variables if it shrinks by a tenth while they go from the first size to the second.
# Even a small power of them passes that test, and a square of either size is still a float.
_RARE, _RARER, _SHRUNK = 1e-40, 1e-80, 0.9
# All other names get values of these sizes in turn, so that both sides of most switches are seen.
_SIZES = (1.0, 1e-4, 1e4)

Members = frozenset[int]


def find_populations(
    rates: Sequence[sp.Expr], x: Sequence[sp.Symbol], candidates: Collection[int], signed: Collection[sp.Symbol]
) -> dict[tuple[int, ...], list[sp.Expr]]:
    """The populations among the variables ``candidates``, each with its rates in forms accurate when it is rare."""
    search, found = _SiphonSearch(rates, x), list[Members]()
    pending = search.within(frozenset(candidates))
    for siphon in pending:  # grows as we go
        for member in sorted(siphon):
            if any(member in population and population <= siphon for population in found):
                continue
            smallest = search.smallest_with(member, siphon)
            if not any(search.within(smallest - {other}) for other in smallest):
                found.append(smallest)
                # One that overlaps it lacks some member: {I, V} lies across the hosts {S, I} and the vectors {U, V}.
                narrower = dict.fromkeys(each for other in sorted(smallest) for each in search.within(siphon - {other}))
                pending += [each for each in narrower if each & smallest]
    accurate = {
        members: [_accurate(rates[i], [x[j] for j in members], signed) for i in members]
        for members in (tuple(sorted(population)) for population in found)
    }
    return {members: forms for members, forms in accurate.items() if None not in forms}


def _accurate(rate: sp.Expr, members: Sequence[sp.Symbol], signed: Collection[sp.Symbol]) -> sp.Expr | None:
    """``rate`` without cancellation when ``members`` are rare together; None if it does not vanish with them."""
    size = sp.Dummy("size", real=True)
    parts = per_capita_form(rate.xreplace({member: size * member for member in members}), size, signed)
    return parts and parts[0].xreplace({size: sp.S.One})


def _divisors(rate: sp.Expr) -> set[sp.Symbol]:
    """The symbols that stand in a denominator."""
    powers = (power for power in rate.atoms(sp.Pow) if not power.exp.is_nonnegative)
    return {symbol for power in powers for symbol in power.base.free_symbols}


class _SiphonSearch:
    """Sets of variables whose rates all seem to vanish with the set."""

    def __init__(self, rates: Sequence[sp.Expr], x: Sequence[sp.Symbol]) -> None:
        self.place = {symbol: i for i, symbol in enumerate(x)}
        self.inputs = [sorted(rate.free_symbols, key=str) for rate in rates]
        self.uses = [frozenset(self.place[s] for s in inputs if s in self.place) for inputs in self.inputs]
        self.divisors = [sorted(self.place[s] for s in _divisors(rate) if s in self.place) for rate in rates]
        self.users = [{i for i, used in enumerate(self.uses) if j in used} for j in range(len(x))]
        self.rate = functools.cache(lambda i: evaluator([rates[i]], self.inputs[i]))
        self.vanishes = functools.cache(self._vanishes)

    def _vanishes(self, i: int, zero: Members) -> bool:
        rare = np.array([self.place.get(symbol) in zero for symbol in self.inputs[i]], dtype=bool)
        values = np.random.default_rng(0).uniform(0.5, 1, len(rare))
        for size in _SIZES:
            before, after = (abs(self.rate(i)(values * np.where(rare, small, size))[0]) for small in (_RARE, _RARER))
            if after > _SHRUNK * before:  # NaN leaves it to the algebra
                return False
        return True

    def within(self, members: Members) -> list[Members]:
        """Largest sets among ``members``: there is at most one, unless a rate holds a ratio.

        ``I/(S + I)`` vanishes with I, but not with S and I together. So either its rate's variable goes, or S does.
        One way is taken for all ratios, since their mixtures would double with each patch of a landscape.
        """
        ways = (self._largest(members, drop_divisors) for drop_divisors in (False, True))
        return [siphon for siphon in dict.fromkeys(ways) if siphon]

    def _largest(self, members: Members, drop_divisors: bool) -> Members:
        """What is left after dropping, again and again, each variable that can leave zero while the rest are there."""
        left, doubtful = set(members), set(members)
        while doubtful:
            if (i := doubtful.pop()) in left and not self.vanishes(i, zero := self.uses[i] & left):
                divisors = (j for j in self.divisors[i] if drop_divisors and j in zero)
                dropped = next((j for j in divisors if self.vanishes(i, zero - {j})), i)
                left.remove(dropped)
                doubtful |= self.users[dropped] & left
        return frozenset(left)

    def smallest_with(self, member: int, siphon: Members) -> Members:
        """A part of ``siphon`` that holds ``member``, and from which no other variable can be dropped."""
        for other in sorted(siphon - {member}, reverse=True):
            if other in siphon:
                siphon = next((smaller for smaller in self.within(siphon - {other}) if member in smaller), siphon)
        return siphon
