"""All that makes a simulation, from which others are started with other parameters, cells or ranks."""

import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import sympy

from parsat.errors import InputError
from parsat.formula.functions import SIGMA, at_most, below, floor, mod, signum
from parsat.formula.names import shown, spelling, suggestion
from parsat.measures.formula import Measures
from parsat.mesh.grid import Grid
from parsat.model.model import Model
from parsat.model.walls import read_condition
from parsat.scheme.problem import Problem

JUMPS = (below, at_most, signum, floor, mod)  # The functions whose slopes leave something out.


@dataclass(frozen=True)
class Setup:
    """`kind` is the class of simulations, and `settings` are its further arguments."""

    kind: Callable[..., Any]
    model: Model
    grid: Grid
    initial: Any
    settings: Mapping[str, Any]

    @property
    def start(self) -> float:
        return float(self.settings["time"])

    def on(self, comm: Any, finer: int = 1) -> Self:
        """Return it on other ranks, or with so many times the cells along each axis that has more than one."""
        if comm is self.grid.comm and finer == 1:
            return self
        cells = [axis.cells * finer if axis.cells > 1 else 1 for axis in self.grid.axes]
        arguments = dict[str, Any](self.grid.describe(), cells=cells, mask=self.grid.mask, comm=comm)
        return replace(self, grid=Grid(**arguments))

    def at(self, values: Mapping[str, float]) -> Self:
        return replace(self, model=self.model.with_parameters(**values))

    @contextmanager
    def simulation(self) -> Iterator[Any]:
        """Yield a new simulation, whose notices would only repeat those of a run. Collective."""
        with hushed():
            simulation = self.kind(self.model, self.grid, self.initial, **self.settings)
            try:
                yield simulation
            finally:
                simulation.evolution.destroy()

    def problem(self, model: Model) -> Problem:
        """Place another model as this one is placed. Collective."""
        given = self.settings
        published = given["scheme"] == "implicit-published"
        return Problem(model, self.grid, given["sampling"] == "average", given["walls"], given["order"], published)

    def measures(self) -> Measures:
        named = self.settings["measures"]
        return Measures(self.model.describe(), self.grid.describe(), named)

    def inside(self) -> np.ndarray | None:
        """Return which of this rank's cells are in the domain, or None if there is no mask. Collective."""
        return None if self.grid.mask is None else self.problem(self.model).own_inside

    def varied(self, given: Any) -> list[str]:
        """Return the names of some parameters, and refuse those by which the solution has no slope."""
        names = [given] if isinstance(given, str) else list(given) if np.iterable(given) else []
        if not names:
            raise InputError(f'Name one or more parameters, such as ["D"], not {shown(given)}.')
        if not self.settings["scheme"].startswith("implicit"):
            raise InputError(f'Slopes need scheme="implicit", not {shown(self.settings["scheme"])}. Change it.')
        known = list(self.model.parameters)
        for name in names:
            if not isinstance(name, str) or spelling(name) not in known:
                cure = suggestion(name, known) if known else "Give the number a name, in the model's parameters."
                raise InputError(f"The model has no parameter {shown(name)}. {cure}")
        names = list(map(spelling, names))
        mask = None if self.grid.mask is None else self.model.of_position(self.grid.mask, "mask")
        for name in names:
            if names.count(name) > 1:
                raise InputError(f"The parameter {name} is named twice. Keep one of them.")
            if isinstance(mask, sympy.Expr) and mask.has(*moving(self.model, name)):
                raise InputError(f"The mask changes with {name}, cell by cell, and so has no slope. Keep {name} fixed.")
        return names

    def caveats(self, names: Sequence[str]) -> list[str]:
        """Return a warning for each jump whose motion the slopes by these parameters would miss."""
        switches = {part for formula in self._formulas() for part in formula.atoms(*JUMPS)}
        unknowns = (*self.model.variables, SIGMA)
        causes = [name for name in names if any(part.has(*moving(self.model, name)) for part in switches)]
        causes += ["a species or a field"] * any(part.has(*unknowns) for part in switches)
        return [
            f"A formula switches at a place or a time that depends on {cause}. If it jumps there, the slopes miss how "
            "the jump moves. Smooth it, as with (1 + tanh((a - b) / width)) / 2 in place of a > b."
            for cause in causes
        ]

    def _formulas(self) -> list[sympy.Expr]:
        model = self.model
        entries = [*model.initial_data(self.initial).values(), *model.kernels.values(), *model.potential]
        entries += [*(model.source or ()), *model.diffusions, *(model.mobility or ()), model.saturation]
        entries += [part for vector in model.drift or () for part in vector]
        entries += [part for signal in model.signals.values() for part in (signal.source, *signal.drift)]
        entries += [field.of for field in model.convolved.values()]
        for wall in (self.settings["walls"] or {}).values():
            condition = read_condition(wall, model, "walls")
            entries += (condition.value | condition.outflux).values()
        return [entry for entry in entries if isinstance(entry, sympy.Expr)]


@contextmanager
def hushed() -> Iterator[None]:
    """Drop the notices of work that repeats what another run, or another rank, has told of."""
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        yield


def moving(model: Model, name: str) -> list[sympy.Symbol]:
    """Return the symbols of a parameter and of those that are formulas of it."""
    other = nudged(model, name, 1e-7 * (abs(model.parameters[name]) or 1))[0]
    return [symbol for symbol, value in model.values.items() if value != other.values[symbol]]


def nudged(model: Model, name: str, step: float) -> tuple[Model, float]:
    """Return the model with a parameter moved by `step`, or back by it at the end of its range, and how far it went."""
    value = model.parameters[name]
    try:
        other = model.with_parameters(**{name: value + step})
    except InputError:
        other = model.with_parameters(**{name: value - step})
    return other, other.parameters[name] - value
