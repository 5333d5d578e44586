"""End a job that has failed: one message, one exit status, and no rank left waiting for another."""

from __future__ import annotations

import builtins
import gc
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from types import TracebackType
from typing import TYPE_CHECKING, Any, NoReturn

from parsat.errors import ParsatError

if TYPE_CHECKING:
    from mpi4py import MPI

_PATIENCE = 2.0  # Seconds for which a failed rank waits to see whether all the others fail too.


def quickly() -> None:
    """Spare a process that is about to end Python's last search for garbage, which is long beside a small run."""
    gc.freeze()


def report_plainly() -> None:
    """Make an uncaught ParsatError print its message, with no traceback, and exit with its status."""
    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        if not isinstance(error, ParsatError):
            return previous(kind, error, trace)
        _print(_message(error))
        if not (hasattr(sys, "ps1") or sys.flags.inspect):
            raise SystemExit(error.status)
        return None

    sys.excepthook = hook


def fail_together(world: MPI.Intracomm) -> None:
    """Make an uncaught exception or a failing `sys.exit` on any rank end the whole job. Collective."""
    comm = world.Dup()  # Our own, because the other ranks may be inside any collective call on theirs.

    def hook(_kind: type[BaseException], error: BaseException, _trace: TracebackType | None) -> None:
        raise SystemExit(_end(comm, error.status if isinstance(error, ParsatError) else 1, _message(error)))

    class Exit(SystemExit):
        """Python has no hook for an uncaught SystemExit, but it does read `code`, and then with no caller."""

        @property
        def code(self) -> Any:  # type: ignore[override]
            code = self.args[0]
            if sys._getframe().f_back is not None or code in (None, 0):
                return code
            return _end(comm, code, "") if isinstance(code, int) else _end(comm, 1, str(code))

    def leave(code: object = None, /) -> NoReturn:
        raise Exit(code)

    sys.excepthook, sys.exit = hook, leave
    vars(builtins).update(exit=leave, quit=leave)


def _end(comm: MPI.Intracomm, status: int, message: str) -> int:
    """Return the job's status if every rank has failed. Otherwise abort: the rest are waiting for this rank."""
    with suppress(OSError, ValueError):
        sys.stdout.flush()
    if _within(_PATIENCE, comm.Ibarrier().Test):
        reporter = min(comm.allgather((not message, comm.rank)))[1]
        if comm.rank == reporter:
            _print(message)
        return int(comm.bcast(status, root=reporter))

    # Of the ranks that failed, the lowest reports; the others give it the time to do so.
    _notices = [comm.isend(None, dest=rank) for rank in range(comm.rank + 1, comm.size)]
    if _within(_PATIENCE / 4, comm.iprobe):
        time.sleep(5 * _PATIENCE)
    verdict = f"parsat: rank {comm.rank} of {comm.size} ended with status {status}, which ends the job."
    _print(f"{message}\n{verdict}".strip())
    time.sleep(0.1)  # A launcher drops the output that it has not yet forwarded.
    comm.Abort(status)
    return status


def _within(seconds: float, happened: Callable[[], object]) -> bool:
    deadline = time.monotonic() + seconds
    while not happened():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True


def _message(error: BaseException) -> str:
    if isinstance(error, ParsatError):
        return f"parsat: {error}"
    return "".join(traceback.format_exception(error)).rstrip()


def _print(message: str) -> None:
    if message:
        with suppress(OSError, ValueError):  # A closed or full log must not keep the job from ending.
            sys.stderr.write(message + "\n")
            sys.stderr.flush()
