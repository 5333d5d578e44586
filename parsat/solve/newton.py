"""Solves a stage's equation, u - base - length * rate(u) = 0, with a SNES."""

import math
import weakref
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from parsat.mesh.exchange import largest, total
from parsat.runtime.parallel import PETSc
from parsat.solve import linearisation, options
from parsat.solve.linear import Experience, LinearSolver
from parsat.solve.linearisation import Point, Whole
from parsat.solve.projection import project
from parsat.solve.residual import Sizes, residual
from parsat.system import jacobian
from parsat.system.method import System
from parsat.system.state import LEAST_SCALE
from parsat.terms.entropy import EPS
from parsat.terms.reaction import CUT_OFF
from parsat.terms.stage import Evaluation, Kept, Stage

Array = np.ndarray
TOLERANCE = 5e-10  # Of each species' largest value. The guarantee is 1e-9.
FAR = 0.03  # The relative residual above which updates may be shortened.
_OF_CHANGE = 1e-3  # The residual is also this far below the step's change, so that slow motion is not lost.
_FRESH = 3e-4  # The relative change of the state up to which a matrix is kept.
_HALVINGS = 4  # Of an update. Shorter ones gain less than a shorter step would.
_SMOOTHING = 0.1, 1e-3, 0.03  # From this relative residual on, that part of it is added to the mobility, up to this.
_LAG = 0.2  # Only when Newton contracts more slowly than this does the whole Jacobian pay for its transforms.
_ROUGH = 0.03  # The reduction of the residual that is asked of a linear solve far from the solution.
_EXACT = 1e-13  # Of a species' mass: error control needs no smaller sum of residuals.
_UNCORRECTED = 10  # A guess must do this much better than an iterate, since its error has one sign step after step.
_PATIENCE = 12  # Iterations in which the residual must halve.
MOST_ITERATIONS = 200
_MEMORY = 50  # Solves for which a finding about round-off or the convolution is trusted.
_CONTINUE, _CONVERGED, _FAILED = 0, 2, -5  # PETSc's reasons, whose names change between releases.


class Aim(NamedTuple):
    """When to stop: at a `tolerance` in every cell, or sooner, at the sums of residuals that `enough` returns."""

    budget: Array | None  # The sums of a closed system, as (compartment, species).
    tolerance: float = TOLERANCE
    enough: Callable[[Sizes], list[float]] | None = None
    needed: Callable[[Sizes], list[float]] | None = None  # Sums that must be met even where the tolerance is.


class Solution(NamedTuple):
    now: Evaluation
    iterations: int


@dataclass
class _Findings:
    """What earlier solves have found out. It changes the cost of a solve, and not what counts as its solution."""

    solves: int = 0
    purpose: tuple[Any, ...] = ()  # What the matrix was filled for.
    drift: float = math.inf  # How far the state has moved since.
    rows: Array | None = None
    floor: tuple[int, float, float] = (-_MEMORY, 1.0, 0.0)  # When round-off was measured, at what length, and its size.
    convolution: tuple[int, float] = (-_MEMORY, math.inf)  # When it held Newton back, and at what length.
    wild_guess: bool = False


class Newton:
    """All methods are collective."""

    def __init__(self, system: System, experience: Experience) -> None:
        options.check()
        self.system, self.level, self.findings = system, linearisation.new_level(system), _Findings()
        dmda = system.patch.ghosts(system.equation.unknowns).dmda
        self.unknown, self.residual = self.level.matrix.mat.createVecs()
        self.snes = snes = PETSc.SNES().create(system.comm)
        snes.setDM(dmda)
        snes.setType("newtonls")
        weak = weakref.proxy(self)  # Python's collector cannot see a cycle that runs through PETSc.
        self.on_jacobian = lambda *_: weak.running.linearise()
        snes.setFunction(lambda _, unknown, out: weak.running.function(unknown, out), self.residual)
        snes.setJacobian(self.on_jacobian, self.level.matrix.mat)
        snes.setConvergenceTest(lambda _, iteration, __: weak.running.judge(iteration))
        snes.setTolerances(max_it=MOST_ITERATIONS)
        snes.setMaxFunctionEvaluations(10 * MOST_ITERATIONS)
        snes.setMaxKSPFailures(MOST_ITERATIONS)  # An unfinished update may still help, and `judge` decides.
        self.linear = LinearSolver(
            snes.getKSP(), dmda, self.level, experience, system.clock, bool(system.equation.instant)
        )
        database, key = PETSc.Options(), "snes_linesearch_type"
        ours = key not in options.given()
        if ours:  # petsc4py 3.18 has no other way. `keep_in_bounds` does the search, within the bounds.
            database[key] = "basic" if PETSc.Sys.getVersion() < (3, 26) else "none"
        snes.setFromOptions()  # Last, so that the command line wins.
        if ours:
            del database[key]
        snes.setLineSearchPreCheck(lambda _, update: weak.running.keep_in_bounds(update))
        self.most_iterations = int(snes.getTolerances()[3])
        self.running: _Solve | None = None

    def solve(
        self, stage: Stage, guess: Array, kept: Kept | None = None, *, aim: Aim, whole: bool = False
    ) -> Solution | None:
        """Return the solution, if one is found. The guess's `kept` may be rough. `whole` uses the whole Jacobian."""
        findings, matrix = self.findings, self.level.matrix.mat
        findings.solves += 1
        found, length = findings.convolution
        self.running = solve = _Solve(self, stage, aim, guess, kept)
        self.columns(self.unknown)[:, : guess.shape[1]] = guess
        with self.system.clock("linear solve"):  # The callbacks have parts of their own.
            try:
                solve.with_convolution = whole or (findings.solves < found + _MEMORY and stage.length > length / 2)
                self.linear.attach(True)
                self.snes.solve(None, self.unknown)
            finally:
                self.running = None
                self.linear.attach(False)
                if solve.whole is not None:
                    self.snes.setJacobian(self.on_jacobian, matrix, matrix)
                    self.linear.ksp.setOperators(matrix)
                    solve.whole.destroy()
        return Solution(solve.now, self.snes.getIterationNumber()) if solve.verdict == _CONVERGED else None

    def norm(self, stage: Stage, u: Array, kept: Kept | None = None) -> float:
        """Return the size of the residual of a state."""
        return _norm(residual(self.system, self.system.evaluate(stage, u, kept), np.empty_like(u)))

    def damp(self, now: Evaluation, field: Array) -> Array:
        """Return (1 - length J)^-1 field for the local Jacobian J at an evaluation, or `field` if that fails."""
        linear, point = self.linear, Point(now, linearisation.row_weights(self.system, now))
        with self.system.clock("linear solve"):
            linear.prepare(assembled=True)
            linearisation.fill(self.level, self.system, point)
            self.findings.drift = math.inf
            linear.ksp.setOperators(self.level.matrix.mat)
            self.columns(self.residual)[:, : field.shape[1]] = field * point.rows[: field.shape[1]]
            linear.aim(1e-6)  # Tight, so that the steps chosen do not depend on the number of ranks.
            linear.attach(True)
            try:
                linear.ksp.solve(self.residual, self.unknown)
            finally:
                linear.attach(False)
        result = self.columns(self.unknown)[:, : field.shape[1]].copy() if linear.review() else field
        self.unknown.zeroEntries()
        return result

    def columns(self, vector: Any, readonly: bool = False) -> Array:
        return vector.getArray(readonly=readonly).reshape(-1, self.system.equation.unknowns)

    def destroy(self) -> None:
        for item in (self.linear, self.linear.ksp, self.snes, self.unknown, self.residual, self.level):
            item.destroy()


class _Solve:
    """One solve, as the SNES calls back into it. Every number that decides anything is the same on all ranks."""

    now: Evaluation  # Of the latest iterate.
    sizes: Sizes

    def __init__(self, newton: Newton, stage: Stage, aim: Aim, guess: Array, rough: Kept | None) -> None:
        self._newton, self._system, self._findings = newton, newton.system, newton.findings
        self._stage, self._aim, self._rough = stage, aim, rough
        self._guess: Array | None = guess  # Until it has been evaluated.
        self.verdict, self.with_convolution = _CONTINUE, False
        self.whole: Whole | None = None
        self._kept_before: Kept = {}
        self._tried = False  # Whether the line search has evaluated the next iterate already.
        self._error = math.inf  # The largest residual, relative to its species.
        self._best = 0, math.inf  # The last iteration that halved the norm, and that norm.
        self._roughest, self._linear_failures = 0.1, 0

    def function(self, unknown: Any, out: Any) -> None:
        u = self._newton.columns(unknown, readonly=True)[:, : len(self._stage.scale)]
        if not (self._tried and largest(self._system.comm, not np.array_equal(u, self.now.u)) == 0):
            self._evaluate(u.copy() if self._guess is None else self._guess, self._rough)
        self._guess = None
        self._tried, self.sizes = False, residual(self._system, self.now, self._newton.columns(out))

    def linearise(self) -> None:
        """Fill the matrix, unless the state has hardly moved since it was filled. Its factors are then kept too."""
        newton, system, findings, stage = self._newton, self._system, self._findings, self._stage
        convolution = self.with_convolution and bool(self.now.kept)
        purpose = (
            *map("{:.6e}".format, stage.lengths.tolist()),
            *stage.scale.tolist(),
            *stage.faces,
            stage.lagged is None,
        )
        switched = newton.linear.prepare(assembled=not (convolution or jacobian.is_partial(system, self.now)))
        start, part, most = _SMOOTHING
        far = self._error > start and self._aim.enough is None  # Error control keeps the guess near in any case.
        smoothing = min(most, part * self._error) * (far and not system.equation.singular_below)
        if switched or purpose != findings.purpose or findings.drift > _FRESH or findings.rows is None:
            findings.purpose, findings.drift, findings.rows = purpose, 0.0, linearisation.row_weights(system, self.now)
            linearisation.fill(newton.level, system, Point(self.now, findings.rows, smoothing))
        if self.whole is not None:
            self.whole.point, self.whole.convolution = Point(self.now, findings.rows, smoothing), convolution
        newton.linear.attach(True)
        system.clock.counts["newton"] += 1

    def keep_in_bounds(self, update: Any) -> bool:
        """Project the next iterate. Far from the solution, first shorten the update until the residual falls."""
        system, stage, columns = self._system, self._stage, len(self._stage.scale)
        self._linear_failures += not self._newton.linear.review()
        with system.clock("bounds and mass"):
            current, step = self.now.u, self._newton.columns(update)
            self._kept_before, self._rough, self._tried = self.now.kept, None, False
            for attempt in range(_HALVINGS + 1):
                trial = project(system, current, step, stage.scale, self._aim.budget)
                if self._error <= FAR or attempt == _HALVINGS:
                    break
                self._evaluate(current - (current - trial))  # As the SNES will round it.
                if _norm(residual(system, self.now, np.empty_like(trial))) < _norm(self.sizes):
                    self._tried = True
                    break
                step /= 2
            np.subtract(current, trial, out=step[:, :columns])
            step[:, columns:] = 0  # Further unknowns follow from the state.
        return True

    def judge(self, iteration: int) -> int:
        self.verdict = self._judge(iteration)
        if self.verdict != _CONTINUE and self._rough:  # Only exact values can settle it.
            self._rough, self._error = None, math.inf
            self.function(self._newton.unknown, self._newton.residual)
            self.verdict = self._judge(iteration)
        inexact = (self.with_convolution and self.now.kept) or jacobian.is_partial(self._system, self.now)
        if self.verdict == _CONTINUE and inexact and self.whole is None:
            self.whole = Whole(self._newton.level, self._system, self.with_convolution)
            self._newton.snes.setJacobian(self._newton.on_jacobian, self.whole.mat, self._newton.level.matrix.mat)
        return self.verdict

    def _evaluate(self, u: Array, kept: Kept | None = None) -> None:
        self.__dict__.pop("now", None)  # Two at once would set the peak of a run's memory.
        if self.whole is not None:
            self.whole.__dict__.pop("point", None)
        self.now = self._system.evaluate(self._stage, u, kept)

    def _judge(self, iteration: int) -> int:
        sizes, findings, aim, norm = self.sizes, self._findings, self._aim, _norm(self.sizes)
        if not math.isfinite(norm + sum(sizes.worst)) or self._linear_failures > 2:
            return _FAILED
        previous, error, moved = self._error, self._relative(sizes.worst), self._relative(sizes.leap)
        self._error, findings.wild_guess = error, findings.wild_guess if iteration else error > FAR
        findings.drift += math.inf if error > 0.05 * previous else previous if iteration else moved
        if norm < self._best[1] / 2:
            self._best = (iteration, norm)

        measured, length, floor = findings.floor
        floor *= min(1.0, self._stage.length / length if length else 0.0) * (findings.solves < measured + _MEMORY)
        wanted = max(min(aim.tolerance, _OF_CHANGE * moved), min(floor, TOLERANCE), 4 * EPS)
        # An open system's balance has to close to round-off.
        remaining = min(1.0, wanted / max(error, EPS)) * (1 if aim.budget is not None else 1e-3)
        if aim.enough is not None:
            near = min(
                most / left if left else math.inf for most, left in zip(aim.enough(sizes), sizes.error, strict=True)
            )
            if near >= (1 if iteration else _UNCORRECTED) and self._balanced(loosely=True):
                return _CONVERGED
            remaining = max(remaining, min(near, 1.0)) if near < 1 or not iteration else remaining
        if (short := self._shortfall()) < 1:  # Or error control would take the solver's error for the step's.
            wanted, remaining = max(min(wanted, short * error), min(floor, TOLERANCE), 4 * EPS), min(remaining, short)
        if error <= wanted and self._balanced():
            return _CONVERGED
        slow, stalled = error > 0.3 * previous, iteration >= self._best[0] + 3
        if iteration and error < 1e-2 and (slow or wanted < error <= floor) and self._at_round_off(slow, stalled):
            return _CONVERGED
        if iteration >= min(self._best[0] + _PATIENCE, self._newton.most_iterations):
            return _FAILED
        if error > _LAG * previous:
            self._weigh_convolution(previous)
        self._kept_before = {}
        if error < FAR and iteration >= self._best[0] + 2:
            # The projection moves a rough update, and a stiff step can magnify that until nothing is gained.
            self._roughest = 1e-4
        # Far from the solution an exact update gains little, so a rough one will do.
        reduction = 0.3 * remaining if remaining > 1e-4 else min(_ROUGH, max(1e-4, 3 * error))
        if aim.enough is not None:
            reduction = max(reduction, min(_ROUGH, 3 * sum(sizes.error) / max(sum(sizes.change), 1e-300)))
        self._newton.linear.aim(min(self._roughest, reduction))
        return _CONTINUE

    def _shortfall(self) -> float:
        """Return the factor by which the residual must still fall to what is needed."""
        sizes, needed = self.sizes, self._aim.needed
        found = zip(needed(sizes), sizes.mass, sizes.error, strict=True) if needed else ()
        return min((max(most, _EXACT * mass) / left for most, mass, left in found if left), default=1.0)

    def _relative(self, values: Iterable[float]) -> float:
        # After a fall by a factor of a million, the tolerance would lie below the old state's round-off.
        sizes = zip(values, self.sizes.peak, self._stage.scale.tolist(), strict=True)
        return max(value / max(peak, 1e-6 * scale, LEAST_SCALE) for value, peak, scale in sizes)

    def _balanced(self, loosely: bool = False, strays: bool = True) -> bool:
        """Return whether the mass is right to round-off, and no stray mass is left where it could grow."""
        system, sizes, budget, stage = self._system, self.sizes, self._aim.budget, self._stage
        if self._aim.tolerance > TOLERANCE:
            return True
        if budget is not None:
            found = total(system.comm, system.patch.sums(self.now.u)[:, : budget.shape[1]])
            return bool((abs(found - budget) <= 1e-13 * budget).all())
        species = range(system.equation.species)
        if strays and self.now.notes and any(sizes.stray[p] > CUT_OFF / 10 * stage.scale[p] for p in species):
            return False
        return loosely or all(
            abs(sizes.net[p]) <= 1e-14 * (sizes.mass[p] + stage.length * sizes.gross[p]) + LEAST_SCALE for p in species
        )

    def _at_round_off(self, slow: bool, stalled: bool) -> bool:
        """Measure how far the residual moves when the state and xi move by their last bit, and compare."""
        system, now, length, random = self._system, self.now, self._stage.length, np.random.default_rng(0)
        shaken = now.u * (1 - EPS * random.integers(0, 3, now.u.shape))
        rate = system.evaluate(now.stage, shaken, now.kept, 1 + EPS * random.integers(-1, 2, now.xi.shape)).rate
        stirred = np.where(now.stage.lengths, now.stage.lengths * system.patch.owned(rate - now.rate), 0)
        moved = np.abs(now.stage.inertia * (shaken - now.u) - stirred).max(axis=0)
        floor = 4 * self._relative(map(float, np.nan_to_num(largest(system.comm, moved), posinf=0)))
        # The aims beyond the tolerance are given up when Newton gains nothing more.
        good_enough = stalled and self._error <= TOLERANCE
        self._findings.floor = (self._findings.solves, length, max(floor, self._error * good_enough))
        if self._error <= floor and slow and self._aim.budget is None:
            return True  # What is left of an open system's balance is then round-off too.
        return (self._error <= floor or good_enough) and self._balanced(strays=False)

    def _weigh_convolution(self, previous: float) -> None:
        """Put the convolution into the Jacobian if leaving it out is what held the last update back."""
        if self._kept_before and not self.with_convolution:
            change = {name: image - self._kept_before[name] for name, image in self.now.kept.items()}
            missed = np.abs(jacobian.remainder(self._system, self.now, None, change)).max(axis=0)
            missed = np.where(self._stage.lengths, self._stage.lengths * missed, 0)
            if self._relative(largest(self._system.comm, missed)) > _LAG * previous:
                self._findings.convolution, self.with_convolution = (self._findings.solves, self._stage.length), True


def _norm(sizes: Sizes) -> float:
    return math.sqrt(sum(sizes.square))
