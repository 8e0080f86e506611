"""One module per paper, with its model, its parameters and its printed formulas.

A module here and a notebook of the same name make a paper; nothing else lists them. The module defines ``TITLE``,
``CITATION`` and ``PARAMETERS``, and may define ``check(values)`` for conditions that join several parameters.
"""

import math
import pkgutil
import tomllib
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from popmodels.model.errors import unknown

__all__ = ["Parameter", "published"]

#: Notebooks of our own, which have a module here but run only when they are named.
OURS = ("coexistence", "tutorial")


@dataclass(frozen=True)
class Parameter:
    """A notebook parameter: its default, its meaning, and the values it may take.

    It must lie above ``low`` (or at it, if ``inclusive``) and not above ``high``. With ``ndim`` 1 or 2 it is a vector
    or a matrix of such numbers, and a default of None lets it be left out.
    """

    default: Any
    meaning: str
    low: float = 0
    high: float = math.inf
    inclusive: bool = False
    integer: bool = False
    ndim: int = 0


def bundled(relative: str) -> Path:
    """A file or folder of the repository, such as ``notebooks``, which a wheel carries inside the package."""
    package = Path(__file__).parents[1]
    return (package / "_bundled" if (package / "_bundled").is_dir() else package.parent) / relative


def names() -> list[str]:
    """The modules here that have a notebook, oldest paper first. Those with no year in their name come last."""
    found = [m.name for m in pkgutil.iter_modules(__path__) if bundled(f"notebooks/{m.name}.ipynb").is_file()]
    return sorted(found, key=lambda name: ("".join(filter(str.isdigit, name)) or "none", name))


def module(name: str) -> ModuleType:
    """The module of the paper called ``name``."""
    if name not in names():
        raise unknown("paper", name, names())
    return import_module(f"{__name__}.{name}")


def published(name: str) -> dict[str, Any]:
    """The numbers that a paper prints, from ``data/published``."""
    return tomllib.loads(bundled(f"data/published/{name}.toml").read_text(encoding="utf-8"))
