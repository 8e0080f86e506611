"""How far a solver may step in a model with a clock, so that it passes over no pulse and no switch in time.

An error estimate sees only the times that it samples. So each part of the rates that depends on the clock alone bounds
the step: a switch by the time until it flips, and a smooth function by the time in which its argument changes much.
A step ends just short of a switch, and the clock then hops across it, so that no step has a jump inside.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import sympy as sp

from popmodels.model.functions import absolute, choose, floor, maximum
from popmodels.model.system import CLOCKS, System

GRAIN = 1e-15  # of the time: a few roundings of the clock. A step stops one short of a switch, and a hop takes three
SHORT = 0.9999  # of the way to a switch, since a step's stages have the phase of a season only to about four digits
_ROUNDING = 1e-16  # of its terms: how far from zero a sum may be that has come out as zero
_LEAST_ROOM = 1e-100  # stands for none, and the square of a rate over it does not overflow
_WAVES = (sp.sin, sp.cos, sp.tan, sp.sec, sp.csc, sp.cot)


def clock_positions(system: System) -> list[int]:
    """Where the variables of the clock stand in the state."""
    return [i for i, name in enumerate(system.variables) if name in CLOCKS and not system.density[i]]


def _watched(e: sp.Expr, others: Sequence[sp.Symbol]) -> Iterator[tuple[sp.Expr, sp.Expr | None]]:
    """Each quantity that ``e`` turns on, and by how much it may change in a step; None if only up to zero."""
    if e.func in (choose, absolute, sp.Abs):
        yield e.args[0], None
    elif e.func is maximum:
        yield from ((a - b, None) for a, b in itertools.combinations(e.args, 2))
    elif e.func is floor:
        yield from ((e.args[0] - e, None), (e.args[0] - e - 1, None))
    elif (e.is_Pow and not e.exp.is_Number) or (e.is_Function and len(e.args) == 1):
        z = (e.exp * sp.log(e.base) if e.is_Pow else e.args[0]).as_independent(*others, as_Add=True)[0]
        yield z, sp.S.One if e.func in _WAVES else 1 + absolute(z) / 2
    if e.is_Pow and e.base.is_Add and not e.exp.is_positive and not e.base.has(sp.exp):  # exp has its own
        yield e.base, sp.Add(*map(absolute, e.base.args)) / 2


def _paces(system: System) -> list[sp.Expr]:
    """Formulas in the clock and the parameters. No step may be longer than 1 over the largest of them."""
    blocks, names = system.blocks, [system.variables[i] for i in clock_positions(system)]
    clock = {x: rate for x, rate in zip(blocks.x, blocks.written, strict=True) if x.name in names}
    others = [x for x in blocks.x if x not in clock]
    if not clock or any(rate.has(*others) for rate in clock.values()):
        return []

    def rate_of(e: sp.Expr) -> sp.Expr:
        return sp.Add(*(e.diff(x) * rate for x, rate in clock.items()))

    found = []
    parts = {part for e in (*blocks.written, *system.margins) for part in e.atoms(sp.Function, sp.Pow)}
    for z, room in sorted({pair for part in parts if part.has(*clock) for pair in _watched(part, others)}, key=str):
        if z.has(*clock) and not z.has(*others):
            slope = rate_of(z)
            closing = absolute(slope) if room is not None else choose(z, -slope, slope)
            if room is None:
                room = choose(
                    absolute(z), absolute(z), _ROUNDING * sp.Add(*map(absolute, sp.Add.make_args(z))) + _LEAST_ROOM
                )
            # The step h with closing*h + bend*h^2/2 = room. A bound that overflows or is undefined is dropped.
            bound = (closing / room + sp.sqrt((closing / room) ** 2 + 2 * absolute(rate_of(slope)) / room)) / 2
            found.append(choose(1 / bound, bound, 0))
    return found


class Pace(NamedTuple):
    """1 over the longest step, and where each of its symbols is found: as ``("x", i)`` or as ``("p", k)``."""

    formula: sp.Expr
    places: dict[sp.Symbol, tuple[str, int]]


@functools.lru_cache(maxsize=512)
def pace(system: System) -> Pace | None:
    """The bound that a system's clock sets on a step, if any. In matrix form it holds for every element."""
    if not clock_positions(system):
        return None
    places = {sp.Symbol(system.variables[i], real=True): ("x", i) for i in clock_positions(system)}
    shapes, elements = getattr(system, "shapes", {}), []
    for e in _paces(system):
        lengths = {s: shapes.get(s, ()) for s in e.free_symbols - places.keys()}
        for i in range(max((shape[0] for shape in lengths.values() if shape), default=1)):
            at = {s: system.offsets[s.name] + (i if shape else 0) for s, shape in lengths.items()}
            symbols = {s: sp.Symbol(f"@p{k}", real=True) for s, k in at.items()}
            places |= {symbols[s]: ("p", k) for s, k in at.items()}
            elements.append(e.xreplace(symbols))
    return Pace(maximum(*elements), places) if elements else None
