"""A paper's formulas, from one text each both for checking and for showing."""

import re
from collections.abc import Collection, Iterator, Mapping

import sympy as sp

from popmodels.analysis.proofs.deciding.statements import CONDITIONS, reading, to_sympy
from popmodels.compendium.tables import Words
from popmodels.model.errors import unknown
from popmodels.model.latex import name_to_latex, tree_to_latex
from popmodels.model.syntax import Node

_SYMBOL = re.compile(r"([^\W\d_]\d*|[^\W\d_]+\d+|[^\W\d_]+_\w+)(\*?)")  # a label such as A1, lam1, g_S or N1*
_NUMBER = re.compile(r"\([A-Za-z0-9.]+\)")  # a label such as (9), (2.1) or (H), which goes beside its formula
_MARKUP = re.compile(r"[*_]")


class Printed(Mapping[str, sp.Basic]):
    """Formulas and conditions in the formula language, by label. Each entry is SymPy, in positive symbols.

    Parameters
    ----------
    where
        Abbreviations, such as ``{"lam": "D/b"}``. They are written out in the SymPy, and stay short when shown.
    signed
        Names that may be zero or negative.
    """

    def __init__(
        self, texts: Mapping[str, str], where: Mapping[str, str] | None = None, signed: Collection[str] = ()
    ) -> None:
        self._where, self._signed = dict(where or {}), signed
        self._texts = self._where | dict(texts)
        self._labels = list(texts)

    def __getitem__(self, label: str) -> sp.Basic:
        return to_sympy(self._written_out(reading(self._text(label), f"formula {label}")), self._signed)

    def __iter__(self) -> Iterator[str]:
        return iter(self._labels)

    def __len__(self) -> int:
        return len(self._labels)

    def __contains__(self, label: object) -> bool:
        return label in self._texts

    def _text(self, label: str) -> str:
        if label not in self._texts:
            raise unknown("formula", label, self._texts)
        return self._texts[label]

    def _written_out(self, node: Node) -> Node:
        if node.kind == "name" and node.text in self._where:
            return self._written_out(reading(self._where[node.text], f"abbreviation {node.text}"))
        return node._replace(children=tuple(map(self._written_out, node.children)))

    def show(self, *labels: str) -> Words:
        """These formulas, or all, typeset term for term as they are written."""
        lines, displays = [], []
        for label in labels or self:
            tree = reading(self._text(label), f"formula {label}")
            symbol = _SYMBOL.fullmatch(label)
            if tree.kind not in CONDITIONS and (symbol or label in self._where):
                name = name_to_latex(label.removesuffix("*")) + "^*" * label.endswith("*")
                displays.append(f"$${name} = {tree_to_latex(tree)}$$")
            elif _NUMBER.fullmatch(label):
                displays.append(rf"$${tree_to_latex(tree)} \qquad \text{{{label}}}$$")
            else:
                displays.append(_MARKUP.sub(r"\\\g<0>", label) + f":\n\n$${tree_to_latex(tree)}$$")
            lines.append(f"{label}: {self._text(label)}")
        return Words("\n".join(lines), "\n\n".join(displays))
