"""Resumes the run that this script stored under release 0.1.0, up to t = 0.1. Never to be edited."""

from functools import partial

import numpy as np

from parsat import Grid, Model, Simulation, load


def slope(x):
    return x / 2


model = Model(
    entropy="D * rho * (log(rho) - 1)",
    potential=slope,
    interaction=partial(lambda x, k: k * x**2, k=0.25),
    saturation="1 - sigma",
    parameters={"D": 0.1},
)
grid = Grid(x=(-2, 2), cells=16, mask=np.arange(16) != 12)
walls = {"x_min": {"density": 0.5}, "x_max": {"outflux": "rho / 2"}}
Simulation(model, grid, 0.3, order=2, walls=walls).run(0.3, dt=0.05, output="stopped", resume=True)
run = load("stopped")
results = {"resumed": [run.times, np.asarray(run[-1]), run.diagnostics["entered"]]}
