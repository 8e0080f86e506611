"""The rates in extended range, for densities too small for a float or for their own powers.

Each part of an expression is a pair: a mantissa and a scale, which stand for ``mantissa * exp(scale)``. Products add
their scales, a sum takes the largest scale among its terms, and a function of a tiny argument is its leading power.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import sympy as sp
from sympy.codegen.cfunctions import expm1, log1p

from popmodels.compile.assembly import assemble
from popmodels.compile.kernels import Kernel
from popmodels.model.functions import absolute, asec1p, choose, matmul, maximum
from popmodels.model.printing import statements
from popmodels.model.system import System

INFINITESIMAL = -1e200  # a scale from here down stands for a limit at zero; no trough comes near it
_SMALL = 1e-20  # below this a function equals its leading power to rounding
_LOW_POWER = 4  # up to this power a mantissa stays within the range of floats
_WEAK_POWER = 0.25  # a lower power of a tiny density is no longer far below rounding

_SLOPES_AT_ZERO = {
    **dict.fromkeys([expm1, log1p, sp.sin, sp.tan, sp.asin, sp.atan, sp.sinh, sp.tanh, sp.asinh, sp.atanh], 1.0),
    sp.erf: 2 / math.sqrt(math.pi),
}
_RECIPROCALS = {sp.csc: sp.sin, sp.cot: sp.tan, sp.csch: sp.sinh, sp.coth: sp.tanh}
_UNSCALED = "0.0"


@functools.lru_cache(maxsize=1024)
def delicate_variables(system: System, zeros: tuple[sp.Symbol, ...] = ()) -> tuple[bool, ...]:
    """For each variable, whether its size matters to a rate however small it is, as in ``log(x)`` or ``x/(x + y)``.

    The parameters ``zeros`` are taken as zero, which may make a ratio of ``x/(h + x + y)``.
    """
    x, found = system.blocks.x, set[sp.Symbol]()
    for rate in system.blocks.g:
        for e in rate.atoms(sp.Pow, sp.log, choose, sp.atan2, *_RECIPROCALS):
            if not (e.is_Pow and e.exp.is_Number and e.exp >= _WEAK_POWER):
                parts = [a.replace(matmul, lambda _, v: v) for a in e.args[: 2 if e.func is sp.atan2 else 1]]
                if all(part.xreplace(dict.fromkeys(x + zeros, sp.S.Zero)) == 0 for part in parts):
                    found.update(*(part.free_symbols for part in parts))
    return tuple(v in found for v in x for _ in system.groups.get(v.name, [v]))


def deep_kernel(system: System) -> Kernel:
    """The rates ``g``. The state and the result each hold all mantissas, and then all scales."""
    writer = _PairWriter(system.x, system.p)
    mantissas, scales = zip(*map(writer.pair, system.g), strict=True)
    writes = [f"out[{i}] = {code}" for i, code in enumerate(mantissas + scales)]
    return Kernel(assemble("\n".join(writer.lines + writes)), (2, system.n))


class _Pair(NamedTuple):
    mantissa: str
    scale: str = _UNSCALED


class _PairWriter:
    """Prints assignments that work out each part of some expressions once."""

    def __init__(self, x: Sequence[sp.Symbol], p: Sequence[sp.Symbol]) -> None:
        self.lines: list[str] = []
        self.x, self.parameters = set(x), {symbol: f"p[{k}]" for k, symbol in enumerate(p)}
        self.known = {symbol: _Pair(f"x[{i}]", f"x[{len(x) + i}]") for i, symbol in enumerate(x)}

    def pair(self, e: sp.Expr) -> _Pair:
        """The names of the mantissa and scale of ``e``."""
        if e not in self.known:
            self.known[e] = self._spell(e) if e.free_symbols & self.x else _Pair(self._ordinary(e, self.parameters))
        return self.known[e]

    def _let(self, code: str) -> str:
        self.lines.append(f"d{len(self.lines)} = {code}")
        return f"d{len(self.lines) - 1}"

    def _ordinary(self, e: sp.Expr, names: dict[sp.Expr, str]) -> str:
        lines, (code,) = statements([e], names, prefix=f"v{len(self.lines)}_")
        self.lines += lines
        return self._let(code)

    def _value(self, a: _Pair) -> str:
        """As one float, which may underflow or overflow."""
        m, scale = a
        return m if scale == _UNSCALED else self._let(f"{m} * exp({scale}) if abs({m}) > 0.0 else {m}")

    def _spell(self, e: sp.Expr) -> _Pair:
        if e.func in _RECIPROCALS:
            return self.pair(1 / _RECIPROCALS[e.func](*e.args))
        parts = [self.pair(argument) for argument in e.args]
        m, scale = parts[0]
        if e.is_Add:
            return self._sum(parts)
        if e.is_Mul:
            scales = " + ".join(part.scale for part in parts if part.scale != _UNSCALED)
            return _Pair(self._let(" * ".join(part.mantissa for part in parts)), scales and self._let(scales) or scale)
        if e.is_Pow:
            return self._power(parts[0], e.exp)
        if e.func is sp.exp:
            return _Pair("1.0", self._value(parts[0]))
        if e.func is sp.log:
            return _Pair(self._let(f"log({m}) + {scale}"))
        if e.func in (absolute, sp.Abs):
            return _Pair(self._let(f"abs({m})"), scale)
        if e.func is choose:
            return self._either(f"({m} if {scale} > {INFINITESIMAL / 1e3} else 0.0) > 0.0", *parts[1:])
        if e.func is maximum:
            return functools.reduce(self._larger, parts)
        return self._function(e.func, parts)

    def _aligned(self, parts: list[_Pair]) -> tuple[list[str], str]:
        """The mantissas on one scale, which is the largest of the parts that are not zero, and that scale."""
        if all(part.scale == _UNSCALED for part in parts):
            return [part.mantissa for part in parts], _UNSCALED
        scales = [self._let(f"{scale} if abs({m}) > 0.0 else -inf") for m, scale in parts]
        top = self._let(f"max({', '.join(scales)})")
        top = self._let(f"{top} if {top} > -inf else 0.0")
        return [self._let(f"{m} * exp({scale} - {top})") for (m, _), scale in zip(parts, scales, strict=True)], top

    def _sum(self, parts: list[_Pair]) -> _Pair:
        mantissas, scale = self._aligned(parts)
        return _Pair(functools.reduce(lambda a, b: self._let(f"{a} + {b}"), mantissas), scale)

    def _either(self, test: str, a: _Pair, b: _Pair) -> _Pair:
        return _Pair(*(self._let(f"{yes} if {test} else {no}") for yes, no in zip(a, b, strict=True)))

    def _larger(self, a: _Pair, b: _Pair) -> _Pair:
        (first, second), _ = self._aligned([a, b])
        return self._either(f"{second} > {first}", b, a)

    def _power(self, base: _Pair, exponent: sp.Expr) -> _Pair:
        (m, scale), k = base, self._value(self.pair(exponent))
        if exponent.is_Integer and abs(exponent) <= _LOW_POWER:
            power = f"{m} ** {exponent}" if exponent > 0 else f"1.0 / {m} ** {-exponent}"
            return _Pair(self._let(power), self._let(f"{k} * {scale}"))
        size = self._let(f"abs({m}) if abs({m}) > 0.0 else 1.0")
        return _Pair(self._let(f"pow({m} / {size}, {k})"), self._let(f"{k} * ({scale} + log({size}))"))

    def _function(self, function: sp.FunctionClass, parts: list[_Pair]) -> _Pair:
        values = self._aligned(parts)[0] if function is sp.atan2 else [self._value(part) for part in parts]
        names = {sp.Dummy(real=True): value for value in values}
        result, (m, scale) = _Pair(self._ordinary(function(*names), names)), parts[0]
        if function is log1p:
            result = self._either(f"{values[0]} > {1 / _SMALL}", _Pair(f"(log({m}) + {scale})"), result)
        if function is asec1p:
            leading = _Pair(f"sqrt(2.0 * {m})", f"0.5 * {scale}")
        elif function in _SLOPES_AT_ZERO:
            leading = _Pair(f"{_SLOPES_AT_ZERO[function]!r} * {m}", scale)
        else:
            return result
        return self._either(f"abs({values[0]}) < {_SMALL}", leading, result)
