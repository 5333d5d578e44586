"""Ends a run in which attraction has drawn the mass into a spike that would go on shrinking below a cell."""

import math

import numpy as np
import sympy

from parsat.errors import Collapse
from parsat.formula.evaluation import evaluate
from parsat.mesh.patch import AREAS
from parsat.runtime.parallel import MPI
from parsat.scheme.problem import Problem
from parsat.scheme.state import State
from parsat.scheme.system import System

_RISEN, _SHARE = 4, 1 / 500  # A spike is this many times the first peak, and one cell has this part of the mass.
_SHARP = 0.55  # A spike whose neighbours have less than this part of its height is a cell or two wide.
_SHARP_AT_CENTRE = _SHARP**0.5  # A radial grid's first cell is two wide, so the next is only half as far for its size.


def check_collapse(system: System, old: State, state: State, first_peak: float) -> None:
    """Collective."""
    problem, patch, species = system.problem, system.patch, system.problem.species
    if not problem.interaction or system.form.bounded:
        return
    mass, gained = sum(state.sizes[:species]), sum(state.sizes[:species]) - sum(old.sizes[:species])
    if state.most < max(_RISEN * first_peak, _SHARE * mass):
        return
    if not _can_collapse(problem, np.array(state.sizes[:species]) * problem.grid.cell_volume):
        return
    sigma = state.u[:species].sum(axis=0)
    cell = int(sigma[patch.blocks.cells].argmax())
    at = int(patch.blocks.cells[cell])
    steps = [(axis, side * stride) for axis, stride in enumerate(patch.blocks.strides) for side in (-1, 1)]
    beside = [at + step for axis, step in steps if patch.geometry[AREAS + axis, at + min(step, 0)]]
    well = state.u[:species, at] @ state.u[system.form.convolutions]
    limit = _SHARP_AT_CENTRE if problem.grid.radial and beside == [at + 1] and not problem.grid.axes[0].low else _SHARP
    sharp = bool(beside) and sigma[beside].mean() < limit * sigma[at] and well[at] < well[beside].mean()
    _, rank = system.comm.allreduce((sigma[at], system.comm.rank), op=MPI.MAXLOC)
    found = sharp, patch.grid.place(patch.blocks.box, cell), sigma[at] * patch.volumes[at] / mass
    sharp, place, share = system.comm.bcast(found, root=rank)
    # An inflow or a source can make a spike too, with no help from attraction.
    if sharp and (problem.closed or not gained > 0.5 * (state.most - old.most) > 0):
        raise Collapse(
            f"At t = {state.time:.6g} the mass has concentrated below the grid's scale: the cell at {place} holds "
            f"{share:.1%} of it, at a density of {state.most:.4g}. The solution collapses, as supercritical "
            "Keller-Segel does, and later steps would show the grid and not the equation. Add a saturation to run on, "
            "or lower the mass; a finer grid shows whether the spike has a width of its own."
        )


def _can_collapse(problem: Problem, masses: np.ndarray) -> bool:
    """Return whether the energy goes on falling, by no less each time, as the mass shrinks far below a cell.

    A potential that responds, or a diffusion that varies, may resist that. They are given the doubt.
    """
    model, cell = problem.model, min(axis.spacing for axis in problem.grid.axes)
    if any(xi.response != 0 for xi in problem.form.xi) or any(
        d.free_symbols - set(model.values) for d in model.diffusion or ()
    ):
        return False
    wide, narrow, point = (_spike_energy(problem, masses, cell * part) for part in (1e-6, 1e-9, 1e-12))
    return math.isfinite(wide) and point - narrow < 0.99 * (narrow - wide) < -1e-12 * abs(wide)


def _spike_energy(problem: Problem, masses: np.ndarray, width: float) -> float:
    """Return roughly the energy if all the mass were in a cube of that width."""
    model, kernels, dimension = problem.model, problem.interaction, problem.grid.dimension
    assert kernels
    volume, where = width**dimension, {"x": width, "y": 0.0, "z": 0.0, "dimension": dimension}
    density = np.maximum(masses, 1e-30 * masses.max()) / volume
    known = model.values | dict(zip(model.symbols, density, strict=True))
    energy = volume * evaluate(model.entropy + model.concave_entropy, known, sigma=density.sum())
    energy -= math.log(volume) * sum(
        mass * evaluate(d, known) for mass, d in zip(masses, model.diffusion or (), strict=False)
    )
    values = [
        evaluate(shape, model.values, **where) if isinstance(shape, sympy.Expr) else 0.0 for shape in kernels.kernels
    ]
    pairs = kernels.strengths * np.array(values or [0.0])[kernels.which] / 2
    return float(
        energy + masses @ (pairs + (0 if model.gradient is None else model.gradient) / (volume * width**2)) @ masses
    )
