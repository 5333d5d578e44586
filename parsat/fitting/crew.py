"""Shares the tasks of a fit among the cores of one machine, where there is no launcher.

The helpers are new interpreters. Those of `multiprocessing` would run the user's script again. This process takes tasks
too, so nobody waits for a helper to start, and whatever a helper cannot do is done here.
"""

import copyreg
import io
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection, Pipe
from queue import Empty, SimpleQueue
from typing import Any

from parsat.data.source import Source
from parsat.fitting.study import Study
from parsat.fitting.teams import Task, Team, Tell, Test, Work, never, silent, up_to
from parsat.mesh.grid import Grid
from parsat.model.entries import Cells
from parsat.model.model import Model
from parsat.runtime import launcher
from parsat.runtime.parallel import MPI

_WORTH_HELP = 2.0  # Seconds. A fit that is over sooner would be over before a helper had loaded the solver.
_PROGRAM = "import parsat.runtime.parallel, parsat.fitting.crew as crew; crew.serve({})"
_UNDONE = None  # What a helper gives for a task that it could not finish.


class Crew(Team):
    """Works with up to `size` processes, this one included. Unless it is `eager`, a short fit starts no other."""

    def __init__(self, study: Study, size: int, eager: bool) -> None:
        super().__init__(study, MPI.COMM_SELF)
        self._size, self._due = size, time.monotonic() + (0 if eager else _WORTH_HELP)
        self._helpers: list[subprocess.Popen[bytes]] = []
        self._waiting: SimpleQueue[Any] = SimpleQueue()
        self._done: SimpleQueue[tuple[int, Any]] = SimpleQueue()

    def map(self, function: Work, tasks: Sequence[Task], tell: Tell = silent, until: Test = never) -> list[Any]:
        found, count = dict[int, Any](), len(tasks)
        for index, task in enumerate(tasks):
            self._waiting.put((index, function, task))
        while len(found) < count:
            if time.monotonic() >= self._due:
                self._hire(min(self._size, count - len(found)) - 1)
            index, result = self._next()
            found[index] = function(self.study, self.comm, *tasks[index]) if result is _UNDONE else result
            tell(index, found[index])
            with suppress(Empty):
                while until(found[index]):  # Those that nobody has begun come later, and are not needed.
                    self._waiting.get_nowait()
                    count -= 1
        return up_to(until, map(found.__getitem__, range(count)))

    def close(self) -> None:
        while self._helpers:
            with self._helpers.pop() as helper:
                helper.kill()
            self._waiting.put(None)
        self._waiting, self._done = SimpleQueue(), SimpleQueue()  # What is left in the old ones must not come back.

    def _next(self) -> tuple[int, Any]:
        """Return a helper's result, or else a task that none has taken, or else wait."""
        with suppress(Empty):
            return self._done.get_nowait()
        with suppress(Empty):
            return self._waiting.get_nowait()[0], _UNDONE
        return self._done.get()

    def _hire(self, count: int) -> None:
        if count <= len(self._helpers):
            return
        try:
            study = _pickled(self.study)
            while len(self._helpers) < count:
                line, far_end = Pipe()
                with far_end:
                    self._helpers.append(_start(far_end.fileno()))
                threading.Thread(target=_attend, args=(line, study, self._waiting, self._done), daemon=True).start()
        except (pickle.PicklingError, AttributeError, TypeError, ValueError, OSError):  # A lambda, for one.
            self._size = len(self._helpers) + 1


def _attend(line: Connection, study: bytes, waiting: SimpleQueue[Any], done: SimpleQueue[Any]) -> None:
    """Keep one helper busy, from when it is ready until it ends."""
    with line, suppress(EOFError, OSError):
        line.send_bytes(study)
        line.recv()
        while (job := waiting.get()) is not None:
            result = _UNDONE
            try:
                line.send(job[1:])
                result = line.recv()
            finally:
                done.put((job[0], result))


def _start(descriptor: int) -> subprocess.Popen[bytes]:
    """Its errors need not be seen, since this process would meet them again. Its own session keeps Ctrl-C from it."""
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _PROGRAM.format(descriptor), *launcher.petsc_options()],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        pass_fds=[descriptor],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(os.path.abspath(path) for path in sys.path)},  # noqa: PTH100
        start_new_session=True,
    )


def serve(descriptor: int) -> None:
    """Be a helper."""
    threading.Thread(target=_end_when_orphaned, daemon=True).start()
    line = Connection(descriptor)
    study = pickle.loads(line.recv_bytes())
    line.send("ready")
    while True:
        function, task = line.recv()
        line.send(function(study, MPI.COMM_SELF, *task))


def _end_when_orphaned() -> None:
    os.read(sys.stdin.fileno(), 1)  # Nothing is ever written, so this returns when the other end has gone.
    os._exit(0)


def _pickled(study: Study) -> bytes:
    """Models, grids and data travel as their arguments, since what they have made of those belongs to this process."""
    file = io.BytesIO()
    pickler = pickle.Pickler(file)
    pickler.dispatch_table = copyreg.dispatch_table | {
        Model: lambda model: (partial(Model, model.species, **model._given, parameters=model._given_parameters), ()),
        Grid: lambda grid: (partial(_grid, grid.describe() | {"mask": grid.mask}), ()),
        Source: lambda source: (Source, (source.contents, source.path, source.part)),
        Cells: lambda cells: (Cells, (cells.data, cells.layer, cells.bounds, cells.source, cells.role, cells.names)),
    }
    pickler.dump(study)
    return file.getvalue()


def _grid(arguments: dict[str, Any]) -> Grid:
    return Grid(**arguments, comm=MPI.COMM_SELF)
