"""All the features at once, in 1D to 3D: on any number of ranks, resumed, error-controlled and from a case file."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import launch
from support.known import known, run_checked

import parsat
from parsat import Grid, Model, Simulation
from parsat.runtime.parallel import MPI

CELLS = {1: [40], 2: [14, 11], 3: [9, 8, 6]}
TERMS = {
    "species": ["a", "b"],
    "entropy": "eps * (a^2 + b^2 + sigma^2) / 2",
    "concave_entropy": "-split * (a - b)^2 / 2",
    "gradient": [["kappa", "kappa / 2"], ["kappa / 2", "kappa"]],
    "potential": "-push * x",
    "interaction": [["-gaussian(0.3) / 5", "-pull * gaussian(0.3)"], ["-back * gaussian(0.3)", 0]],
    "saturation": "1 - sigma",
}
VALUES = {"eps": 0.1, "split": 0.1, "kappa": 0.002, "push": 1, "pull": 0.2, "back": -0.2}
SOURCE = {"a": "a * (1 - sigma) - a * (1 + sin(t)) / 2", "b": "a * (1 + sin(t)) / 2 - b^2"}
WALLS = {"x_min": {"density": {"a": "0.5 * min(10 * t, 1)"}}, "x_max": {"outflux": {"a": "a", "b": "b / 2"}}}
INITIAL = {"a": "(0.5 + 0.1 * noise(1)) * (x < -0.4)", "b": "(0.3 + 0.1 * noise(2)) * (x < 0.8)"}
MASK = "r > 0.22"


def grid(dimension, comm=None):
    sides = [(-1, 1), (-0.6, 0.7), (-0.5, 0.5)][:dimension]
    return Grid(*sides, cells=CELLS[dimension], periodic="y" * (dimension > 1), mask=MASK, comm=comm)


def everything(dimension, comm=None, scheme="implicit", time_order=None):
    model = Model(**TERMS, source=SOURCE, parameters=VALUES)
    return Simulation(model, grid(dimension, comm), INITIAL, scheme=scheme, order=2, walls=WALLS, time_order=time_order)


def check_folder(folder):
    """Check the bounds, the mask and the balance of a stored run."""
    run = parsat.load(folder)
    rows, inside = run.diagnostics, np.asarray(run.mask, dtype=bool)
    assert rows["min"].min() >= 0
    assert rows["max_total"].max() <= 1 + 1e-12
    assert abs(rows["entered"][-1]).min() > 1e-4
    assert abs(rows["reacted"][-1]).min() > 1e-4
    np.testing.assert_allclose(rows["mass"], rows["mass"][0] + rows["entered"] + rows["reacted"], rtol=1e-12)
    last = np.asarray(run[-1])
    volume = np.prod([high - low for low, high in run.bounds.values()]) / inside.size
    np.testing.assert_allclose(last[:, inside].sum(axis=1) * volume, rows["mass"][-1], rtol=1e-13)
    return last[:, inside], inside


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("time_order", [1, 2])
def test_error_control_resumes_and_agrees_with_short_steps(tmp_path, dimension, time_order):
    """A frame holds one state, so at second order a resumed run takes other steps."""
    options = {"every": 0.1, "tolerance": 3e-3, "quiet": True}
    everything(dimension, time_order=time_order).run(0.2, output=tmp_path / "unbroken", **options)
    for until in (0.1, 0.2):
        everything(dimension, time_order=time_order).run(until, output=tmp_path / "resumed", resume=True, **options)
    (unbroken, inside), (resumed, _) = check_folder(tmp_path / "unbroken"), check_folder(tmp_path / "resumed")
    if time_order == 1:
        np.testing.assert_allclose(resumed, unbroken, atol=1e-7)
    assert abs(resumed - unbroken).sum() < options["tolerance"] * unbroken.sum()
    fine = run_checked(everything(dimension), 0.2, 0.004, closed=False)
    assert not fine[:, ~inside].any()
    assert abs(unbroken - fine[:, inside]).sum() < 0.02 * fine.sum()


@pytest.mark.parametrize(("scheme", "dt"), [("split", 0.002), ("semi-implicit", None), ("explicit", None)])
def test_the_other_schemes_solve_the_same_equation(tmp_path, scheme, dt):
    implicit, other = everything(2), everything(2, scheme=scheme)
    implicit.run(0.05, 0.002, quiet=True)
    other.run(0.05, dt, output=tmp_path / "run", tolerance=None if dt else 1e-3, quiet=True)
    check_folder(tmp_path / "run")
    assert known.error(other, implicit.gather()) < 0.02


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_long_steps_keep_the_bounds_and_the_balance(tmp_path, dimension):
    run_checked(everything(dimension), 6, 2, closed=False, output=tmp_path / "run")
    check_folder(tmp_path / "run")


@settings(max_examples=12)
@given(
    dimension=st.sampled_from([1, 2, 3]),
    order=st.sampled_from([2, 1]),
    dt=st.sampled_from([1e-3, 0.1, 3, 100]),
    eps=st.sampled_from([0.1, 0.01, 0]),
    kappa=st.sampled_from([2e-3, 1e-4, 0.1]),
    split=st.floats(0, 1),
    push=st.floats(-2, 2),
    pull=st.floats(-1, 1),
    fill=st.sampled_from([0.5, 1]),
)
def test_a_closed_system_keeps_every_guarantee_at_any_step(dimension, order, dt, fill, **values):
    two_steps(dimension, order, dt, fill, **values)


@pytest.mark.slow
@pytest.mark.parametrize(("dimension", "order", "dt", "kappa"), [(2, 2, 100, 0.002), (3, 2, 3, 0.1)])
def test_so_does_one_with_rough_full_cells_and_long_steps(dimension, order, dt, kappa):
    two_steps(dimension, order, dt, 1, eps=0.1, kappa=kappa, split=1, push=-2, pull=-1)


def test_rough_linear_solves_do_not_stall_a_stiff_step():
    two_steps(3, 1, 100, 1, eps=0.1, kappa=0.1, split=1, push=-2, pull=-1)


def two_steps(dimension, order, dt, fill, **values):
    model = Model(**TERMS, parameters={**values, "back": values["pull"]})
    initial = {"a": f"{fill} * (noise(1) > 0.3)", "b": f"{fill} * (noise(1) < -0.3)"}
    simulation = Simulation(model, grid(dimension), initial, order=order)
    assert not any(simulation.guarantees().values())
    run_checked(simulation, 2 * dt, dt)


@pytest.mark.mpi
@pytest.mark.parametrize(("dimension", "dt"), [(1, None), (2, 0.05), (3, 0.05)])
def test_a_run_begun_on_one_rank_and_resumed_on_all_is_the_serial_run(mpi_tmp_path, dimension, dt):
    options = {"dt": dt, "tolerance": None if dt else 1e-2, "every": 0.05, "quiet": True}
    expected = None
    if MPI.COMM_WORLD.rank == 0:
        serial = everything(dimension, MPI.COMM_SELF, time_order=1)
        serial.run(0.05, output=mpi_tmp_path / "run", **options)
        serial.run(0.15, **options)
        expected = serial.gather()
    expected = MPI.COMM_WORLD.bcast(expected)
    parallel = everything(dimension, time_order=1)
    parallel.run(0.15, output=mpi_tmp_path / "run", resume=True, **options)
    np.testing.assert_allclose(parallel.gather(), expected, atol=1e-7)
    check_folder(mpi_tmp_path / "run")


def toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {toml(entry)}" for key, entry in value.items()) + " }"
    return repr(value)


def test_a_case_file_on_two_ranks_gives_the_librarys_run(tmp_path):
    tables = {
        "model": {**TERMS, "source": SOURCE, "parameters": VALUES},
        "grid": {"x": [-1, 1], "y": [-0.6, 0.7], "cells": CELLS[2], "periodic": "y", "mask": MASK},
        "initial": INITIAL,
        "simulation": {"order": 2, "walls": WALLS},
        "run": {"until": 0.2, "dt": 0.05},
    }
    lines = [f"{name} = {toml(table)}" for name, table in tables.items()]
    (tmp_path / "all.toml").write_text("\n".join(lines))
    expected = run_checked(everything(2), 0.2, 0.05, closed=False)
    result = launch.run(launch.parsat("run", "all.toml"), 2, cwd=tmp_path)
    assert (result.stdout + result.stderr).count("one-way") == 1
    stored, inside = check_folder(tmp_path / "all")
    np.testing.assert_allclose(stored, expected[:, inside], atol=1e-7)
