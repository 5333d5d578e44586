"""Newton's test: whether an iterate solves a stage, judged from a few numbers that are the same on all ranks.

What counts is the error that is left, which the next update would show. A step damps errors, so that is at most the
residual, and a small residual settles it. But a stiff step magnifies round-off in the residual, and not in the update.
Then the last update decides, as in CVODE, with an allowance for the rate of convergence.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from operator import itemgetter, truediv
from typing import Any, NamedTuple

import numpy as np

from parsat.compiler.graph import larger, rows, summed, where
from parsat.compiler.kernel import Kernel
from parsat.mesh.exchange import combined
from parsat.scheme.cell import EPS
from parsat.scheme.site import Site
from parsat.scheme.state import LEAST_SCALE
from parsat.scheme.system import Stage, System

Array = np.ndarray
TOLERANCE = 5e-10  # Of each column's largest value. The guarantee is 1e-9.
_OF_CHANGE = 1e-3  # The error is also this far below the step's change, so that slow motion is not lost.
_BALANCE = 1e-14  # Of its mass: how well an open system's accounts close.
_FALLEN = 1e-6  # A column that falls further in one step is solved no finer, since the old state has round-off.
_LINEAR = 0.1  # Of a cell's density or room: a larger update says nothing of the error, where a slope is infinite.


class Accuracy(NamedTuple):
    """What a solve must reach: a `tolerance` in every cell, and the errors in L1 that error control has `allowed`."""

    budget: Array  # Sums that have the totals to be kept, as (compartment, column).
    tolerance: float = TOLERANCE
    allowed: Callable[[Sequence[float], Sequence[float]], list[float]] | None = None  # From the change and the size.


class Norms(NamedTuple):
    """The lists are by column. The first five are sums over the cells, and the last four are maxima."""

    residual: list[float]
    update: list[float]  # The one that led here.
    change: list[float]  # From the stage's base.
    size: list[float]
    net: list[float]  # The sum of the residual, with its sign.
    merit: float  # The square of the weighted residual's length, which a line search lowers.
    worst_residual: list[float]
    worst_update: list[float]
    worst_change: list[float]
    peak: list[float]

    def relative(self, worst: Sequence[float]) -> float:
        return max(map(truediv, worst, self.peak))


def _norms(site: Site, updated: bool) -> Kernel:
    form, count = site.form, len(site.base)
    residual, update, before = (rows(name, count) for name in ("residual", "update", "residual_before"))
    u, errors = site.u[:count], [abs(each) * updated for each in update]
    cramped = (
        abs(summed(update[: form.species]))
        > _LINEAR * (site.shared.bound - site.point.sigma) + 8 * EPS * site.shared.bound
    )
    for p in range(form.species * updated):
        doubtful = errors[p] > _LINEAR * u[p]
        worst = larger(errors[p], larger(abs(before[p]), abs(residual[p])))
        errors[p] = where(doubtful | cramped if form.singular_above else doubtful, worst, errors[p])
    sizes = [*map(abs, residual), *errors, *(abs(new - old) for new, old in zip(u, site.base, strict=True))]
    weighted = [each * (1 / size) for each, size in zip(residual, site.shared.scale, strict=True)]
    sums = [*sizes, *map(abs, u), *residual, summed(each * each for each in weighted)]
    floors = [larger(_FALLEN * size, LEAST_SCALE) for size in site.shared.scale]
    maxima = [*map(site.inside, sizes), *map(larger, [site.inside(abs(each)) for each in u], floors)]
    return Kernel([], [site.inside(site.volume * each) for each in sums], maxima)


def norms(
    system: System, stage: Stage, u: Array, residual: Array, update: Array | None = None, before: Array | None = None
) -> Norms:
    """Return those of an iterate, with the `update` that led to it from the residual `before`. Collective."""
    count, more = len(residual), {"residual": residual, "update": update, "residual_before": before}
    own = system.run(_norms, stage, u, update is not None, walls=False, more=more)[1]
    return Norms._make(_parts(count)(combined(system.comm, own, 5 * count + 1)))


@cache
def _parts(count: int) -> Callable[[list[float]], tuple[Any, ...]]:
    """Return the function that cuts the kernel's numbers into those of `Norms`."""
    sums = [slice(k * count, (k + 1) * count) for k in range(5)]
    maxima = [slice(part.start + 5 * count + 1, part.stop + 5 * count + 1) for part in sums[:4]]
    places: list[Any] = [*sums, 5 * count, *maxima]
    return itemgetter(*places)


class Verdict(NamedTuple):
    """The first two are the largest in any cell, over their column's largest value."""

    residual: float = math.inf
    update: float = math.inf
    excess: float = math.inf  # How many times too large the residual is.
    stalled: bool = False
    solved: bool = False


def judge(found: Norms, accuracy: Accuracy, before: Verdict, exact_update: bool, balancing: int) -> Verdict:
    """An `exact_update` has left too little of its linear system unsolved to matter. The first `balancing` columns
    are those of an open system."""
    residual, update = found.relative(found.worst_residual), found.relative(found.worst_update)
    excess = left = 0.0
    if accuracy.allowed:
        allowed = accuracy.allowed(found.change, found.size)
        excess, left = max(map(truediv, found.residual, allowed)), max(map(truediv, found.update, allowed))
    if accuracy.tolerance < math.inf:
        wanted = max(min(accuracy.tolerance, _OF_CHANGE * found.relative(found.worst_change)), 4 * EPS)
        sizes = zip(found.net[:balancing], found.size, found.change, strict=False)
        gaps = [abs(net) / (_BALANCE * (size + change) + LEAST_SCALE) for net, size, change in sizes]
        excess, left = max(excess, residual / wanted, *gaps), math.inf
    rate = update / before.update if 0 < before.update < math.inf else 1.0
    still_to_come = rate / (1 - rate) if 0 < rate < 1 else 1.0
    stalled = excess > before.excess / 2
    # Round-off in the residual excuses it only once nothing more is gained.
    settled = left * still_to_come <= 1 or (stalled and update * max(still_to_come, 1) <= TOLERANCE)
    return Verdict(residual, update, excess, stalled, excess <= 1 or (exact_update and settled))
