"""What a run will need, worked out before anything is allocated."""

import math
import os
import resource
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from parsat.errors import InputError
from parsat.mesh.grid import Grid
from parsat.model.model import Model
from parsat.runtime.parallel import MPI, PETSc
from parsat.stepping.choice import choose
from parsat.timeloop.settings import Settings

_IDLE = 200e6  # Bytes for Python and its libraries.


def working_bytes(
    model: Model, grid: Grid, ranks: int, order: int = 1, explicit: bool = False, controlled: bool = False
) -> float:
    """Return the memory of the busiest rank, above an idle one's, when the mass fills the grid.

    The counts of numbers in a cell follow the peaks that drivers/benchmarks/memory.py measures.
    """
    species, dimension = len(model.species), len(grid.axes)
    unknowns = _unknowns(model)
    numbers: float = 10 + species * (13 + dimension) + species**2
    if controlled:  # The rates and the states that an error is measured from.
        numbers += 2 + 7 * len(model.variables)
    if order == 2:  # The values on faces, and their slopes.
        numbers += dimension * (15 + 7 * species if explicit else 7 + 5 * species)
    numbers += (13 + dimension + 2 * len(model.variables)) * len(model.signals)
    if model.interaction is not None:
        numbers += 4 * species + 2**dimension
    if model.mobility is not None:
        numbers += dimension * (3 + controlled) * (species + species**2)
    if model.source is not None:
        numbers += 5 * species * (1 + controlled)
    if not explicit:  # The matrix, its factors and its coarser levels, then the vectors.
        numbers += unknowns**2 * (4.1 * (2 * dimension + 1) + 2.7) + 15 * unknowns + 7
        numbers += 20 * unknowns * (dimension == 1)  # On a line, the coarser levels are as large as the finest.
    return 8.0 * numbers * math.prod(side + 2 * order for side in _largest_block(grid, ranks))


def check(model: Model, grid: Grid, order: int = 1, explicit: bool = False) -> None:
    """Refuse a run that does not suit its grid, or that cannot fit in PETSc's indices or in memory. Collective."""
    model.check_dimension(len(grid.axes), radial=grid.radial)
    _check_indices(model, grid, grid.comm.size)
    node = grid.comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed, available = node.size * working_bytes(model, grid, grid.comm.size, order, explicit), node_memory()
    if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        available = min(available, limit * node.size)
    node.Free()
    needed, available = grid.comm.allreduce((needed / available, needed, available), op=max)[1:]
    if needed > available:
        raise InputError(
            f"A grid of {_sides(grid.shape[::-1])} cells with {len(model.species)} species needs about "
            f"{_bytes(needed)} "
            f"on a node where this job has {_bytes(available)}. Use fewer cells, or more nodes."
        )


def summary(model: Model, grid: Grid, plan: Settings, ranks: int | None, settings: Mapping[str, Any]) -> str:
    """Return the decomposition, memory and disk of a run on `ranks` ranks, or on this job's.

    `settings` are the further arguments of `Simulation`.
    """
    ranks, frames = ranks or grid.comm.size, plan.frames
    order, steppers = choose(
        settings.get("scheme", "implicit"), settings.get("order"), settings.get("time_order"), grid
    )
    _check_indices(model, grid, ranks)
    unknowns = math.prod(grid.shape) * len(model.columns)
    memory = _IDLE + working_bytes(model, grid, ranks, order, not steppers[0].solves, controlled=plan.dt is None)
    frame, here = 8 * math.prod(grid.shape) * len(model.variables) + 10e3, node_memory()
    disk = f"{_bytes(frame)} a frame" if frames is None else f"{_bytes(frames * frame)} for {frames:,} frames"
    return "\n".join([
        f"grid:    {_sides(grid.shape[::-1])} cells, {len(model.species)} species, {unknowns:,} unknowns",
        f"ranks:   {ranks}, as {_sides(grid.processes_for(ranks))} {'block' if ranks == 1 else 'blocks'} of up to "
        f"{_sides(_largest_block(grid, ranks))} cells",
        f"memory:  up to about {_bytes(memory)} per rank, {_bytes(ranks * memory)} in all"
        + f"; this machine has only {_bytes(here)}" * (ranks * memory > here),
        f"disk:    {disk}",
    ])  # fmt: skip


def _unknowns(model: Model) -> int:
    return len(model.columns) + len(model.species) * (model.gradient is not None)


def _check_indices(model: Model, grid: Grid, ranks: int) -> None:
    most, size = int(np.iinfo(PETSc.IntType).max), _unknowns(model)
    what = f"A grid of {_sides(grid.shape[::-1])} cells with {len(model.species)} species has"
    if (unknowns := math.prod(grid.shape) * size) > most:
        raise InputError(
            f"{what} {unknowns:,} unknowns, and this PETSc can count to {most:,}. "
            "Use fewer cells, or a PETSc built with --with-64-bit-indices."
        )
    entries = math.prod(_largest_block(grid, ranks)) * size**2 * (2 * len(grid.axes) + 1)
    if entries > min(most, 2**32):
        raise InputError(
            f"{what} {entries:,} matrix entries on a rank, which can hold {min(most, 2**32):,}. "
            f"Use at least {math.ceil(1.05 * ranks * entries / min(most, 2**32))} ranks, or fewer cells."
        )


def _largest_block(grid: Grid, ranks: int) -> list[int]:
    return [math.ceil(axis.cells / parts) for axis, parts in zip(grid.axes, grid.processes_for(ranks), strict=True)]


def node_memory() -> float:
    """Return the machine's memory, or less if a control group, as SLURM and containers use, allows less."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, kinds, group = line.split(":", 2)
            root, name = ("memory", "memory.limit_in_bytes") if "memory" in kinds else ("", "memory.max")
            for folder in (Path(group), *Path(group).parents) if "memory" in kinds or not kinds else ():
                with suppress(OSError, ValueError):
                    limits.append(int(Path("/sys/fs/cgroup", root, folder.relative_to("/"), name).read_text()))
    return float(min(limits))


def _sides(counts: "list[int] | tuple[int, ...]") -> str:
    return " x ".join(map(str, counts))


def _bytes(count: float) -> str:
    power = min(4, max(1, int(math.log10(max(count, 1)) // 3)))
    return f"{count / 1000**power:,.{1 if count < 10 * 1000**power else 0}f} {' kMGT'[power]}B"
