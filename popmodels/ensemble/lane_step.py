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
from typing import Any, NamedTuple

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
from popmodels.model.coordinates import ROOT_DEGREE
from popmodels.model.pace import GRAIN, SHORT, pace
from popmodels.model.system import TINY
from popmodels.solve.workspace import SAFETY

# The size of the code.
_MOST_VARIABLES = 40  # the step is written out in full, and beyond this it takes too long to compile
_CONSTANTS_AT_ONCE = 12  # in one function, since several short ones compile far sooner than a long one

# The error and the step.
_NONZERO = 1e-300  # is added to divisors, since lanes cannot branch round 0/0
_OF_PEAK = 1e-3  # a signed variable passes through zero, where this share of its peak sets the scale
_NO_DRAIN = 1e-3  # a smaller fall, as a share of a density, limits no step; and its powers would be slow denormals
_FIRST_STEP = 0.2  # of the shortest time scale at the start; a rejection costs little here
_MOST_SHRINKING, _MOST_GROWTH = 0.2, 4.0  # of the step at one time, since the estimate holds only near this step

# Signs that the scalar solver would do better. They were found by trial: leaving the lanes must save many steps.
FADED = 1e-20  # a density below this is taken to be no part of the motion
_UNSTABLE = 4.0  # a step times the fastest rate that nears the method's stability limit, which is about 6
_HAMPERING = 1.5  # a lower one is a sign too if the fast mode is not itself the motion,
_STRAIGHT = 0.1  # which shows in rates that change by less than this share in a step
_IDLE = 1e-4  # a step that moves the others by less than this share is held back by a faded density

# What the lanes leave to the scalar solver's care.
LEAST_FED = 1e-200  # a density with an inflow is about to underflow, with room for the products that it is in
_LARGEST = 1e300  # a value beyond this is about to overflow
_LEAST_DELICATE = 1e-75  # where a density with an inflow is in a ratio, so that its fourth power does not underflow
_SLIGHT_DIP = (
    1e-3  # the stages of a density that leaves zero may fall by this share of their rise, from their own error
)
_CLEARANCE = 0.25  # a margin must exceed this share of its range over the stages, or it could dip unseen between them

# Roots of the above, as the lanes carry them.
_TINY_ROOT, _FADED_ROOT, _LARGEST_ROOT = (x ** (1 / ROOT_DEGREE) for x in (TINY, FADED, _LARGEST))

# Rows of the work array. After STATE come n rows each of the state, the peak of its size, the last stage, and the
# relative rate before the last step; then the parameters and the step's own scratch.
# WARY is 1 where a parameter of zero makes more densities delicate.
TIME, END, STEP, TOLERANCE, TROUBLE, STIFF, WARY, STATE = range(8)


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


class _Motion(NamedTuple):
    """Sums over the variables at the start of a step, each term relative to its variable's size."""

    speed: Vector  # of the rates, without the faded densities
    fading: Vector  # of the rates of those
    bend: Vector  # of the change in the rates over the last step
    # The last stage of that step lies close to this state, so the ratio of these two is the fastest rate.
    change: Vector  # of the difference in the rates there
    distance: Vector  # of the difference in the state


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
        self.peak, self.stage, self.rate, self.parameters = (STATE + k * n for k in range(1, 5))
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
        """The slopes, less the factor 1/ROOT_DEGREE, and the domain's margins, at the current stage."""
        exact = {symbol: f.load(self.hoisted + k) for k, symbol in enumerate(self.constants.values())}
        floored, state = dict(exact), [f.load(self.stage + i) for i in range(self.system.n)]
        for x, w, rooted in zip(self.system.symbolic.x, state, self.system.invariant, strict=True):
            floored[x] = power(larger(_TINY_ROOT, w), ROOT_DEGREE) if rooted else w
            exact[x] = power(w, ROOT_DEGREE) if rooted else w  # an absent species must not seed another
        for i, output in enumerate(self.outputs):
            rooted = i < len(state) and self.system.invariant[i]
            f.store(i, evaluate(output, floored, f) * state[i] if rooted else evaluate(output, exact, f), argument=1)

    def _write_prepare(self, f: Function) -> None:
        rows = {symbol: self.parameters + k for k, symbol in enumerate(self.system.symbolic.p)}
        constants = list(self.constants)
        for first in range(0, len(constants), _CONSTANTS_AT_ONCE):
            part = Function(f.program, f"constants{first}")
            for k, constant in enumerate(constants[first : first + _CONSTANTS_AT_ONCE], first):
                known = {
                    symbol: part.load(rows[symbol]) for symbol in sorted(constant.free_symbols, key=rows.__getitem__)
                }
                part.store(self.hoisted + k, evaluate(constant, known, part))
            f.call(part, 0)

    def _write_step(self, f: Function, rates: Function) -> None:
        """Try a step. Lanes in which it is accurate and safe move on, and all get their next step."""
        variables = range(self.system.n)
        wanted = self._choose_step(f, self._first_stage(f, rates))
        allowed, hop = self._heed_clock(f, wanted)
        h = smaller(f.load(END) - f.load(TIME), allowed)
        f.store(STEP, h)
        for stage in range(1, DOP853.n_stages):
            part = Function(f.program, f"stage{stage}")
            for i in variables:
                part.store(self.stage + i, self._state_after(part, i, DOP853.A[stage]))
            f.call(part, 0)
            f.call(rates, self.slopes[stage])

        new, squared = [], f.constant(0)
        for i in variables:
            new.append(self._state_after(f, i, DOP853.B))
            squared += self._squared_error(f, i, new[i], h)
            if self.system.density[i] and not self.system.invariant[i]:
                squared += self._squared_drain(f, i, h)
        safe, accurate = self._is_safe(f, new), squared <= 1
        accept = accurate & safe
        f.store(TROUBLE, safe.choose(0, accurate.choose(1, f.load(TROUBLE))))
        f.store(TIME, accept.choose((h < allowed).choose(f.load(END), f.load(TIME) + h), f.load(TIME)))
        for i in variables:
            f.store(STATE + i, accept.choose(new[i], f.load(STATE + i)))
            if not self.system.density[i]:
                f.store(self.peak + i, larger(_OF_PEAK * abs(f.load(STATE + i)), f.load(self.peak + i)))
        following = h * _growth(squared)
        if hop:
            following = (accept & (allowed < wanted)).choose(larger(wanted, following), following)
            f.store(TIME, smaller(f.load(END), f.load(TIME) + hop))
            for i in self.system.clock:
                f.store(STATE + i, f.load(STATE + i) + hop * f.load(self.slopes[0] + i))
        f.store(STEP, (h > 0).choose(following, wanted))

    def _heed_clock(self, f: Function, wanted: Vector) -> tuple[Vector, Vector | None]:
        """The step that the clock allows, and how far the clock hops in place of a step; see `model.pace`."""
        if not (bound := pace(self.system.symbolic)):
            return wanted, None
        rows, t = {"x": STATE, "p": self.parameters}, f.load(TIME)
        known: dict[sp.Basic, Vector] = {s: f.load(rows[array] + k) for s, (array, k) in bound.places.items()}
        reach = 1 / (evaluate(bound.formula, known, f) + _NONZERO)
        grain = GRAIN * larger(larger(abs(f.load(STATE + self.system.clock[0])), t), smaller(1, f.load(END)))
        hopping = reach < 2 * grain
        hop = (hopping & (t < f.load(END))).choose((t + 3 * grain) - t, 0)
        return hopping.choose(0, smaller(SHORT * reach - grain, wanted)), hop

    def _least_size(self, f: Function, i: int) -> Vector:
        """What is added to the size of variable ``i``. A clock starts at zero, which says nothing of its scale."""
        return f.constant(1) if i in self.system.clock else f.load(self.peak + i)

    def _first_stage(self, f: Function, rates: Function) -> _Motion:
        """Evaluate the rates at the state, and compare them with what the last step left behind."""
        variables = range(self.system.n)
        gaps = [f.load(STATE + i) - f.load(self.stage + i) for i in variables]
        earlier = [f.load(self.slopes[0] + i) for i in variables]
        for i in variables:
            f.store(self.stage + i, f.load(STATE + i))
        f.call(rates, self.slopes[0])

        speed = fading = bend = change = distance = f.constant(0)
        for i, rooted in enumerate(self.system.invariant):
            w, first, last = abs(f.load(STATE + i)), f.load(self.slopes[0] + i), f.load(self.slopes[-1] + i)
            weight = 1 / (w + self._least_size(f, i) + _NONZERO)
            f.store(self.rate + i, first * weight)
            matters = w > (_FADED_ROOT if rooted else 0)
            fading += matters.choose(0, abs(first) * weight)
            weight = matters.choose(weight, 0)
            speed += abs(first) * weight
            bend += abs(first - earlier[i]) * weight
            change += abs(first - last) * weight
            distance += abs(gaps[i]) * weight * (ROOT_DEGREE if rooted else 1)
        return _Motion(speed, fading, bend, change, distance)

    def _choose_step(self, f: Function, motion: _Motion) -> Vector:
        """The step to try. If something other than accuracy holds it back, that is counted in the row STIFF."""
        speed, fading, bend, change, distance = motion
        h = (f.load(STEP) > 0).choose(f.load(STEP), (speed > 0).choose(_FIRST_STEP / speed, 1))
        stiff = h * change > (bend < _STRAIGHT * speed).choose(_HAMPERING, _UNSTABLE) * distance
        idle = (h * fading > 1) & (speed > 0) & (h * speed < _IDLE)
        f.store(STIFF, f.load(STIFF) + stiff.choose(1, idle.choose(1, 0)))
        return h

    def _slopes(self, f: Function, i: int) -> list[Vector]:
        return [f.load(row + i) for row in self.slopes]

    def _state_after(self, f: Function, i: int, weights: Any) -> Vector:
        """Variable ``i`` after the step with one row of the tableau."""
        h = f.load(STEP) * (1 / ROOT_DEGREE) if self.system.invariant[i] else f.load(STEP)
        return h * _combine(weights, self._slopes(f, i)) + f.load(STATE + i)

    def _squared_error(self, f: Function, i: int, new: Vector, h: Vector) -> Vector:
        """The square of the error in variable ``i``, in units of what is allowed.

        The method's two estimates are combined for each variable alone. Were they summed first, as is usual, a fading
        species would hide the errors of the others a hundredfold.
        """
        w, slopes = f.load(STATE + i), self._slopes(f, i)
        size = w if self.system.invariant[i] else larger(abs(new), abs(w) + self._least_size(f, i))
        scale = h / (size * f.load(TOLERANCE) + _NONZERO)
        fifth, third = (power(_combine(weights, slopes) * scale, 2) for weights in (DOP853.E5, 0.1 * DOP853.E3))
        return fifth * fifth / (fifth + third + _NONZERO)

    def _squared_drain(self, f: Function, i: int, h: Vector) -> Vector:
        """Like a squared error, but over 1 if density ``i`` could reach zero unseen within the step.

        Accuracy alone sets no limit to a step where the solution is a polynomial.
        """
        w = f.load(STATE + i)
        drained = larger(_NO_DRAIN, -h * reduce(smaller, self._slopes(f, i)) / w)
        return (w > 0).choose(power(smaller(1 / _MOST_SHRINKING, drained), 16), 0)

    def _is_safe(self, f: Function, new: Sequence[Vector]) -> Vector:
        """Whether the step stayed clear of everything that needs the scalar solver's care."""
        system, safe = self.system, f.load(TROUBLE) < 1
        roots = {system.symbolic.x[i]: (w > 0).choose(w, 1) for i, w in enumerate(new) if system.invariant[i]}
        for i, w in enumerate(new):
            rooted, delicate = system.invariant[i], system.delicate[i]
            safe &= abs(w) < (_LARGEST_ROOT if rooted else _LARGEST)
            if system.density[i]:
                safe &= w >= 0
            if rooted:
                safe &= roots[system.symbolic.x[i]] > (_TINY_ROOT if delicate else _TINY_ROOT * f.load(WARY))
            if system.density[i] and not rooted:
                old, least, most = f.load(STATE + i), *(reduce(pick, self._slopes(f, i)) for pick in (smaller, larger))
                safe &= (w > 0).choose((w < old).choose(w, 1), 1) > (_LEAST_DELICATE if delicate else LEAST_FED)
                if sources := [root for x, root in roots.items() if system.symbolic.g[i].has(x)]:
                    safe &= (w > LEAST_FED).choose(1, reduce(smaller, sources)) > _TINY_ROOT  # or its inflow underflows
                safe &= (old > 0).choose(0, least + _SLIGHT_DIP * most) >= 0
        for i in range(system.n, len(self.outputs)):  # the domain's margins
            least, most = (reduce(pick, self._slopes(f, i)) for pick in (smaller, larger))
            safe &= least > _CLEARANCE * (most - least)
        return safe


def _growth(squared: Vector) -> Vector:
    """By how much to change the step, from the square of its error, which goes as the step's 16th power."""
    # A float's bits are nearly its logarithm, so shifting and negating them gives the power -1/16 to a few per cent.
    root = squared.on_bits(("lshr", 4), ("xor", -1), ("add", ONE_BITS + (ONE_BITS >> 4)))
    return (squared < math.inf).choose(smaller(_MOST_GROWTH, larger(_MOST_SHRINKING, SAFETY * root)), _MOST_SHRINKING)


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
                _steppers[system] = None if system.large or system.n > _MOST_VARIABLES else Stepper(system)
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
