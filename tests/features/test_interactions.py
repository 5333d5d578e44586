"""One-way interactions, and collapse."""

import math

import numpy as np
import pytest
from support import launch
from support.known import known, run_checked

import parsat
from parsat import Grid, Model, Simulation, SolverError


def test_hunter_and_prey_move_at_the_speed_that_their_gap_sets():
    assert known.chase(96) < 0.01


@pytest.mark.parametrize(
    ("kernels", "one_way"),
    [([[0, "x"], ["-x", 0]], False), ([[0, "x"], ["x", 0]], True), ([["x", 0], [0, 0]], True)],
)
def test_the_energy_is_claimed_exactly_when_each_kernel_mirrors_its_partner(capsys, kernels, one_way):
    simulation = Simulation(Model(["a", "b"], interaction=kernels), Grid(x=(0, 1), cells=16), "x")
    assert bool(simulation.guarantees()["the energy falls"]) == one_way
    run_checked(simulation, 0.3, 0.1, dissipative=not one_way)
    simulation.step(0.1)  # That run was quiet.
    assert capsys.readouterr().out.count("one-way") == one_way


@pytest.mark.parametrize("job", ["serial", pytest.param("parallel", marks=pytest.mark.mpi)])
def test_a_collapse_is_stated_and_its_state_is_the_last_frame(job, mpi_tmp_path):
    simulation = known.chemotaxis(24, 16 * math.pi, order=1, side=3)
    with pytest.raises(SolverError, match="the mass has concentrated below the grid's scale"):
        simulation.run(2, dt=0.04, output=mpi_tmp_path / "run", quiet=True)
    run = parsat.load(mpi_tmp_path / "run")
    assert (run.status, run.times[-1]) == ("collapsed", simulation.time)
    assert np.asarray(run[-1]).max() * simulation.grid.cell_volume > 0.05 * simulation.mass()[0]


def test_the_command_ends_a_collapse_with_one_statement(tmp_path):
    changes = ("saturation=none", "cells=32")
    example = launch.ROOT / "parsat/examples/keller-segel.toml"
    result = launch.run(launch.parsat("run", example, *(f"--set={c}" for c in changes)), status=1, cwd=tmp_path)
    assert result.stderr.count("concentrated below the grid's scale") == 1
    assert "Traceback" not in result.stderr


@pytest.mark.parametrize("order", [1, 2])
def test_with_a_saturation_the_same_mass_runs_on_to_a_full_disk(order):
    simulation = known.chemotaxis(32, 16 * math.pi, order, side=3, saturation="1 - sigma / 30")
    (rho,) = run_checked(simulation, 3, 0.1)
    r = np.hypot(*known.centres(simulation))
    assert rho[r < 0.4].min() > 29
    assert rho[r < 1.2].sum() > 0.9 * rho.sum()


def test_a_subcritical_mass_does_not_collapse():
    simulation = known.chemotaxis(32, 7 * math.pi, order=2)
    peak = simulation.gather().max()
    assert run_checked(simulation, 5, 0.25).max() < 2 * peak
