"""The writing side of a run's folder: frames, checkpoints, diagnostics and the index."""

import json
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from parsat.runtime.parallel import collectively  # isort: skip (before h5py, whose MPI build it selects)

import numpy as np

import parsat
from parsat.errors import InputError, ParsatError
from parsat.storage import layout, resuming
from parsat.storage.claim import Claim
from parsat.storage.fields import FieldWriter, storing
from parsat.storage.files import discard
from parsat.storage.index import write_index
from parsat.storage.reader import Field, Frame, Record
from parsat.storage.steps import StepLog

if TYPE_CHECKING:
    from parsat.mesh.grid import Grid

_MOST_PENDING = 1024  # Rows held in memory.
_INDEX_SHARE = 1 / 30  # Of the wall time. The index costs more as frames mount up, so it is refreshed less often.
_FIRST_INDEX = 1.0  # Seconds. A shorter run writes its index only once, at its end.


class Resumed(NamedTuple):
    """The latest whole state in a folder."""

    state: Frame
    record: Record
    mask: Field | None
    first_frame: Frame | None  # Unless it has been deleted.
    first_time: float
    last_frame_time: float


class Writer:
    """Holds a folder for one job, and stores its states. All methods but `index_is_due` and `close` are collective."""

    def __init__(
        self,
        folder: Path,
        grid: "Grid",
        description: dict[str, Any],
        settings: dict[str, Any],
        tell: Callable[[str], None],
    ) -> None:
        self._comm, self._grid, self._description, self._settings = grid.comm, grid, description, settings
        self._folder, self._tell = self._comm.bcast(folder.absolute()), tell
        self._species = description["model"]["species"]
        self._names = (*self._species, *layout.field_names(description["model"]))
        self._fields = FieldWriter(self._comm, self._folder, tuple(grid.shape), tuple(grid.box))
        self._claim: Claim | None = None  # On rank 0 only, like the log.
        self._log: StepLog | None = None
        self._rows = self._frames = self._pending = 0
        self._index_is_stale, self._next_index = False, time.monotonic() + _FIRST_INDEX
        self.is_frame = False  # Whether the latest row's state is stored as a frame.
        self.held_frames = 0  # How many frames `open` found, ...
        self.identity: Any = None  # ... and what tells the folder's run from any other that it has held.

    def open(self, resume: bool, overwrite: bool) -> Resumed | None:
        """Claim the folder. Return the state to continue from, or None, after which `begin` starts a new run."""
        resumed = None
        with collectively(self._comm):
            if self._comm.rank == 0:
                try:
                    resumed = self._take_over(resume, overwrite)
                except OSError as error:
                    raise InputError(
                        f'Cannot use "{self._folder}" as the output folder: {error.strerror or error}. '
                        "Choose a folder that can be made and written to."
                    ) from None
        resumed, self.held_frames, self.identity = self._comm.bcast((resumed, self.held_frames, self.identity))
        if resumed:
            self._rows, self._frames = resumed.record.rows, resumed.record.frames
            self.is_frame, self._index_is_stale = resumed.state.time == resumed.last_frame_time, True
            self._flush()
        if self._fields.detour:
            self._tell(f"{self._fields.detour}, so the ranks' blocks go to the disk one by one, through rank 0.")
        return resumed

    def _take_over(self, resume: bool, overwrite: bool) -> Resumed | None:
        if self._folder.exists() and not self._folder.is_dir():
            raise InputError(f'The output "{self._folder}" is a file. Give the name of a folder.')
        self._folder.mkdir(parents=True, exist_ok=True)
        self._claim = Claim(self._folder, self._tell)
        run = resuming.resumable(self._folder, self._description, resume, overwrite)
        self._claim.check()
        (self._folder / layout.FRAMES).mkdir(exist_ok=True)
        self.held_frames, self.identity = len(layout.frame_numbers(self._folder)), resuming.identity(self._folder)
        if run is None or run._record is None:
            return None
        for name in resuming.clear(self._folder, run):
            self._tell(f"{name} is not whole. It is now {name}.damaged, and the run goes on from before it.")
        self._log = StepLog(self._folder / layout.STEPS, len(self._species), run._rows)
        start = self._log.first_time()
        first = run[0] if run.times[0] == start else None
        return Resumed(run.checkpoint or run[-1], run._record, run.mask, first, start, float(run.times[-1]))

    def has_mask(self, mask: Field | None, inside: np.ndarray | None) -> bool:
        """Return whether a stored mask has the same cells inside the domain."""
        with collectively(self._comm):
            same = mask is None or inside is None or np.array_equal(mask[tuple(self._grid.box)], inside)
        return all(self._comm.allgather(same))

    def read(self, state: Frame) -> np.ndarray:
        """Return this rank's block of a stored state, with the species and then the fields along the last axis."""
        with collectively(self._comm):
            return np.stack([state[name][tuple(self._grid.box)] for name in self._names], axis=-1)

    def begin(self, bound: float, inside: np.ndarray | None, data: Mapping[str, np.ndarray] | None = None) -> None:
        """Remove the folder's run, and store what never changes: the description, the axes, the mask and the data."""
        with storing(self._comm, self._folder):
            if self._comm.rank == 0:
                self._check()
                resuming.clear(self._folder, None)
                if self.held_frames and (old := resuming.pictures(self._folder)):
                    self._tell(f"Until they are drawn again, these show the run that was replaced: {', '.join(old)}.")

        def header(file: Any) -> None:
            version = layout.version_for(self._grid.radial)
            file.attrs.update(format_version=version, parsat_version=parsat.__version__, bound=bound)
            file.attrs.update({name: json.dumps(self._description[name]) for name in ("model", "grid", "simulation")})
            for axis in self._grid.axes:
                file.create_dataset(axis.name, data=axis.centres).attrs["bounds"] = [float(axis.low), float(axis.high)]

        blocks = {layout.data_name(name): block for name, block in (data or {}).items()}
        blocks |= {} if inside is None else {"mask": inside.astype("i1")}
        self._fields.write(layout.SETUP, blocks, header, self._check)
        with storing(self._comm, self._folder):
            if self._comm.rank == 0:
                self._log = StepLog(self._folder / layout.STEPS, len(self._species))
                self.identity = resuming.identity(self._folder)
        self.identity = self._comm.bcast(self.identity)

    def append(self, row: Mapping[str, Any]) -> None:
        """Add the diagnostics of a new state."""
        self._rows, self._pending, self.is_frame = self._rows + 1, self._pending + 1, False
        if self._log:
            self._log.append(row)
        if self._pending >= _MOST_PENDING:
            self._flush()

    def store(
        self, density: np.ndarray, at: float, memory: dict[str, Any], *, frame: bool, status: str, reason: str = ""
    ) -> None:
        """Store the state of the latest row, as the next frame or else as the checkpoint."""
        frame = frame and not self.is_frame
        record = Record(at, self._rows, self._frames + frame, status, reason, self._settings, memory)
        name = layout.frame_name(self._frames) if frame else layout.CHECKPOINT
        blocks = {layout.dataset_name(each): density[..., p] for p, each in enumerate(self._names)}
        self._fields.write(
            name,
            blocks,
            header=lambda file: file.attrs.update(record.attributes()),
            ready=lambda: self._write_rows(frame or self.is_frame),
        )
        self._frames, self._pending, self._index_is_stale = record.frames, 0, True
        self.is_frame |= frame
        if frame and self._comm.rank == 0:
            discard(self._folder / layout.CHECKPOINT)

    def index_is_due(self) -> bool:
        """Return this rank's opinion, which only rank 0 has."""
        return self._comm.rank == 0 and self._index_is_stale and time.monotonic() >= self._next_index

    def refresh_index(self) -> None:
        """Bring series.h5 and series.xdmf up to date."""
        stale, self._index_is_stale, start = self._index_is_stale, False, time.monotonic()
        with storing(self._comm, self._folder):
            if stale and self._comm.rank == 0:
                self._check()
                write_index(self._folder)
        self._next_index = start + (time.monotonic() - start) / _INDEX_SHARE

    def close(self) -> None:
        """Give the folder up. This waits for no other rank, since it also runs when only this one has failed."""
        if self._claim:
            try:
                if self._index_is_stale:
                    with suppress(OSError, ParsatError):  # The failure that brought us here is the one to report.
                        self._check()
                        write_index(self._folder)
            finally:
                self._claim.release()
                self._claim = None

    def _check(self) -> None:
        assert self._claim
        self._claim.check()

    def _flush(self) -> None:
        self._pending = 0
        with storing(self._comm, self._folder):
            if self._comm.rank == 0:
                self._write_rows(self.is_frame)

    def _write_rows(self, is_frame: bool) -> None:
        assert self._log
        self._check()
        self._log.flush(is_frame)
