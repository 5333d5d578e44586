"""Read a run's folder, whether the run has finished, is going on or was killed. Needs neither MPI nor PETSc."""

import copy
import json
import math
import numbers
import operator
import os
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, fields
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any, Self, overload

import h5py
import numpy as np

from parsat.errors import InputError
from parsat.storage import layout, steps
from parsat.storage.paths import expanded

__all__ = ["Field", "Frame", "Run", "load"]

RESUMABLE = ("unfinished", "stopped", "failed")  # The statuses of a run that has not come to its end.
_FRESH = 10  # Seconds within which a live job has touched its claim.


def load(folder: str | os.PathLike[str]) -> "Run":
    """Open a run as it stands now. The densities stay on the disk until they are asked for."""
    path = expanded(folder)
    return Run(path.parent if path.name in (layout.SERIES, layout.XDMF) and not path.is_dir() else path)


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    try:
        file = h5py.File(path, "r")
    except OSError as error:
        raise _unreadable(path, error) from None
    with file:
        try:
            yield file
        except (OSError, KeyError, json.JSONDecodeError) as error:
            raise _unreadable(path, error) from None


def _refuse_times(*indices: Any) -> None:
    for index in indices:
        if isinstance(index, numbers.Real) and not isinstance(index, numbers.Integral):
            raise InputError(f"Frames are counted 0, 1, 2 and so on. For the one at a time, write run.at({index}).")


def _unreadable(path: Path, error: Exception) -> InputError:
    number = getattr(error, "errno", None)
    reason = os.strerror(number) if number else f"it is damaged, or not from parsat ({error})"
    return InputError(f'Cannot read "{path}": {reason}. If the run was copied, copy its whole folder again.')


@dataclass(frozen=True)
class Field:
    """Values on the cells, in the order ([z,] [y,] x). Slicing reads only that part; `[...]` reads it all."""

    _path: Path
    _name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    _time: float | None = None

    def __getitem__(self, where: Any) -> Any:
        with _opened(self._path) as file:
            if self._time is not None and (file.attrs["time"], file[self._name].shape) != (self._time, self.shape):
                raise InputError(f'"{self._path}" has been replaced since the run was loaded. Load the run again.')
            return file[self._name][where].astype(self.dtype, copy=False)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype=dtype)

    def __repr__(self) -> str:
        return f'<Field of shape {self.shape} in "{self._path}": add [...], or a slice, to read it as an array>'


@dataclass(frozen=True)
class Frame:
    """The state at one time. `frame["rho"]` is a species or a field, and `numpy.asarray(frame)` all the species."""

    time: float
    species: tuple[str, ...]
    shape: tuple[int, ...]
    bounds: dict[str, tuple[float, float]]
    path: Path = field(repr=False)
    fields: tuple[str, ...] = ()

    def __getitem__(self, name: str) -> Field:
        if name not in (names := (*self.species, *self.fields)):
            kind = "species or field" if self.fields else "species"
            raise KeyError(f"The run has no {kind} {name!r}. It has {', '.join(names)}.")
        return Field(self.path, layout.dataset_name(name), self.shape, np.dtype(float), self.time)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array([self[name][...] for name in self.species], dtype=dtype)


@dataclass(frozen=True)
class Record:
    """What a frame or a checkpoint holds besides the densities."""

    time: float
    rows: int  # Of diagnostics, up to and including this state.
    frames: int  # Likewise.
    status: str
    reason: str
    settings: dict[str, Any]
    memory: dict[str, Any]

    @classmethod
    def read(cls, path: Path) -> "Record":
        with _opened(path) as file:
            stored = json.loads(file.attrs["record"])
            return cls(float(file.attrs["time"]), *(stored[part.name] for part in fields(cls)[1:]))

    def attributes(self) -> dict[str, Any]:
        rest = dict(vars(self))
        return {"time": rest.pop("time"), "record": json.dumps(rest)}


class Run:
    """A stored run: a sequence of frames, with the diagnostics of every step. docs/file-format.md lists its parts."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._home = folder.absolute()  # Frames are read later, perhaps from another working directory.
        self._read_setup()
        # In this order, because a running job stores a state's rows before the state.
        present = layout.frame_numbers(self._home)
        checkpoint = None
        with suppress(InputError):
            checkpoint = Record.read(self._home / layout.CHECKPOINT)
        self._find_frames(present, checkpoint)

    def _read_setup(self) -> None:
        with suppress(OSError, KeyError), h5py.File(self._home / layout.SERIES, "r") as file:
            self._checked_version(file)  # First, since a later format may lay the rest out in another way.
        if not os.path.exists(self._home / layout.SETUP):  # noqa: PTH110 (Path.exists can raise)
            found = f"it has no {layout.SETUP}" if os.path.isdir(self._home) else "there is no such folder"  # noqa: PTH112
            raise InputError(f'"{self.folder}" holds no run: {found}. Give the whole folder that a run has written.')
        with _opened(self._home / layout.SETUP) as file:
            self.format_version = self._checked_version(file)
            self.version = str(file.attrs["parsat_version"])
            self.model, self.grid, self.simulation = (
                json.loads(file.attrs[name]) for name in ("model", "grid", "simulation")
            )
            self.species: tuple[str, ...] = tuple(self.model["species"])
            self.fields = layout.field_names(self.model)
            self.bound = float(file.attrs["bound"])
            axes = [name for name in "xyzr" if name in file]
            self.coordinates: dict[str, np.ndarray] = {name: file[name][...] for name in axes}
            ends = {name: file[name].attrs["bounds"] for name in axes}
            self.bounds = {name: (float(low), float(high)) for name, (low, high) in ends.items()}
            self.shape = tuple(len(self.coordinates[name]) for name in reversed(axes))
            masked = "mask" in file
        self.mask = Field(self._home / layout.SETUP, "mask", self.shape, np.dtype(bool)) if masked else None

    def _checked_version(self, file: h5py.File) -> int:
        version = int(file.attrs["format_version"])
        if version > layout.FORMAT_VERSION:
            raise InputError(
                f'The run in "{self.folder}" has format version {version}, and this parsat reads up to version '
                f"{layout.FORMAT_VERSION}. Upgrade parsat to {file.attrs.get('parsat_version', 'a newer release')}."
            )
        return version

    def _find_frames(self, present: list[int], checkpoint: Record | None) -> None:
        """Match the frames' files with their rows, and find the latest state that is whole."""
        times: list[float] = []
        rows = 0
        if present or checkpoint:
            try:
                for start, block in steps.blocks(self._home / layout.STEPS, len(self.species)):
                    times += block["time"][block["is_frame"] == 1].tolist()
                    rows = start + len(block)
            except OSError as error:
                raise _unreadable(self._home / layout.STEPS, error) from None
        self._numbers = [number for number in present if number < len(times)]
        self._record: Record | None = None
        while self._numbers and self._record is None:
            try:
                self._record = Record.read(self._home / layout.frame_name(self._numbers[-1]))
            except InputError:
                self._numbers.pop()
        self.times = np.array([times[number] for number in self._numbers])
        self.checkpoint: Frame | None = None
        if checkpoint and self._record and self._record.frames == checkpoint.frames and checkpoint.rows <= rows:
            if checkpoint.rows > self._record.rows:
                self.checkpoint = self._state(checkpoint.time, layout.CHECKPOINT)
            self._record = checkpoint
        self.status = self._record.status if self._record else "unfinished"
        self.reason = self._record.reason if self._record else ""
        self.settings = self._record.settings if self._record else {}
        self._rows = self._record.rows if self._record else 0

    @property
    def names(self) -> tuple[str, ...]:
        """All that a frame holds: the species, and then the fields."""
        return *self.species, *self.fields

    @property
    def running(self) -> bool:
        """Whether a job has been at work in the folder in the last few seconds."""
        try:
            return time.time() - (self._home / layout.CLAIM).stat().st_mtime < _FRESH
        except OSError:
            return False

    def _state(self, time: float, name: str) -> Frame:
        return Frame(time, self.species, self.shape, self.bounds, self._home / name, self.fields)

    def frame(self, index: int) -> Frame:
        """Return a frame by its place in `times`; -1 is the last."""
        if isinstance(index, str):
            raise TypeError(f'A run is indexed by frame, and a frame by species. Write run[-1]["{index}"].')
        _refuse_times(index)
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f'There is no frame {index}: the run in "{self.folder}" has {len(self)} frames.')
        return self._state(float(self.times[index]), layout.frame_name(self._numbers[index]))

    def at(self, time: float) -> Frame:
        """Return the frame nearest to a time. Warn if the run ends well before that time, or starts well after."""
        if not (isinstance(time, numbers.Real) and math.isfinite(time)):
            raise InputError(f"The time {time!r} must be a finite number.")
        if not len(self):
            raise InputError(f'The run in "{self.folder}" has no frame yet. Try again once it has stored one.')
        index = int(np.abs(self.times - time).argmin())
        widest = np.abs(np.diff(self.times)).max(initial=1e-5 * abs(time))
        if abs(self.times[index] - time) > widest / 2 and not self.times.min() < time < self.times.max():
            message = f'The run in "{self.folder}" has no frame near t = {time:g}. This is t = {self.times[index]:g}.'
            warnings.warn(message, stacklevel=2)
        return self.frame(index)

    @overload
    def __getitem__(self, index: int) -> Frame: ...

    @overload
    def __getitem__(self, index: slice) -> Self: ...

    def __getitem__(self, index: int | slice) -> Frame | Self:
        """Return a frame, or a run of some frames with the diagnostics of their span."""
        if not isinstance(index, slice):
            return self.frame(index)
        _refuse_times(index.start, index.stop, index.step)
        part = copy.copy(self)
        part._numbers, part.times, part.checkpoint = self._numbers[index], self.times[index], None
        time = self.diagnostics["time"]
        spanned = (part.times.min(initial=np.inf) <= time) & (time <= part.times.max(initial=-np.inf))
        part.diagnostics = {name: rows[spanned] for name, rows in self.diagnostics.items()}
        return part

    def __iter__(self) -> Iterator[Frame]:
        return map(self.frame, range(len(self)))

    def __len__(self) -> int:
        return len(self._numbers)

    @cached_property
    def diagnostics(self) -> dict[str, np.ndarray]:
        """A row for the initial state and for each step, up to the last frame or checkpoint."""
        blocks = [block for _, block in self._blocks()]
        return steps.columns(np.concatenate([np.empty(0, steps.row_type(len(self.species))), *blocks]))

    @property
    def measures(self) -> dict[str, str]:
        """The formulas that the run's case or simulation named."""
        return dict(self.settings.get("measures", {}))

    def measure(self, formula: str) -> np.ndarray:
        """Return a measure, or the one of that name, for each frame. It reads whole frames, one at a time."""
        from parsat.measures.domain import Domain
        from parsat.measures.formula import Measures  # Only now, since SymPy takes a while to load.

        model = self.model | ({"parameters": {}} if "branch" in self.simulation else {})  # Along a branch they change.
        measures, domain, datum = (
            Measures(model, self.grid, self.measures),
            Domain.of_run(self),
            cache(self._datum),
        )
        measures.check(formula)

        def read(frame: Frame, name: str) -> np.ndarray:
            return frame[name][...] if name in self.names else datum(name)

        return np.array([measures.value(formula, domain, frame.time, partial(read, frame)) for frame in self])

    def _datum(self, name: str) -> np.ndarray:
        with _opened(self._home / layout.SETUP) as file:
            if layout.data_name(name) in file:
                return file[layout.data_name(name)][...]
        raise InputError(
            f'The run in "{self.folder}" does not hold the data {name!r}, which either do not cover the domain or '
            f"were not yet stored by parsat {self.version}. Run it again, or use Simulation.measure."
        )

    def _blocks(self) -> Iterator[tuple[int, np.ndarray]]:
        return steps.blocks(self._home / layout.STEPS, len(self.species), self._rows) if self._rows else iter(())

    def _attributes(self) -> dict[str, Any]:
        texts = {name: json.dumps(getattr(self, name)) for name in ("model", "grid", "simulation", "settings")}
        versions = {"format_version": self.format_version, "parsat_version": self.version}
        return {**versions, **texts, "bound": self.bound, "status": self.status}

    def to_xarray(self) -> Any:
        """Return an xarray Dataset with a variable for each species and field, which is read on demand."""
        try:
            from parsat.storage.labelled import dataset
        except ImportError as error:
            raise ImportError("to_xarray needs xarray. Install it with `pip install xarray`.") from error
        series = {name: [frame[name] for frame in self] for name in self.names}
        return dataset(series, self.times, self.coordinates, self.mask, self._attributes())

    def __repr__(self) -> str:
        cells = " x ".join(map(str, reversed(self.shape)))
        span = f" from t = {self.times[0]:g} to {self.times[-1]:g}" if len(self) else ""
        bound = f", bound {self.bound:g}" if math.isfinite(self.bound) else ""
        return (
            f'<Run "{self.folder}": {", ".join(self.names)} on {cells} cells{bound}, '
            f"{len(self)} frames{span}, {self.status}>"
        )
