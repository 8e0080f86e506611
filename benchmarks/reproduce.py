"""Wall time and peak memory of the commands, with a cold cache and then a warm one. Prints a Markdown table."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time

import psutil

from popmodels.papers import bundled


def measure(words: list[str], folder: str) -> tuple[float, float]:
    """Seconds, and gigabytes in the command and all its kernels together. Shared pages count for each that has them."""
    environment, began, peak = {**os.environ, "POPMODELS_CACHE": f"{folder}/cache"}, time.perf_counter(), 0
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = psutil.Popen([sys.executable, "-m", "popmodels", *words], cwd=folder, env=environment, **quiet)
    while True:
        with contextlib.suppress(subprocess.TimeoutExpired, psutil.TimeoutExpired):
            if process.wait(0.5):
                sys.exit(f"popmodels {' '.join(words)} failed.")
            return time.perf_counter() - began, peak / 1e9
        with contextlib.suppress(psutil.Error):
            peak = max(peak, sum(each.memory_info().rss for each in (process, *process.children(recursive=True))))


if __name__ == "__main__":
    commands = {
        "`reproduce`, cold cache": ["reproduce"],
        "`reproduce`, warm cache": ["reproduce"],
        "`analyze`, Hsu's three species": ["analyze", str(bundled("data/models/hsu1981.toml"))],
        "`--help`": ["--help"],
    }
    print("### Commands\n\n| Command | Seconds | Peak memory, GB |\n| --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        for name, words in commands.items():
            seconds, memory = measure(words, folder)
            print(f"| {name} | {seconds:.3g} | {f'{memory:.2f}' if memory else ''} |", flush=True)
