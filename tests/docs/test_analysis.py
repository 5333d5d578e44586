"""docs/analysis.md runs, and prints what it shows."""

import csv
import inspect
import shlex
from pathlib import Path

import numpy as np
import pytest
from support.pages import blocks, read

import parsat
from parsat.cli import execute

PAGE = "docs/analysis.md"


@pytest.fixture(autouse=True)
def _case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sticky.toml").write_text(blocks(PAGE, "toml")[0])


def rows(path):
    with Path(path).open() as file:
        return list(csv.DictReader(file))


def test_the_python_runs_from_top_to_bottom():
    names = {}
    exec("".join(blocks(PAGE, "python")), names)
    for name in (name for name in dir(names["flat"]) if name[0] != "_"):
        assert f"`{name}" in read(PAGE)
    assert list(inspect.signature(names["flat"].switch).parameters) == ["point", "to", "output", "step", "overwrite"]


def test_the_command_prints_stores_and_draws_the_branches(capsys):
    line, *expected = blocks(PAGE, "text")[1].splitlines()
    execute(line.split()[2:])
    assert capsys.readouterr().out.splitlines() == expected
    assert Path(expected[-1]).stat().st_size > 10_000

    (fold,) = (row for row in rows("sticky-branch/switch-1/branch.csv") if row["kind"])
    again = parsat.read_case("sticky.toml", ["initial.from=sticky-branch/switch-1", f"initial.frame={fold['frame']}"],
                             rho=None, a=float(fold["a"])).simulation()  # fmt: skip
    assert again.gather().max() == float(fold["max_total"])
    assert again.energy() == pytest.approx(float(fold["energy"]))
    assert abs(again.stability(1)[0]) < 1e-5

    with pytest.raises(parsat.InputError, match="already holds results"):
        execute(line.split()[2:])
    with pytest.raises(parsat.InputError, match="cannot be resumed"):
        parsat.read_case("sticky.toml").run(output="sticky-branch", resume=True)


def test_the_sweep_has_clusters_where_a_wave_grows():
    execute([*shlex.split(blocks(PAGE, "sh")[0])[1:], "--jobs", "1", "--no-plot"])
    model, table = parsat.read_case("sticky.toml").model, rows("phases/table.csv")
    growth = [parsat.dispersion(model.with_parameters(a=row["a"]), float(row["mean"]), [np.pi]) for row in table]
    clustered = [float(row["max_total"]) > 1.1 * float(row["mean"]) for row in table]
    assert clustered == [rate.real.item() > 0 for rate in growth]
    assert 3 < sum(clustered) < len(table) - 3
