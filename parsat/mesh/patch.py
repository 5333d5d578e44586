"""One window of the grid as this rank sees it: its cells, faces and walls, and their ghost exchange. No physics.

A field on this rank's own cells has the shape (cell, column). A ghosted one has the shape (column, ghosted cell).
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parsat.mesh import cells
from parsat.mesh.blocks import Blocks
from parsat.mesh.compartments import compartments
from parsat.mesh.exchange import Ghosts
from parsat.mesh.grid import Grid

Array = np.ndarray
Wall = tuple[int, bool]  # The axis in array order, and whether it is the upper end.


@dataclass(frozen=True, eq=False)
class Faces:
    """The faces across one axis. Face i lies between the ghosted cells i and i + stride."""

    axis: int
    stride: int
    reciprocal: float  # Of the cells' width.
    weight: Array  # 0 if closed, 1 between two cells, and 2 at an open wall, which is half as far away.
    share: Array  # How many of its two cells are this rank's, so that the ranks count each face once.

    @cached_property
    def idle(self) -> Array:
        """The faces through which nothing flows to or from this rank's cells."""
        return np.flatnonzero(self.weight * self.share == 0)


@dataclass(frozen=True, eq=False)
class Side:
    """This rank's `cells` along one wall. The other indices are into ghosted fields."""

    cells: Array
    position: Array  # Of their faces on the wall, as (axis, cell), x first.
    ghosts: Array
    first: Array
    second: Array  # The next cell inwards, or the first again if there is none.
    faces: Array


class Patch:
    """`inside` says which cells are in the domain, if not all. Methods are collective where they say so."""

    def __init__(self, grid: Grid, blocks: Blocks, inside: Array | None, opened: Collection[Wall] = ()) -> None:
        """Collective. The ghost cells behind the `opened` walls stand for values on the wall itself."""
        self.grid, self.comm, self.blocks, self.inside = grid, grid.comm, blocks, inside
        self._ghosts: dict[int, Ghosts] = {}
        owned = np.zeros(blocks.ghosted_count, dtype=np.uint8)
        owned[blocks.cells] = 1
        self.active = np.ones(blocks.count, dtype=bool) if inside is None else inside.ravel()
        present = blocks.numbering() >= 0 if inside is None else self.spread(1.0 * self.active[:, None])[0] > 0
        self.faces: list[Faces] = []  # x first.
        for axis, line in zip(reversed(range(grid.dimension)), grid.axes, strict=True):
            stride = blocks.strides[axis]
            weight = (present & np.roll(present, -stride)).astype(np.uint8)
            weight[-stride:] = 0
            self.faces.append(Faces(axis, stride, 1 / line.spacing, weight, owned + np.roll(owned, -stride)))
        self.runs, self.compartments = compartments(self.comm, blocks, inside, self.spread)
        self.opened = {wall: self.side(wall) for wall in opened}
        for (axis, _), side in self.opened.items():
            self.faces[-1 - axis].weight[side.faces] = 2

    def ghosts(self, columns: int) -> Ghosts:
        """Return the exchange, with its DMDA, for fields of that many columns. Collective."""
        if columns not in self._ghosts:
            self._ghosts[columns] = Ghosts(self.comm, self.blocks, columns)
        return self._ghosts[columns]

    def spread(self, field: Array) -> Array:
        """Return a field ghosted, with 0 beyond the walls. Collective."""
        out = np.empty((field.shape[1], self.blocks.ghosted_count))
        cells.transpose(self.ghosts(len(out)).exchange(field), out)
        return out

    def add_smooth(self, field: Array, factor: float, ghosted: Array) -> None:
        """Add a multiple of a smooth field to a ghosted one, extrapolated to the open walls. Collective."""
        values = self.ghosts(field.shape[1]).exchange(field)
        cells.add_transposed(values, factor, ghosted)
        for side in self.opened.values():
            ghosted[: field.shape[1], side.ghosts] += factor * (1.5 * values[side.first] - 0.5 * values[side.second]).T

    def owned(self, ghosted: Array) -> Array:
        """Return this rank's own cells of a ghosted field."""
        out = np.empty((self.blocks.count, len(ghosted)))
        cells.gather(ghosted, self.blocks.cells, out)
        return out

    def positions(self, numbers: Array) -> Array:
        """Return the centres of some of this rank's cells, as (axis, cell), x first."""
        index = np.unravel_index(numbers, self.blocks.shape)
        lines = zip(self.grid.axes, self.blocks.box[::-1], index[::-1], strict=True)
        return np.array([line.centres[part][i] for line, part, i in lines])

    def side(self, wall: Wall) -> Side:
        (axis, upper), blocks = wall, self.blocks
        line, part = self.grid.axes[::-1][axis], blocks.box[axis]
        touches = np.zeros(blocks.shape, dtype=bool)
        np.moveaxis(touches, axis, 0)[-upper] = part.stop == line.cells if upper else part.start == 0
        numbers = np.flatnonzero(touches.ravel() & self.active)
        position = self.positions(numbers)
        position[-1 - axis] = line.high if upper else line.low
        first, outward = blocks.cells[numbers].astype(np.int64), blocks.strides[axis] * (1 if upper else -1)
        joined = self.faces[-1 - axis].weight[np.minimum(first, first - outward)] == 1
        ghosts = first + outward
        return Side(numbers, position, ghosts, first, first - outward * joined, np.minimum(first, ghosts))

    def sums(self, field: Array) -> Array:
        """Return this rank's part of the sums of a field, as (compartment, column)."""
        out = np.zeros((2, self.compartments, field.shape[1]))
        cells.sums((0,) * field.shape[1], field.ravel(), self.runs, out)
        return out[0]

    def destroy(self) -> None:
        for ghosts in self._ghosts.values():
            ghosts.destroy()
