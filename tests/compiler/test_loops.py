"""Kernels that use neighbours, against shifted NumPy arrays."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from parsat.compiler.graph import neighbour, rows, where
from parsat.compiler.kernel import Kernel, row_length


@given(st.integers(1, 9), st.integers(1, 19), st.integers(0, 2**16))
def test_one_layer_of_ghosts_serves_values_of_different_depths(height, width, seed):
    """A value that looks back must not keep the first ghosts from getting their fluxes."""
    u, own = rows("u", 2)
    fluxes = [neighbour(u, axis) * u for axis in (0, 1)]
    divergence = sum(flux - neighbour(flux, axis, -1) for axis, flux in enumerate(fluxes))
    behind = neighbour(u * u, 0, -1)
    kernel = Kernel([divergence, behind], [where(own > 0, behind, 0)], [where(own > 0, divergence, -9)])

    field = np.random.default_rng(seed).random((height + 2, width + 2))
    given = np.zeros((2, length := row_length(field.size)))
    given[:, : field.size] = field.ravel(), np.pad(np.ones((height, width)), 1).ravel()
    found, tallies = kernel((length, width + 2, 1, 0), {"u": given})

    expected = field[1:-1, 1:-1] * (field[2:, 1:-1] - field[:-2, 1:-1] + field[1:-1, 2:] - field[1:-1, :-2])
    squares = field[:-2, 1:-1] ** 2
    np.testing.assert_allclose(found[:, given[1] > 0], [expected.ravel(), squares.ravel()], atol=1e-15)
    assert tallies == pytest.approx([squares.sum(), expected.max()])
