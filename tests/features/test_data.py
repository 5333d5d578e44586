"""Whole runs from the user's own files."""

import gc
import weakref

import numpy as np
import pytest
from PIL import Image
from support import launch

import parsat
from parsat import Grid, InputError, Model, Simulation
from parsat.cli import execute

BOX = {"x": (0, 3), "y": (-1, 1), "cells": (12, 8)}
X, Y = np.meshgrid(*(axis.centres for axis in Grid(**BOX).axes))
FOOD = "(0.1 + x / 9 + y^2 / 7)"


def advanced(model, grid, initial, **settings):
    simulation = Simulation(model, grid, initial, **settings)
    simulation.step(0.1)
    return simulation.gather()


@pytest.mark.parametrize(
    "terms",
    [{"potential": "k * food * (1 + t)"}, {"source": "food^2"}, {"source": "food * rho * (r - rho / food^2) + food"}],
    ids=str,
)
def test_data_do_what_their_formula_does(terms):
    def run(food, **data):
        written = {key: value.replace("food", food) for key, value in terms.items()}
        model = Model(entropy="rho^2 / 9", parameters={"k": 2}, **written, **data)
        return advanced(model, Grid(**BOX, mask=f"{food} < 0.45"), f"{food} * (1 + x)")

    exact = run(FOOD)
    assert run("food", data={"food": 0.1 + X / 9 + Y**2 / 7}) == pytest.approx(exact, abs=1e-9)
    assert 0 < np.count_nonzero(exact) < exact.size


@pytest.mark.parametrize("kind", ["density", "outflux"])
def test_a_wall_takes_the_data_of_its_cells_under_error_control(kind):
    def run(food, **data):
        walls = {"x_min": {kind: f"{food} * (1 + t)" + " * rho" * (kind == "outflux")}}
        simulation = Simulation(Model(entropy="rho^2", **data), Grid(**BOX, mask="y < 0.5"), 0.5, walls=walls)
        simulation.run(until=0.02, quiet=True)
        return simulation.gather()

    food = np.where(Y < 0.5, 0.1 + Y**2, np.nan)
    assert run("food", data={"food": food}) == pytest.approx(run("(0.1 + y^2)"), abs=1e-7)


def test_a_tabulated_kernel_does_what_its_formula_does(tmp_path):
    (tmp_path / "W.csv").write_text("r,W\n0,-1\n1,0\n")
    models = [Model(entropy="rho^2", interaction=kernel) for kernel in ("-cone(1)", tmp_path / "W.csv")]
    exact, tabulated = (advanced(model, Grid(**BOX), FOOD) for model in models)
    assert tabulated == pytest.approx(exact, abs=1e-12)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"data": {"rho": X}}, "it is a species"),
        ({"data": {"k": X}, "parameters": {"k": 1}}, "it is a parameter"),
        ({"data": {"d": 3}}, "goes in the parameters"),
        ({"data": "food.png"}, "for each name"),
        ({"data": {"d": X}, "entropy": "d * rho^2"}, "cannot depend on d"),
        ({"data": {"food": X}, "potential": "fod"}, "Did you mean 'food'"),
        ({"source": "food.csv"}, "give it a name in the model's data"),
    ],
)
def test_slips_are_refused(terms, message):
    with pytest.raises(InputError, match=message):
        Model(**terms)


def test_data_cannot_be_differentiated():
    with pytest.raises(InputError, match=r"data\.d comes from data"):
        parsat.manufacture(Model(potential="d", data={"d": X}), Grid(**BOX), "1 + t")


def test_a_model_keeps_the_numbers_that_it_read_and_then_lets_them_go(tmp_path):
    np.savetxt(tmp_path / "a.txt", X)
    model = Model(potential="k * a", data={"a": tmp_path / "a.txt", "b": (values := X.copy())}, parameters={"k": 1})
    record = model.describe()
    (tmp_path / "a.txt").unlink()
    copy = model.with_parameters(k=2)
    assert (copy.potential, copy.describe()["data"]) == (model.potential, record["data"])
    held = weakref.ref(values)
    del model, copy, values
    gc.collect()
    assert held() is None


@pytest.fixture
def case(tmp_path):
    random = np.random.default_rng(0)
    Image.fromarray(random.integers(0, 256, (30, 45, 3), dtype=np.uint8)).save(tmp_path / "day1.png")
    Image.fromarray(np.hypot(*np.ogrid[-1:1:50j, -1:1:75j]) < 1.1).save(tmp_path / "dish.png")
    np.savetxt(tmp_path / "food.csv", random.random((4, 6)), delimiter=";")
    np.savetxt(tmp_path / "cells.csv", random.uniform([0, -1], [3, 1], (60, 2)), header="x y")
    (tmp_path / "W.csv").write_text("r,W\n0,-0.01\n1,0\n")
    (tmp_path / "case.toml").write_text(f"""
        [model]
        species = ["a", "b"]
        entropy = "sigma^2 / 50"
        potential = "-food / 5"
        source = {{ a = "food * a" }}
        interaction = [["W.csv", 0], [0, "W.csv"]]
        data = {{ food = "food.csv", cells = "cells.csv" }}
        [grid]
        x = [0, 3]
        y = [-1, 1]
        cells = [14, 10]
        mask = "dish.png"
        [initial]
        a = "day1.png:green"
        b = "cells / 20"
        [simulation]
        walls.x_min.density = "food / 2"
        [run]
        until = 0.1
        dt = 0.05
        output = "{tmp_path}/out"
    """)
    return str(tmp_path / "case.toml")


@pytest.mark.parametrize(("name", "key"), [("food.csv", "data.food"), ("W.csv", "interaction"), ("dish.png", "mask")])
def test_resuming_notices_a_changed_file(name, key, case, tmp_path):
    assert execute(["run", case]) == 0
    assert execute(["run", case, "--resume", "--set", "until=0.2"]) == 0
    if name == "dish.png":
        Image.open(tmp_path / name).resize((60, 40)).save(tmp_path / name)
    else:
        (tmp_path / name).write_text((tmp_path / name).read_text().replace("1", "2"))
    with pytest.raises(InputError, match=f"{key} was"):
        execute(["run", case, "--resume", "--set", "until=0.3"])


def test_any_rank_count_gives_the_same_run_and_one_notice(case, tmp_path):
    assert execute(["run", case]) == 0
    result = launch.run(launch.parsat("run", case, "--output", tmp_path / "four"), ranks=4)
    one, four = (parsat.load(tmp_path / name) for name in ("out", "four"))
    assert (np.asarray(four[0]) == np.asarray(one[0])).all()
    assert np.asarray(four[-1]) == pytest.approx(np.asarray(one[-1]), abs=1e-8)
    assert result.stderr.count("day1.png") == result.stderr.count("food.csv") == 1
