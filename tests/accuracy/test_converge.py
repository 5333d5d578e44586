"""`converge` against exact solutions, with a target, and where it must give no number."""

import math
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.special import erf
from support.pages import blocks

import parsat
from parsat import Grid, InputError, Model, Simulation, SolverError
from parsat.cli import execute
from parsat.runtime.parallel import MPI

DRIVER = runpy.run_path(str(Path(__file__).parents[2] / "drivers/accuracy.py"))
WELL, HEAT = Model(**DRIVER["WELL"]), Model(diffusion=1)


def well(cells=40, dimension=1, comm=None, **settings):
    grid = Grid(*[(-5, 5)] * dimension, cells=cells, comm=comm)
    return Simulation(WELL, grid, lambda *position: DRIVER["gaussian"](0, *position), **settings)


def true_error(simulation, exact=DRIVER["gaussian"]):
    state = exact(simulation.time, *np.meshgrid(*(axis.centres for axis in simulation.grid.axes)))
    return np.abs(simulation.gather("rho") - state).sum() / state.sum()


@pytest.mark.parametrize("name", DRIVER["PROBLEMS"])
def test_the_estimate_is_within_a_factor_of_two(name):
    found, true = DRIVER["compare"](name)
    assert 0.5 < (found.space + found.time) / true < 2


def test_space_and_time_are_told_apart_and_the_simulation_stays_as_it_is(capfd):
    simulation = well()
    simulation.run(0.3, quiet=True)
    before = simulation.gather()
    found = simulation.converge(1, dt=0.1, quiet=True)
    assert (simulation.time, found.simulation.time, capfd.readouterr().out) == (0.3, 1, "")
    np.testing.assert_array_equal(simulation.gather(), before)
    exact_in_time = well()
    exact_in_time.run(1, tolerance=1e-6, quiet=True)
    assert found.space == pytest.approx(true_error(exact_in_time), rel=0.3)
    in_time = np.abs(found.simulation.gather() - exact_in_time.gather()).sum() / exact_in_time.gather().sum()
    assert found.time == pytest.approx(in_time, rel=0.3)


def test_steps_that_the_frames_cut_short_have_their_error_too():
    found = Simulation(Model(source="-rho"), Grid(x=(0, 1), cells=2), 1).converge(1, every=0.02, tolerance=0.1)
    assert found.space < 1e-9
    assert "time dominates" in str(found)
    assert 0.5 < found.time / abs(found.simulation.gather().mean() * math.e - 1) < 2


@pytest.mark.parametrize("steps", [{"dt": 0.005}, {"dt": 0.5, "every": 0.005}, {"dt": 0.1}])
def test_the_error_of_fixed_steps_is_eulers(steps):
    found = Simulation(Model(source="-rho"), Grid(x=(0, 1), cells=2), 1).converge(1, **steps, quiet=True)
    assert found.time == pytest.approx(found.simulation.gather().mean() * math.e - 1, rel=0.1)


def test_only_the_runs_own_grid_gets_a_note_on_its_data(tmp_path, capfd):
    np.savetxt(tmp_path / "start.csv", [1, 2, 3.5, 2, 1])
    Simulation(HEAT, Grid(x=(0, 1), cells=20), tmp_path / "start.csv").converge(0.01, quiet=True)
    notes = capfd.readouterr().err
    assert "to 20 cells" in notes
    assert "to 40 cells" not in notes


def test_a_jump_that_all_the_grids_misplace_alike_is_counted():
    found = Simulation(HEAT, Grid(x=(0, 1), cells=64), "x < 0.3137").converge(0.01, quiet=True)
    true = true_error(found.simulation, lambda t, x: (erf((0.3137 - x) / 0.2) + erf((0.3137 + x) / 0.2)) / 2)
    assert 0.5 < (found.space + found.time) / true < 2


@pytest.mark.parametrize(
    ("terms", "mask", "exact"),
    [
        ({"diffusion": 1, "source": "x < a"}, None, lambda x, a: np.minimum(x, a) * (a - np.minimum(x, a) / 2)),
        ({"diffusion": 1, "source": 1}, "x < a", lambda x, a: (x < a) * x * (a - x / 2)),
    ],
)
@pytest.mark.parametrize(("cells", "a"), [((64,), 0.3137), ((64, 32), 0.316)])
def test_so_is_one_in_a_term_or_the_mask(terms, mask, exact, cells, a):
    grid = Grid(*[(0, 1)] * len(cells), cells=cells, mask=mask)
    found = Simulation(Model(**terms, parameters={"a": a}), grid, 0, walls={"x_min": {"value": 0}}).converge(
        10, quiet=True
    )
    assert 0.5 < (found.space + found.time) / true_error(found.simulation, lambda t, x, *_: exact(x, a)) < 2


def test_grids_that_move_a_jump_each_their_own_way_are_told_the_cure():
    model = Model(diffusion=0.1, source="(x < 0.3) - rho")
    found = Simulation(model, Grid(x=(0, 1), y=(0, 1), cells=(64, 32)), 0).converge(3, quiet=True)
    assert found.order is None
    assert "choose cells that put it on one" in str(found)


def test_a_steady_state_has_only_the_grids_error():
    found = Simulation(Model(entropy="rho^2", potential="x^2"), Grid(x=(-2, 2), cells=30), 1 / 6).converge(
        None, steady=True, quiet=True
    )
    assert 0.5 < found.space / true_error(found.simulation, lambda t, x: np.maximum(1 - x**2, 0) / 2) < 2
    assert found.time < 1e-6


def test_in_2d_it_costs_less_than_three_runs(monkeypatch):
    work, run = [], Simulation.run

    def counted(simulation, *arguments, **settings):
        run(simulation, *arguments, **settings)
        work.append(simulation.evolution.steps * math.prod(simulation.grid.shape))

    monkeypatch.setattr(Simulation, "run", counted)
    well(64, 2).converge(1, quiet=True)
    assert work[0] < sum(work) < 3 * work[0]


@pytest.mark.parametrize(("settings", "dt"), [({}, None), ({}, 0.25), ({"scheme": "explicit"}, 0.02)])
def test_a_target_is_truly_reached_and_that_run_is_stored(tmp_path, settings, dt):
    found = well(**settings).converge(1, 2e-3, dt=dt, output=tmp_path, quiet=True)
    assert found.space + found.time < 2e-3
    assert 1e-4 < true_error(found.simulation) < 3e-3
    np.testing.assert_array_equal(parsat.load(tmp_path)[-1], found.simulation.gather())
    with pytest.raises(InputError, match="already holds a run"):
        well().converge(1, 2e-3, output=tmp_path)


def test_a_loose_target_gets_a_coarser_run():
    found = well(128, 2, order=2).converge(1, 0.03, quiet=True)
    assert found.settings["cells"] == (32, 32)
    assert true_error(found.simulation) < 0.03


@pytest.mark.parametrize("limit", [{"max_cells": 2000}, {"max_memory": 2e-3}])
def test_a_target_beyond_the_limits_is_an_error_that_says_what_it_would_take(limit, capfd):
    with pytest.raises(SolverError, match=r"not reached.* takes about \d+ x \d+ cells.*limits are"):
        well(32, 2).converge(1, 1e-4, **limit)
    assert max(int(line.split()[0]) for line in capfd.readouterr().out.splitlines()) < 64


SIGNAL = {"c": {"diffusion": 1, "source": "rho - c"}}
SQUARE = {"x": (-1, 1), "y": (-1, 1), "cells": 32}


@pytest.mark.parametrize(
    ("terms", "grid", "initial", "until", "reason"),
    [
        ({"potential": "-c", "fields": SIGNAL}, SQUARE, "150 * exp(-6 * r^2)", 1, "may collapse"),
        ({"interaction": "-newtonian()"}, SQUARE, "100 * exp(-4 * r^2)", 0.1, "collapses"),
        ({"potential": "-c", "fields": SIGNAL}, {"x": (0, 40), "cells": 64}, "3 + noise(1) / 10", 5, "patterns"),
    ],
)
def test_an_outcome_that_the_grid_decides_gets_no_number(tmp_path, terms, grid, initial, until, reason):
    found = Simulation(Model(diffusion=1, **terms), Grid(**grid), initial).converge(until, tolerance=1e-2, quiet=True)
    assert (found.order, found.space) == (None, math.inf)
    assert "the grids do not agree" in str(found)
    assert reason in str(found)
    assert found.plot(tmp_path / "a.png").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"until": 0}, "must lie after"),
        ({"target": 5}, "relative error"),
        ({"target": 0}, "relative error"),
        ({"max_cells": -1}, "above 0"),
        ({"max_cells": 5}, "no two grids"),
        ({"tolerence": 0.1}, "Did you mean 'tolerance'"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        well().converge(**{"until": 1} | arguments)


@pytest.mark.mpi
@pytest.mark.parametrize("cells", [(41,), (36, 33)])
def test_any_number_of_ranks_finds_the_same(cells, mpi_tmp_path):
    def found(comm):
        grid = Grid(*[(0, 1)] * len(cells), cells=cells, periodic="x", mask="r < 1.2", comm=comm)
        return Simulation(HEAT, grid, "abs(x - 0.4) < 0.213").converge(0.01, dt=0.002, quiet=True)

    alone, together = found(MPI.COMM_SELF), found(MPI.COMM_WORLD)
    assert (together.space, together.time, together.order) == pytest.approx(
        (alone.space, alone.time, alone.order), 1e-4
    )
    assert together.plot(mpi_tmp_path / "a.png").exists()


def test_the_page_runs(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    for line in "".join(blocks("docs/convergence.md", "sh")).splitlines():
        assert execute(line.split()[1:]) == 0
    assert "The error in space dominates" in capfd.readouterr().out
    assert parsat.load("porous-medium-converge").status == "finished"
    assert Path("porous-medium-converge/accuracy.png").exists()
    exec(blocks("docs/convergence.md", "python")[0], {})
    with pytest.raises(SolverError, match="not reached"):
        execute(["converge", "porous-medium.toml", "--target", "1e-8", "--max-cells", "1024", "--overwrite"])
