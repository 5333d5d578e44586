"""Solves one implicit stage by all means: a good guess, Newton, and continuation if that fails. All is collective."""

from dataclasses import replace

import numpy as np

from parsat.errors import InputError
from parsat.mesh.exchange import largest
from parsat.scheme.form import Variant
from parsat.scheme.state import State, check_diffusion, measure, scale_of
from parsat.scheme.system import PLAIN, Stage, System
from parsat.scheme.totals import led_by
from parsat.solve.convergence import TOLERANCE, Accuracy
from parsat.solve.newton import Newton
from parsat.solve.projection import project, restore_totals

Array = np.ndarray
_MOST_SOLVES = 400  # Of one continuation.
_ON_THE_WAY = 1e-5  # The tolerance of its stages before the last.
_SPREAD = 0.01  # The part of the mass that a first guess spreads into vacuum.
_STIFF = 1e7  # Turnovers of a reaction in one step, from which its round-off would swamp a total's slow change.
ENERGY_NOISE = 1e-15  # A smaller excess of the energy, relative to its size, is round-off.


class Unsolved(Exception):
    """A step that was not taken. With a `limit`, it was longer than the scheme allows.

    If it was `explicit` by parsat's own choice, an implicit one may yet succeed.
    """

    def __init__(self, limit: float | None = None, explicit: bool = False) -> None:
        self.limit, self.explicit = limit, explicit


def energy_excess(old: State, new: State, length: float) -> float:
    """Return by how much the energy falls short of a fall by length * dissipation, relative to its size."""
    return (new.energy - old.energy + length * new.dissipation) / max(old.energy_size, new.energy_size, 1e-300)


def stage_after(
    system: System,
    old: State,
    time: float,
    length: float,
    variant: Variant = PLAIN,
    line: Array | None = None,
    stiff: bool = True,
) -> Stage:
    """Return a stage from `old`. If it may be `stiff`, each total that the reactions keep takes the place of the row
    of its largest part, as chemists write their buffers."""
    problem, scale = system.problem, old.scale
    if not all(
        old.peaks[problem.species * problem.closed :]
    ):  # An empty column takes the size that the step may bring.
        stage = system.stage(time, length, old.u, scale)
        brought = np.abs(system.patch.owned(system.residual(stage, old.u))).max(axis=0)
        brought /= 1 + length * old.turnover  # A fast reaction soon comes to its balance.
        brought = np.where(old.peaks, old.peaks, np.nan_to_num(largest(system.comm, brought), posinf=0))
        scale = scale_of(map(max, brought.tolist(), measure(system, stage, old.u).supply))
    if stiff and problem.balanced and length * old.turnover > _STIFF:
        ranking = sorted(range(len(scale)), key=scale.__getitem__, reverse=True)
        variant = variant._replace(totals=led_by(problem.balanced, tuple(ranking)))
    return system.stage(time, length, old.u, scale, variant, line)


def balanced(newton: Newton, state: State) -> Array:
    """Return a state's columns with the instant fields that belong to the rest: a step of no length."""
    system, instant, u = newton.system, newton.system.problem.instant, state.u.copy()
    for _ in range(2):  # The first finds the fields' sizes, to which the tolerance of the second is relative.
        stage, raised = stage_after(system, state, state.time, 0.0), u.copy()
        raised[instant] += system.patch.geometry[1] > 0  # At 0, a power of a field has no slope.
        guesses = (system.complete(stage, guess) for guess in (u.copy(), raised))
        solutions = (newton.solve(stage, guess, Accuracy(state.sums), exact=True) for guess in guesses)
        if not (solution := next(filter(None, solutions), None)):
            check_diffusion(system, stage, measure(system, stage, raised), InputError)
            names = " and ".join(system.problem.model.columns[p] for p in instant)
            raise InputError(
                f"Newton's method found no {names} in balance with the initial data. Check that the equation of "
                "an instant field has one solution, and that its formulas have values where the field is 0 or 1."
            )
        u[instant] = solution.u[instant]
        state = measure(system, stage, system.complete(stage, u))
    return system.patch.owned(u[: system.problem.columns])


def without_vacuum(system: System, stage: Stage, old: State, budget: Array) -> Array:
    """Return a first guess with no vacuum if the entropy is singular there, since Newton would crawl out of it."""
    problem, species = system.problem, system.problem.species
    if not any(system.form.singular_below) or old.least > 1e-9 * min(old.scale[:species]):
        return old.u.copy()
    step = np.zeros_like(old.u)
    step[:species] = np.array(old.sizes[:species])[:, None] / problem.volume - old.u[:species]
    return system.complete(stage, project(system, stage, old.u, _SPREAD, step, budget)[0])


def from_guess(newton: Newton, stage: Stage, old: State, guess: Array, accuracy: Accuracy) -> Array | None:
    """Return the solution from a guess that follows the trend, if Newton finds one."""
    system = newton.system
    if accuracy.allowed is None:  # Such a guess may be taken as it is.
        guess = guess if restore_totals(system, guess, accuracy.budget) else old.u.copy()
        # With steps far longer than error control would choose, a trend can overshoot wildly.
        if newton.findings.wild_guess and not any(system.form.singular_below):
            guess = min(old.u.copy(), guess, key=lambda u: newton.merit(stage, u))
    solution = newton.solve(stage, guess, accuracy, rough=system.convolves)
    return solution and solution.u


def finish(newton: Newton, stage: Stage, u: Array, budget: Array, old: State | None, length: float) -> State:
    """Measure a solution. If the energy must fall from that of `old`, see that the solver's error does not hide it."""
    new = measure(newton.system, stage, u)
    if old is None or energy_excess(old, new, length) <= ENERGY_NOISE:
        return new
    again = newton.solve(stage, u, Accuracy(budget, 0.0))
    return measure(newton.system, stage, again.u) if again else new


def by_continuation(newton: Newton, stage: Stage, guess: Array, budget: Array) -> Array:
    """Reach a stage's solution by pseudo-transient continuation, which also gets past a fold.

    Each solve is for part of the length, from a point between the last solution and the base. With part = 1 that is
    the stage itself, and only that is accepted.
    """
    newton.system.clock.counts["continued"] += 1
    part, last, longest = 0.25, stage.base, 0.0
    for _ in range(_MOST_SOLVES):
        partial = replace(stage, base=last + part * (stage.base - last), length=part * stage.length)
        accuracy = Accuracy(budget, TOLERANCE if part == 1 else _ON_THE_WAY)
        if solution := newton.solve(stage if part == 1 else partial, guess, accuracy, rough=True, exact=True):
            if part == 1:
                return solution.u
            last = guess = solution.u
            part, longest = min(1.0, part * (4 if solution.iterations <= 3 else 2)), max(part, longest)
        elif (part := part / 4) < max(1e-5 * longest, 1e-24):
            break
    raise Unsolved
