"""The longest step that a scheme with old face values can take, and why a step could not keep the bounds."""

import math

import numpy as np

from parsat.compiler.graph import Node, larger, rows, summed, where
from parsat.compiler.kernel import Kernel
from parsat.mesh.exchange import largest
from parsat.scheme import kernels
from parsat.scheme.site import Site
from parsat.scheme.state import State
from parsat.scheme.system import Stage, System

Array = np.ndarray


def step_limit(system: System, stage: Stage, u: Array, old: Array) -> float:
    """Return the longest step from `old` with the fluxes of `u`. Collective.

    No cell may lose more than it holds, or gain more than it has room for. That is the paper's CFL condition, taken
    cell by cell. An explicit step takes sources at the old time too, and must be stable under diffusion.
    """
    traffic = system.run(kernels.traffic, stage, u)[0]
    upwind, whole, plain, through_xi = largest(
        system.comm, system.run(_fastest, stage, old, walls=False, more={"traffic": traffic})[1]
    ).tolist()
    fastest = upwind if stage.variant.old_faces else max(max(upwind, through_xi) + plain, whole)
    return 1 / fastest if fastest else math.inf


def _fastest(site: Site) -> Kernel:
    form, shared, species = site.form, site.shared, site.form.species
    traffic = rows("traffic", 2 * (species + 1) + len(site.base) + 1)

    def emptying(leaving: list[Node], entering: Node) -> Node:
        rates = [lost / (rho + floor) for lost, rho, floor in zip(leaving, site.u, shared.floors, strict=False)]
        if form.bounded and not form.passable:
            rates.append(entering / larger(shared.bound - summed(site.u[:species]), 1e-15 * shared.bound))
        return kernels.largest(rates)

    upwind, whole = (emptying(traffic[k : k + species], traffic[k + species]) for k in (0, species + 1))
    return Kernel(
        [],
        [],
        [
            where(site.volume > 0, rate, 0)
            for rate in (upwind, whole, kernels.largest(traffic[2 * species + 2 : -1]), traffic[-1])
        ],
    )


def broken_bound(system: System, state: State, time: float, length: float) -> str | None:
    """Say so if a source or an outflux drives a state across a bound within a step of that length. Collective."""
    problem, patch, density = system.problem, system.patch, state.u[: system.problem.species]
    if problem.closed:
        return None
    stage = system.stage(time, 0.0, state.u, state.scale)

    def rates(trial: Array) -> Array:
        return system.inspect(stage, np.vstack([trial, state.u[len(trial) :]]), "sources")[: len(trial)]

    outflux = any(wall.outflux for wall in system.form.walls)
    what = " or ".join(["the source"] * (problem.model.source is not None) + ["the outflux"] * outflux)
    reached = density + length * rates(density)
    for p, name in enumerate(problem.model.species):
        emptied, near = density.copy(), reached[p] <= 1e-6 * state.scale[p]
        emptied[p, near] = 0
        loss, _, place = patch.highest(np.where(near, np.nan_to_num(-rates(emptied)[p : p + 1]), 0))
        if loss > 1e-100:
            return (
                f"{what} would make {name} negative: at {place} it takes {loss:.3g} per unit time where {name} is 0. "
                f"Make every loss vanish with its species, such as with a factor {name} / ({name} + 0.001)."
            )
    if math.isinf(problem.bound):
        return None
    near = reached.sum(axis=0) >= problem.bound * (1 - 1e-6)
    rate = rates(density * np.where(near, problem.bound * (1 + 1e-12) / np.maximum(density.sum(axis=0), 1e-200), 1))
    net = rate.sum(axis=0, keepdims=True)
    gain, _, place = patch.highest(np.where(near & (net > 1e-9 * np.abs(rate).sum(axis=0)), net, 0))
    if gain <= 0:
        return None
    return (
        f"{what} would raise the total above the bound {problem.bound:g}: at {place} it adds {gain:.3g} per unit time "
        f"to a full cell. Make every gain vanish there, such as with a factor ({problem.bound:g} - sigma)."
    )
