"""Judges whether the state has stopped changing: from the last steps, and then from long ones that are not taken."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from parsat.mesh.exchange import total
from parsat.scheme.state import State, measure
from parsat.scheme.system import System
from parsat.solve.convergence import Accuracy
from parsat.stepping.control import NOISE
from parsat.stepping.implicit import stage_after
from parsat.stepping.timetable import plain_end
from parsat.stepping.window import Window

DEFAULT_THRESHOLD = 1e-6
_CALM = 8  # Steps in a row for which a steady state must look like one.
_DYING = 1e-3  # Of the most that a species has been: below this its own size has no say.
_RUNG = 30  # Each probe is this many times as long, so a slow motion shows while it is still small.
_LONGEST = 1e9  # Times the run so far. A slower motion is within the round-off of the rate.
_LATEST = 1e30  # Times the run so far: how far ahead formulas of time are followed.
_MOST_STOPS = 400  # A formula that changes this often with no effect is taken to have none.
_SOLVED = 1e-9  # A smaller difference between two probes may be the solver's.


class Settling(NamedTuple):
    """Changes are relative, and those of the quickest column. These numbers are stored with every frame."""

    most: Sequence[float]  # Each column's largest size so far.
    elapsed: float = 0.0
    path: float = 0.0  # The sum of the changes.
    speeds: Sequence[float] = ()  # In the last few steps, or 0 for round-off.
    speed: float = 0.0
    moves_until: float | None = None  # Up to this time the state is known not to be steady.

    @classmethod
    def restored(cls, stored: Mapping[str, Any], sizes: Sequence[float]) -> "Settling":
        return cls(sizes)._replace(**{name: value for name, value in stored.items() if name in cls._fields})

    def after(self, dt: float, change: Sequence[float], sizes: Sequence[float]) -> "Settling":
        moved = self.relative(change, sizes)
        speeds = [*self.speeds[1 - _CALM :], moved / dt * (moved > NOISE)]
        return Settling(
            list(map(max, self.most, sizes)), self.elapsed + dt, self.path + moved, speeds, moved / dt, self.moves_until
        )

    def relative(self, change: Sequence[float], sizes: Sequence[float]) -> float:
        return max(
            moved / max(now, _DYING * most, 1e-300) for moved, now, most in zip(change, sizes, self.most, strict=True)
        )

    def negligible(self, threshold: float) -> float:
        """Return the change that a steady state may still have in it: a part of the way so far."""
        return max(threshold * min(self.path, 1.0), NOISE / 10)

    def calm(self, time: float, threshold: float) -> bool:
        """Return whether the motion is slowing, and running as long again at its speed would change next to nothing."""
        if len(self.speeds) < _CALM or (self.moves_until is not None and time < self.moves_until):
            return False
        return self.speeds[-1] == min(self.speeds) and max(self.speeds) * self.elapsed <= self.negligible(threshold)


def moves_until(window: Window, old: State, settling: Settling, threshold: float, shortest: float) -> float | None:
    """Return None if a calm state is steady. Otherwise return a time before which it will not be. Collective."""
    system, longest = window.system, _LONGEST * settling.elapsed
    negligible = max(settling.negligible(threshold), _SOLVED)

    def probe(time: float, length: float, guess: State) -> State | None:
        stage = stage_after(system, old, time, length)
        solution = window.newton.solve(stage, guess.u.copy(), Accuracy(window.budget), rough=True)
        return solution and measure(system, stage, solution.u)

    # The first probe is the yardstick, since a splitting has steady states of its own.
    first = guess = probe(old.time, settling.elapsed, old)
    before = old.time
    for end in _stops(system, old, settling.elapsed, shortest):
        new = None if guess is None else probe(end, min(end - old.time, longest), guess)
        if new is None or first is None:  # Round-off has the last word, unless something has been switched on.
            return before if system.problem.timed and end - old.time > longest else None
        distance = total(system.comm, system.patch.sums(abs(new.u - first.u)[: len(old.scale)]).sum(axis=0))
        # A long step magnifies the round-off of a signal's sources, and with it the signal's size.
        if settling.relative(distance.tolist(), window.sizes(new)) > negligible:
            return before
        guess, before = new, end
    return None


def _stops(system: System, old: State, elapsed: float, shortest: float) -> Iterator[float]:
    time, length = old.time, elapsed
    last = old.time + elapsed * (_LATEST if system.problem.timed else _LONGEST)
    for _ in range(_MOST_STOPS):
        end = plain_end(system, old, time, min(time + _RUNG * length, last), max(shortest, 1e-13 * abs(time)))
        yield end
        if end == last:
            return
        time, length = end, end - time
