"""Runs that are killed, and runs that share a folder."""

import json
import subprocess
import sys
import time

import pytest
from sandbox import ROOT, WAIT, popmodels, snapshot, start

from popmodels.compendium import folders, locks

DIES = """
import os, pathlib, sys
from popmodels.compendium import folders, locks

target, left, rename = pathlib.Path(sys.argv[1]), [int(sys.argv[2])], pathlib.Path.rename

def counted(*paths):
    rename(*paths)
    left[0] -= 1
    if not left[0]:
        os._exit(9)

pathlib.Path.rename = counted
with locks.claimed([target]), folders.staged(target) as folder:
    (folder / "result").write_text("new")
    if not left[0]:
        os._exit(9)
"""


@pytest.mark.parametrize(("renames", "kept"), [(0, b"old"), (1, b"old"), (2, b"new")])
def test_the_next_run_tidies_up_after_a_death_at_any_step(tmp_path, renames, kept):
    with folders.staged(target := tmp_path / "my.model") as folder:
        (folder / "result").write_text("old")
    (target / "notes").write_text("mine")
    assert subprocess.run([sys.executable, "-c", DIES, target, str(renames)], cwd=ROOT).returncode == 9
    assert list(tmp_path.glob(".popmodels-*"))
    with locks.claimed([tmp_path / "another"]):
        pass
    assert list(tmp_path.iterdir()) == [target]
    assert (target / "result").read_bytes() == kept and (target / "notes").read_text() == "mine"


def test_leftovers_of_the_first_release_are_cleared_and_a_users_folder_is_not(tmp_path):
    for name in (".popmodels-abcd_123/old", ".popmodels-abcd_123/new", ".popmodels-zzzz/new", ".popmodels-mine/data"):
        (tmp_path / name).mkdir(parents=True)
    (tmp_path / ".popmodels-abcd_123/old/results.json").write_text(json.dumps({"paper": "toy1990"}))
    with locks.claimed([tmp_path / "another"]):
        pass
    assert set(snapshot(tmp_path)) == {"toy1990", "toy1990/results.json", ".popmodels-mine", ".popmodels-mine/data"}


def test_a_second_run_is_refused_only_the_folder_of_a_live_one(toy_project, tmp_path):
    (signals := tmp_path / "signals").mkdir()
    where, out = {"cwd": tmp_path, "project": toy_project}, tmp_path / "results"
    with start("popmodels", "reproduce", "toy1990", "-p", "mode", 2, **where, TOY_SIGNALS=str(signals)) as first:
        try:
            deadline = time.monotonic() + WAIT
            while not any(signals.iterdir()):
                assert first.poll() is None and time.monotonic() < deadline
                time.sleep(0.1)
            working = set(out.glob(".popmodels-*"))
            second = popmodels("reproduce", "toy1991", "toy1990", **where)
            assert second.returncode == 2 and "Another run of popmodels is writing" in second.stderr
            assert popmodels("reproduce", "toy1991", **where).returncode == 0
            assert set(out.glob(".popmodels-*")) == working
        finally:
            first.kill()
    assert popmodels("reproduce", "toy1990", **where).returncode == 0
    assert not list(out.glob(".popmodels-*"))
    assert all(name in (out / "index.html").read_text(encoding="utf-8") for name in ("toy1990", "toy1991"))
