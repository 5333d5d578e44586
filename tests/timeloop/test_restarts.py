"""Real jobs of the real solver, stopped, killed and resumed on other numbers of ranks."""

import random
import re
import signal
import time
from contextlib import suppress

import h5py
import numpy as np
import pytest
from support import hosts, launch
from support.runs import assert_same_run

import parsat
from parsat.runtime.parallel import MPI

SETUP = """
from parsat import Grid, Model, Simulation

def adhesion(comm=None, **settings):
    kernels = [["r**2/2", "r**2/4"], ["r**2/4", "r**2/2"]]
    model = Model(species=["rho", "eta"], entropy="0.05 * sigma**2", interaction=kernels, saturation="1 - sigma")
    disks = {"rho": "0.9 * ((x + 0.6)**2 + y**2 < 0.3)", "eta": "0.9 * ((x - 0.6)**2 + y**2 < 0.2)"}
    return Simulation(model, Grid(x=(-2, 2), y=(-1.5, 1.5), cells=(19, 14), comm=comm), disks, **settings)
"""
# Most of this job's time goes on writing, and it never ends by itself, so the kill or the signal always finds it.
JOB = (
    SETUP
    + """
import sys, time

def linger(simulation):
    if simulation.grid.comm.rank == 0 and abs(simulation.time - round(simulation.time, 1)) < 1e-9:
        print(f"Stored {simulation.time!r};", flush=True)
    time.sleep(0.5 * (simulation.time > 2.5))

adhesion().run(100, dt=0.03, every=0.1, output=sys.argv[1], resume=True, checkpoint_every=1e-9, callback=linger)
"""
)
TIMES = {"dt": 0.03, "every": 0.1}


def adhesion(comm=None, **settings):
    names = {}
    exec(SETUP, names)
    return names["adhesion"](comm, **settings)


def rows(folder):
    with suppress(parsat.InputError):
        return len(parsat.load(folder).diagnostics["time"])
    return 0


def wait_until(job, happened):
    deadline = time.monotonic() + 200
    while not happened():
        if job.poll() is not None or time.monotonic() > deadline:
            pytest.fail(f"The job did not get that far: {launch.finish(job, timeout=1)}")
        time.sleep(0.01)
    return job


def start_and_wait_for_a_step(folder, ranks, start=launch.start):
    before = rows(folder)
    return wait_until(start(launch.python(JOB, folder), ranks), lambda: rows(folder) >= before + 2)


def start_and_wait_for_its_claim(folder, ranks):
    def owner():
        with suppress(FileNotFoundError):
            return (folder / ".parsat-claim").read_bytes().split()[:3]

    before = owner()
    return wait_until(launch.start(launch.python(JOB, folder), ranks), lambda: owner() != before)


def finish_and_compare(tmp_path):
    until = round(parsat.load(tmp_path / "run").times[-1] + 0.2, 1)
    for name in ("run", "unbroken"):
        adhesion().run(until, output=tmp_path / name, resume=True, **TIMES)
    assert_same_run(tmp_path / "run", tmp_path / "unbroken", tolerance=1e-7)


def kill_at_random(tmp_path, seed, counts):
    """Kill each job among its steps, or else while it takes the folder over."""
    chance, folder, frames = random.Random(seed), tmp_path / "run", []
    for ranks in counts:
        early = frames and chance.random() < 0.25
        job = (start_and_wait_for_its_claim if early else start_and_wait_for_a_step)(folder, ranks)
        time.sleep(chance.uniform(0, 0.05 if early else 0.15))
        stored = len(parsat.load(folder))
        launch.kill(job)
        result = launch.finish(job)
        assert result.returncode != 0
        run = parsat.load(folder)
        assert len(run) >= stored
        assert {float(text) for text in re.findall("Stored (.*);", result.stdout)} <= set(run.times)
        frames, earlier = [np.asarray(frame) for frame in run], frames
        np.testing.assert_array_equal(frames[: len(earlier)], earlier)
        np.testing.assert_allclose(np.sum(frames, axis=(1, 2, 3)), frames[0].sum(), rtol=1e-11)
        with h5py.File(folder / "series.h5") as file:
            np.testing.assert_array_equal(file["rho"][-1], run[len(file["time"]) - 1]["rho"][...])
    finish_and_compare(tmp_path)


def test_jobs_killed_at_random_moments_add_up_to_the_unbroken_run(tmp_path):
    kill_at_random(tmp_path, seed=1, counts=[2, None, 3])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2, 12))
def test_two_hundred_kills_lose_no_finished_frame(tmp_path, seed):
    kill_at_random(tmp_path, seed, counts=random.Random(seed).choices([None, 2, 3, 4], k=20))


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    if not hosts.available():
        pytest.skip("Making hosts needs root, iproute2 and Open MPI.")
    with hosts.running(tmp_path_factory.mktemp("hosts"), 3) as running:
        yield running


# On the second host, stalls between the two species of the third frame.
STALLING = """
import h5py, os, pathlib, socket, sys, time
write = h5py.Dataset.__setitem__

def stall(dataset, *arguments):
    folder = pathlib.Path(sys.argv[1])
    if socket.gethostname() == "node2" and dataset.name == "/eta" and (folder / "frames/000001.h5").exists():
        folder.with_name("stalled").touch()
        time.sleep(600)
    write(dataset, *arguments)

h5py.Dataset.__setitem__ = stall
"""


@pytest.mark.slow
def test_a_host_is_lost_in_the_middle_of_a_frame_and_other_ranks_resume(tmp_path, network):
    folder, run = tmp_path / "run", f"adhesion().run(1, output=sys.argv[1], resume=True, **{TIMES})"
    job = network.start(launch.python(SETUP + STALLING + run, folder), {1: 2, 2: 2})
    wait_until(job, (tmp_path / "stalled").exists)
    network.kill(2)
    assert launch.finish(job).returncode != 0
    assert parsat.load(folder).times.tolist() == [0, 0.1]
    assert list(folder.glob(".parsat-partial-*"))

    result = launch.finish(network.start(launch.python(f"{SETUP}import sys; {run}", folder), {3: 2, 2: 1}), 300)
    assert (result.returncode, result.stdout.count("Resuming from t = 0.1 ")) == (0, 1), result
    assert not list(folder.glob(".*"))
    assert all(list(host.rglob("*.nbc")) for host in network.home.glob("node*"))
    finish_and_compare(tmp_path)


@pytest.mark.slow
def test_a_job_on_another_host_meets_a_live_claim(tmp_path, network):
    first = start_and_wait_for_a_step(tmp_path / "run", {1: 1, 2: 1}, network.start)
    try:
        second = launch.finish(network.start(launch.python(JOB, tmp_path / "run"), {3: 1}), 300)
    finally:
        first.send_signal(signal.SIGUSR1)
        result = launch.finish(first)
    assert second.returncode == 2
    assert re.search(r"Another job is writing.* on node1\.", second.stderr)
    assert (result.returncode, result.stdout.count("Stopped by SIGUSR1")) == (75, 1)
    finish_and_compare(tmp_path)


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


def test_error_control_at_first_order_takes_the_same_steps_after_a_stop(tmp_path):
    adhesion(time_order=1).run(1, every=0.5, output=tmp_path / "unbroken")
    for _ in range(3):
        with pytest.raises(parsat.Stopped):
            adhesion(time_order=1).run(1, every=0.5, output=tmp_path / "run", resume=True, wall_time=1e-9)
    adhesion(time_order=1).run(1, every=0.5, output=tmp_path / "run", resume=True)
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
