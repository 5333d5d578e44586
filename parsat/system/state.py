"""A state on the current window, with the numbers that describe it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parsat.errors import InputError
from parsat.mesh import cells
from parsat.mesh.exchange import largest, total
from parsat.runtime.parallel import collectively
from parsat.system.method import System
from parsat.terms.entropy import Entropy
from parsat.terms.reaction import Reaction
from parsat.terms.response import Response
from parsat.terms.stage import GROSS, Evaluation, Kept

Array = np.ndarray
LEAST_SCALE = 1e-40  # A species that dies out is not followed below this.


@dataclass(frozen=True, eq=False)
class State:
    """`u` and `kept` are this rank's. The rest is the same on every rank."""

    time: float
    u: Array
    kept: Kept
    energy: float  # Equation (3.13) of the paper.
    energy_size: float  # The energy's round-off is relative to this.
    dissipation: float
    sums: Array  # Of the densities, as (compartment, species).
    flows: Array  # The mass that came through the walls, and from sources, in the step that led here.
    least: float
    most: float  # The largest total.
    peaks: Array
    reach: Array | float = 0.0  # A signal whose sources cancel is no more exact than a part of this.
    rest: Evaluation | None = None  # Its evaluation by itself, if the stepper has a use for that.

    @cached_property
    def scale(self) -> Array:
        return scale_of(np.maximum(self.peaks, self.reach))


def scale_of(peaks: Array) -> Array:
    """Return each column's size as a power of 2, which seldom changes. An empty one borrows the least of the others."""
    sizes = peaks.tolist()
    borrowed = min(filter(None, sizes), default=1.0)
    return np.array([2.0 ** math.frexp(0.7 * min(max(size or borrowed, LEAST_SCALE), 1e300))[1] for size in sizes])


def extremes(system: System, u: Array) -> tuple[float, float, Array]:
    """Return the least density, the largest total, and each column's largest size. Collective."""
    own = np.zeros(2 + u.shape[1])
    cells.extremes((0,) * system.equation.species, u, system.patch.runs, own)
    found = largest(system.comm, own)
    return 0.0 - float(found[0]), float(found[1]), found[2:]


def reach_of(system: System, now: Evaluation) -> Array | float:
    """Return how far each signal's sources could move it in a stage, if their parts did not cancel. Collective."""
    if system.equation.columns == system.equation.species:
        return 0.0
    return largest(system.comm, sum((term.reach(now) for term in system.terms), np.zeros(len(now.rate))))


def measure(system: System, now: Evaluation) -> State:
    """Return the state of an evaluation, with the flows of its stage. Collective."""
    with system.clock("diagnostics"):
        species, volume = system.equation.species, system.equation.grid.cell_volume
        energy, size = map(sum, zip(*(term.energy(now) for term in system.terms), strict=True))
        scalars = [energy, size, sum(flux.dissipation() for flux in now.fluxes)]
        by_species = [now.flows[:GROSS, :species].ravel(), system.patch.sums(now.u)[:, :species].ravel()]
        found = total(system.comm, np.concatenate([scalars, *by_species]))
        rows = found[len(scalars) :].reshape(-1, species)
        energy, size, dissipation = (volume * found[: len(scalars)]).tolist()
        flows = rows[:GROSS] * (now.stage.length * volume)
        sizes = *extremes(system, now.u), reach_of(system, now)
        return State(now.stage.time, now.u, now.kept, energy, size, dissipation, rows[GROSS:], flows, *sizes)


def check_terms(system: System, now: Evaluation, error: type[Exception]) -> None:
    """Raise `error` if a term makes no sense at a state, as a negative diffusion does not. Collective."""
    faults = [term.fault(now) for term in system.terms]
    if any(system.equation.model.diffusions):  # No other model need wait for all ranks.
        with collectively(system.comm):
            for fault in filter(None, faults):
                raise error(fault)


def check_finite(system: System, now: Evaluation) -> None:
    """Refuse a state at which a term of the equation has no value. Collective."""
    patch, model, fields = system.patch, system.equation.model, []
    check_terms(system, now, InputError)
    fields += [(f"The field {name}", now.cells[None, q]) for q, name in enumerate(model.convolved, len(now.rate))]
    responds = any(isinstance(term, Response) for term in system.terms)
    fields.append(("The slope of the entropy" + ", or the potential," * responds, now.xi))
    for term in system.terms:
        if isinstance(term, Reaction):
            alone = Evaluation(now.stage, now.u, now.kept, now.cells, now.xi, np.zeros_like(now.rate), now.flows.copy())
            term.add_rate(alone)
            fields.append((term.name, alone.rate))
    fields.append((f"The flux, with its {'drift, ' * bool(model.drift)}mobility and saturation,", now.rate))
    fields += [
        ("The entropy", t.local.value(now.cells, now.stage.floor)) for t in system.terms if isinstance(t, Entropy)
    ]
    for name, field in fields:
        with collectively(system.comm):
            if (wrong := ~np.isfinite(patch.owned(field)).all(axis=1) & patch.active).any():
                cell = int(wrong.argmax())
                state = ", ".join(map("{} = {:.6g}".format, model.columns, now.u[cell]))
                raise InputError(
                    f"{name} is not finite at {patch.grid.place(patch.blocks.box, cell)}, where {state}. Keep the "
                    "data where the formula is defined; a saturation keeps the total below its bound."
                )
