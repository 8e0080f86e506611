"""All feasible equilibria of a model, and their stability."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from popmodels.analysis.equilibria.continua import Continuum, separate
from popmodels.analysis.equilibria.exact_roots import Elimination, OutOfReach
from popmodels.analysis.equilibria.search import EPS, MAX_FACES, ROUNDING, RootFinder
from popmodels.model.display import Result, Table, show
from popmodels.model.model import Model, require_model
from popmodels.model.system import TINY

INFINITE = 1e100  # stands for an infinite slope while eigenvalues are computed
SHOWN = 8  # variables or eigenvalues in a table's row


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
    """

    complete: bool
    note: str
    continua: tuple[Continuum, ...]

    def __new__(cls, found: Iterable[Equilibrium], continua: Iterable[Continuum] = (), note: str = "") -> "Equilibria":
        self = super().__new__(cls, found)
        self.continua, self.note, self.complete = tuple(continua), note, not note
        return self

    def __repr__(self) -> str:
        head = (
            f"{len(self)} equilibri{'um' if len(self) == 1 else 'a'}{'' if self.complete else ' (may be incomplete)'}"
        )
        return "\n  ".join([head, *map(repr, self), *map(repr, self.continua)])

    def _tables(self) -> list[Table]:
        notes = [f"There is a {continuum}." for continuum in self.continua]
        notes += [f"The field has no derivative at {show(e.state)}." for e in self if not e.smooth]
        whole = "There is no other isolated equilibrium." if self else "There is no isolated equilibrium."
        return [_table(self, " ".join([*notes, self.note or whole]))]


def _table(found: Iterable[Equilibrium], note: str) -> Table:
    names = next((list(e.state) for e in found), [])
    header = [*(names if len(names) <= SHOWN else ["present"]), "stability", "eigenvalues"]
    return Table(header, [e._cells() for e in found], note)


def equilibria(model: Model) -> Equilibria:
    """Find every feasible equilibrium, on the boundary faces as well as inside the domain, with no guess.

    Small models that are rational in their variables are solved exactly. Others are searched numerically, and the
    result says that it may be incomplete.

    Parameters
    ----------
    model : Model

    Returns
    -------
    Equilibria
        A sequence of equilibria, each with ``state``, ``present``, ``eigenvalues`` and ``stability``. It also has
        ``complete``, ``note`` and ``continua``.

    Examples
    --------
    >>> equilibria(Model({"x": "x*(1 - x/K)"}, {"K": 4}))
    2 equilibria
      <unstable at x = 0>
      <stable at x = 4>
    """
    require_model(model)
    finder, names = RootFinder(model), model.variables
    with np.errstate(all="ignore"):
        try:
            algebra = Elimination(model)
            exact = finder.feasible(algebra.roots())
        except OutOfReach as reason:
            roots, continua = separate(finder, finder.search(), names)
            found = [_classify(finder, x, names, exact=False) for x in _merged(finder, roots)]
            where = "" if 2**finder.n <= MAX_FACES else " of a few faces"
            return Equilibria(found, continua, f"There may be others: {reason}, so this is a numerical search{where}.")
        roots, continua = separate(finder, exact, names)
        found = [_classify(finder, x, names, exact=True) for x in _ordered(roots)]
        # Parameters that are equal only to rounding make a line that exact algebra cannot see, but its ends show it.
        if algebra.families or any(not e.eigenvalues.all() for e in found):
            continua = separate(finder, np.vstack([exact, finder.search()]), names)[1]
    unseen = [face for face in algebra.families if not any({names[i] for i in face} <= {*c.present} for c in continua)]
    return Equilibria(found, continua, "There may be a continuum that the search did not find." if unseen else "")


def _ordered(roots: np.ndarray) -> list[np.ndarray]:
    return sorted(roots, key=lambda x: (np.count_nonzero(x), (x == 0).tolist(), [float(f"{v:.11e}") for v in x]))


def _merged(finder: RootFinder, roots: np.ndarray) -> list[np.ndarray]:
    """The roots in order, without repeats: two are one if the field between them is only rounding error."""
    kept = np.empty((0, finder.n))
    for x in sorted(roots, key=lambda x: (np.count_nonzero(x), finder.misfit(x)[0])):
        others = kept[~kept[:, x == 0].any(axis=1)]
        between = [finder.misfit(x + share * (others - x)) for share in (0.4142, 0.7321)]
        close = (np.abs(others - x) <= 1e-10 * np.abs(x)).all(axis=1)
        if not (close | (np.maximum(*between) <= finder.misfit(x) + finder.misfit(others) + 2 * EPS)).any():
            kept = np.vstack([kept, x])
    return _ordered(kept)


def _jacobian(finder: RootFinder, x: np.ndarray) -> tuple[np.ndarray, bool]:
    """The Jacobian, and whether it tells the stability. Where its formula fails, take limits along the axes.

    These count only if the limit from inside agrees. A per-capita rate may still be infinite, as in Gompertz growth.
    """
    kernel, own = finder.system.jacobian, np.diag(finder.invariant & (x == 0))
    matrix = kernel(x, finder.p)
    if np.isfinite(matrix).all():
        return matrix, True
    inside, further = (kernel(np.where(x == 0, small, x), finder.p) for small in (TINY, TINY**0.5))
    for j in np.flatnonzero(~np.isfinite(matrix).all(axis=0)):
        column = kernel(np.where((x == 0) & (np.arange(finder.n) == j), TINY, x), finder.p)[:, j]
        matrix[:, j] = np.where(np.isfinite(column), column, inside[:, j])
    infinite = np.abs(inside) > 1.5 * np.abs(further) + 1e-30
    agrees = np.where(infinite, own & (matrix * inside > 0), np.isclose(matrix, inside, 1e-9, 1e-30))
    matrix = np.where(infinite, np.sign(matrix) * INFINITE, matrix)
    return np.nan_to_num(matrix, posinf=INFINITE, neginf=-INFINITE), bool(agrees.all())


def _classify(finder: RootFinder, x: np.ndarray, names: tuple[str, ...], exact: bool) -> Equilibrium:
    """Stability from the eigenvalues, trusting a sign only if it outlasts the errors in the root and in the rates."""
    error = ROUNDING * np.abs(x)
    if not exact and x.any():
        _, singular, directions = np.linalg.svd(finder.slopes(x[None])[0], full_matrices=False)
        error += np.abs(x) * directions[-1] * 2 * EPS / max(singular[-1], 1e-12)
    (matrix, smooth), (above, _), (below, _) = (_jacobian(finder, y) for y in (x, x + error, x - error))
    # Each variable's own pace sets its tolerance, so a slow species beside a fast one is still classified.
    pace = np.sqrt(np.abs(matrix * matrix.T)).sum(axis=1) + np.where(finder.invariant, finder.terms(x), 0)
    shift = np.diag(ROUNDING * np.nan_to_num(pace, posinf=0))
    trials = [matrix, above + shift, below - shift] + ([above - shift, below + shift] if finder.n <= 50 else [])
    order = np.argsort(-pace)  # fastest first, which keeps the small eigenvalues accurate
    spectra = -np.sort(-np.linalg.eigvals(np.array(trials)[:, order][:, :, order]).astype(complex))
    values = spectra[0]
    values.real[(np.sign(spectra.real) != np.sign(values.real)).any(axis=0)] = 0
    infinite = np.abs(values) > INFINITE**0.4
    values[infinite] = np.copysign(np.inf, values.real[infinite])
    state = dict(zip(names, (x + 0.0).tolist(), strict=True))
    finite = smooth and not infinite.any()
    signs = set(np.sign(values.real)) if smooth else {0}
    kind = "non-hyperbolic" if 0 in signs else "saddle" if len(signs) > 1 else "stable" if -1 in signs else "unstable"
    return Equilibrium(state, values, kind, "" if finite else "The field has no derivative here.", finite)
