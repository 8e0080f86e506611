"""Sparing Matplotlib the work that it repeats for a finished figure: in two passes of layout, and for each file.

This wraps three private functions, so it acts only on the release of Matplotlib that its tests have seen.
"""

import contextlib
import functools
import io
import string
from collections.abc import Callable, Hashable, Iterator
from importlib import import_module
from typing import Any
from unittest.mock import patch

import matplotlib
from fontTools.ttLib import TTFont
from matplotlib.axis import Axis
from matplotlib.font_manager import get_font
from matplotlib.text import Text

TESTED_MATPLOTLIB = "3.11.2"
_USUAL_LETTERS = string.printable + "−×–αβγδεηθλμρστ"  # most figures need no others
_INCH_DECIMALS = 9  # a change of resolution moves a size by rounding only
_PDF_FONTS = "matplotlib.backends._backend_pdf_ps"  # private, so imported only on the tested release


@contextlib.contextmanager
def reusing() -> Iterator[None]:
    """Within this block figures may be laid out and saved, but not edited."""
    with contextlib.ExitStack() as stack:
        if matplotlib.__version__ == TESTED_MATPLOTLIB:
            for owner, name, state in ((Axis, "_update_ticks", _axis_state), (Text, "_get_layout", _text_state)):
                stack.enter_context(patch.object(owner, name, _while_unchanged(getattr(owner, name), state)))
            fonts = import_module(_PDF_FONTS)
            subsets = functools.partial(_font_subset, fonts.get_glyphs_subset)
            stack.enter_context(patch.object(fonts, "get_glyphs_subset", subsets))
        yield


def _while_unchanged(method: Callable[..., Any], state: Callable[..., Hashable]) -> Callable[..., Any]:
    """A method that repeats an artist's last answer while its ``state`` is the same, and is not None."""
    last: dict[Any, tuple[Hashable, Any]] = {}

    def answer(artist: Any, *arguments: Any) -> Any:
        now = state(artist, *arguments)
        if now is None or artist not in last or last[artist][0] != now:
            last[artist] = now, method(artist, *arguments)
        return last[artist][1]

    return answer


def _axis_state(axis: Any) -> Hashable:
    """What the ticks depend on. Axes that are shared take their count from the size of one of them."""
    if axis.axes.name != "rectilinear":
        return None
    sized = getattr(axis.major.locator.axis, "axes", axis.axes)
    inches = (sized.bbox.size / sized.figure.dpi).round(_INCH_DECIMALS)
    return *axis.get_view_interval(), *inches


def _text_state(text: Any, renderer: Any) -> Hashable:
    if text.get_wrap():  # then its place matters too
        return None
    alignment = text.get_horizontalalignment(), text.get_verticalalignment(), text.get_rotation()
    return text.get_text(), renderer, text.figure.dpi, hash(text.get_fontproperties()), alignment


def _font_subset(make: Callable[..., Any], file: Any, glyphs: Any) -> Any:
    """The part of a font that a PDF embeds. Cutting it takes 30 ms, so one cut serves many figures."""
    font = get_font(file)
    usual = {font.get_char_index(ord(letter)) for letter in _USUAL_LETTERS}
    content, places = _cut(make, file, frozenset(usual.union(glyphs)))
    subset = TTFont(io.BytesIO(content), recalcTimestamp=False)
    return contextlib.nullcontext(import_module(_PDF_FONTS).SubsetResults(subset, places))


@functools.lru_cache
def _cut(make: Callable[..., Any], file: Any, glyphs: frozenset[int]) -> tuple[bytes, dict[int, int]]:
    with make(file, glyphs) as subset:
        return import_module(_PDF_FONTS).font_as_file(subset.font).getvalue(), subset.glyph_index_map
