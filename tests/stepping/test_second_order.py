"""BDF2: its equation, its order, and what it keeps at any step."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from support.plain import Family, centres, random_state

import parsat
from parsat import Grid, InputError, Model, Simulation
from parsat.runtime.parallel import MPI
from parsat.stepping.steppers import STEPPERS

LINE = Grid(x=(-1, 1), cells=16)
SOURCE = {"a": "(1 + sin(3 * t)) * (1 - sigma) - a * b", "b": "a * b - b"}


def reactions(time, state):
    a, b = state
    return np.array([(1 + np.sin(3 * time)) * (1 - a - b) - a * b, a * b - b])


def smooth(closed):
    """Return a simulation, and its rate in plain NumPy."""
    family, (x,) = Family(), centres(LINE)
    start = np.array([0.3 + 0.1 * np.cos(3 * x), 0.3 + 0.1 * np.sin(2 * x)])
    simulation = Simulation(family.model(source=None if closed else SOURCE), LINE, start, time_order=2)
    return simulation, lambda time, u: family.rate(u, u, LINE)[0] + (0 if closed else reactions(time, u))


@pytest.mark.parametrize("closed", [True, False])
def test_a_step_solves_the_formula_for_unequal_steps(closed):
    simulation, rate = smooth(closed)
    states = [simulation.gather()]
    for dt in (0.01, 0.015):
        simulation.step(dt)
        states.append(simulation.gather())
    (before, old, new), w = states, 1.5
    residual = (1 + 2 * w) / (1 + w) * new - (1 + w) * old + w**2 / (1 + w) * before - 0.015 * rate(0.025, new)
    assert abs(residual).max() < 2e-9 * new.max()


@pytest.mark.parametrize("pattern", [(1, 1, 1), (0.6, 1.4, 1)])
@pytest.mark.parametrize("closed", [True, False])
def test_the_order_is_two(closed, pattern):
    simulation, rate = smooth(closed)
    start, errors = simulation.gather().ravel(), []
    exact = solve_ivp(lambda t, u: rate(t, u.reshape(2, -1)).ravel(), (0, 0.12), start, rtol=1e-9, atol=1e-11).y[:, -1]
    for count in (8, 16):
        simulation, _ = smooth(closed)
        for part in pattern * count:
            simulation.step(part * 0.04 / count)
        errors.append(abs(simulation.gather().ravel() - exact).sum())
    assert math.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("stepper", STEPPERS, ids=lambda stepper: type(stepper).__name__)
@settings(max_examples=6)
@given(
    family=st.builds(Family, st.sampled_from([0, 0.05, 1]), pull=st.floats(-3, 3), cross=st.floats(-2, 2)),
    shape=st.sampled_from([(24,), (5, 4)]),
    first=st.sampled_from([0.02, 1e-4, 1.0, 30.0]),
    ratios=st.lists(st.sampled_from([1, 0.1, 2, 4.9]), min_size=4, max_size=4),
    seed=st.integers(0, 1000),
)
def test_every_stepper_keeps_its_guarantees_at_any_step(stepper, family, shape, first, ratios, seed):
    grid, order = Grid(*[(-1, 1), (0, 0.8)][: len(shape)], cells=shape), stepper.orders[seed % len(stepper.orders)]
    start = random_state(grid, seed, rough=True)
    simulation = Simulation(family.model(), grid, start, stepper.name, order, time_order=stepper.time_order(order))
    energy = family.energy(start, grid)
    for dt in first * np.cumprod(ratios):
        try:
            simulation.step(dt)
        except InputError:
            assert stepper.old_faces or not stepper.solves  # Only these have a longest step.
            simulation.evolution.advance(simulation.time + dt)
        new, before = simulation.gather(), energy
        energy = family.energy(new, grid)
        assert new.min() >= 0
        assert new.sum(axis=0).max() <= 1 + 1e-12
        np.testing.assert_allclose(new.reshape(2, -1).sum(axis=1), start.reshape(2, -1).sum(axis=1), rtol=1e-13)
        assert stepper.caveat(diffuses=False) or energy <= before + 1e-12 * max(1, abs(energy))


def check_compartments(source):
    """Fronts move in both parts, so the base and Newton's iterates are projected."""
    grid = Grid(x=(-1, 1), y=(0, 1), cells=(24, 10), mask="abs(x) > 0.1")
    start = {"a": "0.9 * (x < -0.6) * (y < 0.5) + 1e-3 * (x > 0.5)", "b": "0.6 * (abs(x) < 0.4) * (y > 0.7)"}
    simulation = Simulation(Family(pull=2).model(source=source), grid, start)
    before = simulation.gather()[..., 12:].sum(axis=(1, 2))
    simulation.run(1, tolerance=2e-3, quiet=True)
    np.testing.assert_allclose(simulation.gather()[..., 12:].sum(axis=(1, 2)), before, rtol=1e-6)


SOURCES = [None, {"a": "(x < 0) * 3 * a * (1 - sigma)"}]


@pytest.mark.parametrize("source", SOURCES, ids=["closed", "open"])
def test_a_compartment_keeps_its_mass(source):
    check_compartments(source)


@pytest.mark.mpi
@pytest.mark.parametrize("source", SOURCES, ids=["closed", "open"])
def test_a_compartment_keeps_its_mass_in_parallel(source):
    check_compartments(source)


def drifting(comm=None, **options):
    grid = Grid(x=(-4, 2), y=(-1, 1), cells=(96, 8), comm=comm)
    blob = "0.4 * max(1 - 4 * (x - 1)^2, 0)"
    return Simulation(Family(pressure=0.05, own=0.5, cross=-0.5).model(), grid, {"a": blob, "b": blob}, **options)


def test_the_history_survives_window_moves_and_frames():
    """A step that had lost it would be of first order, and leave this residual at 1e-3."""
    family, simulation = Family(pressure=0.05, own=0.5, cross=-0.5), drifting(time_order=2)
    states, windows = [simulation.gather()], set()

    def note(_):
        states.append(simulation.gather())
        windows.add(str(simulation.evolution.window.box))

    simulation.run(0.4, 0.01, every=0.03, callback=note, quiet=True)
    assert len(windows) > 1
    for before, old, new in zip(states, states[1:], states[2:], strict=False):
        residual = 1.5 * new - 2 * old + 0.5 * before - 0.01 * family.rate(new, new, simulation.grid)[0]
        assert abs(residual).sum() < 1e-4 * new.sum()


@pytest.mark.mpi
def test_other_rank_counts_and_a_resumed_run_agree_to_the_tolerance(mpi_tmp_path):
    alone = drifting(MPI.COMM_SELF)
    alone.run(0.4, quiet=True)
    for until in (0.2, 0.4):
        drifting().run(until, output=mpi_tmp_path / "run", resume=True, quiet=True)
    together, expected = np.asarray(parsat.load(mpi_tmp_path / "run")[-1]), alone.gather()
    assert abs(together - expected).sum() < 2e-4 * expected.sum()


FILM = {"concave_entropy": "-1e-20 / (12 * pi * rho^2)", "mobility": "rho^3 / 3e-3", "gradient": 0.03}
MIXTURE = {"entropy": "4 * (rho - 0.5)^4", "concave_entropy": "-(rho - 0.5)^2 / 2", "mobility": 1, "gradient": 0.01}


@pytest.mark.parametrize("seed", [1e-3, 1e-9])
@pytest.mark.parametrize(
    ("terms", "mean", "mobility", "concavity"),
    [(FILM, 1e-8, 1e-24 / 3e-3, 1e12 / (2 * math.pi)), (MIXTURE, 0.5, 1, 1)],
    ids=["a thin film in SI units", "Cahn-Hilliard"],
)
def test_the_fastest_wave_grows_at_its_rate(terms, mean, mobility, concavity, seed):
    k = math.sqrt(concavity / (2 * terms["gradient"]))
    rate, grid = mobility * k**2 * concavity / 2, Grid(x=(0, 2 * math.pi / k), cells=32, periodic="x")
    simulation = Simulation(Model(**terms), grid, mean * (1 + seed * np.cos(k * centres(grid)[0])))
    simulation.run(3 / rate, quiet=True)
    amplitude = abs(np.fft.rfft(simulation.gather()[0])[1]) / 16 / mean
    assert math.log(amplitude / seed) == pytest.approx(3, rel=0.01)
