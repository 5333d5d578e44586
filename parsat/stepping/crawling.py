"""Notices a run whose steps stay so short that its end is out of reach. It sees only numbers."""

import math
from typing import NamedTuple

BATCH = 1000  # Attempts at a step, over which the pace is taken.
_GAINING = 1.5  # A run whose pace grows by this factor in each batch will arrive, however far off the end is.
_FAR, _HOPELESS = 1e7, 1e9  # Steps still needed: hours on the smallest grid, and days.
_PATIENCE = 10  # Hopeless batches in a row. A fast transient may take that long.


class Pace(NamedTuple):
    start: float  # Of this batch.
    attempts: int = 0
    gained: float = 0.0  # The time that the last batch covered.
    needed: float = 0.0  # The steps to the end at that pace, unless it is gaining.
    hopeless: int = 0

    def after(self, time: float, until: float) -> "Pace":
        if self.attempts < BATCH:
            return self._replace(attempts=self.attempts + 1)
        gained = time - self.start
        needed = BATCH * (until - time) / gained if gained else math.inf
        needed = 0.0 if gained > _GAINING * self.gained else needed
        return Pace(time, 0, gained, needed, (self.hopeless + 1) * (needed > _HOPELESS))

    @property
    def crawls(self) -> bool:
        return self.needed > _FAR

    @property
    def is_hopeless(self) -> bool:
        return self.hopeless >= _PATIENCE
