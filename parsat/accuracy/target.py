"""The search for the cheapest run whose estimated error is below a target. All is collective."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from parsat.accuracy.result import Accuracy, Point
from parsat.accuracy.richardson import HIGHEST_ORDER
from parsat.accuracy.study import Estimate, study
from parsat.accuracy.trials import Resolution, Trials
from parsat.errors import InputError
from parsat.formula.names import shown
from parsat.formula.reading import parse_number
from parsat.stepping.choice import choose
from parsat.timeloop.progress import duration

_SMALLEST = 1e-8  # Of targets. Below it, the differences between runs are the solver's.
_ROUNDS = 8
_STRIDE = 4  # The most by which one round multiplies the cells along an axis, since the order may yet change.
_DOUBLINGS = 2  # Of grids that do not agree. A pattern from noise would otherwise use up the limits in vain.
_BONUS = 0.5  # On the order seen: a target is given up only if it is beyond the limits even so.
_EARLY = 1 / 256  # Of the limit on cells. Such a grid may be too coarse to show the order, and the next is cheap.
_WORTH_SECOND_ORDER = 1.5  # A factor on the cells along each axis that costs about as much as second order does.


class Outcome(NamedTuple):
    """`shortfall` says why the target was not reached, if it was not."""

    accuracy: Accuracy
    shortfall: str


def converge(trials: Trials, target: Any) -> Outcome:
    """Estimate the errors of the simulation's own settings, and with a target go on from there."""
    if target is not None and not _SMALLEST <= (target := parse_number(target, "target")) < 1:
        raise InputError(f"target = {shown(target)} is a relative error, from {_SMALLEST:g} to below 1. Try 1e-2.")
    return _Search(trials, target).outcome()


class _Search:
    def __init__(self, trials: Trials, target: float | None) -> None:
        self._trials, self._target, self._doublings = trials, target, 0
        self._points: list[Point] = []
        self._latest: dict[int, Estimate] = {}  # At each order.

    def outcome(self) -> Outcome:
        resolution: Resolution | str = self._trials.own
        for _ in range(_ROUNDS):
            assert isinstance(resolution, Resolution)
            estimates = study(self._trials, resolution)
            self._points += Point.all_of(estimates)
            if self._target is None:
                return self._ended(estimates[0])
            if good := [
                each for each in estimates if each.total < self._target and not each.trial.resolution.from_means
            ]:
                best = min(good, key=lambda each: each.trial.work)
                return self._ended(replace(best, trial=self._trials.main(best.trial.resolution)))
            self._latest[resolution.order] = estimates[0]
            self._trials.forget()
            if isinstance(resolution := self._next(self._target), str):
                break
        reason = resolution if isinstance(resolution, str) else f"{_ROUNDS} rounds of runs did not get there."
        best = min(reversed(self._latest.values()), key=lambda each: each.total)
        return self._ended(best, f"The target {self._target:g} was not reached. {reason}")

    def _ended(self, estimate: Estimate, shortfall: str = "") -> Outcome:
        return Outcome(Accuracy(estimate, self._points, self._target, self._has_second_order()), shortfall)

    def _next(self, target: float) -> Resolution | str:
        """Return the run to try next, or why there is none."""
        trials, agreeing = self._trials, [each for each in self._latest.values() if each.total < math.inf]
        if not agreeing:
            self._doublings += 1
            finer = self._latest[trials.own.order].trial.resolution.scaled(2)
            if self._doublings > _DOUBLINGS or not trials.fits(finer):
                return "The grids do not agree, so the error is not known."
            return finer._replace(dt=None, tolerance=finer.tolerance or trials.tolerance)
        best = min(agreeing, key=lambda each: each.plan(target).work)
        plan = best.plan(target)
        if plan.factor > _WORTH_SECOND_ORDER and 2 not in self._latest and self._has_second_order():
            own = best.trial.resolution  # With its tolerance, since this may show that the target is out of reach.
            second = own._replace(order=2, dt=None, tolerance=own.tolerance or trials.tolerance)
            if trials.fits(second):
                return second
        is_early = math.prod(best.trial.resolution.cells) < _EARLY * trials.limits.cells
        if trials.fits(best.plan(target, bonus=HIGHEST_ORDER if is_early else _BONUS).resolution):
            for quarters in range(4 * _STRIDE, 3 + (plan.factor > 1), -1):
                if trials.fits(resolution := best.plan(target, most=quarters / 4).resolution):
                    return resolution
        return (
            f"At the order seen so far it takes about {plan.resolution}, and {duration(plan.seconds)}. "
            f"The limits are {trials.limits}: "
            "raise max_cells or max_memory (--max-cells, --max-memory), or the target."
        )

    def _has_second_order(self) -> bool:
        settings = self._trials.settings
        try:
            choose(settings["scheme"], 2, settings.get("time_order"), self._trials.grid)
        except InputError:
            return False
        return True
