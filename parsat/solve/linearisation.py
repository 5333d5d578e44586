"""The Jacobian of a stage in PETSc's terms: an assembled matrix, and a shell that adds the remainder to it."""

from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from parsat.mesh.exchange import largest
from parsat.runtime.parallel import PETSc
from parsat.solve.hierarchy import Level
from parsat.system import jacobian
from parsat.system.method import System
from parsat.terms.stage import Evaluation

Array = np.ndarray
_LEAST_ROW = 1e-6  # The weight of a further unknown's row where nothing moves.


class Point(NamedTuple):
    """Where a derivative is taken. Row p of it is multiplied by rows[p]."""

    now: Evaluation
    rows: Array
    smoothing: float = 0.0


def new_level(system: System) -> Level:
    """Return an empty matrix for the system. Collective."""
    blocks, spacing = system.patch.blocks, [axis.spacing for axis in reversed(system.equation.grid.axes)]
    return Level(system.comm, blocks, system.equation.unknowns, spacing, np.ones(blocks.count, dtype=np.float32))


def row_weights(system: System, now: Evaluation) -> Array:
    """Weigh the rows of further unknowns, which are parts of xi, by what an error in them does. Collective."""
    equation, own = system.equation, now.stage.weights
    if equation.unknowns == equation.columns:
        return own
    mobility = largest(system.comm, jacobian.mobilities(system, now).sum(axis=1).max(axis=1))
    reach = now.stage.length * sum(2 * faces.reciprocal**2 for faces in system.patch.faces)
    return np.concatenate([own, np.maximum(reach * mobility, _LEAST_ROW) * own[: equation.species]])


def fill(level: Level, system: System, point: Point) -> None:
    """Assemble the derivative of u - base - length * rate(u), as far as it couples neighbours. Collective."""
    with system.clock("matrix"):
        system.clock.counts["matrices"] += 1
        stage, diagonal, factors = point.now.stage, point.rows.copy(), point.rows.copy()
        diagonal[: system.equation.columns] *= stage.inertia
        factors[: system.equation.columns] *= stage.lengths
        level.reset(diagonal)
        if system.equation.instant and system.patch.inside is not None:  # Outside, such a row would be empty.
            outside = np.flatnonzero(~system.patch.active)
            level.add_cells(
                outside, np.eye(len(factors))[..., None].repeat(len(outside), axis=2), point.rows - diagonal
            )
        # The formulas of these rows need have no value until the instant fields are found.
        frozen = [row for row, factor in enumerate(factors.tolist()) if not factor]
        for faces, slopes in jacobian.face_slopes(system, point.now, point.smoothing):
            for row in frozen:
                slopes[:, :, row] = 0
            level.add_faces(faces.axis, slopes, factors * faces.reciprocal)
        for cells, slopes in jacobian.cell_slopes(system, point.now):
            for row in frozen:
                slopes[:, row] = 0
            level.add_cells(cells, slopes, -factors)
        level.assemble()


class Whole:
    """The whole derivative at `point`, as the PETSc matrix `mat`. Destroy it: one left to Python's exit crashes."""

    point: Point

    def __init__(self, level: Level, system: System, convolution: bool) -> None:
        self._assembled, self._system, self.convolution = level.matrix.mat, system, convolution
        context = SimpleNamespace(mult=lambda _, vector, result: self._multiply(vector, result))
        self.mat = PETSc.Mat().createPython(self._assembled.getSizes(), context, comm=system.comm)
        self.mat.setBlockSize(system.equation.unknowns)
        self.mat.setUp()

    def destroy(self) -> None:
        self.mat.destroy()

    def _multiply(self, vector: Any, result: Any) -> None:
        system, (now, rows, smoothing), columns = self._system, self.point, self._system.equation.columns
        self._assembled.mult(vector, result)
        change = vector.getArray(readonly=True).reshape(-1, len(rows))[:, :columns].copy()
        kept_change = system.keep_change(now, change) if self.convolution else None
        rate = jacobian.remainder(system, now, change, kept_change, smoothing)
        rate[:, now.stage.lengths == 0] = 0
        result.getArray().reshape(-1, len(rows))[:, :columns] -= rate * (now.stage.lengths * rows[:columns])
