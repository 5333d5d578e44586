"""Rates that depend on the densities of their own cell: reactions, and the outflux through a wall."""

from collections.abc import Sequence

import numpy as np
import sympy

from parsat.errors import InputError
from parsat.mesh.blocks import Blocks
from parsat.mesh.grid import Grid
from parsat.model.model import Model
from parsat.terms.pointwise import Pointwise, slope

# Densities below this part of their species' largest cause no growth. They are the solver's round-off, which would
# otherwise turn into colonies far ahead of a front.
CUT_OFF = 1e-13
_FLOOR = 1e-150  # Stands in for 0 where a formula, such as rho log rho, has only a limit there.


def check_axes(formulas: Sequence[sympy.Expr], what: str, grid: Grid) -> None:
    used = {symbol.name for formula in formulas for symbol in formula.free_symbols}
    for name in sorted(used & set("xyz"[grid.dimension :])):
        raise InputError(
            f"{what} uses {name}, but the grid is {grid.dimension}D. Add that axis to the grid, or leave it out."
        )


def positions(grid: Grid, blocks: Blocks, cells: np.ndarray) -> np.ndarray:
    """Return the centres of some of this rank's cells, with the shape (axis, cell), x first."""
    index = np.unravel_index(cells, blocks.shape)
    return np.array(
        [axis.centres[part][i] for axis, part, i in zip(grid.axes, blocks.box[::-1], index[::-1], strict=True)]
    )


class Reaction:
    """A formula for each species, of the densities, position and time."""

    def __init__(self, formulas: Sequence[sympy.Expr], name: str, model: Model, grid: Grid) -> None:
        check_axes(formulas, name, grid)
        self.name = name
        self.values = Pointwise(formulas, model.symbols, model.values)
        slopes = [slope(formula, symbol) for symbol in model.symbols for formula in formulas]
        self.slopes = Pointwise(slopes, model.symbols, model.values)


class ReactingCells:
    """`factor` times a reaction, in some of this rank's `cells`. With an `axis`, it is a flux through a wall."""

    def __init__(
        self, reaction: Reaction, cells: np.ndarray, position: np.ndarray, factor: float = 1.0, axis: int | None = None
    ) -> None:
        self.reaction, self.cells, self.axis = reaction, cells, axis
        self._position, self._factor = np.ascontiguousarray(position), factor

    def rates(self, density: np.ndarray, scale: np.ndarray, time: float) -> np.ndarray:
        """Return (species, own cell) rates for a (cell, species) density."""
        own = self._own(density)
        rates = self._values(own, self._position, time)
        faint, felt = self._faint(own, scale)
        if len(faint):
            rates[:, faint] = np.minimum(rates[:, faint], self._values(felt, self._position[:, faint], time))
        return self._factor * rates

    def slopes(self, density: np.ndarray, scale: np.ndarray, time: float) -> np.ndarray:
        """Return the derivatives of rate p by density q, with the shape (q, p, own cell)."""
        own, size = self._own(density), len(scale)
        floor = np.full(size, _FLOOR)
        slopes = self.reaction.slopes(own, floor, None, self._position, time).reshape(size, size, -1)
        faint, felt = self._faint(own, scale)
        if len(faint):
            own, position = own[:, faint], np.ascontiguousarray(self._position[:, faint])
            cut = self.reaction.slopes(felt, floor, None, position, time).reshape(size, size, -1)
            cut *= np.where(felt == own, 1.0, 2.0 * (felt > 0))[:, None]
            is_cut = self._values(felt, position, time) < self._values(own, position, time)
            slopes[..., faint] = np.where(is_cut, cut, slopes[..., faint])
        slopes *= self._factor
        return slopes

    def _own(self, density: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray((density if len(self.cells) == len(density) else density[self.cells]).T)

    def _values(self, own: np.ndarray, position: np.ndarray, time: float) -> np.ndarray:
        own, position = np.ascontiguousarray(own), np.ascontiguousarray(position)
        values = self.reaction.values(own, np.zeros(len(own)), None, position, time)
        if (undefined := np.isnan(values)).any():
            values[undefined] = self.reaction.values(own, np.full(len(own), _FLOOR), None, position, time)[undefined]
        return values

    def _faint(self, own: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells with a density below the cut-off, and their densities faded to 0 at half of it."""
        cut_off = CUT_OFF * scale[:, None] * (self.axis is None)
        faint = np.flatnonzero(((own > 0) & (own < cut_off)).any(axis=0))
        own = np.ascontiguousarray(own[:, faint])
        return faint, np.clip(2 * own - cut_off, 0, own)
