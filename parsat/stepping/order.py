"""Chooses the order of the next step, from the error that each would have had in the last. It sees only numbers."""

from collections.abc import Mapping
from typing import NamedTuple

# Orders above 2 can keep alive an oscillation that should die, which then holds the step at their limit of stability.
# They are then hardly more accurate than order 2. So after that many steps in which their error has been above
# that part of its own, order 2 gets some steps to damp the oscillation.
_ROUGH, _GAIN, _RESTING = 200, 0.1, 30
_WORTH = 1.5  # Each further order must cut the error by this factor, which at a front it does not.


class Order(NamedTuple):
    next: int = 2
    held: int = 0  # Steps since it changed.
    rough: int = 0  # Steps in which high orders have gained little, less those in which they have gained much.

    def after(self, used: int, errors: Mapping[int, float]) -> "Order":
        """Take the neighbouring order that does best, once a step has been accepted.

        A change of order leaves a kink in the history, which spoils the other orders' estimates until it has passed.
        """
        held, highest = (self.held + 1) * (used == self.next), max(errors)
        order = _best(errors, used - 1, used + 1) if held > used else used
        gains = highest <= 2 or errors[highest] < _GAIN * errors[2]
        rough = max(self.rough - 1, 0) if gains else (self.rough + 1) % (_ROUGH + _RESTING)
        order = min(order, 2) if rough >= _ROUGH else order
        return Order(order, held * (order == used), rough)

    def after_refusal(self, used: int, errors: Mapping[int, float]) -> "Order":
        """Drop at once to any lower order that would have done better."""
        order = _best(errors, 1, used)
        return Order(order, self.held * (order == used), self.rough)


def _best(errors: Mapping[int, float], lowest: int, highest: int) -> int:
    return min([(error * _WORTH**k, k) for k, error in errors.items() if lowest <= k <= highest])[1]
