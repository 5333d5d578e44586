"""What release 0.2.0 added to the library, in models whose flux has stayed the same. Never to be edited."""

import numpy as np

from parsat import Grid, Model, Simulation

line, plate = Grid(x=(-1, 1), cells=12), Grid(x=(-1, 1), y=(0, 1), cells=(5, 4), periodic="y", mask="r > 0.2")
pair = {"a": "0.4 * (x < 0.2)", "b": "0.3 + x / 5"}
results = {}


def keep(name, model, grid, initial, *fields, dt=0.02, **settings):
    simulation = Simulation(model, grid, initial, **settings)
    simulation.run(3 * dt, dt, quiet=True)
    results[name] = [simulation.gather(), *map(simulation.gather, fields), simulation.mass(), simulation.energy()]


adhesion = Model(
    ["a", "b"],
    "sigma^2 / 10",
    potential={"b": "x"},
    interaction=[["-gaussian(0.3)", "r^2"], ["r^2", 0]],
    saturation="1 - sigma",
)
for scheme in ("implicit", "split", "sweeping"):
    keep(scheme, adhesion, plate, pair, scheme=scheme)
for scheme in ("implicit", "semi-implicit", "explicit"):
    keep(f"{scheme}, order 2", adhesion, line, pair, scheme=scheme, order=2, dt=0.005)
keep("time order 2", adhesion, line, {"a": "0.3 + x^2 / 5", "b": 0.2}, time_order=2)

mixing = Model(["a", "b"], "a^2 + b^2", mobility=[["a", "a * b / 2"], ["a * b / 2", "b"]], saturation="1 - sigma")
for scheme in ("implicit", "implicit-published"):
    keep(f"{scheme}, mobility", mixing, line, {"a": "0.3 - x / 5", "b": "0.3 + x^3 / 4"}, scheme=scheme)

fields = {
    "near": {"kernel": "tophat(0.4)", "of": "a * b"},
    "c": {"diffusion": "1 + a", "source": "a * food - c"},
    "phi": {"diffusion": 1, "source": "a - b", "instant": True},
}
signalling = Model(
    ["a", "b"],
    "sigma^2 / 2",
    potential={"a": "phi - c", "b": "near"},
    drift={"b": "1 + t - a"},
    source={"a": "a * (1 - sigma)"},
    saturation="1 - sigma",
    fields=fields,
    data={"food": np.linspace(1, 2, 12)},
)
walls = {"x_min": {"value": {"a": 0.2, "c": 1}}, "x_max": {"outflux": {"b": "b * c"}}}
keep("fields", signalling, line, pair | {"c": "x^2"}, *fields, walls=walls, order=2)

heat = Simulation(Model(diffusion="0.1 + rho^2"), line, "x < 0")  # With nothing to carry it, the flux is as it was.
heat.run(0.06, 0.02, quiet=True)
results["heat"] = heat.gather()

chosen = Simulation(adhesion, line, pair)
chosen.run(0.5, quiet=True)
results["~error control"] = chosen.gather()
