"""`parsat sweep`, on a case whose answer is known: a constant source k takes the density from 1 to 1 + k t."""

import csv
import os
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from support import launch
from support.runs import contents, write_run

import parsat
from parsat import InputError
from parsat.plot.sheet import Tile, sheet
from parsat.runtime.parallel import MPI
from parsat.storage.spreadsheet import write_csv
from parsat.sweep import groups
from parsat.sweep.plan import Sweep
from parsat.sweep.table import check_table

CASE = "[model]\nsource = 'k'\nparameters = {k = 0}\n[grid]\nx = [0, 2]\ncells = 8\n[initial]\nrho = 1\n"
CASE += "[run]\nuntil = 1\ndt = 0.5\n"


@pytest.fixture
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("grow.toml").write_text(CASE)
    return Path("grow.toml")


def table(folder="grow-sweep"):
    with Path(folder, "table.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def test_every_combination_gets_a_row_and_a_failure_ends_no_other(case):
    command = launch.parsat("sweep", case, "--vary", "k=1/2,@no,3", "--vary", "rho=1,max(x, 4)", "--jobs", 2)
    result = launch.run(command, status=1)
    assert "[6 of 6]" in result.stdout
    assert "2 of 6 runs" in result.stderr
    rows = table()
    assert [(row["k"], row["rho"], row["status"]) for row in rows] == [
        (k, rho, "failed" if "no" in k else "finished") for k in ("0.5", "'@no", "3") for rho in ("1", "max(x, 4)")
    ]
    for row, final in zip(rows[:2] + rows[4:], (1.5, 4.5, 4, 7), strict=True):
        measured = [float(row[name]) for name in ("time", "steps", "mass_rho", "min", "max_total")]
        assert measured == pytest.approx([1, 2, 2 * final, final, final])
        assert np.asarray(parsat.load(Path("grow-sweep", row["folder"]))[-1]) == pytest.approx(final)
    assert (rows[2]["energy"], "parameters.k" in rows[2]["message"]) == ("", True)
    assert Path("grow-sweep/states.png").stat().st_size


@pytest.mark.slow
def test_a_sweep_outlives_a_killed_process_stops_on_ctrl_c_and_goes_on_in_groups_of_ranks(case):
    def running(name):
        claim, deadline = Path("grow-sweep", name, ".parsat-claim"), time.monotonic() + 100
        while not Path("grow-sweep", name, "frames/000000.h5").exists():
            assert job.poll() is None
            assert time.monotonic() < deadline
            time.sleep(0.02)
        return int(claim.read_text().split()[1])

    command = launch.parsat("sweep", case, "--vary", "k=1,2,3", "--no-plot")
    job = launch.start([*command, "--jobs", 1, "--dt", 1e-6])
    try:
        os.kill(running("k=1"), signal.SIGKILL)
        running("k=2")
    finally:
        os.killpg(job.pid, signal.SIGINT)
        result = launch.finish(job)
    assert (result.returncode, result.stderr) == (75, "")
    assert [row["status"] for row in table()] == ["failed", "stopped", "waiting"]
    before = int(table()[1]["steps"])

    assert "2 at a time" in launch.run([*command, "--group", 2], 4).stdout
    assert [float(row["mass_rho"]) for row in table()] == pytest.approx([4, 6, 8])
    assert [int(row["steps"]) for row in table()] == [2, before + 2, 2]
    assert sorted(path.name for path in Path("grow-sweep").iterdir()) == ["k=1", "k=2", "k=3", "table.csv"]


def one_run(case, *overrides, **changes):
    sweep = Sweep(case, [("k", ["2"])], list(overrides), changes)
    sweep.folder.mkdir(exist_ok=True)
    return sweep.carry_out(0, MPI.COMM_SELF)


def test_stored_runs_are_kept_and_never_passed_off_as_another_cases(case):
    first, stored = one_run(case), contents("grow-sweep/k=2/frames")
    assert one_run(case) == first
    for change, message in [("rho=5", "other initial data"), ("dt=0.25", "another dt"), ("until=0.5", "beyond until")]:
        stale = one_run(case, change)
        assert (stale.status, stale.measured, message in stale.message) == ("failed", {}, True)
    assert one_run(case, "rho=5", "until=2").status == "failed"
    for other in (one_run(case, "cells=4"), one_run(case, "source=-k * 9", **{"run.overwrite": True})):
        assert (other.status, other.measured) == ("failed", {})
    assert contents("grow-sweep/k=2/frames") == stored
    assert one_run(case, "rho=5", **{"run.overwrite": True}).measured["min"] == pytest.approx(7)
    assert "cannot be resumed" in Path("grow-sweep/k=2/log.txt").read_text()


def test_a_collapsed_run_is_not_taken_any_further(case):
    keys = ["source=0", "entropy=rho * log(rho)", "interaction=k * log(r)", "y=[0, 2]", "cells=16", "dt=auto"]
    keys += ["rho=10 * exp(-4 * ((x - 1)^2 + (y - 1)^2))", "tolerance=1e-2"]
    first = one_run(case, *keys)
    assert first.status == "collapsed"
    again = one_run(case, *keys)
    assert (again.status, again.measured) == (first.status, first.measured)


@pytest.mark.mpi
def test_each_run_is_taken_by_one_group(mpi_tmp_path):
    world, told = MPI.COMM_WORLD, []
    if world.rank == 0:
        (mpi_tmp_path / "grow.toml").write_text(CASE)
    world.Barrier()
    sweep = Sweep(mpi_tmp_path / "grow.toml", [("k", ["1", "?", "2", "3"])], [], {"run.output": mpi_tmp_path})
    outcomes = groups.outcomes(sweep, 2 - world.size % 2, lambda index, _: told.append(index))
    assert sorted(world.allreduce(told)) == [0, 1, 2, 3]
    assert [outcomes[index].measured.get("min") for index in range(4)] == pytest.approx([2, None, 3, 4])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--vary kk=1,2", "Did you mean 'k'"),
        ("--vary k=1,", "NAME=A,B,C"),
        ("--vary k=0,1,0,2", "Decimals take a point"),
        ("--vary k=0:1:5", "parameters.k"),
        ("--vary k=1 --vary parameters.k=2", "given twice"),
        ("--vary cells=4,8 --cells 16", "given twice"),
        ("--vary k=1,2 --set k=3", "--set gives it"),
        ("--vary cells=4,8 --set grid.cells=16", "--set gives it"),
        ("--vary output=a,b", "as a flag"),
        ("--vary k=1 -n 2", "Did you mean --jobs"),
        ("--vary k=1,2 --set k=1,2", "parsat sweep"),
    ],
)
def test_a_slip_is_refused_before_any_run(command, case, line, message):
    with pytest.raises(InputError, match=message):
        command("sweep", case, "--dry-run", *line.split())
    assert list(Path().iterdir()) == [case]


def test_the_users_own_table_is_not_replaced(case):
    Path("table.csv").write_text("day,cells\n1,20\n")
    with pytest.raises(InputError, match="not the table of a sweep"):
        check_table(Sweep(case, [("k", ["1"])], [], {"run.output": "."}))


@given(st.lists(st.text("=+-@;,\t\r\n \"'a1"), min_size=1, max_size=3), st.floats(allow_nan=False))
def test_no_cell_can_be_taken_for_a_formula(tmp_path_factory, texts, number):
    path = tmp_path_factory.getbasetemp() / "cells.csv"
    write_csv(path, ["=name"], [[*texts, number]])
    (name,), (*cells, last) = csv.reader(path.read_text().splitlines())
    assert float(last) == number
    assert not any(cell.lstrip().startswith(tuple("=+-@")) or ";" in cell for cell in (name, *cells))


def test_the_sheet_has_the_first_parameter_across_and_the_second_up(tmp_path):
    full, empty = (
        write_run(tmp_path / name, [0], {"a": np.full((1, 4, 4), value)}, {"x": (0, 1), "y": (0, 1)}).folder
        for name, value in (("full", 1), ("empty", 0))
    )
    tiles = [Tile(full if (p, q) == (2, 0) else empty, "") for p in range(3) for q in range(2)]
    with Image.open(sheet(tmp_path / "sheet.png", {"p": "123", "q": "12"}, tiles)) as image:
        blue = (np.asarray(image) == (0, 0x72, 0xB2)).all(axis=2)
    row, column = np.median(np.argwhere(blue), axis=0) / blue.shape
    assert row > 0.55
    assert column > 0.7
