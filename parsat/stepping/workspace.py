"""The state, the scheme and the solver on the current window, which follows the mass."""

import math
from typing import NamedTuple

import numpy as np

from parsat.mesh.blocks import Box, shape_of
from parsat.mesh.cells import sums
from parsat.mesh.exchange import largest, total
from parsat.solve.linear import Experience
from parsat.stepping import window
from parsat.stepping.predictor import Predictor
from parsat.stepping.schemes import scheme_named
from parsat.stepping.state import State, at_rest
from parsat.system.discretisation import Discretisation
from parsat.system.terms import Terms

Array = np.ndarray


class Outside(NamedTuple):
    """The cells beyond the window."""

    density: Array | None  # This rank's block of the grid, with 0 in the window.
    sums: Array
    least: float
    energy: float


class Workspace:
    """All methods are collective. A density on the whole grid has the shape ([z,] [y,] x, species)."""

    state: State

    def __init__(self, terms: Terms, scheme: str, density: Array, time: float) -> None:
        self._terms, self._kind, self._experience = terms, scheme_named(scheme), Experience()
        self._built = False
        self.load(density, time)

    def load(self, density: Array, time: float) -> None:
        """Start from a density on the whole grid, which this may keep and change."""
        terms, box = self._terms, self._terms.grid.whole
        if window.can_shrink(terms):
            peaks = largest(terms.grid.comm, [density[..., p].max() for p in range(terms.species)])
            box = window.around(terms, window.occupied(terms, terms.grid.blocks(box), density, window.EMPTY * peaks))
        self._predictor = Predictor(self._terms.grid.comm)
        self._open(box, density, time)

    def step(self, time: float, mass: Array | None, patient: bool, dissipative: bool) -> State:
        """Return the state at `time`, without moving on to it. A window that the mass outruns is widened."""
        terms = self._terms
        while True:
            self.scheme.dissipative = dissipative
            new = self.scheme.step(self.state, time, self._predictor.trend(time), self.budget(mass), patient)
            blocks = self.system.blocks
            if blocks.whole == terms.grid.whole:
                return new
            if window.clearance(terms, blocks.whole, self._occupied(new, window.SPILT)) > 0:
                return new
            self._move(window.around(terms, blocks.whole, margin=0.25))

    def accept(self, new: State) -> None:
        if self.scheme.predicts:
            with self._terms.clock("first guess"):
                self._predictor.note(self.state, new)
        self.state = new
        if window.can_shrink(self._terms):
            box = window.better(self._terms, self.system.blocks.whole, self._occupied(new, window.EMPTY))
            if box is not None:
                self._move(box)
                self.state.dissipation = new.dissipation

    def budget(self, mass: Array | None) -> Array | None:
        """Return the sums over the window that give each species this mass."""
        return None if mass is None else mass / self._terms.grid.cell_volume - self.outside.sums

    def mass(self) -> Array:
        return (self.state.sums + self.outside.sums) * self._terms.grid.cell_volume

    def whole(self, density: Array) -> Array:
        """Return a density of the window on the whole grid."""
        if self.outside.density is None:
            return density.reshape(*self.system.blocks.shape, -1).copy()
        return self._on_grid(density, self.outside.density.copy())

    def variation(self) -> Array:
        """Return xi on the whole grid."""
        density = self.whole(self.state.density)
        system = Discretisation(self._terms, self._terms.grid.whole)
        at_rest(system, self.state.time, density.reshape(-1, self._terms.species))
        xi = system.owned(system.xi).reshape(density.shape)
        system.destroy()
        return xi

    def destroy(self) -> None:
        if self._built:
            self._built = False
            self.scheme.destroy()
            self.system.destroy()
            del self.scheme, self.system, self.state

    def _occupied(self, state: State, level: float) -> Box:
        with self._terms.clock("window"):
            return window.occupied(self._terms, self.system.blocks, state.density, level * state.peaks)

    def _move(self, box: Box) -> None:
        with self._terms.clock("window"):
            self._terms.clock.counts["window moves"] += 1
            slopes = [
                self._on_grid(slope, np.zeros((*shape_of(self._terms.grid.box), self._terms.species)))
                for slope in self._predictor.slopes
            ]
            self._open(box, self.whole(self.state.density), self.state.time)
            self._predictor.slopes = [self._part(slope) for slope in slopes]

    def _on_grid(self, part: Array, background: Array) -> Array:
        window.transfer(self._terms, background, self.system.blocks, part, inward=False)
        return background

    def _part(self, density: Array) -> Array:
        part = np.empty((self.system.blocks.count, self._terms.species))
        window.transfer(self._terms, density, self.system.blocks, part, inward=True)
        return part

    def _open(self, box: Box, density: Array, time: float) -> None:
        terms, comm = self._terms, self._terms.grid.comm
        if (box != terms.grid.whole and not self._built) or (self._built and terms.timed):
            # A potential that has no value beyond the window must be refused while the state is still intact.
            terms.sample(terms.model.potential, "potential", terms.grid.box, time, terms.own_inside)
        self.destroy()
        self.system = system = Discretisation(terms, box)
        self.scheme, self._built = self._kind(system, self._experience), True
        self.state = at_rest(system, time, self._part(density))
        self.outside = Outside(None, np.zeros(terms.species), math.inf, 0.0)
        if box != terms.grid.whole:
            self._on_grid(np.zeros_like(self.state.density), density)
            cells = terms.active_cells - comm.allreduce(int(system.active.sum()))
            vacuum = terms.entropy(np.zeros((terms.species, 1)), system.cells.floor)[0, 0]
            frozen = total(comm, sums(density.reshape(-1, terms.species))[0])
            self.outside = Outside(
                density, frozen, 0.0 if cells else math.inf, float(vacuum * cells * terms.grid.cell_volume)
            )
