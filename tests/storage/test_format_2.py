"""A run on a radial grid, which parsat 0.3.0 stored in format version 2. Every later release must open and resume it.

The folder is never to be written again. It is `simulation().run(0.1, 0.025, every=0.05)`.
"""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import parsat
from parsat import Grid, Model, Simulation

STORED = Path(__file__).with_name("format-2")
EDGES = np.linspace(0, 3, 7)


def simulation():
    model = Model(entropy="rho^2", fields={"c": {"diffusion": 1, "source": "rho - c"}})
    return Simulation(model, Grid(r=(0, 3), dimension=3, cells=6), "exp(-r^2)", measures={"top": "maximum(rho)"})


def test_it_opens_whole():
    with h5py.File(STORED / "setup.h5") as file:
        assert file.attrs["format_version"] == 2
    run, centres = parsat.load(STORED), (EDGES[1:] + EDGES[:-1]) / 2
    assert (run.times.tolist(), run.names, len(run.diagnostics["time"])) == ([0, 0.05, 0.1], ("rho", "c"), 5)
    np.testing.assert_allclose(run.coordinates["r"], centres)
    np.testing.assert_allclose(run[0]["rho"][...], np.exp(-(centres**2)))
    masses = [frame["rho"][...] @ np.diff(4 / 3 * np.pi * EDGES**3) for frame in run]
    assert masses == pytest.approx([masses[0]] * 3, rel=1e-13)
    assert run.measure("integral(rho)") == pytest.approx(masses)


def test_it_resumes_as_if_it_had_not_stopped(tmp_path):
    resumed, unbroken = simulation(), simulation()
    resumed.run(0.2, 0.025, shutil.copytree(STORED, tmp_path / "run"), 0.05, resume=True, quiet=True)
    unbroken.run(0.2, 0.025, quiet=True)
    assert len(parsat.load(tmp_path / "run")) == 5
    np.testing.assert_allclose(resumed.gather(), unbroken.gather(), atol=1e-8)
