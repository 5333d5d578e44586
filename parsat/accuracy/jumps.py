"""Initial data and masks that jump within a cell. Each grid moves such a jump to one of its faces, by chance.

Grids then differ with no trend, or all make the same error and agree. Many points in each cell show where it lies.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from parsat.errors import InputError
from parsat.measures.domain import Array, Domain
from parsat.measures.state import domain_of
from parsat.mesh.grid import Grid
from parsat.model.data import data_symbols
from parsat.model.entries import is_function
from parsat.runtime.parallel import collectively
from parsat.sampling.values import sample

# Korobov's lattices in a cell, as (points, multiplier). With n points, each nth of each side has one.
ROUGH, FINE = (17, 5), (127, 29)
_JUMP = 0.25  # Of the data's range. The foot of a slope that just reaches into a cell looks like a smaller jump.
_ROUND_OFF = 1e-6  # Of the value. The variance of a smaller spread is lost.
_TWO_VALUED = 0.75  # Of Bhatia and Davis's bound on the variance. A jump reaches the bound, and a slope a third of it.


class FineData:
    """A simulation's initial data at many points of each cell. Making one is collective.

    Attributes:
        masses: Of each species, within the true edge of the mask. NaN for data that are known only on cells.
        jumps: Whether they jump within some cell.
        initial: The initial data, with those means as the species, for this grid alone.
    """

    def __init__(self, simulation: Any, initial: Any, time: float, lattice: tuple[int, int]) -> None:
        self._points, self._multiplier = lattice
        self._model, self._grid, self._time = simulation.model, simulation.grid, time
        domain, self.initial = domain_of(simulation), self._model.initial_data(initial)
        self.masses, self.jumps = np.full(len(self._model.species), np.nan), False
        for p, name in enumerate(self._model.species):
            if not _is_pointwise(entry := self.initial[name]):
                continue
            try:
                with collectively(self._grid.comm):
                    means, mass, jumps = self._surveyed(entry, domain)
            except InputError:  # A formula need have no value away from the centres.
                continue
            self.masses[p], self.initial[name] = self._grid.comm.allreduce(mass), self._function_of(means)
            self.jumps |= domain.largest(jumps) > _JUMP * (domain.largest(means) + domain.largest(-means))

    def _surveyed(self, entry: Any, domain: Domain) -> tuple[Array, float, Array]:
        """Return each cell's mean, this rank's mass, and the height of any jump in each cell. Not collective."""
        centre = low = high = self._sampled(entry, self._grid, domain.inside)
        means, squares, mass = np.zeros(centre.shape), np.zeros(centre.shape), 0.0
        for grid, inside in self._lattice(domain.inside):
            values = self._sampled(entry, grid, inside)
            weight = self._weight(grid)
            mass += (values * weight * domain.volumes).sum()
            values = np.where(inside, values, centre)
            means += values * weight
            squares += values**2 * weight
            low, high = np.minimum(low, values), np.maximum(high, values)
        is_jump = squares - means**2 > _TWO_VALUED * (high - means) * (means - low)
        return means, mass, (high - low) * (is_jump & (high - low > _ROUND_OFF * high))

    def _weight(self, shifted: Grid) -> Array | float:
        """Return the share of its cell that a point of the lattice stands for."""
        if not shifted.radial:
            return 1 / self._points
        (axis,), (part,), power = self._grid.axes, shifted.box, shifted.dimension - 1
        radii = axis.centres[part] + axis.spacing * ((np.arange(self._points)[:, None] + 0.5) / self._points - 0.5)
        return shifted.axes[0].centres[part] ** power / (radii**power).sum(axis=0)

    def _sampled(self, entry: Any, grid: Grid, inside: Array | None) -> Array:
        return sample(entry, grid, grid.box, self._model.values, what="initial", time=self._time, inside=inside)

    def _lattice(self, inside: Array) -> Iterator[tuple[Grid, Array]]:
        """Yield the grid with its centres on each point of the lattice, and which of those are in the domain."""
        mask = None if self._grid.mask is None else self._model.of_position(self._grid.mask, "mask")
        for point in range(self._points):
            grid, axes = copy.copy(self._grid), []  # No new grid could start below r = 0.
            for power, axis in enumerate(self._grid.axes):
                shift = axis.spacing * ((point * self._multiplier**power / self._points + 0.5) % 1 - 0.5)
                axes.append(replace(axis, low=axis.low + shift, high=axis.high + shift))
            grid.axes = tuple(axes)
            yield grid, self._sampled(mask, grid, None) != 0 if _is_pointwise(mask) else inside

    def _function_of(self, block: Array) -> Any:
        """Return this rank's cells as a function of position, since an array would have to hold all the ranks'."""

        def function(*position: Array) -> Array:
            axes = zip(position[::-1], self._grid.axes[::-1], self._grid.box, strict=True)
            return block[tuple(((x - axis.low) // axis.spacing).astype(int) - part.start for x, axis, part in axes)]

        return function


def _is_pointwise(entry: Any) -> bool:
    return is_function(entry) or (isinstance(entry, sympy.Expr) and not data_symbols([entry]))
