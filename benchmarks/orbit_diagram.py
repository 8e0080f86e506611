"""The time that an orbit diagram of Hastings and Powell's chain takes once compiled, as a Markdown table."""

import time
from pathlib import Path

import numpy as np

import popmodels as pm

CHAIN = pm.load(Path(__file__).parents[1] / "data/models/hastings-powell.toml")
VALUES = np.linspace(2, 6.2, 500)


def main() -> None:
    pm.orbit_diagram(CHAIN, "b1", [2, 2.2, 3], progress=False)
    print("| Starts | Attractors | Unsettled | CPU seconds | Wall seconds |\n|---|---:|---:|---:|---:|")
    for name, search in (("With the search", True), ("The model's own only", False)):
        cpu, wall = time.process_time(), time.perf_counter()
        diagram = pm.orbit_diagram(CHAIN, "b1", VALUES, search=search, progress=False)
        cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
        print(f"| {name} | {len(diagram.attractors)} | {len(diagram.unsettled)} | {cpu:.1f} | {wall:.1f} |")


if __name__ == "__main__":
    main()
