"""The Jacobian's matrix, with coarser copies of it for multigrid.

A coarse cell is the sum of up to two cells along each axis, and a coarse face the sum of its fine faces. That is exact
for transport, but counts diffusion twice, because the centres are now twice as far apart. So half of it is taken out.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from parsat.mesh.blocks import Blocks, shape_of
from parsat.runtime.compiled import kernel
from parsat.runtime.parallel import PETSc
from parsat.solve.matrix import StencilMatrix

Array = np.ndarray
_COARSEST = 100  # Cells that are quicker to solve for directly.


class Level:
    """One matrix, and the chain of coarser ones below it. Rows are scaled by `factors`, by unknown."""

    def __init__(self, comm: Any, blocks: Blocks, unknowns: int, spacing: Sequence[float], volumes: Array) -> None:
        self.comm, self.blocks, self._unknowns, self._spacing, self._volumes = comm, blocks, unknowns, spacing, volumes
        self.matrix = StencilMatrix(comm, blocks, unknowns)
        self.coarser: Level | None = None

    def chain(self) -> list["Level"]:
        """Return the levels from the coarsest to this one."""
        return [*(self.coarser.chain() if self.coarser else ()), self]

    def coarsen(self) -> None:
        """Build the coarser levels. Collective."""
        blocks, unknowns = self.blocks, self._unknowns
        room = [max(shape_of(tuple(parts))) > 1 for parts in blocks.cuts]
        if not any(room) or math.prod(shape_of(blocks.whole)) <= _COARSEST:
            return
        finest = min(step for step, free in zip(self._spacing, room, strict=True) if free)
        self._merged = [free and step < 1.5 * finest for step, free in zip(self._spacing, room, strict=True)]
        coarse, self._ghosted_parents = blocks.coarsened(self._merged)
        numbers = np.zeros(coarse.ghosted_count, dtype=PETSc.IntType)
        numbers[coarse.cells] = np.arange(coarse.count)
        self._parents = numbers[self._ghosted_parents[blocks.cells]]
        spacing = [step * (1 + merge) for step, merge in zip(self._spacing, self._merged, strict=True)]
        self.coarser = Level(
            self.comm, coarse, unknowns, spacing, np.bincount(self._parents, self._volumes).astype(np.float32)
        )
        self.coarser.coarsen()

        # Each cell takes its parent's value. As a scatter, that needs a third of a sparse matrix's memory.
        source, target = self.coarser.matrix.mat.createVecRight(), self.matrix.mat.createVecRight()
        firsts = [vector.getOwnershipRange()[0] // unknowns for vector in (source, target)]
        cells = firsts[0] + self._parents, np.arange(firsts[1], firsts[1] + blocks.count, dtype=PETSc.IntType)
        parents, children = (PETSc.IS().createBlock(unknowns, each, comm=PETSc.COMM_SELF) for each in cells)
        scatter = PETSc.Scatter().create(source, parents, target, children)
        self.interpolation = PETSc.Mat().createScatter(scatter, self.comm)
        for item in (source, target, parents, children, scatter):
            item.destroy()

    def reset(self, diagonal: Array) -> None:
        for level in self.chain():
            level.matrix.reset(diagonal, level._volumes)

    def add_faces(self, axis: int, slopes: Array, factors: Array) -> None:
        """Add the fluxes whose derivatives are slopes[side, q, p, face]."""
        self.matrix.add_faces(axis, slopes, factors)
        if coarser := self.coarser:
            strides = self.blocks.strides[axis], coarser.blocks.strides[axis]
            fine = slopes.reshape(2, self._unknowns**2, -1)
            coarse = np.empty((*fine.shape[:2], coarser.blocks.ghosted_count))
            _merge_faces(fine, self._ghosted_parents, *strides, self._merged[axis] / 2, coarse)
            coarser.add_faces(axis, coarse.reshape(*slopes.shape[:3], -1), factors)

    def add_cells(self, cells: Array, slopes: Array, factors: Array) -> None:
        self.matrix.add_cells(cells, slopes, factors)
        if coarser := self.coarser:
            coarse = np.zeros((*slopes.shape[:2], coarser.blocks.count))
            _merge_cells(slopes, cells, self._parents, coarse)
            coarser.add_cells(np.arange(coarser.blocks.count), coarse, factors)

    def assemble(self) -> None:
        """Tell PETSc that the values have changed. Collective."""
        for level in self.chain():
            level.matrix.mat.assemble()

    def drop_coarser(self) -> None:
        if self.coarser:
            self.interpolation.destroy()
            self.coarser.destroy()
            self.coarser = None

    def destroy(self) -> None:
        self.drop_coarser()
        self.matrix.destroy()


@kernel
def _merge_cells(fine: Array, cells: Array, parents: Array, coarse: Array) -> None:
    for q in range(len(fine)):
        for p in range(fine.shape[1]):
            for k in range(len(cells)):
                coarse[q, p, parents[cells[k]]] += fine[q, p, k]


@kernel
def _merge_faces(fine: Array, parents: Array, stride: int, coarse_stride: int, excess: float, coarse: Array) -> None:
    next_parents = parents[stride:]
    for entry in range(fine.shape[1]):
        by_lower, by_upper, lower, upper = fine[0, entry], fine[1, entry], coarse[0, entry], coarse[1, entry]
        for j in range(len(lower)):
            lower[j] = upper[j] = 0.0
        for i in range(len(next_parents)):
            if next_parents[i] == parents[i] + coarse_stride:
                # Diffusion is the part that the two derivatives share, with opposite signs.
                a, b = by_lower[i], -by_upper[i]
                diffusion = excess * (max(min(a, b), 0.0) + min(max(a, b), 0.0))
                lower[parents[i]] += a - diffusion
                upper[parents[i]] += diffusion - b
