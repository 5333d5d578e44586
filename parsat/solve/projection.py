"""Keeps Newton's iterates within the bounds and, in a closed system, at the right mass.

The scheme's solution has both properties, so this changes the way to it and not the answer: a step is accepted only
when the projected state itself solves the scheme.
"""

import numpy as np

from parsat.mesh.cells import sums
from parsat.mesh.exchange import total
from parsat.runtime.compiled import kernel
from parsat.system.discretisation import Discretisation

Array = np.ndarray
_APPROACH = 0.01  # Where the entropy is singular, one update leaves at least this part of the way to a bound.
_FLUSH = 1e-100  # Tails are cut here, long before they reach the slow subnormal numbers.


def project(
    system: Discretisation,
    start: Array,
    step: Array,
    scale: Array,
    budget: Array | None,
    interior: bool = True,
    out: Array | None = None,
) -> Array:
    """Return start - step within the bounds, with the sum `budget` of each species if that is given. Collective."""
    terms, result = system.terms, np.empty_like(start) if out is None else out
    gaps = (_APPROACH * (interior and singular) for singular in (terms.singular_below, terms.singular_above))
    _clamp(start, step, system.active, tuple(_FLUSH * scale), terms.bound, *gaps, result)
    if budget is not None:
        _rescale(result, tuple(budget), total(system.comm, sums(result, terms.bound)), 1 / terms.bound)
    return result


# A tuple's length is known to the compiler, which unrolls the loops over the species.


@kernel
def _clamp(
    start: Array, step: Array, active: Array, flush: tuple, bound: float, below: float, above: float, out: Array
) -> None:
    for c in range(len(out)):
        before = after = 0.0
        for p in range(len(flush)):
            value = max(start[c, p] - step[c, p], below * start[c, p])
            out[c, p] = value if value > flush[p] and active[c] else 0.0
            before += start[c, p]
            after += out[c, p]
        top = bound - above * max(bound - before, 0.0) if above else bound
        if after > top:
            for p in range(len(flush)):
                out[c, p] *= top / after


@kernel
def _rescale(density: Array, budget: tuple, found: Array, reciprocal: float) -> None:
    """Mass is added where there is both some of the species and room, so neither bound can be crossed."""
    gain, keep = found[0], found[1]
    for p in range(len(budget)):
        have, movable = found[0, p], max(found[1, p], 1e-300)
        gain[p] = min(max((budget[p] - have) / movable, -0.5), 1.0) if abs(budget[p] - have) > 1e-15 * have else 0.0
        keep[p] = min(1.0, budget[p] / (have - movable / 2)) if gain[p] == -0.5 else 1.0
    for c in range(len(density)):
        room = 1.0
        for p in range(len(budget)):
            room -= reciprocal * density[c, p]
        for p in range(len(budget)):
            density[c, p] = keep[p] * (density[c, p] + density[c, p] * gain[p] * max(room, 0.0))
