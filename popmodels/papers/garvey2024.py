"""Garvey and Fowler (2024): any number of species coexist if resources set their carrying capacities."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from popmodels.model.errors import ModelError
from popmodels.model.model import Model
from popmodels.papers import Parameter

TITLE = "The principle of competitive survival"
CITATION = (
    "R. S. Garvey and A. C. Fowler (2024). The principle of competitive survival. "
    "Mathematical Proceedings of the Royal Irish Academy 124A, 25-32. doi:10.1353/mpr.2024.a930299"
)

_LARGEST = 300

# Solving (2.6). Damped steps, which cannot diverge, bring Newton's method within reach. The counts were found by trial.
_DAMPED_STEPS, _MOST_STEPS = 20, 200
# In ln R: the iteration stops near rounding error, and a solution is accepted a little above that.
_CONVERGED, _ACCEPTED = 1e-13, 1e-11

# The paper gives no numbers. These defaults are ours, with more species than resources.
PARAMETERS = {
    "n": Parameter(4, "number of species, unless an array sets it", 1, _LARGEST, inclusive=True, integer=True),
    "m": Parameter(2, "number of resources, unless an array sets it", 1, _LARGEST, inclusive=True, integer=True),
    "seed": Parameter(2024, "seed of all random draws", high=2**53, inclusive=True, integer=True),
    "samples": Parameter(3000, "number of random communities in a test", 1, 100_000, inclusive=True, integer=True),
    "rho": Parameter(None, "growth rate of each species", 1e-6, 1e6, inclusive=True, ndim=1),
    "lam": Parameter(None, "renewal rate of each resource", 1e-6, 1e6, inclusive=True, ndim=1),
    "beta": Parameter(None, "consumption of each resource by each species, m x n", high=1e6, inclusive=True, ndim=2),
    "gamma": Parameter(None, "worth to each species of each resource, n x m", high=1e6, inclusive=True, ndim=2),
}

#: What each axis of each array counts.
AXES = {"rho": "n", "lam": "m", "beta": "mn", "gamma": "nm"}


def sizes(values: Mapping[str, Any]) -> tuple[int, int]:
    """The numbers of species and of resources: those of the arrays given, or else ``n`` and ``m``."""
    found: dict[str, tuple[int, str]] = {}
    for name, axes in AXES.items():
        shape = () if values.get(name) is None else np.shape(values[name])
        for axis, size in zip(axes, shape, strict=False):
            what = {"n": "species", "m": "resources"}[axis]
            first, source = found.setdefault(axis, (size, name))
            if size != first:
                raise ModelError(
                    f"Parameter {name} is for {size} {what}, but {source} is for {first}. With n species and m "
                    "resources, rho has n entries, lam has m, beta has m rows of n, and gamma has n rows of m."
                )
            if size > _LARGEST:
                raise ModelError(f"Parameter {name} is for {size} {what}, but at most {_LARGEST} are allowed.")
    n, m = (found[axis][0] if axis in found else values[axis] for axis in "nm")
    return n, m


def check(values: Mapping[str, Any]) -> None:
    """Refuse arrays that do not fit together, and a species whose carrying capacity would be zero."""
    sizes(values)
    for i, row in enumerate(values["gamma"] or (), 1):
        if max(row) < 1e-6:
            raise ModelError(f"Parameter gamma gives species {i} no resource. Row {i} needs an entry of at least 1e-6.")


def draw(n: int, m: int, rng: np.random.Generator, decades: float = 2, stack: tuple[int, ...] = ()) -> dict[str, Any]:
    """Random rho, lam, beta and gamma, uniform in the logarithm round 1, with leading axes of shape ``stack``."""
    shapes = {name: (*stack, *({"n": n, "m": m}[axis] for axis in axes)) for name, axes in AXES.items()}
    return {name: 10 ** rng.uniform(-decades / 2, decades / 2, shape) for name, shape in shapes.items()}


def foragers(rho: ArrayLike, lam: ArrayLike, beta: ArrayLike, gamma: ArrayLike) -> Model:
    """The resource model (2.3). It starts with every species at 0.1 and every resource untouched."""
    return Model(
        {"N": "rho*N*(1 - N/(gamma@R))", "R": "lam*(1 - R) - R*(beta@N)"},
        {"rho": rho, "lam": lam, "beta": beta, "gamma": gamma},
        initial={"N": 0.1, "R": 1},
    )


def community(n: int, m: int, rng: np.random.Generator) -> Model:
    """A random resource model of ``n`` species and ``m`` resources, with every rate between 0.1 and 10."""
    # Rounded, so that a seed gives the same model to the last bit on every machine.
    return foragers(**{name: values.round(3) for name, values in draw(n, m, rng).items()})


def competitors(alpha: ArrayLike, rho: ArrayLike | None = None) -> Model:
    """The classical model (1.2). ``alpha`` has ones on its diagonal, and ``rho`` is 1 by default."""
    rho = np.ones(np.shape(alpha)[:1]) if rho is None else rho
    return Model({"u": "rho*u*(1 - alpha@u)"}, {"rho": rho, "alpha": alpha}, initial={"u": 0.1})


def with_dials(model: Model) -> Model:
    """A resource model in which ``s`` multiplies all consumption, and ``renewal`` every renewal rate."""
    rates = {"N": model.equations["N"], "R": "renewal*lam*(1 - R) - s*R*(beta@N)"}
    return Model(rates, {"s": 1, "renewal": 1, **model.parameters}, initial=model.initial)


def steady_resources(rates: Mapping[str, Any]) -> np.ndarray:
    """R* of (2.6) for one community's rates, or for a stack from `draw`. It is NaN where it was not found."""
    load = rates["beta"] @ rates["gamma"] / rates["lam"][..., None]
    log_stock = np.zeros(load.shape[:-1])
    for step in range(_MOST_STEPS):
        eaten = load * np.exp(log_stock)[..., None, :]
        total = 1 + eaten.sum(-1, keepdims=True)
        misfit = log_stock[..., None] + np.log(total)
        if abs(misfit).max() < _CONVERGED:
            break
        slope = np.eye(load.shape[-1]) + eaten / total
        move = misfit / 2 if step < _DAMPED_STEPS else np.linalg.solve(slope, misfit).clip(-1, 1)
        log_stock = log_stock - move[..., 0]
    return np.where(abs(misfit).max(-2) < _ACCEPTED, np.exp(log_stock), np.nan)


def spectrum(rates: Mapping[str, Any]) -> np.ndarray:
    """The eigenvalues at the coexistence state, by rising real part, for one community's rates or a stack."""
    rho, lam, stock = rates["rho"][..., None], rates["lam"][..., None], steady_resources(rates)[..., None]
    species = [-rho * np.eye(rho.shape[-2]), rho * rates["gamma"]]
    resources = [-stock * rates["beta"], -lam / stock * np.eye(lam.shape[-2])]
    return np.sort_complex(np.linalg.eigvals(np.block([species, resources])))


def rivals(n: int, count: int, low: float, high: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """For random classical communities: whether each has a positive coexistence state, and the eigenvalues of (1.4).

    Each alpha is between ``low`` and ``high``, and each rho between 0.1 and 1, uniformly in the logarithm.
    """
    alpha = np.where(np.eye(n), 1, low * (high / low) ** rng.random((count, n, n)))
    rho, state = 10 ** rng.uniform(-1, 0, (count, n, 1)), np.linalg.solve(alpha, np.ones((count, n, 1)))
    return state.min((1, 2)) > 0, np.sort_complex(np.linalg.eigvals(-rho * state * alpha))


MODEL = community(PARAMETERS["n"].default, PARAMETERS["m"].default, np.random.default_rng(PARAMETERS["seed"].default))

NAMES = {"N": "species", "R": "resource"}
