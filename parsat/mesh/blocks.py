"""How a box of cells is dealt out to the ranks. This is geometry alone: nothing here communicates."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import accumulate, pairwise, product

import numpy as np

Box = tuple[slice, ...]


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


def cut(start: int, stop: int, parts: int) -> list[slice]:
    """Cut a range as evenly as possible. As in a DMDA, the first parts take the remainder."""
    size, extra = divmod(stop - start, parts)
    edges = accumulate((size + (part < extra) for part in range(parts)), initial=start)
    return [slice(low, high) for low, high in pairwise(edges)]


def process_grid(shape: Sequence[int], ranks: int) -> tuple[int, ...] | None:
    """Return the ranks along each axis, in array order, or None if some rank would be left with no cell."""

    def cost(parts: tuple[int, ...]) -> tuple[bool, float]:
        sides = [math.ceil(cells / count) for cells, count in zip(shape, parts, strict=True)]
        cuts = [(count > 1) * math.prod(sides) / side for side, count in zip(sides, parts, strict=True)]
        too_thin = any(count > 1 and cells < 2 * count for cells, count in zip(shape, parts, strict=True))
        # A cut across x counts twice, since the convolution has to put the rows together again.
        return too_thin, math.prod(sides) + 4 * (sum(cuts) + cuts[-1])

    return min(_factorisations(ranks, shape), key=cost, default=None)


def _factorisations(ranks: int, shape: Sequence[int]) -> Iterator[tuple[int, ...]]:
    if len(shape) == 1:
        if ranks <= shape[0]:
            yield (ranks,)
        return
    for count in range(min(ranks, shape[0]), 0, -1):
        if ranks % count == 0:
            yield from ((count, *rest) for rest in _factorisations(ranks // count, shape[1:]))


class Blocks:
    """One block of cells for each rank, and this rank's block with `width` layers of ghost cells round it.

    Everything is in array order, ([z,] [y,] x). A ghosted field is stored flat, so that a cell's neighbour along an
    axis is a fixed stride away and one loop serves every dimension.
    """

    def __init__(self, cuts: Sequence[Sequence[slice]], periodic: Sequence[bool], rank: int, width: int = 1) -> None:
        self.cuts, self.periodic, self.rank, self.width = cuts, tuple(periodic), rank, width
        self.whole: Box = tuple(slice(parts[0].start, parts[-1].stop) for parts in cuts)
        self.processes = tuple(map(len, cuts))
        self.box: Box = tuple(
            parts[int(i)] for parts, i in zip(cuts, np.unravel_index(rank, self.processes), strict=True)
        )
        self.shape = shape_of(self.box)
        self.count = math.prod(self.shape)
        self.ghosted_shape = tuple(side + 2 * width for side in self.shape)
        self.ghosted_count = math.prod(self.ghosted_shape)
        self.strides = tuple(math.prod(self.ghosted_shape[axis + 1 :]) for axis in range(len(cuts)))
        self.interior: Box = tuple(slice(width, width + side) for side in self.shape)

    @classmethod
    def even(cls, whole: Box, processes: Sequence[int], periodic: Sequence[bool], rank: int, width: int) -> "Blocks":
        cuts = [cut(part.start, part.stop, count) for part, count in zip(whole, processes, strict=True)]
        return cls(cuts, periodic, rank, width)

    @property
    def boxes(self) -> list[Box]:
        """Every rank's block."""
        return list(product(*self.cuts))

    @cached_property
    def cells(self) -> np.ndarray:
        """Where each of this rank's cells lies in a ghosted field."""
        return np.arange(self.ghosted_count, dtype=np.uint32).reshape(self.ghosted_shape)[self.interior].ravel()

    @cached_property
    def halo(self) -> list[tuple[Box, int | None, Box, int | None]]:
        """For each direction with a neighbour: the layers to send and whither, and those to receive and whence.

        They index ghosted fields that have the shape (row, [z,] [y,] x).
        """
        found, place, width = [], np.unravel_index(self.rank, self.processes), self.width
        for axis, (count, periodic) in enumerate(zip(self.processes, self.periodic, strict=True)):
            before, after = (
                int(np.ravel_multi_index((*place[:axis], index, *place[axis + 1 :]), self.processes, mode="wrap"))
                if periodic or 0 <= index < count
                else None
                for index in (place[axis] - 1, place[axis] + 1)
            )
            starts = (0, width, self.shape[axis], self.shape[axis] + width)
            below, first, last, above = ((*[slice(None)] * (axis + 1), slice(at, at + width)) for at in starts)
            found += [(first, before, above, after), (last, after, below, before)] * (count > 1 or periodic)
        return found

    def numbering(self) -> np.ndarray:
        """Return the global number of each ghosted cell, counted rank by rank as PETSc does, or -1 beyond a wall."""
        owners, offsets, sides, exists = [], [], [], []
        for parts, mine, whole, periodic in zip(self.cuts, self.box, self.whole, self.periodic, strict=True):
            index = np.arange(mine.start - self.width, mine.stop + self.width)
            exists.append(periodic | (index >= whole.start) & (index < whole.stop))
            index = whole.start + (index - whole.start) % (whole.stop - whole.start)
            starts = np.array([part.start for part in parts] + [whole.stop])
            owners.append(np.searchsorted(starts, index, side="right") - 1)
            offsets.append(index - starts[owners[-1]])
            sides.append(np.diff(starts)[owners[-1]])
        firsts = np.cumsum([0, *(math.prod(shape_of(box)) for box in self.boxes)])[:-1].reshape(self.processes)
        number = np.zeros((), dtype=np.int64)
        for offset, side in zip(offsets, sides, strict=True):
            number = number[..., None] * side + offset
        number += firsts[np.ix_(*owners)]
        for axis, present in enumerate(exists):
            np.moveaxis(number, axis, 0)[~present] = -1
        return number.ravel()

    def coarsened(self, merged: Sequence[bool]) -> tuple["Blocks", np.ndarray]:
        """Merge pairs of cells within each block, along the chosen axes. Also return each ghosted cell's parent."""
        cuts, parents = [], []
        for parts, side, merge in zip(self.cuts, self.shape, merged, strict=True):
            edges = accumulate(((part.stop - part.start + merge) >> merge for part in parts), initial=0)
            cuts.append([slice(low, high) for low, high in pairwise(edges)])
            own = 1 + (np.arange(side) >> int(merge))
            parents.append(np.pad(own, self.width, constant_values=(0, own[-1] + 1)))
        coarse = Blocks(cuts, self.periodic, self.rank)
        return coarse, np.ravel_multi_index(np.ix_(*parents), coarse.ghosted_shape).astype(np.uint32).ravel()
