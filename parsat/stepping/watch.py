"""Which guarantees a model has, and the checks on each step that it keeps them."""

import math

import numpy as np

from parsat.errors import Collapse, SolverError
from parsat.runtime.parallel import MPI, say
from parsat.stepping.schemes import energy_excess
from parsat.stepping.state import State
from parsat.system.discretisation import Discretisation
from parsat.system.terms import Terms

MASS, ENERGY = "each species keeps its mass", "the energy falls"


def guarantees(terms: Terms, scheme: str, largest_total: float) -> dict[str, str | None]:
    """Return each guarantee with None if it holds, or else with the reason why not."""
    model, walls = terms.model, ["a wall is open"] * bool(terms.walls)
    energy = [*model.energy_caveats(largest_total), *walls]
    if terms.interaction and terms.interaction.one_way:
        p, q = terms.interaction.one_way
        energy.append(f"the interaction is one-way: W[{p}][{q}](x) is not W[{q}][{p}](-x)")
    if scheme == "explicit":
        energy.append("the scheme is explicit")
    if terms.cross_mobility and terms.psi is not None and not terms.shared_psi:
        energy.append("the published scheme can raise it when a saturation meets a non-diagonal mobility")
    return {
        "every density stays at least 0": None,
        "the total stays below a bound": None if math.isfinite(terms.bound) else "no saturation sets one",
        MASS: "; ".join(["there is a source"] * (model.source is not None) + walls) or None,
        ENERGY: "; ".join(energy) or None,
    }


class Watch:
    """All methods are collective."""

    def __init__(self, terms: Terms, promised: dict[str, str | None]) -> None:
        self._terms, self._promised = terms, promised
        self.dissipative = promised[ENERGY] is None
        self._said: set[str] = set()

    def announce(self) -> None:
        if not self.dissipative:
            lacking = "Neither the mass nor a falling energy is" if self._promised[MASS] else "A falling energy is not"
            self._say_once("lacking", f"{lacking} guaranteed: {self._promised[ENERGY]}.")

    def check(self, old: State, new: State, budget: np.ndarray | None) -> None:
        """Refuse a step that breaks a bound or loses mass."""
        terms, fault, sums = self._terms, None, new.sums.tolist()
        if not (new.least >= 0 and new.most <= terms.bound * (1 + 1e-12) and math.isfinite(sum(sums))):
            fault = f"left the bounds, with densities from {new.least:g} to a total of {new.most:g}"
        elif budget is not None and any(abs(a - b) > 1e-12 * b for a, b in zip(sums, budget.tolist(), strict=True)):
            fault = f"changed a mass by {abs(new.sums - budget).max() / budget.max():.2g} of the largest"
        elif not math.isfinite(new.energy):
            fault = "led to a state where the energy has no value"
        if fault:
            raise SolverError(
                f"The step of {new.time - old.time:.6g} from t = {old.time:.6g} {fault}. Try a shorter one."
            )
        if self.dissipative and energy_excess(old, new) > 1e-12:
            terms.clock.counts["energy shortfalls"] += 1
            rule = "The vacuum rule can do this with a non-diagonal mobility. " * terms.cross_mobility
            self._say_once(
                "energy",
                f"At t = {new.time:.6g} the energy changed by {new.energy - old.energy:.3g}, though its dissipation "
                f"promises {-(new.time - old.time) * new.dissipation:.3g}. {rule}"
                "Check that the entropy is convex and the mobility positive semi-definite at these densities.",
            )

    def check_resolution(self, system: Discretisation, old: State, state: State, first_peak: float) -> None:
        """Speak up when attraction has drawn the mass into a spike that is a cell or two wide."""
        terms = self._terms
        if (
            terms.interaction is None
            or math.isfinite(terms.bound)
            or state.most < max(4 * first_peak, state.sums.sum() / 500)
        ):
            return
        sigma = system.ghosts.spread(state.density).sum(axis=0)
        cell = int(sigma[system.blocks.cells].argmax())
        at = int(system.blocks.cells[cell])
        beside = [
            at + side * flux.stride
            for flux in system.all_fluxes
            for side in (-1, 1)
            if flux.weight[at + min(side, 0) * flux.stride] == 1
        ]
        assert state.convolved is not None
        well = state.density[cell] @ system.ghosts.spread(state.convolved)
        _, rank = system.comm.allreduce((sigma[at], system.comm.rank), op=MPI.MAXLOC)
        sharp = bool(beside) and sigma[beside].mean() < 0.55 * sigma[at] and well[at] < well[beside].mean()
        sharp, place = system.comm.bcast((sharp, terms.grid.place(system.blocks.box, cell)), root=rank)
        # An inflow or a source can make a spike too, with no help from attraction.
        if not sharp or (
            not terms.closed and state.flows.sum() > 0.5 * (state.most - old.most) * terms.grid.cell_volume > 0
        ):
            return
        finding = (
            f"At t = {state.time:.6g} the mass has concentrated below the grid's scale: the cell at {place} holds "
            f"{state.most / state.sums.sum():.1%} of it, at a density of {state.most:.4g}."
        )
        if terms.interaction.singular:
            raise Collapse(
                f"{finding} The solution collapses, as supercritical Keller-Segel does, and later steps would show the "
                "grid and not the equation. Add a saturation to run on, or lower the mass; a finer grid shows whether "
                "the spike has a width of its own."
            )
        self._say_once("spike", f"{finding} Use a finer grid or a saturation if the spike's shape matters.")

    def _say_once(self, topic: str, text: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            say(self._terms.grid.comm, f"parsat: {text}")
