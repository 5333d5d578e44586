"""Chooses the length and the order of each step. It sees only numbers.

Sizes are L1 norms, for each column by itself. A step's error must be small beside what the column has: its mass or,
if that is less, the way it has come of late. So neither units nor a large background matter.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from parsat.scheme.state import LEAST_SCALE

DEFAULT_TOLERANCE = 2e-4
NOISE = 1e-12  # Of a column's size: a smaller change may be round-off.
_RUNGS = 16  # Steps are powers of 2**(1/16), so that round-off, and with it the rank count, seldom changes them.
_OF_MOTION = 55  # A step's change counts this many times, so that for any ordinary motion it is the mass that matters.
_FADING = 0.6  # In each step, of the memory of earlier changes.
_OF_COMING = 1e-3  # A change that is still to come counts this much, so that a faint onset costs little.
_OF_SOLVER = 0.25  # Newton's error may be this part of the error allowed.
_SAFETY, _REFUSED = 0.9, 1.15  # Aim at this part of the longest step, and refuse an error this many times too large.
_AT_A_JUMP = 0.25  # Of the tolerance, within a refused step. It may hold a jump, whose error the estimate understates.
_FOLLOWED = 0.15  # A step hardly grows while its error is a larger part of its change, or a new motion would be damped.
# Orders above 2 can keep alive an oscillation that should die, which then holds the step at their limit of stability.
# They are then hardly more accurate than order 2. So after that many steps in a row in which their error has been above
# that part of its own, order 2 gets some steps to damp the oscillation.
_ROUGH, _GAIN, _RESTING = 200, 0.1, 30
# By order: the part of the tolerance that a step may use. A high order shows that the solution is smooth. Its errors
# then add up over many steps, and are cheap to avoid.
_SHARES = dict(enumerate((0.15, 1.2, 0.35, 0.06, 0.015), 1))
# By order: how much a step may grow on the last. Steps that grew faster would make the formula unstable.
_GROWTH = dict(enumerate((2.0, 2.0, 1.6, 1.4, 1.25), 1))


class Outcome(NamedTuple):
    """What a step is judged by. The lists are by column."""

    order: int
    errors: Mapping[int, Sequence[float]]  # For that order and, as far as they are known, its neighbours.
    change: Sequence[float]
    size: Sequence[float]


class Controller(NamedTuple):
    """All of its state is these numbers, which are stored with every frame."""

    motion: Sequence[float]  # The largest recent change in a step.
    coming: Sequence[float]  # The change that a longer step, not taken, has shown, ...
    seen_until: float | None = None  # ... and where that ended.
    dt: float = 0.0  # The next step, or 0 before the first.
    order: int = 2
    held: int = 0  # Steps since it changed.
    rough: int = 0  # Steps in a row in which high orders have gained little.
    first_dt: float = 0.0
    refused_until: float = -1e300  # The end of the last step that was refused.

    @classmethod
    def restored(cls, stored: Mapping[str, Any], columns: int) -> "Controller":
        """Return a controller from `_asdict`. Another release may have stored other numbers."""
        return cls([0.0] * columns, [0.0] * columns)._replace(**{k: v for k, v in stored.items() if k in cls._fields})

    def started(self, span: float, speed: float, tolerance: float) -> "Controller":
        """Begin with a step that hardly changes the state. If that is still too long, it is refused like any other."""
        guess = min(1e-3 * span, tolerance / speed if speed else math.inf)
        dt = _rung(guess if guess < math.inf else 1.0)
        return self._replace(dt=dt, first_dt=dt)

    def end_of_step(self, time: float, limit: float, longest: float) -> float:
        """Return where the next step ends. The last two before `limit` share the way, so that neither is a sliver."""
        dt, left = max(min(self.dt, _rung(_SAFETY * longest)), self.shortest(time)), limit - time
        return limit if left <= dt * (1 + 1e-9) else time + (left / 2 if left < 2 * dt else dt)

    def shortest(self, time: float) -> float:
        return max(1e-13 * abs(time), 1e-18 * self.first_dt)

    def shortened(self, dt: float) -> "Controller":
        return self._replace(dt=_rung(dt))

    def foreseen(self, change: Sequence[float], until: float) -> "Controller":
        """Take note of the change in a step that was solved but not taken."""
        return self._replace(
            coming=list(map(max, self.coming, change)), seen_until=max(until, self.seen_until or until)
        )

    def allowed(self, change: Sequence[float], size: Sequence[float], tolerance: float) -> list[float]:
        """Return the error that each column may have in a step."""
        return [
            max(
                tolerance * max(min(mass, _OF_MOTION * max(moved, motion)), _OF_COMING * coming),
                NOISE * mass,
                tolerance * LEAST_SCALE,
            )
            for moved, mass, motion, coming in zip(change, size, self.motion, self.coming, strict=True)
        ]

    def allowed_to_newton(self, tolerance: float, change: Sequence[float], size: Sequence[float]) -> list[float]:
        return [_OF_SOLVER * each for each in self.allowed(change, size, tolerance * _SHARES[max(self.order, 2)])]

    def judge(
        self, time: float, end: float, outcome: Outcome, tolerance: float, shared: bool
    ) -> tuple[bool, "Controller"]:
        """Return whether to accept a step, and the controller with the next one chosen.

        If the tolerance is not `shared` out by order, all of it is the step's.
        """
        dt, used = end - time, outcome.order
        allowed = self.allowed(
            outcome.change, outcome.size, tolerance * (_AT_A_JUMP if self.refused_until > time else 1)
        )
        errors = {k: max(1e-30, *map(float.__truediv__, each, allowed)) for k, each in outcome.errors.items()}
        shares = _SHARES if shared else {1: 1.0}
        # An order may take the step of a lower one that is less accurate.
        lengths = {
            k: max((shares[j] / max(errors[j], error)) ** (1 / (j + 1)) for j in errors if j <= k)
            for k, error in errors.items()
        }
        factors = {k: min(_SAFETY * lengths[k], _GROWTH[k], self._following(outcome, k)) for k in errors}
        refused = not lengths[used] * _REFUSED >= 1 and dt > 2 * self.shortest(time)
        held = self.held + 1 if used == self.order else 0
        # A change of order leaves a kink in the history, which spoils the other orders' estimates until it has passed.
        choices = [k for k in errors if k == used or (k < used if refused else held > used and abs(k - used) == 1)]
        order = min(choices, key=errors.__getitem__)
        if refused:
            shorter = self.foreseen(outcome.change, end).shortened(dt * min(0.8, max(0.1, factors[order])))
            return False, shorter._replace(refused_until=end, order=order, held=self.held * (order == used))
        rough = (self.rough + 1) * (errors[max(errors)] >= _GAIN * errors.get(2, math.inf))
        if rough % (_ROUGH + _RESTING) >= _ROUGH:
            order = 2
        cut_short = dt < 0.999 * self.dt and factors[order] >= 1  # By a frame, which says nothing of the next step.
        passed = self.seen_until is None or end >= self.seen_until
        return True, self._replace(
            motion=[max(moved, _FADING * motion) for moved, motion in zip(outcome.change, self.motion, strict=True)],
            coming=[0.0] * len(self.coming) if passed else self.coming,
            seen_until=None if passed else self.seen_until,
            dt=_rung(max(dt * factors[order], min(self.dt, 4 * dt) * cut_short)),
            order=max(order, 2),
            held=held * (order == used),
            rough=rough,
        )

    def _following(self, outcome: Outcome, order: int) -> float:
        """Return the factor that lets the next step follow every motion, however small."""
        columns = zip(outcome.errors[order], outcome.change, outcome.size, self.coming, strict=True)
        parts = [
            error / moved
            for error, moved, mass, coming in columns
            if moved > max(NOISE * mass, _OF_COMING * coming, LEAST_SCALE)
        ]
        return max((_FOLLOWED / max([*parts, 1e-30])) ** (1 / order), 2 ** (1 / _RUNGS))


def local_tolerance(tolerance: float) -> float:
    """Return the tolerance for each step. A tighter one takes more steps, whose errors add up, so it falls faster."""
    return tolerance * (tolerance / DEFAULT_TOLERANCE) ** 0.15


def _rung(dt: float) -> float:
    return 2 ** (math.floor(_RUNGS * math.log2(dt) + 1e-4) / _RUNGS) if 0 < dt < 1e300 else min(dt, 1e300)
