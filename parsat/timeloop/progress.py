"""Show how a run is getting on: a bar on a terminal, and a plain line now and then in a log."""

import math
import os
import shutil
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from parsat.runtime import launcher

FIRST_LINE = 2.0  # Seconds. The gap between lines then doubles, up to the longest.
LONGEST_GAP = 300.0
_REDRAW = 0.2
_LAUNCHERS = ("mpiexec", "mpirun", "orterun", "prterun")


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"
    minutes = round(seconds / 60)
    return f"{minutes} min" if minutes < 100 else f"{minutes // 60} h {minutes % 60:02d} min"


def on_terminal() -> bool:
    """Return whether a person sees the output. A launcher stands between the two, so then look at its own output."""
    if choice := os.environ.get("PARSAT_PROGRESS"):
        return choice == "bar"
    if launcher.in_notebook():
        return True
    with suppress(OSError, AttributeError, ValueError):
        if launcher.alone():
            return sys.stdout.isatty()
        parent = Path(f"/proc/{os.getppid()}")
        if (parent / "comm").read_text().startswith(_LAUNCHERS):
            return str((parent / "fd/1").readlink()).startswith(("/dev/pts/", "/dev/tty"))
    return False


class Progress:
    """All that a run prints. It is silent unless `shown`, which holds on one rank at most. `quiet` leaves warnings."""

    def __init__(self, shown: bool, quiet: bool = False) -> None:
        self._warns, self._shown = shown, shown and not quiet
        self._bar: Any = None

    def tell(self, text: str) -> None:
        if self._shown:
            self._print(text)

    def warn(self, text: str) -> None:
        if self._warns:
            self._print(f"parsat: warning: {text}")

    def _print(self, text: str) -> None:
        with suppress(OSError, ValueError):  # A log that is closed or full must not end the run.
            if self._bar is not None:
                self._bar.clear()
            print(text.encode(errors="backslashreplace").decode(), flush=True)

    def begin(self, origin: float, now: float, until: float | None) -> None:
        """Start at the time `now` of a run from `origin`. Without `until`, its end cannot be foreseen."""
        self._origin, self._until = origin, until
        self._gap, self._next = FIRST_LINE, time.monotonic() + FIRST_LINE
        self._marks: list[tuple[float, float, int]] = []  # Wall time, model time and steps, for the recent pace.
        if self._shown and on_terminal():
            from tqdm import tqdm

            tqdm.monitor_interval = 0  # No thread of its own.
            layout = "{desc}" if until is None else "{percentage:3.0f}%|{bar}| {desc}"
            width = shutil.get_terminal_size().columns - 1
            # On the same stream as the lines, since a launcher keeps no order between two.
            # Left to find the rows itself, tqdm hides on a terminal that reports no size.
            with suppress(OSError, ValueError):
                self._bar = tqdm(total=1, file=sys.stdout, bar_format=layout, ncols=width, nrows=20, leave=False)
            self._next = 0.0

    def update(self, row: Mapping[str, Any], steps: int, speed: float) -> None:
        if not self._shown:
            return
        clock, now = time.monotonic(), row["time"]
        if not self._marks:  # From the end of the first step, which may have had to compile.
            self._marks = [(clock, now, steps)] * 2
            return
        if clock < self._next:
            return
        if self._until is None:
            outlook = f"change {speed:.1e} per unit of time"
        else:
            outlook = self._time_left(clock, now, steps, row["dt"])
        if self._bar is None:
            place = f"t = {now:.6g}" + ("" if self._until is None else f" of {self._until:g} ({self._share(now):.0%})")
            self.tell(f"{place}, step {steps}, dt {row['dt']:.3g}, energy {row['energy']:.8g}, {outlook}")
            self._gap = min(2 * self._gap, LONGEST_GAP)
            self._next = clock + self._gap
        else:
            self._bar.n = self._share(now)
            with suppress(OSError, ValueError):
                self._bar.set_description_str(f"t = {now:<7.5g} dt {row['dt']:<8.3g} {outlook}")
            self._next = clock + _REDRAW

    def _share(self, now: float) -> float:
        return 0.0 if self._until is None else min(1.0, (now - self._origin) / (self._until - self._origin))

    def _time_left(self, clock: float, now: float, steps: int, dt: float) -> str:
        """Go by the later part of the run so far, since the steps grow longer and cheaper as it goes."""
        assert self._until is not None
        began, latest = self._marks[0][0], self._marks[-1][0]
        if clock - latest > (clock - began) / 3:
            self._marks = [self._marks[0], self._marks[-1], (clock, now, steps)]
        then, was, taken = self._marks[-2]
        # On rough data the first steps are tiny, and their pace would promise hours for a run of a minute.
        if self._share(now) < 0.05 and dt * (steps - taken) > 1.2 * (now - was):
            return "steps still growing"
        left = (self._until - now) * (clock - then) / (now - was) if now > was else math.inf
        return f"about {duration(left)} left" if math.isfinite(left) else "time left unknown"

    def end(self) -> None:
        if self._bar is not None:
            with suppress(OSError, ValueError):
                self._bar.close()
            self._bar = None
