"""Saturation: section 4.2 of Bailo, Carrillo and Hu. A confined density fills up to its bound, and forms a kink.

    d/dt rho = div(rho (1 - rho) grad(log rho + r^2 / 2)),    steady state exp(-max(r^2 - l^2, 0) / 2)

    mpiexec -n 4 python drivers/saturation.py [--dimension 2] [--scheme implicit]

By default this does all of the paper's runs. In 1D: both schemes on 32 and on 512 cells, where the explicit one takes
983,040 steps. In 2D: 512 x 512 cells and 1,920 implicit steps.
"""

import math
from pathlib import Path

import numpy as np

from parsat import Convergence, Grid, Model, load
from parsat.driver import Driver

SIDE, COARSE = 4, 32
# For each dimension: the radius l of the saturated region, and the mass that this takes where x, y > 0.
RADIUS = {1: 1, 2: 2}
MASS = {1: 1 + math.sqrt(math.pi * math.e / 2) * math.erfc(math.sqrt(1 / 2)), 2: 3 * math.pi / 2}


def setup(cells: int = 512, saturated: bool = True, dimension: int = 1) -> tuple[Model, Grid, float]:
    """Return the arguments of `Simulation`."""
    model = Model(entropy="rho * (log(rho) - 1)", potential="r**2 / 2", saturation="1 - sigma" if saturated else None)
    return model, Grid(*[(0, SIDE)] * dimension, cells=cells), MASS[dimension] / SIDE**dimension


def exact(*position: np.ndarray, saturated: bool = True) -> np.ndarray:
    """Return the steady state on the half line or the quarter plane."""
    square, dimension = sum(x**2 for x in position), len(position)
    if saturated:
        return np.exp(-np.maximum(square - RADIUS[dimension] ** 2, 0) / 2)
    return MASS[dimension] * (2 / math.pi) ** (dimension / 2) * np.exp(-square / 2)


def figures(folder: Path, runs: dict[tuple[int, str, int], Path], saturated: bool) -> list[Path]:
    from parsat.plot import Chart, curves

    line, states, files = np.linspace(0, SIDE, 513), {}, []
    for (dimension, scheme, cells), path in runs.items():
        run = load(path)
        row = (0,) * (dimension - 1)  # In 2D, the cells along the wall y = 0.
        states.setdefault((dimension, scheme), {})[f"{cells} cells"] = (run.coordinates["x"], run[-1]["rho"][*row, :])
    charts = []
    for (dimension, scheme), profiles in states.items():
        steady = {"exact": (line, exact(line, *[0] * (dimension - 1), saturated=saturated))}
        charts.append(Chart(profiles, references=steady, x="x", y="ρ", title=f"{dimension}D, {scheme}"))
    files.append(curves(folder / "steady-states.png", *charts, columns=len(charts)))

    if lines := [path for (dimension, _, _), path in runs.items() if dimension == 1]:
        run = load(lines[-1])
        x, early = run.coordinates["x"], np.geomspace(1, len(run), 7).round().astype(int) - 1
        rho = {f"t = {run.times[i]:g}": (x, run[i]["rho"][...]) for i in early.tolist()}
        xi = {label: (x, np.log(values) + x**2 / 2) for label, (_, values) in rho.items()}
        charts = [Chart(profiles, x="x", y=name, ordered=True) for name, profiles in {"ρ": rho, "ξ": xi}.items()]
        files.append(curves(folder / "rho-and-xi.png", *charts))
    return files


if __name__ == "__main__":
    driver = Driver(__doc__, cells=512, until=15)
    driver.add_argument("--dimension", type=int, choices=(1, 2), help="only the runs in this dimension")
    driver.add_argument("--scheme", choices=("explicit", "implicit"), help="only this scheme")
    options = driver.parse()

    runs, studies = {}, {}
    for dimension in [options.dimension] if options.dimension else [1, 2]:
        for scheme in [options.scheme] if options.scheme else {1: ["explicit", "implicit"], 2: ["implicit"]}[dimension]:
            study = studies[dimension, scheme] = Convergence(lambda *x: exact(*x, saturated=options.saturated))
            for cells in sorted({min(COARSE, options.cells), options.cells}) if dimension == 1 else [options.cells]:
                dx = SIDE / cells
                runs[dimension, scheme, cells] = driver.run(
                    *setup(cells, options.saturated, dimension),
                    part=f"{dimension}d-{scheme}-{cells}",
                    dt=dx if scheme == "implicit" else dx**2 / (4 * dimension),
                    every=max(dx, 1 / 8) if dimension == 1 else 1,
                    scheme=scheme,
                    then=study.measure,
                )
    for (dimension, scheme), study in studies.items():
        driver.report(f"Distance from the exact steady state in {dimension}D, {scheme}:\n{study}")
    driver.draw(figures, options.output, runs, options.saturated)
