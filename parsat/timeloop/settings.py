"""The arguments of `run` and `steady_state`, checked before anything is solved or written. Needs no MPI."""

import math
import numbers
import os
import re
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from parsat.errors import InputError
from parsat.timeloop.schedule import step_count

CHECKPOINT_EVERY = 600  # Seconds.
MAX_STEPS = 20_000  # Of a search for a steady state.
_MOST_FRAMES = 10**7
_CLOCK = re.compile(r"(?:([0-9]+)-(?=.*:.*:))?(?:([0-9]+):)?([0-9]+):([0-9]+(?:\.[0-9]*)?)")


class Settings:
    """How far to go from the time `start`, by which steps, and what to store. See docs/runs.md."""

    def __init__(
        self,
        start: float,
        until: float | None = None,
        *,
        steady: bool = False,
        dt: float | str | None = None,
        output: str | os.PathLike[str] | None = None,
        every: float | None = None,
        tolerance: float | None = None,
        threshold: float | None = None,
        max_steps: int = MAX_STEPS,
        resume: bool = False,
        overwrite: bool = False,
        wall_time: float | str | timedelta | None = None,
        checkpoint_every: float | str | timedelta = CHECKPOINT_EVERY,
        callback: Callable[[Any], object] | None = None,
        quiet: bool = False,
    ) -> None:
        self.start, self.steady = start, steady
        self.until = math.inf if steady and until in (None, math.inf) else _number(until, "until")
        self.dt = None if isinstance(dt, str) and dt == "auto" else _positive(dt, "dt")
        self.every = _positive(every, "every")
        self.tolerance = _positive(tolerance, "tolerance")
        self.threshold = _positive(threshold, "threshold")
        self.max_steps = _number(max_steps, "max_steps")
        self.output = _folder(output)
        self.resume, self.overwrite = _flag(resume, "resume"), _flag(overwrite, "overwrite")
        self.wall_time = None if wall_time is None else _seconds(wall_time, "wall_time")
        self.checkpoint_every = _seconds(checkpoint_every, "checkpoint_every")
        self.callback, self.quiet = callback, _flag(quiet, "quiet")
        self._check_choices()
        self._check_times()

    def _check_choices(self) -> None:
        if self.dt is not None and (self.steady or self.tolerance is not None):
            other = "a search for the steady state" if self.steady else f"tolerance = {self.tolerance:g}"
            raise InputError(f"dt = {self.dt:g} fixes the step, but {other} would choose it. Leave one of them out.")
        if self.tolerance is not None and self.tolerance >= 1:
            raise InputError(f"tolerance = {self.tolerance:g} is a relative error, so it must be below 1. Try 1e-3.")
        if self.max_steps < 1:
            raise InputError(f"max_steps = {self.max_steps:g} must be at least 1.")
        if self.resume and self.overwrite:
            raise InputError("resume continues the stored run, and overwrite removes it. Choose one of them.")
        if self.resume and self.output is None:
            raise InputError("resume needs the folder of the run. Give it as output.")
        if self.callback is not None and not callable(self.callback):
            raise InputError(f"callback = {self.callback!r} must be a function that takes the simulation.")

    def _check_times(self) -> None:
        if self.until < self.start and not self.resume:
            raise InputError(
                f"until = {self.until:g} lies before the simulation's time, {self.start:g}. "
                "It is the final time, not a length of time: give a later one."
            )
        latest = max(abs(time) for time in (self.start, self.until) if math.isfinite(time))
        for name, length in (("dt", self.dt), ("every", self.every)):
            if length is not None and length < 1000 * math.ulp(latest):
                raise InputError(f"{name} = {length:g} is lost in the round-off of t = {latest:g}. Make it larger.")
        if self.output and (self.frames or 0) > _MOST_FRAMES:
            raise InputError(
                f"every = {self.every:g} asks for {self.frames:,} frames, and a run holds at most {_MOST_FRAMES:,}. "
                "Make it larger."
            )

    @property
    def frames(self) -> int | None:
        """The number of frames of the whole run, or None where that depends on when the state settles."""
        if self.steady and self.every is not None:
            return None
        if self.until <= self.start:
            return 1
        return 2 if self.every is None else 1 + step_count(self.start, self.until, self.every)

    def describe(self) -> dict[str, Any]:
        """Return what shapes the result, in a form that JSON can hold."""
        names = ("steady", "dt", "every", "tolerance", "threshold")
        return {"until": self.until if self.until < math.inf else None} | {name: getattr(self, name) for name in names}


def _number(value: Any, name: str) -> float:
    if not isinstance(value, str | bytes | bool | np.bool_ | np.complexfloating) and np.ndim(value) == 0:
        try:
            if math.isfinite(value):
                return float(value)
        except (TypeError, OverflowError):
            pass
    raise InputError(f"{name} = {value!r} must be a finite number.")


def _positive(value: Any, name: str) -> float | None:
    if value is None:
        return None
    if _number(value, name) <= 0:
        raise InputError(f"{name} = {float(value):g} must be above 0. Give a positive number, or leave it out.")
    return float(value)


def _flag(value: Any, name: str) -> bool:
    """Refuse text, since "false" would count as true and might remove a run."""
    if not (isinstance(value, numbers.Integral | np.bool_) and value in (0, 1)):
        raise InputError(f"{name} = {value!r} must be True or False.")
    return bool(value)


def _folder(value: Any) -> Path | None:
    if value is None:
        return None
    if not isinstance(value, str | os.PathLike) or not os.fspath(value) or "\0" in os.fsdecode(value):
        raise InputError(f'output = {value!r} must be the path of a folder, such as "results".')
    return Path(os.path.expanduser(os.fsdecode(value)))  # noqa: PTH111 (Path.expanduser raises on an unknown user)


def _seconds(value: Any, name: str) -> float:
    """Read a length of wall time: seconds, or MM:SS, HH:MM:SS or D-HH:MM:SS as SLURM writes them."""
    try:
        if isinstance(value, timedelta):
            seconds = value.total_seconds()
        elif isinstance(value, str) and (match := _CLOCK.fullmatch(value.strip())):
            seconds = sum(
                float(part) * unit for part, unit in zip(match.groups("0"), (86400, 3600, 60, 1), strict=True)
            )
        else:
            seconds = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        seconds = math.nan
    if not seconds > 0:
        raise InputError(f'{name} = {value!r} must be a number of seconds above 0, or a time such as "01:30:00".')
    return seconds
