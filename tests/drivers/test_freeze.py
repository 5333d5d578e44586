"""Freeze-in-place: the species segregate without saturation, and stay mixed with it."""

import numpy as np
import pytest
from support.experiments import assert_guarantees, drive, drive_in_parallel, names

import parsat


def mixed(frame):
    """Return the part of the mass that shares its cell with as much of the other species."""
    density = np.asarray(frame)
    return 2 * density.min(axis=0).sum() / density.sum()


def assert_frozen_only_with_saturation(folder, dimension):
    frozen, free = (parsat.load(folder / f"{dimension}d-{name}") for name in ("saturated", "unsaturated"))
    assert_guarantees(frozen)
    assert_guarantees(free)
    assert frozen.diagnostics["max_total"][-1] > 1 - 1e-6
    assert free.diagnostics["max_total"][-1] > 1.5
    assert mixed(frozen[-1]) > 0.25
    assert mixed(free[-1]) < 0.05
    rho, eta = np.asarray(free[-1])
    square = sum(x**2 for x in np.ix_(*free.coordinates.values()))
    assert square[rho > eta + 0.01].max() < square[eta > rho + 0.01].min()  # The more strongly confined lies inside.
    assert (folder / f"states-{dimension}d.png").exists()


@pytest.mark.parametrize("dimension", [1, 2])
def test_the_total_of_the_datum_is_the_parabola(dimension):
    model, grid, datum = names("freeze")["setup"](32, True, dimension)
    square = sum(x**2 for x in np.ix_(*(axis.centres for axis in grid.axes)))
    total = parsat.Simulation(model, grid, datum).gather().sum(axis=0)
    np.testing.assert_allclose(total, (0.8 - 0.8 * 16 / 9 * square).clip(0), atol=1e-15)


@pytest.mark.parametrize(("dimension", "cells"), [(1, 128), (2, 32)])
def test_a_small_run_freezes_only_with_saturation(tmp_path, dimension, cells):
    drive("freeze", "--dimension", dimension, "--cells", cells, "--until", 10, "--every", 10, "--output", tmp_path)
    assert_frozen_only_with_saturation(tmp_path, dimension)


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [1, 2])
def test_the_papers_runs(tmp_path, dimension):
    drive_in_parallel("freeze", "--dimension", dimension, "--output", tmp_path)
    assert_frozen_only_with_saturation(tmp_path, dimension)
