"""An instant field, 0 = div(d grad c) + f. `Diffusion` and `Reaction` give its rate, as they do a signal's.

Its row of a stage has no time derivative. The rate is multiplied by the time in which the field would relax, so that
the residual has the field's units and about the size of its error, whatever the step.
"""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np

from parsat.mesh.exchange import largest, total
from parsat.mesh.patch import Patch
from parsat.model.fields import is_floating
from parsat.terms.formulas import Formulas
from parsat.terms.problem import Problem
from parsat.terms.reaction import LIMIT
from parsat.terms.stage import Evaluation
from parsat.terms.term import Term

Array = np.ndarray
# A matrix that would be singular gets a decay of this part of the field's slowest one. The remainder takes it out.
_SHIFT = 0.1
_VANISHED = 1e-20  # Of the largest diffusion. No solver can tell a smaller one from 0.


class Instant(Term):
    """Where nothing fixes the field's level, as in a compartment with shut walls, its rate loses its mean.

    In place of that it gains minus the mean of the field, which is therefore 0 in a solution.
    """

    _place: Array
    _labels: Array  # Each cell's compartment.
    _loose: Array  # Whether each cell lies where the matrix has no hold on the field's level.
    _shares: Array  # Of each compartment: 1 over its cells if it floats, or else 0.

    def __init__(self, problem: Problem, name: str) -> None:
        super().__init__(problem)
        model, field = self.model, self.model.signals[name]
        self.column, self._floating = model.columns.index(name), is_floating(name, model.fields)
        self._formulas = Formulas(problem, [field.diffusion, field.source], f"fields.{name}")
        self._decays = field.source.has(field.symbol)
        self._anchors = [
            wall.where
            for wall in problem.walls
            if self.column in wall.values and (wall.kind == "value" or wall.values[self.column].has(field.symbol))
        ]

    @classmethod
    def of(cls, problem: Problem) -> Iterator[Self]:
        return (cls(problem, name) for name, field in problem.model.signals.items() if field.instant)

    def on(self, patch: Patch) -> Self:
        placed, own = super().on(patch), np.flatnonzero(patch.active)
        placed._place = self._formulas.place_of(patch, own, patch.positions(own))
        marks = np.zeros((patch.blocks.count, 2))
        marks[:, 0] = 1
        for wall in self._anchors:
            marks[patch.side(wall).cells, 1] = 1
        cells, anchored = total(patch.comm, patch.sums(marks)).T
        placed._shares = self._floating * (anchored == 0) / cells
        placed._labels = np.repeat(patch.runs[:, 2], patch.runs[:, 1] - patch.runs[:, 0])
        loose = (anchored == 0) & (not self._decays)
        placed._loose, placed.is_partial = loose[placed._labels], bool(loose.any())
        return placed

    def set_relaxation(self, u: Array, time: float, relaxation: Array) -> None:
        """A rough time will do, so the convolved fields count as 0. It is a power of 2, which seldom changes."""
        patch, floor = self.patch, np.full(self.species, LIMIT)
        variables = np.zeros((len(self.model.variables), self._place.shape[1]))
        variables[: u.shape[1]] = u[patch.active].T
        diffusion = self._formulas.values(variables, floor, None, self._place, time)[0]
        decay = dict(self._formulas.slopes(variables, floor, self._place, time)).get(self.column, np.zeros((2, 1)))[1]
        longest = max(axis.high - axis.low for axis in patch.grid.axes)
        rates = np.abs(diffusion) * (math.pi / longest) ** 2 + np.abs(decay)
        mean = float(total(patch.comm, rates[rates < 1 / math.sqrt(LIMIT)].sum())) / self.problem.active_cells
        relaxation[self.column] = 2.0 ** -math.frexp(mean)[1] if mean > math.sqrt(LIMIT) else 1.0

    def fault(self, now: Evaluation) -> str | None:
        if not self._floating:
            return None
        patch, own = self.patch, np.flatnonzero(self.patch.active)
        variables = now.cells.take(patch.blocks.cells[own], axis=1)
        diffusion = self._formulas.values(variables, np.full(self.species, LIMIT), None, self._place, now.stage.time)[0]
        if not (vanishes := diffusion <= _VANISHED * largest(patch.comm, diffusion.max(initial=0))).any():
            return None
        name = self.model.columns[self.column]
        return (
            f"At t = {now.stage.time:.6g} the diffusion of {name} is 0 at "
            f"{patch.grid.place(patch.blocks.box, int(own[vanishes.argmax()]))}, so nothing determines that instant "
            f"field there. Keep its diffusion positive, or give its source a term such as -{name}."
        )

    def add_rate(self, now: Evaluation) -> None:
        if self.is_partial:
            own, p = self.patch.blocks.cells, self.column
            now.rate[p, own] -= self._means(now.rate[p, own] + now.u[:, p] / now.stage.lengths[p])

    def rate_slopes(self, now: Evaluation) -> tuple[Array, Array] | None:
        if not self.is_partial:
            return None
        cells = np.flatnonzero(self.patch.active)[self._loose]
        slopes = np.zeros((len(now.cells), len(now.rate), len(cells)))
        slopes[self.column, self.column] = -_SHIFT / now.stage.lengths[self.column]
        return cells, slopes

    def add_remainder(self, now: Evaluation, change: Array, local: Array, rate: Array) -> None:
        if self.is_partial:
            p, relaxation = self.column, now.stage.lengths[self.column]
            rate[self.patch.active, p] += self._loose * change[self.patch.active, p] * (_SHIFT / relaxation)
            rate[:, p] -= self._means(rate[:, p] + local[:, p] + change[:, p] / relaxation)

    def _means(self, field: Array) -> Array:
        """Return in each cell the mean over its compartment, if that floats. Collective."""
        sums = total(self.patch.comm, self.patch.sums(np.ascontiguousarray(field[:, None])))[:, 0]
        means = np.zeros(len(field))
        means[self.patch.active] = (sums * self._shares)[self._labels]
        return means
