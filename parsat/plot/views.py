"""The panels that show a section. Each is set up once, and can then show any frame of the run."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

from parsat.plot.sections import Section
from parsat.plot.style import CHARACTERS_PER_INCH, add_legend, colours, plain, space_ticks

SATURATED = 0.99  # The share of the bound from which a cell counts as full; many flows only tend to the bound.
VACUUM = np.full(3, 0.94)  # Not white, which is left for cells outside the domain.

Key = list[tuple[Artist, str]]


def ramp(colour: np.ndarray) -> Colormap:
    """Return a scale from vacuum through `colour` to a dark shade of it, which also reads in greyscale."""
    return LinearSegmentedColormap.from_list(
        "density", [(0, tuple(VACUUM)), (0.6, tuple(colour)), (1, tuple(0.4 * colour))]
    )


def scale_end(peak: float, bound: float) -> float:
    """Return where a scale ends: at the bound, so that panels can be compared, unless that would flatten the data."""
    return max(bound, peak) if bound < 2 * peak else peak or 1


def blend(density: np.ndarray, peak: float) -> np.ndarray:
    """Return RGBA pixels whose hue gives the mixture of species, and whose strength gives the total over `peak`."""
    inside = np.isfinite(density[0])
    shares = np.where(inside, density, 0) / peak
    shares /= np.maximum(shares.sum(axis=0), 1)
    mixture = VACUUM + np.tensordot(shares, colours(len(density)) - VACUUM, axes=(0, 0))
    return np.dstack([mixture.clip(0, 1), inside])


def outline_saturated(ax: Axes, x: np.ndarray, y: np.ndarray, total: np.ndarray, bound: float) -> list[Artist]:
    """Draw the edge of the saturated region, and return what was drawn."""
    lines = _contour(ax, x, y, total, SATURATED * bound, "black")
    for line in lines:
        line.set_path_effects([withStroke(linewidth=1.6, foreground="white")])
    return lines


def _has_edge(values: np.ndarray, level: float) -> bool:
    return values.ndim == 2 and min(values.shape) > 1 and bool((values >= level).any() and (values < level).any())


def _contour(ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, level: float, colour: str) -> list[Artist]:
    if not _has_edge(values, level):
        return []
    before = set(ax.collections)  # What a contour is made of differs between releases of Matplotlib.
    ax.contour(x, y, values, [level], colors=colour, linewidths=0.8)
    return [artist for artist in ax.collections if artist not in before]


def saturated_key(total: np.ndarray, bound: float) -> Key:
    """Return the legend entry of the outline, if this total density gets one."""
    label = f"saturated, σ ≥ {SATURATED * bound:.3g}"
    return [(Line2D([], [], color="black", linewidth=0.8), label)] if _has_edge(total, SATURATED * bound) else []


def add_key(figure: Figure, keys: Sequence[Key]) -> None:
    """Put one legend for all panels below them."""
    entries = list({label: (artist, label) for key in keys for artist, label in key}.values())
    if entries:
        widest = max(len(label) for _, label in entries) + 7  # With its sample and the gap, in characters.
        columns = max(1, int(figure.get_figwidth() * CHARACTERS_PER_INCH / widest))
        add_legend(figure, entries, loc="outside lower center", ncols=columns, columnspacing=1.4, handlelength=1.6)


def panel_size(section: Section) -> tuple[float, float]:
    """Return the inches that a panel for this section needs."""
    if len(section.axes) == 1:
        return 3.7, 2.5
    ratio = _height_over_width(section)
    ratio = ratio if _to_scale(section) else 0.75
    return 2.3 / math.sqrt(ratio) + 1.0, 2.3 * math.sqrt(ratio) + 0.7


def _height_over_width(section: Section) -> float:
    width, height = (high - low for low, high in section.axes.values())
    return height / width


def _to_scale(section: Section) -> bool:
    """Whether both axes get one scale; a very thin domain would shrink to a line."""
    return 1 / 8 <= _height_over_width(section) <= 8


class Profiles:
    """Every species along a line, with their total and the bound."""

    def __init__(self, ax: Axes, section: Section) -> None:
        self.ax = ax
        self.lines = [ax.plot([], [], color=colour)[0] for colour in colours(len(section.species))]
        self.key: Key = list(zip(self.lines, section.species, strict=True))
        if len(section.species) > 1:
            self.lines += ax.plot([], [], color="black", linewidth=0.8)
            self.key.append((self.lines[-1], "total σ"))
        if math.isfinite(section.bound):
            self.key.append((ax.axhline(section.bound, color="0.5", linestyle="--", linewidth=0.8, zorder=1), "bound"))
        ((name, ends),) = section.axes.items()
        ax.set(xlabel=name, ylabel="density", xlim=ends)
        space_ticks(ax, 6)

    def show(self, section: Section, peaks: np.ndarray) -> None:
        for line, values in zip(self.lines, (*section.density, section.total), strict=False):
            line.set_data(section.centres()[0], values)
        top = scale_end(peaks[-1], section.bound)
        self.ax.set_ylim(-0.03 * top, 1.06 * top)


def _blank_plane(ax: Axes, section: Section) -> AxesImage:
    (across, (left, right)), (up, (bottom, top)) = section.axes.items()
    aspect: Literal["equal", "auto"] = "equal" if _to_scale(section) else "auto"
    image = ax.imshow(np.zeros((1, 1)), origin="lower", extent=(left, right, bottom, top), aspect=aspect)
    x, y = section.centres()
    _contour(ax, x, y, np.isnan(section.total).astype(float), 0.5, "0.45")
    ax.set(xlabel=across, ylabel=up, xlim=(left, right), ylim=(bottom, top))
    space_ticks(ax, 5)
    return image


class Plane:
    """One species on a plane, with a colour bar; or, when `species` is None, all of them in one composite."""

    def __init__(self, ax: Axes, section: Section, species: int | None = None) -> None:
        self.ax = ax
        self.species = 0 if len(section.species) == 1 else species
        self.outlined = species is None
        self.outline: list[Artist] = []
        self.key = Key()
        palette = colours(len(section.species))
        self.image = _blank_plane(ax, section)
        self.image.set_cmap(ramp(palette[self.species or 0]))
        if self.species is None:
            self.key = [(Patch(color=colour), name) for colour, name in zip(palette, section.species, strict=True)]
            below_label = (ax.transAxes, ax.xaxis.label)
            self.note = ax.annotate("", (1, 0), (0, -1), below_label, "offset points", ha="right", va="top", fontsize=7)
        else:
            bar = ax.inset_axes((1.03, 0, 0.045, 1))
            ax.figure.colorbar(self.image, cax=bar, label=plain(section.species[0]) if self.outlined else "")

    def show(self, section: Section, peaks: np.ndarray) -> None:
        if self.species is None:
            pixels = blend(section.density, scale_end(peaks[-1], section.bound))
            self.image.set_data((255 * pixels).round().astype(np.uint8))
            self.note.set_text(f"max σ = {section.peaks[-1]:.3g}")
        else:
            self.image.set_data(section.density[self.species])
            self.image.set_clim(0, scale_end(peaks[self.species], section.bound))
        if self.outlined:
            for line in self.outline:
                line.remove()
            x, y = section.centres()
            self.outline = outline_saturated(self.ax, x, y, section.total, section.bound)


def field_scale(top: float, depth: float) -> dict[str, Any]:
    """Return the colours and the limits for a field from -depth to top. One of both signs is centred on 0."""
    if min(top, depth) > 0.01 * max(top, depth):
        return {"cmap": "RdBu_r", "clim": (-max(top, depth), max(top, depth))}
    return {"cmap": "viridis", "clim": (-depth, top if top or depth else 1)}


class FieldView:
    """One field, along a line or on a plane."""

    def __init__(self, ax: Axes, section: Section, name: str) -> None:
        self.ax, self.name, self.key = ax, name, Key()
        self.image = _blank_plane(ax, section) if len(section.axes) == 2 else None
        if self.image:
            ax.figure.colorbar(self.image, cax=ax.inset_axes((1.03, 0, 0.045, 1)))
        else:
            (self.line,) = ax.plot([], [], color="0.25")
            ((axis, ends),) = section.axes.items()
            ax.set(xlabel=axis, xlim=ends)
            space_ticks(ax, 6)

    def show(self, section: Section, peaks: np.ndarray) -> None:
        first = len(section.species) + 2 * list(section.fields).index(self.name)
        top, depth = peaks[first : first + 2]
        if self.image:
            self.image.set(data=section.fields[self.name], **field_scale(top, depth))
        else:
            self.line.set_data(section.centres()[0], section.fields[self.name])
            margin = 0.05 * (top + depth or 1)
            self.ax.set_ylim(-depth - margin, top + margin)


def overview(ax: Axes, section: Section) -> Profiles | Plane:
    """Return the one panel that shows all species of a section."""
    return Profiles(ax, section) if len(section.axes) == 1 else Plane(ax, section)
