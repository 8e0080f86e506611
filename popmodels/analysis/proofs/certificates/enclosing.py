"""What ball arithmetic can prove about equations: a root, the side on which eigenvalues lie, and a Hopf point."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import sympy as sp
from flint import acb, acb_mat, arb, arb_mat, arb_poly, ctx

from popmodels.analysis.proofs.certificates.balls import Balls, Number
from popmodels.model.system import derivative

NEWTON_STEPS = 40  # a regular root takes about a dozen at the highest precision; more are of no use at a singular one
MAX_PARTS = 200_000  # of all the formulas that are differentiated; found by trial, to take about ten seconds

# Shares of the working digits.
BOX_DIGITS = 2  # a root's box is as small as half of them: far above rounding, and so small that slopes hardly vary
STRIP_DIGITS = 8  # real parts within an eighth of them count as zero; Routh's table divides by powers of that width

Values = dict[sp.Symbol, Number]


class Unproved(Exception):
    """A step of a certificate could not be proved; the message says which."""


class Calculus:
    """Derivatives of formulas, each worked out once, within a limit on the work."""

    def __init__(self) -> None:
        self._known: dict[tuple[sp.Expr, sp.Symbol], sp.Expr] = {}
        self._parts = 0

    @property
    def spent(self) -> bool:
        return self._parts > MAX_PARTS

    def slope(self, e: sp.Expr, x: sp.Symbol) -> sp.Expr:
        if (e, x) not in self._known:
            terms = [term for term in sp.Add.make_args(e) if term.has(x)]
            self._parts += sum(1 for term in terms for _ in sp.preorder_traversal(term))
            if self.spent:
                raise Unproved("the derivatives of the equations grow too large")
            self._known[e, x] = derivative(sp.Add(*terms), x)
        return self._known[e, x]

    def jacobian(self, at: Balls, rows: Sequence[sp.Expr], x: Sequence[sp.Symbol]) -> arb_mat:
        return arb_mat(len(rows), len(x), [at(self.slope(row, each)) for row in rows for each in x])

    def form(self, at: Balls, rows: Sequence[sp.Expr], x: Sequence[sp.Symbol], *vectors: acb_mat) -> acb_mat:
        """The derivative of ``rows`` along each of the columns ``vectors`` in turn."""

        def along(e: sp.Expr, by: tuple[int, ...]) -> Any:
            for j in sorted(by):  # the order does not matter, and this one shares the most work
                e = self.slope(e, x[j])
            return e

        def total(row: sp.Expr, by: tuple[int, ...]) -> Any:
            if (e := along(row, by)) == 0 or len(by) == len(vectors):
                return at(e)
            return sum(vectors[len(by)][j, 0] * total(row, (*by, j)) for j in range(len(x)))

        return acb_mat([[total(row, ())] for row in rows])


def enclose_root(calculus: Calculus, rows: Sequence[sp.Expr], guess: Values, fixed: Values) -> tuple[Values, Values]:
    """A box near ``guess``, and a much smaller one inside it that holds the box's only root, by Krawczyk's test.

    The caller must still show that the equations are smooth on the larger box.
    """
    x, small = list(guess), arb(2) ** -(ctx.prec // BOX_DIGITS)
    if not x:
        return {}, {}

    def values(column: arb_mat) -> Values:
        return dict(zip(x, column.entries(), strict=True))

    def newton(centre: arb_mat) -> tuple[arb_mat, arb_mat]:
        at = Balls(fixed | values(centre))
        inverse = calculus.jacobian(at, rows, x).mid().inv().mid()
        return inverse, centre - inverse * arb_mat([[at(row)] for row in rows])

    centre = arb_mat([[value] for value in guess.values()]).mid()
    try:
        for _ in range(NEWTON_STEPS):
            before, centre = centre, newton(centre)[1].mid()
            box = arb_mat([[arb(c, (small * (1 + abs(c))).upper())] for c in centre.entries()])
            if box.contains(before):
                inverse, image = newton(centre)
                slopes = calculus.jacobian(Balls(fixed | values(box)), rows, x)
                image += (_identity(len(x)) - inverse * slopes) * (box - centre)
                if all(map(arb.contains_interior, box.entries(), image.entries())):
                    return values(box), values(image)
                break
    except ZeroDivisionError:
        pass
    raise Unproved(
        "no regular solution was found near the guess. There may be none, a degenerate one, or a whole line of them, "
        "as where a total is conserved and the model has no start to fix it"
    )


def _identity(n: int) -> arb_mat:
    return arb_mat(n, n, [int(i == j) for i in range(n) for j in range(n)])


def roots_to_the_right(polynomial: arb_poly) -> tuple[int, bool]:
    """How many roots are sure to have a positive real part, and whether all others are sure to have a negative one.

    Routh's table counts the roots beyond each edge of a thin strip around the imaginary axis. The edges also keep it
    from breaking down, as it does on the axis itself for roots such as 1 and -1.
    """
    degree = polynomial.degree()
    sizes = [c.abs_upper().root(degree - k).mid() for k, c in enumerate(polynomial.coeffs()[:-1]) if c != 0]
    width = max(sizes, default=arb(1)) * arb(2) ** -(ctx.prec // STRIP_DIGITS)
    beyond, within = (_routh(polynomial(arb_poly([edge, 1]))) for edge in (width, -width))
    return beyond or 0, beyond is not None and beyond == within


def _routh(polynomial: arb_poly) -> int | None:
    """The number of roots with a positive real part, or None if a sign in Routh's table cannot be told."""
    falling: list[Any] = polynomial.coeffs()[::-1]
    upper, lower, column = falling[::2], falling[1::2], falling[:1]
    while lower:
        if not (lower[0] > 0 or lower[0] < 0):
            return None
        column.append(lower[0])
        ratio = upper[0] / lower[0]
        upper, lower = lower, [a - ratio * b for a, b in zip(upper[1:], [*lower[1:], 0], strict=False)]
    return sum((a > 0) != (b > 0) for a, b in pairwise(column))


class ImaginaryPair:
    """The equations ``J q = i omega q`` for an imaginary pair of eigenvalues, with a guess at their unknowns."""

    def __init__(self, calculus: Calculus, rates: Sequence[sp.Expr], x: Sequence[sp.Symbol], near: Balls) -> None:
        self.calculus, self.rates, self.x = calculus, rates, x
        matrix = np.array([float(entry) for entry in calculus.jacobian(near, rates, x).entries()])
        values, vectors = np.linalg.eig(np.nan_to_num(matrix).reshape(len(x), len(x)))
        if not (values.imag > 0).any():
            raise Unproved("the variables that are present have no pair of complex eigenvalues at the guess")
        nearest = np.where(values.imag > 0, abs(values.real), np.inf).argmin()
        unit = abs(vectors[:, nearest]).argmax()
        q = vectors[:, nearest] / vectors[unit, nearest]

        self.omega = sp.Dummy("omega", real=True)
        self.a, self.b = ([sp.Dummy(real=True) for _ in x] for _ in "ab")  # q = a + i b
        numbers = [values[nearest].imag, *q.real, *q.imag]
        self.guess = {s: arb(float(v)) for s, v in zip([self.omega, *self.a, *self.b], numbers, strict=True)}
        self.rows = [self.a[unit] - 1, self.b[unit]]
        for rate, a, b in zip(rates, self.a, self.b, strict=True):
            slopes = sp.Matrix([calculus.slope(rate, each) for each in x])
            self.rows += [slopes.dot(self.a) + self.omega * b, slopes.dot(self.b) - self.omega * a]

    def others(self, at: Balls) -> arb_poly:
        """The polynomial whose roots are the other eigenvalues. The true division leaves no remainder."""
        falling = self.calculus.jacobian(at, self.rates, self.x).charpoly().coeffs()[:1:-1]
        for k in range(2, len(falling)):
            falling[k] -= falling[k - 2] * at(self.omega**2)
        return arb_poly(falling[::-1])

    def normal_form(self, at: Balls, parameter: sp.Symbol, state: Sequence[sp.Expr]) -> tuple[arb, arb]:
        """The slope of the pair's real part in ``parameter``, and ``l1`` as `normal_forms.first_lyapunov` defines it.

        ``state`` gives all the model's variables, in which ``q`` has length 1.
        """
        n, omega = len(self.x), at(self.omega)
        jacobian = acb_mat(self.calculus.jacobian(at, self.rates, self.x))
        turn = acb_mat(_identity(n)) * acb(0, omega)
        q = acb_mat([[acb(at(a), at(b))] for a, b in zip(self.a, self.b, strict=True)])
        conjugate = q.conjugate()

        def form(*vectors: acb_mat) -> acb_mat:
            return self.calculus.form(at, self.rates, self.x, *vectors)

        # The left eigenvector with p q = 1 solves this bordered system, which is regular since the pair is simple.
        rows = zip((jacobian - turn).transpose().tolist(), conjugate.entries(), strict=True)
        bordered = acb_mat([*([*row, last] for row, last in rows), [*q.entries(), 0]])
        p = acb_mat([bordered.solve(acb_mat([[0]] * n + [[1]])).entries()[:n]])

        pushed = [self.calculus.slope(rate, parameter) for rate in self.rates]
        shift = -jacobian.solve(self.calculus.form(at, pushed, self.x))
        speed = p * (self.calculus.form(at, pushed, self.x, q) + form(q, shift))

        h11, h20 = -jacobian.solve(form(q, conjugate)), (2 * turn - jacobian).solve(form(q, q))
        cubic = p * (form(q, q, conjugate) + 2 * form(q, h11) + form(conjugate, h20))
        whole = self.calculus.form(at, state, self.x, q)
        length = (whole.transpose() * whole.conjugate())[0, 0].real
        return speed[0, 0].real, cubic[0, 0].real / (2 * omega * length)
