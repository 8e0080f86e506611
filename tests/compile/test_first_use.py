"""A first use compiles only what it reaches, and says once that it does."""

import contextlib
import itertools
import os
import subprocess
import sys
import time
from typing import NamedTuple

import numpy as np
import pytest
from jupyter_client.manager import run_kernel

from popmodels.compile import jit as compiler
from popmodels.compile import notice, vectors
from popmodels.compile.jit import inner, jit, lazy
from popmodels.compile.reference import by_reference


@lazy
def halved(x, scale) -> tuple[float, int]:
    x[0] /= scale
    return x[0], len(x)


@inner
def halved_if(x, wanted):
    return halved(x, 2.0)[0] if wanted else x[0]


def stored(folder):
    return sorted(path.name.partition("-")[0] for path in folder.iterdir())


def test_a_lazy_function_is_compiled_when_first_reached_and_an_interruption_loses_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("POPMODELS_CACHE", str(tmp_path))
    caller, x = jit(lambda x, wanted: halved_if(x, wanted)), np.array([8.0])
    assert caller(x, False) == 8
    assert "halved" not in stored(tmp_path)

    def interrupt(function):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(compiler, "_alone", interrupt)
        caller(x, True)
    assert [caller(x, True), caller(x, True)] == [4, 2]
    assert "halved" in stored(tmp_path)


@by_reference
class Bundle(NamedTuple):
    flag: bool
    values: np.ndarray
    scale: float


@pytest.mark.parametrize("counting", [True, False])
def test_a_tuple_passed_by_reference_is_read_afresh_at_each_call_and_released(counting):
    read, values = jit(lambda b: b.values[1] * b.scale if b.flag else -1.0, _nrt=counting), np.array([1.0, 2.0])
    assert read(Bundle(False, values, 3.0)) == -1
    references = sys.getrefcount(values)
    assert [read(Bundle(True, values, scale)) for scale in (3.0, 5.0)] == [6, 10]
    assert sys.getrefcount(values) == references


def test_the_shortcuts_agree_with_python():
    def extremes(a, b):
        return max(a, b), min(a, b), max(a, 1, b), np.zeros((2, 3)).sum() + np.empty(4).size

    compiled, values = jit(extremes), [np.nan, -np.inf, 0.5, 2.0]
    for a in values:
        for b in values:
            np.testing.assert_array_equal(compiled(a, b), extremes(a, b))


def test_elements_are_reached_as_in_python():
    def shuffle(a, flags, i):
        a[i, -1, np.uint64(1)] = i
        a[0, i, -2] += 0.5
        flags[i] = a[-1, i, 0]
        return a[i, -i, i]

    compiled = jit(shuffle)
    for i in (-2, 0, 1):
        ours, theirs = ((np.arange(24.0).reshape(2, 3, 4), np.zeros(3, bool)) for _ in range(2))
        assert compiled(*ours, i) == shuffle(*theirs, i)
        np.testing.assert_equal(ours, theirs)


def test_loops_turn_as_in_python():
    def turns(start, stop, step, out):
        steps, last = range(start, stop, step), 99
        for last in steps:
            for inside in steps:  # the same range, from its start again
                out[last] += inside
                if inside == last:
                    break
        for unsigned in range(np.uint64(abs(start)), np.uint64(abs(stop))):
            out[unsigned] += 100
        return last

    compiled = jit(turns)
    for bounds in itertools.product((-4, 0, 3), (-4, -1, 3, 7), (-3, -1, 1, 2)):
        ours, theirs = np.zeros((2, 12))
        assert compiled(*bounds, ours) == turns(*bounds, theirs)
        np.testing.assert_equal(ours, theirs)


@pytest.mark.parametrize("x", [-3, 2, -1.5, 0.25])
def test_powers_are_as_in_python(x):
    def powers(x):
        return x**1, x**2, x**5, x**0, (x / 1) ** -2, 2.0**x

    assert jit(powers)(x) == pytest.approx(powers(x), rel=1e-15)


def test_an_exact_root_compiles_no_step_of_newtons_method(tmp_path):
    script = "import popmodels as pm; assert len(pm.equilibria(pm.Model({'x': 'x*(1 - x/4)'}))) == 2"
    subprocess.run([sys.executable, "-c", script], env={**os.environ, "POPMODELS_CACHE": str(tmp_path)}, check=True)
    assert "_newton" in stored(tmp_path)
    assert not {"_direction", "_damp", "_take_step", "eliminate"} & set(stored(tmp_path))


def test_a_smooth_run_compiles_no_stiff_solver_and_the_notice_is_given_once(tmp_path):
    script = (
        "import popmodels as pm, popmodels.compile.notice as notice; notice.PATIENCE = 0.1; "
        "pm.simulate(pm.Model({'x': 'x*(1 - x/4) - x*y/(1 + x)', 'y': 'y*(2*x/(1 + x) - 1)'}, {}), 100, [1, 1])"
    )
    environment = {**os.environ, "POPMODELS_CACHE": str(tmp_path)}
    first, second = (
        subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True) for _ in "12"
    )
    assert (first.stdout, first.stderr, second.stderr) == ("", notice.NOTICE + "\n", "")
    assert "drive" in stored(tmp_path)
    assert not {"implicit_step", "first_edge", "_diagnose", "seed"} & set(stored(tmp_path))


def test_short_waits_add_up(monkeypatch, capsys):
    monkeypatch.setattr(notice, "PATIENCE", 1e3)
    wait = notice._Wait()
    with wait.compiling():
        pass
    assert capsys.readouterr().err == ""
    wait.seconds = 1e3
    for _ in range(2):
        with wait.compiling():
            while not wait.explained:
                time.sleep(0.01)
    assert capsys.readouterr().err == notice.NOTICE + "\n"


def test_a_vector_step_counts_as_a_wait_only_until_it_is_stored(tmp_path, monkeypatch):
    monkeypatch.setenv("POPMODELS_CACHE", str(tmp_path))
    waits = []
    monkeypatch.setattr(vectors, "compiling", lambda: contextlib.nullcontext(waits.append("wait")))
    for _ in range(2):
        function = vectors.Function(vectors.Program(), "double")
        function.store(0, 2 * function.load(0))
        assert function.program.compile("double")[0] and waits == ["wait"]


def test_a_notebook_shows_the_notice_only_to_a_reader_and_does_not_keep_it():
    cell = "import time, popmodels.compile.notice as n\nn.PATIENCE = 0\nwith n.compiling():\n    time.sleep(0.2)"
    shown = {False: [], True: []}
    with run_kernel() as client:
        for attended, messages in shown.items():
            client.execute_interactive(cell, allow_stdin=attended, output_hook=messages.append, timeout=120)
    outputs = {
        attended: [
            (message["msg_type"], message["content"].get("data"))
            for message in messages
            if message["msg_type"] not in ("status", "execute_input")
        ]
        for attended, messages in shown.items()
    }
    assert outputs[False] == []
    assert outputs[True] == [
        ("display_data", {"text/plain": notice.NOTICE}),
        ("update_display_data", {"text/plain": ""}),
    ]
