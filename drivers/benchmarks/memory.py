"""parsat's memory, on Linux. Run it on any number of ranks.

python drivers/benchmarks/memory.py peak [--cells 2048]     # bytes per unknown, with two species that fill the box
mpiexec -n 2 python drivers/benchmarks/memory.py growth     # over 10,000 steps, with frames
"""

import argparse
import tempfile
from pathlib import Path

import problems

from parsat import footprint
from parsat.runtime.parallel import MPI, say

WORLD = MPI.COMM_WORLD


def megabytes(name: str, file: str = "status") -> float:
    lines = Path("/proc/self", file).read_text().splitlines()
    return sum(int(line.split()[1]) for line in lines if line.startswith(name)) * 1024 / 1e6


def peak(cells: int, multigrid: bool) -> None:
    problems.adhesion(32).step(0.01)
    idle, private = megabytes("VmRSS"), megabytes("RssAnon")
    say(
        WORLD,
        f"an idle rank, after a step on 32^2: {WORLD.allreduce(private, max):.0f} MB private, {idle:.0f} MB resident",
    )
    simulation = problems.adhesion(cells, initial=problems.FULL_BOX)
    experience = simulation.evolution.experience
    if multigrid:
        experience.method, experience.choose = "multigrid", lambda _: "multigrid"
    simulation.run(4 * 0.25 / cells, dt=0.25 / cells, quiet=True)  # Enough steps to fill the history of first guesses.
    used = WORLD.allgather(megabytes("VmHWM") - idle)
    estimate = footprint.working_bytes(simulation.model, simulation.grid, WORLD.size) / 1e6
    say(
        WORLD,
        f"{cells}^2 on {WORLD.size} ranks, with {experience.method}: {max(used):.0f} MB per rank "
        f"above idle (estimate {estimate:.0f}), {sum(used) * 1e6 / (2 * cells**2):.0f} bytes per unknown",
    )


def growth(cells: int) -> None:
    simulation = problems.adhesion(cells)
    with tempfile.TemporaryDirectory() as folder:
        output = WORLD.bcast(Path(folder, "run"))

        def report(simulation: object) -> None:
            if (step := round(simulation.time * 500)) in (1000, 2500, 5000, 7500, 10_000):
                say(WORLD, f"step {step}: {WORLD.allreduce(megabytes('RssAnon'), max):.1f} MB private")

        simulation.run(20, dt=1 / 500, output=output, every=0.2, callback=report, quiet=True)
        WORLD.barrier()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("measure", choices=["peak", "growth"])
    parser.add_argument("--cells", type=int)
    parser.add_argument("--multigrid", action="store_true", help="force the preconditioner that takes the most memory")
    options = parser.parse_args()
    peak(options.cells or 2048, options.multigrid) if options.measure == "peak" else growth(options.cells or 48)
