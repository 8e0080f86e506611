"""Prose with formulas, written once and given as Markdown, as LaTeX and as plain text."""

import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import sympy as sp

from popmodels.analysis.proofs.writing.typeset import Formula, typeset

_INLINE = 24  # characters of plain text: a longer formula reads better on a line of its own
_MOST_LINES = 16  # of one formula, half a page: nobody reads a longer one, and it remains at hand as SymPy
_MOST_SYMBOLS = 600  # more never fit in those lines, and take seconds to print

_ESCAPED = {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", "<": "$<$", ">": "$>$"}


class _Block(NamedTuple):
    parts: tuple[str | Formula, ...]
    heading: bool = False
    bold: bool = False


@dataclass
class Document:
    """Headings and paragraphs. Their parts are texts, and SymPy formulas: single, in a tuple, or by name in a dict."""

    blocks: list[_Block] = field(default_factory=list)
    short: dict[sp.Expr, sp.Symbol] = field(default_factory=dict)  # names for parts of the formulas that follow

    def heading(self, *parts: Any) -> None:
        self.blocks.append(_Block(tuple(_part(part, {}) for part in parts), heading=True))

    def say(self, *parts: Any) -> None:
        self.blocks.append(_Block(tuple(_part(part, self.short) for part in parts)))

    def stress(self, text: str) -> None:
        if text:
            self.blocks.append(_Block((text,), bold=True))

    def text(self) -> str:
        lines = []
        for block in self.blocks:
            line = "".join(map(str, block.parts))
            lines.append(f"\n{line}" if block.heading else f"  {line}")
        return "\n".join(lines).strip()

    def markdown(self) -> str:
        def escaped(text: str) -> str:
            return re.sub(r"[\\`*_\[\]<>$&]", lambda match: f"&#{ord(match[0])};", text)

        return self._written(escaped, "### {}", "**{}**", "\n\n$${}$$\n\n")

    def latex(self) -> str:
        def escaped(text: str) -> str:
            return re.sub(r"[\\^~<>_%&#${}]", lambda match: _ESCAPED.get(match[0], "\\" + match[0]), text)

        return self._written(escaped, "\\subsection*{{{}}}", "\\textbf{{{}}}", "\n\\[\n{}\n\\]\n")

    def _written(self, escaped: Callable[[str], str], heading: str, bold: str, display: str) -> str:
        paragraphs = []
        for block in self.blocks:
            parts, text = [*block.parts, ""], ""
            for k, part in enumerate(parts):
                if isinstance(part, str):
                    text += escaped(part)
                elif block.heading or (len(part.text) <= _INLINE and r"\begin" not in part.latex()):
                    text += "$" + part.latex().replace(r"\qquad", r"\ ").replace(r"\quad", r"\ ") + "$"
                else:  # the full stop or comma that follows goes into the display
                    after = parts[k + 1]
                    stop = after[0] if isinstance(after, str) and after.startswith((".", ",", ";")) else ""
                    if isinstance(after, str):
                        parts[k + 1] = after.removeprefix(stop).lstrip()
                    stopped = Formula(part.text, (*part.lines[:-1], part.lines[-1] + stop))
                    text = text.rstrip() + display.format(stopped.latex())
            paragraphs.append((heading if block.heading else bold if block.bold else "{}").format(text.strip()))
        return "\n\n".join(paragraphs) + "\n"


def _part(part: Any, short: dict[sp.Expr, sp.Symbol]) -> str | Formula:
    if isinstance(part, str):
        return part
    named, plain = (part, []) if isinstance(part, dict) else ({}, part if isinstance(part, tuple) else [part])
    named, plain = (
        {name: each.xreplace(short) for name, each in named.items()},
        [each.xreplace(short) for each in plain],
    )
    formula = None if is_long(sp.Tuple(*plain, *named.values()), _MOST_SYMBOLS) else typeset(*plain, **named)
    return formula if formula and len(formula.lines) <= _MOST_LINES else "[a formula that is too long to show]"


def is_long(formula: sp.Basic, most: int) -> bool:
    """Whether more than ``most`` symbols and numbers are written in it."""
    leaves = (part for part in sp.preorder_traversal(formula) if part.is_Atom)
    return next(itertools.islice(leaves, most, None), None) is not None
