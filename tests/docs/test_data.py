"""The case of docs/data.md runs, and the page's limits are those in force."""

import numpy as np
import pytest
from PIL import Image
from support.pages import blocks, read

import parsat
from parsat.data import contents

PAGE = "docs/data.md"


def test_the_case_starts_from_its_picture(tmp_path):
    pixels = np.zeros((64, 96, 3), dtype=np.uint8)
    pixels[:16, :32, 1] = 255  # At the top left.
    Image.fromarray(pixels).save(tmp_path / "day1.png")
    Image.fromarray(np.arange(96) < np.full((64, 1), 80)).save(tmp_path / "dish.png")
    (tmp_path / "food.csv").write_text("0;0,5;1\n0;0,5;1\n")
    (tmp_path / "case.toml").write_text(blocks(PAGE, "toml")[0])
    (rho,) = parsat.read_case(tmp_path / "case.toml").simulation().gather()
    assert rho[24:, :16] == pytest.approx(0.8)
    assert np.count_nonzero(rho) == 8 * 16
    assert not parsat.read_case(tmp_path / "case.toml", day1="day1.png:red").simulation().gather().any()


def test_the_limits_are_those_in_force():
    limits = contents.MAX_VALUES, contents.MAX_TEXT_BYTES / 1e6, contents.MAX_BYTES / 1e6
    assert "{:,} values, in {:g} MB of text or {:g} MB".format(*limits) in read(PAGE)
