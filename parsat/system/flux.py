"""The upwind flux through the faces across one axis, and its derivatives. Every scheme uses this one flux."""

import math
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from parsat.mesh.differences import descent
from parsat.mesh.patch import Faces
from parsat.system import upwind
from parsat.system.equation import Equation
from parsat.terms.entropy import EPS
from parsat.terms.formulas import Slopes
from parsat.terms.stage import Stage

Array = np.ndarray


class Totals(NamedTuple):
    """Ghosted densities with their total, and psi of that with its slope."""

    density: Array
    sigma: Array | None  # Only a saturation needs it.
    psi: Array

    @classmethod
    def of(cls, equation: Equation, cells: Array, stage: Stage) -> "Totals":
        density = cells[: equation.species]
        if equation.psi is None:
            return cls(density, None, _unsaturated(cells.shape[1]))
        sigma = density if len(density) == 1 else np.add.reduce(density, axis=0, keepdims=True)
        return cls(density, sigma, equation.psi(sigma, stage.floor))


@lru_cache(maxsize=2)
def _unsaturated(count: int) -> Array:
    return np.outer([1.0, 0.0], np.ones(count))


@cache
def _ones(count: int) -> Array:
    return np.ones(count)


class Motion(NamedTuple):
    """What moves the species across each face."""

    drive: Array  # g = -grad xi.
    mobility: Array | None  # The entries of M, unless it is diag(rho).
    drift: Array | None
    shut: list[tuple[Array, ...]]  # Where a wall is open, but not for that species, as indices into (species, face).


class Flux:
    """The flux for a motion. The density and psi at the faces come from `carried`. Nothing here communicates.

    With a mobility, the `velocity` is M g, and so a flux already. A drift then adds its own upwind flux to that.
    """

    def __init__(self, equation: Equation, faces: Faces, stage: Stage, carried: Totals, motion: Motion) -> None:
        self._equation, self.faces, self._stage, self.carried = equation, faces, stage, carried
        drive, self._mobility, self._drift, self._shut = motion
        self._drive = self.velocity = drive
        self._east, self._west, self._psi_east, self._psi_west = (carried.density,) * 2 + (carried.psi,) * 2
        if equation.order == 2:
            step = self._step(carried.density, carried.density)
            self._east, self._west = carried.density + step, carried.density - step
            if equation.psi is not None and carried.sigma is not None:
                step = self._step(carried.sigma, carried.sigma)
                self._psi_east, self._psi_west = (equation.psi(carried.sigma + s, stage.floor) for s in (step, -step))
        rule = _ones(len(drive)), math.inf
        if self._mobility is not None:
            self._mobility = self._mobility.reshape(len(drive), len(drive), -1)
            self.velocity, rule = np.empty_like(drive), (1 / (EPS * stage.scale), 1.0)
            upwind.multiply(self._mobility, drive, self.velocity)
        if self._drift is not None:
            self.velocity = self.velocity + self._drift * self._load()
        self._close(self.velocity)
        self._psi = self._psi_east[0], self._psi_west[0], faces.stride
        self._unblocked = (self.velocity, self._east, self._west, *self._ones(), *rule) if equation.mobility else ()
        self._upwind = (
            self._unblocked if equation.shared_psi else (self.velocity, self._east, self._west, *self._psi, *rule)
        )

    def values(self) -> Array:
        """Return the flux of each column, which for a signal is 0."""
        species, out = len(self.velocity), np.empty((self._equation.columns, self.velocity.shape[1]))
        out[species:] = 0
        upwind.upwind(*self._upwind, out)
        if self._equation.shared_psi:
            upwind.share_psi(self.free, *self._psi, out)
        return out

    @cached_property
    def free(self) -> Array:
        """With a mobility: M g as the vacuum rule leaves it, before saturation."""
        out = np.empty_like(self.velocity)
        upwind.upwind(*self._unblocked, out)
        return out

    def slopes(self, smoothing: float, blocks: Array, of_mobility: Slopes, of_drift: Slopes) -> None:
        """Turn blocks[side, q, p] from the drive's derivatives into the flux's, leaving the limiter out.

        With `smoothing`, that part of the usual mobility is added at every face, so that Newton's update can pass
        through empty and full cells. The other slopes are by the mean of a face's two cells.
        """
        equation, species, moving = self._equation, len(self.velocity), self._moving()
        extra, calm, columns = self._extra(smoothing), self._calm(), []
        if self._mobility is not None:
            columns = [(side, q, blocks[side, q, :species]) for side in (0, 1) for q in range(blocks.shape[1])]
            for _, _, column in columns:
                upwind.multiply(self._mobility, column.copy(), column)
            for q, matrix in of_mobility:
                upwind.multiply(matrix.reshape(self._mobility.shape), self._drive, change := np.empty_like(self._drive))
                blocks[:, q, :species] += change / 2
            for p, drift in enumerate(self._drift if self._drift is not None and moving else ()):
                blocks[:, p, p] += np.maximum(drift, 0), np.minimum(drift, 0)
        for q, slope in of_drift:
            blocks[:, q, :species] += slope * self._load() / 2
        self._close(blocks)
        if not equation.shared_psi:
            upwind.upwind_slopes(*self._upwind, self._psi_east[1], self._psi_west[1], moving, extra, calm, blocks)
            return
        zeros = np.zeros(blocks.shape[-1])
        upwind.upwind_slopes(*self._upwind, zeros, zeros, moving, extra, calm, blocks)
        for side, q, column in columns:
            psi_slopes = (zeros, self._psi_west[1]) if side else (self._psi_east[1], zeros)
            upwind.share_psi_change(
                self.free, *self._psi, *(psi_slopes if moving and q < species else (zeros, zeros)), calm, column
            )

    def remainder(self, density: Array | None, xi: Array, smoothing: float) -> Array:
        """Return what `slopes` leaves out of the flux's change: that of a nonlocal `xi`, and of the limiter."""
        out, zeros = descent(xi, self.faces), np.zeros(xi.shape[1])
        if self._mobility is None:
            self._close(out)
        added = self._extra(smoothing)[:, None] * out if smoothing else 0.0
        if self._mobility is not None:
            upwind.multiply(self._mobility, out.copy(), out)
        step, psi = np.zeros(xi.shape), (zeros, zeros)
        if density is not None and self._moving():
            step = self._step(self.carried.density, density)
            if self.carried.sigma is not None:
                total = self._step(self.carried.sigma, density.sum(axis=0, keepdims=True))[0]
                psi = self._psi_east[1] * total, -self._psi_west[1] * total
        if self._mobility is not None:
            if self._drift is not None:
                out += self._drift * self._upwind_of_drift(step, -step)
            self._close(out)
        shared, calm = self._equation.shared_psi, self._calm()
        upwind.upwind_change(*self._upwind, step, -step, *((zeros, zeros) if shared else psi), calm, out)
        if shared:
            upwind.share_psi_change(self.free, *self._psi, *psi, calm, out)
        return out + added if smoothing else out

    def dissipation(self) -> float:
        """Return this rank's part of the paper's dissipation rate, divided by the volume of a cell."""
        east, west, stride = self._psi
        if self._mobility is None:
            return upwind.least_dissipation(self.velocity, self._east, self._west, *self._psi, self.faces.share)
        # Off vacuum the free flux is M g. Where the vacuum rule cuts it, it dissipates that much less.
        work = np.maximum((self.free * self._drive).sum(axis=0), 0) * self.faces.share
        return float(work[:-stride] @ np.minimum(east[:-stride], west[stride:])) / 2

    def _close(self, field: Array) -> None:
        for index in self._shut:
            field[(..., *index)] = 0

    def _load(self) -> Array | float:
        """Return what multiplies the drift in `velocity`."""
        return 1.0 if self._mobility is None else self._upwind_of_drift(self._east, self._west)

    def _upwind_of_drift(self, east: Array, west: Array) -> Array:
        assert self._drift is not None
        return np.where(self._drift > 0, east, np.roll(west, -self.faces.stride, axis=1))

    def _moving(self) -> bool:
        return not (self._stage.lagged and self._stage.lagged.faces)

    def _calm(self) -> float:
        """With a mobility, the velocity holds a density too."""
        calm = self._stage.calm
        return calm * self._stage.scale[: len(self.velocity)].min() if calm and self._mobility is not None else calm

    def _ones(self) -> tuple[Array, Array, int]:
        ones = _unsaturated(self.velocity.shape[1])[0]
        return ones, ones, self.faces.stride

    def _extra(self, smoothing: float) -> Array:
        scale = self._stage.scale[: len(self.velocity)]
        return scale * (smoothing * self._equation.free_psi if self._mobility is None else 0.0)

    def _step(self, field: Array, change: Array) -> Array:
        step = np.zeros_like(field)
        upwind.limited_slopes(field, change, self.faces.weight, self.faces.stride, step)
        return step
