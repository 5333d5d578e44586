"""Open walls, as the user asked for them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy

from parsat.errors import InputError
from parsat.formula.evaluation import evaluate
from parsat.formula.functions import T
from parsat.formula.names import shown, suggestion
from parsat.mesh.grid import Grid
from parsat.mesh.patch import Wall
from parsat.model.data import data_symbols
from parsat.model.model import Model
from parsat.model.walls import EXAMPLE, read_condition
from parsat.runtime.parallel import collectively


class Condition(NamedTuple):
    name: str
    where: Wall
    kind: str  # "value" or "outflux".
    values: dict[int, sympy.Expr]  # By column.


def check_axes(formulas: Sequence[sympy.Expr], what: str, grid: Grid) -> None:
    grid.check_coordinates({symbol.name for formula in formulas for symbol in formula.free_symbols}, what)


def read_walls(given: Any, model: Model, grid: Grid) -> list[Condition]:
    if given is None:
        return []
    if not isinstance(given, Mapping):
        raise InputError(f"walls must give a condition for each open wall, {EXAMPLE}, not {shown(given)}.")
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
        if name == "r_min" and grid.axes[0].low == 0:
            raise InputError(
                "walls names r_min, but r = 0 is the centre and no wall. Start r above 0, or use a source."
            )
        found = read_condition(condition, model, f"walls.{name}")
        for kind, formulas in (("value", found.value), ("outflux", found.outflux)):
            what = f"walls.{name}.{'density' if kind == 'value' and 'density' in condition else kind}"
            check_axes(list(formulas.values()), what, grid)
            if formulas:
                walls.append(
                    Condition(what, sides[name], kind, {model.columns.index(n): f for n, f in formulas.items()})
                )
    return walls


def held_values(
    wall: Condition, model: Model, grid: Grid, position: np.ndarray, data: np.ndarray, time: float
) -> np.ndarray:
    """Return what a wall holds, as (column, place). `data` has a row for each that its formulas use. Collective."""
    symbols, place = (
        data_symbols(wall.values.values()),
        {axis.name: at for axis, at in zip(grid.axes, position, strict=True)},
    )
    known = model.values | dict(zip(symbols.values(), data, strict=True))
    formulas = [formula.xreplace(symbols) for formula in wall.values.values()]
    held = np.array([evaluate(formula, known, t=time, dimension=grid.dimension, **place) for formula in formulas])
    density = held[[p < len(model.species) for p in wall.values]]
    allowed = (density >= 0).all(axis=0) & (density.sum(axis=0) <= model.bound * (1 + 1e-12))
    with collectively(grid.comm):
        if (wrong := ~(allowed & np.isfinite(held).all(axis=0))).any():
            at = int(wrong.argmax())
            where = ", ".join(f"{name} = {values[at]:.6g}" for name, values in place.items())
            when = f", t = {time:g}" * any(formula.has(T) for formula in formulas)
            raise InputError(
                f"{wall.name} is {', '.join(f'{value:.6g}' for value in held[:, at])} at {where}{when}. Each value "
                f"must be finite, each density at least 0, and their total at most the bound, {model.bound:g}."
            )
    return held
