"""Chooses the length of each step, and judges whether the state has stopped changing.

Sizes are relative L1 norms, for the worst species. Besides the local error, the error relative to the step's own change
is limited. That resolves a disturbance however small it is, so a slow instability is neither damped nor missed.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

DEFAULT_TOLERANCE = 3e-5
DEFAULT_THRESHOLD = 1e-6
_RUNGS = 4  # Steps are powers of 2**(1/4), so that round-off, and with it the rank count, does not change them.
_NOISE = 1e-12  # A smaller change may be round-off.
_HARD = 20  # Newton iterations after which a longer step would not pay.
_CALM = 8  # Steps in a row for which a steady state must look like one.


class Sizes(NamedTuple):
    """What a step is judged by."""

    error: float  # Its local error.
    lag: float  # The part of that which does not come from terms that depend on time.
    change: float
    growth: float  # The part of the change by which the step speeds up along its own direction.
    surge: float  # The most that a reaction has raised the logarithm of a density, however small.


@dataclass
class Controller:
    """All of its state is these numbers, which are stored with every frame."""

    dt: float = 0.0  # The next step, or 0 before the first.
    first_dt: float = 0.0
    last_dt: float = 0.0
    speed: float = 0.0  # The change per unit time in the last step.
    elapsed: float = 0.0
    path: float = 0.0  # The sum of all changes.
    held: int = 0  # Steps since the length was last allowed to grow.
    rising: int = 0  # Steps in a row in which the speed has risen.
    damping: float = 0.0  # The part of a step's gap to the trapezoidal rule that was left when last worked out.
    damping_age: int = 0
    motions: tuple[float, ...] = ()  # For the last few steps: the change still to come, or 1 if it was growing.

    def start(self, span: float, speed: float) -> None:
        """Begin far below any time scale. Short steps are cheap, and they grow fast."""
        guess = min(1e-6 * min(span, 1.0), 1e-5 / speed if speed else math.inf)
        self.dt = self.first_dt = _rung(guess)

    def end_of_step(self, time: float, limit: float, longest: float) -> float:
        """Return where the next step ends. The last two before `limit` share the way, so that neither is a sliver."""
        dt, left = max(min(self.dt, _rung(0.9 * longest)), self.shortest(time)), limit - time
        return limit if left <= dt * (1 + 1e-9) else time + (left / 2 if left < 2 * dt else dt)

    def shortest(self, time: float) -> float:
        return max(1e-11 * abs(time), 1e-9 * self.first_dt)

    def knows_damping(self, gap: float, tolerance: float) -> bool:
        """Return whether the last damping will do. Finding it costs a linear solve, and it changes slowly."""
        self.damping_age += 1
        return self.damping_age < 5 and 0.1 * tolerance < self.damping * gap < 1.5 * tolerance

    def shorten(self, dt: float) -> None:
        self.dt = _rung(dt)

    def judge(self, time: float, dt: float, sizes: Sizes, newton: int, tolerance: float) -> bool:
        """Return whether to accept a step that took `newton` iterations, and choose the next."""
        error, lag, change, growth, surge = sizes
        factor = 0.9 * math.sqrt(tolerance / error) if error else math.inf
        if not error <= 1.5 * tolerance and dt > 2 * self.shortest(time):
            self.shorten(dt * min(0.8, max(0.1, factor)))
            return False
        speed, growing, fine = change / dt, False, min(0.1, math.sqrt(tolerance))
        if surge > 0:  # A front is pulled by its far tail, which has no weight in the error.
            factor = min(factor, max(0.5, 3 * fine / surge))
        if change > _NOISE:
            # Noise and the lag of a split or concave term do not shrink with the step, so this only slows its growth.
            decay = 20 * fine * change / lag if lag else math.inf
            self.held = 0 if decay > 2 ** (1 / _RUNGS) else self.held + 1
            factor = min(factor, max(decay, 1.2 if self.held % 8 == 0 else 1.0))
            if growth > 0 and speed > self.speed > 0:
                rise = min(growth, math.log(speed / self.speed) * dt / (dt + self.last_dt))
                growing, factor = True, min(factor, max(0.5, fine / rise) if rise else math.inf)
            # Terms taken partly at the old time hold back a long step, so only like steps show a rise or a fall.
            if speed > self.speed and dt >= 0.999 * self.last_dt:
                self.rising += 1
            elif speed <= self.speed and dt <= 1.001 * self.last_dt:
                self.rising = 0
            if self.rising > 3:
                growing, factor = True, min(factor, max(0.7, decay / 2))
        factor = min(
            factor, 1.0 if newton > _HARD else 4.0 if error < 1e-3 * tolerance and dt < 1e3 * self.first_dt else 2.0
        )
        cut_short = dt < 0.999 * self.dt
        self.dt = _rung(max(dt * factor, self.dt if cut_short and factor >= 1 else 0))
        self.last_dt, self.speed, self.elapsed, self.path = dt, speed, self.elapsed + dt, self.path + change
        self.motions = (*self.motions[1 - _CALM :], 1.0 if growing else speed * self.elapsed)
        return True

    def settled(self, threshold: float) -> bool:
        """Return whether running as long again would add less than `threshold` of the way so far, or only round-off."""
        return len(self.motions) == _CALM and max(self.motions) <= max(threshold * min(self.path, 1.0), _NOISE / 10)


def _rung(dt: float) -> float:
    return 2 ** (math.floor(_RUNGS * math.log2(dt) + 1e-4) / _RUNGS) if 0 < dt < 1e300 else min(dt, 1e300)
