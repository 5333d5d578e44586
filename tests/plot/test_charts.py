"""Charts draw the given numbers on the chosen axes."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

from parsat import InputError
from parsat.plot import Chart, curves
from parsat.plot.charts import draw_chart


def drawn(chart):
    ax = Figure().add_subplot()
    draw_chart(ax, chart)
    return ax


def test_curves_and_references_are_drawn_and_named():
    given = {"error": ([1, 2], [8, 2]), "": ([1], [3])}
    ax = drawn(Chart(given, scale="loglog", references={"order 1": ([1, 2], [4, 2])}))
    assert [line.get_xydata().tolist() for line in ax.lines] == [[[1, 8], [2, 2]], [[1, 3]], [[1, 4], [2, 2]]]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["error", "order 1"]
    assert (ax.get_xscale(), ax.get_yscale(), ax.lines[2].get_linestyle()) == ("log", "log", "--")


def test_round_off_does_not_look_like_a_drift():
    low, high = drawn(Chart({"mass": ([0, 1], [2, 2 + 1e-13])})).get_ylim()
    assert low < 1.9 < 2.1 < high


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
def test_zeros_on_a_log_axis_are_left_out_and_the_file_is_small(tmp_path):
    t = np.linspace(0, 1, 5000)
    charts = [Chart({"a": (t, 1 - t)}, scale="semilog"), Chart({"b": (t, 0 * t)}, scale="loglog")]
    path = curves(tmp_path / "energy.png", *charts)
    with Image.open(path) as image:
        assert image.width > 2 * image.height > 800
    assert path.stat().st_size < 50_000


def test_bad_charts_are_refused(tmp_path):
    with pytest.raises(InputError, match="one length"):
        Chart({"a": ([1, 2], [1])})
    with pytest.raises(InputError, match="semilog"):
        Chart({}, scale="log")
    with pytest.raises(InputError, match="nothing to draw"):
        curves(tmp_path / "a.png")
    with pytest.raises(InputError, match="must end in"):
        curves(tmp_path / "a.txt", Chart({}))
    assert not list(tmp_path.iterdir())
