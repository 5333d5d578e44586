"""Movies, read back with other decoders, show the run's frames in order."""

import sys

import imageio_ffmpeg
import numpy as np
import pytest
from PIL import Image, ImageSequence
from support.runs import write_run

from parsat import InputError, ParsatError
from parsat.plot import movie


@pytest.fixture
def fading(tmp_path):
    """A flat state whose density falls."""
    density = np.linspace(1, 0.2, 5)[:, None, None] * np.ones((4, 4))
    return write_run(tmp_path / "-a run", range(5), {"rho": density}, {"x": (0, 1), "y": (0, 1)})


def brightness(images):
    return [image.convert("L").getpixel((image.width // 2, image.height // 2)) for image in images]


def test_a_gif_keeps_one_scale_unless_asked(fading):
    with Image.open(movie(fading, frames=3, fps=4)) as gif:
        assert (gif.n_frames, gif.info["duration"], gif.info["loop"]) == (3, 250, 0)
        assert (np.diff(brightness(ImageSequence.Iterator(gif))) > 30).all()
    with Image.open(movie(fading, frames=2, rescale=True)) as gif:
        assert np.ptp(brightness(ImageSequence.Iterator(gif))) <= 2


def test_an_mp4_holds_every_frame(fading):
    stream = imageio_ffmpeg.read_frames(str(movie(fading, fading.folder / "a: b.MP4", fps=5)))
    details = next(stream)
    levels = brightness(Image.frombytes("RGB", details["size"], pixels) for pixels in stream)
    assert (len(levels), details["fps"]) == (5, 5)
    assert (np.diff(levels) > 15).all()


def test_a_missing_or_broken_ffmpeg_is_named_and_leaves_no_file(fading, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setitem(sys.modules, "imageio_ffmpeg", None)
    with pytest.raises(ParsatError, match="pip install imageio-ffmpeg"):
        movie(fading, tmp_path / "out" / "a.mp4")
    (tmp_path / "ffmpeg").write_text("#!/bin/sh\necho Unknown encoder >&2\nexit 1\n")
    (tmp_path / "ffmpeg").chmod(0o755)
    with pytest.raises(ParsatError, match="Unknown encoder"):
        movie(fading, tmp_path / "out" / "a.mp4")
    assert not list((tmp_path / "out").iterdir())


@pytest.mark.parametrize("choices", [{"fps": 0}, {"fps": np.nan}, {"frames": 1}, {"output": "a.avi"}])
def test_bad_choices_are_refused(fading, choices):
    with pytest.raises(InputError, match=r"must|at least"):
        movie(fading, **choices)
