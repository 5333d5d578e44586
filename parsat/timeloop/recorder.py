"""Carries the states of an evolution into a run's folder, and back out of it."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from parsat.errors import InputError
from parsat.measures.state import data_on_cells
from parsat.runtime.parallel import MPI, collectively
from parsat.storage.reader import Frame, Record
from parsat.storage.writer import Resumed, Writer
from parsat.timeloop.fingerprints import changed, fingerprints
from parsat.timeloop.progress import Progress
from parsat.timeloop.settings import Settings
from parsat.timeloop.subject import Subject

_TOTALS = ("entered", "reacted")
_SAME_START = 1e-9  # Of the largest density. Sampling on another machine or rank count differs by far less.

# The stored runs that each simulation has come from, by their identities.
_pasts: WeakKeyDictionary[Subject, set[Any]] = WeakKeyDictionary()


class Recorder:
    """Stores a simulation's rows, frames and checkpoints. With no output folder it does nothing. Collective."""

    def __init__(self, simulation: Subject, settings: Settings, progress: Progress) -> None:
        self._simulation, self._evolution, self._settings = simulation, simulation.evolution, settings
        self._comm, self._progress, self._past = simulation.grid.comm, progress, _pasts.setdefault(simulation, set())
        self._writer: Writer | None = None
        if settings.output is not None:
            description = simulation.describe()
            self._data = description["model"].get("data", ())
            self._asked = settings.describe() | ({"measures": dict(simulation.measures)} if simulation.measures else {})
            self._writer = Writer(settings.output, simulation.grid, description, self._asked, progress.tell)
        self._stored_at = time.monotonic()
        self._postponed: Callable[[], None] | None = None
        self.cost = 0.0  # The seconds that the latest state took to store.

    @property
    def spares_a_run(self) -> bool:
        """Whether the run that is to be overwritten is still whole, as it is until a step has succeeded."""
        return self._postponed is not None

    def open(self) -> Resumed | None:
        """Put the simulation in the folder's latest state if there is one to resume, or else store its first frame."""
        writer, evolution = self._writer, self._evolution
        if not writer:
            return None
        with collectively(self._comm):
            functions = fingerprints(self._simulation.model, self._simulation.grid) if self._comm.rank == 0 else {}
        self._functions = self._comm.bcast(functions)
        if resumed := writer.open(self._settings.resume, self._settings.overwrite):
            self._resume(writer, resumed)
            return resumed
        # The simulation may have taken steps already, and the folder's accounts start from its own first row.
        self._before = {name: np.asarray(evolution.row[name], dtype=float).tolist() for name in _TOTALS}
        row = evolution.row | dict.fromkeys(("dt", "newton", "krylov", *_TOTALS), 0)
        if writer.held_frames > 1:
            self._protect(writer)
        if evolution.time >= self._settings.until:
            self._postponed = partial(self._begin, writer, row)  # The loop stores the only frame, with its status.
        elif writer.held_frames:
            self._postponed = partial(self._begin, writer, row, evolution.variables().copy(), self._memory())
        else:
            self._begin(writer, row, evolution.variables(), self._memory())
        return None

    def _protect(self, writer: Writer) -> None:
        """Refuse an overwrite that would remove a run and not compute it again, as when a notebook's cell is rerun."""
        now, settings = self._evolution.time, self._settings
        if writer.identity in self._past or (now >= settings.until and self._evolution.steps):
            raise InputError(
                f"This simulation is already at t = {now:g}, so overwrite would remove the {writer.held_frames} frames "
                f'in "{settings.output}" and not compute them again. To start afresh, make a new Simulation. '
                "To go on, give resume=True or another output."
            )

    def _begin(
        self, writer: Writer, row: dict[str, Any], density: np.ndarray | None = None, memory: Any = None
    ) -> None:
        data = data_on_cells(self._simulation, self._data)
        writer.begin(float(self._simulation.model.bound), self._evolution.inside, data)
        self._past.add(writer.identity)
        writer.append(row)
        if density is not None:
            self._store(writer, density, row["time"], memory, frame=True, status="unfinished")

    def _catch_up(self) -> None:
        begin, self._postponed = self._postponed, None
        if begin:
            begin()

    def _resume(self, writer: Writer, resumed: Resumed) -> None:
        evolution, memory, output = self._evolution, resumed.record.memory, self._settings.output
        others = changed(memory.get("functions", {}), self._functions)
        if not writer.has_mask(resumed.mask, evolution.inside):
            others.append("mask")
        if others:
            raise InputError(
                f'The run in "{output}" cannot be resumed with other settings: the values of {" and ".join(others)} '
                "have changed. Undo the change, or start a new run in another folder."
            )
        if not evolution.steps and not starts_alike(self._simulation, resumed.first_time, resumed.first_frame):
            self._progress.warn(
                f'The run in "{output}" began with other initial data, or at another time. It is resumed all the '
                "same, and the new data are not used. To use them, give another output, or overwrite."
            )
        evolution.restore(writer.read(resumed.state), resumed.state.time, memory["evolution"])
        self._before = memory["before"]
        self._past.add(writer.identity)

    def renew_measures(self, record: Record) -> None:
        """Give a run that has ended this simulation's measures, if nothing else is new."""
        changes = {
            name for name in {*record.settings, *self._asked} if record.settings.get(name) != self._asked.get(name)
        }
        if changes == {"measures"}:
            self.store(frame=False, status=record.status, reason=record.reason)
            self.refresh_index()

    def append(self) -> None:
        """Add the diagnostics of the step that has just been taken."""
        if self._writer:
            self._catch_up()
            row = self._evolution.row
            self._writer.append(row | {name: np.subtract(row[name], self._before[name]) for name in _TOTALS})

    def store(self, *, frame: bool, status: str = "unfinished", reason: str = "") -> None:
        if self._writer:
            self._catch_up()
            state = self._evolution.variables(), self._evolution.time, self._memory()
            self._store(self._writer, *state, frame=frame, status=status, reason=reason)

    def _store(self, writer: Writer, density: np.ndarray, at: float, memory: dict[str, Any], **kind: Any) -> None:
        start = time.monotonic()
        writer.store(density, at, memory, **kind)
        self._stored_at = time.monotonic()
        self.cost = self._stored_at - start

    def _memory(self) -> dict[str, Any]:
        return {"evolution": self._evolution.memory(), "before": self._before, "functions": self._functions}

    def due(self) -> tuple[bool, bool]:
        """Return whether this rank's clock calls for a checkpoint, and for a fresh index. Not collective."""
        if not self._writer:
            return False, False
        return time.monotonic() - self._stored_at >= self._settings.checkpoint_every, self._writer.index_is_due()

    def refresh_index(self) -> None:
        if self._writer:
            self._writer.refresh_index()

    def close(self) -> None:
        """Not collective."""
        if self._writer:
            self._writer.close()


def starts_alike(simulation: Subject, first_time: float, first_frame: Frame | None) -> bool:
    """Return whether a stored run of this model on this grid began with the simulation's state. Collective."""
    model, grid, evolution = simulation.model, simulation.grid, simulation.evolution
    if evolution.time != first_time:
        return False
    if first_frame is None:
        return True
    given = [model.columns.index(name) for name in model.initial_data(0)]
    names = (*first_frame.species, *first_frame.fields)
    with collectively(grid.comm):
        stored = np.stack([first_frame[names[p]][tuple(grid.box)] for p in given], axis=-1)
    own = evolution.density()[..., given]
    gaps = np.abs([own - stored, stored]).reshape(2, -1, len(given)).max(axis=1)
    grid.comm.Allreduce(MPI.IN_PLACE, gaps, op=MPI.MAX)
    return bool((gaps[0] <= _SAME_START * gaps[1]).all())
