"""The bar on a real terminal, and the estimate of the time left."""

import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from parsat import Grid, Model, Simulation
from parsat.timeloop import progress as module
from parsat.timeloop.progress import Progress


@pytest.mark.skipif(not Path("/dev/pts/ptmx").exists(), reason="this system has no terminals")
def test_the_bar_shows_on_a_terminal_that_reports_no_size(monkeypatch):
    screen, terminal = os.openpty()
    monkeypatch.setenv("PARSAT_PROGRESS", "bar")
    with os.fdopen(screen, "rb", 0) as shown, os.fdopen(terminal, "w") as stream, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        progress = Progress(shown=True)
        progress.begin(0, 0, 1)
        progress.end()
        print("end", file=stream, flush=True)
        assert b"0%|" in shown.read(4096)


def test_tiny_first_steps_do_not_promise_hours(monkeypatch, capsys):
    monkeypatch.setenv("PARSAT_PROGRESS", "lines")
    now, steps = 0, 0
    monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: steps / 10))
    progress = Progress(shown=True)
    progress.begin(0, 0, 3)
    while now < 3:
        dt = min(1e-6 * 1.05**steps, 0.01)
        now, steps = now + dt, steps + 1
        progress.update({"time": now, "dt": dt, "energy": 0}, steps, 0)
    outlooks = [line.rpartition(", ")[2] for line in capsys.readouterr().out.splitlines()]
    assert outlooks[:3] == ["steps still growing"] * 3
    assert outlooks[3].endswith(" s left")


def test_a_lacking_guarantee_is_named_once_unless_the_run_is_quiet(capfd):
    simulation = Simulation(Model(source="k", parameters={"k": 1}), Grid(x=(0, 1), cells=8), 1)
    simulation.run(1, dt=1, quiet=True)
    assert capfd.readouterr().out == ""
    simulation.run(2, dt=1)
    simulation.run(3, dt=1)
    assert capfd.readouterr().out.count("guaranteed: there is a source") == 1
