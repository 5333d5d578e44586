"""Newton's first guess: a polynomial through the last states, of the degree that would have done best last time."""

from typing import Any

import numpy as np

from parsat.mesh.exchange import total
from parsat.runtime.compiled import kernel
from parsat.stepping.state import State

Array = np.ndarray
_HIGHEST = 3


class Predictor:
    """`slopes` are Newton's divided differences of the density, from the first on."""

    def __init__(self, comm: Any) -> None:
        self._comm, self._degree = comm, 0
        self._times: list[float] = []  # The latest first.
        self.slopes: list[Array] = []

    def trend(self, time: float) -> Array | None:
        """Return the likely change from the last state to `time`."""
        if not self._degree:
            return None
        weights = np.cumprod([time - then for then in self._times])
        trend = weights[0] * self.slopes[0]
        for weight, slope in zip(weights[1 : self._degree], self.slopes[1:], strict=False):
            trend += weight * slope
        return trend

    def note(self, old: State, new: State) -> None:
        """Take in a step. Collective."""
        times = self._times or [old.time]
        gaps = np.array([new.time - then for then in times])
        # The new differences replace the old. Each is in proportion to what the degree below it has just missed.
        upper, slopes, misses = new.density, [old.density.copy(), *self.slopes], []
        for gap, slope in zip(gaps, slopes, strict=True):
            misses.append(_divide(upper, slope, 1 / gap, 1 / new.scale))
            upper = slope
        sizes = np.sqrt(total(self._comm, misses)) * np.cumprod(gaps)
        self._degree = int(np.nan_to_num(sizes, nan=np.inf).argmin())
        keep = min(_HIGHEST, self._degree + 1)
        self.slopes, self._times = slopes[:keep], [new.time, *times[:keep]]


@kernel
def _divide(upper: Array, lower: Array, reciprocal: float, weights: Array) -> float:
    """Replace `lower` with the divided difference, and return its weighted sum of squares."""
    squares = 0.0
    for c in range(len(lower)):
        for p in range(len(weights)):
            lower[c, p] = (upper[c, p] - lower[c, p]) * reciprocal
            squares += (lower[c, p] * weights[p]) ** 2
    return squares
