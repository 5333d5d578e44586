"""The phase diagram of a sweep: each measure of its last states, over the values that were varied."""

import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from parsat.errors import InputError
from parsat.formula.reading import parse_number
from parsat.plot.charts import Chart, draw_chart
from parsat.plot.style import CHARACTERS_PER_INCH, new_figure, plain, save, shortened, styled, symbol

_PANEL = (4.2, 3.2)  # Inches.
_MOST_LABELS = 12  # Along an axis.
_MOST_COUNTED = 12  # Whole numbers that each get a colour of their own.


@styled()
def phases(path: Path, varied: Mapping[str, Sequence[str]], measured: Mapping[str, Sequence[float]]) -> Path:
    """Draw a panel for each measure, which has a number or NaN for each combination, the last changing fastest.

    One varied name gives a curve. More give colours, with the first across and the others up.
    """
    (first, across), *others = varied.items()
    up = [", ".join(values) for values in itertools.product(*(values for _, values in others))]
    figure, axes = new_figure(len(measured), None, _PANEL)
    for ax, (name, values) in zip(axes, measured.items(), strict=True):
        table = np.reshape(values, (len(across), len(up)))
        if others:
            _colour(ax, table.T, symbol(name))
            _label(ax.yaxis, up)
            _label(ax.xaxis, across)
            ax.set(xlabel=plain(symbol(first)), ylabel=plain(", ".join(symbol(other) for other, _ in others)))
        else:
            _curve(ax, across, table[:, 0], symbol(first), symbol(name))
    return save(figure, path)


def _curve(ax: Axes, texts: Sequence[str], values: np.ndarray, x: str, y: str) -> None:
    try:
        places, are_numbers = np.array([parse_number(text, x) for text in texts]), True
    except InputError:
        places, are_numbers = np.arange(len(texts)), False
    order = places.argsort()
    draw_chart(ax, Chart({"": (places[order], values[order])}, x=x, y=y, markers=True))
    if not are_numbers:
        _label(ax.xaxis, texts)


def _colour(ax: Axes, table: np.ndarray, title: str) -> None:
    known, colours = table[np.isfinite(table)], matplotlib.colormaps["viridis"]
    scale: dict[str, Any] = {"cmap": colours}
    is_count = known.size > 0 and (known % 1 == 0).all() and np.ptp(known) < _MOST_COUNTED
    if is_count:
        scale = {
            "cmap": colours.resampled(int(np.ptp(known)) + 1),
            "vmin": known.min() - 0.5,
            "vmax": known.max() + 0.5,
        }
    image = ax.imshow(table, origin="lower", aspect="auto", interpolation="nearest", **scale)
    ticks = MaxNLocator(integer=True, min_n_ticks=1) if is_count else None
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.045, 1)), ticks=ticks)
    ax.set_title(plain(title))


def _label(axis: Any, texts: Sequence[str]) -> None:
    stride = math.ceil(len(texts) / _MOST_LABELS)
    labels = [shortened(text) for text in texts[::stride]]
    crowded = (max(map(len, labels)) + 1) * len(labels) > (_PANEL[0] - 1.5) * CHARACTERS_PER_INCH
    slant = {"rotation": 45, "ha": "right"} if crowded and axis.axis_name == "x" else {}
    axis.set_ticks(range(0, len(texts), stride), labels, **slant)
