"""Who carries out the tasks of a fit. A task is a call `function(study, comm, *arguments)`, collective over `comm`."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from parsat.errors import ParsatError
from parsat.fitting.study import Study
from parsat.runtime.parallel import MPI, collectively, row_and_column

Task = tuple[Any, ...]
Work = Callable[..., Any]
Test = Callable[[Any], bool]
Tell = Callable[[int, Any], None]
_CELLS_PER_RANK = 2048  # With fewer, a run loses more to messages than it gains.


def silent(_index: int, _result: Any) -> None:
    pass


def never(_result: Any) -> bool:
    return False


class Team:
    """Shares tasks among groups of the ranks of `comm`. Ranks beyond one for each task join in on large grids."""

    def __init__(self, study: Study, comm: Any) -> None:
        self.study, self.comm = study, comm

    def map(self, function: Work, tasks: Sequence[Task], tell: Tell = silent, until: Test = never) -> list[Any]:
        """Return each task's result on every rank, up to the first that passes the test `until`. Collective.

        One rank calls `tell` with each as it comes.
        """
        comm, found = self.comm, {}
        group, width = group_for(comm, self.study.setup.grid.shape, len(tasks))
        groups, own = comm.size // width, comm.rank // width
        with across_groups(comm):
            for index in range(own, len(tasks), groups) if own < groups else ():
                result = function(self.study, group, *tasks[index])
                if group.rank == 0:
                    found[index] = result
                    tell(index, result)
                if until(result):
                    break
        everyone = {index: result for part in comm.allgather(found) for index, result in part.items()}
        return up_to(until, map(everyone.__getitem__, range(len(tasks))))

    def close(self) -> None:
        """Let go of any processes."""


class Alone(Team):
    """Takes the tasks in turn, each on all its ranks."""

    def map(self, function: Work, tasks: Sequence[Task], tell: Tell = silent, until: Test = never) -> list[Any]:
        return up_to(until, (function(self.study, self.comm, *task) for task in tasks))


def up_to(until: Test, results: Iterable[Any]) -> list[Any]:
    """Return the results up to the first that passes a test, and that one. Who did which then makes no difference."""
    found = []
    for result in results:
        found.append(result)
        if until(result):
            break
    return found


@contextmanager
def across_groups(comm: Any) -> Iterator[None]:
    """Raise on all ranks a ParsatError that a group raises. Collective.

    Any other failure may be one rank's, while its group waits for it, and so is left to end the job.
    """
    failure = None
    try:
        yield
    except ParsatError as error:
        failure = error
    with collectively(comm):
        if failure:
            raise failure


def group_for(comm: Any, shape: Sequence[int], tasks: int) -> tuple[Any, int]:
    """Return the ranks that would share one of so many runs with this one, and the size of a full group. Collective."""
    width = max(1, min(comm.size // tasks, math.prod(shape) // _CELLS_PER_RANK))
    return (MPI.COMM_SELF if width == 1 else row_and_column(comm, width)[0]), width
