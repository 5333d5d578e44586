"""Reads one rank's part of an array or a stored frame, and moves a frame to another grid of the same domain."""

import numpy as np

from parsat.errors import InputError
from parsat.mesh.grid import Grid
from parsat.model.entries import Cells

Box = tuple[slice, ...]


def check_cells(cells: Cells, grid: Grid, what: str) -> None:
    """Refuse data that do not fit the grid."""
    shape, wanted = tuple(cells.data.shape), tuple(grid.shape)
    if cells.bounds is not None:
        stored = np.array(list(cells.bounds.values()), dtype=float)
        domain = np.array([(axis.low, axis.high) for axis in grid.axes], dtype=float)
        if stored.shape != domain.shape or (np.abs(stored - domain) > 1e-9 * np.diff(domain)).any():
            raise InputError(
                f"{what} is a frame on the domain {stored.tolist()}, but the grid covers {domain.tolist()}. "
                "Use the same domain; the number of cells may differ."
            )
    elif shape != wanted and not (cells.layer and shape == (cells.layer[1], *wanted)):
        order = ", ".join(axis.name for axis in reversed(grid.axes))
        stacked = f", or {(cells.layer[1], *wanted)} with the species first" if cells.layer else ""
        cure = "Transpose it." if shape == wanted[::-1] else "Change the array or the number of cells."
        raise InputError(f"{what} has the shape {shape}, but needs {wanted} in the order ({order}){stacked}. {cure}")


def read_cells(cells: Cells, grid: Grid, box: Box) -> np.ndarray:
    """Return the data on a box that is not empty. On another grid, that is the average of the cells it overlaps.

    Such averages keep the mass, and being convex combinations they keep the bounds on each species and on sigma.
    """
    shape = cells.data.shape
    if cells.layer and len(shape) > grid.dimension:
        return np.asarray(cells.data[(cells.layer[0], *box)], dtype=float)
    ranges = list(zip(box, shape, grid.shape, strict=True))
    cover = tuple(slice(part.start * old // new, -(-part.stop * old // new)) for part, old, new in ranges)
    values = np.asarray(cells.data[cover], dtype=float)
    for axis, (part, old, new) in enumerate(ranges):
        if old != new:
            values = _regrid(values.swapaxes(axis, -1), part, old, new).swapaxes(axis, -1)
    return values


def _regrid(values: np.ndarray, part: slice, old: int, new: int) -> np.ndarray:
    """Average along the last axis. In units of length / (old * new), every edge and overlap is a whole number."""
    first = part.start * old // new
    edges = np.arange(part.start, part.stop + 1) * old
    cuts = np.union1d(edges, np.arange(first + 1, first + values.shape[-1]) * new)
    pieces = values[..., cuts[:-1] // new - first]
    starts = np.searchsorted(cuts, edges[:-1])
    means = np.add.reduceat(pieces * (np.diff(cuts) / old), starts, axis=-1)
    return np.minimum(means, np.maximum.reduceat(pieces, starts, axis=-1))  # Round-off must not pass a bound.
