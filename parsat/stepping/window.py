"""The window: the box of cells that is worked on. It holds all the mass and a margin, and is shared by all ranks.

Degenerate diffusion leaves most of a grid empty. Outside the window each density is below the round-off of its largest
value, and stays as it is.
"""

import math

import numpy as np

from parsat.mesh.blocks import Blocks, Box, shape_of
from parsat.mesh.exchange import Redistribution, largest
from parsat.runtime.compiled import kernel
from parsat.system.terms import Terms

Array = np.ndarray
EMPTY = 1e-16  # Of a species' largest value.
SPILT = 1e-13  # More than this in the window's last layer would have gone further.


def can_shrink(terms: Terms) -> bool:
    """Return whether vacuum stays vacuum until mass is carried into it."""
    return terms.closed and not terms.singular_below


def occupied(terms: Terms, blocks: Blocks, density: Array, threshold: Array) -> Box:
    """Return the least box that holds every density above its species' threshold. Collective."""
    dimension, found = len(blocks.shape), np.full((2, 3), -np.inf)
    _extent(density.reshape(*(1,) * (3 - dimension), *blocks.shape, -1), threshold, found)
    corner = np.array([part.start for part in blocks.box])
    low, high = largest(terms.grid.comm, found[:, 3 - dimension :] + [-corner, corner])
    if not np.isfinite(low).all():
        return tuple(slice((part.start + part.stop) // 2, (part.start + part.stop) // 2 + 1) for part in blocks.whole)
    return tuple(slice(int(-start), int(last) + 1) for start, last in zip(low, high, strict=True))


def around(terms: Terms, box: Box, margin: float = 1 / 50) -> Box:
    """Return a window round `box`, with a margin of that part of its size and a few cells."""
    grid, window = terms.grid, []
    for part, axis, ranks in zip(box, grid.axes[::-1], grid.processes[::-1], strict=True):
        size = part.stop - part.start
        extra = max(3 + round(size * margin), ranks * terms.order)  # No rank may be left without cells.
        start, stop = part.start - extra, part.stop + extra
        wraps = axis.periodic and (start < 0 or stop > axis.cells)
        window.append(slice(0, axis.cells) if wraps else slice(max(start, 0), min(stop, axis.cells)))
    return tuple(window) if _cells(tuple(window)) < 0.85 * _cells(grid.whole) else grid.whole


def clearance(terms: Terms, window: Box, box: Box) -> float:
    """Return the fewest empty layers between `box` and a side of the window that is not a wall."""
    gaps = [math.inf]
    for outer, inner, axis in zip(window, box, terms.grid.axes[::-1], strict=True):
        cut_open = axis.periodic and outer != slice(0, axis.cells)
        gaps += [inner.start - outer.start] * (outer.start > 0 or cut_open)
        gaps += [outer.stop - inner.stop] * (outer.stop < axis.cells or cut_open)
    return min(gaps)


def better(terms: Terms, window: Box, box: Box) -> Box | None:
    """Return another window if the occupied `box` is about to leave this one, or has become much smaller."""
    fitted = around(terms, box)
    return fitted if clearance(terms, window, box) < 2 or _cells(fitted) < 0.88 * _cells(window) else None


def transfer(terms: Terms, whole: Array, blocks: Blocks, part: Array, inward: bool) -> None:
    """Copy between this rank's block of the whole grid and its block of a window. Collective."""
    grid, each = terms.grid, slice(0, terms.species)
    boxes = ([(*box, each) for box in layout.boxes] for layout in (grid.blocks(grid.whole), blocks))
    move = Redistribution(grid.comm, *boxes)
    (move.forward if inward else move.backward)(whole, part)
    move.destroy()


def _cells(box: Box) -> int:
    return math.prod(shape_of(box))


@kernel
def _extent(density: Array, threshold: Array, out: Array) -> None:
    """Raise out[0] to minus the least index on each axis, and out[1] to the largest."""
    for k in range(density.shape[0]):
        for j in range(density.shape[1]):
            first, last = density.shape[2], -1
            for i in range(density.shape[2]):
                for p in range(density.shape[3]):
                    if density[k, j, i, p] > threshold[p]:
                        first, last = min(first, i), i
            if last >= 0:
                out[0, 0], out[0, 1], out[0, 2] = max(out[0, 0], -k), max(out[0, 1], -j), max(out[0, 2], -first)
                out[1, 0], out[1, 1], out[1, 2] = max(out[1, 0], k), max(out[1, 1], j), max(out[1, 2], last)
