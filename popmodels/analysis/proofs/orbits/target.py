"""An equilibrium as the end of all orbits: what each argument for that starts from, and what it returns."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import sympy as sp
from sympy.logic.boolalg import Boolean

from popmodels.analysis.proofs.deciding.prove import Proof
from popmodels.analysis.proofs.deciding.ratios import TooHard
from popmodels.analysis.proofs.local.signs import Judge
from popmodels.analysis.proofs.orbits.flows import ROUNDING, Flow, chosen, evaluate, finite, listed, sample

if TYPE_CHECKING:
    from popmodels.analysis.proofs.local.steady import SteadyState
    from popmodels.analysis.proofs.theory import Theory

WORK = 0.5  # of one proof, for each of the two routes: the questions that succeed are small
_MOST_VARIABLES = 8  # the search for weights grows as a binomial coefficient
_DRAWN = 4000  # sets of parameters: the rarest state of a four-level food chain is stable at some dozens of them
_KEPT = 60  # of those at which the equilibrium is stable, to rank the candidates by


@dataclass(frozen=True, repr=False)
class Attraction(Proof):
    """That an equilibrium attracts every positive start if ``condition`` holds, which includes that it exists.

    ``holds`` is True if no more is needed than the theory's hypotheses, and otherwise None. ``function`` is a Lyapunov
    function and ``derivative`` its rate along orbits, if the argument uses one. ``steps`` is the argument in words.
    """

    condition: Boolean = sp.false
    function: sp.Expr | None = None
    derivative: sp.Expr | None = None
    steps: tuple[str, ...] = ()

    def _heading(self) -> str:
        return f"Proved if {self.condition}" if self.holds is None and self.steps else super()._heading()


class Target:
    """An equilibrium at ``point``, with sampled parameters at which it is stable, by which arguments are ranked."""

    def __init__(self, theory: "Theory", state: "SteadyState") -> None:
        setting = theory.setting
        if len(setting.x) > _MOST_VARIABLES:
            raise TooHard(f"the model has more than {_MOST_VARIABLES} variables")
        if not state.isolated:
            raise TooHard("the equilibrium is one of a continuum")
        self.theory, self.state = theory, state
        self.exists = sp.true if state.exists.has(*setting.x) else state.exists  # else the equations stand for it
        self.flow = flow = Flow.of(setting, WORK)
        self.stars = {x: flow.fresh(f"{x.name}_star", x.is_positive) for x in setting.x}
        self.unknowns = {x: self.stars[x] for x in state.unknowns}
        self.point = {x: state.state[x.name].xreplace(self.unknowns) for x in setting.x}
        self.equations = [equation.xreplace(self.unknowns) for equation in (*state.equations, state.constraints)]
        self.values = self.stable_samples()
        self.failure = "no function of Volterra's kind was found to decrease along all orbits"
        if (leak := flow.leak()) is not None:
            raise TooHard(f"{leak} is not shown to stay non-negative")
        if not flow.keeps_domain():
            raise TooHard("orbits are not shown to stay in the domain")

    def stable_samples(self) -> dict[sp.Symbol, np.ndarray]:
        """Parameters at which the equilibrium exists and has no growing mode, with its place there."""
        flow = self.flow
        values = sample(flow.assuming(self.exists), _DRAWN, self.unknowns.values())
        zero = np.zeros_like(next(iter(values.values())))
        place = {x: evaluate(value, values) + zero for x, value in self.point.items()}
        entries = [evaluate(entry, values | place) + zero for entry in flow.setting.jacobian]
        jacobians = np.nan_to_num(np.hstack(entries), posinf=0, neginf=0).reshape(-1, len(place), len(place))
        rates = np.linalg.eigvals(jacobians)
        keep = rates.real.max(axis=1) <= ROUNDING * abs(rates).max(axis=1)
        for x, column in place.items():
            keep &= (column >= 0).ravel() | (not x.is_positive)
        if not keep.any():
            raise TooHard("no parameters were found at which the equilibrium exists and is stable")
        return chosen(values | {self.stars[x]: column for x, column in place.items()}, keep, _KEPT)

    def share(self, condition: Boolean) -> float:
        """The share of the stable samples at which a condition holds."""
        return float(np.mean(evaluate(condition, self.values)))

    def best(self, found: Iterable[Attraction]) -> Attraction:
        """The first argument that covers every stable sample, or else the widest."""
        widest = None
        for each in found:
            if not self.share(each.condition):
                continue
            if widest is None or self.share(each.condition) > self.share(widest.condition):
                widest = each
            if self.share(widest.condition) == 1:
                break
        if widest is None:
            raise TooHard(self.failure)
        if self.state.exists != self.exists:
            return replace(widest, holds=None, condition=widest.condition & self.state.exists)
        return widest

    def tidy(self, conditions: Iterable[Boolean]) -> Boolean:
        """The conditions together with existence, less all that the rest imply."""
        judge, claim = Judge(self.flow.setting), sp.And(*conditions, self.exists)
        stable = self.state.stable
        if stable is not None and not stable.has(*self.flow.x) and claim.has(sp.Or):
            plain = judge.simplified(stable & self.exists)
            if not plain.has(sp.Or) and judge.shows(claim, [plain]) and judge.shows(plain, [claim]):
                return plain
        return sp.And(*map(_with_equality, sp.And.make_args(judge.simplified(claim))))

    def result(
        self,
        conditions: Iterable[Boolean],
        steps: Iterable[str],
        function: sp.Expr | None = None,
        change: sp.Expr | None = None,
    ) -> Attraction:
        condition, steps = self.tidy(conditions), tuple(steps)
        if self.unknowns:
            stars = listed(self.unknowns.values())
            steps = (f"Here {stars} stands for the equilibrium's own {listed(self.unknowns)}.", *steps)
        holds = True if condition == sp.true else None
        return Attraction(holds, None, " ".join(steps), condition, function, change, steps)

    def without_driven(self, flow: Flow, keep: Collection[sp.Basic] = ()) -> Flow:
        """Leave out each variable that acts on no other, and relaxes linearly to what the others dictate."""
        for x, rate in flow.rates.items():
            rates = {y: other for y, other in flow.rates.items() if y != x}
            if x in keep or not rates or any(other.has(x) for other in rates.values()) or rate.diff(x).has(x):
                continue
            if finite(decay := rate.diff(x).xreplace(self.point)) and flow.shows(
                decay < 0, self.exists, *self.equations
            ):
                step = f"{x} acts on none of the rest and obeys a linear equation that decays, so it follows them."
                margins = tuple(margin for margin in flow.margins if not margin.has(x))
                return self.without_driven(replace(flow, rates=rates, margins=margins, steps=(*flow.steps, step)), keep)
        return flow

    def local(self) -> list[Boolean]:
        """Conditions to try, the widest first: stability with its edge, and without."""
        if (stable := self.state.stable) is None:
            return []
        if stable.has(*self.flow.x):
            return [sp.true] if self.flow.shows(stable.xreplace(self.unknowns), *self.equations) else []
        weak = stable.replace(sp.Gt, sp.Ge).replace(sp.Lt, sp.Le)
        return list(dict.fromkeys((weak, stable)))


def _with_equality(claim: Boolean) -> Boolean:
    """``a >= b`` in place of ``a > b or a == b``."""
    if isinstance(claim, sp.Or) and len(claim.args) == 2:
        for strict, equal in (claim.args, claim.args[::-1]):
            if isinstance(strict, sp.Gt) and isinstance(equal, sp.Eq) and {*strict.args} == {*equal.args}:
                return sp.Ge(*strict.args, evaluate=False)
    return claim
