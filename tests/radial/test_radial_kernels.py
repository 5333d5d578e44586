"""Kernels on radial grids against exact convolutions, and against runs on a box."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import gamma, hyp1f1

from parsat import Grid, InputError, Model, Simulation
from parsat.convolution.matrix import KernelMatrix
from parsat.convolution.radial import RadialConvolver
from parsat.errors import Collapse
from parsat.mesh.shells import shell
from parsat.scheme.guarantees import ENERGY

pytestmark = pytest.mark.mpi


def convolver(kernel, grid):
    matrix = KernelMatrix(Model(interaction=kernel), grid, False)
    return RadialConvolver(matrix.masses, matrix.which, matrix.strengths, grid, grid.blocks(grid.whole))


def convolved(kernel, grid, *densities):
    convolve = convolver(kernel, grid)
    return [np.concatenate(grid.comm.allgather(convolve(each[grid.box][:, None])[:, 0])) for each in densities]


def normal(r, variance, dimension):
    return np.exp(-(r**2) / (2 * variance)) / (2 * np.pi * variance) ** (dimension / 2)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("power", [None, 3, 1, -1, -1.9])
def test_a_gaussian_is_convolved_at_second_order(dimension, power):
    errors = []
    for cells in (150, 300):
        grid = Grid(r=(0, 8), dimension=dimension, cells=cells)
        r = grid.axes[0].centres
        (found,) = convolved(f"r^{power}" if power else "gaussian(0.3)", grid, normal(r, 1, dimension))
        exact = normal(r, 1.09, dimension)
        if power:  # A moment of the noncentral chi distribution.
            exact = hyp1f1(-power / 2, dimension / 2, -(r**2) / 2)
            exact *= 2 ** (power / 2) * gamma((dimension + power) / 2) / gamma(dimension / 2)
        errors.append(np.abs(found - exact).max() / exact.max())
    assert errors[1] < min(3e-4, errors[0] / 3.5)


@pytest.mark.parametrize("inner", [0, 0.5, 0.5137, 30.01])
@pytest.mark.parametrize("dimension", [2, 3])
def test_the_square_of_the_distance_has_its_exact_moments(dimension, inner):
    grid = Grid(r=(inner, inner + 1), dimension=dimension, cells=20)
    faces, density = np.linspace(inner, inner + 1, 21), np.random.default_rng(0).random(20)
    masses = density * shell(dimension, grid.axes[0].centres, 0.05)
    squares = dimension / (dimension + 2) * np.diff(faces ** (dimension + 2)) / np.diff(faces**dimension)
    (found,) = convolved(lambda r: r**2, grid, density)
    assert found == pytest.approx(squares * masses.sum() + squares @ masses, rel=1e-6)


@given(st.sampled_from(["gaussian", "exponential", "tophat"]), st.floats(1e-4, 0.1), st.integers(2, 3))
def test_a_named_kernel_keeps_its_integral_however_narrow(name, width, dimension):
    grid = Grid(r=(0, 5), dimension=dimension, cells=160)
    assert convolved(f"{name}({width})", grid, np.ones(160))[0][:20] == pytest.approx(1, abs=1e-10)


@given(
    st.sampled_from(["newtonian()", "tophat(0.37)", "morse(1, 0.1, 2, 0.4)", "r^-1.5"]),
    st.sampled_from([0, 0.1, 2.345]),
    st.integers(2, 3),
    st.integers(8, 150),
)
def test_the_convolution_is_symmetric(kernel, inner, dimension, cells):
    grid = Grid(r=(inner, inner + 1), dimension=dimension, cells=cells)
    densities = np.random.default_rng(cells).random((2, cells))
    first, second = densities * shell(dimension, grid.axes[0].centres, 1 / cells)
    of_first, of_second = convolved(kernel, grid, *densities)
    assert first @ of_second == pytest.approx(second @ of_first, abs=1e-11 * first @ np.abs(of_second))


def test_a_rank_holds_only_its_own_part_of_a_short_kernels_band():
    grid = Grid(r=(0, 100), dimension=2, cells=4000)
    (band,) = convolver("tophat(0.5)", grid)._bands
    assert sum(rows.size for rows, _ in band) < 200 * 4000 / grid.comm.size


@pytest.mark.parametrize("order", [1, 2])
def test_keller_and_segels_critical_mass_is_8_pi(order):
    model, grid = Model(diffusion=1, interaction="-newtonian()"), Grid(r=(0, 1), dimension=2, cells=200)
    below = Simulation(model, grid, "0.98 * 8", order=order)
    below.run(20, quiet=True)
    assert below.measure("at(rho, 0)") == pytest.approx(8 * 0.98 / 0.02, rel=0.05)  # Liouville's steady state.
    with pytest.raises(Collapse, match=r"the cell at r = 0\.0025"):
        Simulation(model, grid, "1.02 * 8", order=order).run(20, quiet=True)


def test_two_species_with_a_sensed_field_move_as_in_a_plane():
    model = Model(
        species=["a", "b"],
        diffusion=0.05,
        saturation="1 - sigma",
        interaction=[["-2 * gaussian(0.4)", "-cone(0.8)"], ["exponential(0.3)", 0]],
        fields={"crowd": {"kernel": "tophat(0.6)", "of": "sigma"}},
        source={"b": "b * (1 - sigma) * (0.3 - crowd)"},
    )
    initial = {"a": "0.5 * exp(-2 * r^2)", "b": "0.4 * exp(-r^2)"}
    grids = Grid(r=(0, 3), dimension=2, cells=150), Grid(x=(-3, 3), y=(-3, 3), cells=81)
    measures, found = ["integral(b)", "integral(a * r^2)", "at(a, 0{})", "at(b, 1{})", "at(crowd, 0.5{})"], []
    for grid, rest in zip(grids, ("", ", 0"), strict=True):
        simulation = Simulation(model, grid, initial, order=2)
        simulation.run(1, quiet=True)
        found.append([simulation.energy(), *(simulation.measure(each.format(rest)) for each in measures)])
        assert "one-way" in simulation.guarantees()[ENERGY]
    assert found[0] == pytest.approx(found[1], rel=1e-2)


def test_the_energy_falls_in_long_steps_to_a_uniform_ball():
    grid, energies = Grid(r=(0, 2), dimension=3, cells=100), []
    simulation = Simulation(Model(interaction="newtonian() + r^2 / 2"), grid, "gaussian(0.3)", sampling="average")
    simulation.run(20, dt=0.5, quiet=True, callback=lambda s: energies.append(s.energy()))
    assert simulation.guarantees()[ENERGY] is None
    assert np.diff(energies).max() < 1e-13
    assert simulation.gather("rho")[:15] == pytest.approx(3, rel=1e-3)
    assert simulation.measure("front(rho, 1.5)") == pytest.approx((4 * np.pi) ** (-1 / 3), abs=0.01)


@pytest.mark.parametrize(
    ("kernel", "message"),
    [("x * exp(-r)", "uses x, but the grid is radial"), ("r^-2", "not integrable"), ("sqrt(1 - r)", "nan at r = 1")],
)
def test_a_wrong_kernel_is_refused(kernel, message):
    with pytest.raises(InputError, match=message):
        Simulation(Model(interaction=kernel), Grid(r=(0, 1), dimension=2, cells=8), 1)
