"""`parsat run` solves the case that the file and the flags describe, and ends with the right status."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support import launch

import parsat
from parsat import InputError
from parsat.plot import plot

SMALL = ["porous-medium.toml", "--set", "cells=64", "--set", "every=1/4"]


@pytest.fixture(autouse=True)
def _case(command):
    command("example", "porous-medium")


def barenblatt_error(folder):
    run = parsat.load(folder)
    time, x = run.times[-1], run.coordinates["x"]
    exact = time ** (-1 / 3) * (1 - x**2 * time ** (-2 / 3) / 12).clip(0)
    return np.abs(run[-1]["rho"][...] - exact).sum() / exact.sum()


def test_a_run_is_kept_extended_or_replaced_as_asked(command):
    arguments = ["run", *SMALL, "--output", "my résultats"]
    assert "parsat plot 'my résultats'" in command(*arguments, "--resume")
    with pytest.raises(InputError, match="resume"):
        command(*arguments)
    command(*arguments, "--set", "until=3", "--set", "overwrite=true", "--resume")
    np.testing.assert_array_equal(parsat.load("my résultats").times, np.arange(4, 13) / 4)
    assert barenblatt_error("my résultats") < 0.025
    with pytest.raises(InputError, match="parameters"):
        command(*arguments, "--set", "m=3", "--resume")
    command(*arguments, "--set", "m=3", "--overwrite")
    assert parsat.load("my résultats").model["parameters"] == {"m": 3}


def test_a_steady_case_with_no_output_is_stored_under_its_own_name(command):
    Path("porous-medium.toml").rename("flat.toml")
    changes = ["cells=16", "output=none", "until=none", "every=none", "dt=auto", "steady=true"]
    command("run", "flat.toml", *(f"--set={change}" for change in changes))
    run = parsat.load("flat")
    assert run.status == "settled"
    np.testing.assert_allclose(run[-1]["rho"][...], run[0]["rho"][...].mean(), rtol=1e-3)


def test_flags_win_over_the_file_and_set_aside_what_they_make_void(command):
    command("run", "porous-medium.toml", "--cells=64", "--until=3/2", "--tolerance=1e-3", "--every=[1.25, 1.1]")
    run = parsat.load("porous-medium")
    assert (run.shape, run.times.tolist(), run.settings["dt"]) == ((64,), [1, 1.1, 1.25, 1.5], None)
    assert barenblatt_error("porous-medium") < 0.025
    command("run", "porous-medium.toml", "--cells=8", "--steady", "--set=every=1e3", "--overwrite")
    run = parsat.load("porous-medium")
    assert (run.status, run.settings["until"], run.settings["every"]) == ("settled", None, 1000)


def test_the_order_in_time_is_a_flag_and_a_key(command):
    def final(*more):
        command("run", "porous-medium.toml", "--cells=32", "--every=1", "--overwrite", *more)
        return np.asarray(parsat.load("porous-medium")[-1])

    exact = final("--dt=1/256", "--time-order=2")
    for more, order in ((["--time-order=1"], 1), (["--set=time_order=2"], 2)):
        coarse, fine = (np.abs(final(f"--dt=1/{steps}", *more) - exact).sum() for steps in (16, 32))
        assert np.log2(coarse / fine) == pytest.approx(order, abs=0.25)
    np.testing.assert_allclose(final("--dt=1/4", "--scheme=sweeping"), final("--dt=1/4"), atol=1e-8)  # One line.
    assert parsat.load("porous-medium").simulation["scheme"] == "implicit"


def test_a_dry_run_sizes_the_scheme_that_was_chosen(command):
    def gigabytes(*more):
        text = command("run", "porous-medium.toml", "--set=y=[0, 1]", "--cells=10000", "--dry-run", *more)
        return float(re.search(r"about ([\d.]+) GB", text)[1])

    assert 2 * gigabytes("--scheme=explicit") < gigabytes() < gigabytes("--dt=auto")
    assert gigabytes("--scheme=semi-implicit") == gigabytes("--set=order=2") > gigabytes()
    with pytest.raises(InputError, match="Did you mean 'explicit'"):
        gigabytes("--scheme=explict")


def test_a_case_runs_from_python_as_from_the_command_line(command):
    command("run", *SMALL, "--set", "m=3", "--set", "x=[-5, 5]")
    case = parsat.read_case("porous-medium.toml", m=np.float32(3), cells=64, x=(-5, 5), every=np.arange(5, 8) / 4)
    assert (case.model.parameters, case.grid.shape, case.simulation().time) == ({"m": 3}, (64,), 1)
    np.testing.assert_array_equal(case.run(output=None).gather(), parsat.load("porous-medium")[-1])
    with pytest.raises(InputError, match="Did you mean 'until'"):
        case.run(untill=3)
    with pytest.raises(InputError, match="Did you mean 'max_steps'"):
        case.simulation().steady_state(max_step=5)


def test_variables_in_a_path_are_filled_in_or_refused(command, monkeypatch):
    monkeypatch.delenv("SCRATCH", raising=False)
    with pytest.raises(InputError, match="SCRATCH, which is not set"):
        command("run", *SMALL, "--set", "output=$SCRATCH/a")
    monkeypatch.setenv("SCRATCH", "disk")
    command("run", *SMALL, "--set", "output=$SCRATCH/a$b")
    assert parsat.load("${SCRATCH}/a$b").folder == Path("disk/a$b")
    assert sorted(path.name for path in Path().iterdir()) == ["disk", "porous-medium.toml"]


def test_a_dry_run_sizes_the_job_and_writes_nothing(command, tmp_path):
    assert "64 blocks of up to 156250 cells" in command(
        "run", "porous-medium.toml", "--set", "cells=1e7", "--dry-run", "64"
    )
    with pytest.raises(InputError, match="wall_time"):
        command("run", *SMALL, "--dry-run", "--wall-time", "soon")
    assert [path.name for path in tmp_path.iterdir()] == ["porous-medium.toml"]


def test_a_run_stops_with_75_and_resumes_in_parallel_with_petscs_options(tmp_path):
    short = launch.parsat("run", *SMALL, "--set", "until=33/32")
    launch.run([*short, "--wall-time", "1e-6"], status=75, cwd=tmp_path)
    stopped = parsat.load("porous-medium")
    assert (stopped.status, len(stopped)) == ("stopped", 1)
    assert f"t = {stopped.checkpoint.time:g} " in plot(stopped, format="svg")[0].read_text()
    result = launch.run([*short, "--resume", "-ksp_type", "gmres", "-ksp_view"], 2, cwd=tmp_path)
    assert "type: gmres" in result.stdout
    assert result.stdout.count("parsat movie") == 1
    assert parsat.load("porous-medium").times.tolist() == [1, 33 / 32]
    assert barenblatt_error("porous-medium") < 0.005


@pytest.mark.parametrize(("mistake", "message"), [("--resum", "--resume"), ("--set=entropy=2rho", "2*rho")])
def test_bad_input_on_several_ranks_gets_one_message(tmp_path, mistake, message):
    result = launch.run(launch.parsat("run", *SMALL, mistake), 2, status=2, cwd=tmp_path)
    (line,) = [line for line in result.stderr.splitlines() if message in line]  # Open MPI 5 adds lines of its own.
    assert line.startswith("parsat")
    assert "Traceback" not in result.stderr


def test_the_manuals_examples_run(command):
    commands, script = (
        re.search(f"```{language}\n(.*?)```", (launch.ROOT / "docs" / page).read_text(), re.DOTALL)[1]
        for page, language in {"command-line.md": "sh", "plots.md": "python"}.items()
    )
    for line in commands.splitlines():
        command(*shlex.split(line)[1:])
    command("run", "porous-medium.toml")
    exec(script, {})
    for name in ("cubic/movie.gif", "figures/front.gif"):
        with Image.open(name) as gif:
            assert gif.n_frames == 5
    assert Path("figures/state.pdf").read_bytes().startswith(b"%PDF")
