"""What all pictures share: colours, type, layout, and how they reach the disk."""

import math
import os
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from parsat.errors import InputError
from parsat.plot.pictures import Picture
from parsat.storage.paths import expanded, replacing

FORMATS = ("png", "pdf", "svg")
CHARACTERS_PER_INCH = 14  # Of ordinary words, in titles and legends.

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness; the first four do so best.
_PALETTE = ("#0072B2", "#E69F00", "#009E73", "#56B4E9", "#D55E00", "#CC79A7", "#F0E442")
_SETTINGS: dict[str, Any] = {
    "figure.dpi": 200,
    "savefig.dpi": 300,
    "font.size": 9,
    "axes.titlesize": 10,
    "figure.titlesize": 10,
    "axes.linewidth": 0.6,
    "axes.formatter.limits": (-3, 4),
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "pdf.fonttype": 42,  # Journals refuse Matplotlib's default, Type 3.
}


@contextmanager
def styled() -> Iterator[None]:
    """Draw in parsat's style, whatever the user's matplotlibrc says, and restore the user's afterwards."""
    with matplotlib.style.context(["default", _SETTINGS]):
        yield


def colours(count: int, ordered: bool = False) -> np.ndarray:
    """Return `count` distinct colours as rows of red, green and blue; from light to dark if they are `ordered`."""
    if count <= len(_PALETTE) and not ordered:
        return np.array([to_rgb(colour) for colour in _PALETTE[:count]])
    return matplotlib.colormaps["viridis"](np.linspace(0.88, 0.05, count))[:, :3]


def plain(text: str) -> str:
    """Return `text` in the form that Matplotlib shows as written, never as mathematics."""
    return text.replace("$", r"\$")


def shortened(text: str) -> str:
    """Return a value as `plain` does, cut to the length of a label."""
    return plain(text if len(text) <= 28 else f"{text[:27]}…")


def symbol(name: str) -> str:
    """Return a species' name as a paper would print it, with a Greek letter in place of its spelling."""
    head, underscore, tail = name.partition("_")
    if not (head.islower() or head.istitle()):
        return name
    try:
        case = "SMALL" if head.islower() else "CAPITAL"
        letter = unicodedata.lookup(f"GREEK {case} LETTER {head.upper().replace('LAMBDA', 'LAMDA')}")
    except KeyError:
        return name
    return letter + underscore + tail if "\u0391" <= letter <= "\u03c9" else name


def add_legend(owner: Axes | Figure, entries: Sequence[tuple[Artist, str]], **placing: Any) -> None:
    """Add a legend with every label, even one with a leading underscore, which Matplotlib would drop."""
    legend = owner.legend([artist for artist, _ in entries], ["entry"] * len(entries), **placing)
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set_text(plain(label))


class _RoomyTicks(MaxNLocator):
    """At most `most` round intervals, and fewer where the axis turns out too short for their labels."""

    def __init__(self, most: int) -> None:
        super().__init__(most, steps=[1, 2, 5, 10], min_n_ticks=1)
        self._most = most

    def __call__(self) -> Sequence[float]:
        axis: Any = self.axis
        self.set_params(nbins=min(self._most, max(1, axis.get_tick_space())))
        return super().__call__()


def space_ticks(ax: Axes, most: int) -> None:
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(_RoomyTicks(most))


def wrapped(title: str, inches: float) -> str:
    """Return a title as `plain` does, in lines that fit a panel."""
    width = int(inches * CHARACTERS_PER_INCH)
    return plain("\n".join(textwrap.fill(line, width, break_long_words=False) for line in title.split("\n")))


def new_figure(count: int, columns: int | None, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    """Return a figure of `count` panels of `size` inches each, by default in even rows of at most four."""
    if count == 0:
        raise InputError("There is nothing to draw. Give at least one panel.")
    if columns is None:
        columns = math.ceil(count / math.ceil(count / 4))
    if columns < 1:
        raise InputError(f"columns is {columns}, but must be at least 1.")
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows + 0.3), layout="compressed")
    cells = figure.add_gridspec(rows, columns)
    return figure, [figure.add_subplot(cells[divmod(k, columns)]) for k in range(count)]


def render(figure: Figure) -> Image.Image:
    """Return the figure's pixels."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def with_palette(image: Image.Image) -> Image.Image:
    """Reduce an image to 256 colours, which makes its file about three times smaller."""
    return image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)  # The others blotch mixtures.


def file_format(path: Path, formats: Sequence[str]) -> str:
    """Return the format that the suffix of `path` asks for."""
    suffix = path.suffix.lower().lstrip(".")
    if suffix not in formats:
        raise InputError(f'Cannot write "{path}": the name must end in .{" or .".join(formats)}.')
    return suffix


def save(figure: Figure, path: str | os.PathLike, few_colours: bool = False) -> Path:
    """Write the figure, without its empty margins, in the format that the suffix names."""
    path = expanded(path)
    suffix = file_format(path, FORMATS)
    with replacing(path) as partial:
        if suffix == "png":
            image = render(figure)
            image = image.crop(_inked_box(image))
            (with_palette(image) if few_colours else image).save(partial, dpi=(figure.dpi, figure.dpi))
        else:
            figure.savefig(partial, bbox_inches="tight")
    return Picture(path)


def _inked_box(image: Image.Image, margin: int = 8) -> tuple[int, int, int, int]:
    """Return the left, top, right and bottom of what is drawn, with a margin."""
    left, top, right, bottom = image.convert("L").point(lambda level: 255 - level).getbbox() or (0, 0, *image.size)
    return (
        max(left - margin, 0),
        max(top - margin, 0),
        min(right + margin, image.width),
        min(bottom + margin, image.height),
    )
