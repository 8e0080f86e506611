"""Evidence for or against a claim, and the verdict that follows from it."""

import random
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from popmodels.compendium.tables import rounded

# Two formulas are compared at a few seeded fractions near 1. The denominator is prime, so no factor vanishes by chance.
_TRIALS, _NUMERATORS, _DENOMINATOR = 3, (200, 1800), 1009
# They are evaluated to so many digits, and a difference counts only far above the rounding error of that.
_DIGITS, _NEGLIGIBLE = 30, 1e-20


@dataclass(frozen=True)
class Evidence:
    """One check. ``holds`` is None if it could not tell."""

    holds: bool | None
    text: str

    def __repr__(self) -> str:
        return self.text


def verdict(printed: Sequence[Evidence], fixed: Sequence[Evidence] = ()) -> str:
    """What follows from the checks of a claim as printed, and from those of the claim after a stated fix."""
    as_printed, after_fix = {e.holds for e in printed}, {e.holds for e in fixed}
    if False not in as_printed:
        return "confirmed" if as_printed == {True} else "undecided"
    if not fixed or False in after_fix:
        return "refuted"
    return "corrected" if after_fix == {True} else "undecided"


def identity(what: str, left: Any, right: Any = 0) -> Evidence:
    """Whether two SymPy expressions, matrices or lists are equal for all values of their symbols.

    Equality is shown by algebra, and inequality by a point where the two differ.
    """
    sides = [list(side) if isinstance(side, list | tuple | sp.MatrixBase) else [side] for side in (left, right)]
    sides[1] *= len(sides[0]) if sides[1] == [0] else 1
    differences = [sp.sympify(a - b, strict=True) for a, b in zip(*sides, strict=True)]
    if any(map(_differs_from_zero, differences)):
        return Evidence(False, f"Symbolic check, the two sides differ: {what}.")
    if all(sp.expand(sp.numer(sp.together(d))) == 0 or sp.simplify(d) == 0 for d in differences):
        return Evidence(True, f"Symbolic identity: {what}.")
    return Evidence(None, f"Symbolic check, not settled: {what}.")


def _differs_from_zero(expression: sp.Expr) -> bool:
    generator = random.Random(0)
    for _ in range(_TRIALS):
        point = {
            s: sp.Rational(generator.randint(*_NUMERATORS), -_DENOMINATOR if s.is_negative else _DENOMINATOR)
            for s in sorted(expression.free_symbols, key=str)
        }
        value = expression.xreplace(point).evalf(_DIGITS, chop=_NEGLIGIBLE)
        if value.is_Number and value.is_finite and value != 0:
            return True
    return False


def samples(what: str, results: Iterable[Any], drawn: str) -> Evidence:
    """A test's results on seeded samples: true, false, or None if it could not tell. ``drawn`` is their range."""
    outcomes = [None if result is None else bool(result) for result in results]
    total, failed, unsettled = len(outcomes), outcomes.count(False), outcomes.count(None)
    counts = f"holds in {total - failed - unsettled:,}"
    counts += f", fails in {failed:,}" * bool(failed) + f", unsettled in {unsettled:,}" * bool(unsettled)
    holds = False if failed else None if unsettled or not total else True
    return Evidence(holds, f"{total:,} seeded samples ({drawn}): {what}; {counts}.")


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
