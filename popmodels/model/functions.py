"""The functions that model text may call.

Switches (abs, min, max, where) are classes of our own. SymPy's would differentiate to Dirac deltas and to real and
imaginary parts, and can take minutes to compare their arguments.
"""

from collections.abc import Callable

import sympy as sp
from sympy.codegen.cfunctions import expm1, log1p


class choose(sp.Function):
    """``choose(test, a, b)`` is ``a`` where ``test > 0`` and ``b`` elsewhere."""

    @classmethod
    def eval(cls, test: sp.Expr, a: sp.Expr, b: sp.Expr) -> sp.Expr | None:
        if a == b:
            return a
        return (a if test > 0 else b) if test.is_comparable else None

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        test, a, b = self.args
        return choose(test, a.diff(symbol), b.diff(symbol))


class maximum(sp.Function):
    """The largest of its arguments. ``min`` is written with it."""

    @classmethod
    def eval(cls, *arguments: sp.Expr) -> sp.Expr | None:
        return max(arguments) if len(arguments) == 1 or all(a.is_comparable for a in arguments) else None

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        middle = len(self.args) // 2
        a, b = maximum(*self.args[:middle]), maximum(*self.args[middle:])
        return choose(a - b, a.diff(symbol), b.diff(symbol))


class absolute(sp.Function):
    """The absolute value of a real number."""

    @classmethod
    def eval(cls, a: sp.Expr) -> sp.Expr | None:
        return abs(a) if a.is_comparable else None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return choose(-self.args[0], -1, 1)


class floor(sp.Function):
    """The largest whole number that is not above its argument. ``mod`` is written with it."""

    @classmethod
    def eval(cls, a: sp.Expr) -> sp.Expr | None:
        return sp.floor(a) if a.is_comparable else None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero


class asec1p(sp.Function):
    """``asec(1 + z)``, which keeps its accuracy where ``1 + z`` rounds to 1."""

    @classmethod
    def eval(cls, z: sp.Expr) -> sp.Expr | None:
        return sp.asec(1 + z) if z.is_number else None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        z = self.args[0]
        return 1 / (absolute(1 + z) * sp.sqrt(z * (z + 2)))


class matmul(sp.Function):
    """``A@v`` in a model in matrix form."""


_MAX_COMPARED = 100  # arguments of min and max: ample for a law of the minimum, and each adds to every derivative
_TRIGONOMETRIC = ["sin", "cos", "tan", "sec", "csc", "cot", "sinh", "cosh", "tanh", "sech", "csch", "coth"]

# Name -> (numbers of arguments, constructor). ``where`` takes a comparison and is built by the parser.
FUNCTIONS: dict[str, tuple[range, Callable[..., sp.Expr]]] = {
    **{name: (range(1, 2), getattr(sp, name)) for name in ["exp", "sqrt", "cbrt", "erf", *_TRIGONOMETRIC]},
    **{arc + name: (range(1, 2), getattr(sp, "a" + name)) for arc in ("a", "arc") for name in _TRIGONOMETRIC},
    "atan2": (range(2, 3), sp.atan2),
    "log": (range(1, 3), lambda a, base=sp.E: sp.log(a) / sp.log(base)),
    "ln": (range(1, 2), sp.log),
    "log2": (range(1, 2), lambda a: sp.log(a) / sp.log(2)),
    "log10": (range(1, 2), lambda a: sp.log(a) / sp.log(10)),
    "log1p": (range(1, 2), log1p),
    "expm1": (range(1, 2), expm1),
    "abs": (range(1, 2), absolute),
    "max": (range(2, _MAX_COMPARED + 1), maximum),
    "min": (range(2, _MAX_COMPARED + 1), lambda *arguments: -maximum(*(-a for a in arguments))),
    "floor": (range(1, 2), floor),
    "mod": (range(2, 3), lambda a, b: a - b * floor(a / b)),
    "sign": (range(1, 2), lambda a: choose(a, 1, 0) - choose(-a, 1, 0)),
    "heav": (range(1, 2), lambda a: choose(-a, 0, 1)),
    "where": (range(3, 4), choose),
}
