"""The upwind flux through the faces across one axis, and its derivatives. Every scheme uses this one flux."""

import math
from typing import NamedTuple

import numpy as np

from parsat.mesh.blocks import Blocks
from parsat.system import faces
from parsat.system.terms import EPS, Terms

Array = np.ndarray


class Cells(NamedTuple):
    """A ghosted state."""

    density: Array  # (species, cell)
    sigma: Array  # (1, cell)
    psi: Array  # (2, cell): psi and its slope.
    scale: Array  # Each species' typical size.
    floor: Array  # Where formulas that are singular in vacuum are evaluated instead.

    def rescaled(self, scale: Array) -> "Cells":
        return self._replace(scale=scale, floor=1e-30 * scale)


def saturation(terms: Terms, sigma: Array, floor: Array, out: Array | None = None) -> Array:
    """Return psi and its slope. Without a saturation `out` is taken to hold 1 and 0 already."""
    if terms.psi is not None:
        return terms.psi(sigma, floor, out)
    return np.outer([1.0, 0.0], np.ones(sigma.shape[1])) if out is None else out


class AxisFlux:
    """Call `reconstruct` and then `evaluate`; the other methods describe the flux so found. None communicates."""

    def __init__(self, terms: Terms, blocks: Blocks, axis: int, present: Array) -> None:
        self._terms, self.axis, self.stride = terms, axis, blocks.strides[axis]
        self.reciprocal = 1 / terms.grid.axes[::-1][axis].spacing
        self.weight = (present & np.roll(present, -self.stride)).astype(np.uint8)
        self.weight[-self.stride :] = 0
        owned = np.zeros(blocks.ghosted_count, dtype=np.uint8)
        owned[blocks.cells] = 1
        self.share = owned + np.roll(owned, -self.stride)  # In halves, so that the ranks count each face once.
        self._velocity = np.zeros((terms.species, blocks.ghosted_count))
        self._drive = self._velocity if terms.mobility is None else np.zeros_like(self._velocity)
        self._free = np.zeros_like(self._velocity) if terms.shared_psi else self._velocity
        self._ones = np.ones(blocks.ghosted_count if terms.shared_psi else 0)
        self._unit = np.ones(terms.species)
        self._mobility: Array | None = None
        self._by_mean: Array | None = None

    def reconstruct(self, cells: Cells) -> None:
        """Take the density and psi at the faces from `cells`."""
        terms, self._cells = self._terms, cells
        if terms.order == 1:
            self._east = self._west = cells.density
            self._psi_east = self._psi_west = cells.psi
        else:
            self._east, self._west = self._at_faces(cells.density, cells.density)
            totals = self._at_faces(cells.sigma, cells.sigma) if terms.psi else ()
            self._psi_east, self._psi_west = [saturation(terms, total, cells.floor) for total in totals] or [
                cells.psi
            ] * 2
        rule = (self._unit, math.inf) if terms.mobility is None else (1 / (EPS * cells.scale), 1.0)
        psi = (self._ones, self._ones) if terms.shared_psi else (self._psi_east[0], self._psi_west[0])
        self._upwind = (self._velocity, self._east, self._west, *psi, self.stride, *rule)
        self._shared = (self._free, self._psi_east[0], self._psi_west[0], self.stride)

    def evaluate(self, cells: Cells, xi: Array, out: Array) -> None:
        terms = self._terms
        faces.differences(xi, self.weight, self.stride, self.reciprocal, self._drive)
        if terms.mobility is not None:
            self._mean, self._floor, self._by_mean = self._means(cells.density), cells.floor, None
            self._mobility = terms.mobility(self._mean, self._floor).reshape(terms.species, terms.species, -1)
            faces.multiply(self._mobility, self._drive, self._velocity)
        self.recall(out)

    def recall(self, out: Array) -> None:
        """Set `out` to the flux last evaluated."""
        faces.upwind(*self._upwind, self._free if self._terms.shared_psi else out)
        if self._terms.shared_psi:
            faces.share_psi(*self._shared, out)

    def slopes(self, curvature: Array, moving: bool, smoothing: float, blocks: Array) -> None:
        """Set blocks[side, q, p] to the derivative of flux p by unknown q of the cell on either side.

        At second order this leaves out the limiter, which `change` has. With `smoothing`, that part of the usual
        mobility is added at every face, so that Newton's update can pass through empty and full cells.
        """
        terms, species = self._terms, self._terms.species
        faces.drive_slopes(curvature, self.weight, self.stride, self.reciprocal, blocks)
        extra, columns = self._extra(smoothing), []
        if self._mobility is not None:
            columns = [(side, q, blocks[side, q, :species]) for side in (0, 1) for q in range(blocks.shape[1])]
            for _, q, column in columns:
                faces.multiply(self._mobility, column.copy(), column)
                if q < species:
                    column[:] += self._velocity_by_mean()[q] / 2
        if not terms.shared_psi:
            faces.upwind_slopes(*self._upwind, self._psi_east[1], self._psi_west[1], moving, extra, blocks)
            return
        zeros = np.zeros_like(self._ones)
        faces.upwind_slopes(*self._upwind, zeros, zeros, moving, extra, blocks)
        for side, q, column in columns:
            psi_slopes = (zeros, self._psi_west[1]) if side else (self._psi_east[1], zeros)
            faces.share_psi_change(*self._shared, *(psi_slopes if moving and q < species else (zeros, zeros)), column)

    def change(self, density: Array, xi: Array, moving: bool, smoothing: float, out: Array) -> None:
        """Set `out` to the flux's first-order change for these changes of the ghosted density and of xi."""
        terms = self._terms
        faces.differences(xi, self.weight, self.stride, self.reciprocal, out)
        added = self._extra(smoothing)[:, None] * out if smoothing else None
        if self._mobility is not None:
            faces.multiply(self._mobility, out.copy(), out)
            for by_mean, mean in zip(self._velocity_by_mean(), self._means(density), strict=True):
                out += by_mean * mean
        density = density if moving else np.zeros_like(density)
        east, west = self._at_faces(self._cells.density, density)
        psi = [np.zeros(density.shape[1])] * 2
        if terms.psi is not None:
            total_east, total_west = self._at_faces(self._cells.sigma, density.sum(axis=0, keepdims=True))
            psi = [self._psi_east[1] * total_east[0], self._psi_west[1] * total_west[0]]
        if terms.shared_psi:
            faces.upwind_change(*self._upwind, east, west, *[np.zeros_like(self._ones)] * 2, out)
            faces.share_psi_change(*self._shared, *psi, out)
        else:
            faces.upwind_change(*self._upwind, east, west, *psi, out)
        if added is not None:
            out += added

    def dissipation(self) -> float:
        """Return this rank's part of the paper's dissipation rate, divided by the volume of a cell."""
        psi, stride = (self._psi_east[0], self._psi_west[0]), self.stride
        if self._mobility is None:
            return faces.least_dissipation(self._velocity, self._east, self._west, *psi, stride, self.share)
        # Off vacuum the free flux is M g. Where the vacuum rule cuts it, it dissipates that much less.
        free, ones = np.zeros_like(self._velocity), np.ones(len(self.weight))
        faces.upwind(self._velocity, self._east, self._west, ones, ones, *self._upwind[-3:], free)
        work = np.maximum((free * self._drive).sum(axis=0), 0) * self.share
        return float(work[:-stride] @ np.minimum(psi[0][:-stride], psi[1][stride:])) / 2

    def _extra(self, smoothing: float) -> Array:
        return self._cells.scale * (smoothing * self._terms.free_psi if self._mobility is None else 0.0)

    def _at_faces(self, field: Array, change: Array) -> tuple[Array, Array]:
        if self._terms.order == 1:
            return change, change
        step = np.zeros_like(field)
        faces.limited_slopes(field, change, self.weight, self.stride, step)
        return change + step, change - step

    def _means(self, field: Array) -> Array:
        mean = field / 2
        mean[:, : -self.stride] += mean[:, self.stride :]
        return mean

    def _velocity_by_mean(self) -> Array:
        """Return the derivative of velocity p by the face's mean of density q, with the shape (q, p, face)."""
        if self._by_mean is None:
            species, formulas = self._terms.species, self._terms.mobility_slopes
            assert formulas is not None
            self._by_mean = np.empty((species, *self._drive.shape))
            slopes = formulas(self._mean, self._floor).reshape(species, species, species, -1)
            for matrix, out in zip(slopes, self._by_mean, strict=True):
                faces.multiply(matrix, self._drive, out)
        return self._by_mean
