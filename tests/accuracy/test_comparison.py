"""Moving a field between grids, and the order that three differences show."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from parsat import Grid
from parsat.accuracy.comparison import transferred
from parsat.accuracy.richardson import seen_order
from parsat.measures.domain import Domain
from parsat.runtime.parallel import MPI

both = pytest.mark.parametrize("comm", [MPI.COMM_SELF, pytest.param(MPI.COMM_WORLD, marks=pytest.mark.mpi)], ids="1n")


def domain(cells, comm, periodic="", mask=None):
    grid = Grid(x=(0, 1), y=(1, 3), cells=cells, periodic=periodic, comm=comm)
    return Domain.of_grid(grid, mask and mask(**Domain.of_grid(grid, None).positions))


def quadratic(on, average):
    (y, x), (hy, hx) = on.positions.values(), (line.spacing * average for line in on.lines)
    return (x**2 + hx**2 / 12 - x) * (y**2 + hy**2 / 12)


@both
@given(st.integers(4, 9), st.integers(4, 9), st.integers(0, 20), st.booleans())
def test_a_quadratic_is_moved_exactly(comm, nx, ny, more, average):
    coarse, fine = domain((nx, ny), comm), domain((nx + more, 2 * ny), comm)
    moved = transferred(quadratic(fine, average), fine, coarse, average)
    np.testing.assert_allclose(moved, quadratic(coarse, average), atol=1e-12)


@both
@given(st.integers(4, 9), st.integers(0, 20), st.sampled_from(["", "x", "xy"]))
def test_averages_keep_the_mass(comm, cells, more, periodic):
    coarse, fine = domain(cells, comm, periodic), domain(cells + more, comm, periodic)
    values = np.random.default_rng(comm.rank).random(fine.inside.shape)
    assert coarse.integral(transferred(values, fine, coarse, True)) == pytest.approx(fine.integral(values))


@both
@pytest.mark.parametrize("average", [False, True])
def test_nothing_comes_from_outside_a_mask(comm, average):
    coarse, fine = (domain(cells, comm, mask=lambda x, y: x + y < 2.6) for cells in (9, 17))
    moved = transferred(np.where(fine.inside, 5.0, 0), fine, coarse, average)
    np.testing.assert_allclose(moved[coarse.inside], 5)


@given(st.floats(0.35, 4), st.integers(9, 99))
def test_the_order_is_found_on_grids_that_are_not_nested(order, cells):
    spacings = 1 / np.ceil([cells / 4, cells / 2, cells])
    first, last = -np.diff(spacings**order)
    assert seen_order(spacings, first, last) == pytest.approx(order)
    assert seen_order([4, 2, 1], first, first) is None
