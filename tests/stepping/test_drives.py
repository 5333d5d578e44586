"""Error control sees whatever drives a run: however short, late, faint or moving, and through any term."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from support.plain import centres

from parsat import Grid, Model, Simulation, SolverError

MOVING, ONSET = "abs(x - t + 20) < 0.25", "exp(-((t - 5) / 0.25)^2)"
OTHER_SCHEMES = [{"time_order": 1}, {"scheme": "explicit", "order": 2}] + [
    pytest.param({"scheme": name}, marks=pytest.mark.slow) for name in ("split", "semi-implicit", "explicit")
]


def heat(source=None, initial=1, cells=4, diffusivity=1, grid=None, **options):
    model = Model(entropy="rho^2 / 2", mobility="D", source=source, parameters={"D": diffusivity})
    return Simulation(model, grid or Grid(x=(0, 1), cells=cells), initial, **options)


def gain(simulation, until, **options):
    before = simulation.mass()[0]
    simulation.run(until, quiet=True, **options)
    return simulation.mass()[0] - before


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        (MOVING, 0.5),
        ("mod(t, 30) > 29.9", 0.3),
        ("(t > 5) - (t > 6) + t / 1e4", 1.5),
        ("-rho * (50 < t < 51)", 1 / math.e - 1),
    ],
)
def test_a_pulse_in_a_source(source, expected):
    assert gain(heat(source), 100) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("options", OTHER_SCHEMES, ids=str)
def test_every_scheme_sees_a_moving_source(options):
    assert gain(heat(MOVING, cells=2, diffusivity=1e-3, **options), 100) == pytest.approx(0.5, rel=0.01)


def check_a_flux_that_moves_along_a_wall():
    grid = Grid(x=(0, 1), y=(0, 1), cells=4, mask="x < 0.5")
    simulation = heat(grid=grid, walls={"y_min": {"outflux": f"-({MOVING})"}})
    assert gain(simulation, 100) == pytest.approx(0.25, rel=0.01)


def test_a_flux_that_moves_along_a_wall():
    check_a_flux_that_moves_along_a_wall()


@pytest.mark.mpi
def test_it_is_seen_by_ranks_that_have_no_part_of_that_wall():
    check_a_flux_that_moves_along_a_wall()


def test_a_pulse_in_the_density_of_a_wall():
    simulation = heat(initial=0, walls={"x_min": {"density": "50 < t < 50.01"}})
    simulation.run(50.02, quiet=True)
    matrix = 16 * (np.eye(4, k=1) + np.eye(4, k=-1) - np.diag([3, 2, 2, 1]))
    decay = expm(0.01 * matrix)
    np.testing.assert_allclose(simulation.gather()[0], decay @ (1 - decay.sum(axis=1)), atol=1e-3)


def test_a_well_that_moves_past():
    def run(start, **options):
        model = Model(potential="-0.05 * exp(-((x - t + 20) / 0.2)^2)")
        simulation = Simulation(model, Grid(x=(0, 1), cells=8), 1, time=start, time_order=2)
        simulation.run(quiet=True, **options)
        return simulation.gather()

    late, watched = run(0, until=100), run(19, until=22, dt=0.01)
    assert abs(late - watched).mean() < 2e-3 < abs(watched - 1).mean() / 10


@pytest.mark.parametrize("bulk", [1e-8, 1e8])
def test_an_empty_species_is_measured_by_itself(bulk):
    model = Model(["trace", "bulk"], source={"trace": "5 < t < 6"})
    assert gain(Simulation(model, Grid(x=(0, 1), cells=2), {"bulk": bulk}), 10) == pytest.approx(1, rel=0.005)


def test_a_small_change_on_a_large_background():
    source = "(5 < t < 6) * (max(abs(x), abs(y)) < 0.04)"
    simulation = heat(source, 300, diffusivity=1e-5, grid=Grid(x=(-1, 1), y=(-1, 1), cells=50))
    assert gain(simulation, 10) == pytest.approx(0.0064, rel=0.01)
    line = 1e-5 / 0.04**2 * (np.eye(50, k=1) + np.eye(50, k=-1) - 2 * np.eye(50))
    assert simulation.gather().max() - 300 == pytest.approx(expm(4.5 * line)[24, 24:26].sum() ** 2, rel=0.01)


def test_a_small_change_after_a_large_one_has_died_away():
    assert gain(heat("1e-4 * (50 < t < 51)", "x < 0.5"), 100) == pytest.approx(1e-4, rel=0.01)


def test_a_faint_oscillation_is_followed_however_long_it_goes_on():
    simulation = heat("1e-3 * cos(t) + 300 - rho", 300.0005)
    simulation.run(16 * math.pi, quiet=True)
    assert simulation.mass()[0] - 300 == pytest.approx(5e-4, rel=0.03)


@pytest.mark.parametrize("term", ["diffusion", "mobility"])
def test_a_pulse_in_a_coefficient(term):
    terms = {"entropy": "rho^2 / 2"} if term == "mobility" else {}
    simulation = Simulation(Model(**terms, **{term: "0.1 * (50 < t < 51)"}), Grid(x=(0, 1), cells=2), "x < 0.5")
    simulation.run(100, quiet=True)
    assert np.ptp(simulation.gather()) == pytest.approx(math.exp(-0.8), rel=0.01)


def test_a_pulse_that_acts_through_a_field():
    model = Model(source="c", fields={"c": {"diffusion": 1, "instant": True, "source": "(50 < t < 51) - c"}})
    assert gain(Simulation(model, Grid(x=(0, 1), cells=4), 0), 100) == pytest.approx(1, rel=0.005)


@pytest.mark.parametrize("every", [None, 1])
def test_a_smooth_onset_from_nothing_takes_few_steps(every):
    simulation = heat(ONSET, 0)
    assert gain(simulation, 10, every=every) == pytest.approx(0.44311, rel=0.003)
    assert simulation.evolution.steps < 300


@pytest.mark.parametrize("options", OTHER_SCHEMES, ids=str)
def test_no_scheme_crawls_through_it(options):
    simulation = heat(ONSET, 0, diffusivity=1e-3, **options)
    assert gain(simulation, 10, every=1, tolerance=1e-3) == pytest.approx(0.44311, rel=0.03)
    assert simulation.evolution.steps < 400


def test_a_seed_grows_at_its_own_rate_while_a_source_is_still_to_come():
    simulation = Simulation(Model(source="rho * (1 - rho) + (t > 30)"), Grid(x=(0, 1), cells=2), 1e-12)
    masses = {}
    simulation.run(40, every=[20], callback=lambda s: masses.update({s.time: s.mass()[0]}), quiet=True)
    assert math.log(masses[20] / 1e-12) == pytest.approx(20, rel=0.005)


@pytest.mark.parametrize(
    ("source", "initial", "mass"),
    [(MOVING, 1, 1.5), ("1e6 < t < 1e6 + 1", 1, 2), ("1e-7 * (2 - rho)", "x < 0.5", 2)],
)
def test_a_steady_state_waits_for_what_is_late_or_slow(source, initial, mass):
    simulation = heat(source, initial)
    simulation.steady_state(quiet=True)
    assert simulation.mass()[0] == pytest.approx(mass, rel=0.003)


def test_a_steady_state_waits_for_the_crossing_of_a_barrier():
    model = Model(entropy="2.494 * rho * log(rho)", potential="50 * (1 - (4 * x - 2)^2)^2")
    simulation = Simulation(model, Grid(x=(0, 1), cells=100), "2 * (x < 0.5)")
    simulation.steady_state(quiet=True)
    assert simulation.gather()[0, 50:].mean() == pytest.approx(1, rel=1e-5)


def test_a_pause_between_pulses_is_no_steady_state():
    with pytest.raises(SolverError, match="not settled"):
        heat("(mod(t, 100) > 99) + 1 - rho").steady_state(until=250, tolerance=3e-3, quiet=True)


def in_units(density=1.0, length=1.0, time=1.0, bystander=1.0, every=None):
    """A front with growth, and a late pulse that moves. The second species takes no part."""
    model = Model(
        ["a", "b"],
        entropy="L^2 / T * 0.01 * (a^2 / U + b^2 / B)",
        source={"a": "(a * (1 - a / U) / 4 + U * (abs(x / L - t / T + 5) < 0.2)) / T"},
        parameters={"U": density, "L": length, "T": time, "B": bystander},
    )
    simulation = Simulation(model, Grid(x=(0, length), cells=4), {"a": "U * (x < L / 4) / 10", "b": "B * x / L"})
    simulation.run(7 * time, every=every and every * time, quiet=True)
    return simulation.gather()[0] / density


@pytest.fixture(scope="module")
def in_plain_units():
    return in_units()


powers = st.floats(-15, 15).map(lambda power: 10**power)


@settings(max_examples=4)
@given(density=powers, length=powers, time=powers, bystander=powers, every=st.none() | st.floats(0.1, 5))
def test_units_bystanders_and_frames_do_not_matter(in_plain_units, **units):
    assert abs(in_units(**units) - in_plain_units).sum() < 3e-3 * in_plain_units.sum()


def test_equal_sources_are_averaged_alike():
    def final(source):
        model = Model(entropy="rho^2 / 2", saturation="1 - sigma", source=source)
        simulation = Simulation(model, Grid(x=(0, 1), cells=10), 0.5, sampling="average")
        simulation.run(50, 5, quiet=True)
        return simulation.gather()

    np.testing.assert_allclose(final("x^2 - x^2 * sigma"), final("x^2 * (1 - sigma)"), atol=1e-8)


@pytest.mark.parametrize("cells", [16, 64])
@pytest.mark.parametrize("wall", [0, 1])
def test_a_logarithmic_entropy_beside_an_empty_or_a_full_wall(wall, cells):
    """Both models are the heat equation."""
    terms = {
        "entropy": "rho * log(rho)" + " + (1 - rho) * log(1 - rho)" * wall,
        "saturation": "1 - sigma" * wall or None,
    }
    grid, walls = Grid(x=(0, 1), cells=cells), {name: {"density": wall} for name in ("x_min", "x_max")}
    wave = 0.9 * np.sin(np.pi * centres(grid)[0])
    simulation = Simulation(Model(**terms), grid, abs(wall - wave), walls=walls)
    simulation.run(0.1, quiet=True)
    ratio = abs(wall - simulation.gather()[0]) / (wave * math.exp(-0.1 * np.pi**2))
    assert ratio[0] == pytest.approx(1, rel=0.1)
    np.testing.assert_allclose(ratio, 1, rtol=0.3)  # Upwinding is crude where the density doubles from cell to cell.
