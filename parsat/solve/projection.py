"""Keeps Newton's iterates within the bounds and, in a closed system, at the right mass.

The scheme's solution has both properties, so this changes the way to it and not the answer: a step is accepted only
when the projected state itself solves the scheme.
"""

import numpy as np

from parsat.mesh.exchange import total
from parsat.runtime.compiled import kernel, scratch
from parsat.system.method import System

Array = np.ndarray
_APPROACH = 0.01  # Where the entropy is singular, one update leaves at least this part of the way to a bound.
_FLUSH = 1e-100  # Tails are cut here, long before they reach the slow subnormal numbers.
_MOST_TAKEN = 0.5  # Of a cell's movable mass, so that restoring the sum empties none.


def project(
    system: System, start: Array, step: Array, scale: Array, budget: Array | None, interior: bool = True
) -> Array:
    """Return start - step within the bounds, with the sums `budget` if those are given. Collective.

    An iterate is `interior`: it keeps its distance from a singular bound, and what a species lacks of 0 is taken from
    the others in its cell. Otherwise the total would get a spike there, whose pressure throws Newton far off.
    """
    equation, result = system.equation, np.empty_like(start)
    gaps = (_APPROACH * (interior and singular) for singular in (equation.singular_below, equation.singular_above))
    flush = tuple((_FLUSH * scale[: equation.species]).tolist())
    _clamp(start, step, system.patch.active, flush, equation.bound, *gaps, interior, result)
    if budget is not None:
        restore(system, result, budget)
    return result


def restore(system: System, u: Array, budget: Array, moved: Array | None = None) -> bool:
    """Give each species in each compartment its sum, in place, and return whether that could be done. Collective.

    Mass is added or taken where there is both some of the species and room, so neither bound can be crossed. With
    `moved`, no cell changes by more than that, which leaves alone whatever is at rest.
    """
    patch = system.patch
    layout = ((0,) * system.equation.species, u, u if moved is None else moved, patch.runs, 1 / system.equation.bound)
    _movable(*layout, own := np.zeros((3, *budget.shape)))
    return bool(_rescale(*layout, budget, total(system.comm, own[:2])))


# A tuple's length is known to the compiler, which unrolls the loops over the species.


@kernel
def _clamp(
    start: Array,
    step: Array,
    active: Array,
    flush: tuple,
    bound: float,
    below: float,
    above: float,
    interior: bool,
    out: Array,
) -> None:
    for c in range(len(out)):
        before = after = wanted = 0.0
        for p in range(len(flush)):
            value = max(start[c, p] - step[c, p], below * start[c, p])
            out[c, p] = value if value > flush[p] and active[c] else 0.0
            before += start[c, p]
            wanted += start[c, p] - step[c, p]
            after += out[c, p]
        top = bound - above * max(bound - before, 0.0) if above else bound
        if interior and after > wanted:
            top = min(top, max(wanted, below * before))
        if after > top:
            for p in range(len(flush)):
                out[c, p] *= top / after
        for p in range(len(flush), out.shape[1]):
            out[c, p] = start[c, p] - step[c, p] if active[c] else 0.0


@kernel
def _movable(species: tuple, u: Array, moved: Array, runs: Array, reciprocal: float, out: Array) -> None:
    """Set `out` to the sums, the sums of what can be moved, and Kahan's compensation of the first."""
    at, plain, movable = np.uint64, scratch(species), scratch(species)
    for run in range(len(runs)):
        label = runs[run, 2]
        for p in range(len(species)):
            plain[p], movable[p] = -out[2, label, p], 0.0
        for c in range(runs[run, 0], runs[run, 1]):
            room = 1.0
            for p in range(len(species)):
                room -= reciprocal * u[at(c), p]
            for p in range(len(species)):
                plain[p] += u[at(c), p]
                movable[p] += min(u[at(c), p] * max(room, 0.0), abs(moved[at(c), p]))
        for p in range(len(species)):
            before = out[0, label, p]
            out[0, label, p] += plain[p]
            out[1, label, p] += movable[p]
            out[2, label, p] = (out[0, label, p] - before) - plain[p]


@kernel
def _rescale(
    species: tuple, u: Array, moved: Array, runs: Array, reciprocal: float, budget: Array, found: Array
) -> bool:
    """If too little can be moved, a surplus is taken from every cell in proportion, and a lack remains."""
    at, gain, keep, met, needed = np.uint64, found[0], found[1], True, False
    for label in range(len(budget)):
        for p in range(len(species)):
            have, movable = found[0, label, p], max(found[1, label, p], 1e-300)
            lack = budget[label, p] - have
            part = lack / movable if abs(lack) > 1e-15 * have else 0.0
            met &= -_MOST_TAKEN <= part <= 1
            needed |= part != 0
            gain[label, p] = min(max(part, -_MOST_TAKEN), 1.0)
            keep[label, p] = (
                max(budget[label, p], 0.0) / (have - _MOST_TAKEN * movable) if part < -_MOST_TAKEN and have else 1.0
            )
    gains, keeps = scratch(species), scratch(species)
    for run in range(len(runs) if needed else 0):
        for p in range(len(species)):
            gains[p], keeps[p] = gain[runs[run, 2], p], keep[runs[run, 2], p]
        for c in range(runs[run, 0], runs[run, 1]):
            room = 1.0
            for p in range(len(species)):
                room -= reciprocal * u[at(c), p]
            for p in range(len(species)):
                value = u[at(c), p]
                u[at(c), p] = keeps[p] * (value + gains[p] * min(value * max(room, 0.0), abs(moved[at(c), p])))
    return met
