"""Numbers and tables for notebooks, rounded so that every machine prints the same."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from popmodels.analysis.proofs.writing.typeset import typeset
from popmodels.model.display import Table, show

__all__ = ["Output", "Words", "rounded", "table", "typeset"]


def plain(value: Any, decimals: int | None = None) -> Any:
    """``value`` in Python's own numbers, lists and dicts, rounded if ``decimals`` is given."""
    value = value.values if hasattr(value, "dims") else value
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, Mapping):
        return {str(key): plain(item, decimals) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, decimals) for item in value]
    if decimals is not None and isinstance(value, complex):
        return complex(round(value.real, decimals), round(value.imag, decimals))
    return round(value, decimals) if decimals is not None and isinstance(value, float) else value


def rounded(value: Any, decimals: int = 6) -> str:
    """A number, or a list or mapping of them, as text. Rounding error such as 1e-17 prints as 0."""
    return "none" if value is None else show(plain(value, decimals), digits=9)


@dataclass(frozen=True)
class Output:
    """Something that a notebook shows as HTML, with the same content as text. The notebook stores ``keep`` with it."""

    text: str
    html: str
    keep: Mapping[str, Any] | None = field(default=None, compare=False)

    def __repr__(self) -> str:
        return self.text

    def _repr_html_(self) -> str:
        return self.html

    def _repr_mimebundle_(self, **_: Any) -> tuple[dict[str, str], dict[str, Any]]:
        return {"text/html": self.html}, {"popmodels": self.keep} if self.keep else {}


@dataclass(frozen=True)
class Words:
    """Something that a notebook shows as Markdown, with the same content as text."""

    text: str
    markdown: str

    def __repr__(self) -> str:
        return self.text

    def _repr_markdown_(self) -> str:
        return self.markdown


def figure_numbers(numbers: Mapping[str, Any]) -> Output:
    """The numbers under a figure. An entry that is a mapping is a row of a table, and any other is a labelled value."""
    rows = [{"": label, **value} for label, value in numbers.items() if isinstance(value, Mapping)]
    single = {label: value for label, value in numbers.items() if not isinstance(value, Mapping)}
    tables = "".join(table(part).html for part in (rows, single) if part)
    text = "; ".join(f"{label}: {rounded(value)}" for label, value in numbers.items())
    return Output(text, f'<div class="numbers" style="font-size:smaller">{tables}</div>')


def table(rows: Mapping[str, Any] | Iterable[Mapping[str, Any]], decimals: int = 6) -> Output:
    """A table of rounded values: from one mapping a row for each entry, and from several a row for each mapping."""
    records = [{"quantity": k, "value": v} for k, v in rows.items()] if isinstance(rows, Mapping) else list(rows)
    header = list(dict.fromkeys(key for record in records for key in record))
    cells = [[rounded(record.get(key, ""), decimals) for key in header] for record in records]
    text = "\n".join(" | ".join(row) for row in [header, *cells]) if cells else "none"
    return Output(text, Table(header, cells, "" if cells else "None.").html())
