"""The confining potential V, a given field of position and time."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from parsat.mesh import cells
from parsat.mesh.patch import Patch
from parsat.model.model import Model
from parsat.terms.problem import Problem, timed
from parsat.terms.stage import Evaluation, Stage
from parsat.terms.term import Term

Array = np.ndarray


class Potential(Term):
    """xi gains V."""

    _steady: tuple[Array, Array] | None

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.timed = timed(self.model.potential)

    @classmethod
    def of(cls, problem: Problem) -> Iterator[Self]:
        if cls.numbers(problem.model, problem.grid.dimension):
            yield cls(problem)

    @classmethod
    def numbers(cls, model: Model, dimension: int) -> float:
        return 2 * len(model.species) * any(entry != 0 for entry in model.potential)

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
        own = self.problem.sample(self.model.potential, "potential", patch.blocks.box, time, patch.inside)
        ghosted = np.zeros((self.species, patch.blocks.ghosted_count))
        patch.add_smooth(own, 1.0, ghosted)
        return own, ghosted
