"""Solves density - old - dt * rate(density) = 0 with a SNES."""

import math
import weakref
from collections.abc import Iterable
from typing import Any

import numpy as np

from parsat.mesh.cells import sums
from parsat.mesh.exchange import largest, total
from parsat.runtime.compiled import kernel
from parsat.runtime.parallel import PETSc
from parsat.solve.jacobian import Jacobian
from parsat.solve.linear import Experience, LinearSolver
from parsat.solve.projection import project
from parsat.system.discretisation import Discretisation
from parsat.system.terms import EPS
from parsat.terms.reactions import CUT_OFF

Array = np.ndarray
TOLERANCE = 5e-10  # Of each species' largest value. The guarantee is 1e-9.
LEAST_SCALE = 1e-40  # A species that dies out is not followed below this.
_OF_CHANGE = 1e-3  # The residual is also this far below the step's change, so that slow motion is not lost.
_FRESH = 3e-4  # The relative change of the state up to which a matrix is kept.
_FAR = 0.03  # The relative residual above which updates may be shortened.
_HALVINGS = 4
_LAG = 0.2  # Only when Newton contracts more slowly than this does the whole Jacobian pay for its transforms.
_PATIENCE = 12  # Iterations in which the residual must halve.
_MOST_ITERATIONS = 200
_MEMORY = 50  # Solves for which a finding about round-off or the convolution is trusted.
_CONTINUE, _CONVERGED, _FAILED = 0, 2, -5  # PETSc's reasons, whose names change between releases.


class Newton:
    """All methods are collective. After a solve that succeeds, the discretisation has last evaluated the solution."""

    def __init__(self, system: Discretisation, experience: Experience) -> None:
        self._system, self._comm, self._clock = system, system.comm, system.terms.clock
        self.jacobian = Jacobian(system)
        self._unknown, self._residual = self.jacobian.matrix.createVecs()
        self._snes = snes = PETSc.SNES().create(self._comm)
        snes.setType("newtonls")
        weak = weakref.proxy(self)  # Python's collector cannot see a cycle that runs through PETSc.
        self._on_jacobian = lambda *_: weak._linearise()
        snes.setFunction(lambda _, unknown, residual: weak._function(unknown, residual), self._residual)
        snes.setJacobian(self._on_jacobian, self.jacobian.matrix)
        snes.setConvergenceTest(lambda _, iteration, norms: weak._test(iteration, norms[2]))
        snes.setTolerances(max_it=_MOST_ITERATIONS)
        snes.setMaxFunctionEvaluations(10 * _MOST_ITERATIONS)
        snes.setMaxKSPFailures(_MOST_ITERATIONS)  # An unfinished update may still help, and `_test` is the judge.
        self._linear = LinearSolver(snes.getKSP(), self.jacobian.level, experience, self._clock)
        options, key = PETSc.Options(), "snes_linesearch_type"
        ours = not options.hasName(key)
        if ours:  # petsc4py 3.18 has no other way. `_keep_in_bounds` does the search, within the bounds.
            options[key] = "basic" if PETSc.Sys.getVersion() < (3, 26) else "none"
        snes.setFromOptions()  # Last, so that the command line wins.
        if ours:
            del options[key]
        snes.setLineSearchPreCheck(lambda _, update: weak._keep_in_bounds(update))
        self._solves, self._whole = 0, None
        self._sizes, self._sums = np.zeros((4, system.terms.species)), np.zeros((2, system.terms.species))
        self.first_error = 0.0  # Of the last solve's guess.
        self._purpose: tuple[Any, ...] = ()  # What the matrix was filled for.
        self._drift = math.inf  # How far the state has moved since.
        self._floor = (-_MEMORY, 1.0, 0.0)  # When it was measured, at what dt, and its size.
        self._convolution_needed = (-_MEMORY, math.inf)  # When that was found, and at what dt.

    def solve(
        self,
        old: Array,
        guess: Array,
        dt: float,
        budget: Array | None,
        tolerance: float = TOLERANCE,
        whole: bool = False,
    ) -> bool:
        """Return whether the step was solved. `budget` is each species' sum. `whole` asks for the whole Jacobian."""
        self._solves += 1
        self._old, self._dt, self._budget, self._tolerance = old, dt, budget, tolerance
        self._scale = self._system.cells.scale
        found, needed_at = self._convolution_needed
        self._use(convolution=whole or (self._solves < found + _MEMORY and dt > needed_at / 2))
        self._columns(self._unknown)[:, : old.shape[1]] = guess
        self.convolved: Array | None = None
        with self._clock("linear solve"):  # The callbacks have parts of their own.
            try:
                self._snes.solve(None, self._unknown)
            finally:
                if self._whole is not None:
                    self._snes.setJacobian(self._on_jacobian, self.jacobian.matrix, self.jacobian.matrix)
                    self._linear.ksp.setOperators(self.jacobian.matrix)
                    self._whole.destroy()
                    self._whole = None
        return bool(self._snes.getConvergedReason() == _CONVERGED)

    @property
    def iterations(self) -> int:
        return int(self._snes.getIterationNumber())

    def nearer(self, old: Array, guess: Array, dt: float) -> Array:
        """Return whichever of the old state and a guess has the smaller residual."""
        self._old, self._dt, self._scale = old, dt, self._system.cells.scale
        return guess if self._norm_at(guess) < self._norm_at(old) else old

    def damp(self, field: Array, dt: float, again: bool = False) -> Array:
        """Return (1 - dt J)^-1 field for the local Jacobian J at the last evaluated state, or `field` if that fails."""
        ksp, weights = self._linear.ksp, _weights(self._system.cells.scale)
        with self._clock("linear solve"):
            if not again:
                self._linear.prepare()
                self.jacobian.linearise(dt, weights)
                self._drift = math.inf
                ksp.setOperators(self.jacobian.matrix)
            self._residual.zeroEntries()
            self._columns(self._residual)[:, : len(weights)] = field * weights
            self._linear.aim(1e-6)  # Tight, so that the steps chosen do not depend on the number of ranks.
            ksp.solve(self._residual, self._unknown)
            solved = self._linear.complete(self._unknown)
        result = self._columns(self._unknown)[:, : len(weights)].copy() if solved else field
        self._unknown.zeroEntries()
        return result

    def destroy(self) -> None:
        for item in (self._linear, self._snes, self._unknown, self._residual, self.jacobian):
            item.destroy()

    def _columns(self, vector: Any, readonly: bool = False) -> Array:
        return vector.getArray(readonly=readonly).reshape(-1, self.jacobian.unknowns)

    def _use(self, convolution: bool) -> None:
        jacobian, terms = self.jacobian, self._system.terms
        jacobian.with_convolution = convolution and terms.interaction is not None
        inexact = jacobian.with_convolution or (terms.order > 1 and not self._system.lagged)
        if inexact and self._whole is None:
            self._whole = jacobian.whole()
            self._snes.setJacobian(self._on_jacobian, self._whole, jacobian.matrix)

    def _function(self, unknown: Any, residual: Any) -> None:
        system, species = self._system, len(self._scale)
        density = self._columns(unknown, readonly=True)[:, :species].copy()
        self._convolved_before, self.convolved = self.convolved, system.convolve(density)
        system.evaluate(density, self.convolved)
        with self._clock("fluxes"):
            arguments = (self._old, system.rate, system.blocks.cells, self._dt, self._scale)
            _residual(density, *arguments, self._columns(residual), self._sizes, self._sums)

    def _linearise(self) -> None:
        """Fill the matrix, unless the state has hardly moved since it was filled. Its factors are then kept too."""
        purpose = (f"{self._dt:.6e}", *self._scale, *self._system.fluxes)
        self._linear.assembled = self._whole is None
        stale = self._linear.prepare() or purpose != self._purpose or self._drift > _FRESH
        if stale or self._whole is not None:
            far = self._error > 0.1 and not self._system.terms.singular_below
            self.jacobian.linearise(
                self._dt, _weights(self._scale), stale, smoothing=min(0.03, 1e-3 * self._error) * far
            )
        if stale:
            self._purpose, self._drift = purpose, 0.0
            self._clock.counts["matrices"] += 1
        self._clock.counts["newton"] += 1

    def _keep_in_bounds(self, update: Any) -> bool:
        """Project the next iterate. Far from the solution, first shorten the update until the residual falls."""
        self._linear_failures += not self._linear.complete(update)
        with self._clock("bounds and mass"):
            current, step, species = self._system.density, self._columns(update), len(self._scale)
            trial = project(self._system, current, step, self._scale, self._budget)
            for _ in range(_HALVINGS if self._error > _FAR else 0):
                if self._norm_at(trial) < self._norm:
                    break
                step /= 2
                trial = project(self._system, current, step, self._scale, self._budget)
            np.subtract(current, trial, out=step[:, :species])
            step[:, species:] = 0  # mu follows from the densities.
        return True

    def _norm_at(self, density: Array) -> float:
        system, out = self._system, np.empty_like(density)
        system.evaluate(density, system.convolve(density))
        _residual(
            density, self._old, system.rate, system.blocks.cells, self._dt, self._scale, out, self._sizes, self._sums
        )
        return math.sqrt(total(self._comm, np.square(out, out=out).sum()))

    def _test(self, iteration: int, norm: float) -> int:
        """Judge an iterate. Every number that decides anything here is the same on all ranks."""
        worst, peak, change, faint = largest(self._comm, self._sizes).tolist()
        if iteration == 0:
            self._best, self._error, self._linear_failures = (0, math.inf), math.inf, 0
            self._roughest = 0.1
        if not math.isfinite(norm + sum(worst)) or self._linear_failures > 2:
            return _FAILED
        # After a fall by a factor of a million, the tolerance would lie below the old state's round-off.
        self._size = [
            max(value, 1e-6 * scale, LEAST_SCALE) for value, scale in zip(peak, self._scale.tolist(), strict=True)
        ]
        self._norm = norm
        previous, error, moved = self._error, self._relative(worst), self._relative(change)
        self._error, self.first_error = error, self.first_error if iteration else error
        self._drift += math.inf if error > 0.05 * previous else previous if iteration else moved
        if norm < self._best[1] / 2:
            self._best = (iteration, norm)

        measured, floor_dt, floor = self._floor
        floor *= min(1.0, self._dt / floor_dt) * (self._solves < measured + _MEMORY)
        wanted = max(min(self._tolerance, _OF_CHANGE * moved), min(floor, TOLERANCE), 4 * EPS)
        if error <= wanted and self._balanced(faint):
            return _CONVERGED
        slow, stalled = error > 0.3 * previous, iteration >= self._best[0] + 3
        if iteration and error < 1e-2 and (slow or wanted < error <= floor) and self._at_round_off(slow, stalled):
            return _CONVERGED
        if iteration >= min(self._best[0] + _PATIENCE, _MOST_ITERATIONS):
            return _FAILED
        if error > _LAG * previous:
            self._weigh_convolution(previous * min(self._size * _weights(self._scale)))
        self._convolved_before = None
        # An open system's balance has to close to round-off.
        remaining = min(1.0, wanted / max(error, EPS)) * (1 if self._budget is not None else 1e-3)
        if error < _FAR and iteration >= self._best[0] + 2:
            # The projection moves a rough update, and a stiff step can magnify that until nothing is gained.
            self._roughest = 1e-4
        # Far from the solution an exact update gains little, so a rough one will do.
        reduction = 0.3 * remaining if remaining > 1e-4 else min(0.03, max(1e-4, 3 * error))
        self._linear.aim(min(self._roughest, reduction))
        return _CONTINUE

    def _relative(self, values: Iterable[float]) -> float:
        return max(value / size for value, size in zip(values, self._size, strict=True))

    def _balanced(self, faint: Any) -> bool:
        """Return whether the mass is right to round-off, and no stray mass is left where it could grow."""
        system = self._system
        if self._tolerance > TOLERANCE:
            return True
        if self._budget is not None:
            return bool((abs(total(self._comm, sums(system.density)[0]) - self._budget) <= 1e-13 * self._budget).all())
        lost, mass, through = total(self._comm, [*self._sums, system.flows[2]])
        clean = system.terms.reaction is None or (faint <= CUT_OFF / 10 * self._scale).all()
        return bool(clean and (abs(lost) <= 1e-14 * (mass + self._dt * through) + LEAST_SCALE).all())

    def _at_round_off(self, slow: bool, stalled: bool) -> bool:
        """Measure how far the residual moves when the state and xi move by their last bit, and compare."""
        system, random = self._system, np.random.default_rng(0)
        density, rate = system.density, system.owned(system.rate)
        shaken = density * (1 - EPS * random.integers(0, 3, density.shape))
        system.evaluate(shaken, self.convolved, jitter=1 + EPS * random.integers(-1, 2, system.xi.shape))
        moved = np.abs(shaken - density - self._dt * (system.owned(system.rate) - rate)).max(axis=0)
        system.evaluate(density, self.convolved)
        floor = 4 * self._relative(map(float, np.nan_to_num(largest(self._comm, moved), posinf=0)))
        # The aims beyond the tolerance are given up when Newton gains nothing more.
        good_enough = stalled and self._error <= TOLERANCE
        self._floor = (self._solves, self._dt, max(floor, self._error * good_enough))
        if self._error <= floor and slow and self._budget is None:
            return True  # What is left of an open system's balance is then round-off too.
        return (self._error <= floor or good_enough) and self._balanced(0.0)

    def _weigh_convolution(self, previous: float) -> None:
        """Put the convolution into the Jacobian if leaving it out is what held the last update back."""
        if self.convolved is None or self._convolved_before is None or self.jacobian.with_convolution:
            return
        if self.jacobian.convolution_share(self.convolved - self._convolved_before) > _LAG * previous:
            self._convolution_needed = (self._solves, self._dt)
            self._use(convolution=True)


def _weights(scale: Array) -> Array:
    """Make every species count alike. None is below 1, since PETSc takes a small pivot for 0 whatever the units."""
    return scale.max() / scale


@kernel
def _residual(
    density: Array,
    old: Array,
    rate: Array,
    cells: Array,
    dt: float,
    scale: Array,
    out: Array,
    sizes: Array,
    totals: Array,
) -> None:
    heaviest = 0.0
    for size in scale:
        heaviest = max(heaviest, size)
    for p in range(len(scale)):
        worst = peak = change = faint = lost = mass = 0.0
        own_rate, weight, vacuum = rate[p], heaviest / scale[p], 1e-10 * scale[p]
        for c in range(len(cells)):
            value, moved = density[c, p], density[c, p] - old[c, p]
            residual = moved - dt * own_rate[cells[c]]
            out[c, p] = weight * residual
            worst, peak, change = max(worst, abs(residual)), max(peak, value), max(change, abs(moved))
            faint = max(faint, min(residual, value) if value < vacuum else 0.0)
            lost += residual
            mass += value
        sizes[0, p], sizes[1, p], sizes[2, p], sizes[3, p], totals[0, p], totals[1, p] = (
            worst,
            peak,
            change,
            faint,
            lost,
            mass,
        )
