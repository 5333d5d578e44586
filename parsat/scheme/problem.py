"""A model on a grid with its walls, ready to be placed on any window of that grid."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy

from parsat.convolution.matrix import KernelMatrix
from parsat.errors import InputError
from parsat.formula.evaluation import evaluate
from parsat.formula.functions import SIGMA, T
from parsat.formula.names import shown
from parsat.mesh.blocks import Box
from parsat.mesh.grid import Grid
from parsat.mesh.patch import Patch, Wall
from parsat.model.entries import Entry
from parsat.model.fields import is_floating
from parsat.model.model import Model
from parsat.model.saturation import steepness
from parsat.runtime.parallel import collectively
from parsat.runtime.timing import Clock
from parsat.sampling.values import sample
from parsat.scheme.formulation import ZERO, formulate, has_cross_mobility, overfilling
from parsat.scheme.kernels import varying
from parsat.scheme.totals import kept_totals
from parsat.scheme.walls import check_axes, read_walls

Array = np.ndarray


class Round(NamedTuple):
    """Convolutions that need only those of earlier rounds. Each distinct formula is transformed once."""

    formulas: tuple[sympy.Expr, ...]
    kernels: KernelMatrix
    rows: list[int]  # Of the state, where the results go.


class Problem:
    """Creating one, and every method, is collective.

    With `average`, fields are sampled as cell averages. With `published`, each species takes psi from its own downwind
    cell, whatever M is.

    Attributes:
        potential, forcing: By species, the parts of V and of the source that are sampled.
        bound: The largest total that a state can have.
        overfilling: Why the equation itself may pass the model's bound, if it may.
        temperatures: The factor of each rho log rho in the entropy that `diffusion` stands for, if it stands for one.
        balanced: The sums of columns that the reactions keep. `totals` are those that no wall changes either.
        varying: The columns whose diffusion has to be watched.
        levelless: The instant fields whose level only a wall can fix.
        timed: Each formula that depends on time, with the wall on which it acts, if it is on one.
    """

    def __init__(
        self, model: Model, grid: Grid, average: bool, walls: Any, order: int, published: bool = False
    ) -> None:
        self.model, self.grid, self.average, self.order, self.clock = model, grid, average, order, Clock()
        self._mask = None if grid.mask is None else model.of_position(grid.mask, "mask")
        self.own_inside = self.inside(grid.box)
        self.active_cells = (
            math.prod(grid.shape) if self.own_inside is None else grid.comm.allreduce(int(self.own_inside.sum()))
        )
        if not self.active_cells:
            raise InputError(f"mask = {shown(grid.mask)} is false in every cell. It must be true inside the domain.")
        self.volume: float = self.active_cells  # Of the domain, over the grid's `cell_volume`.
        if grid.radial and self.own_inside is not None:
            self.volume = grid.comm.allreduce(grid.measures(0, grid.axes[0].centres[grid.box])[0] @ self.own_inside)
        self.walls = read_walls(walls, model, grid)
        self.species, self.columns = len(model.species), len(model.columns)
        self.overfilling, self.cross_mobility = overfilling(model, self.walls), has_cross_mobility(model)
        formulas = list(self.formulas())
        for what, formula, _ in formulas:
            check_axes([formula], what, grid)
        self.timed = [(formula, wall) for _, formula, wall in formulas if formula.has(T)]
        self.interaction = None if model.interaction is None else KernelMatrix(model, grid, average)
        formulation = formulate(model, grid, self.walls, order, average, published)
        self.form, self.potential, self.forcing, self.data, self._sensed = formulation
        self.bound = math.inf if self.form.passable else model.bound
        self.instant = [p for p, column in enumerate(self.form.columns) if column.instant]
        self.varying = varying(self.form)
        self.levelless = [p for p in self.instant if is_floating(model.columns[p], model.fields)]
        self.constants = self._constants()
        self.rounds = list(self._rounds())

        sources = (*(model.source or (ZERO,) * self.species), *(signal.source for signal in model.signals.values()))
        sources = tuple(_without_sigma(source, model.symbols) for source in sources)
        opened = frozenset(p for wall in self.walls for p in wall.values)
        self.balanced = kept_totals(sources, frozenset(self.instant))
        self.totals = np.array(kept_totals(sources, opened.union(self.instant)), dtype=float).reshape(-1, self.columns)
        self.is_kept = self.totals.any(axis=0)
        self.totals_are_masses = np.count_nonzero(self.totals) == len(self.totals)
        self.is_open = np.array([p in opened for p in range(self.species)])
        self.has_source = np.array([source != 0 for source in sources[: self.species]])
        self.has_open_wall = bool(self.is_open.any())
        self.closed = model.source is None and not self.has_open_wall

    def inside(self, box: Box) -> Array | None:
        """Return which cells of `box` are in the domain, or None if there is no mask."""
        if self._mask is None:
            return None
        with collectively(self.grid.comm):
            return sample(self._mask, self.grid, box, self.model.values, what="mask") != 0

    def sample(self, entries: Sequence[Entry], what: str, box: Box, time: float, inside: Array | None) -> Array:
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

    def data_at(self, data: Iterable[sympy.Expr], patch: Patch, cells: Array) -> Array:
        """Return the user's data in some of a patch's cells, with the shape (datum, cell)."""
        with collectively(self.grid.comm):
            fields = [
                sample(datum, self.grid, patch.blocks.box, {}, what="data", inside=patch.inside) for datum in data
            ]
        return np.reshape([field.ravel()[cells] for field in fields], (len(fields), len(cells)))

    def formulas(self) -> Iterator[tuple[str, sympy.Expr, Wall | None]]:
        """Yield each formula of position and time, with its name in messages."""
        model = self.model
        named: dict[str, Iterable[Any]] = {
            "potential": model.potential,
            "source": model.source or (),
            "mobility": model.mobility or (),
            "drift": [part for vector in model.drift or () for part in vector],
            **{f"the diffusion of {name}": [d] for name, d in zip(model.columns, model.diffusions, strict=True)},
            **{f"fields.{name}.source": [signal.source] for name, signal in model.signals.items()},
            **{f"fields.{name}.drift": signal.drift for name, signal in model.signals.items()},
            **{f"fields.{name}": [field.of] for name, field in model.convolved.items()},
        }
        for what, entries in named.items():
            yield from ((what, each, None) for each in entries if isinstance(each, sympy.Expr) and not each.is_Number)
        yield from ((wall.name, formula, wall.where) for wall in self.walls for formula in wall.values.values())

    def _constants(self) -> Array:
        """Return the numbers that `Numbers` names."""
        model, free, steepest, is_straight = self.model, 1.0, 1.0, True
        if model.saturation is not None:
            free = float(evaluate(model.saturation, model.values, sigma=0.0))
            steepest, is_straight = steepness(model.saturation, tuple(model.values.items()), model.bound)
        self.temperatures = None
        if self.form.entropic and is_straight:
            found = [float(evaluate(formula, model.values)) / steepest for formula in model.diffusion or ()]
            self.temperatures = found if math.isinf(model.bound) or len(set(found)) == 1 else None
        temperatures = self.temperatures or [0.0] * self.species
        kappa = [] if model.gradient is None else model.gradient.ravel().tolist()
        reciprocals = [1 / axis.spacing for axis in self.grid.axes[::-1]]
        limits = [model.bound, free, steepest, temperatures[0]]
        return np.array([*limits, *temperatures, *kappa, *reciprocals, *model.values.values()])

    def _rounds(self) -> Iterator[Round]:
        model, depths = self.model, dict[sympy.Symbol, int]()
        for field in model.convolved.values():
            depths[field.symbol] = max((depth + 1 for used, depth in depths.items() if field.of.has(used)), default=0)
        for depth in sorted(set(depths.values())):
            fields = {name: field for name, field in model.convolved.items() if depths[field.symbol] == depth}
            sensed = tuple(dict.fromkeys(self._sensed[name] for name in fields))
            matrix = [
                [(field.kernel if self._sensed[name] == of else ZERO, f"fields.{name}.kernel") for of in sensed]
                for name, field in fields.items()
            ]
            rows = [model.variables.index(field.symbol) for field in fields.values()]
            yield Round(sensed, KernelMatrix(model, self.grid, self.average, matrix), rows)


@lru_cache(maxsize=1024)
def _without_sigma(formula: sympy.Expr, species: tuple[sympy.Symbol, ...]) -> sympy.Expr:
    return formula.xreplace({SIGMA: sympy.Add(*species)})
