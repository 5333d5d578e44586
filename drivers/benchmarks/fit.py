"""How quick `fit` is, and how far its intervals can be trusted, on one core. Times leave compilation out.

    python drivers/benchmarks/fit.py scratch [TABLE]  # against experts/calibrate.py; 1 min
    python drivers/benchmarks/fit.py coverage         # 100 noisy sets for each kind of noise; 3 min
    python drivers/benchmarks/fit.py adhesion         # three strengths from noisy frames on 64^2; 15 s
    python drivers/benchmarks/fit.py radial TABLE     # plain against porous diffusion on a disk; 15 s
    python drivers/benchmarks/fit.py slopes           # the error and the cost of `sensitivities`; 30 s

A TABLE may have selectors. For `scratch` it has t, x and rho on a full lattice within (75, 1875), and is made up if
none is given. For `radial` it has t, r and rho, in hours and micrometres. The others make their own. All need pandas.
"""

import argparse
import io
import os
import time
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from typing import Any

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # Idle threads would count as CPU time.
    os.environ.setdefault(variable, "1")

import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402
from experts import calibrate  # noqa: E402

import parsat  # noqa: E402
from parsat import Grid, Model, Simulation  # noqa: E402
from parsat.data.source import open_source  # noqa: E402

Array = np.ndarray
ROUNDS = 3  # The two sides take turns, and the best time of each counts.
SETS = 100
TIMES, PLACES = np.arange(0.0, 49, 12), np.arange(75.0, 1876, 50)
SCRATCH = "60 + 900 * (1 + tanh((abs(x - 975) - 300) / 60)) / 2"
STRENGTHS = {"a": 1.0, "b": 0.5, "c": 0.8}


def fit(*arguments: Any, **options: Any) -> Any:
    with redirect_stdout(io.StringIO()):
        return parsat.fit(*arguments, jobs=1, **options)


def timed(*entrants: Callable[[], Any]) -> list[tuple[float, Any]]:
    """Return the least processor time of each, and its result."""
    best = [(np.inf, None)] * len(entrants)
    for _ in range(ROUNDS):
        for k, entrant in enumerate(entrants):
            start, result = time.process_time(), entrant()
            best[k] = min(best[k][0], time.process_time() - start), result
    return best


def assay(diffusion: str = "D", D: float = 1000, growth: float = 0.05) -> Simulation:
    model = Model(diffusion=diffusion, source="growth*rho*(1 - rho/1700)", parameters={"D": D, "growth": growth})
    return Simulation(model, Grid(x=(75, 1875), cells=calibrate.CELLS), SCRATCH)


def tissue(**strengths: float) -> Simulation:
    """Two kinds of cell, which stick to their own kind with the strengths a and c, and to the other with b."""
    rows = [[f"-{name} * exp(-r^2 / 0.18) / (0.18 * pi)" for name in row] for row in ("ab", "bc")]
    terms: dict[str, Any] = {"entropy": "sigma^2 / 2", "saturation": "1 - sigma", "diffusion": 0.01}
    model = Model(["rho", "eta"], interaction=rows, parameters=strengths, **terms)
    blobs = {"rho": "0.45 * exp(-((x + 0.3)^2 + y^2)^2)", "eta": "0.45 * exp(-((x - 0.3)^2 + (y - 0.2)^2)^2)"}
    return Simulation(model, Grid(x=(-2, 2), y=(-2, 2), cells=64), blobs)


def table(times: Array, places: dict[str, Array], **columns: Array) -> pd.DataFrame:
    """Return columns of the shape (time, point) as rows."""
    rows = {name: np.tile(values, len(times)) for name, values in places.items()}
    rows["t"] = np.repeat(times, len(places["x"]))
    return pd.DataFrame(rows | {name: values.ravel() for name, values in columns.items()})


def scratch(data: Any) -> None:
    if data is None:
        exact = assay(D=1500, growth=0.064).sample(TIMES, PLACES)[:, 0]
        data = table(TIMES, {"x": PLACES}, rho=np.abs(exact + np.random.default_rng(0).normal(0, 60, exact.shape)))
    columns = open_source(data, "TABLE").columns()
    t, x = columns.coordinates["t"], columns.coordinates["x"]
    seen = columns.others["rho"][np.lexsort([x, t])].reshape(len(np.unique(t)), -1)

    def own(diffusion: str) -> list[list[float]]:
        found = fit(assay(diffusion), data, ["D", "growth"], from_first=True)
        return [[value, *found.interval(name)] for name, value in found.best.items()]

    def rival(porous: bool) -> list[list[float]]:
        residuals = calibrate.misfit(np.unique(t), np.unique(x), seen, porous)
        best, rms = calibrate.fit(residuals)
        return [[value, *calibrate.interval(residuals, best, rms, k)] for k, value in enumerate(best)]

    print("| diffusion | D | growth | largest gap | parsat, s | SciPy, s | ratio |\n" + "|---" * 7 + "|")
    for porous, diffusion in enumerate(["D", "D*rho/1700"]):
        (ours, found), (theirs, expected) = timed(partial(own, diffusion), partial(rival, bool(porous)))
        values = " | ".join("{:.4g} ({:.4g}, {:.4g})".format(*row) for row in found)
        gap = np.abs(np.divide(found, expected) - 1).max()
        print(f"| {diffusion} | {values} | {gap:.2%} | {ours:.2f} | {theirs:.2f} | {ours / theirs:.2f} |")


def coverage(_data: Any) -> None:
    truth, rng = {"D": 1500, "growth": 0.064}, np.random.default_rng(0)
    exact = assay(**truth).sample(TIMES[1:], PLACES, tolerance=1e-7)[:, 0]
    draws = {
        "normal": lambda: exact + rng.normal(0, 120, exact.shape),
        "relative": lambda: exact * rng.lognormal(0, 0.2, exact.shape),
        "poisson": lambda: rng.poisson(exact),
    }
    print(f"| noise | D held, of {SETS} | growth held | runs in a fit | fits with a note |\n" + "|---" * 5 + "|")
    for noise, draw in draws.items():
        fits = [fit(assay(), table(TIMES[1:], {"x": PLACES}, rho=draw()), [*truth], noise=noise) for _ in range(SETS)]
        held = [sum(holds(each.interval(name), value) for each in fits) for name, value in truth.items()]
        runs, noted = np.mean([each.runs for each in fits]), sum(bool(each.notes) for each in fits)
        print(f"| {noise} | {held[0]} | {held[1]} | {runs:.1f} | {noted} |", flush=True)


def holds(interval: tuple[float, float], value: float) -> bool:
    return interval[0] <= value <= interval[1]


def adhesion(_data: Any) -> None:
    simulation, times = tissue(**STRENGTHS), np.array([1.0, 2, 4])
    x, y = (each.ravel() for each in np.meshgrid(*(axis.centres for axis in simulation.grid.axes)))
    frames = simulation.sample(times, np.column_stack([x, y]), tolerance=1e-7)
    frames += np.random.default_rng(0).normal(0, 0.05, frames.shape)
    data = table(times, {"x": x, "y": y}, rho=frames[:, 0], eta=frames[:, 1])
    start = time.process_time()
    found = parsat.fit(tissue(a=0.5, b=0.3, c=0.5), data, [*STRENGTHS], jobs=1)
    held = [name for name, value in STRENGTHS.items() if holds(found.interval(name), value)]
    print(f"Of {STRENGTHS}, the intervals hold {held}. {found.runs} runs took {time.process_time() - start:.0f} s.")


def radial(data: Any) -> None:
    radii = np.unique(open_source(data, "TABLE").columns().coordinates["r"])
    grid = Grid(r=(0, radii[-1] + radii[0]), dimension=2, cells=3 * len(radii))
    for diffusion in ("D", "D*rho/K"):
        rough = {"D": 300, "growth": 0.1, "K": 1500}
        model = Model(diffusion=diffusion, source="growth*rho*(1 - rho/K)", parameters=rough)
        start, found = time.process_time(), fit(Simulation(model, grid, 0), data, [*rough], from_first=True)
        print(f"diffusion = {diffusion}: {found.runs} runs in {time.process_time() - start:.1f} s\n{found}\n")


def slopes(_data: Any) -> None:
    plane = np.random.default_rng(0).uniform(-1.5, 1.5, (200, 2))
    cases: dict[str, Any] = {
        "scratch assay, 180 cells": (partial(assay, "D"), {"D": 1500, "growth": 0.064}, TIMES[1:], PLACES),
        "the same, porous": (partial(assay, "D*rho/1700"), {"D": 3000, "growth": 0.064}, TIMES[1:], PLACES),
        "adhesion, 64²": (tissue, STRENGTHS, [1, 2, 4], plane),
    }
    print("| model | error, in relative L1 | cost of a parameter, in runs |\n" + "|---" * 3 + "|")
    for title, (setup, values, *where) in cases.items():
        simulation, errors = setup(**values), []
        entrants = partial(simulation.sample, *where), partial(simulation.sensitivities, *where, [*values])
        (alone, _), (along, found) = timed(*entrants)
        for slope, (name, value) in zip(found, values.items(), strict=True):
            up, down = (setup(**values | {name: value * f}).sample(*where, tolerance=1e-8) for f in (1.001, 0.999))
            expected = (up - down) / (0.002 * value)
            errors.append(np.abs(slope - expected).sum() / np.abs(expected).sum())
        print(f"| {title} | {max(errors):.1e} | {(along / alone - 1) / len(values):.2f} |", flush=True)


if __name__ == "__main__":
    checks = {check.__name__: check for check in (scratch, coverage, adhesion, radial, slopes)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("check", choices=checks)
    parser.add_argument("table", nargs="?", metavar="TABLE")
    options = parser.parse_args()
    if options.check == "radial" and not options.table:
        parser.error("radial needs a TABLE")
    checks[options.check](options.table)
