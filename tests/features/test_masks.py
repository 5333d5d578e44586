"""Shaped domains."""

import numpy as np
import pytest
from support.known import known, run_checked

from parsat import Grid, InputError, Model, Simulation

ADHESIVE = {
    "entropy": "rho^2 / 10",
    "concave_entropy": "-rho^2 / 5",
    "gradient": 0.002,
    "potential": "x / 2",
    "interaction": "-gaussian(0.3) / 5",
    "saturation": "1 - sigma",
}


def test_heat_in_a_disk_decays_at_the_bessel_rate():
    assert abs(known.disk(64)) < 0.005


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_edge_of_a_mask_is_exactly_a_wall(dimension, order):
    axes = "xyz"[:dimension]
    initial = " * ".join(f"(0.6 + 0.3 * sin({k + 3} * {axis}))" for k, axis in enumerate(axes))
    mask = " * ".join(f"(0 < {axis} < 1)" for axis in axes)
    walled = Simulation(Model(**ADHESIVE), known.box(0, 1, 8, dimension), initial, order=order)
    masked = Simulation(Model(**ADHESIVE), known.box(-0.25, 1.125, 11, dimension, mask=mask), initial, order=order)
    expected = np.pad(run_checked(walled, 0.3, 0.1), [(0, 0)] + [(2, 1)] * dimension)
    np.testing.assert_allclose(run_checked(masked, 0.3, 0.1), expected, atol=1e-8)
    assert masked.energy() == pytest.approx(walled.energy(), rel=1e-8)


@pytest.mark.parametrize("job", ["serial", pytest.param("parallel", marks=pytest.mark.mpi)])
@pytest.mark.parametrize("order", [1, 2])
def test_nothing_crosses_a_diagonal_of_single_cells_and_a_rank_may_be_all_outside(job, order):
    grid = Grid(x=(0, 1), y=(0, 2), cells=(8, 16), mask="(abs(x - y) > 0.01) * (y < 1)")
    simulation = Simulation(Model(entropy=known.BOLTZMANN, parameters={"D": 1}), grid, "1 + 2 * (x > y)", order=order)
    x, y = known.centres(simulation)
    expected = np.where((x == y) | (y > 1), 0, 1 + 2 * (x > y))
    np.testing.assert_allclose(run_checked(simulation, 2, 1)[0], expected, atol=1e-12)


def test_a_formula_a_function_and_an_array_give_one_domain():
    def solve(mask):
        grid = Grid(x=(-1, 1), y=(-1, 1), cells=(12, 10), mask=mask)
        return run_checked(Simulation(Model(entropy="rho^2"), grid, "x < 0"), 0.1, 0.05)

    expected = solve("(x - 0.2)^2 + y^2 > 0.2")
    x, y = np.meshgrid(np.linspace(-1, 1, 25)[1::2], np.linspace(-1, 1, 21)[1::2])
    for mask in (lambda x, y: (x - 0.2) ** 2 + y**2 > 0.2, (x - 0.2) ** 2 + y**2 > 0.2):
        assert np.array_equal(solve(mask), expected)


def test_terms_need_no_value_outside_the_domain():
    model = Model(entropy="rho^2", potential="-sqrt(1 - r^2)", source="rho * sqrt(1 - r^2) + log(2 - r^4)")
    simulation = Simulation(model, known.box(-1, 1, 12, 2, mask="r < 1"), "sqrt(1 - r^2)")
    assert np.isfinite(run_checked(simulation, 0.1, 0.05, closed=False)).all()


def test_an_empty_domain_is_refused():
    with pytest.raises(InputError, match="false in every cell"):
        Simulation(Model(), Grid(x=(0, 1), cells=8, mask="x > 2"), 1)
