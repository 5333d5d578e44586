"""Movies of a run, as GIF or MP4."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from importlib import import_module
from itertools import chain
from pathlib import Path
from typing import Any

from PIL import Image
from tqdm import tqdm

from parsat.errors import InputError, ParsatError
from parsat.plot.figures import StateFigure
from parsat.plot.pictures import Picture
from parsat.plot.sections import RunLike, Snapshot, open_run, spread_frames
from parsat.plot.style import file_format, render, styled, with_palette
from parsat.runtime.launcher import in_notebook
from parsat.storage.paths import expanded, replacing


@styled()
def movie(
    run: RunLike,
    output: str | os.PathLike | None = None,
    *,
    fps: float = 10,
    frames: int = 200,
    through: Sequence[float] | None = None,
    zoom: bool = False,
    rescale: bool = False,
) -> Path:
    """Write a GIF or MP4 of a run to `output`, by default movie.gif in the run's folder, and return the file.

    It shows at most `frames` evenly spread frames, `fps` a second, all on one scale unless `rescale` gives each its
    own. A 3D run is sliced through the point `through`, by default the middle of its box. `zoom` shows only the
    part of the box that ever holds mass.
    """
    if not 0.1 <= fps <= 50:  # Browsers slow down a GIF that is any faster.
        raise InputError(f"fps is {fps:g}, but must be from 0.1 to 50.")
    if frames < 2:
        raise InputError(f"frames is {frames}, but a movie needs at least 2.")
    run = open_run(run)
    if isinstance(run, Snapshot):
        raise InputError('A movie needs stored frames. Run with output="results" and every=..., then give that folder.')
    path = Path(run.folder) if output is None else expanded(output)
    path = path / "movie.gif" if path.is_dir() else path
    write = {"gif": _write_gif, "mp4": _write_mp4}[file_format(path, ("gif", "mp4"))]
    state, indices = StateFigure(run, through), spread_frames(run, frames)
    if zoom:
        state.zoom(indices)
    with replacing(path) as partial:
        write(_images(state, indices, rescale), partial, fps)
    return Picture(path)


def _images(state: StateFigure, indices: list[int], rescale: bool) -> Iterator[Image.Image]:
    peaks, outlines = state.survey(indices)
    state.add_key(outlines)
    state.figure.set_dpi(min(max(1280 // state.figure.get_figwidth(), 100), 160))  # About a slide's width, at most.
    place: dict[str, Any] = {"file": sys.stdout} if in_notebook() else {"disable": None}
    for index in tqdm(indices, unit="frame", leave=False, **place):
        state.show(index, None if rescale else peaks)
        yield render(state.figure)
        state.figure.set_layout_engine("none")  # Laid out once, so that the panels keep still.


def _write_gif(images: Iterator[Image.Image], path: Path, fps: float) -> None:
    reduced = map(with_palette, images)
    next(reduced).save(path, save_all=True, append_images=reduced, duration=round(1000 / fps), loop=0)


def _find_ffmpeg() -> str:
    try:
        return shutil.which("ffmpeg") or import_module("imageio_ffmpeg").get_ffmpeg_exe()
    except (ImportError, RuntimeError):
        raise ParsatError(
            "An MP4 needs ffmpeg, which is not on PATH. Run `pip install imageio-ffmpeg`, or write a .gif."
        ) from None


def _write_mp4(images: Iterator[Image.Image], path: Path, fps: float) -> None:
    program = _find_ffmpeg()
    first = next(images)
    source = ["-f", "rawvideo", "-pix_fmt", "rgb24", "-s", f"{first.width}x{first.height}", "-r", str(fps), "-i", "-"]
    # Most players need this pixel format, and it needs even sides.
    target = ["-vf", "pad=ceil(iw/2)*2:ceil(ih/2)*2:color=white", "-pix_fmt", "yuv420p", f"file:{path}"]
    with tempfile.TemporaryFile() as log:
        command = [program, "-loglevel", "error", *source, *target]
        with suppress(BrokenPipeError), subprocess.Popen(command, stdin=subprocess.PIPE, stderr=log) as ffmpeg:
            assert ffmpeg.stdin is not None
            for image in chain([first], images):
                ffmpeg.stdin.write(image.tobytes())
        if ffmpeg.wait() != 0:
            log.seek(0)
            reason = log.read().decode(errors="replace").strip()
            raise ParsatError(f"ffmpeg could not write the movie: {reason}\nWrite a .gif, which does not need it.")
