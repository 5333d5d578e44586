"""The fields that are convolutions, K * g, of formulas g. They follow from the state, and are kept with it."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
import sympy

from parsat.mesh.patch import Patch
from parsat.model.model import Model
from parsat.terms.convolution import Convolution
from parsat.terms.formulas import Formulas
from parsat.terms.kernel_matrix import Interaction
from parsat.terms.problem import Problem
from parsat.terms.reaction import LIMIT
from parsat.terms.stage import SENSED, Evaluation, Kept
from parsat.terms.term import Term

Array = np.ndarray


class _Round(NamedTuple):
    """Fields that need only those of earlier rounds. Each distinct formula is transformed once."""

    rows: list[int]  # Of the variables.
    formulas: Formulas
    kernels: Interaction


class Sensing(Term):
    """It adds nothing to the equation itself, but gives the other terms these further variables."""

    spreads = True
    _placed: list[tuple[Array, Convolution]]

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        model, self._columns, depths = self.model, len(self.model.columns), dict[sympy.Symbol, int]()
        for field in model.convolved.values():
            depths[field.symbol] = max((depth + 1 for used, depth in depths.items() if field.of.has(used)), default=0)
        self._rounds, self.timed = [], ()
        for depth in sorted(set(depths.values())):
            fields = {name: field for name, field in model.convolved.items() if depths[field.symbol] == depth}
            sensed = list(dict.fromkeys(field.of for field in fields.values()))
            matrix = [
                [(field.kernel if field.of == of else sympy.S.Zero, f"fields.{name}.kernel") for of in sensed]
                for name, field in fields.items()
            ]
            formulas = Formulas(problem, sensed, f"fields.{' or '.join(fields)}")
            kernels, self.timed = Interaction(model, problem.grid, problem.average, matrix), self.timed + formulas.timed
            if kernels.kernels:
                self._rounds.append(
                    _Round([model.variables.index(f.symbol) for f in fields.values()], formulas, kernels)
                )

    @classmethod
    def of(cls, problem: Problem) -> Iterator[Self]:
        if problem.model.convolved:
            yield cls(problem)

    @classmethod
    def numbers(cls, model: Model, dimension: int) -> float:
        return len(model.convolved) * (12 + 2**dimension + (2 * dimension + 3) * len(model.columns))

    def on(self, patch: Patch) -> Self:
        placed, every = super().on(patch), np.arange(patch.blocks.count)
        placed._placed = [
            (formulas.place_of(patch, every, patch.positions(every)), Convolution(kernels, patch.grid, patch.blocks))
            for _, formulas, kernels in self._rounds
        ]
        return placed

    def destroy(self) -> None:
        for _, convolution in self._placed:
            convolution.destroy()

    def keep(self, u: Array, time: float) -> Kept:
        variables, floor = self._with_room(u), np.full(self.species, LIMIT)
        for (rows, formulas, _), (place, convolution) in zip(self._rounds, self._placed, strict=True):
            variables[rows] = self._convolve(convolution, formulas.values(variables, floor, None, place, time))
        return {SENSED: variables[self._columns :].T.copy()}

    def keep_change(self, now: Evaluation, change: Array) -> Kept:
        if self not in now.notes:
            own, stage = self.patch.owned(now.cells).T.copy(), now.stage
            now.notes[self] = [
                formulas.slopes(own, stage.floor, place, stage.time)
                for (_, formulas, _), (place, _) in zip(self._rounds, self._placed, strict=True)
            ]
        changes = self._with_room(change)
        for (rows, _, _), (_, convolution), slopes in zip(self._rounds, self._placed, now.notes[self], strict=True):
            if slopes:
                changes[rows] = self._convolve(convolution, np.sum([slope * changes[q] for q, slope in slopes], axis=0))
        return {SENSED: changes[self._columns :].T.copy()}

    def _with_room(self, u: Array) -> Array:
        variables = np.zeros((len(self.model.variables), len(u)))
        variables[: self._columns] = u.T
        return variables

    def _convolve(self, convolution: Convolution, sensed: Array) -> Array:
        """Nothing is sensed outside the domain, and there the fields are 0."""
        self.problem.clock.counts["convolutions"] += 1
        with self.problem.clock("convolution"):
            return convolution(np.where(self.patch.active, sensed, 0.0).T.copy()).T * self.patch.active
