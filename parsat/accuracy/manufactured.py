"""The method of manufactured solutions: the source that makes a chosen function solve a model."""

import math
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import sympy

from parsat.errors import InputError
from parsat.formula.evaluation import derivative
from parsat.formula.functions import DIMENSION, R, T, X, Y, Z, absolute, constant, noise
from parsat.formula.kernels import unmarked
from parsat.formula.names import spelling
from parsat.mesh.grid import Grid
from parsat.model.entries import Entry
from parsat.model.equation import Convolution, Equation, Given, Laplacian
from parsat.model.fields import Signal
from parsat.model.model import Model
from parsat.runtime.parallel import MPI
from parsat.sampling.values import sample_kernel

__all__ = ["manufacture"]

_QUADRATURE_CELLS = {1: 1025, 2: 65, 3: 15}  # Odd, so that a kernel's singularity lies in the middle of a cell.


def manufacture(model: Model, grid: Grid, exact: Any, *, convolution: Any = None) -> Model:
    """Return the model with a further source, with which `exact` solves it on the domain of `grid`, at any resolution.

    Args:
        model: The equation. Its potential must be given by formulas.
        grid: The domain. Its number of cells does not matter.
        exact: Per species, a smooth formula of position, `t` and the parameters. It must keep within the bounds, be
            periodic along periodic axes, and have no flux through closed walls. By name it also gives each signal, and
            any convolved field that cannot be worked out here.
        convolution: Per species, the sum over q of W[p][q] * exact[q], for when that cannot be worked out here.
    """
    if not (isinstance(model, Model) and isinstance(grid, Grid)):
        raise InputError("manufacture takes a Model, a Grid and then the exact solution.")
    if grid.radial:
        raise InputError("manufacture needs a grid with x, and this one is radial. Write the source as a formula of r.")
    model.check_dimension(grid.dimension)
    stated, axes = Equation.of(model), (X, Y, Z)[: grid.dimension]
    known = _exact(model, grid, exact)
    pulls: dict[sympy.Symbol, sympy.Expr] = {}
    if convolution is not None:
        given = _in_axes(model.per_species(convolution, "convolution", time=True), "convolution", grid)
        pulls = dict(zip(stated.xi, given, strict=True))

    # What is not local gets a symbol. Then each xi is a formula of symbols whose exact values are known.
    local: dict[sympy.Symbol, sympy.Expr] = {}

    def written_out(formula: Entry, what: str) -> sympy.Expr:
        return _in_axes([formula], what, grid)[0].xreplace(local)

    for symbol, parts in stated.definitions.items():
        if symbol in known:
            continue
        total, far = sympy.S.Zero, pulls.get(symbol, sympy.S.Zero)
        for part in parts:
            if isinstance(part, Laplacian):
                far += part.factor * sum(derivative(derivative(part.of.xreplace(known), x), x) for x in axes)
            elif not isinstance(part, Convolution):
                total += written_out(part.entry if isinstance(part, Given) else part.of, "potential")
            elif symbol not in pulls:
                cure = (
                    "as convolution=, for each species"
                    if symbol in stated.xi
                    else f"in exact, as {stated.names[symbol]}"
                )
                far += _convolve(part, written_out(part.of, part.what).xreplace(known), model, grid, cure)
        known[stand_in := sympy.Dummy(real=True)] = far
        local[symbol] = total + (0 if far == 0 else stand_in)

    # A stored run shows the source, so it gets back the user's names.
    names = {slot: sympy.Symbol(name, real=True) for slot, name in model.names.items()}
    sources = {}
    for balance in stated.balances:
        what = f"The equation of {stated.names[balance.symbol]}"
        residual = sympy.S.Zero if balance.instant else derivative(known[balance.symbol], T)
        for flux, (a, x) in product(balance.fluxes, enumerate(axes)):
            along = -written_out(flux.carried * flux.velocity[a], what).xreplace(known) if flux.velocity else 0
            for symbol, coefficient in flux.gradients.items():
                along += _times_slope(written_out(coefficient, what), local.get(symbol, symbol), x, known)
            residual -= derivative(flux.factor.xreplace(local).xreplace(known) * along, x)
        residual -= written_out(balance.source, what).xreplace(known)
        sources[stated.names[balance.symbol]] = (balance.source + residual).xreplace(names)
    return model.with_sources(sources)


def _exact(model: Model, grid: Grid, exact: Any) -> dict[sympy.Symbol, sympy.Expr]:
    """Return the exact solution by symbol. It has every signal, and any convolved field that the user has given."""
    named = {spelling(str(name)): share for name, share in exact.items()} if isinstance(exact, Mapping) else {}
    species = {name: share for name, share in named.items() if name not in model.fields} if named else exact
    known = dict(zip(model.symbols, model.per_species(species, "exact", time=True), strict=True))
    for name, field in model.fields.items():
        if name in named:
            known[field.symbol] = model.formula(named[name], f"exact.{name}", unknowns=False)
        elif isinstance(field, Signal):
            raise InputError(f"exact has no formula for the field {name}. Give a dict with one for each name.")
    return dict(zip(known, _in_axes(list(known.values()), "exact", grid), strict=True))


def _times_slope(
    coefficient: sympy.Expr, formula: sympy.Expr, x: sympy.Symbol, known: dict[sympy.Symbol, sympy.Expr]
) -> sympy.Expr:
    """Return the coefficient times the formula's slope along x, on the exact solution.

    The chain rule's factors are multiplied term by term, so that rho / rho cancels before it can meet a vacuum.
    """
    coefficient, total = sympy.factor_terms(coefficient), sympy.S.Zero
    for variable in (x, *known):
        terms = sympy.Add.make_args(sympy.expand_mul(derivative(formula, variable)))
        factor = sympy.Add(*(coefficient * term for term in terms))
        total += factor.xreplace(known) * derivative(known.get(variable, x), x)
    return total


def _in_axes(entries: Sequence[Entry], what: str, grid: Grid) -> list[sympy.Expr]:
    """Return formulas in which r is written out, so that they can be differentiated."""
    formulas = [entry for entry in entries if isinstance(entry, sympy.Expr) and not entry.has(noise)]
    if len(formulas) < len(entries):
        raise InputError(f"{what} must be formulas without noise, since the manufactured source differentiates it.")
    for x in (X, Y, Z)[grid.dimension :]:
        if any(formula.has(x) for formula in formulas):
            raise InputError(f"{what} uses {x}, but the grid is {grid.dimension}D. Add that axis, or leave it out.")
    radius = sympy.sqrt(sum(x**2 for x in (X, Y, Z)[: grid.dimension]))
    written_out = {R: radius, DIMENSION: sympy.Integer(grid.dimension)}
    return [unmarked(formula).xreplace(written_out).replace(sympy.Abs, absolute) for formula in formulas]


def _convolve(part: Convolution, operand: sympy.Expr, model: Model, grid: Grid, cure: str) -> sympy.Expr:
    """Return kernel * operand, as functions of the point and t, times integrals that are plain numbers."""
    cure = f"Give it {cure}, a formula of position and t"
    if grid.mask is not None or not isinstance(part.kernel, sympy.Expr):
        raise InputError(f"{part.name} * exact cannot be worked out with a mask, or for a NumPy function. {cure}.")
    # X, Y and Z are the variables of integration: the offset on a periodic axis, else the distance from the middle.
    axes = dict(zip((X, Y, Z), grid.axes, strict=False))
    point = {x: sympy.Dummy(real=True) for x in axes}
    there = {x: point[x] - x if axis.periodic else x + constant((axis.low + axis.high) / 2) for x, axis in axes.items()}
    offset = {x: point[x] - there[x] for x in axes}
    integrand = _separated(_in_axes([part.kernel], part.what, grid)[0], offset) * _separated(operand, there)
    parts: dict[sympy.Expr, sympy.Expr] = {}
    for term in sympy.Add.make_args(sympy.expand_mul(integrand)):
        outer, inner = term.as_independent(*axes, as_Add=False)
        if inner.has(T, *point.values()):
            raise InputError(
                f"{part.name} * exact does not separate into simple integrals. {cure}. It does separate for a "
                "polynomial kernel between walls, and for any kernel with sines and cosines on periodic axes."
            )
        parts[inner] = parts.get(inner, 0) + outer
    total = sympy.Add(*(outer * constant(_integral(inner, model, grid)) for inner, outer in parts.items()))
    return total.xreplace({dummy: x for x, dummy in point.items()})


def _separated(formula: sympy.Expr, places: dict[sympy.Symbol, sympy.Expr]) -> sympy.Expr:
    """Return the formula at `places`, with the sums inside its powers, sines and cosines taken apart."""

    def addition_theorem(call: sympy.Expr) -> sympy.Expr:
        outer, inner = sympy.expand_mul(call.args[0]).as_independent(X, Y, Z, as_Add=True)
        if call.func is sympy.sin:
            return sympy.sin(outer) * sympy.cos(inner) + sympy.cos(outer) * sympy.sin(inner)
        return sympy.cos(outer) * sympy.cos(inner) - sympy.sin(outer) * sympy.sin(inner)

    moved = formula.xreplace(places).replace(lambda part: part.func in (sympy.sin, sympy.cos), addition_theorem)
    return sympy.expand(moved, log=False, power_base=False)


def _integral(formula: sympy.Expr, model: Model, grid: Grid) -> float:
    """Integrate over a box of the domain's size that is centred on the origin."""
    cells = _QUADRATURE_CELLS[grid.dimension]
    ranges: dict[str, Any] = {axis.name: (axis.low, axis.high) for axis in grid.axes}
    box = Grid(**ranges, cells=cells, comm=MPI.COMM_SELF)
    offsets = [np.arange(cells) - cells // 2] * grid.dimension
    means = sample_kernel(formula, box, offsets, model.values, what="interaction times exact", average=True)
    return math.fsum(means.flat) * box.cell_volume
