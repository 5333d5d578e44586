"""Open walls, as the user asked for them. `Outflux` and `Reservoir` are their terms."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import sympy

from parsat.errors import InputError
from parsat.formula.functions import noise
from parsat.formula.names import shown, suggestion
from parsat.mesh.grid import Grid
from parsat.mesh.patch import Wall
from parsat.model.model import Model

_KINDS = ("density", "outflux")


class Condition(NamedTuple):
    name: str
    where: Wall
    kind: str
    values: tuple[sympy.Expr, ...]


def check_axes(formulas: Sequence[sympy.Expr], what: str, grid: Grid) -> None:
    used = {symbol.name for formula in formulas for symbol in formula.free_symbols}
    for name in sorted(used & set("xyz"[grid.dimension :])):
        raise InputError(
            f"{what} uses {name}, but the grid is {grid.dimension}D. Add that axis to the grid, or leave it out."
        )


def read_walls(given: Any, model: Model, grid: Grid) -> list[Condition]:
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
        if any(formula.has(noise) for formula in values):
            raise InputError(f"{what} uses noise, which belongs to cells and not to walls. Leave it out.")
        walls.append(Condition(what, sides[name], kind, values))
    return walls
