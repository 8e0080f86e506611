"""Statements about real numbers, from text or from SymPy, as one kind of tree.

Text does not pass through SymPy, which would turn ``(a - b)/(a - b)`` into 1 and forget where that is undefined.
The tree is `syntax.Node`, with further kinds: ``and``, ``or``, ``not``, ``implies``, ``iff``, ``truth`` and ``pi``.
"""

import functools
import operator
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from fractions import Fraction
from numbers import Rational
from typing import Any

import sympy as sp

from popmodels.analysis.proofs.deciding.ratios import TooHard
from popmodels.model.advice import about_function
from popmodels.model.errors import ModelError, finite, shorten, unknown
from popmodels.model.functions import FUNCTIONS
from popmodels.model.parse import MAX_EXPONENT, construct, located
from popmodels.model.syntax import NAME, NUMBER, Node, Reader, check_length

RELATIONS: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
CONNECTIVES = {"and": sp.And, "or": sp.Or, "not": sp.Not, "implies": sp.Implies, "iff": sp.Equivalent}
CONDITIONS = {*CONNECTIVES, "comparison", "truth"}

ROUNDED = "an exponent as long as 0.123 or 1/101 is rounded as it is read, so write it as a parameter"

_FLOAT_BITS = 53  # a SymPy Float of at most this precision came from a Python float


class _StatementReader(Reader):
    """From the loosest: ``iff``, ``implies`` (which groups to the right), ``or``, ``and``, ``not``."""

    pattern = re.compile(rf"(?P<number>{NUMBER})|(?P<name>{NAME})|\*\*|[<>=!]=|\S")
    spellings = Reader.spellings | {"≠": "!="}

    def expression(self) -> Node:
        return self.chain("iff", "", ("iff",), self.implication)

    def implication(self) -> Node:
        premise = self.chain("or", "", ("or",), lambda: self.chain("and", "", ("and",), self.negation))
        if not self.accept("implies"):
            return premise
        self.descend()
        conclusion = self.implication()
        self.depth -= 1
        return Node("implies", "", (premise, conclusion))

    def negation(self) -> Node:
        if not self.accept("not"):
            sides = self.chain("comparison", "", tuple(RELATIONS), self.sum)
            if self.peek() in ("=", "&", "|"):
                self.fail("one of <, <=, >, >=, ==, !=, and, or, not, implies and iff")
            return sides
        self.descend()
        denied = self.negation()
        self.depth -= 1
        return Node("not", "", (denied,))

    def atom(self) -> Node:
        if self.peek().lower() in CONNECTIVES:
            self.fail("a number, a name or '('")
        return super().atom()


def statement(given: Any, what: str = "the claim", declared: Collection[str] = ()) -> Node:
    """The tree of a condition in text or SymPy. In text ``pi`` is the number, unless it is among the ``declared``."""
    if isinstance(given, str):
        with located(what, given):
            check_length(given)
            return _checked(_StatementReader(given).whole(), True, declared)
    if isinstance(given, bool):
        raise ModelError(
            f"Python has already made {given} of {what}. On SymPy formulas == and != compare how they are written: "
            "use sympy.Eq, sympy.Ne or text."
        )
    if not isinstance(given, sp.logic.boolalg.Boolean) or isinstance(given, sp.Expr):
        raise ModelError(f"Expected {what} as text such as 'b*K > D' or as a SymPy condition, not {shorten(given)}.")
    return _from_sympy(given)


def template(text: str) -> Node:
    """The tree of a formula or a condition of our own, for `filled`."""
    tree = _StatementReader(text).whole()
    return _checked(tree, tree.kind in CONDITIONS, ())


def reading(text: str, what: str) -> Node:
    """The tree of a formula or a condition, whichever the text is."""
    with located(what, text):
        check_length(text)
        return template(text)


def filled(tree: Node, parts: Mapping[str, Node]) -> Node:
    """A tree with ``parts`` in place of their names."""
    if tree.kind == "name":
        return parts.get(tree.text, tree)
    return tree._replace(children=tuple(filled(child, parts) for child in tree.children))


def parts_of(*trees: Node) -> Iterator[Node]:
    """Every node, and one that several others share only once."""
    seen, waiting = set(), list(trees)
    while waiting:
        if id(node := waiting.pop()) not in seen:
            seen.add(id(node))
            waiting += node.children
            yield node


def names_in(*trees: Node) -> list[str]:
    """The names of the unknowns, sorted."""
    return sorted({node.text for node in parts_of(*trees) if node.kind == "name"})


def _checked(node: Node, is_condition: bool, declared: Collection[str]) -> Node:
    """A tree that was read from text, once conditions and numbers are seen to stand where each belongs."""
    if is_condition and node.kind == "name" and node.text.lower() in ("true", "false"):
        return Node("truth", node.text.lower())
    if is_condition != (node.kind in CONDITIONS):
        raise ModelError("expected a comparison such as 'b*K > D'" if is_condition else "a condition is not a number")
    if node.kind == "matmul":
        raise ModelError("a statement is about single numbers, so it cannot use @")
    if node.kind == "number" and abs(float(node.text.lower().partition("e")[2] or 0)) > MAX_EXPONENT:
        raise ModelError(f"the exponent of {shorten(node.text)} is above the limit of {MAX_EXPONENT}")
    if node.kind == "number" and len(node.text) > MAX_EXPONENT:
        raise ModelError(f"a number has more than {MAX_EXPONENT} digits")
    if node.kind == "name" and node.text in ("pi", "π") and node.text not in declared:
        return Node("pi")
    if node.kind == "call" and node.text not in FUNCTIONS:
        raise unknown("function", node.text, sorted(FUNCTIONS), about_function(node.text, ()))
    if node.kind == "call" and len(node.children) not in FUNCTIONS[node.text][0]:
        raise ModelError(f"{node.text} cannot take {len(node.children)} argument(s)")
    children = [
        _checked(child, node.kind in CONNECTIVES or (node.text == "where" and i == 0), declared)
        for i, child in enumerate(node.children)
    ]
    return node._replace(children=tuple(children))


def name_of(symbol: sp.Symbol) -> str:
    """Symbols are matched by name, whatever their assumptions. Two dummies are different even if they look alike."""
    return f"{symbol.name}_{symbol.dummy_index}" if symbol.is_Dummy else symbol.name


# SymPy's classes, and those of model/functions.py, that the formula language has under another name.
_RENAMED = {"Abs": "abs", "absolute": "abs", "Max": "max", "maximum": "max", "Min": "min"}
_SPELT_OUT = {
    "choose": "where(u > 0, v, w)",
    "asec1p": "asec(1 + u)",
    "Heaviside": "where(u == 0, v, heav(u))",
    "Exp1": "exp(1)",
}


@functools.lru_cache(maxsize=4096)
def _from_sympy(part: Any) -> Node:
    """Here ``and`` and ``or`` have no ``operators``, which marks that their sides are in no order."""
    kind = type(part).__name__
    if part is sp.true or part is sp.false:
        return Node("truth", str(part).lower())
    if part is sp.pi:
        return Node("pi")
    if part.is_Symbol:
        return Node("name", name_of(part))
    if part.is_Rational or part.is_Float:
        is_float = part.is_Float and part._prec <= _FLOAT_BITS and float(part) == part
        return Node("number", repr(float(part)) if is_float else str(part))
    if part.is_Atom and part.is_number and not part.is_real:
        raise ModelError(f"A statement is about finite real numbers, and this one holds {part}.")
    if isinstance(part, sp.Piecewise):
        result = template("1/0")  # where no case applies it is undefined
        for value, test in reversed(part.args):
            result = Node("call", "where", (_from_sympy(test), _from_sympy(value), result))
        return result
    if isinstance(part, sp.Xor | sp.ITE):
        return _from_sympy(part.to_nnf(simplify=False))
    if isinstance(part, sp.core.function.AppliedUndef) or not all(isinstance(a, sp.Basic) for a in part.args):
        raise TooHard(f"nothing is known here about {shorten(part)}")
    children = tuple(map(_from_sympy, part.args))
    if part.is_Relational:
        return Node("comparison", "", children, ("", part.rel_op))
    for name, connective in CONNECTIVES.items():
        if isinstance(part, connective):
            return Node(name, "", children)
    if part.is_Add or part.is_Mul:
        return Node("sum" if part.is_Add else "product", "", children, ("+" if part.is_Add else "*",) * len(children))
    if part.is_Pow:
        return Node("power", "", children)
    if kind in _SPELT_OUT:
        return filled(template(_SPELT_OUT[kind]), dict(zip("uvw", children, strict=False)))
    if _RENAMED.get(kind, kind) in FUNCTIONS:
        return Node("call", _RENAMED.get(kind, kind), children)
    raise TooHard(f"nothing is known here about {shorten(part)}")


def exact(value: Any, what: str) -> Fraction:
    """A number as a fraction. A float is the decimal that it prints as, and text may be a fraction such as "1/3"."""
    if isinstance(value, Rational) and not isinstance(value, bool):
        return Fraction(int(value.numerator), int(value.denominator))
    if isinstance(value, str):
        try:
            top, slash, bottom = value.partition("/")
            return exact(float(top), what) if not slash else Fraction(int(top), int(bottom))
        except (ValueError, ZeroDivisionError):
            raise ModelError(f"{what} must be a number or a fraction such as '1/3', not {shorten(value)}.") from None
    return Fraction(repr(finite(value, what)))


def condition(given: Any, declared: Collection[str] = (), signed: Collection[str] = ()) -> sp.Basic:
    """A condition in text or SymPy, as SymPy with exact numbers, in symbols that are positive unless ``signed``."""
    tree = statement(given, "the condition", declared)
    with located("the condition", str(given)):
        if (result := to_sympy(tree, signed)).has(sp.Float):
            raise ModelError(ROUNDED)
        return result


def to_sympy(node: Node, signed: Collection[str]) -> Any:
    """A tree as SymPy, which simplifies it."""
    parts = [to_sympy(child, signed) for child in node.children]
    pairs = zip(node.operators, parts, strict=False)
    match node.kind:
        case "truth":
            return sp.true if node.text == "true" else sp.false
        case "pi":
            return sp.pi
        case "number":
            return sp.Rational(Fraction(node.text))
        case "name":
            return sp.Symbol(node.text, real=True) if node.text in signed else sp.Symbol(node.text, positive=True)
        case "sum":
            return construct(sp.Add, *(-part if sign == "-" else part for sign, part in pairs))
        case "product":
            return construct(sp.Mul, *(construct(sp.Pow, part, sp.S(-1)) if op == "/" else part for op, part in pairs))
        case "power":
            return construct(sp.Pow, *parts)
        case "comparison":
            return sp.And(*map(sp.Rel, parts, parts[1:], node.operators[1:]))
        case "call" if node.text == "where":
            return sp.Piecewise((parts[1], parts[0]), (parts[2], True))
        case "call":
            return construct(FUNCTIONS[node.text][1], *parts)
    return CONNECTIVES[node.kind](*parts)
