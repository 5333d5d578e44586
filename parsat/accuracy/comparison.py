"""The difference between two states on grids of the same box. No rank holds more than its share of either."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from parsat.measures.domain import Array, Domain, Line
from parsat.measures.state import domain_of

_CUBIC, _LINEAR = 4, 2  # Points in a stencil. A cubic's own error is of higher order than any scheme's.
_MAP = {1: 1024, 2: 192, 3: 192}  # Samples along x and y in the map of the difference.
_FAINT = 1e-3  # Of a species' mass: a pattern that is weaker than this is no outcome.
_TRACE = 1e-9  # Of the largest mass. A species with less has died out.


@dataclass(frozen=True)
class Difference:
    """`size` is the L1 norm over all species, relative to the finer state's; `sizes` are each species' own.

    `unlike` is the largest distance between a species' two patterns, its departures from its mean, over the stronger
    of them. It is 0 for the same pattern and about 1 for unrelated ones. `where` maps the difference over x and y.
    """

    size: float
    sizes: dict[str, float]
    unlike: float
    where: Array


def difference(coarse: Any, fine: Any, average: bool) -> Difference:
    """Compare two simulations on the cells of the first. Those hold averages, or else values at centres. Collective."""
    domain, source, species = domain_of(coarse), domain_of(fine), coarse.model.species
    rough, smooth = (np.moveaxis(each.evolution.density(), -1, 0)[: len(species)] for each in (coarse, fine))
    masses = [source.integral(density) for density in smooth]
    gaps, sizes, unlike = np.zeros(domain.inside.shape), {}, 0.0
    for name, own, other, mass in zip(species, rough, smooth, masses, strict=True):
        moved = transferred(other, source, domain, average)
        moved = np.where(np.isnan(moved), own, moved)  # The finer mask has no cell here.
        gaps += np.abs(own - moved)
        if mass > _TRACE * max(masses):
            sizes[name] = domain.integral(np.abs(own - moved)) / mass
            first, second = (each - domain.integral(each) / domain.integral(1.0) for each in (own, moved))
            strength = max(domain.integral(np.abs(first)), domain.integral(np.abs(second)))
            if strength > _FAINT * mass:
                unlike = max(unlike, domain.integral(np.abs(first - second)) / strength)
    gap = domain.integral(gaps)
    return Difference(gap / (sum(masses) or gap or 1), sizes, unlike, _binned(domain, gaps))


def transferred(values: Array, source: Domain, target: Domain, average: bool) -> Array:
    """Return a field on this rank's cells of a grid that is no finer. It is NaN where the source has none near."""
    if average and np.ndim(volumes := source.volumes):  # The masses add up, and the averages do not.
        mass, volume = (_interpolated(each * volumes, source, target, True) for each in (values, np.ones(1)))
        return mass / volume
    return _interpolated(values, source, target, average)


def _interpolated(values: Array, source: Domain, target: Domain, average: bool) -> Array:
    def moved(points: int) -> tuple[Array, Array, Array]:
        pairs = zip(source.lines, target.lines, target.indices, strict=True)
        stencils = [_stencil(old, new, index, points, average) for old, new, index in pairs]
        field = source.fetch(values, [np.arange(cells.min(), cells.max() + 1) for cells, _ in stencils])
        sums, known, lacking = np.nan_to_num(field), 1.0 * ~np.isnan(field), 1.0 * np.isnan(field)
        for axis, (cells, weights) in enumerate(stencils):
            sums, known = (_applied(each, axis, cells - cells.min(), weights) for each in (sums, known))
            lacking = _applied(lacking, axis, cells - cells.min(), np.abs(weights))
        return sums, known, lacking

    cubic, _, lacking = moved(_CUBIC)
    linear, known, _ = moved(_LINEAR)  # For the edge of a mask, since its weights are positive.
    return np.where(lacking < 1e-9, cubic, linear / np.where(known > 1e-9, known, np.nan))


def _applied(field: Array, axis: int, cells: Array, weights: Array) -> Array:
    lines = np.moveaxis(field, axis, -1)
    terms = (lines[..., cells[:, k]] * weights[:, k] for k in range(cells.shape[1]))
    return np.moveaxis(sum(terms, np.zeros(())), -1, axis)


def _stencil(old: Line, new: Line, index: Array, points: int, average: bool) -> tuple[Array, Array]:
    """Return, for each of the new cells `index`, the numbers of some old ones and their weights."""
    if not average:
        return _lagrange((index + 0.5) * old.cells / new.cells - 0.5, points, old.cells, old.periodic)
    # An average is a difference of the cumulative sum, which is known on the old faces.
    ends = [_lagrange((index + end) * old.cells / new.cells, points, old.cells + 1, old.periodic) for end in (0, 1)]
    cells = ends[0][0][:, :1] + np.arange(math.ceil(old.cells / new.cells) + points)
    before, after = (((faces[:, None] > cells[..., None]) * weights[:, None]).sum(axis=-1) for faces, weights in ends)
    return cells, (after - before) * new.cells / old.cells


def _lagrange(places: Array, points: int, count: int, periodic: bool) -> tuple[Array, Array]:
    """Return the nearest nodes of 0, 1, ..., count - 1 to each place, and their weights in interpolation."""
    first = np.floor(places).astype(int) - (points // 2 - 1)
    if not periodic:
        points = min(points, count)
        first = first.clip(0, count - points)
    weights = np.ones((len(places), points))
    for k, other in np.argwhere(~np.eye(points, dtype=bool)):
        weights[:, k] *= (places - first - other) / (k - other)
    return first[:, None] + np.arange(points), weights


def _binned(domain: Domain, values: Array) -> Array:
    """Return the means over a few equal boxes in ([y,] x), on every rank. Those outside the domain are NaN."""
    counts = [1 if line.name == "z" else min(line.cells, _MAP[len(domain.lines)]) for line in domain.lines]
    axes = zip(domain.indices, counts, domain.lines, strict=True)
    bins = np.ravel_multi_index(np.ix_(*(index * count // line.cells for index, count, line in axes)), counts)
    own = [np.bincount(bins[domain.inside], each, math.prod(counts)) for each in (values[domain.inside], None)]
    sums, cells = domain.comm.allreduce(np.array(own, dtype=float))
    return (sums / np.where(cells > 0, cells, np.nan)).reshape(counts[-2:])
