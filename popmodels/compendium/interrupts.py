"""Ctrl-C and its kin, as a KeyboardInterrupt that holds the signal's number and comes only where it is safe.

Raised at any line, it could lose a process that is starting, leave a lock held, or be swallowed by a finaliser.
"""

import contextlib
import signal
from collections.abc import Iterator
from typing import Any

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_caught: list[int] = []
_deferring = False


def _catch(number: int, frame: Any) -> None:
    _caught.append(number)
    if len(_caught) == 1 and not _deferring:  # a second Ctrl-C must not cut short the tidying up
        check()


def check() -> None:
    """Raise KeyboardInterrupt if a signal has come."""
    if _caught:
        raise KeyboardInterrupt(_caught[0])


@contextlib.contextmanager
def handled() -> Iterator[None]:
    """Catch the signals within this block. Under nohup, SIGHUP is ignored and stays so."""
    wanted = [each for each in _SIGNALS if each.name != "SIGHUP" or signal.getsignal(each) == signal.SIG_DFL]
    before = {each: signal.signal(each, _catch) for each in wanted}
    try:
        yield
    finally:
        for each, handler in before.items():
            signal.signal(each, handler)
        _caught.clear()


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    """Within this block a signal takes effect only at a `check`, or at the end."""
    global _deferring
    _deferring = True
    try:
        check()
        yield
    finally:
        _deferring = False
    check()
