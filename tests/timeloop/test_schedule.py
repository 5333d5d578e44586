"""Frames fall exactly on their times, and no step is a sliver."""

import math
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from parsat.timeloop.schedule import frame_times, step_times
from parsat.timeloop.settings import Settings


@pytest.mark.parametrize(
    ("origin", "every", "until", "times"),
    [
        (0, 0.1, 0.4, [0.1, 0.2, 0.3, 0.4]),
        (0, 0.1, 0.1 + 0.2, [0.1, 0.2, 0.1 + 0.2]),
        (0, 1 / 3, 1.1, [1 / 3, 2 / 3, 1, 1.1]),
        (-0.2, 0.1, 0.1, [-0.1, 0, 0.1]),
        (0, 1e12, 1, [1]),
        (0, None, 1, [1]),
    ],
)
def test_frame_times(origin, every, until, times):
    assert list(frame_times(origin, every, origin, until)) == times


@given(st.decimals(-1000, 1000, places=3), st.decimals("0.001", 10, places=3), st.integers(1, 40), st.booleans())
def test_frames_fall_on_the_decimals_that_were_meant(origin, every, count, short):
    until = origin + every * count - (Decimal("0.0005") if short else 0)
    wanted = [float(min(origin + k * every, until)) for k in range(1, count + 1)]
    for done, after in enumerate([float(origin), *wanted[:-1]]):
        assert list(frame_times(float(origin), float(every), after, float(until))) == wanted[done:]
    assert Settings(float(origin), float(until), every=float(every)).frames == count + 1


@given(st.floats(-1e6, 1e6), st.floats(1e-3, 10), st.floats(0.01, 50))
def test_steps_are_equal_and_fewest_and_the_same_after_a_resume(start, dt, ratio):
    end = start + ratio * dt
    times = list(step_times(start, start, end, dt))
    assert times[-1] == end
    assert math.ceil(ratio - 1e-5) <= len(times) <= math.ceil(ratio)
    np.testing.assert_allclose(np.diff([start, *times]), (end - start) / len(times), rtol=0, atol=1e-9)
    for done, now in enumerate(times[:-1], start=1):
        assert list(step_times(start, now, end, dt)) == times[done:]


def test_a_resume_with_another_step_divides_what_is_left():
    assert list(step_times(0, 0.25, 1, 0.4)) == [0.625, 1]
