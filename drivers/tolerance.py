"""What the tolerance buys: the error in time at the end of a run, in tolerances, and the steps that it takes.

    python drivers/tolerance.py known      # simple problems and published stiff ones: 10 seconds
    python drivers/tolerance.py random     # 200 seeded models with signals, drift, diffusion and reactions: 2 minutes

The error is the relative L1 distance from an exact, a published or a far tighter solution on the same grid, for the
species or signal that is worst.
"""

import argparse
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

from parsat import Grid, Model, Simulation

DEFAULT = 2e-4
POINT = {"x": (0, 1), "cells": 2}


class Case(NamedTuple):
    model: dict[str, Any]
    grid: dict[str, Any]
    initial: Any
    until: float
    answer: Callable[[np.ndarray], Any] | None = None  # From the initial values. Without it, a far tighter run.

    def simulation(self) -> Simulation:
        return Simulation(Model(**self.model), Grid(**self.grid), self.initial)


def by_runge_kutta(rate: Callable[[np.ndarray], np.ndarray], until: float) -> Callable[[np.ndarray], np.ndarray]:
    solve = partial(solve_ivp, lambda _, u: rate(u), (0, until), method="DOP853", rtol=1e-10, atol=1e-20)
    return lambda start: solve(start[0]).y[:, -1]


def front(u: np.ndarray, width: float, porous: bool) -> np.ndarray:
    descent = -np.diff(u) / width
    flux = descent * (np.where(descent > 0, u[:-1], u[1:]) if porous else 1)
    return u * (1 - u) - np.diff(flux, prepend=0, append=0) / width


def reactions(sources: dict[str, str], start: list[float], until: float, answer: list[float]) -> Case:
    model = {"species": list(sources), "source": sources}
    return Case(model, POINT, dict(zip(sources, start, strict=True)), until, lambda _: np.transpose([answer]))


LOGISTIC, STEP = "rho * (1 - rho)", "0.8 * (x < 3)"
KNOWN = {
    "a wave round a ring": Case(
        {"drift": 1}, {"x": (0, 1), "cells": 400, "periodic": "x"}, "1 + sin(2*pi*x) / 2", 5,
        by_runge_kutta(lambda u: 400 * (np.roll(u, 1) - u), 5),
    ),
    "growth": Case({"source": "rho"}, POINT, 1, 5, lambda _: math.exp(5)),
    "decay": Case({"source": "-rho"}, POINT, 1, 15, lambda _: math.exp(-15)),
    "a Fisher front": Case(
        {"diffusion": 1, "source": LOGISTIC}, {"x": (0, 50), "cells": 200}, STEP, 15,
        by_runge_kutta(lambda u: front(u, 0.25, porous=False), 15),
    ),
    "a sharp front": Case(
        {"entropy": "rho^2 / 2", "source": LOGISTIC}, {"x": (0, 20), "cells": 200}, STEP, 10,
        by_runge_kutta(lambda u: front(u, 0.1, porous=True), 10),
    ),
    # The next three, with their answers, are from Mazzia and Magherini's test set for initial value problems.
    "HIRES": reactions(
        {
            "y1": "-1.71*y1 + 0.43*y2 + 8.32*y3 + 0.0007",
            "y2": "1.71*y1 - 8.75*y2",
            "y3": "-10.03*y3 + 0.43*y4 + 0.035*y5",
            "y4": "8.32*y2 + 1.71*y3 - 1.12*y4",
            "y5": "-1.745*y5 + 0.43*y6 + 0.43*y7",
            "y6": "-280*y6*y8 + 0.69*y4 + 1.71*y5 - 0.43*y6 + 0.69*y7",
            "y7": "280*y6*y8 - 1.81*y7",
            "y8": "-280*y6*y8 + 1.81*y7",
        },
        [1, 0, 0, 0, 0, 0, 0, 0.0057], 321.8122,
        [7.37131257e-4, 1.44248573e-4, 5.88872974e-5, 1.17565134e-3, 2.38635620e-3, 6.23896825e-3, 2.84999840e-3,
         2.85000160e-3],
    ),
    "the Oregonator": reactions(
        {"a": "77.27 * (b + a * (1 - 8.375e-6*a - b))", "b": "(c - (1 + a) * b) / 77.27", "c": "0.161 * (a - c)"},
        [1, 2, 3], 360, [1.00081487, 1228.17852, 132.055494],
    ),
    "Robertson's reaction": reactions(
        {"a": "1e4*b*c - 0.04*a", "b": "0.04*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2"},
        [1, 0, 0], 1e11, [2.08334015e-8, 8.33336077e-14, 0.999999979],
    ),
}  # fmt: skip


def random_case(seed: int) -> Case:
    """Two species and a signal, on a line or a ring. Each term is there or not, and its rate spans two decades."""
    random = np.random.default_rng(seed)

    def rate(low: float, chance: float = 1.0, signed: bool = False) -> float:
        return low * 100 ** random.random() * (random.random() < chance) * (random.choice([-1, 1]) if signed else 1)

    parameters = {"Da": rate(1e-3), "Db": rate(1e-3), "Dc": rate(1e-2), "chi": rate(0.01, 0.7, True)}
    parameters |= {"v": rate(0.02, 0.6, True), "w": rate(0.02, 0.4, True), "made": rate(0.1), "lost": rate(0.1)}
    parameters |= {"growth": rate(0.05, 0.8), "eaten": rate(0.05, 0.6), "death": rate(0.02, 0.6), "p": rate(0.01, 0.3)}
    model = {
        "species": ["a", "b"],
        "entropy": "p * sigma^2 / 2",
        "potential": {"a": "-chi * c"},
        "drift": {"a": "v", "b": "-v * cos(pi * x / 2)"},
        "diffusion": {"a": "Da", "b": "Db"},
        "source": {"a": "growth * a * (1 - a) - eaten * a * b", "b": "eaten * a * b - death * b"},
        "fields": {"c": {"diffusion": "Dc", "drift": "w", "source": "made * a - lost * c"}},
        "parameters": parameters,
    }
    shapes = ["0.5 + 0.4 * cos(pi * x)", "exp(-8 * (x - 2)^2)", "0.8 * (1 < x < 2)", "0.3 + 0.1 * sin(pi * x / 2)"]
    initial = {name: shapes[random.integers(len(shapes))] for name in "ab"}
    return Case(model, {"x": (0, 4), "cells": 64, "periodic": "x" * (seed % 2)}, initial, 10 ** random.random())


def error_and_steps(case: Case, tolerance: float = DEFAULT) -> tuple[float, int]:
    """Return the error in tolerances, and the count of steps."""

    def columns(simulation: Simulation) -> np.ndarray:
        return np.array(
            [simulation.gather(name) for name in (*simulation.model.species, *case.model.get("fields", ()))]
        )

    simulation, steps = case.simulation(), []
    if case.answer:
        answer = np.broadcast_to(case.answer(columns(simulation)), columns(simulation).shape)
    else:
        (tight := case.simulation()).run(case.until, tolerance=tolerance / 300, quiet=True)
        answer = columns(tight)
    simulation.run(case.until, tolerance=tolerance, callback=steps.append, quiet=True)
    errors = abs(columns(simulation) - answer).sum(axis=1) / abs(answer).sum(axis=1)
    return float(errors.max() / tolerance), len(steps)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problems", choices=["known", "random"])
    parser.add_argument("--count", type=int, default=200)
    options = parser.parse_args()
    if options.problems == "known":
        print("| problem | at 2e-4 | at 2e-5 | at 2e-6 |\n|---|---|---|---|")
        for name, case in KNOWN.items():
            found = (error_and_steps(case, DEFAULT / 10**k) for k in range(3))
            print(f"| {name} |", " | ".join(f"{error:.1f} in {steps} steps" for error, steps in found), "|")
    else:
        errors, steps = np.transpose([error_and_steps(random_case(seed)) for seed in range(options.count)])
        median, ninth, worst = np.quantile(errors, [0.5, 0.9, 1])
        print(f"median {median:.1f}, nine in ten below {ninth:.1f}, worst {worst:.0f}; {np.median(steps):.0f} steps")
