"""Set the errors that `converge` estimates beside the true ones, and print the table of docs/validation.md.

    python drivers/accuracy.py [NAME ...]

Every problem has an exact solution. It takes about ten seconds on one core.
"""

import argparse
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erf, j0, jn_zeros

from parsat import Grid, Model, Simulation
from parsat.runtime.parallel import MPI, say


class Problem(NamedTuple):
    """`exact` takes the time and then the coordinates. It gives the initial data too, at the time `start`."""

    kind: str
    terms: dict[str, Any]
    grid: dict[str, Any]
    exact: Callable[..., np.ndarray]
    until: float
    start: float = 0
    order: int = 1
    dt: float | None = None
    walls: dict[str, Any] | None = None


def box(low: float, high: float, cells: int, dimension: int = 1, **others: Any) -> dict[str, Any]:
    return dict.fromkeys("xy"[:dimension], (low, high)) | {"cells": cells, **others}


def gaussian(t: float, *position: np.ndarray) -> np.ndarray:
    mean, variance = math.exp(-t), 0.5 - 0.25 * math.exp(-2 * t)
    return math.prod(np.exp(-((x - mean) ** 2) / (2 * variance)) / math.sqrt(variance) for x in position)


def barenblatt(t: float, *position: np.ndarray) -> np.ndarray:
    d = len(position)
    return t ** (-d / (d + 2)) * np.maximum(1 - sum(x**2 for x in position) * t ** (-2 / (d + 2)) / (4 * d + 8), 0)


def fisher(t: float, x: np.ndarray) -> np.ndarray:
    """Ablowitz and Zeppetella's wave."""
    return (1 + np.exp(x / math.sqrt(6) - 5 * t / 6)) ** -2


def block(t: float, *position: np.ndarray) -> np.ndarray:
    return math.prod(1.0 * (abs(x + 0.5 - t) < 0.25) for x in position)


def melting(t: float, x: np.ndarray) -> np.ndarray:
    return (1 - erf(x / math.sqrt(4 * t))) / 2 if t else 1.0 * (x < 0)


def offset_step(t: float, *position: np.ndarray) -> np.ndarray:
    """Its jump is near a face of all three grids that are compared, but not on it."""
    return melting(t, position[0] - 0.012)


def green_light(t: float, x: np.ndarray) -> np.ndarray:
    """A queue at the bound starts off in a fan, which has not yet reached its tail."""
    return (x > -1) * (np.clip((1 - x / t) / 2, 0, 1) if t else x < 0)


def viscous_shock(t: float, *position: np.ndarray) -> np.ndarray:
    """Burgers' profile from the density 0.2 to the bound, at the diffusion 0.05. It moves backwards."""
    return 0.6 + 0.4 * np.tanh(8 * (position[0] + 0.2 * t))


def bessel(t: float, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    (k,) = jn_zeros(1, 1)
    return 1 + math.exp(-(k**2) * t) * j0(k * np.hypot(x, y))


def cosine(t: float, *position: np.ndarray) -> np.ndarray:
    return 0.5 + 0.4 * math.exp(-len(position) * math.pi**2 * t) * math.prod(np.cos(math.pi * x) for x in position)


WELL = {"diffusion": 0.5, "potential": "r^2/2"}
POROUS = {"entropy": "rho^2"}
TRAFFIC = {"drift": 1, "saturation": "1 - sigma"}
INFLOW = {"x_min": {"value": 0.2}}
FERMI = {"entropy": "rho * log(rho) + (1 - rho) * log(1 - rho)", "saturation": "1 - sigma"}
PROBLEMS = {
    "Gaussian in a well": Problem("smooth", WELL, box(-5, 5, 100), gaussian, 1),
    "Gaussian in a well, order 2": Problem("smooth", WELL, box(-5, 5, 100), gaussian, 1, order=2),
    "Gaussian in a well, 2D": Problem("smooth", WELL, box(-5, 5, 64, 2), gaussian, 1),
    "Gaussian in a well, 2D, order 2": Problem("smooth", WELL, box(-5, 5, 90, 2), gaussian, 1, order=2),
    "Heat in a disk": Problem("mask", {"diffusion": 1}, box(-1, 1, 64, 2, mask="r < 1"), bessel, 0.05),
    "Fisher-KPP wave": Problem("front", {"diffusion": 1, "source": "rho * (1 - rho)"}, box(-30, 50, 100), fisher, 8),
    "Barenblatt": Problem("front", POROUS, box(-6, 6, 128), barenblatt, 2, start=1),
    "Barenblatt, order 2": Problem("front", POROUS, box(-6, 6, 75), barenblatt, 2, start=1, order=2),
    "Barenblatt, 2D": Problem("front", POROUS, box(-6, 6, 64, 2), barenblatt, 2, start=1),
    "Barenblatt, 2D, order 2": Problem("front", POROUS, box(-6, 6, 64, 2), barenblatt, 2, start=1, order=2),
    "Melting step, dt = 0.002": Problem("jump", {"diffusion": 1}, box(-2, 2, 200), melting, 0.05, dt=0.002),
    "Step between faces, 2D": Problem("jump", {"diffusion": 1}, box(-1, 1, 64, 2), offset_step, 0.02),
    "Carried block": Problem("jump", {"drift": 1}, box(-1, 1, 200), block, 0.5),
    "Carried block, 2D, order 2": Problem("jump", {"drift": [1, 1]}, box(-1, 1, 64, 2), block, 0.5, order=2),
    "Green light": Problem("saturated, jump", TRAFFIC, box(-2, 2, 160), green_light, 0.75),
    "Viscous shock, order 2": Problem(
        "saturated, front", TRAFFIC | {"diffusion": 0.05}, box(-4, 3, 140), viscous_shock, 1, order=2, walls=INFLOW
    ),
    "Fermi-Dirac as heat, 2D": Problem("saturated", FERMI, box(0, 1, 48, 2), cosine, 0.03),
}


def compare(name: str) -> tuple[Any, float]:
    """Return what `converge` finds, and the true relative L1 error."""
    problem = PROBLEMS[name]
    grid = Grid(**problem.grid)
    simulation = Simulation(
        Model(**problem.terms),
        grid,
        lambda *position: problem.exact(problem.start, *position),
        order=problem.order,
        time=problem.start,
        walls=problem.walls,
    )
    accuracy = simulation.converge(problem.until, dt=problem.dt, quiet=True)
    state = accuracy.simulation.gather("rho")
    exact = problem.exact(problem.until, *np.meshgrid(*(axis.centres for axis in grid.axes)))
    exact = exact if grid.mask is None else exact * (state > 0)
    return accuracy, float(np.abs(state - exact).sum() / exact.sum())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help="only the problems whose names hold one of these")
    words = parser.parse_args().names or [""]
    say(MPI.COMM_WORLD, "| problem | kind | cells | order seen | space | time | true error | estimate / true |")
    say(MPI.COMM_WORLD, "|---" * 8 + "|")
    for name, problem in PROBLEMS.items():
        if any(word.lower() in name.lower() for word in words):
            found, true = compare(name)
            cells = f"{problem.grid['cells']}{'²' * ('y' in problem.grid)}"
            errors = [f"{error:.1e}" for error in (found.space, found.time, true)]
            row = [name, problem.kind, cells, f"{found.order or math.nan:.2f}", *errors]
            say(MPI.COMM_WORLD, f"| {' | '.join(row)} | {(found.space + found.time) / true:.2f} |")
