"""Seeded communities for the benchmarks. They use only the first release's interface, so that it can be timed."""

from collections.abc import Callable

import numpy as np

import popmodels as pm
from popmodels.papers.garvey2024 import community

SUPPLIED, LOGISTIC = "0.5*(10 - {x})", "{x}*(1 - {x}/10)"
LINEAR, MONOD = "{m}*{x}", "{m}*{x}/({a} + {x})"


def consumers(species: int, resources: str, renewal: str, uptake: str) -> pm.Model:
    """Species with seeded rates of uptake and death, on a resource for each letter of ``resources``."""
    random = np.random.default_rng(0)
    rates = {x: renewal.format(x=x) for x in resources}
    for i in range(species):
        gains = []
        for x in resources:
            gains.append(uptake.format(x=x, m=random.integers(150, 300) / 100, a=random.integers(20, 100) / 100))
            rates[x] += f" - {gains[-1]}*N{i}"
        rates[f"N{i}"] = f"N{i}*({' + '.join(gains)} - {random.integers(300, 800) / 1000})"
    return pm.Model(rates)


MODELS: dict[str, Callable[[int], pm.Model]] = {
    "Chemostat, Monod uptake": lambda n: consumers(n, "R", SUPPLIED, MONOD),
    "Logistic prey, linear response": lambda n: consumers(n, "R", LOGISTIC, LINEAR),
    "Logistic prey, Holling II": lambda n: consumers(n, "R", LOGISTIC, MONOD),
    "Garvey and Fowler's, matrix form": lambda n: community(n, 1, np.random.default_rng(0)),
    "Two logistic prey, linear response": lambda n: consumers(n - 1, "RQ", LOGISTIC, LINEAR),
}


def stiff(n: int) -> pm.Model:
    """Garvey and Fowler's equations for ``n`` species and as many resources, with rates from 0.1 to 1,000."""
    rng = np.random.default_rng(0)
    rates = {name: 10 ** rng.uniform(-1, 3, n) for name in ("rho", "lam")}
    links = {name: rng.uniform(0, 2 / n, (n, n)) for name in ("beta", "gamma")}
    equations = {"N": "rho*N*(1 - N/(gamma@R))", "R": "lam*(1 - R) - R*(beta@N)"}
    return pm.Model(equations, rates | links, initial={"N": 0.1, "R": 1})
