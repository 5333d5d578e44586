"""Colours stay apart for readers with colour blindness, and names print as a paper would have them."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from parsat.plot.style import colours, symbol
from parsat.plot.views import VACUUM, blend, ramp

# What is left of linear red, green and blue, in the model of Viénot, Brettel and Mollon.
VISION = {
    "full": np.eye(3),
    "protanopia": [[0.112, 0.888, 0], [0.112, 0.888, 0], [0.004, -0.004, 1]],
    "deuteranopia": [[0.293, 0.707, 0], [0.293, 0.707, 0], [-0.022, 0.022, 1]],
}


def seen(colour, vision):
    return (np.array(VISION[vision]) @ np.asarray(colour) ** 2.2).clip(0, 1) ** (1 / 2.2)


@pytest.mark.parametrize("vision", VISION)
def test_species_and_vacuum_stay_apart(vision):
    distances = [np.linalg.norm(seen(a, vision) - seen(b, vision)) for a, b in combinations([*colours(4), VACUUM], 2)]
    assert min(distances) > 0.2


def test_every_scale_darkens_steadily():
    for colour in colours(7):
        assert (np.diff(ramp(colour)(np.linspace(0, 1, 50))[:, :3] @ [0.21, 0.72, 0.07]) < 0).all()


@given(st.integers(1, 9).flatmap(lambda count: arrays(float, (count, 2, 3), elements=st.floats(0, 1e6))))
def test_a_blend_lies_between_the_colours_of_its_species(density):
    pixels, corners = blend(density, 1.0)[..., :3], np.vstack([colours(len(density)), VACUUM])
    assert ((corners.min(axis=0) - 1e-12 <= pixels) & (pixels <= corners.max(axis=0) + 1e-12)).all()


def test_greek_names_become_letters():
    names = ["rho", "lambda", "Gamma", "eta_2", "rhodes", "N", "_u", "RHO", "san"]
    assert list(map(symbol, names)) == ["ρ", "λ", "Γ", "η_2", *names[4:]]
