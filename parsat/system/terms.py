"""The terms of one model on one grid, ready to be evaluated on any window of it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy

from parsat.errors import InputError
from parsat.formula.evaluation import derivative, evaluate
from parsat.formula.functions import SIGMA, T, below, choose, maximum, minimum
from parsat.formula.names import shown
from parsat.mesh.blocks import Box
from parsat.mesh.grid import Grid
from parsat.mesh.sampling import sample
from parsat.model.entries import Entry
from parsat.model.model import Model
from parsat.runtime.parallel import collectively
from parsat.runtime.timing import Clock
from parsat.terms.kernel_matrix import Interaction
from parsat.terms.pointwise import Pointwise, slope
from parsat.terms.reactions import Reaction
from parsat.terms.walls import read_walls

EPS = float(np.finfo(float).eps)
# Over this last part of the way to the bound, psi is a straight line. One such as (1 - sigma)**0.5 would otherwise
# jump between neighbouring floating-point numbers by more than the solver's tolerance.
_KNEE = 2.0**-33


class Terms:
    """Creating one is collective.

    Attributes:
        singular_below, singular_above: Whether the entropy's slope is infinite in vacuum, and at the bound.
        closed: Whether each species keeps its mass.
        timed: The formulas that depend on time.
    """

    def __init__(self, model: Model, grid: Grid, *, order: int, average: bool, published: bool, walls: Any) -> None:
        self.model, self.grid, self.order, self.average = model, grid, order, average
        self.species, self.bound = len(model.species), model.bound
        self.clock = Clock()
        self.mask = None if grid.mask is None else model.of_position(grid.mask, "mask")
        self.own_inside = self.inside(grid.box)
        self.active_cells = (
            math.prod(grid.shape) if self.own_inside is None else grid.comm.allreduce(int(self.own_inside.sum()))
        )
        if not self.active_cells:
            raise InputError(f"mask = {shown(grid.mask)} is false in every cell. It must be true inside the domain.")
        self.walls = read_walls(walls, model, grid)
        self._entropy_terms()
        self._mobility_terms(published)
        self._source_terms()
        self.psi = None if model.saturation is None else self._psi(model.saturation)
        self.free_psi = 1.0 if model.saturation is None else float(evaluate(model.saturation, model.values, sigma=0.0))
        self.interaction = None if model.interaction is None else Interaction(model, grid, average)
        if self.interaction and not self.interaction.kernels:
            self.interaction = None
        self.closed = model.source is None and not self.walls
        entries = [*model.potential, *(model.source or ()), *(entry for wall in self.walls for entry in wall.values)]
        self.timed: list[sympy.Expr] = [entry for entry in entries if depends_on_time(entry)]

    def inside(self, box: Box) -> np.ndarray | None:
        """Return which cells of `box` are in the domain, or None if there is no mask. Collective."""
        if self.mask is None:
            return None
        with collectively(self.grid.comm):
            return sample(self.mask, self.grid, box, self.model.values, what="mask") != 0

    def sample(
        self, entries: Sequence[Entry], what: str, box: Box, time: float, inside: np.ndarray | None
    ) -> np.ndarray:
        """Return a field for each species on `box`, with the shape (cell, species). Collective."""
        model = self.model
        options: dict[str, Any] = {"time": time, "average": self.average, "inside": inside}
        with collectively(self.grid.comm):
            fields = [
                sample(
                    entry, self.grid, box, model.values, what=f"{what}.{name}" if len(entries) > 1 else what, **options
                )
                for entry, name in zip(entries, model.species, strict=True)
            ]
        return np.stack([field.ravel() for field in fields], axis=1)

    def _entropy_terms(self) -> None:
        model, symbols = self.model, self.model.symbols
        variation = [slope(model.entropy, symbol) for symbol in symbols]
        size = self.bound if math.isfinite(self.bound) else 1.0
        empty = [np.zeros(self.species), *((1 - np.eye(self.species)) * size / (2 * self.species))]
        self.singular_below = self._singular(variation, empty)
        self.singular_above = math.isfinite(self.bound) and self._singular(variation, np.eye(self.species) * size)
        top = self.bound * (1 - 2 * self.species * EPS) if math.isfinite(self.bound) else math.inf

        def compiled(formulas: Sequence[sympy.Expr]) -> Pointwise:
            return Pointwise(formulas, symbols, model.values, top)

        self.entropy = compiled([model.entropy + model.concave_entropy])
        self.variation = compiled(variation)
        self.curvature = compiled([slope(entry, symbol) for entry in variation for symbol in symbols])
        concave = [slope(model.concave_entropy, symbol) for symbol in symbols]
        self.concave_variation = compiled(concave) if any(entry != 0 for entry in concave) else None

    def _singular(self, formulas: Sequence[sympy.Expr], states: Any) -> bool:
        states = np.transpose(states)
        values = {**self.model.values, **dict(zip(self.model.symbols, states, strict=True))}
        return not all(np.isfinite(evaluate(entry, values, sigma=states.sum(axis=0))).all() for entry in formulas)

    def _mobility_terms(self, published: bool) -> None:
        model, matrix = self.model, self.model.mobility
        self.mobility = self.mobility_slopes = None
        self.cross_mobility = False
        if matrix is not None:
            self.mobility = Pointwise(list(matrix), model.symbols, model.values)
            slopes = [derivative(entry, symbol) for symbol in model.symbols for entry in matrix]
            self.mobility_slopes = Pointwise(slopes, model.symbols, model.values)
            self.cross_mobility = any(matrix[p, q] != 0 for p, q in np.ndindex(*matrix.shape) if p != q)
        self.shared_psi = self.cross_mobility and model.saturation is not None and not published

    def _source_terms(self) -> None:
        """Split the source into a part that is sampled once a step, and a part that reacts to the densities."""
        self.forcing: list[sympy.Expr] | None = None
        self.reaction = None
        if self.model.source is not None:
            parts = [entry.as_independent(SIGMA, *self.model.symbols, as_Add=True) for entry in self.model.source]
            if any(fixed != 0 for fixed, _ in parts):
                self.forcing = [fixed for fixed, _ in parts]
            if any(moving != 0 for _, moving in parts):
                self.reaction = Reaction([moving for _, moving in parts], "source", self.model, self.grid)

    def _psi(self, psi: sympy.Expr) -> Pointwise:
        """Return psi and its slope as functions of sigma. At the bound, the slope is the one from below."""
        total, knee, bound = sympy.symbols("s0 knee bound", real=True)
        formulas, values = [psi, derivative(psi, SIGMA)], dict(self.model.values)
        if math.isfinite(self.bound):
            values |= {knee: self.bound * (1 - _KNEE), bound: self.bound}
            height, rise = (formula.xreplace({SIGMA: minimum(SIGMA, knee)}) for formula in formulas)
            fade = minimum(maximum((bound - SIGMA) / (bound - knee), 0), 1)
            formulas = [maximum(height, 0) * fade, choose(below(SIGMA, knee), rise, -height / (bound - knee))]
        return Pointwise(formulas, [total], values)


def depends_on_time(entry: Entry) -> bool:
    return isinstance(entry, sympy.Expr) and entry.has(T)
