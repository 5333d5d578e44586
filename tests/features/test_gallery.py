"""The examples in the gallery show what their comments promise, here on coarse grids."""

import numpy as np
import pytest
from support.known import known, run_checked
from support.launch import ROOT

from parsat.case import read_case


def solve(name, *changes, closed=False):
    case = read_case(ROOT / f"parsat/examples/{name}.toml", changes)
    simulation = case.simulation()
    first = simulation.gather()
    last = run_checked(simulation, case.run_settings["until"], case.run_settings["dt"], closed=closed)
    return first, last, known.centres(simulation)


@pytest.mark.parametrize(("changes", "sorts"), [((), True), (("unlike=8",), False)])
def test_the_tissue_grows_and_sorts_only_if_like_cells_stick_more(changes, sorts):
    first, (a, b), _ = solve("tissue-growth", "x=[-2, 2]", "y=[-2, 2]", "cells=32", "until=5", "dt=0.2", *changes)
    assert (a + b).sum() > 2 * first.sum()
    assert (abs(a - b).sum() / (a + b).sum() > 0.4) == sorts


def test_the_mixture_separates_and_then_coarsens():
    def borders(until):
        _, (rho,), _ = solve("spinodal", "L=32", "dt=25", f"until={until}", closed=True)
        assert rho.min() < 0.15 < 0.85 < rho.max()
        return sum(np.count_nonzero((rho > 0.5) != np.roll(rho > 0.5, 1, axis)) for axis in (0, 1))

    assert borders(3000) < 0.8 * borders(750)


def test_the_crowd_jams_at_the_door_and_a_wider_one_lets_it_out_sooner():
    changes = ("cells=[25, 15]", "dt=0.5", "until=20")
    (first, (narrow,), (x, y)), (_, (wide,), _) = solve("crowd", *changes), solve("crowd", *changes, "door=2")
    assert not narrow[(x - 6) ** 2 + y**2 < 0.64].any()
    assert narrow[x > 8].max() > 0.8 > first.max()
    assert wide.sum() < 0.9 * narrow.sum() < 0.8 * first.sum()
