"""What a proof may use about each function. These tables are its axioms, and the tests evaluate every line."""

import functools

from popmodels.analysis.proofs.deciding.ratios import TooHard
from popmodels.analysis.proofs.deciding.statements import filled, template
from popmodels.model.syntax import Node

# Functions of u (and v) that are others in disguise.
DEFINITIONS = {
    "sqrt": "u^(1/2)",
    "cbrt": "u^(1/3)",
    "abs": "where(u < 0, -u, u)",
    "max": "where(u < v, v, u)",
    "min": "where(u < v, u, v)",
    "sign": "where(u > 0, 1, where(u < 0, -1, 0))",
    "heav": "where(u < 0, 0, 1)",
    "ln": "log(u)",
    "log2": "log(u)/log(2)",
    "log10": "log(u)/log(10)",
    "log1p": "log(1 + u)",
    "expm1": "exp(u) - 1",
    "tan": "sin(u)/cos(u)",
    "cot": "cos(u)/sin(u)",
    "sec": "1/cos(u)",
    "csc": "1/sin(u)",
    "sinh": "(exp(u) - 1/exp(u))/2",
    "cosh": "(exp(u) + 1/exp(u))/2",
    "tanh": "sinh(u)/cosh(u)",
    "coth": "cosh(u)/sinh(u)",
    "sech": "1/cosh(u)",
    "csch": "1/sinh(u)",
    "acos": "pi/2 - asin(u)",
    "asec": "acos(1/u)",
    "acsc": "asin(1/u)",
    "asinh": "log(u + sqrt(u^2 + 1))",
    "acosh": "log(u + sqrt(u - 1)*sqrt(u + 1))",
    "atanh": "log((1 + u)/(1 - u))/2",
}

# For the others, y = f(u) is a new unknown. Here is where each is defined, and what is true of it there.
DOMAINS = {"log": "u > 0", "asin": "-1 <= u <= 1"}
FACTS = {
    "exp": "y > 0 and (u == 0 and y == 1 or y > 1 + u and y*(1 - u) < 1 and (u < 0 iff y < 1 + u + u^2/2) and u != 0)",
    "log": "u == 1 and y == 0 or 1 - 1/u < y < u - 1 and (u > 1 iff y > 2*(u - 1)/(u + 1))",
    "sin": "-1 <= y <= 1 and (u == 0 and y == 0 or y^2 < u^2) and (0 < u < pi implies y > 0)",
    "cos": "-1 <= y <= 1 and y >= 1 - u^2/2",
    "asin": "-pi/2 <= y <= pi/2 and (u == 0 and y == 0 or u*y > u^2) and (y^2 == pi^2/4 iff u^2 == 1)",
    "atan": "-pi/2 < y < pi/2 and (u == 0 and y == 0 or u^2/(1 + u^2) < u*y < u^2)",
    "erf": "-1 < y < 1 and (u == 0 and y == 0 or u*y > 0)",
}

# What is true of y = f(u) and z = g(v) together.
_INCREASING = "(u < v iff y < z) and (u == v iff y == z)"
JOINT_FACTS = {
    ("exp", "exp"): f"{_INCREASING} and (u + v == 0 iff y*z == 1)",
    ("log", "log"): f"{_INCREASING} and (u*v == 1 iff y + z == 0)",
    ("exp", "log"): "(u < z iff y < v) and (u == z iff y == v)",
    ("sin", "cos"): "u == v implies y^2 + z^2 == 1",
    ("asin", "asin"): _INCREASING,
    ("atan", "atan"): _INCREASING,
    ("erf", "erf"): _INCREASING,
}


def reduced(tree: Node) -> Node:
    """A tree whose only calls are ``where`` and the functions of `FACTS`."""
    children = tuple(map(reduced, tree.children))
    return _call(tree.text, children) if tree.kind == "call" else tree._replace(children=children)


def _call(name: str, arguments: tuple[Node, ...]) -> Node:
    name = name.replace("arc", "a")
    if name == "log" and len(arguments) == 2:
        return spelt("log(u)/log(v)", u=arguments[0], v=arguments[1])
    if name in ("max", "min") and len(arguments) > 2:
        return _call(name, (_call(name, arguments[:2]), *arguments[2:]))
    if name in DEFINITIONS:
        return spelt(DEFINITIONS[name], **dict(zip("uv", arguments, strict=False)))
    if name != "where" and name not in FACTS:
        raise TooHard(f"nothing is known here about {name}")
    return Node("call", name, arguments)


def spelt(text: str, **parts: Node) -> Node:
    """The reduced tree of one of our own texts, with reduced ``parts`` in place of its names."""
    return filled(_reduced_template(text), parts)


@functools.cache
def _reduced_template(text: str) -> Node:
    return reduced(template(text))
