"""Population models: write the equations once, then simulate, analyse and draw them.

Names load on first use, so that the command line starts without NumPy, SymPy or numba.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_PUBLIC = {
    "Model": "model.model",
    "ModelError": "model.errors",
    "load": "formats.files",
    "simulate": "solve.simulate",
    "sweep": "ensemble.sweep",
    "equilibria": "analysis.equilibria.find",
    "outcomes": "analysis.attractors.outcomes",
    "invasion_graph": "analysis.attractors.invasion",
    "bifurcations": "analysis.continuation.diagram",
    "bifurcation_curves": "analysis.continuation.curves",
    "zip_bifurcation": "analysis.continuation.zip",
    "limit_cycle": "analysis.attractors.limit_cycle",
    "lyapunov_exponents": "analysis.attractors.lyapunov",
    "plot_time_series": "plot.orbits",
    "plot_orbits": "plot.orbits",
    "plot_phase_plane": "plot.phase",
    "plot_outcomes": "plot.outcomes",
    "explore": "plot.explorer",
}

# Functions behind methods such as ``diagram.plot()``; see popmodels.model.hooks.
_PROVIDERS = {
    "save": "formats.files",
    "plot_diagram": "plot.diagrams",
    "plot_curves": "plot.diagrams",
    "plot_zip": "plot.diagrams",
    "plot_invasion_graph": "plot.invasion",
}

__all__ = sorted(_PUBLIC)


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module 'popmodels' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"popmodels.{_PUBLIC[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
