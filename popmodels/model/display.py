"""Tables and rounded numbers for the way results show themselves."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np

# A part of a complex number below this share of its size is rounding error, and far below the digits that are shown.
_NEGLIGIBLE_PART = 1e-9


def show(value: Any, digits: int = 6) -> str:
    """A value as text, with numbers rounded to ``digits`` significant figures."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, complex | np.complexfloating):
        z = complex(value)
        real, imaginary = (0.0 if abs(part) < _NEGLIGIBLE_PART * abs(z) else part for part in (z.real, z.imag))
        return show(real, digits) + (f"{imaginary:+.{digits}g}i" if imaginary else "")
    if isinstance(value, float | np.floating):
        return f"{value + 0.0:.{digits}g}"  # adding zero turns -0 into 0
    if isinstance(value, Mapping):
        return ", ".join(f"{name} = {show(item, digits)}" for name, item in value.items())
    if isinstance(value, list | tuple):
        return "(" + ", ".join(show(item, digits) for item in value) + ")"
    return str(value)


class Table(NamedTuple):
    """Rows of values under a header, with an optional line of text below."""

    header: Sequence[str] = ()
    rows: Iterable[Sequence[Any]] = ()
    note: str = ""

    def html(self) -> str:
        """The table as HTML. Every cell is escaped, so names stay text."""

        def line(tag: str, cells: Sequence[Any]) -> str:
            joined = "".join(f'<{tag} style="text-align:left">{escape(show(cell))}</{tag}>' for cell in cells)
            return f"<tr>{joined}</tr>"

        body = "".join(line("td", row) for row in self.rows)
        table = f"<table><thead>{line('th', self.header)}</thead><tbody>{body}</tbody></table>" if body else ""
        return table + (f"<p>{escape(self.note)}</p>" if self.note else "")


class Result:
    """What a tool returns. It says which tables describe it, and a notebook shows those."""

    def _tables(self) -> list[Table]:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in self._tables())
