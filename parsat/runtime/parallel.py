"""Importing this module starts MPI and PETSc, and makes a failure on any rank end the whole job."""

import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from parsat.errors import ParsatError
from parsat.runtime import ending, launcher, libraries

__all__ = ["MPI", "PETSc", "collectively", "row_and_column", "say"]


def _refuse_copies(size: int) -> None:
    """Stop when a launcher from another MPI has started separate one-rank runs, which would share one output."""
    count, number, variable = launcher.tasks()
    if size > 1 or count == 1:
        return
    if number > 0:
        time.sleep(2)  # The launcher kills every task when one ends, so let the first give its message.
        raise SystemExit(ParsatError.status)
    raise ParsatError(
        f"The launcher started {count} tasks, but each is alone in its MPI job, so they would all do the same run. "
        f"Use the mpiexec of {MPI.get_vendor()[0]}, which mpi4py was built with, or srun with an --mpi type that it "
        f"supports, such as --mpi=pmix. If separate runs are what you want, unset {variable} in each task."
    )


ending.report_plainly()
try:
    libraries.start_mpi()
    from mpi4py import MPI

    _refuse_copies(MPI.COMM_WORLD.size)
    if MPI.COMM_WORLD.size > 1:
        ending.fail_together(MPI.COMM_WORLD)
    libraries.start_petsc()
    from petsc4py import PETSc

    libraries.describe_petsc()
    libraries.select_h5py()
except (ImportError, RuntimeError, ValueError) as error:  # The last two: no MPI library found, and the wrong NumPy.
    raise ParsatError(f"Solving needs MPI and PETSc, which did not load: {error}. Run `parsat doctor`.") from error


@contextmanager
def collectively(comm: MPI.Comm) -> Iterator[None]:
    """Do rank-local work that may fail. If it does anywhere, every rank raises the same ParsatError. Collective."""
    failure = None
    try:
        yield
    except ParsatError as error:
        failure = error
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        where = "" if isinstance(error, OSError) else f" (in {place.name}, {place.filename}, line {place.lineno})"
        failure = ParsatError(f"{type(error).__name__}: {error}{where}")
        failure.__cause__ = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(failure, root=first)
        raise failure if failure is not None and comm.rank == first else shared


def row_and_column(comm: MPI.Comm, width: int) -> tuple[MPI.Comm, MPI.Comm]:
    """Return this rank's row and column, in a table of the ranks that is `width` wide. Collective.

    They are made once and last as long as `comm`, because MPICH has only 2,048 communicators.
    """
    if (tables := comm.Get_attr(_TABLES)) is None:
        comm.Set_attr(_TABLES, tables := {})
    if width not in tables:
        tables[width] = tuple(comm.Split(colour, comm.rank) for colour in divmod(comm.rank, width))
    return tables[width]


def _free_tables(_comm: MPI.Comm, _key: int, tables: dict[int, tuple[MPI.Comm, MPI.Comm]]) -> None:
    for row, column in tables.values():
        row.Free()
        column.Free()


_TABLES = MPI.Comm.Create_keyval(delete_fn=_free_tables)


def say(comm: MPI.Comm, text: str) -> None:
    """Print a line once, from rank 0."""
    if comm.rank == 0:
        print(text, flush=True)
