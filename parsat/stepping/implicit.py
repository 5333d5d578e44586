"""Solves one implicit stage by all means: a good guess, Newton, and continuation if that fails."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parsat.errors import InputError
from parsat.mesh.exchange import largest, total
from parsat.solve.newton import TOLERANCE, Aim, Newton
from parsat.solve.projection import project, restore
from parsat.stepping.history import Difference, History
from parsat.system.method import System
from parsat.system.state import State, check_terms, extremes, measure, reach_of, scale_of
from parsat.terms.stage import GROSS, Evaluation, Stage

Array = np.ndarray
_MOST_SOLVES = 400  # Of one continuation.
_ON_THE_WAY = 1e-5  # The tolerance of its stages before the last.
_SEEN = 1e-15  # A smaller excess of the energy, relative to its size, is round-off.
_SPREAD = 0.01  # The part of the mass that a first guess spreads into vacuum.


class Unsolved(Exception):
    """A step that was not taken. With a `limit`, it was longer than the scheme allows."""

    def __init__(self, limit: float | None = None) -> None:
        self.limit = limit


class Solved(NamedTuple):
    state: State
    now: Evaluation


def energy_excess(old: State, new: State, length: float) -> float:
    """Return by how much the energy falls short of a fall by length * dissipation, relative to its size."""
    return (new.energy - old.energy + length * new.dissipation) / max(old.energy_size, new.energy_size, 1e-300)


def scale_for(system: System, old: State, time: float) -> Array:
    """Return the scale of a step. An empty species takes its size from what the step may bring. Collective."""
    if old.peaks[system.equation.species * system.equation.closed :].all():
        return old.scale
    now = system.evaluate(system.stage(time, time - old.time, old.u, old.scale), old.u, old.kept)
    brought = np.nan_to_num(largest(system.comm, np.abs(system.patch.owned(now.rate)).max(axis=0)), posinf=0)
    return scale_of(np.maximum(np.where(old.peaks > 0, old.peaks, brought * now.stage.lengths), reach_of(system, now)))


def balanced(newton: Newton, state: State) -> Array:
    """Return a state's columns with the instant fields that belong to the rest: a step of no length. Collective."""
    system, instant, u = newton.system, newton.system.equation.instant, state.u.copy()
    for _ in range(2):  # The first finds the fields' sizes, to which the tolerance of the second is relative.
        stage = system.stage(state.time, 0.0, state.u, scale_for(system, state, state.time))
        raised = u + np.outer(system.patch.active, 1 - stage.inertia)  # At 0, a power of a field has no slope.
        solutions = (newton.solve(stage, guess, aim=Aim(None), whole=True) for guess in (u, raised))
        if not (solution := next(filter(None, solutions), None)):
            check_terms(system, system.evaluate(stage, raised), InputError)
            names = " and ".join(system.equation.model.columns[p] for p in instant)
            raise InputError(
                f"Newton's method found no {names} in balance with the initial data. Check that the equation of "
                "an instant field has one solution, and that its formulas have values where the field is 0 or 1."
            )
        u[:, instant] = solution.now.u[:, instant]
        state = replace(state, peaks=extremes(system, u)[2], reach=reach_of(system, solution.now))
    return u


def first_guess(newton: Newton, stage: Stage, history: History, aim: Aim) -> Difference:
    """Return a state to start from, and roughly its kept arrays. Collective."""
    system, old, retreat = newton.system, history.state, history.retreat(stage.time)
    if retreat is None:
        return Difference(old.u, old.kept)
    kept = {name: np.subtract(old.kept[name], image, out=image) for name, image in retreat.kept.items()}
    guess = Difference(project(system, old.u, retreat.u, stage.scale, aim.budget), kept)
    # With steps far longer than error control would choose, a trend can overshoot wildly.
    wild = newton.findings.wild_guess and aim.enough is None and not system.equation.singular_below
    return (
        Difference(old.u, old.kept)
        if wild and newton.norm(stage, *guess) >= newton.norm(stage, old.u, old.kept)
        else guess
    )


def spread(system: System, old: State, budget: Array | None) -> Array:
    """Return a first guess with no vacuum if the entropy is singular there, since Newton would crawl out of it."""
    equation = system.equation
    if not equation.singular_below or old.least > 1e-9 * old.scale[: equation.species].min():
        return old.u
    step = np.zeros_like(old.u)
    step[:, : equation.species] = old.u[:, : equation.species] - old.sums.sum(axis=0) / equation.problem.active_cells
    return project(system, old.u, _SPREAD * step, old.scale, budget)


def finish(newton: Newton, now: Evaluation, aim: Aim, old: State | None, length: float) -> Solved:
    """Measure a solution. If the energy must fall from that of `old`, see that the solver's error does not hide it."""
    system = newton.system
    solved = _balance(system, now) if aim.enough and aim.budget is None else Solved(measure(system, now), now)
    if solved and (old is None or energy_excess(old, solved.state, length) <= _SEEN):
        return solved
    if again := newton.solve(now.stage, now.u, now.kept, aim=Aim(aim.budget, 0.0 if solved else TOLERANCE)):
        return Solved(measure(system, again.now), again.now)
    if solved is None:
        raise Unsolved
    return solved


def _balance(system: System, now: Evaluation) -> Solved | None:
    """Give a rough solution of an open system just the mass that its sources and walls have brought."""
    stage, species, u = now.stage, system.equation.species, now.u.copy()
    brought = system.patch.sums(stage.base + stage.length * system.patch.owned(now.rate))
    found = total(system.comm, np.concatenate([now.flows[:GROSS], brought])[:, :species])
    if not restore(system, u, found[GROSS:].copy()):
        return None
    now = system.nudged(now, u)
    flows = found[:GROSS] * (stage.length * system.equation.grid.cell_volume)
    return Solved(replace(measure(system, now), flows=flows), now)


def by_continuation(newton: Newton, stage: Stage, guess: Array, budget: Array | None) -> Evaluation:
    """Reach a stage's solution by pseudo-transient continuation, which also gets past a fold. Collective.

    Each solve is for part of the length, from a point between the last solution and the base. With part = 1 that is
    the stage itself, and only that is accepted.
    """
    newton.system.clock.counts["continued"] += 1
    part, last, longest = 0.25, stage.base, 0.0
    for _ in range(_MOST_SOLVES):
        partial = (
            stage if part == 1 else replace(stage, base=last + part * (stage.base - last), length=part * stage.length)
        )
        if solution := newton.solve(
            partial, guess, aim=Aim(budget, TOLERANCE if part == 1 else _ON_THE_WAY), whole=True
        ):
            if part == 1:
                return solution.now
            last = guess = solution.now.u
            part, longest = min(1.0, part * (4 if solution.iterations <= 3 else 2)), max(part, longest)
        elif (part := part / 4) < max(1e-5 * longest, 1e-24):
            break
    raise Unsolved
