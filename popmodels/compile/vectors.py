"""Arithmetic on many trajectories at once.

A ``Vector`` stands for one number in each of ``LANES`` trajectories. Calculating with it emits LLVM vector
instructions, so plain Python code, run once, becomes a compiled function without loops or branches. Every lane
undergoes the same operations, which is why a trajectory's result cannot depend on its lane or its neighbours.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from functools import cache, partialmethod, reduce
from typing import Any

import numpy as np
import sympy as sp
from llvmlite import binding, ir
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numpy.polynomial import Chebyshev, Polynomial

from popmodels.compile.cache import cache_directory, fingerprint, load, save
from popmodels.compile.notice import compiling

LANES = 16  # several registers' worth, so that the processor always has independent work

# The elementary functions reduce their argument to a short range. Each is given here as its ends, and the number of
# terms with which a polynomial is right to rounding there.
_EXP_SERIES = (-0.35, 0.35, 10)  # just over log(2)/2 each way
_LOG_SERIES = (0, 0.03, 8)  # the square of (m - 1)/(m + 1), for a mantissa m up to sqrt(2)
_ATAN_SERIES = (0, 0.172, 12)  # the square of tan(pi/8)
_EXP_LOWEST, _EXP_HIGHEST = -709.1, 710.0  # at these arguments the power of two becomes zero and infinity
_LEAST_NORMAL = 2.3e-308  # below this a float's bits do not hold its exponent, and its logarithm is taken as -inf
_TANH_FLAT = 40.0  # from this value of 2x on, tanh(x) rounds to 1

_DOUBLE = ir.DoubleType()
_FLOATS, _BITS = ir.VectorType(_DOUBLE, LANES), ir.VectorType(ir.IntType(64), LANES)


class MissingFunctionError(Exception):
    """An expression has a function that is not in `FUNCTIONS`."""


class Vector:
    """A float or a truth value in each lane."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value

    def emit(self, instruction: str, *operands: Any, **options: Any) -> Vector:
        """The result of an LLVM instruction on vectors, plain numbers and literal arguments."""
        values = [v.value if isinstance(v, Vector) else v if isinstance(v, str) else _splat(v) for v in operands]
        return Vector(self.builder, getattr(self.builder, instruction)(*values, **options))

    def _arithmetic(self, instruction: str, swap: bool, other: Any) -> Vector:
        return self.emit(instruction, *((other, self) if swap else (self, other)), flags=["contract"])

    def _compare(self, relation: str, other: Any) -> Vector:
        return self.emit("fcmp_ordered", relation, self, other)

    __add__ = __radd__ = partialmethod(_arithmetic, "fadd", False)
    __mul__ = __rmul__ = partialmethod(_arithmetic, "fmul", False)
    __sub__, __rsub__ = partialmethod(_arithmetic, "fsub", False), partialmethod(_arithmetic, "fsub", True)
    __truediv__, __rtruediv__ = partialmethod(_arithmetic, "fdiv", False), partialmethod(_arithmetic, "fdiv", True)
    __lt__, __le__ = partialmethod(_compare, "<"), partialmethod(_compare, "<=")
    __gt__, __ge__ = partialmethod(_compare, ">"), partialmethod(_compare, ">=")

    def __neg__(self) -> Vector:
        return self.emit("fneg", self)

    def __abs__(self) -> Vector:
        return self.apply("fabs")

    def __and__(self, other: Vector) -> Vector:
        return self.emit("and_", self, other)

    def choose(self, yes: Any, no: Any) -> Vector:
        """``yes`` in the lanes where this is true, else ``no``."""
        return self.emit("select", self, yes, no)

    def apply(self, name: str) -> Vector:
        """One of LLVM's own functions of one argument."""
        function = self.builder.module.declare_intrinsic(
            f"llvm.{name}.v{LANES}f64", fnty=ir.FunctionType(_FLOATS, [_FLOATS])
        )
        return Vector(self.builder, self.builder.call(function, [self.value]))

    def on_bits(self, *steps: tuple[str, int]) -> Vector:
        """Integer instructions, each with its second operand, applied in turn to the bits of the floats."""
        bits = self.builder.bitcast(self.value, _BITS)
        for instruction, operand in steps:
            bits = getattr(self.builder, instruction)(bits, ir.Constant(_BITS, [operand] * LANES))
        return Vector(self.builder, self.builder.bitcast(bits, _FLOATS))


@cache
def _splat(number: float) -> ir.Value:
    return ir.Constant(_FLOATS, [float(number)] * LANES)


class Function:
    """A function under construction. It works on one array of floats, which has a column for each lane."""

    def __init__(self, program: Program, name: str) -> None:
        # Three pointers make it callable like any kernel; only the first is the work array.
        signature = ir.FunctionType(ir.VoidType(), [_FLOATS.as_pointer()] * 3)
        self.program, self.function = program, ir.Function(program.module, signature, name)
        self.builder = ir.IRBuilder(self.function.append_basic_block())
        self.builder.position_before(self.builder.ret_void())

    def _row(self, row: int, argument: int = 0) -> ir.Value:
        return self.builder.gep(self.function.args[argument], [ir.IntType(64)(row)])

    def load(self, row: int, argument: int = 0) -> Vector:
        return Vector(self.builder, self.builder.load(self._row(row, argument), align=8))

    def store(self, row: int, vector: Vector, argument: int = 0) -> None:
        self.builder.store(vector.value, self._row(row, argument), align=8)

    def constant(self, number: float) -> Vector:
        return Vector(self.builder, _splat(number))

    def call(self, other: Function, row: int) -> None:
        """Call ``other`` on the work array, with its second argument pointing at ``row``."""
        self.builder.call(other.function, [self._row(0), self._row(row), self._row(0)])


class Program:
    """Functions that may call one another and are compiled together. Their code lives as long as this object."""

    def __init__(self) -> None:
        self.module = ir.Module()

    @global_compiler_lock
    def compile(self, *names: str) -> list[int]:
        """Make machine code or load it from the disk cache, and return the addresses of the named functions."""
        # The processor as numba sees it: that heeds NUMBA_CPU_NAME and NUMBA_CPU_FEATURES, and does without the list
        # of features where LLVM cannot read it, as on Apple Silicon.
        triple, cpu, features = cpu_target.target_context.codegen().magic_tuple()
        machine = binding.Target.from_triple(triple).create_target_machine(cpu=cpu, features=features, jit=True)
        text = str(self.module)
        path = cache_directory() / f"vectors-{fingerprint(text, triple, cpu, features, binding.llvm_version_info)}.bin"
        self._engine = binding.create_mcjit_compiler(binding.parse_assembly(text), machine)
        stored = load(path)
        self._engine.set_object_cache(lambda _, code: save(path, code), lambda _: stored)
        with compiling() if stored is None else contextlib.nullcontext():
            self._engine.finalize_object()
        return [self._engine.get_function_address(name) for name in names]


def larger(a: Any, b: Vector) -> Vector:
    """The larger of two; ``b`` if either is NaN."""
    return (b < a).choose(a, b)


def smaller(a: Any, b: Vector) -> Vector:
    """The smaller of two; ``b`` if either is NaN."""
    return (b > a).choose(a, b)


def power(x: Vector, exponent: int) -> Vector:
    """A positive whole power, by repeated squaring."""
    if exponent == 1:
        return x
    return power(x * x, exponent // 2) * x if exponent % 2 else power(x * x, exponent // 2)


@cache
def _economised(taylor: tuple[float, ...], low: float, high: float, terms: int) -> list[Any]:
    series = Polynomial(taylor).convert(kind=Chebyshev, domain=(low, high))
    return series.truncate(terms).convert(kind=Polynomial).coef.tolist()


def _series(x: Vector, coefficient: Callable[[int], float], low: float, high: float, terms: int) -> Vector:
    """A power series on [low, high], by the best polynomial with that many terms, in two independent halves."""
    fitted, square = _economised(tuple(map(coefficient, range(2 * terms))), low, high, terms), x * x
    even, odd = (reduce(lambda total, c: total * square + c, fitted[k::2][::-1]) for k in (0, 1))  # type: ignore
    return odd * x + even


_WHOLE = 1.5 * 2**52  # adding this rounds to a whole number, which then stands in the lowest bits
_LN2_HEAD, _LN2_TAIL = 0.693359375, float(sp.log(2).evalf(30) - sp.Rational(355, 512))
_ROOT_HALF_BITS, ONE_BITS = (int(np.float64(v).view(np.int64)) for v in (math.sqrt(0.5), 1))


def _exp(x: Vector, minus: int = 0) -> Vector:
    """``exp(x) - minus``, for ``minus`` 0 or 1, as ``2**k * exp(r)`` with a whole ``k`` and a small ``r``."""
    x = smaller(_EXP_HIGHEST, larger(_EXP_LOWEST, x))
    shifted = x * (1 / math.log(2)) + _WHOLE
    k, scale = shifted - _WHOLE, shifted.on_bits(("add", 1023), ("shl", 52))
    r = x - k * _LN2_HEAD - k * _LN2_TAIL
    excess = r * r * _series(r, lambda j: 1 / math.factorial(j + 2), *_EXP_SERIES) + r
    return scale * excess + (scale - 1) if minus else scale * (excess + 1)


def _log(x: Vector) -> Vector:
    """``k*log(2) + 2*atanh(s)``, where ``x = 2**k * mantissa``."""
    shift = ("add", ONE_BITS - _ROOT_HALF_BITS)  # so that the mantissa lies between sqrt(1/2) and sqrt(2)
    k = x.on_bits(shift, ("lshr", 52), ("or_", (1023 + 52) << 52)) - (2.0**52 + 1023)
    mantissa = x.on_bits(shift, ("and_", 2**52 - 1), ("add", _ROOT_HALF_BITS))
    s = (mantissa - 1) / (mantissa + 1)
    value = k * math.log(2) + s * _series(s * s, lambda j: 2 / (2 * j + 1), *_LOG_SERIES)
    return ((x >= _LEAST_NORMAL) & (x < math.inf)).choose(value, (x >= 0).choose((x - 1) * math.inf, math.nan))


def _log1p(x: Vector) -> Vector:
    rounded = x + 1
    return _log(rounded) + (x - (rounded - 1)) / rounded


def _atan(y: Vector, x: Any = 1.0) -> Vector:
    """The angle of (x, y) for x >= 0, measured from the nearest multiple of pi/4."""
    a = abs(y)
    high, middle = a > (math.sqrt(2) + 1) * x, a > (math.sqrt(2) - 1) * x
    t = high.choose(-x, middle.choose(a - x, a)) / high.choose(a, middle.choose(a + x, x))
    series = _series(t * t, lambda j: (-1) ** j / (2 * j + 1), *_ATAN_SERIES)
    angle = t * series + high.choose(math.pi / 2, middle.choose(math.pi / 4, 0))
    return (y < 0).choose(-angle, angle)


def _atan2(y: Vector, x: Vector) -> Vector:
    angle = _atan(y, abs(x))
    return (x < 0).choose((y < 0).choose(-math.pi, math.pi) - angle, (abs(x) + abs(y) <= 0).choose(0, angle))


def _asec1p(z: Vector) -> Vector:
    angle = _atan((z * (z + 2)).apply("sqrt"))
    return (z < -1).choose(math.pi - angle, angle)


def _tanh(x: Vector) -> Vector:
    excess = _exp(smaller(_TANH_FLAT, 2 * x), minus=1)
    return excess / (excess + 2)


# By SymPy's names. A model with any other function is integrated one trajectory at a time.
FUNCTIONS: dict[str, Callable[..., Vector]] = {
    "exp": _exp,
    "expm1": lambda x: _exp(x, minus=1),
    "log": _log,
    "log1p": _log1p,
    "sin": lambda x: x.apply("sin"),
    "cos": lambda x: x.apply("cos"),
    "tan": lambda x: x.apply("sin") / x.apply("cos"),
    "sinh": lambda x: 0.5 * (_exp(x, minus=1) - _exp(-x, minus=1)),
    "cosh": lambda x: 0.5 * (_exp(x) + _exp(-x)),
    "tanh": _tanh,
    "atan": _atan,
    "atan2": _atan2,
    "asin": lambda x: _atan(x, ((1 - x) * (1 + x)).apply("sqrt")),
    "acos": lambda x: 2 * _atan((1 - x).apply("sqrt"), (1 + x).apply("sqrt")),
    "asec": lambda x: _asec1p(x - 1),
    "asec1p": _asec1p,
    "choose": lambda test, yes, no: (test > 0).choose(yes, no),
    "maximum": lambda *xs: reduce(larger, xs),
    "floor": lambda x: x.apply("floor"),
    "absolute": abs,
    "Abs": abs,
}


def evaluate(expression: sp.Basic, known: dict[sp.Basic, Vector], function: Function) -> Vector:
    """Emit a SymPy expression. ``known`` holds its symbols, and collects the parts so that none is emitted twice."""

    def of(e: sp.Basic) -> Vector:
        if e not in known:
            known[e] = function.constant(float(e)) if e.is_number else compound(e)
        return known[e]

    def compound(e: sp.Basic) -> Vector:
        if e.is_Add:
            return reduce(lambda a, b: a + b, map(of, e.args))
        if e.is_Pow and e.exp.is_Number and e.exp < 0:
            return 1 / of(e.base**-e.exp)
        if e.is_Mul:
            return reduce(lambda a, b: a * b, map(of, e.args))
        if e.is_Pow:
            for root in (1, 2):
                if e.exp.is_Number and float(root * e.exp).is_integer():
                    return power(of(e.base) if root == 1 else of(e.base).apply("sqrt"), int(root * e.exp))
            return _exp(of(e.exp) * of(sp.log(e.base, evaluate=False)))
        if type(e).__name__ not in FUNCTIONS:
            raise MissingFunctionError(type(e).__name__)
        return FUNCTIONS[type(e).__name__](*map(of, e.args))

    return of(expression)
