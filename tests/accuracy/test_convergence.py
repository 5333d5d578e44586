"""Errors and orders, against sums worked out by hand."""

import math

import numpy as np
import pytest

from parsat import Convergence, Grid, InputError, Model, Simulation

STILL = Model(species=["a", "b"], parameters={"c": 3})


def check_norms_on_a_masked_oblong_grid():
    grid = Grid(x=(0, 2), y=(0, 1), cells=(7, 5), mask="x < 1.5")
    simulation = Simulation(STILL, grid, {"a": "x * y", "b": 1}, time=2)
    x, y = np.meshgrid((np.arange(5) + 0.5) * 2 / 7, (np.arange(5) + 0.5) / 5)
    error = np.abs([x * y - 6 * y, 1 - x])
    expected = {"L1": error.sum() * 2 / 35, "L2": math.sqrt((error**2).sum() * 2 / 35), "max": error.max()}
    assert Convergence({"a": "c * t * y", "b": lambda x, y: x}).measure(simulation) == pytest.approx(expected)


def test_the_norms_cover_all_species_inside_the_mask():
    check_norms_on_a_masked_oblong_grid()


@pytest.mark.mpi
def test_the_norms_are_the_same_on_any_ranks():
    check_norms_on_a_masked_oblong_grid()


def test_orders_hold_for_any_ratio_of_grids_and_print_beside_the_errors():
    study = Convergence(1)
    assert str(study).split() == ["cells", "L1", "order", "L2", "order", "max", "order"]
    for cells, error in [(4, 1 / 16), (12, 1 / 144), (12, 1 / 200), (16, 0)]:
        study.measure(Simulation(STILL, Grid(x=(0, 1), cells=cells), {"a": 1 + error, "b": 1}))
    assert study.spacings == pytest.approx([1 / 4, 1 / 12, 1 / 12, 1 / 16])
    for orders in study.orders.values():
        assert orders == pytest.approx([2, math.nan, math.nan], nan_ok=True)
    assert str(study).splitlines()[2].split() == ["12", *["6.94444e-03", "2.00"] * 3]


def test_averaged_data_are_compared_with_averages():
    simulation = Simulation(STILL, Grid(x=(0, 1), cells=4), "x**2", sampling="average")
    assert Convergence("x**2").measure(simulation)["max"] < 1e-15


def test_an_undefined_solution_is_refused_and_adds_no_row():
    study = Convergence("log(x - 1)")
    with pytest.raises(InputError, match=r"exact\.a is nan"):
        study.measure(Simulation(STILL, Grid(x=(0, 1), cells=4), 1))
    assert not study.spacings
