"""Initial data, masks and terms that jump within a cell. Each grid moves such a jump to one of its faces, by chance.

Grids then differ with no trend, or all make the same error and agree. Many points in each cell show where it lies.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import sympy

from parsat.errors import InputError
from parsat.formula.functions import DIMENSION, R, X, Y, Z, at_most, below, floor, noise, signum
from parsat.measures.domain import Array, Box, Domain
from parsat.measures.state import domain_of
from parsat.mesh.grid import Grid
from parsat.model.data import data_symbols
from parsat.model.entries import is_function
from parsat.runtime.parallel import collectively
from parsat.sampling.values import sample

# Korobov's lattices in a cell, as (points, multiplier). With n points, each nth of each side has one.
_ROUGH, _FINE = (17, 5), (127, 29)
_STEPS = (below, at_most, signum, floor)
_JUMP = 0.25  # Of the data's range. The foot of a slope that just reaches into a cell looks like a smaller jump.
_ROUND_OFF = 1e-6  # Of the value. The variance of a smaller spread is lost.
_TWO_VALUED = 0.75  # Of Bhatia and Davis's bound on the variance. A jump reaches the bound, and a slope a third of it.


class FineData:
    """A simulation's initial data at many points of each cell. Making one is collective.

    With `closely`, the part of the grid that holds the jumps is gone over again with many more points.

    Attributes:
        masses: Of each species, within the true edge of the mask. NaN for data that are known only on cells.
        jumps: Whether they jump within some cell.
        initial: The initial data, with those means as the species, for this grid alone.
    """

    def __init__(self, simulation: Any, initial: Any, time: float, closely: bool = False) -> None:
        self._model, self._grid, self._time = simulation.model, simulation.grid, time
        domain, self.initial = domain_of(simulation), self._model.initial_data(initial)
        self.masses, self.jumps = np.full(len(self._model.species), np.nan), False
        for p, name in enumerate(self._model.species):
            if not _is_pointwise(entry := self.initial[name]):
                continue
            try:
                with collectively(self._grid.comm):
                    means, masses, jumps = self._surveyed(entry, domain, _ROUGH)
                if closely:
                    part = _round(domain, jumps > 0)
                    with collectively(self._grid.comm):
                        if means[part].size:
                            means[part], masses[part], _ = self._surveyed(entry, _within(domain, part), _FINE)
            except InputError:  # A formula need have no value away from the centres.
                continue
            self.masses[p], self.initial[name] = self._grid.comm.allreduce(masses.sum()), self._function_of(means)
            self.jumps |= domain.largest(jumps) > _JUMP * (domain.largest(means) + domain.largest(-means))

    def _surveyed(self, entry: Any, domain: Domain, lattice: tuple[int, int]) -> tuple[Array, Array, Array]:
        """Return each cell's mean, its mass, and the height of any jump in it. Not collective."""
        centre = low = high = self._sampled(entry, self._grid, domain.box, domain.inside)
        means, squares, masses = np.zeros((3, *centre.shape))
        for grid, inside in self._lattice(domain, *lattice):
            values = self._sampled(entry, grid, domain.box, inside)
            weight = self._weight(grid, domain.box, lattice[0])
            masses += values * weight * domain.volumes
            values = np.where(inside, values, centre)
            means += values * weight
            squares += values**2 * weight
            low, high = np.minimum(low, values), np.maximum(high, values)
        is_jump = squares - means**2 > _TWO_VALUED * (high - means) * (means - low)
        return means, masses, (high - low) * (is_jump & (high - low > _ROUND_OFF * high))

    def _weight(self, shifted: Grid, box: Box, points: int) -> Array | float:
        """Return the share of its cell that a point of the lattice stands for."""
        if not shifted.radial:
            return 1 / points
        (axis,), (part,), power = self._grid.axes, box, shifted.dimension - 1
        radii = axis.centres[part] + axis.spacing * ((np.arange(points)[:, None] + 0.5) / points - 0.5)
        return shifted.axes[0].centres[part] ** power / (radii**power).sum(axis=0)

    def _sampled(self, entry: Any, grid: Grid, box: Box, inside: Array | None) -> Array:
        return sample(entry, grid, box, self._model.values, what="initial", time=self._time, inside=inside)

    def _lattice(self, domain: Domain, points: int, multiplier: int) -> Iterator[tuple[Grid, Array]]:
        """Yield the grid with its centres on each point of the lattice, and which of those are in the domain."""
        mask = None if self._grid.mask is None else self._model.of_position(self._grid.mask, "mask")
        for grid in _shifted(self._grid, points, multiplier):
            yield grid, self._sampled(mask, grid, domain.box, None) != 0 if _is_pointwise(mask) else domain.inside

    def _function_of(self, block: Array) -> Any:
        """Return this rank's cells as a function of position, since an array would have to hold all the ranks'."""

        def function(*position: Array) -> Array:
            axes = zip(position[::-1], self._grid.axes[::-1], self._grid.box, strict=True)
            return block[tuple(((x - axis.low) // axis.spacing).astype(int) - part.start for x, axis, part in axes)]

        return function


class Edges:
    """The places at which a simulation's terms, walls or mask jump: those of its conditions on the position alone."""

    def __init__(self, simulation: Any) -> None:
        model, mask = simulation.model, simulation.grid.mask
        formulas = [formula for _, formula, _ in simulation.evolution.problem.formulas()]
        formulas += [] if mask is None else [model.of_position(mask, "mask")]
        steps = {part for each in formulas if isinstance(each, sympy.Expr) for part in each.atoms(*_STEPS)}
        known, self._values = {X, Y, Z, R, DIMENSION, *model.values}, model.values
        steps = {part for part in steps if part.free_symbols <= known and _is_pointwise(part) and not part.has(noise)}
        self._conditions = sorted((part for part in steps if part.has(X, Y, Z, R)), key=str)

    def misplaced(self, grid: Grid) -> Array:
        """Return the volume that the cells' centres add to each condition's region, and its moments. Collective."""
        domain, found = Domain.of_grid(grid, None), []
        weights = [1.0, *((domain.positions[axis.name] - axis.low) / (axis.high - axis.low) for axis in grid.axes)]
        lattice = _FINE if len(grid.axes) == 1 else _ROUGH
        for condition in self._conditions:
            on = partial(sample, condition, box=grid.box, values=self._values, what="a condition")
            try:
                with collectively(grid.comm):
                    excess = on(grid) - sum(map(on, _shifted(grid, *lattice))) / lattice[0]
            except InputError:  # It need have no value outside the domain.
                excess = np.zeros(domain.inside.shape)
            found += [domain.integral(excess * weight) / domain.integral(1.0) for weight in weights]
        return np.round(found, 12)  # So that no choice hangs on the order of the sums.


def _shifted(grid: Grid, points: int, multiplier: int) -> Iterator[Grid]:
    """Yield the grid with its centres on each point of a lattice."""
    for point in range(points):
        moved, axes = copy.copy(grid), []  # No new grid could start below r = 0.
        for power, axis in enumerate(grid.axes):
            shift = axis.spacing * ((point * multiplier**power / points + 0.5) % 1 - 0.5)
            axes.append(replace(axis, low=axis.low + shift, high=axis.high + shift))
        moved.axes = tuple(axes)
        yield moved


def _round(domain: Domain, marked: Array) -> Box:
    """Return this rank's part, in its own indices, of the box round the marked cells' neighbours. Collective."""
    part = []
    for numbers, own in zip(np.ix_(*domain.indices), domain.box, strict=True):
        first, last = (sign * domain.largest(np.where(marked, sign * numbers, -np.inf)) for sign in (-1, 1))
        part.append(slice(*(int(np.clip(end, own.start, own.stop)) - own.start for end in (first - 1, last + 2))))
    return tuple(part)


def _within(domain: Domain, part: Box) -> Domain:
    box = tuple(slice(own.start + cut.start, own.start + cut.stop) for own, cut in zip(domain.box, part, strict=True))
    return replace(domain, box=box, inside=domain.inside[part])


def _is_pointwise(entry: Any) -> bool:
    return is_function(entry) or (isinstance(entry, sympy.Expr) and not data_symbols([entry]))
