"""Solves a stage's equation, u - base - length * rate(u) = 0, with a SNES."""

import math
import weakref
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from parsat.mesh.exchange import largest
from parsat.runtime.parallel import PETSc
from parsat.scheme.system import Stage, System
from parsat.solve import convergence, jacobian, options
from parsat.solve.convergence import Accuracy, Norms, Verdict
from parsat.solve.jacobian import ExactJacobian, Linearisation
from parsat.solve.linear import Experience, LinearSolver
from parsat.solve.projection import project, restore_balance, restore_totals

Array = np.ndarray
MOST_ITERATIONS = 200
FAR = 0.03  # A relative residual or update from which Newton's linear model is poor.
_HALVINGS = 4  # Of an update. Shorter ones gain less than a shorter step would.
_PATIENCE = 12  # Iterations in which the residual must halve.
_LINEAR_FAILURES = 2  # That a solve may have. Each leads to another preconditioner.
_FRESH = 3e-4  # The relative change of the state up to which a matrix is kept.
_SMOOTHING = 0.1, 1e-3, 0.03  # From this relative residual on, that part of it is added to the mobility, up to this.
_SLOW = 0.2  # Only when Newton contracts more slowly than this does the exact Jacobian pay, ...
_MEMORY = 50  # ... and then for this many solves.
_UNCORRECTED = 0.1  # The guess for a fixed step is taken as it is if it does this much better than an iterate must.
_OF_EXCESS = 0.3  # A linear solve aims at this part of the residual that is allowed, ...
_TIGHTEST = 1e-4, 1e-11  # ... but at no more than this reduction while Newton advances, nor than this when it stalls.
_ROUGHLY = 1e-2  # The reduction of a linear solve that serves only as a preconditioner.
_CONTINUE, _CONVERGED, _FAILED = 0, 2, -5  # PETSc's reasons, whose names change between releases.
_UNJUDGED = Verdict()


class Iterate(NamedTuple):
    u: Array
    residual: Array
    norms: Norms


class Solution(NamedTuple):
    u: Array
    iterations: int


@dataclass
class _Findings:
    """What earlier solves have found out. It changes the cost of a solve, and not what counts as its solution."""

    solves: int = 0
    filled_for: tuple[Any, ...] = ()
    filled_at: float = 0.0  # The length of that stage.
    moved: float = math.inf  # How far the state has come since the matrix was filled.
    limiter: tuple[int, float] = (-_MEMORY, math.inf)  # When leaving it out held Newton back, and at what length.
    convolution: tuple[int, float] = (-_MEMORY, math.inf)
    wild_guess: bool = False

    def staleness(self, stage: Stage, weights: Array) -> float:
        """Return roughly by what part the matrix differs from that of this stage."""
        if (stage.variant, weights.tolist(), stage.relaxation) != self.filled_for:
            return math.inf
        return self.moved + abs(stage.length - self.filled_at) / (self.filled_at or 1e-300)

    def note_iterate(self, iteration: int, norms: Norms, verdict: Verdict, before: Verdict) -> None:
        if iteration:  # A matrix that no longer gives quick convergence is not kept.
            self.moved += math.inf if verdict.residual > _SLOW**2 * before.residual else verdict.update
        else:
            self.moved += norms.relative(norms.worst_change)
            self.wild_guess = verdict.residual > FAR

    def note_filling(self, stage: Stage, weights: Array) -> None:
        self.filled_for = stage.variant, weights.tolist(), stage.relaxation
        self.filled_at, self.moved = stage.length, 0.0


class Newton:
    """All methods are collective.

    Attributes:
        unsolved: The residual at which the latest solve gave up, if it did.
    """

    def __init__(self, system: System, experience: Experience) -> None:
        options.check()
        self.system, self.level, self.findings = system, jacobian.new_level(system), _Findings()
        dmda = system.patch.ghosts(self.level.matrix.unknowns).dmda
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
            snes.getKSP(), dmda, self.level, experience, system.clock, bool(system.problem.instant)
        )
        database, key = PETSc.Options(), "snes_linesearch_type"
        ours = key not in options.given()
        if ours:  # petsc4py 3.18 has no other way. `search` does the search, within the bounds.
            database[key] = "basic" if PETSc.Sys.getVersion() < (3, 26) else "none"
        snes.setFromOptions()  # Last, so that the command line wins.
        if ours:
            del database[key]
        snes.setLineSearchPreCheck(lambda _, update: weak.running.search(update))
        self.most_iterations, self.steered = int(snes.getTolerances()[3]), options.steers_newton()
        self.running: _Solve | None = None
        self.unsolved: Array | None = None

    def solve(
        self, stage: Stage, guess: Array, accuracy: Accuracy, *, rough: bool = False, exact: bool = False
    ) -> Solution | None:
        """Return the solution, if one is found. The convolutions of the guess may be `rough`, but must be set.

        With `exact` the Jacobian is that from the start.
        """
        matrix = self.level.matrix.mat
        self.findings.solves += 1
        with self.system.clock("linear solve"):  # The callbacks have parts of their own.
            self.running = solve = _Solve(self, stage, accuracy, guess, rough, exact)
            try:
                self.linear.attach(True)
                self.snes.solve(None, self.unknown)
            finally:
                self.running = None
                self.linear.attach(False)
                if solve.exact is not None:
                    self.snes.setJacobian(self.on_jacobian, matrix, matrix)
                    self.linear.ksp.setOperators(matrix)
                    solve.exact.destroy()
        self.unsolved = None if solve.reason == _CONVERGED else solve.now.residual
        return Solution(solve.solution(), self.snes.getIterationNumber()) if solve.reason == _CONVERGED else None

    def merit(self, stage: Stage, u: Array) -> float:
        """Return the size of the residual of a state whose convolutions are set."""
        system = self.system
        return convergence.norms(system, stage, u, system.residual(stage, system.complete(stage, u, False))).merit

    def damp(self, stage: Stage, u: Array, field: Array) -> Array | None:
        """Return (1 - length J)^-1 field, as (cell, column), for the matrix J at a state. None says that it failed."""
        linear, at = self.linear, Linearisation(stage, u, jacobian.row_weights(self.system, stage, u))
        with self.system.clock("linear solve"):
            linear.prepare(assembled=True)
            jacobian.fill(self.level, self.system, at)
            self.findings.moved = math.inf
            linear.ksp.setOperators(self.level.matrix.mat)
            self.columns(self.residual)[:, : field.shape[1]] = field * at.weights[: field.shape[1]]
            linear.reduce_by(1e-6)  # Tight, so that the steps chosen do not depend on the number of ranks.
            linear.attach(True)
            try:
                linear.ksp.solve(self.residual, self.unknown)
            finally:
                linear.attach(False)
        result = self.columns(self.unknown)[:, : field.shape[1]].copy() if linear.review() else None
        self.unknown.zeroEntries()
        return result

    def precondition(self, stage: Stage, u: Array, residual: Array) -> Array:
        """Return roughly the inverse Jacobian times some rows, as (cell, unknown). The stage's factors are reused."""
        system, linear, findings = self.system, self.linear, self.findings
        weights = jacobian.row_weights(system, stage, u)
        if linear.prepare(assembled=True) or findings.staleness(stage, weights) > FAR:
            findings.note_filling(stage, weights)
            jacobian.fill(self.level, system, Linearisation(stage, u, weights))
        linear.ksp.setOperators(self.level.matrix.mat)
        system.patch.owned(residual, self.columns(self.residual), weights)
        linear.reduce_by(_ROUGHLY)
        linear.attach(True)
        try:
            linear.ksp.solve(self.residual, self.unknown)
        finally:
            linear.attach(False)
        linear.review()
        result = self.columns(self.unknown).copy()
        self.unknown.zeroEntries()
        return result

    def columns(self, vector: Any, readonly: bool = False) -> Array:
        return vector.getArray(readonly).reshape(-1, self.level.unknowns)

    def destroy(self) -> None:
        for item in (self.linear, self.linear.ksp, self.snes, self.unknown, self.residual, self.level):
            item.destroy()


class _Solve:
    """One solve, as the SNES calls back into it. Every number that decides anything is the same on all ranks.

    The iterates are made and kept here, with their ghost cells. The SNES's own vector follows them only if the user's
    options may make it choose others.
    """

    def __init__(
        self, newton: Newton, stage: Stage, accuracy: Accuracy, guess: Array, rough: bool, exact: bool
    ) -> None:
        self._newton, self._system, self._findings = newton, newton.system, newton.findings
        self._stage, self._accuracy, self._rough = stage, accuracy, rough
        self._weights = jacobian.row_weights(newton.system, stage, guess)
        self.now = self._evaluate(guess, convolve=False)
        self._before = guess
        self.reason, self._verdict = _CONTINUE, _UNJUDGED
        self.exact: ExactJacobian | None = None
        self._convolve = exact or self._recalls(*self._findings.convolution)
        self._limit = exact or self._recalls(*self._findings.limiter)
        self._reduction = 0.0
        self._best = 0, math.inf  # The last iteration that halved the residual, and its merit.
        self._tight, self._has_totals, self._linear_failures = False, True, 0
        if newton.steered:
            newton.system.patch.owned(guess[: len(stage.scale)], newton.columns(newton.unknown))

    def function(self, unknown: Any, out: Any) -> None:
        newton, patch, count = self._newton, self._system.patch, len(self._stage.scale)
        if newton.steered:
            given = newton.columns(unknown, readonly=True)[:, :count]
            if largest(self._system.comm, not np.array_equal(given, patch.owned(self.now.u[:count]))):
                other = self._evaluate(self._system.load(given))
                update = {name: getattr(self.now.norms, name) for name in ("update", "worst_update")}
                self.now = other._replace(norms=other.norms._replace(**update))
        patch.owned(self.now.residual, newton.columns(out), self._weights)

    def linearise(self) -> None:
        """Fill the matrix, unless the last is as near as the linear solve need be. Its factors are then kept too."""
        newton, system, findings, stage = self._newton, self._system, self._findings, self._stage
        switched = newton.linear.prepare(assembled=self.exact is None)
        start, part, most = _SMOOTHING
        if (
            self._verdict.residual > start
            and self._accuracy.tolerance < math.inf
            and not any(system.form.singular_below)
        ):
            stage = replace(stage, smoothing=min(most, part * self._verdict.residual))
        at = Linearisation(stage, self.now.u, self._weights)
        if switched or findings.staleness(stage, self._weights) > max(_FRESH, self._reduction) or stage.variant.line:
            findings.note_filling(stage, self._weights)
            jacobian.fill(newton.level, system, at)
        if self.exact is not None:
            self.exact.at, self.exact.convolve = at, self._convolve
        newton.linear.reduce_by(self._reduction)
        newton.linear.attach(True)
        system.clock.counts["newton"] += 1

    def search(self, update: Any) -> bool:
        """Make the next iterate, within the bounds. Far from the solution, shorten the update until the merit falls."""
        system, stage, before, newton = self._system, self._stage, self.now, self._newton
        solved, count = newton.linear.review(), len(stage.scale)
        # An update from rough convolutions says nothing of the error.
        self._tight = solved and not self._rough and (self._tight or newton.linear.is_exact)
        self._linear_failures += not solved
        with system.clock("bounds and mass"):
            step, self._before, self._rough = system.patch.spread(newton.columns(update))[:count], before.u, False
            for halvings in range(_HALVINGS + 1):
                u, self._has_totals = project(system, stage, before.u, -(0.5**halvings), step, self._accuracy.budget)
                self.now = self._evaluate(u, step, before.residual)
                norms = self.now.norms
                if (
                    norms.merit < before.norms.merit
                    or min(self._verdict.residual, norms.relative(norms.worst_update)) <= FAR
                ):
                    break
            if newton.steered:
                update.zeroEntries()
                system.patch.owned(before.u[:count] - self.now.u[:count], newton.columns(update))
        return True

    def judge(self, iteration: int) -> int:
        self.reason = self._judge(iteration)
        if self.reason == _CONVERGED and self._rough:  # Only exact convolutions can settle it.
            self.now, self._rough, self._verdict = self._evaluate(self.now.u), False, _UNJUDGED
            self.function(self._newton.unknown, self._newton.residual)
            self.reason = self._judge(iteration)
        form = self._system.form
        left_out = (self._convolve and self._system.convolves) or (self._limit and form.order == 2) or form.floating
        if self.reason == _CONTINUE and left_out and self.exact is None:
            self.exact = ExactJacobian(self._newton.level, self._system, self._convolve)
            self._newton.snes.setJacobian(self._newton.on_jacobian, self.exact.mat, self._newton.level.matrix.mat)
        return self.reason

    def solution(self) -> Array:
        """Under error control, an open system's masses are right only to the tolerance. Make them exact."""
        system, (u, residual, _) = self._system, self.now
        rough = self._accuracy.tolerance == math.inf and not system.problem.closed
        if rough and self._verdict.excess <= 1 and not self._stage.variant.totals:  # The residual is no round-off.
            with system.clock("bounds and mass"):
                restore_balance(system, u, residual)
                restore_totals(system, u, self._accuracy.budget)
                system.complete(self._stage, u)
        return u

    def _evaluate(
        self, u: Array, update: Array | None = None, before: Array | None = None, convolve: bool = True
    ) -> Iterate:
        system, stage = self._system, self._stage
        residual = system.residual(stage, system.complete(stage, u, convolve))
        return Iterate(u, residual, convergence.norms(system, stage, u, residual, update, before))

    def _judge(self, iteration: int) -> int:
        norms, before, problem = self.now.norms, self._verdict, self._system.problem
        if not math.isfinite(norms.merit + sum(norms.update)) or self._linear_failures > _LINEAR_FAILURES:
            return _FAILED
        balancing = problem.species * (not problem.closed)
        verdict = self._verdict = convergence.judge(norms, self._accuracy, before, self._tight, balancing)
        self._findings.note_iterate(iteration, norms, verdict, before)
        # A guess has an error of one sign step after step, which error control would take for the solution's.
        trusted = iteration or not norms.merit or (verdict.excess < _UNCORRECTED and not self._accuracy.allowed)
        if verdict.solved and self._has_totals and trusted:
            return _CONVERGED
        if 4 * norms.merit < self._best[1]:
            self._best = iteration, norms.merit
        if iteration >= min(self._best[0] + _PATIENCE, self._newton.most_iterations):
            return _FAILED
        self._plan(iteration, verdict, before)
        return _CONTINUE

    def _plan(self, iteration: int, verdict: Verdict, before: Verdict) -> None:
        """Choose how exact the next update is. Far from the solution that gains little (Eisenstat and Walker)."""
        if verdict.residual > _SLOW * before.residual:
            self._find_what_is_missing(before.residual)
        rough = min(FAR, max(verdict.update if iteration else verdict.residual, _TIGHTEST[verdict.stalled]))
        tight = min(max(_OF_EXCESS / max(verdict.excess, 1), _TIGHTEST[1]), _OF_EXCESS**2)
        self._tight, self._reduction = rough <= tight, max(rough, tight)

    def _find_what_is_missing(self, residual_before: float) -> None:
        """Take the exact Jacobian from here on, if what the matrix lacks may have held the last update back."""
        system, stage, findings, form = self._system, self._stage, self._findings, self._system.form
        if not self._limit:
            findings.limiter, self._limit = (findings.solves, stage.length), True
        if not self._convolve and system.convolves:
            change = self.now.u - self._before
            change[form.unknowns] = 0
            missed = system.patch.owned(system.tangent(stage, self.now.u, {"u": change})[: len(form.columns)])
            missed = largest(system.comm, [np.abs(column).max() for column in missed.T]).tolist()
            if self.now.norms.relative(missed) > _SLOW * residual_before:
                findings.convolution, self._convolve = (findings.solves, stage.length), True

    def _recalls(self, solve: int, length: float) -> bool:
        return self._findings.solves < solve + _MEMORY and self._stage.length > length / 2
