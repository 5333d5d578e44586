"""The compiled loops over a rank's own cells. `cells` says where each lies in a ghosted field."""

import math

import numpy as np

from parsat.runtime.compiled import kernel, scratch

Array = np.ndarray
_RUN = 128  # Sums are taken in runs of this length. One long sum would lose more than the mass may drift.


@kernel
def gather(ghosted: Array, cells: Array, out: Array) -> Array:
    """Copy (species, ghosted cell) to (cell, species)."""
    for p in range(len(ghosted)):
        row = ghosted[p]
        for c in range(len(cells)):
            out[c, p] = row[cells[c]]
    return out


def sums(density: Array, bound: float = math.inf) -> Array:
    """Return each species' sum, and that sum weighted by the part of `bound` that is still free."""
    species = density.shape[1]
    return _sums((0,) * species, density.ravel(), 1 / bound, np.zeros((2, species)))


@kernel
def _sums(species: tuple, density: Array, reciprocal: float, out: Array) -> Array:
    size, at = len(species), np.uint64
    plain, weighted, lost = scratch(species), scratch(species), scratch(species)
    for p in range(size):
        lost[p] = 0.0
    for start in range(0, len(density) // size, _RUN):
        for p in range(size):
            plain[p], weighted[p] = -lost[p], 0.0
        for c in range(start, min(start + _RUN, len(density) // size)):
            room = 1.0
            for p in range(size):
                room -= reciprocal * density[at(c * size + p)]
            for p in range(size):
                plain[p] += density[at(c * size + p)]
                weighted[p] += density[at(c * size + p)] * max(room, 0.0)
        for p in range(size):
            before = out[0, p]
            out[0, p] += plain[p]
            out[1, p] += weighted[p]
            lost[p] = (out[0, p] - before) - plain[p]  # Kahan's compensation.
    return out


@kernel
def extremes(density: Array, active: Array, out: Array) -> Array:
    """Set `out` to minus the least density, the largest total, and each species' largest value."""
    least, most = np.inf, 0.0
    for c in range(len(density)):
        if active[c]:
            sigma = 0.0
            for p in range(density.shape[1]):
                sigma += density[c, p]
                least = min(least, density[c, p])
                out[2 + p] = max(out[2 + p], density[c, p])
            most = max(most, sigma)
    out[0], out[1] = -least, most
    return out


@kernel
def energy(
    density: Array, entropy: Array, xi: Array, potential: Array, convolved: Array, cells: Array, active: Array
) -> tuple[float, float]:
    """Return the sum of H + rho (V + W * rho / 2), and of the sizes of its terms. An empty V or W * rho is 0."""
    result = size = lost = 0.0
    for c in range(len(cells)):
        if active[c]:
            term = entropy[cells[c]]
            size += abs(term)
            for p in range(density.shape[1]):
                field = (potential[c, p] if len(potential) else 0.0) + (convolved[c, p] / 2 if len(convolved) else 0.0)
                term += density[c, p] * field
                size += density[c, p] * (abs(field) + abs(xi[p, cells[c]]))
            term -= lost
            before, result = result, result + term
            lost = (result - before) - term
    return result, size
