"""SymPy expressions printed as plain Python arithmetic, for a kernel or for a quick evaluation."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp
from sympy.printing.str import StrPrinter

# Characters in a part before it gets a line of its own: Python refuses brackets nested more than 200 deep.
_MAX_INLINE = 400

_DIRECT = "exp expm1 log log1p sqrt erf sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh".split()  # noqa: SIM905
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}

# What generated code may call.
NAMESPACE = {"inf": math.inf, "pow": math.pow, "floor": np.floor, **{name: getattr(math, name) for name in _DIRECT}}

_TEMPLATES = {
    **{name: f"{name}({{all}})" for name in _DIRECT},
    **{name: f"(1.0 / {other}({{0}}))" for name, other in _RECIPROCALS.items()},
    **{f"a{name}": f"a{other}(1.0 / {{0}})" for name, other in _RECIPROCALS.items()},
    "asec1p": f"abs(atan(sqrt({{0}} * ({{0}} + 2.0))) - ({math.pi!r} if {{0}} < -1.0 else 0.0))",
    "choose": "({1} if {0} > 0.0 else {2})",
    "maximum": "max({all})",
    "floor": "floor({0})",
    "absolute": "abs({0})",
    # SymPy makes these by itself, from sqrt(x^2) and its derivatives.
    "Abs": "abs({0})",
    "sign": "(-1.0 if {0} < 0.0 else 1.0)",
    "DiracDelta": "0.0",
}
_FORMULAS = {
    "choose": "where({0} > 0, {1}, {2})",
    "maximum": "max({all})",
    "absolute": "abs({0})",
    "Abs": "abs({0})",
    "matmul": "({0}@({1}))",
}


def statements(
    expressions: Sequence[sp.Expr], names: Mapping[sp.Expr, str], prefix: str = "v"
) -> tuple[list[str], list[str]]:
    """Print expressions as Python, working out each shared part once.

    ``names`` gives the code for each symbol, and for any larger part that is already known. Returns the assignments to
    run first, to variables that start with ``prefix``, and then the code for each expression.
    """
    expressions = [sp.sympify(e, strict=True) for e in expressions]
    known, lines = dict(names), list[str]()
    uses: Counter[sp.Expr] = Counter()
    pending = list(expressions)
    while pending:
        part = pending.pop()
        uses[part] += 1
        if uses[part] == 1:
            pending += part.args

    def code(e: sp.Expr, assign: bool = False) -> str:
        if e in known:
            return known[e]
        if e.is_number:
            return f"({float(e)!r})"
        text = spell(e)
        if assign or uses[e] > 1 or len(text) > _MAX_INLINE:
            known[e] = f"{prefix}{len(lines)}"
            lines.append(f"{known[e]} = {text}")
        return known.get(e, text)

    def spell(e: sp.Expr) -> str:
        if e.is_Add:
            return "(" + " + ".join(map(code, e.args)) + ")"
        if e.is_Mul:
            below = [f for f in e.args if f.is_Pow and f.exp.is_Number and f.exp < 0 and f not in names]
            above = " * ".join(code(f) for f in e.args if f not in below) or "1.0"
            return f"({above}" + "".join(f" / {code(f.base**-f.exp)}" for f in below) + ")"
        if e.is_Pow:
            base, exponent = code(e.base), e.exp
            if exponent.is_Integer:
                return f"({base} ** {exponent})" if exponent > 0 else f"(1.0 / {code(e.base**-exponent)})"
            if exponent.is_Rational and exponent.q == 2:
                return f"(sqrt({base}) ** {exponent.p})" if exponent > 0 else f"(1.0 / sqrt({base}) ** {-exponent.p})"
            return f"pow({base}, {code(exponent)})"
        arguments = [code(argument, assign=True) for argument in e.args]
        return _TEMPLATES[type(e).__name__].format(*arguments, all=", ".join(arguments))

    return lines, [code(e) for e in expressions]


class _FormulaPrinter(StrPrinter):
    """Constants are spelt as calls, since a model may have taken their names."""

    def _print_Pi(self, e: sp.Expr) -> str:
        return "acos(-1)"

    def _print_Exp1(self, e: sp.Expr) -> str:
        return "exp(1)"

    def _print_Function(self, e: sp.Expr) -> str:
        name, arguments = type(e).__name__, [self._print(argument) for argument in e.args]
        return _FORMULAS.get(name, name + "({all})").format(*arguments, all=", ".join(arguments))


def formula_text(expression: sp.Expr) -> str:
    """An expression in the formula language."""
    return str(_FormulaPrinter({"full_prec": True}).doprint(expression))


def evaluator(expressions: Sequence[sp.Expr], inputs: Sequence[sp.Expr]) -> Callable[[Any], np.ndarray]:
    """A plain Python function from values of ``inputs`` to those of ``expressions``: all NaN if one is undefined."""
    lines, results = statements(expressions, {part: f"x[{i}]" for i, part in enumerate(inputs)})
    code = compile("\n".join([*lines, f"out = [{', '.join(results)}]"]), "<rates>", "exec")

    def evaluate(values: Any) -> np.ndarray:
        scope: dict[str, Any] = {**NAMESPACE, "x": [float(value) for value in values]}
        try:
            exec(code, scope)  # our own print of checked expressions
        except (ArithmeticError, ValueError):
            return np.full(len(results), np.nan)
        return np.array(scope["out"], dtype=float)

    return evaluate
