"""A PETSc matrix that couples each cell to its neighbours, written directly in its own storage."""

from typing import Any

import numpy as np

from parsat.mesh.blocks import Blocks
from parsat.runtime.compiled import inlined, kernel
from parsat.runtime.parallel import PETSc

Array = np.ndarray
_RUN = 512  # Couplings to one neighbour that are filled together, whose rows stay in the processor's first cache.


class StencilMatrix:
    """An AIJ matrix with `unknowns` rows for each cell of `blocks`. Creating and destroying one are collective.

    PETSc keeps the columns of this rank's cells apart from all others. `values` holds both parts in turn.
    """

    def __init__(self, comm: Any, blocks: Blocks, unknowns: int) -> None:
        self.blocks, self.unknowns, numbering = blocks, unknowns, blocks.numbering()
        offsets = np.array([0, *(side * stride for stride in blocks.strides for side in (-1, 1))])
        self._slots = np.empty((blocks.count, len(offsets)), dtype=np.int8)
        self.starts = np.zeros((2, blocks.count + 1), dtype=PETSc.IntType)
        _number_slots(numbering, blocks.cells, offsets, offsets.copy(), self._slots, self.starts)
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
        # Runs of cells that lie side by side and whose rows are laid out alike.
        breaks = (np.diff(blocks.cells) != 1) | (self._slots[1:] != self._slots[:-1]).any(axis=1)
        breaks[:: max(1, _RUN // unknowns**2)] = True
        self._runs = np.flatnonzero(np.concatenate([[True], breaks, [True]]))
        self._strides = np.array(blocks.strides)

    def fill(self, entries: Array, slopes: Array, per_volume: Array, factors: Array) -> None:
        """Assemble from rows of slopes in the ghosted cells. Row p of the matrix takes factors[p]. Collective.

        Each entry is (axis, p, q, its first row of slopes). With the axis -1 that is the slope of row p by unknown q
        within a cell. Otherwise it and the next are those of a flux, by its lower and by its upper cell.
        """
        self.fillings += 1
        layout = self._slots, self.starts, self._split, self._runs, self.blocks.cells, self._strides
        _fill(self.values, *layout, entries, slopes, per_volume, factors)
        self.mat.assemble()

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
def _number_slots(numbering: Array, cells: Array, offsets: Array, found: Array, slots: Array, starts: Array) -> None:
    """`found` is room for one cell's columns."""
    first = numbering[cells[0]]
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
def _fill(
    values: Array, slots: Array, starts: Array, split: int, runs: Array, cells: Array, strides: Array, entries: Array,
    slopes: Array, per_volume: Array, factors: Array,
) -> None:  # fmt: skip
    size, at = len(factors), np.uint64
    for run in range(len(runs) - 1):
        c, count, here = runs[run], at(runs[run + 1] - runs[run]), at(cells[runs[run]])
        for part in range(2):
            first = at(part * split + starts[part, c] * size**2)
            for k in range(at((starts[part, runs[run + 1]] - starts[part, c]) * size**2)):
                values[first + k] = 0.0
        for entry in range(len(entries)):
            axis, p, q, row = entries[entry, 0], entries[entry, 1], entries[entry, 2], at(entries[entry, 3])
            (own, step), factor = _place(slots, starts, split, size, c, 0, p, q), factors[p]
            if axis < 0:
                for i in range(count):
                    values[own + i * step] += factor * slopes[row, here + i]
                continue
            below, below_step = _place(slots, starts, split, size, c, 1 + 2 * axis, p, q)
            above, above_step = _place(slots, starts, split, size, c, 2 + 2 * axis, p, q)
            by_upper, behind = row + at(1), here - at(strides[axis])
            for i in range(count):  # The flux leaves through the upper face, and enters through the lower.
                weight = factor * per_volume[here + i]
                values[own + i * step] += weight * (slopes[row, here + i] - slopes[by_upper, behind + i])
                values[below + i * below_step] -= weight * slopes[row, behind + i]
                values[above + i * above_step] += weight * slopes[by_upper, here + i]


@inlined
def _place(slots: Array, starts: Array, split: int, size: int, cell: int, neighbour: int, p: int, q: int) -> tuple:
    """Return where an entry lies, and how much further on the next cell's does. Beyond a wall the slope is 0."""
    slot = slots[cell, neighbour] if slots[cell, neighbour] >= 0 else slots[cell, 0]
    part = slot // _FOREIGN
    first, width = starts[part, cell], starts[part, cell + 1] - starts[part, cell]
    corner = part * split + (first * size + slot % _FOREIGN) * size
    return np.uint64(corner + p * width * size + q), np.uint64(width * size * size)
