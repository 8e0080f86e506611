"""All feasible equilibria of a model, and their stability."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from popmodels.analysis.equilibria.continua import SHOWN, Continuum, neighbours_of, separate
from popmodels.analysis.equilibria.exact_roots import Elimination, OutOfReach
from popmodels.analysis.equilibria.search import DIGITS, EPS, ROUNDING, RootFinder
from popmodels.analysis.equilibria.stability import classify_stability
from popmodels.analysis.equilibria.starts import search, searches_every_face
from popmodels.model.display import Result, Table, show
from popmodels.model.model import Model, require_model
from popmodels.model.seasons import require_autonomous
from popmodels.model.totals import describe_totals, restricted

BETWEEN = (0.4142, 0.7321)  # shares of the way from one root to another: irrational, so that no third root is there
SORTED_DIGITS = 12  # significant ones; rounding error breaks no tie among them


@dataclass(frozen=True, repr=False, eq=False)
class Equilibrium(Result):
    """A steady state.

    Attributes
    ----------
    state : dict
        The value of each variable. An absent species is exactly zero.
    eigenvalues : ndarray of complex
        Of the Jacobian, by falling real part. A real part that rounding could account for is given as zero.
    stability : str
        ``stable``, ``saddle``, ``unstable``, or ``non-hyperbolic`` where linearisation does not decide.
    smooth : bool
        False if the field has no derivative here; ``eigenvalues`` then come from its slopes along the axes, and may be
        infinite.
    note : str
        Says so in words.
    """

    state: dict[str, float]
    eigenvalues: np.ndarray
    stability: str
    note: str = ""
    smooth: bool = True

    @property
    def present(self) -> tuple[str, ...]:
        """The names of the variables that are not zero."""
        return tuple(name for name, value in self.state.items() if value != 0)

    def to_frame(self) -> pd.DataFrame:
        """One row, as in `Equilibria.to_frame`."""
        return _frame([self], self.state)

    def _cells(self) -> list[str]:
        if len(self.state) > SHOWN:
            return [f"{len(self.present)} of {len(self.state)}", self.stability, show(self.eigenvalues[0]) + ", ..."]
        return [*map(show, self.state.values()), self.stability, show(self.eigenvalues)[1:-1]]

    def __repr__(self) -> str:
        where = f"with {self._cells()[0]} present" if len(self.state) > SHOWN else f"at {show(self.state)}"
        return f"<{self.stability} {where}>"

    def _tables(self) -> list[Table]:
        return [_table([self], self.note)]


class Equilibria(Result, tuple[Equilibrium, ...]):
    """The isolated equilibria, those with fewest species first.

    Attributes
    ----------
    complete : bool
        True if exact algebra has shown that there are no others.
    note : str
        Why the list may be incomplete.
    continua : tuple of Continuum
        Lines and surfaces of equilibria. Where a line ends on a face with fewer species, its end is isolated on that
        face, and is in the list as non-hyperbolic.
    totals : tuple of str
        The conserved totals and sums of frequencies that the model's start fixes, as in ``S + I + R = 1000``. The list,
        its eigenvalues and ``complete`` speak only of the states that have them.
    """

    complete: bool
    note: str
    continua: tuple[Continuum, ...]
    totals: tuple[str, ...]
    variables: tuple[str, ...]

    def __new__(
        cls,
        found: Iterable[Equilibrium],
        continua: Iterable[Continuum] = (),
        note: str = "",
        totals: Iterable[str] = (),
        variables: Iterable[str] = (),
    ) -> "Equilibria":
        self = super().__new__(cls, found)
        self.continua, self.note, self.complete = tuple(continua), note, not note
        self.totals = tuple(totals)
        self.variables = tuple(self[0].state if self else variables)
        return self

    def to_frame(self) -> pd.DataFrame:
        """A row for each equilibrium: the variables, its ``stability``, and its eigenvalues by falling real part."""
        return _frame(self, self.variables)

    def _where(self) -> str:
        return f" with {' and '.join(self.totals)}" if self.totals else ""

    def __repr__(self) -> str:
        head = f"{len(self)} equilibri{'um' if len(self) == 1 else 'a'}{self._where()}"
        head += "" if self.complete else " (may be incomplete)"
        return "\n  ".join([head, *map(repr, self), *map(repr, self.continua)])

    def _tables(self) -> list[Table]:
        notes = [f"Only states{self._where()}, as at the start, are considered."] if self.totals else []
        notes += [f"There is a {continuum}." for continuum in self.continua]
        notes += [f"The field has no derivative at {show(e.state)}." for e in self if not e.smooth]
        whole = "There is no other isolated equilibrium." if self else "There is no isolated equilibrium."
        return [_table(self, " ".join([*notes, self.note or whole]))]


def _table(found: Iterable[Equilibrium], note: str) -> Table:
    names = next((list(e.state) for e in found), [])
    header = [*(names if len(names) <= SHOWN else ["present"]), "stability", "eigenvalues"]
    return Table(header, [e._cells() for e in found], note)


def _frame(found: Sequence[Equilibrium], variables: Iterable[str]) -> pd.DataFrame:
    states = pd.DataFrame([e.state for e in found], columns=list(variables), dtype=float)
    stability = pd.Series([e.stability for e in found], name="stability", dtype=str)
    eigenvalues = pd.DataFrame([e.eigenvalues for e in found]).rename(columns=lambda k: f"eigenvalue {k + 1}")
    return pd.concat([states, stability, eigenvalues], axis=1)


def equilibria(model: Model) -> Equilibria:
    """Find every feasible equilibrium, on the boundary faces as well as inside the domain, with no guess.

    Small models that are rational in their variables are solved exactly. Others are searched numerically, and the
    result says that it may be incomplete. If the model has a start and conserves a total, or its variables are
    frequencies, only the states with the start's totals count.

    Parameters
    ----------
    model : Model

    Returns
    -------
    Equilibria
        A sequence of equilibria, each with ``state``, ``present``, ``eigenvalues`` and ``stability``. It also has
        ``complete``, ``note``, ``continua`` and ``totals``.

    Examples
    --------
    >>> equilibria(Model({"x": "x*(1 - x/K)"}, {"K": 4}))
    2 equilibria
      <unstable at x = 0>
      <stable at x = 4>
    """
    require_autonomous(model, "equilibria")
    with np.errstate(all="ignore"):
        model = restricted(require_model(model))
        finder = RootFinder(model)
        try:
            found, continua, note = _solved(finder)
        except OutOfReach as reason:
            found, continua, note = _searched(finder, str(reason))
    return Equilibria(found, continua, note, describe_totals(model), model.variables)


def _solved(finder: RootFinder) -> tuple[list[Equilibrium], list[Continuum], str]:
    """Every exact root is listed, unless a listed continuum runs through it or it is a listed root to rounding."""
    algebra, names = Elimination(finder.model), finder.model.variables
    roots = _ordered(finder.feasible(algebra.roots()))
    found = _classified(finder, roots, exact=True)
    # Parameters that are equal only to rounding make a line that exact algebra cannot see, but its ends show it.
    if not algebra.families and all(e.eigenvalues.all() for e in found):
        return found, [], ""
    _, absorbed, continua = separate(finder, np.vstack([roots, search(finder)]), names)
    listed = [
        e
        for e, x, on_continuum in zip(found, roots, absorbed, strict=False)
        if not (on_continuum and neighbours_of(finder, x)) and not _has_twin(finder, x, roots)
    ]
    unseen = [face for face in algebra.families if not any({names[i] for i in face} <= {*c.present} for c in continua)]
    return listed, continua, "There may be a continuum that the search did not find." if unseen else ""


def _searched(finder: RootFinder, reason: str) -> tuple[list[Equilibrium], list[Continuum], str]:
    roots = search(finder)
    isolated, _, continua = separate(finder, roots, finder.model.variables)
    found = _classified(finder, _merged(finder, roots[isolated]), exact=False)
    where = "" if searches_every_face(finder.n) else " of a few faces"
    return found, continua, f"There may be others: {reason}, so this is a numerical search{where}."


def _has_twin(finder: RootFinder, x: np.ndarray, roots: np.ndarray) -> bool:
    """Whether a root with fewer species is the same to rounding, as where a parameter is at their threshold."""
    absent = finder.density & (roots == 0)
    fewer = roots[absent[:, finder.density & (x == 0)].all(axis=1) & absent[:, x != 0].any(axis=1)]
    return bool((_misfit_between(finder, x, fewer) <= ROUNDING).any())


def _misfit_between(finder: RootFinder, x: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.maximum(*(finder.misfit(x + share * (others - x)) for share in BETWEEN))


def _ordered(roots: np.ndarray) -> np.ndarray:
    def rank(x: list[float]) -> tuple:
        return -x.count(0), [v == 0 for v in x], [float(f"{v:.{SORTED_DIGITS}g}") for v in x]

    return np.reshape(sorted(roots.tolist(), key=rank), roots.shape)


def _merged(finder: RootFinder, roots: np.ndarray) -> np.ndarray:
    """The roots in order, without repeats: two are one if the field between them is only rounding error."""
    kept = np.empty((0, finder.n))
    for x in sorted(roots, key=lambda x: (np.count_nonzero(x), finder.misfit(x)[0])):
        others = kept[~kept[:, x == 0].any(axis=1)]
        between = _misfit_between(finder, x, others)
        close = (np.abs(others - x) <= 10.0**-DIGITS * np.abs(x)).all(axis=1)
        if not (close | (between <= finder.misfit(x) + finder.misfit(others) + 2 * EPS)).any():
            kept = np.vstack([kept, x])
    return _ordered(kept)


def _classified(finder: RootFinder, roots: np.ndarray, exact: bool) -> list[Equilibrium]:
    names = finder.model.variables
    states = [dict(zip(names, x, strict=True)) for x in (roots + 0.0).tolist()]  # adding zero turns -0 into 0
    return [
        Equilibrium(state, eigenvalues, kind, "" if smooth else "The field has no derivative here.", smooth)
        for state, (eigenvalues, kind, smooth) in zip(states, classify_stability(finder, roots, exact), strict=True)
    ]
