"""The README's example runs as it says, and is the paper's model."""

import runpy
import shlex
from pathlib import Path

import numpy as np
from support import launch
from support.pages import blocks, read

import parsat
from parsat.cli import execute


def test_the_example_runs_in_parallel_and_ends_in_a_movie(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (script,) = blocks("README.md", "python")
    Path("example.py").write_text(script, encoding="utf-8")
    _, solve, draw = (shlex.split(line, comments=True) for line in blocks("README.md", "sh")[1].splitlines())
    launch.run(solve)
    assert execute([*draw[1:], "--frames", "2"]) == 0
    assert Path("runs/example/movie.gif").exists()

    run = parsat.load("runs/example")
    paper = parsat.Simulation(*runpy.run_path(launch.ROOT / "drivers/adhesion.py")["setup"](cells=64))
    np.testing.assert_allclose(run.diagnostics["energy"][0], paper.energy(), rtol=1e-12)
    assert run.times[-1] == 45
    assert np.diff(run.diagnostics["energy"]).max() < 0
    assert run.diagnostics["max_total"].max() <= 1 + 1e-12


def test_the_make_targets_exist():
    targets = [line.split()[1] for line in blocks("README.md", "sh")[0].splitlines()]
    assert targets == ["run", "test"]
    assert all(f"\n{target}:" in read("Makefile") for target in targets)
