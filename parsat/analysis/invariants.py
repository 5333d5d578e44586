"""What a model keeps and what it is blind to: masses, and translations along periodic axes.

Each gives a steady state a zero eigenvalue. They are found by trying the rate on disturbed states, so they hold for any
term, and for such sums as a + b under a reaction that turns a into b. All functions are collective.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parsat.analysis.derivative import rate_of
from parsat.mesh.exchange import largest, total
from parsat.mesh.patch import Patch
from parsat.scheme.system import System

Array = np.ndarray
_DISTURBANCE = 0.02
_NO_GAIN = 1e-13  # Of the sum of the rates' sizes: the round-off of their sum.
_NO_CHANGE = 1e-10  # Of the largest rate: the round-off of a convolution, after two differences.
_FLAT = 1e-4  # Of a column's size, at the steepest slope across the box. Less is the solver's error beside a pitchfork.
_PARALLEL = 0.05  # Oblique stripes move alike along two axes, but for the error of their differences.


class Invariants(NamedTuple):
    masses: list[tuple[int, Array]]  # A compartment, and weights of the columns whose sum over it is kept.
    axes: list[int]  # Those along which a state may be moved, x first.

    @property
    def counts(self) -> tuple[int, int]:
        return len(self.masses), len(self.axes)

    def mass_fields(self, patch: Patch, columns: int) -> Array:
        """Return the weights of each kept mass, as (mass, cell, column). Not collective."""
        fields = np.zeros((len(self.masses), patch.blocks.count, columns))
        for field, (compartment, weights) in zip(fields, self.masses, strict=True):
            volumes = patch.volumes * patch.by_compartment(1.0 * (np.arange(patch.compartments) == compartment))
            field[:] = patch.owned(volumes[None]) * weights
        return fields

    def translations(self, patch: Patch, u: Array, scale: Array) -> Array:
        """Return the independent ways in which a translation changes a state, as (way, cell, column).

        They are orthonormal, in units of `scale`.
        """
        if not self.axes:
            return np.zeros((0, *u.shape))
        ways = np.array([(_moved(patch, u, axis, 1) - _moved(patch, u, axis, -1)) / scale for axis in self.axes])
        cells = np.array([patch.grid.axes[axis].cells for axis in self.axes])
        ways = ways[largest(patch.comm, np.abs(ways).max(axis=(1, 2))) * cells / 2 > _FLAT]
        ways /= np.sqrt(total(patch.comm, (ways**2).sum(axis=(1, 2))))[:, None, None]
        squares, mixes = np.linalg.eigh(total(patch.comm, np.einsum("icp,jcp->ij", ways, ways)))
        distinct = squares > _PARALLEL**2
        return np.tensordot((mixes[:, distinct] / np.sqrt(squares[distinct])).T, ways, 1)


def find_invariants(systems: Sequence[System], time: float, u: Array, scale: Array) -> Invariants:
    """Return what all the systems keep, and are blind to."""
    patch, columns, species = systems[0].patch, u.shape[1], systems[0].problem.species
    random = np.random.default_rng(0)
    levels, local = random.random((columns + 1, columns)), np.random.default_rng(patch.comm.rank).random(u.shape)
    # Part of the way to a thin uniform state, which is within the bounds and is not empty.
    thin = scale.copy()
    thin[:species] = np.minimum(thin[:species], min(system.problem.bound for system in systems) / (2 * species))
    states = [(u + _DISTURBANCE * (thin * level * (1 + local) / 2 - u)) * patch.active[:, None] for level in levels]
    rates = [rate_of(system, time, state, scale) for system in systems for state in states]

    gains, sizes = (
        total(patch.comm, [patch.sums(patch.spread(part)) for part in parts]) for parts in (rates, np.abs(rates))
    )
    masses = []
    for compartment in range(patch.compartments):
        size = sizes[:, compartment].max(axis=0)
        size[size == 0] = 1
        _, changes, sums = np.linalg.svd(gains[:, compartment] / size)
        kept = sums[changes < _NO_GAIN]
        kept = np.eye(columns) if len(kept) == columns else np.linalg.qr((kept * scale / size).T)[0].T
        masses += [(compartment, weights / scale) for weights in kept]

    def commutes(system: System, axis: int, rate: Array) -> bool:
        moved = rate_of(system, time, _moved(patch, states[0], axis, 1), scale)
        gap, size = largest(patch.comm, np.abs([moved - _moved(patch, rate, axis, 1), rate]).max(axis=1))
        return bool((gap <= _NO_CHANGE * size).all())

    pairs = list(zip(systems, rates[:: len(states)], strict=True))
    periodic = [number for number, axis in enumerate(patch.grid.axes) if axis.periodic and axis.cells > 2]
    axes = [axis for axis in periodic if all(commutes(system, axis, rate) for system, rate in pairs)]
    return Invariants(masses, axes)


def _moved(patch: Patch, field: Array, axis: int, cells: int) -> Array:
    stride = patch.blocks.strides[::-1][axis]
    return patch.spread(field)[:, patch.blocks.cells.astype(np.int64) + cells * stride].T.copy()
