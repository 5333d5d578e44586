"""The sign and normalisation of each named kernel."""

import math

import numpy as np
import pytest
from scipy.integrate import quad

from parsat import InputError, Model
from parsat.formula.evaluation import derivative, evaluate
from parsat.formula.functions import R

SPHERES = {1: 2, 2: 2 * math.pi, 3: 4 * math.pi}  # The measure of the unit sphere.


def profile(text, dimension, slope=False):
    model = Model(interaction=text, parameters={"a": 0.7})
    kernel = model.interaction[0][0]
    return lambda r: evaluate(derivative(kernel, R) if slope else kernel, model.values, r=r, dimension=dimension)


def moment(text, dimension, power):
    kernel = profile(text, dimension)
    return SPHERES[dimension] * quad(lambda r: kernel(r) * r ** (dimension - 1 + power), 0, 40, points=[0.7])[0]


@pytest.mark.parametrize("dimension", SPHERES)
@pytest.mark.parametrize("name", ["gaussian", "exponential", "tophat"])
def test_the_integral_is_one(name, dimension):
    assert moment(f"{name}(a)", dimension, 0) == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize("dimension", SPHERES)
def test_the_width_of_a_gaussian_is_its_standard_deviation(dimension):
    assert moment("gaussian(a)", dimension, 2) == pytest.approx(dimension * 0.7**2)


@pytest.mark.parametrize("dimension", SPHERES)
def test_the_newtonian_kernel_sends_unit_flux_through_every_sphere(dimension):
    r = np.array([0.1, 1, 7])
    assert -profile("newtonian()", dimension, slope=True)(r) * SPHERES[dimension] * r ** (
        dimension - 1
    ) == pytest.approx(1)


def test_the_cone_is_a_top_hat_force():
    assert profile("cone(a)", 2, slope=True)([0.1, 0.6, 0.8]).tolist() == [-1, -1, 0]
    assert profile("cone(a)", 2)([0, 0.8]).tolist() == [0.7, 0]


def test_morse_is_repulsion_less_attraction():
    assert profile("morse(3, 0.5, 2, 4)", 2)(1.0) == pytest.approx(3 * math.exp(-2) - 2 * math.exp(-0.25))


@pytest.mark.parametrize("text", ["gaussian(0)", "cone(-1)", "morse(1, 1, 1, -1)", "tophat(-a)", "cone(b)"])
def test_a_length_must_be_positive(text):
    with pytest.raises(InputError, match="must be positive"):
        Model(interaction=text, parameters={"a": 1, "b": 0})
