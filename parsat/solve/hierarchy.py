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
    """One matrix, and the chain of coarser ones below it."""

    def __init__(self, comm: Any, blocks: Blocks, unknowns: int, spacing: Sequence[float]) -> None:
        self.comm, self.blocks, self.unknowns, self._spacing = comm, blocks, unknowns, spacing
        self.matrix = StencilMatrix(comm, blocks, unknowns)
        self.coarser: Level | None = None
        self._coarse_per_volume: Array | None = None

    def chain(self) -> list["Level"]:
        """Return the levels from the coarsest to this one."""
        return [*(self.coarser.chain() if self.coarser else ()), self]

    def coarsen(self) -> None:
        """Build the coarser levels. Collective."""
        blocks, unknowns = self.blocks, self.unknowns
        room = [max(shape_of(tuple(parts))) > 1 for parts in blocks.cuts]
        if not any(room) or math.prod(shape_of(blocks.whole)) <= _COARSEST:
            return
        finest = min(step for step, free in zip(self._spacing, room, strict=True) if free)
        self._merged = [free and step < 1.5 * finest for step, free in zip(self._spacing, room, strict=True)]
        coarse, self._parents = blocks.coarsened(self._merged)
        numbers = np.zeros(coarse.ghosted_count, dtype=PETSc.IntType)
        numbers[coarse.cells] = np.arange(coarse.count)
        coarse_cells = numbers[self._parents[blocks.cells]]
        spacing = [step * (1 + merge) for step, merge in zip(self._spacing, self._merged, strict=True)]
        self.coarser = Level(self.comm, coarse, unknowns, spacing)
        self.coarser.coarsen()

        # Each cell takes its parent's value. As a scatter, that needs a third of a sparse matrix's memory.
        source, target = self.coarser.matrix.mat.createVecRight(), self.matrix.mat.createVecRight()
        firsts = [vector.getOwnershipRange()[0] // unknowns for vector in (source, target)]
        cells = firsts[0] + coarse_cells, np.arange(firsts[1], firsts[1] + blocks.count, dtype=PETSc.IntType)
        parents, children = (PETSc.IS().createBlock(unknowns, each, comm=PETSc.COMM_SELF) for each in cells)
        scatter = PETSc.Scatter().create(source, parents, target, children)
        self.interpolation = PETSc.Mat().createScatter(scatter, self.comm)
        for item in (source, target, parents, children, scatter):
            item.destroy()

    def fill(self, entries: Array, slopes: Array, per_volume: Array, factors: Array) -> None:
        """Fill this level and the coarser ones, as `StencilMatrix.fill` does. Collective."""
        self.matrix.fill(entries, slopes, per_volume, factors)
        if coarser := self.coarser:
            coarse = np.zeros((len(slopes), coarser.blocks.ghosted_count))
            for axis, _, _, row in entries.tolist():
                if axis < 0:
                    _merge_cells(slopes[row], self.blocks.cells, self._parents, coarse[row])
                else:
                    strides = self.blocks.strides[axis], coarser.blocks.strides[axis]
                    _merge_faces(slopes[row:], self._parents, *strides, self._merged[axis] / 2, coarse[row:])
            coarser.fill(entries, coarse, self._per_mean_volume(per_volume, coarse.shape[1]), factors)

    def _per_mean_volume(self, per_volume: Array, length: int) -> Array:
        """Return 1 over the mean volume of each coarse cell's parts. Volumes never change, so it is found once."""
        if self._coarse_per_volume is None:
            cells = self.blocks.cells[per_volume[self.blocks.cells] > 0]
            count, volume = (np.bincount(self._parents[cells], each, length) for each in (None, 1 / per_volume[cells]))
            self._coarse_per_volume = count / np.where(count, volume, 1.0)
        return self._coarse_per_volume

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
    for i in cells:
        coarse[parents[i]] += fine[i]


@kernel
def _merge_faces(fine: Array, parents: Array, stride: int, coarse_stride: int, excess: float, coarse: Array) -> None:
    next_parents = parents[stride:]
    for i in range(len(next_parents)):
        if next_parents[i] == parents[i] + coarse_stride:
            # Diffusion is the part that the two derivatives share, with opposite signs.
            a, b = fine[0, i], -fine[1, i]
            diffusion = excess * (max(min(a, b), 0.0) + min(max(a, b), 0.0))
            coarse[0, parents[i]] += a - diffusion
            coarse[1, parents[i]] += diffusion - b
