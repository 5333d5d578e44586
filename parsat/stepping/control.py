"""Chooses the length of each step. It sees only numbers.

Sizes are L1 norms, for each column by itself. A step's error must be small beside what the column has: its mass or,
if that is less, a multiple of its change in the step. So neither units nor a large background matter.
"""

import math
from collections.abc import Mapping, Sequence
from operator import truediv
from typing import Any, NamedTuple

from parsat.scheme.state import LEAST_SCALE
from parsat.stepping.order import Order

DEFAULT_TOLERANCE = 2e-4
NOISE = 1e-12  # Of a column's size: a smaller change may be round-off.
_RUNGS = 16  # Steps are powers of 2**(1/16), so that round-off, and with it the rank count, seldom changes them.
# A step's change counts this many times, so that for any ordinary motion it is the mass that matters. Each order above
# 2 makes the steps longer, and so the count is that part of it.
_OF_CHANGE, _LONGER = 220, 0.63
_FOLLOWED = 0.07  # Of a step's change: at any tolerance, a larger error could damp a seed that should grow.
_OF_COMING = 1e-3  # A change that is still to come counts this much, so that a faint onset costs little.
_PART = 0.25  # Of the tolerance: what is left for an error that must not add up, or whose estimate is doubtful.
_SAFETY = 0.9  # Aim at this part of the longest step.
_TOO_LARGE = 2.0  # Refuse an error that is this many times its share.
_GROWTH = 4.0  # The most that steps may grow over as many of them as the order. More would make BDF unstable.
_SURGE = 0.15  # The most that is aimed at. A front is pulled by its far tail, which has no weight in the error.
_LEAST_CUT = 0.1  # A refusal shortens a step by no more, since the estimate is then far from its asymptotic law.


class Outcome(NamedTuple):
    """What a step is judged by. The lists are by column."""

    order: int
    errors: Mapping[int, Sequence[float]]  # For that order and, as far as they are known, the others.
    change: Sequence[float]
    size: Sequence[float]
    surge: float  # The largest part by which a species has multiplied itself in any cell.


def share(order: int) -> float:
    """Return the part of the tolerance that a step may use.

    Order 2 serves at fronts, whose errors die away. A higher one shows that the solution is smooth: its errors then
    add up over many steps, and are cheap to avoid. Order 1 only starts a run, and its error stays to the end.
    """
    return _PART ** abs(order - 2)


def local_tolerance(tolerance: float) -> float:
    """Return the tolerance for each step. A tighter one takes more steps, whose errors add up, so it falls faster."""
    return tolerance * (tolerance / DEFAULT_TOLERANCE) ** (1 / 6)


class Controller(NamedTuple):
    """All of its state is these numbers, which are stored with every frame."""

    last: Sequence[float]  # The change in the last step. It counts too, or a shorter step would be allowed less.
    coming: Sequence[float]  # The change that a longer step, not taken, has shown, ...
    seen_until: float | None = None  # ... and where that ended.
    dt: float = 0.0  # The next step, or 0 before the first.
    order: Order = Order()
    first_dt: float = 0.0
    refused_until: float = -1e300  # The end of the last step that was refused.

    @classmethod
    def restored(cls, stored: Mapping[str, Any], columns: int) -> "Controller":
        """Return a controller from `_asdict`. Another release may have stored other numbers."""
        known = {name: stored[name] for name in cls._fields if name in stored}
        found = cls([0.0] * columns, [0.0] * columns)._replace(**known)
        return found._replace(order=Order(*found.order))

    def started(self, span: float, speed: float, tolerance: float) -> "Controller":
        """Begin with a step that hardly changes the state. If that is still too long, it is refused like any other."""
        guess = min(1e-3 * span, tolerance / speed if speed else math.inf)
        dt = _rung(guess if guess < math.inf else 1.0)
        return self._replace(dt=dt, first_dt=dt)

    def end_of_step(self, time: float, limit: float, longest: float) -> float:
        """Return where the next step ends. The last two before `limit` share the way, so that neither is a sliver."""
        dt, left = max(min(self.dt, _rung(_SAFETY * longest)), self.shortest(time)), limit - time
        return limit if left <= dt * (1 + NOISE) else time + min(left / 2, dt)

    def shortest(self, time: float) -> float:
        return max(1e-13 * abs(time), 1e-18 * self.first_dt)

    def with_step(self, dt: float) -> "Controller":
        return self._replace(dt=_rung(dt))

    def foreseen(self, change: Sequence[float], until: float) -> "Controller":
        """Take note of the change in a step that was solved but not taken."""
        coming = list(map(max, self.coming, change))
        return self._replace(coming=coming, seen_until=max(until, self.seen_until or until))

    def allowed(self, tolerance: float, change: Sequence[float], size: Sequence[float]) -> list[float]:
        """Return the error that each column may have in a step."""
        order = self.order.next
        times = min(_OF_CHANGE * _LONGER ** abs(order - 2), _FOLLOWED / (tolerance * share(order)))
        return [
            max(tolerance * max(min(mass, times * moved), _OF_COMING * coming, LEAST_SCALE), NOISE * mass)
            for moved, mass, coming in zip(map(max, change, self.last), size, self.coming, strict=True)
        ]

    def for_newton(self, tolerance: float) -> float:
        """Return the tolerance for the solver's error in the next step."""
        return tolerance * min(_PART, share(self.order.next))

    def judge(self, time: float, end: float, outcome: Outcome, tolerance: float) -> tuple[bool, "Controller"]:
        """Return whether to accept a step, and the controller with the next one chosen."""
        dt, used, errors = end - time, outcome.order, self._relative(time, outcome, tolerance)
        if not _stretch(errors, used) ** (used + 1) * _TOO_LARGE >= 1 and dt > 2 * self.shortest(time):
            lower = self.order.after_refusal(used, errors)
            after = self.foreseen(outcome.change, end)._replace(order=lower, refused_until=end)
            stretch = min(_stretch(errors, used), _stretch(after._relative(time, outcome, tolerance), lower.next))
            stretch = min(stretch, _PART) if time < self.refused_until else stretch  # The law of its order has failed.
            return False, after.with_step(dt * max(_LEAST_CUT, _SAFETY * stretch))
        after = self._replace(last=outcome.change, order=self.order.after(used, errors))
        if self.seen_until is not None and end >= self.seen_until:
            after = after._replace(coming=[0.0] * len(self.coming), seen_until=None)
        if (order := after.order.next) != self.order.next:
            errors = after._relative(time, outcome, tolerance)
        factor = min(_SAFETY * _stretch(errors, order), _GROWTH ** (1 / max(order, 2)))
        factor = min(factor, _SURGE / outcome.surge) if outcome.surge else factor
        # A step that a frame has cut short says nothing against the length that was planned.
        planned = min(self.dt, dt * _GROWTH) if factor >= 1 else 0.0
        return True, after.with_step(max(dt * factor, planned))

    def _relative(self, time: float, outcome: Outcome, tolerance: float) -> dict[int, float]:
        """Return for each order the worst column's error, over what is allowed in a step from `time`."""
        if time < self.refused_until:  # The step may hold a jump, whose error the estimate understates.
            tolerance *= _PART
        allowed = self.allowed(tolerance, outcome.change, outcome.size)
        return {k: max(1e-30, *map(truediv, each, allowed)) for k, each in outcome.errors.items()}


def _stretch(errors: Mapping[int, float], order: int) -> float:
    """Return the factor on the step at which an order's error would be its share, or that of a lower order."""
    error = errors[order]
    return max([(share(k) / max(lower, error)) ** (1 / (k + 1)) for k, lower in errors.items() if k <= order])


def _rung(dt: float) -> float:
    return 2 ** (math.floor(_RUNGS * math.log2(dt) + 1e-4) / _RUNGS) if 0 < dt < 1e300 else min(dt, 1e300)
