"""How much sooner order 2 reaches an error of 0.1% than order 1, on Ornstein-Uhlenbeck in 2D.

    python drivers/benchmarks/order.py [--error 1e-3] [--patience 10]

Order 2 searches grids and steps for its quickest run within the error. Order 1 then gets about `patience` times that
long on each grid, in as many steps as fit, until finer grids make it worse. Times are processor seconds on one rank,
with the set-up but without compilation. It takes a few minutes.
"""

import argparse
import itertools
import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from parsat import Grid, Model, Simulation
from parsat.runtime.parallel import MPI

MODEL = Model(entropy="rho * (log(rho) - 1) / 2", potential="r^2 / 2")


class Trial(NamedTuple):
    order: int
    cells: int
    steps: int
    error: float
    seconds: float


def exact(x: np.ndarray, y: np.ndarray, t: float = 0) -> np.ndarray:
    mean, variance = math.exp(-t), 0.5 - 0.25 * math.exp(-2 * t)
    return np.exp(-((x - mean) ** 2 + (y - mean) ** 2) / (2 * variance)) / (2 * math.pi * variance)


def solve(order: int, cells: int, steps: int) -> Trial:
    start = time.process_time()
    grid = Grid(x=(-5, 5), y=(-5, 5), cells=cells, comm=MPI.COMM_SELF)
    simulation = Simulation(MODEL, grid, exact, order=order)
    simulation.run(1, dt=1 / steps, quiet=True)
    seconds = time.process_time() - start
    final = exact(*np.meshgrid(*(axis.centres for axis in grid.axes)), 1)
    return Trial(order, cells, steps, float(np.abs(simulation.gather() - final).sum() / final.sum()), seconds)


def shown(trial: Trial, target: float) -> Trial:
    verdict = "  reached" * (trial.error <= target)
    print("{:>5} {:>6} {:>6} {:>9.2e} {:>8.2f}".format(*trial) + verdict, flush=True)
    return trial


def ladder(start: int) -> Iterator[int]:
    return (round(start * 2 ** (rung / 2)) for rung in itertools.count())


def quickest(order: int, target: float) -> Trial:
    """Return the quickest run within the target."""
    best, fewest = None, max(2, round(0.2 / target))
    for cells in ladder(8):
        previous = math.inf
        for steps in ladder(fewest):
            trial = shown(solve(order, cells, steps), target)
            if best and trial.seconds > best.seconds:
                return best
            if trial.error <= target:
                best = trial
                break
            # The error in time falls by sqrt(2) a rung, so all further rungs gain 2.4 times what the last one did.
            if trial.error - 2.5 * (previous - trial.error) > target:
                break
            previous = trial.error
    raise AssertionError("The ladder has no end.")


def most_accurate(order: int, seconds: float, cells: int, target: float) -> Trial:
    """Return the most accurate of the runs that take about so long, on grids of `cells`, twice that, and so on."""
    best, steps = None, max(1, round(0.3 / target))
    for count in (cells * 2**rung for rung in itertools.count()):
        while (trial := shown(solve(order, count, steps), target)).seconds < 0.7 * seconds:
            steps = math.ceil(1.2 * steps * seconds / trial.seconds)
        if best and trial.error > best.error:
            return best
        best, steps = trial, max(1, round(steps / 6 * seconds / trial.seconds))
    raise AssertionError("The ladder has no end.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--error", type=float, default=1e-3, help="the relative L1 error to reach at t = 1")
    parser.add_argument("--patience", type=float, default=10, help="how many times as long order 1 may take")
    options = parser.parse_args()
    if not (1e-5 <= options.error < 1 and 0 < options.patience < math.inf):
        parser.error("--error must be from 1e-5 to below 1, and --patience positive")
    if MPI.COMM_WORLD.size > 1:
        parser.error("this benchmark takes one rank")

    for order in (1, 2):
        solve(order, 64, 4)  # Compiles.
    print("order  cells  steps     error  seconds")
    second = quickest(2, options.error)
    first = most_accurate(1, options.patience * second.seconds, 4 * second.cells, options.error)
    print(f"\nOrder 2 reached {second.error:.2e} in {second.seconds:.2f} s, on {second.cells}² cells.")
    print(
        f"Order 1 {'also reached' if first.error <= options.error else 'did not reach'} the target in "
        f"{first.seconds / second.seconds:.1f} times as long. Its best was {first.error:.2e}, on {first.cells}² cells."
    )


if __name__ == "__main__":
    main()
