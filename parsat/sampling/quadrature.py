"""Averages over cells, of smooth fields and of kernels that may be singular at the origin.

Points and sizes are in array order. A function takes one array of coordinates for each axis.
"""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import product

import numpy as np

Function = Callable[[Sequence[np.ndarray]], np.ndarray]

POINTS = 4  # Per axis, for a smooth field: exact up to degree 7.
# Gauss points per axis for a box that is at least so many of its sides from a singularity: errors are near 1e-10.
_RULES = {1: 8, 4: 5, 16: 3, 64: 2}
_SHELLS = 200
_CHUNK = 2**17


class NotIntegrable(Exception):
    """A function that grows too fast at the origin to have an integral there."""


@cache
def _rule(points: int, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gauss nodes of the unit box about 0, shape (axis, node), and their weights."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    index = np.indices((points,) * dimension).reshape(dimension, -1)
    return nodes[index] / 2, np.prod(weights[index] / 2, axis=0)


def smooth_average(
    function: Function, centres: Sequence[np.ndarray], spacing: np.ndarray, power: int = 0
) -> np.ndarray:
    """Return the averages over the cells with these centres, which broadcast. A radial grid weighs by r**power."""
    nodes, weights = _rule(POINTS, len(spacing))
    if power:
        weights = weights[:, None] * (centres[0] + nodes.T * spacing) ** power
        weights /= weights.sum(axis=0)
    mean, low, high = np.zeros(()), np.array(np.inf), np.array(-np.inf)
    for shift, weight in zip(nodes.T * spacing, weights, strict=True):
        values = function([centre + step for centre, step in zip(centres, shift, strict=True)])
        mean, low, high = mean + weight * values, np.minimum(low, values), np.maximum(high, values)
    return np.clip(mean, low, high)  # Round-off must not lift a full cell above its bound.


def kernel_average(function: Function, centres: np.ndarray, spacing: np.ndarray, least: int) -> np.ndarray:
    """Return the averages over the cells with `centres`, shape (axis, cell), with at least `least` points per axis."""
    origin = np.count_nonzero(centres, axis=0) == 0
    means = np.empty(len(origin))
    means[~origin] = _off_origin(function, centres[:, ~origin], spacing, least)
    if origin.any():
        means[origin] = _about_origin(function, spacing)
    return means


def _off_origin(function: Function, centres: np.ndarray, sides: np.ndarray, least: int) -> np.ndarray:
    """Average over equal boxes that do not hold the origin, halving those that are longer than their distance to it."""
    gaps = np.maximum(np.abs(centres) - sides[:, None] / 2, 0) / sides.max()
    zones = np.searchsorted(list(_RULES), np.sqrt((gaps**2).sum(axis=0)) * (1 + 1e-9), side="right")
    means = np.empty(len(zones))
    if (near := zones == 0).any():
        step = np.where(np.arange(len(sides)) == sides.argmax(), sides / 4, 0)
        halves = np.hstack([centres[:, near] - step[:, None], centres[:, near] + step[:, None]])
        means[near] = _off_origin(function, halves, sides - 2 * step, least).reshape(2, -1).mean(axis=0)
    for zone, points in enumerate(_RULES.values(), start=1):
        nodes, weights = _rule(max(points, least), len(sides))
        boxes = np.flatnonzero(zones == zone)
        count = max(1, _CHUNK // len(weights))
        for start in range(0, len(boxes), count):
            chunk = boxes[start : start + count]
            values = function(list(centres[:, chunk, None] + (sides[:, None] * nodes)[:, None, :]))
            means[chunk] = (values * weights).sum(axis=1)
    return means


def _about_origin(function: Function, sides: np.ndarray) -> float:
    """Average over the box about the origin, as a series of shells that halve in size.

    For a power of r the series is geometric, which gives both its tail and the test of whether it has a sum.
    """
    shell = np.array([c for c in product((-3, -1, 1, 3), repeat=len(sides)) if 3 in np.abs(c)]).T / 8 * sides[:, None]
    terms, sizes = [], []
    for level in range(_SHELLS):
        scale = 0.5**level
        parts = _off_origin(function, shell * scale, sides * scale / 4, POINTS) * (scale / 4) ** len(sides)
        terms.append(parts.sum())
        sizes.append(np.abs(parts).sum())  # So that the two sides of 1/x do not cancel.
        if not np.isfinite(sizes[-1]):
            if np.isnan(sizes[-1]) and level < 20:
                return np.nan  # Undefined well away from the origin, which the caller reports.
            raise NotIntegrable
        if level >= 20 and sizes[-1] <= 1e-15 * sum(sizes):
            return float(sum(terms))
    ratio, earlier = sizes[-1] / sizes[-2], sizes[_SHELLS // 2] / sizes[_SHELLS // 2 - 1]
    # A ratio that creeps up to 1 is that of a borderline case, such as 1 / (r log r).
    if not 1 - ratio > max(1e-6, 0.75 * (1 - earlier)):
        raise NotIntegrable
    return float(sum(terms) + terms[-1] * ratio / (1 - ratio))
