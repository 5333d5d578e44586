"""Values and derivatives of random formulas, against the same formulas in mpmath."""

import operator

import mpmath
import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from parsat import Model
from parsat.formula.evaluation import derivative, evaluate
from parsat.formula.functions import X

# Each is defined and smooth almost everywhere on the real line, so that any nesting of them is.
UNARY = {
    "sin({})": mpmath.sin,
    "cos({})": mpmath.cos,
    "tanh({})": mpmath.tanh,
    "atan({})": mpmath.atan,
    "asinh({})": mpmath.asinh,
    "erf({})": mpmath.erf,
    "erfc({})": mpmath.erfc,
    "J0({})": mpmath.j0,
    "J1({})": mpmath.j1,
    "I0(sin({}))": lambda a: mpmath.besseli(0, mpmath.sin(a)),
    "besseli(1, sin({}))": lambda a: mpmath.besseli(1, mpmath.sin(a)),
    "K0(2 + sin({}))": lambda a: mpmath.besselk(0, 2 + mpmath.sin(a)),
    "K1(2 + sin({}))": lambda a: mpmath.besselk(1, 2 + mpmath.sin(a)),
    "floor(0.123 + {})": lambda a: mpmath.floor(mpmath.mpf("0.123") + a),
    "abs({})": abs,
    "-({})^2": lambda a: -(a**2),
    "exp(sin({}))": lambda a: mpmath.exp(mpmath.sin(a)),
    "ln(2 + ({})**2)": lambda a: mpmath.log(2 + a**2),
    "sqrt(1 + ({})^2)": lambda a: mpmath.sqrt(1 + a**2),
    "tan(sin({}))": lambda a: mpmath.tan(mpmath.sin(a)),
    "sinh(cos({}))": lambda a: mpmath.sinh(mpmath.cos(a)),
    "asin(sin({}) / 2)": lambda a: mpmath.asin(mpmath.sin(a) / 2),
    "acos(sin({}) / 2)": lambda a: mpmath.acos(mpmath.sin(a) / 2),
    "atanh(sin({}) / 2)": lambda a: mpmath.atanh(mpmath.sin(a) / 2),
    "acosh(1 + cosh(sin({})))": lambda a: mpmath.acosh(1 + mpmath.cosh(mpmath.sin(a))),
}
BINARY = {
    "{} + {}": operator.add,
    "{} - ({})": operator.sub,
    "({}) * ({})": operator.mul,
    "({}) / (2 + cos({}))": lambda a, b: a / (2 + mpmath.cos(b)),
    "(2 + sin({}))^cos({})": lambda a, b: (2 + mpmath.sin(a)) ** mpmath.cos(b),
    "atan2({}, 2 + sin({}))": lambda a, b: mpmath.atan2(a, 2 + mpmath.sin(b)),
    "mod(0.123 + {}, 2 + sin({}))": lambda a, b: (mpmath.mpf("0.123") + a) % (2 + mpmath.sin(b)),
    "min({}, {})": min,
    "max({}, {})": max,
    "where({} > 0.123, {}, x)": None,
}


def apply(pattern, *parts):
    text = pattern.format(*(part[0] for part in parts))
    if function := (UNARY | BINARY)[pattern]:
        return text, lambda x: function(*(part[1](x) for part in parts))
    return text, lambda x: parts[1][1](x) if parts[0][1](x) > 0.123 else x


formulas = st.recursive(
    st.sampled_from([("x", lambda x: x), ("x / 3", lambda x: x / 3), ("0.7", lambda x: mpmath.mpf("0.7"))]),
    lambda inner: (
        st.builds(apply, st.sampled_from(list(UNARY)), inner)
        | st.builds(apply, st.sampled_from(list(BINARY)), inner, inner)
    ),
    max_leaves=6,
)


@settings(max_examples=4 * settings().max_examples)
@given(formulas, st.sampled_from([-1.37, 0.29, 1.83]))
def test_values_and_derivatives_agree_with_mpmath(formula, x):
    text, reference = formula
    expr = Model().of_position(text, "f")
    for order in range(3):
        with mpmath.workdps(40):
            expected = pytest.approx(float(mpmath.diff(reference, mpmath.mpf(x), order)), rel=1e-9, abs=1e-9)
        assert evaluate(expr, {}, x=x) == expected
        expr = derivative(expr, X)


@pytest.mark.parametrize(
    ("entropy", "slope"), [("rho^m", 0), ("rho^1.5", 0), ("where(rho > 0, rho * log(rho), 3 * rho)", 3)]
)
def test_a_derivative_has_its_value_in_vacuum(entropy, slope):
    model = Model(entropy=entropy, parameters={"m": 2})
    (rho,) = model.symbols
    assert evaluate(derivative(model.entropy, rho), model.values | {rho: 0.0}) == slope


def test_the_result_has_the_shape_of_the_variables_and_memory_of_its_own():
    x = np.arange(3.0)
    assert evaluate(sympy.Integer(2), {}, x=x, y=np.zeros((2, 1))).shape == (2, 3)
    assert not np.shares_memory(evaluate(X, {}, x=x), x)
