"""A state and the steps that move it on, with fixed or chosen lengths."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from parsat.errors import InputError, SolverError
from parsat.mesh.blocks import Box
from parsat.mesh.exchange import total
from parsat.runtime.parallel import PETSc
from parsat.solve import options
from parsat.solve.linear import Experience
from parsat.solve.residual import Sizes
from parsat.stepping import lookahead
from parsat.stepping.control import DEFAULT_THRESHOLD, Controller, Outcome, Track
from parsat.stepping.history import History
from parsat.stepping.implicit import Unsolved, balanced
from parsat.stepping.limits import broken_bound, surge
from parsat.stepping.steppers import Implicit, Request, Step
from parsat.stepping.timetable import plain_end
from parsat.stepping.watch import Watch
from parsat.stepping.window import Window, first_box
from parsat.system.equation import Equation
from parsat.system.method import System
from parsat.system.state import State, check_finite, check_terms
from parsat.terms.potential import split_potential
from parsat.terms.stage import SENSED, Evaluation
from parsat.terms.term import ENERGY

Array = np.ndarray
_MOST_HALVINGS = 12  # Of a fixed step that cannot be solved.
_SETBACKS = 20  # Recent failures after which a bound is suspected. A sink can crawl on in steps that hide it.


class Evolution:
    """All methods are collective, and every number is the same on all ranks. A step that fails changes nothing.

    `fixed` is the stepper for steps of a given length, and `controlled` that for error control.
    """

    window: Window
    history: History

    def __init__(self, equation: Equation, fixed: Implicit, controlled: Implicit, u: Array, time: float) -> None:
        self.equation, self._fixed, self._controlled = equation, fixed, controlled
        self.inside, self.timings, self.counts = (
            equation.problem.own_inside,
            equation.clock.seconds,
            equation.clock.counts,
        )
        self.experience = Experience()
        now = self._open(first_box(equation, u), u, time)
        if equation.instant:
            state, now = self.window.load(self.window.whole(balanced(self.window.newton, self.state)), time)
            self.history = History(state)
        check_finite(self.window.system, now)
        self.guarantees = equation.guarantees(self.state.most, *[(ENERGY, fixed.caveat)] * bool(fixed.caveat))
        self._watch = Watch(equation, self.guarantees)
        self.first_notices = list(filter(None, [self._watch.vacuum_notice(self.state, now)]))  # Shown with the traps.
        self.steps, self._control = 0, Controller((Track(),) * equation.columns)
        self._setbacks, self._longest = 0.0, math.inf
        self._first_mass, self._first_peak = self.window.mass(self.state), self.state.most
        self._flows: Array = np.zeros((2, equation.species))
        self._record(0.0, 0, 0, self.state.dissipation)

    @property
    def state(self) -> State:
        return self.history.state

    @property
    def time(self) -> float:
        return self.history.state.time

    @property
    def speed(self) -> float:
        return self._control.speed

    def density(self) -> Array:
        """Return this rank's block of the grid, with the shape ([z,] [y,] x, column)."""
        return self.window.whole(self.state.u)

    def variables(self) -> Array:
        """Return the same with the convolved fields after the columns."""
        sensed = self.state.kept.get(SENSED)
        return self.density() if sensed is None else self.window.whole(np.hstack([self.state.u, sensed]))

    def variation(self) -> Array:
        """Return xi on this rank's block of the grid, in the same shape."""
        u, system = self.density(), System(self.equation, self.equation.grid.whole)
        xi = system.patch.owned(system.at_rest(self.time, u.reshape(-1, u.shape[-1]), self.state.scale).xi)
        system.destroy()
        return xi.reshape(*u.shape[:-1], -1)

    def memory(self) -> dict[str, Any]:
        """Return what a resumed run needs besides the density and the time."""
        return {
            "steps": self.steps,
            "controller": self._control._asdict(),
            "first_mass": self._first_mass.tolist(),
            "first_peak": self._first_peak,
            "flows": self._flows.tolist(),
            "last_step": [self.row[name] for name in ("dt", "newton", "krylov")],
        }

    def restore(self, density: Array, time: float, memory: dict[str, Any]) -> None:
        u = np.array(density[..., : self.equation.columns], dtype=float)
        self._open(first_box(self.equation, u), u, time)
        self.steps, self._control = (
            memory["steps"],
            Controller.restored(memory["controller"], self.window.sizes(self.state)),
        )
        self._first_mass, self._first_peak = np.array(memory["first_mass"]), memory["first_peak"]
        self._flows = np.array(memory["flows"])
        dt, newton, krylov = memory["last_step"]
        self._record(dt, newton, krylov, self.state.dissipation)

    def step_to(self, time: float) -> None:
        """Take one step of the scheme, which ends at `time`. If it cannot be solved, take it in parts."""
        before = self._begin()
        try:
            step = self._attempt(self._fixed, time, patient=True)
        except Unsolved as failure:
            if failure.limit is not None or broken_bound(self.window.system, self.state, time, time - self.time):
                raise self._explain(failure, time - self.time, fixed=True) from None
        else:
            return self._conclude(before, *self._accept(step, self._after(self._fixed, step)))
        return self._conclude(before, *self._in_parts(time))

    def advance(self, limit: float, tolerance: float | None = None, *, until: float = -math.inf) -> None:
        """Take one error-controlled step, which ends at `limit` or before it, of a run that goes on `until` later."""
        before, stepper = self._begin(), self._controlled
        aim = tolerance or stepper.tolerance
        if not self._control.dt:
            self._control = self._control.started(limit - self.time, self._first_speed(), aim)
        if self.equation.timed and self._control.accelerating():
            fold = self._control.dt / aim ** (1 / (stepper.time_order(1) + 1))
            self._control = lookahead.onset(
                self.window, self.state, self._control, max(limit, until), fold, self._budget(), stepper.solves
            )
        while True:
            control, newton = self._control, self.counts["newton"]
            end = control.end_of_step(self.time, limit, self._longest)
            if self.equation.timed:
                end = plain_end(self.window.system, self.state.u, self.time, end, control.shortest(self.time))
            try:
                step = self._attempt(
                    stepper, end, False, lambda sizes: self._control.residuals(sizes.change, sizes.mass, aim)
                )
            except Unsolved as failure:
                self._retreat(failure, end)
            else:
                after = self._after(stepper, step)
                outcome = self._outcome(step, after, self.counts["newton"] - newton)
                accepted, self._control = control.judge(self.time, end, outcome, aim * stepper.share(step))
                if accepted:
                    return self._conclude(before, *self._accept(step, after))
                del step, after
            self.counts["rejected"] += 1

    def settled(self, threshold: float | None = None) -> bool:
        """Return whether the state is steady: it has stopped changing, and no slower or later motion remains."""
        threshold = threshold or DEFAULT_THRESHOLD
        if not self._control.calm(self.time, threshold):
            return False
        until = lookahead.moves_until(self.window, self.state, self._control, threshold, self._budget())
        self._control = self._control._replace(moves_until=until)
        return until is None

    def destroy(self) -> None:
        if "window" in vars(self):
            vars(self).pop("window").destroy()
            PETSc.garbage_cleanup(self.equation.grid.comm)  # Or MPICH would run out of communicators.

    def _begin(self) -> tuple[float, int, int]:
        return self.time, self.counts["newton"], self.counts["krylov"]

    def _budget(self) -> Array | None:
        return self.window.budget(self.state, self._first_mass)

    def _attempt(
        self, stepper: Implicit, time: float, patient: bool, enough: Callable[[Sizes], list[float]] | None = None
    ) -> Step:
        """Return the step to `time`, without moving on to it. A window that the mass outruns is widened."""
        if not time > self.time:
            raise InputError(f"A step from t = {self.time!r} is too short to change the time. Use a longer one.")
        while True:
            request = Request(time, self._budget(), self._watch.dissipative, patient, enough)
            try:
                step = stepper.step(self.window, self.history, request)
            except PETSc.Error as error:
                raise options.refusal(error) from None
            if (box := self.window.outrun(step.state)) is None:
                self._watch.check(self.state, step, request.budget)
                return step
            del step
            self._move(box)

    def _after(self, stepper: Implicit, step: Step) -> History:
        with self.equation.clock("first guess"):
            return self.history.after(step.state, self.window.system.comm, stepper.memory)

    def _accept(self, step: Step, after: History) -> tuple[State, float]:
        """Move on, and return the state before and the dissipation rate."""
        check_terms(self.window.system, step.now, SolverError)
        old, self.history, self._longest = self.state, after, step.limit
        self._flows = self._flows + step.state.flows
        if not self.first_notices:
            self._watch.say_once("vacuum", self._watch.vacuum_notice(step.state, step.now))
        return old, step.state.dissipation

    def _conclude(self, before: tuple[float, int, int], old: State, dissipation: float) -> None:
        self.steps, self._setbacks = self.steps + 1, 0.99 * self._setbacks
        new = self.state
        self._record(
            self.time - before[0], self.counts["newton"] - before[1], self.counts["krylov"] - before[2], dissipation
        )
        if self.row["newton"] or not self._fixed.solves:
            self._watch.check_options()
        self._watch.check_resolution(self.window.system, old, new, self._first_peak)
        if (box := self.window.better(new)) is not None:
            self._move(box)

    def _in_parts(self, time: float) -> tuple[State, float]:
        """Halve a step until its parts can be solved. They count as one step, with their mean dissipation."""
        old, saved, flows = self.state, self.density(), self._flows
        ends, dissipated = [time, (old.time + time) / 2], 0.0
        try:
            while ends:
                dt = ends[-1] - self.time
                try:
                    step = self._attempt(self._fixed, ends[-1], patient=len(ends) == _MOST_HALVINGS // 2)
                except Unsolved as failure:
                    if dt < (time - old.time) / 2**_MOST_HALVINGS:
                        raise self._explain(failure, time - old.time, fixed=True, start=old.time) from None
                    ends.append(self.time + dt / 2)
                else:
                    dissipated += dt * self._accept(step, self._after(self._fixed, step))[1]
                    ends.pop()
        except (InputError, SolverError):
            self._flows = flows
            self._open(first_box(self.equation, saved), saved, old.time)
            raise
        self.counts["halved steps"] += 1
        self._watch.say_once(
            "halved",
            f"The step of {time - old.time:.6g} from t = {old.time:.6g} could not be solved, and was halved until it "
            "could. Any later one will be too. A shorter dt, or error control, would be quicker.",
        )
        return old, dissipated / (time - old.time)

    def _retreat(self, failure: Unsolved, end: float) -> None:
        """Choose a shorter step after one that was not solved, or give up."""
        dt, self._setbacks = end - self.time, self._setbacks + 1
        stuck = self._setbacks > _SETBACKS and broken_bound(self.window.system, self.state, end, dt)
        if stuck or dt < 100 * self._control.shortest(self.time):
            self._control = self._control._replace(dt=0.0)
            raise self._explain(failure, dt, fixed=False) from None
        self._control = self._control.shortened(dt / 4 if failure.limit is None else max(0.9 * failure.limit, dt / 100))

    def _outcome(self, step: Step, after: History, newton: int) -> Outcome:
        with self.equation.clock("error control"):
            error, now = self._controlled.error(self.window, self.history, step, after)
            # An instant field follows from the rest, and has no error of its own.
            error, change = ((now.stage.inertia * each).tolist() for each in (error, after.misses[0]))
            rise = surge(self.window.system, self.state, now)
            return Outcome(error, change, self.window.sizes(step.state), rise, step.order, newton)

    def _first_speed(self) -> float:
        system, state = self.window.system, self.state
        now = system.at_rest(self.time, state.u, state.scale, state.kept)
        rate = system.patch.owned(now.rate) * now.stage.inertia
        speeds = zip(total(system.comm, np.abs(rate).sum(axis=0)).tolist(), self.window.sizes(state), strict=True)
        return max((speed / size for speed, size in speeds if size), default=0.0)

    def _open(self, box: Box, whole: Array, time: float) -> Evaluation:
        """Start afresh from a state on the whole grid, which this may keep and change."""
        equation = self.equation
        if box != equation.grid.whole and (equation.timed or "history" not in vars(self)):
            # A potential that has no value beyond the window must be refused while the state is still intact.
            equation.problem.sample(
                split_potential(equation.model)[0], "potential", equation.grid.box, time, self.inside
            )
        self.destroy()
        self.window = Window(equation, box, self.experience)
        state, now = self.window.load(whole, time)
        self.history = History(state)
        return now

    def _move(self, box: Box) -> None:
        with self.equation.clock("window"):
            self.counts["window moves"] += 1
            history = self.history
            fields = [self.window.whole(each.u, outside=False) for each in history.differences]
            self._open(box, self.density(), self.time)
            self.history = history.moved(self.state, list(map(self.window.part, fields)), self.window.system.keep)

    def _record(self, dt: float, newton: int, krylov: int, dissipation: float) -> None:
        window, state = self.window, self.state
        self.row: dict[str, Any] = {
            "time": state.time,
            "dt": dt,
            "energy": state.energy + window.outside_energy,
            "dissipation": dissipation,
            "min": min(state.least, window.outside_least),
            "max_total": state.most,
            "newton": newton,
            "krylov": krylov,
            "mass": window.mass(state),
            "entered": self._flows[0],
            "reacted": self._flows[1],
        }

    def _explain(self, failure: Unsolved, dt: float, fixed: bool, start: float | None = None) -> Exception:
        step = f"step of {dt:.6g} from t = {self.time if start is None else start:.6g}"
        if reason := broken_bound(self.window.system, self.state, self.time + dt, dt):
            return SolverError(f"The {step} cannot keep the bounds, because {reason}")
        if failure.limit is None:
            parts = f", even in parts: they end at t = {self.time:.6g}" * fixed
            return SolverError(
                f"Newton's method could not solve the {step}{parts}. The solution may blow up there. "
                "Check also that the formulas are continuous, and the entropy convex, at the densities reached."
            )
        safe = self._safe_step(failure.limit) if fixed else 0.0
        cure = f"The largest safe dt now is {safe:.3g}. Use that or less, leave dt out, or use" if safe else "Use"
        return InputError(
            f'The {self._fixed.name} {step} is beyond its CFL or diffusion limit. {cure} scheme="implicit".'
        )

    def _safe_step(self, limit: float) -> float:
        """Return a step of three digits that does work. The limit can depend on the step, so each one is tried."""
        for _ in range(30):
            if not self.time + limit > self.time:
                break
            unit = 10.0 ** (math.floor(math.log10(limit)) - 2)
            limit = math.floor(limit / unit) * unit
            try:
                self._attempt(self._fixed, self.time + limit, patient=True)
            except Unsolved as failure:
                limit = min(failure.limit or limit / 2, 0.99 * limit)
            else:
                return limit
        return 0.0
