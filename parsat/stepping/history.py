"""The last states, as Newton's divided differences: for BDF2, for its error, and for the first guess of a solve."""

import math
from collections.abc import Callable
from itertools import accumulate
from operator import mul, truediv
from typing import Any, NamedTuple

import numpy as np

from parsat.mesh.exchange import total
from parsat.runtime.compiled import kernel, scratch
from parsat.system.state import State
from parsat.terms.stage import Kept

Array = np.ndarray
_HIGHEST = 3  # Higher degrees cost memory, and seldom guess better.


class Difference(NamedTuple):
    u: Array
    kept: Kept


class History(NamedTuple):
    state: State
    times: tuple[float, ...] = ()  # Of the states before it, the latest first.
    differences: tuple[Difference, ...] = ()  # From the first on.
    misses: tuple[list[float], ...] = ()  # By degree and column: how far a polynomial missed `state`, in L1.
    degree: int = 0  # The one that did best.

    def after(self, new: State, comm: Any, least: int | None) -> "History":
        """Return the history that ends in `new`, with at least that many differences, or none for None. Collective."""
        times, columns = (self.state.time, *self.times), (0,) * new.u.shape[1]
        earlier = (Difference(self.state.u, self.state.kept), *self.differences)
        gaps, sizes = [new.time - then for then in times[: len(earlier)]], np.zeros((len(earlier), len(columns)))
        slopes = [new.u]
        for gap, lower, size in zip(gaps, earlier, sizes, strict=True):
            slopes.append(np.empty(new.u.shape))
            _divide(columns, slopes[-2], lower.u, 1 / gap, slopes[-1], size)
        # Each new difference is in proportion to what the degree below it has just missed.
        spans, scale = accumulate(gaps, mul), new.scale.tolist()
        misses = [[span * size for size in row] for span, row in zip(spans, total(comm, sizes).tolist(), strict=True)]
        relative = [sum(map(truediv, row, scale)) for row in misses]
        degree = relative.index(min(relative))
        count = 0 if least is None else min(len(gaps), max(least, min(_HIGHEST, degree + 1)))
        kept, differences = new.kept, []
        for gap, lower, slope in zip(gaps[:count], earlier, slopes[1:], strict=False):
            kept = {name: _difference(image, lower.kept[name], 1 / gap) for name, image in kept.items()}
            differences.append(Difference(slope, kept))
        return History(new, times[: max(count, 1)], tuple(differences), tuple(misses), min(degree, count))

    def retreat(self, time: float) -> Difference | None:
        """Return minus the likely change of the state by `time`, if a polynomial is of use."""
        if not self.degree:
            return None
        gaps = [time - then for then in (self.state.time, *self.times)]
        weights, used = tuple(-math.prod(gaps[: k + 1]) for k in range(self.degree)), self.differences[: self.degree]
        kept = {name: _combine(weights, tuple(each.kept[name] for each in used)) for name in self.state.kept}
        return Difference(_combine(weights, tuple(each.u for each in used)), kept)

    def moved(self, state: State, fields: list[Array], keep: Callable[[Array], Kept]) -> "History":
        """Return the same history on another window, given the state and the differences there. Collective."""
        return self._replace(state=state, differences=tuple(Difference(u, keep(u)) for u in fields))


@kernel
def _divide(columns: tuple, upper: Array, lower: Array, reciprocal: float, out: Array, sizes: Array) -> None:
    found = scratch(columns)
    for p in range(len(columns)):
        found[p] = 0.0
    for c in range(len(out)):
        for p in range(len(columns)):
            out[c, p] = value = (upper[c, p] - lower[c, p]) * reciprocal
            found[p] += abs(value)
    for p in range(len(columns)):
        sizes[p] = found[p]


def _difference(upper: Array, lower: Array, reciprocal: float) -> Array:
    out = upper - lower
    out *= reciprocal
    return out


def _combine(weights: tuple[float, ...], fields: tuple[Array, ...]) -> Array:
    out = weights[0] * fields[0]
    for weight, field in zip(weights[1:], fields[1:], strict=True):
        _add(weight, field.ravel(), out.ravel())
    return out


@kernel
def _add(weight: float, field: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] += weight * field[i]
