"""The grammar of model text: from text to a tree, and back. Nothing here evaluates anything."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple, NoReturn

from popmodels.model.advice import about_symbol
from popmodels.model.errors import ModelError, shorten

MAX_LENGTH = 20_000  # characters in a formula: several pages, and few enough to bound SymPy's work on it
MAX_DEPTH = 50  # levels of brackets, signs and calls; each takes several of Python's 1,000 frames, here and in SymPy

NAME = r"[^\W\d]\w*"
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
COMPARISONS = ("<", "<=", ">", ">=")
_SPELLINGS = {"**": "^", "÷": "/", "≤": "<=", "≥": ">="} | dict.fromkeys("−–—‐‑", "-") | dict.fromkeys("·×⋅∗∙", "*")
_LOOSEST_FIRST = ("comparison", "sum", "product", "matmul", "power")


class Node(NamedTuple):
    """One of ``number``, ``name``, ``sum``, ``product``, ``power``, ``call``, ``matmul`` or ``comparison``.

    ``operators`` has the sign of each term of a sum, the ``*`` or ``/`` before each factor of a product, and the
    relation before each side of a comparison (empty for the first).
    """

    kind: str
    text: str = ""
    children: tuple["Node", ...] = ()
    operators: tuple[str, ...] = ()


class Written(str):
    """The text of a tree. It keeps the tree, so that `read` has nothing to parse."""

    tree: Node


def read(text: str) -> Node:
    """Parse ``text``. Powers group to the right and bind tighter than a sign: ``-x^2`` is ``-(x^2)``."""
    if isinstance(text, Written):
        return text.tree
    check_length(text)
    return Reader(text).whole()


def write(tree: Node) -> Written:
    """The text that `read` turns into ``tree``. What `read` would refuse as too long or too deep is refused here."""
    text = Written("".join(_pieces(tree, 1)))
    check_length(text)
    text.tree = tree
    return text


def check_length(text: str) -> None:
    """Refuse a text that is too long to work with."""
    if len(text) > MAX_LENGTH:
        raise ModelError(f"it has {len(text):,} characters, and the limit is {MAX_LENGTH:,}")


def _check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise ModelError(f"it is nested too deeply; the limit is {MAX_DEPTH} levels")


def _pieces(node: Node, depth: int) -> Iterator[str]:
    """The text of a node that stands at ``depth``, as `Reader` counts it."""
    _check_depth(depth)
    yield node.text
    if node.kind == "call":
        for i, argument in enumerate(node.children):
            yield ", " if i else "("
            yield from _pieces(argument, depth + 1)
        yield ")"
    elif node.kind == "matmul":
        yield "@"
        yield from _operand(node.children[0], node, depth + 1)
    elif node.kind == "power":
        yield from _operand(node.children[0], node, depth)
        yield "^"
        yield from _operand(node.children[1], node, depth + 1)
    else:
        for i, (operator, child) in enumerate(zip(node.operators, node.children, strict=True)):
            if i:
                yield operator if node.kind == "product" else f" {operator} "
            elif operator == "-":
                yield operator
            yield from _operand(child, node, depth)


def _operand(node: Node, parent: Node, depth: int) -> Iterator[str]:
    """The text of a node, in brackets unless it binds more tightly than its parent."""
    if node.kind in _LOOSEST_FIRST[: _LOOSEST_FIRST.index(parent.kind) + 1]:
        yield "("
        yield from _pieces(node, depth + 1)
        yield ")"
    else:
        yield from _pieces(node, depth)


class Reader:
    """Recursive descent through one text. A grammar with other precedences replaces `expression`."""

    pattern = re.compile(rf"(?P<number>{NUMBER})|(?P<name>{NAME})|\*\*|[<>]=|\S")
    spellings = _SPELLINGS

    def __init__(self, text: str) -> None:
        self.tokens = [(m.lastgroup, self.spellings.get(m[0], m[0]), m.start()) for m in self.pattern.finditer(text)]
        self.tokens.append((None, "", len(text)))
        self.text, self.position, self.depth = text, 0, 0

    def peek(self) -> str:
        return self.tokens[self.position][1]

    def accept(self, *options: str) -> str:
        token = self.peek().lower()
        if token not in options:
            return ""
        self.position += 1
        return token

    def fail(self, wanted: str) -> NoReturn:
        _, token, column = self.tokens[self.position]
        found = f"{shorten(token)} at character {column + 1}" if token else "the end of the text"
        raise ModelError(f"expected {wanted}, but found {found}. {about_symbol(self.text, column)}".rstrip(". "))

    def close(self, closing: str) -> None:
        kind, token, column = self.tokens[self.position]
        if token != closing:
            adjacent = (kind or token == "(") and not about_symbol(self.text, column)
            product = " (write a product with *)" if adjacent else ""
            self.fail(("an operator or ')'" if closing else "an operator") + product)
        self.position += 1

    def descend(self) -> None:
        self.depth += 1
        _check_depth(self.depth)

    def whole(self) -> Node:
        tree = self.expression()
        self.close("")
        return tree

    def chain(self, kind: str, first: str, options: tuple[str, ...], operand: Callable[[], Node]) -> Node:
        """Operands with any of ``options`` between them. ``first`` is the operator that goes with the first."""
        operators, operands = [first], [operand()]
        while operator := self.accept(*options):
            operators.append(operator)
            operands.append(operand())
        return Node(kind, "", tuple(operands), tuple(operators)) if len(operands) > 1 or first == "-" else operands[0]

    def arguments(self) -> tuple[Node, ...]:
        """What stands between an opening bracket, just read, and the closing one."""
        found = [self.expression()]
        while self.accept(","):
            found.append(self.expression())
        self.close(")")
        return tuple(found)

    def expression(self) -> Node:
        return self.chain("comparison", "", COMPARISONS, self.sum)

    def sum(self) -> Node:
        return self.chain("sum", self.accept("+", "-") or "+", ("+", "-"), self.product)

    def product(self) -> Node:
        return self.chain("product", "*", ("*", "/"), self.power)

    def power(self) -> Node:
        self.descend()
        if sign := self.accept("+", "-"):
            node = Node("sum", "", (self.power(),), (sign,))
        else:
            node = self.atom()
            if self.accept("^"):
                node = Node("power", "", (node, self.power()))
        self.depth -= 1
        return node

    def atom(self) -> Node:
        kind, token, _ = self.tokens[self.position]
        if self.accept("("):
            inner = self.expression()
            self.close(")")
            return inner
        if kind is None:
            self.fail("a number, a name or '('")
        self.position += 1
        if kind == "name" and self.accept("@"):
            return Node("matmul", token, (self.power(),))
        if kind == "name" and self.accept("("):
            return Node("call", token, self.arguments())
        return Node(kind, token)
