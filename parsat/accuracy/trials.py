"""The runs of one problem on other grids and with other steps. All is collective."""

import io
import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, redirect_stderr, redirect_stdout
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from parsat.accuracy.jumps import Edges, FineData
from parsat.errors import Collapse, InputError, ParsatError
from parsat.formula.names import shown, suggestion
from parsat.formula.reading import parse_number
from parsat.mesh.grid import Grid
from parsat.runtime.parallel import MPI, collectively, say
from parsat.scheme.guarantees import MASS
from parsat.storage.layout import own_files
from parsat.timeloop import footprint
from parsat.timeloop.progress import duration
from parsat.timeloop.settings import Settings

MAX_CELLS = 2**21  # 128³, or about 1,450²: hours on a workstation.
_OF_MEMORY = 0.5  # The share that one run may take, since those that it is compared with are held too.
_OF_RUN = ("dt", "tolerance", "every", "output", "overwrite", "quiet", "steady", "threshold", "max_steps")


class Resolution(NamedTuple):
    """What decides a run's accuracy. It has either a `tolerance` or a `dt`, and `cells` has x first."""

    cells: tuple[int, ...]
    order: int
    tolerance: float | None
    dt: float | None
    from_means: bool = False  # Whether it starts from the means of the initial data over its cells.
    longest: float | None = None  # A bound on the steps that error control chooses.

    def __str__(self) -> str:
        steps = f"dt = {self.dt:.3g}" if self.dt else f"tolerance = {self.tolerance:.2g}"
        return (
            f"{' x '.join(map(str, self.cells))} cells, order = {self.order}, {steps}"
            + ", from cell means" * self.from_means
        )

    def scaled(self, factor: float, multiple: int = 1) -> "Resolution":
        """Return it with `factor` times the cells along each axis. An axis of one cell is not meant to be resolved."""
        counts = (1 if count == 1 else multiple * math.ceil(count * factor / multiple) for count in self.cells)
        return self._replace(cells=tuple(counts))

    @property
    def spacing(self) -> float:
        """The geometric mean of a cell's sides, as parts of the box's."""
        return math.prod(self.cells) ** (-1 / max(1, sum(count > 1 for count in self.cells)))


@dataclass(eq=False)
class Trial:
    """A run, with its cost and its `longest` step. If it did not reach its end, `failure` says why."""

    resolution: Resolution
    simulation: Any = None
    failure: ParsatError | None = None
    steps: int = 0
    longest: float = 0.0
    seconds: float = 0.0
    first_mass: Any = None
    fine_data: FineData | None = None

    @property
    def work(self) -> int:
        """A cost that does not depend on the machine or its load."""
        return math.prod(self.resolution.cells) * self.steps * self.resolution.order


@dataclass(frozen=True)
class Recipe:
    """A simulation, its `initial` data and default `tolerance`. `restart` takes a grid, an order and initial data."""

    simulation: Any
    initial: Any
    tolerance: float
    restart: Callable[[Grid, int, Any], Any]


@dataclass(frozen=True)
class Limits:
    """The largest run that is tried: its cells, and its gigabytes over all ranks."""

    cells: float
    memory: float

    def __str__(self) -> str:
        return f"{self.cells:,.0f} cells and {self.memory:.3g} GB"

    @classmethod
    def of(cls, grid: Grid, max_cells: Any, max_memory: Any) -> "Limits":
        node = grid.comm.Split_type(MPI.COMM_TYPE_SHARED)
        memory = grid.comm.size * grid.comm.allreduce(footprint.node_memory() / node.size, op=MPI.MIN) / 1e9
        node.Free()
        limits = cls(max(MAX_CELLS, math.prod(grid.shape)), _OF_MEMORY * memory)
        for name, value in {"cells": max_cells, "memory": max_memory}.items():
            if value is not None:
                if not (number := parse_number(value, f"max_{name}")) > 0:
                    raise InputError(f"max_{name} = {shown(value)} must be above 0. Raise it, or leave it out.")
                limits = replace(limits, **{name: number})
        return limits


@contextmanager
def _unheard() -> Iterator[None]:
    """Drop a run's warnings, and its notes on how the data were resampled."""
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        yield


class Trials:
    """Makes the runs, each once. `given` are arguments of `run`, and `steady`."""

    def __init__(self, recipe: Recipe, until: Any, limits: Limits, given: Mapping[str, Any]) -> None:
        for name in given:
            if name not in _OF_RUN:
                known = (*_OF_RUN, "max_cells", "max_memory")
                raise InputError(f"converge has no argument {name!r}. {suggestion(name, known)}")
        simulation, self.limits, self._restart = recipe.simulation, limits, recipe.restart
        self.model, self.grid, self.settings = simulation.model, simulation.grid, simulation.describe()["simulation"]
        self.average = self.settings["sampling"] == "average"
        plan = self.plan = Settings(self.settings["time"], until, **given)
        if not plan.until > plan.start:
            raise InputError(f"until = {plan.until:g} must lie after the time of the initial data, {plan.start:g}.")
        with collectively(self.grid.comm):
            if plan.output and not plan.overwrite and self.grid.comm.rank == 0 and own_files(plan.output):
                raise InputError(
                    f'"{plan.output}" already holds a run. Replace it with overwrite=True (--overwrite), or choose '
                    "another output folder."
                )
        self.tolerance, self._initial = recipe.tolerance, recipe.initial
        tolerance = None if plan.dt else plan.tolerance or recipe.tolerance
        self.own = Resolution(self.grid.shape[::-1], simulation.order, tolerance, plan.dt)
        self._made: dict[Resolution, Trial] = {}
        self._stored: Resolution | None = None
        self._edges = Edges(simulation)

    def fits(self, resolution: Resolution) -> bool:
        """Return whether a run is within the limits, and has enough cells for the ranks."""
        if math.prod(resolution.cells) > self.limits.cells:
            return False
        try:
            grid = self._grid(resolution)
        except InputError:
            return False
        ranks, order = grid.comm.size, resolution.order
        needed = ranks * footprint.working_bytes(self.model, grid, ranks, order, controlled=not resolution.dt)
        thin = any(
            count < order * parts for count, parts in zip(resolution.cells, grid.processes, strict=True) if parts > 1
        )
        return needed <= 1e9 * self.limits.memory and not thin

    def main(self, resolution: Resolution) -> Trial:
        """Return a run whose errors are wanted. It goes into the output, if there is one, and may warn."""
        is_due = self.plan.output is not None and resolution != self._stored
        trial = self._run(resolution, is_main=True) if is_due else self._made.get(resolution)
        trial = trial or self._run(resolution, is_main=True)
        if trial.failure and not isinstance(trial.failure, Collapse):
            raise trial.failure
        return trial

    def other(self, resolution: Resolution) -> Trial:
        """Return a run to compare with. Its warnings would be of a grid that nobody chose."""
        return self._made.get(resolution) or self._run(resolution, is_main=False)

    def has_jumps(self, resolution: Resolution) -> bool:
        """Return whether the initial data jump within the cells of a grid."""
        try:
            with _unheard():
                trial = self._made.get(resolution) or self._start(Trial(resolution))
        except ParsatError:  # The run itself will say so.
            return False
        return self._fine_data(trial).jumps if trial.simulation else False

    def _fine_data(self, trial: Trial) -> FineData:
        trial.fine_data = trial.fine_data or FineData(trial.simulation, self._initial, self.plan.start)
        return trial.fine_data

    def missed_mass(self, coarse: Trial, fine: Trial) -> float:
        """Return the relative error in the finer run's initial mass that the two do not show as one of second order."""
        if self.plan.steady and fine.simulation.guarantees()[MASS]:
            return 0.0  # A steady state that does not keep its mass forgets it.
        ratio, true = coarse.resolution.spacing / fine.resolution.spacing, self._fine_data(fine).masses
        limit = fine.first_mass + (fine.first_mass - coarse.first_mass) / (ratio**2 - 1)
        missed = np.minimum(np.abs(true - limit), np.abs(true - fine.first_mass))
        return float(np.nansum(missed) / (max(np.nansum(true), fine.simulation.mass().sum()) or 1))

    def misplaced(self, resolution: Resolution) -> np.ndarray:
        """Return numbers that tell how far a grid moves the jumps of the terms, the walls and the mask."""
        return self._edges.misplaced(self._grid(resolution))

    def forget(self) -> None:
        self._made.clear()

    def _grid(self, resolution: Resolution) -> Grid:
        return Grid(**self.grid.describe() | {"cells": resolution.cells, "mask": self.grid.mask}, comm=self.grid.comm)

    def _start(self, trial: Trial) -> Trial:
        restart = partial(self._restart, self._grid(trial.resolution), trial.resolution.order)
        trial.simulation = restart(self._initial)
        if trial.resolution.from_means:
            trial.fine_data = FineData(trial.simulation, self._initial, self.plan.start, closely=True)
            trial.simulation = restart(trial.fine_data.initial)
        trial.first_mass = trial.simulation.mass()
        return trial

    def _run(self, resolution: Resolution, is_main: bool) -> Trial:
        plan, trial, clocks, times = self.plan, Trial(resolution), [], [self.plan.start]

        def note(simulation: Any) -> None:
            clocks.append(time.monotonic())
            times.append(simulation.time)

        arguments = dict[str, Any](
            every=resolution.longest or plan.every, tolerance=resolution.tolerance, callback=note, quiet=True
        )
        arguments |= (
            {"threshold": plan.threshold, "max_steps": plan.max_steps} if plan.steady else {"dt": resolution.dt}
        )
        if is_main and plan.output:
            arguments |= {"output": plan.output, "overwrite": plan.overwrite or self._stored is not None}
        try:
            with nullcontext() if is_main else _unheard():
                self._start(trial)
                (trial.simulation.steady_state if plan.steady else trial.simulation.run)(plan.until, **arguments)
        except ParsatError as error:
            trial.failure = error
        if is_main and trial.simulation:
            self._stored = resolution
        trial.steps, trial.longest = len(clocks), max((b - a for a, b in pairwise(times)), default=0.0)
        if len(clocks) > 1:  # The first step may have had to compile.
            trial.seconds = self.grid.comm.bcast((clocks[-1] - clocks[0]) * len(clocks) / (len(clocks) - 1))
        if not plan.quiet and not (is_main and isinstance(trial.failure, InputError)):
            ending = "failed" if trial.failure else f"{trial.steps:,} steps in {duration(trial.seconds)}"
            say(self.grid.comm, f"  {resolution}: {ending}")
        self._made[resolution] = trial
        return trial
