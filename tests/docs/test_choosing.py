"""The default tolerances of docs/choosing.md are those in force, and its rules of thumb hold."""

import re

import numpy as np
import pytest
from support.pages import read

from parsat import Grid, Model, Simulation

DEFAULTS = re.search(r"default `tolerance` is (\S+), or (\S+) for", read("docs/choosing.md")).groups()


def spread(time_order=None, tolerance=None):
    """Return the number of steps and the final state of a spreading drop."""
    simulation = Simulation(Model(entropy="rho^2"), Grid(x=(-2, 2), cells=64), "exp(-8 * x^2)", time_order=time_order)
    steps = []
    simulation.run(1, tolerance=tolerance, callback=steps.append, quiet=True)
    return len(steps), simulation.gather()


@pytest.mark.parametrize(("time_order", "tolerance"), list(zip((None, 1), DEFAULTS, strict=True)))
def test_the_default_tolerances(time_order, tolerance):
    np.testing.assert_array_equal(spread(time_order)[1], spread(time_order, float(tolerance))[1])


def test_the_error_is_a_few_tolerances_and_a_tenth_of_it_takes_two_or_three_times_the_steps():
    tolerance = float(DEFAULTS[0])
    (few, state), (many, _), (_, exact) = (spread(tolerance=tolerance / cut) for cut in (1, 10, 1000))
    assert np.abs(state - exact).sum() / exact.sum() < 5 * tolerance
    assert 1.5 < many / few < 3
