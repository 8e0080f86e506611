"""Counts, and the curves that were fitted to them."""

import math
from typing import Any

import numpy as np

from popmodels.analysis.fitting.fit import Fit
from popmodels.model.errors import ModelError
from popmodels.plot.style import add_legend, label, panels, pen, shared_legend, styled
from popmodels.solve.simulate import simulate

_POINTS = 1000  # on a curve: smooth for some tens of cycles
_COLUMNS = 3  # of panels, which is what fits the width of a page
_MARKERS = "os^Dv"  # a second cue beside colour


@styled()
def plot_fit(fit: Fit, ax: Any = None) -> Any:
    """A panel for each experiment, on the scale of the fit, with the variables that were counted and present."""
    count = len(fit.data)
    if ax is None:
        columns = 2 if count == 4 else min(count, _COLUMNS)
        titles = [f"experiment {k}" for k in range(count)] if count > 1 else []
        figure, axs = panels(math.ceil(count / columns), columns, titles=titles, sharey=True)
        for spare in axs[count:]:
            spare.remove()
    elif len(axs := list(np.ravel(ax))) != count:
        raise ModelError(f"Give axes for each of the {count} experiments, not for {len(axs)}.")
    for panel, model, table in zip(axs, fit.models, fit.data, strict=False):
        run = simulate(model, np.linspace(table.index[0], table.index[-1], _POINTS))
        for i, name in enumerate(model.variables):
            if name in table and (run[name].any() or table[name].any()):
                marker = _MARKERS[i % len(_MARKERS)]
                panel.plot(run["t"], run[name], label=label(name), **pen(i))
                panel.plot(table.index, table[name], marker, color=pen(i)["color"], markersize=3)
        shares_label = any(other.get_ylabel() for other in panel.get_shared_y_axes().get_siblings(panel))
        panel.set(xlabel="time $t$", ylabel=panel.get_ylabel() or ("" if shares_label else "density"), yscale=fit.scale)
        add_legend(panel, count == 1 or ax is not None)
    if count > 1 and ax is None:
        shared_legend(figure)
    return axs[:count] if count > 1 else axs[0]
