"""The basic reproduction number, by the next-generation matrix (van den Driessche and Watmough 2002).

Near the disease-free state the infected classes obey ``x' = (F - V) x``, where F holds the new infections. If F has no
negative entry and V is a non-singular M-matrix, the spectral radius R0 of ``F V^-1`` is below 1 exactly when every
eigenvalue of ``F - V`` has a negative real part. Which terms are new infections is a convention, which we read from
their form. The theorem's hypotheses are then proved, so that the threshold is right whatever was read.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import sympy as sp
from sympy.logic.boolalg import Boolean

from popmodels.analysis.proofs.deciding.prove import Budget, follows
from popmodels.analysis.proofs.deciding.ratios import RatioField, TooHard, factored, kernels
from popmodels.analysis.proofs.local.invasion import leading_eigenvalue, linearised, populations
from popmodels.analysis.proofs.local.setting import Setting
from popmodels.analysis.proofs.writing.typeset import typeset

if TYPE_CHECKING:
    from popmodels.analysis.proofs.local.steady import SteadyState

_MOST_TERMS = 400  # of one rate multiplied out: far more than a force of infection with ten classes has
_SHARE = 0.5  # of one proof's work, for all the signs: nearly all are plain from the factors


class NoInfection(TooHard):
    """The model does not have one infection and one disease-free state."""


@dataclass(frozen=True)
class NextGeneration:
    """R0, and how it was found.

    Attributes
    ----------
    R0
        The spectral radius of ``F V^-1``.
    infected, new_infections
        The infected classes, and the part of each one's rate that counts as new infections.
    disease_free
        The equilibrium at which ``F`` and ``V`` are taken.
    provided
        What the theorem needs and the hypotheses do not give, such as ``p <= 1`` for a share p. Mostly ``true``.
    steps
        The number of infections, as from host to vector and back, of which R0 is the geometric mean.
    has_hosts
        Whether the new infections are seen to leave another class. If not, this may be any population with births.
    """

    R0: sp.Expr
    infected: tuple[str, ...]
    new_infections: tuple[sp.Expr, ...]
    disease_free: "SteadyState"
    F: sp.ImmutableMatrix
    V: sp.ImmutableMatrix
    provided: Boolean
    steps: int
    has_hosts: bool

    @property
    def remarks(self) -> list[str]:
        """What a reader may need in order to compare R0 with a textbook's."""
        at, remarks = self.disease_free, []
        if self.steps > 1:
            remarks.append(
                f"An infection returns to its class in {self.steps} steps, as through a vector, and R0 counts one "
                f"step. The number for the whole round, which many authors use, is R0^{self.steps}."
            )
        if not self.has_hosts:
            remarks.append(f"If {' + '.join(self.infected)} is not an infection, read births for new infections.")
        if held := [x.name for x in at.setting.x if self.R0.has(x)]:
            remarks.append(f"In R0, the value of {' and '.join(held)} is that at the disease-free state.")
        return remarks

    @property
    def reason(self) -> str:
        new = [
            f"{typeset(rate)} in {name}" for name, rate in zip(self.infected, self.new_infections, strict=True) if rate
        ]
        provided = "" if self.provided == sp.true else f", provided that {typeset(self.provided)}"
        head = f"R0 is the spectral radius of F V^-1, with the new infections {' and '.join(new)}."
        return " ".join([head, f"A rare infection dies out if R0 < 1 and grows if R0 > 1{provided}.", *self.remarks])


def reproduction_number(setting: Setting, without: Callable[[Sequence[str]], list["SteadyState"]]) -> NextGeneration:
    """R0 for the model's one infection, or `TooHard`. ``without`` gives the equilibria that lack some variables."""
    members = _infection(setting)
    names = tuple(setting.names[i] for i in members)
    infections = _new_infections(setting, members)
    at, F = _disease_free(setting, members, infections, without(names))
    V = (F - linearised(setting, [setting.rates[i] for i in members], members, at.state)).applyfunc(factored)
    pivots, coefficients = _next_generation(F, V)
    transitions = [-V[i, j] for i, j in itertools.permutations(range(V.rows), 2)]
    provided = _unproved(setting, at, [*F, *transitions], pivots)
    radius, steps = _largest_root(coefficients)
    # A total that one class holds alone is better known by the name of that class.
    levels = {value: setting.symbols[name] for name, value in at.state.items() if value in setting.totals}
    F, V, radius, provided = (sp.sympify(part).xreplace(levels) for part in (F, V, radius, provided))
    hosts = _infects(setting, members)
    return NextGeneration(radius, names, tuple(map(factored, infections)), at, F, V, provided, steps, hosts)


class _Flux(NamedTuple):
    """A term of a rate: whether it is added, its factors without variables, and those with them."""

    gain: bool
    size: sp.Expr
    state: sp.Expr

    @property
    def opposite(self) -> "_Flux":
        return self._replace(gain=not self.gain)

    def saturates(self, other: "_Flux") -> bool:
        """Whether this takes back a part of the gain ``other``, as ``-b*x*y`` does of ``b*y`` in ``b*y*(1 - x)``."""
        alike = self.size.free_symbols & other.size.free_symbols or (self.size.is_number and other.size.is_number)
        return bool(other.gain and not self.gain and alike and sp.numer(self.state / other.state).is_Symbol)


def _terms(setting: Setting, rate: sp.Expr, members: Sequence[int]) -> list[_Flux]:
    """A rate multiplied out, but for denominators, shares such as ``1 - p``, and risks such as ``1 - exp(-I)``."""
    rare = dict.fromkeys((setting.x[i] for i in members), sp.S.Zero)

    def products(part: sp.Expr) -> list[tuple[sp.Expr, ...]]:
        if part.is_Add:
            number, rest = part.as_coeff_Add()
            if (number * rest).is_negative and (not part.has(*setting.x) or part.xreplace(rare) == 0):
                return [(sp.sign(number), sp.sign(number) * part)]
            return [product for term in part.args for product in products(term)]
        if not part.is_Mul:
            return [(part,)]
        choices = [products(factor) for factor in part.args]
        if math.prod(map(len, choices)) > _MOST_TERMS:
            raise TooHard("a rate has too many terms")
        return [sum(choice, ()) for choice in itertools.product(*choices)]

    def term(factors: tuple[sp.Expr, ...]) -> _Flux:
        number = sp.Mul(*(factor for factor in factors if factor.is_Number))
        state, size = sp.sift([f for f in factors if not f.is_Number], lambda f: f.has(*setting.x), binary=True)
        return _Flux(bool(number > 0), sp.Mul(abs(number), *size), sp.Mul(*state))

    return [term(factors) for factors in products(rate)]


def _infection(setting: Setting) -> tuple[int, ...]:
    """The only population that can be absent; or, of several, the only one that is made of the others' members."""
    totals = [total.free_symbols for total in setting.totals.values()]
    found = [each for each in populations(setting) if not any(t <= {setting.x[i] for i in each} for t in totals)]
    if not found:
        raise NoInfection("no set of variables stays at zero, as the infected classes of a disease do")
    infections = found if len(found) == 1 else [members for members in found if _infects(setting, members)]
    if len(infections) != 1:
        listed = ", ".join("+".join(setting.names[i] for i in members) for members in infections or found)
        verdict = "several populations can invade" if infections else "none of the populations is an infection"
        raise NoInfection(f"{verdict} ({listed}); invasion gives the growth rate of each when rare")
    return infections[0]


def _infects(setting: Setting, members: Sequence[int]) -> bool:
    """Whether a population gains, term for term, what a class outside it loses.

    A predator that turns each prey into a predator has the very equations of an infection without recovery in hosts
    that breed. There alone the name decides.
    """
    inside = [term for i in members for term in _terms(setting, setting.rates[i], members) if term.gain]
    outside = {i: _terms(setting, rate, members) for i, rate in enumerate(setting.rates) if i not in members}
    hosts = [i for i, terms in outside.items() if any(term.opposite in terms for term in inside)]
    hosts = hosts or [i for i, terms in outside.items() if len(inside) > 1 and _summed(inside, terms)]
    breed = all(any(term.gain and term.state == setting.x[i] for term in outside[i]) for i in hosts)
    recovers = any(term.gain and term.state == setting.x[members[0]] for terms in outside.values() for term in terms)
    named = setting.names[members[0]].lower().startswith("i")
    return bool(hosts) and (len(members) > 1 or not breed or recovers or named)


def _summed(gains: Sequence[_Flux], terms: Sequence[_Flux]) -> bool:
    """Whether one loss among ``terms`` is shared out among the ``gains``."""
    losses = (term for term in terms if not term.gain)
    return any(factored(sp.Add(*(g.size for g in gains if g.state == loss.state)) - loss.size) == 0 for loss in losses)


def _new_infections(setting: Setting, members: Sequence[int]) -> list[sp.Expr]:
    """For each infected class, its gains by contact and by birth from itself, with the terms that saturate them.

    A gain is by contact if it is not linear in the variables, or if it saturates. What only moves from one infected
    class to another is a transition, and so is a steady release, as of virus by a cell.
    """
    x = {setting.x[i] for i in members}
    terms = {i: _terms(setting, setting.rates[i], members) for i in members}

    def by_contact(term: _Flux, i: int) -> bool:
        moved = any(term.opposite in terms[j] for j in members if j != i)
        if not term.gain or (moved and term.state.free_symbols & set(setting.x) <= x):
            return False
        return term.state not in x or any(other.saturates(term) for other in terms[i])

    if not any(by_contact(term, i) for i in members for term in terms[i]):
        names = " or ".join(setting.names[i] for i in members)
        raise NoInfection(f"no term in the rate of {names} has the form of new infections")
    infections = []
    for i in members:
        gains = [term for term in terms[i] if by_contact(term, i) or (term.gain and term.state == setting.x[i])]
        limits = [term for term in terms[i] if any(term.saturates(gain) for gain in gains)]
        infections.append(sp.Add(*((1 if term.gain else -1) * term.size * term.state for term in gains + limits)))
    return infections


def _disease_free(
    setting: Setting, members: Sequence[int], infections: Sequence[sp.Expr], equilibria: Sequence["SteadyState"]
) -> tuple["SteadyState", sp.Matrix]:
    """The state without infection in which it has the most routes, and F there.

    Where a closed population may rest with any number immune, it is the one with nobody immune.
    """
    free, failure = [], None
    for at in equilibria:
        try:
            free.append((at, linearised(setting, infections, members, at.state)))
        except TooHard as error:  # as at a state with no hosts, and so no frequencies
            failure = error
    routes = max((len(F.values()) for _, F in free), default=0)
    free = [(at, F) for at, F in free if len(F.values()) == routes > 0]
    if failure and not free:
        raise failure
    if any(not at.isolated for at, _ in free):
        fewest = min(len(at.present) for at, _ in free)
        free = [(at, F) for at, F in free if len(at.present) == fewest]
    if len(free) != 1:
        count = "several disease-free states" if free else "no disease-free state that is known, with anyone to infect"
        raise NoInfection(f"the model has {count}" + "; invasion gives the growth rate at each" * bool(free))
    return free[0]


def _next_generation(F: sp.Matrix, V: sp.Matrix) -> tuple[list[sp.Expr], list[sp.Expr]]:
    """The pivots of V, and the characteristic polynomial of ``F V^-1`` from its highest power down."""
    both, n = F.row_join(V), F.rows
    field = RatioField(kernels(*both))
    # Column operations that turn V into the identity turn F into F V^-1.
    columns = np.array([[field.of(entry) for entry in (*both[:, n + j], *both[:, j])] for j in range(n)])
    pivots = []
    for j in range(n):
        pivots.append(field.expression(columns[j, j]))
        if pivots[-1] == 0:
            raise NoInfection("the rates have no part for death or recovery that is apart from growth")
        columns[j] = columns[j] / columns[j, j]
        for other in set(range(n)) - {j}:
            columns[other] = columns[other] - columns[j] * columns[other, j]
    entered = [i for i in range(n) if any(F[i, :])]
    K = power = columns[:, n:][np.ix_(entered, entered)]
    coefficients = [sp.S.One]
    for k in range(1, len(K) + 1):  # Faddeev and LeVerrier
        coefficient = power.trace() / -k
        coefficients.append(field.expression(coefficient))
        if k < len(K):
            power = K.dot(power) + K * coefficient
    return pivots, coefficients


def _unproved(setting: Setting, at: "SteadyState", entries: Sequence[sp.Expr], pivots: Sequence[sp.Expr]) -> Boolean:
    """Of the claims that no entry is negative and that all pivots are positive, those that must be assumed."""
    given = [*setting.given, *at.equations, at.exists]
    given += [at.state[name] > 0 for name in at.present if name not in setting.signed]
    budget, assumed = Budget(_SHARE), list[Boolean]()
    for value, relation in [*((entry, sp.Ge) for entry in entries), *((pivot, sp.Gt) for pivot in pivots)]:
        claim = relation(sp.Mul(*(factor for factor in sp.Mul.make_args(value) if not factor.is_positive)), 0)
        if claim is not sp.true and not follows(claim, given + assumed, setting.signed, budget):
            assumed.append(claim)
    if assumed and follows(sp.false, given + assumed, setting.signed, budget):
        raise NoInfection("the rates do not split into new infections and transitions with the signs that R0 needs")
    return sp.And(*map(_balanced, assumed))


def _balanced(claim: Boolean) -> Boolean:
    """``1 - p >= 0`` as ``p <= 1``."""
    if not claim.is_Relational or not claim.lhs.is_Add:
        return claim
    losses, gains = sp.sift(claim.lhs.args, lambda term: term.could_extract_minus_sign(), binary=True)
    return claim.func(sp.Add(*gains), -sp.Add(*losses)).reversed


def _largest_root(coefficients: Sequence[sp.Expr]) -> tuple[sp.Expr, int]:
    """The spectral radius of a matrix with no negative entry and this characteristic polynomial, and its period."""
    steps = math.gcd(*(k for k, coefficient in enumerate(coefficients) if coefficient != 0))
    if not steps:
        raise NoInfection("no chain of new infections leads back to where it began")
    c = list(coefficients[steps::steps])
    while c[-1] == 0:
        c.pop()
    if len(c) == 1:
        root = -c[0]
    elif len(c) == 2:
        root = (-c[0] + sp.sqrt(c[0] ** 2 - 4 * c[1])) / 2
    else:
        root = leading_eigenvalue(*sp.Matrix([[-each for each in c]]).col_join(sp.eye(len(c) - 1, len(c))))
    return (root if steps == 1 else sp.Pow(root, sp.Rational(1, steps), evaluate=False)), steps
