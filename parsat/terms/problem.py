"""A model on a grid with its walls: what the terms are made from."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import sympy

from parsat.errors import InputError
from parsat.formula.functions import T
from parsat.formula.names import shown
from parsat.mesh.blocks import Box
from parsat.mesh.grid import Grid
from parsat.mesh.patch import Patch
from parsat.mesh.sampling import sample
from parsat.model.entries import Entry
from parsat.model.model import Model
from parsat.runtime.parallel import collectively
from parsat.runtime.timing import Clock
from parsat.terms.walls import Condition, read_walls


class Problem:
    """Creating one, and every method, is collective. With `average`, fields are sampled as cell averages."""

    def __init__(self, model: Model, grid: Grid, average: bool, walls: Any) -> None:
        self.model, self.grid, self.average, self.clock = model, grid, average, Clock()
        self._mask = None if grid.mask is None else model.of_position(grid.mask, "mask")
        self.own_inside = self.inside(grid.box)
        self.active_cells = (
            math.prod(grid.shape) if self.own_inside is None else grid.comm.allreduce(int(self.own_inside.sum()))
        )
        if not self.active_cells:
            raise InputError(f"mask = {shown(grid.mask)} is false in every cell. It must be true inside the domain.")
        self.walls = read_walls(walls, model, grid)
        self.overfilling = _overfilling(model, self.walls)  # Why the equation itself may pass the bound, if it may.

    def inside(self, box: Box) -> np.ndarray | None:
        """Return which cells of `box` are in the domain, or None if there is no mask."""
        if self._mask is None:
            return None
        with collectively(self.grid.comm):
            return sample(self._mask, self.grid, box, self.model.values, what="mask") != 0

    def sample(
        self, entries: Sequence[Entry], what: str, box: Box, time: float, inside: np.ndarray | None
    ) -> np.ndarray:
        """Return a field for each species, or for each column, on `box`. It has the shape (cell, entry)."""
        model = self.model
        options: dict[str, Any] = {"time": time, "average": self.average, "inside": inside}
        names = [f"{what}.{name}" if len(entries) > 1 else what for name in model.columns[: len(entries)]]
        with collectively(self.grid.comm):
            fields = [
                sample(entry, self.grid, box, model.values, what=name, **options)
                for entry, name in zip(entries, names, strict=True)
            ]
        return np.stack([field.ravel() for field in fields], axis=1)

    def data_at(self, data: Iterable[sympy.Expr], patch: Patch, cells: np.ndarray) -> np.ndarray:
        """Return the user's data in some of a patch's cells, with the shape (datum, cell)."""
        with collectively(self.grid.comm):
            fields = [
                sample(datum, self.grid, patch.blocks.box, {}, what="data", inside=patch.inside) for datum in data
            ]
        return np.reshape([field.ravel()[cells] for field in fields], (len(fields), len(cells)))


def _overfilling(model: Model, walls: Sequence[Condition]) -> str:
    """Diffusion takes no notice of psi. It keeps the bound only if the total obeys a diffusion equation of its own."""
    if not model.diffusion or math.isinf(model.bound):
        return ""
    numbers = {symbol: sympy.Float(value) for symbol, value in model.values.items()}
    formulas = [f.xreplace(numbers) if f.free_symbols <= set(numbers) else f for f in model.diffusion]
    if len({float(formula) if formula.is_Number else formula for formula in formulas}) > 1:
        return "the species diffuse unequally, and that can overfill a cell"
    held = [sum(p < len(formulas) for p in wall.values) for wall in walls if wall.kind == "value"]
    if any(0 < count < len(formulas) for count in held):
        return "a wall holds only some of the species, and their diffusion can overfill a cell"
    return ""


def timed(entries: Iterable[Entry]) -> tuple[sympy.Expr, ...]:
    """Return the formulas that depend on time."""
    return tuple(entry for entry in entries if isinstance(entry, sympy.Expr) and entry.has(T))
