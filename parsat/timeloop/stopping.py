"""The reasons to stop a run early: signals, and the end of its wall time."""

import math
import os
import sys
import time
from enum import IntEnum

from parsat.runtime import signals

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
        found, then = Cause.NONE, time.monotonic() + needed
        for cause, deadline in self._deadlines.items():
            found = cause if then >= deadline else found
        for number in signals.received():
            found = max(found, Cause[number.name])
        return found
