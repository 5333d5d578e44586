"""Well-known models with fields, drift and plain diffusion, against closed forms and independent solutions."""

import mpmath
import numpy as np
import pytest

import parsat
from parsat import Grid, Model, Simulation


def steady(model, grid, initial, **settings):
    simulation = Simulation(model, grid, initial, **settings)
    simulation.steady_state(quiet=True)
    return simulation


def on_the_wall(values):
    """Return the value on a wall where the slope is 0, from the cells that follow it."""
    return (9 * values[0] - values[1]) / 8


def assert_second_order(measure, cells, exact, within):
    coarse, fine = (np.abs(np.subtract(measure(count), exact)).max() for count in (cells // 2, cells))
    assert fine < within
    assert coarse / fine > 2**1.8


def test_adhesion_with_crowding_inside_the_integral():
    pull = {"kernel": "cone(1)", "of": "rho * max(1 - rho / 2, 0)"}
    model = Model(diffusion=1, potential="-10 * pull", fields={"pull": pull})

    def extremes(cells):
        rho = steady(model, Grid(x=(0, 4), cells=cells, periodic="x"), "0.5 + 0.1 * cos(pi * x / 2)", order=2).gather()
        return on_the_wall(rho[0]), on_the_wall(rho[0, cells // 2 :])

    assert_second_order(extremes, 256, [1.507499, 0.034749], 2e-4)


def test_volume_filling_chemotaxis():
    fields = {"c": {"diffusion": 1, "source": "rho - c"}}
    model = Model(diffusion=0.25, potential="-5 * c", saturation="1 - sigma", fields=fields)

    def ends(cells):
        simulation = steady(model, Grid(x=(0, 5), cells=cells), "0.3 + 0.3 * cos(pi * x / 5)", order=2)
        c, rho = simulation.gather("c"), simulation.gather("rho")
        assert rho.max() <= 1
        return on_the_wall(c), on_the_wall(c[::-1]), on_the_wall(rho)

    assert_second_order(ends, 400, [0.768103, 0.029914, 0.997236], 1e-4)


def test_a_band_of_bacteria_travels_as_keller_and_segel_found():
    model = Model(diffusion=1, potential="-2 * log(c)", fields={"c": {"source": "-rho"}})
    c = "1 / (1 + exp(t - x))"

    def error(cells):
        grid = Grid(x=(-12, 14), cells=cells)
        simulation = Simulation(model, grid, {"c": c, "rho": f"{c} * (1 - {c})"}, order=2)
        simulation.run(2, tolerance=2e-6, quiet=True)
        exact = 1 / (1 + np.exp(2 - grid.axes[0].centres))
        return np.abs([simulation.gather("c") - exact, simulation.gather("rho") - exact * (1 - exact)]).max()

    assert_second_order(error, 400, 0, 3e-4)


def test_ions_of_finite_size_at_an_electrode():
    model = Model(
        species=["a", "b"],
        entropy="a * log(a) + b * log(b) + (1 - sigma) * log(1 - sigma)",
        saturation="1 - sigma",
        potential={"a": "phi", "b": "-phi"},
        fields={"phi": {"diffusion": 1, "source": "5 * (a - b)", "instant": True}},
    )
    walls = {"x_min": {"value": {"phi": 5}}, "x_max": {"value": {"phi": 0, "a": 0.1, "b": 0.1}}}

    def field(cells):
        phi = steady(model, Grid(x=(0, 20), cells=cells), 0.1, walls=walls).gather("phi")
        return (5 - phi[0]) / (10 / cells)

    assert_second_order(field, 800, 5.244005, 5e-4)


def test_every_ripple_on_a_torus_decays_at_the_rate_1_and_long_steps_do_not_ring():
    model = Model(potential="phi", fields={"phi": {"diffusion": 1, "source": "rho", "instant": True}})
    grid = Grid(x=(0, 1), y=(0, 2), cells=16, periodic="xy")
    followed, hasty = (Simulation(model, grid, "1 + 1e-6 * noise(1)") for _ in range(2))
    ripples = followed.gather() - followed.gather().mean()
    followed.run(1, quiet=True)
    hasty.step(100)
    for simulation, left in ((followed, np.exp(-1)), (hasty, 1 / 101)):
        found = simulation.gather() - simulation.gather().mean()
        np.testing.assert_allclose(found, left * ripples, atol=5e-3 * left * 1e-6)


@pytest.mark.parametrize(("diffusion", "sign"), [(0.00294, 1), (0.003, -1)])
def test_nonlocal_competition_makes_a_pattern_below_a_threshold(diffusion, sign):
    fields = {"crowd": {"kernel": "tophat(0.5)", "of": "rho"}}
    model = Model(diffusion="D", source="rho * (1 - crowd)", fields=fields, parameters={"D": diffusion})
    simulation = Simulation(model, Grid(x=(0, 4 * np.pi / 8.156), cells=256, periodic="x"), "1 + 1e-4 * cos(8.156 * x)")
    before = np.ptp(simulation.gather())
    simulation.run(20, 1, quiet=True)
    rate = np.log(np.ptp(simulation.gather()) / before) / 20
    assert np.sign(rate) == sign
    assert rate == pytest.approx((0.002969 - diffusion) * 8.156**2, abs=1e-4)
    assert rate == pytest.approx(parsat.dispersion(model, 1, [8.156])[0, 0].real, abs=1e-4)


@pytest.mark.parametrize("mobility", [None, 0])
def test_the_mean_speed_on_a_tilted_washboard(mobility):
    def speed(cells):
        grid = Grid(x=(0, 2 * np.pi), cells=cells, periodic="x")
        rho = steady(Model(diffusion=1, drift="1 + sin(x)", mobility=mobility), grid, 1, order=2).gather("rho")
        return np.mean(rho * (1 + np.sin(grid.axes[0].centres)))

    exact = np.sinh(np.pi) / np.pi / float(abs(mpmath.besseli(1j, 1))) ** 2  # Stratonovich's formula.
    assert_second_order(speed, 128, exact, 2e-4)


def test_layers_are_exact():
    grid, walls = Grid(x=(0, 1), cells=10), {"x_min": {"value": 1}, "x_max": {"value": 0}}
    rho, x = steady(Model(diffusion="where(x < 0.5, 1, 0.1)"), grid, 0, walls=walls).gather("rho"), grid.axes[0].centres
    np.testing.assert_allclose(rho, np.where(x < 0.5, 1 - 2 / 11 * x, 20 / 11 * (1 - x)), atol=1e-7)


@pytest.mark.parametrize("terms", [{"diffusion": 1}, {"entropy": "a * log(a) + b * log(b)"}])
def test_opposite_walls_each_hold_one_species(terms):
    walls = {"x_min": {"value": {"a": 1}}, "x_max": {"value": {"b": 2}}}
    simulation = steady(Model(["a", "b"], **terms), Grid(x=(0, 1), cells=10), 0.1, walls=walls)
    assert simulation.mass() == pytest.approx([1, 2], rel=1e-6)
    assert simulation.evolution.row["entered"] == pytest.approx(simulation.mass() - 0.1, rel=1e-11)


def test_absorbing_walls():
    walls = {"x_min": {"value": 0}, "x_max": {"value": 0}}
    simulation = Simulation(Model(diffusion=1), Grid(x=(0, 1), cells=32), "sin(pi * x)", walls=walls)
    before = simulation.mass()
    simulation.run(0.2, tolerance=1e-7, quiet=True)
    assert np.log(before / simulation.mass()) / 0.2 == pytest.approx(np.pi**2, rel=1e-3)


def test_unequal_diffusion_passes_the_bound_and_no_ceiling_is_claimed(tmp_path):
    model = Model(["a", "b"], diffusion={"a": 1, "b": 0.1}, saturation="1 - sigma")
    start = {"a": "0.45 * (1 + cos(x))", "b": "0.45 * (1 - cos(x))"}
    simulation = Simulation(model, Grid(x=(0, 2 * np.pi), cells=201, periodic="x"), start)
    assert "diffuse unequally" in simulation.guarantees()["the total stays below a bound"]
    simulation.run(np.log(10) / 0.9, tolerance=1e-6, quiet=True)
    assert simulation.gather().sum(axis=0).max() == pytest.approx(1.213577, abs=1e-4)
