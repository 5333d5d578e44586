"""Real jobs of the real solver, stopped, killed and resumed on other numbers of ranks."""

import random
import signal
import time
from contextlib import suppress

import h5py
import numpy as np
import pytest
from support import launch
from support.runs import assert_same_run

import parsat
from parsat.runtime.parallel import MPI

SETUP = """
from parsat import Grid, Model, Simulation

def adhesion(comm=None):
    kernels = [["r**2/2", "r**2/4"], ["r**2/4", "r**2/2"]]
    model = Model(species=["rho", "eta"], entropy="0.05 * sigma**2", interaction=kernels, saturation="1 - sigma")
    disks = {"rho": "0.9 * ((x + 0.6)**2 + y**2 < 0.3)", "eta": "0.9 * ((x - 0.6)**2 + y**2 < 0.2)"}
    return Simulation(model, Grid(x=(-2, 2), y=(-1.5, 1.5), cells=(19, 14), comm=comm), disks)
"""
# Most of this job's time goes on writing, and it never ends by itself, so the kill or the signal always finds it.
JOB = (
    SETUP
    + """
import sys, time

def linger(simulation):
    time.sleep(0.5 * (simulation.time > 2.5))

adhesion().run(100, dt=0.03, every=0.1, output=sys.argv[1], resume=True, checkpoint_every=1e-9, callback=linger)
"""
)
TIMES = {"dt": 0.03, "every": 0.1}


def adhesion(comm=None):
    names = {}
    exec(SETUP, names)
    return names["adhesion"](comm)


def rows(folder):
    with suppress(parsat.InputError):
        return len(parsat.load(folder).diagnostics["time"])
    return 0


def start_and_wait_for_a_step(folder, ranks):
    before, deadline = rows(folder), time.monotonic() + 120
    job = launch.start(launch.python(JOB, folder), ranks)
    while rows(folder) < before + 2:
        if job.poll() is not None or time.monotonic() > deadline:
            pytest.fail(f"The job stored nothing: {launch.finish(job, timeout=1)}")
        time.sleep(0.03)
    return job


def finish_and_compare(tmp_path):
    until = round(parsat.load(tmp_path / "run").times[-1] + 0.2, 1)
    for name in ("run", "unbroken"):
        adhesion().run(until, output=tmp_path / name, resume=True, **TIMES)
    assert_same_run(tmp_path / "run", tmp_path / "unbroken", tolerance=1e-7)


def kill_at_random(tmp_path, seed, counts):
    chance, folder = random.Random(seed), tmp_path / "run"
    for ranks in counts:
        job = start_and_wait_for_a_step(folder, ranks)
        time.sleep(chance.uniform(0, 0.15))
        stored = len(parsat.load(folder))
        launch.kill(job)
        assert launch.finish(job).returncode != 0
        run = parsat.load(folder)
        assert len(run) >= stored
        for frame in run:
            np.testing.assert_allclose(np.asarray(frame).sum(), np.asarray(run[0]).sum(), rtol=1e-11)
        with h5py.File(folder / "series.h5") as file:
            np.testing.assert_array_equal(file["rho"][-1], run[len(file["time"]) - 1]["rho"][...])
    finish_and_compare(tmp_path)


def test_jobs_killed_at_random_moments_add_up_to_the_unbroken_run(tmp_path):
    kill_at_random(tmp_path, seed=1, counts=[2, None, 3])


@pytest.mark.slow
def test_many_more_kills(tmp_path):
    kill_at_random(tmp_path, seed=2, counts=random.Random(2).choices([None, 2, 3, 4], k=20))


def test_sigusr1_to_mpiexec_stops_the_job_while_a_second_job_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("parsat.storage.claim.DYING", 0.1)
    job = start_and_wait_for_a_step(tmp_path / "run", 2)
    try:
        with pytest.raises(parsat.InputError, match="Another job is writing"):
            adhesion().run(1, output=tmp_path / "run", overwrite=True)
    finally:
        job.send_signal(signal.SIGUSR1)
        result = launch.finish(job)
    assert (result.returncode, result.stdout.count("Stopped by SIGUSR1")) == (75, 1)
    assert "Traceback" not in result.stderr
    finish_and_compare(tmp_path)


def test_error_control_takes_the_same_steps_after_a_stop(tmp_path):
    adhesion().run(1, every=0.5, output=tmp_path / "unbroken")
    for _ in range(3):
        with pytest.raises(parsat.Stopped):
            adhesion().run(1, every=0.5, output=tmp_path / "run", resume=True, wall_time=1e-9)
    adhesion().run(1, every=0.5, output=tmp_path / "run", resume=True)
    assert_same_run(tmp_path / "run", tmp_path / "unbroken", tolerance=1e-6)


@pytest.mark.mpi
def test_half_a_run_on_fewer_ranks_then_the_rest_on_all(mpi_tmp_path):
    world, times = MPI.COMM_WORLD, {"dt": 0.125, "every": 0.25}
    part = world.Split(world.rank == 0)
    if world.rank == 0:
        adhesion(part).run(1, output=mpi_tmp_path / "unbroken", **times)
    else:
        adhesion(part).run(0.5, output=mpi_tmp_path / "run", **times)
    world.Barrier()
    adhesion().run(1, output=mpi_tmp_path / "run", resume=True, **times)
    assert_same_run(mpi_tmp_path / "run", mpi_tmp_path / "unbroken", tolerance=1e-7)
