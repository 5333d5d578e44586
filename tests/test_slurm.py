"""The job templates, submitted to a real SLURM."""

import csv
import os
import runpy
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from support import cluster
from support.launch import ROOT

import parsat
from parsat.runtime.parallel import MPI

LAUNCHERS = {"srun": "", "mpiexec": "mpiexec"}  # The templates' default is srun.
PMI = "pmix" if MPI.get_vendor()[0] == "Open MPI" else "pmi2"
AWKWARD = {"a late rank": f"srun --mpi={PMI} --kill-on-bad-exit=1 ./late", "Intel's mpirun": "./mpirun"}
SCRIPTS = {
    "late": 'trap : USR1; "$@"; status=$?; [ "$SLURM_PROCID" = 0 ] || sleep 5; exit $status',
    "mpirun": 'mpiexec "$@"; exit $?',
    "mpiexec": 'exec mpiexec "$@"',
}
ENDLESS = ["--cells", "16", "--dt", "1/64", "--every", "1", "--until", "100000"]


@pytest.fixture(scope="module")
def slurm():
    if not all(cluster.DAEMONS.values()):
        pytest.skip("SLURM's daemons are not installed. On Debian, `make test` installs them.")
    with tempfile.TemporaryDirectory() as home, cluster.running(Path(home)) as running:  # Sockets need a short path.
        yield running


@pytest.fixture
def place(tmp_path):
    """A folder to submit from, with a space in its name."""
    place = shutil.copytree(ROOT / "slurm", tmp_path / "my jobs/slurm").parent
    for name, script in SCRIPTS.items():
        (place / name).write_text(f"#!/bin/sh\n{script}\n")
        (place / name).chmod(0o755)
    return place


@pytest.fixture
def clone(place):
    return shutil.copytree(ROOT / "drivers", place / "drivers").parent


def submit(slurm, place, launcher, *arguments, **variables):
    site = {"PARSAT_VENV": sys.prefix, "PARSAT_LAUNCHER": (LAUNCHERS | AWKWARD)[launcher]}
    return slurm.submit(*arguments, cwd=place, **site, **variables)


def logs(place):
    return "".join(log.read_text() for log in sorted(place.glob("*.log")))


def wait_for(slurm, job, place, text):
    slurm.wait(lambda: text in logs(place) or slurm.job(job)["JobState"] in cluster.ENDED)
    assert text in logs(place), logs(place)


def adhesion(cells):
    return parsat.Simulation(*runpy.run_path(ROOT / "drivers/adhesion.py")["setup"](cells))


def assert_unbroken(folder):
    """Check that each step is there once, and that the last stored state has the energy of an unbroken run."""
    diagnostics = parsat.load(folder).diagnostics
    times = np.asarray(diagnostics["time"])
    assert np.array_equal(times, np.arange(len(times)) / 64)
    simulation = adhesion(16)
    simulation.run(times[-1], dt=1 / 64, quiet=True)
    assert diagnostics["energy"][-1] == pytest.approx(simulation.energy(), rel=1e-7)


@pytest.mark.parametrize(("launcher", "restarts"), [("a late rank", 1), ("Intel's mpirun", 0)])
@pytest.mark.usefixtures("clone")
def test_a_warned_run_stores_and_requeues_as_often_as_it_may(slurm, place, launcher, restarts):
    job = submit(slurm, place, launcher, "--ntasks=2", "slurm/large-2d.sbatch", *ENDLESS, PARSAT_RESTARTS=restarts)
    for opening in ["Running from"] + ["Resuming from"] * restarts:
        wait_for(slurm, job, place, opening)
        slurm("scancel", "--batch", "--signal=USR1", job)
    record = slurm.finish(job)
    assert (record["Restarts"], record["ExitCode"]) == (str(restarts), "75:0"), logs(place)
    assert logs(place).count("Stopped by SIGUSR1") == logs(place).count("on 2 ranks.") == 1 + restarts
    assert_unbroken(place / "runs/parsat-large")


def test_a_case_runs_under_error_control_and_a_failure_after_a_stop_is_not_requeued(slurm, place):
    (place / "case.toml").write_text(
        "[model]\nsource = '-rho'\n[grid]\nx = [0, 1]\ncells = 8\n[initial]\nrho = 1\n[run]\nuntil = 1\ndt = 0.5\n"
    )
    for flags, code in [(["--wall-time", "1e-9"], "75:0"), (["--set", "run.dt=fast"], "2:0")]:
        arguments = ["--ntasks=2", "slurm/large-2d.sbatch", "case.toml", *flags]
        job = submit(slurm, place, "srun", *arguments, PARSAT_RESTARTS=0)
        assert slurm.finish(job)["ExitCode"] == code, logs(place)
    for words in ("with error control", "Not requeueing", "'fast' is unknown"):
        assert logs(place).count(words) == 1, logs(place)


def test_a_sweep_gives_each_value_its_own_run(slurm, place):
    (place / "decay.toml").write_text(
        "[model]\nsource = 'k'\nparameters = {k = 0}\n[grid]\nx = [0, 1]\ncells = 8\n"
        "[initial]\nrho = 1\n[run]\nuntil = 1\ndt = 0.5\n"
    )
    job = submit(slurm, place, "srun", "--ntasks=2", "--array=0-2", "slurm/sweep.sbatch", "decay.toml", "k", "1/2", "3")
    slurm.wait(lambda: not slurm("squeue", "-h").stdout)
    assert [slurm.job(f"{job}_{task}")["ExitCode"] for task in range(3)] == ["0:0", "0:0", "2:0"], logs(place)
    for name, rate in {"k=1_2": 0.5, "k=3": 3}.items():
        assert np.asarray(parsat.load(place / "runs/decay" / name)[-1]) == pytest.approx(1 + rate)
    assert "Task 2 has no value" in logs(place)

    job = submit(slurm, place, "srun", "--ntasks=2", "slurm/sweep.sbatch", "decay.toml", "--vary", "k=1/2,3,4")
    assert slurm.finish(job)["ExitCode"] == "0:0", logs(place)
    rows = csv.DictReader((place / "runs/decay/table.csv").read_text().splitlines())
    assert [float(row["mass_rho"]) for row in rows] == pytest.approx([1.5, 4, 5])
    assert "already reached" in (place / "runs/decay/k=3/log.txt").read_text()


@pytest.mark.parametrize(("kind", "launcher", "cells"), [("strong", "srun", 16), ("weak", "mpiexec", 23)])
def test_a_scaling_job_adds_its_row(slurm, place, kind, launcher, cells):
    job = submit(slurm, place, launcher, "--ntasks=2", "slurm/scaling.sbatch", kind, "16", "--steps", "2")
    assert slurm.finish(job)["ExitCode"] == "0:0", logs(place)
    (row,) = csv.DictReader((place / f"runs/{kind}-scaling.csv").read_text().splitlines())
    assert (row["ranks"], row["cells"]) == ("2", str(cells))
    simulation = adhesion(cells)
    simulation.run(5 * 4 / cells, dt=4 / cells, quiet=True)
    assert float(row["energy"]) == pytest.approx(simulation.energy(), rel=1e-7)


@pytest.mark.parametrize(("template", "started"), [("large-2d", "-m parsat run"), ("scaling", "-n 3")])
def test_a_job_may_ask_for_nodes_alone(place, template, started):
    job = {"SLURM_JOB_ID": "1", "SLURM_JOB_NAME": "a", "SLURM_JOB_NUM_NODES": "3", "PARSAT_LAUNCHER": "echo srun"}
    command = ["bash", f"slurm/{template}.sbatch", "case.toml"]
    done = subprocess.run(command, cwd=place, env={"PATH": os.defpath, **job}, capture_output=True, check=True)
    assert started in done.stdout.decode()


@pytest.mark.slow
@pytest.mark.parametrize("launcher", LAUNCHERS)
@pytest.mark.usefixtures("clone")
def test_a_run_outlives_its_time_limit_and_ends_when_cancelled(slurm, place, launcher):
    limit = ["--ntasks=2", "--time=2", "--signal=B:USR1@50"]
    job = submit(slurm, place, launcher, *limit, "slurm/large-2d.sbatch", *ENDLESS, "--cells", "128")
    wait_for(slurm, job, place, "Resuming from")
    assert "Stopped by SIGUSR1" in logs(place)
    slurm("scancel", job)
    record = slurm.finish(job)
    assert (record["JobState"], record["Restarts"]) == ("CANCELLED", "1")

    until = int(parsat.load(place / "runs/parsat-large").diagnostics["time"][-1]) + 2
    again = ["--ntasks=3", "slurm/large-2d.sbatch", *ENDLESS, "--cells", "128", "--until", until]
    assert slurm.finish(submit(slurm, place, launcher, *again))["JobState"] == "COMPLETED", logs(place)
    run = parsat.load(place / "runs/parsat-large")
    assert np.array_equal(run.diagnostics["time"], np.arange(64 * until + 1) / 64)
    assert list(run.folder.glob("*.png"))
