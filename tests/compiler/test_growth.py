"""The code for a large model grows no faster than its formulas, and a new value of a parameter compiles nothing."""

import numpy as np
import pytest
from scipy.special import factorial

from parsat import Grid, Model, Simulation
from parsat.compiler import kernel
from parsat.scheme import kernels

LINE = Grid(x=(0, 1), cells=4)


def ring(count, k=1):
    source = {f"s{p}": f"k * s{p} * (s{(p + 1) % count} - s{(p - 1) % count})" for p in range(count)}
    return Simulation(Model([*source], diffusion=1, source=source, parameters={"k": k}), LINE, {"s0": 1, "s1": "x"})


def chain(count):
    fields = {f"c{p}": {"diffusion": 1, "source": f"{f'c{p - 1}' if p else 'rho'} - c{p}"} for p in range(count)}
    return Simulation(Model(fields=fields), LINE, {"rho": 1})


@pytest.fixture
def instructions(monkeypatch):
    """Return a function that says how much is compiled for a new simulation's first step."""
    counts, address = [], kernel._address
    monkeypatch.setattr(kernel, "_address", lambda text: counts.append(text.count("\n")) or address(text))
    kernels.compiled.cache_clear()

    def of(make, *arguments):
        counts.clear()
        make(*arguments).step(0.01)
        return sum(counts)

    return of


@pytest.mark.parametrize("make", [ring, chain])
def test_twice_the_columns_take_twice_the_code(make, instructions):
    assert 0 < instructions(make, 30) < 2.1 * instructions(make, 15)


def test_a_new_value_of_a_parameter_compiles_nothing(instructions):
    assert instructions(ring, 3, 1) > 0 == instructions(ring, 3, 2)


def test_a_chain_of_thirty_signals_fills_as_poissons_law_says():
    simulation = chain(30)
    simulation.run(20, quiet=True)
    unfilled = np.cumsum(np.exp(-20) * 20.0 ** np.arange(30) / factorial(np.arange(30)))
    np.testing.assert_allclose([simulation.gather(f"c{p}")[0] for p in range(30)], 1 - unfilled, atol=2e-3)
