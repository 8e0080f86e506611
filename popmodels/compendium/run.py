"""Re-running the notebooks: what to run is checked in full first, and then runs side by side."""

import json
import os
import shutil
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nbformat
import yaml

from popmodels import papers
from popmodels.compendium import edition, folders, interrupts, locks
from popmodels.compendium.kernels import Kernels, NotebookError
from popmodels.compendium.parameters import checked, checked_options
from popmodels.model.errors import ModelError, unknown

_MOST_KERNELS = 3  # so that a run stays under 2 GB on any number of cores
_SIGNAL_SECONDS = 0.1  # between looks for Ctrl-C: too short to notice


@dataclass(frozen=True)
class Job:
    """A notebook to run, and the folder that its results replace. ``model`` is a model file that it reads."""

    notebook: Path
    target: Path
    parameters: dict[str, Any]
    model: Path | None = None


def read_parameters(file: Path) -> dict[str, Any]:
    """The parameters in a YAML file. Numbers stay text, since YAML would read 010 as 8 and 1:30 as 90."""
    try:
        content = file.read_bytes()
        values, tree = yaml.load(content, yaml.BaseLoader), yaml.compose(content, yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError) as error:
        raise ModelError(f"{file} is not valid YAML: {' '.join(str(error).split())[:300]}") from None
    if tree is None:
        return {}
    if not isinstance(values, dict):
        raise ModelError(f"{file} must hold one line for each parameter, such as 'K: 12'.")
    keys = [key.value for key, _ in tree.value]
    if twice := [key for key in values if keys.count(key) > 1]:
        raise ModelError(f"{file} sets parameter {twice[0]} more than once.")
    return {name: None if value in ("", "~", "null") else value for name, value in values.items()}


def paper_jobs(names: Sequence[str], given: Mapping[str, Any], out: Path) -> list[Job]:
    """A job for each paper named, or for all. A parameter goes to each of them that has one of its name."""
    known = papers.names()
    if wrong := [name for name in names if name not in known]:
        raise unknown("paper", wrong[0], known)
    chosen: dict[str, dict[str, Any]] = {name: {} for name in names or known if names or name not in papers.OURS}
    modules = {name: papers.module(name) for name in chosen} if given else {}  # slow to import
    declared = dict.fromkeys(key for module in modules.values() for key in module.PARAMETERS)
    if wrong := [key for key in given if key not in declared]:
        raise unknown("parameter", wrong[0], declared)
    for name, module in modules.items():
        own = {key: value for key, value in given.items() if key in module.PARAMETERS}
        try:
            chosen[name] = {key: value for key, value in checked(module, own).items() if key in own}
        except ModelError as error:
            raise ModelError(f"{name}: {error}") from None
    edition.check_front_page(out)
    return [Job(papers.bundled(f"notebooks/{name}.ipynb"), out / name, values) for name, values in chosen.items()]


def analysis_job(file: Path, vary: Sequence[str] | None, given: Mapping[str, str], out: Path) -> Job:
    """The job that analyses a model file."""
    from popmodels.formats.files import load  # slow to import

    parameters = {"model_file": file.name, **checked_options(load(file), vary, given)}
    taken = file.stem.casefold() in (*papers.names(), *edition.PAGES, ".", "..")
    target = out / (f"{file.stem}-analysis" if taken else file.stem)
    return Job(papers.bundled("notebooks/analyze.ipynb"), target, parameters, file.expanduser())


def run(jobs: Sequence[Job], report: Callable[[Job, float], None] = lambda job, fraction: None) -> list[str | None]:
    """Run the jobs, and give for each the reason why it failed, or None. ``report`` hears how far each has come."""
    for job in jobs:
        folders.written_by_us(job.target)
        job.target.parent.mkdir(parents=True, exist_ok=True)
    with interrupts.deferred(), locks.claimed(job.target for job in jobs):
        return _run_side_by_side(jobs, report)


def _run_side_by_side(jobs: Sequence[Job], report: Callable[[Job, float], None]) -> list[str | None]:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    kernels, pool = Kernels(notebooks=len(jobs)), ThreadPoolExecutor(min(cores + 1, _MOST_KERNELS))
    replaced: list[Path] = []

    def attempt(job: Job) -> str | None:
        failure = _run_one(job, kernels, report)
        if not failure and not job.model:
            replaced.append(job.target)
        return failure

    try:
        order = sorted(jobs, key=lambda job: -len(json.loads(job.notebook.read_bytes())["cells"]))  # longest first
        futures = {job.target: pool.submit(attempt, job) for job in order[:cores]}
        edition.prepare(job.notebook for job in order)  # while the kernels start
        waiting = order[cores:]
        while (running := [future for future in futures.values() if not future.done()]) or waiting:
            # One job to a core. The last starts early, or it would end alone with the other cores idle.
            if waiting and len(running) < cores + (len(waiting) == 1):
                job = waiting.pop(0)
                futures[job.target] = pool.submit(attempt, job)
            else:
                wait(running, _SIGNAL_SECONDS, FIRST_COMPLETED)
            interrupts.check()
        return [futures[job.target].result() for job in jobs]
    finally:
        kernels.stop()
        pool.shutdown(cancel_futures=True)
        for out in {target.parent for target in replaced}:  # also after Ctrl-C, so that the front page stays true
            with locks.turn():
                edition.bind(out)


def _run_one(job: Job, kernels: Kernels, report: Callable[[Job, float], None]) -> str | None:
    kept = job.target.with_name(f"{job.target.name}.failed.ipynb")
    report(job, 0)
    try:
        with folders.staged(job.target) as folder:
            if job.model:
                shutil.copyfile(job.model, folder / job.model.name)
            notebook = kernels.execute(job.notebook, folder, job.parameters, folder, lambda part: report(job, part))
            folders.write(folder / job.notebook.name, nbformat.writes(notebook) + "\n")
            edition.write_page(notebook, folder / f"{job.notebook.stem}.html", alone=bool(job.model))
    except NotebookError as error:
        if not kernels.stopped:
            folders.write(kept, nbformat.writes(error.notebook) + "\n")
        return f"{job.target.name} failed: {str(error).rstrip('.')}. The notebook as far as it ran is {kept}"
    except folders.SetAside as error:
        return str(error)
    kept.unlink(missing_ok=True)
    report(job, 1)
    return None


def copy_notebooks(folder: Path) -> dict[Path, str]:
    """Copy the notebooks and the example models, and say what became of each. Nothing is overwritten."""
    sources = {folder / path.name: path for path in sorted(papers.bundled("notebooks").glob("*.ipynb"))}
    sources |= {folder / "models" / path.name: path for path in sorted(papers.bundled("data/models").glob("*.*"))}
    copies = {}
    for target, source in sources.items():
        if os.path.lexists(target):
            copies[target] = "same" if target.is_file() and target.read_bytes() == source.read_bytes() else "kept"
        else:
            target.parent.mkdir(parents=True, exist_ok=True)
            folders.write(target, source.read_bytes())
            copies[target] = "copied"
    return copies
