"""Evidence for or against a claim, and the verdict and basis that follow from it."""

import random
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from popmodels.analysis.proofs.certificates.certificate import Certificate
from popmodels.analysis.proofs.deciding.prove import Proof, prove
from popmodels.analysis.proofs.deciding.ratios import RatioField, TooHard, kernels
from popmodels.analysis.proofs.deciding.statements import name_of
from popmodels.compendium.results import BASES
from popmodels.compendium.tables import rounded
from popmodels.model.errors import ModelError, shorten

# Two formulas are compared at a few seeded fractions near 1. The denominator is prime, so no factor vanishes by chance.
_TRIALS, _NUMERATORS, _DENOMINATOR = 3, (200, 1800), 1009
# They are evaluated to so many digits, and a difference counts only far above the rounding error of that.
_DIGITS, _NEGLIGIBLE = 30, 1e-20

_STRONGEST_FIRST = list(BASES)


@dataclass(frozen=True)
class Evidence:
    """One check. ``holds`` is None if it could not tell, and ``basis`` is one of `results.BASES`."""

    holds: bool | None
    text: str
    basis: str = "computed"

    def __repr__(self) -> str:
        return self.text


Check = Evidence | Proof
Checks = Check | Iterable["Checks"] | Callable[[], "Checks"]


def gather(checks: Checks) -> list[Evidence]:
    """One check, several, or a function that makes them, as a list."""
    if isinstance(checks, Evidence):
        return [checks]
    if isinstance(checks, Proof):
        return [Evidence(checks.holds, repr(checks), "certified" if checks.holds is False else checks.basis)]
    if callable(checks):
        return gather(checks())
    if isinstance(checks, str) or not isinstance(checks, Iterable):
        raise ModelError(f"Expected evidence, such as proof(...) or case(...), not {shorten(checks)}.")
    return [evidence for check in checks for evidence in gather(check)]


def verdict(printed: Sequence[Evidence], fixed: Sequence[Evidence] = ()) -> str:
    """What follows from the checks of a claim as printed, and from those of the claim after a stated fix."""
    as_printed, after_fix = {e.holds for e in printed}, {e.holds for e in fixed}
    if False not in as_printed:
        return "confirmed" if as_printed == {True} else "undecided"
    if not fixed or False in after_fix:
        return "refuted"
    return "corrected" if after_fix == {True} else "undecided"


def basis(printed: Sequence[Evidence], fixed: Sequence[Evidence] = ()) -> str | None:
    """How sure that verdict is. An argument is as weak as its weakest step, but one counterexample is enough."""
    result = verdict(printed, fixed)
    if result in ("confirmed", "undecided"):
        return _weakest(e.basis for e in printed) if result == "confirmed" else None
    against = min((e.basis for e in printed if e.holds is False), key=_STRONGEST_FIRST.index)
    if result == "refuted":
        return against
    # An exact counterexample settles that the printed form fails, so only the fix can be in doubt.
    return _weakest([*(e.basis for e in fixed), *({against} - {"certified"})])


def _weakest(bases: Iterable[str]) -> str:
    return max(bases, key=_STRONGEST_FIRST.index)


def proof(what: str, claim: Any, given: Any = (), signed: Any = ()) -> Evidence:
    """Whether a statement holds for all values. ``claim`` is as for `prove`, or is already a proof."""
    return _from_proof(what, claim if isinstance(claim, Proof) else prove(claim, given, signed))


def certified(
    what: str,
    claim: Any,
    given: Any = (),
    *,
    at: Mapping[str, Any] | None = None,
    signed: Any = (),
    stable: bool | None = None,
) -> Evidence:
    """Whether a statement holds in one case, in exact or ball arithmetic.

    ``claim`` is as for `proof`, with the numbers ``at`` put in. Or it is a certificate of `certify`; ``given`` then
    has the statements about its point that are to be checked, and ``stable`` what its stability should be.
    """
    if not isinstance(claim, Certificate):
        return _from_proof(what, claim if isinstance(claim, Proof) else prove(claim, given, signed, at=at), "certified")
    statements = [given] if isinstance(given, str | sp.Basic) else list(given)
    results: list[bool | None] = [claim.decide(each) for each in statements] if claim.state else [None]
    if stable is not None:
        results.append(None if claim.stable is None else claim.stable == stable)
    if False in results:
        return Evidence(False, f"Certified to be false: {what}.", "certified")
    if None in results:
        return Evidence(None, f"Not certified: {what}. {claim.reason}".rstrip(), "certified")
    return Evidence(True, f"Certified: {what}.", "certified")


def _from_proof(what: str, result: Proof, at_best: str = "proved") -> Evidence:
    kind = _weakest([result.basis, at_best])
    if result.holds:
        return Evidence(True, f"{kind.capitalize()}: {what}.", kind)
    if result.holds is None:
        return Evidence(None, f"Not proved: {what}. {result.reason}", kind)
    return Evidence(False, f"False: {what}. {result.reason if result.counterexample else ''}".rstrip(), "certified")


def lemma(what: str, *steps: Checks) -> Evidence:
    """Steps that were shown earlier, recalled in one line. If one does not hold, nothing follows from them."""
    parts = gather(steps)
    if verdict(parts) != "confirmed":
        return Evidence(None, " ".join([f"Not shown: {what}.", *(e.text for e in parts if not e.holds)]))
    return Evidence(True, f"Shown above: {what}.", _weakest(e.basis for e in parts))


def refutes(what: str, *steps: Checks) -> Evidence:
    """A counterexample, described by ``what``, that stands if all its ``steps`` hold."""
    parts = gather(steps)
    stands = verdict(parts) == "confirmed"
    text = " ".join([f"Counterexample{'' if stands else ', not settled'}: {what}.", *(e.text for e in parts)])
    return Evidence(False if stands else None, text, _weakest(["certified", *(e.basis for e in parts)]))


def identity(what: str, left: Any, right: Any = 0, *, at: Mapping[sp.Symbol, Any] | None = None) -> Evidence:
    """Whether two SymPy expressions, matrices or lists are equal for all values of their symbols.

    Equality is shown by algebra, and inequality by a point where the two differ. ``at`` gives values to some of the
    symbols, such as an end of their range, and an infinite one means the limit. The rest stay general, even if they
    then drop out. Symbols are matched by name.
    """
    sides = [list(side) if isinstance(side, list | tuple | sp.MatrixBase) else [side] for side in (left, right)]
    sides[1] *= len(sides[0]) if sides[1] == [0] else 1
    terms = [sp.sympify(term, strict=True) for side in sides for term in side]
    symbols = sorted({s for term in terms for s in term.atoms(sp.Symbol)}, key=lambda s: len(s.assumptions0))
    named = {name_of(symbol): symbol for symbol in symbols}  # of two with one name, the one that assumes more
    same = {symbol: named[name_of(symbol)] for symbol in symbols}
    differences = [sp.sympify(a - b, strict=True).xreplace(same) for a, b in zip(*sides, strict=True)]
    values = {
        named.get(name_of(symbol), symbol): sp.sympify(value, strict=True) for symbol, value in (at or {}).items()
    }
    for symbol, value in values.items():
        differences = [sp.limit(d, symbol, value) if value.is_infinite else d.subs(symbol, value) for d in differences]
    terms += values.values()
    is_exact = not any(term.has(sp.Float) for term in terms)
    is_general = any({same.get(s, s) for s in term.free_symbols} - values.keys() for term in terms)
    kind = "computed" if not is_exact else "proved" if is_general else "certified"
    unsettled = [difference for difference in differences if not _cancels(difference)]
    for value in filter(None, map(_value_other_than_zero, unsettled)):
        is_sure = is_exact and prove(sp.Ne(value, 0, evaluate=False))
        return Evidence(False, f"Symbolic check, the two sides differ: {what}.", "certified" if is_sure else "computed")
    if all(sp.expand(sp.numer(sp.together(d))) == 0 or sp.simplify(d) == 0 for d in unsettled):
        return Evidence(True, f"Symbolic identity: {what}.", kind)
    return Evidence(None, f"Symbolic check, not settled: {what}.", kind)


def _cancels(expression: sp.Expr) -> bool:
    """Whether it is zero as a quotient of polynomials, with each root and function left whole."""
    try:
        return not RatioField(kernels(expression)).of(expression)
    except (TooHard, ZeroDivisionError):
        return False


def _value_other_than_zero(expression: sp.Expr) -> sp.Expr | None:
    generator = random.Random(0)
    for _ in range(_TRIALS):
        point = {
            s: sp.Rational(generator.randint(*_NUMERATORS), -_DENOMINATOR if s.is_negative else _DENOMINATOR)
            for s in sorted(expression.free_symbols, key=str)
        }
        exact = expression.xreplace(point)
        value = exact.evalf(_DIGITS, chop=_NEGLIGIBLE)
        if value.is_Number and value.is_finite and value != 0:
            return exact
    return None


def samples(what: str, results: Iterable[Any], drawn: str) -> Evidence:
    """A test's results on seeded samples: true, false, or None if it could not tell. ``drawn`` is their range."""
    outcomes = [None if result is None else bool(result) for result in results]
    total, failed, unsettled = len(outcomes), outcomes.count(False), outcomes.count(None)
    counts = f"holds in {total - failed - unsettled:,}"
    counts += f", fails in {failed:,}" * bool(failed) + f", unsettled in {unsettled:,}" * bool(unsettled)
    holds = False if failed else None if unsettled or not total else True
    return Evidence(holds, f"{total:,} seeded samples ({drawn}): {what}; {counts}.", "sampled")


def agreement(what: str, found: Any, stated: Any, tolerance: float = 1e-6) -> Evidence:
    """Whether numbers that we computed lie within ``tolerance`` of those that a paper or a formula states."""
    if found is None or not np.isfinite(found).all():
        return Evidence(None, f"Computation, with no result: {what}.")
    holds = np.shape(found) == np.shape(stated) and bool(np.allclose(found, stated, rtol=0, atol=tolerance))
    comparison = f"within {tolerance:g} of the stated value" if holds else f"but stated as {rounded(stated)}"
    return Evidence(holds, f"Computation: {what}: {rounded(found)}, {comparison}.")


def case(what: str, holds: Any) -> Evidence:
    """One computed case, described by ``what``. If the claim fails in it, it is a counterexample."""
    if holds is None:
        return Evidence(None, f"Computation, not settled: {what}.")
    return Evidence(bool(holds), f"{'Computation' if holds else 'Counterexample'}: {what}.")
