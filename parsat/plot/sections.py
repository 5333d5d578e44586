"""Reading from a run only what a picture can show: a line or a plane of one frame, thinned to the pixels."""

import math
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, Union

import numpy as np

from parsat.errors import InputError
from parsat.plot.style import symbol
from parsat.storage.reader import Run, load

if TYPE_CHECKING:
    from parsat.simulation import Simulation

RunLike: TypeAlias = Union[Run, "Simulation", str, os.PathLike]
Drawn = TypeVar("Drawn")

_VISIBLE = 0.005  # The share of the peak below which a density cannot be told from vacuum.
_MOST_SAMPLES = {1: 8192, 2: 1024}  # Along one side of a line and of a plane.


@dataclass(frozen=True)
class Section:
    """A line or a plane of one frame."""

    species: tuple[str, ...]  # As they are printed.
    bound: float
    axes: dict[str, tuple[float, float]]  # The range of each axis, the horizontal one first.
    density: np.ndarray  # Shape (species, [vertical,] horizontal); NaN outside the domain.
    place: str  # Where a 3D run was cut, such as "z = 0.5"; otherwise empty.
    fields: dict[str, np.ndarray] = field(default_factory=dict)  # By printed name, each like one species.

    @property
    def total(self) -> np.ndarray:
        return self.density.sum(axis=0)

    @property
    def peaks(self) -> np.ndarray:
        """The largest value of each species, of each field and of its negative, and last of the total density."""
        signed = [sign * values for values in self.fields.values() for sign in (1, -1)]
        return np.array([np.nanmax(values, initial=0) for values in (*self.density, *signed, self.total)])

    def centres(self) -> list[np.ndarray]:
        """Return the positions of the samples along each axis, the horizontal one first."""
        counts = self.density.shape[:0:-1]
        return [
            low + (np.arange(count) + 0.5) * (high - low) / count
            for (low, high), count in zip(self.axes.values(), counts, strict=True)
        ]


def occupied_window(sections: Iterable[Section]) -> list[tuple[float, float]]:
    """Return the range of each axis for a view, in the proportions of the sections' one box, that holds their mass."""
    low, high = np.array(np.inf), np.array(-np.inf)
    for section in sections:
        box, total = np.array(list(section.axes.values())), section.total
        cells = np.argwhere(total > _VISIBLE * section.peaks[-1])[:, ::-1]
        if len(cells):  # As shares of the box.
            low = np.minimum(low, cells.min(axis=0) / total.shape[::-1])
            high = np.maximum(high, (cells.max(axis=0) + 1) / total.shape[::-1])
    if np.isfinite(low).all() and (share := 1.2 * (high - low).max()) < 1:
        start = ((low + high - share) / 2).clip(0, 1 - share)
        box = box[:, :1] + np.diff(box) * np.column_stack([start, start + share])
    return [(float(first), float(last)) for first, last in box]


class Snapshot(Run):
    """A simulation's present state, as a run of one frame that is held whole in memory. Making one is collective."""

    def __init__(self, simulation: "Simulation") -> None:
        grid, inside = simulation.grid, simulation.evolution.inside
        self.comm, self.folder, self.checkpoint = grid.comm, Path("the simulation"), None
        self.species, self.bound, self.shape = simulation.model.species, float(simulation.model.bound), grid.shape
        self.coordinates = {axis.name: axis.centres for axis in grid.axes}
        self.bounds = {axis.name: (axis.low, axis.high) for axis in grid.axes}
        self.times = np.array([simulation.time])
        self.fields = (*simulation.model.signals, *simulation.model.convolved)
        self._state_by_name = {name: simulation.gather(name) for name in self.names}
        mask: Any = None if inside is None else np.empty(grid.shape, bool)
        for box, part in () if inside is None else grid.comm.allgather((grid.box, inside)):
            mask[box] = part
        self.mask = mask

    def __len__(self) -> int:
        return 1

    def frame(self, index: int) -> Any:
        return self._state_by_name


def drawn_once(runs: Sequence[Run], draw: Callable[[], Drawn]) -> Drawn:
    """Return `draw()`. Where a simulation is among the runs, all its ranks are here, and only the first draws."""
    comm = next((run.comm for run in runs if isinstance(run, Snapshot) and run.comm.size > 1), None)
    return draw() if comm is None else drawn_by_first(comm, draw)


def drawn_by_first(comm: Any, draw: Callable[[], Drawn]) -> Drawn:
    """Return on all the ranks what `draw()` gives on the first. Collective."""
    from parsat.runtime.parallel import collectively

    with collectively(comm):
        drawn = draw() if comm.rank == 0 else None
    return comm.bcast(drawn)


def open_run(run: RunLike) -> Run:
    """Return the run, loading it if a folder was given."""
    if isinstance(run, str | os.PathLike):
        run = load(run)
    elif not isinstance(run, Run):
        if not hasattr(run, "gather"):
            raise InputError(
                f"Give a run, its folder or a simulation, not {type(run).__name__}. One frame is chosen by its time."
            )
        run = Snapshot(run)
    if len(run) == 0:
        raise InputError(f'The run in "{run.folder}" has no frame yet. Try again once it has stored one.')
    return run


def frame_times(run: Run) -> np.ndarray:
    """Return the times that can be drawn. A checkpoint counts as one more frame, since it shows how far the run got."""
    return run.times if run.checkpoint is None else np.append(run.times, run.checkpoint.time)


def nearest_frame(run: Run, time: float | None) -> int:
    """Return the index of the frame nearest to `time`, or of the last one."""
    times = frame_times(run)
    if time is None:
        return len(times) - 1
    first, last = times.min(), times.max()
    slack = 1e-5 * max(abs(first), abs(last))  # Times are printed, and so typed, to six digits.
    if not first - slack <= time <= last + slack:
        raise InputError(
            f'The run in "{run.folder}" has no frame near t = {time:g}. Choose a time from {first:g} to {last:g}.'
        )
    return int(np.abs(times - time).argmin())


def spread_frames(run: Run, most: int) -> list[int]:
    """Return the indices of at most `most` evenly spread frames, the first and the last among them."""
    count = len(frame_times(run))
    return [round(place) for place in np.linspace(0, count - 1, min(most, count))]


def cuts(run: Run, through: Sequence[float] | None = None) -> list[dict[str, int]]:
    """Return the fixed cell indices of each section: three planes through a point in 3D, the whole grid otherwise."""
    if len(run.bounds) < 3:
        if through is not None:
            raise InputError(
                f"through places the slices of a 3D run, but this run is {len(run.bounds)}D. Leave it out."
            )
        return [{}]
    point = [(low + high) / 2 for low, high in run.bounds.values()] if through is None else list(through)
    if len(point) != 3 or not all(
        low <= at <= high for at, (low, high) in zip(point, run.bounds.values(), strict=True)
    ):
        box = " x ".join(f"[{low:g}, {high:g}]" for low, high in run.bounds.values())
        raise InputError(f"through is {tuple(point)}, but must be a point (x, y, z) in {box}.")
    places = dict(zip("xyz", point, strict=True))
    return [{name: int(np.abs(run.coordinates[name] - places[name]).argmin())} for name in "zyx"]


def read_section(run: Run, index: int, cut: dict[str, int]) -> Section:
    """Read one section of frame `index`, skipping cells where there are more than a picture can show."""
    axes = {name: ends for name, ends in run.bounds.items() if name not in cut}
    where: list[Any] = []
    for name, centres in reversed(run.coordinates.items()):
        stride = math.ceil(len(centres) / _MOST_SAMPLES[len(axes)])
        where.append(cut.get(name, slice(stride // 2, None, stride)))
    frame = run.checkpoint if index == len(run) and run.checkpoint else run.frame(index)
    density = np.array([frame[name][tuple(where)] for name in run.names])
    if run.mask is not None:
        density[:, ~run.mask[tuple(where)]] = np.nan
    place = "".join(f"{name} = {run.coordinates[name][cell]:.3g}" for name, cell in cut.items())
    fields = dict(zip(map(symbol, run.fields), density[len(run.species) :], strict=True))
    return Section(tuple(map(symbol, run.species)), run.bound, axes, density[: len(run.species)], place, fields)
