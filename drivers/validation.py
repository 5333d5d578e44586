"""Measure parsat against solutions that are known exactly, and print the tables of docs/validation.md.

    python drivers/validation.py [NAME ...]

It takes about four minutes on one core, and gives the same numbers under mpiexec. The tests run the same cases.
"""

import argparse
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import sympy
from scipy.optimize import brentq, minimize_scalar
from scipy.special import j0, jn_zeros

from parsat import Grid, Model, Simulation, SolverError
from parsat.runtime.parallel import MPI, say

BOLTZMANN = "D * rho * (log(rho) - 1)"
FERMI = "D * (rho * log(rho) + (1 - rho) * log(1 - rho))"


def box(low: float, high: float, cells: int, dimension: int = 1, **others: Any) -> Grid:
    return Grid(*[(low, high)] * dimension, cells=cells, **others)


def centres(simulation: Simulation) -> list[np.ndarray]:
    """Return the coordinates of every cell, x first."""
    return list(np.meshgrid(*(axis.centres for axis in simulation.grid.axes[::-1]), indexing="ij"))[::-1]


def error(simulation: Simulation, exact: np.ndarray) -> float:
    """Return the relative L1 error."""
    return float(np.abs(simulation.gather() - exact).sum() / np.abs(exact).sum())


def barenblatt(cells: int, order: int = 1) -> float:
    """The porous medium equation, from t = 1 to 2."""
    simulation = Simulation(Model(entropy="rho^2"), box(-6, 6, cells), "max(1 - x^2/12, 0)", order=order, time=1)
    simulation.run(2, dt=2 / cells, quiet=True)
    (x,) = centres(simulation)
    return error(simulation, 2 ** (-1 / 3) * np.maximum(1 - x**2 * 2 ** (-2 / 3) / 12, 0))


def ornstein_uhlenbeck(cells: int, order: int = 1, dimension: int = 1) -> float:
    """A Gaussian that drifts into a well and widens, to t = 1. At order 2 the step falls as the square of the cell."""
    model = Model(entropy=BOLTZMANN, potential="r^2/2", parameters={"D": 0.5})

    def gaussian(position: Sequence[np.ndarray], t: float) -> np.ndarray:
        mean, variance = math.exp(-t), 0.5 - 0.25 * math.exp(-2 * t)
        return math.prod(
            np.exp(-((x - mean) ** 2) / (2 * variance)) / math.sqrt(2 * math.pi * variance) for x in position
        )

    simulation = Simulation(model, box(-5, 5, cells, dimension), lambda *position: gaussian(position, 0), order=order)
    simulation.run(1, dt=2 / cells if order == 1 else 32 / cells**2, quiet=True)
    return error(simulation, gaussian(centres(simulation), 1))


def manufactured(cells: int, order: int = 2, dimension: int = 1) -> float:
    """Two saturated species whose source makes the solution linear in t, so that all the error is in space."""
    axes, t = sympy.symbols("x y z")[:dimension], sympy.Symbol("t")
    waves = [sympy.sin(sum(axes)), sympy.cos(axes[0]) * sympy.cos(axes[-1] + 1)]
    exact = [(3 + (1 + t) * wave) / 12 for wave in waves]
    potential, sigma, sources = sympy.cos(axes[0]) / 2, sum(exact), []
    for density in exact:
        xi = density + sigma + potential
        sources.append(density.diff(t) - sum((density * (1 - sigma) * xi.diff(x)).diff(x) for x in axes))
    model = Model(
        species=["a", "b"],
        entropy="(a^2 + b^2 + sigma^2) / 2",
        potential=potential,
        saturation="1 - sigma",
        source=dict(zip("ab", sources, strict=True)),
    )
    grid = box(-math.pi, math.pi, cells, dimension, periodic="xyz"[:dimension])
    simulation = Simulation(model, grid, dict(zip("ab", exact, strict=True)), order=order)
    simulation.run(1, dt=0.25, quiet=True)
    return error(simulation, np.array(sympy.lambdify([*axes, t], exact)(*centres(simulation), 1)))


def semicircle(cells: int) -> tuple[float, float]:
    """Return the errors of the density and of the energy of a logarithmic gas, at t = 6."""
    simulation = Simulation(Model(interaction="r^2/2 - log(r)"), box(-2, 2, cells), "(abs(x) < 1) / 2")
    simulation.run(6, dt=1 / 16, quiet=True)
    (x,) = centres(simulation)
    exact = np.sqrt(np.maximum(2 - x**2, 0)) / math.pi
    return error(simulation, exact), abs(simulation.energy() - (3 / 8 + math.log(2) / 4))


def fermi_dirac(cells: int, order: int = 1) -> float:
    """From full and empty cells to the Fermi-Dirac distribution that has the same mass on the grid."""
    model = Model(entropy=FERMI, potential="r^2/2", saturation="1 - sigma", parameters={"D": 0.5})
    simulation = Simulation(model, box(-4, 4, cells), "abs(x - 1) < 1", order=order)
    simulation.run(400, dt=4, quiet=True)
    (x,) = centres(simulation)

    def distribution(mu: float) -> np.ndarray:
        return 1 / (1 + np.exp((x**2 / 2 - mu) / 0.5))

    return error(simulation, distribution(brentq(lambda mu: 8 * distribution(mu).mean() - 2, -5, 5, xtol=1e-15)))


def fermi_heat(cells: int, order: int = 1) -> float:
    """With no potential, the Fermi-Dirac model is the heat equation."""
    model = Model(entropy=FERMI, saturation="1 - sigma", parameters={"D": 0.5})
    simulation = Simulation(model, box(0, math.pi, cells), "0.5 + 0.4 * cos(x)", order=order)
    simulation.run(1, dt=2 / cells if order == 1 else 16 / cells**2, quiet=True)
    return error(simulation, 0.5 + 0.4 * math.exp(-0.5) * np.cos(centres(simulation)[0]))


def chemotaxis(cells: int, mass: float, order: int, side: float = 6, saturation: str | None = None) -> Simulation:
    """Return Keller-Segel in 2D, from a Gaussian whose second moment is twice its mass."""
    model = Model(entropy=BOLTZMANN, interaction="log(r) / (2*pi)", saturation=saturation, parameters={"D": 1})
    return Simulation(model, box(-side, side, cells, 2), f"{mass!r} * gaussian(1)", order=order)


def keller_segel(cells: int, order: int = 2) -> float:
    """Return the relative error of the second moment's slope, which is 4 m (1 - m / (8 pi)), for m = 4 pi."""
    simulation = chemotaxis(cells, 4 * math.pi, order)
    weights = sum(x**2 for x in centres(simulation)) * simulation.grid.cell_volume
    before = simulation.gather()
    simulation.run(0.2, dt=0.02 * (96 / cells) ** order, quiet=True)
    return float(((simulation.gather() - before) * weights).sum() / 0.2 / (8 * math.pi) - 1)


def collapse(cells: int, order: int = 2) -> float:
    """Return when a run with m = 16 pi ends. Its second moment would reach 0 at t = 1/2."""
    simulation = chemotaxis(cells, 16 * math.pi, order, side=4)
    try:
        simulation.run(1, dt=1 / 256, quiet=True)
    except SolverError as failure:
        if "concentrated" not in str(failure):
            raise
    return simulation.time


def radial_error(simulation: Simulation, exact: str) -> float:
    return simulation.measure(f"integral(abs(rho - ({exact}))) / integral({exact})")


def radial_barenblatt(cells: int, order: int = 1, dimension: int = 2) -> float:
    """The porous medium equation, from t = 1 to 4."""
    exact = "max(1 - r^2 / (4 * (d + 2) * t^(2 / (d + 2))), 0) / t^(d / (d + 2))"
    model, grid = Model(entropy="rho^2", parameters={"d": dimension}), Grid(r=(0, 8), dimension=dimension, cells=cells)
    simulation = Simulation(model, grid, exact, order=order, time=1)
    simulation.run(4, tolerance=1e-6, quiet=True)
    return radial_error(simulation, exact)


def draining_ball(cells: int, order: int = 1) -> float:
    """A full ball whose wall is held empty, at t = 0.05."""
    grid = Grid(r=(0, 1), dimension=3, cells=cells)
    simulation = Simulation(Model(diffusion=1), grid, 1, order=order, walls={"r_max": {"value": 0}})
    simulation.run(0.05, tolerance=1e-8, quiet=True)
    modes = (f"{(-1) ** n * -2 / n} * sin({n} * pi * r) / (pi * r) * exp(-({n} * pi)^2 * t)" for n in range(1, 10))
    return radial_error(simulation, " + ".join(modes))


def liouville(cells: int, order: int = 1) -> float:
    """Keller-Segel in the unit disk with 0.9 of the critical mass 8 pi."""
    model = Model(diffusion=1, interaction="-newtonian()")
    simulation = Simulation(model, Grid(r=(0, 1), dimension=2, cells=cells), 7.2, order=order)
    simulation.steady_state(quiet=True)
    return radial_error(simulation, "72 / (1 + 9 * r^2)^2")


def deep_quench(cells: int, order: int = 1, dt: float | None = 0.1) -> float:
    """Cahn-Hilliard with no convex entropy, at t = 20 against its limit."""
    model = Model(concave_entropy="rho * (2 - rho) / 2", gradient=1, saturation="2 - sigma")
    simulation = Simulation(model, box(-1.5 * math.pi, 1.5 * math.pi, cells), "cos(x) * (abs(x) < pi/2)", order=order)
    simulation.run(20, dt=dt, quiet=True)
    (x,) = centres(simulation)
    return error(simulation, (1 + np.cos(x)) / math.pi * (abs(x) < math.pi))


def thin_film(cells: int, order: int = 1) -> float:
    """The self-similar drop of d rho/dt = -(rho rho_xxx)_x, from t = 1 to 4."""

    def drop(x: np.ndarray, t: float) -> np.ndarray:
        return t**-0.2 * np.maximum(4 - x**2 * t**-0.4, 0) ** 2 / 120

    simulation = Simulation(Model(gradient=1), box(-4, 4, cells), lambda x: drop(x, 1), order=order, time=1)
    simulation.run(4, dt=4 / cells if order == 1 else 128 / cells**2, quiet=True)
    return error(simulation, drop(centres(simulation)[0], 4))


def small_wave(k: int, kappa: float = 0, cells: int = 256) -> tuple[float, float]:
    """Return the measured and the exact growth rate of a ripple on the flat state c, with a Gaussian attraction."""
    c, diffusion, width, until = 0.4, 0.1, 0.3, 0.01
    model = Model(
        entropy=BOLTZMANN,
        interaction=f"-gaussian({width})",
        saturation="1 - sigma",
        gradient=kappa,
        parameters={"D": diffusion},
    )
    simulation = Simulation(model, box(-math.pi, math.pi, cells, periodic="x"), f"{c} + 1e-5 * cos({k} * x)")
    simulation.run(until, dt=until / 20, quiet=True)
    amplitude = 2 * np.mean((simulation.gather()[0] - c) * np.cos(k * centres(simulation)[0]))
    stiffness = diffusion / c - math.exp(-((k * width) ** 2) / 2) + kappa * k**2
    return math.log(amplitude / 1e-5) / until, -(k**2) * c * (1 - c) * stiffness


def fisher_model() -> Model:
    return Model(entropy=BOLTZMANN, source="rho * (1 - rho)", parameters={"D": 1})


def fisher_wave(cells: int, order: int = 2) -> float:
    """Return the relative error in speed of the Fisher-KPP wave with a closed form, whose speed is 5 / sqrt(6)."""
    simulation = Simulation(fisher_model(), box(-30, 34, cells), "(1 + exp(x / sqrt(6)))^-2", order=order)
    before = simulation.mass()[0]
    simulation.run(2, dt=2 / cells if order == 1 else 128 / cells**2, quiet=True)
    return float((simulation.mass()[0] - before) / 2 / (5 / math.sqrt(6)) - 1)


def fisher_front(dt: float | None, until: float = 100) -> float:
    """Return the speed, over the second half of the time, of the Fisher-KPP front that grows from a step."""
    length = 2.5 * until + 30
    simulation = Simulation(fisher_model(), box(0, length, int(4 * length)), "x < 5", order=2)
    simulation.run(until / 2, dt=dt, quiet=True)
    before = simulation.mass()[0]
    simulation.run(until, dt=dt, quiet=True)
    return float((simulation.mass()[0] - before) / (until / 2))


def fisher_speed(dt: float | None, until: float = 100) -> float:
    """Return what `fisher_front` tends to: the slowest wave of backward Euler, less the lag of 3/2 log(t)."""

    def speed(decay: float) -> float:
        return -math.log(1 - dt * (1 + decay**2)) / (decay * dt) if dt else decay + 1 / decay

    slowest = minimize_scalar(speed, bounds=(0.5, 1.5), method="bounded")
    return float(slowest.fun - 1.5 / slowest.x * math.log(2) / (until / 2))


def disk(cells: int, order: int = 2) -> float:
    """Return the relative error in the decay rate of the heat equation's first radial mode in a masked unit disk."""
    k, dt = jn_zeros(1, 1)[0], 0.01
    model = Model(entropy=BOLTZMANN, parameters={"D": 1})
    grid = box(-1, 1, cells, 2, mask="r < 1")
    simulation = Simulation(model, grid, lambda x, y: 1 + 0.1 * j0(k * np.hypot(x, y)), order=order)
    r = np.hypot(*centres(simulation))
    mode, before = j0(k * r[r < 1]), simulation.gather()[0][r < 1]
    simulation.step(dt)
    after = simulation.gather()[0][r < 1]
    ratio = (before - before.mean()) @ mode / ((after - after.mean()) @ mode)
    return float((ratio - 1) / dt / k**2 - 1)  # Backward Euler's own factor, so that the error is that in space.


def exclusion(entry: float, leave: float, cells: int = 400, order: int = 2) -> tuple[float, float]:
    """Return the steady density in the middle of a corridor, and the current through it."""
    model = Model(
        entropy=FERMI, potential="-x", saturation="1 - sigma", parameters={"D": 0.005, "a": entry, "b": leave}
    )
    walls = {"x_min": {"outflux": "-a * (1 - rho)"}, "x_max": {"outflux": "b * rho"}}
    simulation = Simulation(model, box(0, 1, cells), 0, order=order, walls=walls)
    simulation.run(100, dt=2, quiet=True)
    (rho,) = simulation.gather()
    return float(rho[cells // 2]), float(leave * rho[-1])


def exclusion_phase(entry: float, leave: float) -> tuple[float, float]:
    """Return the limit of `exclusion` for vanishing diffusion."""
    density = 0.5 if min(entry, leave) >= 0.5 else entry if entry < leave else 1 - leave
    return density, density * (1 - density)


def chase(cells: int, order: int = 2) -> float:
    """One species is drawn to another that flees. Return the larger error of their speeds, which are both 1."""
    model = Model(species=["hunter", "prey"], interaction=[[0, "r^2/2"], ["-r^2/2", 0]])
    initial = {"hunter": "exp(-2 * x^2) / sqrt(pi/2)", "prey": "exp(-2 * (x - 1)^2) / sqrt(pi/2)"}
    simulation = Simulation(model, box(-4, 8, cells), initial, order=order)
    simulation.run(0.5, dt=2 / cells if order == 1 else 64 / cells**2, quiet=True)
    means = simulation.gather() @ centres(simulation)[0] * simulation.grid.cell_volume
    return float(np.abs((means - [0, 1]) / 0.5 - 1).max())


def refined(name: str, case: Callable[..., float], order: int, cells: Sequence[int], **others: Any) -> str:
    """Return a table's row: a case's errors on ever finer grids, and the order between the last two."""
    errors = [abs(case(count, order, **others)) for count in cells]
    observed = math.log(errors[-2] / errors[-1]) / math.log(cells[-1] / cells[-2])
    return row(name, order, ", ".join(map(str, cells)), ", ".join(f"{e:.1e}" for e in errors), f"{observed:.2f}")


def row(*entries: Any) -> str:
    return "| " + " | ".join(map(str, entries)) + " |"


def heading(*names: str) -> str:
    return row(*names) + "\n" + "|---" * len(names) + "|"


def orders() -> Iterator[str]:
    yield heading("case", "`order`", "cells per axis", "errors", "observed order")
    for name, case, cells, others in [
        ("Manufactured, 1D", manufactured, (64, 128, 256), {}),
        ("Manufactured, 2D", manufactured, (32, 64, 128), {"dimension": 2}),
        ("Manufactured, 3D", manufactured, (12, 24, 48), {"dimension": 3}),
        ("Ornstein-Uhlenbeck, 1D", ornstein_uhlenbeck, (64, 128, 256), {}),
        ("Ornstein-Uhlenbeck, 2D", ornstein_uhlenbeck, (32, 64, 128), {"dimension": 2}),
        ("Fermi-Dirac as heat", fermi_heat, (16, 32, 64), {}),
        ("Barenblatt", barenblatt, (128, 256, 512), {}),
        ("Thin film", thin_film, (64, 128, 256), {}),
        ("Deep quench", deep_quench, (48, 96, 192), {}),
        ("Keller-Segel's slope", keller_segel, (48, 96, 192), {}),
        ("Fisher-KPP wave's speed", fisher_wave, (64, 128, 256), {}),
        ("Chase's speed", chase, (48, 96, 192), {}),
        ("Disk's decay rate", disk, (32, 64, 128), {}),
    ]:
        for order in (1, 2):
            yield refined(name, case, order, cells, **others)


def limits() -> Iterator[str]:
    yield heading("case", "cells", "error")
    for cells in (128, 256, 512):
        density, energy = semicircle(cells)
        yield row("Semicircle", cells, f"{density:.1e}, and {energy:.1e} in the energy")
    for order in (1, 2):
        yield row(f"Fermi-Dirac, order {order}", 128, f"{fermi_dirac(128, order):.1e}")


def waves() -> Iterator[str]:
    yield heading("k", "kappa", "growth rate", "exact")
    for k, kappa in [(1, 0), (3, 0), (8, 0), (3, 0.02), (5, 0.02)]:
        yield row(k, kappa, *(f"{rate:.4f}" for rate in small_wave(k, kappa)))


def fronts() -> Iterator[str]:
    yield heading("`dt`", "over the times", "speed", "theory")
    for dt, until in [(0.1, 100), (0.025, 100), (0.00625, 100), (None, 30)]:
        speeds = (f"{speed(dt, until):.3f}" for speed in (fisher_front, fisher_speed))
        yield row(dt or "error control", f"{until // 2} to {until}", *speeds)


def phases() -> Iterator[str]:
    yield heading("phase", "a", "b", "density", "exact", "current", "exact")
    for name, *rates in [("low density", 0.2, 0.6), ("high density", 0.6, 0.3), ("maximal current", 0.7, 0.8)]:
        pairs = zip(exclusion(*rates), exclusion_phase(*rates), strict=True)
        yield row(name, *rates, *(f"{value:.4f}" for pair in pairs for value in pair))


def collapses() -> Iterator[str]:
    yield heading("cells per axis", "ends at, order 1", "ends at, order 2")
    for cells in (32, 64, 96):
        yield row(cells, *(f"{collapse(cells, order):.3f}" for order in (1, 2)))


def radial() -> Iterator[str]:
    yield heading("case", "`order`", "cells", "errors", "observed order")
    for name, case, others in [
        ("Barenblatt, disk", radial_barenblatt, {"dimension": 2}),
        ("Barenblatt, ball", radial_barenblatt, {"dimension": 3}),
        ("Diffusion from a ball", draining_ball, {}),
        ("Keller-Segel's steady state", liouville, {}),
    ]:
        for order in (1, 2):
            yield refined(name, case, order, (100, 200, 400), **others)


TABLES = {table.__name__: table for table in (orders, limits, waves, fronts, phases, collapses, radial)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(TABLES)} (default: all)")
    names = parser.parse_args().names or TABLES
    if unknown := [name for name in names if name not in TABLES]:
        parser.error(f"there is no table {unknown[0]!r}; the tables are {', '.join(TABLES)}")
    for name in names:
        say(MPI.COMM_WORLD, f"\n{name}\n")
        for line in TABLES[name]():
            say(MPI.COMM_WORLD, line)
