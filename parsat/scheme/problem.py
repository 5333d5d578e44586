"""A model on a grid with its walls, ready to be placed on any window of that grid."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy

from parsat.convolution.matrix import KernelMatrix
from parsat.errors import InputError
from parsat.formula.evaluation import derivative, evaluate
from parsat.formula.functions import SIGMA, R, T, X, Y, Z
from parsat.formula.names import shown
from parsat.mesh.blocks import Box
from parsat.mesh.grid import Grid
from parsat.mesh.patch import Patch, Wall
from parsat.mesh.sampling import sample
from parsat.model.data import data_symbols
from parsat.model.entries import Entry
from parsat.model.equation import Equation
from parsat.model.fields import is_floating
from parsat.model.model import Model
from parsat.model.saturation import steepness
from parsat.runtime.parallel import collectively
from parsat.runtime.timing import Clock
from parsat.scheme.form import ZERO, Form, OpenWall, column_of, split, xi_of
from parsat.scheme.totals import kept_totals
from parsat.scheme.walls import Condition, check_axes, read_walls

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
        self.overfilling = _overfilling(model, self.walls)
        formulas = list(self._formulas())
        for what, formula, _ in formulas:
            check_axes([formula], what, grid)
        self.timed = [(formula, wall) for _, formula, wall in formulas if T in _symbols(formula)]
        self.interaction = None if model.interaction is None else KernelMatrix(model, grid, average)
        self.form = self._form(Equation.of(model), published)
        self.bound = math.inf if self.form.passable else model.bound
        self.instant = [p for p, column in enumerate(self.form.columns) if column.instant]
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

    def _formulas(self) -> Iterator[tuple[str, sympy.Expr, Wall | None]]:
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
            yield from (
                (what, entry, None) for entry in entries if isinstance(entry, sympy.Expr) and not entry.is_Number
            )
        yield from ((wall.name, formula, wall.where) for wall in self.walls for formula in wall.values.values())

    def _form(self, equation: Equation, published: bool) -> Form:
        model, species, variables = self.model, self.species, self.model.variables
        parts, self.potential = zip(*(xi_of(equation.definitions[xi], variables) for xi in equation.xi), strict=True)
        sources = [balance.source for balance in equation.balances]
        # Reactions are taken at the centres. Beside them an average would break the balance that keeps a bound.
        reacts = any(split(source, variables)[1] != 0 for source in sources[:species])
        self.forcing = [ZERO] * species
        for p in range(0 if self.average and reacts else species):
            self.forcing[p], sources[p] = split(sources[p], variables)
        columns = tuple(
            column_of(balance, equation.xi, p < species and model.mobility is not None, sources[p])
            for p, balance in enumerate(equation.balances)
        )
        walls = tuple(
            OpenWall(wall.where, tuple(wall.values), ())
            if wall.kind == "value"
            else OpenWall(wall.where, (), tuple(wall.values.items()))
            for wall in self.walls
        )
        sensed = tuple(field.of for field in model.convolved.values())
        (parts, columns, walls, sensed), self.data, located = _localised((parts, columns, walls, sensed))
        self._sensed = dict(zip(model.convolved, sensed, strict=True))
        below, above = _singularities(model.entropy, model.symbols, tuple(model.values.items()), model.bound)
        matrix = model.mobility
        self.cross_mobility = matrix is not None and any(
            matrix[p, q] != 0 for p, q in np.ndindex(*matrix.shape) if p != q
        )
        return Form(
            variables, tuple(model.values), (*(X, Y, Z)[: len(self.grid.axes) * located], *self.data.values()), columns,
            parts, (model.entropy, model.concave_entropy), model.saturation, walls, len(self.grid.axes),
            self.grid.dimension, self.order,
            potential=any(not isinstance(entry, sympy.Expr) or entry != 0 for entry in self.potential),
            forcing=any(entry != 0 for entry in self.forcing),
            interaction=self.interaction is not None,
            gradient=model.gradient is not None,
            bounded=math.isfinite(model.bound),
            passable=bool(self.overfilling) and not above,
            # One psi serves only the energy, whose fall a mobility with diffusion lacks in any case.
            shared_psi=self.cross_mobility and not (model.saturation is None or published or model.diffusion),
            entropic=bool(model.diffusion) and matrix is None and all(_symbols(d) <= set(model.values) for d in model.diffusion or ()),
            singular_below=below,
            singular_above=above,
            floating=tuple(p for p, c in enumerate(columns) if c.instant and not c.source.has(variables[p])),
        )  # fmt: skip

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
        kappa = [] if model.gradient is None else model.gradient.ravel()
        reciprocals = [1 / axis.spacing for axis in self.grid.axes[::-1]]
        return np.array(
            [model.bound, free, steepest, temperatures[0], *temperatures, *kappa, *reciprocals, *model.values.values()]
        )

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


@lru_cache(maxsize=4096)
def _symbols(formula: sympy.Expr) -> frozenset[sympy.Symbol]:
    return frozenset(formula.free_symbols)


@lru_cache(maxsize=1024)
def _without_sigma(formula: sympy.Expr, species: tuple[sympy.Symbol, ...]) -> sympy.Expr:
    return formula.xreplace({SIGMA: sympy.Add(*species)})


@lru_cache(maxsize=64)
def _localised(nested: tuple) -> tuple[Any, dict[sympy.Expr, sympy.Symbol], bool]:
    """Put symbols for the data in nested tuples of formulas. Also return those, and whether position is used."""

    def leaves(item: Any) -> list[sympy.Expr]:
        return (
            [leaf for part in item for leaf in leaves(part)]
            if isinstance(item, tuple)
            else [item] * isinstance(item, sympy.Expr)
        )

    def replaced(item: Any) -> Any:
        if isinstance(item, tuple):
            return getattr(item, "_make", tuple)(map(replaced, item))
        return item.xreplace(data) if isinstance(item, sympy.Expr) else item

    data = data_symbols(leaves(nested))
    return replaced(nested), data, any(leaf.has(X, Y, Z, R) for leaf in leaves(replaced(nested)))


@lru_cache(maxsize=64)
def _singularities(
    entropy: sympy.Expr, symbols: Sequence[sympy.Symbol], parameters: tuple, bound: float
) -> tuple[tuple[bool, ...], bool]:
    """Return for each species whether the entropy's slope is infinite in its vacuum, and whether it is at the bound."""

    def infinite(states: Array) -> Array:
        values = dict(parameters) | dict(zip(symbols, states.T, strict=True))
        slopes = [
            evaluate(derivative(entropy, s) + derivative(entropy, SIGMA), values, sigma=states.sum(axis=1))
            for s in symbols
        ]
        return ~np.isfinite(slopes).all(axis=0)

    size, each = bound if math.isfinite(bound) else 1.0, np.eye(len(symbols))
    alone = infinite((1 - each) * size / (2 * len(symbols)))
    below = alone if alone.any() else alone | infinite(0 * each)  # With nothing at all, log(sigma) is infinite too.
    return tuple(below.tolist()), math.isfinite(bound) and bool(
        infinite(np.vstack([each, 0 * each + 1 / len(each)]) * size).any()
    )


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
