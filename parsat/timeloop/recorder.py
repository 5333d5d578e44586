"""Carries the states of an evolution into a run's folder, and back out of it."""

import time
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from parsat.storage.writer import Resumed, Writer
from parsat.timeloop.settings import Settings

if TYPE_CHECKING:
    from parsat.timeloop.runnable import Runnable

_TOTALS = ("entered", "reacted")


class Recorder:
    """Stores a simulation's rows, frames and checkpoints. With no output folder it does nothing. Collective."""

    def __init__(self, simulation: "Runnable", settings: Settings, tell: Callable[[str], None]) -> None:
        self._simulation, self._evolution, self._settings = simulation, simulation.evolution, settings
        self._writer: Writer | None = None
        if settings.output is not None:
            self._writer = Writer(settings.output, simulation.grid, simulation.describe(), settings.describe(), tell)
        self._stored_at = time.monotonic()
        self.cost = 0.0  # The seconds that the latest state took to store.

    def open(self) -> Resumed | None:
        """Put the simulation in the folder's latest state if there is one to resume, or else start the folder."""
        if not self._writer:
            return None
        resumed = self._writer.open(self._settings.resume, self._settings.overwrite)
        if resumed:
            memory = resumed.record.memory
            self._evolution.restore(self._writer.read(resumed.state), resumed.state.time, memory["evolution"])
            self._before = memory["before"]
            return resumed
        # The simulation may have taken steps already, and the folder's accounts start from its own first row.
        row = self._evolution.row
        self._before = {name: np.asarray(row[name], dtype=float).tolist() for name in _TOTALS}
        self._writer.begin(float(self._simulation.model.bound), self._evolution.inside)
        self._writer.append(row | dict.fromkeys(("dt", "newton", "krylov", *_TOTALS), 0))
        return None

    def append(self) -> None:
        """Add the diagnostics of the step that has just been taken."""
        if self._writer:
            row = self._evolution.row
            self._writer.append(row | {name: np.subtract(row[name], self._before[name]) for name in _TOTALS})

    def store(self, *, frame: bool, status: str = "unfinished", reason: str = "") -> None:
        if self._writer:
            start, evolution = time.monotonic(), self._evolution
            memory = {"evolution": evolution.memory(), "before": self._before}
            self._writer.store(evolution.density(), evolution.time, memory, frame=frame, status=status, reason=reason)
            self._stored_at = time.monotonic()
            self.cost = self._stored_at - start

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
