"""A simulation's start beside the data that it came from, in which a mirrored or transposed file shows."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from parsat.plot.sections import Section, Snapshot, cuts, drawn_once, read_section
from parsat.plot.style import new_figure, plain, save, styled
from parsat.plot.views import FieldView, Key, Plane, Profiles, add_key, field_scale, panel_size

_EDGE = "#D55E00"
_MARKS = ("o", "s", "^", "D", "v")
_MOST_MARKS = 2000  # More would hide what lies beneath.


@styled()
def inputs(path: str | os.PathLike, simulation: Any, data: Mapping[str, Any]) -> Path:
    """Draw each species and field, then each of the `data` as it lies on the whole box. Collective.

    The mask's edge and any positions are marked on every panel. A 3D box is sliced through its middle.
    """
    run = Snapshot(simulation)
    return drawn_once([run], lambda: _draw(path, run, data))


def _draw(path: str | os.PathLike, run: Snapshot, data: Mapping[str, Any]) -> Path:
    sections = [read_section(run, 0, cut) for cut in cuts(run)]
    is_line = len(run.bounds) == 1
    states: list[int | str] = [*range(1 if is_line else len(run.species)), *sections[0].fields]
    count = len(states) + len(data)
    figure, axes = new_figure(count * len(sections), count if len(sections) > 1 else None, panel_size(sections[0]))
    keys = []
    for row, (cut, section) in enumerate(zip(cuts(run), sections, strict=True)):
        panels, titles = axes[row * count : (row + 1) * count], []
        for ax, state in zip(panels, states, strict=False):
            view: FieldView | Profiles | Plane
            if isinstance(state, str):
                view = FieldView(ax, section, state)
            else:
                view = Profiles(ax, section) if is_line else Plane(ax, section, state)
            view.show(section, section.peaks)
            keys.append(view.key)
            titles.append(
                "initial " + (state if isinstance(state, str) else "state" if is_line else section.species[state])
            )
        box = tuple(
            slice(cut.get(name, 0), cut.get(name, n - 1) + 1)
            for name, n in zip(reversed(run.bounds), run.shape, strict=True)
        )
        shape = [n for name, n in zip(reversed(run.bounds), run.shape, strict=True) if name not in cut]
        for ax, fitted in zip(panels[len(states) :], data.values(), strict=True):
            values = np.broadcast_to(fitted.read(box, least=0.5), [part.stop - part.start for part in box])
            _show(ax, section, values.reshape(shape))
        for ax, title in zip(panels, [*titles, *data], strict=True):
            ax.set_title(plain("\n".join(filter(None, (title, section.place)))), fontsize=8)
            keys.append(_mark_mask(ax, section) + _mark_positions(ax, section, list(run.bounds)[::-1], data))
    add_key(figure, keys)
    return save(figure, path)


def _show(ax: Axes, section: Section, values: np.ndarray) -> None:
    ends = [end for ends in section.axes.values() for end in ends]
    if values.ndim == 1:
        ax.stairs(values, np.linspace(ends[0], ends[1], len(values) + 1), baseline=None, color="0.25")
    else:
        scale = field_scale(np.nanmax(values, initial=0), np.nanmax(-values, initial=0))
        aspect = ax.figure.axes[0].get_aspect()
        image = ax.imshow(values, origin="lower", extent=(ends[0], ends[1], ends[2], ends[3]), aspect=aspect)
        image.set(**scale)
        ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.045, 1)))
    for label, (name, limits) in zip("xy", section.axes.items(), strict=False):
        ax.set(**{f"{label}label": name, f"{label}lim": limits})
    ax.locator_params(nbins=5, steps=[1, 2, 5, 10])


def _mark_mask(ax: Axes, section: Section) -> Key:
    outside = np.isnan(section.total)
    if not outside.any():
        return []
    edges = [
        np.linspace(*ends, count + 1) for ends, count in zip(section.axes.values(), outside.shape[::-1], strict=True)
    ]
    if outside.ndim == 1:
        ax.vlines(
            edges[0][1:-1][np.diff(outside)], 0, 1, transform=ax.get_xaxis_transform(), colors=_EDGE, linewidths=1
        )
    else:
        (x, y), (row, column) = edges, np.nonzero(np.diff(outside, axis=1))
        ax.vlines(x[column + 1], y[row], y[row + 1], colors=_EDGE, linewidths=1)
        row, column = np.nonzero(np.diff(outside, axis=0))
        ax.hlines(y[row + 1], x[column], x[column + 1], colors=_EDGE, linewidths=1)
    return [(Line2D([], [], color=_EDGE, linewidth=1), "edge of the mask")]


def _mark_positions(ax: Axes, section: Section, order: Sequence[str], data: Mapping[str, Any]) -> Key:
    """Mark lists of positions, whose axes are in this `order`. In 3D all are shown, at any depth."""
    key: Key = []
    for title, fitted in data.items():
        if hasattr(fitted, "points"):
            points = fitted.points[
                [order.index(name) for name in section.axes], :: 1 + fitted.points.shape[1] // _MOST_MARKS
            ]
            style: dict[str, Any] = {"ls": "", "marker": _MARKS[len(key) % len(_MARKS)], "ms": 2.5, "mew": 0.4}
            (marks,) = ax.plot(points[0], points[1] if len(points) > 1 else 0 * points[0], mfc="w", mec="k", **style)
            key.append((marks, f"positions in {title.splitlines()[-1]}"))
    return key
