"""The compiled loops over a rank's own cells. `cells` says where each lies in a ghosted field."""

import math

import numpy as np

from parsat.space.compiled import kernel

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
    return _sums(density, 1 / bound, np.zeros((2, density.shape[1])))


@kernel
def _sums(density: Array, reciprocal: float, out: Array) -> Array:
    for p in range(density.shape[1]):
        lost = 0.0
        for start in range(0, len(density), _RUN):
            run, plain, weighted = density[start : start + _RUN], -lost, 0.0
            for c in range(len(run)):
                room = 1.0
                for q in range(run.shape[1]):
                    room -= reciprocal * run[c, q]
                plain += run[c, p]
                weighted += run[c, p] * max(room, 0.0)
            before = out[0, p]
            out[0, p] += plain
            out[1, p] += weighted
            lost = (out[0, p] - before) - plain  # Kahan's compensation.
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
