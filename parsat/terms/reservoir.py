"""A wall that holds some values. The ghost cells behind it hold the values on the wall, half a cell away."""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np

from parsat.errors import InputError
from parsat.formula.evaluation import evaluate
from parsat.mesh.patch import Faces, Patch, Side
from parsat.model.data import data_symbols
from parsat.runtime.parallel import collectively
from parsat.terms.entropy import Local, singularities
from parsat.terms.problem import Problem, timed
from parsat.terms.stage import GROSS, WALLS, Evaluation, Stage
from parsat.terms.term import Drive, Term
from parsat.terms.walls import Condition

Array = np.ndarray


class Reservoir(Term):
    """Holds some columns on one wall. It is shut for the others, whose ghosts repeat the first cell.

    A logarithmic entropy is infinite on an empty or a full wall. There it is taken at 1/e of the first cell's density,
    or of its room, which gives the flux of plain diffusion.
    """

    _side: Side
    _steady: Array | None
    _known: dict

    def __init__(self, problem: Problem, wall: Condition) -> None:
        super().__init__(problem)
        self._wall, self.opens, self.timed = wall, wall.where, timed(wall.values.values())
        self._held = np.array(list(wall.values))
        self._free = np.setdiff1d(np.arange(len(self.model.columns)), self._held)
        self._shut = self._free[self._free < self.species]
        self.opening = "a wall is open" * (len(self._shut) < self.species)
        self._entropy = Local(self.model.entropy, problem)
        self._data = data_symbols(wall.values.values())
        self._formulas = [formula.xreplace(self._data) for formula in wall.values.values()]
        self._below, self._above = singularities(self.model)

    @classmethod
    def of(cls, problem: Problem) -> Iterator[Self]:
        return (cls(problem, wall) for wall in problem.walls if wall.kind == "value")

    def on(self, patch: Patch) -> Self:
        placed = super().on(patch)
        placed._side = patch.opened[self._wall.where]
        data = self.problem.data_at(self._data, patch, placed._side.cells)  # The first cell's stand for the wall's.
        placed._known = self.model.values | dict(zip(self._data.values(), data, strict=True))
        placed._steady = None if self.timed else placed._sample(0.0)
        return placed

    def drives(self) -> list[Drive]:
        return [Drive(formula, self._side.cells, self._side.position) for formula in self.timed]

    def fix(self, stage: Stage) -> Array:
        return self._sample(stage.time) if self._steady is None else self._steady

    def fill_ghosts(self, stage: Stage, cells: Array) -> None:
        cells[self._held[:, None], self._side.ghosts] = stage.fixed[self]
        cells[self._free[:, None], self._side.ghosts] = cells[self._free[:, None], self._side.first]

    def shut(self, axis: int) -> tuple[Array, ...] | None:
        return (self._shut[:, None], self._side.faces) if axis == self._wall.where[0] and len(self._shut) else None

    def add_xi(self, now: Evaluation) -> None:
        if not (self.opening and (self._above or self._below.any())):
            return
        held, first = (now.cells[: self.species].take(at, axis=1) for at in (self._side.ghosts, self._side.first))
        raised = self._below[:, None] & (held < first / math.e)
        soft = np.where(raised, first / math.e, held)
        by_first = np.eye(self.species)[..., None] * raised / math.e  # As (soft, first, cell).
        by_first[self._shut, self._shut] = 1
        if self._above:
            top, total = self.model.bound - (self.model.bound - first.sum(axis=0)) / math.e, soft.sum(axis=0)
            full = total > top
            shrink, share = top[full] / total[full], soft[:, full] / total[full]
            inner = shrink * by_first[..., full]
            by_first[..., full] = inner + share[:, None] * (1 / math.e - inner.sum(axis=0))
            soft[:, full] *= shrink
        if (soft != held).any():
            soft, variation = np.ascontiguousarray(soft), self._entropy.variation
            now.xi[:, self._side.ghosts] += variation(soft, now.stage.floor) - variation(held, now.stage.floor)
            now.notes[self] = soft, by_first

    def add_xi_slopes(self, now: Evaluation, slopes: Array) -> None:
        """Take out the entropy's slopes by the shut species, since `add_drive_slopes` has those of its stand-in."""
        if self in now.notes:
            held = now.cells.take(self._side.ghosts, axis=1)
            curvature = self._entropy.curvature(held, now.stage.floor).reshape(self.species, self.species, -1)
            slopes[:, self._shut[:, None], self._side.ghosts] -= curvature[:, self._shut]

    def add_drive_slopes(self, now: Evaluation, faces: Faces, slopes: Array) -> None:
        axis, upper = self._wall.where
        if faces.axis == axis and self in now.notes:
            (soft, by_first), size, wall = now.notes[self], self.species, self._side.faces
            curvature = self._entropy.curvature(soft, now.stage.floor).reshape(size, size, len(wall))
            factor = faces.weight[wall] * (-faces.reciprocal if upper else faces.reciprocal)
            slopes[int(not upper)][:size, :size, wall] += factor * np.einsum("psk,sqk->qpk", curvature, by_first)

    def add_flux(self, now: Evaluation, faces: Faces, flux: Array) -> None:
        axis, upper = self._wall.where
        if faces.axis == axis:
            entering = flux[:, self._side.faces] * (-faces.reciprocal if upper else faces.reciprocal)
            now.flows[WALLS, : len(flux)] += entering.sum(axis=1)
            now.flows[GROSS, : len(flux)] += np.abs(entering).sum(axis=1)

    def add_flux_slopes(self, now: Evaluation, faces: Faces, slopes: Array) -> None:
        """A ghost that repeats the first cell passes its slopes on to it."""
        axis, upper = self._wall.where
        for q in self._free if faces.axis == axis else ():
            slopes[int(not upper), q][:, self._side.faces] += slopes[int(upper), q][:, self._side.faces]
            slopes[int(upper), q][:, self._side.faces] = 0

    def _sample(self, time: float) -> Array:
        model, grid, place = self.model, self.problem.grid, dict(zip("xyz", self._side.position, strict=False))
        held = np.array([evaluate(f, self._known, t=time, dimension=grid.dimension, **place) for f in self._formulas])
        density = held[self._held < self.species]
        allowed = (density >= 0).all(axis=0) & (density.sum(axis=0) <= model.bound * (1 + 1e-12))
        wrong = ~(allowed & np.isfinite(held).all(axis=0))
        with collectively(grid.comm):
            if wrong.any():
                at = int(wrong.argmax())
                where = ", ".join(f"{name} = {values[at]:.6g}" for name, values in place.items())
                raise InputError(
                    f"{self._wall.name} is {', '.join(f'{value:.6g}' for value in held[:, at])} at {where}"
                    f"{f', t = {time:g}' * bool(self.timed)}. Each value must be finite, each density at least 0, and "
                    f"their total at most the bound, {model.bound:g}."
                )
        return held
