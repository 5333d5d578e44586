"""Show that the cost of a frame, and the memory in use, do not grow with the number already stored.

    python drivers/benchmarks/frames.py [--frames 10000] [--cells 32]

Stores a frame at every step of a small 2D heat equation, in a temporary folder. It also runs under mpiexec.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

import parsat
from parsat import Grid, Model, Simulation
from parsat.runtime.parallel import say

PARTS = 5


def resident_megabytes() -> float:
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmRSS"))
    return int(line.split()[1]) / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--frames", type=int, default=10_000)
    parser.add_argument("--cells", type=int, default=32)
    options = parser.parse_args()
    if options.frames < 2 * PARTS:
        parser.error(f"--frames must be at least {2 * PARTS}")

    grid = Grid(x=(0, 1), y=(0, 1), cells=options.cells)
    simulation = Simulation(Model(entropy="rho * (log(rho) - 1)"), grid, "1 + cos(pi * x) * cos(pi * y) / 2")
    dt = 0.01 / options.frames
    simulation.step(dt)  # Compiles.
    samples = np.zeros((options.frames, 3))
    rows = iter(samples)

    def sample(_: Simulation) -> None:
        next(rows)[:] = time.perf_counter(), time.process_time(), resident_megabytes()

    with tempfile.TemporaryDirectory(dir=".") as scratch:
        folder = grid.comm.bcast(scratch)
        simulation.run(simulation.time + options.frames * dt, dt, folder, every=dt, callback=sample, quiet=True)
        closing = time.perf_counter() - samples[-1, 0]
        say(grid.comm, f"A step and its frame, on rank 0:\n{'frames':>15} {'wall ms':>9} {'CPU ms':>9} {'MB':>9}")
        for part in np.array_split(np.arange(options.frames), PARTS):
            wall, cpu, _ = 1000 * np.diff(samples[part], axis=0).mean(axis=0)
            say(
                grid.comm,
                f"{part[0] + 1:>6} to {part[-1] + 1:>5} {wall:>9.2f} {cpu:>9.2f} {samples[part[-1], 2]:>9.1f}",
            )
        start = time.perf_counter()
        count = len(parsat.load(folder))
        say(
            grid.comm,
            f"The last index took {closing:.2f} s, and loading {count} frames {time.perf_counter() - start:.2f} s.",
        )
        grid.comm.Barrier()


if __name__ == "__main__":
    main()
