"""A branch's folder. It is that of a run, in which the time counts the points, with a table beside it."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from parsat.runtime.parallel import collectively, say  # isort: skip (before h5py, whose MPI build it selects)

import numpy as np

from parsat.errors import InputError
from parsat.storage import layout, steps
from parsat.storage.fields import storing
from parsat.storage.files import replacing
from parsat.storage.paths import expanded
from parsat.storage.spreadsheet import write_csv
from parsat.storage.writer import Writer

if TYPE_CHECKING:
    from parsat.mesh.grid import Grid

Point = tuple[float, int, str, dict[str, Any], np.ndarray]  # Value, growing modes, kind, diagnostics and block.
_SHORT_TABLE = 200  # Rows up to which the table costs less than a frame, and is rewritten with each.


def refuse_taken(folder: Path) -> None:
    """Not collective."""
    if layout.own_files(folder) or (folder / layout.BRANCH).exists():
        raise InputError(
            f'"{folder}" already holds results. Replace them with overwrite=True (--overwrite), or choose another '
            "output folder."
        )


class BranchWriter:
    """Claims a folder at once, and changes it only in `store`. All but `close` is collective."""

    def __init__(
        self, output: Any, grid: "Grid", description: dict[str, Any], parameter: str, to: float, overwrite: bool
    ) -> None:
        self._folder, self._comm, self._parameter = expanded(output), grid.comm, parameter
        self._species = description["model"]["species"]
        self._rows: list[list[Any]] = []
        with collectively(grid.comm):
            if grid.comm.rank == 0 and not overwrite:
                refuse_taken(self._folder)
        # No simulation has this setting, so none can resume the folder as its own run.
        marked = description | {"simulation": description["simulation"] | {"branch": parameter}}
        settings = {"parameter": parameter, "to": to}
        self._writer = Writer(self._folder, grid, marked, settings, partial(say, grid.comm))
        try:
            self._writer.open(resume=False, overwrite=overwrite)
        except BaseException:
            self.close()
            raise

    @property
    def count(self) -> int:
        """The number of points that are stored."""
        return len(self._rows)

    def store(self, points: Sequence[Point], bound: float, inside: np.ndarray | None, ending: str | None) -> None:
        """Add points as they are found, so that a job that is killed leaves them. With `ending`, they are the last."""
        if not points:
            return
        writer, blank, first = self._writer, dict.fromkeys((*steps.SCALARS, *steps.BY_SPECIES), 0), self.count
        if not first:
            writer.begin(bound, inside)
        for index, (value, unstable, kind, row, block) in enumerate(points, first):
            writer.append(blank | row | {"time": index})
            status = "finished" if ending is not None and index == first + len(points) - 1 else "unfinished"
            writer.store(block, float(index), {"value": value}, frame=True, status=status, reason=ending or "")
            self._rows.append(
                [index, value, unstable, kind, row["energy"], row["min"], row["max_total"], *row["mass"].tolist()]
            )
        due = ending is not None or self._comm.bcast(writer.index_is_due())
        if due or self.count <= _SHORT_TABLE:
            self._write_table()
        if due:
            writer.refresh_index()

    def _write_table(self) -> None:
        header = ["frame", self._parameter, "unstable", "kind", "energy", "min", "max_total"]
        with storing(self._comm, self._folder):
            if self._comm.rank == 0:
                with replacing(self._folder / layout.BRANCH) as path:
                    write_csv(path, header + [f"mass_{name}" for name in self._species], self._rows)

    def close(self) -> None:
        self._writer.close()
