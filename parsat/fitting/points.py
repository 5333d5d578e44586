"""Fields at given points, by linear interpolation between the centres of the cells, as the measure `at` has it."""

from itertools import product

import numpy as np

from parsat.errors import InputError
from parsat.mesh.exchange import total
from parsat.mesh.grid import Grid

Array = np.ndarray
_ROUND_OFF = 1e-10  # Of an axis' length, or of a weight.


def check_places(grid: Grid, places: Array) -> None:
    """Refuse points, as (point, axis), that lie outside the box."""
    for axis, values in zip(grid.axes, places.T, strict=True):
        slack = _ROUND_OFF * (axis.high - axis.low)
        if (outside := ~((axis.low - slack <= values) & (values <= axis.high + slack))).any():
            raise InputError(
                f"{axis.name} = {values[outside][0]:g} lies outside the box, from {axis.low:g} to {axis.high:g}. "
                "Check the units, widen the box, or leave such points out."
            )


class Points:
    """`places` are (point, axis), with x first. `inside` marks this rank's cells in the domain. All is collective."""

    def __init__(self, grid: Grid, inside: Array | None, places: Array) -> None:
        self._comm, corners = grid.comm, []
        for sides in product((0, 1), repeat=len(grid.axes)):
            cells, weights = np.zeros(len(places), int), np.ones(len(places))
            for axis, part, values, side in zip(grid.axes[::-1], grid.box, places.T[::-1], sides, strict=True):
                lower, share = np.divmod((values - axis.low) / axis.spacing - 0.5, 1)
                index = lower.astype(int) + side
                index = index % axis.cells if axis.periodic else index
                weights *= (share if side else 1 - share) * (part.start <= index) * (index < part.stop)
                cells = cells * (part.stop - part.start) + np.clip(index, part.start, part.stop - 1) - part.start
            corners.append((cells, weights if inside is None else weights * inside.ravel()[cells]))
        self._cells, weights = map(np.array, zip(*corners, strict=True))
        sums = total(self._comm, weights.sum(axis=0))
        if (lost := sums < _ROUND_OFF).any():
            place = ", ".join(
                f"{axis.name} = {value:g}" for axis, value in zip(grid.axes, places[lost][0], strict=True)
            )
            raise InputError(f"The point {place} lies outside the mask. Widen the mask, or leave such points out.")
        self._weights = weights / sums

    def __call__(self, block: Array) -> Array:
        """Return this rank's fields, which are ([z,] [y,] x, field), as (field, point)."""
        fields = block.reshape(-1, block.shape[-1])
        return total(self._comm, np.einsum("cp,cpf->fp", self._weights, fields[self._cells]).copy())
