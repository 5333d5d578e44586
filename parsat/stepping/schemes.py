"""One step of each scheme. They differ in when they evaluate the one flux."""

import math
from dataclasses import replace

import numpy as np

from parsat.mesh.exchange import total
from parsat.solve.linear import Experience
from parsat.solve.newton import TOLERANCE, Newton
from parsat.solve.projection import project
from parsat.stepping.limits import step_limit
from parsat.stepping.state import State, at_rest, measure, rate_of
from parsat.system.discretisation import Discretisation

Array = np.ndarray
ORDERS = {"implicit": (1, 2), "implicit-published": (1, 2), "split": (1, 2), "semi-implicit": (2,), "explicit": (1, 2)}
_MOST_SOLVES = 400


class Unsolved(Exception):
    """A step that was not taken. With a `limit`, it was longer than the scheme allows."""

    def __init__(self, limit: float | None = None) -> None:
        self.limit = limit


def energy_excess(old: State, new: State) -> float:
    """Return by how much the energy fell short of its promised fall, relative to its size."""
    excess = new.energy - old.energy + (new.time - old.time) * new.dissipation
    return excess / max(old.energy_size, new.energy_size, 1e-300)


class Implicit:
    """The implicit scheme. All methods are collective.

    In `step`, `budget` is each species' sum if it is conserved. A `patient` step does all it can before it gives up.
    """

    lagged = False
    predicts = True  # Whether it has a use for a first guess.
    limit = math.inf  # The longest step that was safe when one was last taken.

    def __init__(self, system: Discretisation, experience: Experience) -> None:
        self.system, self._experience = system, experience
        self.dissipative = False
        self._evaluated: State | None = None  # The state that the discretisation holds, if that is known.
        self._newton: Newton | None = None
        self._first_time = math.inf

    @property
    def newton(self) -> Newton:
        if self._newton is None:
            self._newton = Newton(self.system, self._experience)
        return self._newton

    def step(self, old: State, time: float, trend: Array | None, budget: Array | None, patient: bool) -> State:
        """`trend` is the likely change of the density, and is used up."""
        return self._substep(old, old.time, time, trend, budget, patient, None)

    def gap(self, old: State, new: State) -> Array:
        """Return how far a step is from the trapezoidal rule. For the slow modes, that is its local error."""
        before, after = (rate_of(self.system, state, new.time) for state in (old, new))
        self.forget()
        return new.density - old.density - (new.time - old.time) / 2 * (before + after)

    def damp(self, fields: list[Array], dt: float) -> list[Array]:
        """Return what a step leaves of some errors, since it damps the fast modes. Call this just after `gap`."""
        return [self.newton.damp(field, dt, again=index > 0) for index, field in enumerate(fields)]

    def forget(self) -> None:
        """Take note that someone else has used the discretisation."""
        self._evaluated = None

    def destroy(self) -> None:
        if self._newton is not None:
            self._newton.destroy()

    def _substep(
        self,
        old: State,
        start: float,
        time: float,
        trend: Array | None,
        budget: Array | None,
        patient: bool,
        axis: int | None,
    ) -> State:
        system, newton, dt = self.system, self.newton, time - start
        system.begin(time, old.density, old.convolved, old.scale, axis, self.lagged)
        self._first_time = min(self._first_time, start)
        if trend is not None:
            guess = project(system, old.density, np.negative(trend, out=trend), old.scale, budget, out=trend)
        else:  # After one step the tails have formed.
            guess = self._spread(old, budget) if start == self._first_time else old.density
        if trend is not None and newton.first_error > 0.03 and not system.terms.singular_below:
            guess = newton.nearer(old.density, guess, dt)  # With steps this long, a trend can overshoot wildly.
        if not newton.solve(old.density, guess, dt, budget):
            if not patient:
                raise Unsolved
            self._continue(old, dt, budget)
        new = measure(system, time, newton.convolved, dt)
        if self.dissipative and energy_excess(replace(old, time=start), new) > 1e-15:
            # So near a steady state that the solver's tolerance shows in the energy: go on to round-off.
            if newton.solve(old.density, new.density, dt, budget, tolerance=0.0):
                return measure(system, time, newton.convolved, dt)
            system.evaluate(new.density, new.convolved)
        return new

    def _spread(self, old: State, budget: Array | None) -> Array:
        """Return a first guess with no vacuum if the entropy is singular there, since Newton would crawl out of it."""
        system = self.system
        if not system.terms.singular_below or old.least > 1e-9 * old.scale.min():
            return old.density
        mean = old.sums / system.terms.active_cells
        return project(system, old.density, 0.01 * (old.density - mean), old.scale, budget)

    def _continue(self, old: State, dt: float, budget: Array | None) -> None:
        """Reach the step's solution by pseudo-transient continuation, which also gets past a fold.

        Each stage is a step of part * dt from a point between the last stage and the old state. With part = 1 that
        is the scheme's own step, and only that is accepted.
        """
        system, newton = self.system, self.newton
        system.terms.clock.counts["continued"] += 1
        part, last, guess, longest = 0.25, old.density, self._spread(old, budget), 0.0
        for _ in range(_MOST_SOLVES):
            start = old.density if part == 1 else last + part * (old.density - last)
            if newton.solve(start, guess, part * dt, budget, TOLERANCE if part == 1 else 1e-5, whole=True):
                if part == 1:
                    return
                last = guess = system.density
                part, longest = min(1.0, part * (4 if newton.iterations <= 3 else 2)), max(part, longest)
            elif (part := part / 4) < max(1e-5 * longest, 1e-24):
                break
        raise Unsolved


class Split(Implicit):
    """The implicit step across x, then y, then z."""

    predicts = False

    def step(self, old: State, time: float, trend: Array | None, budget: Array | None, patient: bool) -> State:
        state, dissipation, flows = old, 0.0, np.zeros_like(old.flows)
        for flux in self.system.all_fluxes:
            state = self._substep(state, old.time, time, None, budget, patient, flux.axis)
            dissipation, flows = dissipation + state.dissipation, flows + state.flows
        return replace(state, dissipation=dissipation, flows=flows)


class SemiImplicit(Implicit):
    """S1: face values at the old time and the velocity at the new one, which gives a CFL condition."""

    lagged = True

    def step(self, old: State, time: float, trend: Array | None, budget: Array | None, patient: bool) -> State:
        try:
            new = super().step(old, time, trend, budget, patient)
        except Unsolved:  # Newton keeps to the bounds, so it cannot find a solution that breaks them.
            rate_of(self.system, old, time)
            limit = step_limit(self.system, old.density, explicit=False)
            raise Unsolved(limit if limit < time - old.time else None) from None
        if (limit := step_limit(self.system, old.density, explicit=False)) < time - old.time:
            raise Unsolved(limit)
        return new

    def _continue(self, old: State, dt: float, budget: Array | None) -> None:
        if not self.newton.solve(old.density, self._spread(old, budget), dt, budget, whole=True):
            raise Unsolved


class Explicit(Implicit):
    """Euler's method, or at second order Heun's, which is a mean of Euler steps and so keeps their bounds."""

    predicts = False

    def step(self, old: State, time: float, trend: Array | None, budget: Array | None, patient: bool) -> State:
        dt, system = time - old.time, self.system
        if self._evaluated is not old:
            rate_of(system, old, old.time)
        self._evaluated = None
        density, flows = self._euler(old, dt, 1.0, old.density, budget)
        new = at_rest(system, time, density, scale=old.scale)
        if system.terms.order == 2:
            density, second = self._euler(new, dt, 0.5, (old.density + new.density) / 2, budget)
            new, flows = at_rest(system, time, density, scale=old.scale), flows / 2 + second
        new.flows, self._evaluated = flows, new
        return new

    def damp(self, fields: list[Array], dt: float) -> list[Array]:
        return fields

    def _euler(self, state: State, dt: float, part: float, start: Array, budget: Array | None) -> tuple[Array, Array]:
        system = self.system
        with system.terms.clock("bounds and mass"):
            self.limit = step_limit(system, state.density, explicit=True)
            if not dt <= self.limit * (1 + 1e-12):
                raise Unsolved(self.limit)
            flows = state.flows  # Zeros, in a closed system.
            if budget is None:
                flows = total(system.comm, system.flows[:2]) * (part * dt * system.terms.grid.cell_volume)
            elif all(abs(a - b) <= 1e-14 * b for a, b in zip(state.sums.tolist(), budget.tolist(), strict=True)):
                budget = None
            step = system.owned(system.rate)
            step *= -dt * part
            # Within the limit the bounds hold, so this mends only round-off.
            return project(system, start, step, state.scale, budget, interior=False), flows


def scheme_named(name: str) -> type[Implicit]:
    return {"split": Split, "semi-implicit": SemiImplicit, "explicit": Explicit}.get(name, Implicit)
