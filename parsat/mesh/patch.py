"""One window of the grid as this rank sees it: its cells, faces and walls, and their ghost exchange. No physics.

A field is held in rows, as (row, ghosted cell), so that a neighbour is a fixed stride away. PETSc and files have this
rank's own cells, as (cell, column). `spread` and `owned` go from one form to the other.
"""

from typing import NamedTuple

import numpy as np

from parsat.compiler.assembly import AXES
from parsat.compiler.kernel import row_length
from parsat.mesh.blocks import Blocks
from parsat.mesh.compartments import compartments
from parsat.mesh.exchange import Ghosts
from parsat.mesh.grid import Grid
from parsat.runtime.compiled import in_any_order, kernel
from parsat.runtime.parallel import MPI

Array = np.ndarray
Wall = tuple[int, bool]  # The axis in array order, and whether it is the upper end.
VOLUME, PER_VOLUME, AREAS = range(3)  # The rows of `Patch.geometry`.


class Boundary(NamedTuple):
    """This rank's `cells` along one wall."""

    cells: Array
    position: Array  # Of their faces on the wall, as (axis, cell), x first.
    area: float
    first: Array  # Where they lie in a row.
    second: Array  # The next cell inwards, or the first again if there is none.


class Patch:
    """`inside` says which cells are in the domain, if not all. Creating one is collective.

    Attributes:
        geometry: The volume of each of this rank's cells; 1 over that of each cell, ghosts too; and for each axis the
            area of each cell's upper face. They are relative to the grid's `cell_volume`, and 0 outside the domain.
        layout: The length of a row and the strides, as a compiled kernel takes them.
    """

    def __init__(self, grid: Grid, blocks: Blocks, inside: Array | None) -> None:
        self.grid, self.comm, self.blocks, self.inside = grid, grid.comm, blocks, inside
        self.length, self._ghosts = row_length(blocks.ghosted_count), dict[int, Ghosts]()
        self.layout = (self.length, *blocks.strides, *(0,) * (AXES - len(grid.axes)))
        self.active = np.ones(blocks.count, dtype=bool) if inside is None else inside.ravel()
        present = blocks.numbering() >= 0 if inside is None else self.spread(1.0 * self.active[:, None])[0] > 0
        self.geometry = np.zeros((AREAS + len(grid.axes), self.length))
        present, rows = present[: blocks.ghosted_count], self.geometry[:, : blocks.ghosted_count]
        rows[PER_VOLUME] = present
        for axis, (line, part, stride) in enumerate(zip(grid.axes[::-1], blocks.box, blocks.strides, strict=True)):
            rows[AREAS + axis, :-stride] = present[:-stride] & present[stride:]
            centres = line.low + (np.arange(part.start - blocks.width, part.stop + blocks.width) + 0.5) * line.spacing
            along = rows.reshape(len(rows), -1, len(centres), stride)
            along[PER_VOLUME] /= grid.measures(axis, centres)[0][:, None]
            along[AREAS + axis] *= grid.measures(axis, centres + line.spacing / 2)[1][:, None]
        own = blocks.cells[self.active]
        rows[VOLUME, own] = 1 / rows[PER_VOLUME, own]
        self.volumes = self.geometry[VOLUME]
        self.runs, self.compartments = compartments(self.comm, blocks, inside, self.spread)

    def ghosts(self, columns: int) -> Ghosts:
        """Return the exchange, with its DMDA, for fields of that many columns. Collective."""
        if columns not in self._ghosts:
            self._ghosts[columns] = Ghosts(self.comm, self.blocks, columns)
        return self._ghosts[columns]

    def spread(self, field: Array, out: Array | None = None) -> Array:
        """Return a field in rows, with 0 beyond the walls. Collective."""
        out = np.empty((field.shape[1], self.length)) if out is None else out
        _transpose(self.ghosts(field.shape[1]).exchange(field), out)
        return out

    def exchange(self, rows: Array) -> None:
        """Fill the ghost cells of some rows in place, which spares the copies that `spread` makes. Collective."""
        blocks = self.blocks
        for sent, target, received, source in blocks.halo:
            cells = rows[:, : blocks.ghosted_count].reshape(-1, *blocks.ghosted_shape)
            buffer = np.zeros(cells[received].shape)
            target, source = (MPI.PROC_NULL if rank is None else rank for rank in (target, source))  # noqa: PLW2901
            self.comm.Sendrecv(np.ascontiguousarray(cells[sent]), target, recvbuf=buffer, source=source)
            cells[received] = buffer

    def owned(self, rows: Array, out: Array | None = None, factors: Array | None = None) -> Array:
        """Return this rank's own cells of some rows, each times its factor."""
        out = np.empty((self.blocks.count, len(rows))) if out is None else out
        _gather(rows, self.blocks.cells, self.blocks.shape[-1], np.ones(len(rows)) if factors is None else factors, out)
        return out

    def positions(self, numbers: Array) -> Array:
        """Return the centres of some of this rank's cells, as (axis, cell), x first."""
        index = np.unravel_index(numbers, self.blocks.shape)
        lines = zip(self.grid.axes, self.blocks.box[::-1], index[::-1], strict=True)
        return np.array([line.centres[part][i] for line, part, i in lines])

    def boundary(self, wall: Wall) -> Boundary:
        (axis, upper), blocks = wall, self.blocks
        line, part = self.grid.axes[::-1][axis], blocks.box[axis]
        touches = np.zeros(blocks.shape, dtype=bool)
        np.moveaxis(touches, axis, 0)[-upper] = part.stop == line.cells if upper else part.start == 0
        numbers = np.flatnonzero(touches.ravel() & self.active)
        position = self.positions(numbers)
        position[-1 - axis] = end = line.high if upper else line.low
        first, outward = blocks.cells[numbers].astype(np.int64), blocks.strides[axis] * (1 if upper else -1)
        joined = self.geometry[AREAS + axis, np.minimum(first, first - outward)] > 0
        return Boundary(
            numbers, position, self.grid.measures(axis, np.array([end]))[1][0], first, first - outward * joined
        )

    def sums(self, rows: Array) -> Array:
        """Return this rank's part of the rows' sums, weighted by volume, as (compartment, row)."""
        out = np.zeros((2, self.compartments, len(rows)))
        _sums(rows, self.volumes, self.runs, out)
        return out[0]

    def by_compartment(self, values: Array) -> Array:
        """Return a row in which each cell has the value of its compartment."""
        row, (starts, stops, labels) = np.zeros(self.length), self.runs.T
        counts = stops - starts
        row[np.arange(counts.sum()) + np.repeat(stops - counts.cumsum(), counts)] = np.repeat(values[labels], counts)
        return row

    def highest(self, rows: Array) -> tuple[float, int, str]:
        """Return the largest value of some rows in the domain, its row, and its place for a message. Collective."""
        own = np.where(self.active[:, None], np.fmin(self.owned(rows), np.inf), -np.inf)
        cell, row = divmod(int(own.argmax()), len(rows))
        value, rank = self.comm.allreduce((float(own[cell, row]), self.comm.rank), op=MPI.MAXLOC)
        return value, *self.comm.bcast((row, self.grid.place(self.blocks.box, cell)), root=rank)

    def destroy(self) -> None:
        for ghosts in self._ghosts.values():
            ghosts.destroy()


# Indices are unsigned, which spares Numba a test for negative ones.
_BLOCK = 1024  # Cells whose columns stay in the processor's first cache.


@kernel
def _transpose(by_cell: Array, out: Array) -> None:
    (count, size), at = by_cell.shape, np.uint64
    for start in range(0, count, _BLOCK):
        for p in range(size):
            for i in range(at(start), at(min(start + _BLOCK, count))):
                out[p, i] = by_cell[i, p]
    for p in range(size):
        for i in range(count, out.shape[1]):
            out[p, i] = 0.0


@kernel
def _gather(rows: Array, cells: Array, line: int, factors: Array, out: Array) -> None:
    at = np.uint64
    for start in range(0, len(cells), line):
        for p in range(len(rows)):
            source, target, factor = at(cells[start]), at(start), factors[p]
            for i in range(at(line)):
                out[target + i, p] = factor * rows[p, source + i]


@in_any_order
def integral(volumes: Array, start: int, stop: int, values: Array, row: int, first: int) -> float:
    """Sum a row's values from `first` on, over the cells from `start` to `stop`. Those of no volume need have none."""
    result, at = 0.0, np.uint64
    for i in range(at(stop - start)):
        volume, value = volumes[at(start) + i], values[row, at(first) + i]
        result += volume * (value if volume else 0.0)
    return result


@kernel
def _sums(rows: Array, volumes: Array, runs: Array, out: Array) -> None:
    """out[1] holds Kahan's compensation."""
    for run in range(len(runs)):
        start, stop, label = runs[run, 0], runs[run, 1], runs[run, 2]
        for p in range(len(rows)):
            before, part = out[0, label, p], integral(volumes, start, stop, rows, p, start) - out[1, label, p]
            out[0, label, p] += part
            out[1, label, p] = (out[0, label, p] - before) - part
