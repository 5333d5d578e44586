"""Open walls: what the user asked for, and the cells along them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from parsat.errors import InputError
from parsat.formula.evaluation import evaluate
from parsat.formula.names import shown, suggestion
from parsat.mesh.blocks import Blocks
from parsat.mesh.grid import Grid
from parsat.model.model import Model
from parsat.terms.reactions import ReactingCells, Reaction, check_axes, positions

_KINDS = ("density", "outflux")


@dataclass(frozen=True)
class Wall:
    name: str
    axis: int  # In array order.
    upper: bool
    values: tuple[sympy.Expr, ...]
    outflux: Reaction | None  # None at a wall of fixed density.


def read_walls(given: Any, model: Model, grid: Grid) -> list[Wall]:
    if given is None:
        return []
    example = 'such as {"x_min": {"density": 0.5}, "x_max": {"outflux": "0.3 * rho"}}'
    if not isinstance(given, Mapping):
        raise InputError(f"walls must give a condition for each open wall, {example}, not {shown(given)}.")
    sides = {
        f"{axis.name}_{end}": (a, end == "max") for a, axis in enumerate(grid.axes[::-1]) for end in ("min", "max")
    }
    walls = []
    for name, condition in given.items():
        if name not in sides:
            raise InputError(
                f"walls names {shown(name)}, which is not a wall of this grid. {suggestion(name, sorted(sides))}"
            )
        if grid.axes[::-1][sides[name][0]].periodic:
            raise InputError(
                f"walls names {name}, but {name[0]} is periodic and has no walls. Leave out one of the two."
            )
        if not isinstance(condition, Mapping) or len(condition) != 1:
            raise InputError(f"walls.{name} = {shown(condition)} must hold either density or outflux, {example}.")
        ((kind, value),) = condition.items()
        if kind not in _KINDS:
            raise InputError(f"walls.{name} has the unknown condition {shown(kind)}. {suggestion(kind, _KINDS)}")
        what = f"walls.{name}.{kind}"
        values: Any = model.per_species(value, what, time=True, densities=kind == "outflux")
        check_axes(values, what, grid)
        if any("noise" in {type(call).__name__ for call in formula.atoms(sympy.Function)} for formula in values):
            raise InputError(f"{what} uses noise, which belongs to cells and not to walls. Leave it out.")
        walls.append(
            Wall(what, *sides[name], values, Reaction(values, what, model, grid) if kind == "outflux" else None)
        )
    return walls


def _along(wall: Wall, grid: Grid, blocks: Blocks, inside: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Return this rank's cells that touch the wall, and the positions of their faces on it."""
    axis, part = grid.axes[::-1][wall.axis], blocks.box[wall.axis]
    touches = np.zeros(blocks.shape, dtype=bool)
    np.moveaxis(touches, wall.axis, 0)[-wall.upper] = part.stop == axis.cells if wall.upper else part.start == 0
    cells = np.flatnonzero(touches if inside is None else touches & inside)
    position = positions(grid, blocks, cells)
    position[-1 - wall.axis] = axis.high if wall.upper else axis.low
    return cells, position


def outflux_cells(wall: Wall, grid: Grid, blocks: Blocks, inside: np.ndarray | None) -> ReactingCells:
    assert wall.outflux is not None
    factor = -1 / grid.axes[::-1][wall.axis].spacing
    return ReactingCells(wall.outflux, *_along(wall, grid, blocks, inside), factor, wall.axis)


class FixedWall:
    """This rank's part of a wall of fixed density. The ghost cells behind it hold the values on the wall itself."""

    def __init__(
        self, wall: Wall, model: Model, grid: Grid, blocks: Blocks, inside: np.ndarray | None, weight: np.ndarray
    ) -> None:
        """Open the wall's faces in `weight`."""
        self.wall, self._model, self._grid = wall, model, grid
        cells, self._position = _along(wall, grid, blocks, inside)
        self._first = blocks.cells[cells].astype(np.int64)
        outward = blocks.strides[wall.axis] * (1 if wall.upper else -1)
        self.ghosts = self._first + outward
        self.faces = np.minimum(self._first, self.ghosts)
        joined = weight[np.minimum(self._first, self._first - outward)] == 1
        self._second = self._first - outward * joined
        weight[self.faces] = 2
        self.density = np.zeros((len(model.species), len(cells)))

    def set_time(self, time: float) -> None:
        model, place = self._model, dict(zip("xyz", self._position, strict=False))
        self.density[:] = [
            evaluate(formula, model.values, t=time, dimension=self._grid.dimension, **place)
            for formula in self.wall.values
        ]
        total = self.density.sum(axis=0)
        wrong = ~((self.density >= 0).all(axis=0) & np.isfinite(total) & (total <= model.bound * (1 + 1e-12)))
        if wrong.any():
            at = int(wrong.argmax())
            where = ", ".join(f"{name} = {values[at]:.6g}" for name, values in place.items())
            raise InputError(
                f"{self.wall.name} is {', '.join(f'{value:.6g}' for value in self.density[:, at])} at {where}, t = "
                f"{time:g}. "
                f"Each density must be finite and at least 0, and their total at most the bound, {model.bound:g}."
            )

    def extrapolate(self, field: np.ndarray) -> None:
        """Give a smooth ghosted field its values on the wall."""
        field[:, self.ghosts] = 1.5 * field[:, self._first] - 0.5 * field[:, self._second]
