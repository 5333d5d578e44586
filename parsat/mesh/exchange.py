"""All that the ranks send one another: ghost cells, blocks in another arrangement, sums and maxima."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import accumulate, pairwise, starmap
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parsat.mesh.blocks import Blocks, Box, shape_of
from parsat.runtime.parallel import MPI, PETSc


def total(comm: Any, values: ArrayLike) -> np.ndarray:
    """Return the sums over ranks. Collective."""
    result = np.array(values, dtype=float)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result)
    return result


def largest(comm: Any, values: ArrayLike) -> np.ndarray:
    """Return the maxima over ranks. NaN counts as infinite, since MPI might keep it on some ranks only. Collective."""
    result = np.array(values, dtype=float)
    np.fmin(result, np.inf, out=result)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, MPI.MAX)
    return result


def combined(comm: Any, values: list[float], sums: int) -> list[float]:
    """Return the sums over ranks of the first values, and the maxima of the others, in one reduction. Collective."""
    if comm.size == 1:
        return values
    result = np.array([sums, *values])
    comm.Allreduce(MPI.IN_PLACE, (result, 1, _vector(len(result))), _SUM_AND_MAX)
    return result[1:].tolist()


@cache
def cutter(*counts: int) -> Callable[[list[float]], tuple[list[float], ...]]:
    """Return a function that cuts a list into parts of these lengths, and the rest."""
    return itemgetter(*starmap(slice, pairwise([*accumulate(counts, initial=0), None])))


@cache
def _vector(count: int) -> Any:
    """As one item, the values cannot be split up on their way."""
    return MPI.DOUBLE.Create_contiguous(count).Commit()


def _sum_and_max(theirs: Any, ours: Any, _: Any) -> None:
    theirs, ours = np.frombuffer(theirs), np.frombuffer(ours)
    end = 1 + int(ours[0])
    with np.errstate(all="ignore"):
        ours[1:end] += theirs[1:end]
        np.maximum(ours[end:], theirs[end:], out=ours[end:])


_SUM_AND_MAX = MPI.Op.Create(_sum_and_max, commute=True)


class Ghosts:
    """The DMDA of a set of blocks, with `columns` values in each cell."""

    def __init__(self, comm: Any, blocks: Blocks, columns: int) -> None:
        self.dmda = PETSc.DMDA().create(
            dof=columns,
            sizes=shape_of(blocks.whole)[::-1],
            proc_sizes=blocks.processes[::-1],
            ownership_ranges=[shape_of(tuple(parts)) for parts in reversed(blocks.cuts)],
            boundary_type=["periodic" if periodic else "ghosted" for periodic in reversed(blocks.periodic)],
            stencil_type="star",
            stencil_width=blocks.width,
            comm=comm,
        )
        self._local = self.dmda.createLocalVec()
        self._ghosted = self._local.getArray().reshape(-1, columns)
        size = blocks.count * columns
        # This vector only lends its layout to a field, so it needs no storage of its own.
        self._owned = PETSc.Vec().createWithArray(self._ghosted.ravel()[:size], (size, PETSc.DECIDE), columns, comm)

    def exchange(self, field: np.ndarray) -> np.ndarray:
        """Return a field as (ghosted cell, column), with 0 beyond the walls, in a buffer that is reused. Collective."""
        self._owned.placeArray(np.ascontiguousarray(field).reshape(-1))
        self.dmda.globalToLocal(self._owned, self._local)
        self._owned.resetArray()
        return self._ghosted

    def destroy(self) -> None:
        for item in (self._owned, self._local, self.dmda):
            item.destroy()


class Redistribution:
    """Moves an array from one set of boxes, one for each rank, to another. Boxes may be empty or cover other cells."""

    def __init__(self, comm: Any, sources: Sequence[Box], targets: Sequence[Box], item: Any = MPI.DOUBLE) -> None:
        self._comm = comm
        self.is_identity = list(sources) == list(targets)
        ends = sources[comm.rank], targets[comm.rank]
        self.shapes = [shape_of(box) for box in ends]
        self._kept = _overlap(*ends), _overlap(*ends[::-1])
        self._layouts = []
        for mine, others in zip(ends, (targets, sources), strict=True):
            parts = [None if rank == comm.rank else _overlap(mine, other) for rank, other in enumerate(others)]
            types = [
                item.Create_subarray(shape_of(mine), shape_of(part), [cut.start for cut in part]).Commit()
                if part
                else item
                for part in parts
            ]
            self._layouts.append(([int(part is not None) for part in parts], [0] * comm.size, types))

    def forward(self, source: np.ndarray, target: np.ndarray) -> None:
        """Collective."""
        self._move((source, target), 0, 1)

    def backward(self, source: np.ndarray, target: np.ndarray) -> None:
        """Copy from `target` back to `source`. Collective."""
        self._move((source, target), 1, 0)

    def _move(self, arrays: tuple[np.ndarray, np.ndarray], start: int, end: int) -> None:
        if arrays[0] is arrays[1]:
            return
        if self._kept[0]:
            arrays[end].reshape(self.shapes[end])[self._kept[end]] = arrays[start].reshape(self.shapes[start])[
                self._kept[start]
            ]
        self._comm.Alltoallw([arrays[start], *self._layouts[start]], [arrays[end], *self._layouts[end]])

    def destroy(self) -> None:
        for counts, _, types in self._layouts:
            for count, kind in zip(counts, types, strict=True):
                if count:
                    kind.Free()


def _overlap(mine: Box, other: Box) -> Box | None:
    """Return the part of `mine` that lies in `other`, counted from the corner of `mine`."""
    parts = tuple(
        slice(max(a.start, b.start) - a.start, min(a.stop, b.stop) - a.start) for a, b in zip(mine, other, strict=True)
    )
    return parts if all(part.stop > part.start for part in parts) else None
