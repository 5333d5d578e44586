"""What `converge` returns, prints and draws."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from parsat.accuracy.richardson import ROUND_OFF
from parsat.accuracy.study import Estimate
from parsat.errors import InputError
from parsat.formula.names import shown
from parsat.formula.reading import parse_number
from parsat.runtime.parallel import collectively
from parsat.timeloop.progress import duration

_HIDDEN = 3  # A species whose own error is this many times that of all together gets a word.
_FIRST_ORDER = 1.5  # An order seen below this may be raised by order=2.


class Point(NamedTuple):
    """A run's errors against its cost. Where the grids do not agree, `space` is its distance from the next."""

    order: int
    work: float
    space: float
    time: float
    agrees: bool

    @classmethod
    def all_of(cls, estimates: Sequence[Estimate]) -> list["Point"]:
        ladder, order = estimates[0].ladder, estimates[0].trial.resolution.order
        if ladder.order:
            return [cls(order, each.trial.work / order, each.space, each.time, True) for each in estimates]
        pairs = zip(ladder.trials, ladder.differences, strict=False)
        return [cls(order, trial.work / order, gap.size, estimates[0].time, False) for trial, gap in pairs]


class Accuracy:
    """The estimated errors of a run, in relative L1 over all its species. It prints as a report.

    Attributes:
        space, time: The errors that come from the grid and from the steps.
        order: The order seen in space. It is None if the grids do not agree, and then `space` is infinite.
        simulation: The run at its end.
        settings: Its `cells`, `order`, and `tolerance` or `dt`.
    """

    def __init__(self, estimate: Estimate, points: Sequence[Point], target: float | None, has_second: bool) -> None:
        self._estimate, self._points, self._target, self._has_second = estimate, points, target, has_second
        self.space, self.time, self.order = estimate.space, estimate.time, estimate.ladder.order
        self.simulation = estimate.trial.simulation
        self.settings: dict[str, Any] = {k: v for k, v in estimate.trial.resolution._asdict().items() if v}

    def __repr__(self) -> str:
        lines = [f"At t = {self.simulation.time:g}, with {self._estimate.trial.resolution}:"]
        time = f"{self.time:.1e}" if self.time < math.inf else "unknown, since a run failed"
        if self.order is None:
            lines += ["  error in space  unknown: the grids do not agree", f"  error in time   {time}"]
            return "\n".join([*lines, self._estimate.ladder.reason, self.advice(0.5)])
        seen = f"falling at order {self.order:.2f}" if self.order < math.inf else "too small to show an order"
        lines += [f"  error in space  {self.space:.1e}, {seen}", f"  error in time   {time}"]
        if self._estimate.total > ROUND_OFF:
            lines.append(f"The error in {'space' if self.space > self.time else 'time'} dominates.{self._hidden()}")
        if self._target is not None and self._estimate.total < self._target:
            lines.append(f"Together they are below the target, {self._target:g}.")
        elif self._target is None and 1e-6 < self._estimate.total < math.inf:
            lines.append(self.advice(10.0 ** math.floor(math.log10(min(self._estimate.total, 1) / 2))))
        return "\n".join(lines)

    def advice(self, target: float) -> str:
        """Return a sentence with the cells, order and tolerance that should reach an error, and their likely cost."""
        if not 0 < (error := parse_number(target, "target")) < 1:
            raise InputError(f"target = {shown(target)} is a relative error, between 0 and 1. Try 1e-2.")
        estimate = self._estimate
        if self.order is None or estimate.total == math.inf:
            return (
                "Try more cells. If that does not help, as with noise, collapse or chaos, trust only those measures "
                "of the state that stay the same on finer grids."
            )
        if estimate.total < error:
            return f"These settings reach an error of {error:g}."
        plan = estimate.plan(error)
        may_gain = self._has_second and plan.resolution.order == 1 and self.order < _FIRST_ORDER and plan.factor > 1
        return (
            f"For an error of {error:g}, use about {plan.resolution}. That may take {duration(plan.seconds)}."
            + " At order = 2, fewer cells may do: a target tries that." * may_gain
        )

    def plot(self, path: str | os.PathLike[str]) -> Path:
        """Draw the errors against the cost, and where they lie, into a PNG, PDF or SVG file. Collective."""
        grid, drawn = self.simulation.grid, None
        with collectively(grid.comm):
            if grid.comm.rank == 0:
                from parsat.plot.errors import errors

                differences = self._estimate.ladder.differences
                bounds = {axis.name: (axis.low, axis.high) for axis in grid.axes}
                drawn = errors(path, self._points, self._target, differences[-1].where if differences else None, bounds)
        return grid.comm.bcast(drawn)

    def _hidden(self) -> str:
        last = self._estimate.ladder.differences[-1]
        name = max(last.sizes, key=last.sizes.__getitem__, default="")
        if self.order == math.inf or not (name and last.sizes[name] > _HIDDEN * last.size):
            return ""
        return f" Beside its own mass, {name} has an error in space of {self.space * last.sizes[name] / last.size:.1e}."
