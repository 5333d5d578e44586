"""Named kernels of integral 1 have it on any grid, and written-out ones are taken as they are."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from parsat import Grid, Model, Simulation
from parsat.convolution.matrix import KernelMatrix

NAMES = ["gaussian", "exponential", "tophat"]


def convolved(kernel, grid, density=1, sampling="centre", **parameters):
    return Simulation(Model(interaction=kernel, parameters=parameters), grid, density, sampling=sampling).gather_xi()[0]


@given(
    st.sampled_from(NAMES),
    st.floats(-3, 0.5),
    st.lists(st.integers(2, 12), min_size=1, max_size=3),
    st.sampled_from(["centre", "average"]),
)
def test_the_integral_is_1_over_a_period(name, power, cells, sampling):
    cells = cells[:2] if sampling == "average" else cells
    axes = "xyz"[: len(cells)]
    grid = Grid(**{axis: (0, 1 + a) for a, axis in enumerate(axes)}, cells=cells, periodic=axes)
    np.testing.assert_allclose(convolved(f"-3 * {name}(a)", grid, 1, sampling, a=10**power), -3, rtol=1e-12)


def check_the_middle_of_a_box():
    assert convolved("tophat(0.05)", Grid(x=(0, 1), cells=100))[50] == pytest.approx(1, rel=1e-12)
    square = Grid(x=(-1, 1), y=(-1, 1), cells=16)
    assert convolved("tophat(0.01)", square)[8, 8] == pytest.approx(1, rel=1e-12)
    assert convolved("2 * gaussian(0.05) - exponential(0.02)", square)[8, 8] == pytest.approx(1, rel=1e-12)
    strip = Grid(x=(-1, 1), y=(-1, 1), cells=(900, 700), periodic="y")
    assert convolved("tophat(0.9)", strip)[350, 450] == pytest.approx(1, rel=1e-12)


def test_the_integral_is_1_away_from_walls():
    check_the_middle_of_a_box()


@pytest.mark.mpi
def test_the_integral_is_1_in_parallel():
    check_the_middle_of_a_box()


@pytest.mark.parametrize("length", [0.05, 0.4, 3, 1e4])
def test_walls_do_not_make_a_wide_kernel_stronger(length):
    grid, spike = Grid(x=(0, 1), cells=10), "10 * (x < 0.1)"
    x = np.arange(10) / 10
    # The weights on the whole line are a geometric series.
    expected = np.exp(-x / length) * np.tanh(0.05 / length) * 10
    np.testing.assert_allclose(convolved("exponential(a)", grid, spike, a=length), expected, rtol=1e-12, atol=1e-14)
    expected = np.exp(-((x / length) ** 2) / 8) / np.sqrt(8 * np.pi) / length
    np.testing.assert_allclose(convolved("gaussian(2 * a)", grid, spike, a=length), expected, rtol=1e-8, atol=1e-15)


def test_a_top_hat_far_wider_than_the_box_has_its_height():
    cube = Grid(x=(0, 1), y=(0, 1), z=(0, 1), cells=4)
    np.testing.assert_allclose(convolved("tophat(1000)", cube), 3 / (4 * np.pi * 1e9), rtol=1e-12)


@pytest.mark.parametrize("dimension", [1, 2])
def test_a_top_hat_is_of_second_order(dimension):
    axes, k, radius = "xy"[:dimension], 2 * np.pi, 0.25
    exact = np.sin(k * radius) / (k * radius) if dimension == 1 else 2 * special.j1(k * radius) / (k * radius)
    for cells in (20, 43, 80, 161):
        grid = Grid(**dict.fromkeys(axes, (0, 1)), cells=cells, periodic=axes)
        wave = np.cos(k * grid.axes[0].centres)
        assert np.abs(convolved("tophat(0.25)", grid, "1 + cos(2*pi*x)") - 1 - exact * wave).max() < 3 / cells**2


def test_a_written_out_kernel_is_not_rescaled():
    assert convolved("(r <= 0.0501) / 0.1", Grid(x=(0, 1), cells=100))[50] == pytest.approx(1.1)


def test_an_interaction_lists_its_unresolved_kernels():
    model = Model(["a", "b"], interaction=[["tophat(0.5)", 0], [0, "tophat(0.01)"]])
    (text,) = KernelMatrix(model, Grid(x=(-1, 1), y=(-1, 1), cells=16), False).warnings
    assert "does not resolve interaction[1][1]: it has a range of about 0.01 " in text
