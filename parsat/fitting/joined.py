"""Values at points as a function of position: joined by straight lines, and level beyond the ends."""

import math

import numpy as np

from parsat.errors import InputError

Array = np.ndarray


class Joined:
    """Replicates count as their mean, and that as no less than `least`. `places` are (point, axis), with x first.

    `raised` is the number of places at which the mean was less.
    """

    def __init__(self, places: Array, values: Array, least: float) -> None:
        places, index = np.unique(places, axis=0, return_inverse=True)
        means = np.bincount(index.ravel(), values) / np.bincount(index.ravel())
        self.raised, self._values = int((means < least).sum()), np.maximum(means, least)
        self._axes = np.flatnonzero(np.ptp(places, axis=0))  # Along the others, all is level.
        self._places = places[:, self._axes]
        self._lines = [np.unique(coordinates) for coordinates in self._places.T]
        self._is_lattice = math.prod(map(len, self._lines)) == len(places)
        if not self._is_lattice and np.linalg.matrix_rank(self._places - self._places[0]) < len(self._axes):
            raise InputError("the points of the first time lie on one slanted line or plane. Give some beside it.")
        self._sampled: dict[bytes, Array] = {}

    def __call__(self, *coordinates: Array) -> Array:
        if not len(self._axes):
            return np.full(coordinates[0].shape, self._values[0])
        if len(self._axes) == 1:
            return np.interp(coordinates[self._axes[0]], self._lines[0], self._values)
        points = np.column_stack([coordinates[axis].ravel() for axis in self._axes])
        if (key := points.tobytes()) not in self._sampled:  # Every run of a fit asks for the same cells.
            self._sampled[key] = self._between(points)
        return self._sampled[key].reshape(coordinates[0].shape)

    def _between(self, points: Array) -> Array:
        from scipy.interpolate import griddata, interpn  # Slow to load, and not needed in 1D.

        points = np.clip(points, self._places.min(axis=0), self._places.max(axis=0))
        if self._is_lattice:
            return interpn(self._lines, self._values.reshape([len(line) for line in self._lines]), points)
        linear, nearest = (griddata(self._places, self._values, points, method) for method in ("linear", "nearest"))
        return np.clip(np.where(np.isnan(linear), nearest, linear), self._values.min(), self._values.max())
