"""The words that go with a paper's notebook, from ``data/texts``: its summary, claims, findings and captions."""

import re
import tomllib
from collections.abc import Mapping
from typing import Any

from popmodels import papers
from popmodels.compendium.tables import rounded
from popmodels.model.errors import ModelError, unknown

FORMAT = 1
_GAP = re.compile(r"\{\{(\w+)(?::([^{}]*))?\}\}")  # {{K}} or {{K:.2f}}: doubled, since LaTeX has single braces


class PaperTexts:
    """The texts of the paper called ``name``, if it has any. ``values`` fill their gaps."""

    def __init__(self, name: str = "", values: Mapping[str, Any] | None = None) -> None:
        self._file, self._values = f"data/texts/{name}.toml", values or {}
        path = papers.bundled(self._file)
        self._content: dict[str, Any]
        try:
            self._content = tomllib.loads(path.read_text(encoding="utf-8")) if path.is_file() else {"format": FORMAT}
        except ValueError as error:
            raise ModelError(f"Cannot read {self._file}: {error}") from None
        if self._content.get("format") != FORMAT:
            raise ModelError(f"{self._file} must begin with format = {FORMAT}.")

    def summary(self) -> dict[str, str] | None:
        """What the front page says of the paper."""
        return self._content.get("summary")

    def entry(self, section: str, name: str, fill: Mapping[str, Any]) -> dict[str, str]:
        """The words of one claim, finding or figure."""
        entries, values = self._content.get(section, {}), {**self._values, **fill}
        if name not in entries:
            advice = f"Give its words in the call, or under [{section}] in {self._file}."
            raise unknown(section.removesuffix("s"), name, entries, advice)

        def value(gap: re.Match[str]) -> str:
            if gap[1] not in values:
                raise unknown(f"name in the text of {name},", gap[1], values, "Give it under fill=.")
            return format(values[gap[1]], gap[2]) if gap[2] else rounded(values[gap[1]])

        return {key: _GAP.sub(value, text.strip()) for key, text in entries[name].items()}
