"""A model with every use of drift, diffusion and fields, and its rate in plain NumPy, sharing no code with parsat."""

import numpy as np
from support.plain import centres, direct_sum, fitted_weight, random_state

from parsat import Model

WALLS = {
    "x_min": {"value": {"a": 0.2, "c": "-y"}, "outflux": {"b": "b * near"}},
    "x_max": {"value": {"phi": "1 + t"}, "outflux": {"c": "c * a"}},
}
MOBILITY = {"mobility": [["a * (2 + c * x)", "a * b * near"], ["a * b * t", "b * exp(phi)"]]}
FOOD = np.random.default_rng(1).uniform(1, 2, (8, 9))


def model(**more):
    return Model(
        species=["a", "b"],
        entropy="sigma^2 / 2",
        saturation="1 - sigma",
        potential={"a": "x - c * food + b * near", "b": "phi * (1 + t) + twice"},
        drift={"a": ["c + y", "wide * sin(9 * y)"], "b": ["-a * x", "t"]},
        diffusion={"a": "(a^2 + near^2) * food", "b": 0.1},
        source={"a": "a * (1 - sigma) * c * wide"},
        fields={
            "near": {"kernel": "exp(-r^2) * (1 + x)", "of": "a * (1 + c * t)"},
            "c": {"diffusion": "1 + b", "source": "a * food - c * near + m"},
            "wide": {"kernel": "r^2", "of": "a * (1 + c * t)"},
            "phi": {"diffusion": "2 + x", "source": "a^2 - b * wide", "instant": True},
            "m": {"source": "-m * b"},
            "twice": {"kernel": "r^2", "of": "near * b * y"},
        },
        data={"food": FOOD},
        **more,
    )


def start(grid):
    (a, b), (c, m) = random_state(grid, 5), random_state(grid, 6) - 0.25
    return {"a": a, "b": b, "c": c, "m": m}


def fields(a, b, c, t, grid):
    """Return near, wide and twice."""
    near = direct_sum(lambda x, y: np.exp(-(x**2) - y**2) * (1 + x), a * (1 + c * t), grid)
    wide = direct_sum(lambda x, y: x**2 + y**2, a * (1 + c * t), grid)
    return near, wide, direct_sum(lambda x, y: x**2 + y**2, near * b * centres(grid)[1], grid)


def rates(state, t, grid):
    """Return the rates of a, b, c, phi and m, between shut walls or on periodic axes."""
    (a, b, c, phi, m), (x, y) = state, centres(grid)
    near, wide, twice = fields(a, b, c, t, grid)
    found = np.array([a * (1 - a - b) * c * wide, 0 * b, a * FOOD - c * near + m, a**2 - b * wide, -m * b])
    found[3] -= found[3].mean()
    xi, psi = a + b + np.array([x - c * FOOD + b * near, phi * (1 + t) + twice]), np.maximum(1 - a - b, 0)
    for k, axis in enumerate(grid.axes):

        def upper(field, k=k):
            return np.roll(field, -1, -1 - k)

        def mean(field):
            return (field + upper(field)) / 2

        def in_series(field):
            return 1 / mean(1 / field)

        def mean_square(field):
            return (field**2 + field * upper(field) + upper(field) ** 2) / 3

        across = [mean(c) + y, -mean(a) * (x + axis.spacing / 2)]
        along = [mean(wide) * np.sin(9 * (y + axis.spacing / 2)), t + 0 * y]
        speed = (xi - upper(xi)) / axis.spacing + (across, along)[k]
        diffusion = [(mean_square(a) + mean_square(near)) * in_series(FOOD), 0.1, 1 + mean(b), in_series(2 + x), 0]
        flux = np.array([d * (u - upper(u)) / axis.spacing for d, u in zip(diffusion, state, strict=True)])
        forward, backward = state[:2] * upper(psi), upper(state[:2]) * psi
        w = fitted_weight(np.array([abs(g) * axis.spacing / d for g, d in zip(speed, diffusion, strict=False)]))
        flux[:2] += speed * np.where(speed > 0, (1 - w) * forward + w * backward, (1 - w) * backward + w * forward)
        if not axis.periodic:
            np.moveaxis(flux, -1 - k, 0)[-1] = 0
        found -= (flux - np.roll(flux, 1, -1 - k)) / axis.spacing
    return found
