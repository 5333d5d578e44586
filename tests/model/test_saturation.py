"""The bound is the first zero of psi, in any units and however psi is written."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from parsat import InputError, Model


@pytest.mark.parametrize(
    ("psi", "bound"),
    [
        ("1 - sigma", 1),
        ("1 - rho", 1),
        ("(1 - sigma)^2", 1),
        ("1 - 2*sigma + sigma^2", 1),
        ("sqrt(1 - sigma^2)", 1),
        ("max(1 - sigma / 0.64, 0)", 0.64),
        ("where(sigma < 3, 3 - sigma, 0)", 3),
        ("sigma < 2", 2),
        ("(1 - sigma) * (2 - sigma)", 1),
        ("exp(-1 / (1 - sigma))", 1),
        ("cos(sigma)^2", math.pi / 2),
        *((psi, math.inf) for psi in ("1", "exp(-sigma)", "1 / (1 + sigma)", "1 - tanh(sigma)")),
        ("1 - sigma / (1 + sigma)", math.inf),
    ],
)
def test_the_bound_is_the_first_zero(psi, bound):
    assert Model(saturation=psi).bound == pytest.approx(bound, rel=3e-16)


@given(st.floats(-12, 12), st.floats(0.05, 12))
def test_the_bound_of_a_power_is_exact_in_any_units(decade, m):
    parameters = {"alpha": 10**decade, "m": m}
    for psi in ("(alpha - sigma) * abs(alpha - sigma)^(m - 1)", "(1 - sigma / alpha)^m"):
        assert Model(saturation=psi, parameters=parameters).bound == 10**decade


@pytest.mark.parametrize(
    ("psi", "message"),
    [
        ("1 + sigma", "rises after sigma = 0"),
        ("(sigma - 1)^2 + 0.1", r"rises after sigma = (1|0\.99)"),
        ("(1 - sigma) * (1 + 3 * sigma)", "must not rise"),
        ("sigma * (1 - sigma)", "is 0 at sigma = 0"),
        ("sigma - 1", "is -1 at sigma = 0"),
        ("1 / sigma", "is inf at sigma = 0"),
        ("1 - a", "cannot depend on a"),
    ],
)
def test_what_is_no_saturation_is_refused(psi, message):
    with pytest.raises(InputError, match=f"saturation = .*{message}"):
        Model(species=["a", "b"], saturation=psi)
