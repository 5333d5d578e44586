"""The longest step that a scheme with old face values can take, and why a step could not keep the bounds."""

import math
from dataclasses import replace

import numpy as np

from parsat.mesh.exchange import largest
from parsat.runtime.compiled import kernel
from parsat.runtime.parallel import MPI
from parsat.system import jacobian, upwind
from parsat.system.method import System
from parsat.system.state import State
from parsat.terms.stage import Evaluation, Lagged

Array = np.ndarray
_SEEN = 1e-7  # Of a species' size: a density whose growth counts, since it is well above the solver's tolerance.


def step_limit(system: System, now: Evaluation, old: Array, explicit: bool) -> float:
    """Return the longest step from `old` with the fluxes of an evaluation. Collective.

    No cell may lose more than it holds, or gain more than it has room for. That is the paper's CFL condition, taken
    cell by cell. An `explicit` step takes sources at the old time too, and must be stable under diffusion.
    """
    equation, cells, traffic = system.equation, system.patch.blocks.cells, np.zeros((len(now.xi) + 1, now.xi.shape[1]))
    leaving, entering = traffic[:-1], traffic[-1]
    for flux in now.fluxes:
        upwind.add_traffic(flux.values()[: len(leaving)], flux.faces.stride, flux.faces.reciprocal, leaving, entering)
    if explicit and not equation.closed:
        local = _local_rates(system, now)[: len(leaving)]
        leaving += np.maximum(-local, 0)
        entering += np.maximum(local.sum(axis=0), 0)
    fastest = _fastest(old, leaving, entering, cells, equation.bound, now.stage.floor)
    if explicit:
        laplacian = sum(4 * faces.reciprocal**2 for faces in now.stage.faces)
        convex = replace(now, stage=replace(now.stage, lagged=Lagged(now.u, now.kept, lambda: now.cells, False)))
        further = sum(term.stiffness(laplacian) for term in system.terms)
        diffusivity = _diffusivity(jacobian.mobilities(system, now), jacobian.xi_slopes(system, convex), further, cells)
        fastest = max(fastest, laplacian / 2 * diffusivity) + _plain_rate(system, now)
    fastest = float(largest(system.comm, fastest))
    return 1 / fastest if fastest else math.inf


def _plain_rate(system: System, now: Evaluation) -> float:
    """Return the fastest rate at which plain diffusion empties a cell, and a signal's source turns it over."""
    equation = system.equation
    if not (equation.model.diffusion or equation.model.signals):
        return 0.0
    rates = system.patch.owned(np.zeros_like(now.rate) + sum(term.exchange_rate(now) for term in system.terms))
    for cells, slopes in jacobian.cell_slopes(system, now):
        rates[cells, equation.species :] += np.abs(slopes[equation.species :, equation.species :]).sum(axis=0).T
    return float(rates.max())


def surge(system: System, old: State, now: Evaluation) -> float:
    """Return the most that a reaction has raised the logarithm of a density or a signal in a step. Collective."""
    local, seen = jacobian.cell_slopes(system, now), _SEEN * old.scale
    rises = [_rise(old.u, now.u, *each, now.stage.inertia * (now.stage.time - old.time), seen) for each in local]
    return float(largest(system.comm, max(rises))) if rises else 0.0


@kernel
def _rise(before: Array, after: Array, cells: Array, slopes: Array, lengths: Array, seen: Array) -> float:
    most = 0.0
    for p in range(len(seen)):
        for k, c in enumerate(cells):
            if abs(before[c, p]) > seen[p]:
                most = max(most, min(lengths[p] * slopes[p, p, k], after[c, p] / before[c, p] - 1))
    return most


def _local_rates(system: System, now: Evaluation) -> Array:
    """Return the part of the rate that is no flux between cells."""
    alone = replace(now, rate=np.zeros_like(now.rate), flows=np.zeros_like(now.flows), notes={})
    for term in system.terms:
        term.add_rate(alone)
    return alone.rate


@kernel
def _diffusivity(mobility: Array, slopes: Array, further: float, cells: Array) -> float:
    """Bound the eigenvalues of psi M H'' by sums over rows."""
    result, species = 0.0, len(mobility)
    for i in cells:
        for r in range(species):
            row = 0.0
            for k in range(mobility.shape[1]):
                row += mobility[r, k, i] * further
                for q in range(species):
                    row += mobility[r, k, i] * abs(slopes[k if mobility.shape[1] > 1 else r, q, i])
            result = max(result, row)
    return result


@kernel
def _fastest(old: Array, leaving: Array, entering: Array, cells: Array, bound: float, floor: Array) -> float:
    fastest = 0.0
    for c in range(len(cells)):
        room = bound
        for p in range(len(leaving)):
            room -= old[c, p]
            if leaving[p, cells[c]] > 0:
                fastest = max(fastest, leaving[p, cells[c]] / (old[c, p] + floor[p]))
        if entering[cells[c]] > 0:
            fastest = max(fastest, entering[cells[c]] / max(room, 1e-15 * bound))
    return fastest


def broken_bound(system: System, state: State, time: float, length: float) -> str | None:
    """Say so if a source or an outflux drives a state across a bound within a step of that length. Collective."""
    equation, patch, density, found = system.equation, system.patch, state.u[:, : system.equation.species], None
    if equation.closed:
        return None

    def rates(trial: Array) -> Array:
        u = np.hstack([trial, state.u[:, trial.shape[1] :]])
        return patch.owned(_local_rates(system, system.at_rest(time, u, state.scale, state.kept)))[:, : trial.shape[1]]

    outflux = any(wall.kind == "outflux" for wall in equation.problem.walls)
    what = " or ".join(["the source"] * (equation.model.source is not None) + ["the outflux"] * outflux)
    reached = density + length * rates(density)
    for p, name in enumerate(equation.model.species):
        emptied, near = density.copy(), reached[:, p] <= 1e-6 * state.scale[p]
        emptied[near, p] = 0
        if (wrong := near & patch.active & ((rate := rates(emptied)[:, p]) < -1e-100)).any():
            cell = int(wrong.argmax())
            found = (
                f"{what} would make {name} negative: at {patch.grid.place(patch.blocks.box, cell)} it takes "
                f"{-rate[cell]:.3g} per unit time where {name} is 0. Make every loss vanish with its species, "
                f"such as with a factor {name} / ({name} + 0.001)."
            )
    if math.isfinite(equation.bound):
        sigma = density.sum(axis=1)
        near = reached.sum(axis=1) >= equation.bound * (1 - 1e-6)
        filled = density * np.where(near, equation.bound * (1 + 1e-12) / np.maximum(sigma, 1e-300), 1.0)[:, None]
        rate = rates(filled)
        if found is None and (wrong := near & (rate.sum(axis=1) > 1e-9 * np.abs(rate).sum(axis=1))).any():
            cell = int(wrong.argmax())
            found = (
                f"{what} would raise the total above the bound {equation.bound:g}: at "
                f"{patch.grid.place(patch.blocks.box, cell)} it adds {rate[cell].sum():.3g} per unit time to a "
                "full cell. "
                f"Make every gain vanish there, such as with a factor ({equation.bound:g} - sigma)."
            )
    first = system.comm.allreduce(system.comm.size if found is None else system.comm.rank, op=MPI.MIN)
    return system.comm.bcast(found, root=first) if first < system.comm.size else None
