"""A PETSc matrix that couples each cell to its neighbours, written directly in its own storage."""

from typing import Any

import numpy as np

from parsat.mesh.blocks import Blocks
from parsat.runtime.compiled import inlined, kernel, scratch
from parsat.runtime.parallel import PETSc

Array = np.ndarray


class StencilMatrix:
    """An AIJ matrix with `unknowns` rows for each cell of `blocks`. Creating and destroying one are collective.

    PETSc keeps the columns of this rank's cells apart from all others. `values` holds both parts in turn.
    """

    def __init__(self, comm: Any, blocks: Blocks, unknowns: int) -> None:
        self.blocks, self.unknowns, numbering = blocks, unknowns, blocks.numbering()
        offsets = np.array([0, *(side * stride for stride in blocks.strides for side in (-1, 1))])
        self._slots = np.empty((blocks.count, len(offsets)), dtype=np.int8)
        self.starts = np.zeros((2, blocks.count + 1), dtype=PETSc.IntType)
        _number_slots(numbering, blocks.cells, offsets, self._slots, self.starts)
        sizes = self.starts[:, -1].astype(np.int64) * unknowns**2
        self._split = int(sizes[0])
        self.values, self._columns = np.zeros(sizes.sum()), np.empty(sizes.sum(), dtype=PETSc.IntType)
        self._rows = np.zeros((2, blocks.count * unknowns + 1), dtype=PETSc.IntType)
        _write_pattern(numbering, blocks.cells, offsets, self._slots, self.starts, unknowns, self._rows, self._columns)
        parts = [
            (rows, self._columns[part], self.values[part])
            for rows, part in zip(self._rows, (slice(self._split), slice(self._split, None)), strict=True)
        ]
        size = (blocks.count * unknowns, PETSc.DECIDE)
        arrays = tuple(parts) if comm.size > 1 else parts[0]
        self.mat = PETSc.Mat().createAIJWithArrays((size, size), arrays, unknowns, comm=comm)
        self.mat.setBlockSize(unknowns)  # The call above does not pass it on.
        self.fillings = 0
        self._unknowns = (0,) * unknowns  # A tuple's length is known to the compiler, which unrolls the loops.

    def reset(self, diagonal: Array, volumes: Array) -> None:
        """Start again from diagonal[unknown] * volumes[cell]."""
        self.fillings += 1
        self.values[self._split :] = 0
        _set_diagonal(self.values, self._slots, self.starts, diagonal, volumes)

    def add_faces(self, axis: int, slopes: Array, factors: Array) -> None:
        """Add the differences of fluxes, whose derivatives are slopes[side, q, p, face]. Row p takes factors[p]."""
        blocks, layout = self.blocks, (self._slots, self.starts, self._split, self._unknowns)
        _add_faces(self.values, *layout, blocks.cells, 1 + 2 * axis, np.uint32(blocks.strides[axis]), slopes, factors)

    def add_cells(self, cells: Array, slopes: Array, factors: Array) -> None:
        """Add slopes[q, p, k] * factors[p] within cell number cells[k]."""
        _add_cells(self.values, self._slots, self.starts, len(self._unknowns), cells, slopes, factors)

    def split_at_faces(self) -> tuple[Array, Array, Array, Array]:
        """Tell the couplings within this rank's block from those across its faces.

        Return the slots of the first kind, with -1 for the second. Then for each of the second: its cell, the global
        number of its neighbour, and where its entries [p, q] lie in `values`.
        """
        blocks, size, near = self.blocks, self.unknowns, self._slots.copy()
        numbers, numbering, found = np.arange(blocks.count).reshape(blocks.shape), blocks.numbering(), []
        for axis, side in np.ndindex(len(blocks.shape), 2):
            face, k = numbers.take(-side, axis).ravel(), 1 + 2 * axis + side
            face = face[near[face, k] >= 0]
            beyond = blocks.cells[face].astype(np.int64) + (2 * side - 1) * blocks.strides[axis]
            found.append([face, numbering[beyond], near[face, k]])
            near[face, k] = -1
        cells, neighbours, slots = np.concatenate(found, axis=1)
        part, place = np.divmod(slots, _FOREIGN)
        first, each = self.starts[part, cells].astype(np.int64), np.arange(size)
        corner = part * self._split + (first * size + place) * size
        length = (self.starts[part, cells + 1] - first) * size
        return near, cells, neighbours, corner[:, None, None] + length[:, None, None] * each[:, None] + each

    def destroy(self) -> None:
        self.mat.destroy()


# A slot is the neighbour's place among the cell's own columns, or that plus _FOREIGN among the others, or -1 for none.
_FOREIGN = 8


@kernel
def _number_slots(numbering: Array, cells: Array, offsets: Array, slots: Array, starts: Array) -> None:
    first, found = numbering[cells[0]], np.empty(len(offsets), dtype=np.int64)
    for c in range(len(cells)):
        distinct = own = 0
        for k in range(len(offsets)):
            column = numbering[cells[c] + offsets[k]]
            is_new = column >= 0
            for j in range(distinct):  # On a short periodic axis, a cell meets one neighbour twice.
                is_new &= found[j] != column
            if is_new:
                found[distinct] = column
                distinct += 1
                own += first <= column < first + len(cells)
        starts[0, c + 1], starts[1, c + 1] = starts[0, c] + own, starts[1, c] + distinct - own
        for k in range(len(offsets)):
            column = numbering[cells[c] + offsets[k]]
            is_own = first <= column < first + len(cells)
            place = 0 if is_own else _FOREIGN
            for j in range(distinct):
                place += found[j] < column and (first <= found[j] < first + len(cells)) == is_own
            slots[c, k] = place if column >= 0 else -1


@kernel
def _write_pattern(
    numbering: Array, cells: Array, offsets: Array, slots: Array, starts: Array, size: int, rows: Array, columns: Array
) -> None:
    first, split = numbering[cells[0]], starts[0, -1] * size * size
    for c in range(len(cells)):
        for part in range(2):
            for p in range(size):
                rows[part, c * size + p + 1] = rows[part, c * size + p] + (starts[part, c + 1] - starts[part, c]) * size
        for k in range(len(offsets)):
            if slots[c, k] >= 0:
                part, place = slots[c, k] // _FOREIGN, slots[c, k] % _FOREIGN
                column = numbering[cells[c] + offsets[k]] - (0 if part else first)
                for p in range(size):
                    for q in range(size):
                        columns[part * split + rows[part, c * size + p] + place * size + q] = column * size + q


@kernel
def _set_diagonal(values: Array, slots: Array, starts: Array, diagonal: Array, volumes: Array) -> None:
    size = len(diagonal)
    for c in range(len(slots)):
        corner, length = (starts[0, c] * size + slots[c, 0]) * size, (starts[0, c + 1] - starts[0, c]) * size
        for k in range(starts[0, c] * size * size, starts[0, c + 1] * size * size):
            values[np.uint64(k)] = 0.0
        for p in range(size):
            values[corner + p * length + p] = diagonal[p] * volumes[c]


@kernel
def _add_faces(
    values: Array, slots: Array, starts: Array, split: int, unknowns: tuple, cells: Array, below: int, stride: int,
    slopes: Array, factors: Array,
) -> None:  # fmt: skip
    size, at = len(unknowns), np.uint64
    own, others = scratch(unknowns), (scratch(unknowns), scratch(unknowns))
    for c in range(len(cells)):
        upper, lower = at(cells[c]), at(cells[c] - stride)
        for p in range(size):
            for q in range(size):
                own[p * size + q] = factors[p] * (slopes[0, q, p, upper] - slopes[1, q, p, lower])
                others[0][p * size + q] = -factors[p] * slopes[0, q, p, lower]
                others[1][p * size + q] = factors[p] * slopes[1, q, p, upper]
        _add_block(values, starts, split, size, c, slots[c, 0], own)
        _add_block(values, starts, split, size, c, slots[c, at(below)], others[0])
        _add_block(values, starts, split, size, c, slots[c, at(below + 1)], others[1])


@inlined
def _add_block(values: Array, starts: Array, split: int, size: int, cell: int, slot: int, block: Any) -> None:
    at = np.uint64
    if slot >= 0:
        part = int(slot >= _FOREIGN)
        first = starts[at(part), at(cell)]
        corner = part * split + (first * size + slot - part * _FOREIGN) * size
        length = (starts[at(part), at(cell + 1)] - first) * size
        for p in range(size):
            for q in range(size):
                values[at(corner + p * length + q)] += block[p * size + q]


@kernel
def _add_cells(
    values: Array, slots: Array, starts: Array, size: int, cells: Array, slopes: Array, factors: Array
) -> None:
    for k, c in enumerate(cells):
        corner, length = (starts[0, c] * size + slots[c, 0]) * size, (starts[0, c + 1] - starts[0, c]) * size
        for p in range(len(slopes)):
            for q in range(len(slopes)):
                values[corner + p * length + q] += factors[p] * slopes[q, p, k]
