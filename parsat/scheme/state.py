"""A state on the current window, with the numbers that describe it."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from parsat.errors import InputError
from parsat.mesh.exchange import combined, cutter, largest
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
        species, columns, volume = system.problem.species, system.problem.columns, system.problem.grid.cell_volume
        own = system.patch.sums(u[:columns])
        counts = own.size, 3, columns, species, 2 * species * system.form.has_mobility
        found = combined(system.comm, own.ravel().tolist() + system.run(kernels.measure, stage, u)[1], sum(counts))
        sums, energies, sizes, inflow, moving, *maxima = cutter(*counts, 3, columns, columns - species)(found)
        (energy, energy_size, dissipation), ((depth, most, turnover), peaks, supply, diffusion) = energies, maxima
        supply = [0.0] * species + supply
        return State(
            time=stage.time,
            u=u,
            energy=volume * energy,
            energy_size=volume * energy_size,
            dissipation=volume * dissipation,
            sizes=sizes,
            sums=np.array(sums).reshape(own.shape),
            inflow=inflow,
            moving=moving,
            least=0.0 - depth,
            most=most,
            turnover=turnover,
            peaks=peaks,
            supply=supply,
            diffusion=diffusion,
            scale=scale_of(map(max, peaks, supply)),
        )


def at_rest(system: System, time: float, columns: Array) -> tuple[Stage, State]:
    """Return the state that has these values, as (cell, column), with a stage of no length. Collective."""
    u = system.load(columns)
    peaks = largest(system.comm, np.abs(u[: columns.shape[1]]).max(axis=1))
    stage = system.stage(time, 0.0, u, scale_of(peaks.tolist()))
    return stage, measure(system, stage, system.complete(stage, u))


def check_diffusion(system: System, stage: Stage, state: State, error: type[Exception]) -> None:
    """Raise `error` if a diffusion is negative, or too small to determine an instant field. Collective."""
    if not state.diffusion:
        return
    for p, depth, size in zip(system.problem.varying, state.diffusion[::2], state.diffusion[1::2], strict=True):
        negative = math.isinf(depth) or depth > _SOLVED * size
        if not (negative or (p in system.problem.levelless and -depth <= _VANISHED * size)):
            continue
        deepest, _, place = system.patch.highest(-system.inspect(stage, state.u, "least diffusion")[[p]])
        name = system.problem.model.columns[p]
        opening = f"At t = {stage.time:.6g} the diffusion of {name} is"
        if negative:
            value = "not finite" if math.isinf(deepest) else f"{-deepest:.6g}"
            raise error(
                f"{opening} {value} near {place}. It must be finite and at least 0, since diffusion that runs "
                "backwards has no solution. Cut it off with max(..., 0); for attraction, give an interaction."
            )
        raise error(
            f"{opening} 0 at {place}, so nothing determines that instant field there. Keep its diffusion positive, "
            f"or give its source a term such as -{name}."
        )


def check_finite(system: System, stage: Stage, state: State) -> None:
    """Refuse a state at which a term of the equation has no value. Collective."""
    check_diffusion(system, stage, state, InputError)
    patch, u, rate = system.patch, state.u, system.rate(state.time, state.u, state.scale)
    is_finite = math.isfinite(state.energy_size) and np.isfinite(rate).all() and np.isfinite(u).all()
    if not largest(system.comm, not is_finite):
        return
    for name, rows in _terms(system, stage, u, rate):
        wrong = 1.0 * ~np.isfinite(rows).all(axis=0, keepdims=True)
        found, _, place = patch.highest(wrong)
        if found:
            cell = patch.blocks.cells[patch.owned(wrong).argmax()]
            candidates = system.comm.allgather((wrong[0, cell] > 0, u[:, cell].tolist()))
            values = next(values for is_wrong, values in candidates if is_wrong)
            listed = ", ".join(map("{} = {:.6g}".format, system.problem.model.columns, values))
            raise InputError(
                f"{name} is not finite at {place}, where {listed}. "
                "Keep the data where the formula is defined; a saturation keeps the total below its bound."
            )


def _terms(system: System, stage: Stage, u: Array, rate: Array) -> Iterator[tuple[str, Array]]:
    """Yield the name and the rows of each part of the equation, after the parts that it is made of."""
    model, species = system.problem.model, system.problem.species
    for q, name in enumerate(model.convolved, len(model.columns)):
        yield f"The field {name}", u[[q]]
    responds = any(parts.response != 0 for parts in system.form.xi)
    yield "The slope of the entropy" + ", or the potential," * responds, system.inspect(stage, u, "xi")
    sources = system.run(kernels.inspect, stage, u, "sources", walls=False)[0]
    yield "source", sources[:species]
    for p, name in enumerate(model.signals, species):
        yield f"fields.{name}.source", sources[[p]]
    with_walls = system.inspect(stage, u, "sources")
    for wall, boundary in zip(system.problem.walls, system.boundaries, strict=True):
        if wall.kind == "outflux":
            yield wall.name, np.where(np.isin(np.arange(u.shape[1]), boundary.first), with_walls[[*wall.values]], 0)
    yield f"The flux, with its {'drift, ' * bool(model.drift)}mobility and saturation,", system.patch.spread(rate)
    yield "The entropy", system.inspect(stage, u, "entropy")
