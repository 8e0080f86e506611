"""The one exception for bad input, and the checks that every layer shares."""

import difflib
import math
from collections.abc import Collection, Iterable, Mapping, Set
from numbers import Real
from typing import Any

from popmodels.model.advice import about_number

_MAX_LISTED = 40  # names in a message: all those of a usual model, in a few lines
_MAX_COMPARED = 80  # characters of a misspelt name; difflib takes quadratic time
_NARROWEST_RANGE = 1e-12  # relative to its ends: this holds a few thousand floats, and less could not be divided up


class ModelError(ValueError):
    """Bad input: the message says what was wrong, where, and what would be right."""

    #: The argument of Model and the name in it that the error is about, if any, as in ``("parameters", "r")``.
    entry: tuple[str, str] | None = None

    def about(self, argument: str, name: str = "") -> "ModelError":
        """Set ``entry``, and return the error."""
        self.entry = argument, name
        return self


def shorten(value: Any, limit: int = 60) -> str:
    """The ``repr`` of a value, cut to a length that suits a message."""
    text = repr(value)
    return text if len(text) <= limit else text[: limit - 3] + "..."


def unknown(kind: str, name: Any, known: Iterable[str], advice: str = "") -> ModelError:
    """The error for a name that is not among ``known``, with the ``advice`` or else the nearest match."""
    names = list(known)
    close = [n for n in names if n.lower() == str(name).lower()]
    close = close or difflib.get_close_matches(str(name)[:_MAX_COMPARED], names, 1)
    hint = f" {advice}" if advice else f" Did you mean {close[0]!r}?" if close else ""
    listed = ", ".join(names[:_MAX_LISTED]) + (", ..." if len(names) > _MAX_LISTED else "")
    return ModelError(f"Unknown {kind} {shorten(name)}.{hint} Choose from: {listed or '(there are none)'}.")


def finite(value: Any, what: str) -> float:
    """``value`` as a float, or an error that names ``what`` it is."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    is_number = isinstance(value, Real) or getattr(value, "is_number", False)  # the latter is SymPy's
    try:
        if is_number and not isinstance(value, bool) and math.isfinite(value):
            return float(value)
    except (OverflowError, TypeError):
        pass
    advice = f" That is text. {about_number(value)}".rstrip() if isinstance(value, str) else ""
    raise ModelError(f"{what} must be a finite number, not {shorten(value)}.{advice}")


def positive(value: Any, what: str) -> float:
    """``value`` as a finite float above zero, or an error."""
    if (number := finite(value, what)) <= 0:
        raise ModelError(f"{what} must be above 0, not {number:g}.")
    return number


def interval(pair: Any, what: str) -> tuple[float, float]:
    """``pair`` as two numbers with room between them, or an error. ``what`` is as in "range of K"."""
    ordered = isinstance(pair, Collection) and not isinstance(pair, str | Mapping | Set)
    if not ordered or getattr(pair, "ndim", 1) != 1 or len(pair) != 2:
        raise ModelError(f"The {what} must be a pair (low, high), not {shorten(pair)}.")
    low, high = (finite(end, f"Each end of the {what}") for end in pair)
    if not _NARROWEST_RANGE * max(abs(low), abs(high)) < high - low < math.inf:
        raise ModelError(f"The {what}, ({low:g}, {high:g}), is empty. Give (low, high) with low < high.")
    return low, high
