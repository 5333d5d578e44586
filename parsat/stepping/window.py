"""The window: the box of cells that is worked on. It holds all the mass and a margin, and is shared by all ranks.

Degenerate diffusion leaves most of a grid empty. Outside the window each density is below the round-off of its largest
value, and stays as it is.
"""

import math
from functools import cached_property

import numpy as np

from parsat.formula.evaluation import evaluate
from parsat.mesh.blocks import Blocks, Box, shape_of
from parsat.mesh.exchange import Redistribution, largest, total
from parsat.runtime.compiled import kernel
from parsat.scheme.cell import FLOOR
from parsat.scheme.problem import Problem
from parsat.scheme.state import State, at_rest
from parsat.scheme.system import Stage, System
from parsat.solve.linear import Experience
from parsat.solve.newton import Newton

Array = np.ndarray
_EMPTY = 1e-16  # Of a species' largest value.
_SPILT = 1e-13  # More than this in the window's last layer would have gone further.
_OF_SUPPLY = 0.01  # A signal counts as at least this part of its supply, so that its round-off is no motion.
_WORTH = 0.85  # A window must have at most this part of the cells to pay for the move.


class Window:
    """The system and the solver on one window, and what lies beyond it. All methods are collective.

    A field on the whole grid is this rank's block of it, with the shape ([z,] [y,] x, column).

    Attributes:
        budget: The sums of the state that it was loaded with, whose totals are kept.
    """

    budget: Array

    def __init__(self, problem: Problem, box: Box, experience: Experience) -> None:
        self.system, self.box, self._experience = System(problem, box), box, experience
        self.problem, self.is_whole, self._can_shrink = problem, box == problem.grid.whole, can_shrink(problem)
        self._outside: Array | None = None  # The state on the whole grid, with 0 in the window.
        self.outside_sums, self.outside_least, self.outside_energy = np.zeros(problem.species), math.inf, 0.0

    @cached_property
    def newton(self) -> Newton:
        return Newton(self.system, self._experience)

    def load(self, whole: Array, time: float) -> tuple[Stage, State]:
        """Return the state of a field on the whole grid. What lies beyond the window is kept, in that same array."""
        system, problem, own = self.system, self.problem, self.part(whole)
        stage, state = at_rest(system, time, own)
        self.budget = state.sums
        if not self.is_whole:
            self._outside, model = self._transfer(whole, np.zeros_like(own), inward=False), problem.model
            self.outside_sums = total(system.comm, [whole[..., p].sum() for p in range(problem.species)])
            cells = problem.active_cells - system.comm.allreduce(int(system.patch.active.sum()))
            vacuum = dict(zip(model.symbols, FLOOR * np.array(state.scale), strict=True))
            energy = sum(
                evaluate(part, model.values | vacuum, sigma=sum(vacuum.values())) for part in system.form.entropies
            )
            self.outside_least = 0.0 if cells else math.inf
            self.outside_energy = float(energy * cells * problem.grid.cell_volume)
        return stage, state

    def part(self, whole: Array) -> Array:
        """Return the window's part of a field on the whole grid, as (cell, column)."""
        if self.is_whole:
            return whole.reshape(-1, whole.shape[-1])
        self._transfer(whole, part := np.empty((self.system.patch.blocks.count, whole.shape[-1])), inward=True)
        return part

    def whole(self, rows: Array) -> Array:
        """Return rows of the window on the whole grid, with the state beyond it."""
        part = self.system.patch.owned(rows)
        if self._outside is None:
            return part.reshape(*shape_of(self.problem.grid.box), -1)
        return self._transfer(self._outside.copy(), part, inward=False)

    def mass(self, state: State) -> Array:
        return (self.outside_sums + state.sizes[: self.problem.species]) * self.problem.grid.cell_volume

    def sizes(self, state: State) -> list[float]:
        """Return each column's size in L1."""
        return [
            max(size, _OF_SUPPLY * self.problem.volume * supply)
            for size, supply in zip(state.sizes, state.supply, strict=True)
        ]

    def extent(self, state: State) -> tuple[Box | None, Box | None]:
        """Return a wider window if a step has carried mass to the edge of this one, and so must be taken again.

        Then return another if the mass is about to leave this one, or fills much less of it.
        """
        if not self._can_shrink:
            return None, None
        with self.system.clock("window"):
            problem, blocks = self.problem, self.system.patch.blocks
            rows = state.u[: problem.species, : blocks.ghosted_count].reshape(-1, *blocks.ghosted_shape)[
                :, *blocks.interior
            ]
            box = occupied(problem, blocks, rows, _EMPTY * np.array(state.peaks))
            gap, fitted = clearance(problem, self.box, box), around(problem, box)
            if (
                gap == 0
                and clearance(problem, self.box, occupied(problem, blocks, rows, _SPILT * np.array(state.peaks))) == 0
            ):
                return around(problem, self.box, margin=0.25), None
            return None, fitted if gap < 2 or _cells(fitted) < _WORTH * _cells(self.box) else None

    def destroy(self) -> None:
        if "newton" in vars(self):
            vars(self).pop("newton").destroy()
        self.system.destroy()

    def _transfer(self, whole: Array, part: Array, inward: bool) -> Array:
        grid, each = self.problem.grid, slice(0, part.shape[1])
        layouts = (grid.blocks(grid.whole), self.system.patch.blocks)
        move = Redistribution(grid.comm, *([(*box, each) for box in layout.boxes] for layout in layouts))
        (move.forward if inward else move.backward)(whole, part)
        move.destroy()
        return whole


def first_box(problem: Problem, whole: Array) -> Box:
    """Return the window for a state on the whole grid. Collective."""
    grid = problem.grid
    if not can_shrink(problem):
        return grid.whole
    peaks = largest(grid.comm, [whole[..., p].max() for p in range(whole.shape[-1])])
    return around(problem, occupied(problem, grid.blocks(grid.whole), np.moveaxis(whole, -1, 0), _EMPTY * peaks))


def can_shrink(problem: Problem) -> bool:
    """Return whether vacuum stays vacuum until mass is carried into it. A radial grid has too few cells to gain."""
    spreads = any(problem.form.singular_below) or problem.model.fields or problem.model.diffusion
    return problem.closed and not (spreads or problem.grid.radial)


def occupied(problem: Problem, blocks: Blocks, density: Array, threshold: Array) -> Box:
    """Return the least box that holds every density above its species' threshold. Species come first. Collective."""
    dimension, found = len(blocks.shape), np.full((2, 3), -np.inf)
    _extent(density[:, *(None,) * (3 - dimension)], threshold, found)
    corner = np.array([part.start for part in blocks.box])
    low, high = largest(problem.grid.comm, found[:, 3 - dimension :] + [-corner, corner])
    if not np.isfinite(low).all():
        return tuple(slice((part.start + part.stop) // 2, (part.start + part.stop) // 2 + 1) for part in blocks.whole)
    return tuple(slice(int(-start), int(last) + 1) for start, last in zip(low, high, strict=True))


def around(problem: Problem, box: Box, margin: float = 1 / 50) -> Box:
    """Return a window round `box`, with a margin of that part of its size and a few cells."""
    grid, window = problem.grid, []
    for part, axis, ranks in zip(box, grid.axes[::-1], grid.processes[::-1], strict=True):
        size = part.stop - part.start
        extra = max(3 + round(size * margin), ranks * problem.order)  # No rank may be left without cells.
        start, stop = part.start - extra, part.stop + extra
        wraps = axis.periodic and (start < 0 or stop > axis.cells)
        window.append(slice(0, axis.cells) if wraps else slice(max(start, 0), min(stop, axis.cells)))
    return tuple(window) if _cells(tuple(window)) < _WORTH * _cells(grid.whole) else grid.whole


def clearance(problem: Problem, window: Box, box: Box) -> float:
    """Return the fewest empty layers between `box` and a side of the window that is not a wall."""
    gaps = [math.inf]
    for outer, inner, axis in zip(window, box, problem.grid.axes[::-1], strict=True):
        cut_open = axis.periodic and outer != slice(0, axis.cells)
        gaps += [inner.start - outer.start] * (outer.start > 0 or cut_open)
        gaps += [outer.stop - inner.stop] * (outer.stop < axis.cells or cut_open)
    return min(gaps)


def _cells(box: Box) -> int:
    return math.prod(shape_of(box))


@kernel
def _extent(density: Array, threshold: Array, out: Array) -> None:
    """Raise out[0] to minus the least index on each axis, and out[1] to the largest."""
    for p in range(len(density)):
        for k in range(density.shape[1]):
            for j in range(density.shape[2]):
                line, first, last = density[p, k, j], 0, density.shape[3] - 1
                while first <= last and not line[first] > threshold[p]:
                    first += 1
                while first < last and not line[last] > threshold[p]:
                    last -= 1
                if first <= last:
                    out[0, 0], out[0, 1], out[0, 2] = max(out[0, 0], -k), max(out[0, 1], -j), max(out[0, 2], -first)
                    out[1, 0], out[1, 1], out[1, 2] = max(out[1, 0], k), max(out[1, 1], j), max(out[1, 2], last)
