"""A run that parsat 0.1.0 stored in format version 1. Every later release must open it and resume it.

The folder is never to be written again. It is `simulation().run(**RUN)`, stopped by SIGUSR1 just after t = 0.25.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray

import parsat
from parsat import Grid, Model, Simulation

STORED = Path(__file__).with_name("format-1")
RUN = {"until": 0.5, "every": 0.2, "tolerance": 1e-3}


def simulation():
    model = Model(
        species=["rho", "eta"],
        entropy="eps * sigma**2 / 2",
        interaction=[["r**2/2", "r**2/4"], ["r**2/4", "r**2/2"]],
        saturation="1 - sigma",
        parameters={"eps": 0.1},
    )
    grid = Grid(x=(0, 3), y=(0, 1), cells=(6, 4), mask="x + y < 3.5")
    return Simulation(model, grid, {"rho": "x / 10", "eta": "y / 2"})


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(STORED, tmp_path / "run")


def test_it_opens_whole(folder):
    run = parsat.load(folder)
    assert (run.format_version, run.version, run.status, run.reason) == (1, "0.1.0", "stopped", "SIGUSR1")
    assert (run.species, run.bounds, run.bound) == (("rho", "eta"), {"x": (0, 3), "y": (0, 1)}, 1)
    assert (run.times.tolist(), run.model["parameters"], run.settings["every"]) == ([0, 0.2], {"eps": 0.1}, 0.2)

    x, y = np.meshgrid(run.coordinates["x"], run.coordinates["y"])
    inside = x + y < 3.5
    np.testing.assert_array_equal(run.mask[...], inside)
    np.testing.assert_allclose(np.asarray(run[0]), [inside * x / 10, inside * y / 2])

    rows = run.diagnostics
    assert rows["time"][-1] == run.checkpoint.time > 0.25
    np.testing.assert_allclose(np.cumsum(rows["dt"]), rows["time"])
    assert (np.diff(rows["energy"]) < 0).all()
    for state in (*run, run.checkpoint):
        density, row = np.asarray(state), rows["time"].tolist().index(state.time)
        np.testing.assert_allclose(density.sum(axis=(1, 2)) / 8, rows["mass"][row])
        np.testing.assert_allclose(density.sum(axis=0).max(), rows["max_total"][row])
    with xarray.open_dataset(folder / "series.h5") as series:
        xarray.testing.assert_equal(series, run.to_xarray())


def test_it_resumes(folder):
    before, unbroken = parsat.load(STORED), simulation()
    simulation().run(output=folder, resume=True, **RUN)
    unbroken.run(**RUN)
    run = parsat.load(folder)
    assert (run.times.tolist(), run.status) == ([0, 0.2, 0.4, 0.5], "finished")
    for name, values in before.diagnostics.items():
        np.testing.assert_array_equal(run.diagnostics[name][: len(values)], values)
    np.testing.assert_allclose(run.diagnostics["mass"][-1], before.diagnostics["mass"][0], rtol=1e-11)
    # A later release may choose other steps, so the two agree only as well as the tolerance promises.
    assert np.abs(np.asarray(run[-1]) - unbroken.gather()).sum() < 0.01 * unbroken.gather().sum()
