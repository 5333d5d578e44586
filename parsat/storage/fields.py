"""Write fields that are spread over the ranks into one HDF5 file, without any rank holding a whole one."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from parsat.runtime.parallel import MPI, collectively  # isort: skip (before h5py, whose MPI build it selects)

import h5py
import numpy as np

from parsat.errors import InputError, ParsatError
from parsat.storage import files

_LONGEST_PATH = 200  # Bytes. Open MPI 4 overruns a buffer of 256 when it adds to the name.


@contextmanager
def storing(comm: MPI.Comm, folder: Path) -> Iterator[None]:
    """Do rank-local work on a run's folder. If it fails anywhere, every rank raises the same error. Collective."""
    with collectively(comm):
        try:
            yield
        except OSError as error:
            raise ParsatError(
                f'Cannot write to "{folder}": {error.strerror or error}. What was stored before is intact. '
                "Make room or mend the cause, then resume the run."
            ) from error


def without_mpio(folder: Path) -> str | None:
    """Return why files in this folder cannot be written through MPI-IO, or None if they can."""
    if (switch := os.environ.get("PARSAT_MPIO") or "on").lower() not in ("on", "off", "1", "0"):
        raise InputError(f"PARSAT_MPIO is {switch!r}. Set it to on or off.")
    if switch.lower() in ("off", "0"):
        return "PARSAT_MPIO is off"
    if not h5py.get_config().mpi:
        return "h5py was built without MPI"
    if ":" in str(folder) or len(bytes(folder)) > _LONGEST_PATH:  # What comes before a colon names a file system.
        return "MPI-IO cannot take a path that is so long, or that has a colon"
    return None


class FieldWriter:
    """Writes files into `folder` for a grid of `shape`, of which this rank holds `box`."""

    def __init__(self, comm: MPI.Comm, folder: Path, shape: tuple[int, ...], box: tuple[slice, ...]) -> None:
        self._comm, self._folder, self._shape, self._box = comm, folder, shape, box
        self._boxes = comm.gather(box)
        with collectively(comm):
            reason = without_mpio(folder)
        self.detour = comm.bcast(reason) if comm.size > 1 else None

    def write(
        self, name: str, blocks: Mapping[str, np.ndarray], header: Callable[[Any], None], ready: Callable[[], None]
    ) -> None:
        """Store this rank's `blocks` as whole datasets. Collective.

        Rank 0 alone calls `header` with the open file, and `ready` just before the file takes its name.
        """
        comm = self._comm
        partial = comm.bcast(files.partial_path(self._folder))
        try:
            # All the metadata come from one rank, so nothing is left to fail between the collective calls.
            with storing(comm, self._folder):
                if comm.rank == 0:
                    self._lay_out(partial, blocks, header)
            if comm.size > 1 and not self.detour:
                self.write_together(partial, blocks)
            else:
                self.write_in_turn(partial, blocks)
            with storing(comm, self._folder):
                if comm.rank == 0:
                    ready()
                    files.publish(partial, self._folder / name)
        finally:
            if comm.rank == 0:
                files.discard(partial)

    def _lay_out(self, path: Path, blocks: Mapping[str, np.ndarray], header: Callable[[Any], None]) -> None:
        with files.new_hdf5(path) as file:
            header(file)
            for name, block in blocks.items():
                properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
                kind, space = h5py.h5t.py_create(block.dtype), h5py.h5s.create_simple(self._shape)
                h5py.h5d.create(file.id, name.encode(), kind, space, dcpl=properties).close()
        files.reserve(path)

    def write_together(self, path: Path, blocks: Mapping[str, np.ndarray]) -> None:
        comm = self._comm
        with storing(comm, self._folder):
            if not path.exists():
                raise ParsatError(f'Rank {comm.rank} cannot see "{self._folder}". Use a folder that all nodes share.')
        with storing(comm, self._folder), h5py.File(path, "r+", driver="mpio", comm=comm) as file:
            failure = None
            for name, block in blocks.items():
                dataset = file[name]
                try:
                    with dataset.collective:
                        dataset[self._box] = block
                except OSError as error:  # The other ranks are about to make the next collective call.
                    failure = error
            file.flush()
            if failure:
                raise failure

    def write_in_turn(self, path: Path, blocks: Mapping[str, np.ndarray]) -> None:
        """Pass the blocks through rank 0, one at a time."""
        comm = self._comm.Dup()  # So that no message of the user's can be taken for a block.
        try:
            with storing(comm, self._folder):
                if comm.rank > 0:
                    for block in blocks.values():
                        comm.Ssend(np.ascontiguousarray(block), dest=0)
                    return
                with ExitStack() as stack:
                    arriving = self._receive(comm, blocks)
                    stack.callback(lambda: [None for _ in arriving])  # After a failure, the senders still wait.
                    file = stack.enter_context(h5py.File(path, "r+"))
                    for name, box, block in arriving:
                        file[name][box] = block
        finally:
            comm.Free()

    def _receive(self, comm: MPI.Comm, blocks: Mapping[str, np.ndarray]) -> Iterator[tuple[str, Any, np.ndarray]]:
        for name, own in blocks.items():
            yield name, self._box, own
            for rank, box in enumerate(self._boxes[1:], start=1):
                block = np.empty([part.stop - part.start for part in box], own.dtype)
                comm.Recv(block, source=rank)
                yield name, box, block
