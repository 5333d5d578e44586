"""The method of manufactured solutions: the source that makes a chosen function solve a model."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy

from parsat.errors import InputError
from parsat.formula.evaluation import derivative
from parsat.formula.functions import DIMENSION, SIGMA, R, T, X, Y, Z, absolute, constant, noise
from parsat.formula.kernels import unmarked
from parsat.mesh.grid import Grid
from parsat.mesh.sampling import sample_kernel
from parsat.model.entries import Entry
from parsat.model.model import Model
from parsat.runtime.parallel import MPI
from parsat.terms.reactions import check_axes

__all__ = ["manufacture"]

_QUADRATURE_CELLS = {1: 1025, 2: 65, 3: 15}  # Odd, so that a kernel's singularity lies in the middle of a cell.


def manufacture(model: Model, grid: Grid, exact: Any, *, convolution: Any = None) -> Model:
    """Return the model with a further source, with which `exact` solves it on the domain of `grid`, at any resolution.

    Args:
        model: The equation. Its potential must be given by formulas.
        grid: The domain. Its number of cells does not matter.
        exact: Per species, a smooth formula of position, `t` and the parameters. It must keep within the bounds, be
            periodic along periodic axes, and have no flux through closed walls.
        convolution: Per species, the sum over q of W[p][q] * exact[q], for when that cannot be worked out here.
    """
    if not (isinstance(model, Model) and isinstance(grid, Grid)):
        raise InputError("manufacture takes a Model, a Grid and then the exact solution.")
    axes = (X, Y, Z)[: grid.dimension]
    density = _in_axes(model.per_species(exact, "exact", time=True), "exact", grid)
    potential = _in_axes(model.potential, "potential", grid)
    if convolution is None:
        pull = _convolve(model, grid, density)
    else:
        pull = _in_axes(model.per_species(convolution, "convolution", time=True), "convolution", grid)
    field = sympy.Matrix(potential) + sympy.Matrix(pull)
    if model.gradient is not None:
        laplacian = [sum(derivative(derivative(rho, x), x) for x in axes) for rho in density]
        field -= sympy.Matrix([list(map(constant, row)) for row in model.gradient.tolist()]) * sympy.Matrix(laplacian)

    on_exact = dict(zip(model.symbols, density, strict=True)) | {SIGMA: sympy.Add(*density)}
    mobility, diffusion = (matrix.xreplace(on_exact) for matrix in _coefficients(model))
    psi = 1 if model.saturation is None else model.saturation.xreplace(on_exact)
    residual = _slope(density, T)
    for x in axes:
        residual -= _slope(psi * (diffusion * _slope(density, x) + mobility * _slope(field, x)), x)

    # A stored run shows the source, so it gets back the user's names.
    names = {slot: sympy.Symbol(name, real=True) for slot, name in model.names.items()}
    reactions = model.source or [sympy.S.Zero] * len(density)
    source = [
        (own + (rest - own.xreplace(on_exact))).xreplace(names) for own, rest in zip(reactions, residual, strict=True)
    ]
    return model.with_terms(source=source)


def _slope(formulas: Any, variable: sympy.Symbol) -> sympy.Matrix:
    return sympy.Matrix([derivative(formula, variable) for formula in formulas])


def _coefficients(model: Model) -> tuple[sympy.Matrix, sympy.Matrix]:
    """Return M and M H''. They are multiplied term by term, so that rho / rho cancels before it can meet a vacuum."""
    mobility = sympy.diag(*model.symbols) if model.mobility is None else model.mobility.applyfunc(sympy.factor_terms)
    entropy = (model.entropy + model.concave_entropy).xreplace({SIGMA: sympy.Add(*model.symbols)})

    def product(p: int, q: int) -> sympy.Expr:
        curvatures = [derivative(derivative(entropy, rho), model.symbols[q]) for rho in model.symbols]
        pairs = zip(mobility.row(p), map(sympy.expand_mul, curvatures), strict=True)
        return sympy.Add(*(entry * term for entry, curvature in pairs for term in sympy.Add.make_args(curvature)))

    return mobility, sympy.Matrix(*mobility.shape, product)


def _in_axes(entries: Sequence[Entry], what: str, grid: Grid) -> list[sympy.Expr]:
    """Return formulas in which r is written out, so that they can be differentiated."""
    formulas = [entry for entry in entries if isinstance(entry, sympy.Expr) and not entry.has(noise)]
    if len(formulas) < len(entries):
        raise InputError(f"{what} must be formulas without noise, since the manufactured source differentiates it.")
    check_axes(formulas, what, grid)
    radius = sympy.sqrt(sum(x**2 for x in (X, Y, Z)[: grid.dimension]))
    written_out = {R: radius, DIMENSION: sympy.Integer(grid.dimension)}
    return [unmarked(formula).xreplace(written_out).replace(sympy.Abs, absolute) for formula in formulas]


def _convolve(model: Model, grid: Grid, density: Sequence[sympy.Expr]) -> list[sympy.Expr]:
    """Return W * density, by splitting the integrand into functions of the point and t, times numbers to integrate."""
    if model.interaction is None:
        return [sympy.S.Zero] * len(density)
    cure = "Give it as convolution=, a formula of position and t for each species"
    if grid.mask is not None or not all(isinstance(entry, sympy.Expr) for row in model.interaction for entry in row):
        raise InputError(f"W * exact cannot be worked out with a mask, or for a NumPy function. {cure}.")
    # X, Y and Z are the variables of integration: the offset on a periodic axis, else the distance from the middle.
    axes = dict(zip((X, Y, Z), grid.axes, strict=False))
    point = {x: sympy.Dummy(real=True) for x in axes}
    there = {x: point[x] - x if axis.periodic else x + constant((axis.low + axis.high) / 2) for x, axis in axes.items()}
    offset = {x: point[x] - there[x] for x in axes}
    results = []
    for row in model.interaction:
        pairs = zip(_in_axes(row, "interaction", grid), density, strict=True)
        integrand = sum(_separated(kernel, offset) * _separated(rho, there) for kernel, rho in pairs)
        parts: dict[sympy.Expr, sympy.Expr] = {}
        for term in sympy.Add.make_args(sympy.expand_mul(integrand)):
            outer, inner = term.as_independent(*axes, as_Add=False)
            if inner.has(T, *point.values()):
                raise InputError(
                    f"W * exact does not separate into simple integrals. {cure}. It does separate for a polynomial "
                    "kernel between walls, and for any kernel with sines and cosines on periodic axes."
                )
            parts[inner] = parts.get(inner, 0) + outer
        total = sympy.Add(*(outer * constant(_integral(inner, model, grid)) for inner, outer in parts.items()))
        results.append(total.xreplace({dummy: x for x, dummy in point.items()}))
    return results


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
