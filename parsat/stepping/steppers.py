"""Each stepper turns a history into the next state, by choosing the stages of the one flux. All are collective."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from parsat.mesh.exchange import total
from parsat.scheme.form import Variant
from parsat.scheme.state import State, measure
from parsat.scheme.system import Stage, System
from parsat.solve.convergence import TOLERANCE, Accuracy
from parsat.solve.newton import Newton
from parsat.solve.projection import project, restore_masses
from parsat.stepping import chebyshev, implicit
from parsat.stepping.control import local_tolerance, share
from parsat.stepping.history import HIGHEST, History, Past
from parsat.stepping.implicit import ENERGY_NOISE, Unsolved, energy_excess, stage_after
from parsat.stepping.limits import step_limit
from parsat.stepping.window import Window

Array = np.ndarray
Errors = dict[int, list[float]]  # By order and column: the local error, in L1.
_LONGEST_RATIO = 5  # Of a step to the one before. Beyond it, BDF would magnify the last step's noise.
_AT_EQUAL_STEPS = {k: 1 / (1 + (k + 1) * sum(1 / j for j in range(1, k + 1))) for k in range(2, HIGHEST + 1)}
_AT_FRONTS = 3  # Error control keeps to this order at fronts, where a curved guess overshoots and costs iterations.
_BEST_GUESS = 3  # The highest degree of a polynomial that serves only as a guess. More cost memory, and gain little.


class Request(NamedTuple):
    time: float  # Where the step ends.
    dissipative: bool  # Whether the energy must fall.
    patient: bool  # Whether to do all that can be done before giving up.
    order: int = 2  # In time, if the stepper has a choice.
    allowed: Callable[[Sequence[float], Sequence[float]], list[float]] | None = None  # To Newton, under error control.
    explicit: bool = False  # Whether Chebyshev's method may take the step.


class Step(NamedTuple):
    state: State
    stage: Stage  # Its last.
    entered: Array  # The mass that has come in through the walls by its end.
    order: int = 1  # In time. At 1, the energy falls by at least dt times the dissipation.
    limit: float = math.inf  # The longest step that the scheme would have allowed.
    errors: list[float] | None = None  # By column, if they come with the step.


@dataclass(frozen=True)
class Stepper:
    name: str  # As `scheme` gives it.
    published: bool = False

    orders: ClassVar[tuple[int, ...]] = (1, 2)  # In space.
    tolerance: ClassVar[float] = 3e-5  # By default. It keeps the paper's experiments within 1%.
    solves: ClassVar[bool] = True
    takes_instant: ClassVar[bool] = False  # Whether it can keep an instant field in balance.
    old_faces: ClassVar[bool] = False

    def time_order(self, order: int) -> int:
        """Return the highest order in time, given that in space."""
        return 1

    def local_tolerance(self, tolerance: float) -> float:
        """Return what the controller shares out by order. At first order, all of `tolerance` is a step's."""
        return tolerance / share(1)

    def caveat(self, diffuses: bool) -> str:
        """Return why the energy need not fall, if it need not."""
        return ""

    def memory(self, history: History, order: int) -> int:
        """Return how many states the next step needs, if it is of that order."""
        return 1

    def step(self, window: Window, history: History, request: Request) -> Step:
        raise NotImplementedError

    def errors(self, window: Window, before: History, step: Step, after: History) -> Errors:
        """For slow modes the error is the gap to the trapezoidal rule. A step damps the fast ones."""
        system, old, new = window.system, before.state, step.state
        patch, columns, dt = system.patch, len(new.scale), new.time - old.time
        rates = system.rate(old.time, old.u, step.stage.scale) + system.rate(new.time, new.u, step.stage.scale)
        gap = patch.owned(new.u[:columns] - old.u[:columns]) - dt / 2 * rates
        gap[:, system.problem.instant] = 0
        damped = window.newton.damp(
            system.stage(new.time, dt, new.u, step.stage.scale, Variant(lagged=True)), new.u, gap
        )
        return {1: _sizes(system, gap if damped is None else damped)}


class Implicit(Stepper):
    """The paper's step: implicit Euler, with half of the convolution and all of the concave entropy at the old time."""

    takes_instant = True

    def memory(self, history: History, order: int) -> int:
        return min(history.degree + 1, _BEST_GUESS) + 1

    def step(self, window: Window, history: History, request: Request) -> Step:
        old, variant = history.state, Variant(lagged=True, old_faces=self.old_faces)
        return self._solve(
            window, stage_after(window.system, old, request.time, request.time - old.time, variant), history, request
        )

    def _solve(self, window: Window, stage: Stage, history: History, request: Request) -> Step:
        (system, newton), old = (window.system, window.newton), history.state
        accuracy = Accuracy(window.budget, TOLERANCE, request.allowed)
        # After one step the tails have formed.
        guess = (
            history.extrapolate(system, stage)[0]
            if history.misses
            else implicit.without_vacuum(system, stage, old, window.budget)
        )
        if (u := implicit.from_guess(newton, stage, old, guess, accuracy)) is None:
            if not request.patient:
                raise Unsolved
            u = self._persist(newton, stage, implicit.without_vacuum(system, stage, old, window.budget), window.budget)
        new = implicit.finish(newton, stage, u, window.budget, old if request.dissipative else None, stage.length)
        return Step(new, stage, history.past[0].entered + np.multiply(stage.length, new.inflow))

    def _persist(self, newton: Newton, stage: Stage, guess: Array, budget: Array) -> Array:
        return implicit.by_continuation(newton, stage, guess, budget)


@dataclass(frozen=True)
class BDF(Implicit):
    """The backward difference formulas, with steps of any length. Each is the implicit step from another base.

    A base within the bounds gives a new state within them, by the paper's theorem. It leaves them only beside fronts,
    and is projected back. Where that fails, or the energy would rise, the paper's step is taken instead.
    """

    highest: int = HIGHEST
    tolerance: ClassVar[float] = 2e-4

    def time_order(self, order: int) -> int:
        return self.highest

    def local_tolerance(self, tolerance: float) -> float:
        return local_tolerance(tolerance)

    def memory(self, history: History, order: int) -> int:
        """One state more shows the error, and another that of the next order."""
        return max(min(max(order, 2) + 1, self.highest) + 1, super().memory(history, order))

    def step(self, window: Window, history: History, request: Request) -> Step:
        if request.explicit and (step := _chebyshev(window, history, request)):
            return step
        order = min(max(request.order, 2), self.highest, len(history.past) - bool(request.allowed))
        return (order > 1 and self._step(window, history, request, order)) or super().step(window, history, request)

    def errors(self, window: Window, before: History, step: Step, after: History) -> Errors:
        """The error of each order is a part of the gap to the polynomial of that degree through the last states."""
        if step.errors:
            return {2: step.errors}
        if step.order == 1:
            return super().errors(window, before, step, after)
        found, time, rate = {}, step.state.time, 0.0
        for order, each in enumerate(before.past[: min(step.order + 1, self.highest) + 1]):
            if order > 1:  # The first holds for a smooth rate. A step cut short at a jump must not pass for exact.
                part = max(1 / (1 + rate * (time - each.time)), _AT_EQUAL_STEPS[order])
                found[order] = [part * gap for gap in after.misses[order]]
            rate += 1 / (time - each.time)
        return found

    def _step(self, window: Window, history: History, request: Request, order: int) -> Step | None:
        system, old, past = window.system, history.state, history.past
        if request.time - old.time > _LONGEST_RATIO * (old.time - past[1].time):
            return None
        length = history.length(request.time, order)
        stage = stage_after(system, old, request.time, length)
        trend = history._replace(degree=min(history.degree, 1)) if request.allowed and order <= _AT_FRONTS else history
        guess, base, moved = trend.extrapolate(system, stage, order)
        if not restore_masses(
            system, base, moved, window.budget if system.problem.closed else old.sums, system.problem.closed
        ):
            return None
        stage.rebase(base)
        accuracy = Accuracy(window.budget, math.inf if request.allowed else TOLERANCE, request.allowed)
        if (u := implicit.from_guess(window.newton, stage, old, guess, accuracy)) is None:
            if request.patient:
                return None
            raise Unsolved
        new = implicit.finish(window.newton, stage, u, window.budget, old if request.dissipative else None, 0.0)
        if request.dissipative and energy_excess(old, new, 0.0) > ENERGY_NOISE:
            return None
        entered = past[0].entered
        if system.problem.has_open_wall:
            weights = history.formula(request.time, order)[1]
            entered = (
                entered
                + np.multiply(length, new.inflow)
                + sum(w * (each.entered - entered) for w, each in zip(weights, past, strict=False))
            )
        return Step(new, stage, entered, order)


def _chebyshev(window: Window, history: History, request: Request) -> Step | None:
    """It has no guarantees of its own, so a step that would break one by more than a solver's error is not taken."""
    assert request.allowed
    if (found := chebyshev.trial(window.system, history, request.time, window.budget)) is None:
        return None
    within = all(map(float.__le__, found.projected, request.allowed(found.change, found.state.sizes)))
    if not (within and found.has_totals and energy_excess(history.state, found.state, 0.0) <= ENERGY_NOISE):
        raise Unsolved(explicit=True)
    return Step(found.state, found.stage, history.past[0].entered, 2, errors=found.errors)


class Split(Implicit):
    """The paper's step across x, then y, then z. Sources act with the last axis."""

    takes_instant = False

    def memory(self, history: History, order: int) -> int:
        return 1

    def step(self, window: Window, history: History, request: Request) -> Step:
        system, dt, dissipation = window.system, request.time - history.state.time, 0.0
        for axis, line in self._parts(system):
            variant = Variant(lagged=True, axis=axis, line=line is not None)
            step = self._solve(
                window, stage_after(system, history.state, request.time, dt, variant, line), history, request
            )
            dissipation += step.state.dissipation
            history = History(step.state, (Past(history.past[0].time, step.state.u, step.entered),), history.misses)
        return step._replace(state=step.state._replace(dissipation=dissipation))

    def _parts(self, system: System) -> Iterator[tuple[int, Array | None]]:
        return ((axis, None) for axis in reversed(range(system.form.dimension)))


class Sweeping(Split):
    """The paper's splitting: its step for each row in turn from the lowest y, then each column, then lines along z.

    Each line is solved for on the whole window, so this is slow. It serves to compare with the paper on small grids.
    """

    def _parts(self, system: System) -> Iterator[tuple[int, Array | None]]:
        blocks = system.patch.blocks
        index = np.indices(blocks.shape).reshape(len(blocks.shape), -1).T + [part.start for part in blocks.box]
        for along, _ in super()._parts(system):
            others = [axis for axis in range(len(blocks.shape)) if axis != along]
            first = [blocks.whole[axis].start for axis in others]
            for place in np.ndindex(*(blocks.whole[axis].stop - blocks.whole[axis].start for axis in others)):
                yield along, (index[:, others] - first == place).all(axis=1)


class SemiImplicit(Implicit):
    """The paper's S1: face values at the old time and the velocity at the new one, which gives a CFL condition."""

    orders, old_faces = (2,), True

    def caveat(self, diffuses: bool) -> str:
        return "the semi-implicit scheme does not fit its flux to the diffusion" * diffuses

    def step(self, window: Window, history: History, request: Request) -> Step:
        system, old, dt = window.system, history.state, request.time - history.state.time
        try:
            step = super().step(window, history, request)
        except Unsolved:  # Newton keeps to the bounds, so it cannot find a solution that breaks them.
            stage = system.stage(request.time, dt, old.u, old.scale, Variant(lagged=True, old_faces=True))
            limit = step_limit(system, stage, old.u, old.u)
            raise Unsolved(limit if limit < dt else None) from None
        if (limit := step_limit(system, step.stage, step.state.u, old.u)) < dt:
            raise Unsolved(limit)
        return step

    def _persist(self, newton: Newton, stage: Stage, guess: Array, budget: Array) -> Array:
        if solution := newton.solve(stage, guess, Accuracy(budget), rough=True, exact=True):
            return solution.u
        raise Unsolved


class Explicit(Stepper):
    """Euler's method, or at second order Heun's, which is a mean of Euler steps and so keeps their bounds."""

    solves = False

    def time_order(self, order: int) -> int:
        return order

    def caveat(self, diffuses: bool) -> str:
        return "the scheme is explicit"

    def step(self, window: Window, history: History, request: Request) -> Step:
        system, old, entered = window.system, history.state, history.past[0].entered
        dt, stage = request.time - old.time, system.stage(request.time, 0.0, old.u, old.scale)

        def euler(at: State, start: Array, part: float) -> tuple[State, float]:
            limit = step_limit(system, system.stage(at.time, 0.0, at.u, old.scale), at.u, at.u)
            if not dt <= limit * (1 + 1e-12):
                raise Unsolved(limit)
            rate = system.patch.spread(system.rate(at.time, at.u, old.scale))
            # Within the limit the bounds hold, so this mends only round-off.
            u = project(system, stage, start, part * dt, rate, window.budget, iterate=False)[0]
            return measure(system, stage, system.complete(stage, u)), limit

        (new, limit), inflow = euler(old, old.u, 1.0), np.array(old.inflow)
        if system.form.order == 2:
            inflow = (inflow + new.inflow) / 2
            new, limit = euler(new, (old.u + new.u) / 2, 0.5)
        return Step(new, stage, entered + dt * inflow, limit=limit)

    def errors(self, window: Window, before: History, step: Step, after: History) -> Errors:
        """The gap between Euler's method and Heun's, which is the error of the first and bounds that of the second."""
        system, old, new = window.system, before.state, step.state
        first, last = (system.rate(each.time, each.u, old.scale) for each in (old, new))
        return {1: _sizes(system, (new.time - old.time) / 2 * (last - first))}


def _sizes(system: System, field: Array) -> list[float]:
    return total(system.comm, system.patch.volumes[system.patch.blocks.cells] @ np.abs(field)).tolist()


# Of those with one name, the first is the default for a fixed step, and the last under error control.
STEPPERS = (
    *(
        stepper
        for kind in (("implicit", False), ("implicit-published", True))
        for stepper in (Implicit(*kind), *(BDF(*kind, highest) for highest in range(2, HIGHEST + 1)))
    ),
    *(Split("split"), Sweeping("sweeping"), SemiImplicit("semi-implicit"), Explicit("explicit")),
)
