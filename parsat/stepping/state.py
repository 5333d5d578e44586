"""A state on the current window, with the numbers that describe it."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from parsat.mesh import cells
from parsat.mesh.exchange import largest, total
from parsat.solve.newton import LEAST_SCALE
from parsat.system.discretisation import Discretisation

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

    @property
    def scale(self) -> Array:
        return scale_of(self.peaks)


def scale_of(peaks: Array) -> Array:
    """Return each species' size as a power of 2, which seldom changes. An empty one borrows that of the others."""
    sizes = peaks.tolist()
    return _powers_of_two(tuple(math.frexp(0.7 * max(size or max(sizes) or 1.0, LEAST_SCALE))[1] for size in sizes))


@lru_cache(maxsize=8)
def _powers_of_two(exponents: tuple[int, ...]) -> Array:
    return np.ldexp(1.0, exponents)


def extremes(system: Discretisation, density: Array) -> tuple[float, float, Array]:
    """Return the least density, the largest total, and each species' largest value. Collective."""
    found = largest(system.comm, cells.extremes(density, system.active, np.zeros(2 + density.shape[1])))
    return 0.0 - float(found[0]), float(found[1]), found[2:]


def measure(system: Discretisation, time: float, convolved: Array | None, dt: float) -> State:
    """Return the state that the discretisation last evaluated, at the end of a step `dt`. Collective."""
    with system.terms.clock("diagnostics"):
        density = system.density
        found = np.zeros((4, max(3, density.shape[1])))
        by_species = found[1:, : density.shape[1]]
        found[0, :3] = *system.energy_parts(convolved), system.dissipation()
        by_species[0] = cells.sums(density)[0]
        if dt and not system.terms.closed:
            by_species[1:] = system.flows[:2] * (dt * system.terms.grid.cell_volume)
        found[:] = total(system.comm, found)
        energy, size, dissipation = map(float, found[0, :3])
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
