"""Reads one rank's part of an array, as averages over the cells of a grid of any resolution."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

Box = tuple[slice, ...]
Volumes = Callable[[np.ndarray], np.ndarray]  # Between cuts along an axis, which are given in cells.


@dataclass(frozen=True, eq=False)
class Pixels:
    """Along one axis, `old` equal pixels that span the same length as `new` cells, and are each constant."""

    old: int
    new: int

    @property
    def fineness(self) -> float:
        return self.old / self.new

    def needs(self, part: slice) -> list[slice]:
        return [slice(part.start * self.old // self.new, -(-part.stop * self.old // self.new))]

    def average(self, values: np.ndarray, part: slice, volumes: Volumes | None = None) -> np.ndarray:
        """Average along the last axis. In units of length / (old * new), every edge and overlap is a whole number."""
        old, new = self.old, self.new
        if old == new:
            return values
        first = part.start * old // new
        edges = np.arange(part.start, part.stop + 1) * old
        cuts = np.union1d(edges, np.arange(first + 1, first + values.shape[-1]) * new)
        shares = (
            volumes(cuts / old) / volumes(edges / old)[cuts[:-1] // old - part.start]
            if volumes
            else np.diff(cuts) / old
        )
        return _means(values[..., cuts[:-1] // new - first], shares, np.searchsorted(cuts, edges[:-1]))


@dataclass(frozen=True, eq=False)
class Points:
    """Along one axis, values at rising `nodes`, joined by straight lines. The unit of length is one cell.

    The nodes reach past both ends of the grid: the first and the last repeat the values with the indices `ends`.
    """

    nodes: np.ndarray
    ends: tuple[int, int]

    @classmethod
    def over(cls, nodes: np.ndarray, cells: int, periodic: bool) -> "Points":
        """Go on from the outermost values: round a periodic axis, and otherwise level."""
        if periodic and nodes[-1] - nodes[0] < cells * (1 - 1e-9) and nodes[0] >= 0 and nodes[-1] <= cells:
            return cls(np.r_[nodes[-1] - cells, nodes, nodes[0] + cells], (len(nodes) - 1, 0))
        return cls(np.r_[min(nodes[0], 0) - 1, nodes, max(nodes[-1], cells) + 1], (0, len(nodes) - 1))

    @property
    def fineness(self) -> float:
        return (len(self.nodes) - 2) / (self.nodes[-1] - self.nodes[0])

    def _span(self, part: slice) -> tuple[int, int]:
        return int(np.searchsorted(self.nodes, part.start, "right")) - 1, int(np.searchsorted(self.nodes, part.stop))

    def needs(self, part: slice) -> list[slice]:
        (first, last), count = self._span(part), len(self.nodes) - 2
        before, after = (slice(end, end + 1) for end in self.ends)
        return [before] * (first == 0) + [slice(max(first - 1, 0), min(last, count))] + [after] * (last > count)

    def average(self, values: np.ndarray, part: slice, volumes: Volumes | None = None) -> np.ndarray:
        first, last = self._span(part)
        nodes, edges = self.nodes[first : last + 1], np.arange(part.start, part.stop + 1)
        cuts = np.union1d(edges, nodes[1:-1])
        left = np.searchsorted(nodes, cuts[:-1], "right") - 1
        way = ((cuts[:-1] + cuts[1:]) / 2 - nodes[left]) / np.diff(nodes)[left]
        middles = values[..., left] + way * (values[..., left + 1] - values[..., left])
        shares = volumes(cuts) / volumes(edges)[cuts[:-1].astype(int) - part.start] if volumes else np.diff(cuts)
        return _means(middles, shares, np.searchsorted(cuts, edges[:-1]))


def _means(pieces: np.ndarray, shares: np.ndarray, starts: np.ndarray) -> np.ndarray:
    means = np.add.reduceat(pieces * shares, starts, axis=-1)
    low, high = (extreme.reduceat(pieces, starts, axis=-1) for extreme in (np.minimum, np.maximum))
    return np.clip(means, low, high)  # Round-off must not pass a bound.


@dataclass(frozen=True, eq=False)
class Raster:
    """An array as it lies on a grid.

    Attributes:
        index: For each axis of the array, a fixed index, or None if it runs along the next axis of the grid.
        rules: For each axis of the grid in array order, how the array lies along it, or None if it does not vary.
        convert: Applied to the values before they are averaged.
        volumes: The weights in an average, if the grid is radial.
    """

    data: Any
    index: tuple[int | None, ...]
    rules: tuple[Pixels | Points | None, ...]
    convert: Callable[[np.ndarray], np.ndarray] = np.asarray
    volumes: Volumes | None = None

    @property
    def fineness(self) -> float:
        """Return about how many values are read for each cell."""
        return math.prod(max(1.0, rule.fineness) for rule in self.rules if rule)

    def read(self, box: Box, least: float) -> np.ndarray:
        """Return the averages over the cells of a box that is not empty.

        They keep the mass, and being convex combinations they keep the bounds on each species and on sigma.
        Gaps are left out of them, but a cell is one itself if less than the share `least` of it has values.
        """
        along = [(rule, part) for rule, part in zip(self.rules, box, strict=True) if rule]
        values = self.convert(self._gather([rule.needs(part) for rule, part in along], ()))

        def averaged(values: np.ndarray) -> np.ndarray:
            for axis, (rule, part) in enumerate(along):
                values = rule.average(values.swapaxes(axis, -1), part, self.volumes).swapaxes(axis, -1)
            return values

        with np.errstate(all="ignore"):
            means = averaged(values)
            if not (known := np.isfinite(values)).all():
                share = averaged(known.astype(float))
                means = np.where(share >= least, averaged(np.where(known, values, 0)) / share, means)
        return np.expand_dims(means, [axis for axis, rule in enumerate(self.rules) if rule is None])

    def _gather(self, needs: Sequence[list[slice]], chosen: Box) -> np.ndarray:
        if len(chosen) < len(needs):
            parts = [self._gather(needs, (*chosen, part)) for part in needs[len(chosen)]]
            return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=len(chosen))
        slices = iter(chosen)
        return np.asarray(self.data[tuple(next(slices) if i is None else i for i in self.index)], dtype=float)
