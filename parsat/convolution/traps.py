"""Kernels that a grid takes for something other than what their user meant. Each finding is a text with its cure.

Nothing here communicates, and every rank finds the same.
"""

import inspect
from collections.abc import Iterator, Mapping

import numpy as np
import sympy

from parsat.formula.evaluation import evaluate
from parsat.formula.functions import R, X, Y, Z
from parsat.mesh.grid import Axis, Grid
from parsat.model.entries import Entry

Values = Mapping[sympy.Symbol, float]

_ROUND_OFF = 1e-9
_CELLS = 64  # How far from the origin a kernel's width is measured.
_DISTANCES = np.concatenate([np.geomspace(1e-9, 0.25, 150)[:-1], np.arange(4, 16 * _CELLS + 1) / 16])  # In cells.
# A cut that matters, as a part of the kernel's mean size. A Gaussian in 1D has then lost 0.1% of its integral.
_CUT = 0.2


def unresolved(kernel: Entry, what: str, grid: Grid, values: Values) -> Iterator[str]:
    """Yield a warning if a term of the kernel is narrower than a cell. Its width is its area over its height."""
    for term in _terms(kernel):
        for axis in grid.axes:
            farthest = axis.cells // 2 if axis.periodic else axis.cells - 1
            if farthest < 3:  # Nothing is resolved along such an axis, and nothing is meant to be.
                continue
            cells = _DISTANCES[farthest >= _DISTANCES]
            heights = _along(term, axis, np.outer([-1, 1], cells) * axis.spacing, grid, values)
            singular = not np.isfinite(_along(term, axis, np.zeros(1), grid, values)).all()
            with np.errstate(all="ignore"):
                excess = np.abs(heights - heights[:, -1:]) * (cells**grid.dimension if singular else 1)
            if not (np.isfinite(excess).all() and excess.max() > _ROUND_OFF * np.abs(heights[:, -1]).max()):
                continue
            width = (excess[:, 1:] + excess[:, :-1]).sum(axis=0) @ np.diff(cells) / (4 * excess.max())
            if width < 0.95:  # Not 1, which round-off would decide for a top hat of one cell.
                yield (
                    f"The grid does not resolve {what}: it has a range of about {width * axis.spacing:.2g} along "
                    f"{axis.name}, and a cell is {axis.spacing:.3g} wide. Use more cells, so that it spans several."
                )
                return


def cut_by_the_period(kernel: Entry, what: str, grid: Grid, values: Values) -> Iterator[str]:
    """Yield a warning if the kernel is not periodic, and goes on changing at half a period."""
    steps = (np.arange(128) + 0.5) / 128
    for axis in grid.axes:
        if not axis.periodic or axis.cells == 1:
            continue
        half, nudge = (axis.high - axis.low) / 2, 1e-6
        inner, outer, (behind, ahead) = (
            _along(kernel, axis, np.outer([-half, half], parts), grid, values)
            for parts in (steps, 2 - steps, [1 + nudge, 1 + 2 * nudge])
        )
        with np.errstate(all="ignore"):
            size = np.average(np.abs(inner - ahead[0]).mean(axis=0), weights=steps ** (grid.dimension - 1))
            kink = abs(np.diff(ahead) + np.diff(behind)).item() / (2 * nudge)
            is_cut = kink + abs(ahead[0] - behind[0]) > _CUT * size or size == 0  # Or else it looks constant.
            if is_cut and np.abs(outer - inner[::-1]).max() > _ROUND_OFF * np.abs(outer).max():
                yield (
                    f"{what} is neither periodic in {axis.name} nor small at half the period, {half:g}. Only its "
                    "nearest image acts, which is not the sum of all. Use a longer box, or write the periodic kernel."
                )
                return


def written_for_distance(kernel: Entry, what: str, grid: Grid, values: Values) -> Iterator[str]:
    """Yield a warning if a function in 1D is not even, and its argument is not named as an offset."""
    if isinstance(kernel, sympy.Expr) or not callable(kernel) or grid.dimension > 1:
        return
    try:
        name = "" if isinstance(kernel, np.ufunc) else next(iter(inspect.signature(kernel).parameters), "")
    except (TypeError, ValueError):
        name = ""
    (axis,) = grid.axes
    distances = np.linspace(0, (axis.high - axis.low) / 2, 257)[1:]
    behind, ahead = _along(kernel, axis, np.outer([-1, 1], distances), grid, values)
    if name not in ("x", "dx", "offset") and np.abs(ahead - behind).max() > _ROUND_OFF * np.abs(ahead).max():
        yield (
            f"{what} is a function that is given the signed offset, not the distance, and it is not even. Take "
            "abs() of its argument, or call that x if the kernel is meant to be lopsided."
        )


def _terms(kernel: Entry) -> Iterator[Entry]:
    """Yield the terms of a sum, without their constant factors: a broad one would hide a narrow one."""
    if not isinstance(kernel, sympy.Expr):
        yield kernel
    elif kernel.is_Add:
        for term in kernel.args:
            yield from _terms(term)
    elif len(factors := [part for part in sympy.Mul.make_args(kernel) if part.has(X, Y, Z, R)]) == 1:
        yield from _terms(factors[0]) if factors[0].is_Add else factors
    elif factors:
        yield kernel


def _along(kernel: Entry, axis: Axis, offsets: np.ndarray, grid: Grid, values: Values) -> np.ndarray:
    """Return a kernel on one axis. It is NaN where it has no value, which may be so beyond the grid's offsets."""
    offsets = np.abs(offsets) if grid.radial else offsets
    point = {other.name: offsets * (other is axis) for other in grid.axes}
    if isinstance(kernel, sympy.Expr):
        return evaluate(kernel, values, dimension=grid.dimension, **point)
    assert callable(kernel)
    try:
        with np.errstate(all="ignore"):
            flat = np.asarray(kernel(*(along.ravel() for along in point.values())), dtype=float)
        return np.broadcast_to(flat, offsets.size).reshape(offsets.shape)
    except Exception:  # Such as a table's, for an offset beyond its ends. Sampling reports those that matter.
        return np.full(offsets.shape, np.nan)
