"""The flux beside `diffusion`: its exact steady states, its accuracy, its bounds and its energy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.special import expit, logit, xlogy
from support.plain import centres, random_state

from parsat import Grid, Model, Simulation
from parsat.scheme.guarantees import CEILING, ENERGY

both_orders = pytest.mark.parametrize("order", [1, 2])
# For each saturation, the entropy's slope and its inverse: Boltzmann's law, and Fermi and Dirac's.
LAWS = {None: (np.log, np.exp), "1 - sigma": (logit, expit)}
GRIDS = {
    "three cells": {"x": (-1, 1), "cells": 3},
    "a line": {"x": (-1, 1), "cells": 41},
    "a plate with a hole": {"x": (-1, 1), "y": (-1, 1), "cells": (9, 6), "mask": "r > 0.3", "periodic": "y"},
    "a ball": {"r": (0, 1), "dimension": 3, "cells": 7},
    "a box": {"x": (-1, 1), "y": (0, 1), "z": (0, 0.5), "cells": (4, 3, 2)},
}


def settled(simulation):
    for dt in (0.1, 1, 10, 1e3, 1e3, 1e3, 1e3):
        simulation.step(dt)
    return simulation.gather("rho")


def check_a_well(grid, saturation, order):
    grid = Grid(**GRIDS[grid])
    model = Model(diffusion=0.5, potential="3 * r^2 + cos(5 * r)", saturation=saturation)
    density = settled(Simulation(model, grid, 0.4, order=order))
    r, inside = np.sqrt(sum(x**2 for x in centres(grid))), density > 0
    assert (inside == ((r > 0.3) | (grid.mask is None))).all()
    assert np.ptp(0.5 * LAWS[saturation][0](density[inside]) + (3 * r**2 + np.cos(5 * r))[inside]) < 1e-7


@both_orders
@pytest.mark.parametrize("saturation", LAWS)
@pytest.mark.parametrize("grid", GRIDS)
def test_the_steady_state_in_a_well_is_exact(grid, saturation, order):
    check_a_well(grid, saturation, order)


@pytest.mark.mpi
@both_orders
def test_it_is_exact_in_parallel(order):
    check_a_well("a plate with a hole", "1 - sigma", order)


@both_orders
@pytest.mark.parametrize("saturation", LAWS)
@pytest.mark.parametrize(("wall", "place"), [("x_min", 0), ("x_max", 1)])
def test_it_is_exact_beside_a_wall_of_fixed_value(wall, place, saturation, order):
    (slope, inverse), grid = LAWS[saturation], Grid(x=(0, 1), cells=5)
    model = Model(diffusion=0.5, potential="2 * x", saturation=saturation)
    density = settled(Simulation(model, grid, 0.1, order=order, walls={wall: {"value": 0.3}}))
    np.testing.assert_allclose(density, inverse(slope(0.3) - 4 * (centres(grid)[0] - place)), rtol=1e-8)


def test_a_steady_current_between_two_walls_is_exact():
    grid, walls = Grid(x=(0, 1), cells=6), {"x_min": {"value": 1}, "x_max": {"value": 0}}
    density = settled(Simulation(Model(diffusion=0.2, drift=1), grid, 0, walls=walls))
    np.testing.assert_allclose(density, np.expm1(5 * (centres(grid)[0] - 1)) / np.expm1(-5), rtol=1e-8)


def test_a_steep_slope_does_not_swamp_the_diffusion():
    simulation = Simulation(Model(diffusion=1, potential="20 * x"), Grid(x=(0, 1), cells=50), 1)
    simulation.steady_state(quiet=True)
    density = simulation.gather("rho")
    assert density[-1] / density[0] == pytest.approx(np.exp(-20 * 0.98), rel=1e-3)


def test_diffusion_alone_has_the_entropy_for_its_energy():
    simulation = Simulation(Model(diffusion=2), Grid(x=(0, 1), cells=10), "3 * (x < 0.5)")
    assert simulation.energy() == pytest.approx(3 * np.log(3))
    simulation.step(0.01)
    density = simulation.gather()
    assert 3 * np.log(1.5) < simulation.energy() == pytest.approx(2 * xlogy(density, density).mean())
    assert simulation.energy() < 3 * np.log(3)
    assert simulation.guarantees()[ENERGY] is None


def ripples(x, y):
    return 0.3 + 0.02 * (np.cos(2 * x + y) + np.cos(x - 2 * y + 1) + np.sin(2 * x))


def by_fourier_modes(grid):
    """Return at t = 6 the solution of rho_t = Laplacian(rho) / 20 - div(rho (1 - rho) grad(Gaussian * rho))."""
    k = np.array(np.meshgrid(np.arange(grid.shape[1] // 2 + 1), np.fft.fftfreq(grid.shape[0], 1 / grid.shape[0])))
    square = (k**2).sum(axis=0)

    def rate(_, values):
        rho = values.reshape(grid.shape)
        modes = np.fft.rfft2(rho)
        flux = rho * (1 - rho) * np.fft.irfft2(1j * k * np.exp(-(0.4**2) * square / 2) * modes)
        return np.fft.irfft2(-square * modes / 20 - (1j * k * np.fft.rfft2(flux)).sum(axis=0)).ravel()

    start = ripples(*centres(grid)).ravel()
    return solve_ivp(rate, (0, 6), start, t_eval=[6], rtol=1e-6, atol=1e-8).y.reshape(grid.shape)


@pytest.mark.parametrize(("cells", "error"), [(64, 0.02), (128, 0.005)])
def test_smooth_aggregation_is_of_second_order_at_the_defaults(cells, error):
    grid = Grid(x=(0, "2 * pi"), y=(0, "2 * pi"), cells=cells, periodic="xy")
    simulation = Simulation(Model(diffusion=0.05, interaction="-gaussian(0.4)", saturation="1 - sigma"), grid, ripples)
    simulation.run(6, quiet=True)
    exact = by_fourier_modes(grid)
    assert abs(simulation.gather("rho") - exact).sum() < error * exact.sum()


LINE = Grid(x=(0, 1), cells=12)
STEPS = {
    "seed": st.integers(0, 2**16),
    "rough": st.booleans(),
    "pull": st.sampled_from([-30, -1, 0, 0.2, 5]),
    "diffusion": st.sampled_from([0, 1e-3, 0.1, 3]),
    "dt": st.sampled_from([1e-6, 1e-3, 0.1, 10]),
}
ONE, TWO = {"species": ["a"], "potential": "k * cos(7 * x)"}, {"species": ["a", "b"], "potential": "k * cos(7 * x)"}
APART = TWO | {"potential": {"a": "k * x", "b": "-k * x^2"}}
# The terms beside the diffusion, and whether the energy is proved to fall.
MODELS = {
    "nothing else": ({"species": ["a"]}, True),
    "nothing but a saturation": ({"species": ["a", "b"], "saturation": "1 - sigma"}, True),
    "one free species": (ONE | {"interaction": "-k * gaussian(0.1)"}, True),
    "one saturated species": (ONE | {"saturation": "3 * (1 - sigma)", "entropy": "a^2"}, True),
    "two free species": (APART | {"diffusion": {"a": "D", "b": "3 * D"}, "entropy": "sigma^2"}, True),
    "two alike": (TWO | {"saturation": "1 - sigma", "interaction": [["k * r^2"] * 2] * 2}, True),
    "two apart": (APART | {"saturation": "1 - sigma"}, False),
    "a flat psi": (APART | {"saturation": "(1 - sigma)^2"}, False),
    "a round psi": (APART | {"saturation": "1 - sigma^4"}, False),
    "a steep psi": (ONE | {"saturation": "sqrt(1 - sigma)"}, False),
    "a psi with no zero": (ONE | {"saturation": "exp(-sigma)"}, False),
    "a mobility": (APART | {"saturation": "1 - sigma", "mobility": [["a", "a * b"], ["a * b", "b"]]}, False),
    "a drift": (APART | {"saturation": "1 - sigma", "drift": {"a": "k * b"}, "diffusion": "D * sigma"}, False),
}


@both_orders
@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=15)
@given(**STEPS)
def test_a_step_keeps_the_bounds_and_the_mass_and_lowers_the_energy(name, order, seed, rough, pull, diffusion, dt):
    terms, falls = MODELS[name]
    model = Model(**{"diffusion": "D"} | terms, parameters={"k": pull, "D": diffusion})
    start = random_state(LINE, seed, rough=rough)
    start = start if len(model.species) == 2 else np.minimum(start.sum(axis=0), 1)
    simulation = Simulation(model, LINE, start, order=order)
    mass, energy, guarantees = simulation.mass(), simulation.energy(), simulation.guarantees()
    simulation.step(dt)
    density = simulation.gather()
    assert 0 <= density.min() <= density.sum(axis=0).max() <= model.bound * (1 + 1e-12)
    assert density.mean(axis=1) == pytest.approx(mass, rel=1e-12)
    assert (guarantees[CEILING] is None, guarantees[ENERGY] is None) == (np.isfinite(model.bound), falls)
    if falls:
        assert simulation.energy() - energy <= -dt * simulation.evolution.row["dissipation"] + 1e-11


@both_orders
@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=15)
@given(**{name: STEPS[name] for name in ("seed", "pull", "diffusion")})
def test_the_flux_itself_drains_no_empty_cell_and_feeds_no_full_one(name, order, seed, pull, diffusion):
    """The solver projects onto the bounds, so a step alone would not show this."""
    model = Model(**{"diffusion": "D"} | MODELS[name][0], parameters={"k": pull, "D": diffusion})
    start = random_state(LINE, seed, rough=True)
    start = start if len(model.species) == 2 else np.minimum(start.sum(axis=0), 1)
    simulation = Simulation(model, LINE, start, order=order)
    density, state = simulation.gather(), simulation.evolution.state
    system = simulation.evolution.window.system
    rate = np.moveaxis(
        simulation.evolution.window.whole(system.patch.spread(system.rate(0, state.u, state.scale))), -1, 0
    )
    assert (rate[density == 0] > -1e-11).all()
    assert (rate.sum(axis=0)[density.sum(axis=0) >= model.bound] < 1e-11).all()


def test_the_dissipation_of_pure_diffusion_holds_where_the_limiter_steepens():
    simulation = Simulation(Model(diffusion=1), Grid(x=(0, 1), cells=3), np.array([1, 1.24, 1.34]), order=2)
    energy = simulation.energy()
    simulation.step(1e-6)
    assert 1 <= (energy - simulation.energy()) / (1e-6 * simulation.evolution.row["dissipation"]) < 1.2
