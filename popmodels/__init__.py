"""Population models: write the equations once, then simulate, analyse and draw them.

Names load on first use, so that the command line starts without NumPy, SymPy or numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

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
    "orbit_diagram": "analysis.attractors.orbit_diagram",
    "stable_manifold": "analysis.manifolds",
    "fit": "analysis.fitting.fit",
    "prove": "analysis.proofs.deciding.prove",
    "certify": "analysis.proofs.certificates.certify",
    "theory": "analysis.proofs.theory",
    "to_frame": "model.frames",
    "plot_time_series": "plot.orbits",
    "plot_orbits": "plot.orbits",
    "plot_phase_plane": "plot.phase",
    "plot_outcomes": "plot.outcomes",
    "explore": "plot.explorer",
    "read_results": "compendium.results",
}

# Functions behind methods such as ``diagram.plot()``; see popmodels.model.hooks.
_PROVIDERS = {
    "save": "formats.files",
    "plot_diagram": "plot.diagrams",
    "plot_curves": "plot.diagrams",
    "plot_fit": "plot.fits",
    "plot_orbit_diagram": "plot.diagrams",
    "plot_zip": "plot.diagrams",
    "plot_invasion_graph": "plot.invasion",
}

__all__ = [
    "Model",
    "ModelError",
    "bifurcation_curves",
    "bifurcations",
    "certify",
    "equilibria",
    "explore",
    "fit",
    "invasion_graph",
    "limit_cycle",
    "load",
    "lyapunov_exponents",
    "orbit_diagram",
    "outcomes",
    "plot_orbits",
    "plot_outcomes",
    "plot_phase_plane",
    "plot_time_series",
    "prove",
    "read_results",
    "simulate",
    "stable_manifold",
    "sweep",
    "theory",
    "to_frame",
    "zip_bifurcation",
]

if TYPE_CHECKING:  # editors and type checkers read these lines, and cannot follow the table
    from popmodels.analysis.attractors.invasion import invasion_graph
    from popmodels.analysis.attractors.limit_cycle import limit_cycle
    from popmodels.analysis.attractors.lyapunov import lyapunov_exponents
    from popmodels.analysis.attractors.orbit_diagram import orbit_diagram
    from popmodels.analysis.attractors.outcomes import outcomes
    from popmodels.analysis.continuation.curves import bifurcation_curves
    from popmodels.analysis.continuation.diagram import bifurcations
    from popmodels.analysis.continuation.zip import zip_bifurcation
    from popmodels.analysis.equilibria.find import equilibria
    from popmodels.analysis.fitting.fit import fit
    from popmodels.analysis.manifolds import stable_manifold
    from popmodels.analysis.proofs.certificates.certify import certify
    from popmodels.analysis.proofs.deciding.prove import prove
    from popmodels.analysis.proofs.theory import theory
    from popmodels.compendium.results import read_results
    from popmodels.ensemble.sweep import sweep
    from popmodels.formats.files import load
    from popmodels.model.errors import ModelError
    from popmodels.model.frames import to_frame
    from popmodels.model.model import Model
    from popmodels.plot.explorer import explore
    from popmodels.plot.orbits import plot_orbits, plot_time_series
    from popmodels.plot.outcomes import plot_outcomes
    from popmodels.plot.phase import plot_phase_plane
    from popmodels.solve.simulate import simulate
else:

    def __getattr__(name: str) -> Any:
        if name not in _PUBLIC:
            raise AttributeError(f"module 'popmodels' has no attribute {name!r}")
        value = globals()[name] = getattr(import_module(f"popmodels.{_PUBLIC[name]}"), name)
        return value


def __dir__() -> list[str]:
    return __all__
