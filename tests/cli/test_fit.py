"""`parsat fit` stores what it found, and a case that gives it again."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ripple

import parsat
from parsat import InputError
from parsat.case.writer import toml

LINE = ["fit", "in/case.toml", "in/seen.csv", "--jobs", "1", "--no-plot"]


@pytest.fixture(autouse=True)
def _inputs(command):
    Path("in").mkdir()
    Path("in/case.toml").write_text(ripple.CASE + 'output = "precious"\n')
    ripple.table().to_csv("in/seen.csv")


def test_each_experiment_gets_a_case_that_runs_to_its_fitted_values(command):
    np.save("in/food.npy", np.ones(16))
    text = ripple.CASE.replace('"growth * rho"', '"growth * food * rho"\ndata = { food = "food.npy" }')
    Path("in/case.toml").write_text(text.replace('[initial]\nrho = "1 + height * cos(pi * x)"', "") + 'output = "own"')
    wells = {"=1+1": 0.1, "../b": 0.2}
    tables = [ripple.table(0.01, times=(0.25, 0.5, 1), D=D).assign(well=well) for well, D in wells.items()]
    pd.concat(tables).to_csv("in/seen.csv", index=False)
    printed = command(*LINE, "--vary", "D=0:1", "growth", "--from-first", "--by", "well", "--each", "D")

    folder = Path("case-fit")
    values, rows, profiles = (pd.read_csv(folder / f"{name}.csv") for name in ("values", "residuals", "profiles"))
    assert (folder / "report.txt").read_text() in printed
    assert values.well.tolist()[:2] == ["'=1+1", "../b"]
    assert values.best.tolist() == pytest.approx([0.1, 0.2, 0.4], rel=0.1)
    assert {*values.low, *values.best, *values.high} <= {*profiles.value}
    for name, well in {"best-_1+1.toml": "'=1+1", "best-.._b.toml": "../b"}.items():
        simulation = parsat.read_case(folder / name).run(quiet=True)
        assert simulation.gather()[0] == pytest.approx(rows.fit[(rows.well == well) & (rows.t == 1)], rel=1e-3)
    assert not Path("own").exists()

    ripple.table(times=(0, 1)).to_csv("in/seen.csv")
    command(*LINE, "--vary", "D", "--from-first", "--overwrite")
    assert sorted(path.name for path in folder.glob("best*")) == ["best.initial.npz", "best.toml"]


def test_nothing_is_replaced_unasked(command):
    command(*LINE, "--vary", "D,growth")
    before = {path: path.read_bytes() for path in Path("case-fit").iterdir()}
    with pytest.raises(InputError, match="already holds results"):
        command(*LINE, "--vary", "D")
    with pytest.raises(InputError, match="which the fit reads"):
        command("fit", "case-fit/best.toml", "in/seen.csv", "--vary", "D", "--output", "case-fit", "--overwrite")
    with pytest.raises(InputError, match="no parameter"):
        command(*LINE, "--vary", "nothing", "--overwrite")
    assert {path: path.read_bytes() for path in Path("case-fit").iterdir()} == before
    Path("in/best-guess.toml").write_text(ripple.CASE)
    with pytest.raises(InputError, match="not written by a fit"):
        command(*LINE, "--vary", "D", "--output", "in", "--overwrite")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--vary D=0.3", "add --set D=VALUE"),
        ("--vary D=a:1", "range of D"),
        ("--vary D D=0:1", "named twice"),
        ("--vary D --output in/seen.csv/x", "must name a folder"),
    ],
)
def test_mistakes_are_named_and_leave_no_folder(command, words, message):
    with pytest.raises(InputError, match=message):
        command(*LINE, *words.split())
    assert not Path("case-fit").exists()


VALUES = st.recursive(
    st.text() | st.booleans() | st.integers(-9, 9) | st.floats(allow_nan=False) | st.times(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
)


@given(st.dictionaries(st.text(), st.dictionaries(st.text(), VALUES, min_size=1, max_size=3), max_size=3))
def test_any_tables_are_written_as_they_will_be_read(tables):
    assert tomllib.loads(toml(tables)) == tables
