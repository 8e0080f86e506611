"""The time that `equilibria` takes on a new model of many species and few resources, as a Markdown table.

Each model's own compilation is included.
"""

import sys
import time

from communities import MODELS

import popmodels as pm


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
