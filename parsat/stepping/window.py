"""The window: the box of cells that is worked on. It holds all the mass and a margin, and is shared by all ranks.

Degenerate diffusion leaves most of a grid empty. Outside the window each density is below the round-off of its largest
value, and stays as it is.
"""

import math
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from parsat.mesh.blocks import Blocks, Box, shape_of
from parsat.mesh.exchange import Redistribution, largest, total
from parsat.runtime.compiled import kernel
from parsat.solve.linear import Experience
from parsat.solve.newton import Newton
from parsat.system.equation import Equation
from parsat.system.method import System
from parsat.system.state import State, extremes, measure, scale_of
from parsat.terms.entropy import Entropy
from parsat.terms.stage import Evaluation

Array = np.ndarray
_EMPTY = 1e-16  # Of a species' largest value.
_SPILT = 1e-13  # More than this in the window's last layer would have gone further.
_OF_REACH = 0.01  # A signal counts as at least this part of its reach, so that its round-off is no motion.
_WORTH = 0.85  # A window must have at most this part of the cells to pay for the move.


class Window:
    """The system and the solver on one window, and what lies beyond it. All methods are collective.

    A field on the whole grid is this rank's block of it, with the shape ([z,] [y,] x, column).
    """

    def __init__(self, equation: Equation, box: Box, experience: Experience) -> None:
        self.system, self.box, self._experience = System(equation, box), box, experience
        self.equation, self.is_whole = equation, box == equation.grid.whole
        self._extents: WeakKeyDictionary[State, dict[float, Box]] = WeakKeyDictionary()
        self._outside: Array | None = None  # The state on the whole grid, with 0 in the window.
        self.outside_sums, self.outside_least, self.outside_energy = np.zeros(equation.species), math.inf, 0.0

    @cached_property
    def newton(self) -> Newton:
        return Newton(self.system, self._experience)

    def load(self, whole: Array, time: float) -> tuple[State, Evaluation]:
        """Return the state of a field on the whole grid. What lies beyond the window is kept, in that same array."""
        system, equation, u = self.system, self.equation, self.part(whole)
        now = system.at_rest(time, u, scale_of(extremes(system, u)[2]))
        if not self.is_whole:
            self._outside = self._transfer(whole, np.zeros_like(u), inward=False)
            self.outside_sums = total(system.comm, whole.reshape(-1, u.shape[1]).sum(axis=0))
            cells = equation.problem.active_cells - system.comm.allreduce(int(system.patch.active.sum()))
            vacuum = np.zeros((u.shape[1], 1)), now.stage.floor
            energy = sum(term.local.value(*vacuum)[0, 0] for term in system.terms if isinstance(term, Entropy))
            self.outside_least = 0.0 if cells else math.inf
            self.outside_energy = float(energy * cells * equation.grid.cell_volume)
        return measure(system, now), now

    def part(self, whole: Array) -> Array:
        part = np.empty((self.system.patch.blocks.count, whole.shape[-1]))
        self._transfer(whole, part, inward=True)
        return part

    def whole(self, part: Array, outside: bool = True) -> Array:
        """Return a field of the window on the whole grid: with the state beyond it if `outside`, or else with 0."""
        shape = (*shape_of(self.equation.grid.box), part.shape[1])
        if self._outside is None:
            return part.reshape(shape).copy()
        return self._transfer(self._outside.copy() if outside else np.zeros(shape), part, inward=False)

    def budget(self, state: State, mass: Array) -> Array | None:
        """Return the sums, by compartment, that give each species this mass. An open system has none."""
        if not self.equation.closed:
            return None
        wanted = mass / self.equation.grid.cell_volume - self.outside_sums
        return state.sums / np.maximum(state.sums.sum(axis=0), 1e-300) * wanted

    def mass(self, state: State) -> Array:
        return (state.sums.sum(axis=0) + self.outside_sums) * self.equation.grid.cell_volume

    def sizes(self, state: State) -> list[float]:
        """Return the sum over the window of each column's size."""
        sizes, species = state.sums.sum(axis=0), self.equation.species
        if self.equation.columns > species:
            least = _OF_REACH * self.equation.problem.active_cells * np.broadcast_to(state.reach, state.peaks.shape)
            sizes = [*sizes, *np.maximum(total(self.system.comm, np.abs(state.u).sum(axis=0)), least)[species:]]
        return [float(size) for size in sizes]

    def outrun(self, state: State) -> Box | None:
        """Return a wider window if a step has carried mass to the edge of this one."""
        boxes = (self._occupied(state, level) for level in (_EMPTY, _SPILT))  # The first is needed in any case.
        if self.is_whole or any(clearance(self.equation, self.box, box) > 0 for box in boxes):
            return None
        return around(self.equation, self.box, margin=0.25)

    def better(self, state: State) -> Box | None:
        """Return another window if the mass is about to leave this one, or fills much less of it."""
        if not can_shrink(self.equation):
            return None
        box = self._occupied(state, _EMPTY)
        fitted = around(self.equation, box)
        return (
            fitted
            if clearance(self.equation, self.box, box) < 2 or _cells(fitted) < _WORTH * _cells(self.box)
            else None
        )

    def destroy(self) -> None:
        if "newton" in vars(self):
            vars(self).pop("newton").destroy()
        self.system.destroy()

    def _occupied(self, state: State, level: float) -> Box:
        with self.system.clock("window"):
            if level not in (found := self._extents.setdefault(state, {})):
                found[level] = occupied(self.equation, self.system.patch.blocks, state.u, level * state.peaks)
            return found[level]

    def _transfer(self, whole: Array, part: Array, inward: bool) -> Array:
        grid, each = self.equation.grid, slice(0, part.shape[1])
        layouts = (grid.blocks(grid.whole), self.system.patch.blocks)
        move = Redistribution(grid.comm, *([(*box, each) for box in layout.boxes] for layout in layouts))
        (move.forward if inward else move.backward)(whole, part)
        move.destroy()
        return whole


def first_box(equation: Equation, whole: Array) -> Box:
    """Return the window for a state on the whole grid. Collective."""
    grid = equation.grid
    if not can_shrink(equation):
        return grid.whole
    peaks = largest(grid.comm, [whole[..., p].max() for p in range(whole.shape[-1])])
    return around(equation, occupied(equation, grid.blocks(grid.whole), whole, _EMPTY * peaks))


def can_shrink(equation: Equation) -> bool:
    """Return whether vacuum stays vacuum until mass is carried into it."""
    spreads = equation.model.fields or any(term.spreads for term in equation.terms)
    return equation.closed and not equation.singular_below and not spreads


def occupied(equation: Equation, blocks: Blocks, density: Array, threshold: Array) -> Box:
    """Return the least box that holds every density above its species' threshold. Collective."""
    dimension, found = len(blocks.shape), np.full((2, 3), -np.inf)
    _extent(density.reshape(*(1,) * (3 - dimension), *blocks.shape, -1), threshold, found)
    corner = np.array([part.start for part in blocks.box])
    low, high = largest(equation.grid.comm, found[:, 3 - dimension :] + [-corner, corner])
    if not np.isfinite(low).all():
        return tuple(slice((part.start + part.stop) // 2, (part.start + part.stop) // 2 + 1) for part in blocks.whole)
    return tuple(slice(int(-start), int(last) + 1) for start, last in zip(low, high, strict=True))


def around(equation: Equation, box: Box, margin: float = 1 / 50) -> Box:
    """Return a window round `box`, with a margin of that part of its size and a few cells."""
    grid, window = equation.grid, []
    for part, axis, ranks in zip(box, grid.axes[::-1], grid.processes[::-1], strict=True):
        size = part.stop - part.start
        extra = max(3 + round(size * margin), ranks * equation.order)  # No rank may be left without cells.
        start, stop = part.start - extra, part.stop + extra
        wraps = axis.periodic and (start < 0 or stop > axis.cells)
        window.append(slice(0, axis.cells) if wraps else slice(max(start, 0), min(stop, axis.cells)))
    return tuple(window) if _cells(tuple(window)) < _WORTH * _cells(grid.whole) else grid.whole


def clearance(equation: Equation, window: Box, box: Box) -> float:
    """Return the fewest empty layers between `box` and a side of the window that is not a wall."""
    gaps = [math.inf]
    for outer, inner, axis in zip(window, box, equation.grid.axes[::-1], strict=True):
        cut_open = axis.periodic and outer != slice(0, axis.cells)
        gaps += [inner.start - outer.start] * (outer.start > 0 or cut_open)
        gaps += [outer.stop - inner.stop] * (outer.stop < axis.cells or cut_open)
    return min(gaps)


def _cells(box: Box) -> int:
    return math.prod(shape_of(box))


@kernel
def _extent(density: Array, threshold: Array, out: Array) -> None:
    """Raise out[0] to minus the least index on each axis, and out[1] to the largest."""
    for k in range(density.shape[0]):
        for j in range(density.shape[1]):
            first, last = density.shape[2], -1
            for i in range(density.shape[2]):
                for p in range(density.shape[3]):
                    if density[k, j, i, p] > threshold[p]:
                        first, last = min(first, i), i
            if last >= 0:
                out[0, 0], out[0, 1], out[0, 2] = max(out[0, 0], -k), max(out[0, 1], -j), max(out[0, 2], -first)
                out[1, 0], out[1, 1], out[1, 2] = max(out[1, 0], k), max(out[1, 1], j), max(out[1, 2], last)
