"""The Jacobian of a stage in PETSc's terms: a matrix that couples neighbours, and the exact product with no matrix."""

from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from parsat.mesh.exchange import largest
from parsat.mesh.patch import PER_VOLUME
from parsat.runtime.parallel import PETSc
from parsat.scheme import kernels
from parsat.scheme.system import Stage, System
from parsat.solve.hierarchy import Level

Array = np.ndarray
_LEAST_ROW = 1e-6  # The weight of a row of mu where nothing moves.


class Linearisation(NamedTuple):
    """Where a derivative is taken. Row p of it is multiplied by weights[p]."""

    stage: Stage
    u: Array
    weights: Array


def new_level(system: System) -> Level:
    """Return an empty matrix for the system. Collective."""
    spacing = [axis.spacing for axis in reversed(system.problem.grid.axes)]
    return Level(system.comm, system.patch.blocks, len(system.form.unknowns), spacing)


def row_weights(system: System, stage: Stage, u: Array) -> Array:
    """Return what makes each row count alike. Those of mu count by what an error in them does. Collective.

    The columns' weights are at least 1, since PETSc takes a small pivot for 0 in any units.
    """
    top = max(stage.scale)
    weights = np.array([top / size for size in stage.scale])
    if not system.form.gradient:
        return weights
    mobility = largest(system.comm, system.run(kernels.mobilities, stage, u, walls=False)[1])
    diffusivity = mobility * stage.length * sum(2 / axis.spacing**2 for axis in system.problem.grid.axes)
    return np.concatenate([weights, np.maximum(diffusivity, _LEAST_ROW) * weights[: len(mobility)]])


def fill(level: Level, system: System, at: Linearisation) -> None:
    """Assemble the derivative of the residual, as far as it couples neighbours. Collective."""
    with system.clock("matrix"):
        system.clock.counts["matrices"] += 1
        entries, slopes = system.slopes(at.stage, at.u)
        level.fill(entries, slopes, system.patch.geometry[PER_VOLUME], at.weights)


def change_of_state(system: System, at: Linearisation, unknowns: Array, convolve: bool = True) -> Array:
    """Return the change of all a state's rows, for that of the unknowns as (cell, unknown). Collective."""
    change = np.zeros(at.u.shape)
    change[system.form.unknowns] = system.patch.spread(unknowns)
    if convolve:
        system.convolve(at.stage, at.u, {"u": change})
    return change


class ExactJacobian:
    """The derivative `at` a state, as the PETSc matrix `mat`. Destroy it: one left to Python's exit crashes.

    Unless `convolve` is set, the convolutions count as fixed.
    """

    at: Linearisation

    def __init__(self, level: Level, system: System, convolve: bool) -> None:
        self._system, self.convolve = system, convolve
        context = SimpleNamespace(mult=lambda _, vector, result: self._multiply(vector, result))
        self.mat = PETSc.Mat().createPython(level.matrix.mat.getSizes(), context, comm=system.comm)
        self.mat.setBlockSize(level.matrix.unknowns)
        self.mat.setUp()

    def destroy(self) -> None:
        self.mat.destroy()

    def _multiply(self, vector: Any, result: Any) -> None:
        system, (stage, u, weights) = self._system, self.at
        change = change_of_state(
            system, self.at, vector.getArray(readonly=True).reshape(-1, len(weights)), self.convolve
        )
        system.patch.owned(
            system.tangent(stage, u, {"u": change}), result.getArray().reshape(-1, len(weights)), weights
        )
