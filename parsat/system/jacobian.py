"""The derivative of a stage's residual, u - base - length * rate(u), at one evaluation.

It is a matrix that couples neighbouring cells, plus a remainder from the convolution and the second-order limiter.
"""

from collections.abc import Iterator

import numpy as np

from parsat.mesh.differences import subtract_divergence
from parsat.mesh.patch import Faces
from parsat.system import upwind
from parsat.system.method import System
from parsat.terms.stage import Evaluation, Kept

Array = np.ndarray


def xi_slopes(system: System, now: Evaluation) -> Array:
    """Return the derivatives of xi by the unknowns of the same cell, as (species, unknown, ghosted cell)."""
    slopes = np.zeros((system.equation.species, system.equation.unknowns, now.xi.shape[1]))
    for term in system.terms:
        term.add_xi_slopes(now, slopes)
    return slopes


def face_slopes(system: System, now: Evaluation, smoothing: float = 0.0) -> Iterator[tuple[Faces, Array]]:
    """Yield each axis's faces with the fluxes' derivatives, as (lower or upper cell, unknown, row, face).

    One array serves all axes in turn.
    """
    equation, of_xi = system.equation, xi_slopes(system, now)
    slopes = np.empty((2, equation.unknowns, equation.unknowns, now.xi.shape[1]))
    fluxes = {flux.faces.axis: flux for flux in now.fluxes}
    for faces in system.patch.faces:
        flux = fluxes.get(faces.axis)
        slopes[:, :, equation.species if flux else 0 :] = 0
        if flux:
            upwind.drive_slopes(of_xi, flux.faces.weight, faces.stride, faces.reciprocal, slopes)
            for term in system.terms:
                term.add_drive_slopes(now, flux.faces, slopes)
            flux.slopes(smoothing, slopes)
        for term in system.terms:
            term.add_flux_slopes(now, faces, slopes)
        yield faces, slopes


def cell_slopes(system: System, now: Evaluation) -> list[tuple[Array, Array]]:
    """Return the cells of each local rate with its derivatives, as (column, row, cell)."""
    return [found for term in system.terms if (found := term.rate_slopes(now))]


def has_limiter(system: System, now: Evaluation) -> bool:
    return system.equation.order == 2 and not (now.stage.lagged and now.stage.lagged.faces)


def remainder(
    system: System, now: Evaluation, change: Array | None, kept_change: Kept | None, smoothing: float = 0.0
) -> Array:
    """Return the part of the rate's change that the matrix lacks, as (cell, column). Collective.

    That comes through the limiter from a `change` of the state, and through xi from that of the kept arrays.
    """
    with system.clock("fluxes"):
        xi, rate, density = np.zeros_like(now.xi), np.zeros_like(now.rate), None
        for term in system.terms if kept_change else ():
            term.add_xi_change(now, kept_change or {}, xi)
        if change is not None and has_limiter(system, now):
            density = system.patch.spread(change)[: len(xi)]
        for flux in now.fluxes:
            subtract_divergence(flux.remainder(density, xi, smoothing), flux.faces, rate)
        return system.patch.owned(rate)


def mobilities(system: System, now: Evaluation) -> Array:
    """Return psi times the size of M's entries in each ghosted cell: as (p, q, cell), or (p, 1, cell) if diagonal."""
    equation, psi = system.equation, now.fluxes[0].carried.psi[0]
    if equation.mobility is None:
        return now.cells[: equation.species, None] * psi
    return np.abs(equation.mobility(now.cells, now.stage.floor)).reshape(equation.species, equation.species, -1) * psi
