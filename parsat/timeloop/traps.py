"""Input that runs, and may be meant, but that seldom does what its user expects. Each gets a warning with its cure."""

from collections.abc import Iterator

import numpy as np
import sympy

from parsat.convolution.traps import cut_by_the_period, unresolved, written_for_distance
from parsat.errors import InputError
from parsat.formula.evaluation import evaluate
from parsat.formula.functions import SIGMA, R, X, Y, Z, noise
from parsat.mesh.grid import Axis, Grid
from parsat.model.data import OnCells
from parsat.model.entries import Entry
from parsat.model.model import Model
from parsat.model.walls import read_condition
from parsat.timeloop.subject import Subject

_POINTS = 33  # Along each axis, at which a potential is tried.
_TIMES = (0.0, 0.37, 4.1, 53.0)  # After the start, for a potential that changes.
_JUMP = 0.01  # A jump that matters, as a part of the potential's range.


def warnings(simulation: Subject, grid: Grid) -> list[str]:
    """Return one warning for each kind of trap that the simulation has on `grid`, which may be finer than its own."""
    model, evolution = simulation.model, simulation.evolution
    kinds = [
        list(_seams(model, grid, evolution.time)),
        *(
            [text for what, kernel in model.kernels.items() for text in trap(kernel, what, grid, model.values)]
            for trap in (unresolved, cut_by_the_period, written_for_distance)
        ),
        list(_empty(model, evolution.row["mass"], simulation.describe()["simulation"].get("walls") or {})),
        evolution.first_notices,
    ]
    return [texts[0] for texts in kinds if texts]


def _seams(model: Model, grid: Grid, start: float) -> Iterator[str]:
    for name, potential in zip(model.species, model.potential, strict=True):
        for axis in grid.axes:
            if axis.periodic and axis.cells > 1 and (jump := _jump(potential, axis, model, grid, start)):
                yield (
                    f"The potential of {name} jumps by {jump:.3g} between the two ends of the periodic axis "
                    f"{axis.name}, and that acts as a wall. For a steady push give drift; otherwise make it periodic."
                )


def _jump(potential: Entry, axis: Axis, model: Model, grid: Grid, start: float) -> float:
    """Return the largest step of a potential across the seam, or 0 if it has none that matters."""
    # Uneven, so that no wave looks flat, and just within the ends, where a sawtooth has not yet jumped.
    parts = (1 - (1 - 1e-9) * np.cos(np.linspace(0, np.pi, _POINTS))) / 2
    lines = [other.low + parts * (other.high - other.low) for other in grid.axes]
    *points, times = np.meshgrid(*lines, start + np.array(_TIMES), indexing="ij")
    if isinstance(potential, sympy.Expr):
        if not potential.has(X, Y, Z, R):
            return 0.0
        smooth = potential.replace(lambda part: isinstance(part, noise | OnCells), lambda _: sympy.S.Zero)
        unknowns = dict.fromkeys([SIGMA, *model.names], min(1.0, model.bound) / 2)  # Any uniform state will do.
        place = dict(zip("xyz", points, strict=False))
        heights = evaluate(smooth, unknowns | model.values, t=times, dimension=grid.dimension, **place)
    elif callable(potential):
        try:
            with np.errstate(all="ignore"):
                heights = np.broadcast_to(np.asarray(potential(*points), dtype=float), times.shape)
        except Exception:  # It need have no value on the ends, which lie beyond the last centres.
            return 0.0
    else:
        return 0.0  # Values on cells differ from one to the next anyway.
    heights = np.moveaxis(np.where(np.isfinite(heights), heights, np.nan), grid.axes.index(axis), 0)
    jumps = np.nan_to_num(np.abs(heights[-1] - heights[0]))
    ranges = np.fmax.reduce(heights) - np.fmin.reduce(heights)
    floor = 1e-9 * np.abs(np.nan_to_num(heights)).max()
    return float(jumps.max()) if jumps.max() > max(_JUMP * np.nan_to_num(ranges).max(), floor) else 0.0


def _empty(model: Model, masses: np.ndarray, walls: dict) -> Iterator[str]:
    for p in np.flatnonzero(masses == 0):
        feeds = [] if model.source is None else [model.source[p]]
        for given in walls.values():
            try:
                condition = read_condition(given, model, "walls")
            except InputError:  # The record of a SymPy expression need not be a formula.
                return
            feeds.append((condition.value | condition.outflux).get(model.species[p], sympy.S.Zero))
        if all(feed.xreplace({model.symbols[p]: sympy.S.Zero}) in (0, sympy.nan) for feed in feeds):
            yield (
                f"The initial {model.species[p]} is 0 in every cell, and nothing feeds it. If it has a shape, that "
                "misses the centres of the cells: widen or move it, or use more cells."
            )
