"""The bifurcation diagram of some stored branches, with a few of their states beside it."""

import csv
import itertools
import math
import string
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from parsat.plot.sections import cuts, open_run, read_section
from parsat.plot.style import colours, plain, save, styled, symbol, wrapped
from parsat.plot.views import Key, add_key, overview, saturated_key
from parsat.storage.layout import BRANCH

_MARKERS = {"fold": ("o", "fold"), "branch": ("s", "branch point"), "hopf": ("^", "Hopf point")}
_MOST_STATES = 6
_CLOSE = 0.04  # Of an axis: about the size of a letter.


class Curve(NamedTuple):
    folder: Path
    parameter: str
    values: np.ndarray
    peaks: np.ndarray
    unstable: np.ndarray
    kinds: np.ndarray

    @classmethod
    def read(cls, folder: Path) -> "Curve":
        with (folder / BRANCH).open(encoding="utf-8", newline="") as file:
            header, *rows = csv.reader(file)
        _, values, unstable, kinds, _, _, peaks, *_ = np.array(rows).T
        return cls(folder, header[1], values.astype(float), peaks.astype(float), unstable.astype(int), kinds)


@styled()
def diagram(path: Path, title: str, folders: Sequence[Path]) -> Path:
    """Draw each branch's largest total density against the parameter, dashed where it is unstable."""
    curves = [Curve.read(folder) for folder in folders]
    shown, name = _chosen(curves), symbol(curves[0].parameter)
    figure = Figure(figsize=(5 + 2.3 * math.ceil(len(shown) / 2), 4.2), layout="constrained")
    cells = figure.add_gridspec(2, 1 + math.ceil(len(shown) / 2), width_ratios=[2.5] + [1] * math.ceil(len(shown) / 2))
    ax = figure.add_subplot(cells[:, 0])
    ax.set(title=plain(title), xlabel=plain(name), ylabel="largest total density")
    ax.grid(color="0.92", linewidth=0.6)
    keys = [_draw(ax, curve, colour) for curve, colour in zip(curves, colours(len(curves)), strict=True)]
    top = max(curve.peaks.max() for curve in curves)
    if np.ptp(np.concatenate([curve.peaks for curve in curves])) < 1e-6 * top:  # Or round-off would fill the picture.
        ax.set_ylim(0, 2 * top)

    runs = {curve.folder: open_run(curve.folder) for curve in curves}
    sections = [read_section(runs[c.folder], index, cuts(runs[c.folder])[0]) for c, index in shown]
    peaks = np.max([section.peaks for section in sections], axis=0)
    places = {}
    for number, ((curve, index), section) in enumerate(zip(shown, sections, strict=True)):
        letter, place = string.ascii_uppercase[number], (curve.values[index], curve.peaks[index])
        ax.plot(*place, ".", color="black")
        places[letter] = place
        panel = figure.add_subplot(cells[number % 2, 1 + number // 2])
        view = overview(panel, section)
        view.show(section, peaks)
        verdict = ", unstable" * bool(curve.unstable[index])
        panel.set_title(wrapped(f"{letter}: {name} = {curve.values[index]:.4g}{verdict}", 1.6), size=9)
        keys += [view.key if len(section.species) > 1 else [], saturated_key(section.total, section.bound)]
    ax.margins(y=0.08)
    _letter(ax, places)
    add_key(figure, keys)
    return save(figure, path)


def _letter(ax: Axes, places: dict[str, tuple[float, float]]) -> None:
    """Name the points. Those that are too close to be told apart share a label."""
    reach = _CLOSE * np.ptp([ax.get_xlim(), ax.get_ylim()], axis=1)
    groups: dict[tuple[float, float], list[str]] = {}
    for letter, place in places.items():
        near = (other for other in groups if (np.abs(np.subtract(other, place)) < reach).all())
        groups.setdefault(next(near, place), []).append(letter)
    for place, letters in groups.items():
        ax.annotate(", ".join(letters), place, xytext=(0, 4), textcoords="offset points", ha="center")


def _stretches(curve: Curve) -> list[tuple[bool, int, int]]:
    """Return whether each stretch is unstable, with its first and its last point."""
    growing, found, first = np.maximum(curve.unstable[:-1], curve.unstable[1:]) > 0, [], 0
    for unstable, steps in itertools.groupby(growing):
        found.append((bool(unstable), first, first := first + len(list(steps))))
    return found


def _draw(ax: Axes, curve: Curve, colour: np.ndarray) -> Key:
    key: Key = []
    for unstable, first, last in _stretches(curve):
        style: Any = "--" if unstable else "-"
        ax.plot(curve.values[first : last + 1], curve.peaks[first : last + 1], style, color=colour)
        key.append((Line2D([], [], color="0.3", linestyle=style), "unstable" if unstable else "stable"))
    for kind, (marker, label) in _MARKERS.items():
        if (at := curve.kinds == kind).any():
            (dots,) = ax.plot(
                curve.values[at], curve.peaks[at], marker, color="black", markerfacecolor="white", zorder=3
            )
            key.append((dots, label))
    return key


def _chosen(curves: Sequence[Curve]) -> list[tuple[Curve, int]]:
    """Return the first point, then the branches' ends, then the middles of their stretches."""
    ends = [(number, len(curve.values) - 1) for number, curve in enumerate(curves)]
    middles = [(number, (a + b) // 2) for number, curve in enumerate(curves) for _, a, b in _stretches(curve)]
    others = [place for place in (*ends, *middles) if place[0]]  # The first branch is most often a flat one.
    places = list(dict.fromkeys([(0, 0), *(others or [*ends, *middles])]))[:_MOST_STATES]
    return [(curves[number], index) for number, index in sorted(places)]
