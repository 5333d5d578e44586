"""Labelled curves, in one panel or several."""

import os
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from itertools import cycle
from pathlib import Path

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from parsat.errors import InputError
from parsat.plot.style import add_legend, colours, new_figure, plain, save, styled

Points = tuple[ArrayLike, ArrayLike]

_SCALES = {"linear": ("linear", "linear"), "semilog": ("linear", "log"), "loglog": ("log", "log")}


@dataclass(frozen=True)
class Chart:
    """One panel of curves, each given as `label: (xs, ys)`.

    `x` and `y` name the axes, `scale` is "linear", "semilog" (in y) or "loglog", and `references` are curves to
    compare with, drawn in broken black lines. A curve whose label is empty stays out of the legend.
    `ordered` colours the curves from light to dark, which suits one quantity at several times.
    """

    curves: Mapping[str, Points]
    _: KW_ONLY
    x: str = ""
    y: str = ""
    title: str = ""
    scale: str = "linear"
    markers: bool = False
    ordered: bool = False
    references: Mapping[str, Points] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.scale not in _SCALES:
            raise InputError(f"scale is {self.scale!r}, but must be one of {', '.join(_SCALES)}.")
        for label, (xs, ys) in (*self.curves.items(), *self.references.items()):
            if np.ndim(xs) != 1 or np.shape(xs) != np.shape(ys):
                raise InputError(
                    f"The curve {label!r} has shapes {np.shape(xs)} and {np.shape(ys)}. Give two lists of one length."
                )


@styled()
def curves(path: str | os.PathLike, *charts: Chart, columns: int | None = None) -> Path:
    """Draw the charts side by side into the PNG, PDF or SVG file `path`, and return it."""
    figure, axes = new_figure(len(charts), columns, (3.7, 2.6))
    for ax, chart in zip(axes, charts, strict=True):
        draw_chart(ax, chart)
    return save(figure, path, few_colours=True)


def draw_chart(ax: Axes, chart: Chart) -> None:
    entries: list[tuple[Artist, str]] = []
    palette = colours(len(chart.curves), chart.ordered)
    for (label, (xs, ys)), colour, marker in zip(chart.curves.items(), palette, cycle("osD^v")):
        (line,) = ax.plot(xs, ys, color=colour, marker=marker if chart.markers or np.size(xs) == 1 else "")
        entries.append((line, label))
    for (label, (xs, ys)), dashes in zip(chart.references.items(), cycle(("--", ":", "-."))):
        entries.append((ax.plot(xs, ys, color="black", linestyle=dashes, linewidth=0.9)[0], label))

    low, high = ax.dataLim.intervaly
    x_scale, y_scale = _SCALES[chart.scale]
    if y_scale == "log" and high > 0:
        ax.set_yscale("log", nonpositive="mask")
    if x_scale == "log":
        ax.set_xscale("log", nonpositive="mask")
    # Zooming in on round-off would make a conserved quantity seem to drift.
    if 0 <= high - low < 1e-9 * abs(high):
        ax.set_ylim(high - abs(high) / 2, high + abs(high) / 2)
    ax.set(xlabel=plain(chart.x), ylabel=plain(chart.y), title=plain(chart.title))
    ax.grid(color="0.92", linewidth=0.6)
    if labelled := [entry for entry in entries if entry[1]]:
        add_legend(ax, labelled, loc="best", ncols=1 + (len(labelled) - 1) // 7)
