"""Messages, bytes and Krylov iterations per step of the adhesion run, with dt = dx. Counts need no idle machine.

    for n in 1 4 16 64; do mpiexec --oversubscribe -n $n python drivers/benchmarks/messages.py; done

PETSc counts its own traffic: ghost cells and the linear solver. That of the convolution is counted here.
"""

import argparse
import ctypes
import math
from collections import Counter

import numpy as np
import problems

from parsat.mesh import exchange
from parsat.runtime.parallel import MPI, PETSc, say

WORLD = MPI.COMM_WORLD
SENT: Counter[str] = Counter()


class CountingComm(MPI.Intracomm):
    __module__ = MPI.Intracomm.__module__  # petsc4py knows a communicator by this.

    def Alltoallw(self, send: list, receive: list) -> None:
        sizes = [count * kind.size for count, kind in zip(send[1], send[3], strict=True) if count]
        SENT.update(messages=len(sizes), size=sum(sizes))
        super().Alltoallw(send, receive)

    def Split(self, *arguments: int) -> "CountingComm":
        return CountingComm(super().Split(*arguments))

    def Allreduce(self, *arguments: object, **options: object) -> None:
        SENT.update(reductions=1)
        super().Allreduce(*arguments, **options)


def tally(simulation: object) -> np.ndarray:
    library, counts = ctypes.CDLL(PETSc.__file__), simulation.evolution.counts

    def petsc(*names: str) -> float:
        return sum(ctypes.c_double.in_dll(library, f"petsc_{name}").value for name in names)

    return np.array([
        counts["newton"], counts["krylov"], counts["convolutions"], SENT["reductions"] + petsc("allreduce_ct"),
        petsc("send_ct", "isend_ct"), petsc("send_len", "isend_len"), SENT["messages"], SENT["size"],
    ])  # fmt: skip


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cells", type=int, default=256)
    parser.add_argument("--steps", type=int, default=4)
    options = parser.parse_args()
    simulation, dt = problems.adhesion(options.cells, comm=CountingComm(WORLD)), 4 / options.cells
    simulation.run(2 * dt, dt, quiet=True)
    before = tally(simulation)
    seconds = problems.cpu_seconds(lambda: simulation.run((2 + options.steps) * dt, dt, quiet=True))
    counts = exchange.largest(WORLD, tally(simulation) - before) / options.steps
    window = math.prod(part.stop - part.start for part in simulation.evolution.window.box)
    say(
        WORLD,
        "{} ranks, {} cells in the window, energy {:.10f}. Per step: {:.1f} Newton, {:.1f} Krylov, "
        "{:.1f} convolutions, {:.0f} reductions. The busiest rank sends {:.0f} messages of {:,.0f} bytes in all to "
        "neighbours, and {:.0f} of {:,.0f} for the convolution.".format(
            WORLD.size, window, simulation.energy(), *counts
        ),
    )
    if WORLD.size == 1:  # Ranks that share a core would count their waiting too.
        print(f"A step takes {seconds / options.steps:.3g} s of processor time.")
