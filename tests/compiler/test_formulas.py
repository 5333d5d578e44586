"""A formula means one thing: the compiled loops give what NumPy gives, also where that is NaN or infinite."""

import math
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from support import launch

from parsat import Grid, InputError, Model, Simulation
from parsat.compiler import graph
from parsat.compiler.kernel import Kernel, row_length
from parsat.formula.evaluation import derivative, evaluate
from parsat.formula.functions import COMPARISONS, FUNCTIONS, SIGMA, R, X, Y

MODEL = Model(parameters={"k": -2, "m": 0.5})
CALLS = [
    f"{name}({', '.join(['{}'] * (count or 2))})"
    for name, (count, _) in FUNCTIONS.items()
    if name != "noise" and not name.startswith(("arc", "bessel"))
]
PATTERNS = [
    *CALLS,
    *(f"(({{}}) {operator} ({{}}))" for operator in [*COMPARISONS, *"+-*/^"]),
    *(f"({{}})^({power})" for power in (2, 3, -1, -2, 17, -40, 0.5, -0.5, 1.5, "3/2", "1/3", "k", "m")),
    "10^where({} > 0.5, -1, -2)",
    "2^max(-3, -sign({}))",
    "(2 * floor({}))^(-70)",
]
NUMBERS = [-math.inf, -1e200, -3, -1, -0.3, 0, 1e-200, 0.4, 1, 2, 750, math.inf, math.nan]


def compiled(formulas, x, y, rho):
    """Return each formula's values, and its slopes by the density, from one kernel."""
    length, (first, second, density) = row_length(len(x)), graph.rows("u", 3)
    values = {X: first, Y: second, R: graph.apply("sqrt", first * first + second * second)}
    values |= dict(zip(MODEL.values, graph.numbers("parameters", 2), strict=True))
    nodes = [graph.formula(each, values | {MODEL.symbols[0]: density, SIGMA: density}) for each in formulas]
    slopes = graph.Slopes({density: {0: graph.ONE}})
    kernel = Kernel([*nodes, *(slopes(each).get(0, graph.ZERO) for each in nodes)])
    arrays = {
        "u": np.pad([x, y, rho], ((0, 0), (0, length - len(x)))),
        "parameters": np.array([*MODEL.values.values()]),
    }
    return kernel((length, 1, 0, 0), arrays)[0][:, : len(x)].reshape(2, len(formulas), -1)


def agree(texts, numbers):
    formulas = [MODEL.per_species(text, "f", densities=True)[0] for text in texts]
    x, y, rho = (a.ravel().astype(float) for a in np.meshgrid(numbers, numbers, [0, 0.7, 2]))

    def plain(formula):
        return evaluate(formula, MODEL.values | {MODEL.symbols[0]: rho}, x=x, y=y, sigma=rho)

    for formula, values, slopes in zip(formulas, *compiled(formulas, x, y, rho), strict=True):
        np.testing.assert_allclose(values, plain(formula), rtol=1e-9, atol=1e-12, err_msg=str(formula))
        with np.errstate(all="ignore"):
            expected = plain(derivative(formula, MODEL.symbols[0])) + plain(derivative(formula, SIGMA))
        np.testing.assert_allclose(slopes, expected, rtol=1e-9, atol=1e-12, err_msg=f"the slope of {formula}")


def test_every_operation_agrees_on_awkward_numbers():
    agree([pattern.format("x", "y", "x - y") for pattern in PATTERNS], NUMBERS)


def generated(choose, depth):
    if depth == 0:
        return choose(["x", "y", "rho", "sigma", "r", "k", "2", "(-1)", "0.3"])
    return choose(PATTERNS).format(*(generated(choose, choose([depth - 1, 0])) for _ in range(3)))


def agree_on_a_batch(random):
    """One compilation serves many formulas."""
    texts = []
    while len(texts) < 30:
        with suppress(InputError):  # A constant part, such as log(-1), has no value.
            MODEL.per_species(text := generated(random.choice, 3), "f", densities=True)
            texts.append(text)
    agree(texts, [-2.3, -1, 0, 0.4, 1, 1.7, math.nan])


@given(st.randoms(use_true_random=True))
def test_generated_formulas_and_their_slopes_agree(random):
    agree_on_a_batch(random)


def test_a_whole_number_to_a_negative_power_is_a_fraction():
    simulation = Simulation(Model(source="-rho * 10^where(x > 0.5, -1, -2)"), Grid(x=(0, 1), cells=2), 1)
    simulation.run(until=10, quiet=True)
    np.testing.assert_allclose(simulation.gather()[0], np.exp([-0.1, -1]), rtol=1e-2)


def test_bessel_functions_are_loaded_from_the_cache_by_another_process():
    script = """
        from parsat import Grid, Model, Simulation
        print(Simulation(Model(entropy="K0(rho) + J1(rho)"), Grid(x=(0, 1), cells=2), 0.3).energy())
    """
    for _ in range(2):  # The functions have other addresses the second time, when they come from the cache.
        assert float(launch.run(launch.python(script)).stdout) == pytest.approx(special.k0(0.3) + special.j1(0.3))
