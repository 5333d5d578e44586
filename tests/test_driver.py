"""The flags that drivers share."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from support.launch import ROOT, python, run

import parsat
from parsat import InputError, ParsatError
from parsat.driver import Driver
from parsat.runtime.parallel import MPI


def parsed(*arguments):
    driver = Driver("Heat.", cells=16, until=1, dt=0.25, every=0.5, name="heat")
    driver.add_argument("--case", default="warm")
    driver.parse(list(map(str, arguments)))
    return driver


def solve(*arguments, **settings):
    driver = parsed("--no-plot", *arguments)
    model = parsat.Model(entropy="rho * (log(rho) - 1)")
    return driver.run(model, parsat.Grid(x=(0, 1), cells=driver.options.cells), "1 + cos(pi * x) / 2", **settings)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--dt", "0,5"], "'0,5' is not a finite number"),
        (["--until", "1/0"], "not a finite number"),
        (["--cells", "0"], "not a whole number"),
        (["-cells", "8"], "needs two dashes"),
        (["--cell", "8"], "does not take '--cell'. Did you mean --cells"),
        (["--output", ""], "the path is empty"),
        (["--resume", "--overwrite"], "not allowed with"),
        (["--steady", "--dt", "1"], "Leave one out"),
        (["--dry-run", "--every", "0"], "above 0"),
        (["--dry-run", "--wall-time", "soon"], "seconds"),
    ],
)
def test_bad_flags_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        solve(*arguments)


def test_variants_get_folders_of_their_own():
    assert parsed("--dt", "1/64", "-pc_type", "hypre").options.output == Path("runs/heat")
    assert parsed("--case", "../cold", "--no-saturation").options.output == Path("runs/heat-no-saturation-..-cold")


def test_flags_win_over_a_runs_defaults_and_those_over_the_drivers(tmp_path):
    stored = parsat.load(solve("--output", tmp_path, "--until", "1/2", part="a", until=9, dt=0.125))
    assert stored.folder == tmp_path / "a"
    assert list(stored.diagnostics["time"]) == [0, 0.125, 0.25, 0.375, 0.5]
    assert list(stored.times) == [0, 0.5]


def test_a_folder_is_kept_unless_a_flag_says_otherwise(tmp_path):
    solve("--output", tmp_path / "heat")
    with pytest.raises(InputError):
        solve("--output", tmp_path / "heat")
    assert list(parsat.load(solve("--output", tmp_path / "heat", "--resume", "--until", 2)).times)[-2:] == [1.5, 2]
    assert list(parsat.load(solve("--output", tmp_path / "heat", "--overwrite")).times) == [0, 0.5, 1]


def test_a_tolerance_replaces_the_default_step(tmp_path):
    stored = parsat.load(solve("--output", tmp_path / "heat", "--tolerance", "1e-3"))
    assert stored.diagnostics["dt"][1] < 0.05


def test_a_steady_run_goes_past_the_default_end(tmp_path):
    assert np.asarray(parsat.load(solve("--output", tmp_path / "heat", "--steady", until=0.01))[-1]) == pytest.approx(1)


def test_the_runs_of_one_job_share_its_wall_time(tmp_path, monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: 0)
    monkeypatch.setattr("parsat.driver.time", clock)
    driver = parsed("--no-plot", "--output", tmp_path, "--wall-time", "01:00:00")
    problem = parsat.Model(entropy="rho * (log(rho) - 1)"), parsat.Grid(x=(0, 1), cells=8), "1 + x"
    finished = []
    driver.run(*problem, part="first", then=finished.append)
    clock.monotonic = lambda: 3601
    with pytest.raises(parsat.Stopped):
        driver.run(*problem, part="second", then=finished.append)
    assert [simulation.time for simulation in finished] == [1]
    assert parsat.load(tmp_path / "second").status == "stopped"


def test_a_dry_run_sizes_a_job_too_large_for_this_machine_and_writes_nothing(tmp_path):
    command = python(ROOT / "drivers/adhesion.py", "--cells", "8192", "--dry-run", "1024")
    assert "1024" in run(command, cwd=tmp_path).stdout.replace(",", "")
    assert not list(tmp_path.iterdir())


def test_the_adhesion_driver_ends_with_a_picture_and_passes_petsc_options(tmp_path):
    command = python(ROOT / "drivers/adhesion.py", "--cells", "16", "--until", "1/8", "-log_view", "--case", "complete")
    text = run(command, 2, cwd=tmp_path).stdout
    assert text.count("Drew") == text.count("PETSc Performance Summary") == 1
    assert list(tmp_path.glob("runs/adhesion-complete/*.png"))
    assert len(parsat.load(tmp_path / "runs/adhesion-complete").diagnostics["time"]) == 9


@pytest.mark.mpi
def test_one_rank_draws_and_all_hear_of_its_failure():
    calls = []
    parsed().draw(calls.append, "picture")
    assert MPI.COMM_WORLD.allgather(calls) == [["picture"]] + [[]] * (MPI.COMM_WORLD.size - 1)
    with pytest.raises(ParsatError, match="ZeroDivisionError"):
        parsed().draw(lambda: 1 / 0)


def test_the_scheme_is_a_flag_unless_the_driver_has_one_of_that_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder = solve("--scheme", "split", "--every", "[1/8, 0.5]", scheme="implicit")
    run = parsat.load(folder)
    assert (folder.name, run.simulation["scheme"], list(run.times)) == (
        "heat-scheme-split",
        "split",
        [0, 0.125, 0.5, 1],
    )
    driver = Driver("", name="own")
    driver.add_argument("--scheme", default="red")
    assert driver.parse(["--scheme", "blue"]).scheme == "blue"
    assert driver.options.output == Path("runs/own-blue")
