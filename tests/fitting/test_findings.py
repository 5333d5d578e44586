"""Where the data or the model do not settle a value, the fit says so."""

import math
from functools import partial

import numpy as np
import pytest
from support import ripple
from support.ripple import assert_same, by_brute_force, exact, f_test, normal, summary

import parsat

fit = partial(parsat.fit, jobs=1, quiet=True)
DATA = ripple.table()
T, X, SEEN = DATA.to_numpy().T


def best_of(name, unknowns=1):
    """Return (low, best, high) of one parameter, with the others at their true values."""

    def deviance(value):
        return normal(exact(T, X, **{name: value}) - SEEN)

    return by_brute_force(deviance, [ripple.TRUTH[name]], f_test(len(T), unknowns))[1][0]


def test_a_parameter_that_does_nothing_is_not_fixed_and_spoils_no_other():
    result = fit(ripple.simulation(growth=0.4, idle=1, odd=-1), DATA, ["D", "idle", "odd"])
    assert (result.interval("idle"), result.interval("odd")) == ((0, math.inf), (-math.inf, math.inf))
    assert_same(summary(result, "D"), best_of("D", 3))
    assert [note.partition(".")[0] for note in result.notes] == ["The data do not fix idle", "The data do not fix odd"]


@pytest.mark.parametrize(("formula", "a"), [("a * b", (0, math.inf)), ("a / b^2", (0, math.inf)), ("a + 2 * b", None)])
def test_a_combination_is_named_with_its_value(formula, a):
    result = fit(ripple.simulation(source=f"({formula}) * rho", D=0.1, a=0.2, b=0.5), DATA, ["a", "b"])
    (note,), (low, best, high) = result.notes, best_of("growth", 2)
    text, value = note.partition(". ")[0].split(" = ")
    assert text == f"The data fix only a combination of a and b, {formula}"
    assert float(value) == pytest.approx(best, abs=0.05 * (high - low))
    assert result.interval("a") == (a or (0, pytest.approx(high, rel=2e-3)))


def test_a_capacity_that_is_never_felt_is_fixed_from_below_only():
    data = ripple.table(seed=3)
    result = fit(ripple.simulation(source="growth * rho * (1 - rho / K)", D=0.1, K=3), data, ["growth", "K"])
    low, high = result.interval("K")
    assert (3 < low < result.best["K"], high) == (True, math.inf)
    assert "The data do not fix K from above." in result.notes


def test_a_value_on_its_bound_is_named_and_has_its_other_end():
    result = fit(ripple.simulation(growth=0.4), DATA, {"D": (0.01, 0.09)})
    assert result.best["D"] == result.interval("D")[1] == 0.09
    assert result.notes[0].startswith("D sits on its bound, 0.09.")
    rise = normal(exact(T, X, result.interval("D")[0]) - SEEN) - normal(exact(T, X, 0.09) - SEEN)
    assert rise == pytest.approx(f_test(len(T), 1), abs=0.1)


def test_a_positive_value_stays_positive_unless_its_range_frees_it():
    data, simulation = ripple.table(growth=-0.01, seed=3), ripple.simulation(D=0.1)
    held, freed = fit(simulation, data, "growth"), fit(simulation, data, {"growth": (-math.inf, None)})
    assert held.interval("growth")[0] == 0 < held.best["growth"] < 1e-4 < held.interval("growth")[1] < 0.01
    assert held.notes[0].startswith("growth sits on its bound, 0")
    assert freed.interval("growth")[0] < -0.01 < freed.interval("growth")[1]


def test_a_start_on_a_plateau_is_left_by_way_of_the_profile():
    result = fit(ripple.simulation(growth=0.4, D=100), DATA, {"D": (0, 200)})
    assert_same(summary(result, "D"), best_of("D"))


def test_a_trial_at_which_the_model_fails_only_shortens_the_step(capsys):
    simulation = ripple.simulation(diffusion="0.5 - q", growth=0.4, q=0.25)
    result = parsat.fit(simulation, DATA, "q", jobs=1)
    assert " failed " in capsys.readouterr().out
    assert_same(summary(result, "q"), 0.5 - best_of("D")[::-1])


def test_an_end_beyond_which_the_model_fails_is_left_open():
    simulation = ripple.simulation(D=0.1, growth=0.4)
    result = fit(simulation, ripple.table(height=1, noise=0.1, seed=4), "height")
    assert result.interval("height")[1] == math.inf
    assert any("left open above, as the model fails at height = 1.0" in note for note in result.notes)


@pytest.mark.parametrize(("change", "settings"), [("twice the cells", {"cells": 4}), ("half the dt", {"dt": 0.125})])
def test_a_coarse_run_is_named_with_how_far_a_finer_one_moves_the_value(change, settings):
    data, found = ripple.table(noise=0.005), []
    for finer in (1, 2):
        simulation = ripple.simulation(growth=0.4, grid={"cells": settings.get("cells", 16 / finer) * finer})
        found.append(fit(simulation, data, "D", dt=settings["dt"] / finer if "dt" in settings else None))
    (note,) = (note for note in found[0].notes if change in note)
    shift = float(note.partition("would move D by ")[2].split()[0])
    assert shift == pytest.approx(found[1].best["D"] - found[0].best["D"], rel=0.2)


def test_a_wrong_model_shows_in_its_residuals_and_its_aic():
    right, wrong = (fit(ripple.simulation(diffusion=diffusion), DATA, "growth") for diffusion in (0.1, 0.01))
    assert right.aic < wrong.aic - 50
    assert (right.notes, wrong.notes[0][:32]) == ([], "Neighbouring residuals are alike")
    assert np.isfinite(wrong.interval("growth")).all()


def test_a_jump_that_moves_with_a_parameter_is_named():
    simulation = ripple.simulation(initial="1 + height * cos(pi * x) * (x < 1 + height)", D=0.1, growth=0.4)
    assert fit(simulation, DATA, "height").notes[0].startswith("A formula switches at a place")
