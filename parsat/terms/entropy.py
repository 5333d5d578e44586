"""The entropy H, and its concave part, which the paper's step takes at the old time."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Self

import numpy as np
import sympy

from parsat.formula.evaluation import evaluate
from parsat.model.model import Model
from parsat.runtime.compiled import kernel
from parsat.terms.pointwise import Pointwise, slope
from parsat.terms.problem import Problem
from parsat.terms.stage import Evaluation, Stage
from parsat.terms.term import ENERGY, Term

Array = np.ndarray
EPS = float(np.finfo(float).eps)


class Local:
    """A formula of the densities with its first and second derivatives, evaluated just below the bound at most."""

    def __init__(self, formula: sympy.Expr, problem: Problem) -> None:
        model = problem.model
        symbols, top = model.symbols, ceiling(problem) * (1 - 2 * len(model.species) * EPS)
        variation = [slope(formula, symbol) for symbol in symbols]
        self.value = Pointwise([formula], symbols, model.values, top)
        self.variation = Pointwise(variation, symbols, model.values, top)
        self.curvature = Pointwise(
            [slope(entry, by) for entry in variation for by in symbols], symbols, model.values, top
        )


def ceiling(problem: Problem) -> float:
    """Return the largest total that a state can have. Diffusion may pass the bound, unless the entropy ends there."""
    return math.inf if problem.overfilling and not singularities(problem.model)[1] else problem.model.bound


def singularities(model: Model) -> tuple[Array, bool]:
    """Return for each species whether the entropy's slope is infinite in its vacuum, and whether it is at the bound."""
    return _singularities(model.entropy, model.symbols, tuple(model.values.items()), model.bound)


@lru_cache(maxsize=64)
def _singularities(
    entropy: sympy.Expr, symbols: Sequence[sympy.Symbol], parameters: tuple, bound: float
) -> tuple[Array, bool]:
    def infinite(states: Array) -> Array:
        values = dict(parameters) | dict(zip(symbols, states.T, strict=True))
        slopes = [evaluate(slope(entropy, symbol), values, sigma=states.sum(axis=1)) for symbol in symbols]
        return ~np.isfinite(slopes).all(axis=0)

    size, each = bound if math.isfinite(bound) else 1.0, np.eye(len(symbols))
    some = size / (2 * len(symbols))
    alone = infinite((1 - each) * some)
    # With nothing at all, log(sigma) is infinite too.
    below = alone if alone.any() else alone | infinite(0 * each)
    return below, math.isfinite(bound) and bool(infinite(np.vstack([each, 0 * each + 1 / len(each)]) * size).any())


class Entropy(Term):
    """xi gains H'(rho)."""

    def __init__(self, problem: Problem, formula: sympy.Expr) -> None:
        super().__init__(problem)
        self.local = Local(formula, problem)

    @classmethod
    def of(cls, problem: Problem) -> Iterator[Self]:
        yield cls(problem, problem.model.entropy)

    def caveats(self, total: float) -> Iterator[tuple[str, str]]:
        return ((ENERGY, reason) for reason in self.model.energy_caveats(total))

    def add_xi(self, now: Evaluation) -> None:
        now.xi += self.local.variation(now.cells, now.stage.floor)

    def add_xi_slopes(self, now: Evaluation, slopes: Array) -> None:
        curvature = self.local.curvature(now.cells, now.stage.floor)
        slopes[:, : self.species] += curvature.reshape(self.species, self.species, -1)

    def energy(self, now: Evaluation) -> tuple[float, float]:
        values = self.local.value(now.cells, now.stage.floor)[0]
        return _sum(values, now.cells, now.xi, self.patch.blocks.cells, self.patch.runs)

    def spike_energy(self, masses: Array, width: float) -> float:
        volume = width**self.problem.grid.dimension
        return float(self.local.value(masses[:, None] / volume, 1e-30 * masses.max() + 0 * masses)[0, 0]) * volume


class ConcaveEntropy(Entropy):
    """xi gains H_concave'(rho), at the old time if the stage has one, since then it cannot raise the energy."""

    @classmethod
    def of(cls, problem: Problem) -> Iterator[Self]:
        if problem.model.concave_entropy != 0:
            yield cls(problem, problem.model.concave_entropy)

    def caveats(self, total: float) -> Iterator[tuple[str, str]]:
        yield from ()  # `Entropy` has given those of both.

    def fix(self, stage: Stage) -> Array | None:
        return None if stage.lagged is None else self.local.variation(stage.lagged.cells(), stage.floor)

    def add_xi(self, now: Evaluation) -> None:
        if now.stage.lagged is None:
            super().add_xi(now)
        else:
            now.xi += now.stage.fixed[self]

    def add_xi_slopes(self, now: Evaluation, slopes: Array) -> None:
        if now.stage.lagged is None:
            super().add_xi_slopes(now, slopes)


@kernel
def _sum(values: Array, density: Array, xi: Array, cells: Array, runs: Array) -> tuple[float, float]:
    """The size counts rho |xi| too, by which the last bit of a density moves the energy."""
    result = size = lost = 0.0
    for run in range(len(runs)):
        part, places = -lost, cells[runs[run, 0] : runs[run, 1]]
        for i in places:
            part += values[i]
            size += abs(values[i])
        for p in range(len(xi)):
            for i in places:
                size += density[p, i] * abs(xi[p, i])
        before, result = result, result + part
        lost = (result - before) - part
    return result, size
