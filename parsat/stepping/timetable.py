"""Keeps a step from passing over anything that its two ends do not show: a pulse, or a source that moves past.

Error control sees a formula only at the ends of a step. So a step is halved until no part of any formula of time goes
much beyond the values that it has there, in any cell. Interval arithmetic finds that out, however short the event.
"""

import numpy as np
import sympy

from parsat.formula.functions import noise
from parsat.formula.intervals import enclosures
from parsat.mesh.exchange import total
from parsat.mesh.patch import Wall
from parsat.model.data import OnCells
from parsat.sampling.values import sample
from parsat.scheme.state import State
from parsat.scheme.system import System

Array = np.ndarray
_UNSEEN = 0.05  # Of a part's change over the step. A travelling wave then takes at least 16 steps a period.
_ROUND_OFF = 1e-12
_SHRINKS = 0.75  # Bounds that are merely too wide halve with the interval. Those of a real event do not.
_BLOCK = 2**13  # Cells that are worked on at once, which bounds the memory of temporaries.


def plain_end(system: System, state: State, start: float, end: float, shortest: float) -> float:
    """Return `end`, or an earlier time up to which nothing is hidden. The state counts as fixed. Collective."""
    with system.clock("error control"):
        formulas = [_known(system, *each, state.u) for each in system.problem.timed]
        while end - start > 2 * shortest and any(_hides(system, *each, start, end) for each in formulas):
            end = (start + end) / 2
    return end


def _known(system: System, formula: sympy.Expr, wall: Wall | None, u: Array) -> tuple[sympy.Expr, dict[str, Array]]:
    """Return the formula, and the values of its variables in the cells where it acts."""
    model, grid, patch = system.problem.model, system.problem.grid, system.patch
    cells, position = patch.boundary(wall)[:2] if wall else (own := np.flatnonzero(patch.active), patch.positions(own))
    own = u[:, patch.blocks.cells[cells]]
    known = dict(zip("xyz", position, strict=False)) | dict(zip(map(str, model.variables), own, strict=False))
    known |= {"r": np.linalg.norm(position, axis=0), "sigma": own[: len(model.species)].sum(axis=0)}
    calls = sorted(formula.atoms(noise, OnCells), key=str)
    names = {call: sympy.Symbol(f"sampled{i}", real=True) for i, call in enumerate(calls)}
    for call, name in names.items():
        field = sample(call, grid, system.patch.blocks.box, model.values, what="data", inside=system.patch.inside)
        known[name.name] = field.ravel()[cells]
    return formula.xreplace(names), known


def _hides(system: System, formula: sympy.Expr, known: dict[str, Array], start: float, end: float) -> bool:
    middle, problem = (start + end) / 2, system.problem
    # Three moments, the whole interval, and its halves.
    times = np.array([[start, middle, end, start, start, middle], [start, middle, end, end, middle, end]])[..., None]
    numbers = {str(symbol): value for symbol, value in problem.model.values.items()}
    numbers["dimension"] = problem.grid.dimension
    found = sum(
        np.array([_sizes(*bounds) for bounds in enclosures(formula, numbers | block, (times[0], times[1]))])
        for first in range(0, max(1, len(known["x"])), _BLOCK)
        for block in [{name: values[first : first + _BLOCK] for name, values in known.items()}]
    )
    beyond, in_halves, at_middle, change, size, width = total(system.comm, found).T
    if width[-1] <= _ROUND_OFF * size[-1] < np.inf:  # Whatever its parts do, the whole stays the same.
        return False
    seen = _UNSEEN * change + _ROUND_OFF * size
    return bool(((beyond > seen) & ((at_middle > seen) | ~(in_halves < _SHRINKS * beyond))).any())


@np.errstate(all="ignore")
def _sizes(low: Array, high: Array) -> Array:
    """Return sums over cells: of how far a part may pass its values at the ends, and of its change, size and width."""

    def beyond(row: int, first: int, last: int) -> Array:
        above, below = high[row] - np.maximum(low[first], low[last]), np.minimum(low[first], low[last]) - low[row]
        return np.maximum(above, 0) + np.maximum(below, 0)

    excesses = beyond(3, 0, 2), np.maximum(beyond(4, 0, 1), beyond(5, 1, 2)), beyond(1, 0, 2)
    return np.nansum([*excesses, abs(low[2] - low[0]), abs(low[2]) + abs(low[0]), high[3] - low[3]], axis=1)
