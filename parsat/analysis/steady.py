"""Steady states by Newton's method, with borders for the kept masses, the translations and the parameter.

    rate(u, value) + drifts . translations = 0,    masses(u) = those given,    translations . (u - anchor) = 0

A translation's equation is the phase condition of continuation codes. All functions and methods are collective.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parsat.analysis.derivative import Derivative, placed, rate_of
from parsat.analysis.invariants import Invariants, find_invariants
from parsat.errors import InputError, SolverError
from parsat.mesh.exchange import largest, total
from parsat.model.model import Model
from parsat.runtime.parallel import PETSc, collectively
from parsat.scheme import kernels
from parsat.scheme.parameters import Parameter
from parsat.scheme.problem import Problem
from parsat.scheme.state import check_diffusion, measure, scale_of
from parsat.scheme.system import System

Array = np.ndarray
FAINT = 1e-20  # Of a species' size. Under a logarithmic entropy, a density above this is solved to its own digits.
_SOLVED = 1e-10  # The relative change in a step as long as the slow time. Round-off is about a thousandth of it.
_STALLED = 1e-8  # Where round-off is larger, this will do.
_EDGE = 1e-6  # Of a species' size or of the bound: a cell this near to vacuum or to full counts as that, ...
_LEAST_ROOM = 1e-11  # ... but an entropy that is singular at the bound has a derivative while the room has digits.
_KEPT = 0.1  # The least part of its density, or of its room, that a cell keeps in one iteration.
_NEAR = 0.02  # The most that Newton may move a state that is said to be steady, in relative L1.
_AT_REST = 1e-7  # The most that a pattern's drift may change it in the slow time.
_FADED = 2.0**-10  # Of its first size: a column that dies out along a branch is solved no finer than at this.
_NUDGE = 1e-7
_ASKEW = math.e / 3  # The slow rate is a shift, which must not be a uniform growth rate exactly.


class Unfit(SolverError):
    """No steady state that can be linearised was found. The text says why, as a clause."""


class Plane(NamedTuple):
    """normal . (u - the guess) + along * (value - the guess's) = 0, which frees the parameter."""

    normal: Array
    along: float
    span: float  # The parameter's unit.


class Family(NamedTuple):
    """A model's problems, for the values of one of its parameters. With no `parameter` they are all the same."""

    model: Model
    problem_of: Callable[[Model], Problem]
    parameter: str = ""

    def at(self, value: float) -> Problem:
        model = self.model.with_parameters(**{self.parameter: value}) if self.parameter else self.model
        if (problem := self.problem_of(model)).timed:
            raise InputError("The model or a wall depends on t, so it has no steady states. Put a parameter for t.")
        return problem


class Steady:
    """The steady states of a family that have the masses of the state `u`. Destroy it after use."""

    def __init__(self, family: Family, time: float, u: Array, value: float) -> None:
        self._family, self.time, self._systems = family, time, dict[float, System]()
        system = self.system(value)
        self.comm, self.problem = system.comm, system.problem
        self._active, self.derivative = system.patch.active, Derivative(system)
        self.logarithmic = np.zeros(u.shape[1], dtype=bool)
        self.logarithmic[: self.problem.species] = system.form.singular_below
        position = system.patch.positions(np.arange(len(u)))
        phases = [
            (x - axis.low) / (axis.high - axis.low) for x, axis in zip(position, system.patch.grid.axes, strict=True)
        ]
        self._wave = np.prod([np.sin(2 * np.pi * phase + 1e-2) ** 2 for phase in phases], axis=0)[:, None]
        self._adopt(u, value)

    def _adopt(self, u: Array, value: float) -> None:
        """Take the sizes and the masses from a state."""
        system, time = self.system(value), self.time
        self._least_scale = np.zeros(u.shape[1])
        state = measure(system, *placed(system, time, u, self.scale(u), 1 / self.slow_rate(u, value)))
        peaks, typical = np.array(state.peaks), np.array(state.scale)
        self._least_scale = _FADED * typical
        self.likely = np.where(peaks < _EDGE * typical, typical, 0.0)  # The likely size of each column that is 0.

        self.invariants: Invariants = find_invariants([system], time, u, self.scale(u))
        self.masses = self.invariants.mass_fields(system.patch, u.shape[1]) * self.derivative.evolving
        self._amounts = self.dots(self.masses, u)

    def system(self, value: float) -> System:
        """Return the system at a value of the parameter. It lasts until two others have been asked for."""
        if value not in self._systems:
            problem = self._family.at(value)
            made = System(problem, problem.grid.whole)
            if self._systems and not self._is_alike(made):
                made.destroy()
                raise InputError("the mask or the set of terms changes with the parameter")
            if len(self._systems) == 2:
                self._systems.pop(next(iter(self._systems))).destroy()
            self._systems[value] = made
        self._systems[value] = self._systems.pop(value)
        return self._systems[value]

    def scale(self, u: Array) -> Array:
        return np.maximum(scale_of(largest(self.comm, np.abs(u).max(axis=0)).tolist()), self._least_scale)

    def absent(self, u: Array) -> Array:
        """Return which columns are 0 everywhere."""
        return largest(self.comm, np.abs(u).max(axis=0)) == 0

    def dots(self, fields: Array, field: Array) -> Array:
        return total(self.comm, fields.reshape(len(fields), field.size) @ field.ravel())

    def slow_rate(self, u: Array, value: float) -> float:
        """Return the rate at which a wave half as long as the box changes. It sets the unit of time."""
        system, scale = self.system(value), self.scale(u)
        rest, rates = rate_of(system, self.time, u, scale), []
        for column in np.flatnonzero(largest(self.comm, self.derivative.evolving.any(axis=0))):
            change = np.zeros_like(u)
            own = u[:, [column]] if column < self.problem.species else 0 * self._wave
            change[:, [column]] = _NUDGE * self._wave * (own if largest(self.comm, own.max()) else -scale[column])
            change *= self._active[:, None]
            moved = (rate_of(system, self.time, u - change, scale) - rest) * self.derivative.evolving
            rates.append(np.divide(*total(self.comm, [np.abs(part / scale).sum() for part in (moved, change)])))
        return _ASKEW * float(min((rate for rate in rates if 0 < rate < np.inf), default=1.0))

    def settle(self, u: Array, value: float) -> Array:
        """Return the exact steady state that `u` stands for, or raise InputError."""
        try:
            self._check_edges(self.system(value), u)
            exact, _ = self.solve(u, value, u, self.slow_rate(u, value), most=40)
            before, after = largest(self.comm, np.abs([u, exact]).max(axis=1))
            if (gone := after < _FADED * before).any() and self._is_trace(u, value, gone):
                u = u * ~gone
                self._adopt(u, value)
                exact, _ = self.solve(u, value, u, self.slow_rate(u, value), most=40)
        except Unfit as failure:
            raise InputError(
                f"The state cannot be linearised as a steady one: {failure}. If it is still changing, call "
                "steady_state() first. Otherwise study it by time steps, from disturbed data or with `parsat sweep`."
            ) from None
        scale = self.scale(u)
        moved, size = total(self.comm, [np.abs(part / scale).sum() for part in (exact - u, u)])
        if moved > _NEAR * size:
            raise InputError(
                f"The state is not steady: it differs by {moved / size:.0%} from the nearest one that was found. "
                "Call steady_state() first, or set a species that is dying out to 0."
            )
        return exact

    @np.errstate(all="ignore")  # An iteration that diverges is caught by its error.
    def solve(
        self, u: Array, value: float, anchor: Array | None, slow: float, plane: Plane | None = None, most: int = 8
    ) -> tuple[Array, float]:
        """Return the steady state near a guess, placed as `anchor` is, and the value. Only a `plane` lets that move."""
        derivative, scale, first, before = self.derivative, self.scale(u), value, np.inf
        ways = self.invariants.translations(self.system(value).patch, u, scale)
        ways, anchor = (ways[:0], u) if anchor is None else (ways, anchor)
        normal = plane.normal[None] if plane else ways[:0]
        rows = np.concatenate([self.masses, ways / scale, normal])
        targets = np.concatenate([self._amounts, self.dots(ways / scale, anchor), self.dots(normal, u)])
        units = self.dots(np.abs(rows), scale + 0 * u)
        numbers, corner = np.zeros(len(rows) - bool(plane)), np.zeros((len(rows),) * 2)
        if plane:
            corner[-1, -1] = plane.along
            units[-1] += abs(plane.along) * plane.span
        for iteration in range(most + 1):
            # What is left of a column that dies out is round-off, at which a reaction does not let it grow.
            system, u = self.system(value), u * (largest(self.comm, np.abs(u).max(axis=0)) > _STALLED * scale)
            derivative.at(system, self.time, u, scale, slow)
            sizes, left = self.sizes(u, scale), derivative.residual()
            # Round-off in a mass is put back in proportion to the density, which leaves faint tails as they are.
            borders = [*(self.masses * scale * sizes[:, : u.shape[1]]), *(ways * scale)]
            columns = np.array([derivative.roughly(derivative.rows_of(each)) for each in borders])
            columns = columns.reshape(len(borders), *sizes.shape)
            known = -derivative.roughly(left) - np.tensordot(numbers, columns, 1)
            ends = targets - self.dots(rows, u) - corner[:, -1:].sum(axis=1) * (value - first)
            error = float(largest(self.comm, np.abs(np.append((known / sizes)[:, : u.shape[1]], ends / units)).max()))
            if error < _SOLVED or before / 2 < error < _STALLED:
                if kernels.varying(system.form):
                    stage, state, _ = derivative.now
                    check_diffusion(system, stage, measure(system, stage, state), Unfit)
                self._check_edges(system, u)
                drift = largest(self.comm, np.abs(np.tensordot(numbers[len(self.masses) :], ways, 1)).max())
                return (u, value) if drift < _AT_REST else self._pinned(u, value, slow, plane)
            if iteration == most or not np.isfinite(error):
                break
            if plane:
                slope = self._slope(max(plane.span, 1e-2 * abs(value)))
                columns = np.concatenate([columns, [derivative.roughly(slope)]])
            aim, before = max(min(error, 1e-2) * error / 10, _SOLVED / 2), error
            if (found := derivative.bordered(sizes, columns, rows, corner, known, ends, aim)) is None:
                break
            u, numbers = self.moved(u, found[0], system.problem.bound), numbers + found[1][: len(numbers)]
            value += float(found[1][-1]) if plane else 0.0
        self._check_edges(self.system(value), u, near=_KEPT ** (most / 2))
        raise Unfit("Newton's method finds no steady state near it")

    def moved(self, u: Array, change: Array, bound: float) -> Array:
        """Return u + change, cut back in each cell that would come near to vacuum or to the bound."""
        species, new = self.problem.species, u + change * self._active[:, None]
        own, old = new[:, :species], u[:, :species]
        np.maximum(own, _KEPT * old, out=own)
        if np.isfinite(bound):
            top = bound - _KEPT * np.maximum(bound - old.sum(axis=1), 0)
            own *= (top / np.maximum(own.sum(axis=1), top))[:, None]
        return new

    def destroy(self) -> None:
        self.derivative.destroy()
        for system in self._systems.values():
            system.destroy()
        PETSc.garbage_cleanup(self.comm)

    def _slope(self, size: float) -> Array:
        """Return the slope of the derivative's residual by the parameter, which has about this size."""
        derivative, family = self.derivative, self._family
        parameter = Parameter(derivative.system, family.parameter, family.problem_of, size)
        try:
            return derivative.weighed(parameter.slope(derivative.now.stage, derivative.now.u))
        finally:
            parameter.destroy()

    def _is_trace(self, u: Array, value: float, columns: Array) -> bool:
        """Return whether there is so little of some columns that their rates are linear in them.

        A density has no natural unit, so nothing else can say that what a species has left is next to nothing.
        """
        system, scale = self.system(value), self.scale(u)
        full, half = (rate_of(system, self.time, u * np.where(columns, part, 1), scale) for part in (1, 0.5))
        bend, size = total(self.comm, np.abs([full - 2 * half, full] * self.derivative.evolving).sum(axis=1))
        return bool((bend <= _NEAR * size)[columns].all())

    def _is_alike(self, system: System) -> bool:
        same = system.form.unknowns == self.problem.form.unknowns
        return not largest(self.comm, not (same and np.array_equal(system.patch.active, self._active)))

    def sizes(self, u: Array, scale: Array, relative: bool = True) -> Array:
        """Return the unit of each unknown's error. The further ones follow from the rest, so they hardly count."""
        sizes = np.empty((len(u), len(self.problem.form.unknowns)))
        sizes[:, : u.shape[1]] = np.where(self.logarithmic & relative & ~self.absent(u), u + FAINT * scale, scale)
        if (kappa := self.derivative.system.problem.model.gradient) is not None:
            stiffness = np.abs(kappa).sum(axis=1).max() * sum(axis.spacing**-2 for axis in self.problem.grid.axes)
            sizes[:, u.shape[1] :] = stiffness * scale[: self.problem.species].max()
        return sizes

    def _check_edges(self, system: System, u: Array, near: float = _EDGE) -> None:
        """Refuse vacuum and full cells. Diffusion, or a logarithmic entropy in faint tails, makes them harmless.

        So does a species' absence from all cells, unless a mobility of its own would let a trace of it move otherwise.
        """
        model, patch, near = system.problem.model, system.patch, max(near, _EDGE)
        species = len(model.species)
        density, peaks = u[:, :species], largest(self.comm, np.abs(u[:, :species]).max(axis=0))
        diffuses = np.zeros(density.shape, dtype=bool)
        if model.diffusion:  # It may vanish with the density.
            traffic = system.run(kernels.traffic, *placed(system, self.time, u, self.scale(u)))[0]
            rates = patch.owned(traffic[2 * (species + 1) :][:species])  # Those of diffusion, after both fluxes' rows.
            diffuses = rates > 10 * near * largest(self.comm, rates.max(axis=0))
        empty = (
            (density <= near * peaks)
            & ~diffuses
            & ~np.where(peaks > 0, self.logarithmic[:species], model.mobility is None)
        )
        room = _LEAST_ROOM if system.form.singular_above else near
        edges = {f"{name} is 0": cells for name, cells in zip(model.species, empty.T, strict=True)}
        edges["the total is at its bound"] = (density.sum(axis=1) >= (1 - room) * model.bound) & ~diffuses.all(axis=1)
        with collectively(self.comm):
            for what, cells in edges.items():
                if (found := cells & patch.active).any():
                    raise Unfit(
                        f"{what} at {patch.grid.place(patch.blocks.box, int(found.argmax()))}, and states with vacuum "
                        "or full cells come in continua, where the flux has no derivative. Diffusion would remove them"
                    )

    def _pinned(self, u: Array, value: float, slow: float, plane: Plane | None) -> tuple[Array, float]:
        """Let go of a pattern that drifts. It may only be on its way to a place where the grid holds it."""
        try:
            return self.solve(u, value, None, slow, plane)
        except Unfit:
            raise Unfit("the pattern travels along a periodic axis") from None
