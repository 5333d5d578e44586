"""`info`, `plot` and `movie` work on any run's folder, on a machine that cannot solve."""

import math
import os
import subprocess

import numpy as np
import pytest
from PIL import Image
from support import launch
from support.runs import write_run

from parsat import InputError


@pytest.fixture
def laptop(tmp_path):
    """Variables under which the solver's libraries cannot be imported, with an ASCII terminal."""
    (tmp_path / "absent").mkdir()
    for name in ("mpi4py", "mpi4py_fft", "petsc4py", "numba"):
        (tmp_path / "absent" / f"{name}.py").write_text(f'raise ModuleNotFoundError("No module named {name!r}")')
    return {"PYTHONPATH": tmp_path / "absent", "PYTHONIOENCODING": "ascii"}


@pytest.fixture
def run(tmp_path):
    fields = {"u": [[1, 3], [2, 2], [2, 2.004]]}
    return write_run(tmp_path / "my résultats", [1, 2, 4], fields, {"x": (0, 1)}, status="stopped", energy=[5, 3, 3.5])


def test_info_reports_what_the_diagnostics_hold(command, run):
    text = command("info", run.folder / "series.h5")
    facts = ["stopped", "3, from t = 1 to 4", "2 cells on [0, 1]", "2, of length 1 to 2", "largest rise 5.0e-01"]
    facts += ["u: 2 to 2.002; relative drift 1.0e-03", "smallest 1, largest total 3"]
    assert [fact for fact in facts if fact not in text] == []


def test_a_run_with_no_frame_yet_is_described_but_not_drawn(command, run):
    for frame in list(run):
        frame.path.unlink()
    assert "none yet" in command("info", run.folder)
    for name in ("plot", "movie"):
        with pytest.raises(InputError, match="no frame yet"):
            command(name, run.folder)


def test_plot_takes_a_time_a_point_and_a_format(command, tmp_path):
    write_run("cube", [0.5], {"u": np.ones((1, 2, 2, 2))}, dict.fromkeys("xyz", (0, 4)), bound=math.inf)
    paths = command(
        "plot", "cube", "--time", "1/2", "--through", 3, 1, 3, "--format", "svg", "--zoom", "--output", "out"
    ).split()
    assert paths == ["out/state-t0.5.svg", "out/diagnostics.svg"]
    assert all(place in (tmp_path / paths[0]).read_text() for place in ("x = 3", "y = 1", "z = 3"))


def test_results_need_neither_petsc_nor_mpi(run, laptop, tmp_path):
    def parsat(*arguments, status=0):
        return launch.run(launch.parsat(*arguments), cwd=tmp_path, env=laptop, status=status)

    assert "my r\\xe9sultats" in parsat("info", run.folder).stdout
    parsat("plot", run.folder)
    parsat("movie", run.folder)
    for name, frames in {"state.png": 1, "evolution.png": 1, "diagnostics.png": 1, "movie.gif": 3}.items():
        with Image.open(run.folder / name) as image:
            assert image.n_frames == frames
    parsat("example", "adhesion")
    (message,) = parsat("run", "adhesion.toml", status=1).stderr.splitlines()
    assert "parsat doctor" in message
    (message,) = parsat("plot", "adhesion", status=2).stderr.splitlines()
    assert "holds no run" in message


def test_a_closed_pipe_is_no_cause_for_a_traceback():
    reader, writer = os.pipe()
    os.close(reader)
    result = subprocess.run(launch.parsat("example"), stdout=writer, stderr=subprocess.PIPE, timeout=60, check=False)
    os.close(writer)
    assert (result.returncode, result.stderr) == (1, b"")
