"""Write a file so that a kill or a full disk leaves either the old one or the whole new one."""

import ctypes
import errno
import io
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py

from parsat.storage.layout import PARTIAL

_UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP)


def partial_path(folder: Path) -> Path:
    """Return a new temporary name. Open MPI names a semaphore after the file, so a killed job's name is unsafe."""
    return folder / f"{PARTIAL}{secrets.token_hex(8)}"


def discard(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def publish(partial: Path, path: Path) -> None:
    """Give a finished file its name, in an order that also survives a power cut."""
    sync(partial, os.O_RDWR)
    partial.replace(path)
    sync(path.parent, os.O_RDONLY)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` if the block succeeds."""
    partial = partial_path(path.parent)
    try:
        yield partial
        publish(partial, path)
    finally:
        discard(partial)


def reserve(path: Path) -> None:
    """Claim the disk space of a file with holes, so that a full disk shows here and not inside a collective write."""
    # Not `os.posix_fallocate`: where the file system lacks it, glibc reads and writes once for each 4 KiB instead.
    if (fallocate := getattr(ctypes.CDLL(None, use_errno=True), "fallocate64", None)) is None:
        return
    with path.open("r+b") as file, _if_supported():
        while fallocate(file.fileno(), 0, ctypes.c_int64(0), ctypes.c_int64(path.stat().st_size)):
            if (number := ctypes.get_errno()) != errno.EINTR:
                raise OSError(number, os.strerror(number))


@contextmanager
def new_hdf5(path: Path) -> Iterator[h5py.File]:
    """Create an HDF5 file from one process. A failed write raises OSError once the file is closed."""
    with _Sink(path, "w+") as sink:
        try:
            with h5py.File(sink, "w") as file:
                yield file
        finally:
            if sink.failure:
                raise sink.failure


class _Sink(io.FileIO):
    """A file that keeps its errors from HDF5, which cannot close a file after one and then crashes at exit."""

    failure: OSError | None = None

    def __init__(self, path: Path, mode: str) -> None:
        super().__init__(path, mode)
        self._lost: list[tuple[int, bytes]] = []  # HDF5 reads its own records back, and crashes on missing ones.

    def readinto(self, buffer: Any) -> int:
        start, target = self.tell(), memoryview(buffer).cast("B")
        count = super().readinto(target) or 0
        if not self._lost:
            return count
        target[count:] = bytes(len(target) - count)
        for offset, data in self._lost:
            low, high = max(start, offset), min(start + len(target), offset + len(data))
            if low < high:
                target[low - start : high - start] = data[low - offset : high - offset]
        return len(target)

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error.with_traceback(None)
        if rest:
            self._lost.append((self.tell(), bytes(rest)))
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error.with_traceback(None)
            return 0


def sync(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        with _if_supported():
            os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def _if_supported() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
