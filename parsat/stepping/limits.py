"""The longest step that a scheme with old face values can take, and why a step could not keep the bounds."""

import math

import numpy as np

from parsat.mesh.exchange import largest
from parsat.runtime.compiled import kernel
from parsat.runtime.parallel import MPI
from parsat.system import faces
from parsat.system.discretisation import Discretisation

Array = np.ndarray


def step_limit(system: Discretisation, old: Array, explicit: bool) -> float:
    """Return the longest step from `old` with the last evaluated fluxes. Collective.

    No cell may lose more than it holds, or gain more than it has room for. That is the paper's CFL condition, taken
    cell by cell. An `explicit` step takes sources at the old time too, and must be stable under diffusion.
    """
    terms, cells, traffic = (
        system.terms,
        system.cells,
        np.zeros((system.terms.species + 1, system.blocks.ghosted_count)),
    )
    leaving, entering = traffic[:-1], traffic[-1:]
    for flux in system.fluxes:
        flux.recall(system.scratch)
        faces.add_traffic(system.scratch, flux.stride, flux.reciprocal, leaving, entering[0])
    if explicit and not terms.closed:
        local = np.zeros_like(leaving)
        for rates, where, _ in system.local_rates(system.density):
            system.add_local(rates, where, local)
        leaving += np.maximum(-local, 0)
        entering += np.maximum(local.sum(axis=0), 0)
    fastest = _fastest(old, leaving, entering[0], system.blocks.cells, terms.bound, cells.floor)
    if explicit:
        laplacian = sum(4 * flux.reciprocal**2 for flux in system.fluxes)
        gradient = 0.0 if terms.model.gradient is None else laplacian * np.abs(terms.model.gradient).sum(axis=1).max()
        curvature = terms.curvature(cells.density, cells.floor)
        matrix = cells.density if terms.mobility is None else terms.mobility(cells.density, cells.floor)
        diffusivity = _diffusivity(matrix, cells.psi[0], curvature, gradient, terms.species, system.blocks.cells)
        fastest = max(fastest, laplacian / 2 * diffusivity)
    fastest = float(largest(system.comm, fastest))
    return 1 / fastest if fastest else math.inf


@kernel
def _diffusivity(mobility: Array, psi: Array, curvature: Array, gradient: float, species: int, cells: Array) -> float:
    """Bound the eigenvalues of psi M H'' by sums over rows. `mobility` holds all of M, or its diagonal."""
    result, full = 0.0, len(mobility) > species
    for i in cells:
        for r in range(species):
            row = 0.0
            for p in range(species):
                entry = abs(mobility[r * species + p, i]) if full else mobility[r, i] * (r == p)
                row += entry * gradient
                for q in range(species):
                    row += entry * abs(curvature[p * species + q, i])
            result = max(result, psi[i] * row)
    return result


@kernel
def _fastest(old: Array, leaving: Array, entering: Array, cells: Array, bound: float, floor: Array) -> float:
    fastest = 0.0
    for c in range(len(cells)):
        room = bound
        for p in range(old.shape[1]):
            room -= old[c, p]
            if leaving[p, cells[c]] > 0:
                fastest = max(fastest, leaving[p, cells[c]] / (old[c, p] + floor[p]))
        if entering[cells[c]] > 0:
            fastest = max(fastest, entering[cells[c]] / max(room, 1e-15 * bound))
    return fastest


def broken_bound(system: Discretisation) -> str | None:
    """Say so if a source or an outflux drives the last evaluated state across a bound. Collective."""
    terms, density, found = system.terms, system.density, None

    def rates(state: Array) -> Array:
        result = np.zeros_like(system.rate)
        for values, cells, _ in system.local_rates(state):
            system.add_local(values, cells, result)
        return system.owned(result)

    what = " or ".join(
        ["the source"] * (terms.model.source is not None) + ["the outflux"] * any(wall.outflux for wall in terms.walls)
    )
    for p, name in enumerate(terms.model.species):
        emptied, near = density.copy(), density[:, p] <= 1e-6 * system.cells.scale[p]
        emptied[near, p] = 0
        if (wrong := near & system.active & ((rate := rates(emptied)[:, p]) < -1e-100)).any():
            cell = int(wrong.argmax())
            found = (
                f"{what} would make {name} negative: at {terms.grid.place(system.blocks.box, cell)} it takes "
                f"{-rate[cell]:.3g} per unit time where {name} is 0. Make every loss vanish with its species, "
                f"such as with a factor {name} / ({name} + 0.001)."
            )
    if math.isfinite(terms.bound) and found is None:
        sigma = density.sum(axis=1)
        near = sigma >= terms.bound * (1 - 1e-6)
        filled = density * np.where(near, terms.bound * (1 + 1e-12) / np.maximum(sigma, 1e-300), 1.0)[:, None]
        rate = rates(filled)
        if (wrong := near & (rate.sum(axis=1) > 1e-9 * np.abs(rate).sum(axis=1))).any():
            cell = int(wrong.argmax())
            found = (
                f"{what} would raise the total above the bound {terms.bound:g}: at "
                f"{terms.grid.place(system.blocks.box, cell)} it adds {rate[cell].sum():.3g} per unit time to a "
                "full cell. "
                f"Make every gain vanish there, such as with a factor ({terms.bound:g} - sigma)."
            )
    first = system.comm.allreduce(system.comm.size if found is None else system.comm.rank, op=MPI.MIN)
    return system.comm.bcast(found, root=first) if first < system.comm.size else None
