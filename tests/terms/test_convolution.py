import numpy as np
import pytest
from support.plain import direct_sum

from parsat import Grid, Model, Simulation
from parsat.terms.convolution import padded_length

# With no entropy and no potential, xi is the convolution alone.
GRIDS = {
    "1D": {"x": (-1, 2), "cells": 23},
    "1D periodic": {"x": (-1, 2), "cells": 23, "periodic": "x"},
    "2D": {"x": (-1, 2), "y": (0, 1), "cells": (37, 22)},
    "2D, one row": {"x": (-1, 2), "y": (0, 1), "cells": (16, 1)},
    "2D, few rows": {"x": (-1, 2), "y": (0, 1), "cells": (64, 3)},
    "2D, few columns": {"x": (-1, 2), "y": (0, 1), "cells": (2, 31)},
    "2D, periodic in y": {"x": (-1, 2), "y": (0, 1), "cells": (12, 9), "periodic": "y"},
    "3D": {"x": (-1, 2), "y": (0, 1), "z": (0, 2), "cells": (7, 6, 5)},
    "3D, periodic in x and z": {"x": (-1, 2), "y": (0, 1), "z": (0, 2), "cells": (7, 6, 9), "periodic": "xz"},
}


def lopsided(x, y=0.0, z=0.0):
    return np.exp(-((x - 0.3) ** 2) - 4 * y**2 + 0.5 * z) + x * y


def square(*offsets):
    return sum(offset**2 for offset in offsets)


def check_against_the_direct_sum(name):
    grid = Grid(**GRIDS[name])
    density = np.random.default_rng(1).random((2, *grid.shape))
    model = Model(["a", "b"], interaction=[["2 * r**2", lopsided], [0, "-r**2"]])
    a, b = density
    expected = [2 * direct_sum(square, a, grid) + direct_sum(lopsided, b, grid), -direct_sum(square, b, grid)]
    np.testing.assert_allclose(Simulation(model, grid, density).gather_xi(), expected, atol=2e-13)


@pytest.mark.parametrize("name", GRIDS)
def test_the_convolution_is_the_direct_sum(name):
    check_against_the_direct_sum(name)


@pytest.mark.mpi
@pytest.mark.parametrize("name", GRIDS)
def test_the_distributed_convolution_is_the_direct_sum(name):
    check_against_the_direct_sum(name)


def test_a_kernel_of_short_reach_is_padded_by_that_reach_alone():
    grid = Grid(x=(0, 4), y=(0, 3), cells=(40, 30))
    density = np.random.default_rng(2).random(grid.shape)
    simulation = Simulation(Model(interaction="-max(0.35 - r, 0)"), grid, density)
    expected = direct_sum(lambda x, y: -np.maximum(0.35 - np.hypot(x, y), 0), density, grid)
    np.testing.assert_allclose(simulation.gather_xi()[0], expected, atol=1e-15)
    assert simulation.evolution.terms.interaction.reach == [3, 3]
    assert padded_length(40, 3, periodic=False) == 50


def test_half_a_period_away_both_images_count_alike():
    """Otherwise W[0][1](x) = W[1][0](-x) would fail there, and with it the energy's decay."""
    model = Model(["a", "b"], interaction=[[0, "x"], ["-x", 0]])
    simulation = Simulation(model, Grid(x=(0, 4), cells=4, periodic="x"), {"b": "x < 1"})
    np.testing.assert_allclose(simulation.gather_xi()[0], [0, 1, 0, -1], atol=1e-15)
    assert simulation.guarantees()["the energy falls"] is None


def test_the_ends_of_a_window_attract_across_a_periodic_seam():
    grid = Grid(x=(0, 1), cells=400, periodic="x")
    simulation = Simulation(Model(interaction="cos(2 * pi * x)"), grid, "(abs(x - 0.2) < 0.02) + (abs(x - 0.8) < 0.02)")
    (density,) = simulation.gather()
    assert simulation.evolution._work.system.blocks.whole != grid.whole
    expected = density @ direct_sum(lambda x: np.cos(2 * np.pi * x), density, grid) * grid.cell_volume / 2
    assert simulation.energy() == pytest.approx(expected, abs=1e-15)
