"""The final states of a sweep on one sheet. They share one pair of axes, since a hundred pairs take seconds to draw."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from parsat.plot.sections import Section, cuts, nearest_frame, open_run, read_section
from parsat.plot.style import add_legend, colours, plain, save, shortened, styled, symbol
from parsat.plot.views import VACUUM, blend, scale_end

_SAMPLES = {1: 512, 2: 192}  # Along a side of a tile: about its pixels.
_TILE, _SHEET = 1.3, 11.0  # Inches: the side of a tile, unless the sheet's would then be longer than this.
_SMALLEST = 0.55  # Inches. A tile that is any smaller cannot hold its labels, so the sheet grows instead.
_MOST_TILES = 2500
_GAP = 0.1  # Of a tile's width.


class Tile(NamedTuple):
    folder: Path | None
    note: str  # Such as "failed".


@styled()
def sheet(path: Path, varied: Mapping[str, Sequence[str]], tiles: Sequence[Tile]) -> Path:
    """Draw a tile for each combination of the values, in which the last changes fastest, and return the file.

    The first name runs across and the others up. A single one fills rows, as text does.
    """
    (first, across), *others = varied.items()
    places, captions = _lay_out(len(across), len(tiles))
    shown = list(zip(places, tiles, strict=True))[:_MOST_TILES]
    sections = {place: _last_state(tile.folder) for place, tile in shown if tile.folder}
    columns, rows = (1 + max(place[axis] for place, _ in shown) for axis in (0, 1))
    side = max(_SMALLEST, min(_TILE, _SHEET / max(columns, rows)))
    height = _height(next(iter(sections.values()), None))
    pitch = np.array([1 + _GAP, height + _GAP + captions * 0.16 / side])

    figure = Figure(figsize=(side * columns * pitch[0] + 4, side * rows * pitch[1] + 2.5), dpi=130)
    width, tall = figure.get_size_inches()
    ax = figure.add_axes((3 / width, 1.5 / tall, 1 - 4 / width, 1 - 2.5 / tall))
    scale = _draw(ax, {tuple(pitch * place): section for place, section in sections.items()}, height)
    for (place, tile), value in zip(shown, itertools.cycle(across)):
        x, y = pitch * place
        if tile.note:
            box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
            ax.text(x + 0.5, y + height / 2, tile.note, color="#D55E00", ha="center", va="center", size=7, bbox=box)
        if captions:
            ax.text(x + 0.5, y + height, shortened(f"{symbol(first)} = {value}"), ha="center", va="bottom", size=7)

    ax.set(xlim=(-_GAP / 2, columns * pitch[0]), ylim=(-_GAP / 2, rows * pitch[1]), frame_on=False, aspect="auto")
    ax.set(xticks=[], yticks=[])
    if not captions:
        up = [", ".join(values) for values in itertools.product(*(values for _, values in others))]
        slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if max(map(len, across)) > 14 * side else {}
        ax.set_xticks(pitch[0] * np.arange(columns) + 0.5, map(shortened, across[:columns]), **slant)
        ax.set_yticks(pitch[1] * np.arange(rows) + height / 2, map(shortened, up[:rows]))
        ax.set(xlabel=plain(symbol(first)), ylabel=plain(", ".join(symbol(name) for name, _ in others)))
        ax.tick_params(length=0)
    part = f", of the first {len(shown):,} runs" * (len(shown) < len(tiles))
    ax.set_title(f"Last states{part}{scale}", loc="left", y=1 + 0.25 / (tall - 2.5))
    if species := next((section.species for section in sections.values()), ()):
        key = [(Patch(color=colour), name) for colour, name in zip(colours(len(species)), species, strict=True)]
        add_legend(ax, key, loc="lower left", bbox_to_anchor=(0, 1), ncols=len(key), borderaxespad=0)
    return save(figure, path)


def _lay_out(across: int, count: int) -> tuple[list[tuple[int, int]], bool]:
    """Return each tile's column and row, and whether each needs a caption of its own."""
    if count > across:
        return [divmod(index, count // across) for index in range(count)], False
    columns = count if count <= 6 else math.ceil(math.sqrt(min(count, _MOST_TILES)))
    top = (min(count, _MOST_TILES) - 1) // columns
    return [(index % columns, top - index // columns) for index in range(count)], True


def _last_state(folder: Path) -> Section:
    run = open_run(folder)
    section = read_section(run, nearest_frame(run, None), cuts(run)[0])
    thinned = (slice(None, None, math.ceil(size / _SAMPLES[len(section.axes)])) for size in section.density.shape[1:])
    return replace(section, density=section.density[(slice(None), *thinned)].copy(), fields={})


def _height(section: Section | None) -> float:
    """Return the height of a tile of width 1."""
    if section is None or len(section.axes) == 1:
        return 0.7
    width, height = (high - low for low, high in section.axes.values())
    return min(max(height / width, 0.25), 2)


def _draw(ax: Axes, sections: Mapping[tuple[float, float], Section], height: float) -> str:
    """Draw each section from its lower left corner, and return the words that give the scale."""
    if not sections:
        return ""
    tops = np.array([scale_end(section.peaks[-1], section.bound) for section in sections.values()])
    alike = tops.max() <= 4 * tops.min()  # Otherwise one scale would hide the fainter states.
    boxes, curves, hues = [], [], []
    for ((x, y), section), top in zip(sections.items(), np.where(alike, tops.max(), tops), strict=True):
        if len(section.axes) == 2:
            ax.imshow(blend(section.density, top), origin="lower", extent=(x, x + 1, y, y + height))
        else:
            boxes.append([(x, y), (x + 1, y), (x + 1, y + height), (x, y + height)])
            xs = x + (np.arange(section.total.size) + 0.5) / section.total.size
            curves += [np.column_stack([xs, y + height * (0.03 + 0.94 * row / top)]) for row in section.density]
            hues += list(colours(len(section.species)))
        if not alike:
            ax.text(x + 0.02, y + height - 0.02, f"{top:.3g}", va="top", size=6)
    ax.add_collection(PolyCollection(boxes, facecolors=[VACUUM]))
    ax.add_collection(LineCollection(curves, colors=hues, linewidths=1))
    return f", from 0 to {tops.max():.3g}" if alike else ", each from 0 to the number in its corner"
