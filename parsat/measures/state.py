"""What measures read from a running simulation. All is collective, and only this rank's cells are held."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from parsat.errors import InputError
from parsat.measures.domain import Array, Domain
from parsat.runtime.parallel import collectively
from parsat.sampling.values import sample


def domain_of(simulation: Any) -> Domain:
    return Domain.of_grid(simulation.grid, simulation.evolution.inside)


def on_cells(simulation: Any, name: str) -> Array:
    """Return a species, a field or some data."""
    model, grid, evolution = simulation.model, simulation.grid, simulation.evolution
    if name in (names := (*model.columns, *model.convolved)):
        return evolution.variables()[..., names.index(name)]
    with collectively(grid.comm):
        return sample(model.formula(name, "data"), grid, grid.box, {}, what=f"data.{name}", inside=evolution.inside)


def data_on_cells(simulation: Any, names: Iterable[str]) -> dict[str, Array]:
    """Return those of the data that cover the domain. A kernel's table, for one, need not."""
    found = {}
    for name in names:
        with suppress(InputError):
            found[name] = on_cells(simulation, name)
    return found
