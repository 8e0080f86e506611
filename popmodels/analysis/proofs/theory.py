"""The analysis section of a paper: what holds for all values of a model's parameters."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import sympy as sp
from sympy.logic.boolalg import Boolean

from popmodels.analysis.proofs.deciding.ratios import TooHard
from popmodels.analysis.proofs.local.census import OnFace
from popmodels.analysis.proofs.local.invasion import invasion
from popmodels.analysis.proofs.local.reproduction import NextGeneration, reproduction_number
from popmodels.analysis.proofs.local.setting import Setting
from popmodels.analysis.proofs.local.steady import SteadyState, listing
from popmodels.analysis.proofs.orbits.bounds import Boundedness, bounded
from popmodels.analysis.proofs.orbits.dulac import NoCycles, no_cycles
from popmodels.analysis.proofs.orbits.lyapunov import Attraction, attraction, derivative
from popmodels.analysis.proofs.writing.writeup import write_theory
from popmodels.model.errors import ModelError, shorten, unknown
from popmodels.model.model import Model
from popmodels.model.seasons import require_autonomous

_MOST_DENSITIES = 9  # every subset of them is looked at, for a millisecond or so
_MOST_FACES = 40  # that need solving: five competitors have 32, and take about as long as anyone will wait


class Theory:
    """A model's theorems, each worked out when first asked for. One that is too hard is None; ``notes`` says why."""

    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self._faces: dict[frozenset[str], OnFace] = {}
        self._no_rate: set[str] = set()

    def _on(self, present: frozenset[str]) -> OnFace:
        if present not in self._faces:
            self._faces[present] = OnFace(self, present)
        return self._faces[present]

    @cached_property
    def _all_faces(self) -> list[OnFace] | str:
        """Every face, or why there are too many."""
        densities = [name for name in self.setting.names if name not in self.setting.model.signed]
        advice = "One at a time can still be had, from equilibrium(...)."
        try:
            self.setting.rates  # noqa: B018
        except TooHard as error:
            return f"The equilibria are not listed: {error}."
        if len(densities) > _MOST_DENSITIES:
            return f"The equilibria are not listed: {len(densities)} densities are too many. {advice}"
        subsets = (each for k in range(len(densities) + 1) for each in itertools.combinations(densities, k))
        faces = [self._on(frozenset(present)) for present in subsets]
        if (count := sum(face.possible for face in faces)) > _MOST_FACES:
            return f"The equilibria are not listed: {count} sets of variables may be present together. {advice}"
        return faces

    @cached_property
    def equilibria(self) -> tuple[SteadyState, ...] | None:
        """Every equilibrium that exists for some parameters, those with the fewest variables present first.

        Any others are confined to the parameters in `left_out`.
        """
        faces = self._all_faces
        return None if isinstance(faces, str) else tuple(each for face in faces for each in face.equilibria)

    @cached_property
    def left_out(self) -> dict[tuple[str, ...], Boolean] | None:
        """For each set of densities that may have equilibria which are not listed, the parameters for which it may."""
        faces = self._all_faces
        if isinstance(faces, str):
            return None
        return {face.names: face.left_out for face in faces if face.left_out != sp.false}

    def equilibrium(self, *present: str, which: int | None = None) -> SteadyState:
        """The equilibrium with just these densities above zero. If there are several, ``which`` counts from 0.

        Signed variables need naming only to tell equilibria apart: they are then those that are not zero.
        """
        if len(present) == 1 and isinstance(present[0], tuple | list | set | frozenset):
            present = tuple(present[0])
        for name in present:
            if not isinstance(name, str) or name not in self.setting.names:
                raise unknown("variable", name, self.setting.names)
        face = self._on(frozenset(present) - set(self.setting.model.signed))
        found = [each for each in face.equilibria if set(each.present) == set(present)]
        found = found or [each for each in face.equilibria if set(each.present) >= set(present)]
        subject = f"with {listing(present)} present"
        if not found:
            others = "; ".join(dict.fromkeys(listing(each.present) for each in self.equilibria or ()))
            advice = " ".join([*face.notes, *([f"The listed ones have present: {others}."] if others else [])])
            raise ModelError(f"The theory has no equilibrium {subject}. {advice}".strip())
        if which is None and len(found) == 1:
            return found[0]
        if isinstance(which, int) and not isinstance(which, bool) and 0 <= which < len(found):
            return found[which]
        choices = "; ".join(f"which={k} for {shorten(each.state, 200)}" for k, each in enumerate(found))
        problem = f"There are {len(found)} equilibria" if which is None else f"{shorten(which)} numbers no equilibrium"
        raise ModelError(f"{problem} {subject}. Choose {choices}.")

    @cached_property
    def bounded(self) -> Boundedness:
        """A proof that every orbit from a positive start stays non-negative and bounded, with the bound."""
        return bounded(self.setting)

    @cached_property
    def no_cycles(self) -> NoCycles:
        """A proof by Dulac's criterion that no closed orbit has all densities positive."""
        return no_cycles(self.setting)

    def attraction(self, equilibrium: SteadyState, function: Any = None) -> Attraction:
        """When an equilibrium attracts every positive start, by your own Lyapunov function as text or SymPy."""
        if not isinstance(equilibrium, SteadyState) or equilibrium.setting is not self.setting:
            raise ModelError(f"Expected one of this theory's equilibria, not {shorten(equilibrium)}.")
        return equilibrium.attraction if function is None else attraction(self, equilibrium, function)

    def derivative(self, function: Any) -> sp.Expr:
        """The rate along orbits of a function, as text or SymPy. Names that are not the model's are constants."""
        try:
            return derivative(self.setting, function)
        except TooHard as error:
            raise ModelError(f"There is no derivative: {error}.") from None

    def invasion(self, name: str, equilibrium: SteadyState) -> sp.Expr | None:
        """The growth rate of a variable that is rare at an equilibrium; of its whole population, if it has stages."""
        try:
            return invasion(self.setting, name, equilibrium)
        except TooHard as error:
            self._no_rate.add(f"{name} has no growth rate with {listing(equilibrium.present)} present: {error}.")
            return None

    def _without(self, absent: Sequence[str]) -> list[SteadyState]:
        others = [name for name in self.setting.names if name not in (*absent, *self.setting.model.signed)]
        subsets = (each for k in range(len(others) + 1) for each in itertools.combinations(others, k))
        faces = [self._on(frozenset(present)) for present in subsets] if len(others) <= _MOST_DENSITIES else []
        if not faces or sum(face.possible for face in faces) > _MOST_FACES:
            raise TooHard("too many variables are not infected")
        return [state for face in faces for state in face.equilibria]

    @cached_property
    def _reproduction(self) -> tuple[NextGeneration | None, str]:
        try:
            found = reproduction_number(self.setting, self._without)
        except TooHard as error:
            return None, f"There is no R0: {error}."
        return found, found.reason

    @property
    def next_generation(self) -> NextGeneration | None:
        """How `R0` was found: the new infections, the disease-free state, F and V."""
        return self._reproduction[0]

    @property
    def R0(self) -> sp.Expr | None:
        """The basic reproduction number, as the spectral radius of the next-generation matrix."""
        return self.next_generation.R0 if self.next_generation else None

    @property
    def R0_reason(self) -> str:
        """What `R0` means and assumes, or why it is None."""
        return self._reproduction[1]

    def latex(self) -> str:
        """The whole theory as LaTeX for the body of a paper. It needs amsmath."""
        return write_theory(self).latex()

    def _repr_markdown_(self) -> str:
        return write_theory(self).markdown()

    def __repr__(self) -> str:
        return write_theory(self).text()

    @property
    def notes(self) -> list[str]:
        """What the theory assumes and what it leaves out. Each equilibrium has notes of its own."""
        faces = self._all_faces
        notes = [faces] if isinstance(faces, str) else [note for face in faces for note in face.notes]
        if self.next_generation is None or self.next_generation.provided != sp.true:
            notes.append(self.R0_reason)
        return self.setting.notes + notes + sorted(self._no_rate)


def theory(model: Model, given: Any = (), *, signed: Any = ()) -> Theory:
    """Derive what holds for all positive values of a model's parameters. Their values in the model are not used.

    Parameters
    ----------
    given
        Hypotheses on the parameters, as text or SymPy conditions. What they imply is left out of every condition.
    signed
        Parameters that may also be zero or negative.

    Examples
    --------
    >>> model = Model({"x": "r*x*(1 - x/K) - a*x*y", "y": "y*(b*x - D)"}, {"r": 1, "K": 4, "a": 1, "b": 1, "D": 2})
    >>> theory(model).equilibrium("x", "y").exists
    K*b > D
    """
    require_autonomous(model, "theory")
    return Theory(Setting(model, given, signed))
