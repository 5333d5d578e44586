"""The times at which frames are stored, and at which fixed steps end."""

import math
from collections.abc import Iterator
from fractions import Fraction

Every = float | tuple[float, ...] | None  # The time between frames, or their times in order.


def frame_times(origin: float, every: Every, after: float, until: float) -> Iterator[float]:
    """Yield the times of the frames that lie between `after` and `until`, and then `until`, which may be infinite.

    The sums origin + k * every are exact and rounded once, so that with every = 0.1 the third frame is at 0.3.
    """
    if isinstance(every, tuple):
        for time in every:
            if after + _slack(0, time) < time < until - _slack(0, time):
                yield (after := time)
    elif every is not None:
        first, spacing = _as_meant(origin), _as_meant(every)
        count = max(0, math.floor((Fraction(after) - first) / spacing))
        while (time := float(first + count * spacing)) < until - _slack(every, time):
            if time > after + _slack(every, time):
                yield time
            count += 1
    yield until


def step_times(start: float, now: float, end: float, dt: float) -> Iterator[float]:
    """Yield the ends of the fewest equal steps of at most `dt` that lead from `now` to `end`.

    If `now` is the end of one such step from `start`, the rest follow, so that a resumed run repeats the unbroken one.
    """
    count = step_count(start, end, dt)
    done = round((now - start) / (end - start) * count)
    if start + (end - start) * done / count != now:
        start, count, done = now, step_count(now, end, dt), 0
    for number in range(done + 1, count):
        yield start + (end - start) * number / count
    yield end


def step_count(start: float, end: float, dt: float) -> int:
    return max(1, math.ceil((end - start - _slack(dt, max(abs(start), abs(end)))) / dt))


def _slack(length: float, time: float) -> float:
    """Return the gap that counts as round-off in an interval of this length at this time."""
    return 1e-9 * length + 4 * math.ulp(time)


def _as_meant(value: float) -> Fraction:
    """Return the simple fraction or the short decimal of which a float is the rounding."""
    simple = Fraction(value).limit_denominator(10**4)
    return simple if float(simple) == value else Fraction(repr(value))
