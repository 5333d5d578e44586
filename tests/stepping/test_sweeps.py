"""The fused linear solver, judged by PETSc's product with the same matrix and by PETSc's own solvers."""

import numpy as np
import pytest
from support.plain import Family, random_state

from parsat import Grid, Simulation
from parsat.solve import linear
from parsat.solve.sweeps import Sweeps

GRIDS = {
    "a line": {"x": (-1, 1), "cells": 23},
    "a ring": {"x": (-1, 1), "cells": 23, "periodic": "x"},
    "a torus with a hole": {"x": (-1, 1), "y": (0, 0.7), "cells": (17, 14), "periodic": ["x", "y"], "mask": "r > 0.3"},
    "a channel": {"x": (-1, 1), "y": (0, 0.7), "z": (0, 1), "cells": (12, 13, 14), "periodic": "z"},
}
TERMS = {"two unknowns": {}, "four unknowns": {"gradient": [[0.001, 0], [0, 0.001]]}}


def problem(shape, terms):
    """Return a simulation, the matrix of its next step, and a random right-hand side."""
    grid = Grid(**GRIDS[shape])
    simulation = Simulation(Family().model(**TERMS[terms]), grid, random_state(grid, 5))
    simulation.step(0.01)
    jacobian = simulation.evolution._work.scheme.newton.jacobian
    jacobian.linearise(0.01, np.ones(2))
    vector = jacobian.matrix.createVecLeft()
    vector.array[:] = np.random.default_rng(grid.comm.rank).normal(size=vector.local_size)
    return simulation, jacobian, vector


def check_solution(shape, terms):
    simulation, jacobian, wanted = problem(shape, terms)
    sweeps, product = Sweeps(simulation.grid.comm, jacobian.level.matrix), wanted.duplicate()
    for dt in (0.01, 0.002):  # The factors must follow the matrix.
        jacobian.linearise(dt, np.ones(2))
        solution = wanted.copy()
        assert sweeps.solve(solution, 1e-12, 200)[1]
        jacobian.matrix.mult(solution, product)
        assert (product - wanted).norm() < 1e-9 * wanted.norm()
    sweeps.destroy()


def check_run(monkeypatch):
    def run():
        grid = Grid(x=(-1, 1), y=(0, 1.4), cells=(112, 97), periodic="y")
        simulation = Simulation(Family().model(), grid, {"a": "0.5 + 0.3 * x", "b": "0.1 + 0.1 * sin(9 * y)"})
        simulation.run(3e-3, 1e-3, quiet=True)
        return simulation.gather(), simulation.evolution._work._experience.method

    swept, first = run()
    monkeypatch.setattr(linear, "_THICK", 1000)
    plain, second = run()
    assert first == "sweeps" != second
    np.testing.assert_allclose(swept, plain, atol=2e-9)


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("shape", GRIDS)
def test_the_solution_solves_the_system(shape, terms):
    check_solution(shape, terms)


@pytest.mark.mpi
@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("shape", GRIDS)
def test_the_solution_solves_the_system_in_parallel(shape, terms):
    check_solution(shape, terms)


def test_a_run_matches_one_with_petscs_solver(monkeypatch):
    check_run(monkeypatch)


@pytest.mark.mpi
def test_a_run_matches_one_with_petscs_solver_in_parallel(monkeypatch):
    check_run(monkeypatch)


def test_the_factors_of_a_line_are_exact():
    simulation, jacobian, vector = problem("a line", "two unknowns")
    assert Sweeps(simulation.grid.comm, jacobian.level.matrix).solve(vector, 1e-12, 200) == (1, True)


@pytest.mark.parametrize(("value", "solved"), [(0.0, True), (np.nan, False), (np.inf, False)])
def test_a_right_hand_side_of_zero_or_no_number_gives_no_update(value, solved):
    simulation, jacobian, vector = problem("a ring", "two unknowns")
    vector.set(value)
    assert Sweeps(simulation.grid.comm, jacobian.level.matrix).solve(vector, 1e-6, 200) == (0, solved)
    assert not vector.array.any()
