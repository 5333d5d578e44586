"""Step, measure, store and stop: the loop behind `Simulation.run` and `Simulation.steady_state`."""

import time
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NoReturn

from parsat.errors import Collapse, Interrupted, ParsatError, SolverError, Stopped
from parsat.mesh.exchange import combined
from parsat.runtime import launcher, signals
from parsat.runtime.parallel import collectively
from parsat.storage.writer import Resumed
from parsat.timeloop import schedule, stopping
from parsat.timeloop.notices import Notices
from parsat.timeloop.progress import Progress
from parsat.timeloop.recorder import Recorder
from parsat.timeloop.report import Account
from parsat.timeloop.settings import Settings
from parsat.timeloop.stopping import Cause
from parsat.timeloop.subject import Subject

signals.listen_early()

_FIRST_LOOK = 50  # Steps, before which a frame is not checked for unresolved peaks: the data may begin with some.


class Loop:
    """One call of `run` or `steady_state`. Collective."""

    def __init__(self, simulation: Subject, **arguments: Any) -> None:
        self._simulation, self._evolution, self._comm = simulation, simulation.evolution, simulation.grid.comm
        with collectively(self._comm):
            settings = self._settings = Settings(self._evolution.time, **arguments)
        self._alarm = stopping.Alarm(settings.wall_time, resumable=settings.output is not None)
        self._progress = Progress(shown=self._comm.rank == 0, quiet=settings.quiet)
        self._notices = Notices(simulation, self._progress)
        self._recorder = Recorder(simulation, settings, self._progress)
        self._has_steps_to_store = False

    def go(self) -> None:
        with signals.listening(self._has_work_to_lose):
            try:
                self._follow()
            finally:  # Nothing collective here: the user's callback may have failed on this rank alone.
                self._progress.end()
                self._recorder.close()

    def _has_work_to_lose(self) -> bool:
        """Return whether there are steps to store, or a prompt at which the simulation will be used again."""
        return self._has_steps_to_store or (stopping.is_interactive() and self._evolution.steps > 0)

    def _follow(self) -> None:
        evolution, settings = self._evolution, self._settings
        for text in settings.warnings:
            self._progress.warn(text)
        resumed = self._recorder.open()
        self._account = Account(evolution)
        if self._is_done(resumed):
            return
        self._notices.warn_of_traps()
        if resumed or settings.callback:  # The old index may list dropped frames, and a callback may open the new.
            self._refresh_index()
        origin, last_frame = (resumed.first_time, resumed.last_frame_time) if resumed else (evolution.time,) * 2
        self._progress.tell(self._opening(resumed))
        if not settings.quiet:
            self._notices.name_lacking_guarantees()
        self._progress.begin(origin, evolution.time, None if settings.steady else settings.until)

        clock, next_look = time.monotonic(), _FIRST_LOOK
        for at_frame in self._steps(origin, last_frame):
            status = self._verdict()
            if at_frame or status != "unfinished":
                self._store(frame=True, status=status, reason=self._unsettled() if status == "unsettled" else "")
            if status != "unfinished" or (at_frame and self._account.steps >= next_look):
                self._notices.warn_if_unresolved()
                next_look = 2 * self._account.steps  # A check costs a step or two, and frames may come at every step.
            if settings.callback:
                settings.callback(self._simulation)
            if status != "unfinished":
                self._end(status)
                return
            if not settings.quiet:
                self._progress.update(evolution.row, evolution.steps, evolution.speed if settings.steady else 0.0)
            # The first step may have had to compile, so it says little about the next.
            self._attend(step_cost=time.monotonic() - clock if self._account.steps > 1 else 0.0)
            clock = time.monotonic()

    def _is_done(self, resumed: Resumed | None) -> bool:
        """Deal with a run that has no step to take."""
        now, settings = self._evolution.time, self._settings
        settled = resumed and resumed.record.status == "settled" and settings.steady
        if settled and resumed and resumed.record.settings["threshold"] == settings.threshold:
            self._recorder.refresh_index()
            self._say_done(f"settled, at t = {now:g}", resumed)
            return True
        if now < settings.until:
            return False
        if not resumed or resumed.last_frame_time < now == settings.until:
            self._store(frame=True, status="unsettled" if settings.steady else "finished")
        self._recorder.refresh_index()
        if settings.steady:
            raise SolverError(f"The state has not settled by t = {now:g}. Give a later until than {settings.until:g}.")
        if resumed:
            self._say_done(f"reached t = {now:g}", resumed)
        return True

    def _say_done(self, what: str, resumed: Resumed) -> None:
        self._recorder.renew_measures(resumed.record)
        settings, stored = self._settings, resumed.record.settings
        headline, asked = f'The run in "{settings.output}" has already {what}', settings.describe()
        others = [name for name in ("dt", "tolerance", "every") if stored.get(name) != asked[name]]
        if others and stored["until"] == asked["until"]:  # Otherwise this may be one stage of a longer script.
            self._progress.warn(
                f"{headline}, with another {' and '.join(others)}, and nothing was solved. "
                "To solve it with the new settings, give another output, or overwrite."
            )
        else:
            self._progress.tell(f"{headline}.")

    def _steps(self, origin: float, last_frame: float) -> Iterator[bool]:
        """Take each step and record its row, then yield whether it has ended at the time of a frame."""
        evolution, settings = self._evolution, self._settings
        for end in schedule.frame_times(origin, settings.every, evolution.time, settings.until):
            fixed = None if settings.dt is None else schedule.step_times(last_frame, evolution.time, end, settings.dt)
            while evolution.time < end:
                try:
                    if fixed:
                        evolution.step_to(next(fixed))
                    else:
                        evolution.advance(end, settings.tolerance, until=settings.until)
                except ParsatError as error:
                    self._fail(error)
                self._has_steps_to_store = settings.output is not None
                self._recorder.append()
                yield evolution.time >= end
            last_frame = end

    def _verdict(self) -> str:
        evolution, settings = self._evolution, self._settings
        if not settings.steady:
            return "finished" if evolution.time >= settings.until else "unfinished"
        if evolution.settled(settings.threshold):
            return "settled"
        exhausted = evolution.time >= settings.until or self._account.steps >= settings.max_steps
        return "unsettled" if exhausted else "unfinished"

    def _attend(self, step_cost: float) -> None:
        """Stop, store a checkpoint or refresh the index if any rank calls for it. Clocks and signals differ by rank."""
        calls: list[float] = [self._alarm.cause(step_cost + self._recorder.cost), *self._recorder.due()]
        cause, checkpoint, index = combined(self._comm, calls, sums=0)
        if cause:
            self._stop(Cause(int(cause)))
        if checkpoint:
            self._store(frame=False)
        if index:
            self._refresh_index()

    def _store(self, *, frame: bool, status: str = "unfinished", reason: str = "") -> None:
        with self._account.timing("output"):
            self._recorder.store(frame=frame, status=status, reason=reason)

    def _refresh_index(self) -> None:
        with self._account.timing("output"):
            self._recorder.refresh_index()

    def _stop(self, cause: Cause) -> NoReturn:
        self._store(frame=False, status="stopped", reason=str(cause))
        output = self._settings.output
        sequel = (
            f'Continue "{output}" with --resume or resume=True.' if output else "With no output, nothing is stored."
        )
        self._close(f"Stopped by {cause} at t = {self._evolution.time:g}. {sequel}")
        if cause is Cause.SIGINT and stopping.is_interactive():
            raise Interrupted(f"The simulation is at t = {self._evolution.time:g}, and can go on from there.")
        if launcher.in_notebook():  # IPython takes any SystemExit for a wish to leave, and says how.
            warnings.filterwarnings("ignore", "To exit: use")
        raise Stopped

    def _fail(self, error: ParsatError) -> NoReturn:
        """Keep the last good state, then raise the error of a step."""
        collapsed = isinstance(error, Collapse)
        if self._recorder.spares_a_run and not collapsed:
            raise type(error)(f'{error} The earlier run in "{self._settings.output}" is left as it was.') from None
        with suppress(ParsatError):  # If the disk is full as well, the step's error is still the one to report.
            if collapsed:
                self._recorder.append()
            self._store(frame=collapsed, status="collapsed" if collapsed else "failed", reason=str(error))
            self._recorder.refresh_index()
        raise error

    def _end(self, status: str) -> None:
        now, output = self._evolution.time, self._settings.output
        verb = {"finished": "Finished", "settled": "Settled", "unsettled": "Gave up"}[status]
        self._close(f"{verb} at t = {now:g}." + (f' The results are in "{output}".' if output else ""))
        if status == "unsettled":
            raise SolverError(self._unsettled())

    def _close(self, headline: str) -> None:
        self._refresh_index()
        self._progress.end()
        self._progress.tell(f"{headline}\n{self._account.lines(self._comm)}")

    def _unsettled(self) -> str:
        evolution = self._evolution
        limit = "until" if evolution.time >= self._settings.until else "max_steps"
        return (
            f"The state has not settled by t = {evolution.time:g}, after {self._account.steps} steps: it still changes "
            f"by {evolution.speed:.2g} of its mass per unit of time. It may travel or oscillate for ever. "
            f"If it is only slow, raise {limit} or threshold."
        )

    def _opening(self, resumed: Resumed | None) -> str:
        settings, ranks = self._settings, self._comm.size
        cells = " x ".join(map(str, reversed(self._simulation.grid.shape)))
        goal = "a steady state" if settings.steady else f"{settings.until:g}"
        steps = "error control" if settings.dt is None else f"dt = {settings.dt:g}"
        return (
            f"{'Resuming' if resumed else 'Running'} from t = {self._evolution.time:g} to {goal} with {steps}: "
            f"{cells} cells on {ranks} rank{'s' * (ranks > 1)}."
        )
