"""One equilibrium for all parameter values."""

import sympy as sp
from sympy.logic.boolalg import Boolean

from popmodels.analysis.proofs.setting import Setting


class SteadyState:
    """An equilibrium as formulas in the parameters. A part that is too hard is None, and ``notes`` says why."""

    setting: Setting
    present: tuple[str, ...]  # the densities above zero, and every signed variable that is not zero throughout
    state: dict[str, sp.Expr]  # every variable, in order; an unknown stands for itself
    unknowns: tuple[sp.Symbol, ...]  # the variables that the formulas leave open; empty for a closed form
    equations: tuple[sp.Eq, ...]  # that the unknowns meet
    isolated: bool  # False for a continuum
    exists: Boolean | None
    stable: Boolean | None
    jacobian: sp.Matrix | None
    notes: list[str]
