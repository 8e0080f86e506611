"""Long runs: progress, interruption, stores and clusters."""

import _thread
import json
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import nbformat
import numpy as np
import psutil
import pytest
import xarray as xr
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

import popmodels as pm
from popmodels.ensemble import chunks
from popmodels.ensemble import sweep as sweep_module
from popmodels.papers.hsu1981 import MODEL as HSU

STARTS = {"N1": np.linspace(0.1, 2, 40), "N2": np.linspace(0.1, 2, 30)}
CYCLING = pm.Model({"x": "x*(1 - y)", "y": "y*(x - 1)"}, initial={"y": 2})


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_progress_shows_only_for_long_runs(capsys, monkeypatch):
    monkeypatch.setattr(chunks, "QUIET", 1e9)
    pm.sweep(HSU, 10, STARTS)
    monkeypatch.setattr(chunks, "QUIET", 0)
    pm.sweep(HSU, 10, STARTS, chunk=10, progress=False)
    assert capsys.readouterr().err == ""
    pm.sweep(HSU, 10, STARTS, chunk=10)
    assert "trajectories" in capsys.readouterr().err


def test_progress_adds_no_output_to_a_notebook_run_by_a_program():
    code = """import popmodels as pm, popmodels.ensemble.chunks
popmodels.ensemble.chunks.QUIET = 0
print(pm.sweep(pm.Model({"x": "-x"}), 1, {"x": range(100)}, chunk=1).x.size)"""
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))  # this Python's own kernel
    NotebookClient(notebook, km=manager, timeout=300).execute(cleanup_kc=True)
    assert [output.get("text") for output in notebook.cells[0].outputs] == ["100\n"]


def test_an_interrupt_stops_the_threads_too():
    pm.sweep(CYCLING, 1, {"x": 1})
    before = set(threading.enumerate())
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        pm.sweep(CYCLING, 1e6, {"x": np.linspace(1, 2, 100_000)}, progress=False)  # hours of work
    wait_for(lambda: all(thread in before or thread.daemon for thread in threading.enumerate()))
    assert pm.sweep(CYCLING, 1, {"x": 1}).status == "completed"


def test_a_killed_run_resumes_to_the_identical_result(tmp_path, monkeypatch):
    code = f"""import numpy as np, popmodels as pm, sys
model = pm.Model({dict(CYCLING.equations)}, initial={{"y": 2}})
pm.sweep(model, 3000, {{"x": np.linspace(1, 2, 1600)}}, chunk=32, threads=1, store=sys.argv[1])"""
    with subprocess.Popen([sys.executable, "-c", code, tmp_path]) as process:
        try:
            wait_for(lambda: len(list(tmp_path.glob("*.npz"))) >= 3 or process.poll() is not None)
        finally:
            process.kill()
    saved, grid = len(list(tmp_path.glob("*.npz"))), {"x": np.linspace(1, 2, 1600)}
    assert 3 <= saved < 50
    expected, computed, original = pm.sweep(CYCLING, 3000, grid), [], sweep_module._final_states
    monkeypatch.setattr(sweep_module, "_final_states", lambda *args: computed.append(1) or original(*args))
    xr.testing.assert_identical(pm.sweep(CYCLING, 3000, grid, store=tmp_path), expected)
    assert len(computed) == 50 - saved


def test_a_damaged_chunk_is_computed_again(tmp_path):
    expected = pm.outcomes(HSU, STARTS, store=tmp_path, chunk=300)
    whole = (tmp_path / "chunk-300.npz").read_bytes()
    (tmp_path / "chunk-0.npz").write_bytes(b"")
    (tmp_path / "chunk-300.npz").write_bytes(whole[:1000] + b"12345678" + whole[1008:])
    (tmp_path / "chunk-600.npz").write_bytes(whole[:2000])
    xr.testing.assert_identical(pm.outcomes(HSU, STARTS, store=tmp_path), expected)


def test_a_store_of_another_run_is_refused_and_kept(tmp_path):
    pm.sweep(HSU, 10, STARTS, store=tmp_path)
    contents = {path: path.read_bytes() for path in tmp_path.iterdir()}
    other = pm.Model({**HSU.equations, "R": "R*(r - k1*N1 - k2*N2)"}, HSU.parameters, initial=HSU.initial)
    for arguments in [
        (other, 10, STARTS),
        (HSU.with_parameters(K=11), 10, STARTS),
        (HSU, 11, STARTS),
        (HSU, 10, STARTS | {"R": 4}),
        (HSU, 10, STARTS | {"N1": STARTS["N1"] + 1e-15}),
        (HSU, 10, dict(reversed(STARTS.items()))),
    ]:
        with pytest.raises(pm.ModelError, match="another run"):
            pm.sweep(*arguments, store=tmp_path)
    with pytest.raises(pm.ModelError, match="another run"):
        pm.outcomes(HSU, STARTS, store=tmp_path)
    assert contents == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_a_folder_that_is_no_store_of_ours_is_refused(tmp_path):
    (tmp_path / "thesis.txt").write_text("mine", encoding="utf-8")
    for path in (tmp_path, tmp_path / "thesis.txt"):
        with pytest.raises(pm.ModelError, match="new or empty folder"):
            pm.sweep(HSU, 1, store=path)
    (tmp_path / "run.json").write_text(json.dumps({"format": 2}), encoding="utf-8")
    with pytest.raises(pm.ModelError, match="format 2"):
        pm.sweep(HSU, 1, store=tmp_path)


def test_a_cluster_loses_nothing_when_a_worker_is_killed(tmp_path):
    distributed = pytest.importorskip("distributed")
    grid = {"x": np.linspace(1, 2, 1600)}
    expected, store = pm.sweep(CYCLING, 3000, grid), tmp_path / "store"
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, local_directory=str(tmp_path), **options
        ) as cluster,
        distributed.Client(cluster) as client,
        ThreadPoolExecutor(1) as background,
    ):
        xr.testing.assert_identical(pm.outcomes(HSU, STARTS, client=client), pm.outcomes(HSU, STARTS))
        victim = psutil.Process(min(client.run(os.getpid).values()))
        running = background.submit(pm.sweep, CYCLING, 3000, grid, client=client, chunk=16, store=store)
        wait_for(lambda: len(list(store.glob("*.npz"))) >= 3 or running.done())
        victim.kill()
        assert len(list(store.glob("*.npz"))) < 100
        xr.testing.assert_identical(running.result(300), expected)
    with pytest.raises(pm.ModelError, match="running"):
        pm.sweep(HSU, 1, client=client)
