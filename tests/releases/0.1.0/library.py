"""Every name and argument of the library, as a script of release 0.1.0 uses them. Never to be edited."""

import os
import signal
from pathlib import Path

import numpy as np
import sympy
from mpi4py import MPI

import parsat
from parsat import (
    Convergence,
    Grid,
    InputError,
    Model,
    ParsatError,
    Simulation,
    SolverError,
    Stopped,
    load,
    manufacture,
)
from parsat.plot import Chart, curves, movie, panels, plot

results = {}  # A key that starts with ~ depends on the steps that error control chooses.
HEAT = "D * rho * (log(rho) - 1)"

# Every argument in its place, and every kind of entry.
model = Model(["rho"], HEAT, lambda x: x**2 / 2, lambda x: x**2 / 4, "1 - sigma", None, 0, None, 0, {"D": "1/10"})
grid = Grid((-2, 2), None, None, 16, "", None, MPI.COMM_WORLD)
simulation = Simulation(model, grid, np.linspace(0.1, 0.7, 16), "implicit", 1, "centre", None, 1)
seen = []
simulation.run(2, 0.1, "well", 0.5, None, False, True, "01:00:00", seen.append, checkpoint_every=60, quiet=True)
simulation.step(0.25)
axis = grid.axes[0]
results["model"] = [model.species, dict(model.parameters), model.bound, model.describe()["entropy"]]
results["grid"] = [grid.dimension, grid.cell_volume, grid.shape, grid.comm.size, grid.describe()]
results["axis"] = [axis.name, axis.low, axis.high, axis.cells, axis.periodic, axis.spacing, axis.centres]
results["simulation"] = [simulation.time, simulation.energy(), simulation.mass(), simulation.gather(), len(seen)]
results["xi"] = simulation.gather_xi()
results["made with"] = [simulation.model is model, simulation.grid is grid, simulation.scheme, simulation.order]
results["described"] = simulation.describe()["simulation"]
results["guarantees"] = simulation.guarantees()

run = load(folder=Path("well"))
frame = run.frame(1)
results["run"] = [len(run), run.times, run.species, run.shape, run.coordinates, run.bounds, run.bound, run.mask]
results["status"] = [
    run.checkpoint,
    run.status,
    run.reason,
    run.running,
    run.folder.name,
    run.version == parsat.__version__,
]
results["records"] = [run.model["saturation"], run.grid, run.simulation, run.settings, run.format_version >= 1]
results["frame"] = [frame.time, frame.species, frame.shape, frame.bounds, frame["rho"][2:5], np.asarray(frame)]
results["frames"] = [[each.time for each in run], run.to_xarray()["rho"].values]
results["rows"] = {name: rows for name, rows in run.diagnostics.items() if name not in ("newton", "krylov")}
results["counts"] = [len(run.diagnostics[name]) for name in ("newton", "krylov")]

# Every argument by name.
mixture = Model(
    species=["a", "b"],
    entropy="(a^2 + b^2) / 10",
    potential={"a": "x * t", "b": sympy.Symbol("y") / 2},
    interaction=[["r^2", "cone(1)"], ["cone(1)", "morse(1, 1/2, 1, 1)"]],
    saturation="2 - sigma",
    mobility=[["a", 0], [0, "2 * b"]],
    source={"a": "-k * a", "b": "k * a"},
    gradient=[[1e-3, 0], [0, 1e-3]],
    concave_entropy="-(a - b)^2 / 100",
    parameters={"k": 0.5},
)
holed = Grid(x=(-1, 1), y=(-1, 1), z=None, cells=(6, 4), periodic="y", mask="r > 0.4", comm=None)
walls = {"x_min": {"density": {"a": 0.4}}, "x_max": {"outflux": {"b": "b / 2"}}}
start = {"a": "0.3 + 0.1 * noise(1)", "b": lambda x, y: 0.2 + x * y / 10}
mixed = Simulation(
    model=mixture, grid=holed, initial=start, scheme="implicit", order=2, sampling="average", walls=walls, time=0
)
mixed.run(until=0.1, dt=0.05, output="mixed", every=0.05, resume=True, overwrite=False, wall_time=3600, callback=None)
results["mixture"] = [mixed.gather(), mixed.energy(), load("mixed").mask[...], load("mixed").diagnostics["entered"]]

again = Model(**model.describe() | {"potential": 0, "interaction": None})
for scheme in ("implicit", "implicit-published", "split", "semi-implicit", "explicit"):
    finer = Simulation(again, Grid(x=(-2, 2), cells=24), run[-1], scheme=scheme)
    finer.run(0.02, dt=0.01, quiet=True)
    results[scheme] = finer.gather()

np.save("cube.npy", np.arange(1, 25).reshape(4, 3, 2) / 30)
cube = Simulation(again, Grid((0, 1), (0, 1), (0, 1), (2, 3, 4)), "cube.npy")
cube.run(0.1, dt=0.1, output="cube")
results["cube"] = cube.gather()

# Error control, stopping, and errors.
flow = Simulation(model, grid, 0.4)
try:
    flow.run(1, tolerance=1e-5, output="flow", callback=lambda _: os.kill(os.getpid(), signal.SIGUSR1))
except Stopped as stop:
    results["stop"] = [stop.code, isinstance(stop, SystemExit), load("flow").status, load("flow").checkpoint.time > 0]
flow.run(1, tolerance=1e-5, output="flow", resume=True)
results["~flow"] = flow.gather()
flow.steady_state(1e6, 1e-6, 1e-3, "settled", 1e3, max_steps=5000, quiet=True)
results["~settled"] = [flow.gather(), load("settled").status]
try:
    Simulation(model, grid, 0.4).steady_state(until=0.01, threshold=1e-9, tolerance=1e-3, output=None, every=None)
except SolverError as error:
    results["unsettled"] = [isinstance(error, ParsatError), isinstance(error, RuntimeError)]
try:
    Model(entropy="2rho")
except InputError as error:
    results["refused"] = [isinstance(error, ParsatError), isinstance(error, ValueError)]

# Every function of formulas.
functions = """
    exp(x) + log(x) + ln(x) + log2(x) + log10(x) + sqrt(x) + erf(x) + abs(x) + sign(x)
    + min(x, 1, 2) + max(x, 0)
    + sin(x) + cos(x) + tan(x) + sinh(x) + cosh(x) + tanh(x) + asin(x) + acos(x) + atan(x) + arcsin(x) + asinh(x)
    + acosh(1 + x) + atanh(x) + atan2(x, 2) + where(x >= 1/2, 1, 2) + (x != 1) + x² + pi + newtonian()"""
formula = " ".join(functions.split())
results["functions"] = Simulation(Model(), Grid(x=(0.3, 0.9), cells=4), formula).gather()
results["~kernels"] = Simulation(
    Model(), Grid(x=(-4, 4), cells=80), "gaussian(1) + exponential(1/2) + tophat(1)"
).mass()

exact = "(2 + cos(pi * x) * exp(-t)) / 4"
study = Convergence(exact=exact)
for cells in (8, 16):
    line = Grid(x=(0, 1), cells=cells)
    forced = Simulation(
        manufacture(model=Model(entropy="rho^2"), grid=line, exact=exact, convolution=None), line, exact
    )
    forced.run(0.25, dt=1 / cells, quiet=True)
    row = study.measure(forced)
results["convergence"] = [row, study.errors, study.spacings, study.orders["L1"][-1], str(study).split()[:3]]

chart = Chart(
    {"a": ([1, 2], [1, 4])},
    references={"b": ([1, 2], [1, 2])},
    x="x",
    y="y",
    title="t",
    scale="loglog",
    markers=True,
    ordered=True,
)
pictures = [
    *plot(run=run, output="figures", time=1.5, through=None, zoom=True, format="svg"),
    movie(run="well", output="figures/well.gif", fps=5, frames=2, through=None, zoom=True, rescale=True),
    panels(path="figures/panels.svg", frames={"start": (run, 1), "end": "well"}, columns=1, zoom=True),
    curves("figures/curves.svg", chart, columns=1),
]
results["pictures"] = [(isinstance(path, Path), path.as_posix(), path.stat().st_size > 0) for path in pictures]
