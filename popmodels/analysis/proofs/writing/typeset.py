"""SymPy formulas and conditions as a paper sets them, and as text in the formula language."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import sympy as sp
from sympy.printing.latex import LatexPrinter
from sympy.printing.printer import Printer
from sympy.printing.str import StrPrinter

from popmodels.model.errors import ModelError, shorten
from popmodels.model.latex import name_to_latex

# Widths are in letters. A line of LaTeX's article class, which is narrower than a notebook, holds about 62.
LINE = 54  # leaves room for the indent, and for the error of our estimate
_OPERATOR, _BRACKETS, _SMALL = (
    2.3,
    1.7,
    0.7,
)  # a sign with its spaces, a pair of brackets, and a raised or lowered letter
_WORDS = {sp.And: "and", sp.Or: "or", sp.Implies: "implies", sp.Equivalent: "iff"}
_SIGNS = {"==": "=", "!=": r"\ne", "<=": r"\le", ">=": r"\ge"}

Piece = tuple[str, float]  # LaTeX within which a line does not break, and its width


@dataclass(frozen=True)
class Formula:
    """A typeset formula. A notebook shows it, ``repr`` is plain text, and ``latex()`` goes between dollar signs."""

    text: str
    lines: tuple[str, ...]

    def latex(self) -> str:
        """LaTeX for math mode, in several lines if it is long. It needs amsmath."""
        if len(self.lines) == 1:
            return self.lines[0]
        return "\\begin{aligned}\n&" + " \\\\\n&\\quad {}".join(self.lines) + "\n\\end{aligned}"

    def __repr__(self) -> str:
        return self.text

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"


def typeset(*formulas: Any, **named: Any) -> Formula:
    """Show SymPy formulas, conditions or matrices, each after its name if it has one: ``typeset(R0=theory.R0)``."""
    texts, pieces, wide = [], list[Piece](), False
    for name, value in [*(("", formula) for formula in formulas), *named.items()]:
        try:
            formula = sp.sympify(value, strict=True)
        except sp.SympifyError:
            formula = None
        if not isinstance(formula, sp.Basic):
            raise ModelError(f"Expected a SymPy formula or condition, not {shorten(value)}.")
        formula = formula.replace(lambda part: part.is_Relational and part.lhs.is_Number, lambda part: part.reversed)
        texts.append(f"{name} = " * bool(name) + _Text().doprint(formula))
        own = [*([(f"{name_to_latex(name)} =", len(name) + _OPERATOR)] if name else []), *_pieces(formula, LINE - 4)]
        if pieces:
            pieces[-1] = (pieces[-1][0] + r", \qquad", pieces[-1][1] + 2 * _OPERATOR)
            if wide or sum(w for _, w in own) > LINE:  # one that is broken shares no line with another
                pieces.append(("", math.inf))
        wide = sum(w for _, w in own) > LINE
        pieces += [(" ".join(tex for tex, _ in own), sum(w for _, w in own))] if not wide else own
    lines, used = [""], 0.0
    for tex, width in pieces:
        if used and used + width > LINE:
            lines, used = [*lines, ""], 0.0
        lines[-1], used = f"{lines[-1]} {tex}".lstrip(), used + width
    return Formula(", ".join(texts), tuple(line.removesuffix(r" \qquad") for line in lines if line))


def _ordered(total: sp.Expr) -> list[sp.Expr]:
    """The terms of a sum, with those that are subtracted last."""
    return sorted(total.as_ordered_terms(), key=_is_subtracted)


def _is_subtracted(term: sp.Expr) -> bool:
    return bool(term.as_coeff_Mul()[0].is_negative)


def _operands(condition: sp.Basic) -> list[sp.Basic]:
    return list(condition.args if isinstance(condition, sp.Implies) else sp.ordered(condition.args))


class _Style(Printer):
    """What text and LaTeX have in common."""

    def _as_ordered_terms(self, expr: sp.Expr, order: Any = None) -> list[sp.Expr]:
        return _ordered(expr)

    def _print_Mul(self, expr: sp.Expr) -> str:
        """A minus sign goes into a difference: ``-(a - b)/c`` is written ``(b - a)/c``."""
        differences = [f for f in sp.Mul.make_args(expr) if f.is_Add and any(map(_is_subtracted, f.args))]
        if _is_subtracted(expr) and differences:
            return str(self._print(sp.Mul(-1, *(f for f in expr.args if f != differences[0])) * -differences[0]))
        return str(super()._print_Mul(expr))  # type: ignore[misc]


class _Text(_Style, StrPrinter):
    def doprint(self, expr: sp.Basic) -> str:
        return str(super().doprint(expr)).replace("**", "^")

    def _print_And(self, expr: sp.Basic) -> str:
        parts = [f"({self._print(part)})" if type(part) in _WORDS else self._print(part) for part in _operands(expr)]
        return f" {_WORDS[type(expr)]} ".join(parts)

    _print_Or = _print_Implies = _print_Equivalent = _print_And

    def _print_Not(self, expr: sp.Basic) -> str:
        return f"not ({self._print(expr.args[0])})"

    def _print_Relational(self, expr: sp.Rel) -> str:
        return f"{self._print(expr.lhs)} {expr.rel_op} {self._print(expr.rhs)}"

    def _print_MatrixBase(self, expr: sp.Matrix) -> str:
        return self._print(expr.tolist())

    def _print_leading_eigenvalue(self, expr: Any) -> str:
        return f"leading_eigenvalue({self._print(expr.matrix)})"

    def _print_maximum(self, expr: sp.Expr) -> str:
        return f"max({self.stringify(expr.args, ', ')})"

    def _print_absolute(self, expr: sp.Expr) -> str:
        return f"abs({self._print(expr.args[0])})"

    def _print_choose(self, expr: sp.Expr) -> str:
        return "where({} > 0, {}, {})".format(*map(self._print, expr.args))

    def _print_Min(self, expr: sp.Expr) -> str:
        return f"min({self.stringify(sp.ordered(expr.args), ', ')})"

    def _print_Exp1(self, expr: sp.Expr) -> str:
        return "exp(1)"

    _print_Abs, _print_Max = _print_absolute, _print_maximum


class _Latex(_Style, LatexPrinter):
    def doprint(self, expr: sp.Basic) -> str:
        """SymPy sorts factors by name, so each name gets a prefix that puts Greek first and capitals last."""

        def rank(name: str) -> int:
            return 0 if re.match(r"\\(?!mathrm)", name_to_latex(name)) else 1 + name[0].isupper()

        symbols = enumerate(sp.ordered(expr.atoms(sp.Symbol)))
        return str(
            super().doprint(expr.xreplace({s: sp.Symbol(f"{rank(s.name)} {k:04} {s.name}") for k, s in symbols}))
        )

    def _print_Symbol(self, expr: sp.Symbol, style: str = "plain") -> str:
        name = expr.name.split(" ", 2)[-1]
        starred = re.fullmatch(r"(.+)_star_*", name)
        return f"{{{name_to_latex(starred[1])}^{{*}}}}" if starred else name_to_latex(name)

    def _print_Exp1(self, expr: sp.Expr, exp: str | None = None) -> str:
        return r"\mathrm{e}"  # many a model has a parameter e

    def _print_ExpBase(self, expr: sp.Expr, exp: str | None = None) -> str:
        return rf"\exp\left({self._print(expr.args[0])}\right)" + ("" if exp is None else f"^{{{exp}}}")

    def _print_Function(self, expr: Any, exp: str | None = None) -> str:
        name, parts = type(expr).__name__, [self._print(part) for part in expr.args]
        if name == "leading_eigenvalue":
            tex = rf"\lambda_{{\max}}{self._print(expr.matrix)}"
        elif name == "maximum":
            tex = rf"\max\left({', '.join(parts)}\right)"
        elif name == "absolute":
            tex = rf"\left|{parts[0]}\right|"
        elif name == "choose":
            cases = rf"{parts[1]} & \text{{if }} {parts[0]} > 0 \\ {parts[2]} & \text{{otherwise}}"
            tex = rf"\left(\begin{{cases}} {cases} \end{{cases}}\right)"
        else:
            return str(super()._print_Function(expr, exp))
        return tex if exp is None else rf"\left({tex}\right)^{{{exp}}}"


def _width(formula: sp.Basic) -> float:
    """About how wide a formula is set."""
    if formula.is_Symbol:
        name = formula.name.removesuffix("_star")
        tex = name_to_latex(name)
        return len(name) if r"\mathrm" in tex else 1 + _SMALL * len(tex.partition("_")[2].strip("{}"))
    if isinstance(formula, sp.MatrixBase):
        return _BRACKETS + sum(2 + max(map(_width, column)) for column in formula.T.tolist())
    if hasattr(formula, "matrix"):
        return 4 + _width(formula.matrix)
    if formula.is_Atom:
        return max(map(len, str(formula).lstrip("-").split("/")))
    if formula.is_Mul or formula.is_Pow:
        sides = [0.0, 0.0]
        for factor in sp.Mul.make_args(formula):
            base, power = factor.as_base_exp() if factor.is_Pow else (factor, sp.S.One)
            raised = 0 if abs(power) == 1 else _SMALL * _width(power)
            sides[_is_subtracted(power)] += (factor != -1) * (_width(base) + _BRACKETS * base.is_Add + raised)
        return max(sides)
    inside = sum(map(_width, formula.args)) + _OPERATOR * (len(formula.args) - 1)
    return inside if formula.is_Add or formula.is_Relational else inside + 3 + _BRACKETS


def _pieces(formula: sp.Basic, room: float) -> Iterator[Piece]:
    """A formula in parts that are no wider than ``room``, as far as it can be broken."""
    if type(formula) in _WORDS:
        for k, part in enumerate(_operands(formula)):
            word = _WORDS[type(formula)]
            yield from _after(rf"\quad\text{{{word}}}\quad" * bool(k), _inner(part, room - 7, type(part) in _WORDS), 7)
    elif isinstance(formula, sp.Not):
        yield from _after(r"\text{not }", _inner(formula.args[0], room, True))
    elif formula.is_Relational:
        left = list(_pieces(formula.lhs, room))
        right = list(_after(_SIGNS.get(formula.rel_op, formula.rel_op), _pieces(formula.rhs, room)))
        short = len(right) == 1 and left[-1][1] + right[0][1] <= room + _OPERATOR
        yield from [*left[:-1], *_after(left[-1][0], iter(right), left[-1][1])] if short else left + right
    elif _width(formula) <= room or not (formula.is_Add or formula.is_Mul or formula.is_Pow):
        yield _Latex({"mat_delim": "(", "ln_notation": True}).doprint(formula), _width(formula)
    elif formula.is_Add:
        for k, term in enumerate(_ordered(formula)):
            minus = _is_subtracted(term)
            size = -term if minus else term
            yield from _after("-" if minus else "+" * bool(k), _inner(size, room, size.is_Add))
    elif formula.is_Pow and not _is_subtracted(formula.exp):
        *first, (last, width) = _inner(formula.base, room, True)
        yield from [*first, (f"{last}^{{{_Latex({'fold_short_frac': True}).doprint(formula.exp)}}}", width)]
    else:
        yield from _product(formula, room)


def _product(formula: sp.Expr, room: float) -> Iterator[Piece]:
    """A product that is too wide, as its factors and then a stroke before its denominator."""
    small, sums = sp.sift(formula.as_ordered_factors(), lambda factor: not factor.has(sp.Add), binary=True)
    below, large = sp.sift(sums, lambda factor: factor.is_Pow and _is_subtracted(factor.exp), binary=True)
    front = sp.Mul(*small)
    if front != 1 or not large:
        yield ("-", 1) if front == -1 and large else (_Latex().doprint(front), _width(front))
    for factor in large:
        yield from _inner(factor, room, factor.is_Add)
    if below:
        yield from _after(r"\Big/", _inner(sp.Mul(*(1 / factor for factor in below)), room, True))


def _inner(formula: sp.Basic, room: float, bracketed: bool) -> Iterator[Piece]:
    """A part of a formula, in brackets that may close on a later line."""
    pieces = list(_pieces(formula, room))
    if bracketed:
        pieces[0] = (r"\bigl(" + pieces[0][0], pieces[0][1] + 1)
        pieces[-1] = (pieces[-1][0] + r"\bigr)", pieces[-1][1] + 1)
    return iter(pieces)


def _after(sign: str, pieces: Iterator[Piece], width: float = _OPERATOR) -> Iterator[Piece]:
    """The pieces, with a sign that stays on the line of the first."""
    tex, own = next(pieces)
    yield (f"{sign} {tex}", own + width) if sign else (tex, own)
    yield from pieces
