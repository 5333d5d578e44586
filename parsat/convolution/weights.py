"""Gives the named kernels of integral 1 that integral on a grid, however few cells they span."""

import math
from collections.abc import Mapping
from functools import lru_cache

import numpy as np
import sympy

from parsat.formula.evaluation import evaluate
from parsat.formula.functions import R, X, Y, Z, choose, constant, maximum, minimum, sqrt
from parsat.formula.kernels import ball, fading
from parsat.mesh.grid import Axis, Grid
from parsat.model.entries import Entry
from parsat.runtime.parallel import collectively
from parsat.sampling.values import sample_kernel

Values = Mapping[sympy.Symbol, float]

_MOST_SUMMED = 128  # Offsets along an axis. A smooth kernel that reaches farther has its tail integrated.
# A top hat with more offsets than this, and than the grid has, is far wider than the box and needs no correction.
_MOST_IN_A_BALL = 2**22
_CHUNK = 2**16


def normalised(kernel: Entry, grid: Grid, values: Values, average: bool, what: str) -> tuple[Entry, Values]:
    """Return the kernel with its parts of integral 1 rescaled, and the values of its symbols. Collective.

    The weights of such a part add up to 1 over a period, and over a walled axis continued without end.
    """
    if not isinstance(kernel, sympy.Expr):
        return kernel, values
    scaled, totals = {}, {}
    for number, part in enumerate(_marked(kernel)):
        if part.args[1].free_symbols <= set(values):  # A length that varies with the offset promises nothing.
            spacing = tuple(axis.spacing for axis in grid.axes)
            profile = _soft_edged(part, spacing) if part.func is ball and not average else part.args[0]
            support = float(evaluate(part.args[1], values))
            total = sympy.Symbol(f"total{number}", real=True)
            totals[total] = _total(profile, support, part.func is fading, grid, values, average, what)
            scaled[part] = profile / total
    return kernel.xreplace(scaled), {**values, **totals}


@lru_cache(maxsize=256)
def _marked(kernel: sympy.Expr) -> list[sympy.Expr]:
    return sorted(kernel.atoms(fading, ball), key=sympy.default_sort_key)  # In the same order on every rank.


@lru_cache(maxsize=256)
def _soft_edged(part: sympy.Expr, spacing: tuple[float, ...]) -> sympy.Expr:
    """Give each cell its share within a top hat. Whole cells would move the edge by up to half of one."""
    profile, radius = part.args
    across = sqrt(sympy.Add(*((constant(step) * x) ** 2 for step, x in zip(spacing, (X, Y, Z), strict=False)))) / R
    share = (radius - R) / choose(R, across, constant(min(spacing))) + sympy.S.Half
    return profile.xreplace({R: sympy.S.Zero}) * minimum(maximum(share, 0), 1)


def _total(
    profile: sympy.Expr, support: float, smooth: bool, grid: Grid, values: Values, average: bool, what: str
) -> float:
    """Return the sum of a radial profile's weights, or 1 where there is nothing to correct."""
    support += max(axis.spacing for axis in grid.axes)
    lasts = [min(support / axis.spacing, axis.cells // 2 if axis.periodic else math.inf) for axis in grid.axes[::-1]]
    if not math.isfinite(sum(lasts)) or (not smooth and math.prod(lasts) > max(_MOST_IN_A_BALL, math.prod(grid.shape))):
        return 1.0
    (first, weights), *others = (_rule(axis, last, smooth) for axis, last in zip(grid.axes[::-1], lasts, strict=True))
    rows, total = max(1, _CHUNK // math.prod(len(offsets) for offsets, _ in others)), 0.0
    with collectively(grid.comm):
        for start in range(rows * grid.comm.rank, len(first), rows * grid.comm.size):
            offsets = [first[start : start + rows], *(along for along, _ in others)]
            sums = sample_kernel(profile, grid, offsets, values, what=what, average=average)
            for _, along in reversed(others):
                sums = sums @ along
            total += float(sums @ weights[start : start + rows])
    return grid.comm.allreduce(total) * grid.cell_volume or 1.0


def _rule(axis: Axis, last: float, smooth: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return offsets in cells, and weights with which they give the sum of an even function from -last to last."""
    cut_off = axis.periodic and last == axis.cells // 2
    if cut_off or not smooth or last <= _MOST_SUMMED:
        offsets = np.arange(int(last) + 1)
        return offsets, np.where((offsets == 0) | (axis.periodic & (2 * offsets == axis.cells)), 1.0, 2.0)
    # As in Ewald's method, a smooth window splits the sum. What lies outside it is so smooth that its sum equals its
    # integral to round-off, and that is taken by the trapezoidal rule in the logarithm of the offset.
    middle, width, step = 14, 2.2, 0.06
    near, far = np.arange(2 * middle), np.exp(np.arange(0, math.log(last) + step, step))
    window = np.vectorize(lambda offset: math.erfc((offset - middle) / width) / 2)
    weights = [np.where(near == 0, 1, 2) * window(near), 2 * step * far * (1 - window(far))]
    return np.concatenate([near, far]), np.concatenate(weights)
