"""A driver of release 0.1.0, with flags of its own whose names later releases may want. Never to be edited."""

from pathlib import Path

from parsat import Grid, Model, load
from parsat.driver import Driver

results = {}
LINES = {
    "defaults": "--no-plot",
    "own": "--no-plot --no-saturation --scheme red --time-order 7 --order 3 -ksp_max_it 1000",
    "fixed": "--cells 12 --until 1/2 --dt 2^-3 --every 1/4 --output fixed --overwrite --wall-time 01:00:00",
    "~controlled": "--no-plot --dt auto --tolerance 1e-5 --output controlled --resume",
    "~steady": "--no-plot --steady --output steady",
    "dry": "--dry-run 4 --output dry",
}
for name, line in LINES.items():
    driver = Driver(__doc__, cells=8, until=1, dt=0.25, every=0.5, name="drop")
    driver.add_argument("--scheme", default="blue")
    driver.add_argument("--time-order", type=int, default=0)
    driver.add_argument("--order", type=int, default=0)
    options = driver.parse(arguments=line.split())
    saturation = "1 - sigma" if options.saturated else None
    model = Model(entropy="D * rho * (log(rho) - 1)", saturation=saturation, parameters={"D": 0.1})
    states, drawn = [], []
    grid = Grid(x=(0, 1), cells=options.cells)
    folder = driver.run(
        model, grid, "0.2 + x / 2", part="a", until=2, dt=0.5, every=1, then=states.append, pictures=False, order=2
    )
    driver.report(text="Done.")
    driver.draw(drawn.append, "picture")
    stored = load(folder).settings if Path(folder).exists() else None
    results[name] = [folder.as_posix(), driver.variants, drawn, stored, [state.gather() for state in states]]
    results[name] += [{key: value for key, value in vars(options).items() if key != "output"}]
