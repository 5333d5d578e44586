"""Cell-cell adhesion: section 4.4 of Bailo, Carrillo and Hu. Two touching disks of cells sort themselves.

    d/dt rho_p = div(rho_p (1 - sigma) grad(eps sigma + sum_q c_pq (r^2 / 2) * rho_q)),    sigma = rho + eta

    mpiexec -n 4 python drivers/adhesion.py [--case complete] [--no-saturation]

By default this is the paper's saturated partial engulfment: 256 x 256 cells and 2,880 implicit steps.
`--case all` does the paper's four runs, and compares their final states and their energies.
"""

from pathlib import Path

from parsat import Grid, Model, load
from parsat.driver import Driver

# Engulfment is complete when rho holds on to itself less than it does to eta.
SELF_ATTRACTION = {"partial": 1.0, "complete": 0.25}
TOUCHING_DISKS = {"rho": "0.95 * ((x + 0.5)**2 + y**2 <= 0.25)", "eta": "0.95 * ((x - 0.4)**2 + y**2 <= 0.16)"}


def setup(cells: int = 256, saturated: bool = True, case: str = "partial") -> tuple[Model, Grid, dict[str, str]]:
    """Return the arguments of `Simulation`."""
    model = Model(
        species=["rho", "eta"],
        entropy="eps * sigma**2 / 2",
        interaction=[["c * r**2/2", "r**2/4"], ["r**2/4", "r**2/2"]],
        saturation="1 - sigma" if saturated else None,
        parameters={"eps": 0.1, "c": SELF_ATTRACTION[case]},
    )
    return model, Grid(x=(-2, 2), y=(-2, 2), cells=cells), TOUCHING_DISKS


def figures(folder: Path, runs: dict[str, dict[str, Path]]) -> list[Path]:
    from parsat.plot import Chart, curves, panels

    states = {f"{case}, {name}": path for case, paths in runs.items() for name, path in paths.items()}
    charts = []
    for case, paths in runs.items():
        tables = {name: load(path).diagnostics for name, path in paths.items()}
        above = {name: (rows["time"], rows["energy"] - rows["energy"][-1]) for name, rows in tables.items()}
        charts.append(Chart(above, x="t", y="energy above the last", title=f"{case} engulfment", scale="semilog"))
    return [panels(folder / "states.png", states, columns=2, zoom=True), curves(folder / "energies.png", *charts)]


if __name__ == "__main__":
    driver = Driver(__doc__, cells=256, until=45, dt=2**-6, every=1)
    driver.add_argument("--case", choices=[*SELF_ATTRACTION, "all"], default="partial", help="the kind of engulfment")
    options = driver.parse()
    if options.case == "all":
        runs = {case: {} for case in SELF_ATTRACTION}
        for case, paths in runs.items():
            for name, saturated in driver.variants.items():
                paths[name] = driver.run(*setup(options.cells, saturated, case), part=f"{case}-{name}")
        driver.draw(figures, options.output, runs)
    else:
        driver.run(*setup(options.cells, options.saturated, options.case))
