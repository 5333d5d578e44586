"""Share a sweep among groups of the ranks of one MPI job."""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from parsat.runtime import signals
from parsat.runtime.parallel import MPI, collectively
from parsat.sweep.plan import Outcome, Sweep


def outcomes(sweep: Sweep, size: int, tell: Callable[[int, Outcome], None]) -> dict[int, Outcome]:
    """Carry the runs out on groups of `size` ranks, and return their outcomes by number. Collective.

    A free group takes the next run by making a folder, which only one can. So no rank has to sit and deal them out.
    """
    world = MPI.COMM_WORLD
    with collectively(world):
        tickets = tempfile.mkdtemp(prefix=".parsat-sweep-", dir=sweep.folder) if world.rank == 0 else None
    tickets, group, found = world.bcast(tickets), world.Split(world.rank // size), {}
    untaken = _untaken(Path(tickets), len(sweep))
    while (index := group.bcast(next(untaken, None) if group.rank == 0 else None)) is not None:
        outcome = group.bcast(sweep.carry_out(index, group))
        if group.rank == 0:
            found[index] = outcome
            tell(index, outcome)
        if outcome.status == "stopped":
            break
    everyone = world.allgather(found)
    if world.rank == 0:
        shutil.rmtree(tickets, ignore_errors=True)
    return {index: outcome for part in everyone for index, outcome in part.items()}


def _untaken(tickets: Path, count: int) -> Iterator[int]:
    for index in range(count):
        if signals.received():
            return
        with suppress(FileExistsError):
            (tickets / str(index)).mkdir()
            yield index
