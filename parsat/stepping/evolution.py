"""A state and the steps that move it on, with fixed or chosen lengths."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from parsat.errors import InputError, SolverError
from parsat.mesh.blocks import Box
from parsat.mesh.exchange import total
from parsat.runtime.parallel import PETSc
from parsat.scheme.cell import CUT_OFF
from parsat.scheme.guarantees import ENERGY, guarantees
from parsat.scheme.problem import Problem
from parsat.scheme.state import State, at_rest, check_diffusion, check_finite
from parsat.scheme.system import Stage, System
from parsat.solve import options
from parsat.solve.linear import Experience
from parsat.stepping import chebyshev, failures, lookahead, settling
from parsat.stepping.checks import Checks
from parsat.stepping.collapse import check_collapse
from parsat.stepping.control import NOISE, Controller, Outcome
from parsat.stepping.crawling import Pace
from parsat.stepping.history import History, Past
from parsat.stepping.implicit import Unsolved, balanced
from parsat.stepping.limits import broken_bound
from parsat.stepping.settling import DEFAULT_THRESHOLD, Settling
from parsat.stepping.steppers import Request, Step, Stepper
from parsat.stepping.timetable import plain_end
from parsat.stepping.window import Window, first_box

Array = np.ndarray
_MOST_HALVINGS = 12  # Of a fixed step that cannot be solved.
_EXPLICIT_SETBACKS = 8  # Recent failures after which the implicit step takes over.
_SETBACKS = 20  # Recent failures after which a bound is suspected. A sink can crawl on in steps that hide it.


class Evolution:
    """All methods are collective, and every number is the same on all ranks. A step that fails changes nothing.

    `fixed` is the stepper for steps of a given length, and `controlled` that for error control.
    """

    window: Window
    history: History
    _control: Controller
    _settling: Settling
    _pace: Pace
    _last_step: dict[str, Any]  # The part of `row` that the state does not show.
    _longest: float  # The longest step that the scheme allowed last time.
    follower: Callable[[Window, History, Step], None] | None = None  # Sees each accepted step, and what came before.

    def __init__(self, problem: Problem, fixed: Stepper, controlled: Stepper, u: Array, time: float) -> None:
        self.problem, self._fixed, self._controlled = problem, fixed, controlled
        self.inside, self.timings, self.counts = problem.own_inside, problem.clock.seconds, problem.clock.counts
        self.experience, nothing = Experience(), np.zeros(problem.species)
        stage = self._open(first_box(problem, u), u, time, nothing)
        if problem.instant:
            stage = self._load(balanced(self.window.newton, self.state).reshape(u.shape), time, nothing)
        check_finite(self.window.system, stage, self.state)
        self.guarantees = guarantees(problem, self.state.most, fixed.caveat(bool(problem.model.diffusion)))
        self._checks = Checks(problem, self.guarantees[ENERGY] is None)
        self.may_go_explicitly = self._checks.dissipative and chebyshev.suits(problem)
        self.first_notices = list(filter(None, [self._checks.vacuum_notice(self.state)]))  # Shown with the traps.
        self.steps, self._first_mass, self._first_peak = 0, self.window.mass(self.state), self.state.most
        self._begin_control({})
        self._record(0.0, 0, 0, self.state.dissipation)

    @property
    def state(self) -> State:
        return self.history.state

    @property
    def time(self) -> float:
        return self.history.state.time

    @property
    def speed(self) -> float:
        return self._settling.speed

    def density(self) -> Array:
        """Return this rank's block of the grid, with the shape ([z,] [y,] x, column)."""
        return self.window.whole(self.state.u[: self.problem.columns])

    def variables(self) -> Array:
        """Return the same with the convolved fields after the columns."""
        return self.window.whole(self.state.u[: len(self.problem.form.variables)])

    def variation(self) -> Array:
        """Return xi on this rank's block of the grid, in the same shape."""
        u, system = self.density(), System(self.problem, self.problem.grid.whole)
        stage, state = at_rest(system, self.time, u.reshape(-1, u.shape[-1]))
        xi = system.patch.owned(system.inspect(stage, state.u, "xi"))
        system.destroy()
        return xi.reshape(*u.shape[:-1], -1)

    def memory(self) -> dict[str, Any]:
        """Return what a resumed run needs besides the density and the time."""
        return {
            "steps": self.steps,
            "controller": self._control._asdict() | self._settling._asdict() | {"slowest": self._slowest},
            "first_mass": self._first_mass.tolist(),
            "first_peak": self._first_peak,
            "flows": [self.row[name].tolist() for name in ("entered", "reacted")],
            "last_step": [self.row[name] for name in ("dt", "newton", "krylov")],
            "flux": "fitted",
        }

    def restore(self, density: Array, time: float, memory: dict[str, Any]) -> None:
        problem, u = self.problem, np.array(density[..., : self.problem.columns], dtype=float)
        self._open(first_box(problem, u), u, time, np.array(memory["flows"][0]) / problem.grid.cell_volume)
        self.steps, self._first_mass, self._first_peak = (
            memory["steps"],
            np.array(memory["first_mass"]),
            memory["first_peak"],
        )
        self._begin_control(memory["controller"])
        self._record(*memory["last_step"], self.state.dissipation)  # type: ignore[call-arg]
        if "flux" not in memory and problem.model.diffusion:
            self._checks.say_once(
                "flux",
                f"This run was stored by a release that upwinded the flux beside diffusion. From t = {time:g} on it "
                "has the fitted flux, which is more accurate, and its energy counts the diffusion's entropy if it can.",
            )

    def step_to(self, time: float) -> None:
        """Take one step of the scheme, which ends at `time`. If it cannot be solved, take it in parts."""
        before = self.state, self.counts["newton"], self.counts["krylov"]
        if self._fixed.time_order(1) > 2:
            self._checks.say_once("order", "Fixed steps are of second order at most. Leave dt out for higher ones.")
        try:
            step, after, better = self._attempt(self._fixed, Request(time, self._checks.dissipative, patient=True))
        except Unsolved as failure:
            if failure.limit is not None or broken_bound(self.window.system, self.state, time, time - self.time):
                raise self._refusal(failure, time - self.time, self.time) from None
        else:
            self._accept(self._fixed, step, after, 2)
            return self._conclude(*before, step.state.dissipation, better)
        return self._conclude(*before, *self._in_parts(time))

    def advance(self, limit: float, tolerance: float | None = None, *, until: float = -math.inf) -> None:
        """Take one error-controlled step, which ends at `limit` or before it, of a run that goes on `until` later."""
        before, stepper = (self.state, self.counts["newton"], self.counts["krylov"]), self._controlled
        tolerance, until = stepper.local_tolerance(tolerance or stepper.tolerance), max(limit, until)
        if not self._control.dt:
            self._control = self._control.started(limit - self.time, self._first_speed(), tolerance)
        while True:
            self._watch_the_pace(until)
            control, time = self._control, self.time
            end = control.end_of_step(time, limit, self._longest)
            if self.problem.timed:
                end = plain_end(self.window.system, self.state, time, end, control.shortest(time))
            allowed = partial(control.allowed, control.for_newton(tolerance))
            request = Request(
                end, self._checks.dissipative, False, control.order.next, allowed, self._goes_explicitly()
            )
            try:
                step, after, better = self._attempt(stepper, request)
            except Unsolved as failure:
                self._retreat(failure, end)
            else:
                outcome = self._outcome(step, after)
                accepted, self._control = control.judge(time, end, outcome, tolerance)
                if accepted:
                    self._accept(stepper, step, after, self._control.order.next)
                    self._settling = self._settling.after(end - time, outcome.change, outcome.size)
                    self._look_ahead(outcome, end - time, until)
                    return self._conclude(*before, step.state.dissipation, better)
                del step, after
            self.counts["rejected"] += 1

    def settled(self, threshold: float | None = None) -> bool:
        """Return whether the state is steady: it has stopped changing, and no slower or later motion remains."""
        threshold = threshold or DEFAULT_THRESHOLD
        if not self._settling.calm(self.time, threshold):
            return False
        until = settling.moves_until(
            self.window, self.state, self._settling, threshold, self._control.shortest(self.time)
        )
        self._settling = self._settling._replace(moves_until=until)
        return until is None

    def destroy(self) -> None:
        if "window" in vars(self):
            vars(self).pop("window").destroy()
            PETSc.garbage_cleanup(self.problem.grid.comm)  # Or MPICH would run out of communicators.

    def _begin_control(self, stored: dict[str, Any]) -> None:
        self._control = Controller.restored(stored, self.problem.columns)
        self._settling = Settling.restored(stored, self.window.sizes(self.state))
        self._slowest: list[float] | None = stored.get("slowest")  # Each column's speed, since the last look ahead.
        self._pace, self._trouble, self._setbacks, self._longest = Pace(self.time), "", 0.0, math.inf

    def _attempt(self, stepper: Stepper, request: Request) -> tuple[Step, History, Box | None]:
        """Return a step without moving on to it, the history after it, and a better window for that if there is one."""
        if not request.time > self.time:
            raise InputError(f"A step from t = {self.time!r} is too short to change the time. Use a longer one.")
        while True:
            try:
                step = stepper.step(self.window, self.history, request)
            except PETSc.Error as error:
                raise options.refusal(error) from None
            wider, better = self.window.extent(step.state)
            if wider is None:
                self._checks.check(self.state, step, self.window.budget)
                with self.problem.clock("error control"):
                    return step, self.history.after(self.window.system, step.stage, step.state, step.entered), better
            del step
            self._move(wider)

    def _accept(self, stepper: Stepper, step: Step, after: History, order: int) -> None:
        check_diffusion(self.window.system, step.stage, step.state, SolverError)
        if self.follower:
            self.follower(self.window, self.history, step)
        self.history, self._longest = after.keeping(stepper.memory(after, order)), step.limit
        if not self.first_notices and step.state.moving:
            self._checks.say_once("vacuum", self._checks.vacuum_notice(step.state))

    def _conclude(self, old: State, newton: int, krylov: int, dissipation: float, better: Box | None) -> None:
        self.steps, self._setbacks = self.steps + 1, 0.99 * self._setbacks
        self._record(self.time - old.time, self.counts["newton"] - newton, self.counts["krylov"] - krylov, dissipation)
        if self.counts["newton"] > newton or not self._fixed.solves:
            self._checks.check_options()
        check_collapse(self.window.system, old, self.state, self._first_peak)
        if better is not None:
            self._move(better)

    def _in_parts(self, time: float) -> tuple[float, Box | None]:
        """Halve a step until its parts can be solved. They count as one step, with their mean dissipation."""
        start, saved, entered = self.time, self.density(), self.history.past[0].entered
        ends, dissipated = [time, (start + time) / 2], 0.0
        try:
            while ends:
                dt, request = (
                    ends[-1] - self.time,
                    Request(ends[-1], self._checks.dissipative, len(ends) == _MOST_HALVINGS // 2),
                )
                try:
                    step, after, better = self._attempt(self._fixed, request)
                except Unsolved as failure:
                    if dt < (time - start) / 2**_MOST_HALVINGS:
                        raise self._refusal(failure, time - start, start) from None
                    ends.append(self.time + dt / 2)
                else:
                    self._accept(self._fixed, step, after, 2)
                    dissipated += dt * step.state.dissipation
                    ends.pop()
        except (InputError, SolverError):
            self._open(first_box(self.problem, saved), saved, start, entered)
            raise
        self.counts["halved steps"] += 1
        self._checks.say_once(
            "halved",
            f"The step of {time - start:.6g} from t = {start:.6g} could not be solved, and was halved until it "
            "could. Any later one will be too. A shorter dt, or error control, would be quicker.",
        )
        return dissipated / (time - start), better

    def _goes_explicitly(self) -> bool:
        """Return whether to try Chebyshev's method: in a gradient flow with fronts, unless it keeps failing."""
        state = self.state
        return self.may_go_explicitly and state.least < CUT_OFF * state.most and self._setbacks < _EXPLICIT_SETBACKS

    def _retreat(self, failure: Unsolved, end: float) -> None:
        """Choose a shorter step after one that was not solved, or give up."""
        dt, self._setbacks = end - self.time, self._setbacks + 1
        if failure.explicit:
            self._control = self._control.with_step(0.6 * dt)
            return
        self._trouble = failures.unsolved_at(self.window, self.state) if failure.limit is None else ""
        stuck = self._setbacks > _SETBACKS and broken_bound(self.window.system, self.state, end, dt)
        if stuck or dt < 100 * self._control.shortest(self.time):
            self._control = self._control._replace(dt=0.0)
            raise failures.refusal(
                self.window, self.state, failure, self._fixed.name, dt, self.time, self._trouble
            ) from None
        self._control = self._control.with_step(dt / 4 if failure.limit is None else max(0.9 * failure.limit, dt / 100))

    def _watch_the_pace(self, until: float) -> None:
        self._pace = self._pace.after(self.time, until)
        if self._pace.attempts == 0 and self._pace.crawls and math.isfinite(until):
            text = failures.crawl(
                self.window, self.history, self._pace, self._trouble * (self._setbacks > 1), self._fixed
            )
            if self._pace.is_hopeless:
                self._pace = Pace(self.time)
                raise SolverError(f"The run cannot reach its end. {text}")
            self._checks.say_once("crawl", text)

    def _look_ahead(self, outcome: Outcome, dt: float, until: float) -> None:
        problem = self.problem
        if problem.closed and not (problem.timed or problem.model.signals):  # Nothing is fed.
            return
        speeds = [max(moved, NOISE * size) / dt for moved, size in zip(outcome.change, outcome.size, strict=True)]
        slowest = self._slowest or speeds
        if any(now > lookahead.SPEEDUP * then for now, then in zip(speeds, slowest, strict=True)):
            self._control, slowest = (
                lookahead.foresee(self.window, self.state, self._control, speeds, until, self._fixed.solves),
                speeds,
            )
        self._slowest = list(map(min, slowest, speeds))

    def _outcome(self, step: Step, after: History) -> Outcome:
        with self.problem.clock("error control"):
            errors, change = self._controlled.errors(self.window, self.history, step, after), list(after.misses[0])
            for p in self.problem.instant:  # It follows from the rest, and has no error of its own.
                for each in (change, *errors.values()):
                    each[p] = 0.0
            return Outcome(step.order, errors, change, self.window.sizes(step.state), after.surge)

    def _first_speed(self) -> float:
        system, state = self.window.system, self.state
        rate = np.abs(system.rate(self.time, state.u, state.scale))
        rate[:, self.problem.instant] = 0
        moved = total(system.comm, system.patch.volumes[system.patch.blocks.cells] @ rate)
        speeds = zip(moved.tolist(), self.window.sizes(state), strict=True)
        return max((speed / size for speed, size in speeds if size), default=0.0)

    def _open(self, box: Box, whole: Array, time: float, entered: Array) -> Stage:
        """Start afresh from a state on the whole grid, which this may keep and change."""
        problem = self.problem
        if box != problem.grid.whole and problem.form.potential and (problem.timed or "history" not in vars(self)):
            # A potential that has no value beyond the window must be refused while the state is still intact.
            problem.sample(problem.potential, "potential", problem.grid.box, time, self.inside)
        self.destroy()
        self.window = Window(problem, box, self.experience)
        return self._load(whole, time, entered)

    def _load(self, whole: Array, time: float, entered: Array) -> Stage:
        stage, state = self.window.load(whole, time)
        self.history = History(state, (Past(time, state.u, entered),))
        return stage

    def _move(self, box: Box) -> None:
        with self.problem.clock("window"):
            self.counts["window moves"] += 1
            self._last_step = self.row  # All of it, since the move changes the round-off.
            history, columns = self.history, self.problem.columns
            now, *fields = (self.window.whole(each.u[:columns]) for each in history.past)
            stage = self._open(box, now, self.time, history.past[0].entered)
            system, past = self.window.system, list(self.history.past)
            for each, field in zip(history.past[1:], fields, strict=True):
                past.append(each._replace(u=system.complete(stage, system.load(self.window.part(field)))))
            self.history = history._replace(state=self.state, past=tuple(past))

    def _record(self, dt: float, newton: int, krylov: int, dissipation: float) -> None:
        self._last_step = {"dt": dt, "dissipation": dissipation, "newton": newton, "krylov": krylov}
        vars(self).pop("row", None)

    @cached_property
    def row(self) -> dict[str, Any]:
        """The diagnostics of the last step. A run that neither prints nor stores has no need of them."""
        problem, window, state, mass = self.problem, self.window, self.state, self.window.mass(self.state)
        gained, none = mass - self._first_mass, np.zeros(problem.species)
        entered = none
        if problem.has_open_wall:  # Where only one of the two can act, the mass itself says how much it has brought.
            entered = np.where(
                problem.has_source, self.history.past[0].entered * problem.grid.cell_volume, gained * problem.is_open
            )
        found = {
            "time": state.time,
            "energy": state.energy + window.outside_energy,
            "min": min(state.least, window.outside_least),
            "max_total": state.most,
            "mass": mass,
            "entered": entered,
            "reacted": none if problem.closed else (gained - entered) * problem.has_source,
        }
        return found | self._last_step

    def _refusal(self, failure: Unsolved, dt: float, start: float) -> Exception:
        """Explain why a fixed step was not taken. If it is too long, find a length of three digits that does work."""
        limit, safe = failure.limit, 0.0
        trouble = f", even in parts: they end at t = {self.time:.6g}"
        for _ in range(30):  # The limit can depend on the step, so each one is tried.
            if limit is None or not self.time + limit > self.time:
                break
            unit = 10.0 ** (math.floor(math.log10(limit)) - 2)
            limit = math.floor(limit / unit) * unit
            try:
                self._attempt(self._fixed, Request(self.time + limit, self._checks.dissipative, patient=True))
            except Unsolved as again:
                limit = min(again.limit or limit / 2, 0.99 * limit)
            else:
                safe = limit
                break
        return failures.refusal(self.window, self.state, failure, self._fixed.name, dt, start, trouble, safe)
