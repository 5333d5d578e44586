"""BDF of variable order: its formulas, what it keeps at every order, and when the order drops."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.plain import Family, centres, random_state

import parsat
from parsat import Grid, InputError, Model, Simulation
from parsat.runtime.parallel import MPI
from parsat.stepping.history import History, Past
from parsat.stepping.steppers import BDF

POINT = Grid(x=(0, 1), cells=2, comm=MPI.COMM_SELF)


def orders_of(simulation, until, **options):
    """Return the end and the order of each step."""
    steps = []
    simulation.evolution.follower = lambda window, history, step: steps.append((step.state.time, step.order))
    simulation.run(until, quiet=True, **options)
    return np.transpose(steps)


@given(gaps=st.lists(st.floats(0.3, 3), min_size=1, max_size=5), seed=st.integers(0, 1000))
def test_each_formula_is_exact_for_polynomials_of_its_order(gaps, seed):
    times, curve = -np.cumsum(gaps), np.polynomial.Polynomial(np.random.default_rng(seed).normal(size=len(gaps) + 1))
    past = tuple(Past(time, None, None) for time in times)
    length, weights = History(past[0], past).formula(0.0, len(gaps))
    assert weights @ curve(times) + length * curve.deriv()(0) == pytest.approx(curve(0), abs=1e-8)


@pytest.mark.parametrize("highest", [2, 3, 4, 5])
def test_a_smooth_solution_takes_the_highest_order_allowed(highest):
    simulation = Simulation(Model(source="-rho"), POINT, 1, time_order=highest)
    orders = orders_of(simulation, 15)[1]
    assert orders.max() == orders[-10] == highest


def test_a_higher_order_is_refused():
    with pytest.raises(InputError, match=r"time_order = 6 .* Use 1 to 5"):
        Simulation(Model(source="-rho"), POINT, 1, time_order=6)


def test_fixed_steps_stay_at_second_order_and_say_so(capsys):
    second, fifth = (Simulation(Model(source="-rho"), POINT, 1, time_order=order) for order in (2, 5))
    for simulation in (second, fifth):
        simulation.run(1, 0.1, quiet=True)
    np.testing.assert_array_equal(second.gather(), fifth.gather())
    assert "".join(capsys.readouterr()).count("second order at most") == 1


def test_the_order_drops_at_a_jump_in_time_and_recovers():
    simulation = Simulation(Model(source="3 * (t > 10) * rho - rho"), POINT, 1)
    times, orders = orders_of(simulation, 15)
    assert orders[(times > 7) & (times < 9)].min() == 5
    assert orders[abs(times - 10) < 0.1].min() <= 2
    assert orders[-5] == 5
    assert simulation.mass()[0] == pytest.approx(1, rel=3e-3)


def test_the_order_is_low_at_a_sharp_front():
    model = Model(entropy="rho^2 / 2", source="rho * (1 - rho)")
    times, orders = orders_of(Simulation(model, Grid(x=(0, 20), cells=200), "0.8 * (x < 3)"), 10)
    assert np.median(orders[times > 3]) <= 3


def test_the_order_drops_where_a_high_one_would_be_unstable():
    """The oscillation dies away, but orders 4 and 5 would keep it alive and hold the steps below 1e-2."""
    source = {"u": "-2 * (u - 1) - 100 * (v - 1)", "v": "100 * (u - 1) - 2 * (v - 1)", "w": "-w / 20"}
    simulation = Simulation(Model(["u", "v", "w"], source=source), POINT, {"u": 1 + 1e-9, "v": 1, "w": 1})
    times, _ = orders_of(simulation, 200)
    np.testing.assert_allclose(simulation.mass(), [1, 1, np.exp(-10)], rtol=3e-3)
    assert (times > 20).sum() < 500


@settings(max_examples=8)
@given(
    family=st.builds(Family, st.sampled_from([0.05, 1]), pull=st.floats(-3, 3), cross=st.floats(-2, 2)),
    shape=st.sampled_from([(24,), (5, 4)]),
    rough=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_the_guarantees_hold_at_every_order(family, shape, rough, seed):
    grid = Grid(*[(-1, 1), (0, 0.8)][: len(shape)], cells=shape)
    states = [random_state(grid, seed, rough=rough)]
    simulation = Simulation(family.model(), grid, states[0])
    simulation.run(5, tolerance=1e-3, callback=lambda _: states.append(simulation.gather()), quiet=True)
    flat, energies = np.reshape(states, (len(states), 2, -1)), [family.energy(state, grid) for state in states]
    assert flat.min() >= 0
    assert flat.sum(axis=1).max() <= 1 + 1e-12
    np.testing.assert_allclose(flat.sum(axis=2) / flat[0].sum(axis=1), 1, rtol=1e-13)
    assert np.diff(energies).max() <= 1e-12 * max(1, *np.abs(energies))


def wave(comm=None, **options):
    grid = Grid(x=(0, 1), cells=64, periodic="x", comm=comm)
    return Simulation(Model(drift=1), grid, "1 + sin(2 * pi * x) / 2", **options)


def carried(time):
    """The grid's own equation has one mode, with this rate."""
    x, rate = centres(wave(MPI.COMM_SELF).grid)[0], 64 * (np.exp(-2j * np.pi / 64) - 1)
    return 1 + np.exp(2j * np.pi * x + rate * time).imag / 2


def test_frames_cost_few_steps():
    plain, framed = wave(), wave()
    plain.run(2, quiet=True)
    framed.run(2, every=0.19, quiet=True)
    assert framed.evolution.steps <= plain.evolution.steps + 11
    assert abs(framed.gather()[0] - carried(2)).mean() < 5 * BDF.tolerance


def check_resuming(folder):
    unbroken = wave(MPI.COMM_SELF)
    unbroken.run(2, quiet=True)
    for until in (1, 2):
        (resumed := wave()).run(until, output=folder / "run", resume=True, quiet=True)
    assert resumed.evolution.steps <= unbroken.evolution.steps + 25
    assert abs(np.asarray(parsat.load(folder / "run")[-1]) - unbroken.gather()).mean() < 2 * BDF.tolerance


def test_a_resumed_run_costs_few_steps_and_is_within_two_tolerances(tmp_path):
    check_resuming(tmp_path)


@pytest.mark.mpi
def test_so_is_one_on_other_ranks(mpi_tmp_path):
    check_resuming(mpi_tmp_path)


def test_fixed_steps_of_second_order_resume_with_the_error_of_one_euler_step(tmp_path):
    """That is dt^2 / 2 times the second derivative. BDF2 then passes on half as much again."""
    dt, unbroken = 0.002, wave(time_order=2)
    unbroken.run(0.2, dt, quiet=True)
    for until in (0.1, 0.2):
        (resumed := wave(time_order=2)).run(until, dt, output=tmp_path / "run", resume=True, quiet=True)
    assert abs(resumed.gather() - unbroken.gather()).max() < 1.5 * dt**2 / 2 * (2 * np.pi) ** 2 / 2
