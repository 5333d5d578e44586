"""The gradient energy, kappa |grad rho|^2 / 2, as in Cahn and Hilliard's equation.

It couples cells two apart, which ILU and multigrid handle badly. So in Newton's linear systems its part of xi,
mu = -kappa Laplacian(rho), is a further unknown in each cell, with rows that state that definition.
"""

from collections.abc import Iterator
from typing import Self

import numpy as np

from parsat.mesh.differences import descent, subtract_divergence
from parsat.mesh.patch import Faces
from parsat.terms.problem import Problem
from parsat.terms.stage import Evaluation
from parsat.terms.term import Term

Array = np.ndarray


class Gradient(Term):
    """xi gains mu."""

    def __init__(self, problem: Problem, kappa: Array) -> None:
        super().__init__(problem)
        self._kappa, self.unknowns = kappa, self.species

    @classmethod
    def of(cls, problem: Problem) -> Iterator[Self]:
        if problem.model.gradient is not None:
            yield cls(problem, problem.model.gradient)

    def add_xi(self, now: Evaluation) -> None:
        density = now.cells[: self.species]
        laplacian = np.zeros_like(density)
        for faces in self.patch.faces:
            subtract_divergence(descent(density, faces), faces, laplacian)
        now.xi -= self.patch.spread(self.patch.owned(self._kappa @ laplacian))

    def energy(self, now: Evaluation) -> tuple[float, float]:
        energy = 0.0
        for faces in self.patch.faces:
            slopes = descent(now.cells[: self.species], faces)
            energy += ((self._kappa @ slopes * slopes).sum(axis=0) * faces.share).sum() / 4
        return energy, energy

    def spike_energy(self, masses: Array, width: float) -> float:
        return float(masses @ self._kappa @ masses) / width ** (self.problem.grid.dimension + 2)

    def add_xi_slopes(self, now: Evaluation, slopes: Array) -> None:
        for p in range(self.species):
            slopes[p, self.first_unknown + len(self.model.convolved) + p] = 1

    def add_flux_slopes(self, now: Evaluation, faces: Faces, slopes: Array) -> None:
        rows = slopes[:, : self.species, self.first_unknown : self.first_unknown + self.species]
        np.multiply.outer(self._kappa, faces.weight * faces.reciprocal, out=rows[1])
        np.negative(rows[1], out=rows[0])

    def stiffness(self, wavenumber_squared: float) -> float:
        return wavenumber_squared * float(np.abs(self._kappa).sum(axis=1).max())
