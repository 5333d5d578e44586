"""The slope of a stage's residual by one of the model's parameters.

The local formulas are differentiated exactly, by the tangent kernel. What is sampled or derived outside their graph
changes by a difference with a second problem, which is made only if the parameter appears there.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from parsat.errors import InputError
from parsat.mesh.exchange import largest
from parsat.model.model import Model
from parsat.scheme.problem import Problem
from parsat.scheme.system import Stage, System

Array = np.ndarray
_NUDGE = 1e-7  # Of the parameter's size. A difference then has about this error, from curvature and from round-off.
_SAMPLED = ("potential", "forcing", "held")


class Parameter:
    """The parameter `name` of a system's model, with those that are formulas of it. Destroy it after use.

    `problem_of` places another model as the system's own is placed. `size` is the parameter's typical size, by default
    its value or else 1. Creating one, and every method, is collective.
    """

    def __init__(
        self, system: System, name: str, problem_of: Callable[[Model], Problem], size: float | None = None
    ) -> None:
        self._system, self._name, self._problem_of = system, name, problem_of
        nudge = _NUDGE * (size or abs(system.problem.model.parameters[name]) or 1.0)
        try:
            self._move(nudge)
        except InputError:  # It may be at the end of its range, as a wall's density is at the bound.
            self.destroy()
            self._move(-nudge)

    def changes(self, stage: Stage, u: Array, kernels: bool = True) -> dict[Any, Array]:
        """Return the slopes of a complete state's convolutions and of the stage's arrays, as `System.tangent` takes
        them. The columns, mu and the stage's base count as fixed, and without `kernels` the kernels too."""
        system, found = self._system, dict[Any, Array](u=np.zeros(u.shape), constants=self._constants)
        if self._in_samples:
            other = self._other_stage(stage)
            keys = (key for key in stage.given if (key if isinstance(key, str) else key[0]) in _SAMPLED)
            found |= {key: (other.given[key] - stage.given[key]) / self._shift for key in keys}
        if self.in_kernels and kernels:
            here = u.copy()  # Afresh: the state's own may be those of a nearby one, as Newton leaves them.
            system.convolve(stage, here, {})
            found["u"] = self.convolved(stage, here, found["u"])
        elif system.problem.rounds:
            system.convolve(stage, u, found)
        return found

    def convolved(self, stage: Stage, u: Array, slope: Array) -> Array:
        """Return a slope with its convolutions, as the state and the kernels both move. Those of `u` must be exact."""
        there, unknowns = u + self._shift * slope, list(self._system.form.unknowns)
        self._other.convolve(self._other_stage(stage), there, {})
        rows = (there - u) / self._shift
        rows[unknowns] = slope[unknowns]
        return rows

    def slope(self, stage: Stage, u: Array) -> Array:
        """Return the slope of the residual of each unknown at a complete state, in rows."""
        system = self._system
        rows = system.tangent(stage, u, self.changes(stage, u))
        if not largest(system.comm, not np.isfinite(system.patch.owned(rows)).all()):
            return rows
        # A slope may be only a limit, as that of c^n by n is at c = 0. A difference finds it, and lets mu follow.
        other, rows = self._other_stage(stage), np.zeros_like(rows)
        there = self._other.residual(other, self._other.complete(other, u.copy()))
        rows[: len(there)] = (there - system.residual(stage, system.complete(stage, u.copy()))) / self._shift
        return rows

    def destroy(self) -> None:
        if "_other" in vars(self):
            vars(self).pop("_other").destroy()

    def _move(self, nudge: float) -> None:
        problem = self._system.problem
        model, value = problem.model, problem.model.parameters[self._name]
        self._model, self._shift = model.with_parameters(**{self._name: value + nudge}), (value + nudge) - value
        moving = [symbol for symbol, each in model.values.items() if each != self._model.values[symbol]]

        def appears(*entries: Any) -> bool:
            return any(isinstance(entry, sympy.Expr) and entry.has(*moving) for entry in entries)

        self._in_samples, self.in_kernels = appears(*_sampled(problem)), appears(*model.kernels.values())
        constants = problem.constants.copy()
        constants[len(constants) - len(model.values) :] = list(self._model.values.values())
        derived = appears(model.saturation) or np.any(model.gradient != self._model.gradient)
        if derived or self._in_samples or self.in_kernels:
            constants = self._other.problem.constants
        moved = constants != problem.constants  # The bound may be infinite.
        self._constants = np.subtract(constants, problem.constants, np.zeros(len(moved)), where=moved) / self._shift

    @cached_property
    def _other(self) -> System:
        problem, own = self._problem_of(self._model), self._system
        if len(problem.constants) != len(own.problem.constants) or problem.active_cells != own.problem.active_cells:
            raise InputError(f"The mask or the set of terms changes with {self._name}, so it has no slope here.")
        return System(problem, own.patch.blocks.whole)

    def _other_stage(self, stage: Stage) -> Stage:
        given = self._other.stage(stage.time, stage.length, stage.base, stage.scale).given
        return replace(stage, given={**stage.given, **given})


def _sampled(problem: Problem) -> Iterator[Any]:
    yield from (*problem.potential, *problem.forcing)
    yield from (formula for wall in problem.walls if wall.kind == "value" for formula in wall.values.values())
