"""Fields on the cells: the order of the axes, averages, noise, and the refusal of what does not fit."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from parsat import Grid, InputError, Model
from parsat.sampling.values import sample, sample_kernel

X, Y = np.meshgrid(np.arange(6) / 2 + 0.25, np.arange(4) / 4 - 0.875)


@pytest.fixture(scope="module")
def grid():
    return Grid(x=(0, 3), y=(-1, 0), cells=(6, 4))


def field(value, grid, box=None, **options):
    model = Model(potential=value, parameters={"k": 3})
    box = box or tuple(slice(0, count) for count in grid.shape)
    return sample(model.potential[0], grid, box, model.values, what="V", **options)


@pytest.mark.parametrize("value", ["x^2 + k * y", lambda x, y: x**2 + 3 * y, X**2 + 3 * Y])
def test_formulas_functions_and_arrays_agree(value, grid):
    assert field(value, grid) == pytest.approx(X**2 + 3 * Y)
    assert field(value, grid, np.s_[1:3, 2:5]) == pytest.approx((X**2 + 3 * Y)[1:3, 2:5])


def test_time_and_distance(grid):
    assert field("t * r", grid, time=2) == pytest.approx(2 * np.hypot(X, Y))


def test_averages_are_exact_for_polynomials(grid):
    exact = ((X + 0.25) ** 8 - (X - 0.25) ** 8) / 4 * (Y**2 + 0.25**2 / 12)
    assert field("x^7 * y^2", grid, average=True) == pytest.approx(exact, rel=1e-13)


@given(st.floats(0.01, 100))
def test_the_average_of_a_full_cell_is_exactly_full(grid, full):
    assert field(f"{full} * (x < 1.2)", grid, average=True).max() == full


def test_a_grid_of_many_blocks_has_no_seams():
    grid = Grid(x=(0, 300), y=(0, 250), z=(0, 3), cells=(300, 250, 3))
    assert (field("(x - 0.5) + 300 * (y - 0.5) + 75000 * (z - 0.5)", grid).ravel() == np.arange(225_000)).all()


def test_noise_depends_on_the_seed_and_the_global_cell_only():
    grid = Grid(x=(0, 1), y=(0, 1), cells=(300, 280))
    whole = field("noise(3)", grid)
    assert (field("noise(k)", grid, np.s_[17:270, 5:299]) == whole[17:270, 5:299]).all()
    assert (field("noise(3)", grid, average=True) == whole).all()
    assert abs(whole).max() < 1
    assert stats.kstest(whole.ravel(), "uniform", (-1, 2)).pvalue > 0.01
    for other in (field("noise(4)", grid), np.roll(whole, 1, 0), np.roll(whole, 1, 1)):
        assert abs(np.corrcoef(whole.ravel(), other.ravel())[0, 1]) < 4 / np.sqrt(whole.size)


def test_noise_is_the_same_in_every_release():
    """Published runs start from it. The reference is SplitMix64 in plain integers."""

    def mix(z):
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        return z ^ z >> 31

    bits = [mix((mix(7) + cell * 0x9E3779B97F4A7C15) % 2**64) for cell in range(1, 9)]
    assert field("noise(7)", Grid(x=(0, 1), cells=8)) == pytest.approx([b / 2**63 - 1 for b in bits], abs=1e-15)


def test_a_field_need_not_be_defined_outside_the_mask(grid):
    assert field("sqrt(1 - x)", grid, inside=X < 1) == pytest.approx(np.sqrt(np.maximum(1 - X, 0)))


def test_a_kernel_keeps_its_axes_and_its_direction(grid):
    model = Model(interaction="x + 10 * y")
    values = sample_kernel(model.interaction[0][0], grid, [np.array([-1, 2]), np.array([-1, 0, 1])], {}, what="W")
    assert values.tolist() == [[-3, -2.5, -2], [4.5, 5, 5.5]]


def test_a_top_hat_is_even_when_its_edge_falls_on_a_cell():
    entry = Model(interaction="tophat(0.3)").interaction[0][0]
    values = sample_kernel(entry, Grid(x=(0, 1), cells=10), [np.arange(-4, 5)], {}, what="W")
    assert (values > 0).tolist() == [False, *[True] * 7, False]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("log(1 - x)", r"V is nan at x = 1\.25, y = -0\.875"),
        (np.where(X > 2, np.inf, 0), r"V is inf at x = 2\.25"),
        ("z", "uses z, but the grid is 2D"),
        (X.T, "Transpose it"),
        (np.zeros(6), r"needs \(4, 6\)"),
        (lambda x: x, r"a function of \(x, y\), raised TypeError"),
        (lambda x, y: x[0], "one real number for each point"),
        (lambda x, y: 1j * x, "one real number for each point"),
    ],
)
def test_what_does_not_fit_is_refused(value, message, grid):
    with pytest.raises(InputError, match=message):
        field(value, grid)
