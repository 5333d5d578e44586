"""Starting from an array or a stored frame, on the same grid or another."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.runs import write_run

from parsat import Grid, InputError, Model
from parsat.model.entries import Cells
from parsat.sampling.values import sample

BOUNDS = {"x": (0, 3), "y": (-1, 1), "z": (0, 1)}


def start(initial, grid, species=("a", "b"), box=None):
    entries = Model(species).per_species(initial, "initial", arrays=True)
    return np.array([sample(entry, grid, box or grid.whole, {}, what="initial") for entry in entries])


def regridded(data, shape):
    """Go by way of a grid that is finer than both."""
    for axis, new in enumerate(shape):
        fine = np.moveaxis(np.repeat(data, new, axis), axis, -1)
        data = np.moveaxis(fine.reshape(*fine.shape[:-1], new, -1).mean(axis=-1), -1, axis)
    return data


@given(st.lists(st.tuples(st.integers(1, 9), st.integers(1, 20)), min_size=1, max_size=3), st.integers(0, 99))
def test_another_grid_keeps_the_mass_and_the_bounds(counts, seed):
    old, new = zip(*counts, strict=True)
    bounds = dict(list(BOUNDS.items())[: len(old)])
    share = np.random.default_rng(seed).uniform(-0.5, 1.5, old).clip(0, 1)
    initial = {"a": Cells(0.7 * share, bounds=bounds), "b": Cells(0.7 * (1 - share), bounds=bounds)}
    grid = Grid(**bounds, cells=new[::-1])
    state = start(initial, grid)
    assert state[0] == pytest.approx(regridded(0.7 * share, new), abs=1e-14)
    assert state[0].mean() == pytest.approx(0.7 * share.mean(), rel=1e-14)
    assert 0 <= state.min() <= state.max() <= 0.7
    assert state.sum(axis=0) == pytest.approx(0.7, rel=1e-14)
    box = tuple(slice(count // 3, count - count // 4) for count in new)
    assert (start(initial, grid, box=box) == state[:, *box]).all()


@pytest.fixture
def frame(tmp_path):
    a, b = np.random.default_rng(0).random((2, 2, 4, 6))
    return write_run(tmp_path / "run", [0, 1], {"a": a, "b": b}, {"x": (0, 3), "y": (-1, 1)})[-1]


def test_a_frame_gives_its_species_by_name(frame):
    grid = Grid(x=(0, 3), y=(-1, 1), cells=(6, 4))
    stored = np.asarray(frame)
    assert (start(frame, grid, ("b", "a")) == stored[::-1]).all()
    assert (start({"a": frame, "c": frame["b"]}, grid, ("a", "c")) == stored).all()


def test_a_frame_is_recorded_by_its_contents(frame):
    arrays = dict(zip("ab", np.asarray(frame), strict=True))
    assert Model(["a", "b"], potential=frame).describe() == Model(["a", "b"], potential=arrays).describe()


@pytest.mark.parametrize(
    ("grid", "species", "message"),
    [
        ({"x": (0, 3), "y": (-1, 2)}, ["a"], "Use the same domain"),
        ({"x": (0, 3)}, ["a"], "Use the same domain"),
        ({"x": (0, 3), "y": (-1, 1)}, ["c"], "no species 'c'; it has a, b"),
    ],
)
def test_a_frame_that_does_not_fit_is_refused(frame, grid, species, message):
    with pytest.raises(InputError, match=message):
        start(frame, Grid(**grid, cells=8), species)


@pytest.mark.parametrize("dtype", ["<f8", ">f4", "u1", "?"])
def test_a_file_holds_one_field_or_all_the_species(dtype, tmp_path):
    data = np.asfortranarray(np.arange(48).reshape(2, 4, 6) % 5, dtype=dtype)
    np.save(tmp_path / "both.npy", data)
    np.save(tmp_path / "one.npy", data[1])
    grid = Grid(x=(0, 3), y=(-1, 1), cells=(6, 4))
    assert (start(tmp_path / "both.npy", grid) == data).all()
    assert (start(str(tmp_path / "one.npy"), grid) == data[1]).all()
    with pytest.raises(InputError, match=r"has the shape \(2, 4, 6\), but needs \(4, 6\)"):
        start({"a": tmp_path / "both.npy"}, grid)
