"""Resumes the run that release 0.1.0 stored between two frames, under error control. Never to be edited."""

import numpy as np

from parsat import Grid, Model, Simulation, load

model = Model(entropy="rho^2 / 2", potential="x^2 / 2", interaction="x^2 / 4", saturation="1 - sigma")
Simulation(model, Grid(x=(-2, 2), cells=16), "0.8 * (x > 0.5)").run(1, every=0.5, output="controlled", resume=True)
run = load("controlled")
results = {"times": run.times, "~resumed": np.asarray(run[-1])}
