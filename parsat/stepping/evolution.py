"""A state and the steps that move it on, with fixed or chosen lengths."""

import math
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from parsat.errors import InputError, SolverError
from parsat.mesh.exchange import largest, total
from parsat.stepping import forcing
from parsat.stepping.control import DEFAULT_THRESHOLD, DEFAULT_TOLERANCE, Controller, Sizes
from parsat.stepping.limits import broken_bound
from parsat.stepping.schemes import Unsolved
from parsat.stepping.state import State, rate_of
from parsat.stepping.watch import Watch, guarantees
from parsat.stepping.workspace import Workspace
from parsat.system.terms import Terms

Array = np.ndarray


class Evolution:
    """All methods are collective, and every number is the same on all ranks. A step that fails changes nothing."""

    def __init__(self, terms: Terms, scheme: str, density: Array, time: float) -> None:
        self.terms, self._scheme, self.inside = terms, scheme, terms.own_inside
        self.timings, self.counts = terms.clock.seconds, terms.clock.counts
        self._work = work = Workspace(terms, scheme, density, time)
        work.system.check_finite()
        self.guarantees = guarantees(terms, scheme, work.state.most)
        self._watch = Watch(terms, self.guarantees)
        self.steps, self._controller = 0, Controller()
        self._setbacks = 0.0  # Steps that failed of late.
        self._first_mass, self._first_peak = work.mass(), work.state.most
        self._flows: Array = np.zeros((2, terms.species))
        self._heaviest = float(self._first_mass.sum())
        self._record(0.0, 0, 0)

    @property
    def time(self) -> float:
        return self._work.state.time

    @property
    def speed(self) -> float:
        return self._controller.speed

    def density(self) -> Array:
        """Return this rank's block of the grid, with the shape ([z,] [y,] x, species)."""
        return self._work.whole(self._work.state.density)

    def variation(self) -> Array:
        """Return xi on this rank's block of the grid, in the same shape."""
        return self._work.variation()

    def memory(self) -> dict[str, Any]:
        """Return what a resumed run needs besides the density and the time."""
        return {
            "steps": self.steps,
            "controller": asdict(self._controller),
            "first_mass": self._first_mass.tolist(),
            "first_peak": self._first_peak,
            "heaviest": self._heaviest,
            "flows": self._flows.tolist(),
            "last_step": [self.row[name] for name in ("dt", "newton", "krylov")],
        }

    def restore(self, density: Array, time: float, memory: dict[str, Any]) -> None:
        self._work.load(np.array(density, dtype=float), time)
        names = {field.name for field in fields(Controller)}  # Another release may have stored other ones.
        known = {name: value for name, value in memory["controller"].items() if name in names}
        self.steps, self._controller = memory["steps"], Controller(**known)
        self._first_mass, self._first_peak = np.array(memory["first_mass"]), memory["first_peak"]
        self._heaviest, self._flows = memory["heaviest"], np.array(memory["flows"])
        self._record(*memory["last_step"])

    def step_to(self, time: float) -> None:
        """Take one step of the scheme, which ends at `time`."""
        before = self._begin()
        try:
            new = self._attempt(time, patient=True)
        except Unsolved as failure:
            raise self._explain(failure, time - self.time, fixed=True) from None
        self._accept(new, before)

    def advance(self, limit: float, tolerance: float | None = None) -> None:
        """Take one error-controlled step, which ends at `limit` or before it."""
        before, work, control = self._begin(), self._work, self._controller
        tolerance = tolerance or DEFAULT_TOLERANCE
        if not control.dt:
            if not work.state.sums.any() and math.isfinite(limit):
                self._expect_mass(limit)
            control.start(limit - self.time, self._size(rate_of(work.system, work.state, self.time), work.state))
        while True:
            end, newton = control.end_of_step(self.time, limit, work.scheme.limit), self.counts["newton"]
            dt = end - self.time
            try:
                new = self._attempt(end, patient=False)
                with self.terms.clock("error control"):
                    sizes = self._errors(new, tolerance)
                if control.judge(self.time, dt, sizes, self.counts["newton"] - newton, tolerance):
                    return self._accept(new, before)
            except Unsolved as failure:
                # A loss that is not weighed by its species can crawl on in steps that hide it in round-off.
                self._setbacks += 1
                stuck = self._setbacks > 20 and not self.terms.closed and broken_bound(work.system)
                if stuck or dt < 100 * control.shortest(self.time):
                    control.dt = 0.0
                    raise self._explain(failure, dt, fixed=False) from None
                control.shorten(dt / 4 if failure.limit is None else max(0.9 * failure.limit, dt / 100))
            self.counts["rejected"] += 1

    def settled(self, threshold: float | None = None) -> bool:
        """Return whether the state has stopped changing, and nothing that depends on time is yet to change it."""
        threshold, control, work = threshold or DEFAULT_THRESHOLD, self._controller, self._work
        if not control.settled(threshold):
            return False
        change = forcing.largest_change(work.system, work.state, self.time + 1e3 * max(control.elapsed, 1.0))
        work.scheme.forget()
        if change is None:
            return True
        if not work.state.sums.any():
            return not largest(self.terms.grid.comm, np.abs(change).max())
        return self._size(change, work.state) * max(control.elapsed, 1.0) <= threshold

    def destroy(self) -> None:
        self._work.destroy()

    def _begin(self) -> tuple[int, int]:
        self._watch.announce()
        return self.counts["newton"], self.counts["krylov"]

    def _attempt(self, time: float, patient: bool) -> State:
        if not time > self.time:
            raise InputError(f"A step from t = {self.time!r} is too short to change the time. Use a longer one.")
        mass = self._first_mass if self.terms.closed else None
        new = self._work.step(time, mass, patient, self._watch.dissipative)
        self._watch.check(self._work.state, new, self._work.budget(mass))
        return new

    def _accept(self, new: State, before: tuple[int, int]) -> None:
        work, old, dt = self._work, self._work.state, new.time - self.time
        work.accept(new)
        self.steps, self._setbacks = self.steps + 1, 0.99 * self._setbacks
        self._flows = self._flows + new.flows
        self._record(dt, self.counts["newton"] - before[0], self.counts["krylov"] - before[1])
        self._heaviest = max(self._heaviest, float(self.row["mass"].sum()))
        self._watch.check_resolution(work.system, old, work.state, self._first_peak)

    def _record(self, dt: float, newton: int, krylov: int) -> None:
        work, state = self._work, self._work.state
        self.row: dict[str, Any] = {
            "time": state.time,
            "dt": dt,
            "energy": state.energy + work.outside.energy,
            "dissipation": state.dissipation,
            "min": min(state.least, work.outside.least),
            "max_total": state.most,
            "newton": newton,
            "krylov": krylov,
            "mass": work.mass(),
            "entered": self._flows[0],
            "reacted": self._flows[1],
        }

    def _expect_mass(self, limit: float) -> None:
        """Give an empty start a scale for its errors, from what the terms that depend on time bring by `limit`."""
        change, grid = forcing.largest_change(self._work.system, self._work.state, limit), self.terms.grid
        if change is not None:
            self._heaviest = (
                1e-3 * float(total(grid.comm, np.abs(change).sum())) * grid.cell_volume * (limit - self.time)
            )

    def _reference(self, state: State) -> Array:
        """Return the sums that errors are relative to. A species that is born or dies out is not followed to 0."""
        if self.terms.closed:
            return np.maximum(state.sums, 1e-200)
        volume = self.terms.grid.cell_volume
        least = (
            np.where(self._first_mass > 0, self._first_mass, max(self._heaviest, state.sums.sum() * volume)) / volume
        )
        return np.maximum(state.sums, np.maximum(1e-3 * least, 1e-200))

    def _size(self, field: Array, state: State) -> float:
        if not state.sums.any():
            return 0.0
        return float((total(self.terms.grid.comm, np.abs(field).sum(axis=0)) / self._reference(state)).max())

    def _errors(self, new: State, tolerance: float) -> Sizes:
        work, old, control = self._work, self._work.state, self._controller
        dt, change, reference = new.time - old.time, new.density - old.density, self._reference(new)

        def sums(*fields: Array) -> Array:
            return total(self.terms.grid.comm, [np.einsum("cp->p", field) for field in fields]) / reference

        unseen = forcing.largest_change(work.system, old, new.time)
        gap = work.scheme.gap(old, new)
        moved, raw = sums(np.abs(change), np.abs(gap)).max(axis=1).tolist()
        if unseen is None and control.knows_damping(raw, tolerance):
            lag, forced = control.damping * raw, []
            gap *= control.damping
        else:
            gap, *others = work.scheme.damp([gap] if unseen is None else [gap, unseen * (dt / 2)], dt)
            lag, *forced = sums(*map(np.abs, (gap, *others))).max(axis=1).tolist()
            control.damping, control.damping_age = lag / raw if raw else 1.0, 0
        squares, products = (sums(change * change, change * gap) / reference).sum(axis=1).tolist()
        return Sizes(lag + sum(forced), lag, moved, products / squares if squares else 0.0, self._surge(new))

    def _surge(self, new: State) -> float:
        if self.terms.reaction is None:
            return 0.0
        old, source = self._work.state, self._work.system.reacting[-1]
        rates = np.diagonal(source.slopes(new.density, new.scale, new.time))
        before, after = old.density[source.cells], new.density[source.cells]
        seen = before > 1e-7 * old.scale  # Well above the solver's tolerance.
        rises = np.minimum((new.time - old.time) * rates[seen], after[seen] / before[seen] - 1)
        return float(largest(self.terms.grid.comm, rises.max(initial=0)))

    def _explain(self, failure: Unsolved, dt: float, fixed: bool) -> Exception:
        terms, step = self.terms, f"step of {dt:.6g} from t = {self.time:.6g}"
        if not terms.closed and (reason := broken_bound(self._work.system)):
            return SolverError(f"The {step} cannot keep the bounds, because {reason}")
        if failure.limit is None:
            cure = "Try a shorter dt, or leave dt out for error control" if fixed else "The solution may blow up here"
            return SolverError(
                f"Newton's method could not solve the {step}. {cure}. "
                "Check also that the formulas are defined, and the entropy convex, at the densities reached."
            )
        safe = self._safe_step(failure.limit) if fixed else 0.0
        cure = f"The largest safe dt now is {safe:.3g}. Use that or less, leave dt out, or use" if safe else "Use"
        return InputError(f'The {self._scheme} {step} is beyond its CFL or diffusion limit. {cure} scheme="implicit".')

    def _safe_step(self, limit: float) -> float:
        """Return a step of three digits that does work. The limit can depend on the step, so each one is tried."""
        for _ in range(30):
            if not self.time + limit > self.time:
                break
            unit = 10.0 ** (math.floor(math.log10(limit)) - 2)
            limit = math.floor(limit / unit) * unit
            try:
                self._attempt(self.time + limit, patient=True)
            except Unsolved as failure:
                limit = min(failure.limit or limit / 2, 0.99 * limit)
            else:
                return limit
        return 0.0
