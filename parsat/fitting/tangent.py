"""The slopes of a state by parameters, from the tangent-linear equations on the steps that the state takes.

A step solves R(u, base, p) = 0, so a slope s solves R_u s + R_base s_base + R_p = 0. As in CVODES's staggered
corrector, s is extrapolated, and then corrected with the factors that Newton has left. The projection of a base on the
bounds is not differentiated, so that the slopes take plain BDF steps of their own equation. All is collective.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy

from parsat.errors import InputError, SolverError
from parsat.fitting.setup import Setup, nudged
from parsat.mesh.blocks import Blocks, shape_of
from parsat.mesh.exchange import Redistribution, largest, total
from parsat.model.model import Model
from parsat.runtime.parallel import collectively
from parsat.sampling.values import sample
from parsat.scheme.parameters import Parameter
from parsat.scheme.problem import Problem
from parsat.scheme.system import Stage
from parsat.stepping.evolution import Evolution
from parsat.stepping.history import HIGHEST, History
from parsat.stepping.implicit import stage_after
from parsat.stepping.steppers import Step
from parsat.stepping.window import Window

Array = np.ndarray
_NUDGE = 1e-7  # Of a parameter's size, for the slope of the initial data.
_MOST_ITERATIONS, _DEPTH = 200, 20  # Of a solve, and those that Anderson's method remembers.
_OF_MISS = 0.05  # Of the guess's error, what a solve may leave. The step's own error is larger.
_FADED = 1e-4  # Of its largest size so far. A slope that dies out is not followed below this.
_AT_REST = 0.04  # Of the tolerance. A state that keeps so close to its trend does not limit the steps.
_DOUBT = 1.5  # With each step in which it is not seen, the rate of convergence is taken to grow by this factor, ...
_BEST_RATE = 0.01  # ... from no less than this.


class _Stray(NamedTuple):
    parameter: int
    miss: float
    size: float
    start: float
    end: float


class Tangent:
    """Follows an evolution from its start. Destroy it after use.

    Args:
        sizes: The typical size of each parameter, by name.
        tolerance: The relative error that one solve may leave in a slope.
        controlled: Whether error control chooses the steps. A solve then need not be much more accurate than its step.
    """

    _past: list[Array]

    def __init__(
        self, setup: Setup, evolution: Evolution, sizes: Mapping[str, float], tolerance: float, controlled: bool
    ) -> None:
        self._setup, self._evolution, self._sizes, self._tolerance = setup, evolution, sizes, tolerance
        self._of_miss = 0.0
        self._problems: dict[tuple[float, ...], Problem] = {}
        self._parameters: list[Parameter] = []
        self._rates, self._largest, self._norms = ([value] * len(sizes) for value in (1.0, 0.0, 0.0))
        self._strays: list[_Stray] = []
        self._exact: tuple[Array, Array] | None = None  # A state, and the same with its convolutions taken afresh.
        form = evolution.problem.form
        self._unknowns, self._columns = list(form.unknowns), len(form.columns)
        # The slopes on this rank's block of the whole grid, as ([z,] [y,] x, parameter, column), for beyond the window.
        self._whole = np.stack([self._initial(name, size) for name, size in sizes.items()], axis=-2)
        self._enter(evolution.window, [self._whole])
        self._check_window()
        if evolution.problem.instant or form.gradient:  # A step of no length finds what follows from the rest.
            state = evolution.state
            stage = stage_after(self._window.system, state, state.time, 0.0)
            for k, slope in enumerate(self._past[0]):
                slope[:] = self._solve(k, stage, state.u, slope.copy(), {"base": slope})[0]
        self._of_miss = _OF_MISS * controlled
        evolution.follower, evolution.may_go_explicitly = self._follow, False

    def unseen(self, long: Callable[[float], float]) -> float:
        """Return the furthest that a slope has strayed from its trend, relative to it, while the state kept to its own.

        Only steps count that are at least as `long` as that function says for their start.
        """
        strays = (stray for stray in self._strays if stray.end - stray.start >= long(stray.start))
        return max((stray.miss / max(stray.size, self._norms[stray.parameter]) for stray in strays), default=0.0)

    def slopes(self) -> Array:
        """Return those of the species and all fields on this rank's block, as (parameter, [z,] [y,] x, variable)."""
        evolution = self._evolution
        self._move_to(evolution.window)
        state, count = evolution.state, len(evolution.problem.form.variables)
        rows = self._past[0]
        if count > self._columns:
            stage = self._window.system.stage(state.time, 0.0, state.u, state.scale)
            rows = np.array([self._completed(k, stage, state.u, slope) for k, slope in enumerate(rows)])
        return np.moveaxis(self._on_whole(rows[:, :count]), -2, 0)

    def destroy(self) -> None:
        self._evolution.follower = None
        while self._parameters:
            self._parameters.pop().destroy()

    def _follow(self, window: Window, history: History, step: Step) -> None:
        self._move_to(window)
        stage, u, past = step.stage, step.state.u, self._past[: len(history.past)]
        times = [each.time for each in history.past[: step.order + 1]]
        guesses = _combination(_lagrange(times, stage.time), past)
        bases = past[0]
        if step.order > 1:
            weights = history.formula(stage.time, step.order)[1]
            bases = _combination([1 - sum(weights[1:]), *weights[1:]], past)
        misses = history.misses[history.degree] if history.misses else ()
        missed = max(
            (miss / size for miss, size in zip(misses, history.state.sizes, strict=False) if size), default=0.0
        )
        for k, (guess, base) in enumerate(zip(guesses, bases, strict=True)):
            known = {"base": base}
            if stage.variant.lagged:
                known["old"] = self._completed(k, stage, history.state.u, base)
            guess[:], miss = self._solve(k, stage, u, guess, known)
            if len(times) > 1 and missed < _AT_REST * self._tolerance and self._norms[k]:
                self._strays.append(_Stray(k, miss, self._norms[k], times[0], stage.time))
        self._past = [guesses, *past[:HIGHEST]]

    def _solve(self, k: int, stage: Stage, u: Array, slope: Array, known: dict[Any, Array]) -> tuple[Array, float]:
        """Return one slope, and how far off its guess was. Anderson's method makes up for what the matrix lacks."""
        system, newton, unknowns = self._window.system, self._window.newton, self._unknowns
        weights = self._weights / np.array(stage.scale)[:, None]
        residual, first = self._residual(k, stage, u, known, False), 0.0
        iterates, steps = list[Array](), list[Array]()
        # The matrix is far off for the mean of a floating field, however well the last solve went.
        rate, before, apart = 1.0 if system.form.floating else min(1.0, _DOUBT * self._rates[k]), 0.0, False
        for _ in range(_MOST_ITERATIONS):
            rows = residual(slope)
            if largest(system.comm, not np.isfinite(rows[:, self._cells].sum())):
                if apart:
                    break
                residual, apart = self._residual(k, stage, u, known, True), True
                continue
            update = system.patch.spread(newton.precondition(stage, u, rows))
            slope = slope.copy()
            slope[unknowns] -= update
            step, whole = ((each[: self._columns] * weights).ravel() for each in (update, slope))
            change, size = np.sqrt(total(system.comm, (step @ step, whole @ whole))).tolist()
            size, first = max(size, _FADED * self._largest[k]), first or change
            rate = max(change / before, rate if len(steps) > 1 else _BEST_RATE) if before else rate
            if change * min(rate, 1.0) <= max(self._tolerance * size, self._of_miss * first):
                self._rates[k], self._norms[k], self._largest[k] = rate, size, max(size, self._largest[k])
                return slope, first
            iterates, steps, before = [*iterates[-_DEPTH:], slope], [*steps[-_DEPTH:], step], change
            if len(steps) > 1:
                gaps = np.array(steps[:-1]) - step
                products = total(system.comm, gaps @ np.vstack([gaps, step]).T)
                unit = np.maximum(np.diag(products), 1e-300) ** -0.5
                shares = (
                    -unit * np.linalg.lstsq(unit[:, None] * products[:, :-1] * unit, unit * products[:, -1], 1e-12)[0]
                )
                slope = _combination([*shares, 1 - shares.sum()], iterates)
        raise SolverError(
            f"At t = {stage.time:.6g} the slope by {list(self._sizes)[k]} could not be found. "
            "Check that the formulas have a finite slope there, or try a tighter tolerance."
        )

    def _residual(
        self, k: int, stage: Stage, u: Array, known: dict[Any, Array], apart: bool
    ) -> Callable[[Array], Array]:
        """Return the residual as a function of the slope. Taken `apart`, the parameter's share may be a limit."""
        system, parameter = self._window.system, self._parameters[k]
        at_once = parameter.in_kernels and not (apart or system.problem.rounds)
        own = {"u": np.zeros(u.shape)} if apart else parameter.changes(stage, u, kernels=not at_once)
        forcing, changes = parameter.slope(stage, u) if apart else None, own | known
        first: Array | None = None

        def residual(slope: Array) -> Array:
            nonlocal first
            if not at_once:
                changes["u"] = self._convolved(stage, u, slope, own["u"])
            elif first is None:  # One convolution serves for the change of the kernel and for that of the state.
                changes["u"] = first = parameter.convolved(stage, self._afresh(stage, u), slope)
            else:
                changes["u"] = self._convolved(stage, u, slope - first, first)
            rows = system.tangent(stage, u, changes)
            return rows if forcing is None else rows + forcing

        return residual

    def _afresh(self, stage: Stage, u: Array) -> Array:
        """Return a state with exact convolutions. Its own may be those of a nearby one, as Newton leaves them."""
        if self._exact is None or self._exact[0] is not u:
            self._exact = u, u.copy()
            self._window.system.convolve(stage, self._exact[1], {})
        return self._exact[1]

    def _completed(self, k: int, stage: Stage, u: Array, slope: Array) -> Array:
        if len(u) == len(self._unknowns):
            return slope
        return self._convolved(stage, u, slope, self._parameters[k].changes(stage, u)["u"])

    def _convolved(self, stage: Stage, u: Array, slope: Array, own: Array) -> Array:
        """Return a slope with its convolutions. `own` is what the parameter does to those directly."""
        if len(u) == len(self._unknowns):
            return slope
        self._window.system.convolve(stage, u, {"u": (rows := slope.copy())})
        return rows + own

    def _initial(self, name: str, size: float) -> Array:
        problem, setup, grid = self._evolution.problem, self._setup, self._setup.grid
        shape, given = (*shape_of(grid.box), self._columns), setup.model.initial_data(setup.initial)
        starts = map(given.get, setup.model.columns)
        entries = [entry if isinstance(entry, sympy.Expr) else sympy.S.Zero for entry in starts]
        if not any(entry.has(*setup.model.values) for entry in entries):
            return np.zeros(shape)
        other, shift = nudged(setup.model, name, _NUDGE * size)
        options: dict[str, Any] = {"time": setup.start, "average": problem.average, "inside": problem.own_inside}
        with collectively(grid.comm):
            here, there = (
                np.stack(
                    [sample(each, grid, grid.box, model.values, what="initial", **options) for each in entries], -1
                )
                for model in (setup.model, other)
            )
        return (there - here) / shift

    def _check_window(self) -> None:
        window = self._window
        if window.is_whole:
            return
        beyond = self._on_whole(np.zeros_like(self._past[0][:, : self._columns]))
        sizes = largest(window.system.comm, [np.abs(each).max() for each in (beyond, self._whole)])
        if sizes[0] > self._tolerance * sizes[1]:
            raise InputError(
                f"One of {', '.join(self._sizes)} would put mass where the initial data have none at all, so it is at "
                "the end of its range. Give it a small positive value."
            )

    def _move_to(self, window: Window) -> None:
        if window is not self._window:
            past = [self._on_whole(rows[:, : self._columns]) for rows in self._past]
            self._whole = past[0]
            self._enter(window, past)

    def _enter(self, window: Window, past: list[Array]) -> None:
        """Take up slopes on the whole grid. They are then held as (parameter, row, cell), the latest first."""
        while self._parameters:
            self._parameters.pop().destroy()
        system, patch = window.system, window.system.patch
        self._window, self._blocks, self._cells = window, patch.blocks, patch.blocks.cells
        self._weights = np.sqrt(patch.volumes)
        for name, size in self._sizes.items():
            self._parameters.append(Parameter(system, name, self._problem, size))
        self._past = [
            np.array([system.load(window.part(whole[..., k, :].copy())) for k in range(len(self._sizes))])
            for whole in past
        ]

    def _on_whole(self, rows: Array) -> Array:
        """Return slopes in the window on the whole grid. The window itself may have been destroyed."""
        grid, part = self._setup.grid, np.ascontiguousarray(np.moveaxis(rows[..., self._cells], -1, 0))
        if self._window.is_whole:
            return part.reshape(*shape_of(grid.box), *rows.shape[:2])
        whole, each = self._whole.copy(), slice(0, math.prod(rows.shape[:2]))
        layouts: tuple[Blocks, ...] = (self._blocks, grid.blocks(grid.whole))
        move = Redistribution(grid.comm, *([(*box, each) for box in layout.boxes] for layout in layouts))
        move.forward(part, whole)
        move.destroy()
        return whole

    def _problem(self, model: Model) -> Problem:
        if (key := tuple(model.values.values())) not in self._problems:
            self._problems[key] = self._setup.problem(model)
        return self._problems[key]


def _lagrange(times: list[float], time: float) -> list[float]:
    return [math.prod((time - other) / (own - other) for other in times if other != own) for own in times]


def _combination(weights: list[float], arrays: list[Array]) -> Array:
    result = weights[0] * arrays[0]
    for weight, array in zip(weights[1:], arrays[1:], strict=False):
        result += weight * array
    return result
