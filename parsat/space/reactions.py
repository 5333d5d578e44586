"""Rates that depend on the densities of their own cell: reactions, and the outflux through a wall."""

from collections.abc import Sequence

import numpy as np
import sympy

from parsat.errors import InputError
from parsat.model.model import Model
from parsat.space.blocks import Blocks
from parsat.space.grid import Grid
from parsat.space.pointwise import Pointwise, slope

# Densities below this part of their species' largest do not react. They are the solver's round-off, which growth would
# otherwise turn into colonies far ahead of a front.
CUT_OFF = 1e-13
_FLOOR = 1e-150  # Keeps rho log rho finite.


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
        felt, _ = self._felt(density, scale)
        return self._factor * self.reaction.values(felt, np.full(len(scale), _FLOOR), None, self._position, time)

    def slopes(self, density: np.ndarray, scale: np.ndarray, time: float) -> np.ndarray:
        """Return the derivatives of rate p by density q, with the shape (q, p, own cell)."""
        felt, cut_off = self._felt(density, scale)
        slopes = self.reaction.slopes(felt, np.full(len(scale), _FLOOR), None, self._position, time)
        response = np.where(felt < cut_off, 2.0 * (felt > 0), 1.0) if self.axis is None else np.ones_like(felt)
        return slopes.reshape(len(scale), len(scale), -1) * (self._factor * response[:, None])

    def _felt(self, density: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own = np.ascontiguousarray((density if len(self.cells) == len(density) else density[self.cells]).T)
        cut_off = CUT_OFF * scale[:, None]
        return (np.minimum(own, 2 * own - cut_off) if self.axis is None else own), cut_off
