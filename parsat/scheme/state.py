"""A state on the current window, with the numbers that describe it."""

import math
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

import numpy as np

from parsat.errors import InputError
from parsat.mesh.exchange import combined, largest
from parsat.scheme import kernels
from parsat.scheme.system import Stage, System

Array = np.ndarray
LEAST_SCALE = 1e-40  # A species that dies out is not followed below this.
_SOLVED = 1e-9  # Of the largest diffusion: one that is less negative than this may be the solver's error.
_VANISHED = 1e-20  # Of the largest diffusion. No solver can tell a smaller one from 0.


class State(NamedTuple):
    """`u` is this rank's. The rest is the same on every rank, and its lists are by column."""

    time: float
    u: Array
    energy: float
    energy_size: float  # The energy's round-off is relative to this.
    dissipation: float
    sizes: list[float]  # In L1, in units of the grid's cell volume, as are the next three.
    sums: Array  # As (compartment, column).
    inflow: list[float]  # The rate at which each species comes in through the walls.
    moving: list[float]  # With a mobility: the size of each species' flux before the vacuum rule, and then after it.
    least: float  # Of the densities.
    most: float  # The largest total.
    turnover: float  # The fastest rate at which a reaction uses up or multiplies its own column.
    peaks: list[float]
    supply: list[float]  # How far a signal's sources could move it in the step, if their parts did not cancel.
    diffusion: list[float]  # For each that varies, minus its least value and then its largest.
    scale: list[float]


def scale_of(peaks: Iterable[float]) -> list[float]:
    """Return each column's size as a power of 2, which seldom changes. An empty one borrows the least of the others."""
    sizes = list(peaks)
    borrowed = min(filter(None, sizes), default=1.0)
    return [2.0 ** math.frexp(0.7 * min(max(size or borrowed, LEAST_SCALE), 1e300))[1] for size in sizes]


def measure(system: System, stage: Stage, u: Array) -> State:
    """Return the state that a complete `u` is at the end of a stage. Collective."""
    with system.clock("diagnostics"):
        problem, sums = system.problem, system.patch.sums(u[: system.problem.columns])
        species, columns, moving = (
            problem.species,
            problem.columns,
            2 * problem.species * bool(problem.form.columns[0].mobility),
        )
        tallies = [*sums.ravel().tolist(), *system.run(kernels.measure, stage, u)[1]]
        found = iter(combined(system.comm, tallies, sums.size + 3 + columns + species + moving))
        counts = (sums.size, 3, columns, species, moving, 3, columns, columns - species, None)
        sums.flat, integrals, sizes, inflow, fluxes, (depth, most, turnover), peaks, supply, diffusion = (
            list(islice(found, n)) for n in counts
        )
        energy, size, dissipation = (problem.grid.cell_volume * each for each in integrals)
        supply = [0.0] * species + supply
        scale = scale_of(map(max, peaks, supply))
        return State(
            stage.time,
            u,
            energy,
            size,
            dissipation,
            sizes,
            sums,
            inflow,
            fluxes,
            0.0 - depth,
            most,
            turnover,
            peaks,
            supply,
            diffusion,
            scale,
        )


def at_rest(system: System, time: float, columns: Array) -> tuple[Stage, State]:
    """Return the state that has these values, as (cell, column), with a stage of no length. Collective."""
    u = system.load(columns)
    stage = system.stage(
        time, 0.0, u, scale_of(largest(system.comm, np.abs(u[: columns.shape[1]]).max(axis=1)).tolist())
    )
    return stage, measure(system, stage, system.complete(stage, u))


def check_diffusion(system: System, stage: Stage, state: State, error: type[Exception]) -> None:
    """Raise `error` if a diffusion is negative, or too small to determine an instant field. Collective."""
    columns = kernels.varying(system.form) if state.diffusion else ()
    for p, depth, size in zip(columns, state.diffusion[::2], state.diffusion[1::2], strict=True):
        negative = math.isinf(depth) or depth > _SOLVED * size
        if negative or (p in system.form.floating and -depth <= _VANISHED * size):
            depth, _, place = system.patch.highest(-system.inspect(stage, state.u, "least diffusion")[p : p + 1])  # noqa: PLW2901
            name = system.problem.model.columns[p]
            raise error(
                f"At t = {stage.time:.6g} the diffusion of {name} is {'not finite' if math.isinf(depth) else f'{-depth:.6g}'} near {place}. It must be "
                "finite and at least 0, since diffusion that runs backwards has no solution. Cut it off with "
                "max(..., 0); for attraction, give an interaction."
                if negative
                else f"At t = {stage.time:.6g} the diffusion of {name} is 0 at {place}, so nothing determines that "
                f"instant field there. Keep its diffusion positive, or give its source a term such as -{name}."
            )


def check_finite(system: System, stage: Stage, state: State) -> None:
    """Refuse a state at which a term of the equation has no value. Collective."""
    check_diffusion(system, stage, state, InputError)
    patch, model, u, species = system.patch, system.problem.model, state.u, system.problem.species
    rate = system.rate(state.time, u, state.scale)
    if math.isfinite(state.energy_size) and not largest(
        system.comm, not (np.isfinite(rate).all() and np.isfinite(u).all())
    ):
        return
    responds = any(parts.response != 0 for parts in system.form.xi)
    sources, outflux = system.inspect(stage, u, "sources"), any(wall.outflux for wall in system.form.walls)
    for name, rows in (
        *((f"The field {name}", u[q : q + 1]) for q, name in enumerate(model.convolved, len(model.columns))),
        ("The slope of the entropy" + ", or the potential," * responds, system.inspect(stage, u, "xi")),
        ("source" + ", or a wall's outflux," * outflux, sources[:species]),
        *((f"fields.{name}.source", sources[p : p + 1]) for p, name in enumerate(model.signals, species)),
        (f"The flux, with its {'drift, ' * bool(model.drift)}mobility and saturation,", patch.spread(rate)),
        ("The entropy", system.inspect(stage, u, "entropy")),
    ):
        wrong = 1.0 * ~np.isfinite(rows).all(axis=0, keepdims=True)
        found, _, place = patch.highest(wrong)
        if found:
            cell = int(patch.owned(wrong).argmax())
            own = (wrong[0, patch.blocks.cells[cell]] > 0, u[:, patch.blocks.cells[cell]].tolist())
            values = next(values for is_wrong, values in system.comm.allgather(own) if is_wrong)
            raise InputError(
                f"{name} is not finite at {place}, where {', '.join(map('{} = {:.6g}'.format, model.columns, values))}. "
                "Keep the data where the formula is defined; a saturation keeps the total below its bound."
            )
