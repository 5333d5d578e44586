"""The reasons to stop a run early: signals, and the end of its wall time."""

import math
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from types import FrameType
from typing import Any

_SLURM_MARGIN = 30.0  # Seconds, for the job to end tidily.


class Cause(IntEnum):
    """Why to stop. They are numbers, so that the ranks can agree on the largest."""

    NONE = 0
    WALL_TIME = 1
    JOB_END = 2
    SIGUSR1 = 3
    SIGTERM = 4
    SIGINT = 5

    def __str__(self) -> str:
        words = {"WALL_TIME": "its wall time", "JOB_END": "the SLURM job's time limit", "SIGINT": "Ctrl-C"}
        return words.get(self.name, self.name)


_received: set[Cause] = set()


def _note(number: int, _frame: FrameType | None) -> None:
    cause = Cause[signal.Signals(number).name]
    if cause is Cause.SIGINT and cause in _received:  # A second Ctrl-C does not wait for the step.
        raise KeyboardInterrupt
    _received.add(cause)


def _listen(number: int) -> Any:
    """Install the handler, and return the one before it."""
    previous = signal.signal(number, _note)
    signal.siginterrupt(number, False)  # A write that the signal interrupts must carry on, not fail.
    return previous


def _can_listen() -> bool:
    return threading.current_thread() is threading.main_thread()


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
    for cause in _received & {Cause.SIGTERM, Cause.SIGINT}:
        _received.discard(cause)
        signal.raise_signal(signal.Signals[cause.name])


def is_interactive() -> bool:
    return hasattr(sys, "ps1") or bool(sys.flags.inspect)


class Alarm:
    """Knows, for this rank, whether the run should stop. The job's time limit counts only if the run can resume."""

    def __init__(self, wall_time: float | None, resumable: bool) -> None:
        now = time.monotonic()
        self._deadlines = {Cause.WALL_TIME: now + (wall_time or math.inf)}
        end = os.environ.get("SLURM_JOB_END_TIME", "")
        left = int(end) - time.time() if end.isdecimal() and resumable else 0
        if left > 0:  # Otherwise the limit has been raised since the job started.
            self._deadlines[Cause.JOB_END] = now + left - min(_SLURM_MARGIN, left / 10)

    def cause(self, needed: float) -> Cause:
        """Return the reason to stop, given the seconds that one more step and its storing would need."""
        late = [cause for cause, deadline in self._deadlines.items() if time.monotonic() + needed >= deadline]
        return max([Cause.NONE, *late, *_received.copy()])
