"""Model text typeset as it was written, term for term."""

import re

from sympy.printing.latex import greek_letters_set, tex_greek_dictionary

from popmodels.model.syntax import Node, read

_GREEK = {name: tex_greek_dictionary.get(name, "\\" + name) for name in greek_letters_set}
_GREEK |= {name: "\\" + name for name in ("Gamma", "Delta", "Theta", "Lambda", "Sigma", "Phi", "Psi", "Omega")}
_GREEK |= {"lam": r"\lambda", "lambda": r"\lambda", "epsilon": r"\varepsilon", "eps": r"\varepsilon"}
_RELATIONS = {"<=": r"\le", ">=": r"\ge", "==": "=", "!=": r"\ne"}
_CONNECTIVES = {word: rf"\quad\text{{{word}}}\quad" for word in ("and", "or", "not", "implies", "iff")}


def name_to_latex(name: str) -> str:
    """``alpha21`` as ``\\alpha_{21}``, ``K_max`` as ``K_{\\mathrm{max}}``, ``x_star`` starred, and a word upright."""
    if starred := re.fullmatch(r"(.+)_star", name):
        return f"{{{name_to_latex(starred[1])}^*}}"

    def word(text: str) -> str:
        escaped = text.replace("_", r"\_")
        return _GREEK.get(text) or (text if len(text) == 1 and text != "_" else rf"\mathrm{{{escaped}}}")

    match = re.fullmatch(r"([^\W\d_]+)(?:_?(\d+)|_([^\W_]+))", name)
    if match and (match[2] or len(match[1]) == 1 or match[1] in _GREEK):
        return f"{word(match[1])}_{{{match[2] or word(match[3])}}}"
    return word(name)


def to_latex(text: str) -> str:
    """Typeset an expression or an inequality."""
    return tree_to_latex(read(text))


def _bracketed(node: Node, *kinds: str) -> str:
    return rf"\left({tree_to_latex(node)}\right)" if node.kind in kinds else tree_to_latex(node)


def tree_to_latex(node: Node) -> str:
    """Typeset the tree of a formula, or of a statement with connectives."""
    pairs = list(zip(node.operators, node.children, strict=False))
    if node.kind == "number":
        return re.sub(r"[eE]\+?(-?\d+)", r" \\times 10^{\1}", node.text)
    if node.kind == "name":
        return name_to_latex(node.text)
    if node.kind in ("pi", "truth"):
        return r"\pi" if node.kind == "pi" else rf"\text{{{node.text}}}"
    if node.kind in _CONNECTIVES:
        sides = [_bracketed(side, *_CONNECTIVES) for side in node.children]
        return rf"\text{{not }} {sides[0]}" if node.kind == "not" else f" {_CONNECTIVES[node.kind]} ".join(sides)
    if node.kind == "comparison":
        return " ".join(f"{_RELATIONS.get(op, op)} {tree_to_latex(side)}" for op, side in pairs).strip()
    if node.kind == "sum":
        return " ".join(f"{sign} {_bracketed(term, 'sum')}" for sign, term in pairs).removeprefix("+ ")
    if node.kind == "product":
        return _product(pairs)
    if node.kind == "power":
        base, exponent = node.children
        return f"{{{_bracketed(base, 'sum', 'product', 'power', 'matmul')}}}^{{{tree_to_latex(exponent)}}}"
    if node.kind == "matmul":
        return rf"({name_to_latex(node.text)}\,{_bracketed(node.children[0], 'sum', 'product')})"
    arguments = ", ".join(map(tree_to_latex, node.children))
    special = {"sqrt": rf"\sqrt{{{arguments}}}", "abs": rf"\left|{arguments}\right|"}
    name = re.sub(r"^a(?=sin|cos|tan|sec|csc|cot)", "arc", node.text)
    return special.get(node.text) or rf"\operatorname{{{name}}}\left({arguments}\right)"


def _product(pairs: list[tuple[str, Node]]) -> str:
    """Each divisor goes under the factors that stand between it and the last fraction or bracket."""

    def row(factors: list[Node]) -> str:
        joined = [(r"\cdot " if f.kind == "number" else r"\, ") + _bracketed(f, "sum") for f in factors[1:]]
        return _bracketed(factors[0], "sum") + "".join(joined)

    def side(factors: list[Node]) -> str:
        return tree_to_latex(factors[0]) if len(factors) == 1 else row(factors)

    groups: list[tuple[list[Node], list[Node]]] = []  # the factors above and below each line
    for operator, factor in pairs:
        if operator == "*" and (not groups or groups[-1][1]):
            groups.append(([], []))
        above, below = groups[-1]
        (below if operator == "/" else above).append(factor)
    text = ""
    for above, below in groups:
        if text:
            text += r"\cdot " if above[0].kind == "number" and not below else r"\, "
        text += rf"\frac{{{side(above)}}}{{{side(below)}}}" if below else row(above)
    return text
