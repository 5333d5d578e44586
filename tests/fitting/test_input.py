"""How `fit` reads its table and its arguments, and what it refuses before anything is solved."""

import numpy as np
import pandas as pd
import pytest
from support import ripple

import parsat
from parsat import Grid, InputError, Model, Simulation
from parsat.fitting.joined import Joined
from parsat.fitting.observations import Observations

DATA = ripple.table()
MEASURES = {"mass": "integral(rho)", "area": "integral(rho > 1)", "count": "1 + clusters(rho, 1)"}
MEASURES |= {"left": "integral(rho * (x < D))"}
SERIES = pd.DataFrame({"t": [0.2, 0.4, 0.6, 0.8]})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": DATA.assign(x=DATA.x * 1000)}, "x = 31.25 lies outside the box, from 0 to 1"),
        ({"data": DATA.assign(x=DATA.x / 100)}, "x = 0.0003125 lies outside the mask"),
        ({"data": DATA.assign(t=DATA.t - 1)}, "t = -0.75 lies before the initial data"),
        ({"data": DATA.rename(columns={"rho": "rh0"})}, "'rh0' is no coordinate.* Did you mean 'rho'"),
        ({"data": DATA.assign(well=DATA.t > 0.3)}, "'well' is no coordinate.*give it as by"),
        ({"data": DATA.assign(**{"rho (sd)": DATA.x})}, "both give rho"),
        ({"data": DATA.drop(columns="t")}, "no column of times"),
        ({"data": DATA.drop(columns="x")}, "no column x for their places"),
        ({"data": DATA.assign(y=0.5)}, "gives y, but the grid has only x"),
        ({"data": DATA.assign(x=DATA.x.where(DATA.index > 0))}, "a value of rho has no x"),
        ({"data": DATA.assign(t=DATA.t.where(DATA.index > 0))}, "a value of t is missing"),
        ({"data": DATA.assign(rho=np.inf)}, "is infinite"),
        ({"data": DATA.assign(rho=np.nan)}, "no values to fit"),
        ({"data": DATA.assign(mass=1.0)}, "mass at several places"),
        ({"data": SERIES.assign(distance=0.5, mass=1.0)}, "'distance' reads as a coordinate"),
        ({"data": DATA[3:5]}, "2 value.s. of rho .* at least 3"),
        ({"data": {"t": [1]}}, "must be a DataFrame, or a file"),
        ({"data": "absent.csv"}, "No such file"),
        ({"data": SERIES.assign(area=0.5)}, "area = .* changes in steps"),
        ({"data": SERIES.assign(count=2.0)}, "count = .* changes in steps"),
        ({"data": SERIES.assign(left=0.1)}, "left = .* changes in steps"),
        ({"data": DATA[DATA.t == 1], "from_first": True}, "only the time t = 1"),
        ({"data": SERIES.assign(mass=1.5), "from_first": True}, "first time, which has no value of rho"),
        ({"data": DATA.assign(well=DATA.t.where(DATA.t < 1)), "by": "well"}, "a value of well is missing"),
        ({"data": DATA.assign(well=DATA.index > 0), "by": "well", "each": ["D", "growth"]}, "1 value.* for well = 0"),
        ({"by": "well"}, "no column 'well'"),
        ({"each": "D"}, "Name the column"),
        ({"each": "height"}, "not varied"),
        ({"vary": ["d"]}, "no parameter 'd'. Did you mean 'D'"),
        ({"vary": {"D": (1, 2)}}, "0.05, which is outside its range"),
        ({"vary": {"D": (2, 0)}}, "a low end and then a higher one"),
        ({"vary": {"D": 0.3}}, "a low end and then a higher one"),
        ({"noise": "gauss"}, "no noise 'gauss'"),
        ({"noise": "poisson"}, "needs counts"),
        ({"noise": "relative", "data": DATA.assign(rho=DATA.rho - 1)}, "needs values above 0"),
        ({"from_first": "no"}, "True or False"),
        ({"jobs": 0}, "whole number"),
        ({"dt": 0.1, "tolerance": 1e-3}, "Leave one of them out"),
        ({"case": Model()}, "a case file or a Simulation"),
    ],
)
def test_bad_input_is_refused_before_a_step(changes, message, monkeypatch):
    monkeypatch.setattr("parsat.fitting.study.predict", lambda *_: pytest.fail("It began to solve."))
    simulation = ripple.simulation(grid={"cells": 64, "mask": "x > 0.02"}, measures=MEASURES)
    with pytest.raises(InputError, match=message):
        parsat.fit(**{"case": simulation, "data": DATA, "vary": ["D", "growth"]} | changes)


def test_a_case_limits_the_times_and_keeps_its_grid(tmp_path):
    (path := tmp_path / "case.toml").write_text(ripple.CASE.replace("x = [0, 1]", 'x = [0, "2 * height"]'))
    with pytest.raises(InputError, match="t = 2 lies after the end of the run, until = 1"):
        parsat.fit(path, DATA.assign(t=2 * DATA.t), "D")
    with pytest.raises(InputError, match=r"grid\.x depends on height"):
        parsat.fit(path, DATA, "height")


def test_a_file_is_read_with_the_selectors_and_the_leniency_of_all_data(tmp_path):
    rows = ["Scratch assay", "plate;Stunden;x (mm);Zellen;Replicate", "1;0,5;0,25;1,5;1", "1;0,5;0,25;NA;2"]
    (tmp_path / "a.csv").write_text("\r\n".join([*rows, "2;0,5;0,25;9,5;1", "1;0,25;0,75;2,5;2"]), "utf-16")
    seen = Observations(f"{tmp_path}/a.csv:t=Stunden,plate=1,Zellen", ripple.simulation()._setup(), 1, None, False)
    (only,) = seen.experiments
    assert (seen.names, only.times.tolist(), only.places.tolist()) == (["rho"], [0.25, 0.5], [[0.75], [0.25]])
    assert only.values.tolist() == [2.5, 1.5]


def test_flip_mirrors_y_and_what_is_left_out_or_raised_is_told(tmp_path):
    (tmp_path / "a.csv").write_text("t,x,y,a,dose\n0,0.5,1.5,-1,3\n1,0.5,1.25,2,3\n")
    setup = Simulation(Model(["a", "b"]), Grid(x=(0, 1), y=(1, 2), cells=2), 1)._setup()
    seen = Observations(f"{tmp_path}/a.csv:flip", setup, 1, None, True)
    assert seen.experiments[0].places.tolist() == [[0.5, 1.75]]
    for notice, words in zip(seen.notices, ["'dose' is the same", "of a are negative", "has no b"], strict=True):
        assert words in notice


def test_first_rows_are_joined_by_straight_lines_and_level_beyond_the_ends():
    line = Joined(np.array([[3.0], [1], [1]]), np.array([8.0, 1, 3]), 0)
    assert line(np.array([0, 1.5, 9])).tolist() == [2, 3.5, 8]
    lattice = np.array([(x, y) for x in (0.0, 1, 3) for y in (2.0, 0, 1)])
    for places in (lattice, np.delete(lattice, 5, axis=0)):
        plane = Joined(places, places @ [1, 10], 0)
        assert plane(np.array([0.5, 2, -1, 7]), np.array([0.2, 1.5, 1, 7])) == pytest.approx([2.5, 17, 10, 23])


@pytest.mark.parametrize("name", ["position", "radius"])
def test_a_measure_with_the_name_of_a_coordinate_is_fitted(name):
    setup = ripple.simulation(measures={name: "front(rho, 1)", "mass": "integral(rho)"})._setup()
    seen = Observations(SERIES.assign(**{name: 0.5}, mass=1.0), setup, 1, None, False)
    assert (sorted(seen.names), sorted(seen.values)) == (["mass", name], [0.5] * 4 + [1] * 4)


def test_labels_that_look_alike_are_one_experiment_or_are_pointed_out():
    wells = np.resize(["caf\u00e9", "cafe\u0301", "left", "Left."], len(DATA))
    seen = Observations(DATA.assign(well=wells), ripple.simulation()._setup(), 1, "well", False)
    assert [each.label for each in seen.experiments] == ["caf\u00e9", "left", "Left."]
    assert seen.notices == ["'left' and 'Left.' count as two experiments. If they are one, spell them alike."]
