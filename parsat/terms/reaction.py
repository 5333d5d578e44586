"""Rates that depend on the variables of their own cell: reactions, and the outflux through a wall."""

from collections.abc import Iterator, Mapping
from typing import Self

import numpy as np
import sympy

from parsat.formula.functions import SIGMA
from parsat.mesh import cells
from parsat.mesh.patch import Patch, Wall
from parsat.runtime.compiled import kernel
from parsat.terms.formulas import Formulas
from parsat.terms.problem import Problem
from parsat.terms.stage import GROSS, SOURCES, WALLS, Evaluation
from parsat.terms.term import Drive, Term

Array = np.ndarray
# Densities below this part of their species' largest cause no growth. They are the solver's round-off, which would
# otherwise turn into colonies far ahead of a front.
CUT_OFF = 1e-13
LIMIT = 1e-150  # Stands in for 0 where a formula, such as rho log rho, has only a limit there.


def split_source(problem: Problem) -> tuple[list[sympy.Expr], list[sympy.Expr]]:
    """Return the part of the source that is a given field, and the part that reacts to the densities.

    Reactions are taken at the centres. Beside them an average would break the balance that keeps a bound.
    """
    model = problem.model
    source, variables = model.source or (), (SIGMA, *model.variables)
    parts = [entry.as_independent(*variables, as_Add=True) for entry in source]
    if problem.average and any(entry.has(*variables) for entry in source):
        return [], list(source)
    return [given for given, _ in parts], [reacting for _, reacting in parts]


class Reaction(Term):
    """The rate gains a local formula, given by column."""

    opening, row, cut_off = "there is a source", SOURCES, CUT_OFF
    axis, factor = 0, 1.0  # A splitting applies it with this axis, which is its last.
    _cells: Array
    _places: Array
    _position: Array

    def __init__(self, problem: Problem, formulas: Mapping[int, sympy.Expr], name: str) -> None:
        super().__init__(problem)
        self._formulas = Formulas(
            problem, [formulas.get(p, sympy.S.Zero) for p in range(len(self.model.columns))], name
        )
        self.name, self.timed = name, self._formulas.timed
        if min(formulas) >= self.species:  # Signals have no mass, and no vacuum.
            self.opening, self.cut_off = "", 0.0
        self._zero, self._limit = np.zeros(self.species), np.full(self.species, LIMIT)

    @classmethod
    def of(cls, problem: Problem) -> Iterator[Self]:
        _, reacting = split_source(problem)
        if any(formula != 0 for formula in reacting):
            yield cls(problem, dict(enumerate(reacting)), "source")
        signals = problem.model.signals
        if sources := {p: each.source for p, each in enumerate(signals.values(), len(problem.model.species))}:
            yield cls(problem, sources, f"fields.{' or '.join(signals)}.source")

    def on(self, patch: Patch) -> Self:
        placed = super().on(patch)
        placed._cells, position = self._where(patch)
        placed._position = self._formulas.place_of(patch, placed._cells, position)
        placed._places = patch.blocks.cells[placed._cells]
        return placed

    def drives(self) -> list[Drive]:
        return [Drive(formula, *self._where(self.patch)) for formula in self.timed]

    def add_rate(self, now: Evaluation) -> None:
        stage = now.stage
        if not stage.opens(self.axis):
            return
        # Cells with a faint density are taken twice, the second time with it faded out, and the lower rate counts.
        scale, values = stage.scale[: self.species], self._formulas.values
        own, position, faint = _with_faded(now.cells, self._places, self._position, scale, self.cut_off)
        rates = values(own, self._zero, None, position, stage.time)
        if _has_nan(rates):
            undefined = np.isnan(rates)
            rates[undefined] = values(own, self._limit, None, position, stage.time)[undefined]
        now.notes[self] = own, position, faint, _take_lower(rates, faint)
        if stage.line is not None:
            rates[:, : len(self._cells)] *= stage.line[self._cells]
        cells.add_at(rates, self.factor, self._places, now.rate, now.flows[self.row], now.flows[GROSS])

    def rate_slopes(self, now: Evaluation) -> tuple[Array, Array] | None:
        if self not in now.notes:
            return None
        own, position, faint, is_cut = now.notes[self]
        slopes = np.zeros((len(own), len(now.rate), own.shape[1]))
        for q, slope in self._formulas.slopes(own, self._limit, position, now.stage.time):
            slopes[q] = slope
        slopes = _chosen_slopes(slopes, own, faint, is_cut, self.factor)
        return self._cells, slopes if now.stage.line is None else slopes * now.stage.line[self._cells]

    def reach(self, now: Evaluation) -> Array | float:
        if self.opening or self not in now.notes:
            return 0.0
        own, position, _, _ = now.notes[self]
        slopes, reach = dict(self._formulas.slopes(own, self._limit, position, now.stage.time)), np.zeros(len(now.rate))
        for p in range(self.species, len(reach)) if slopes else ():
            length = abs(self.factor) * now.stage.lengths[p]
            supply = sum(np.abs(slope[p] * own[q]) for q, slope in slopes.items())
            moved = supply * length / (1 + length * (np.abs(slopes[p][p]) if p in slopes else 0))
            reach[p] = np.max(moved, initial=0, where=np.isfinite(moved))
        return reach

    def _where(self, patch: Patch) -> tuple[Array, Array]:
        numbers = np.flatnonzero(patch.active)
        return numbers, patch.positions(numbers)


class Outflux(Reaction):
    """The cells along a wall lose a formula of their densities through it."""

    opening, row, cut_off = "a wall is open", WALLS, 0.0

    def __init__(self, problem: Problem, formulas: Mapping[int, sympy.Expr], name: str, wall: Wall) -> None:
        super().__init__(problem, formulas, name)
        self._wall, self.axis, self.factor = wall, wall[0], -1 / problem.grid.axes[::-1][wall[0]].spacing

    @classmethod
    def of(cls, problem: Problem) -> Iterator[Self]:
        return (cls(problem, wall.values, wall.name, wall.where) for wall in problem.walls if wall.kind == "outflux")

    def _where(self, patch: Patch) -> tuple[Array, Array]:
        side = patch.side(self._wall)
        return side.cells, side.position


@kernel
def _with_faded(ghosted: Array, places: Array, position: Array, scale: Array, cut_off: float) -> tuple:
    """Return the variables and positions, followed by those of the faint cells, and the numbers of these.

    In the copies, a density fades to 0 at half the cut-off.
    """
    count, found, faint = len(places), 0, np.empty(len(places), dtype=np.int32)
    for k in range(count):
        is_faint = False
        for p in range(len(scale)):
            is_faint |= 0 < ghosted[p, places[k]] < cut_off * scale[p]
        faint[found] = k
        found += is_faint
    own, where = np.empty((len(ghosted), count + found)), np.empty((len(position), count + found))
    for p in range(len(ghosted)):
        for k in range(count):
            own[p, k] = ghosted[p, places[k]]
        for j in range(found):
            value = own[p, faint[j]]
            own[p, count + j] = min(max(2 * value - cut_off * scale[p], 0.0), value) if p < len(scale) else value
    for axis in range(len(position)):
        for k in range(count + found):
            where[axis, k] = position[axis, k if k < count else faint[k - count]]
    return own, where, faint[:found]


@kernel
def _has_nan(rates: Array) -> bool:
    found = False
    for rate in rates.flat:
        found |= np.isnan(rate)
    return found


@kernel
def _take_lower(rates: Array, faint: Array) -> Array:
    """Give each faint cell the lower of its two rates. Return where that is the faded one."""
    count, is_cut = rates.shape[1] - len(faint), np.empty((len(rates), len(faint)), dtype=np.bool_)
    for p in range(len(rates)):
        for j in range(len(faint)):
            is_cut[p, j] = rates[p, count + j] < rates[p, faint[j]]
            if is_cut[p, j]:
                rates[p, faint[j]] = rates[p, count + j]
    return is_cut


@kernel
def _chosen_slopes(slopes: Array, own: Array, faint: Array, is_cut: Array, factor: float) -> Array:
    count = own.shape[1] - len(faint)
    out = np.empty((len(slopes), slopes.shape[1], count))
    for q in range(len(slopes)):
        for p in range(slopes.shape[1]):
            for k in range(count):
                out[q, p, k] = factor * slopes[q, p, k]
            for j in range(len(faint)):
                if is_cut[p, j]:
                    faded = own[q, count + j]
                    fading = 1.0 if faded == own[q, faint[j]] else 2.0 * (faded > 0)
                    out[q, p, faint[j]] = factor * fading * slopes[q, p, count + j]
    return out
