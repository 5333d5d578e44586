"""The checks on each step that it keeps its guarantees, and the notices that a run gives once."""

import math

import numpy as np

from parsat.errors import Collapse, SolverError
from parsat.formula.evaluation import evaluate
from parsat.mesh.exchange import total
from parsat.model.data import data_symbols
from parsat.model.model import Model
from parsat.runtime.parallel import MPI, say
from parsat.solve import options
from parsat.stepping.implicit import energy_excess
from parsat.stepping.steppers import Step
from parsat.system.equation import Equation
from parsat.system.method import System
from parsat.system.state import State
from parsat.terms.entropy import EPS
from parsat.terms.interaction import Nonlocal
from parsat.terms.response import Response
from parsat.terms.stage import Evaluation
from parsat.terms.term import ENERGY

_SLACK = 1e-12  # Of the bound, the mass and the energy: what round-off may add.
_HELD = 1e-3  # The part of a species' flux that the vacuum rule must cut for that to be no round-off.
_SHARP = 0.55  # A spike whose neighbours have less than this part of its height is a cell or two wide.


class Watch:
    """All methods are collective. `promised` is what `Equation.guarantees` returns."""

    def __init__(self, equation: Equation, promised: dict[str, str | None]) -> None:
        self._equation = equation
        self.dissipative = promised[ENERGY] is None
        self._said: set[str] = set()
        self._moves_vacuum = _moves_vacuum(equation.model)

    def check(self, old: State, step: Step, budget: np.ndarray | None) -> None:
        """Refuse a step that breaks a bound or loses mass."""
        equation, new, fault = self._equation, step.state, None
        if not (new.least >= 0 and new.most <= equation.bound * (1 + _SLACK) and math.isfinite(new.sums.sum())):
            fault = f"left the bounds, with densities from {new.least:g} to a total of {new.most:g}"
        elif budget is not None and (abs(new.sums - budget) > _SLACK * budget).any():
            fault = f"changed a mass by {abs(new.sums - budget).max() / budget.max():.2g} of the largest"
        elif not math.isfinite(new.energy):
            fault = "led to a state where the energy has no value"
        dt = new.time - old.time
        if fault:
            raise SolverError(f"The step of {dt:.6g} from t = {old.time:.6g} {fault}. Try a shorter one.")
        if self.dissipative and energy_excess(old, new, dt * (step.order == 1)) > _SLACK:
            equation.clock.counts["energy shortfalls"] += 1
            rule = "The vacuum rule can do this with a non-diagonal mobility. " * equation.cross_mobility
            self.say_once(
                "energy",
                f"At t = {new.time:.6g} the energy changed by {new.energy - old.energy:.3g}, though its dissipation "
                f"promises {-dt * new.dissipation:.3g}. {rule}"
                "Check that the entropy is convex and the mobility positive semi-definite at these densities.",
            )

    def check_options(self) -> None:
        """Call this once the solver has had the chance to read PETSc's options."""
        if "options" not in self._said:
            self._said.add("options")
            for notice in options.ignored():
                say(self._equation.grid.comm, f"parsat: {notice}")

    def vacuum_notice(self, state: State, now: Evaluation) -> str | None:
        """Return a warning if the equation itself would take a density below 0."""
        if not self._moves_vacuum or "vacuum" in self._said or state.least > EPS * state.scale.max():
            return None
        sizes = [[np.abs(field) @ flux.faces.share for field in (flux.velocity, flux.free)] for flux in now.fluxes]
        wanted, left = total(self._equation.grid.comm, np.sum(sizes, axis=0))
        if not (left < (1 - _HELD) * wanted).any():
            return None
        name = self._equation.model.species[int(np.argmax(left < (1 - _HELD) * wanted))]
        return (
            f"At t = {state.time:.6g} the equation would make {name} negative, since its mobility is not 0 in vacuum, "
            f"and parsat holds it at 0 instead. Use a mobility that vanishes with {name}, or shift {name} so that it "
            "stays positive."
        )

    def check_resolution(self, system: System, old: State, state: State, first_peak: float) -> None:
        """End the run when attraction has drawn the mass into a spike that would go on shrinking below a cell."""
        equation, patch, grid = self._equation, system.patch, self._equation.grid
        attracting = [term for term in system.terms if isinstance(term, Nonlocal | Response)]
        if not attracting or math.isfinite(equation.bound):
            return
        if state.most < max(4 * first_peak, state.sums.sum() / 500):
            return
        density = state.u[:, : equation.species]
        sigma = patch.spread(density).sum(axis=0)
        cell = int(sigma[patch.blocks.cells].argmax())
        at = int(patch.blocks.cells[cell])
        sides = [(faces, side * faces.stride) for faces in patch.faces for side in (-1, 1)]
        beside = [at + offset for faces, offset in sides if faces.weight[at + min(offset, 0)] == 1]
        now = system.at_rest(state.time, state.u, state.scale, state.kept)
        now.xi[:] = 0
        for term in attracting:
            term.add_xi(now)
        well = density[cell] @ now.xi
        _, rank = system.comm.allreduce((sigma[at], system.comm.rank), op=MPI.MAXLOC)
        sharp = bool(beside) and sigma[beside].mean() < _SHARP * sigma[at] and well[at] < well[beside].mean()
        sharp, place = system.comm.bcast((sharp, grid.place(patch.blocks.box, cell)), root=rank)
        # An inflow or a source can make a spike too, with no help from attraction.
        if not sharp or state.flows.sum() > 0.5 * (state.most - old.most) * grid.cell_volume > 0:
            return
        finding = (
            f"At t = {state.time:.6g} the mass has concentrated below the grid's scale: the cell at {place} holds "
            f"{state.most / state.sums.sum():.1%} of it, at a density of {state.most:.4g}."
        )
        if _can_collapse(system, state):
            raise Collapse(
                f"{finding} The solution collapses, as supercritical Keller-Segel does, and later steps would show the "
                "grid and not the equation. Add a saturation to run on, or lower the mass; a finer grid shows whether "
                "the spike has a width of its own."
            )

    def say_once(self, topic: str, text: str | None) -> None:
        if text and topic not in self._said:
            self._said.add(topic)
            say(self._equation.grid.comm, f"parsat: {text}")


def _moves_vacuum(model: Model) -> bool:
    """Return whether the mobility is anything but 0 where there is no mass, for a position and fields of no note."""
    if model.mobility is None:
        return False
    entries = [entry.xreplace(data_symbols([entry])) for entry in model.mobility]
    values = {symbol: 0.37 for entry in entries for symbol in entry.free_symbols}
    return any(evaluate(entry, values | model.values | dict.fromkeys(model.symbols, 0.0)) for entry in entries)


def _can_collapse(system: System, state: State) -> bool:
    """Return whether the energy goes on falling, by no less each time, as the mass shrinks far below a cell."""
    grid = system.equation.grid
    masses, cell = state.sums.sum(axis=0) * grid.cell_volume, min(axis.spacing for axis in grid.axes)
    wide, narrow, point = (
        sum(t.spike_energy(masses, cell * part) for t in system.terms) for part in (1e-6, 1e-9, 1e-12)
    )
    return math.isfinite(wide) and point - narrow < 0.99 * (narrow - wide) < -_SLACK * abs(wide)
