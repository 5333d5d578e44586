"""Stability and branches of models with drift, diffusion and fields."""

import numpy as np
import pytest
from support.steady import decay_rate, ring, settled

import parsat
from parsat import Grid, InputError, Model, Simulation, dispersion
from parsat.runtime.parallel import MPI


def chemotaxis(instant=False, chi=5):
    signal = {"c": {"diffusion": 1, "source": "rho - c", "instant": instant}}
    return Model(diffusion=0.25, potential="-chi * c", saturation="1 - sigma", fields=signal, parameters={"chi": chi})


@pytest.mark.parametrize("instant", [False, True])
def test_chemotaxis_has_the_rates_of_its_dispersion_relation(instant):
    model = chemotaxis(instant)
    simulation = Simulation(model, Grid(x=(0, 5), cells=200), {"rho": 0.3} | ({} if instant else {"c": 0.3}))
    waves = dispersion(model, 0.3, np.pi / 5 * np.arange(1, 5))[:, 0]
    np.testing.assert_allclose(simulation.stability(3), np.sort_complex(waves)[:0:-1], atol=3e-4)


def test_chemotaxis_gathers_at_a_wall(tmp_path):
    grid = Grid(x=(0, 5), cells=100)
    flat = Simulation(chemotaxis(chi=1), grid, {"rho": 0.3, "c": 0.3}).branch("chi", 2, step=0.3)
    assert [point.value for point in flat.points] == [pytest.approx(0.25 * (1 + (np.pi / 5) ** 2) / 0.21, rel=1e-4)]
    gathered = flat.switch(flat.points[0], 5, tmp_path, step=0.3)
    assert not gathered.unstable[-1]
    signal = gathered.state(-1, "c")
    np.testing.assert_array_equal(parsat.load(tmp_path)[-1]["c"], signal)
    assert (signal.max(), signal.min()) == pytest.approx((0.768103, 0.029914), abs=0.01)
    later = gathered.simulation(-1)
    later.run(100, quiet=True)
    np.testing.assert_allclose(later.gather("c"), signal, atol=1e-8)


def test_the_adhesion_of_armstrong_painter_and_sherratt(tmp_path):
    pull = {"pull": {"kernel": "cone(1)", "of": "rho * max(1 - rho / 2, 0)"}}
    model = Model(diffusion=1, potential="-a * pull", fields=pull, parameters={"a": 10})
    steady = settled(model, Grid(x=(0, 4), cells=200, periodic="x"), "0.5 + 0.1 * cos(pi * x / 2)")
    rate = steady.stability(1)[0].real
    assert decay_rate(steady, -1 / rate) == pytest.approx(rate, rel=0.02)
    branch = steady.branch("a", 2, tmp_path, step=0.3)
    free, pulled = (dispersion(model.with_parameters(a=a), 0.5, [np.pi / 2]).real.item() for a in (0, 1))
    assert (branch.points[-1].kind, branch.points[-1].value) == ("branch", pytest.approx(free / (free - pulled), 2e-3))
    np.testing.assert_allclose(parsat.load(tmp_path)[0]["pull"], steady.gather("pull"), atol=1e-5)


def test_the_onset_of_nonlocal_fisher():
    crowd = {"crowd": {"kernel": "tophat(0.5)", "of": "rho"}}
    model = Model(diffusion="D", source="rho * (1 - crowd)", fields=crowd, parameters={"D": 0.004})
    flat = Simulation(model, Grid(x=(0, 6 * np.pi / 8.156), cells=400, periodic="x"), 1).branch("D", 0.0028, step=0.3)
    assert [point.value for point in flat.points] == [pytest.approx(0.002969, rel=5e-3)]
    stripes = flat.switch(flat.points[0], 0.0028, step=0.3)
    assert (stripes.ending, stripes.unstable[-1], stripes.peak[-1] > 1.1) == ("", 0, True)


def test_every_ripple_decays_alike_under_poissons_equation():
    model = Model(potential="phi", fields={"phi": {"diffusion": 1, "source": "rho", "instant": True}})
    np.testing.assert_allclose(Simulation(model, Grid(x=(0, 1), cells=32, periodic="x"), 1).stability(), -1, rtol=1e-7)


def test_a_drift_turns_the_waves():
    simulation = Simulation(Model(diffusion=1, drift=2), Grid(x=(0, 2 * np.pi), cells=50, periodic="x"), 1)
    h = 2 * np.pi / 50
    fitted = h / np.tanh(h)  # Scharfetter and Gummel's flux is the central one with this diffusion.
    exact = fitted * (2 * np.cos(h) - 2) / h**2 + 2j * np.sin(h) / h
    np.testing.assert_allclose(simulation.stability(2), [exact, exact.conjugate()])


def test_a_signal_that_is_carried_moves_the_waves_that_it_steers():
    signal = {"diffusion": 1, "drift": 2, "source": "rho - c"}
    model = Model(diffusion=1, potential="-4 * c", fields={"c": signal})
    exact = np.linalg.eigvals([[-1, 4], [1, -2 - 2j]])
    exact = exact[np.argsort(-exact.real)]
    np.testing.assert_allclose(dispersion(model, 1, 1)[0], exact)
    simulation = Simulation(model, Grid(x=(0, 2 * np.pi), cells=200, periodic="x"), {"rho": 1, "c": 1})
    rate = simulation.stability(2)[0]
    assert rate.real + 1j * abs(rate.imag) == pytest.approx(exact[0].real + 1j * abs(exact[0].imag), abs=5e-3)


def test_a_pattern_that_travels_is_not_steady():
    model = Model(
        entropy="rho^3 / 6 + rho * log(rho)", interaction="-3 * gaussian(0.2)", drift="v", parameters={"v": 0}
    )
    branch = settled(model, ring(64), "0.7 + 0.2 * cos(pi * x)").branch("v", 1, step=0.3)
    assert branch.values[-1] < 1e-3
    assert "travels" in branch.ending


def test_a_signal_makes_an_oscillation():
    signal = {"c": {"diffusion": 1, "source": "b * rho - rho^2 * c"}}
    model = Model(diffusion=1, source="1 - (b + 1) * rho + rho^2 * c", fields=signal, parameters={"b": 1})
    (point,) = Simulation(model, Grid(x=(0, 1), cells=8), {"rho": 1, "c": 1}).branch("b", 3, step=0.3).points
    assert (point.kind, point.value, point.frequency) == ("hopf", pytest.approx(2), pytest.approx(1))


def test_a_population_takes_hold_in_an_empty_patch():
    model = Model(diffusion=1, source="growth * rho * (1 - rho)", parameters={"growth": 5})
    walls, grid = {"x_min": {"value": 0}, "x_max": {"value": 0}}, Grid(x=(0, 1), cells=50)
    empty = Simulation(model, grid, 0, walls=walls).branch("growth", 15, step=0.3)
    assert [(point.kind, point.value) for point in empty.points] == [("branch", pytest.approx(np.pi**2, rel=1e-3))]
    full = settled(model.with_parameters(growth=15), grid, 1, walls=walls)
    np.testing.assert_allclose(empty.switch(empty.points[0], 15, step=0.3).state(-1), full.gather(), atol=1e-6)


def test_a_diffusion_that_vanishes_in_vacuum_does_not_remove_it():
    with pytest.raises(InputError, match="rho is 0"):
        settled(Model(diffusion="rho", potential="x^2"), Grid(x=(-2, 2), cells=32), "abs(x) < 0.25").stability()


@pytest.mark.mpi
def test_the_rank_count_does_not_matter():
    def onset(comm):
        grid = Grid(x=(0, 5), y=(0, 3), cells=(12, 8), mask="x + y > 1", comm=comm)
        return Simulation(chemotaxis(instant=True, chi=1), grid, 0.3).branch("chi", 2, step=0.5).points[0].value

    assert onset(MPI.COMM_WORLD) == pytest.approx(onset(MPI.COMM_SELF), rel=1e-7)
