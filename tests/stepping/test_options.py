"""PETSc's options do what they say, or parsat says that they do not."""

from contextlib import contextmanager

import numpy as np
import pytest
from support.plain import Family

from parsat import Grid, InputError, Simulation
from parsat.runtime.parallel import MPI, PETSc

SIZES = [(30,), (6, 6), (96, 96)]  # A direct solve, PETSc's ILU and the fused one.


@contextmanager
def options(text):
    database = PETSc.Options()
    database.insertString(text)
    try:
        yield
    finally:
        for word in text.split():
            if word.startswith("-"):
                del database[word[1:]]


def solved(cells, text=""):
    with options(text):
        grid, waves = Grid(*[(-1, 1)] * len(cells), cells=cells), ["0.3 + 0.1 * cos(3 * x)", "0.2 + 0.1 * sin(2 * r)"]
        simulation = Simulation(Family().model(), grid, waves)
        simulation.step(1e-3)
    return simulation


def check_monitors(cells):
    plain = solved(cells)
    for name in ("ksp_monitor", "ksp_monitor_true_residual"):
        watched = solved(cells, f"-{name}")
        np.testing.assert_array_equal(watched.gather(), plain.gather())
        assert watched.evolution.row["krylov"] == plain.evolution.row["krylov"]


def check_preconditioners(cells):
    plain = solved(cells).gather()
    for name in ("fieldsplit", "mg"):
        chosen = solved(cells, f"-pc_type {name}")
        assert chosen.evolution.window.newton.snes.getKSP().getPC().getType() == name
        np.testing.assert_allclose(chosen.gather(), plain, atol=2e-9)


@pytest.mark.parametrize("cells", SIZES)
def test_a_monitor_changes_nothing(cells, capfd):
    check_monitors(cells)
    printed = capfd.readouterr().out
    assert "KSP Residual norm" in printed
    assert "true resid norm" in printed


@pytest.mark.parametrize("cells", SIZES)
def test_fieldsplit_and_multigrid_solve_the_same_step(cells):
    check_preconditioners(cells)


@pytest.mark.mpi
@pytest.mark.parametrize("cells", SIZES)
def test_both_hold_in_parallel(cells):
    check_monitors(cells)
    check_preconditioners(cells)


@pytest.mark.parametrize(
    ("cells", "text", "solver"),
    [(SIZES[0], "", "type: lu"), (SIZES[2], "", "FusedILU"), (SIZES[2], "-ksp_type gmres -pc_type mg", "type: mg")],
)
def test_the_view_shows_the_solver_that_ran(cells, text, solver, capfd):
    row = solved(cells, f"-snes_view {text}").evolution.row
    view = capfd.readouterr().out
    assert solver in view
    assert "bs=2" in view
    counts = [int(line.split("=")[1]) for line in view.splitlines() if "number of linear solver iterations" in line]
    assert sum(counts) == row["krylov"] > 0


@pytest.mark.parametrize("text", ["-pc_typ lu", "-snes_rtol 1e-2", "-mg_levels_pc_type jacobi"])
def test_an_option_without_effect_is_named(text, capfd):
    solved(SIZES[0], text)
    assert "".join(capfd.readouterr()).count(text.split()[0]) == 1


@pytest.mark.parametrize(
    "text", ["-pc_type ill", "-ksp_pc_side left", "-snes_mf_operator", "-snes_type ksponly", "-pc_mg_levels 3"]
)
def test_an_option_that_cannot_work_is_refused(text):
    with pytest.raises(InputError, match=text.split()[0]):
        solved(SIZES[0], text)


def check_moves_leak_nothing():
    """A communicator's number is the lowest that is free, so the next one shows how many are in use."""

    def in_use():
        comms = [MPI.COMM_WORLD.Dup() for _ in range(50)]
        number = comms[-1].py2f() & 0xFFFF
        for comm in comms:
            comm.Free()
        return number

    model = Family(pressure=0.05, own=0.5, pull=2).model()
    blob, found = "0.4 * max(1 - 4 * (x - 5)^2, 0)", {}
    with options("-pc_type mg"):
        simulation = Simulation(model, Grid(x=(-2, 6), y=(-1, 1), cells=(256, 8)), {"a": blob})
        for _ in range(15):
            simulation.step(0.1)
            found[simulation.evolution.counts["window moves"]] = in_use()
    assert len(found) >= 5
    counts = list(found.values())  # Just after a move there is no solver yet, so compare the highest.
    assert max(counts[len(counts) // 2 :]) <= max(counts[: len(counts) // 2]) + 2


def test_window_moves_under_multigrid_leak_no_communicators():
    check_moves_leak_nothing()


@pytest.mark.mpi
def test_nor_do_they_in_parallel():
    check_moves_leak_nothing()
