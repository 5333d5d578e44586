"""The domain: a box of equal cells in one, two or three dimensions, or a ball of shells, dealt out to the ranks."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from parsat.errors import InputError
from parsat.formula.names import shown
from parsat.formula.reading import parse_number
from parsat.mesh.blocks import Blocks, Box, process_grid
from parsat.mesh.shells import shell, sphere
from parsat.model.entries import description, opened
from parsat.runtime.parallel import MPI, PETSc


@dataclass(frozen=True)
class Axis:
    name: str
    low: float
    high: float
    cells: int
    periodic: bool

    @property
    def spacing(self) -> float:
        return (self.high - self.low) / self.cells

    @cached_property
    def centres(self) -> np.ndarray:
        # Measured from the middle, so that symmetric data stay symmetric to the last bit.
        return (self.low + self.high) / 2 + (np.arange(self.cells) - (self.cells - 1) / 2) * self.spacing


class Grid:
    """A box of equal cells. Its sides are walls with no flux, unless an axis is periodic.

    Args:
        x, y, z: The (low, high) ends of each axis. Leave out z for 2D, and y too for 1D.
        cells: The number of cells: one for all axes, or one for each, x first.
        periodic: The letters of the periodic axes, such as "xy".
        mask: A formula, NumPy function, array or file that is true inside the domain.
        comm: The MPI communicator. The default is all ranks.
        r: In place of x, y and z, the (inner, outer) radii of a disk, a ball or a shell with radial symmetry.
        dimension: That of a radial grid's space, 2 or 3. Masses, energies and kernels are those of that space.
    """

    def __init__(
        self,
        x: Sequence[float] | None = None,
        y: Sequence[float] | None = None,
        z: Sequence[float] | None = None,
        cells: int | Sequence[int] | None = None,
        periodic: str = "",
        mask: Any = None,
        comm: Any = None,
        *,
        r: Sequence[float] | None = None,
        dimension: int | None = None,
    ) -> None:
        if y is None and z is not None:
            raise InputError("The grid has z but no y. A 2D grid has x and y; a 3D one has all three.")
        self.radial = r is not None
        if self.radial and (x is not None or y is not None or periodic):
            raise InputError("A radial grid has r alone, and is not periodic. Leave out r, or x, y, z and periodic.")
        names = "r" if self.radial else "xyz"[: 1 + (y is not None) + (z is not None)]
        ranges = list(map(_range, names, [r] if self.radial else [x, y, z]))
        self.dimension = _dimension(dimension, names)
        wrapped = _periodic(periodic, names)
        self.axes = tuple(
            Axis(name, *ends, count, name in wrapped)
            for name, ends, count in zip(names, ranges, _counts(cells, names), strict=True)
        )
        for axis in self.axes:
            if not (1e-12 * max(abs(axis.low), abs(axis.high)) < axis.spacing and 1e-60 < axis.spacing < 1e60):
                raise InputError(
                    f"Cells of width {axis.spacing:.3g} on {axis.name} = ({axis.low!r}, {axis.high!r}) are beyond "
                    "double "
                    "precision. Shift or rescale the axis, or use fewer cells."
                )
        self.shape = tuple(axis.cells for axis in reversed(self.axes))
        self.cell_volume = math.prod(axis.spacing for axis in self.axes)
        if self.radial:  # That of the mean cell.
            self.cell_volume = shell(self.dimension, sum(ranges[0]) / 2, ranges[0][1] - ranges[0][0]) / self.shape[0]
        self.mask = opened(mask, "mask")
        self.comm = MPI.COMM_WORLD if comm is None else comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm
        if not isinstance(self.comm, MPI.Intracomm):
            raise InputError(f"comm must be an mpi4py communicator, not {shown(comm)}. Leave it out to use all ranks.")
        self.processes = self.processes_for(self.comm.size)
        self.whole: Box = tuple(slice(0, count) for count in self.shape)
        self.box = self.blocks(self.whole).box

    def __repr__(self) -> str:
        return "Grid(" + ", ".join(f"{name}={value!r}" for name, value in self.describe().items() if value) + ")"

    def describe(self) -> dict[str, Any]:
        """Return the arguments in a form that JSON can hold."""
        return {
            **dict.fromkeys("xyz"),
            **{axis.name: [axis.low, axis.high] for axis in self.axes},
            "cells": [axis.cells for axis in self.axes],
            "periodic": "".join(axis.name for axis in self.axes if axis.periodic),
            "mask": description(self.mask),
            **({"dimension": self.dimension} if self.radial else {}),
        }

    def processes_for(self, ranks: int) -> tuple[int, ...]:
        """Return how many of `ranks` ranks lie along each axis, x first."""
        parts = process_grid(self.shape, ranks)
        if parts is None:
            most = next(n for n in range(min(ranks, math.prod(self.shape)), 0, -1) if process_grid(self.shape, n))
            raise InputError(
                f"A grid of {' x '.join(str(axis.cells) for axis in self.axes)} cells cannot be cut into {ranks} "
                "blocks, "
                f"one for each rank. Use at most {most} ranks, or more cells."
            )
        return parts[::-1]

    def blocks(self, window: Box, width: int = 1) -> Blocks:
        """Return the cells of `window`, dealt out evenly. A part of a periodic axis has two ends."""
        axes = self.axes[::-1]
        periodic = [axis.periodic and part == slice(0, axis.cells) for axis, part in zip(axes, window, strict=True)]
        return Blocks.even(window, self.processes[::-1], periodic, self.comm.rank, width)

    def measures(self, axis: int, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the volumes of cells with these centres along an axis, and the areas of faces that lie there.

        The axis is in array order. Both are relative to those of a cell of `cell_volume`.
        """
        if not self.radial:
            return np.ones(len(places)), np.ones(len(places))
        width = self.axes[axis].spacing
        volumes = shell(self.dimension, np.maximum(places, width / 2), width)  # A ghost cell may lie beyond the centre.
        return volumes / self.cell_volume, sphere(self.dimension, places) * width / self.cell_volume

    def check_coordinates(self, used: Collection[str], what: str) -> None:
        """Refuse a formula, with these names in it, that uses an axis which the grid lacks."""
        for name in sorted({*"xyz"}.intersection(used) - {axis.name for axis in self.axes}):
            kind, cure = f"{self.dimension}D", "Add that axis to the grid, or leave it out"
            if self.radial:
                kind, cure = "radial", "Write it as a formula of r, or use a grid with x and y"
            raise InputError(f"{what} uses {name}, but the grid is {kind}. {cure}.")

    def place(self, box: Box, cell: int) -> str:
        """Return the position of cell number `cell` of `box`, for a message."""
        index = np.unravel_index(cell, [part.stop - part.start for part in box])
        centres = [axis.centres[part][i] for axis, part, i in zip(self.axes[::-1], box, index, strict=True)]
        return ", ".join(f"{axis.name} = {centre:.6g}" for axis, centre in zip(self.axes, centres[::-1], strict=True))


def _range(name: str, ends: Any) -> tuple[float, float]:
    if not isinstance(ends, list | tuple | np.ndarray) or np.ndim(np.array(ends, dtype=object)) != 1 or len(ends) != 2:
        raise InputError(f"{name} must give the two ends of the axis, such as {name} = [-1, 1], not {shown(ends)}.")
    low, high = (parse_number(end, name) for end in ends)
    if not low < high:
        raise InputError(f"{name} = {shown(ends)} is empty. Give the low end first, then a higher one.")
    if name == "r" and low < 0:
        raise InputError(f"r = {shown(ends)} starts below 0. Give the inner radius, 0 for a disk or a ball, first.")
    return low, high


def _dimension(given: Any, names: str) -> int:
    dimension = len(names) if given is None else parse_number(given, "dimension")
    if names == "r" and dimension not in (2, 3):
        raise InputError(f"A radial grid needs dimension = 2 for a disk, or 3 for a ball, not {shown(given)}.")
    if names != "r" and dimension != len(names):
        raise InputError(f"dimension = {shown(given)} is for a radial grid. Give r in place of x, or leave it out.")
    return int(dimension)


def _counts(cells: Any, names: str) -> list[int]:
    if cells is None:
        raise InputError("The grid needs its number of cells, such as cells=128.")
    cells = cells.tolist() if isinstance(cells, np.ndarray) else cells
    given = list(cells) if isinstance(cells, list | tuple) else [cells] * len(names)
    if len(given) != len(names):
        kind = "radial" if names == "r" else f"{len(names)}D"
        raise InputError(
            f"cells = {shown(cells)} has {len(given)} numbers for a {kind} grid. "
            f"Give one for all axes, or one for each of {', '.join(names)}."
        )
    counts = [parse_number(count, "cells") for count in given]
    if not all(count >= 1 and count.is_integer() for count in counts):
        raise InputError(f"cells = {shown(cells)} must be whole and at least 1, such as 128.")
    return [int(count) for count in counts]


def _periodic(periodic: Any, names: str) -> set[str]:
    parts = periodic if isinstance(periodic, list | tuple) else ["" if periodic is None else periodic]
    letters = set("".join(part if isinstance(part, str) else "?" for part in parts)) - {" ", ","}
    if not letters <= set(names):
        raise InputError(f"periodic = {shown(periodic)} must be letters of this grid's axes, such as {names!r}.")
    return letters
