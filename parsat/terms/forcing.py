"""The part of the source that is a given field of position and time."""

from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
import sympy

from parsat.mesh import cells
from parsat.mesh.patch import Patch
from parsat.terms.problem import Problem, timed
from parsat.terms.reaction import split_source
from parsat.terms.stage import GROSS, SOURCES, Evaluation, Stage
from parsat.terms.term import Term

Array = np.ndarray


class Forcing(Term):
    """The rate gains a field. A splitting applies it with its last axis."""

    opening = "there is a source"
    _steady: Array | None

    def __init__(self, problem: Problem, formulas: Sequence[sympy.Expr]) -> None:
        super().__init__(problem)
        self._formulas, self.timed = formulas, timed(formulas)

    @classmethod
    def of(cls, problem: Problem) -> Iterator[Self]:
        given, _ = split_source(problem)
        if any(formula != 0 for formula in given):
            yield cls(problem, given)

    def on(self, patch: Patch) -> Self:
        placed = super().on(patch)
        placed._steady = None if self.timed else placed._sample(0.0)
        return placed

    def fix(self, stage: Stage) -> Array | None:
        if not stage.opens(0):
            return None
        values = self._sample(stage.time) if self._steady is None else self._steady
        return values if stage.line is None else values * stage.line

    def add_rate(self, now: Evaluation) -> None:
        if (values := now.stage.fixed[self]) is not None:
            cells.add_at(values, 1.0, self.patch.blocks.cells, now.rate, now.flows[SOURCES], now.flows[GROSS])

    def _sample(self, time: float) -> Array:
        return self.problem.sample(self._formulas, "source", self.patch.blocks.box, time, self.patch.inside).T.copy()
