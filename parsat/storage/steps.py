"""The table of diagnostics: one row of float64 for each step, in a plain file that only grows at its end.

A kill cannot harm the rows already there, and neither the cost of a row nor the memory depends on how many there are.
"""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

SCALARS = ("time", "dt", "energy", "dissipation", "min", "max_total", "newton", "krylov")
BY_SPECIES = ("mass", "entered", "reacted")
COUNTS = ("newton", "krylov")
_BLOCK = 4096  # Rows.


def row_type(species: int) -> np.dtype:
    """Return the layout of a row. Its first number is 1 if the state is also stored as a frame, and otherwise 0."""
    scalars = [(name, "<f8") for name in ("is_frame", *SCALARS)]
    return np.dtype([*scalars, *((name, "<f8", (species,)) for name in BY_SPECIES)])


def blocks(path: Path, species: int, rows: int | None = None) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the first `rows` rows, or all whole ones, a block at a time, each with the number of its first row."""
    kind, start = row_type(species), 0
    with path.open("rb") as file:
        while rows is None or start < rows:
            data = file.read(kind.itemsize * (_BLOCK if rows is None else min(_BLOCK, rows - start)))
            block = np.frombuffer(data, kind, len(data) // kind.itemsize)
            yield start, block
            if len(block) < _BLOCK:
                return
            start += _BLOCK


def columns(block: np.ndarray) -> dict[str, np.ndarray]:
    """Return the diagnostics in some rows by name."""
    return {name: block[name].astype(np.int64 if name in COUNTS else float) for name in (*SCALARS, *BY_SPECIES)}


class StepLog:
    """Appends to the table, after dropping all but its first `rows` rows."""

    def __init__(self, path: Path, species: int, rows: int = 0) -> None:
        self._path, self._kind, self._written = path, row_type(species), rows
        self._pending = bytearray()
        with path.open("ab") as file:
            file.truncate(rows * self._kind.itemsize)

    def append(self, row: Mapping[str, Any]) -> None:
        """Add a row, in memory until the next `flush`."""
        values = (0, *(row[name] for name in (*SCALARS, *BY_SPECIES)))
        self._pending += np.array(values, self._kind).tobytes()

    def flush(self, is_frame: bool = False) -> None:
        """Put all rows on the disk, and record whether the last one has a frame."""
        size = self._kind.itemsize
        rows = self._written + len(self._pending) // size
        with self._path.open("r+b") as file:
            file.seek(self._written * size)
            file.write(self._pending)
            file.seek((rows - 1) * size)
            file.write(np.array(is_frame, "<f8").tobytes())
            file.flush()
            os.fsync(file.fileno())
        self._written = rows
        self._pending.clear()

    def first_time(self) -> float:
        return float(np.fromfile(self._path, self._kind, count=1)["time"][0])
