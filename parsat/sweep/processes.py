"""Share a sweep among the cores of one machine. Each process is an MPI job of its own, so a crash ends only one run."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from typing import TYPE_CHECKING, Any, Self

from parsat.errors import ParsatError
from parsat.runtime import libraries, signals

if TYPE_CHECKING:
    from parsat.sweep.plan import Outcome, Sweep

_LOOK = 0.1  # Seconds between looks for a signal.


class Crew:
    """Processes that load the solver at once, while this one reads the case. Leaving the `with` block ends them."""

    def __init__(self, size: int) -> None:
        self._processes: dict[Connection, Any] = {}
        self._busy: dict[Connection, int | None] = {}  # Each one's run, or None while it starts.
        self._dismissed: set[Connection] = set()
        for _ in range(size):
            self._hire()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for line, process in self._processes.items():
            if line not in self._dismissed:
                process.kill()
            process.join()

    def outcomes(self, sweep: "Sweep") -> Iterator[tuple[int, "Outcome"]]:
        """Yield each run's number and outcome as it ends. After a signal, or once a run has stopped, none begins."""
        from parsat.sweep.plan import Outcome

        waiting, stopping = list(reversed(range(len(sweep)))), False
        while self._busy:
            if signals.received() and not stopping:
                stopping = True
                for line, index in self._busy.items():
                    if index is not None:
                        os.kill(self._processes[line].pid, signal.SIGUSR1)
            ready: list[Any] = wait(list(self._busy), _LOOK)
            for line in ready:
                index = self._busy.pop(line)
                try:
                    outcome = line.recv()
                except (EOFError, OSError):
                    self._processes[line].join()
                    reason = f"The process ended with status {self._processes[line].exitcode}. It may lack memory."
                    if index is not None:
                        if waiting and not stopping:
                            self._hire()
                        yield index, Outcome("failed", reason)
                    elif not signals.received():
                        raise ParsatError(f"{reason} Run `parsat doctor`.") from None
                    continue
                if isinstance(outcome, ParsatError):
                    raise outcome
                stopping = stopping or (index is not None and outcome.status == "stopped")
                with suppress(BrokenPipeError):  # The next look finds that it has ended.
                    if waiting and not stopping:
                        self._busy[line] = waiting.pop()
                        line.send((sweep if index is None else None, self._busy[line]))
                    else:
                        self._dismissed.add(line)
                        line.close()
                if index is not None:
                    yield index, outcome

    def _hire(self) -> None:
        context = multiprocessing.get_context("spawn")  # Neither MPI nor threads survive a fork.
        line, far_end = context.Pipe()
        process = context.Process(target=_work, args=(far_end,))
        with signals.deaf():  # Until it listens, Ctrl-C would end it with a traceback.
            process.start()
        far_end.close()
        self._processes[line], self._busy[line] = process, None


def _stop_when_orphaned() -> None:
    """Otherwise a long run would go on unseen, and hold its folder, after the sweep was killed."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os.kill(os.getpid(), signal.SIGUSR1)


def _work(line: Connection) -> None:
    threading.Thread(target=_stop_when_orphaned, daemon=True).start()
    with suppress(EOFError, ConnectionError, KeyboardInterrupt), signals.listening():
        try:
            world = libraries.import_quickly("parsat.runtime.parallel").MPI.COMM_WORLD
            libraries.import_quickly("parsat.simulation")
        except ParsatError as error:
            line.send(error)
            return
        line.send(None)
        sweep, index = line.recv()
        while True:
            line.send(sweep.carry_out(index, world))
            index = line.recv()[1]
