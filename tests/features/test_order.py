"""Second order in space for the implicit scheme."""

import math
import runpy

import numpy as np
import pytest
from support import launch
from support.known import known, run_checked

from parsat import Grid, Model, Simulation


@pytest.mark.parametrize(
    ("case", "cells", "others"),
    [
        ("manufactured", 128, {}),
        ("manufactured", 48, {"dimension": 2}),
        ("ornstein_uhlenbeck", 48, {}),
        ("fermi_heat", 16, {}),
    ],
)
def test_smooth_solutions_converge_at_second_order(case, cells, others):
    coarse, fine = (getattr(known, case)(count, 2, **others) for count in (cells, 2 * cells))
    assert math.log2(coarse / fine) >= 1.8


def test_keller_segels_second_moment_grows_at_the_right_rate():
    assert abs(known.keller_segel(96, order=2)) < 0.02


@pytest.mark.parametrize("dt", [0.05, 1, 1000])
def test_both_bounds_and_the_energys_decay_hold_at_any_step(dt):
    """Two species are driven through each other into full cells, from data with jumps."""
    model = Model(species=["a", "b"], entropy="sigma^2 / 20", potential={"a": "x", "b": "-x"}, saturation="1 - sigma")
    initial = {"a": "0.9 * (x > 0.5)", "b": "0.6 * (x < -0.2)"}
    final = run_checked(Simulation(model, Grid(x=(-1, 1), cells=48), initial, order=2), max(4, 2 * dt), dt)
    assert final.sum(axis=0).max() > 0.9


def test_a_symmetric_run_stays_symmetric():
    model = Model(entropy="rho^2 / 20", potential="r^2", saturation="1 - sigma")
    (rho,) = run_checked(Simulation(model, known.box(-1, 1, 20, 2), "0.7 * (r < 0.8)", order=2), 1, 0.1)
    for image in (rho.T, rho[::-1], rho[:, ::-1]):
        np.testing.assert_allclose(image, rho, atol=1e-7)


def test_the_benchmark_measures_the_known_error_and_finds_a_run_within_its_target():
    benchmark = runpy.run_path(str(launch.ROOT / "drivers/benchmarks/order.py"))
    assert benchmark["solve"](1, 24, 12).error == pytest.approx(known.ornstein_uhlenbeck(24, dimension=2))
    assert benchmark["quickest"](2, 0.1).error <= 0.1
