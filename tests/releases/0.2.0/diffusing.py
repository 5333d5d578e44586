"""Resumes the run with `diffusion` that this script stored under release 0.2.0, up to t = 0.1. Never to be edited."""

import numpy as np

from parsat import Grid, Model, Simulation, load

model = Model(diffusion=0.5, potential="x", saturation="1 - sigma")
Simulation(model, Grid(x=(0, 1), cells=8), "0.8 * (x > 0.5)").run(0.3, dt=0.05, output="diffusing", resume=True)
run = load("diffusing")
results = {"times": run.times, "first": np.asarray(run[0]), "mass": run.diagnostics["mass"], "status": run.status}
