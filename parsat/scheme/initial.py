"""The initial state: sampled, and checked against the bounds."""

from typing import Any

import numpy as np
import sympy

from parsat.errors import InputError
from parsat.formula.names import shown
from parsat.mesh.blocks import shape_of
from parsat.mesh.exchange import largest
from parsat.runtime.parallel import MPI
from parsat.scheme.problem import Problem


def initial_density(problem: Problem, initial: Any, time: float) -> np.ndarray:
    """Return this rank's block, with the shape ([z,] [y,] x, column). Instant fields are still 0. Collective."""
    model, grid = problem.model, problem.grid
    given, bound = model.initial_data(initial), problem.bound
    entries = [given.get(name, sympy.S.Zero) for name in model.columns]
    state = problem.sample(entries, "initial", grid.box, time, problem.own_inside)
    density = state[:, : len(model.species)]

    def worst(values: np.ndarray) -> tuple[float, str]:
        cell = int(values.argmax())
        value, rank = grid.comm.allreduce((float(values[cell]), grid.comm.rank), op=MPI.MAXLOC)
        return value, grid.comm.bcast(grid.place(grid.box, cell), root=rank)

    for name, values in zip(model.species, density.T, strict=True):
        depth, place = worst(-values)
        if depth > 1e-14 * largest(grid.comm, values.max()):  # Less is the formula's own round-off.
            raise InputError(
                f"The initial {name} is {-depth:.6g} at {place}. A density cannot be negative: "
                "raise the data, or cut them off with max(..., 0)."
            )
    np.maximum(density, 0, out=density)
    sigma = density.sum(axis=1)
    most, place = worst(sigma)
    if most > bound * (1 + 1e-12):
        raise InputError(
            f"The initial total is {most:.13g} at {place}, above the bound {model.bound:g} set by saturation "
            f"{shown(model.describe()['saturation'])}. Lower the data or raise the bound."
        )
    if most > bound:
        density *= (bound / np.maximum(sigma, bound))[:, None]
    return state.reshape(*shape_of(grid.box), -1)
