"""The time that `equilibria` takes on a new model of many species and few resources, as a Markdown table.

Each model's own compilation is included. Only the interface of the first release is used, so that it can be timed too.
"""

import sys
import time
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


def main(species: int = 11) -> None:
    for make in MODELS.values():  # loads the solvers
        pm.equilibria(make(2))
    print("| Model | Variables | Equilibria | Complete | CPU seconds |\n|---|---:|---:|---|---:|")
    for name, make in MODELS.items():
        model, start = make(species), time.process_time()
        found = pm.equilibria(model)
        seconds = time.process_time() - start
        print(f"| {name} | {len(model.variables)} | {len(found)} | {found.complete} | {seconds:.2f} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
