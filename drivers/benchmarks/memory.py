"""parsat's memory, on Linux. Run it on any number of ranks.

python drivers/benchmarks/memory.py peak [--cells 2048]     # bytes per unknown, with two species that fill the box
mpiexec -n 2 python drivers/benchmarks/memory.py growth     # over 10,000 steps, with frames
"""

import argparse
import tempfile
from pathlib import Path

import problems

from parsat import Grid, Simulation
from parsat.runtime.parallel import MPI, say
from parsat.timeloop import footprint

WORLD = MPI.COMM_WORLD


def megabytes(name: str, file: str = "status") -> float:
    lines = Path("/proc/self", file).read_text().splitlines()
    return sum(int(line.split()[1]) for line in lines if line.startswith(name)) * 1024 / 1e6


def peak(cells: int, multigrid: bool, scheme: str, order: int, controlled: bool) -> None:
    def start(cells: int) -> Simulation:
        base = problems.adhesion(4 * WORLD.size)
        return Simulation(base.model, Grid(x=(-2, 2), y=(-2, 2), cells=cells), problems.FULL_BOX, scheme, order)

    def take_steps(simulation: Simulation) -> None:
        """Enough to fill the history of first guesses."""
        cells = simulation.grid.shape[0]
        dt = 0.25 / cells if scheme.startswith("implicit") else 0.25 / cells**2
        simulation.run(4 * dt, dt=None if controlled else dt, quiet=True)

    take_steps(start(32))
    idle, private = megabytes("VmRSS"), megabytes("RssAnon")
    say(
        WORLD,
        f"an idle rank, after a step on 32^2: {WORLD.allreduce(private, max):.0f} MB private, {idle:.0f} MB resident",
    )
    simulation = start(cells)
    experience = simulation.evolution.experience
    if multigrid:
        experience.method, experience.choose = "multigrid", lambda _: "multigrid"
    take_steps(simulation)
    used = WORLD.allgather(megabytes("VmHWM") - idle)
    estimate = (
        footprint.working_bytes(simulation.model, simulation.grid, WORLD.size, order, scheme == "explicit", controlled)
        / 1e6
    )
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
    parser.add_argument("--scheme", default="implicit")
    parser.add_argument("--order", type=int, default=1)
    parser.add_argument("--controlled", action="store_true", help="let error control choose the steps")
    options = parser.parse_args()
    if options.measure == "peak":
        peak(options.cells or 2048, options.multigrid, options.scheme, options.order, options.controlled)
    else:
        growth(options.cells or 48)
