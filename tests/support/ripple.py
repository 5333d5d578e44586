"""A ripple that diffuses on a growing population. Its formula gives data, and fits that owe nothing to parsat."""

import os

import numpy as np
import pandas as pd
from scipy import optimize, stats

from parsat import Grid, Model, Simulation
from parsat.fitting.study import solved

CELLS = 16
CENTRES = (np.arange(CELLS) + 0.5) / CELLS
DECAY = (2 * CELLS * np.sin(np.pi / (2 * CELLS))) ** 2  # Of the ripple on these cells, in place of pi^2.
TRUTH = {"D": 0.1, "growth": 0.4}
CASE = """
[model]
diffusion = "D"
source = "growth * rho"
parameters = { D = 0.05, growth = 0.2, height = 0.5 }
[grid]
x = [0, 1]
cells = 16
[initial]
rho = "1 + height * cos(pi * x)"
[run]
until = 1
"""


def exact(t, x, D=0.1, growth=0.4, height=0.5):
    return np.exp(growth * t) * (1 + height * np.exp(-D * DECAY * t) * np.cos(np.pi * x))


def table(noise=0.03, seed=0, times=(0.25, 0.5, 1), **values):
    t, x = (each.ravel() for each in np.meshgrid(times, CENTRES, indexing="ij"))
    errors = noise * np.random.default_rng(seed).standard_normal(len(t))
    return pd.DataFrame({"t": t, "x": x, "rho": exact(t, x, **values) + errors})


def simulation(
    diffusion="D", source="growth * rho", initial="1 + height * cos(pi * x)", *, grid=(), measures=None, **values
):
    model = Model(diffusion=diffusion, source=source, parameters={"D": 0.05, "growth": 0.2, "height": 0.5} | values)
    return Simulation(model, Grid(**{"x": (0, 1), "cells": CELLS} | dict(grid)), initial, measures=measures)


def normal(residuals):
    """Return -2 log likelihood, at the best standard deviation."""
    return -2 * stats.norm.logpdf(residuals, scale=np.sqrt(np.mean(residuals**2))).sum()


def f_test(count, unknowns, level=0.95):
    return count * np.log(1 + stats.t.ppf((1 + level) / 2, count - unknowns) ** 2 / (count - unknowns))


def by_brute_force(deviance, start, rise):
    """Return the least deviance, and each positive value as (low, best, high), with no slopes and no shortcuts."""

    def least(function, guess):
        if not len(guess):
            return optimize.OptimizeResult(fun=function(guess))
        return optimize.minimize(function, guess, method="Nelder-Mead", options={"xatol": 1e-5, "fatol": 1e-5})

    best = least(lambda logs: deviance(*np.exp(logs)), np.log(start))

    def excess(log, k):
        found = least(lambda others: deviance(*np.exp(np.insert(others, k, log))), np.delete(best.x, k))
        return found.fun - best.fun - rise

    def end(k, side):
        return optimize.brentq(excess, best.x[k], best.x[k] + side, args=(k,), xtol=1e-5)

    return best.fun, [np.exp([end(k, -1), best.x[k], end(k, 1)]) for k in range(len(start))]


def assert_same(found, expected):
    """Both are (low, best, high). They must agree to a fiftieth of the interval."""
    assert np.abs(np.subtract(found, expected)).max() < 0.02 * (expected[2] - expected[0]), (found, expected)


def summary(result, name):
    low, high = result.interval(name)
    return low, result.best[name], high


def with_pid(*arguments):
    """A task that tells who did it. It is here so that a helper can import it."""
    return os.getpid(), solved(*arguments)
