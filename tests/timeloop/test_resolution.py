"""A run says once that its solution is unresolved, and says nothing of a sound one."""

import pytest

from parsat import Grid, Model, Simulation
from parsat.timeloop.resolution import unresolved

STILL = Model(source="k", parameters={"k": 0})


@pytest.mark.parametrize("everywhere", [False, pytest.param(True, marks=pytest.mark.mpi)])
@pytest.mark.parametrize(
    ("initial", "grid", "flagged"),
    [
        ("1 + 3000 * (r < 0.1)", {}, True),
        ("abs(r - 0.6) < 0.04", {}, True),
        ("exp(30 * x)", {}, True),
        ("abs(x) > 0.95", {"periodic": "x"}, True),
        ("exp(-(r / 0.15)^2)", {}, False),
        ("r < 0.3", {}, False),
        ("1 + noise(1)", {}, False),
        (1, {"mask": "abs(y) < 0.05"}, False),
        ("x > 0.5", {"cells": 4}, False),
        (0, {}, False),
    ],
)
def test_only_narrow_peaks_count(initial, grid, flagged, everywhere):
    simulation = Simulation(STILL, Grid(**{"x": (-1, 1), "y": (-1, 1), "cells": 24} | grid), initial)
    assert bool(unresolved(simulation)) == flagged


def test_a_collapse_through_a_signal_is_named_once(capfd):
    model = Model(diffusion=1, potential="-c", fields={"c": {"diffusion": 1, "source": "rho - c"}})
    simulation = Simulation(model, Grid(x=(-1, 1), y=(-1, 1), cells=16), "150 * exp(-6 * r^2)")
    simulation.run(1, every=0.25, tolerance=1e-2, quiet=True)
    simulation.run(1.1, tolerance=1e-2, quiet=True)
    (line,) = capfd.readouterr().out.splitlines()
    assert "unresolved" in line
    assert "converge" in line
