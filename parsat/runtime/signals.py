"""Turns the signals that would kill a job into requests, which a run reads between its steps."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

_received: set[signal.Signals] = set()


def received() -> set[signal.Signals]:
    """Return the signals that have come to this rank, and have not yet ended a run."""
    return _received.copy()


def listen_early() -> None:
    """Keep a SIGUSR1 that comes during the set-up, or between two runs, for the next run. It would kill the job."""
    if _can_listen() and signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL:
        _listen(signal.SIGUSR1)


@contextmanager
def listening() -> Iterator[None]:
    """Turn the signals into requests to stop, and put the earlier handlers back afterwards."""
    numbers = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT) if _can_listen() else ()
    previous = {number: _listen(number) for number in numbers}
    try:
        yield
    except BaseException:
        _received.clear()
        raise
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
    # One that came during the last step, or after it, still concerns whatever the script does next.
    for number in _received & {signal.SIGTERM, signal.SIGINT}:
        _received.discard(number)
        signal.raise_signal(number)


@contextmanager
def deaf() -> Iterator[None]:
    """Ignore Ctrl-C and SIGUSR1, as will a process that starts meanwhile until it listens."""
    numbers = (signal.SIGUSR1, signal.SIGINT) if _can_listen() else ()
    previous = {number: signal.signal(number, signal.SIG_IGN) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


@contextmanager
def compiling() -> Iterator[None]:
    yield


def _note(number: int, _frame: FrameType | None) -> None:
    if number == signal.SIGINT and number in _received:  # A second Ctrl-C does not wait for the step.
        raise KeyboardInterrupt
    _received.add(signal.Signals(number))


def _listen(number: int) -> Any:
    """Install the handler, and return the one before it."""
    previous = signal.signal(number, _note)
    signal.siginterrupt(number, False)  # A write that the signal interrupts must carry on, not fail.
    return previous


def _can_listen() -> bool:
    return threading.current_thread() is threading.main_thread()
