"""Every scheme gives on several ranks what it gives on one."""

import numpy as np
import pytest
from support.plain import Family, random_state

from parsat import Grid, Simulation
from parsat.runtime.parallel import MPI


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("scheme", "order", "time_order", "dt"),
    [
        ("implicit", 1, 1, 0.1),
        ("implicit", 1, 2, 0.1),
        ("implicit", 1, 1, None),
        ("split", 1, 1, 0.1),
        ("sweeping", 1, 1, 0.02),
        ("explicit", 2, 2, None),
        ("semi-implicit", 2, 1, 0.004),
    ],
)
def test_the_rank_count_does_not_matter(scheme, order, time_order, dt):
    def run(comm):
        grid = Grid(x=(-1, 1), y=(0, 0.7), cells=(13, 11), periodic="x", comm=comm)
        simulation = Simulation(Family().model(), grid, random_state(grid, 7), scheme, order, time_order=time_order)
        simulation.run(3 * (dt or 0.01), dt, tolerance=None if dt else 3e-3, quiet=True)
        return simulation

    together, alone = run(MPI.COMM_WORLD), run(MPI.COMM_SELF)
    assert together.evolution.steps == alone.evolution.steps
    np.testing.assert_allclose(together.gather(), alone.gather(), atol=5e-9)
    assert together.energy() == pytest.approx(alone.energy(), abs=1e-9)
