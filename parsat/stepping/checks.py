"""The checks on each step that it keeps its guarantees, and the notices that they give once."""

import math

import numpy as np

from parsat.errors import SolverError
from parsat.formula.evaluation import evaluate
from parsat.model.data import data_symbols
from parsat.model.model import Model
from parsat.runtime.parallel import say
from parsat.scheme.cell import EPS
from parsat.scheme.problem import Problem
from parsat.scheme.state import State
from parsat.solve import options
from parsat.stepping.implicit import energy_excess
from parsat.stepping.steppers import Step

_SLACK = 1e-12  # Of the bound, the mass and the energy: what round-off may add.
_HELD = 1e-3  # The part of a species' flux that the vacuum rule must cut for that to be no round-off.


class Checks:
    """All methods are collective. The energy must fall if the problem is `dissipative`."""

    def __init__(self, problem: Problem, dissipative: bool) -> None:
        self._problem, self.dissipative, self._said = problem, dissipative, set[str]()
        self._moves_vacuum = _moves_vacuum(problem.model)
        self._masses = [p for p in range(problem.species) if problem.totals_are_masses and problem.is_kept[p]]

    def check(self, old: State, step: Step, budget: np.ndarray) -> None:
        """Refuse a step that breaks a bound or loses mass."""
        problem, new, fault, masses = self._problem, step.state, None, self._masses
        if not (new.least >= 0 and new.most <= problem.bound * (1 + _SLACK) and math.isfinite(sum(new.sizes))):
            fault = f"left the bounds, with densities from {new.least:g} to a total of {new.most:g}"
        elif masses and (abs(new.sums - budget) > _SLACK * budget)[:, masses].any():
            lost = abs(new.sums - budget)[:, masses].max() / budget[:, masses].max()
            fault = f"changed a mass by {lost:.2g} of the largest"
        elif not math.isfinite(new.energy):
            fault = "led to a state where the energy has no value"
        dt = new.time - old.time
        if fault:
            raise SolverError(f"The step of {dt:.6g} from t = {old.time:.6g} {fault}. Try a shorter one.")
        if self.dissipative and energy_excess(old, new, dt * (step.order == 1)) > _SLACK:
            problem.clock.counts["energy shortfalls"] += 1
            rule = "The vacuum rule can do this with a non-diagonal mobility. " * problem.cross_mobility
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
                say(self._problem.grid.comm, f"parsat: {notice}")

    def vacuum_notice(self, state: State) -> str | None:
        """Return a warning if the equation itself would take a density below 0."""
        if not self._moves_vacuum or state.least > EPS * max(state.scale):
            return None
        wanted, left = np.reshape(state.moving, (2, -1))
        if not (cut := left < (1 - _HELD) * wanted).any():
            return None
        name = self._problem.model.species[int(cut.argmax())]
        return (
            f"At t = {state.time:.6g} the equation would make {name} negative, since its mobility is not 0 in vacuum, "
            f"and parsat holds it at 0 instead. Use a mobility that vanishes with {name}, or shift {name} so that it "
            "stays positive."
        )

    def say_once(self, topic: str, text: str | None) -> None:
        if text and topic not in self._said:
            self._said.add(topic)
            say(self._problem.grid.comm, f"parsat: {text}")


def _moves_vacuum(model: Model) -> bool:
    """Return whether the mobility is anything but 0 where there is no mass, for a position and fields of no note."""
    if model.mobility is None:
        return False
    entries = [entry.xreplace(data_symbols([entry])) for entry in model.mobility]
    values = {symbol: 0.37 for entry in entries for symbol in entry.free_symbols}
    return any(evaluate(entry, values | model.values | dict.fromkeys(model.symbols, 0.0)) for entry in entries)
