"""A theory as the analysis section of a paper."""

import contextlib
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import sympy as sp

from popmodels.analysis.proofs.deciding.ratios import TooHard, factored
from popmodels.analysis.proofs.local.invasion import invasion, is_absent, linearised
from popmodels.analysis.proofs.writing.document import Document, is_long

if TYPE_CHECKING:
    from popmodels.analysis.proofs.local.steady import SteadyState
    from popmodels.analysis.proofs.theory import Theory

Remarks = Callable[[Any], str]  # a sentence to add about an equilibrium, or about R0

# The search for a Lyapunov function takes seconds if it fails, and a whole theory should show in about ten. So there it
# is made only for models of textbook size. An equilibrium that is shown alone always gets it.
_MOST_EQUILIBRIA = 8  # as three competitors have
_LONGEST_CONDITION = 60  # symbols of that for stability; a longer one was not seen to have a Lyapunov function
_SHORT = 8  # symbols under a square root: more are given a name, as the root recurs in every formula


def write_theory(theory: "Theory", remark: Remarks = lambda _: "") -> Document:
    """Every part of a theory, or why it is missing."""
    page, setting = Document(), theory.setting
    if theory.equilibria is not None:
        signed = [symbol for symbol in setting.parameters if not symbol.is_positive]
        but = [" but ", *_listed(signed), ", which may have any sign"] if signed else []
        given = [", with ", sp.And(*setting.given)] if setting.given else []
        page.say("These results hold for all positive values of the parameters", *but, *given, ".")
        for level, total in setting.totals.items():
            page.say("The sum ", sp.Eq(level, total, evaluate=False), " is conserved, and is held fixed.")
        if setting.domain:
            page.say("They are about states with ", sp.And(*setting.domain), ".")
    for state in theory.equilibria or ():
        write_equilibrium(state, page, is_searched(theory, state))
        page.stress(remark(state))
    if theory.next_generation:
        _reproduction(page, theory.next_generation)
        page.stress(remark(theory.next_generation))
    page.heading("All orbits")
    _bounds(page, theory.bounded)
    _cycles(page, theory.no_cycles, len(setting.names))
    told = {note for state in theory.equilibria or () for note in state.notes}
    told |= {theory.R0_reason} if theory.next_generation else set()
    notes = [note for note in theory.notes if note not in told]
    if notes:
        page.heading("Notes")
    for note in notes:
        page.say(note)
    return page


def is_searched(theory: "Theory", state: "SteadyState") -> bool:
    """Whether the whole theory, when shown, asks if this equilibrium attracts every start."""
    few = len(theory.equilibria or ()) <= _MOST_EQUILIBRIA
    return few and state.stable is not None and not is_long(state.stable, _LONGEST_CONDITION)


def write_equilibrium(state: "SteadyState", page: Document | None = None, search: bool = True) -> Document:
    """Where an equilibrium lies, and when it exists, is stable, can be invaded and attracts."""
    page, symbols = page or Document(), state.setting.symbols
    present = [symbols[name] for name in state.present]
    kind = "The equilibrium" if state.isolated else "The equilibria"
    page.heading(*([f"{kind} with ", *_listed(present)] if present else ["The origin"]))
    roots = {part.base for part in sp.Tuple(*state.state.values()).atoms(sp.Pow) if not part.exp.is_Integer}
    if len(roots) == 1 and is_long(root := roots.pop(), _SHORT) and "Delta" not in symbols:
        page.say("Let ", {"Delta": root}, ".")
        page.short = {root: sp.Symbol("Delta")}  # with no sign, which a condition may be about
    formulas = {name: state.state[name] for name in state.present if symbols[name] not in state.unknowns}
    where = [", where "] * bool(formulas and state.equations)
    solve = [*_listed(state.unknowns), " solve" + "s" * (len(state.unknowns) == 1) + " ", state.equations]
    if formulas or state.equations:
        page.say("Here ", *[formulas] * bool(formulas), *where, *solve * bool(state.equations), ".")
    page.say(*_existence(state), " ", *_stability(state))
    if state.isolated:
        _invasion(page, state)
    if search:
        _attraction(page, state)
    elif state.stable != sp.false:
        page.say("Whether it attracts every positive start is too slow to find out here.")
    for note in state.notes:
        page.say(note)
    page.short = {}
    return page


def _listed(symbols: Iterable[sp.Symbol]) -> list[Any]:
    *first, last = [*symbols] or [""]
    return [*(part for symbol in first for part in (symbol, ", "))][:-1] + [" and "] * bool(first) + [last]


def _existence(state: "SteadyState") -> list[Any]:
    if state.exists == sp.true:
        return ["It always exists."]
    if not state.exists.has(*state.unknowns):
        return ["It exists if and only if ", state.exists, "."]
    rest = sp.And(*(part for part in sp.And.make_args(state.exists) if part not in state.equations))
    each = "solution" if state.equations else "choice"
    signs = " positive" * all(x.is_positive for x in state.unknowns)
    return [f"There is one for each{signs} {each}", *[" with ", rest] * (rest != sp.true), "."]


def _stability(state: "SteadyState") -> list[Any]:
    always = state.exists == sp.true
    if state.stable is None:
        return ["When it is stable is not known."]
    if state.stable == sp.false:
        return ["It is never linearly stable."]
    if state.stable == sp.true:
        return ["It is always stable." if always else "It is stable whenever it exists."]
    return ["It is stable if and only if " if always else "It is then stable if and only if ", state.stable, "."]


def _invasion(page: Document, state: "SteadyState") -> None:
    """Only for single variables: R0 and the condition for stability say more than the eigenvalue of several."""
    setting, parts = state.setting, list[Any]()
    for members in setting.populations:
        x = setting.x[members[0]]
        if len(members) == 1 and is_absent(setting, members, state):
            with contextlib.suppress(TooHard):  # the equilibrium's own notes say that it has no Jacobian
                rate = invasion(setting, x.name, state)
                if is_long(rate, _LONGEST_CONDITION):  # then in terms of the residents
                    at = {name: setting.symbols[name] * int(name in state.present) for name in setting.names}
                    rate = linearised(setting, [setting.rates[members[0]]], members, at)[0]
                parts += [", and ", x, " at ", rate] if parts else ["When rare, ", x, " grows at the rate ", rate]
    if parts:
        page.say(*parts, ".")


def _attraction(page: Document, state: "SteadyState") -> None:
    if state.attracts == sp.false:
        if state.stable != sp.false:
            page.say("It is not shown to attract every positive start.")
        return
    if state.attracts == sp.true:
        when: list[Any] = [", for all parameters"]
    elif state.attracts == state.exists:
        when = [" whenever it exists"]
    elif None not in (state.exists, state.stable) and state.attracts == sp.And(state.exists, state.stable):
        when = [" whenever it is stable"]
    else:
        when = [" if ", state.attracts]
    why: list[Any] = []
    if state.lyapunov is not None:
        function = _starred(state, state.lyapunov)
        stars = function.free_symbols - set(state.setting.symbols.values())
        why = [
            " The proof uses the Lyapunov function ",
            function,
            ", with stars for the equilibrium" * bool(stars) + ".",
        ]
    page.say("It attracts every positive start", *when, ".", *why)


def _starred(state: "SteadyState", function: sp.Expr) -> sp.Expr:
    """A weighted sum of Volterra's terms, with ``x_star`` for the equilibrium. Other functions stay as they are."""
    setting, terms = state.setting, []
    for x in setting.x:
        value, star = state.state[x.name], sp.Symbol(f"{x.name}_star", positive=True)
        if state.unknowns or not x.is_positive or star.name in setting.symbols:
            return function
        if (weight := factored(function.diff(x) * x / (x - value))).has(*setting.x):
            return function
        terms.append(weight * (x if value == 0 else x - star - star * sp.log(x / star)))
    return sp.Add(*terms)


def _reproduction(page: Document, found: Any) -> None:
    at, symbols = found.disease_free, found.disease_free.setting.symbols
    infected = _listed(symbols[name] for name in found.infected)
    page.heading("The basic reproduction number")
    new = [(symbols[name], rate) for name, rate in zip(found.infected, found.new_infections, strict=True) if rate != 0]
    entries = [part for k, (x, rate) in enumerate(new) for part in (", and " * bool(k), x, " at the rate ", rate)]
    others = [" The other terms in the rates of ", *infected, " are transitions."] * (len(found.infected) > 1)
    page.say("New infections enter ", *entries, ".", *others)
    free = ["the equilibrium with ", *_listed(symbols[name] for name in at.present)] if at.present else ["the origin"]
    F, V = (matrix[0] if len(matrix) == 1 else matrix for matrix in (found.F, found.V))
    page.say("At ", *free, ", new infections and transitions have the Jacobians ", {"F": F, "V": V}, ".")
    page.say("The spectral radius of the next-generation matrix is ", {"R0": found.R0}, ".")
    provided = ["Provided that ", found.provided, ", the"] if found.provided != sp.true else ["The"]
    page.say(
        *provided,
        " hypotheses of van den Driessche and Watmough (2002) on the signs of F and V hold. So a rare infection "
        "dies out there if ", sp.Symbol("R0") < 1, ", and grows if ", sp.Symbol("R0") > 1, ".",
    )  # fmt: skip
    for remark in found.remarks:
        page.say(remark)


def _bounds(page: Document, proof: Any) -> None:
    if proof.function is None:
        page.say(proof.reason)
        return
    opening = ["Every"] if proof.holds else ["If ", proof.condition, ", every"]
    bounded = " orbit from a positive start is bounded. The upper limit in time of "
    page.say(*opening, bounded, proof.function, " is at most ", proof.bound, ".")


def _cycles(page: Document, proof: Any, variables: int) -> None:
    if proof.function is None or variables > 2:  # the reason tells how the model comes down to a plane
        page.say(proof.reason)
        return
    page.say(
        "No closed orbit has all densities positive, by Dulac's criterion: the rates times ", proof.function,
        " have the divergence ", proof.divergence, ", which keeps one sign.",
    )  # fmt: skip
