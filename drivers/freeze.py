"""Freeze-in-place: section 4.3 of Bailo, Carrillo and Hu. Two species would segregate, but jam once the total is 1.

    d/dt rho_p = div(rho_p (1 - sigma) grad(D sigma + C_p r^2 / 2)),    sigma = rho + eta,  D = 0.1,  C = (4, 2)

    mpiexec -n 4 python drivers/freeze.py [--dimension 1]

By default this does the paper's four runs, with and without saturation on 512 and on 256 x 256 cells, in 300 steps.
The datum is a corrected one, since the paper's exceeds the bound: see docs/corrections.md.
"""

from pathlib import Path

from parsat import Grid, Model
from parsat.driver import Driver

CELLS = {1: 512, 2: 256}
TOTAL = "max(4/5 * (1 - (4*r/3)**2), 0)"
WAVE = {1: "cos(16*pi*x)", 2: "cos(4*pi*x) * cos(4*pi*y)"}


def setup(cells: int | None = None, saturated: bool = True, dimension: int = 1) -> tuple[Model, Grid, dict[str, str]]:
    """Return the arguments of `Simulation`."""
    model = Model(
        species=["rho", "eta"],
        entropy="D * sigma**2 / 2",
        potential={"rho": "C1 * r**2/2", "eta": "C2 * r**2/2"},
        saturation="1 - sigma" if saturated else None,
        parameters={"D": 0.1, "C1": 4, "C2": 2},
    )
    datum = {"rho": f"{TOTAL} * (1 - {WAVE[dimension]}) / 2", "eta": f"{TOTAL} * (1 + {WAVE[dimension]}) / 2"}
    return model, Grid(*[(-1, 1)] * dimension, cells=cells or CELLS[dimension]), datum


def figure(path: Path, runs: dict[str, Path]) -> Path:
    from parsat.plot import panels

    return panels(path, {"datum": (next(iter(runs.values())), 0), **runs}, columns=len(runs) + 1)


if __name__ == "__main__":
    driver = Driver(__doc__, until=30, dt=0.1, every=1)
    driver.add_argument("--dimension", type=int, choices=CELLS, help="only the runs in this dimension")
    options = driver.parse()
    for dimension in [options.dimension] if options.dimension else CELLS:
        runs = {
            name: driver.run(*setup(options.cells, saturated, dimension), part=f"{dimension}d-{name}")
            for name, saturated in driver.variants.items()
        }
        driver.draw(figure, options.output / f"states-{dimension}d.png", runs)
