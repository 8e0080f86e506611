"""The faces on which a rational field may vanish, and its rates there, in exact arithmetic.

Variables are taken in turn to be present or zero. As soon as the equations of those taken so far contradict each other,
every face that agrees with them is passed over. So n species on one resource cost about n^2 steps, and not 2^n.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

Poly = Any  # flint.fmpq_mpoly
Face = tuple[int, ...]  # the variables that are not zero
Echelon = dict[tuple, Poly]  # polynomials by their leading monomials


def cancel(top: Poly, bottom: Poly) -> tuple[Poly, Poly]:
    if bottom.is_constant() or (common := top.gcd(bottom)).is_constant():
        return top, bottom
    return top / common, bottom / common


def without(f: Poly, g: Poly) -> Poly:
    """``f`` with every factor that it shares with ``g`` divided out."""
    while not f.is_zero() and not (common := f.gcd(g)).is_constant():
        f = f / common
    return f


class Rate:
    """The rate ``top / bottom`` of variable ``v``. Faces on which it is the same share it, and what follows from it."""

    def __init__(self, v: int, top: Poly, bottom: Poly) -> None:
        self.v, self.top, self.bottom = v, top, bottom
        self.variables = {i for f in (top, bottom) for i, degree in enumerate(f.degrees()) if degree > 0}
        self._restricted: dict[int, Rate] = {}

    def at_zero(self, i: int) -> "Rate":
        """The rate where variable ``i`` is zero. Its ``bottom`` is zero if it is infinite there."""
        if i not in self.variables:
            return self
        if i not in self._restricted:
            self._restricted[i] = Rate(self.v, *cancel(self.top.subs({i: 0}), self.bottom.subs({i: 0})))
        return self._restricted[i]

    @cached_property
    def balance(self) -> Poly:
        """What must vanish where ``v`` is present."""
        return without(self.top, self.top.context().gen(self.v))

    @cached_property
    def level(self) -> Poly | None:
        """The value of ``v`` where it is present, if that is linear in the others, as a carrying capacity may be."""
        if self.balance.total_degree() != 1 or (slope := self.balance.derivative(self.v)).is_zero():
            return None
        return self.top.context().gen(self.v) - self.balance / slope


def _extended(echelon: Echelon, f: Poly) -> Echelon | None:
    """The equations with ``f = 0`` too, or None if some weighted sum of them is a constant other than zero."""
    while not f.is_constant():
        if (lead := f.monomial(0)) not in echelon:
            return echelon | {lead: f}
        f = f - echelon[lead] * (f.leading_coefficient() / echelon[lead].leading_coefficient())
    return echelon if f.is_zero() else None


def faces(field: list[Rate], n: int) -> Iterator[tuple[Face, list[Rate]]]:
    """Each face of the ``n`` variables, with the field there, unless that is infinite or plainly has no root."""

    def descend(field: list[Rate], face: Face, i: int, echelon: Echelon | None) -> Iterator[tuple[Face, list[Rate]]]:
        if echelon is None:
            return
        if i == n:
            yield face, field
            return
        yield from descend(field, (*face, i), i + 1, _extended(echelon, field[i].balance))
        field = [rate.at_zero(i) for rate in field]
        if not any(rate.bottom.is_zero() for rate in field):
            yield from descend(field, face, i + 1, _extended(echelon, field[i].top))

    return descend(field, (), 0, {})
