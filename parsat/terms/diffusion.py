"""Plain diffusion, div(D grad u), of species and of signals: a two-point flux outside psi.

At a face, D is first averaged over the states between the two cells, by Simpson's rule. That is Kirchhoff's transform,
which lets a front advance where D vanishes on one side. If D depends on position, this is done at both centres, and the
two resist in series, which is exact across a jump.
"""

from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
import sympy

from parsat.formula.evaluation import evaluate
from parsat.formula.functions import SIGMA
from parsat.mesh.exchange import largest
from parsat.mesh.patch import Faces, Patch
from parsat.model.model import Model
from parsat.runtime.compiled import kernel
from parsat.terms.formulas import Formulas, open_only
from parsat.terms.problem import Problem
from parsat.terms.stage import Evaluation
from parsat.terms.term import CEILING, ENERGY, Term

Array = np.ndarray
_SIMPSON = (0.0, 1 / 6), (0.5, 4 / 6), (1.0, 1 / 6)  # The upper cell's part in each state, and that state's weight.
_SOLVED = 1e-9  # Of the largest coefficient: one that is less negative than this may be the solver's error.


class Diffusion(Term):
    """The flux of some columns gains -D grad u. They share one formula for D."""

    spreads = True
    _steady: dict[int, Array]

    def __init__(self, problem: Problem, formula: sympy.Expr, columns: Sequence[int]) -> None:
        super().__init__(problem)
        model, self._columns, name = self.model, columns, self.model.columns[columns[0]]
        self._what = f"the diffusion of {name}"
        self._formulas = Formulas(problem, [formula], self._what)
        self.timed, self._follows = self._formulas.timed, formula.has(SIGMA, *model.variables)
        self._constant = float(evaluate(formula, model.values)) if formula.free_symbols <= set(model.values) else None

    @classmethod
    def of(cls, problem: Problem) -> Iterator[Self]:
        formulas = problem.model.diffusions
        for formula in dict.fromkeys(formula for formula in formulas if formula != 0):
            yield cls(problem, formula, [p for p, other in enumerate(formulas) if other == formula])

    @classmethod
    def numbers(cls, model: Model, dimension: int) -> float:
        return 2 * dimension * len(set(model.diffusions) - {0})

    def caveats(self, total: float) -> Iterator[tuple[str, str]]:
        if self._columns[0] < self.species:
            yield ENERGY, "there is a diffusion outside the energy"
            yield from [(CEILING, self.problem.overfilling)] * bool(self.problem.overfilling)

    def on(self, patch: Patch) -> Self:
        placed = super().on(patch)
        placed._formulas, placed._steady = self._formulas.on(patch), {}
        return placed

    def add_flux(self, now: Evaluation, faces: Faces, flux: Array) -> None:
        coefficient = self._coefficient(now, faces)
        for p in self._columns:
            _add_flux(coefficient, now.cells[p], faces.weight, faces.stride, faces.reciprocal, flux[p])

    def add_flux_slopes(self, now: Evaluation, faces: Faces, slopes: Array) -> None:
        for opened in (each for each in now.stage.faces if each.axis == faces.axis):
            factor = opened.weight * faces.reciprocal
            conductance = self._coefficient(now, faces) * factor
            for p in self._columns:
                slopes[0, p, p] += conductance
                slopes[1, p, p] -= conductance
            for q, by_sides in self._coefficient_slopes(now, faces):
                for p in self._columns:
                    slopes[:, q, p] += by_sides * (factor * (now.cells[p] - np.roll(now.cells[p], -faces.stride)))

    def exchange_rate(self, now: Evaluation) -> Array:
        rates, patch = np.zeros(now.rate.shape), self.patch
        for faces in patch.faces:
            conductance = self._coefficient(now, faces) * faces.weight * faces.reciprocal**2
            rates[self._columns] += conductance + np.roll(conductance, faces.stride)
        return rates

    def spike_energy(self, masses: Array, width: float) -> float:
        """A constant D resists a collapse as the entropy D rho log rho does. One that varies is given the doubt."""
        mass = sum(masses[p] for p in self._columns if p < self.species)
        if self._constant is None:
            return np.inf if mass else 0.0
        return -self._constant * mass * self.problem.grid.dimension * float(np.log(width))

    def fault(self, now: Evaluation) -> str | None:
        if self._constant is not None:
            return None
        patch, stage, own = self.patch, now.stage, self.patch.blocks.cells
        lowest = self._formulas.in_cells(now)[0]
        size = float(largest(patch.comm, np.abs(np.nan_to_num(lowest[own])[patch.active]).max(initial=0)))
        for faces in patch.faces if self._follows else ():
            middle = (now.cells + np.roll(now.cells, -faces.stride, axis=1)) / 2
            values = self._formulas.values(middle, stage.floor, None, self._formulas.place, stage.time)
            lowest = np.minimum(lowest, open_only(values[0], faces))
        if not (wrong := ~(np.isfinite(lowest[own]) & (lowest[own] >= -_SOLVED * size)) & patch.active).any():
            return None
        cell = int(wrong.argmax())
        return (
            f"At t = {stage.time:.6g} {self._what} is {lowest[own[cell]]:.6g} near "
            f"{patch.grid.place(patch.blocks.box, cell)}. It must be finite and at least 0, since diffusion that runs "
            "backwards has no solution. Cut it off with max(..., 0); for attraction, give an interaction."
        )

    def _coefficient(self, now: Evaluation, faces: Faces) -> Array:
        known = now.notes.setdefault(self, {}) if self._follows or self.timed else self._steady
        if faces.axis not in known:
            faces = self.patch.faces[-1 - faces.axis]  # A splitting may have closed some.
            if self._constant is not None:
                known[faces.axis] = np.full(len(faces.weight), self._constant)
            else:
                means = [self._mean(now, faces, place) for place in self._places(faces)]
                known[faces.axis] = means[0] if len(means) == 1 else 2 * means[0] * _part(*means[::-1])
        return known[faces.axis]

    def _coefficient_slopes(self, now: Evaluation, faces: Faces) -> Iterator[tuple[int, Array]]:
        """Yield each variable with the derivatives of the faces' coefficient by its lower and its upper value."""
        places = self._places(faces) if self._formulas.used else ()
        means = [self._mean(now, faces, place) for place in places]
        for place, mean, other in zip(places, means, means[::-1], strict=True):
            factor = (mean > 0) * (1 if len(means) == 1 else 2 * _part(other, mean) ** 2)
            for part, weight, state in self._states(now, faces):
                for q, slope in self._formulas.slopes(state, now.stage.floor, place, now.stage.time):
                    yield q, np.outer([1 - part, part], open_only(weight * slope[0], faces) * factor)

    def _places(self, faces: Faces) -> tuple[Array, ...]:
        return self._formulas.beside(faces) if len(self._formulas.place) else (self._formulas.place,)

    def _mean(self, now: Evaluation, faces: Faces, place: Array) -> Array:
        """Newton's iterates may stray to where the formula is negative. `fault` reports a solution that does."""
        formula, stage = self._formulas.values, now.stage
        values = [
            weight * formula(u, stage.floor, None, place, stage.time) for _, weight, u in self._states(now, faces)
        ]
        return np.maximum(open_only(sum(values[1:], values[0])[0], faces), 0)

    def _states(self, now: Evaluation, faces: Faces) -> Iterator[tuple[float, float, Array]]:
        upper = np.roll(now.cells, -faces.stride, axis=1)
        for part, weight in _SIMPSON if self._follows else [(0.0, 1.0)]:
            yield part, weight, (1 - part) * now.cells + part * upper


def _part(first: Array, second: Array) -> Array:
    return first / np.maximum(first + second, 1e-300)


@kernel
def _add_flux(coefficient: Array, field: Array, weight: Array, stride: int, factor: float, flux: Array) -> None:
    upper = field[stride:]
    for i in range(len(upper)):
        flux[i] += factor * weight[i] * coefficient[i] * (field[i] - upper[i])
