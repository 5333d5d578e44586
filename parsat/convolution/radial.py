"""W * density on a radial grid, as the mean over each shell of the potential of all the shells.

That is Galerkin's method, so the energy is exact for densities that are constant in each shell. It is symmetric, keeps
a kernel's integral, and takes any integrable singularity. With M(q) the integral of W within the distance q, two balls
about the centre have the energy: the integral over q of M(q) times the section in which their spheres would meet if
they were q apart. Shells are differences of balls.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from parsat.mesh.blocks import Blocks
from parsat.mesh.grid import Axis, Grid
from parsat.mesh.shells import shell, sphere
from parsat.model.entries import Entry
from parsat.sampling.quadrature import POINTS, kernel_average
from parsat.sampling.values import Values, check_finite, integrable, kernel_function

Array = np.ndarray
_NODES = 8  # Between two distances at which some spheres touch. Errors are then near 1e-9.
_TILE, _CHUNK = 128, 2048  # Cells along a side of the matrix, and distances, that are worked on at once.
_LOBATTO = np.array([-1, -(5**-0.5), 5**-0.5, 1]) / 2 + 0.5, np.array([1, 5, 5, 1]) / 12  # Its ends see every jump.
_TOLERANCE, _MOST_HALVES = 1e-14, 2**18


@lru_cache(maxsize=8)
def _rule(axis: Axis) -> tuple[Array, Array]:
    """Return rising distances, in cells, and weights. They crowd where spheres touch: a section goes as a root."""
    shift = round(2 * axis.low / axis.spacing, 9)
    ends = np.union1d(np.arange(shift + 2 * axis.cells), shift + np.arange(2 * axis.cells + 1))
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    lengths = np.diff(ends)[:, None]
    distances = ends[:-1, None] + lengths * (2 + 3 * nodes - nodes**3) / 4
    return distances.ravel(), (lengths * weights * 0.75 * (1 - nodes**2)).ravel()


@np.errstate(all="ignore")
def enclosed(entry: Entry, grid: Grid, values: Values, what: str) -> Array:
    """Return M at the distances of the rule. Every rank comes to the same answer alone."""
    ends, kernel = _rule(grid.axes[0])[0] * grid.axes[0].spacing, kernel_function(entry, grid, values, what)

    def on_sphere(points: Sequence[Array]) -> Array:
        return kernel([np.abs(points[0])]) * sphere(grid.dimension, np.abs(points[0]))

    def integrals(starts: Array, lengths: Array) -> Array:
        return on_sphere([starts[:, None] + lengths[:, None] * _LOBATTO[0]]) @ _LOBATTO[1] * lengths

    with integrable(what, grid):
        first = ends[0] * kernel_average(on_sphere, np.zeros((1, 1)), 2 * ends[:1], POINTS)[0]
    starts, lengths, owners, parts = ends[:-1], np.diff(ends), np.arange(len(ends) - 1), np.zeros(len(ends) - 1)
    whole = integrals(starts, lengths)
    allowed = _TOLERANCE * (abs(first) + np.abs(whole).cumsum())
    while 0 < len(whole) < max(_MOST_HALVES, len(ends)):
        starts, lengths = np.stack([starts, starts + lengths / 2]), np.stack([lengths, lengths]) / 2
        halves = integrals(starts.ravel(), lengths.ravel()).reshape(2, -1)
        rough = (np.abs(halves.sum(axis=0) - whole) > allowed[owners]) & (lengths[0] > _TOLERANCE * starts[0])
        np.add.at(parts, owners[~rough], halves.sum(axis=0)[~rough])
        starts, lengths, whole = (each[:, rough].ravel() for each in (starts, lengths, halves))
        owners = np.tile(owners[rough], 2)
    np.add.at(parts, owners, whole)
    masses = np.cumsum(np.r_[first, parts])
    check_finite(masses, grid, [ends], what)
    return masses


class RadialConvolver:
    """The convolution with strengths[p, q] times the kernel that has masses[which[p, q]]. Calling it is collective."""

    def __init__(self, masses: list[Array], which: Array, strengths: Array, grid: Grid, blocks: Blocks) -> None:
        self._comm, (own,), (parts,) = grid.comm, blocks.box, blocks.cuts
        self._counts = np.array([part.stop - part.start for part in parts]) * which.shape[1]
        self._mixes = [np.where(which == number, strengths, 0).T for number in range(len(masses))]
        self._bands = [_band(each.tobytes(), grid.axes[0], grid.dimension, own.start, own.stop) for each in masses]

    def __call__(self, density: Array) -> Array:
        """Return the sum over q of W[p][q] * density_q, as (cell, p) from (cell, q)."""
        whole = np.empty(self._counts.sum()).reshape(-1, density.shape[1])
        self._comm.Allgatherv(np.ascontiguousarray(density), (whole, self._counts))
        each = (np.vstack([rows @ whole[near] for rows, near in band]) for band in self._bands)
        return np.sum(list(map(np.matmul, each, self._mixes)), axis=0)

    def destroy(self) -> None:
        """It holds nothing of PETSc's or MPI's."""


@lru_cache(maxsize=8)
def _band(given: bytes, axis: Axis, dimension: int, start: int, stop: int) -> list[tuple[Array, slice]]:
    """Return the matrix's rows for some cells, a few at a time, each with the columns that the kernel reaches.

    A branch or a fit sets up a model again and again, most often with the same kernel.
    """
    (distances, weights), masses = _rule(axis), np.frombuffer(given)
    # Where M has settled, its limit acts on the balls' overlap. That is a local term, and leaves the rest a band.
    count = np.flatnonzero(masses != masses[-1]).max(initial=0) + 1
    local = masses[-1] * (count < len(masses) - _NODES)
    count = count if local or not masses[-1] else len(masses)
    distances, weights, reach = distances[:count], (weights * (masses - local))[:count], int(distances[count - 1]) + 1
    inner, band = round(2 * axis.low / axis.spacing, 9) / 2, []
    for first in range(start, stop, _TILE):
        faces = np.arange(first, min(first + _TILE, stop) + 1)
        others = np.arange(max(first - reach, 0), min(faces[-1] + reach, axis.cells) + 1)
        tiles = np.array_split(others, -(-len(others) // (2 * _TILE)))
        balls = np.hstack([_balls(faces, tile, inner, dimension, distances, weights) for tile in tiles])
        rows = (balls[1:, 1:] + balls[:-1, :-1]) - (balls[1:, :-1] + balls[:-1, 1:])
        rows /= shell(dimension, inner + faces[:-1, None] + 0.5, 1.0)
        rows[faces[:-1] - first, faces[:-1] - others[0]] += local
        band.append((rows, slice(others[0], others[-1])))
    return band


def _balls(faces: Array, others: Array, inner: float, dimension: int, distances: Array, weights: Array) -> Array:
    """Return the energies of pairs of balls. A section is a factor of their radii's gap, times one of their sum."""
    pairs = np.abs(faces[:, None] - others), faces[:, None] + others
    gaps, sums = (np.arange(each.min(), each.max() + 1.0)[:, None] for each in pairs)
    sums, power, table = sums + 2 * inner, (dimension - 1) / 2, np.zeros((len(gaps), len(sums)))
    first, last = np.searchsorted(distances, [gaps.min(), sums.max()])
    for start in range(first, last, _CHUNK):
        q, weight = (each[start : min(start + _CHUNK, last)] for each in (distances, weights))
        by_gap, by_sum = np.maximum(1 - gaps**2 / q**2, 0) ** power, np.maximum(sums**2 - q**2, 0) ** power
        table += by_gap * weight @ by_sum.T
    return table[pairs[0] - pairs[0].min(), pairs[1] - pairs[1].min()] * (1 if dimension == 2 else np.pi / 4)
