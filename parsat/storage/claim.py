"""One writer for a folder. A claim left by a killed job never blocks the next one, on this node or on another.

On one node a file lock settles it. Between nodes, locks may be absent, local to a node, or outlive a node that has
failed, so the owner also rewrites its claim every second, and a newcomer watches whether it changes. Should a live
owner be silent for so long that it loses the claim, it finds that out before its next write.
"""

import errno
import fcntl
import itertools
import os
import secrets
import socket
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import BinaryIO

from parsat.errors import InputError, ParsatError
from parsat.storage.files import discard
from parsat.storage.layout import CLAIM

# All in seconds.
BEAT = 1.0
DYING = 3.0  # Ranks outlive a killed launcher for a moment.
SILENT = 20.0  # The silence after which an owner counts as dead, ...
SILENT_BUT_LOCKED = 120.0  # ... and the same when another node holds the lock.
_ANCIENT = 3600.0  # A claim this old needs no watching, even if the nodes' clocks differ.


class Claim:
    """The right to write in a folder, held by one process until `release` or its death."""

    def __init__(self, folder: Path, tell: Callable[[str], None]) -> None:
        self._path, self._tell = folder / CLAIM, tell
        self._owner = f"{socket.gethostname()} {os.getpid()} {secrets.token_hex(8)} ".encode()
        while True:
            try:
                self._file = self._path.open("xb", buffering=0)
                break
            except FileExistsError:
                self._remove_if_dead()
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)
        try:
            while try_lock(self._file) is False:  # A newcomer is looking at it.
                time.sleep(0.01)
            self._file.write(self._owner)
        except OSError:
            discard(self._path)
            self._file.close()
            raise
        self._heart.start()

    def check(self) -> None:
        """Refuse to go on if the folder is no longer ours."""
        if not self._is_ours():
            raise ParsatError(
                f'This job no longer holds "{self._path.parent}": the folder was moved or removed, or another job '
                "took it over. Nothing more was written to it."
            )

    def stop_beating(self) -> None:
        self._released.set()
        self._heart.join()

    def release(self) -> None:
        self.stop_beating()
        with suppress(OSError), closing(self._file):
            if self._is_ours():
                discard(self._path)

    def _is_ours(self) -> bool:
        return _read(self._path).startswith(self._owner)

    def _beat(self) -> None:
        for count in itertools.count():
            if self._released.wait(BEAT):
                return
            with suppress(OSError):
                os.pwrite(self._file.fileno(), b"%d\n" % count, len(self._owner))
                os.fsync(self._file.fileno())  # Other nodes see only what has reached the server.

    def _remove_if_dead(self) -> None:
        try:
            file = self._path.open("r+b", buffering=0)
        except FileNotFoundError:
            if self._path.is_symlink():
                self._path.unlink()
            return
        with file:
            first, start, told = file.read(), time.monotonic(), False
            host, process = (first + b" ? ?").decode(errors="replace").split()[:2]
            ancient = time.time() - os.fstat(file.fileno()).st_mtime > _ANCIENT
            while self._is_still(file):
                free, waited = try_lock(file), time.monotonic() - start
                beating = _read(self._path) != first
                if not first and beating:
                    return  # It was being made: look again.
                if free is not None and host == socket.gethostname():
                    dead, alive = free, not free and waited > DYING
                else:
                    patience = DYING if not first else SILENT_BUT_LOCKED if free is False else SILENT
                    dead, alive = not beating and (ancient or waited > patience), beating and waited > DYING
                    if waited > DYING and not (told or dead or alive):
                        self._tell(f"Waiting up to {patience:g} s to see whether the last job, on {host}, still runs.")
                        told = True
                if alive:
                    raise InputError(
                        f'Another job is writing to "{self._path.parent}": process {process} on {host}. '
                        "Wait for it, stop it, or choose another output folder."
                    )
                if dead and self._is_still(file):
                    self._path.unlink(missing_ok=True)
                    return
                time.sleep(BEAT / 20)

    def _is_still(self, file: BinaryIO) -> bool:
        try:
            return os.path.samestat(os.fstat(file.fileno()), self._path.stat())
        except OSError:
            return False


def try_lock(file: BinaryIO) -> bool | None:
    """Try to lock a file. Return whether that worked, or None on a file system that has no locks."""
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
    return True


def _read(path: Path) -> bytes:
    """Open the file afresh, which is what makes NFS fetch it again."""
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return b""
