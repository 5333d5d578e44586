"""Nothing stored is lost, or passed off as new, and a slip that would run for years gets a warning."""

from functools import partial

import numpy as np
import pytest
from support.relaxation import Relaxation
from support.runs import assert_same_run, contents

import parsat
from parsat import Grid, InputError, Model, Simulation
from parsat.cli import execute
from parsat.runtime.parallel import MPI


def heat(initial="1 + x", mask=None, time=0, scheme="implicit", **terms):
    model = Model(entropy="rho * (log(rho) - 1)", **terms)
    return Simulation(model, Grid(x=(0, 1), cells=16, mask=mask), initial, scheme, time=time)


def warnings(capsys):
    return [line for line in capsys.readouterr().out.splitlines() if "warning" in line.lower()]


@pytest.mark.parametrize("again", [{"until": 1}, {"until": 2}, {"steady": True}])
def test_a_simulation_does_not_overwrite_its_own_past(tmp_path, again):
    simulation = Relaxation()
    simulation.run(1, every=0.1, output=tmp_path / "run", overwrite=True)
    (tmp_path / "link").symlink_to("run")
    before = contents(tmp_path / "run")
    method = simulation.run if "until" in again else lambda steady, **rest: simulation.steady_state(**rest)
    with pytest.raises(InputError, match=r"remove the 11 frames.*new Simulation"):
        method(**again, output=tmp_path / "link", overwrite=True)
    assert contents(tmp_path / "run") == before
    simulation.run(2, every=0.1, output=tmp_path / "run", resume=True)
    assert len(parsat.load(tmp_path / "run")) == 21


def test_a_script_that_spins_up_may_be_run_again_but_not_replace_a_run_by_its_last_state(tmp_path):
    for _ in range(2):
        simulation = Relaxation()
        simulation.run(1)
        simulation.run(2, every=0.5, output=tmp_path / "run", overwrite=True)
        simulation.run(2, output=tmp_path / "snapshot", overwrite=True)
    other = Relaxation()
    other.run(2)
    with pytest.raises(InputError, match="already at t = 2"):
        other.run(2, output=tmp_path / "run", overwrite=True)
    assert parsat.load(tmp_path / "run").times.tolist() == [1, 1.5, 2]
    assert parsat.load(tmp_path / "snapshot").times.tolist() == [2]


def test_a_run_is_overwritten_only_once_a_step_has_succeeded(tmp_path, capsys):
    heat().run(0.1, dt=0.05, output=tmp_path / "run")
    (tmp_path / "run/state.png").write_text("old")
    before = contents(tmp_path / "run")
    with pytest.raises(InputError, match=r"CFL.*left as it was"):
        heat(scheme="explicit").run(1, dt=0.5, output=tmp_path / "run", overwrite=True)
    assert contents(tmp_path / "run") == before
    for name in ("run", "fresh"):
        heat("2 - x").run(0.2, every=0.1, output=tmp_path / name, overwrite=True)
    assert_same_run(tmp_path / "run", tmp_path / "fresh", tolerance=0)
    assert "show the run that was replaced: state.png." in capsys.readouterr().out


def well(x, k):
    return k * x**2


class Bump:
    def __init__(self, k):
        self.table = np.array([k])

    def __call__(self, x):
        return self.table[0] * (abs(x - 0.9) < 0.05)


FUNCTIONS = {
    "potential.rho": lambda k: {"potential": partial(well, k=k)},
    "potential": lambda k: {"potential": Bump(k)},
    "interaction": lambda k: {"interaction": partial(lambda x, k: k * x, k=k)},
    "mask": lambda k: {"mask": partial(lambda x, k: k * x < 0.5, k=k)},
}


def check_a_changed_function(folder, name):
    heat(**FUNCTIONS[name](1)).run(0.1, dt=0.1, output=folder)
    with pytest.raises(InputError, match=f"values of {name}"):
        heat(**FUNCTIONS[name](-1)).run(0.2, dt=0.1, output=folder, resume=True)
    heat(**FUNCTIONS[name](1)).run(0.3, dt=0.1, output=folder, resume=True)
    assert parsat.load(folder).times.tolist() == [0, 0.1, 0.3]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_resume_sees_what_a_function_depends_on(tmp_path, name):
    check_a_changed_function(tmp_path, name)


@pytest.mark.mpi
def test_all_ranks_decide_alike(mpi_tmp_path, capsys):
    for name in ("potential", "mask"):
        check_a_changed_function(mpi_tmp_path / name, name)
    heat().run(0.1, dt=0.1, output=mpi_tmp_path / "run")
    simulation = heat("1 + x + (x > 0.9)")
    simulation.run(0.2, dt=0.1, output=mpi_tmp_path / "run", resume=True)
    assert len(warnings(capsys)) == (MPI.COMM_WORLD.rank == 0)
    with pytest.raises(InputError, match="already at"):
        simulation.run(0.3, output=mpi_tmp_path / "run", overwrite=True)
    heat().run(0.1, dt=0.05, output=mpi_tmp_path / "run", overwrite=True)
    assert parsat.load(mpi_tmp_path / "run").diagnostics["time"].tolist() == [0, 0.05, 0.1]


@pytest.mark.parametrize(
    ("start", "settings", "message"),
    [
        ({}, {}, None),
        ({"initial": "x + 1"}, {"until": 0.2, "dt": 0.1}, None),
        ({"initial": "2 - x"}, {}, "other initial data"),
        ({"time": 0.01}, {"until": 0.2}, "another time"),
        ({}, {"dt": 0.01}, "another dt, and nothing was solved"),
        ({}, {"every": 0.05}, "another every"),
    ],
)
def test_old_results_come_with_a_warning_if_new_ones_were_meant(tmp_path, capsys, start, settings, message):
    common = {"until": 0.1, "dt": 0.05, "output": tmp_path, "resume": True, "quiet": True}
    heat().run(**common)
    stored = np.asarray(parsat.load(tmp_path)[1])
    heat(**start).run(**common | settings)
    assert [message in line for line in warnings(capsys)] == ([True] if message else [])
    np.testing.assert_array_equal(parsat.load(tmp_path)[1], stored)


@pytest.mark.parametrize(
    ("setting", "message"),
    [("every=1e-6", "200,001 frames"), ("dt=1e-12", "steps to reach t = 0.2"), ("every=[0.1, 3]", "lists t = 3")],
)
def test_check_and_run_warn_once_of_settings_that_look_like_slips(tmp_path, capsys, setting, message):
    case = tmp_path / "case.toml"
    case.write_text("[grid]\nx = [0, 1]\ncells = 4\n[initial]\nrho = 1\n[run]\nuntil = 0.2\n")
    execute(["check", str(case), "--set", setting])
    with pytest.raises(parsat.Stopped):
        execute(["run", str(case), "--set", setting, "--output", str(tmp_path / "run"), "--wall-time", "1e-9"])
    assert [message in line for line in warnings(capsys)] == [True, True]


def test_a_case_does_not_overwrite_the_run_that_it_starts_from(tmp_path):
    heat().run(0.1, dt=0.1, output=tmp_path / "first")
    case = tmp_path / "case.toml"
    case.write_text("[grid]\nx = [0, 1]\ncells = 4\n[initial]\nfrom = 'first'\n[run]\nuntil = 0.2\n")
    with pytest.raises(InputError, match="the initial data"):
        parsat.read_case(case).run(output=tmp_path / "first", overwrite=True)
