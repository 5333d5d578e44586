"""Newton's test: whether an iterate solves a stage, judged from a few numbers that are the same on all ranks.

What counts is the error that is left, which the next update would show. A step damps errors, so that is at most the
residual, and a small residual settles it. But a stiff step magnifies round-off in the residual, and not in the update.
Then the last update decides, as in CVODE, with an allowance for the rate of convergence.
"""

import math
from collections.abc import Callable, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from parsat.compiler.graph import ZERO, larger, rows, summed, where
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
_LINEAR = 0.1  # Of a cell's density or room: a larger update says nothing of the error, where a slope is infinite.


class Accuracy(NamedTuple):
    """What a solve must reach: a `tolerance` in every cell, and the errors in L1 that error control has `allowed`."""

    budget: Array  # Sums that have the totals to be kept, as (compartment, column).
    tolerance: float = TOLERANCE
    allowed: Callable[[Sequence[float], Sequence[float]], list[float]] | None = None  # From the change and the size.


class Norm(NamedTuple):
    """By column."""

    sums: list[float]
    maxima: list[float]


class Norms(NamedTuple):
    residual: Norm
    update: Norm  # The one that led here.
    change: Norm  # From the stage's base.
    size: Norm
    net: list[float]  # The sum of the residual, with its sign.
    merit: float  # The weighted residual's length, which a line search lowers.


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
        errors[p] = where(
            doubtful | cramped if form.singular_above else doubtful, larger(errors[p], abs(before[p])), errors[p]
        )
    sizes = [
        *map(abs, residual),
        *errors,
        *(abs(new - old) for new, old in zip(u, site.base, strict=True)),
        *map(abs, u),
    ]
    weighted = [each * (1 / size) for each, size in zip(residual, site.shared.scale, strict=True)]
    sums = [*sizes, *residual, summed(each * each for each in weighted)]
    return Kernel([], [site.inside(site.volume * each) for each in sums], [site.inside(each, ZERO) for each in sizes])


def norms(
    system: System, stage: Stage, u: Array, residual: Array, update: Array | None = None, before: Array | None = None
) -> Norms:
    """Return those of an iterate, with the `update` that led to it from the residual `before`. Collective."""
    count, more = len(residual), {"residual": residual, "update": update, "residual_before": before}
    found = iter(
        combined(
            system.comm, system.run(_norms, stage, u, update is not None, walls=False, more=more)[1], 5 * count + 1
        )
    )
    *sums, net = (list(islice(found, count)) for _ in range(5))
    merit = math.sqrt(next(found))
    return Norms(*(Norm(each, list(islice(found, count))) for each in sums), net, merit)  # type: ignore


class Verdict(NamedTuple):
    """The first two are the largest in any cell, over their column's largest value."""

    residual: float = math.inf
    update: float = math.inf
    excess: float = math.inf  # How many times too large the residual is.
    stalled: bool = False
    solved: bool = False


def relative(values: Sequence[float], found: Norms, stage: Stage) -> float:
    # After a fall by a factor of a million, the tolerance would lie below the old state's round-off.
    sizes = zip(values, found.size.maxima, stage.scale, strict=True)
    return max(value / max(peak, 1e-6 * scale, LEAST_SCALE) for value, peak, scale in sizes)


def judge(
    found: Norms, stage: Stage, accuracy: Accuracy, before: Verdict, exact_update: bool, balancing: int
) -> Verdict:
    """An `exact_update` has left too little of its linear system unsolved to matter. The first `balancing` columns
    are those of an open system."""
    residual, update = relative(found.residual.maxima, found, stage), relative(found.update.maxima, found, stage)
    excess = left = 0.0
    if accuracy.allowed:
        allowed = accuracy.allowed(found.change.sums, found.size.sums)
        excess, left = (max(map(float.__truediv__, norm.sums, allowed)) for norm in (found.residual, found.update))
    if accuracy.tolerance < math.inf:
        wanted = max(min(accuracy.tolerance, _OF_CHANGE * relative(found.change.maxima, found, stage)), 4 * EPS)
        sizes = zip(found.net[:balancing], found.size.sums, found.change.sums, strict=False)
        gaps = [abs(net) / (_BALANCE * (size + change) + LEAST_SCALE) for net, size, change in sizes]
        excess, left = max(excess, residual / wanted, *gaps), math.inf
    rate = update / before.update if 0 < before.update < math.inf else 1.0
    still_to_come = rate / (1 - rate) if 0 < rate < 1 else 1.0
    stalled = excess > before.excess / 2
    # Round-off in the residual excuses it only once nothing more is gained.
    settled = left * still_to_come <= 1 or (stalled and update * max(still_to_come, 1) <= TOLERANCE)
    return Verdict(residual, update, excess, stalled, excess <= 1 or (exact_update and settled))
