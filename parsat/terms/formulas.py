"""Local formulas, of position, time, the species, the fields and the data, in a patch's cells and at its faces."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np
import sympy

from parsat.formula.functions import DIMENSION, R, X, Y, Z
from parsat.mesh.patch import Faces, Patch
from parsat.model.data import data_symbols
from parsat.terms.pointwise import Pointwise, slope
from parsat.terms.problem import Problem, timed
from parsat.terms.stage import Evaluation
from parsat.terms.walls import check_axes

Array = np.ndarray
Slopes = list[tuple[int, Array]]  # Each variable that matters, with the derivatives by it as (formula, cell).


class Formulas:
    """Some formulas with their derivatives. The variables are the rows of `Evaluation.cells`.

    Attributes:
        used: The variables on which they depend.
        place: After `on`, each ghosted cell's position and data, as far as they are used. Behind an open wall it is
            that of the wall.
    """

    place: Array
    _patch: Patch
    _face_places: dict[int, Array]

    def __init__(self, problem: Problem, formulas: Sequence[sympy.Expr], what: str) -> None:
        check_axes(formulas, what, problem.grid)
        self._problem, model, self.timed = problem, problem.model, timed(formulas)
        self._data, self._count = data_symbols(formulas), len(formulas)
        self._axes = problem.grid.dimension * any(formula.has(X, Y, Z, R) for formula in formulas)
        slopes = [[slope(f, symbol, symbol in model.symbols) for f in formulas] for symbol in model.variables]
        self.used = [q for q, by_one in enumerate(slopes) if any(entry != 0 for entry in by_one)]
        values, fields = model.values | {DIMENSION: problem.grid.dimension}, model.variables[len(model.species) :]
        self.values, self._slopes = (
            Pointwise(each, model.symbols, values, data=self._data, fields=fields)
            for each in (formulas, [entry for q in self.used for entry in slopes[q]])
        )

    def on(self, patch: Patch) -> Self:
        """Collective."""
        placed, every = copy.copy(self), np.arange(patch.blocks.count)
        placed._patch, placed._face_places = patch, {}
        placed.place = np.zeros((0, patch.blocks.ghosted_count))
        if self._axes or self._data:
            placed.place = patch.spread(self.place_of(patch, every, patch.positions(every)).T)
            for side in patch.opened.values():
                placed.place[:, side.ghosts] = placed.place[:, side.first]
                placed.place[: self._axes, side.ghosts] = side.position[: self._axes]
        return placed

    def place_of(self, patch: Patch, cells: Array, position: Array) -> Array:
        """Return the place of some of a patch's own cells. Collective."""
        data = self._problem.data_at(self._data, patch, cells)
        return np.ascontiguousarray(np.vstack([position[: self._axes], data]))

    def slopes(self, variables: Array, floor: Array, place: Array, time: float) -> Slopes:
        if not self.used:
            return []
        found = self._slopes(variables, floor, None, place, time)
        return list(zip(self.used, found.reshape(len(self.used), self._count, variables.shape[1]), strict=True))

    def in_cells(self, now: Evaluation) -> Array:
        """Return the values as (formula, ghosted cell). Outside the domain they may be anything."""
        return self.values(now.cells, now.stage.floor, None, self.place, now.stage.time)

    def slopes_in_cells(self, now: Evaluation) -> Slopes:
        return self.slopes(now.cells, now.stage.floor, self.place, now.stage.time)

    def at_faces(self, now: Evaluation, faces: Faces) -> Array:
        """Return the values for the mean of each face's two cells, and 0 where nothing can flow."""
        mean, stage = between(now.cells, faces), now.stage
        return open_only(self.values(mean, stage.floor, None, self._face_place(faces), stage.time), faces)

    def slopes_at_faces(self, now: Evaluation, faces: Faces) -> Slopes:
        """Return the derivatives by that mean."""
        mean, stage = between(now.cells, faces), now.stage
        return [
            (q, open_only(by, faces)) for q, by in self.slopes(mean, stage.floor, self._face_place(faces), stage.time)
        ]

    def beside(self, faces: Faces) -> tuple[Array, Array]:
        """Return the places of each face's lower and upper cell. At a wall both are the cell within."""
        place = self.place.copy()
        for side in self._patch.opened.values():
            place[:, side.ghosts] = place[:, side.first]
        return place, np.roll(place, -faces.stride, axis=1)

    def _face_place(self, faces: Faces) -> Array:
        if faces.axis not in self._face_places:
            place = self._face_places[faces.axis] = between(self.place, faces)
            if self._axes:  # The mean would be wrong across a periodic seam.
                row = self._axes - 1 - faces.axis
                place[row] = self.place[row] + 0.5 / faces.reciprocal
            for (axis, _), side in self._patch.opened.items():
                if axis == faces.axis:
                    place[:, side.faces] = self.place[:, side.ghosts]
        return self._face_places[faces.axis]


def between(cells: Array, faces: Faces) -> Array:
    """Return the mean of each face's two cells."""
    mean = cells / 2
    mean[:, : -faces.stride] += mean[:, faces.stride :]
    return mean


def open_only(values: Array, faces: Faces) -> Array:
    """Set the values to 0 at closed faces and at those of other ranks, where a formula need have none."""
    values[..., faces.idle] = 0
    return values
