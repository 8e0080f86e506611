"""Model text to SymPy, through a whitelist: the text never runs as code, and every declared name is the user's."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import sympy as sp

from popmodels.model.advice import about_function, about_name
from popmodels.model.errors import ModelError, shorten, unknown
from popmodels.model.functions import FUNCTIONS, choose, matmul
from popmodels.model.syntax import Node, read

# SymPy works with numbers exactly and with formulas whole, so these bound its time and memory on hostile text.
MAX_EXPONENT = 1000  # 2 to this power is about the largest float
_MAX_BITS = 20_000  # of an exact number; a float needs about 1,100, so this leaves room for products of them
_MAX_PARTS = 40_000  # of an expression: two for each character of the longest formula
# An exponent stays an exact fraction, such as 2/3 or 0.25, if it could have been written with two decimals.
_MAX_DENOMINATOR = 100
_FLOAT_DIGITS = 17  # tell any two floats apart

_MAX_QUOTED = 80  # characters of a formula in a message: one line

Symbols = Mapping[str, sp.Expr]


@contextlib.contextmanager
def located(where: str, text: str) -> Iterator[None]:
    """Say in any error which text could not be read."""
    try:
        yield
    except (ModelError, RecursionError) as error:
        reason = str(error).rstrip(".") if isinstance(error, ModelError) else "it is nested too deeply"
        raise ModelError(f"Cannot read {where}, {shorten(text, _MAX_QUOTED)}: {reason}.") from None


def parse_expression(text: str, names: Symbols, where: str) -> sp.Expr:
    """The expression in ``text``, which may use ``names``. ``where`` says in errors what the text is."""
    with located(where, text):
        return _real(_build(read(text), names))


def parse_inequality(text: str, names: Symbols, where: str) -> list[tuple[sp.Expr, bool]]:
    """For each inequality in ``text``: a margin that is positive where it holds, and whether it is strict."""
    with located(where, text):
        return [(_real(margin), strict) for margin, strict in _margins(read(text), names)]


def _margins(node: Node, names: Symbols) -> list[tuple[sp.Expr, bool]]:
    if node.kind != "comparison":
        raise ModelError("expected an inequality such as 'x < 100'")
    sides = [_build(child, names) for child in node.children]
    pairs = zip(sides, node.operators[1:], sides[1:], strict=False)
    return [(b - a if relation[0] == "<" else a - b, "=" not in relation) for a, relation, b in pairs]


def _build(node: Node, names: Symbols) -> sp.Expr:
    if node.kind == "number":
        value = float(node.text)
        if math.isinf(value) or (value == 0 and node.text.lower().partition("e")[0].strip("0.")):
            raise ModelError(f"{shorten(node.text)} is outside the range of floating-point numbers")
        return sp.Rational(repr(value))
    if node.kind == "name":
        return _lookup(node.text, names)
    if node.kind == "comparison":
        raise ModelError("a comparison belongs in the domain or in where(a < b, c, d)")
    if node.kind == "call":
        return _call(node, names)
    parts = [_build(child, names) for child in node.children]
    if node.kind == "matmul":
        return matmul(_lookup(node.text, names), parts[0])
    if node.kind == "power":
        return construct(sp.Pow, *parts)
    pairs = zip(node.operators, parts, strict=True)
    if node.kind == "sum":
        return construct(sp.Add, *(-part if sign == "-" else part for sign, part in pairs))
    return construct(sp.Mul, *(construct(sp.Pow, part, sp.S(-1)) if op == "/" else part for op, part in pairs))


def _lookup(name: str, names: Symbols) -> sp.Expr:
    if name in names:
        return names[name]
    if name in ("pi", "π"):
        return sp.pi
    if name == "t":
        raise ModelError("it uses the time t, which has no meaning here")
    raise ModelError(f"{unknown('name', name, names, about_name(name, names))} A parameter needs a value")


def _call(node: Node, names: Symbols) -> sp.Expr:
    if node.text not in FUNCTIONS:
        if node.text in names and node.children == (Node("name", "t"),):
            raise ModelError(f"write {node.text} in place of {node.text}(t)")
        if node.text in names:
            raise ModelError(f"{node.text} is not a function; write a product as {node.text}*(...)")
        listed = sorted(name for name in FUNCTIONS if not name.startswith("arc"))
        raise unknown("function", node.text, listed, about_function(node.text, names))
    counts, function = FUNCTIONS[node.text]
    if len(node.children) not in counts:
        wanted = counts[0] if len(counts) == 1 else f"{counts[0]} to {counts[-1]}"
        comma = ". A comma separates arguments; write decimals with a point" * (len(node.children) > counts[-1])
        raise ModelError(f"{node.text} takes {wanted} argument(s), not {len(node.children)}{comma}")
    if node.text != "where":
        return construct(function, *(_build(child, names) for child in node.children))
    result, otherwise = (_build(child, names) for child in node.children[1:])
    for margin, strict in _margins(node.children[0], names):
        result = choose(margin, result, otherwise) if strict else choose(-margin, otherwise, result)
    return result


def construct(operation: Callable[..., sp.Expr], *arguments: Any) -> sp.Expr:
    """Apply a SymPy operation, but refuse what is not a real number or would take SymPy for ever to work out."""
    if operation is sp.Pow:
        base, exponent = arguments
        if exponent.is_number and abs(exponent) > MAX_EXPONENT:
            raise ModelError(f"it has the exponent {float(exponent):.6g}, and the limit is {MAX_EXPONENT}")
        arguments = (base, _inexact(exponent))
    elif operation is sp.exp and arguments[0].has(sp.log):  # SymPy turns exp(a*log(b)) into b^a
        arguments = (_inexact(arguments[0]),)
    result = operation(*arguments)
    if operation in (sp.Pow, sp.exp) and any(
        power.exp.is_Number and abs(power.exp) > MAX_EXPONENT for power in result.atoms(sp.Pow)
    ):
        raise ModelError(f"its powers multiply to an exponent above the limit of {MAX_EXPONENT}")
    for count, part in enumerate(sp.preorder_traversal(result)):
        if count > _MAX_PARTS:  # sign and where hold an argument twice, so nesting them doubles the size
            raise ModelError(f"written out it has more than {_MAX_PARTS:,} parts")
        if part.is_Rational and max(part.p.bit_length(), part.q.bit_length()) > _MAX_BITS:
            raise ModelError("it holds a number outside the range of floating-point numbers")
    return _real(result) if result.is_number else result


def _inexact(exponent: sp.Expr) -> sp.Expr:
    """Long fractions as floats: SymPy would raise integers to their numerators exactly."""
    long = [r for r in exponent.atoms(sp.Rational) if abs(r.p) > MAX_EXPONENT or r.q > _MAX_DENOMINATOR]
    return exponent.xreplace({r: sp.Float(r, _FLOAT_DIGITS) for r in long})


def _real(expression: sp.Expr) -> sp.Expr:
    if expression.has(sp.zoo, sp.nan, sp.oo, -sp.oo, sp.AccumBounds):
        raise ModelError("it divides by zero or is otherwise infinite")
    for number in [expression] if expression.is_number else expression.atoms(sp.Number, type(sp.I)):
        try:
            value = complex(number)
        except (TypeError, ArithmeticError):
            raise ModelError("it holds a constant that cannot be worked out in floating point") from None
        if value.imag:
            raise ModelError("it holds a number that is not real")
        if not math.isfinite(value.real):
            raise ModelError("it holds a number outside the range of floating-point numbers")
    return expression
