"""The fused linear solver, judged by PETSc's product with the same matrix and by PETSc's own solvers."""

from contextlib import contextmanager

import numpy as np
import pytest
from support.plain import Family, random_state

from parsat import Grid, Simulation
from parsat.runtime.parallel import PETSc
from parsat.solve import linear
from parsat.solve.fused import FusedILU
from parsat.solve.jacobian import Linearisation, fill, new_level, row_weights

GRIDS = {
    "a line": {"x": (-1, 1), "cells": 23},
    "a ring": {"x": (-1, 1), "cells": 23, "periodic": "x"},
    "a torus with a hole": {"x": (-1, 1), "y": (0, 0.7), "cells": (17, 14), "periodic": ["x", "y"], "mask": "r > 0.3"},
    "a channel": {"x": (-1, 1), "y": (0, 0.7), "z": (0, 1), "cells": (12, 13, 14), "periodic": "z"},
}
TERMS = {"two unknowns": {}, "four unknowns": {"gradient": [[0.001, 0], [0, 0.001]]}}


@contextmanager
def problem(shape, terms):
    """Yield a KSP with the fused solver, a function that fills its matrix for a step, and a random right-hand side."""
    grid = Grid(**GRIDS[shape])
    simulation = Simulation(Family().model(**TERMS[terms]), grid, random_state(grid, 5))
    simulation.step(0.01)
    system, state = simulation.evolution.window.system, simulation.evolution.state
    level = new_level(system)

    def fill_for(dt):
        stage = system.stage(dt, dt, state.u, state.scale)
        fill(level, system, Linearisation(stage, state.u, row_weights(system, stage, state.u)))

    fill_for(0.01)
    vector = level.matrix.mat.createVecLeft()
    vector.array[:] = np.random.default_rng(grid.comm.rank).normal(size=vector.local_size)
    ksp = PETSc.KSP().createPython(FusedILU(grid.comm, level.matrix), comm=grid.comm)
    ksp.setOperators(level.matrix.mat)
    ksp.getPC().setType("none")
    ksp.setTolerances(rtol=1e-12, max_it=200)
    try:
        yield ksp, fill_for, vector
    finally:
        ksp.destroy()


def check_solution(shape, terms):
    with problem(shape, terms) as (ksp, fill_for, wanted):
        solution, product = wanted.duplicate(), wanted.duplicate()
        for dt in (0.01, 0.002):  # The factors must follow the matrix.
            fill_for(dt)
            ksp.solve(wanted, solution)
            assert ksp.getConvergedReason() > 0
            ksp.getOperators()[0].mult(solution, product)
            assert (product - wanted).norm() < 1e-9 * wanted.norm()


def check_run(monkeypatch):
    def run():
        grid = Grid(x=(-1, 1), y=(0, 1.4), cells=(112, 97), periodic="y")
        simulation = Simulation(Family().model(), grid, {"a": "0.5 + 0.3 * x", "b": "0.1 + 0.1 * sin(9 * y)"})
        simulation.run(3e-3, 1e-3, quiet=True)
        return simulation.gather(), simulation.evolution.experience.method

    swept, first = run()
    monkeypatch.setattr(linear, "THICK", 1000)
    plain, second = run()
    assert first == "fused" != second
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
    with problem("a line", "two unknowns") as (ksp, _, vector):
        ksp.solve(vector, vector.duplicate())
        assert ksp.getIterationNumber() == 1
        assert ksp.getConvergedReason() > 0


@pytest.mark.parametrize(("value", "solved"), [(0.0, True), (np.nan, False), (np.inf, False)])
def test_a_right_hand_side_of_zero_or_no_number_gives_no_update(value, solved):
    with problem("a ring", "two unknowns") as (ksp, _, vector):
        vector.set(value)
        solution = vector.copy()
        ksp.solve(vector, solution)
        assert (ksp.getIterationNumber(), ksp.getConvergedReason() > 0) == (0, solved)
        assert not solution.array.any()
