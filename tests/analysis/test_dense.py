"""Random small models against a dense eigensolver, on a Jacobian of their rates as written in plain NumPy.

Each family returns a simulation at a steady state, that state, its rate, and the number of masses that it keeps.
"""

import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from parsat import Grid, Model, Simulation

NAMES = ["a", "b", "c"]
ENTRIES = [f"m{p}{q}" for p, q in itertools.product(range(3), repeat=2)]
REACTING = Model(
    NAMES,
    diffusion={name: f"D{name}" for name in NAMES},
    source={
        name: f"g * ({name} - 1) + " + " + ".join(f"m{p}{q} * ({other} - 1)" for q, other in enumerate(NAMES))
        for p, name in enumerate(NAMES)
    },
    parameters=dict.fromkeys([*ENTRIES, "Da", "Db", "Dc", "g"], 1),
)
INVADED = Model(
    ["u", "v"],
    diffusion={"u": "Du", "v": "Dv"},
    source={"u": "u * (1 + A * cos(k * x) - u - v)", "v": "g * v * (B + sin(k * x) - C * u - v)"},
    parameters=dict.fromkeys(["Du", "Dv", "A", "B", "C", "g", "k"], 1),
)
ATTRACTED = Model(
    diffusion="D",
    potential="-chi * c",
    saturation="1 - sigma",
    fields={"c": {"diffusion": 1, "source": "k * (rho - c)"}},
    parameters=dict.fromkeys(["D", "chi", "k"], 1),
)
CROWDED = Model(
    diffusion="D",
    source="g * rho * (1 - crowd)",
    fields={"crowd": {"kernel": "exp(-((x - lag) / width)^4)", "of": "rho"}},
    parameters=dict.fromkeys(["D", "g", "lag", "width"], 1),
)
CARRIED = Model(
    entropy="D * rho^2 / 2",
    potential="A * cos(2 * pi * x)",
    drift="v",
    source="g * rho * (1 - rho)",
    parameters=dict.fromkeys(["D", "A", "v", "g"], 1),
)


def spread(random, low, high, size=None):
    return np.exp(random.uniform(np.log(low), np.log(high), size))


def laplacian(u, grid):
    """The last axes of `u` are the grid's."""
    out = 0
    for number, axis in enumerate(grid.axes):
        along = np.moveaxis(u, -1 - number, 0)
        padded = along[[-1, *range(axis.cells), 0] if axis.periodic else [0, *range(axis.cells), -1]]
        out += np.moveaxis(np.diff(padded, 2, axis=0), 0, -1 - number) / axis.spacing**2
    return out


def jacobian(rate, u):
    """By complex steps, which have no round-off."""
    return np.array([rate(u + 1e-30j * unit.reshape(u.shape)).imag.ravel() for unit in np.eye(u.size)]).T / 1e-30


def relaxed(rate, u):
    u = solve_ivp(lambda _, y: rate(y), (0, 100), u, method="LSODA").y[:, -1]
    for _ in range(4):
        u = u - np.linalg.solve(jacobian(rate, u), rate(u))
    return u


def reacting(random):
    """Three species near a balance. Most have an oscillation, which may be a thousand times faster than the rest."""
    matrix, diffusion = random.normal(size=(3, 3)) * spread(random, 0.1, 10), spread(random, 0.01, 3, 3)
    matrix[[0, 1], [1, 0]] += spread(random, 0.1, 1000) * np.array([-1, 1])
    box = {"x": (0, spread(random, 1, 10)), "periodic": random.choice(["", "x"]), "cells": random.integers(8, 60)}
    grid = Grid(**box | ({"y": (0, box["x"][1]), "cells": 7} if random.random() < 0.3 else {}))
    values = dict(zip([*ENTRIES, "Da", "Db", "Dc"], [*matrix.ravel(), *diffusion], strict=True))

    def rate(u):
        return np.tensordot(matrix, u - 1, 1) + np.tensordot(np.diag(diffusion), laplacian(u, grid), 1)

    return Simulation(REACTING.with_parameters(g=0, **values), grid, 1), np.ones((3, *grid.shape)), rate, 0


def invaded(random):
    """A resident in an uneven habitat, and a competitor that is absent."""
    grid = Grid(x=(0, spread(random, 1, 10)), cells=random.integers(10, 70))
    (du, dv), (a, b, c), g, k = spread(random, 0.01, 1, 2), random.random(3), spread(random, 0.1, 300), random.random()
    x, c = grid.axes[0].centres, 3 * c

    def rate(state):
        u, v = state
        sources = u * (1 + a * np.cos(k * x) - u - v), g * v * (b + np.sin(k * x) - c * u - v)
        return np.array(sources) + [[du], [dv]] * laplacian(state, grid)

    state = np.array([relaxed(lambda u: rate(np.array([u, 0 * u]))[0], 1 + 0 * x), 0 * x])
    return Simulation(INVADED.with_parameters(Du=du, Dv=dv, A=a, B=b, C=c, g=g, k=k), grid, state), state, rate, 0


def attracted(random):
    """Chemotaxis at a flat state, where no face has an upwind side."""
    grid = Grid(x=(0, spread(random, 1, 20)), cells=random.integers(10, 70), periodic=random.choice(["", "x"]))
    d, chi, k, mean = *spread(random, [0.05, 0.1, 0.1], [1, 30, 100]), random.uniform(0.1, 0.9)

    def rate(state):
        rho, c = laplacian(state, grid)
        return np.array([d * rho - chi * mean * (1 - mean) * c, c + k * (state[0] - state[1])])

    simulation = Simulation(ATTRACTED.with_parameters(D=d, chi=chi, k=k), grid, {"rho": mean, "c": mean})
    return simulation, np.full((2, *grid.shape), mean), rate, 1


def crowded(random):
    """Competition with those at a distance to one side, which makes waves travel."""
    grid = Grid(x=(-1, 1), cells=random.integers(60, 140), periodic="x")
    d, g, lag, width = *spread(random, [1e-3, 0.1], [0.1, 100]), random.uniform(0, 0.2), random.uniform(0.2, 0.3)
    x = grid.axes[0].centres
    kernel = np.exp(-((((x[:, None] - x + 1) % 2 - 1 - lag) / width) ** 4)) * grid.axes[0].spacing
    mean = 1 / kernel[0].sum()
    simulation = Simulation(CROWDED.with_parameters(D=d, g=g, lag=lag, width=width), grid, mean)
    return simulation, mean + 0 * x, lambda u: d * laplacian(u, grid) + g * u * (1 - kernel @ u), 0


def carried(random):
    """The paper's upwind flux, for a population that is blown over hills."""
    grid = Grid(x=(0, 1), cells=random.integers(10, 90), periodic="x")
    d, a, v, g = spread(random, [0.02, 1e-3, 0.1, 0.5], [1, 0.02, 30, 20])
    x, h = grid.axes[0].centres, grid.axes[0].spacing

    def rate(u):
        xi = d * u + a * np.cos(2 * np.pi * x)
        speed = v - (np.roll(xi, -1) - xi) / h
        flux = speed * np.where(speed.real > 0, u, np.roll(u, -1))
        return g * u * (1 - u) - (flux - np.roll(flux, 1)) / h

    state = relaxed(rate, 1 + 0 * x)
    return Simulation(CARRIED.with_parameters(D=d, A=a, v=v, g=g), grid, state[None]), state, rate, 0


def dense(state, rate, masses):
    values = np.linalg.eigvals(jacobian(rate, state))
    values = values[np.argsort(np.abs(values))[masses:]]
    return values[np.argsort(-values.real)]


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("family", [reacting, invaded, attracted, crowded, carried])
def test_the_leading_eigenvalues_are_those_of_a_dense_solver(family, seed, capsys):
    random = np.random.default_rng(seed)
    simulation, *plain = family(random)
    count, exact = int(random.integers(1, 7)), dense(*plain)
    rates = simulation.stability(count)
    np.testing.assert_allclose(rates.real, exact.real[:count], rtol=1e-6, atol=1e-6)
    assert (np.abs(rates[:, None] - exact).min(axis=1) < 1e-6 * (1 + np.abs(rates))).all()
    assert not capsys.readouterr().out


@pytest.mark.parametrize("seed", range(4))
def test_a_branch_has_a_point_for_each_crossing_and_no_other(seed, capsys):
    """The parameter is added to every eigenvalue."""
    simulation, *plain = reacting(np.random.default_rng(seed))
    exact = dense(*plain)
    crossings, firsts = np.unique(-exact.real.round(8), return_index=True)
    model = simulation.model.with_parameters(g=crossings[0] - 1)
    branch = Simulation(model, simulation.grid, 1).branch("g", crossings[1:3].mean(), step=0.3)
    found = [(point.value, point.frequency) for point in branch.points]
    np.testing.assert_allclose(found, np.c_[crossings, np.abs(exact.imag[firsts])][:2], atol=1e-6)
    assert branch.unstable.tolist() == [(exact.real + value > 1e-6).sum() for value in branch.values]
    assert not capsys.readouterr().out
