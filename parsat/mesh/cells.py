"""The compiled loops over a rank's own cells. `cells` says where each lies in a ghosted field.

A tuple's length is known to the compiler, so a tuple with an item for each column unrolls the loops over them.
Results go into `out`, since returning an array costs more than a small grid's whole loop.
"""

import numpy as np

from parsat.runtime.compiled import kernel, scratch

Array = np.ndarray


@kernel
def gather(ghosted: Array, cells: Array, out: Array) -> None:
    for p in range(len(ghosted)):
        row = ghosted[p]
        for c in range(len(cells)):
            out[c, p] = row[cells[c]]


@kernel
def transpose(by_cell: Array, out: Array) -> None:
    for p in range(by_cell.shape[1]):
        for i in range(len(by_cell)):
            out[p, i] = by_cell[i, p]


@kernel
def add_transposed(by_cell: Array, factor: float, out: Array) -> None:
    for p in range(by_cell.shape[1]):
        for i in range(len(by_cell)):
            out[p, i] += factor * by_cell[i, p]


@kernel
def add_at(values: Array, factor: float, places: Array, ghosted: Array, tally: Array, sizes: Array) -> None:
    """Add factor * values[column, k] at places[k]. Add their sum to `tally`, and that of their sizes to `sizes`."""
    for p in range(len(values)):
        net = gross = lost = 0.0
        for k in range(len(places)):
            value = factor * values[p, k]
            ghosted[p, places[k]] += value
            gross += abs(value)
            before, net = net, net + (value - lost)
            lost = (net - before) - (value - lost)  # Kahan's compensation.
        tally[p] += net
        sizes[p] += gross


@kernel
def sums(columns: tuple, flat: Array, runs: Array, out: Array) -> None:
    """Add each column's sums to out[0, compartment]. out[1] holds Kahan's compensation."""
    size, at, part = len(columns), np.uint64, scratch(columns)
    for run in range(len(runs)):
        label = runs[run, 2]
        for p in range(size):
            part[p] = -out[1, label, p]
        for c in range(runs[run, 0], runs[run, 1]):
            for p in range(size):
                part[p] += flat[at(c * size + p)]
        for p in range(size):
            before = out[0, label, p]
            out[0, label, p] += part[p]
            out[1, label, p] = (out[0, label, p] - before) - part[p]


@kernel
def products(first: Array, second: Array, runs: Array) -> tuple[float, float]:
    """Return the sum of first * second over the columns of `second`, and that of the products' sizes."""
    result = size = lost = 0.0
    for run in range(len(runs)):
        part = -lost
        for p in range(second.shape[1]):
            for c in range(runs[run, 0], runs[run, 1]):
                product = first[np.uint64(c), p] * second[np.uint64(c), p]
                part += product
                size += abs(product)
        before, result = result, result + part
        lost = (result - before) - part
    return result, size


@kernel
def extremes(species: tuple, u: Array, runs: Array, out: Array) -> None:
    """Set `out` to minus the least density, the largest total, and each column's largest size."""
    least, most, peaks = np.inf, 0.0, scratch(species)
    for p in range(len(species)):
        peaks[p] = 0.0
    for run in range(len(runs)):
        for c in range(runs[run, 0], runs[run, 1]):
            sigma = 0.0
            for p in range(len(species)):
                value = u[np.uint64(c), p]
                sigma += value
                least, peaks[p] = min(least, value), max(peaks[p], value)
            most = max(most, sigma)
            for p in range(len(species), u.shape[1]):
                out[2 + p] = max(out[2 + p], abs(u[c, p]))
    for p in range(len(species)):
        out[2 + p] = peaks[p]
    out[0], out[1] = -least, most
