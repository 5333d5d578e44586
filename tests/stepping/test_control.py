"""Error control and steady states."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support.plain import Family, centres

from parsat import Grid, Model, Simulation, SolverError

HEAT = "rho * (log(rho) - 1)"


def distance(state, reference):
    return np.abs(state - reference).sum() / reference.sum()


def test_a_tighter_tolerance_gives_a_smaller_error():
    family, grid = Family(), Grid(x=(-1, 1), cells=16)
    (x,) = centres(grid)
    start = np.array([0.3 + 0.2 * np.cos(3 * x), 0.3 + 0.1 * np.sin(2 * x)])

    def rate(_, flat):
        return family.rate(flat.reshape(2, -1), flat.reshape(2, -1), grid)[0].ravel()

    reference = solve_ivp(rate, (0, 1), start.ravel(), rtol=1e-7, atol=1e-9).y[:, -1].reshape(2, -1)
    errors = []
    for tolerance in (1e-3, None, 3e-6):
        simulation = Simulation(family.model(), grid, start)
        simulation.run(1, tolerance=tolerance, quiet=True)
        assert simulation.time == 1
        errors.append(distance(simulation.gather(), reference))
    assert errors[1] < min(0.01, errors[0] / 2)
    assert errors[2] < errors[1] / 2


def unstable_flat_state(strength):
    """Mode 1 grows at k**2 (strength / 2 - 1), with k the grid's wave number. All others decay."""
    model = Model(entropy=HEAT, interaction="-a * cos(x) / (2 * pi)", parameters={"a": strength})
    return Simulation(model, Grid(x=(0, 2 * math.pi), cells=16, periodic="x"), "1 + 1e-9 * cos(x) + 1e-3 * cos(3 * x)")


@pytest.mark.parametrize(("strength", "until", "slack"), [(2.1, 150, 0.1), (3, 30, 0.1)])
def test_a_tiny_instability_grows_at_its_own_rate(strength, until, slack):
    """Near the threshold, diffusion and attraction almost cancel, and the scheme takes them at different times."""
    simulation, h = unstable_flat_state(strength), math.pi / 8
    simulation.run(until, quiet=True)
    amplitude = abs(np.fft.rfft(simulation.gather()[0])[1]) / 8
    rate = (strength / 2 - 1) * (2 * math.sin(h / 2) / h) ** 2
    assert math.log(amplitude / 1e-9) / until == pytest.approx(rate, rel=slack)


def test_an_unstable_flat_state_is_not_taken_for_steady():
    simulation = unstable_flat_state(2.5)
    simulation.steady_state(tolerance=3e-3, quiet=True)
    assert np.ptp(simulation.gather()) > 1
    assert np.ptp(simulation.gather_xi()) < 1e-5


@pytest.mark.parametrize(
    ("source", "gain"),
    [("t > 900", 100), ("(t > 500) * (t < 500.01) * 100", 1), ("exp(-(t - 700)**2)", math.sqrt(math.pi))],
)
def test_a_late_source_is_not_stepped_over(source, gain):
    simulation = Simulation(Model(entropy=HEAT, source=source), Grid(x=(0, 1), cells=4), 1)
    simulation.run(1000, quiet=True)
    assert simulation.mass()[0] - 1 == pytest.approx(gain, rel=5e-3)


def test_a_late_potential_is_not_stepped_over():
    def run(start, **settings):
        simulation = Simulation(Model(potential="x * (t > 500) * (t < 500.2)"), Grid(x=(0, 1), cells=16), 1, time=start)
        simulation.run(quiet=True, **settings)
        return simulation.gather()

    assert distance(run(0, until=1000), run(500, until=500.3, dt=1e-3)) < 0.01


def test_a_steady_state_waits_for_a_late_potential():
    simulation = Simulation(Model(entropy=HEAT, potential="x * (t > 50)"), Grid(x=(0, 1), cells=16), 1)
    simulation.steady_state(quiet=True)
    boltzmann = np.exp(-centres(simulation.grid)[0])
    np.testing.assert_allclose(simulation.gather()[0], boltzmann / boltzmann.mean(), rtol=1e-5)


def frozen_stripes():
    model = Model(["a", "b"], "0.05 * sigma**2", {"a": "2 * x**2", "b": "x**2"}, saturation="1 - sigma")
    bump = "max(0.8 * (1 - (4 * x / 3)**2), 0)"
    stripes = {"a": f"{bump} * (1 - cos(8 * pi * x)) / 2", "b": f"{bump} * (1 + cos(8 * pi * x)) / 2"}
    return Simulation(model, Grid(x=(-1, 1), cells=96), stripes)


def test_the_steady_state_is_the_one_that_the_dynamics_reach():
    found, followed, jumped = frozen_stripes(), frozen_stripes(), frozen_stripes()
    found.steady_state(quiet=True)
    for until, dt in ((1, 1e-3), (4, 0.01), (100, 0.5)):
        followed.run(until, dt, quiet=True)
    jumped.run(100, dt=10, quiet=True)
    assert distance(found.gather(), followed.gather()) < 0.01
    assert distance(jumped.gather(), followed.gather()) > 0.1


def test_a_long_run_goes_on_through_a_steady_state():
    """Its residual sits at round-off, which Newton cannot improve."""
    model = Model(["a", "b"], "0.05 * sigma**2", {"a": "2 * x**2", "b": "x**2"}, saturation="1 - sigma")
    stripes = {
        name: f"max(0.8 * (1 - (4 * x / 3)**2), 0) * (1 {sign} cos(16 * pi * x)) / 2" for name, sign in ("a-", "b+")
    }
    simulation = Simulation(model, Grid(x=(-1, 1), cells=512), stripes)
    simulation.run(15, dt=0.1, quiet=True)
    settled = simulation.gather()
    simulation.run(1e9, quiet=True)
    assert distance(simulation.gather(), settled) < 1e-8


def test_a_state_that_never_settles_is_reported():
    simulation = Simulation(Model(entropy=HEAT, source=1), Grid(x=(0, 1), cells=4), 1)
    with pytest.raises(SolverError, match="not settled"):
        simulation.steady_state(until=100, quiet=True)


def test_a_distant_end_does_not_lengthen_the_first_step():
    model = Model(source="40 * rho * (rho - 0.5) * (1 - rho)")
    simulation = Simulation(model, Grid(x=(0, 1), cells=2), 0.5 + 1e-7)
    simulation.steady_state(until=1e6, tolerance=3e-3, quiet=True)
    np.testing.assert_allclose(simulation.gather(), 1, atol=1e-5)


def test_a_rare_species_has_its_own_error_control():
    simulation = Simulation(Model(["a", "b"], source={"b": "-b"}), Grid(x=(0, 1), cells=2), {"a": 1, "b": 1e-8})
    simulation.run(2, quiet=True)
    assert simulation.mass()[1] == pytest.approx(1e-8 * math.exp(-2), rel=0.02, abs=0)


def test_a_weak_sink_in_vacuum_is_refused_and_does_not_crawl():
    simulation = Simulation(Model(entropy="rho**2", source="-0.001"), Grid(x=(-2, 2), cells=16), "max(0, 1 - x**2)")
    with pytest.raises(SolverError, match="would make rho negative"):
        simulation.steady_state(max_steps=500, quiet=True)


def test_an_empty_start_waits_for_its_source():
    simulation = Simulation(Model(source="(t > 1) - rho"), Grid(x=(0, 1), cells=2), 0)
    simulation.steady_state(tolerance=3e-3, quiet=True)
    assert simulation.mass()[0] == pytest.approx(1, rel=1e-4)


def test_a_ramp_from_an_empty_start_takes_few_steps():
    simulation = Simulation(Model(source="t"), Grid(x=(0, 1), cells=2), 0)
    simulation.run(1, tolerance=1e-3, quiet=True)
    assert simulation.mass()[0] == pytest.approx(0.5, rel=0.03)
    assert simulation.evolution.steps < 600


@pytest.mark.parametrize("time_order", [1, 2])
def test_a_tolerance_near_the_solvers_own_does_not_crawl(time_order):
    model = Model(entropy="0.05 * rho**2", interaction="r**2 / 2", saturation="1 - sigma")
    simulation = Simulation(model, Grid(x=(-2, 2), y=(-2, 2), cells=96), "0.95 * (r < 0.5)", time_order=time_order)
    for _ in range(60):
        simulation.evolution.advance(1, 1e-9)
    assert simulation.evolution.counts["rejected"] < 10
