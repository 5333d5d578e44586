import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.plain import direct_sum

from parsat import Grid, Model, Simulation
from parsat.convolution import transform
from parsat.convolution.circulant import Circulant, padded_length
from parsat.convolution.matrix import KernelMatrix
from parsat.runtime import libraries
from parsat.runtime.parallel import MPI, row_and_column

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


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["1D", "2D", "2D, few rows", "2D, few columns", "3D"])
def test_it_is_the_same_when_it_travels_by_rows_and_columns_of_ranks(name, monkeypatch):
    monkeypatch.setattr(transform, "MOST_PARTNERS", 1)
    assert len(transform.team_sizes(MPI.COMM_WORLD.size)) == (1 if MPI.COMM_WORLD.size in (2, 3, 5, 7) else 2)
    check_against_the_direct_sum(name)


@pytest.mark.parametrize("name", ["2D", "3D"])
def test_each_plan_has_the_one_batch_axis_that_mkl_allows(name, monkeypatch):
    batches, fftw = [], libraries.fftw()
    for kind in ("fftn", "ifftn"):
        plan = getattr(fftw, kind)
        monkeypatch.setattr(
            fftw,
            kind,
            lambda a, axes, plan=plan, **rest: batches.append(a.ndim - len(axes)) or plan(a, axes=axes, **rest),
        )
    check_against_the_direct_sum(name)
    assert set(batches) == {1}


def test_communicators_are_made_once_and_freed_with_their_parent():
    comm = MPI.COMM_SELF.Dup()
    row, column = row_and_column(comm, 1)
    assert row_and_column(comm, 1)[0] is row
    comm.Free()
    assert row == column == MPI.COMM_NULL


def bounded(x, y):
    if np.abs(x).max() > 3:
        raise ValueError("outside the table")
    return np.cos(x + y)


# Each kernel, and whether it is smooth enough on a box of length 3 for modes to be left out.
KERNELS = {
    "quadratic": (square, True),
    "lopsided": (lopsided, True),
    "narrow": (lambda x, y: np.exp(-40 * square(x, y)), True),
    "pointed": (lambda x, y: np.exp(-np.hypot(x, y)), False),
    "with a faint point": (lambda x, y: square(x, y) + 1e-9 * np.hypot(x, y), False),
    "pointed off the middle row": (lambda x, y: np.abs(x) * y**2 + 1, False),
    "steep": (lambda x, y: np.cosh(9 * x) + y, False),
    "undefined beyond the box": (bounded, False),
}


def check_a_long_row(name, periodic=""):
    """A single full cell brings out every mode, and the two corners meet the kernel's farthest offsets."""
    (kernel, smooth), grid = KERNELS[name], Grid(x=(0, 3), y=(0, 1), cells=(241, 5), periodic=periodic)
    density = np.random.default_rng(3).random(grid.shape) * 1e-6
    density[0, 0] = density[-1, -1] = density[2, 100] = 1
    model, expected = Model(interaction=kernel), direct_sum(kernel, density, grid)
    xi = Simulation(model, grid, density).gather_xi()[0]
    np.testing.assert_allclose(xi, expected, rtol=0, atol=2e-14 * np.abs(expected).max())
    kernels = KernelMatrix(model, grid, average=False)
    box = Circulant(kernels, grid.comm, list(grid.shape), kernels.support, [False, bool(periodic)])
    assert (box.modes < box.lengths[-1] // 2) == smooth


@pytest.mark.parametrize(("name", "periodic"), [*((name, "") for name in KERNELS), ("narrow", "x")])
def test_modes_are_left_out_only_where_they_are_round_off(name, periodic):
    check_a_long_row(name, periodic)


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["lopsided", "pointed off the middle row"])
def test_the_ranks_agree_on_the_modes_to_leave_out(name):
    check_a_long_row(name)


@settings(max_examples=12)
@given(st.lists(st.integers(1, 5), max_size=2), st.integers(1, 9) | st.integers(128, 140), st.sets(st.integers(0, 2)))
def test_any_shape_gives_the_direct_sum(rest, along_x, wrapped):
    names = "xyz"[: 1 + len(rest)]
    cells = [
        count | 1 if axis in wrapped else count for axis, count in enumerate([along_x, *rest[:1], *[2] * len(rest[1:])])
    ]
    periodic = "".join(name for axis, name in enumerate(names) if axis in wrapped)
    grid = Grid(**dict.fromkeys(names, (0, 2)), cells=cells, periodic=periodic)
    density = np.random.default_rng(4).random(grid.shape)
    xi = Simulation(Model(interaction=lopsided), grid, density).gather_xi()[0]
    np.testing.assert_allclose(xi, direct_sum(lopsided, density, grid), atol=1e-13)


def test_a_plentiful_species_lends_no_round_off_to_a_rare_one():
    grid = Grid(x=(0, 1), y=(0, 1), cells=7)
    density = np.random.default_rng(5).random((2, 7, 7)) * np.reshape([1e12, 1], (2, 1, 1))
    xi = Simulation(Model(["a", "b"], interaction=[["r**2", 0], [0, "r**2"]]), grid, density).gather_xi()
    np.testing.assert_allclose(xi[1], direct_sum(square, density[1], grid), rtol=1e-13)


def test_a_kernel_of_short_range_is_padded_by_that_range_alone():
    grid = Grid(x=(0, 4), y=(0, 3), cells=(40, 30))
    density = np.random.default_rng(2).random(grid.shape)
    simulation = Simulation(Model(interaction="-max(0.35 - r, 0)"), grid, density)
    expected = direct_sum(lambda x, y: -np.maximum(0.35 - np.hypot(x, y), 0), density, grid)
    np.testing.assert_allclose(simulation.gather_xi()[0], expected, atol=1e-15)
    assert KernelMatrix(simulation.model, grid, average=False).support == [3, 3]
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
    assert simulation.evolution.window.box != grid.whole
    expected = density @ direct_sum(lambda x: np.cos(2 * np.pi * x), density, grid) * grid.cell_volume / 2
    assert simulation.energy() == pytest.approx(expected, abs=1e-15)
