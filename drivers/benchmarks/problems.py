"""The runs that the benchmarks time, as parsat states them. Most are the paper's, with a choice of kernel."""

import math
import time
from collections.abc import Callable
from functools import cache

import numpy as np

import parsat

KERNELS = {"quadratic": "r**2 / 2", "gaussian": "(-exp(-r**2 / 2))"}
DISKS = {"rho": "0.95 * ((x + 0.5)**2 + y**2 <= 0.25)", "eta": "0.95 * ((x - 0.4)**2 + y**2 <= 0.16)"}
# The same two species with no vacuum, so that every cell is worked on.
FULL_BOX = {"rho": "0.3 + 0.2 * cos(2 * x) * cos(3 * y)", "eta": "0.3 + 0.1 * sin(3 * x + y)"}


def adhesion(
    cells: int, kernel: str = "quadratic", initial: dict[str, str] = DISKS, comm: object = None
) -> "parsat.Simulation":
    """Saturated partial engulfment, on (-2, 2)^2."""
    own, cross = KERNELS[kernel], f"{KERNELS[kernel]} / 2"
    model = parsat.Model(
        ["rho", "eta"], "0.05 * sigma**2", interaction=[[own, cross], [cross, own]], saturation="1 - sigma"
    )
    return parsat.Simulation(model, parsat.Grid(x=(-2, 2), y=(-2, 2), cells=cells, comm=comm), initial)


def saturation(cells: int) -> "parsat.Simulation":
    """The 2D saturation experiment, on (0, 4)^2, in which diffusion fills the box."""
    model = parsat.Model(entropy="rho * (log(rho) - 1)", potential="r**2 / 2", saturation="1 - sigma")
    return parsat.Simulation(model, parsat.Grid(x=(0, 4), y=(0, 4), cells=cells), 3 * math.pi / 32)


def chemotaxis(initial: np.ndarray) -> "parsat.Simulation":
    """Volume-filling chemotaxis on (0, 10)^2, from an array of densities and no signal."""
    signal = {"diffusion": 1, "source": "rho - c"}
    model = parsat.Model(diffusion=0.25, potential="-5 * c", saturation="1 - sigma", fields={"c": signal})
    return parsat.Simulation(model, parsat.Grid(x=(0, 10), y=(0, 10), cells=len(initial)), {"rho": initial})


def sorting(cells: int) -> "parsat.Simulation":
    """A noisy mixture that fills (0, 16)^2, and sorts itself under a cone kernel of radius 1."""
    own, cross = "-cone(1)", "-cone(1) / 2"
    model = parsat.Model(
        ["rho", "eta"], "0.05 * sigma**2", interaction=[[own, cross], [cross, own]], saturation="1 - sigma"
    )
    mixture = {"rho": "0.25 + 0.05 * noise(0)", "eta": "0.25 + 0.05 * noise(1)"}
    return parsat.Simulation(model, parsat.Grid(x=(0, 16), y=(0, 16), cells=cells), mixture)


@cache
def compile_all(kernel: str = "quadratic") -> None:
    """Take a few short and long steps, so that no compilation is timed later."""
    for simulation in (adhesion(96, kernel), saturation(96)):
        simulation.run(0.002, quiet=True)
        simulation.run(3, dt=1, quiet=True)
    adhesion(256, kernel).run(0.25, dt=1 / 64, quiet=True)  # Larger systems have a linear solver of their own.


def distance(state: np.ndarray, reference: np.ndarray) -> float:
    """In relative L1."""
    return float(np.abs(state - reference).sum() / reference.sum())


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start
