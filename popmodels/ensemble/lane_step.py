"""One step of the Runge-Kutta method DOP853, written out for a model and taken in all lanes at once.

A density whose zero is invariant is carried as its 32nd root ``w``, with ``w' = w g/32``. That has the merits of the
logarithm (relative accuracy, no negative densities, long steps while a species fades), but the way back to the
density is five multiplications instead of an exponential.
"""

import math
import threading
import warnings
from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any

import sympy as sp
from scipy.integrate import DOP853

from popmodels.compile.system import CompiledSystem
from popmodels.compile.vectors import (
    ONE_BITS,
    Function,
    MissingFunctionError,
    Program,
    Vector,
    evaluate,
    larger,
    power,
    smaller,
)

ROOT = 32
_SAFETY = 0.8
FLOOR = 1e-150  # per-capita rates are evaluated at no smaller density

# Rows of the work array. After STATE come n rows each of the state, the peak of its size, and the last stage;
# then the parameters and the step's own scratch.
TIME, END, STEP, TOLERANCE, TROUBLE, STIFF, STATE = range(7)


def _combine(weights: Any, vectors: Sequence[Vector]) -> Vector:
    return reduce(add, [float(weight) * vector for weight, vector in zip(weights, vectors, strict=False) if weight])


def _hoist(e: sp.Expr, x: Sequence[sp.Symbol], constants: dict[sp.Expr, sp.Symbol]) -> sp.Expr:
    """``e`` with a symbol for each part that depends on parameters alone."""
    if e.is_number or e in x:
        return e
    if not e.has(*x):
        return constants.setdefault(e, sp.Symbol(f"@{len(constants)}"))
    parts = e.args
    if e.is_Add or e.is_Mul:
        parts = (e.func(*(a for a in parts if not a.has(*x))), *(a for a in parts if a.has(*x)))
    return e.func(*(_hoist(part, x, constants) for part in parts))


def _delicate(system: CompiledSystem) -> set[sp.Symbol]:
    """Variables whose size matters to a rate however small they are, as in ``log(x)`` or ``x/(x + y)``."""
    parts = set().union(*(rate.atoms(sp.Pow, sp.log) for rate in system.symbolic.g))
    bases = [e.args[0] for e in parts if not (e.is_Pow and e.exp.is_Number and e.exp >= 0.25)]
    return set().union(*(e.free_symbols for e in bases if e.xreplace(dict.fromkeys(system.symbolic.x, sp.S.Zero)) == 0))


class Stepper:
    """A system's compiled code, which acts on a work array with a number of ``rows``.

    The function at ``prepare`` works out all that depends on parameters alone; the one at ``step`` tries one step.
    """

    def __init__(self, system: CompiledSystem) -> None:
        self.system, n = system, system.n
        self.constants: dict[sp.Expr, sp.Symbol] = {}
        self.outputs = [
            _hoist(e, system.symbolic.x, self.constants) for e in (*system.symbolic.g, *system.symbolic.margins)
        ]
        self.peak, self.stage, self.parameters = STATE + n, STATE + 2 * n, STATE + 3 * n
        self.hoisted = self.parameters + len(system.symbolic.p)
        first = self.hoisted + len(self.constants)
        self.slopes = [first + stage * len(self.outputs) for stage in range(DOP853.n_stages)]
        self.rows = self.slopes[-1] + len(self.outputs)

        self._program = Program()
        rates = Function(self._program, "rates")
        self._write_rates(rates)
        self._write_prepare(Function(self._program, "prepare"))
        self._write_step(Function(self._program, "step"), rates)
        self.prepare, self.step = self._program.compile("prepare", "step")

    def _write_rates(self, f: Function) -> None:
        """The slopes, less the factor 1/ROOT, and the domain's margins, at the current stage."""
        exact = {symbol: f.load(self.hoisted + k) for k, symbol in enumerate(self.constants.values())}
        floored, state = dict(exact), [f.load(self.stage + i) for i in range(self.system.n)]
        for x, w, rooted in zip(self.system.symbolic.x, state, self.system.invariant, strict=True):
            floored[x] = power(larger(FLOOR ** (1 / ROOT), w), ROOT) if rooted else w
            exact[x] = power(w, ROOT) if rooted else w  # an absent species must not seed another
        for i, output in enumerate(self.outputs):
            rooted = i < len(state) and self.system.invariant[i]
            f.store(i, evaluate(output, floored, f) * state[i] if rooted else evaluate(output, exact, f), argument=1)

    def _write_prepare(self, f: Function) -> None:
        rows, constants = (
            {symbol: self.parameters + k for k, symbol in enumerate(self.system.symbolic.p)},
            list(self.constants),
        )
        for first in range(0, len(constants), 12):
            part = Function(f.program, f"constants{first}")  # short functions compile far sooner than a long one
            for k, constant in enumerate(constants[first : first + 12], first):
                known = {symbol: part.load(rows[symbol]) for symbol in constant.free_symbols}
                part.store(self.hoisted + k, evaluate(constant, known, part))
            f.call(part, 0)

    def _slopes(self, f: Function, i: int) -> list[Vector]:
        return [f.load(row + i) for row in self.slopes]

    def _choose_step(self, f: Function, rates: Function) -> Vector:
        """Evaluate the first stage, and return the step to try. On the way, count the signs of stiffness."""
        species, rooted = range(self.system.n), self.system.invariant
        gaps = [f.load(STATE + i) - f.load(self.stage + i) for i in species]
        earlier = [f.load(self.slopes[0] + i) for i in species]
        for i in species:
            f.store(self.stage + i, f.load(STATE + i))
        f.call(rates, self.slopes[0])
        speed = fading = bend = change = distance = f.constant(0)
        for i in species:
            w, first, last = abs(f.load(STATE + i)), f.load(self.slopes[0] + i), f.load(self.slopes[-1] + i)
            weight, matters = 1 / (w + f.load(self.peak + i) + 1e-300), w > (1e-20 ** (1 / ROOT) if rooted[i] else 0)
            fading += matters.choose(0, abs(first) * weight)
            weight = matters.choose(weight, 0)
            speed, bend = speed + abs(first) * weight, bend + abs(first - earlier[i]) * weight
            # The last stage of the previous step lies close to this state, which gives the fastest rate for nothing.
            change += abs(first - last) * weight
            distance += abs(gaps[i]) * weight * (ROOT if rooted[i] else 1)
        h = (f.load(STEP) > 0).choose(f.load(STEP), (speed > 0).choose(0.2 / speed, 1))
        # Steps are held back by stability; or by a fast mode that is not itself the motion; or by a faded species.
        stiff = h * change > (bend < 0.1 * speed).choose(1.5, 4) * distance
        idle = (h * fading > 1) & (speed > 0) & (h * speed < 1e-4)
        f.store(STIFF, f.load(STIFF) + stiff.choose(1, idle.choose(1, 0)))
        return h

    def _advance(self, f: Function, i: int, weights: Any) -> Vector:
        h = f.load(STEP) * (1 / ROOT) if self.system.invariant[i] else f.load(STEP)
        return h * _combine(weights, self._slopes(f, i)) + f.load(STATE + i)

    def _write_step(self, f: Function, rates: Function) -> None:
        species, rooted, wanted = range(self.system.n), self.system.invariant, self._choose_step(f, rates)
        h = smaller(f.load(END) - f.load(TIME), wanted)
        f.store(STEP, h)
        for stage in range(1, DOP853.n_stages):
            part = Function(f.program, f"stage{stage}")
            for i in species:
                part.store(self.stage + i, self._advance(part, i, DOP853.A[stage]))
            f.call(part, 0)
            f.call(rates, self.slopes[stage])

        new, squared = [], f.constant(0)
        for i in species:
            w, k = f.load(STATE + i), self._slopes(f, i)
            new.append(self._advance(f, i, DOP853.B))
            size = w if rooted[i] else larger(abs(new[i]), abs(w) + f.load(self.peak + i))
            scale = h / (size * f.load(TOLERANCE) + 1e-300)
            # The method's two estimates are combined for each species alone. Were they summed first, as is usual, a
            # fading species would hide the errors of the others a hundredfold.
            fifth, third = (power(_combine(weights, k) * scale, 2) for weights in (DOP853.E5, 0.1 * DOP853.E3))
            squared += fifth * fifth / (fifth + third + 1e-300)
        safe, accurate = self._is_safe(f, new), squared <= 1
        accept = accurate & safe
        f.store(TROUBLE, safe.choose(0, accurate.choose(1, f.load(TROUBLE))))
        f.store(TIME, accept.choose((h < wanted).choose(f.load(END), f.load(TIME) + h), f.load(TIME)))
        for i in species:
            f.store(STATE + i, accept.choose(new[i], f.load(STATE + i)))
            if not self.system.density[i]:  # a signed variable passes through zero, where accuracy cannot be relative
                f.store(self.peak + i, larger(1e-3 * abs(f.load(STATE + i)), f.load(self.peak + i)))

        # A float's bits are nearly its logarithm, so shifting them takes the 16th root to within a few per cent.
        root = squared.on_bits(("lshr", 4), ("xor", -1), ("add", ONE_BITS + (ONE_BITS >> 4)))
        factor = (squared < math.inf).choose(smaller(4.0, larger(0.2, _SAFETY * root)), 0.2)
        f.store(STEP, (h > 0).choose(h * factor, wanted))

    def _is_safe(self, f: Function, new: Sequence[Vector]) -> Vector:
        """Whether the step stayed clear of everything that needs the scalar solver's care."""
        system, delicate, safe = self.system, _delicate(self.system), f.load(TROUBLE) < 1
        for x, w, rooted, density in zip(system.symbolic.x, new, system.invariant, system.density, strict=True):
            safe &= abs(w) < (1e300 ** (1 / ROOT) if rooted else 1e300)
            if density:
                safe &= w >= 0
            if rooted and x in delicate:
                safe &= (w > 0).choose(w, 1) > FLOOR ** (1 / ROOT)
        for i in range(system.n, len(self.outputs)):  # keep far enough from the edge not to graze it unseen
            least, most = (reduce(pick, self._slopes(f, i)) for pick in (smaller, larger))
            safe &= least > 0.25 * (most - least)
        return safe


_steppers: dict[CompiledSystem, Stepper | None] = {}
_compiling = threading.Lock()


def stepper(system: CompiledSystem) -> Stepper | None:
    """The system's step, or None if its trajectories must be followed one at a time.

    That is expected of a system that is too large or has a function that the lanes lack. Any other cause is a warning,
    given once for the system.
    """
    with _compiling:
        if system not in _steppers:
            try:
                _steppers[system] = None if system.large or system.n > 40 else Stepper(system)
            except MissingFunctionError:
                _steppers[system] = None
            except Exception as error:  # LLVM on an unfamiliar machine may fail in any way
                _steppers[system] = None
                warnings.warn(
                    f"The vector step could not be built ({type(error).__name__}: {error}). Trajectories are followed "
                    "one at a time instead, which is as accurate but tens of times slower.",
                    RuntimeWarning,
                    stacklevel=1,
                )
        return _steppers[system]
