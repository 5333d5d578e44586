"""The last states, and the polynomials through them: for BDF, for its error, and for the first guess of a solve."""

import math
from collections.abc import Sequence
from itertools import accumulate, chain, repeat
from operator import truediv
from typing import Any, NamedTuple

import numpy as np

from parsat.compiler.graph import ZERO, Node, node, numbers, rows, smaller, summed, where
from parsat.compiler.kernel import Kernel
from parsat.mesh.exchange import combined, cutter
from parsat.scheme.cell import CUT_OFF
from parsat.scheme.kernels import largest, source_slopes
from parsat.scheme.site import Site
from parsat.scheme.state import State
from parsat.scheme.system import Stage, System
from parsat.solve.projection import within_bounds

Array = np.ndarray
HIGHEST = 5  # The order beyond which BDF is of no use.
_NAMES = [f"past{j}" for j in range(HIGHEST + 1)]
_FIRST = np.tri(HIGHEST + 2, HIGHEST + 1, -1)  # Row k has 1 for the first k states.


class Past(NamedTuple):
    time: float
    u: Array
    entered: Array  # The mass of each species that had come in through the walls.


class History(NamedTuple):
    state: State
    past: tuple[Past, ...]  # The latest first. That is `state`.
    misses: Sequence[list[float]] = ()  # By degree and column: how far a polynomial missed `state`, in L1.
    degree: int = 0  # The one that did best.
    surge: float = 0.0  # The largest part by which a species multiplied itself in the last stage, however faint.

    def after(self, system: System, stage: Stage, new: State, entered: Array) -> "History":
        """Return the history that ends in `new`, with all the states. Collective."""
        columns, count = len(new.scale), len(self.past)
        *sums, surge = system.run(_misses, stage, new.u, walls=False, more=self._arrays(new.time))[1]
        found = combined(system.comm, [*sums[: count * columns], surge], count * columns)
        *misses, (surge,) = cutter(*(columns,) * count)(found)
        relative = [sum(map(truediv, row, new.scale)) for row in misses]
        past = (Past(new.time, new.u, entered), *self.past)
        return History(new, past, misses, relative.index(min(relative)), surge)

    def keeping(self, count: int) -> "History":
        return History(self.state, self.past[:count], self.misses, min(self.degree, count - 1))

    def length(self, time: float, order: int) -> float:
        """Return the length of the stage that is BDF of that order."""
        return 1 / sum([1 / (time - each.time) for each in self.past[:order]])

    def formula(self, time: float, order: int) -> tuple[float, list[float]]:
        """Return that length, and the weights of the past in the stage's base."""
        ages = [(time - each.time) / (time - self.state.time) for each in self.past[:order]]
        return self.length(time, order), _weights(ages, _factors(ages, [1.0] * order))

    def extrapolate(self, system: System, stage: Stage, order: int = 0) -> tuple[Array, Array, Array]:
        """Return a guess at the stage's time, with rough convolutions.

        Given an `order`, also return the base of that BDF, and how far its species lay from the state's. Both are
        within the bounds, but their masses are rough.
        """
        u, arrays = self.state.u, self._arrays(stage.time) | {"guess": _FIRST[self.degree + 1], "order": _FIRST[order]}
        found = system.run(_extrapolated, stage, u, order > 0, walls=False, more=arrays)[0]
        end = len(u) + len(stage.scale)
        return found[: len(u)], found[len(u) : end], found[end:]

    def _arrays(self, time: float) -> dict[str, Array]:
        """The kernels take a full history. The oldest state repeats, at made-up times that have no weight."""
        times, states, _ = zip(*self.past, strict=True)
        ages = [(time - then) / (time - times[0]) for then in times]
        while len(ages) <= HIGHEST:
            ages.append(2 * ages[-1])
        return dict(zip(_NAMES, chain(states, repeat(states[-1])), strict=False), ages=np.array(ages))


# These take numbers or graphs. Ages are counted back from the new time, in units of the step.


def _weights(ages: Sequence[Any], factors: Sequence[Any]) -> list[Any]:
    """Return the past's weights in Newton's form of its polynomial at the new time, with a factor for each term."""
    weights: list[Any] = []
    terms: list[Any] = []  # The weights in a divided difference, times the product of the ages before it.
    for m, (age, factor) in enumerate(zip(ages, factors, strict=True)):
        terms = [term * ages[m - 1] / (age - other) for term, other in zip(terms, ages, strict=False)]
        terms.append(math.prod(other / (other - age) for other in ages[:m]))
        weights = [weight + factor * term for weight, term in zip([*weights, 0.0], terms, strict=True)]
    return weights


def _factors(ages: Sequence[Any], used: Sequence[Any]) -> list[Any]:
    """Return the factors that give the base of BDF, where `used` is 1 for each state that it has and otherwise 0.

    The new state and the old ones lie on a polynomial whose slope at the new time is the rate there. If P is the
    polynomial through the old ones alone, that says u = P - length P' + length rate(u).
    """
    sums = list(accumulate((part / age for part, age in zip(used, ages, strict=True)), initial=0.0))
    return [part * (1 - before / sums[-1]) for part, before in zip(used, sums, strict=False)]


def _change(site: Site, ages: Sequence[Node], factors: Sequence[Any]) -> list[Node]:
    """Return a polynomial at the new time less `site.u`, by row. As a sum of differences it is exactly 0 at rest."""
    past = list(zip(map(node, _weights(ages, factors)), (rows(name, len(site.u)) for name in _NAMES), strict=False))
    return [summed(weight * (then[k] - now) for weight, then in past) for k, now in enumerate(site.u)]


def _misses(site: Site) -> Kernel:
    ages = numbers("ages", HIGHEST + 1)
    gaps = [_change(site, ages[:count], [1.0] * count)[: len(site.base)] for count in range(1, HIGHEST + 2)]
    olds, slopes, surges = rows(_NAMES[0], site.form.species), source_slopes(site), [ZERO]
    for p, (new, old) in enumerate(zip(site.point.density, olds, strict=True)):
        if p in slopes[p]:
            surge = smaller(1 - old / new, site.shared.length * slopes[p][p])
            surges.append(where(old > CUT_OFF * site.shared.scale[p], surge, 0))
    sums = [site.inside(site.volume * abs(gap)) for row in gaps for gap in row]
    return Kernel([], sums, [site.inside(largest(surges))])


def _extrapolated(site: Site, with_base: bool) -> Kernel:
    ages, columns = numbers("ages", HIGHEST + 1), len(site.base)
    guess = list(map(Node.__add__, site.u, _change(site, ages, numbers("guess", HIGHEST + 1))))
    # Newton's test does not see the faintest cells, where following the trend would magnify its errors step by step.
    for p, rho in enumerate(site.point.density):
        guess[p] = where(rho > CUT_OFF * site.shared.scale[p], guess[p], rho)
    found = [*within_bounds(site, site.u, guess[:columns], iterate=True), *guess[columns:]]
    if with_base:
        moved = _change(site, ages[:HIGHEST], _factors(ages[:HIGHEST], numbers("order", HIGHEST)))[:columns]
        base = within_bounds(site, site.u, list(map(Node.__add__, site.u, moved)), iterate=False)
        found += [*base, *moved[: site.form.species]]
    return Kernel(found)
