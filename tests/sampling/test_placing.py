"""Data of another resolution, with gaps, or as positions."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.data import grid_of, start

from parsat import InputError, Model
from parsat.sampling.values import sample

COUNTS = st.lists(st.tuples(st.integers(4, 7), st.integers(1, 20)), min_size=1, max_size=3)


def middle(grid):
    return tuple(slice(count // 3, count - count // 4) for count in grid.shape)


@given(COUNTS, st.sampled_from(["initial", "potential"]), st.sampled_from(["", "x"]), st.integers(0, 99))
def test_resampling_keeps_the_mean_and_the_range_on_any_box(counts, term, periodic, seed):
    old, new = zip(*counts, strict=True)
    values, grid = np.random.default_rng(seed).random(old), grid_of(*new[::-1], periodic=periodic)
    if old == new[::-1]:
        return
    model = Model(["a", "b"], potential=(both := {"a": values, "b": "d"}), data={"d": values})
    direct, named = model.potential if term == "potential" else model.initial_data(both).values()
    whole = sample(direct, grid, grid.whole, {}, what=term)
    assert whole.mean() == pytest.approx(values.mean(), rel=1e-13)
    assert values.min() <= whole.min() <= whole.max() <= values.max()
    assert (sample(named, grid, middle(grid), {}, what=term) == whole[middle(grid)]).all()


def test_the_notice_is_given_once(capsys):
    model, grid = Model(potential="d + t", data={"d": np.eye(4, 6)}), grid_of(12, 8)
    for time in (0, 1):
        sample(model.potential[0], grid, grid.whole, {}, what="V", time=time)
    notice = "data.d comes from an array. Its 6 x 4 values are resampled to 12 x 8 cells, keeping the mean."
    assert capsys.readouterr().err == f"parsat: note: {notice}\n"


def test_a_coarse_potential_keeps_its_slope_and_coarse_densities_their_edges():
    coarse, grid = np.sin(2 * np.pi / 3 * grid_of(24).axes[0].centres), grid_of(240, periodic="x")
    potential = sample(Model(potential=coarse).potential[0], grid, grid.whole, {}, what="V")
    slope = (np.roll(potential, -1) - np.roll(potential, 1)) / (2 * grid.cell_volume)
    assert slope == pytest.approx(2 * np.pi / 3 * np.cos(2 * np.pi / 3 * grid.axes[0].centres), abs=0.25)
    assert (start(coarse, grid) == np.repeat(coarse, 10)).all()


def test_one_model_serves_any_grid_and_box_in_turn(tmp_path):
    np.savetxt(tmp_path / "a.txt", values := np.random.default_rng(0).random((8, 12)))
    model = Model(potential="d", data={"d": tmp_path / "a.txt"})
    for grid in (grid_of(6, 4), grid_of(3, 4), grid_of(6, 4)):
        for box in (grid.whole, grid.whole, middle(grid)):
            assert (sample(model.potential[0], grid, box, {}, what="V") == start(values, grid)[box]).all()


def test_all_the_species_are_resampled_together():
    both = np.random.default_rng(0).random((2, 4, 6))
    assert start(both, grid_of(3, 2), ("a", "b")) == pytest.approx(both.reshape(2, 2, 2, 3, 2).mean(axis=(2, 4)))


@pytest.mark.parametrize("cells", [(7, 5), (40, 50)])
def test_gaps_may_lie_outside_the_mask(cells):
    values = np.where(np.hypot(*np.ogrid[-1:1:20j, -1:1:30j]) < 0.9, 0.3, np.nan)
    grid, model = grid_of(*cells), Model(data={"d": values})
    inside = sample(model.of_position("d == d", "mask"), grid, grid.whole, {}, what="mask") != 0
    assert inside.mean() == pytest.approx(np.isfinite(values).mean(), abs=0.05)
    assert start(values, grid, inside=inside) == pytest.approx(0.3 * inside)
    with pytest.raises(InputError, match=r"data\.d is nan at .* mask = 'd == d'"):
        start("d > 0.1", grid, data={"d": values})


@pytest.fixture
def listed(tmp_path):
    def write(points, part="", **options):
        frame = pd.DataFrame(points, columns=list("xyz")[: np.shape(points)[1]])
        frame.to_csv(tmp_path / "cells.csv", **options)
        return f"{tmp_path}/cells.csv{part}"

    return write


def scattered(count, dimension, seed=0):
    return np.random.default_rng(seed).uniform([0, -1, 0], [3, 1, 1], (count, 3))[:, :dimension]


@given(st.lists(st.integers(1, 12), min_size=1, max_size=3), st.integers(1, 300), st.sampled_from(["", "x"]))
def test_positions_keep_their_count_on_any_grid_and_box(cells, count, periodic):
    frame = pd.DataFrame(scattered(count, len(cells)), columns=list("xyz")[: len(cells)])
    grid = grid_of(*cells, periodic=periodic)
    whole = start(frame, grid)
    assert whole.sum() * grid.cell_volume == pytest.approx(count, rel=1e-13)
    assert whole.min() >= 0
    assert (start(frame, grid, box=middle(grid)) == whole[middle(grid)]).all()


@pytest.mark.parametrize("options", [{}, {"index": False, "header": False}])
def test_positions_with_no_width_are_a_histogram(options, listed):
    points, grid = scattered(200, 2), grid_of(6, 5)
    counts = np.histogram2d(*points.T, bins=(6, 5), range=[(0, 3), (-1, 1)])[0].T
    assert start(listed(points, ":width=0", **options), grid) * grid.cell_volume == pytest.approx(counts)
    assert (start(listed(points, **options), grid) == start(pd.DataFrame(points, columns=["X", "Y"]), grid)).all()


def test_a_position_is_a_gaussian_that_walls_reflect_and_periodic_axes_wrap(listed):
    grid = grid_of(300, 200, periodic="x")
    bump = (
        "(exp(-(x - 0.1)^2 / 0.08) + exp(-(x - 3.1)^2 / 0.08)) * (exp(-(y - 0.8)^2 / 0.08) + exp(-(y - 1.2)^2 / 0.08))"
    )
    assert start(listed([[0.1, 0.8]], ":width=0.2"), grid) == pytest.approx(
        start(f"{bump} / (0.08 * pi)", grid), abs=2e-3
    )


def test_further_columns_can_be_left_out(tmp_path):
    (tmp_path / "a.csv").write_text(" ,Area,X,Y\n1,40,0.2,0.5\n2,55,2.5,-0.5\n")
    assert (start(f"{tmp_path}/a.csv:width=0", grid_of(3, 2)) == [[0, 0, 1], [1, 0, 0]]).all()
    assert start(f"{tmp_path}/a.csv:positions", grid_of(3, 2)).sum() == pytest.approx(2)
