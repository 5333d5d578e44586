"""The drift: a velocity that need not be a gradient."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from parsat.mesh.patch import Faces, Patch
from parsat.model.model import Model
from parsat.terms.formulas import Formulas, Slopes
from parsat.terms.problem import Problem
from parsat.terms.stage import Evaluation
from parsat.terms.term import ENERGY, Term

Array = np.ndarray


class Drift(Term):
    """The speed at each face gains a formula, taken at the face itself for the mean of its two cells."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        components = list(zip(*self.model.drift or (), strict=True))[::-1]  # In array order, as the faces' axes are.
        self._by_axis = [Formulas(problem, formulas, "drift") for formulas in components]
        self.timed = tuple(formula for formulas in self._by_axis for formula in formulas.timed)

    @classmethod
    def of(cls, problem: Problem) -> Iterator[Self]:
        if problem.model.drift:
            yield cls(problem)

    @classmethod
    def numbers(cls, model: Model, dimension: int) -> float:
        return 2 * dimension * (len(model.species) + dimension) * bool(model.drift)

    def caveats(self, total: float) -> Iterator[tuple[str, str]]:
        yield ENERGY, "there is a drift"

    def on(self, patch: Patch) -> Self:
        placed = super().on(patch)
        placed._by_axis = [formulas.on(patch) for formulas in self._by_axis]
        return placed

    def speed(self, now: Evaluation, faces: Faces) -> Array:
        return self._by_axis[faces.axis].at_faces(now, faces)

    def speed_slopes(self, now: Evaluation, faces: Faces) -> Slopes:
        return self._by_axis[faces.axis].slopes_at_faces(now, faces)
