"""A formula means one thing: the compiled loops give what NumPy gives, also where that is NaN or infinite."""

import math
import os
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from parsat.terms.pointwise import Pointwise, slope
from scipy import special

from parsat import Grid, InputError, Model, Simulation
from parsat.formula.evaluation import evaluate
from parsat.formula.functions import COMPARISONS, FUNCTIONS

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


def agree(texts, numbers):
    formulas = [MODEL.per_species(text, "f", densities=True)[0] for text in texts]
    formulas += [slope(formula, MODEL.symbols[0]) for formula in formulas if formula.has(*MODEL.symbols)]
    x, y, rho = (a.ravel().astype(float) for a in np.meshgrid(numbers, numbers, [0, 0.7, 2]))
    compiled = Pointwise(formulas, MODEL.symbols, MODEL.values)(rho[None], np.zeros(1), None, np.array([x, y]))
    for formula, values in zip(formulas, compiled, strict=True):
        expected = evaluate(formula, MODEL.values | {MODEL.symbols[0]: rho}, x=x, y=y, sigma=rho)
        np.testing.assert_allclose(values, expected, rtol=1e-9, atol=1e-12, err_msg=str(formula))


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


@settings(max_examples=2)
@given(st.randoms(use_true_random=True))
def test_generated_formulas_and_their_slopes_agree(random):
    agree_on_a_batch(random)


@pytest.mark.slow
@given(st.randoms(use_true_random=True))
def test_many_generated_formulas_agree(random):
    agree_on_a_batch(random)


def test_a_whole_number_to_a_negative_power_is_a_fraction():
    simulation = Simulation(Model(source="-rho * 10^where(x > 0.5, -1, -2)"), Grid(x=(0, 1), cells=2), 1)
    simulation.run(until=10, quiet=True)
    np.testing.assert_allclose(simulation.gather()[0], np.exp([-0.1, -1]), rtol=1e-2)


def test_bessel_functions_are_loaded_from_the_cache_by_another_process(tmp_path):
    code = """
import numpy as np
from parsat import Model
from parsat.terms.pointwise import Pointwise
model = Model(entropy="K0(rho) + J1(rho)")
print(Pointwise([model.entropy], model.symbols, {})(np.array([[0.3]]), np.zeros(1))[0, 0])
"""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("OMPI", "PMI"))}
    environment |= {"PARSAT_CACHE": str(tmp_path), "NUMBA_DEBUG_CACHE": "1"}
    for event in ("data saved", "data loaded"):
        done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=True)
        assert event in done.stdout
        assert float(done.stdout.split()[-1]) == pytest.approx(special.k0(0.3) + special.j1(0.3), rel=1e-14)
