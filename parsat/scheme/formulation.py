"""Divides a model's equation into its `Form`, which is compiled, and the fields that are sampled on the grid."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy

from parsat.formula.evaluation import derivative, evaluate
from parsat.formula.functions import SIGMA, R, X, Y, Z
from parsat.mesh.grid import Grid
from parsat.model.data import data_symbols
from parsat.model.entries import Entry
from parsat.model.equation import Balance, Equation, Local, Part, Variation
from parsat.model.model import Model
from parsat.scheme.form import Column, Form, OpenWall, Xi
from parsat.scheme.walls import Condition

Array = np.ndarray
ZERO = sympy.S.Zero


class Formulation(NamedTuple):
    form: Form
    potential: tuple[Entry, ...]  # By species, the parts of V ...
    forcing: list[sympy.Expr]  # ... and of the source that are sampled.
    data: dict[sympy.Expr, sympy.Symbol]  # The symbol that stands for each of the user's data.
    sensed: dict[str, sympy.Expr]  # What each convolved field is a convolution of.


def formulate(
    model: Model, grid: Grid, walls: Sequence[Condition], order: int, average: bool, published: bool
) -> Formulation:
    equation, species, variables = Equation.of(model), len(model.species), model.variables
    xi, potential = zip(*(_xi(equation.definitions[each], variables) for each in equation.xi), strict=True)
    sources, forcing = [balance.source for balance in equation.balances], [ZERO] * species
    # Reactions are taken at the centres. Beside them an average would break the balance that keeps a bound.
    if not (average and any(_split(source, variables)[1] != 0 for source in sources[:species])):
        for p in range(species):
            forcing[p], sources[p] = _split(sources[p], variables)
    columns = tuple(
        _column(balance, equation.xi if p < species and model.mobility is not None else [], sources[p])
        for p, balance in enumerate(equation.balances)
    )
    sensed = tuple(field.of for field in model.convolved.values())
    (xi, columns, open_walls, sensed), data, located = _localised((xi, columns, tuple(map(_wall, walls)), sensed))
    below, above = _singularities(model.entropy, model.symbols, tuple(model.values.items()), model.bound)
    constant_diffusion = all(column.diffusion.free_symbols <= set(model.values) for column in columns[:species])
    form = Form(
        variables=variables,
        parameters=tuple(model.values),
        place=(*(X, Y, Z)[: len(grid.axes) * located], *data.values()),
        columns=columns,
        xi=xi,
        entropies=(model.entropy, model.concave_entropy),
        psi=model.saturation,
        walls=open_walls,
        dimension=len(grid.axes),
        space=grid.dimension,
        order=order,
        potential=any(not isinstance(entry, sympy.Expr) or entry != 0 for entry in potential),
        forcing=any(entry != 0 for entry in forcing),
        interaction=model.interaction is not None,
        gradient=model.gradient is not None,
        bounded=math.isfinite(model.bound),
        passable=bool(overfilling(model, walls)) and not above,
        # One psi serves only the energy, whose fall a mobility with diffusion lacks in any case.
        shared_psi=has_cross_mobility(model) and not (model.saturation is None or published or model.diffusion),
        entropic=bool(model.diffusion) and model.mobility is None and constant_diffusion,
        singular_below=below,
        singular_above=above,
        floating=tuple(p for p, column in enumerate(columns) if column.instant and not column.source.has(variables[p])),
    )
    return Formulation(form, potential, forcing, data, dict(zip(model.convolved, sensed, strict=True)))


def has_cross_mobility(model: Model) -> bool:
    matrix = model.mobility
    return matrix is not None and any(matrix[p, q] != 0 for p, q in np.ndindex(*matrix.shape) if p != q)


def overfilling(model: Model, walls: Sequence[Condition]) -> str:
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


@lru_cache(maxsize=1024)
def _split(formula: sympy.Expr, variables: tuple[sympy.Symbol, ...]) -> tuple[sympy.Expr, sympy.Expr]:
    """Return the part of a sum that is a given field, and the part that follows the variables."""
    return formula.as_independent(SIGMA, *variables, as_Add=True) if formula.has(SIGMA, *variables) else (formula, ZERO)


def _column(balance: Balance, xi: Sequence[sympy.Symbol], source: sympy.Expr) -> Column:
    """`xi` is empty unless the column has a row of M."""
    gradients = {symbol: entry for flux in balance.fluxes for symbol, entry in flux.gradients.items()}
    drift = next((flux.velocity[::-1] for flux in balance.fluxes if flux.velocity), ())
    mobility = tuple(gradients.get(symbol, ZERO) for symbol in xi)
    return Column(mobility, drift, gradients.get(balance.symbol, ZERO), source, balance.instant)


def _xi(parts: list[Part], variables: tuple[sympy.Symbol, ...]) -> tuple[Xi, Entry]:
    """Return the local parts, and the potential that is to be sampled."""
    convex, concave, potential = parts[:3]
    assert isinstance(convex, Variation)
    assert isinstance(concave, Variation)
    given, response = _split(potential.of, variables) if isinstance(potential, Local) else (potential[0], ZERO)
    return Xi(convex.of, concave.of, response), given


def _wall(wall: Condition) -> OpenWall:
    if wall.kind == "value":
        return OpenWall(wall.where, held=tuple(wall.values), outflux=())
    return OpenWall(wall.where, held=(), outflux=tuple(wall.values.items()))


@lru_cache(maxsize=64)
def _localised(nested: tuple) -> tuple[Any, dict[sympy.Expr, sympy.Symbol], bool]:
    """Put symbols for the data in nested tuples of formulas. Also return those, and whether position is used."""

    def leaves(item: Any) -> list[sympy.Expr]:
        if isinstance(item, tuple):
            return [leaf for part in item for leaf in leaves(part)]
        return [item] if isinstance(item, sympy.Expr) else []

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
    full = np.vstack([each, np.full_like(each, 1 / len(each))]) * size  # Of each species alone, and of an even mixture.
    return tuple(below.tolist()), math.isfinite(bound) and bool(infinite(full).any())
