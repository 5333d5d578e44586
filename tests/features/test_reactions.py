"""Sources that depend on the species."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from support.known import known, run_checked

import parsat
from parsat import Grid, Model, Simulation, SolverError


def test_the_fisher_wave_with_a_closed_form_has_its_speed():
    assert abs(known.fisher_wave(128)) < 2e-3


def test_a_fisher_front_from_a_step_keeps_its_speed_for_a_long_time():
    """Round-off ahead of the front would grow by exp(60) in this time, and fill the box."""
    assert known.fisher_front(0.1, 60) == pytest.approx(known.fisher_speed(0.1, 60), rel=0.01)


def test_with_short_steps_that_speed_is_two():
    """One Newton iteration from the trend would pass, and let errors in the far tail grow into a colony."""
    assert known.fisher_front(0.00625) == pytest.approx(2, rel=0.02)


def test_error_control_sees_the_thin_tail_that_pulls_a_front():
    assert known.fisher_front(None, 100) == pytest.approx(known.fisher_speed(None, 100), rel=0.02)


def test_a_loose_tolerance_sees_the_thin_tail_too():
    """Steps as long as the bulk of the front allows would let the tail run ahead, by half of the way."""
    model = Model(source="rho * (1 - rho)", entropy="rho * (log(rho) - 1)")
    loose, tight = (Simulation(model, Grid(x=(0, 250), cells=250), "x < 5") for _ in range(2))
    loose.run(60, tolerance=3e-3, quiet=True)
    tight.run(60, tolerance=1e-5, quiet=True)
    assert loose.mass() == pytest.approx(tight.mass(), rel=0.03)


def two_types(source, initial, **values):
    model = Model(["a", "b"], entropy="sigma^2 / 2", saturation="1 - sigma", source=source, parameters=values)
    return Simulation(model, Grid(x=(0, 1), cells=16), initial)


def test_competition_follows_its_ordinary_equations():
    def rates(_, state):
        a, b = state
        return a * (1 - a - 2 * b), b * (1 - 1.5 * a - b)

    def error(tolerance):
        simulation = two_types({"a": "a * (1 - a - 2*b)", "b": "b * (1 - 1.5*a - b)"}, {"a": 0.1, "b": 0.12})
        run_checked(simulation, 4, closed=False, tolerance=tolerance)
        return abs(simulation.mass() - exact).sum() / exact.sum()

    exact = solve_ivp(rates, (0, 4), [0.1, 0.12], rtol=1e-9).y[:, -1]
    assert error(None) < min(0.01, error(1e-2) / 3)


@pytest.mark.parametrize(("rate", "dt"), [(1, 0.1), (1e6, 1)])
def test_switching_is_implicit_and_works_in_full_and_empty_cells(rate, dt):
    simulation = two_types({"a": "k * (b - 2*a)", "b": "k * (2*a - b)"}, {"a": "x < 0.5"}, k=rate)
    run_checked(simulation, 3 * dt, dt, closed=False)
    step = np.linalg.inv(np.eye(2) - dt * rate * np.array([[-2, 1], [2, -1]]))
    np.testing.assert_allclose(simulation.mass(), np.linalg.matrix_power(step, 3) @ [0.5, 0], rtol=1e-8)


def test_error_control_follows_a_species_that_starts_empty():
    simulation = two_types({"a": "k * (b - 2*a)", "b": "k * (2*a - b)"}, {"a": 0.5}, k=1)
    run_checked(simulation, 0.5, closed=False)
    np.testing.assert_allclose(simulation.mass(), expm(0.5 * np.array([[-2, 1], [2, -1]])) @ [0.5, 0], rtol=0.01)


def lone(source, initial, cells=8, **values):
    model = Model(entropy="rho^2", saturation="1 - sigma", source=source, parameters=values)
    return Simulation(model, Grid(x=(0, 1), cells=cells), initial)


@pytest.mark.parametrize("dt", [0.05, 0.5, 3, 100])
def test_logistic_growth_fills_the_box_at_any_step(dt):
    """Beyond dt = 1 the step's equation has a negative root too, which lies nearer to the old state."""
    final = run_checked(lone("rho * (1 - rho)", "0.01 * (x < 0.5)"), max(20, 20 * dt), dt, closed=False)
    np.testing.assert_allclose(final, 1, atol=1e-4)


@pytest.mark.parametrize("dt", [0.02, 0.5])
def test_gompertz_growth_spreads_into_vacuum_though_its_rate_there_is_infinite(dt):
    simulation = Simulation(
        Model(entropy="rho^2", source="-rho * log(rho)"), Grid(x=(0, 1), cells=32), "(x < 0.2) / 10"
    )
    simulation.step(dt)
    simulation.step(dt)
    np.testing.assert_allclose(run_checked(simulation, 15, 0.5, closed=False), 1, atol=1e-3)


def test_a_bistable_front_has_its_speed():
    model = Model(entropy=known.BOLTZMANN, source="rho * (1 - rho) * (rho - 1/4)", parameters={"D": 1})
    simulation = Simulation(model, Grid(x=(-15, 25), cells=160), "1 / (1 + exp(x / sqrt(2)))", order=2)
    run_checked(simulation, 10, 0.1, closed=False)
    assert (simulation.mass()[0] - 15) / 10 == pytest.approx(math.sqrt(2) / 4, rel=0.01)


def test_a_species_may_die_out_in_a_finite_time():
    assert run_checked(lone("-sqrt(rho)", 0.25), 2, 0.05, closed=False).max() < 1e-12


@pytest.mark.parametrize("dt", [0.1, None])
@pytest.mark.parametrize(
    ("values", "statement", "time"),
    [
        ({"gain": 0, "loss": 1}, "the source would make rho negative: at x = ", 0.5),
        ({"gain": 1, "loss": 0}, "the source would raise the total above the bound 1: at x = ", math.log(2)),
    ],
)
def test_a_reaction_that_breaks_a_bound_is_refused_and_not_clipped(tmp_path, dt, values, statement, time):
    simulation = lone("gain * rho - loss", 0.5, **values)
    with pytest.raises(SolverError, match=statement):
        simulation.run(1, dt, output=tmp_path / "run", quiet=True)
    assert simulation.time == pytest.approx(time, abs=0.101 if dt else 0.01)
    run = parsat.load(tmp_path / "run")
    assert run.status == "failed"
    np.testing.assert_allclose(run.diagnostics["mass"], 0.5 + run.diagnostics["reacted"], atol=1e-13)


@pytest.mark.mpi
def test_a_bound_broken_on_one_rank_is_stated_on_all():
    simulation = lone("-100 * (x > 0.95)", 0.01, cells=16)
    with pytest.raises(SolverError, match=r"would make rho negative: at x = 0\.96875"):
        simulation.step(0.1)
    assert simulation.time == 0
    assert (simulation.gather() == 0.01).all()


@pytest.mark.parametrize("scheme", ["implicit", "split", "semi-implicit", "explicit"])
def test_every_scheme_takes_a_sink_at_a_front(scheme):
    simulation = Simulation(Model(entropy="rho^2", source="-rho"), Grid(x=(0, 1), cells=20), "x < 0.5", scheme=scheme)
    run_checked(simulation, 0.01, 2e-4, closed=False)
    assert simulation.mass() == pytest.approx(0.5 * math.exp(-0.01), rel=1e-5)
