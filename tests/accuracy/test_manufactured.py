"""Manufactured sources, against ones derived by hand and against the solver's own convergence."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import erf, sici
from support.pages import blocks

from parsat import Convergence, Grid, InputError, Model, Simulation, manufacture
from parsat.formula.evaluation import evaluate

LINE, RING = Grid(x=(0, 1), cells=4), Grid(x=(-math.pi, math.pi), cells=4, periodic="x")
X = np.linspace(0, 1, 9)


def source(model, grid, exact, densities=(), convolution=None, **point):
    made = manufacture(model, grid, exact, convolution=convolution)
    values = made.values | dict(zip(made.symbols, densities, strict=False))
    return np.array([evaluate(entry, values, **point) for entry in made.source])


@settings(max_examples=10)
@given(m=st.floats(1.5, 4), depth=st.floats(-2, 2), t=st.floats(0, 1))
def test_porous_medium_with_drift(m, depth, t):
    model = Model(entropy="rho**m / (m - 1)", potential="depth * t * x", parameters={"m": m, "depth": depth})
    rho = np.exp(X - t)
    expected = -rho - m**2 * rho**m - depth * t * rho
    np.testing.assert_allclose(source(model, LINE, "exp(x - t)", x=X, t=t)[0], expected, rtol=1e-12, atol=1e-12)


def test_the_source_is_finite_in_vacuum_and_at_the_origin_in_three_dimensions():
    model = Model(entropy="rho * log(rho)", mobility="rho + rho**2", potential="r**2 / 2")
    cube = Grid(x=(0, 1), y=(0, 1), z=(0, 1), cells=2)
    assert source(model, cube, "r**2", x=0, y=0, z=0, t=0) == pytest.approx(-6)


def test_the_gradient_and_concave_energies_count():
    model = Model(concave_entropy="-3 * rho**2 / 2", gradient=0.5, mobility=1)
    np.testing.assert_allclose(source(model, RING, "2 + cos(2*x)", x=X, t=0)[0], (8 - 12) * np.cos(2 * X))


def test_a_reaction_stays_a_function_of_the_densities():
    model = Model(species=["N", "S"], source={"N": "N * (1 - sigma)"})
    made = source(model, LINE, {"N": "t", "S": "x"}, densities=(0.3, 0.4), x=X, t=0.5, sigma=0.7)
    np.testing.assert_allclose(made[0], 0.3 * 0.3 + 1 - 0.5 * (0.5 - X))


def test_a_polynomial_kernel_between_walls():
    """With a unit mobility the source is minus the curvature of W * rho, here of the moments of 1 + t y on (0, 1)."""
    expected = -((X**2 - X + 1 / 3) + 0.5 * (X**2 / 2 - 2 * X / 3 + 1 / 4)) + X
    made = source(Model(interaction="r**4 / 12", mobility=1), LINE, "1 + t*x", x=X, t=0.5)
    np.testing.assert_allclose(made[0], expected, atol=1e-13)


@pytest.mark.parametrize(
    ("kernel", "transform"),
    [
        ("exp(-r**2)", (math.sqrt(math.pi) * math.exp(-1) * erf(math.pi + 1j)).real),
        ("log(r)", -sici(2 * math.pi)[0]),
    ],
)
def test_any_kernel_on_a_periodic_axis_multiplies_a_wave_by_its_transform(kernel, transform):
    made = source(Model(interaction=kernel, mobility=1), RING, "2 + cos(2 * (x - t))", x=X, t=0.3)
    np.testing.assert_allclose(made[0], 2 * np.sin(2 * X - 0.6) + 4 * transform * np.cos(2 * X - 0.6), atol=1e-8)


def test_a_convolution_that_does_not_separate_can_be_given():
    model = Model(interaction="exp(-r**2)", mobility=1)
    with pytest.raises(InputError, match="convolution="):
        manufacture(model, LINE, 1)
    made = source(model, LINE, 1, convolution="sqrt(pi) / 2 * (erf(x) - erf(x - 1))", x=X, t=0)
    np.testing.assert_allclose(made[0], 2 * X * np.exp(-(X**2)) + 2 * (1 - X) * np.exp(-((X - 1) ** 2)))


@pytest.mark.parametrize(
    ("model", "exact", "message"),
    [
        (Model(), "1 + y", "the grid is 1D"),
        (Model(), "1 + noise(1)", "without noise"),
        (Model(), "rho", "cannot depend on rho"),
        (Model(potential=np.cos), 1, "potential must be formulas"),
        (Model(interaction=np.cos), 1, "convolution="),
        ("rho**2", 1, "takes a Model"),
    ],
)
def test_what_cannot_be_differentiated_is_refused(model, exact, message):
    with pytest.raises(InputError, match=message):
        manufacture(model, LINE, exact)


def test_the_solver_converges_to_a_solution_with_every_term():
    model = Model(
        species=["a", "b"],
        entropy="a * log(a) / 10 + sigma**2 / 4",
        potential={"b": "t * cos(y)"},
        interaction=[["cos(x) / 8", "y**2 * (1 - y**2 / pi**2)**2 * cos(x) / 40"], [0, "-cos(x) * cos(y) / 8"]],
        saturation="(1 - sigma)**2",
        mobility=[["a", "a * b"], [0, "b"]],
        source={"a": "a * b"},
        gradient=[[0.1, 0], [0, 0]],
    )
    exact = {"a": "0.3 + sin(x - t) * cos(y) / 10", "b": "0.3 + exp(-t) * cos(x) * cos(y) / 10"}
    grids = [Grid(x=(0, 2 * math.pi), y=(-math.pi, math.pi), cells=cells, periodic="xy") for cells in (16, 32)]
    made, study = manufacture(model, grids[0], exact), Convergence(exact)
    for grid in grids:
        simulation = Simulation(made, grid, exact, order=2)
        simulation.run(0.25, dt=16 / math.prod(grid.shape), quiet=True)
        study.measure(simulation)
    assert study.orders["L1"][0] > 1.8


def test_the_manual_prints_its_table(capsys):
    code, table = (blocks("docs/convergence.md", language)[-1] for language in ("python", "text"))
    exec(code, {})
    printed = capsys.readouterr().out.splitlines()[-4:]
    rows = [[np.array(line.split(), dtype=float) for line in lines[1:]] for lines in (printed, table.splitlines())]
    np.testing.assert_allclose(*map(np.concatenate, rows), rtol=1e-2)


def test_drift_diffusion_and_fields_against_a_spectral_residual():
    fields = {
        "near": {"kernel": "exp(-9 * r^2)", "of": "rho * c"},
        "c": {"diffusion": "1 + rho", "source": "near - c"},
        "phi": {"diffusion": 2, "source": "rho - phi", "instant": True},
    }
    terms = {"potential": "phi * rho - near", "mobility": "rho * (2 + c)", "drift": "t + c", "diffusion": "2 + sin(x)"}
    model = Model(entropy="rho^2", saturation="3 - sigma", source="c * rho", fields=fields, **terms)
    made = manufacture(model, RING, {"rho": "1 + t * cos(x)", "c": "sin(x - t)", "phi": "cos(2 * x)"})

    x, k, t = np.arange(64) * np.pi / 32, np.arange(33), 0.4
    rho, c, phi = 1 + t * np.cos(x), np.sin(x - t), np.cos(2 * x)
    near = np.fft.irfft(np.fft.rfft(rho * c) * np.sqrt(np.pi) / 3 * np.exp(-(k**2) / 36))

    def slope(values):
        return np.fft.irfft(1j * k * np.fft.rfft(values))

    flux = (3 - rho) * rho * ((2 + c) * slope(2 * rho + phi * rho - near) - t - c) + (2 + np.sin(x)) * slope(rho)
    expected = [np.cos(x) - slope(flux), -np.cos(x - t) - slope((1 + rho) * slope(c)), -2 * slope(slope(phi))]
    values = dict(zip(made.names, (rho, near, c, phi), strict=True))
    sources = [made.source[0], made.fields["c"].source, made.fields["phi"].source]
    np.testing.assert_allclose([evaluate(entry, values, x=x, t=t) for entry in sources], expected, atol=1e-9)


def test_a_field_that_cannot_be_worked_out_is_asked_for():
    model = Model(source="near", fields={"near": {"kernel": "exp(-r^2)", "of": "rho"}})
    with pytest.raises(InputError, match="in exact, as near"):
        manufacture(model, LINE, 1)
    made = manufacture(model, LINE, {"rho": 1, "near": "x"})
    assert evaluate(made.source[0], {made.fields["near"].symbol: 5}, x=2) == 3
    with pytest.raises(InputError, match="no formula for the field c"):
        manufacture(Model(fields={"c": {"source": 1}}), LINE, 1)
