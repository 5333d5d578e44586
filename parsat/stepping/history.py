"""The last states, and the polynomials through them: for BDF, for its error, and for the first guess of a solve."""

import math
from collections.abc import Sequence
from itertools import accumulate
from operator import mul, truediv
from typing import NamedTuple

import numpy as np

from parsat.compiler.graph import Node, numbers, rows, summed
from parsat.compiler.kernel import Kernel
from parsat.mesh.exchange import combined
from parsat.scheme.site import Site
from parsat.scheme.state import State
from parsat.scheme.system import Stage, System
from parsat.solve.projection import within_bounds

Array = np.ndarray
HIGHEST = 5  # The order beyond which BDF is of no use.
_NAMES = [f"past{j}" for j in range(HIGHEST + 1)]


class Past(NamedTuple):
    time: float
    u: Array
    entered: Array  # The mass of each species that had come in through the walls.


class History(NamedTuple):
    state: State
    past: tuple[Past, ...]  # The latest first. That is `state`.
    misses: tuple[list[float], ...] = ()  # By degree and column: how far a polynomial missed `state`, in L1.
    degree: int = 0  # The one that did best.

    def after(self, system: System, stage: Stage, new: State, entered: Array) -> "History":
        """Return the history that ends in `new`, with all the states. Collective."""
        past, columns = (Past(new.time, new.u, entered), *self.past), len(new.scale)
        table, gaps = _divided([each.time for each in past])
        weights = [0.0] * (HIGHEST + 1) ** 2
        # Each difference is in proportion to what the degree below it has just missed.
        for degree, span in enumerate(accumulate(gaps[1:], mul)):
            weights[degree * (HIGHEST + 1) : degree * (HIGHEST + 2) + 1] = [span * w for w in table[degree + 1][1:]]
        sums = system.run(_misses, stage, new.u, walls=False, more=self._arrays(weights))[1][: len(self.past) * columns]
        sums = combined(system.comm, sums, len(sums))
        misses = tuple(sums[k : k + columns] for k in range(0, len(sums), columns))
        relative = [sum(map(truediv, row, new.scale)) for row in misses]
        return History(new, past, misses, relative.index(min(relative)))

    def keeping(self, count: int) -> "History":
        return History(self.state, self.past[:count], self.misses, min(self.degree, count - 1))

    def formula(self, time: float, order: int) -> tuple[float, list[float]]:
        """Return the length of the stage that is BDF of that order, and the weights of the past in its base.

        The new state and the last `order` ones lie on a polynomial whose slope at `time` is the rate there. If P is
        the polynomial through the old ones alone, that says u = P - length P' + length rate(u).
        """
        reciprocals = [1 / (time - each.time) for each in self.past[:order]]
        length = 1 / sum(reciprocals)
        return length, self._weights(time, [1 - length * part for part in accumulate(reciprocals[:-1], initial=0)])

    def extrapolate(
        self, system: System, stage: Stage, base: Sequence[float] | None = None
    ) -> tuple[Array, Array, Array]:
        """Return a guess at the stage's time, with rough convolutions. Given the weights of a base, also return that,
        and how far its species lay from the state's. Both are within the bounds, but their masses are rough."""
        guess, u = self._weights(stage.time, [1.0] * (self.degree + 1)), self.state.u
        weights = [*guess, *[0.0] * (HIGHEST + 1 - len(guess)), *(base or ()), *[0.0] * HIGHEST]
        found = system.run(_extrapolated, stage, u, base is not None, walls=False, more=self._arrays(weights))[0]
        end = len(u) + len(stage.scale)
        return found[: len(u)], found[len(u) : end], found[end:]

    def _weights(self, time: float, factors: list[float]) -> list[float]:
        """Return the weights of the past in Newton's form of its polynomial at `time`, with a factor for each term."""
        times = [each.time for each in self.past[: len(factors)]]
        (table, _), unit = _divided(times), times[0] - times[1] if len(times) > 1 else 1.0
        weights, product = [0.0] * len(times), 1.0
        for then, factor, row in zip(times, factors, table, strict=True):
            for j, weight in enumerate(row):
                weights[j] += factor * product * weight
            product *= (time - then) / unit
        return weights

    def _arrays(self, weights: list[float]) -> dict[str, Array]:
        """The kernels take a full history, in which the oldest state may repeat with the weight 0."""
        fields = [each.u for each in self.past]
        return dict(zip(_NAMES, fields + fields[-1:] * HIGHEST, strict=False), weights=np.array(weights))


def _divided(times: list[float]) -> tuple[list[list[float]], list[float]]:
    """Return the weights of the values in each divided difference, and the ages, in units of the latest step."""
    ages = [(times[0] - time) / (times[0] - times[1]) if j else 0.0 for j, time in enumerate(times)]
    table = [[1.0]]
    for m, age in enumerate(ages[1:], 1):
        row = [weight / (age - other) for weight, other in zip(table[-1], ages, strict=False)]
        table.append([*row, 1 / math.prod(other - age for other in ages[:m])])
    return table, ages


def _combined(site: Site, weights: Sequence[Node], first: int = 0) -> list[Node]:
    """Return weighted sums of the past less the state, by row. As differences they are exactly 0 at rest."""
    past = [rows(name, len(site.u)) for name in _NAMES]
    return [
        summed(w * (then[k] - now) for w, then in zip(weights[first:], past[first:], strict=False))
        for k, now in enumerate(site.u)
    ]


def _misses(site: Site) -> Kernel:
    weights = numbers("weights", (HIGHEST + 1) ** 2)
    gaps = [
        _combined(site, weights[degree * (HIGHEST + 1) : degree * (HIGHEST + 2) + 1]) for degree in range(HIGHEST + 1)
    ]
    return Kernel([], [site.inside(site.volume * abs(gap)) for row in gaps for gap in row[: len(site.base)]])


def _extrapolated(site: Site, with_base: bool) -> Kernel:
    weights, columns = numbers("weights", 2 * HIGHEST + 1), len(site.base)
    guess, moved = (_combined(site, part, first=1) for part in (weights[: HIGHEST + 1], weights[HIGHEST + 1 :]))
    guess, base = (list(map(Node.__add__, site.u, change)) for change in (guess, moved))
    found = [*within_bounds(site, site.u, guess[:columns], iterate=True), *guess[columns:]]
    if with_base:
        found += [*within_bounds(site, site.u, base[:columns], iterate=False), *moved[: site.form.species]]
    return Kernel(found)
