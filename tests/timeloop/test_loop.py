"""The time loop, around an equation whose steps are known."""

import math
import os
import re
import signal
import threading
import time
import tracemalloc
from datetime import timedelta

import numpy as np
import pytest
from support.relaxation import Relaxation, target
from support.runs import assert_same_run, contents

import parsat
from parsat.errors import Collapse
from parsat.runtime.parallel import MPI
from parsat.timeloop import progress
from parsat.timeloop.settings import Settings

WORLD = MPI.COMM_WORLD


def signal_at(step, number=signal.SIGUSR1):
    return lambda simulation: simulation.steps == step and signal.raise_signal(number)


@pytest.mark.parametrize("start", [0, 2])
def test_frames_are_at_exact_times_with_no_sliver_of_a_step(tmp_path, start):
    seen = []
    Relaxation(time=start).run(start + 1, dt=0.03, every=0.1, output=tmp_path, callback=lambda s: seen.append(s.time))
    run = parsat.load(tmp_path)
    assert run.times.tolist() == [(10 * start + k) / 10 for k in range(11)]
    assert run.diagnostics["time"].tolist() == [start, *seen]
    np.testing.assert_allclose(run.diagnostics["dt"], [0] + [0.025] * 40)
    np.testing.assert_allclose(np.asarray(run[-1]), target((5, 7)) * (1 - 1.025**-40))


def test_a_run_of_no_length_stores_its_one_frame(tmp_path):
    Relaxation().run(0, output=tmp_path)
    assert (parsat.load(tmp_path).times.tolist(), parsat.load(tmp_path).status) == ([0], "finished")


def test_a_second_folder_starts_its_own_accounts(tmp_path):
    simulation = Relaxation()
    simulation.run(1)
    simulation.run(2, output=tmp_path)
    Relaxation().run(3, output=tmp_path, resume=True)
    rows = parsat.load(tmp_path).diagnostics
    assert (rows["time"][0], rows["dt"][0], rows["newton"][0]) == (1, 0, 0)
    np.testing.assert_allclose(rows["mass"], rows["mass"][0] + rows["entered"] + rows["reacted"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"until": -1}, "before the simulation's time"),
        *(({"until": value}, "finite number") for value in (None, math.inf, math.nan, "1", True, [1], 1j, 10**400)),
        *(({name: 0}, f"{name} = 0 must be") for name in ("dt", "every", "tolerance", "wall_time", "checkpoint_every")),
        ({"dt": 1e-20}, "round-off"),
        ({"every": 1e-9}, "1,000,000,001 frames"),
        ({"dt": 0.1, "tolerance": 0.01}, "Leave one of them out"),
        ({"tolerance": 5}, "below 1"),
        ({"resume": True, "overwrite": True}, "Choose one"),
        ({"overwrite": "false"}, "True or False"),
        ({"resume": True, "output": None}, "needs the folder"),
        ({"output": ""}, "path of a folder"),
        ({"wall_time": "soon"}, "01:30:00"),
        ({"callback": 3}, "must be a function"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_written(tmp_path, arguments, message):
    with pytest.raises(parsat.InputError, match=message):
        Relaxation().run(**{"until": 1, "output": tmp_path / "run"} | arguments)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("given", "seconds"),
    [(1.5, 1.5), ("90", 90), ("2:30", 150), ("01:00:05", 3605), ("1-01:00:00", 90000), (timedelta(minutes=2), 120)],
)
def test_wall_times(given, seconds):
    assert Settings(0, 1, wall_time=given).wall_time == seconds


@pytest.mark.parametrize(("number", "dt"), [(signal.SIGUSR1, 0.03), (signal.SIGTERM, None), (signal.SIGINT, 0.05)])
def test_a_signal_stores_the_step_and_a_resume_repeats_the_unbroken_run(tmp_path, number, dt):
    settings, handler = {"dt": dt, "every": 0.1}, signal.getsignal(number)
    Relaxation().run(0.5, output=tmp_path / "unbroken", **settings)
    times = parsat.load(tmp_path / "unbroken").diagnostics["time"]
    for step in (2, 4, 7):
        with pytest.raises(parsat.Stopped) as stop:
            Relaxation().run(0.5, output=tmp_path / "run", resume=True, callback=signal_at(step, number), **settings)
        run = parsat.load(tmp_path / "run")
        assert (stop.value.code, run.status, (run.checkpoint or run[-1]).time) == (75, "stopped", times[step])
        assert run.diagnostics["time"].tolist() == times[: step + 1].tolist()
    Relaxation().run(0.5, output=tmp_path / "run", resume=True, **settings)
    assert_same_run(tmp_path / "run", tmp_path / "unbroken", tolerance=0)
    assert signal.getsignal(number) == handler
    assert not (tmp_path / "run/checkpoint.h5").exists()


@pytest.mark.mpi
def test_a_signal_to_one_rank_stops_them_all(mpi_tmp_path):
    with pytest.raises(parsat.Stopped):
        Relaxation().run(1, dt=0.125, output=mpi_tmp_path, callback=signal_at(3 if WORLD.rank == 1 else -1))
    np.testing.assert_allclose(np.asarray(parsat.load(mpi_tmp_path).checkpoint), target((5, 7)) * (1 - 1.125**-3))


def test_sigusr1_outside_a_run_or_in_its_last_step_stops_the_next_run():
    simulation = Relaxation()
    simulation.run(1, dt=1, callback=signal_at(1))
    for now in (2, 3):
        with pytest.raises(parsat.Stopped):
            simulation.run(9, dt=1)
        assert simulation.time == now
        signal.raise_signal(signal.SIGUSR1)
    with pytest.raises(parsat.Stopped):
        simulation.run(9, dt=1)
    simulation.run(9, dt=1)


def test_a_second_ctrl_c_does_not_wait():
    with pytest.raises(KeyboardInterrupt):
        Relaxation().run(9, dt=1, callback=lambda _: [signal.raise_signal(signal.SIGINT) for _ in range(2)])


def test_a_run_works_outside_the_main_thread():
    simulation = Relaxation()
    thread = threading.Thread(target=simulation.run, args=(1,))
    thread.start()
    thread.join()
    assert simulation.time == 1


@pytest.fixture
def tick(monkeypatch):
    """A callback that makes each step take 100 s on the clock."""
    offset, monotonic = [0.0], time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: monotonic() + sum(offset))
    return lambda _: offset.append(100.0)


def test_the_run_stops_before_a_step_would_overrun_its_wall_time(tmp_path, tick):
    simulation = Relaxation()
    with pytest.raises(parsat.Stopped):
        simulation.run(9, dt=1, output=tmp_path, wall_time="7:30", callback=tick)
    assert (simulation.time, parsat.load(tmp_path).checkpoint.time) == (4, 4)


def test_every_job_gets_on_however_short_its_wall_time(tmp_path):
    for _ in range(2):
        with pytest.raises(parsat.Stopped):
            Relaxation().run(3, dt=1, output=tmp_path, resume=True, wall_time=1e-9)
    Relaxation().run(3, dt=1, output=tmp_path, resume=True, wall_time=1e-9)
    assert parsat.load(tmp_path).times.tolist() == [0, 3]


def test_the_run_stops_before_the_slurm_job_ends(tmp_path, tick, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_END_TIME", str(round(time.time() + 480)))
    with pytest.raises(parsat.Stopped):
        Relaxation().run(9, dt=1, output=tmp_path, callback=tick)
    assert (parsat.load(tmp_path).checkpoint.time, parsat.load(tmp_path).reason) == (4, "the SLURM job's time limit")
    monkeypatch.setenv("SLURM_JOB_END_TIME", "1000")  # Long past, so the limit must have been raised.
    Relaxation().run(9, dt=1, output=tmp_path, resume=True, callback=tick)


def test_checkpoints_come_by_the_clock_and_are_not_frames(tmp_path, tick):
    seen = []

    def look(simulation):
        tick(simulation)
        seen.append(getattr(parsat.load(tmp_path).checkpoint, "time", None))

    Relaxation().run(8, dt=1, output=tmp_path, checkpoint_every=290, callback=look)
    assert seen == [None, None, None, 3, 3, 3, 6, None]
    assert parsat.load(tmp_path).times.tolist() == [0, 8]


def test_a_finished_run_is_extended_and_otherwise_left_alone(tmp_path):
    Relaxation().run(0.25, every=0.1, output=tmp_path, resume=True)
    frames = contents(tmp_path / "frames")
    for until in (0.25, 0.1):
        simulation = Relaxation()
        simulation.run(until, every=0.1, output=tmp_path, resume=True)
        assert (simulation.time, contents(tmp_path / "frames")) == (0.25, frames)
    Relaxation().run(0.4, dt=0.01, every=0.1, output=tmp_path, resume=True)
    run = parsat.load(tmp_path)
    assert (run.times.tolist(), run.settings["dt"]) == ([0, 0.1, 0.2, 0.25, 0.3, 0.4], 0.01)
    assert (np.diff(run.diagnostics["time"]) > 0).all()


def test_a_checkpoint_at_the_final_time_becomes_the_last_frame(tmp_path):
    with pytest.raises(parsat.Stopped):
        Relaxation().run(9, dt=1, output=tmp_path, callback=signal_at(2))
    Relaxation().run(2, dt=1, output=tmp_path, resume=True)
    run = parsat.load(tmp_path)
    assert (run.times.tolist(), run.diagnostics["time"].tolist(), run.status) == ([0, 2], [0, 1, 2], "finished")


class Failing(Relaxation):
    error = parsat.SolverError

    def step_to(self, time):
        if time < 3 or self.error is Collapse:
            super().step_to(time)
        if time >= 3:
            raise self.error("No luck.")


def test_a_failed_solve_keeps_the_last_good_state(tmp_path):
    with pytest.raises(parsat.SolverError, match="No luck"):
        Failing().run(4, dt=1, output=tmp_path / "run")
    run = parsat.load(tmp_path / "run")
    assert (run.status, run.reason, run.checkpoint.time) == ("failed", "No luck.", 2)
    for name in ("run", "unbroken"):
        Relaxation().run(4, dt=1, output=tmp_path / name, resume=True)
    assert_same_run(tmp_path / "run", tmp_path / "unbroken")


def test_a_collapsed_state_is_the_last_frame(tmp_path):
    simulation = Failing()
    simulation.error = Collapse
    with pytest.raises(Collapse):
        simulation.run(9, dt=1, output=tmp_path)
    run = parsat.load(tmp_path)
    assert (run.status, run.times.tolist(), run.diagnostics["time"].tolist()) == ("collapsed", [0, 3], [0, 1, 2, 3])


def test_a_callbacks_error_comes_through_and_frees_the_folder(tmp_path):
    with pytest.raises(ZeroDivisionError):
        Relaxation().run(4, dt=1, every=1, output=tmp_path, callback=lambda simulation: 1 / (simulation.time - 3))
    assert not (tmp_path / ".parsat-claim").exists()
    assert (tmp_path / "series.xdmf").read_text().count("<Time") == 4


def test_steady_state_ends_with_the_settled_state(tmp_path):
    Relaxation().steady_state(output=tmp_path / "unbroken", every=5)
    run = parsat.load(tmp_path / "unbroken")
    assert (run.status, run.times[:3].tolist()) == ("settled", [0, 5, 10])
    np.testing.assert_allclose(np.asarray(run[-1]), target((5, 7)), rtol=1e-8)
    with pytest.raises(parsat.Stopped):
        Relaxation().steady_state(output=tmp_path / "run", every=5, callback=signal_at(9))
    for _ in range(2):
        Relaxation().steady_state(output=tmp_path / "run", every=5, resume=True)
        assert_same_run(tmp_path / "run", tmp_path / "unbroken", tolerance=0)


@pytest.mark.parametrize("limit", ["until", "max_steps"])
def test_steady_state_says_when_the_state_does_not_settle(tmp_path, limit):
    simulation = Relaxation()
    with pytest.raises(parsat.SolverError, match=f"has not settled.*raise {limit}"):
        simulation.steady_state(output=tmp_path, **{limit: 3})
    assert (parsat.load(tmp_path).status, parsat.load(tmp_path).times[-1]) == ("unsettled", simulation.time)


def test_a_log_gets_a_few_plain_lines_and_the_report(tick, capsys):
    Relaxation().run(30, dt=1, callback=tick)
    out, err = capsys.readouterr()
    first, *lines, last, work, shares = out.splitlines()
    assert first == "Running from t = 0 to 30 with dt = 1: 7 x 5 cells on 1 rank."
    assert 5 < len(lines) < 20
    for line in lines:
        now, left = re.fullmatch(
            r"t = (\d+) of 30 \(\d+%\), step \1, dt 1, energy \S+, about (\d+) min left", line
        ).groups()
        assert int(left) == pytest.approx((30 - int(now)) * 100 / 60, abs=1)
    assert (last, shares, err) == ("Finished at t = 30.", "  Time: other 100%", "")
    assert re.fullmatch(r"  30 steps in 50 min \(.* ms each\), 30 Newton iterations", work)


def test_a_terminal_gets_a_bar_and_quiet_gets_nothing(tick, capsys, monkeypatch):
    monkeypatch.delenv("PARSAT_PROGRESS", raising=False)
    monkeypatch.setattr(progress.sys.stdout, "isatty", lambda: True)
    monkeypatch.setattr(progress.launcher, "alone", lambda: True)
    Relaxation().run(4, dt=1, callback=tick)
    out = capsys.readouterr().out
    assert re.search(r"\r 75%\|.*\| t = 3 .* left", out)
    assert "step 3" not in out
    Relaxation().run(4, dt=1, callback=tick, quiet=True)
    assert capsys.readouterr() == ("", "")


def test_a_closed_log_does_not_end_the_run(monkeypatch):
    reading, writing = os.pipe()
    os.close(reading)
    log = os.fdopen(writing, "w")
    monkeypatch.setattr(progress.sys, "stdout", log)
    simulation = Relaxation()
    simulation.run(1)
    assert simulation.time == 1
    with pytest.raises(BrokenPipeError):
        log.close()


def test_memory_does_not_grow_with_the_steps(tmp_path):
    used = {}

    def measure(simulation):
        if simulation.steps == 1020:
            tracemalloc.start()
        if simulation.steps in (1030, 3078):  # At the same point between two flushes of the rows.
            used[simulation.steps] = tracemalloc.get_traced_memory()[0]

    try:
        Relaxation().run(3100, dt=1, output=tmp_path, callback=measure, quiet=True)
    finally:
        tracemalloc.stop()
    assert used[3078] - used[1030] < 16 * (3078 - 1030)
    assert parsat.load(tmp_path).diagnostics["time"].tolist() == list(range(3101))
