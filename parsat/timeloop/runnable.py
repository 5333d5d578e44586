"""`run` and `steady_state`, for anything that has a state to move on."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any, Self

from parsat.errors import InputError
from parsat.formula.names import suggestion
from parsat.timeloop.loop import Loop
from parsat.timeloop.settings import CHECKPOINT_EVERY
from parsat.timeloop.subject import Subject


class Runnable(Subject):
    """What the time loop gives a simulation."""

    def run(
        self,
        until: float,
        dt: float | None = None,
        output: str | PathLike[str] | None = None,
        every: float | Sequence[float] | None = None,
        tolerance: float | None = None,
        resume: bool = False,
        overwrite: bool = False,
        wall_time: float | str | None = None,
        callback: Callable[[Self], object] | None = None,
        *,
        checkpoint_every: float | str = CHECKPOINT_EVERY,
        quiet: bool = False,
    ) -> None:
        """Move on to the time `until`.

        Args:
            until: The final time.
            dt: The longest step. Without it, steps are chosen by error control.
            output: A folder for the frames and diagnostics.
            every: The time between frames, or a list of their times. There is always one at the start and at `until`.
            tolerance: The local error of a chosen step, in relative L1.
            resume: Go on from what `output` holds, if anything.
            overwrite: Replace the run in `output`.
            wall_time: Store the state and stop, with exit status 75, within this many seconds or "HH:MM:SS".
            callback: Called on every rank after each step, with this simulation.
            checkpoint_every: The most wall-clock time that a killed run can lose.
            quiet: Print only warnings.
        """
        arguments = dict(locals())
        Loop(arguments.pop("self"), steady=False, **arguments).go()

    def steady_state(
        self,
        until: float | None = None,
        threshold: float | None = None,
        tolerance: float | None = None,
        output: str | PathLike[str] | None = None,
        every: float | Sequence[float] | None = None,
        **others: Any,
    ) -> None:
        """Follow the flow with error-controlled steps until the state stops changing.

        It has stopped when running as long again would change it by less than `threshold`. If that has not happened by
        the time `until`, or within `max_steps` steps, this raises SolverError. The other arguments are those of `run`.
        """
        arguments = dict(locals())
        check_names(others, steady=True)
        Loop(arguments.pop("self"), steady=True, **arguments.pop("others"), **arguments).go()


def check_names(arguments: Mapping[str, Any], steady: bool) -> None:
    """Refuse an argument that `run` does not have, or with `steady` one that `steady_state` does not."""
    known = list(inspect.signature(Runnable.run).parameters)[1:] + ["threshold", "max_steps"] * steady
    for name in arguments:
        if name not in known:
            method = "steady_state" if steady else "run"
            raise InputError(f"{method} has no argument {name!r}. {suggestion(name, known)}")
