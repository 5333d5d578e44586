"""The arguments of `run` and `steady_state`, checked before anything is solved or written. Needs no MPI."""

import math
import numbers
import os
import re
from collections.abc import Mapping
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from parsat.errors import InputError
from parsat.formula.names import shown
from parsat.storage.paths import expanded, names_a_file
from parsat.timeloop.schedule import Every, frame_times, step_count

CHECKPOINT_EVERY = 600  # Seconds.
MAX_STEPS = 20_000  # Of a search for a steady state.
_MOST_FRAMES = 10**7
_MANY_FRAMES = 20_000  # A movie of half an hour, in as many files.
_MANY_STEPS = 10**7  # Hours, even on the smallest grid.
_CLOCK = re.compile(r"(?:([0-9]+)-(?=.*:.*:))?(?:([0-9]+):)?([0-9]+):([0-9]+(?:\.[0-9]*)?)")

# The defaults that each choice makes void. Those of a run of known length do not suit a search for a steady state.
_DISPLACES = {
    "steady": ("until", "dt", "every"),
    "tolerance": ("dt",),
    "dt": ("tolerance",),
    "resume": ("overwrite",),
    "overwrite": ("resume",),
}


def overridden(defaults: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of a driver or a case file, with those that were `given` in their place."""
    chosen = [name for name in _DISPLACES if str(given.get(name)) not in ("None", "False", "auto")]
    if defaults.get("steady") and "steady" in chosen:  # The defaults were written for such a search.
        chosen.remove("steady")
    void = {other for name in chosen for other in _DISPLACES[name]}
    return {name: value for name, value in defaults.items() if name not in void and value is not None} | dict(given)


class Settings:
    """How far to go from the time `start`, by which steps, and what to store. `Runnable` declares what is `given`."""

    def __init__(self, start: float, until: float | None = None, *, steady: bool = False, **given: Any) -> None:
        self.start, self.steady = start, steady
        self.until = math.inf if steady and until in (None, math.inf) else _number(until, "until")
        dt, wall_time = given.get("dt"), given.get("wall_time")
        self.dt = None if isinstance(dt, str) and dt == "auto" else _positive(dt, "dt")
        self.every = _every(given.get("every"))
        self.tolerance, self.threshold = (_positive(given.get(name), name) for name in ("tolerance", "threshold"))
        self.max_steps = _number(given.get("max_steps", MAX_STEPS), "max_steps")
        self.output = _folder(given.get("output"))
        self.resume, self.overwrite, self.quiet = (_flag(given, name) for name in ("resume", "overwrite", "quiet"))
        self.wall_time = None if wall_time is None else seconds(wall_time, "wall_time")
        self.checkpoint_every = seconds(given.get("checkpoint_every", CHECKPOINT_EVERY), "checkpoint_every")
        self.callback = given.get("callback")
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
            if isinstance(length, float) and length < 1000 * math.ulp(latest):
                raise InputError(f"{name} = {length:g} is lost in the round-off of t = {latest:g}. Make it larger.")
        if self.output and (self.frames or 0) > _MOST_FRAMES:
            raise InputError(
                f"every = {shown(self.every)} asks for {self.frames:,} frames, and a run holds at most "
                f"{_MOST_FRAMES:,}. Make it larger."
            )

    @property
    def frames(self) -> int | None:
        """The number of frames of the whole run, or None where that depends on when the state settles."""
        if self.steady and self.every is not None:
            return None
        if self.until <= self.start:
            return 1
        if isinstance(self.every, float):
            return 1 + step_count(self.start, self.until, self.every)
        return 1 + len(list(frame_times(self.start, self.every, self.start, self.until)))

    @property
    def warnings(self) -> list[str]:
        """What can be meant, but is more likely a slip."""
        found, span = [], self.until - self.start
        if self.output and names_a_file(self.output):
            found.append(
                f'The output "{self.output}" will be a folder of frames, whatever its name. '
                "`parsat export`, `plot` and `movie` make files from it."
            )
        if self.dt is not None and (steps := step_count(self.start, self.until, self.dt)) > _MANY_STEPS:
            found.append(
                f"dt = {self.dt:g} takes {steps:,} steps to reach t = {self.until:g}. "
                "Make it larger, or leave it out for error control."
            )
        if isinstance(self.every, tuple):
            if missed := [time for time in self.every if time > self.until or (time < self.start and not self.resume)]:
                found.append(
                    f"every lists t = {missed[0]:g}, but the run goes from {self.start:g} to {self.until:g}, so it "
                    "stores no frame there. Change until, or the list."
                )
        elif self.every and _MANY_FRAMES < span / self.every < math.inf:
            frames = 1 + step_count(self.start, self.until, self.every)
            found.append(
                f"every = {self.every:g} asks for {frames:,} frames, each after a step of its own. "
                f"It is the time between frames: every = {span / 100:.3g} gives a hundred."
            )
        return found

    def describe(self) -> dict[str, Any]:
        """Return what shapes the result, in a form that JSON can hold."""
        return {
            "until": self.until if self.until < math.inf else None,
            "every": list(self.every) if isinstance(self.every, tuple) else self.every,
            **{name: getattr(self, name) for name in ("steady", "dt", "tolerance", "threshold")},
        }


def _number(value: Any, name: str) -> float:
    if not isinstance(value, str | bytes | bool | list | tuple | np.bool_ | np.complexfloating) and np.ndim(value) == 0:
        try:
            if math.isfinite(value):
                return float(value)
        except (TypeError, OverflowError):
            pass
    raise InputError(f"{name} = {shown(value)} must be a finite number.")


def _positive(value: Any, name: str) -> float | None:
    if value is None:
        return None
    if _number(value, name) <= 0:
        raise InputError(f"{name} = {float(value):g} must be above 0. Give a positive number, or leave it out.")
    return float(value)


def _every(value: Any) -> Every:
    if isinstance(value, list | tuple | set | range) or np.ndim(value) == 1:
        return tuple(sorted({_number(time, "A time in every") for time in value}))
    return _positive(value, "every")


def _flag(given: Mapping[str, Any], name: str) -> bool:
    """Refuse text, since "false" would count as true and might remove a run."""
    value = given.get(name, False)
    if not (isinstance(value, numbers.Integral | np.bool_) and value in (0, 1)):
        raise InputError(f"{name} = {value!r} must be True or False.")
    return bool(value)


def _folder(value: Any) -> Path | None:
    if value is None:
        return None
    if not isinstance(value, str | os.PathLike) or not os.fspath(value) or "\0" in os.fsdecode(value):
        raise InputError(f'output = {value!r} must be the path of a folder, such as "results".')
    return expanded(value)


def seconds(value: Any, name: str) -> float:
    """Read a length of wall time: seconds, or MM:SS, HH:MM:SS or D-HH:MM:SS as SLURM writes them."""
    try:
        if isinstance(value, timedelta):
            length = value.total_seconds()
        elif isinstance(value, str) and (match := _CLOCK.fullmatch(value.strip())):
            length = sum(float(part) * unit for part, unit in zip(match.groups("0"), (86400, 3600, 60, 1), strict=True))
        else:
            length = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        length = math.nan
    if not length > 0:
        raise InputError(f'{name} = {value!r} must be a number of seconds above 0, or a time such as "01:30:00".')
    return length
