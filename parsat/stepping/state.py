"""A state on the current window, with the numbers that describe it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parsat.space.compiled import kernel
from parsat.space.discretisation import Discretisation
from parsat.space.exchange import largest, total
from parsat.stepping.newton import LEAST_SCALE
from parsat.stepping.projection import sums

Array = np.ndarray


@dataclass
class State:
    """`density` and `convolved` are this rank's. The rest is the same on every rank."""

    time: float
    density: Array
    convolved: Array | None
    energy: float
    energy_size: float  # The energy's round-off is relative to this.
    dissipation: float
    sums: Array  # Of each species over the cells.
    flows: Array  # The mass that came through the walls, and from sources, in the step that led here.
    least: float
    most: float  # The largest total.
    peaks: Array

    @cached_property
    def scale(self) -> Array:
        return scale_of(self.peaks)


def scale_of(peaks: Array) -> Array:
    """Return each species' typical size, as a power of 2 that seldom changes. An empty one borrows that of the others."""
    sizes = np.maximum(np.where(peaks > 0, peaks, peaks.max() or 1.0), LEAST_SCALE)
    return np.ldexp(1.0, np.frexp(sizes * 0.7)[1])


def extremes(system: Discretisation, density: Array) -> tuple[float, float, Array]:
    """Return the least density, the largest total, and each species' largest value. Collective."""
    found = np.zeros(2 + density.shape[1])
    _extremes(density, system.active, found)
    found = largest(system.comm, found)
    return 0.0 - float(found[0]), float(found[1]), found[2:]


def measure(system: Discretisation, time: float, convolved: Array | None, dt: float) -> State:
    """Return the state that the discretisation last evaluated, at the end of a step `dt`. Collective."""
    with system.terms.clock("diagnostics"):
        density = system.density
        flows = system.flows[:2].ravel() * (dt * system.terms.grid.cell_volume)
        found = total(system.comm, [*system.energy_parts(convolved), system.dissipation(), *sums(density)[0], *flows])
        energy, size, dissipation = map(float, found[:3])
        by_species = found[3:].reshape(3, -1)
        return State(
            time,
            density,
            convolved,
            energy,
            size,
            dissipation,
            by_species[0],
            by_species[1:],
            *extremes(system, density),
        )


def at_rest(system: Discretisation, time: float, density: Array, scale: Array | None = None) -> State:
    """Evaluate a state by itself, as if it were both ends of a step. Collective."""
    convolved = system.convolve(density)
    system.begin(time, density, convolved, scale_of(extremes(system, density)[2]) if scale is None else scale)
    system.evaluate(density, convolved)
    return measure(system, time, convolved, 0.0)


def rate_of(system: Discretisation, state: State, time: float) -> Array:
    """Return d density / dt in a state, with potentials, sources and walls as at `time`. Collective."""
    system.begin(time, state.density, state.convolved, state.scale)
    system.evaluate(state.density, state.convolved)
    return system.owned(system.rate)


@kernel
def _extremes(density: Array, active: Array, out: Array) -> None:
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
