"""Each scheme's step against a plain NumPy residual."""

import re

import numpy as np
import pytest
from support.plain import Family, random_state

from parsat import Grid, InputError, Model, Simulation

GRIDS = {
    "1D": {"x": (-1, 1), "cells": 17},
    "2D": {"x": (-1, 1), "y": (0, 0.7), "cells": (9, 8), "periodic": "y"},
    "3D": {"x": (-1, 1), "y": (0, 0.7), "z": (0, 1), "cells": (8, 4, 5), "periodic": "z"},
    "a period of two cells": {"x": (-1, 1), "y": (0, 0.7), "cells": (8, 2), "periodic": "y"},
}
FAMILIES = {
    "plain": Family(),
    "unsaturated": Family(bound=None, heat=0.2),
    "flat psi": Family(bound=1.5, power=2),
    "mixing": Family(heat=0.2, mixing=(0.9, -0.4)),
}


def stepped(family, grid, dt, **settings):
    grid = Grid(**GRIDS[grid])
    old = random_state(grid, 3, family.bound)
    simulation = Simulation(family.model(), grid, old, **settings)
    simulation.step(dt)
    return simulation, grid, old, simulation.gather()


def check_implicit(family, grid, order, scheme="implicit"):
    family, dt = FAMILIES[family], 0.05
    simulation, grid, old, new = stepped(family, grid, dt, order=order, scheme=scheme)
    rate, dissipation = family.rate(new, old, grid, order=order, published=scheme != "implicit")
    assert np.abs(new - old).max() > 0.01
    assert np.abs(new - old - dt * rate).max() < 1e-9 * new.max()
    assert simulation.energy() == pytest.approx(family.energy(new, grid), abs=1e-13)
    assert simulation.evolution.row["dissipation"] == pytest.approx(dissipation, rel=1e-11)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("family", FAMILIES)
def test_an_implicit_step_solves_the_scheme(family, grid, order):
    check_implicit(family, grid, order)


@pytest.mark.mpi
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("grid", GRIDS)
def test_an_implicit_step_solves_the_scheme_in_parallel(grid, order):
    check_implicit("mixing" if grid == "2D" else "plain", grid, order)


FITTED = {
    "unsaturated": Family(bound=None, diffusion=0.1),
    "straight psi": Family(bound=1.5, diffusion=0.1),
    "flat psi": Family(bound=1.5, power=2, diffusion=0.1),
    "faint": Family(diffusion=1e-3),
}


def check_fitted(family, order):
    family, dt = FITTED[family], 0.05
    simulation, grid, old, new = stepped(family, "2D", dt, order=order)
    assert np.abs(new - old - dt * family.rate(new, old, grid, order=order)[0]).max() < 1e-9 * new.max()
    assert simulation.energy() == pytest.approx(family.energy(new, grid), abs=1e-13)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("family", FITTED)
def test_beside_diffusion_a_step_has_the_fitted_flux(family, order):
    check_fitted(family, order)


@pytest.mark.mpi
@pytest.mark.parametrize("order", [1, 2])
def test_it_has_the_fitted_flux_in_parallel(order):
    check_fitted("straight psi", order)


def test_the_published_scheme_takes_psi_downwind_of_each_species():
    check_implicit("mixing", "2D", 1, "implicit-published")


def test_a_split_step_is_an_implicit_one_across_x_and_then_across_y():
    family, dt = Family(), 0.02
    _, grid, old, new = stepped(family, "2D", dt, scheme="split")
    state = old
    for axis in "xy":
        start, state = state, state.copy()
        for _ in range(600):  # Damped fixed-point iteration.
            state += 0.2 * (start + dt * family.rate(state, start, grid, axes=axis)[0] - state)
            if np.abs(start + dt * family.rate(state, start, grid, axes=axis)[0] - state).max() < 1e-12:
                break
    np.testing.assert_allclose(new, state, atol=2e-9)


@pytest.mark.parametrize("order", [1, 2])
def test_an_explicit_step_is_eulers_or_heuns(order):
    family, dt = Family(), 1e-3
    _, grid, old, new = stepped(family, "2D", dt, scheme="explicit", order=order)
    expected = old + dt * family.rate(old, old, grid, order=order)[0]
    if order == 2:
        expected = (old + expected + dt * family.rate(expected, expected, grid, order=2)[0]) / 2
    np.testing.assert_allclose(new, expected, atol=1e-14)


@pytest.mark.parametrize("diffusion", [0, 0.1])
def test_a_semi_implicit_step_has_old_face_values_and_a_new_velocity(diffusion):
    family, dt = Family(diffusion=diffusion), 5e-3
    _, grid, old, new = stepped(family, "2D", dt, scheme="semi-implicit")
    assert np.abs(new - old - dt * family.rate(new, old, grid, order=2, faces_from=old)[0]).max() < 1e-9 * new.max()


@pytest.mark.parametrize(("scheme", "order"), [("explicit", 1), ("explicit", 2), ("semi-implicit", 2)])
def test_a_step_beyond_the_limit_is_refused_with_one_that_works(scheme, order):
    grid = Grid(**GRIDS["2D"])
    old = random_state(grid, 4, rough=True)
    simulation = Simulation(Family(pull=5).model(), grid, old, scheme, order)
    old = simulation.gather()
    with pytest.raises(InputError, match="largest safe dt") as refusal:
        simulation.step(1)
    np.testing.assert_array_equal(simulation.gather(), old)
    safe = float(re.search(r"now is (\S+)\. ", str(refusal.value))[1])
    with pytest.raises(InputError):
        simulation.step(2 * safe)
    simulation.step(safe)
    simulation.run(0.3, quiet=True)
    assert simulation.gather().min() >= 0
    assert simulation.gather().sum(axis=0).max() <= 1 + 1e-12


def test_the_explicit_limit_is_that_of_diffusion_on_a_flat_state():
    simulation = Simulation(Model(entropy="rho * (log(rho) - 1)"), Grid(x=(0, 1), cells=10), 1, scheme="explicit")
    with pytest.raises(InputError, match=r"now is 0\.00(5|499)\."):
        simulation.step(0.006)


def test_a_semi_implicit_sink_sets_no_limit_at_a_front():
    model = Model(entropy="rho**2", source="-rho")
    simulation = Simulation(model, Grid(x=(0, 1), cells=20), "x < 0.5", scheme="semi-implicit")
    simulation.step(1e-4)
    assert simulation.mass()[0] == pytest.approx(0.5 / 1.0001, rel=1e-12)


def test_the_explicit_limit_takes_a_source_as_a_whole():
    model = Model(source="1 - rho", saturation="1 - sigma")
    simulation = Simulation(model, Grid(x=(0, 1), cells=2), 0.999999, scheme="explicit")
    simulation.step(0.5)
    assert simulation.mass()[0] == pytest.approx(0.9999995, abs=1e-14)
