"""Long implicit steps that are solved but never taken, to learn what is still to come. All are collective."""

from collections.abc import Iterator

import numpy as np

from parsat.mesh.exchange import total
from parsat.solve.newton import Aim
from parsat.stepping.control import Controller
from parsat.stepping.implicit import scale_for
from parsat.stepping.timetable import plain_end
from parsat.stepping.window import Window
from parsat.system.method import System
from parsat.system.state import State
from parsat.terms.entropy import EPS
from parsat.terms.stage import GROSS

Array = np.ndarray
_RUNG = 30  # Each probe of a steady state is this many times as long, so a slow motion shows while it is still small.
_LONGEST = 1e9  # Times the run so far. A slower motion is within the round-off of the rate.
_LATEST = 1e30  # Times the run so far: how far ahead formulas of time are followed.
_MOST_STOPS = 400  # A formula that changes this often with no effect is taken to have none.
_SOLVED = 1e-9  # A smaller difference between two probes may be the solver's.
_ONSET = 2, 8, 32  # An onset is probed this many e-folds ahead.


def onset(
    window: Window, old: State, control: Controller, limit: float, fold: float, budget: Array | None, solves: bool
) -> Controller:
    """Return the controller with the change that a growing source, wall or potential is about to make.

    `fold` is the time in which the motion grows by about e. Only what the formulas add by changing counts, so that
    an instability is still followed from however small a seed.
    """
    system = window.system

    def reached(time: float, length: float) -> Array | None:
        if solves:
            return _probe(window, old, time, length, old.u, budget)
        # Explicit steps are too short to be stiff, so the rate says enough.
        return length * system.patch.owned(system.at_rest(time, old.u, old.scale, old.kept).rate)

    for folds in _ONSET:
        wanted = min(limit, old.time + folds * fold)
        end = plain_end(system, old.u, old.time, wanted, control.dt)
        driven, frozen = reached(end, end - old.time), reached(old.time, end - old.time)
        change = [0.0] * len(old.scale) if driven is None or frozen is None else _distance(system, driven, frozen)
        control = control.foreseen(change, end)
        if not any(change) or end < wanted or end == limit:
            break
    return control


def moves_until(
    window: Window, old: State, control: Controller, threshold: float, budget: Array | None
) -> float | None:
    """Return None if a calm state is steady. Otherwise return a time before which it will not be."""
    system, sums = window.system, window.sizes(old)
    negligible = max(control.negligible(threshold), _SOLVED)
    longest = max(min(_LONGEST * control.elapsed, _exact_for(system, old, sums, negligible)), control.elapsed)
    # The first probe is the yardstick, since a splitting has steady states of its own.
    first = guess = _probe(window, old, old.time, control.elapsed, old.u, budget)
    before = old.time
    for end in _stops(system, old, control, longest):
        u = None if guess is None else _probe(window, old, end, min(end - old.time, longest), guess, budget)
        if u is None or first is None:  # Round-off has the last word, unless something has been switched on.
            return before if system.equation.timed and end - old.time > longest else None
        if max(control.relative(_distance(system, u, first), sums)) > negligible:
            return before
        guess, before = u, end
    return None


def _stops(system: System, old: State, control: Controller, longest: float) -> Iterator[float]:
    time, length = old.time, control.elapsed
    last = old.time + (_LATEST * control.elapsed if system.equation.timed else longest)
    for _ in range(_MOST_STOPS):
        end = plain_end(system, old.u, time, min(time + _RUNG * length, last), control.shortest(time))
        yield end
        if end == last:
            return
        time, length = end, end - time


def _exact_for(system: System, old: State, sizes: list[float], negligible: float) -> float:
    """Return how long it takes for the round-off of reactions that balance each other to add up to a motion."""
    turnover, nudge = np.zeros(old.u.shape[1]), 1e-6
    if not system.equation.closed or system.equation.model.signals:
        plain = system.at_rest(old.time, old.u, old.scale, old.kept).flows[:GROSS]
        for column in np.eye(len(turnover)):
            nudged = system.at_rest(old.time, old.u * (1 - nudge * column), old.scale, old.kept).flows[:GROSS]
            turnover += np.abs(total(system.comm, nudged - plain)).sum(axis=0) / nudge
    turnover[system.equation.instant] = 0
    fastest = float((turnover / [size or np.inf for size in sizes]).max())
    return negligible / (10 * EPS * fastest) if fastest > 0 else np.inf


def _probe(window: Window, old: State, time: float, length: float, guess: Array, budget: Array | None) -> Array | None:
    stage = window.system.stage(time, length, old.u, scale_for(window.system, old, time))
    solution = window.newton.solve(stage, guess, aim=Aim(budget))
    return solution.now.u if solution else None


def _distance(system: System, first: Array, second: Array) -> list[float]:
    return total(system.comm, np.abs(first - second).sum(axis=0)).tolist()
