"""Fourier transforms of kernels, against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from parsat import InputError, Model
from parsat.analysis.dispersion_kernels import transform

K = np.array([0.01, 1, 3.7, 20, 300])


def transformed(kernel, waves, dimension=1, **parameters):
    model, waves = Model(interaction=kernel, parameters=parameters), np.array(waves, dtype=float)
    waves = np.outer(waves, np.eye(dimension)[0]) if waves.ndim == 1 else waves
    return transform(model.interaction[0][0], model.values, waves, "W")


def ball(k, d):
    return special.gamma(d / 2 + 1) * (2 / k) ** (d / 2) * special.jv(d / 2, k)


@settings(max_examples=12)
@given(st.integers(1, 3), st.floats(-12, 12))
def test_named_kernels_in_any_unit(d, power):
    forms = {"gaussian": np.exp(-(K**2) / 2), "exponential": (1 + K**2) ** (-(d + 1) / 2), "tophat": ball(K, d)}
    for name, exact in forms.items():
        values = transformed(f"{name}(a)", [0, *K / 10**power], d, a=10**power)
        np.testing.assert_allclose(values, [1, *exact], rtol=0, atol=1e-10)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_singular_and_growing_kernels(d):
    np.testing.assert_allclose(transformed("newtonian()", K, d), 1 / K**2, rtol=1e-8)
    assert np.isinf(transformed("newtonian()", [0], d).real)
    for a in (0.5, d - 0.05):
        riesz = np.pi ** (d / 2) * 2 ** (d - a) * special.gamma((d - a) / 2) / special.gamma(a / 2) * K ** (a - d)
        np.testing.assert_allclose(transformed(f"r^-{a}", K, d), riesz, rtol=1e-8)


@pytest.mark.parametrize(
    ("kernel", "d", "exact"),
    [
        ("cone(1)", 1, 2 * (1 - np.cos(K)) / K**2),
        ("min(r, 1)", 1, -2 * (1 - np.cos(K)) / K**2),
        ("0.99 < r < 1", 1, 2 * (np.sin(K) - np.sin(0.99 * K)) / K),
        ("0 < x < 1", 1, (1 - np.exp(-1j * K)) / (1j * K)),
        ("log(r)", 1, -np.pi / K),
        ("r^12 * exp(-r)", 1, 2 * (special.gamma(13) / (1 + 1j * K) ** 13).real),
        ("K0(r)", 2, 2 * np.pi / (1 + K**2)),
        ("(abs(x) < 1) * (abs(y) < 2)", 2, 8 * np.sin(K) / K),
        ("exp(-r^2 - 2 * x^2)", 3, np.pi**1.5 / np.sqrt(3) * np.exp(-(K**2) / 12)),
        (lambda x, y, z: x**2 + y**2 + z**2 < 1, 3, 4 * np.pi / 3 * ball(K, 3)),
    ],
)
def test_closed_forms(kernel, d, exact):
    np.testing.assert_allclose(transformed(kernel, K, d), exact, rtol=1e-8, atol=1e-11 * np.abs(exact).max())


@pytest.mark.parametrize("d", [1, 2, 3])
def test_a_lopsided_kernel_in_any_direction(d):
    waves = np.array([[0.3, -1, 0.5], [-2, 0.1, 0], [0, 0, 0]])[:, :d]
    squares = (waves**2).sum(axis=1)
    slope = -1j * waves[:, 0] * (1 + squares) ** (-(d + 1) / 2)  # The transform of -d/dx exponential(1).
    np.testing.assert_allclose(transformed("where(r, x / r, 0) * exponential(1)", waves), slope, atol=1e-10)
    shifted = np.pi ** (d / 2) * np.exp((1 - 2j * waves[:, 0] - squares) / 4)
    np.testing.assert_allclose(transformed("exp(x - r^2)", waves), shifted, atol=1e-10)


@pytest.mark.parametrize(
    ("kernel", "d", "message"),
    [
        ("1 / r", 1, "not integrable"),
        ("r^2 / 2", 2, "no uniform state"),
        ("cos(x)", 1, "oscillates"),
        ("sqrt(1 - r)", 1, "not finite"),
        ("x^2 + 4 * y^2 < 1", 2, "direction"),
        ("y", 1, "higher dimension"),
        (lambda x: x, 2, "each of the 2 axes"),
    ],
)
def test_a_kernel_without_a_transform_is_refused(kernel, d, message):
    with pytest.raises(InputError, match=message):
        transformed(kernel, [1], d)
