"""`fit` against brute force on exact solutions."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ripple
from support.ripple import assert_same, by_brute_force, exact, f_test, normal, summary

import parsat
from parsat import Grid, Model, Simulation
from parsat.runtime.parallel import MPI

fit = partial(parsat.fit, jobs=1, quiet=True)


def check(result, deviance, start, rise, estimated=1):
    least, expected = by_brute_force(deviance, start, rise)
    for name, values in zip(result.best, expected, strict=True):
        assert_same(summary(result, name), values)
    assert result.aic == pytest.approx(least + 2 * (len(start) + estimated), abs=0.1)


def test_values_and_intervals_are_those_of_the_exact_solution_and_take_few_runs(capsys):
    data, simulation = ripple.table(), ripple.simulation()
    data = pd.concat([data, ripple.table(seed=1)[::3]]).sample(frac=1, random_state=0)  # Replicates, in any order.
    data.loc[data.index == 5, "rho"] = np.nan
    result = parsat.fit(simulation, data, ["D", "growth"], jobs=1)
    t, x, seen = data.dropna().to_numpy().T

    def deviance(*values):
        return normal(exact(t, x, *values) - seen)

    check(result, deviance, [0.1, 0.4], f_test(len(t), 2))
    assert result.rms == pytest.approx(np.sqrt(np.mean((exact(t, x, **result.best) - seen) ** 2)), rel=1e-3)
    assert (result.notes, simulation.time, simulation.model.parameters["D"]) == ([], 0, 0.05)
    assert result.runs <= 15
    printed = capsys.readouterr().out
    assert "run 2 " in printed
    assert printed.endswith(f"{result}\n")
    assert "{:.4g} to {:.4g}".format(*result.interval("D")) in printed

    low, high = result.interval("D", level=0.5)
    assert_same((low, result.best["D"], high), by_brute_force(deviance, [0.1, 0.4], f_test(len(t), 2, 0.5))[1][0])


def test_relative_noise_is_that_of_the_logarithms():
    t, x, seen = ripple.table(noise=0, growth=2).to_numpy().T
    seen = seen * np.random.default_rng(0).lognormal(0, 0.05, len(t))
    result = fit(ripple.simulation(), pd.DataFrame({"t": t, "x": x, "rho": seen}), ["D", "growth"], noise="relative")

    def deviance(*values):
        model = exact(t, x, *values)
        return -2 * stats.lognorm.logpdf(seen, np.sqrt(np.mean(np.log(seen / model) ** 2)), scale=model).sum()

    check(result, deviance, [0.1, 2], f_test(len(t), 2))


def test_poisson_noise_has_the_likelihood_of_counts_with_zeros_among_them():
    t, x, mean = ripple.table(noise=0, D=0.03, height=1).to_numpy().T
    seen = np.random.default_rng(0).poisson(8 * mean)
    simulation = ripple.simulation(initial="8 * (1 + cos(pi * x))")
    result = fit(simulation, pd.DataFrame({"t": t, "x": x, "rho": seen}), ["D", "growth"], noise="poisson")
    assert 0 in seen

    def deviance(*values):
        return -2 * stats.poisson.logpmf(seen, 8 * exact(t, x, *values, height=1)).sum()

    check(result, deviance, [0.03, 0.4], stats.chi2.ppf(0.95, 1), estimated=0)
    assert result.notes == []
    in_fours = 4 * np.random.default_rng(0).poisson(2 * mean)
    crowded = fit(simulation, pd.DataFrame({"t": t, "x": x, "rho": in_fours}), "growth", noise="poisson")
    assert any("times the variance of Poisson's law" in note for note in crowded.notes)


def test_experiments_start_from_their_first_rows_and_share_all_but_each():
    first = ripple.table(0, times=[0]).assign(well="A1"), ripple.table(0, times=[0], height=0.9).assign(well="B2")
    later = ripple.table().assign(well="A1"), ripple.table(seed=1, D=0.2, height=0.9).assign(well="B2")
    data = pd.concat([*first, *later])
    data.loc[data.well == "B2", "t"] += 3
    result = fit(ripple.simulation(initial=7), data, ["D", "growth"], from_first=True, by="well", each="D")

    (t, x, one), other = later[0].iloc[:, :3].to_numpy().T, later[1].rho.to_numpy()

    def deviance(a, b, growth):
        return normal(np.append(exact(t, x, a, growth) - one, exact(t, x, b, growth, 0.9) - other))

    *own, shared = by_brute_force(deviance, [0.1, 0.2, 0.4], f_test(2 * len(t), 3))[1]
    assert_same(summary(result, "growth"), shared)
    for well, expected in zip(["A1", "B2"], own, strict=True):
        low, high = result.interval("D")[well]
        assert_same((low, result.best["D"][well], high), expected)


def test_measures_and_species_have_each_their_own_noise():
    rng, times = np.random.default_rng(0), np.linspace(0.1, 1, 10)
    cells = 1000 * np.exp(0.4 * times) * 0.5 + 5 * rng.standard_normal(10)
    profiles = ripple.table()
    data = pd.concat([profiles, pd.DataFrame({"t": times, "cells": cells})])
    simulation = ripple.simulation(height=0.3, measures={"cells": "1000 * height * integral(rho)"})
    result, (t, x, seen) = fit(simulation, data, ["D", "growth", "height"]), profiles.to_numpy().T

    def deviance(D, growth, height):
        return normal(exact(t, x, D, growth, height) - seen) + normal(1000 * height * np.exp(growth * times) - cells)

    check(result, deviance, [0.1, 0.4, 0.5], f_test(len(data), 3), estimated=2)


def test_a_field_in_two_dimensions_fixes_a_negative_parameter_and_one_in_a_wall(tmp_path):
    """The mass grows by the influx alone, and c = k t^2 / 2 everywhere."""
    model = Model(diffusion=1, fields={"c": {"diffusion": 0, "source": "k * t"}}, parameters={"k": 0, "influx": 1})
    walls, measures = {"x_min": {"outflux": "-influx"}}, {"mass": "integral(rho)"}
    simulation = Simulation(model, Grid(x=(0, 1), y=(0, 2), cells=4), 1, walls=walls, measures=measures)
    rng, t = np.random.default_rng(0), np.repeat([0.5, 1], 12)
    c, mass = -3 * t**2 / 2 + 0.05 * rng.standard_normal(24), 2 + 2 * 0.3 * t + 0.05 * rng.standard_normal(24)
    frames = pd.DataFrame({"t": t, "x": rng.random(24), "y": 2 * rng.random(24), "c": c})
    result = fit(simulation, pd.concat([frames, pd.DataFrame({"t": t, "mass": mass})]), ["k", "influx"])

    def deviance(minus_k, influx):
        return normal(-minus_k * t**2 / 2 - c) + normal(2 + 2 * influx * t - mass)

    k, influx = by_brute_force(deviance, [3, 0.3], f_test(48, 2))[1]
    assert_same(summary(result, "k"), -k[::-1])
    assert_same(summary(result, "influx"), influx)
    assert [path.name for path in parsat.plot.plot(result, tmp_path)] == ["fit.png", "residuals.png", "profiles.png"]


def test_the_finer_grid_keeps_its_notes_to_itself(capsys):
    result = fit(ripple.simulation(initial=exact(0, ripple.CENTRES), growth=0.4), ripple.table(), "D")
    assert result.best["D"] == pytest.approx(0.1, rel=0.05)
    assert capsys.readouterr() == ("", "")


def test_exact_data_give_the_true_values_and_say_what_the_intervals_mean():
    result = fit(ripple.simulation(), ripple.table(noise=0), ["D", "growth"])
    assert result.best == pytest.approx(ripple.TRUTH, rel=1e-4)
    assert any("within the solver's tolerance" in note for note in result.notes)


@pytest.mark.mpi
@pytest.mark.parametrize("cells", [16, 4096])
def test_ranks_find_what_one_finds(cells, tmp_path):
    """The small grid's experiments and profiles go side by side, and the large one's search is shared."""
    wells = [ripple.table(seed=seed).assign(well=seed) for seed in range(2 if cells == 16 else 1)]
    shared, alone = (
        fit(ripple.simulation(grid={"cells": cells, "comm": comm}), pd.concat(wells), ["D", "growth"], by="well")
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    for name in alone.best:
        assert_same(summary(shared, name), summary(alone, name))
    assert MPI.COMM_WORLD.allgather(repr(shared)) == [repr(shared)] * MPI.COMM_WORLD.size
    assert parsat.plot.plot(shared, MPI.COMM_WORLD.bcast(tmp_path) / "fit.png")[0].is_file()
    with pytest.raises(parsat.ParsatError, match="where the search starts"):
        fit(ripple.simulation(source="growth * rho^2", growth=5), wells[0], "growth", by="well")
