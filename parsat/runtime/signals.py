"""Turns the signals that would kill a job into requests, which a run reads between its steps."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from parsat.runtime import launcher

_received: set[signal.Signals] = set()
_listeners: list[Callable[[], bool]] = []  # Each says whether a sudden end would lose anything.


def received() -> set[signal.Signals]:
    """Return the signals that have come to this rank, and have not yet ended a run."""
    return _received.copy()


def listen_early() -> None:
    """Keep a SIGUSR1 that comes during the set-up, or between two runs, for the next run. It would kill the job."""
    if _can_listen() and signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL:
        _listen(signal.SIGUSR1)


@contextmanager
def listening(has_work_to_lose: Callable[[], bool] = lambda: True) -> Iterator[None]:
    """Turn the signals into requests to stop, and put the earlier handlers back afterwards.

    While there is no work to lose, a compilation does not wait for the request to be read.
    """
    numbers = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT) if _can_listen() else ()
    previous = {number: _listen(number) for number in numbers}
    _listeners.append(has_work_to_lose)
    try:
        yield
    except BaseException:
        _received.clear()
        raise
    finally:
        _listeners.pop()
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
    """Let Ctrl-C and SIGTERM act at once, unless a run has work to lose. A script's own handlers stay.

    Among several ranks Ctrl-C ends the process, and so the job, since the others may be waiting for this one.
    """
    if not _can_listen() or any(has_work_to_lose() for has_work_to_lose in _listeners):
        yield
        return
    interrupted = False

    def interrupt(*_: Any) -> None:
        nonlocal interrupted
        interrupted = True
        raise KeyboardInterrupt

    at_once = {signal.SIGTERM: signal.SIG_DFL, signal.SIGINT: interrupt if launcher.tasks()[0] == 1 else signal.SIG_DFL}
    ours = [number for number in at_once if signal.getsignal(number) in (_note, signal.default_int_handler)]
    previous = {number: signal.signal(number, at_once[number]) for number in ours}
    try:
        for number in _received.intersection(ours):
            signal.raise_signal(number)
        yield
    finally:
        for number, handler in previous.items():
            _listen(number) if handler is _note else signal.signal(number, handler)
    if interrupted:  # LLVM's calls back into Python swallow an exception.
        raise KeyboardInterrupt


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
