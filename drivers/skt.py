"""Cross-diffusion: section 4.1 of Bailo, Carrillo and Hu. A manufactured solution of the SKT model gives the order.

    d/dt (rho, eta) = div(psi M grad(log rho, log eta)) + source,    psi = 1 - sigma or 1

    mpiexec -n 4 python drivers/skt.py [--cells 64]

By default this solves both models on the paper's grids, k = 1 to 8: from 4 x 4 cells to 512 x 512, with 2^k steps.
"""

import math
from pathlib import Path

from parsat import Convergence, Grid, Model, manufacture
from parsat.driver import Driver

EXACT = {"rho": "(1 + sin(x + t)) / 4", "eta": "(1 + cos(y + t)) / 4"}


def setup(cells: int = 512, saturated: bool = True) -> tuple[Model, Grid, dict[str, str]]:
    """Return the arguments of `Simulation`."""
    model = Model(
        species=["rho", "eta"],
        entropy="rho * (log(rho) - 1) + eta * (log(eta) - 1)",
        mobility=[["rho * (2*rho + eta)", "rho * eta"], ["rho * eta", "eta * (rho + 2*eta)"]],
        saturation="1 - sigma" if saturated else None,
    )
    grid = Grid(x=(-math.pi, math.pi), y=(-math.pi, math.pi), cells=cells, periodic="xy")
    return manufacture(model, grid, EXACT), grid, EXACT


def figure(folder: Path, studies: dict[str, Convergence]) -> Path:
    from parsat.plot import Chart, curves

    charts = []
    for name, study in studies.items():
        dx, last = study.spacings, study.errors["L1"][-1]
        errors = {norm: (dx, values) for norm, values in study.errors.items()}
        slope = {"first order": (dx, [3 * last * width / dx[-1] for width in dx])}
        charts.append(Chart(errors, references=slope, x="Δx", y="error", title=name, scale="loglog", markers=True))
    return curves(folder / "errors.png", *charts)


if __name__ == "__main__":
    driver = Driver(__doc__, cells=512, until=0.1)
    driver.add_argument("--coarsest", type=int, default=4, metavar="N", help="halve --cells down to this (default: 4)")
    driver.add_argument("--scheme", default="implicit-published", help="default: implicit-published, the paper's")
    options = driver.parse()
    if not 1 <= options.coarsest <= options.cells:
        driver.error(f"--coarsest {options.coarsest} must be from 1 to --cells, which is {options.cells}")
    sizes = [options.cells >> k for k in reversed(range((options.cells // options.coarsest).bit_length()))]

    studies = {name: Convergence(EXACT) for name in driver.variants}
    for name, study in studies.items():
        for cells in sizes:
            problem, part = setup(cells, driver.variants[name]), f"{name}-{cells}"
            driver.run(*problem, part=part, dt=0.2 / cells, scheme=options.scheme, then=study.measure, pictures=False)
    for name, study in studies.items():
        driver.report(f"Errors of the {name} model:\n{study}")
    driver.draw(figure, options.output, studies)
