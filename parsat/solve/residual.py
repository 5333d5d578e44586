"""A stage's residual for one trial state, with the sizes that Newton's method is judged by."""

from typing import NamedTuple

import numpy as np

from parsat.mesh.exchange import largest, total
from parsat.runtime.compiled import kernel
from parsat.system.method import System
from parsat.terms.stage import GROSS, Evaluation

Array = np.ndarray
_VACUUM = 1e-10  # Of a species' size: below this, a residual may be all of a cell's mass.


class Sizes(NamedTuple):
    """Each is a list by column, and the same on all ranks. The first four are maxima and the others sums."""

    worst: list[float]  # Of the residual.
    peak: list[float]
    leap: list[float]  # Of the change from the stage's base.
    stray: list[float]  # Of the mass in near vacuum that the equation does not account for.
    net: list[float]  # The residual, with its sign.
    mass: list[float]
    error: list[float]
    change: list[float]
    square: list[float]  # Of the weighted residual.
    gross: list[float]  # The sizes of the rates through walls and from sources.


def residual(system: System, now: Evaluation, out: Array) -> Sizes:
    """Write the weighted residual into `out`, as (cell, unknown). Collective."""
    stage, found = now.stage, np.empty((len(Sizes._fields), now.u.shape[1]))
    with system.clock("fluxes"):
        arguments = now.u, stage.base, now.rate, system.patch.blocks.cells, stage.inertia, stage.lengths, stage.scale
        _residual(*arguments, stage.weights, out, found)
    found[-1] = now.flows[GROSS]
    return Sizes(*largest(system.comm, found[:4]).tolist(), *total(system.comm, found[4:]).tolist())


@kernel
def _residual(
    u: Array, base: Array, rate: Array, cells: Array, inertia: Array, lengths: Array, scale: Array, weights: Array,
    out: Array, found: Array,
) -> None:  # fmt: skip
    for p in range(len(scale)):
        worst = peak = leap = stray = net = mass = error = change = square = 0.0
        own_rate, weight, vacuum, heavy, length = rate[p], weights[p], _VACUUM * scale[p], inertia[p], lengths[p]
        for c in range(len(cells)):
            value, moved = abs(u[c, p]), u[c, p] - base[c, p]
            left = heavy * moved - (length * own_rate[cells[c]] if length else 0.0)
            out[c, p] = weight * left
            worst, peak, leap = max(worst, abs(left)), max(peak, value), max(leap, abs(moved))
            stray = max(stray, min(left, value) if value < vacuum else 0.0)
            net += left
            mass += value
            error += abs(left)
            change += abs(moved)
            square += (weight * left) ** 2
        found[0, p], found[1, p], found[2, p], found[3, p], found[4, p] = worst, peak, leap, stray, net
        found[5, p], found[6, p], found[7, p], found[8, p] = mass, error, change, square
