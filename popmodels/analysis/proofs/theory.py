"""The analysis section of a paper: what holds for all values of a model's parameters."""

from functools import cached_property
from typing import Any

from popmodels.analysis.proofs.setting import Setting
from popmodels.analysis.proofs.steady import SteadyState
from popmodels.model.model import Model


class Theory:
    """A model's theorems, each worked out when first asked for. One that is too hard is None; ``notes`` says why."""

    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self.notes: list[str] = []

    @cached_property
    def equilibria(self) -> tuple[SteadyState, ...] | None:
        """Every equilibrium that exists for some parameters, those with the fewest variables present first."""
        return None


def theory(model: Model, given: Any = (), *, signed: Any = ()) -> Theory:
    """Derive what holds for all positive values of a model's parameters that meet the hypotheses ``given``."""
    return Theory(Setting(model, given, signed))
