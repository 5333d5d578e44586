"""The part of the potential that responds to the species and the fields, as a cell follows a chemical signal."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from parsat.mesh.patch import Patch
from parsat.model.model import Model
from parsat.terms.formulas import Formulas
from parsat.terms.potential import split_potential
from parsat.terms.problem import Problem
from parsat.terms.stage import Evaluation
from parsat.terms.term import ENERGY, Term

Array = np.ndarray


class Response(Term):
    """xi gains a local formula. In general it is the variation of no energy, so it adds none."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._formulas = Formulas(problem, split_potential(self.model)[1], "potential")
        self.timed = self._formulas.timed

    @classmethod
    def of(cls, problem: Problem) -> Iterator[Self]:
        if cls.numbers(problem.model, problem.grid.dimension):
            yield cls(problem)

    @classmethod
    def numbers(cls, model: Model, dimension: int) -> float:
        return (len(model.species) + dimension) * any(formula != 0 for formula in split_potential(model)[1])

    def caveats(self, total: float) -> Iterator[tuple[str, str]]:
        yield ENERGY, "the potential depends on the species or the fields"

    def on(self, patch: Patch) -> Self:
        placed = super().on(patch)
        placed._formulas = self._formulas.on(patch)
        return placed

    def add_xi(self, now: Evaluation) -> None:
        now.xi += self._formulas.in_cells(now)

    def spike_energy(self, masses: Array, width: float) -> float:
        """It may resist a collapse, so it is given the doubt."""
        return np.inf

    def add_xi_slopes(self, now: Evaluation, slopes: Array) -> None:
        for q, slope in self._formulas.slopes_in_cells(now):
            slopes[:, q] += slope
