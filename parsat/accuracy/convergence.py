"""Errors against an exact solution, and the orders at which they fall."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from parsat.formula.names import spelling
from parsat.measures.state import domain_of
from parsat.runtime.parallel import MPI
from parsat.simulation import Simulation

__all__ = ["Convergence"]

_NORMS = ("L1", "L2", "max")


class Convergence:
    """A table of errors, with a row for each simulation that has been measured. It prints with its orders.

    Args:
        exact: The solution, per species: formulas of position, `t` and the parameters, or NumPy functions of position.
            Any fields that it names, as `manufacture` needs, are left out of the errors.

    Attributes:
        spacings: The cell width in each row. For oblong cells it is the geometric mean of the sides.
        errors: For each of "L1", "L2" and "max", the error in each row.
    """

    def __init__(self, exact: Any) -> None:
        self._exact = exact
        self._cells: list[str] = []
        self.spacings: list[float] = []
        self.errors: dict[str, list[float]] = {norm: [] for norm in _NORMS}

    def measure(self, simulation: Simulation) -> dict[str, float]:
        """Add and return a row: the absolute errors of all species together, at the simulation's time. Collective.

        The solution is sampled as the initial data were, at cell centres or as averages.
        """
        grid, evolution = simulation.grid, simulation.evolution
        given = self._exact
        if isinstance(given, Mapping):
            given = {name: share for name, share in given.items() if spelling(str(name)) not in simulation.model.fields}
        entries = simulation.model.per_species(given, "exact", time=True, arrays=True)
        exact = evolution.problem.sample(entries, "exact", grid.box, simulation.time, evolution.inside)
        error = np.abs(evolution.density()[..., : len(entries)].reshape(exact.shape) - exact)
        domain = domain_of(simulation)
        row = {
            "L1": domain.integral(error.sum(axis=1).reshape(domain.inside.shape)),
            "L2": math.sqrt(domain.integral(np.square(error).sum(axis=1).reshape(domain.inside.shape))),
            "max": grid.comm.allreduce(float(error.max()), op=MPI.MAX),
        }
        self._cells.append(" x ".join(str(axis.cells) for axis in grid.axes))
        self.spacings.append(math.prod(axis.spacing for axis in grid.axes) ** (1 / len(grid.axes)))
        for norm, value in row.items():
            self.errors[norm].append(value)
        return row

    @property
    def orders(self) -> dict[str, list[float]]:
        """For each norm, the order in the cell width from each row to the next. NaN where there is none."""
        with np.errstate(all="ignore"):
            slopes = {norm: np.diff(np.log(self.errors[norm])) / np.diff(np.log(self.spacings)) for norm in _NORMS}
        return {norm: [float(s) if np.isfinite(s) else math.nan for s in slope] for norm, slope in slopes.items()}

    def __str__(self) -> str:
        width = max(map(len, ["cells", *self._cells]))
        columns = [[text.rjust(width) for text in ("cells", *self._cells)]]
        for norm, orders in self.orders.items():
            columns.append([f"{norm:>12}", *(f"{error:12.5e}" for error in self.errors[norm])])
            columns.append(["order", *(" " * 5 if math.isnan(p) else f"{p:5.2f}" for p in (math.nan, *orders))])
        return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=False))
