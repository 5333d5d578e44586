"""Growth rates, against closed forms, published thresholds and parsat's own time steps."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from support import launch
from support.pages import blocks

import parsat
from parsat import Grid, InputError, Model, Simulation, dispersion, read_case

K = np.array([0, 0.3, 1, 2.5, -4])
EXAMPLES = Path(parsat.__file__).with_name("examples")


def close(rates, exact):
    np.testing.assert_allclose(rates, np.reshape(exact, rates.shape), rtol=1e-9, atol=1e-11)


@settings(max_examples=10)
@given(st.floats(0.01, 0.99), st.floats(-5, 5), st.integers(1, 3))
def test_one_species_with_every_part_of_the_energy(c, a, dimension):
    terms = {"entropy": "rho * log(rho)", "concave_entropy": "-rho^2", "gradient": 0.1, "saturation": "(1 - sigma)^2"}
    model = Model(interaction="a * gaussian(0.5)", parameters={"a": a}, **terms)
    exact = -(K**2) * c * (1 - c) ** 2 * (1 / c - 2 + 0.1 * K**2 + a * np.exp(-(K**2) / 8))
    close(dispersion(model, c, K, dimension), exact)


def test_two_species_with_cross_mobility_reactions_and_a_one_way_kernel():
    model = Model(
        ["a", "b"],
        entropy="sigma^2 / 2 + a * log(a)",
        interaction=[[0, "-exponential(1)"], ["3 * exponential(1)", 0]],
        mobility=[["a", "a * b"], [0, "2 * b"]],
        source={"a": "a * (2 - b)", "b": "b * (a - 0.5)"},
    )
    for k, rates in zip(K, dispersion(model, {"a": "1/2", "b": 2}, K), strict=True):
        hessian = np.array([[3, 1 - 1 / (1 + k**2)], [1 + 3 / (1 + k**2), 1]])
        exact = np.linalg.eigvals([[0, -0.5], [2, 0]] - k**2 * np.array([[0.5, 1], [0, 4]]) @ hessian)
        close(rates, sorted(exact, key=lambda s: (-s.real, -s.imag)))


def test_a_drift_carries_waves_at_the_slope_of_its_flux():
    model = Model(drift=["2 + rho", -1], diffusion="1 + rho", saturation="1 - sigma")
    waves = np.array([[1, 0], [0, 2], [-3, 0.5]])
    speeds = [2 - 2 * 0.2 - 3 * 0.2**2, -(1 - 2 * 0.2)]
    close(dispersion(model, 0.2, waves, 2), -1.2 * (waves**2).sum(axis=1) - 1j * waves @ speeds)


def test_chemotaxis_with_a_slow_and_an_instant_signal():
    def rates(instant, state):
        signal = {"diffusion": 1, "source": "rho - c", "instant": instant}
        return dispersion(
            Model(diffusion=0.25, potential="-5 * c", saturation="1 - sigma", fields={"c": signal}), state, K
        )

    trace, product = -1.25 * K**2 - 1, 0.25 * K**2 * (K**2 + 1) - 1.05 * K**2
    for state in (0.3, {"rho": 0.3, "c": 0.3}):
        close(rates(False, state), trace[:, None] / 2 + np.outer(np.sqrt(trace**2 / 4 - product), [1, -1]))
        close(rates(True, state), -product / (K**2 + 1))


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_poissons_equation_as_a_field_and_as_a_kernel(dimension):
    field = Model(potential="phi", fields={"phi": {"diffusion": 1, "source": "rho", "instant": True}})
    convolved = Model(potential="phi", fields={"phi": {"kernel": "newtonian()", "of": "rho"}})
    for model in (field, convolved, Model(interaction="newtonian()")):
        close(dispersion(model, 1, K, dimension), -1.0 * (K != 0))


def test_convolutions_of_formulas_and_of_one_another():
    fields = {"near": {"kernel": "2 * gaussian(1)", "of": "rho^2"}, "far": {"kernel": "exponential(1)", "of": "near^2"}}
    model = Model(potential="far", mobility="near", fields=fields)
    close(dispersion(model, 0.5, K), -(K**2) * 0.5 * 2 * np.exp(-(K**2) / 2) / (1 + K**2))


def test_a_signal_that_is_left_out_is_put_in_balance():
    model = Model(diffusion="c", fields={"c": {"source": "rho - c^2"}})
    close(dispersion(model, 9, 2), [-6, -12])


def test_vacuum_has_the_limit_of_the_rates():
    close(dispersion(Model(entropy="rho * log(rho)", source="3 * rho * (1 - rho)"), 0, K), 3 - K**2)
    close(dispersion(Model(entropy="rho^1.5"), 0, K), 0 * K)


def test_known_thresholds():
    def peak(model, state, ends, dimension=1):
        found = minimize_scalar(lambda k: -dispersion(model, state, k, dimension)[0, 0].real, bounds=ends)
        return found.x, -found.fun

    cores = Model(entropy="rho * log(rho)", interaction="exp(-r^4)")
    assert peak(cores, 6.3759, (4.5, 6), 2)[1] < 0 < peak(cores, 6.3761, (4.5, 6), 2)[1]

    near = {"near": {"kernel": "tophat(0.5)", "of": "rho"}}
    fisher = Model(diffusion="D", source="rho * (1 - near)", fields=near, parameters={"D": 0.0029685})
    k, rate = peak(fisher, 1, (7, 9))
    assert k == pytest.approx(8.156, abs=1e-3)
    assert peak(fisher.with_parameters(D=0.0029695), 1, (7, 9))[1] < 0 < rate

    opinions = Model(entropy="D * rho * log(rho)", interaction="min(r^2 - 0.01, 0) / 2", parameters={"D": 1})
    above, below = (dispersion(opinions.with_parameters(D=D), 1, 2 * np.pi).real for D in (6.4073e-4, 6.4071e-4))
    assert above < 0 < below


@pytest.mark.parametrize(
    ("name", "changes", "state", "length", "dimension"),
    [
        ("porous-medium", {}, [0.5], 12, 1),
        ("spinodal", {}, [0.5], 16, 1),
        ("tissue-growth", {"growth": 0}, [0.2, 0.3], 2, 2),
        ("tissue-growth", {}, [0.4, 0.6], 2, 1),
        pytest.param("sorting-3d", {}, [0.04, 0.09], 2.5, 3, marks=pytest.mark.slow),
    ],
)
def test_the_examples_grow_as_predicted_in_a_periodic_box(name, changes, state, length, dimension):
    model, axes, k = read_case(EXAMPLES / f"{name}.toml", **changes).model, "xyz"[:dimension], 2 * np.pi / length
    exact = dispersion(model, dict(zip(model.species, state, strict=True)), k, dimension)[0]
    grid = Grid(**dict.fromkeys(axes, (0, length)), cells=(96, 48, 32)[dimension - 1], periodic=axes)
    wave, time = np.cos(k * grid.axes[0].centres) + np.zeros(grid.shape), 0.002 / np.abs(exact).max()
    responses = []
    for bump in 1e-4 * np.eye(len(state)):  # The state is lowered too, since it may be full.
        start = np.multiply.outer(bump, wave - 1) + np.multiply.outer(state, np.ones(grid.shape))
        simulation = Simulation(model, grid, start)
        simulation.step(time)
        responses.append(((simulation.gather() - start) * wave).reshape(len(state), -1).mean(axis=1) / 0.5e-4 / time)
    measured = np.sort(np.linalg.eigvals(responses).real)[::-1]
    np.testing.assert_allclose(measured, exact.real, rtol=0, atol=0.01 * np.abs(exact).max())


@pytest.mark.parametrize(
    ("terms", "arguments", "message"),
    [
        ({"source": "rho * (1 - rho)"}, (0.5, 1), "no equilibrium: the source of rho is 0.25"),
        ({"fields": {"c": {"source": "rho - c"}}}, ({"rho": 1, "c": 2}, 1), "source of c is -1"),
        ({"fields": {"c": {"source": "rho"}}}, (1, 1), "source of c is 1"),
        ({"fields": {"c": {"kernel": 1, "of": 1}}}, ({"c": 1}, 1), "follows from the rest"),
        ({"potential": "-x"}, (1, 1), "varies in space.*drift"),
        ({"potential": "noise(1)"}, (1, 1), "varies in space"),
        ({"potential": np.cos}, (1, 1), "varies in space"),
        ({"diffusion": "1 + r"}, (1, 1), "varies in space"),
        ({"drift": "sin(t)"}, (1, 1), "varies in time"),
        ({"drift": [1, 0]}, (1, 1), "2 component"),
        ({"source": "-sqrt(rho)"}, (0, 1), "no linearisation"),
        ({"source": "-rho * log(rho)"}, (0, 1), "no linearisation"),
        ({"saturation": "1 - sigma"}, (2, 1), "cannot occur"),
        ({}, (-1, 1), "cannot occur"),
        ({}, ({"roh": 1}, 1), "Did you mean 'rho'"),
        ({}, (1, [1, np.nan]), "finite wavenumbers"),
        ({}, (1, 1j), "finite wavenumbers"),
        ({}, (1, [[1, 2]]), r"shape \(wave, 1\)"),
        ({}, (1, 1, 4), "1, 2 or 3"),
    ],
)
def test_what_has_no_dispersion_relation_is_refused(terms, arguments, message):
    with pytest.raises(InputError, match=message):
        dispersion(Model(**terms), *arguments)


def test_the_manual_runs_without_petsc_or_mpi(tmp_path):
    (tmp_path / "sticky.toml").write_text(blocks("docs/analysis.md", "toml")[0])
    check = "\nimport sys\nprint([name for name in ('petsc4py', 'mpi4py', 'numba') if name in sys.modules])"
    assert launch.run(launch.python(blocks("docs/analysis.md", "python")[0] + check), cwd=tmp_path).stdout == "[]\n"


def test_a_kernel_may_be_a_table_but_other_data_vary_in_space(tmp_path):
    (tmp_path / "cone.csv").write_text("r,W\n0,1\n0.5,0.5\n1,0\n")
    close(dispersion(Model(interaction=tmp_path / "cone.csv"), 1, K), -2 * (1 - np.cos(K)))
    with pytest.raises(InputError, match="varies in space"):
        dispersion(Model(diffusion="food", data={"food": np.ones(4)}), 1, K)
