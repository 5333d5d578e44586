"""Cell averages of singular kernels, against integrals known in closed form."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

from parsat import Grid, InputError, Model
from parsat.sampling.values import sample_kernel


def kernel(formula, spacing, offsets, average=False, **parameters):
    """Sample on cells with this spacing. Both it and the offsets are given x first."""
    grid = Grid(*((0, 8 * h) for h in spacing), cells=8)
    model = Model(interaction=formula, parameters=parameters)
    offsets = [np.array(offset) for offset in reversed(offsets)]
    return sample_kernel(model.interaction[0][0], grid, offsets, model.values, what="W", average=average)


def averages(primitive, spacing, offsets):
    """Return cell averages from a function whose mixed derivative in all the axes is the kernel."""
    total = 0
    for corner in np.ndindex(*[2] * len(spacing)):
        edges = [
            (np.array(o, dtype=np.longdouble) + c - 0.5) * h for o, c, h in zip(offsets, corner, spacing, strict=True)
        ]
        total = total + (-1) ** (len(corner) - sum(corner)) * primitive(*np.ix_(*edges))
    return (total / math.prod(spacing)).T.astype(float)


@given(st.floats(0.01, 0.99), st.floats(-6, 3))
def test_a_power_in_1d(a, decade):
    spacing, offsets = [10**decade], [range(-80, 81)]
    exact = averages(lambda x: np.sign(x) * abs(x) ** (1 - a) / (1 - a), spacing, offsets)
    assert kernel("r^-a", spacing, offsets, a=a) == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize("formula", ["log(r)", "log(abs(x))", lambda x: np.log(abs(x))])
def test_the_logarithm_in_1d(formula):
    offsets = [range(-100, 101)]
    exact = averages(lambda x: x * np.log(abs(x)) - x, [0.03], offsets)
    assert kernel(formula, [0.03], offsets) == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize("spacing", [(0.1, 0.1), (0.3, 0.07), (0.001, 0.1)])
def test_the_logarithm_in_2d(spacing):
    def primitive(x, y):
        return (x * y * (np.log(x**2 + y**2) - 3) + x**2 * np.arctan(y / x) + y**2 * np.arctan(x / y)) / 2

    offsets = [range(-70, 71), range(-3, 70)]
    assert kernel("log(r)", spacing, offsets) == pytest.approx(averages(primitive, spacing, offsets), abs=1e-8)


def test_coulomb_in_3d():
    def primitive(x, y, z):
        r = np.sqrt(x**2 + y**2 + z**2)
        turns = [(x, y, z), (y, z, x), (z, x, y)]
        return sum(b * c * np.log(a + r) - a**2 / 2 * np.arctan(b * c / (a * r)) for a, b, c in turns)

    spacing, offsets = (0.1, 0.2, 0.15), [range(-2, 20), range(-1, 4), range(5)]
    assert kernel("1 / r", spacing, offsets) == pytest.approx(averages(primitive, spacing, offsets), rel=1e-8)


@pytest.mark.parametrize("a", [0.5, 1.5, 1.99])
def test_a_power_in_2d_close_to_the_limit(a):
    polar = 8 * quad(lambda angle: (0.5 / math.cos(angle)) ** (2 - a) / (2 - a), 0, math.pi / 4)[0]
    assert kernel("r^-a", (1, 1), [[0], [0]], a=a).item() == pytest.approx(polar, rel=1e-8)


def test_a_kernel_that_is_only_undefined_at_the_origin_is_averaged():
    exact = quad(lambda x: math.sin(x) / x, 0, 0.25)[0] / 0.25
    assert kernel("sin(r) / r", [0.5], [[0]]).item() == pytest.approx(exact, rel=1e-10)


def test_a_kernel_with_a_kink_is_averaged_only_if_asked():
    assert kernel("r", [0.5], [[-1, 0, 1]]).tolist() == [0.5, 0, 0.5]
    assert kernel("r", [0.5], [[-1, 0, 1]], average=True) == pytest.approx([0.5, 0.125, 0.5], rel=1e-12)


@pytest.mark.parametrize(
    ("formula", "dimension"),
    [
        ("1 / r", 1),
        ("1 / x", 1),
        ("r^-1.01", 1),
        ("1 / (r * log(r / 9))", 1),
        ("r^-2", 2),
        ("r^-12 - r^-6", 2),
        ("r^-3", 3),
    ],
)
def test_a_kernel_without_an_integral_is_refused(formula, dimension):
    with pytest.raises(InputError, match=f"W is not integrable at the origin in {dimension}D"):
        kernel(formula, [0.1] * dimension, [[0, 1]] * dimension)


def test_a_kernel_that_is_undefined_elsewhere_is_refused_with_the_place():
    with pytest.raises(InputError, match=r"W is nan at x = 1\.5"):
        kernel("sqrt(1 - r)", [0.5], [range(4)])
