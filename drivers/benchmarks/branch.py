"""Time a branch of 100 points on 256 cells, with stability, against ten searches for a steady state.

    python drivers/benchmarks/branch.py [--cells 256]

The model is that of docs/analysis.md, with a wider kernel.
Both start with their code compiled, and the times are the processor's.
"""

import argparse
import time

import numpy as np

from parsat import Grid, Model, Simulation

MODEL = Model(
    entropy="rho * log(rho) + (1 - rho) * log(1 - rho)",
    interaction="-a * gaussian(0.25)",
    saturation="1 - sigma",
    parameters={"a": 7},
)
END = 12


def search(grid: Grid, strength: float) -> Simulation:
    simulation = Simulation(MODEL.with_parameters(a=strength), grid, "0.4 + 0.05 * cos(pi * x)")
    simulation.steady_state(quiet=True)
    return simulation


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cells", type=int, default=256)
    grid = Grid(x=(-1, 1), cells=parser.parse_args().cells, periodic="x")
    first = search(grid, MODEL.parameters["a"])
    step = 0.02 * len(first.branch("a", END)) / 100
    start = time.process_time()
    last = [search(grid, strength) for strength in np.linspace(MODEL.parameters["a"], END, 10)][-1]
    searches = time.process_time() - start
    branch = first.branch("a", END, step=0.97 * step)
    whole = time.process_time() - start - searches
    np.testing.assert_allclose(branch.state(-1), last.gather(), atol=1e-5)
    print(f"Ten searches take {searches:.2f} s, and a branch of {len(branch)} points {whole:.2f} s.")
    print(f"The branch takes {whole / searches:.2f} of the searches' time.")


if __name__ == "__main__":
    main()
