"""Messages, bytes and iterations of the adhesion run. Counts need no idle machine.

    for n in 1 4 16 64; do mpiexec --oversubscribe -n $n python drivers/benchmarks/messages.py; done

By default it takes a few early steps with dt = dx. With --until it takes a whole run under error control, and --save
keeps the counts for predict.py. PETSc counts its own traffic: ghost cells and the linear solver. That of the
convolution is counted here, with the little that moves the window, and so are the ghost cells of explicit stages.
"""

import argparse
import ctypes
import json
import time
from collections import Counter
from pathlib import Path

import numpy as np
import problems

from parsat import Simulation
from parsat.mesh import exchange
from parsat.mesh.blocks import shape_of
from parsat.runtime.parallel import MPI, PETSc, say
from parsat.solve.linear import LinearSolver

WORLD = MPI.COMM_WORLD
SEEN: Counter[str] = Counter()


class CountingComm(MPI.Intracomm):
    __module__ = MPI.Intracomm.__module__  # petsc4py knows a communicator by this.

    def Alltoallw(self, send: list, receive: list) -> None:
        sizes = [count * kind.size for count, kind in zip(send[1], send[3], strict=True) if count]
        SEEN.update(convolution_messages=len(sizes), convolution_bytes=sum(sizes))
        super().Alltoallw(send, receive)

    def Sendrecv(self, sent: np.ndarray, target: int, **options: object) -> None:
        SEEN.update({} if target == MPI.PROC_NULL else {"messages": 1, "bytes": sent.nbytes})
        super().Sendrecv(sent, target, **options)

    def Split(self, *arguments: int) -> "CountingComm":
        return CountingComm(super().Split(*arguments))

    def Allreduce(self, *arguments: object, **options: object) -> None:
        SEEN.update(reductions=1)
        super().Allreduce(*arguments, **options)


def count_gathers() -> None:
    """A direct solve, also that of multigrid's coarsest level, sends each rank's share to every other rank."""
    review = LinearSolver.review

    def counting(solver: LinearSolver) -> bool:
        if solver.method in ("multigrid", "direct"):
            SEEN.update(gathers=2 * solver.ksp.getIterationNumber())  # BiCGStab applies it twice an iteration.
        return review(solver)

    LinearSolver.review = counting


def tally(simulation: Simulation) -> dict[str, float]:
    library, evolution = ctypes.CDLL(PETSc.__file__), simulation.evolution

    def petsc(*names: str) -> float:
        return sum(ctypes.c_double.in_dll(library, f"petsc_{name}").value for name in names)

    return {
        "steps": evolution.steps,
        **{name: evolution.counts[name] for name in ("newton", "krylov", "explicit stages", "convolutions")},
        **{name: SEEN[name] for name in ("gathers", "convolution_messages", "convolution_bytes")},
        "reductions": SEEN["reductions"] + petsc("allreduce_ct"),
        "messages": SEEN["messages"] + petsc("send_ct", "isend_ct"),
        "bytes": SEEN["bytes"] + petsc("send_len", "isend_len"),
        "seconds": time.process_time(),
        "wall_seconds": time.perf_counter(),
        "linear_wall_seconds": evolution.timings.get("linear solve", 0.0),
    }


def measure(simulation: Simulation, until: float, dt: float | None) -> dict:
    """Return the busiest rank's counts for a run, and the window's mean sides over its convolutions."""
    before, sides, work = tally(simulation), [], [simulation.evolution.counts["convolutions"]]

    def note(_: Simulation) -> None:
        sides.append(shape_of(simulation.evolution.window.box))
        work.append(simulation.evolution.counts["convolutions"])

    simulation.run(until, dt, quiet=True, callback=note)
    totals = exchange.largest(WORLD, [value - before[name] for name, value in tally(simulation).items()])
    window = np.average(sides, axis=0, weights=np.diff(work))
    return dict(zip(before, totals.tolist(), strict=True)) | {"window": window.tolist()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cells", type=int, default=256)
    parser.add_argument("--steps", type=int, default=4)
    parser.add_argument("--kernel", choices=problems.KERNELS, default="quadratic")
    parser.add_argument("--until", type=float, help="take a whole run to this time, under error control")
    parser.add_argument("--implicit", action="store_true", help="take no explicit steps, as on far finer grids")
    parser.add_argument("--save", type=Path, metavar="FILE", help="add a whole run's counts to this file")
    options = parser.parse_args()
    if options.save and not (options.until and options.implicit):
        parser.error("--save needs --until and --implicit")
    if options.save and WORLD.size == 1:  # Its time is used too.
        problems.compile_all(options.kernel)
    count_gathers()
    simulation, dt = problems.adhesion(options.cells, options.kernel, comm=CountingComm(WORLD)), 4 / options.cells
    simulation.evolution.may_go_explicitly &= not options.implicit
    if not options.until:
        simulation.run(2 * dt, dt, quiet=True)
    counts = measure(simulation, options.until or (2 + options.steps) * dt, None if options.until else dt)
    each = {name: value / counts["steps"] for name, value in counts.items() if name != "window"}
    say(
        WORLD,
        f"{WORLD.size} ranks, {np.prod(counts['window']):.0f} cells in the window, {counts['steps']:.0f} steps, energy "
        f"{simulation.energy():.10f}. "
        + "Per step: {newton:.1f} Newton, {krylov:.1f} Krylov, {explicit stages:.0f} explicit stages, "
        "{convolutions:.1f} convolutions, {reductions:.0f} "
        "reductions. The busiest rank sends {messages:.0f} messages of {bytes:,.0f} bytes in all to neighbours, and "
        "{convolution_messages:.0f} of {convolution_bytes:,.0f} for the convolution: ".format(**each)
        + f"{counts['convolution_messages'] / counts['convolutions']:.0f} messages for each.",
    )
    if WORLD.size == 1:  # Ranks that share a core would count their waiting too.
        print(f"A step takes {each['seconds']:.3g} s of processor time.")
    if options.save and WORLD.rank == 0:
        run = {"cells": options.cells, "ranks": WORLD.size, "kernel": options.kernel, "until": options.until}
        with options.save.open("a") as file:
            print(json.dumps(run | counts), file=file)
