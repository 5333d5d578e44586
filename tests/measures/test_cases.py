"""Named measures, from a case file to plots, exports and sweeps."""

import csv
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy.io import loadmat
from support import launch
from support.pages import blocks

import parsat
from parsat import InputError
from parsat.cli import execute
from parsat.plot.figures import measure_charts
from parsat.plot.phases import phases
from parsat.runtime.parallel import MPI
from parsat.sweep.plan import Sweep
from parsat.sweep.table import write_table

CASE = "[model]\nsource = 'k'\nparameters = {k = 1}\n[grid]\nx = [0, 2]\ncells = 8\n[initial]\nrho = '2 - x'\n"
CASE += "[run]\nuntil = 1\ndt = 0.5\nevery = 0.5\n[measures]\nedge = 'front(rho, 1.5)'\n"


@pytest.fixture
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("grow.toml").write_text(CASE)
    return Path("grow.toml")


def test_measures_are_drawn_and_can_be_added_to_a_finished_run(case):
    assert execute(["run", "grow.toml"]) == 0
    assert execute(["run", "grow.toml", "--resume", "--set", "measures.low=minimum(rho)"]) == 0
    run = parsat.load("grow")
    assert (run.status, len(run), run.checkpoint) == ("finished", 3, None)
    edge, low = (chart.curves[""][1] for chart in measure_charts(run))
    np.testing.assert_allclose([edge, low], [[0.5, 1, 1.5], [0.125, 0.625, 1.125]])
    script = "import sys, parsat.plot; print(parsat.plot.plot('grow')[-1], {'mpi4py', 'petsc4py'} & set(sys.modules))"
    assert launch.run([sys.executable, "-c", script]).stdout == "grow/measures.png set()\n"


def test_measures_are_exported_in_every_format(case):
    assert execute(["run", "grow.toml", "--set", "measures.end=front(rho, 2.5)"]) == 0
    for kind in ("csv", "tiff", "npz", "mat"):
        assert execute(["export", "grow", "--format", kind, "--output", kind]) == 0
    expected = [[0.5, 1, 1.5], [np.nan, np.nan, 0.5]]
    for kind in ("csv", "tiff"):
        table = np.genfromtxt(f"{kind}/measures.csv", delimiter=",", skip_header=1)
        np.testing.assert_allclose(table.T, [[0, 0.5, 1], *expected])
        assert Path(kind, "diagnostics.csv").exists()
    with np.load("npz/run.npz") as npz:
        np.testing.assert_allclose([npz["measures/edge"], npz["measures/end"]], expected)
    mat = loadmat("mat/run.mat", simplify_cells=True)["measures"]
    np.testing.assert_allclose([mat["edge"], mat["measure_2"]], expected)


def test_a_sweep_has_a_column_for_each_measure_which_is_empty_where_there_is_no_value(case):
    sweep = Sweep(case, [("k", ["3", "0.5"])], [], {})
    sweep.folder.mkdir()
    with write_table(sweep, [sweep.carry_out(index, MPI.COMM_SELF) for index in range(2)]).open() as file:
        none, edge = (row["edge"] for row in csv.DictReader(file))
    assert (none, float(edge)) == ("", pytest.approx(1))


def test_the_phase_diagram_has_the_first_name_across_and_the_second_up(tmp_path):
    with Image.open(phases(tmp_path / "a.png", {"p": "123", "q": "12"}, {"n": [0, 0, 0, np.nan, 1, 0]})) as image:
        yellow = (np.asarray(image) == (253, 231, 36)).all(axis=2)
    row, column = np.median(np.argwhere(yellow), axis=0) / yellow.shape
    assert row > 0.55
    assert column > 0.6


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("measures.k=mean(rho)", "it is a parameter"),
        ("measures.energy=mean(rho)", "column of a sweep"),
        ("measures.a=mean(eta)", "measures.a"),
        ("measures=3", "must be a table"),
    ],
)
def test_a_bad_measure_is_refused_when_the_case_is_read(case, change, message):
    with pytest.raises(InputError, match=message):
        parsat.read_case(case, [change])


def test_the_page_runs(case):
    page, names = "docs/measures.md", {}
    Path("wave.toml").write_text(blocks(page, "toml")[0])
    for line in blocks(page, "sh")[0].splitlines():
        assert execute(shlex.split(line)[1:] + ["--jobs", "1"] * ("sweep" in line)) == 0
    exec(blocks(page, "python")[0], names)
    assert 1.7 < names["speed"][-1] < 2  # The front lags behind the speed 2 by 3 / (2 t).
    assert Path("wave-sweep/measures.png").exists()
