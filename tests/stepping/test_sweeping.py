"""The paper's splitting, against plain NumPy and against the unsplit scheme."""

import numpy as np
import pytest
from support.plain import Family, random_state

from parsat import Grid, Model, Simulation


def swept(family, state, grid, dt):
    for k, axis in enumerate(grid.axes):
        along = grid.dimension - 1 - k
        for place in np.ndindex(*np.delete(grid.shape, along)):
            line = np.zeros(grid.shape)
            line[(*place[:along], slice(None), *place[along:])] = 1
            start, left = state, np.inf
            while np.abs(left).max() > 1e-12:  # Fixed-point iteration.
                left = start + dt * line * family.rate(state, start, grid, axes=axis.name)[0] - state
                state = state + left
    return state


def check_a_step(cells):
    family, dt = Family(own=3), 0.01
    grid = Grid(*[(-1, 1), (0, 1.5), (0, 1)][: len(cells)], cells=cells, periodic="y" * (len(cells) > 1))
    start = random_state(grid, 5)
    simulation = Simulation(family.model(), grid, start, "sweeping")
    simulation.step(dt)
    np.testing.assert_allclose(simulation.gather(), swept(family, start, grid, dt), rtol=0, atol=2e-9)


@pytest.mark.parametrize("cells", [(7,), (5, 4), (4, 3, 2)])
def test_a_step_is_the_implicit_one_along_each_line_in_turn(cells):
    check_a_step(cells)


@pytest.mark.mpi
@pytest.mark.parametrize("cells", [(7,), (5, 4), (4, 3, 2)])
def test_so_it_is_on_any_number_of_ranks(cells):
    check_a_step(cells)


def test_it_and_the_unsplit_scheme_converge_to_each_other():
    kernels = [[f"{strength} * r^2 / 2" for strength in row] for row in ((1, 0.5), (0.5, 1))]
    model = Model(["a", "b"], "0.05 * sigma^2", interaction=kernels, saturation="1 - sigma")
    disks = {"a": "0.95 * ((x + 0.5)^2 + y^2 < 0.25)", "b": "0.95 * ((x - 0.5)^2 + y^2 < 0.25)"}

    def final(scheme, dt):
        simulation = Simulation(model, Grid(x=(-1.2, 1.2), y=(-1, 1), cells=(10, 8)), disks, scheme)
        simulation.run(0.4, dt, quiet=True)
        return simulation.gather()

    coarse, fine = (abs(final("sweeping", dt) - final("implicit", dt)).sum() for dt in (0.1, 0.05))
    assert coarse / fine == pytest.approx(2, rel=0.15)
