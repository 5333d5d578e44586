"""A section holds the values of the cells that it claims to show."""

import tempfile

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support.runs import write_run

from parsat import InputError
from parsat.plot.sections import cuts, nearest_frame, read_section, spread_frames


def test_slices_of_a_3d_run_pass_through_the_point(tmp_path):
    z, y, x = np.mgrid[0.5:3, 0.5:4, 0.5:5]
    run = write_run(tmp_path, [0], {"u": [x + 10 * y + 100 * z]}, {"x": (0, 5), "y": (0, 4), "z": (0, 3)})
    sections = [read_section(run, 0, cut) for cut in cuts(run, (4.4, 1.6, 0))]
    assert [section.place for section in sections] == ["z = 0.5", "y = 1.5", "x = 4.5"]
    for section in sections:
        at = {"x": 4.5, "y": 1.5, "z": 0.5} | dict(zip(section.axes, np.meshgrid(*section.centres()), strict=True))
        np.testing.assert_allclose(section.density[0], at["x"] + 10 * at["y"] + 100 * at["z"])
    for point in [(6, 1, 1), (1, 1), (np.nan, 1, 1)]:
        with pytest.raises(InputError, match=r"in \[0, 5\] x \[0, 4\] x \[0, 3\]"):
            cuts(run, point)


@settings(max_examples=10)
@given(st.integers(1, 9000))
@example(1025)
def test_thinning_moves_no_value_by_more_than_a_sample(cells):
    x = (np.arange(cells) + 0.5) / cells
    with tempfile.TemporaryDirectory() as folder:
        section = read_section(write_run(folder, [0], {"u": [[x, x]]}, {"x": (0, 1), "y": (0, 1)}), 0, {})
    count = section.density.shape[-1]
    assert min(cells, 512) <= count <= 1024
    np.testing.assert_allclose(section.density[0, 0], section.centres()[0], atol=1 / count)


def test_frames_are_chosen_by_time_or_spread_evenly(tmp_path):
    run = write_run(tmp_path, np.arange(9) / 3, {"u": np.ones((9, 2))}, {"x": (0, 1)})
    assert [nearest_frame(run, time) for time in (None, 0, 0.9, 2.66667)] == [8, 0, 3, 8]
    assert spread_frames(run, 3) == [0, 4, 8]
    assert spread_frames(run, 100) == list(range(9))
