"""The tools check one another, SciPy, and a copy of the model in other units. docs/methods.md says what counts."""

import traceback
import warnings
from functools import cached_property
from importlib import import_module

import numpy as np
from plausible import draw, rescaled
from reference import Reference

import popmodels as pm

SAME = 1e-5  # two states, times or parameters agree to this; every tool claims far better
NOISE = 1e-13  # a real part this small beside the largest eigenvalue has no sign in a state rounded to floats
ATTRACTORS = ("equilibrium", "cycle", "irregular")


class Wrong(Exception):
    """An answer failed a check."""


class CannotTell(Exception):
    """A tool said that it could not decide."""


def require(holds, message):
    if not holds:
        raise Wrong(message)


def close(a, b, tolerance=SAME):
    return np.shape(a) == np.shape(b) and bool(np.allclose(a, b, rtol=tolerance, atol=1e-200))


def vector(state):
    return np.array(list(state.values()))


def states(result, model):
    return np.stack([result[name].values for name in model.variables], axis=-1)


def growing(eigenvalues):
    return int((eigenvalues.real > NOISE * abs(eigenvalues).max()).sum())


class Examination:
    """A case, and its copy in other units. Each ``check_<tool>.check`` returns, or raises `Wrong` or `CannotTell`."""

    def __init__(self, seed, number):
        self.case = draw(seed, number)
        self.copy, factors = rescaled(self.case, [seed, number, 1])
        self.model, self.reference = self.case.model, Reference(self.case.model, self.case.closed)
        self.units = np.array([factors[name] for name in self.model.variables])
        self.time_unit, self.parameter_unit = factors["t"], factors[self.case.parameter]

    equilibria = cached_property(lambda self: pm.equilibria(self.model))
    outcome = cached_property(lambda self: pm.outcomes(self.model, progress=False, threads=1))

    def held(self, x):
        """A constant harvest goes on when the stock is gone, and the model's rate stays negative at zero."""
        return "H" in self.model.equations.get("N", "").split() and x[0] == 0


TOOLS = ("simulate", "equilibria", "outcomes", "bifurcations", "invasion")


def examine(seed, number, tools=TOOLS):
    """For each tool: ``right``, ``cannot tell``, ``wrong`` or ``crash``, and the reason."""
    examination, verdicts = Examination(seed, number), {}
    for tool in tools:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                warnings.filterwarnings("error", ".* encountered in ")  # NumPy's must not reach the user
                import_module(f"check_{tool}").check(examination)
            verdicts[tool] = "right", ""
        except (Wrong, CannotTell) as finding:
            verdicts[tool] = "wrong" if isinstance(finding, Wrong) else "cannot tell", str(finding)
        except Exception:
            verdicts[tool] = "crash", traceback.format_exc(limit=-3)
    return verdicts
