"""The confining potential V, a given field of position and time."""

from collections.abc import Iterator
from typing import Self

import numpy as np
import sympy

from parsat.formula.functions import SIGMA
from parsat.mesh import cells
from parsat.mesh.patch import Patch
from parsat.model.entries import Entry
from parsat.model.model import Model
from parsat.terms.problem import Problem, timed
from parsat.terms.stage import Evaluation, Stage
from parsat.terms.term import Term

Array = np.ndarray


def split_potential(model: Model) -> tuple[list[Entry], list[sympy.Expr]]:
    """Return the part of the potential that is a given field, and the part that responds to the species and fields."""
    variables = SIGMA, *model.variables
    parts = [
        entry.as_independent(*variables, as_Add=True)
        if isinstance(entry, sympy.Expr) and entry.has(*variables)
        else (entry, sympy.S.Zero)
        for entry in model.potential
    ]
    return [given for given, _ in parts], [responding for _, responding in parts]


class Potential(Term):
    """xi gains V."""

    _steady: tuple[Array, Array] | None

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._given = split_potential(self.model)[0]
        self.timed = timed(self._given)

    @classmethod
    def of(cls, problem: Problem) -> Iterator[Self]:
        if cls.numbers(problem.model, problem.grid.dimension):
            yield cls(problem)

    @classmethod
    def numbers(cls, model: Model, dimension: int) -> float:
        return 2 * len(model.species) * any(entry != 0 for entry in split_potential(model)[0])

    def on(self, patch: Patch) -> Self:
        placed = super().on(patch)
        placed._steady = None if self.timed else placed._sample(0.0)
        return placed

    def fix(self, stage: Stage) -> tuple[Array, Array]:
        return self._steady or self._sample(stage.time)

    def add_xi(self, now: Evaluation) -> None:
        now.xi += now.stage.fixed[self][1]

    def energy(self, now: Evaluation) -> tuple[float, float]:
        return cells.products(now.u, now.stage.fixed[self][0], self.patch.runs)

    def _sample(self, time: float) -> tuple[Array, Array]:
        patch = self.patch
        own = self.problem.sample(self._given, "potential", patch.blocks.box, time, patch.inside)
        ghosted = np.zeros((self.species, patch.blocks.ghosted_count))
        patch.add_smooth(own, 1.0, ghosted)
        return own, ghosted
