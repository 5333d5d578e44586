"""Time steps of the adhesion model with dt = dx on this job's ranks, and add a row to a table. See scaling.sbatch."""

import argparse
import math
import sys
from importlib.resources import files
from pathlib import Path

from parsat import read_case
from parsat.runtime import launcher
from parsat.runtime.parallel import MPI, collectively, say

HEADER = "ranks,cells,steps,seconds_per_step,core_microseconds_per_cell_step,energy"
WARM_UP = 3  # Steps that compile, plan, and smooth the datum's jumps.


def measure(kind: str, cells: int, steps: int) -> str:
    """Return the table's row. Collective."""
    comm = MPI.COMM_WORLD
    if kind == "weak":
        cells = round(cells * math.sqrt(comm.size))
    box = [f"grid.cells={cells}", "grid.x=[-2, 2]", "grid.y=[-2, 2]"]  # The paper's.
    simulation = read_case(str(files("parsat") / "examples/adhesion.toml"), box).simulation()
    dt = simulation.grid.axes[0].spacing
    for _ in range(WARM_UP):
        simulation.step(dt)
    comm.Barrier()
    start = MPI.Wtime()
    for _ in range(steps):
        simulation.step(dt)
    seconds = comm.allreduce(MPI.Wtime() - start, op=MPI.MAX) / steps
    cost = 1e6 * seconds * comm.size / cells**2
    return f"{comm.size},{cells},{steps},{seconds:.4g},{cost:.4g},{simulation.energy():.12g}"


def append(table: Path, row: str) -> None:
    table.parent.mkdir(parents=True, exist_ok=True)
    with table.open("a") as file:
        file.write(f"{row}\n" if file.tell() else f"{HEADER}\n{row}\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=("strong", "weak"))
    parser.add_argument("cells", type=int, help="along each axis: of the grid (strong), or of one rank's share (weak)")
    parser.add_argument("--steps", type=int, default=20, help="how many steps to time")
    parser.add_argument("--results", type=Path, default="runs", help="the table's folder")
    options = parser.parse_args(launcher.split_options(sys.argv[1:])[0])
    if options.steps < 1:
        parser.error("--steps must be at least 1")
    row = measure(options.kind, options.cells, options.steps)
    say(MPI.COMM_WORLD, f"{HEADER}\n{row}")
    with collectively(MPI.COMM_WORLD):
        if MPI.COMM_WORLD.rank == 0:
            append(options.results / f"{options.kind}-scaling.csv", row)
