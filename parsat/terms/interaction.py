"""The nonlocal interaction W."""

from collections.abc import Iterator
from typing import Self

import numpy as np
import sympy

from parsat.formula.evaluation import evaluate
from parsat.mesh import cells
from parsat.mesh.patch import Patch
from parsat.terms.convolution import Convolution
from parsat.terms.kernel_matrix import Interaction
from parsat.terms.problem import Problem
from parsat.terms.stage import Evaluation, Kept, Stage
from parsat.terms.term import ENERGY, Term

Array = np.ndarray
CONVOLVED = "W * rho"


class Nonlocal(Term):
    """xi gains W * rho. The paper's step takes the mean of the two times, so the energy falls for any W."""

    _convolution: Convolution

    def __init__(self, problem: Problem, kernels: Interaction) -> None:
        super().__init__(problem)
        self.kernels = kernels

    @classmethod
    def of(cls, problem: Problem) -> Iterator[Self]:
        if problem.model.interaction is not None:
            kernels = Interaction(problem.model, problem.grid, problem.average)
            if kernels.kernels:
                yield cls(problem, kernels)

    def caveats(self, total: float) -> Iterator[tuple[str, str]]:
        if self.kernels.one_way:
            p, q = self.kernels.one_way
            yield ENERGY, f"the interaction is one-way: W[{p}][{q}](x) is not W[{q}][{p}](-x)"

    def on(self, patch: Patch) -> Self:
        placed = super().on(patch)
        placed._convolution = Convolution(self.kernels, patch.grid, patch.blocks)
        return placed

    def destroy(self) -> None:
        self._convolution.destroy()

    def keep(self, u: Array, time: float) -> Kept:
        self.problem.clock.counts["convolutions"] += 1
        with self.problem.clock("convolution"):
            return {CONVOLVED: self._convolution(np.ascontiguousarray(u[:, : self.species]))}

    def add_xi(self, now: Evaluation) -> None:
        lagged, new = now.stage.lagged, now.kept[CONVOLVED]
        self.patch.add_smooth(new if lagged is None else new + lagged.kept[CONVOLVED], _weight(now.stage), now.xi)

    def add_xi_change(self, now: Evaluation, change: Kept, xi: Array) -> None:
        self.patch.add_smooth(change[CONVOLVED], _weight(now.stage), xi)

    def energy(self, now: Evaluation) -> tuple[float, float]:
        energy, size = cells.products(now.u, now.kept[CONVOLVED], self.patch.runs)
        return energy / 2, size / 2

    def spike_energy(self, masses: Array, width: float) -> float:
        kernels, where = self.kernels, {"x": width, "y": 0.0, "z": 0.0, "dimension": self.problem.grid.dimension}
        values = [
            float(evaluate(shape, self.model.values, **where)) if isinstance(shape, sympy.Expr) else 0.0
            for shape in kernels.kernels
        ]
        return float(masses @ (kernels.strengths * np.take(values, kernels.which)) @ masses) / 2


def _weight(stage: Stage) -> float:
    return 1.0 if stage.lagged is None else 0.5
