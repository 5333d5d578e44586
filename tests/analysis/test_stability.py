"""Eigenvalues against closed forms, the dispersion relation, and the decay of a disturbance under time steps."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.launch import ROOT
from support.steady import BRUSSELATOR, STICKY, decay_rate, ring, settled

from parsat import Grid, InputError, Model, Simulation, dispersion, read_case
from parsat.runtime.parallel import MPI

HEAT = Model(entropy="rho^2 / 2", mobility=1)
SPINNING = Model(
    ["a", "b", "c"],
    diffusion=1,
    source={"a": "(a - 1)/2 - 200*(b - 1)", "b": "200*(a - 1) + (b - 1)/2", "c": "1 - c"},
)


def example(name, **changes):
    return read_case(ROOT / "parsat" / "examples" / f"{name}.toml", **changes).simulation()


def squares(waves, spacing):
    """Return k^2 as the two-point difference has it."""
    return (2 / spacing * np.sin(np.asarray(waves) * spacing / 2)) ** 2


@settings(max_examples=8)
@given(mean=st.floats(0.05, 0.95), a=st.floats(0, 40), cells=st.integers(40, 70))
def test_a_flat_state_has_each_wave_twice(mean, a, cells):
    k = np.pi * np.arange(1, cells // 2)
    exact = -squares(k, 2 / cells) * (1 - a * mean * (1 - mean) * np.exp(-((0.1 * k) ** 2) / 2))
    rates = Simulation(STICKY.with_parameters(a=a), ring(cells), mean).stability(6)
    np.testing.assert_allclose(rates, np.repeat(np.sort(exact)[:-4:-1], 2), rtol=1e-6, atol=1e-6)


def test_a_fast_short_wave_is_found_behind_many_slow_stable_ones():
    model = Model(entropy="rho * log(rho)", interaction="exp(-r^4)")
    k = 2 * np.pi / 50 * np.arange(1, 100)
    growth = dispersion(model, 20, k)[:, 0].real
    assert (growth[:25] < 0).all()
    rates = Simulation(model, Grid(x=(0, 50), cells=1000, periodic="x"), 20).stability(1)
    assert rates[0] == pytest.approx(growth.max(), rel=0.01)


@pytest.mark.parametrize("density", [5, 8, 12, 60, 400])
def test_a_gradient_flow_hides_no_wave_on_either_side_of_the_shift(density):
    """The shift is about the longest waves' rate of decay, and the short wave grows from slower to far faster."""
    cells, length = 400, 50
    h, k = length / cells, 2 * np.pi * np.fft.rfftfreq(cells, length / cells)[1:]
    kernel = h * np.fft.rfft(np.exp(-(np.fft.fftfreq(cells, 1 / length) ** 4))).real[1:]
    growth = -((2 / h * np.sin(k * h / 2)) ** 2) * (1 + density * kernel)
    model = Model(entropy="rho * log(rho)", interaction="exp(-r^4)")
    rates = Simulation(model, Grid(x=(0, length), cells=cells, periodic="x"), density).stability(1)
    assert rates[0] == pytest.approx(growth.max(), rel=1e-6)


def test_reactions_give_complex_rates():
    rates = Simulation(BRUSSELATOR, Grid(x=(0, 4), cells=64), {"u": 1, "v": 1}).stability()
    np.testing.assert_allclose(np.sort_complex(rates.round(8)), np.sort_complex(
        dispersion(BRUSSELATOR, 1, [0, np.pi / 4]).ravel().round(8)), atol=2e-4)  # fmt: skip


def test_a_sum_that_a_reaction_keeps_is_left_out():
    model = Model(["a", "b"], "(a^2 + b^2) / 2", mobility=[[1, 0], [0, 1]], source={"a": "b - a", "b": "2 * (a - b)"})
    rates = Simulation(model, Grid(x=(0, 1), cells=20), 1).stability(3)
    np.testing.assert_allclose(rates, [-3, -squares(np.pi, 0.05), -3 - squares(np.pi, 0.05)])


def test_each_compartment_keeps_its_own_mass():
    grid = Grid(x=(0, 3), cells=30, mask="abs(x - 1.1) > 0.1")
    rates = Simulation(HEAT, grid, "1 + (x > 1)").stability(2)
    np.testing.assert_allclose(rates, -squares([np.pi / 1.8, np.pi], 0.1))


def test_an_open_wall_lets_the_mass_go():
    simulation = Simulation(HEAT, Grid(x=(0, 1), cells=20), 1, walls={"x_min": {"density": 1}})
    np.testing.assert_allclose(simulation.stability(2), -squares([np.pi / 2, 3 * np.pi / 2], 0.05))


def test_a_well_has_the_rates_of_ornstein_and_uhlenbeck_despite_its_faint_tails():
    simulation = settled(
        Model(entropy="rho * log(rho)", potential="x^2 / 2"), Grid(x=(-14, 14), cells=400), "exp(-x^2)"
    )
    np.testing.assert_allclose(simulation.stability(3), [-1, -2, -3], rtol=3e-3)


def test_there_are_no_more_rates_than_cells():
    np.testing.assert_allclose(Simulation(HEAT, Grid(x=(0, 3), cells=3), 1).stability(9), [-1, -3])


def test_the_simulation_stays_as_it_was():
    simulation = settled(STICKY.with_parameters(a=10), ring(64), "0.15 + 0.05 * cos(pi * x)")
    before = simulation.gather(), simulation.time
    assert simulation.stability(1)[0].real < -1  # Its translation is left out.
    np.testing.assert_equal((simulation.gather(), simulation.time), before)


def test_an_extinct_species_is_stable():
    simulation = settled(Model(diffusion=1, source="-rho"), Grid(x=(0, 1), cells=16), 1)
    np.testing.assert_allclose(simulation.stability(2), [-1, -1 - squares(np.pi, 1 / 16)])


@pytest.mark.parametrize(
    ("spreading", "diffusion"), [({}, 0), ({"entropy": "rho^2"}, 0), ({"entropy": "rho * log(rho)"}, 1)]
)
def test_an_absent_species_has_an_invasion_rate_however_it_moves(spreading, diffusion):
    simulation = Simulation(Model(source="3 * rho * (1 - rho)", **spreading), Grid(x=(0, 1), cells=16), 0)
    np.testing.assert_allclose(simulation.stability(2), [3, 3 - diffusion * squares(np.pi, 1 / 16)], rtol=1e-7)


@pytest.mark.parametrize("cells", [64, 500])
def test_a_fast_oscillation_is_found_behind_slow_stable_modes(cells):
    simulation = Simulation(SPINNING, Grid(x=(0, 10), cells=cells), 1)
    exact = 0.5 + np.add.outer(-squares([0, np.pi / 10], 10 / cells), [200j, -200j]).ravel()
    np.testing.assert_allclose(simulation.stability(), exact, atol=1e-6, rtol=0)


def test_a_search_that_cannot_rule_out_an_oscillation_says_so(monkeypatch, capsys):
    monkeypatch.setattr("parsat.analysis.exclusion._MOST_STEPS", 45)
    Simulation(SPINNING, Grid(x=(0, 10), cells=64), 1).stability(1)
    assert "may have been missed" in capsys.readouterr().out


def test_the_eigenvalues_of_a_strong_flow_are_said_to_be_sensitive(capsys):
    def flow(diffusion):
        model = Model(drift=1, diffusion="D", source="g * rho", parameters={"D": diffusion, "g": 24})
        return Simulation(model, Grid(x=(0, 1), cells=100), 0, walls={"x_min": {"value": 0}, "x_max": {"value": 0}})

    assert flow(0.2).stability(1) == pytest.approx(24 - 1 / 0.8 - 0.2 * np.pi**2, rel=2e-3)
    assert not capsys.readouterr().out
    flow(0.005).stability()
    assert "sensitive" in capsys.readouterr().out
    flow(0.005).branch("g", 24.01, step=0.5)
    assert "sensitive" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("porous-medium", {"cells": 64}),
        ("spinodal", {"L": 12, "rho": "0.5 + 0.1 * cos(2 * pi * x / L)"}),
        ("keller-segel", {"cells": 16, "mass": 10}),
    ],
)
def test_a_disturbance_of_an_example_decays_at_the_leading_rate(name, changes):
    simulation = example(name, **changes)
    simulation.steady_state(quiet=True)
    rate = simulation.stability(1)[0].real
    assert decay_rate(simulation, -1 / rate) == pytest.approx(rate, rel=0.02)


@pytest.mark.parametrize("name", ["adhesion", "crowd", "freeze-in-place", "sorting-3d", "tissue-growth"])
def test_the_examples_with_vacuum_say_so(name):
    with pytest.raises(InputError, match=r"is 0 at x = .* continua"):
        example(name, cells=12).stability()


@pytest.mark.parametrize(
    ("model", "initial", "count", "message"),
    [
        (HEAT, "1 + x / 2", 4, "not steady"),
        (Model(entropy="rho^2 / 2", saturation="1 - sigma"), 1, 4, "at its bound"),
        (HEAT, 0, 4, "rho is 0"),
        (Model(diffusion=1, source="-rho^2"), 1, 4, "dying out"),
        (Model(entropy="rho^2 / 2", potential="t * x"), 1, 4, "depends on t"),
        (HEAT, 1, 0, "at least 1"),
        (HEAT, 1, 1.5, "whole number"),
    ],
)
def test_what_has_no_eigenvalues_is_refused(model, initial, count, message):
    with pytest.raises(InputError, match=message):
        Simulation(model, ring(16), initial).stability(count)


@pytest.mark.mpi
def test_the_rank_count_does_not_matter():
    def grid(comm):
        return Grid(x=(-1, 1), y=(0, 0.5), cells=(26, 7), periodic="x", mask="abs(y - 0.25) > 0.03", comm=comm)

    alone = settled(STICKY.with_parameters(a=9), grid(MPI.COMM_SELF), "0.4 + 0.3 * cos(pi * x)")
    together = Simulation(alone.model, grid(MPI.COMM_WORLD), alone.gather())
    np.testing.assert_allclose(together.stability(2), alone.stability(2), rtol=1e-6, atol=1e-7)
    assert Simulation(SPINNING, Grid(x=(0, 10), cells=32), 1).stability(1) == pytest.approx(0.5 + 200j)
    with pytest.raises(InputError, match="rho is 0"):
        Simulation(HEAT, ring(16), "x > -0.9").stability()
