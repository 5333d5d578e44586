"""The cells of a box as one rank sees them, whether of a simulation or, all on one process, of a stored run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from parsat.mesh.shells import shell

Array = np.ndarray
Box = tuple[slice, ...]


class Line(NamedTuple):
    """One axis."""

    name: str
    low: float
    high: float
    centres: Array
    periodic: bool

    @property
    def cells(self) -> int:
        return len(self.centres)

    @property
    def spacing(self) -> float:
        return (self.high - self.low) / self.cells


class Alone:
    """Stands for the communicator where there is no MPI."""

    rank, size = 0, 1

    def allgather(self, value: Any) -> list[Any]:
        return [value]

    def alltoall(self, values: list[Any]) -> list[Any]:
        return values


@dataclass(frozen=True, eq=False)
class Domain:
    """`lines` are in array order, ([z,] [y,] x). This rank has the cells of `box`, of which some are `inside`."""

    lines: tuple[Line, ...]
    box: Box
    inside: Array
    comm: Any
    dimension: int  # Of the space, which has more than the one line of a radial grid.

    @classmethod
    def of_grid(cls, grid: Any, inside: Array | None) -> "Domain":
        lines = tuple(Line(axis.name, axis.low, axis.high, axis.centres, axis.periodic) for axis in grid.axes[::-1])
        shape = [part.stop - part.start for part in grid.box]
        return cls(lines, grid.box, np.ones(shape, bool) if inside is None else inside, grid.comm, grid.dimension)

    @classmethod
    def of_run(cls, run: Any) -> "Domain":
        lines = tuple(
            Line(name, low, high, run.coordinates[name], name in run.grid["periodic"])
            for name, (low, high) in reversed(run.bounds.items())
        )
        inside = np.ones(run.shape, bool) if run.mask is None else run.mask[...]
        return cls(
            lines, tuple(slice(0, count) for count in run.shape), inside, Alone(), run.grid.get("dimension", len(lines))
        )

    @property
    def volumes(self) -> Array | float:
        """The volume of each of this rank's cells, in a form that broadcasts against them."""
        if self.dimension > len(self.lines):
            return shell(self.dimension, self.positions["r"], self.lines[0].spacing)
        return math.prod(line.spacing for line in self.lines)

    @property
    def indices(self) -> list[Array]:
        """The numbers of this rank's cells along each axis."""
        return [np.arange(part.start, part.stop) for part in self.box]

    @property
    def positions(self) -> dict[str, Array]:
        """The centres of this rank's cells by axis, in shapes that broadcast."""
        centres = np.ix_(*(line.centres[part] for line, part in zip(self.lines, self.box, strict=True)))
        return {line.name: centre for line, centre in zip(self.lines, centres, strict=True)}

    def integral(self, values: Array | float) -> float:
        """Collective."""
        return sum(self.comm.allgather(float(np.where(self.inside, values * self.volumes, 0).sum())))

    def largest(self, values: Array) -> float:
        """Collective."""
        return float(np.max(self.comm.allgather(values.max(initial=-np.inf, where=self.inside))))

    def fetch(self, values: Array, wanted: Sequence[Array], missing: float = np.nan) -> Array:
        """Return the field at all combinations of the `wanted` cell numbers, whoever has them. Collective.

        Numbers wrap round periodic axes. Cells beyond a wall, or outside the domain, are `missing`.
        """
        wrapped = [
            index % line.cells if line.periodic else index for index, line in zip(wanted, self.lines, strict=True)
        ]
        return fetch(self.comm, np.where(self.inside, values, missing), self.box, wrapped, missing)

    def shifted(self, values: Array, axis: int, cells: int, missing: float = np.nan) -> Array:
        """Return, for each of this rank's cells, the field so many cells further along an axis. Collective."""
        return self.fetch(values, [index + cells * (a == axis) for a, index in enumerate(self.indices)], missing)


def fetch(comm: Any, block: Array, box: Box, wanted: Sequence[Array], missing: float = 0) -> Array:
    """Return a part of an array of which each rank has the `block` at `box`. Each may want another part. Collective."""
    parcels = []
    for asked in comm.allgather(wanted):
        places = [np.flatnonzero((part.start <= at) & (at < part.stop)) for at, part in zip(asked, box, strict=True)]
        own = (at[place] - part.start for at, place, part in zip(asked, places, box, strict=True))
        parcels.append((places, block[np.ix_(*own)]))
    result = np.full([len(index) for index in wanted], missing, dtype=block.dtype)
    for places, piece in comm.alltoall(parcels):
        result[np.ix_(*places)] = piece
    return result
