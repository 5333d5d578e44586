"""The derivative J of the rate at one state, through the Jacobian of an implicit step of length 1 / shift.

That is I - J / shift. Its assembled part is factored, and GMRES adds the convolution. Changes of the state are in the
shape (cell, column). All methods are collective.
"""

from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from parsat.errors import SolverError
from parsat.mesh.exchange import largest, total
from parsat.runtime.parallel import PETSc
from parsat.scheme.system import Stage, System
from parsat.solve.jacobian import ExactJacobian, Linearisation, fill, new_level, row_weights

Array = np.ndarray
PREFIX = "stability_"  # Of PETSc's options for these solvers.
_MOST_ITERATIONS = 400
_RESTART = 100  # A kernel gives the preconditioned operator a few outliers, which a restart would forget.
_SHARED_FACTORS = 100_000  # Rows from which the factors are shared out among the ranks, and not copied to each.


class Stalled(SolverError):
    """GMRES did not converge, as it may not when many eigenvalues lie to the right of the shift."""


def shell(comm: Any, size: int, multiply: Callable[[Any, Any], None]) -> Any:
    """Return a PETSc matrix with `size` rows on this rank. Destroy it: one left to Python's exit crashes."""
    context = SimpleNamespace(mult=lambda _, vector, result: multiply(vector, result))
    mat = PETSc.Mat().createPython(((size, PETSc.DECIDE),) * 2, context, comm=comm)
    mat.setUp()
    return mat


def placed(system: System, time: float, u: Array, scale: Array, length: float = 0.0) -> tuple[Stage, Array]:
    """Return a stage that starts from some columns, and their complete state in rows."""
    rows = system.load(u)
    stage = system.stage(time, length, rows, scale.tolist())
    return stage, system.complete(stage, rows)


def rate_of(system: System, time: float, u: Array, scale: Array) -> Array:
    """Return the rate of some columns, which is 0 outside the domain."""
    return system.rate(time, placed(system, time, u, scale)[1], scale.tolist()) * system.patch.active[:, None]


class Derivative:
    """The solvers for any system with the unknowns and the cells of `system`. `at` chooses the state."""

    system: System
    now: Linearisation
    shift: float

    def __init__(self, system: System) -> None:
        self.comm, problem = system.comm, system.problem
        self._level, self._shape = new_level(system), (system.patch.blocks.count, len(system.form.unknowns))
        self._exact: ExactJacobian | None = None
        self._given, self._found = self._level.matrix.mat.createVecs()
        self._ksp = _gmres(self.comm)
        pc = self._ksp.getPC()
        shared = len(problem.grid.axes) > 1 and self._given.getSize() >= _SHARED_FACTORS and self.comm.size > 1
        package = next(filter(PETSc.Sys.hasExternalPackage, ("superlu_dist", "mumps")), None) if shared else None
        pc.setType("lu" if package or self.comm.size == 1 else "redundant")
        if package:
            pc.setFactorSolverType(package)
        self._ksp.setOptionsPrefix(PREFIX)
        self._ksp.setFromOptions()  # Last, so that the command line wins.
        # Which entries of a state have a time derivative.
        self.evolving = system.patch.active[:, None] & ~np.isin(np.arange(problem.columns), problem.instant)

    def at(self, system: System, time: float, u: Array, scale: Array, shift: float, calm: float = 0.0) -> None:
        """Linearise about `u`. Faces that are slower than `calm` take the mean of the upwind flux's two sides."""
        if self._exact and system is not self.system:
            self._exact.destroy()
            self._exact = None
        self.system, self.shift = system, shift
        (stage, rows), form = placed(system, time, u, scale, 1 / shift), system.form
        self.now = Linearisation(replace(stage, calm=calm), rows, row_weights(system, stage, rows))
        self._rows, self._whole = self.now.weights[: u.shape[1]], self._level.matrix.mat
        fill(self._level, system, self.now)
        if form.mu.start > len(form.columns) or form.order == 2 or form.floating:  # The matrix leaves these out.
            self._exact = self._exact or ExactJacobian(self._level, system, convolve=True)
            self._exact.at, self._whole = self.now, self._exact.mat
        self._ksp.setOperators(self._whole, self._level.matrix.mat)
        self._ksp.setUp()

    def residual(self) -> Array:
        """Return the rows of -rate / shift at the state."""
        return self.weighed(self.system.residual(self.now.stage, self.now.u))

    def weighed(self, rows: Array) -> Array:
        """Return some of the scheme's rows as those of the linear system."""
        return self.system.patch.owned(rows, np.zeros(self._shape), self.now.weights)

    def rows_of(self, change: Array) -> Array:
        """Return the rows that the time derivative of a change adds, without the factor 1 / shift."""
        out = np.zeros(self._shape)
        out[:, : change.shape[1]] = change * self.evolving * self._rows
        return out

    def stiffness(self) -> Array:
        """Return the size of J's diagonal."""
        self._level.matrix.mat.getDiagonal(self._found)
        return np.abs(self._taken()[:, : len(self._rows)] / self._rows - 1) * self.shift * self.evolving

    def roughly(self, rows: Array) -> Array:
        """Solve with the assembled part alone, for all the unknowns."""
        self._given.setArray(rows.ravel())
        self._ksp.getPC().apply(self._given, self._found)
        return self._taken()

    def left_out(self, change: Array) -> Array:
        """Return by how much `roughly` misses a change of all the unknowns, given its rows in the whole system."""
        self._given.setArray(change.ravel())
        self._whole.mult(self._given, self._found)
        return change - self.roughly(self._taken())

    def is_monotone(self) -> bool:
        """Return whether, in the assembled part for one column, each flux rises with the cell that it leaves and falls
        with the one that it enters. Then that part lets no change grow."""
        entries, slopes = self.system.slopes(self.now.stage, self.now.u)
        signs = np.array([sign for axis in entries[:, 0] for sign in ((0.0,) if axis < 0 else (1.0, -1.0))])
        return not largest(self.comm, not (self.system.patch.owned(slopes, factors=signs) >= 0).all())

    def resolvent(self, change: Array, tolerance: float) -> Array:
        """Return the inverse of I - J / shift, applied to a change."""
        self._given.setArray(self.rows_of(change).ravel())
        self._ksp.setTolerances(rtol=tolerance)
        self._ksp.solve(self._given, self._found)
        if self._ksp.getConvergedReason() < 0:
            raise Stalled(
                "The linear solver failed in the search for eigenvalues. Check that the grid resolves the state, or "
                f"watch the solver with -{PREFIX}ksp_monitor."
            )
        return self._taken()[:, : change.shape[1]]

    def bordered(
        self, sizes: Array, columns: Array, rows: Array, corner: Array, known: Array, ends: Array, tolerance: float,
        guess: Array | None = None,
    ) -> tuple[Array, Array] | None:  # fmt: skip
        """Return the change x and the numbers c that meet these equations within `tolerance`, or None.

            roughly(-J x / shift) + c . columns = known,        rows . x + corner c = ends

        `sizes` is the unit in which each unknown's error counts. `rows` has the shape (row, cell, column).
        """
        whole, count, width = self._whole, sizes.size, rows.shape[2]
        scaled = np.zeros((len(rows), *self._shape))
        scaled[..., :width] = rows * sizes[:, :width]
        across, down = scaled.reshape(len(rows), count), (columns / sizes).reshape(len(columns), count)
        # The borders get the length 1, so that they weigh as much as the rest, which is near the identity.
        lengths = np.sqrt(total(self.comm, [(down**2).sum(axis=1), (across**2).sum(axis=1)]))
        per_column, per_row = 1 / np.where(lengths > 0, lengths, 1)
        down, across = down * per_column[:, None], across * per_row[:, None]
        corner, extra = per_row[:, None] * corner * per_column, len(rows) * (self.comm.rank == 0)

        def multiply(vector: Any, result: Any) -> None:
            given, out = vector.getArray(readonly=True), result.getArray()
            shared = np.zeros((2, len(rows)))
            shared[0, :extra], shared[1] = given[count:], across @ given[:count]
            numbers, products = total(self.comm, shared)
            change = given[:count].reshape(self._shape) * sizes
            self._given.setArray(change.ravel())
            whole.mult(self._given, self._found)
            out[:count] = (self.roughly(self._taken() - self.rows_of(change[:, :width])) / sizes).ravel()
            out[:count] += numbers @ down
            out[count:] = (products + corner @ numbers)[:extra]

        mat, ksp = shell(self.comm, count + extra, multiply), _gmres(self.comm)
        solution, wanted = mat.createVecs()
        try:
            wanted.setArray(np.concatenate([(known / sizes).ravel(), (ends * per_row)[:extra]]))
            if guess is not None:
                solution.getArray()[:count].reshape(self._shape)[:, :width] = guess / sizes[:, :width]
                ksp.setInitialGuessNonzero(True)
            ksp.setOperators(mat)
            ksp.getPC().setType("none")
            ksp.setTolerances(rtol=1e-13, atol=tolerance)
            ksp.solve(wanted, solution)
            found, solved = solution.getArray().copy(), ksp.getConvergedReason() > 0
        finally:
            for each in (ksp, mat, solution, wanted):
                each.destroy()
        change = (found[:count].reshape(self._shape) * sizes)[:, :width]
        return (change, self.comm.bcast(found[count:]) * per_column) if solved else None

    def destroy(self) -> None:
        for each in (self._ksp, self._exact, self._given, self._found, self._level):
            if each is not None:
                each.destroy()

    def _taken(self) -> Array:
        return self._found.getArray(readonly=True).reshape(self._shape).copy()


def _gmres(comm: Any) -> Any:
    ksp = PETSc.KSP().create(comm)
    ksp.setType("gmres")
    ksp.setGMRESRestart(_RESTART)
    ksp.setTolerances(max_it=_MOST_ITERATIONS)
    return ksp
