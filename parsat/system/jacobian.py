"""The derivative of a stage's residual, u - base - length * rate(u), at one evaluation.

It is a matrix that couples neighbouring cells, plus a remainder from the convolutions, the second-order limiter, and
the mean of a floating field.
"""

from collections.abc import Iterator

import numpy as np

from parsat.mesh.differences import subtract_divergence
from parsat.mesh.patch import Faces
from parsat.system import upwind
from parsat.system.method import System
from parsat.terms.stage import SENSED, Evaluation, Kept

Array = np.ndarray


def xi_slopes(system: System, now: Evaluation) -> Array:
    """Return the derivatives of xi by the same cell's variables and further unknowns, as (species, those, cell)."""
    equation = system.equation
    slopes = np.zeros((equation.species, len(now.cells) + equation.unknowns - equation.columns, now.xi.shape[1]))
    for term in system.terms:
        term.add_xi_slopes(now, slopes)
    return slopes


def face_slopes(system: System, now: Evaluation, smoothing: float = 0.0) -> Iterator[tuple[Faces, Array]]:
    """Yield each axis's faces with the fluxes' derivatives, as (lower or upper cell, unknown, row, face).

    One array serves all axes in turn.
    """
    convolved = slice(system.equation.columns, len(now.cells))
    for faces, slopes in _all_face_slopes(system, now, smoothing):
        yield faces, np.delete(slopes, convolved, axis=1) if SENSED in now.kept else slopes


def _all_face_slopes(system: System, now: Evaluation, smoothing: float) -> Iterator[tuple[Faces, Array]]:
    """These are by the convolved fields too."""
    equation, of_xi = system.equation, xi_slopes(system, now)
    slopes = np.empty((2, of_xi.shape[1], equation.unknowns, now.xi.shape[1]))
    fluxes = {flux.faces.axis: flux for flux in now.fluxes}
    for faces in system.patch.faces:
        flux = fluxes.get(faces.axis)
        slopes[:, :, equation.species if flux else 0 :] = 0
        if flux:
            upwind.drive_slopes(of_xi, flux.faces.weight, faces.stride, faces.reciprocal, slopes)
            for term in system.terms:
                term.add_drive_slopes(now, flux.faces, slopes)
            of_mobility = system.mobility.slopes_at_faces(now, flux.faces) if system.mobility else []
            of_drift = [pair for term in system.terms for pair in term.speed_slopes(now, flux.faces)]
            flux.slopes(smoothing, slopes, of_mobility, of_drift)
        for term in system.terms:
            term.add_flux_slopes(now, faces, slopes)
        yield faces, slopes


def cell_slopes(system: System, now: Evaluation) -> list[tuple[Array, Array]]:
    """Return the cells of each local rate with its derivatives, as (column, row, cell)."""
    return [(cells, slopes[: system.equation.columns]) for cells, slopes in _all_cell_slopes(system, now)]


def _all_cell_slopes(system: System, now: Evaluation) -> list[tuple[Array, Array]]:
    return [found for term in system.terms if (found := term.rate_slopes(now))]


def is_partial(system: System, now: Evaluation) -> bool:
    """Return whether there is a remainder even with the convolutions held fixed."""
    return has_limiter(system, now) or any(term.is_partial for term in system.terms)


def has_limiter(system: System, now: Evaluation) -> bool:
    return system.equation.order == 2 and not (now.stage.lagged and now.stage.lagged.faces)


def remainder(
    system: System, now: Evaluation, change: Array | None, kept_change: Kept | None, smoothing: float = 0.0
) -> Array:
    """Return the part of the rate's change that the matrix lacks, as (cell, column). Collective.

    That comes through the limiter from a `change` of the state, and from that of the kept arrays.
    """
    with system.clock("fluxes"):
        xi, rate, density = np.zeros_like(now.xi), np.zeros_like(now.rate), None
        for term in system.terms if kept_change else ():
            term.add_xi_change(now, kept_change or {}, xi)
        if change is not None and has_limiter(system, now):
            density = system.patch.spread(change)[: len(xi)]
        for flux in now.fluxes if kept_change or density is not None else ():
            subtract_divergence(flux.remainder(density, xi, smoothing), flux.faces, rate)
        if kept_change and SENSED in kept_change:
            _add_sensed(system, now, kept_change[SENSED], smoothing, rate)
        own = system.patch.owned(rate)
        if any(term.is_partial for term in system.terms):
            change, local = np.zeros_like(own) if change is None else change, np.zeros_like(own)
            if "cell slopes" not in now.notes:
                now.notes["cell slopes"] = cell_slopes(system, now)
            for cells, slopes in now.notes["cell slopes"]:
                local[cells] += np.einsum("qpk,kq->kp", slopes, change[cells])
            for term in system.terms:
                term.add_remainder(now, change, local, own)
        return own


def _add_sensed(system: System, now: Evaluation, change: Array, smoothing: float, rate: Array) -> None:
    """Add what a change of the convolved fields does, through whatever formulas use them."""
    patch, convolved, columns = system.patch, slice(len(rate), len(now.cells)), len(rate)
    if (key := (SENSED, smoothing)) not in now.notes:
        now.notes[key] = (
            [(f, slopes[:, convolved, :columns].copy()) for f, slopes in _all_face_slopes(system, now, smoothing)],
            [(cells, slopes[convolved].copy()) for cells, slopes in _all_cell_slopes(system, now)],
        )
    at_faces, in_cells = now.notes[key]
    patch.add_smooth(change, 1.0, ghosted := np.zeros_like(now.cells[convolved]))
    for faces, slopes in at_faces:
        flux = np.einsum("sqpi,sqi->pi", slopes, [ghosted, np.roll(ghosted, -faces.stride, axis=1)])
        subtract_divergence(flux, faces, rate)
    for cells, slopes in in_cells:
        rate[:, patch.blocks.cells[cells]] += np.einsum("qpk,kq->pk", slopes, change[cells])


def mobilities(system: System, now: Evaluation) -> Array:
    """Return psi times the size of M's entries in each ghosted cell: as (p, q, cell), or (p, 1, cell) if diagonal."""
    equation, psi = system.equation, now.fluxes[0].carried.psi[0]
    if system.mobility is None:
        return now.cells[: equation.species, None] * psi
    sizes = np.nan_to_num(np.abs(system.mobility.in_cells(now)), posinf=0)  # There may be none outside the domain.
    return sizes.reshape(equation.species, equation.species, -1) * psi
