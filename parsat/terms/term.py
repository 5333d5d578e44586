"""What a term of the equation can do. Each kind overrides only the methods that concern it."""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import sympy

from parsat.mesh.patch import Faces, Patch, Wall
from parsat.model.model import Model
from parsat.terms.problem import Problem
from parsat.terms.stage import Evaluation, Kept, Stage

Array = np.ndarray
POSITIVE, CEILING = "every density stays at least 0", "the total stays below a bound"
MASS, ENERGY = "each species keeps its mass", "the energy falls"


class Drive(NamedTuple):
    """A formula that depends on time, with the cells and the positions at which it acts."""

    formula: sympy.Expr
    cells: Array
    position: Array


def everywhere(patch: Patch, formulas: tuple[sympy.Expr, ...]) -> list[Drive]:
    cells = np.flatnonzero(patch.active)
    return [Drive(formula, cells, patch.positions(cells)) for formula in formulas]


class Term:
    """A term on the whole grid, or after `on`, on a patch. Methods may be collective, so all ranks call each."""

    patch: Patch
    unknowns = 0  # Further unknowns in each cell, which only Newton's linear systems have.
    first_unknown = 0  # The column of the first of them.
    opens: Wall | None = None  # A wall whose ghost cells it fills.
    timed: tuple[sympy.Expr, ...] = ()  # Its formulas that depend on time.
    opening = ""  # If it adds or takes mass, a phrase that says so.
    spreads = False  # Whether it can act where there is no mass, so that the whole grid must be worked on.
    is_partial = False  # Whether it has an `add_remainder`, without which the matrix is not its derivative.

    def __init__(self, problem: Problem) -> None:
        self.problem, self.model, self.species = problem, problem.model, len(problem.model.species)

    @classmethod
    def of(cls, problem: Problem) -> Iterator[Self]:
        """Yield the problem's terms of this kind, if it has any."""
        raise NotImplementedError

    @classmethod
    def numbers(cls, model: Model, dimension: int) -> float:
        """Return how many numbers in each cell the terms of this kind will hold."""
        return 0

    def caveats(self, total: float) -> Iterator[tuple[str, str]]:
        """Yield each guarantee that this term voids, with the reason. `total` is a typical total density."""
        return ((guarantee, self.opening) for guarantee in (MASS, ENERGY) if self.opening)

    def on(self, patch: Patch) -> Self:
        placed = copy.copy(self)
        placed.patch = patch
        return placed

    def destroy(self) -> None:
        """Free what `on` took from MPI or PETSc."""

    def drives(self) -> list[Drive]:
        return everywhere(self.patch, self.timed) if self.timed else []

    # The residual, in the order of the calls.

    def fix(self, stage: Stage) -> Any:
        """Return what stays the same through a stage. It is then `stage.fixed[self]`."""

    def set_relaxation(self, u: Array, time: float, relaxation: Array) -> None:
        """Set the entry of `Stage.relaxation` for the instant field that it stands for."""

    def keep(self, u: Array, time: float) -> Kept:
        return {}

    def fill_ghosts(self, stage: Stage, cells: Array) -> None:
        """Set the values behind the wall that it opens."""

    def add_xi(self, now: Evaluation) -> None:
        """Add the variation of its energy to `now.xi`."""

    def speed(self, now: Evaluation, faces: Faces) -> Array | None:
        """Return each species' velocity at the faces, beyond that from xi."""
        return None

    def shut(self, axis: int) -> tuple[Array, ...] | None:
        """Return the index, into (species, face), of the faces that it opens for other columns only."""
        return None

    def add_flux(self, now: Evaluation, faces: Faces, flux: Array) -> None:
        """Add to the flux of each column, or take note of it."""

    def add_rate(self, now: Evaluation) -> None:
        """Add what is no flux between cells to `now.rate` and `now.flows`."""

    def energy(self, now: Evaluation) -> tuple[float, float]:
        """Return this rank's part of its energy per cell volume, and the size that its round-off is relative to."""
        return 0.0, 0.0

    def spike_energy(self, masses: Array, width: float) -> float:
        """Return roughly its energy if all the mass were in a cube of that width."""
        return 0.0

    def fault(self, now: Evaluation) -> str | None:
        """Say so if this rank has found that the term makes no sense at a state."""
        return None

    def reach(self, now: Evaluation) -> Array | float:
        """Return, by column, how far the parts of its rate could move a signal in a stage if they did not cancel."""
        return 0.0

    # The derivative. Face slopes have the shape (lower or upper cell, variable, row, face). Here the variables are
    # followed by the further unknowns, and so are the columns in the rows.

    def keep_change(self, now: Evaluation, change: Array) -> Kept:
        """Return the change of what it keeps, for a small change of the state."""
        return self.keep(change, now.stage.time)

    def add_xi_slopes(self, now: Evaluation, slopes: Array) -> None:
        """Add the derivative of xi[p] by variable q of the same cell to slopes[p, q]."""

    def add_drive_slopes(self, now: Evaluation, faces: Faces, slopes: Array) -> None:
        """Add any other way in which -grad xi depends on a face's two cells."""

    def speed_slopes(self, now: Evaluation, faces: Faces) -> list[tuple[int, Array]]:
        """Return variables, each with the derivative of `speed` by its mean over a face's two cells."""
        return []

    def add_flux_slopes(self, now: Evaluation, faces: Faces, slopes: Array) -> None:
        """Add the derivatives of `add_flux`, and the rows of its further unknowns. This is called for every axis."""

    def rate_slopes(self, now: Evaluation) -> tuple[Array, Array] | None:
        """Return some cells, and there the derivatives of rate p by variable q, as (q, p, cell)."""
        return None

    def add_xi_change(self, now: Evaluation, change: Kept, xi: Array) -> None:
        """Add what a change of the kept arrays does to xi. No matrix holds this part."""

    def add_remainder(self, now: Evaluation, change: Array, local: Array, rate: Array) -> None:
        """Complete the remainder `rate` for a `change`, as (cell, column). `local` is what the cell slopes give."""

    def exchange_rate(self, now: Evaluation) -> Array | float:
        """Return the part of each ghosted value that `add_flux` exchanges with its neighbours in a unit of time."""
        return 0.0

    def stiffness(self, wavenumber_squared: float) -> float:
        """Return what it adds to the slope of xi for a wave, beyond `add_xi_slopes`."""
        return 0.0
