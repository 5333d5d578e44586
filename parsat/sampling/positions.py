"""The density of a list of positions: a unit mass at each, spread as a Gaussian and integrated over the cells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parsat.data.contents import Positions
from parsat.data.selectors import Unclear, written
from parsat.errors import InputError
from parsat.mesh.grid import Axis
from parsat.sampling.transfer import Box

_REACH = 5  # Widths at which a Gaussian is cut off. The millionth beyond is shared out among the rest.
_NEIGHBOUR = 4  # The distance to this neighbour, as a width, smooths single points away but keeps clusters.


@dataclass(frozen=True, eq=False)
class Scatter:
    """Points of shape (axis, point) on a grid's `axes`, both in array order."""

    points: np.ndarray
    width: float
    axes: Sequence[Axis]
    fineness = 1 / 16  # Nothing is read, and larger blocks work out fewer points twice.

    @classmethod
    def of(cls, given: Positions, axes: Sequence[Axis]) -> "Scatter":
        names = [axis.name for axis in axes]
        varying = {name for name, values in given.coordinates.items() if np.ptp(values) != 0}
        if not varying <= set(names) <= set(given.coordinates):
            problem = f"it lists positions in {', '.join(given.coordinates)}, but the grid is {len(axes)}D."
            if not (extra := varying - set(names)):
                raise InputError(f"{problem} Give a column for each axis of the grid, or name it as in :y=B.")
            name, first = max(extra), np.min(given.coordinates[max(extra)])
            options = {f"{name}={written(first)}": f"for one {name}", f"{name}=all": f"to leave {name} out"}
            raise Unclear(problem, {name: f"if {name} holds values"} | options)
        points = np.array([given.coordinates[name] for name in names])
        for axis, values in zip(axes, points, strict=True):
            check_inside(values, axis)
        longest = max(axis.high - axis.low for axis in axes)
        width = _usual_distance(points) if given.width is None else given.width
        if given.width is not None and width > longest:
            raise InputError(f"the width {width:g} is more than the grid's length, {longest:g}. Give it in its units.")
        return cls(points, width, axes)

    def read(self, box: Box, least: float) -> np.ndarray:
        """Return the density on a box. Each cell adds up its points in their order, whatever the box."""
        near = np.ones(self.points.shape[1], dtype=bool)
        for axis, part, values in zip(self.axes, box, self.points, strict=True):
            distance = np.abs((values - axis.low) / axis.spacing - (part.start + part.stop) / 2)
            if axis.periodic:
                distance = np.minimum(distance, axis.cells - distance)
            near &= distance <= (part.stop - part.start) / 2 + _REACH * self.width / axis.spacing + 1
        shares = [
            self._shares(values[near], axis)[:, part]
            for axis, part, values in zip(self.axes, box, self.points, strict=True)
        ]
        return _summed(shares) / math.prod(axis.spacing for axis in self.axes)

    def _shares(self, values: np.ndarray, axis: Axis) -> Any:
        """Return each point's share in each cell along an axis, as a sparse matrix. A wall reflects what passes it."""
        from scipy.sparse import csr_matrix
        from scipy.special import ndtr

        place, width = (values[:, None] - axis.low) / axis.spacing, self.width / axis.spacing
        reach = math.ceil(_REACH * width)
        edges = np.minimum(place.astype(int), axis.cells - 1) + np.arange(-reach, reach + 2)
        shares = np.diff(ndtr(np.clip((edges - place) / width, -_REACH, _REACH))) if width else np.ones(place.shape)
        shares /= shares.sum(axis=1, keepdims=True)
        cells = edges[:, :-1] % (axis.cells if axis.periodic else 2 * axis.cells)
        cells = np.minimum(cells, 2 * axis.cells - 1 - cells)
        points = np.indices(cells.shape)[0]
        return csr_matrix((shares.ravel(), (points.ravel(), cells.ravel())), shape=(len(values), axis.cells))


def check_inside(values: np.ndarray, axis: Axis) -> None:
    if not np.isfinite(values).all():
        raise InputError(f"position number {np.isfinite(values).argmin() + 1} has no {axis.name}. Remove it.")
    if values.min() < axis.low or values.max() > axis.high:
        raise InputError(
            f"its positions run from {axis.name} = {values.min():g} to {values.max():g}, beyond the grid's "
            f"[{axis.low:g}, {axis.high:g}]. Widen the grid, or give them in its units."
        )


def _summed(shares: Sequence[Any]) -> np.ndarray:
    """Return the sum over the points of the outer product of their shares."""
    if len(shares) == 1:
        return shares[0].T @ np.ones(shares[0].shape[0])
    if len(shares) == 2:
        return (shares[0].T.tocsr() @ shares[1]).toarray()
    return np.array([_summed([shares[1].multiply(layer.T).tocsr(), shares[2]]) for layer in shares[0].T.tocsr()])


def _usual_distance(points: np.ndarray) -> float:
    from scipy.spatial import KDTree

    distinct = np.unique(points.T, axis=0)
    distances, _ = KDTree(distinct).query(distinct, k=[min(_NEIGHBOUR + 1, len(distinct))])
    return float(f"{np.median(distances):.3g}")  # As the notice gives it, so that it can be typed.
