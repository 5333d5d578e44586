"""Working only where there is mass, and the preconditioner chosen, change the cost and not the answer."""

import numpy as np
import pytest
from support.plain import Family

from parsat import Grid, Model, Simulation
from parsat.runtime.parallel import MPI, PETSc
from parsat.stepping import window


def drifting_blob(periodic, comm=None):
    grid = Grid(x=(-4, 2), y=(-2, 2), cells=(72, 40), periodic=periodic, comm=comm)
    blob = "0.5 * ((x - 1)**2 + y**2 < 0.1)"
    model = Family(pressure=0.05, own=0.5, cross=-0.5).model(concave_entropy=2)
    simulation, windows = Simulation(model, grid, {"a": blob, "b": blob}), set()
    for dt in (0.002, 0.002, 0.05, 0.05, 0.5, 1.0):
        simulation.step(dt)
        windows.add(str(simulation.evolution.window.box))
    return simulation, windows


def check_window(periodic, monkeypatch):
    followed, windows = drifting_blob(periodic)
    monkeypatch.setattr(window, "can_shrink", lambda equation: False)
    whole, one_window = drifting_blob(periodic, MPI.COMM_SELF)
    assert len(windows) > 1 == len(one_window)
    np.testing.assert_allclose(followed.gather(), whole.gather(), atol=5e-9)
    np.testing.assert_allclose(followed.mass(), whole.mass(), rtol=1e-13)
    assert followed.energy() == pytest.approx(whole.energy(), abs=1e-9)


@pytest.mark.parametrize("periodic", ["", "xy"])
def test_the_window_follows_the_mass(periodic, monkeypatch):
    check_window(periodic, monkeypatch)


@pytest.mark.mpi
def test_the_window_is_shared_by_the_ranks(monkeypatch):
    check_window("x", monkeypatch)


def stiff_diffusion(comm=None):
    model = Model(entropy="rho * (log(rho) - 1)", potential="r**2 / 2", saturation="1 - sigma")
    simulation = Simulation(model, Grid(x=(0, 4), y=(0, 3), cells=(301, 192), comm=comm), 0.3)
    simulation.run(1, dt=0.25, quiet=True)
    return simulation


def check_multigrid():
    simulation = stiff_diffusion()
    evolution = simulation.evolution
    assert evolution.experience.method == "multigrid"
    assert evolution.row["krylov"] <= 6 * evolution.row["newton"]
    options = PETSc.Options()
    options["pc_type"] = "lu"
    try:
        direct = stiff_diffusion(MPI.COMM_SELF)
        assert direct.evolution.window.newton.snes.getKSP().getPC().getType() == "lu"
    finally:
        del options["pc_type"]
    np.testing.assert_allclose(simulation.gather(), direct.gather(), atol=2e-9)


def test_multigrid_holds_when_two_species_are_carried_far_in_a_step():
    model = Family(pressure=0.1, pull=0, own=0.5, cross=0).model()
    waves = {"a": "0.3 + 0.2 * cos(2 * x) * cos(3 * y)", "b": "0.3 + 0.1 * sin(3 * x + y)"}
    evolution = Simulation(model, Grid(x=(-2, 2), y=(-2, 2), cells=96), waves).evolution
    evolution.experience.method = "multigrid"
    evolution.step_to(0.04)
    assert evolution.row["krylov"] <= 5 * evolution.row["newton"]


def test_multigrid_takes_over_where_diffusion_fills_the_box():
    check_multigrid()


@pytest.mark.mpi
def test_multigrid_takes_over_in_parallel():
    check_multigrid()
