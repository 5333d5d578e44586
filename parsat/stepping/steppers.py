"""Each stepper turns a history into the next state, by choosing the stages of the one flux. All are collective."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parsat.mesh.exchange import total
from parsat.mesh.patch import Faces
from parsat.solve.newton import Aim, Newton
from parsat.solve.projection import project, restore
from parsat.solve.residual import Sizes
from parsat.stepping.history import History
from parsat.stepping.implicit import Unsolved, by_continuation, energy_excess, finish, first_guess, scale_for, spread
from parsat.stepping.limits import step_limit
from parsat.stepping.window import Window
from parsat.system.method import System
from parsat.system.state import State, measure
from parsat.terms.stage import GROSS, Evaluation, Stage

Array = np.ndarray
_LONGEST_RATIO = 5  # Of a step to the one before. Beyond it, BDF2 would magnify the last step's noise.


class Request(NamedTuple):
    time: float  # Where the step ends.
    budget: Array | None  # The sums that a closed system keeps.
    dissipative: bool  # Whether the energy must fall.
    patient: bool  # Whether to do all that can be done before giving up.
    enough: Callable[[Sizes], list[float]] | None = None  # Under error control: residuals that are small enough.


class Step(NamedTuple):
    state: State
    now: Evaluation  # Of the state, in its last stage.
    order: int = 1  # In time. At 1, the energy falls by at least dt times the dissipation.
    limit: float = math.inf  # The longest step that the scheme would have allowed.


class Implicit:
    """The paper's step: implicit Euler, with half of the convolution and all of the concave entropy at the old time."""

    name = "implicit"  # As `scheme` gives it.
    orders: tuple[int, ...] = (1, 2)  # In space.
    tolerance = 3e-5  # By default. It keeps the paper's experiments within 1%.
    memory: int | None = 0  # The differences that the history must hold, or None if no guess is made from it.
    caveat = ""  # Why the energy need not fall.
    published = old_faces = False
    solves = True
    takes_instant = True  # Whether it can keep an instant field in balance.

    def time_order(self, order: int) -> int:
        """Return the order in time, given that in space."""
        return 1

    def share(self, step: Step) -> float:
        """Return the part of the tolerance that a step may use."""
        return 1.0

    def step(self, window: Window, history: History, request: Request) -> Step:
        old, time = history.state, request.time
        scale = scale_for(window.system, old, time)
        stage = window.system.stage(time, time - old.time, old.u, scale, old.kept, self.old_faces)
        return self._solve(window.newton, stage, history, request)

    def error(self, window: Window, before: History, step: Step, after: History) -> tuple[list[float], Evaluation]:
        """Return each column's local error in L1, and an evaluation of the new state with all its terms.

        For slow modes the error is the gap to the trapezoidal rule. A step damps the fast ones.
        """
        system, old, new = window.system, before.state, step.state
        dt, scale = new.time - old.time, step.now.stage.scale
        rate = system.at_rest(old.time, old.u, scale, old.kept).rate
        now = system.evaluate(system.stage(new.time, dt, new.u, scale, new.kept), new.u, new.kept)
        gap = (new.u - old.u - dt / 2 * system.patch.owned(rate + now.rate)) * now.stage.inertia
        gap = window.newton.damp(now, gap)
        return total(system.comm, np.abs(gap).sum(axis=0)).tolist(), now

    def _solve(self, newton: Newton, stage: Stage, history: History, request: Request) -> Step:
        old, aim = history.state, Aim(request.budget, needed=request.enough)
        if history.times:  # After one step the tails have formed.
            solution = newton.solve(stage, *first_guess(newton, stage, history, aim), aim=aim)
        else:
            solution = newton.solve(stage, spread(newton.system, old, aim.budget), aim=aim)
        if not (solution or request.patient):
            raise Unsolved
        now = solution.now if solution else self._persist(newton, stage, spread(newton.system, old, aim.budget), aim)
        return Step(*finish(newton, now, aim, old if request.dissipative else None, stage.length))

    def _persist(self, newton: Newton, stage: Stage, guess: Array, aim: Aim) -> Evaluation:
        return by_continuation(newton, stage, guess, aim.budget)


class BDF2(Implicit):
    """The backward difference formula of second order, with steps of any length. With w = dt / the last dt,

        base = u + w^2 / (1 + 2w) (u - u_before),    length = dt (1 + w) / (1 + 2w),    all terms at the new time.

    A base within the bounds gives a new state within them, by the paper's theorem. It leaves them only beside fronts,
    and is projected back. Where that fails, or the energy would rise, the paper's step is taken instead.
    """

    tolerance = 2e-4
    memory = 2

    def time_order(self, order: int) -> int:
        return 2

    def share(self, step: Step) -> float:
        """The steps after one of first order build on its slope, so it must be as exact as it would be by itself."""
        return 1.0 if step.order == 2 else Implicit.tolerance / self.tolerance

    def step(self, window: Window, history: History, request: Request) -> Step:
        return self._second_order(window, history, request) or super().step(window, history, request)

    def error(self, window: Window, before: History, step: Step, after: History) -> tuple[list[float], Evaluation]:
        """The error is a part of the gap to the quadratic through the last three states: 2/11, for equal steps."""
        if step.order == 1:
            return super().error(window, before, step, after)
        length = step.now.stage.length
        # The formula holds for a smooth rate. A step that is cut short at a jump must not pass for exact.
        part = max(length / (length + step.state.time - before.times[1]), 2 / 11)
        return [part * gap for gap in after.misses[2]], step.now

    def _second_order(self, window: Window, history: History, request: Request) -> Step | None:
        system, old, dt = window.system, history.state, request.time - history.state.time
        if len(history.differences) < (2 if request.enough else 1):
            return None
        w = dt / (old.time - history.times[0])
        if w > _LONGEST_RATIO:
            return None
        scale, aim = (
            scale_for(system, old, request.time),
            Aim(request.budget, enough=request.enough, needed=request.enough),
        )
        base = _base(system, old.u, history.differences[0].u * (-dt * w / (1 + 2 * w)), scale, request.budget)
        if base is None:
            return None
        stage, newton = system.stage(request.time, dt * (1 + w) / (1 + 2 * w), base, scale), window.newton
        solution = newton.solve(stage, *first_guess(newton, stage, history, aim), aim=aim)
        if not solution:
            if request.patient:
                return None
            raise Unsolved
        new, now = finish(newton, solution.now, aim, old if request.dissipative else None, 0.0)
        if request.dissipative and energy_excess(old, new, 0.0) > 1e-15:
            return None
        return Step(replace(new, flows=new.flows + w**2 / (1 + 2 * w) * old.flows), now, order=2)


def _base(system: System, u: Array, retreat: Array, scale: Array, budget: Array | None) -> Array | None:
    """Return u - retreat within the bounds and with its own mass, or None if that cannot be had."""
    if budget is None:
        budget = total(system.comm, system.patch.sums(u - retreat)[:, : system.equation.species])
    base = project(system, u, retreat, scale, None, interior=False)
    return base if restore(system, base, budget, retreat) else None


class Published(Implicit):
    """The paper's step as printed, in which each species takes psi from its own downwind cell whatever M is."""

    name, published = "implicit-published", True


class PublishedBDF2(BDF2, Published):
    pass


class Split(Implicit):
    """The paper's step across x, then y, then z. Sources act with the last axis."""

    name, memory, takes_instant = "split", None, False

    def step(self, window: Window, history: History, request: Request) -> Step:
        system, old = window.system, history.state
        dt, dissipation, flows = request.time - old.time, 0.0, np.zeros_like(old.flows)
        for across, line in self._parts(system):
            start = history.state
            scale = scale_for(system, replace(start, time=old.time), request.time)
            stage = system.stage(request.time, dt, start.u, scale, start.kept, across=across, line=line)
            step = self._solve(window.newton, stage, history, request)
            dissipation, flows = dissipation + step.state.dissipation, flows + step.state.flows
            history = history._replace(state=step.state)
        return step._replace(state=replace(step.state, dissipation=dissipation, flows=flows))

    def _parts(self, system: System) -> Iterator[tuple[Faces, Array | None]]:
        return ((faces, None) for faces in system.patch.faces)


class Sweeping(Split):
    """The paper's splitting: its step for each row in turn from the lowest y, then each column, then lines along z.

    Each line is solved for on the whole window, so this is slow. It serves to compare with the paper on small grids.
    """

    name = "sweeping"

    def _parts(self, system: System) -> Iterator[tuple[Faces, Array | None]]:
        blocks = system.patch.blocks
        index = np.indices(blocks.shape).reshape(len(blocks.shape), -1).T + [part.start for part in blocks.box]
        for faces in system.patch.faces:
            others = [axis for axis in range(len(blocks.shape)) if axis != faces.axis]
            first = [blocks.whole[axis].start for axis in others]
            for place in np.ndindex(*(blocks.whole[axis].stop - blocks.whole[axis].start for axis in others)):
                yield faces, (index[:, others] - first == place).all(axis=1)


class SemiImplicit(Implicit):
    """The paper's S1: face values at the old time and the velocity at the new one, which gives a CFL condition."""

    name, orders, old_faces = "semi-implicit", (2,), True

    def step(self, window: Window, history: History, request: Request) -> Step:
        system, old, dt = window.system, history.state, request.time - history.state.time
        try:
            step = super().step(window, history, request)
        except Unsolved:  # Newton keeps to the bounds, so it cannot find a solution that breaks them.
            limit = step_limit(system, system.at_rest(request.time, old.u, old.scale, old.kept), old.u, explicit=False)
            raise Unsolved(limit if limit < dt else None) from None
        if (limit := step_limit(system, step.now, old.u, explicit=False)) < dt:
            raise Unsolved(limit)
        return step

    def _persist(self, newton: Newton, stage: Stage, guess: Array, aim: Aim) -> Evaluation:
        if solution := newton.solve(stage, guess, aim=aim, whole=True):
            return solution.now
        raise Unsolved


class Explicit(Implicit):
    """Euler's method, or at second order Heun's, which is a mean of Euler steps and so keeps their bounds."""

    name, memory, caveat, solves = "explicit", None, "the scheme is explicit", False
    takes_instant = False

    def time_order(self, order: int) -> int:
        return order

    def step(self, window: Window, history: History, request: Request) -> Step:
        system, old, time = window.system, history.state, request.time
        now = old.rest or system.at_rest(old.time, old.u, old.scale, old.kept)
        u, flows, limit = _euler(system, now, time - old.time, 1.0, old.u, request.budget)
        now = system.at_rest(time, u, old.scale)
        if system.equation.order == 2:
            u, second, limit = _euler(system, now, time - old.time, 0.5, (old.u + u) / 2, request.budget)
            now, flows = system.at_rest(time, u, old.scale), flows / 2 + second
        return Step(replace(measure(system, now), flows=flows, rest=now), now, limit=limit)

    def error(self, window: Window, before: History, step: Step, after: History) -> tuple[list[float], Evaluation]:
        """The gap between Euler's method and Heun's, which is the error of the first and bounds that of the second."""
        system, old = window.system, before.state
        rate = (old.rest or system.at_rest(old.time, old.u, old.scale, old.kept)).rate
        gap = (step.state.time - old.time) / 2 * system.patch.owned(step.now.rate - rate)
        return total(system.comm, np.abs(gap).sum(axis=0)).tolist(), step.now


def _euler(
    system: System, now: Evaluation, dt: float, part: float, start: Array, budget: Array | None
) -> tuple[Array, Array, float]:
    """Return start + part * dt * rate, the flows of that, and the longest dt that is safe."""
    with system.clock("bounds and mass"):
        limit = step_limit(system, now, now.u, explicit=True)
        if not dt <= limit * (1 + 1e-12):
            raise Unsolved(limit)
        flows = now.flows[:GROSS, : system.equation.species]  # Zeros, in a closed system.
        if budget is None:
            flows = total(system.comm, flows) * (part * dt * system.equation.grid.cell_volume)
        step = system.patch.owned(now.rate)
        step *= -dt * part
        # Within the limit the bounds hold, so this mends only round-off.
        return project(system, start, step, now.stage.scale, budget, interior=False), flows, limit


# Of those with one name, the first is the default for a fixed step, and the last under error control.
STEPPERS = (Implicit(), BDF2(), Published(), PublishedBDF2(), Split(), Sweeping(), SemiImplicit(), Explicit())
