"""The bounds of a formula over an interval of time hold every value that it takes there."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from parsat import Model
from parsat.formula.evaluation import evaluate
from parsat.formula.functions import FUNCTIONS
from parsat.formula.intervals import enclosures

UNARY = [f"{name}({{}})" for name, (count, _) in FUNCTIONS.items() if count == 1 and name != "noise"]
UNARY += ["({})^2", "({})^3", "({})^-2", "({})^0.3", "1 / ({})", "2^({})", "mod({}, 0.7)", "mod({}, -0.7)"]
BINARY = [f"({{}}) {sign} ({{}})" for sign in ("+", "-", "*", "/", "<", "<=", "==", "!=")]
BINARY += [
    "abs({})^({})",
    "min({}, {})",
    "max({}, {})",
    "atan2({}, {})",
    "mod({}, {})",
    "where({} > 1, {}, x)",
    "where({}, x, {})",
]
leaves = st.sampled_from(["t", "x - t", "0.3 * t + x", "x + 1.5"])
formulas = st.recursive(
    leaves,
    lambda inner: (
        st.builds(str.format, st.sampled_from(UNARY), inner)
        | st.builds(str.format, st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=4,
)


def check(text):
    (formula,) = Model(source=f"({text}) + 1e-30 * t").source
    random = np.random.default_rng(0)
    x, start, length = random.uniform(-1, 1, 60), random.uniform(-6, 6, 60), 10 ** random.uniform(-2, 1, 60)
    *_, (low, high) = enclosures(formula, {"x": x}, (start, start + length))
    values = evaluate(formula, {}, x=x, t=start + length * np.linspace(0, 1, 500)[:, None])
    slack = 1e-9 * (1 + abs(values))
    with np.errstate(invalid="ignore"):
        outside = np.isfinite(values) & ~((values >= low - slack) & (values <= high + slack))
    assert not (outside & np.isfinite(values).all(axis=0)).any(), text


@pytest.mark.parametrize("pattern", UNARY + BINARY)
def test_each_operation(pattern):
    check(pattern.format("x - t", "0.3 * t + x"))


@settings(max_examples=150)
@given(formulas)
def test_generated_formulas(text):
    check(text)


def test_they_are_tight_where_time_occurs_once():
    (formula,) = Model(source="exp(-(t - 1)^2) * 3").source
    *_, bounds = enclosures(formula, {}, (np.array(0.0), np.array(3.0)))
    np.testing.assert_allclose(bounds, [3 * np.exp(-4), 3])
