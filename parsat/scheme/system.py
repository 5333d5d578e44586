"""The equation on one window of the grid: the residual of a step, and its derivatives.

A state `u` is in rows, as `Form` lists them, and its ghost cells are filled.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy

from parsat.compiler.kernel import Kernel, row_length
from parsat.convolution.convolver import Convolver
from parsat.convolution.matrix import KernelMatrix
from parsat.convolution.radial import RadialConvolver
from parsat.formula.functions import T, X
from parsat.mesh.blocks import Box
from parsat.mesh.exchange import total
from parsat.mesh.patch import VOLUME, Patch
from parsat.model.data import data_symbols
from parsat.scheme import kernels
from parsat.scheme.cell import LIMIT
from parsat.scheme.form import Variant
from parsat.scheme.kernels import CHANGE, Recipe
from parsat.scheme.problem import Problem
from parsat.scheme.walls import held_values

Array = np.ndarray
Arrays = Mapping[Any, Array]  # By name, or by (name, number of an open wall).
PLAIN = Variant()


@dataclass(eq=False)
class Stage:
    """The equation u - base - length * rate(u) = 0 at one time. `System.stage` makes one, and `replace` others.

    The row of an instant field is -relaxation * rate(u) = 0 instead.
    """

    time: float
    length: float
    base: Array
    scale: list[float]  # Each column's typical size.
    relaxation: list[float]  # By column: a time for each instant field, and 0 for the others.
    variant: Variant
    given: Arrays  # The grid, the parameters, the old state, and what has been sampled.
    smoothing: float = 0.0  # In the slopes alone: the part of the usual mobility that is added at every face, ...
    calm: float = 0.0  # ... and the speed below which a face has no upwind side.
    lengths: list[float] = field(init=False)  # By column, what multiplies the rate.
    arrays: dict[Any, Array] = field(init=False)

    def __post_init__(self) -> None:
        self.lengths = [each or self.length for each in self.relaxation]
        numbers = np.array([self.time, self.length, self.smoothing, self.calm, *self.scale, *self.lengths])
        self.arrays = {**self.given, "base": self.base, "stage": numbers}

    def rebase(self, base: Array) -> None:
        self.base = self.arrays["base"] = base


class System:
    """It holds no state, and all methods are collective."""

    def __init__(self, problem: Problem, window: Box) -> None:
        grid, blocks = problem.grid, problem.grid.blocks(window, problem.order)
        self.problem, self.form, self.comm, self.clock = problem, problem.form, grid.comm, problem.clock
        self.patch = patch = Patch(grid, blocks, problem.inside(blocks.box))
        self.boundaries = [patch.boundary(wall.where) for wall in problem.walls]
        self._kernels: dict[tuple[Any, ...], list[Kernel]] = {}
        self._entries: dict[Variant, Array] = {}
        self.convolves = self.form.mu.start > problem.columns
        self._given: dict[Any, Array] = {"constants": problem.constants, "geometry": patch.geometry}
        if self.form.place:
            every = np.arange(blocks.count)
            position = patch.positions(every)[: len(grid.axes)] if X in self.form.place else ()
            data = problem.data_at(problem.data, patch, every)
            self._given["place"] = patch.spread(np.column_stack([*position, *data]))
        self._beside = [self._place_wall(k) for k in range(len(self.boundaries))]
        self._wall_data = [
            problem.data_at(data_symbols(w.values.values()), patch, b.cells)
            for w, b in zip(problem.walls, self.boundaries, strict=True)
        ]
        self._given |= self._sampled(0.0, timed=False)
        self._shares = self._place_floating() if self.form.floating else []
        matrices = [*(each.kernels for each in problem.rounds), problem.interaction]
        self._convolvers = list(map(self._convolver, matrices))

    def stage(
        self,
        time: float,
        length: float,
        base: Array,
        scale: list[float],
        variant: Variant = PLAIN,
        line: Array | None = None,
    ) -> Stage:
        """If the variant is lagged, `base` is the old state too. With a `line`, only those cells may change."""
        problem, given = self.problem, self._given
        if problem.timed:
            given = given | self._sampled(time, timed=True)
        if variant.lagged:
            given = given | {"old": base} | ({} if line is None else {"line": self.patch.spread(1.0 * line[:, None])})
        stage = Stage(time, length, base, scale, [0.0] * len(scale), variant, given)
        if not problem.instant:
            return stage
        # The rate is multiplied by the time in which the field would relax, so that the residual has about the size
        # of its error. A rough time will do. It is a power of 2, which seldom changes.
        longest = max(axis.high - axis.low for axis in problem.grid.axes)
        _, sums = self.run(kernels.relaxation, stage, base, longest, walls=False)
        rates = total(self.comm, sums) / problem.volume
        for p, rate in zip(problem.instant, rates.tolist(), strict=True):
            stage.relaxation[p] = 2.0 ** -math.frexp(rate)[1] if rate > math.sqrt(LIMIT) else 1.0
        return Stage(time, length, base, scale, stage.relaxation, variant, given)

    def load(self, columns: Array) -> Array:
        """Return a state for this rank's values, as (cell, column). Its further rows are 0 until it is completed."""
        u = np.zeros((self.form.mu.stop, self.patch.length))
        self.patch.spread(columns, u[: self.problem.columns])
        return u

    def complete(self, stage: Stage, u: Array, convolve: bool = True) -> Array:
        """Set the rows that follow from the columns, and return `u`. Without `convolve`, convolutions stay."""
        if convolve and self.convolves:
            self.convolve(stage, u, {})
        if self.form.gradient:
            self.patch.spread(self.patch.owned(self.run(kernels.mu, stage, u)[0]), u[self.form.mu])
        return u

    def convolve(self, stage: Stage, u: Array, changes: Arrays) -> None:
        """Set the convolutions' rows of `u`. With `changes`, as for `tangent`, set those of the state's change."""
        problem, patch, target = self.problem, self.patch, changes.get("u", u)
        names = _names(changes)
        for (formulas, _, rows), convolver in zip(problem.rounds, self._convolvers, strict=False):
            sensed, _ = self.run(kernels.sensed, stage, u, formulas, names, more=_renamed(changes), walls=False)
            target[rows] = patch.spread(self._convolved(convolver, sensed, len(rows)) * patch.active[:, None])
        if problem.interaction:
            found = self._convolved(self._convolvers[-1], target[: problem.species], problem.species)
            patch.spread(found, target[self.form.convolutions])

    def residual(self, stage: Stage, u: Array) -> Array:
        """Return the residual of each column. Only this rank's own cells have values."""
        with self.clock("fluxes"):
            rows = self.run(kernels.residual, stage, u)[0]
            return self._centred(rows, u) if self._shares else rows

    def tangent(self, stage: Stage, u: Array, changes: Arrays) -> Array:
        """Return the change of the residual of each unknown, for small changes of "u" and of the stage's arrays."""
        with self.clock("fluxes"):
            rows, _ = self.run(kernels.tangent, stage, u, _names(changes), more=_renamed(changes))
            return self._centred(rows, changes["u"])

    def slopes(self, stage: Stage, u: Array) -> tuple[Array, Array]:
        """Return the entries of the Jacobian that couple neighbours, as `kernels.entries` lists them, and their rows.

        They leave out the convolutions, the limiter, and the mean of a floating field.
        """
        if stage.variant not in self._entries:
            self._entries[stage.variant] = kernels.entries(self.form, stage.variant)
        return self._entries[stage.variant], self.run(kernels.matrix, stage, u)[0]

    def rate(self, time: float, u: Array, scale: list[float]) -> Array:
        """Return each column's rate in a complete state, as (cell, column). The residual of a unit step has that."""
        given = self._given | self._sampled(time, timed=True) if self.problem.timed else self._given
        stage = Stage(time, 1.0, u, scale, [0.0] * len(scale), PLAIN, given)
        return self.patch.owned(self.residual(stage, u), factors=np.full(len(scale), -1.0))

    def inspect(self, stage: Stage, u: Array, part: str) -> Array:
        return self.run(kernels.inspect, stage, u, part)[0]

    def run(
        self, recipe: Recipe, stage: Stage, u: Array, *arguments: Any, more: Mapping[Any, Any] = {}, walls: bool = True
    ) -> tuple[Array, list[float]]:
        """Return a kernel's rows, and this rank's part of its sums and maxima. The open walls add to rows and sums."""
        if (found := self._kernels.get(key := (recipe, stage.variant, walls, arguments))) is None:
            found = self._kernels[key] = kernels.compiled(recipe, self.form, stage.variant, walls, *arguments)
        arrays = {**stage.arrays, **more, "u": u}
        rows, tallies = found[0](self.patch.layout, arrays)
        if len(found) > 1:
            self._add_walls(found[1:], arrays, rows, tallies)
        return rows, tallies

    def destroy(self) -> None:
        for convolver in filter(None, self._convolvers):
            convolver.destroy()
        self.patch.destroy()

    def _add_walls(self, by_wall: list[Kernel], arrays: Arrays, rows: Array, tallies: list[float]) -> None:
        for k, kernel in enumerate(by_wall):
            cells, first = self._beside[k], self.boundaries[k].first
            own = {
                name: arrays[name, k] if (name, k) in arrays else _taken(arrays[name], cells) for name in kernel.inputs
            }
            added, sums = kernel((len(cells), len(first), 0, 0), own)
            rows[: len(added), first] += added[:, : len(first)]
            tallies[: len(sums)] = map(float.__add__, tallies, sums)

    def _place_wall(self, k: int) -> Array:
        """Return the cells that a wall's kernels work on: the first ones, the second ones, and padding."""
        boundary, count = self.boundaries[k], len(self.boundaries[k].cells)
        cells = np.zeros(row_length(2 * count), dtype=int)
        cells[: 2 * count] = np.concatenate([boundary.first, boundary.second])
        self._given["geometry", k] = _taken(self.patch.geometry, cells)
        self._given["geometry", k][VOLUME, count:] = 0
        self._given["wall_area", k] = np.array([boundary.area])
        self._given["wall_position", k] = _padded(boundary.position, len(cells))
        return cells

    def _sampled(self, time: float, timed: bool) -> dict[Any, Array]:
        """Return the given fields that depend on time, or else the others."""
        problem, patch, found = self.problem, self.patch, dict[Any, Array]()

        def is_wanted(entries: Any) -> bool:
            return timed == any(isinstance(entry, sympy.Expr) and entry.has(T) for entry in entries)

        for name, what in (("potential", "potential"), ("forcing", "source")):
            if getattr(self.form, name) and is_wanted(entries := getattr(problem, name)):
                found[name] = patch.spread(problem.sample(entries, what, patch.blocks.box, time, patch.inside))
        for k, (wall, boundary) in enumerate(zip(problem.walls, self.boundaries, strict=True)):
            if wall.kind == "value" and is_wanted(wall.values.values()):
                values = held_values(wall, problem.model, problem.grid, boundary.position, self._wall_data[k], time)
                found["held", k] = _padded(values, len(self._beside[k]))
        return found

    def _place_floating(self) -> list[Array]:
        """Return for each floating field and compartment 1 over its volume, or 0 if the level is fixed there."""
        patch, problem, shares, loose = self.patch, self.problem, [], []
        for p in self.form.floating:
            symbol, marks = self.form.variables[p], np.zeros((2, patch.length))
            marks[0] = 1
            for wall, boundary in zip(problem.walls, self.boundaries, strict=True):
                if p in wall.values and (wall.kind == "value" or wall.values[p].has(symbol)):
                    marks[1, boundary.first] = 1
            volumes, anchored = total(self.comm, patch.sums(marks)).T
            shares.append((anchored == 0) * (p in problem.levelless) / volumes)
            loose.append(patch.by_compartment(1.0 * (anchored == 0)))
        self._given["loose"] = np.array(loose)
        return shares

    def _centred(self, rows: Array, u: Array) -> Array:
        """Where nothing fixes a field's level, its source loses its mean, and the field must have the mean 0."""
        for p, shares in zip(self.form.floating, self._shares, strict=True):
            gap = np.subtract(u[p], rows[p], out=np.zeros(len(u[p])), where=self.patch.volumes > 0)  # Ghosts are unset.
            rows[p] += self.patch.by_compartment(total(self.comm, self.patch.sums(gap[None]))[:, 0] * shares)
        return rows

    def _convolver(self, matrix: KernelMatrix | None) -> Convolver | RadialConvolver | None:
        if matrix and matrix.kernels and self.problem.grid.radial:
            return RadialConvolver(matrix.masses, matrix.which, matrix.strengths, self.problem.grid, self.patch.blocks)
        return Convolver(matrix, self.problem.grid, self.patch.blocks) if matrix and matrix.kernels else None

    def _convolved(self, convolver: Convolver | RadialConvolver | None, rows: Array, count: int) -> Array:
        self.clock.counts["convolutions"] += bool(convolver)
        with self.clock("convolution"):
            return convolver(self.patch.owned(rows)) if convolver else np.zeros((self.patch.blocks.count, count))


def _names(changes: Arrays) -> tuple[Any, ...]:
    """Of an array of numbers, only those that change are named. The slope by another need have no value."""
    names: list[Any] = []
    for key, change in changes.items():
        name = key if isinstance(key, str) else key[0]
        names += [(name, int(k)) for k in np.flatnonzero(change)] if change.ndim == 1 else [name]
    return tuple(dict.fromkeys(names))


def _renamed(changes: Arrays) -> Arrays:
    """Return the changes under the names that kernels know them by."""
    return {CHANGE + key if isinstance(key, str) else (CHANGE + key[0], key[1]): changes[key] for key in changes}


def _taken(array: Array, cells: Array) -> Array:
    return array if array.ndim == 1 else array.take(cells, axis=1)


def _padded(rows: Array, length: int) -> Array:
    padded = np.zeros((len(rows), length))
    padded[:, : rows.shape[1]] = rows
    return padded
