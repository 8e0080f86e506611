"""The growth rate of a population that is rare at an equilibrium, as a formula."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from math import isqrt
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp

from popmodels.analysis.proofs.deciding.ratios import TooHard, factored
from popmodels.analysis.proofs.local.setting import Setting
from popmodels.model.errors import ModelError, shorten, unknown
from popmodels.model.functions import choose, maximum
from popmodels.model.system import derivative

if TYPE_CHECKING:
    from popmodels.analysis.proofs.local.steady import SteadyState

_MOST_DENSITIES = 9  # among which every set is tried as a population, for a fraction of a millisecond each


class leading_eigenvalue(sp.Function):
    """The largest real part of an eigenvalue of the square matrix with these entries, row by row.

    It stands where there is no useful formula. With numbers put in, ``float`` and ``lambdify`` evaluate it.
    """

    is_real = True

    @staticmethod
    def _imp_(*entries: Any) -> float:
        matrix = np.array(entries, dtype=float).reshape(isqrt(len(entries)), -1)
        return float(np.linalg.eigvals(matrix).real.max())

    @property
    def matrix(self) -> sp.Matrix:
        size = isqrt(len(self.args))
        return sp.Matrix(size, size, self.args)


def invasion(setting: Setting, name: str, at: "SteadyState") -> sp.Expr:
    """The rate at which the population that holds the variable ``name`` grows, if a little of it is added ``at``."""
    members = _invader(setting, name, at)
    return leading(linearised(setting, [setting.rates[i] for i in members], members, at.state))


def _invader(setting: Setting, name: str, at: "SteadyState") -> tuple[int, ...]:
    if not isinstance(name, str) or name not in setting.names:
        raise unknown("variable", name, setting.names)
    if not isinstance(getattr(at, "setting", None), Setting):
        raise ModelError(f"Expected an equilibrium of this theory, from theory.equilibrium(...), not {shorten(at)}.")
    if at.setting.rates != setting.rates:
        raise ModelError("That equilibrium belongs to another model.")
    if name in at.present:
        raise ModelError(f"{name} is a resident of this equilibrium, so it cannot invade it.")
    absent = [members for members in populations(setting) if is_absent(setting, members, at)]
    holding = [members for members in absent if setting.names.index(name) in members]
    if len(holding) == 1:
        return holding[0]
    if holding:
        raise ModelError(f"{name} belongs to several populations that are absent here. Name a variable of just one.")
    invaders = ", ".join(setting.names[i] for members in absent for i in members)
    raise ModelError(
        f"{name} has no growth rate when rare, as it is no part of a population that stays absent until it is "
        f"brought in. Those that can invade here: {invaders or '(there are none)'}."
    )


@functools.lru_cache(maxsize=16)
def populations(setting: Setting) -> list[tuple[int, ...]]:
    """The smallest sets of variables that stay zero together.

    The model's own search begins with all of them at zero. It misses a disease with a vector if the hosts can vanish
    too, as the share ``I/(S + I)`` of them that is infected then does not. So small models try every set.
    """
    found = list(setting.populations)
    densities = [i for i, x in enumerate(setting.x) if x.is_positive]
    for size in range(2, len(densities) if len(densities) <= _MOST_DENSITIES else 0):
        for members in itertools.combinations(densities, size):
            zero = dict.fromkeys((setting.x[i] for i in members), sp.S.Zero)
            smallest = not any(set(known) <= set(members) for known in found)
            if smallest and all(setting.rates[i].xreplace(zero) == 0 for i in members):
                found.append(members)
    return found


def is_absent(setting: Setting, members: Sequence[int], at: "SteadyState") -> bool:
    """Whether all these variables are zero at an equilibrium."""
    return not any(setting.names[i] in at.present for i in members)


def linearised(
    setting: Setting, rates: Sequence[sp.Expr], members: Sequence[int], state: Mapping[str, sp.Expr]
) -> sp.Matrix:
    """The slopes of ``rates`` in the variables ``members``, with all others held at ``state``."""
    rare = dict.fromkeys((setting.x[i] for i in members), sp.S.Zero)
    others = {x: state[x.name] for x in setting.x if x not in rare}
    held = sp.Matrix(rates).xreplace(others)
    slopes = sp.Matrix([[derivative(rate, x) for x in rare] for rate in held])
    slopes = slopes.replace(choose, _branch)
    kinked = any(factored(switch.args[0].xreplace(rare)) == 0 for switch in slopes.atoms(choose))
    slopes = slopes.xreplace(rare).replace(choose, _branch).replace(maximum, _extreme)
    infinite = any(matrix.has(sp.nan, sp.zoo, sp.oo, -sp.oo) for matrix in (held, slopes))
    if kinked or infinite or any(power.base == 0 for power in slopes.atoms(sp.Pow)):
        raise TooHard(f"the rates may have no derivative where {' and '.join(x.name for x in rare)} = 0")
    return slopes.applyfunc(factored)


def _branch(test: sp.Expr, a: sp.Expr, b: sp.Expr) -> sp.Expr:
    return a if test.is_positive else b if test.is_nonpositive else choose(test, a, b)


def _extreme(*values: sp.Expr) -> sp.Expr:
    """The model's ``maximum`` as SymPy's, which knows that symbols are positive; and a ``min`` as it was written."""
    return -sp.Min(*(-value for value in values)) if all(value.is_nonpositive for value in values) else sp.Max(*values)


def leading(matrix: sp.Matrix) -> sp.Expr:
    """The leading eigenvalue of a matrix with nothing negative off its diagonal, which makes that eigenvalue real."""
    if matrix.rows == 1:
        return matrix[0]
    if matrix.rows == 2:
        a, b, c, d = matrix
        return (a + d + sp.sqrt(factored(a - d) ** 2 + factored(4 * b * c))) / 2
    return leading_eigenvalue(*matrix)
