"""A signal takes effect once, where it is safe, and is never lost."""

import contextlib
import signal

import pytest

from popmodels.compendium import interrupts, run


def test_a_signal_raises_at_once_and_a_second_does_not():
    with interrupts.handled():
        with pytest.raises(KeyboardInterrupt) as stop:
            signal.raise_signal(signal.SIGTERM)
        signal.raise_signal(signal.SIGINT)
    assert stop.value.args == (signal.SIGTERM,)
    interrupts.check()  # forgotten


def test_a_deferred_signal_lets_the_block_finish():
    steps = []
    with pytest.raises(KeyboardInterrupt), interrupts.handled(), interrupts.deferred():
        signal.raise_signal(signal.SIGINT)
        steps.append("finished")
    assert steps == ["finished"]


def test_a_swallowed_signal_still_stops_the_run_before_it_starts():
    with pytest.raises(KeyboardInterrupt), interrupts.handled():
        with contextlib.suppress(KeyboardInterrupt):  # as Python does in a finaliser
            signal.raise_signal(signal.SIGINT)
        with interrupts.deferred():
            pytest.fail("the run began")


def test_a_signal_just_as_the_kernels_are_made_still_stops_them(tmp_path, monkeypatch):
    made = []

    class Signalling(run.Kernels):
        def __init__(self, notebooks):
            super().__init__(notebooks)
            made.append(self)
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(run, "Kernels", Signalling)
    with pytest.raises(KeyboardInterrupt), interrupts.handled():
        run.run(run.paper_jobs(["hsu1981", "gomez2025"], {}, tmp_path))
    assert made[0].stopped and not any(tmp_path.iterdir())
