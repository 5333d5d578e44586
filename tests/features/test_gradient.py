"""Gradient energy: Cahn-Hilliard, thin films and local adhesion."""

import math

import numpy as np
import pytest
from support.known import known, run_checked

from parsat import Grid, Model, Simulation


@pytest.mark.parametrize(("order", "dt"), [(2, 0.1), (1, None), (1, 0.25)])
def test_the_deep_quench_reaches_the_same_limit_by_any_route(order, dt):
    assert known.deep_quench(48, order, dt) == pytest.approx(5.4e-3, rel=0.02)


def test_the_deep_quench_converges_to_its_limit():
    assert known.deep_quench(96, dt=0.2) < 1.5e-3


def test_a_thin_film_spreads_as_the_similarity_solution():
    coarse, fine = known.thin_film(64), known.thin_film(128)
    assert fine < min(0.6 * coarse, 0.01)
    assert known.thin_film(64, order=2) < 2e-3


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_energy_holds_the_whole_matrix(dimension):
    kappa = np.array([[2, -1], [-1, 3]])
    model = Model(["a", "b"], gradient=kappa)
    phase = " + ".join("xyz"[:dimension])
    grid = known.box(0, 2 * math.pi, 12, dimension, periodic="xyz"[:dimension])
    simulation = Simulation(model, grid, {"a": f"2 + sin({phase})", "b": f"2 + 2 * sin({phase})"})
    symbol = dimension * (2 * math.sin(math.pi / 12) / (math.pi / 6)) ** 2  # Of the discrete Laplacian.
    assert simulation.energy() == pytest.approx([1, 2] @ kappa @ [1, 2] * symbol * (2 * math.pi) ** dimension / 4)
    expected = np.multiply.outer(kappa @ [1, 2], symbol * np.sin(sum(known.centres(simulation))))
    np.testing.assert_allclose(simulation.gather_xi(), expected, atol=1e-12)


@pytest.mark.parametrize(("dimension", "cells", "dt"), [(1, 64, 0.05), (2, 24, 0.2), (1, 64, 50)])
def test_a_mixture_separates_into_the_phases_of_the_common_tangent(dimension, cells, dt):
    """With the logarithmic entropy, those solve D log(rho / (1 - rho)) = rho - 1/2: 0.0707 and 0.9293 for D = 1/6."""
    model = Model(
        entropy=known.FERMI,
        concave_entropy="rho * (1 - rho) / 2",
        gradient=5e-4,
        saturation="1 - sigma",
        parameters={"D": 1 / 6},
    )
    simulation = Simulation(model, known.box(0, 0.7, cells, dimension), "0.5 + 0.2 * cos(pi * x / 0.7) + noise(1) / 20")
    final = run_checked(simulation, 60 * dt if dt > 1 else 10, dt)
    assert (final.min(), final.max()) == pytest.approx((0.0707, 0.9293), abs=0.02)


def test_a_concave_term_in_the_convex_entropy_is_pointed_out():
    simulation = Simulation(Model(entropy="-rho^2", gradient=1), Grid(x=(0, 1), cells=8), 1)
    assert "concave_entropy" in simulation.guarantees()["the energy falls"]
