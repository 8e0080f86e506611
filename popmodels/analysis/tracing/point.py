"""A bifurcation point, as every kind of diagram reports it."""

from dataclasses import dataclass

from popmodels.model.display import show


@dataclass(frozen=True, repr=False)
class Point:
    """A bifurcation: its kind, and the parameters and state at which it happens.

    ``omega`` and ``l1`` belong to Hopf points, and ``period`` to bifurcations of cycles, whose ``state`` is a point of
    the orbit. ``note`` says what could not be decided, if anything. A ``pitchfork`` has the kind ``transcritical``.
    In a model with seasons, so many ``seasons`` make up the period, and the state is that at the start of one.
    """

    kind: str
    parameters: dict[str, float]
    state: dict[str, float]
    omega: float | None = None
    l1: float | None = None
    period: float | None = None
    note: str = ""
    pitchfork: bool = False
    seasons: int | None = None

    def __repr__(self) -> str:
        return f"<{self.kind} at {show(self.parameters)}>"
