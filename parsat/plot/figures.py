"""The still pictures of a run: its state, its evolution and its diagnostics; and several runs side by side."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from tempfile import mkdtemp
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from parsat.errors import InputError
from parsat.plot.charts import Chart, curves
from parsat.plot.fits import fit_pictures
from parsat.plot.pictures import Pictures
from parsat.plot.sections import (
    RunLike,
    Section,
    Snapshot,
    cuts,
    drawn_once,
    frame_times,
    nearest_frame,
    occupied_window,
    open_run,
    read_section,
    spread_frames,
)
from parsat.plot.style import FORMATS, colours, new_figure, plain, save, space_ticks, styled, symbol, wrapped
from parsat.plot.views import (
    FieldView,
    Key,
    Plane,
    Profiles,
    add_key,
    field_scale,
    outline_saturated,
    overview,
    panel_size,
    ramp,
    saturated_key,
    scale_end,
)
from parsat.storage.paths import expanded, names_a_file
from parsat.storage.reader import Run

if TYPE_CHECKING:
    from parsat.fitting.result import Fit

_MOST_MEASURED = 200  # Frames, each of which is read whole.
_MOST_MARKED = 30  # Points on a curve, beyond which their markers would merge.


@styled()
def plot(
    run: "RunLike | Fit",
    output: str | os.PathLike | None = None,
    *,
    time: float | None = None,
    through: Sequence[float] | None = None,
    zoom: bool = False,
    format: str = "png",  # noqa: A002 (as in Matplotlib)
) -> list[Path]:
    """Draw a run's state, evolution, diagnostics and any measures into the folder `output`, by default the run's own.

    The state is the last frame, or the one nearest to `time`. A 3D run is sliced through the point `through`, by
    default the middle of its box. `zoom` shows only the part of the box that holds the mass. `format` is "png", "pdf"
    or "svg". Returns the files written. An `output` such as "state.pdf" is a file, which gets the state alone.

    Of a simulation this draws the present state, by default into a temporary folder, and is then collective. Of
    the result of `fit` it likewise draws the data over the model, the residuals and the profiles.
    """
    if format not in FORMATS:
        raise InputError(f"format is {format!r}, but must be one of {', '.join(FORMATS)}.")
    if hasattr(run, "interval"):
        return fit_pictures(run, output, format)
    opened = open_run(run)
    return drawn_once([opened], lambda: _pictures(opened, output, time, through, zoom, format))


def _pictures(
    run: Run,
    output: str | os.PathLike | None,
    time: float | None,
    through: Sequence[float] | None,
    zoom: bool,
    suffix: str,
) -> list[Path]:
    index = nearest_frame(run, time)
    state = StateFigure(run, through)
    state.show(index)
    state.add_key(state.survey([index])[1])
    if zoom:
        state.zoom([index])
    is_stored = not isinstance(run, Snapshot)
    folder = expanded(output) if output is not None else run.folder if is_stored else Path(mkdtemp(prefix="parsat-"))
    if output is not None and names_a_file(folder):
        return Pictures([save(state.figure, folder)])
    name = "state" if time is None else f"state-t{frame_times(run)[index]:g}"
    paths = Pictures([save(state.figure, folder / f"{name}.{suffix}")])
    if len(frame_times(run)) > 1:
        evolution = space_time(run, zoom) if len(run.bounds) == 1 else snapshots(run, state.cuts[0], zoom)
        paths.append(save(evolution, folder / f"evolution.{suffix}"))
    if is_stored:
        paths.append(curves(folder / f"diagnostics.{suffix}", *diagnostic_charts(run), columns=2))
        if run.measures:
            paths.append(curves(folder / f"measures.{suffix}", *measure_charts(run)))
    return paths


@styled()
def panels(
    path: str | os.PathLike,
    frames: Mapping[str, RunLike | tuple[RunLike, float]],
    *,
    columns: int | None = None,
    zoom: bool = False,
) -> Path:
    """Draw frames side by side into the PNG, PDF or SVG file `path`, and return it.

    `frames` maps each title to a run, for its last frame, or to `(run, time)`. Each panel has its own scale.
    `zoom` shows only the part of the box that holds the mass, and the same part in all panels with that box.
    """
    titled, runs = [], []
    for title, choice in frames.items():
        source, time = choice if isinstance(choice, tuple) else (choice, None)
        runs.append(run := open_run(source))
        titled.append((title, read_section(run, nearest_frame(run, time), cuts(run)[0])))
    return drawn_once(runs, lambda: save(_side_by_side(titled, columns, zoom), path))


class StateFigure:
    """One frame at a time: profiles in 1D; each species and their composite in 2D, and on three slices in 3D.

    Each field has a panel of its own.
    """

    def __init__(self, run: Run, through: Sequence[float] | None) -> None:
        self.run = run
        self.cuts = cuts(run, through)
        sections = self.read(0)
        several = len(run.species) > 1 and len(run.bounds) > 1
        contents: list[int | str | None] = [*range(len(run.species) * several), None, *sections[0].fields]
        columns = len(contents) if len(contents) > 1 and len(sections) > 1 else None
        size = (5.0, 3.0) if len(run.bounds) == 1 and not run.fields else panel_size(sections[0])
        self.figure, axes = new_figure(len(sections) * len(contents), columns, size)
        _leave_room(self.figure, sections)
        self.views: list[list[Profiles | Plane | FieldView]] = [[] for _ in sections]
        for k, ax in enumerate(axes):
            row, species = k // len(contents), contents[k % len(contents)]
            section = sections[row]
            if isinstance(species, str):
                self.views[row].append(FieldView(ax, section, name := species))
            else:
                self.views[row].append(overview(ax, section) if species is None else Plane(ax, section, species))
                name = ("all species" if species is None else section.species[species]) if several else ""
            ax.set_title(wrapped(", ".join(filter(None, (name, section.place))), size[0] - 1))

    def add_key(self, outlines: Key) -> None:
        """Add the legend, with the entries that `survey` found for the frames to be shown."""
        add_key(self.figure, [*(view.key for view in self.views[0]), outlines])

    def survey(self, indices: Sequence[int]) -> tuple[np.ndarray, Key]:
        """Return the peaks of these frames, and the legend's entry for their outlines if they have any."""
        peaks, outlines = [], Key()
        for section in (section for index in indices for section in self.read(index)):
            peaks.append(section.peaks)
            outlines = outlines or saturated_key(section.total, section.bound)
        return np.max(peaks, axis=0), outlines

    def read(self, index: int) -> list[Section]:
        return [read_section(self.run, index, cut) for cut in self.cuts]

    def show(self, index: int, peaks: np.ndarray | None = None) -> None:
        """Show frame `index`, on scales that end at `peaks` or at the frame's own."""
        sections = self.read(index)
        if peaks is None:
            peaks = np.max([section.peaks for section in sections], axis=0)
        for section, views in zip(sections, self.views, strict=True):
            for view in views:
                view.show(section, peaks)
        self.figure.suptitle(f"t = {frame_times(self.run)[index]:g}")

    def zoom(self, indices: Sequence[int]) -> None:
        """Show only the part of the box that holds the mass of these frames."""
        for cut, views in zip(self.cuts, self.views, strict=True):
            _zoom([view.ax for view in views], (read_section(self.run, index, cut) for index in indices))


def _leave_room(figure: Figure, sections: Iterable[Section]) -> None:
    """Keep the gaps between tall panels, which are narrower than their titles."""
    if any(height > width for width, height in map(panel_size, sections)):
        figure.set_layout_engine("constrained")


def _zoom(axes: Sequence[Axes], sections: Iterable[Section]) -> None:
    limits = dict(zip(("xlim", "ylim"), occupied_window(sections), strict=False))
    for ax in axes:
        ax.set(**limits)


def _side_by_side(
    titled: Sequence[tuple[str, Section]], columns: int | None, zoom: bool, peaks: np.ndarray | None = None
) -> Figure:
    sizes = [panel_size(section) for _, section in titled]
    figure, axes = new_figure(len(titled), columns, max(sizes, default=(0, 0)))
    _leave_room(figure, [section for _, section in titled])
    keys = []
    for ax, (title, section) in zip(axes, titled, strict=True):
        view = overview(ax, section)
        view.show(section, section.peaks if peaks is None else peaks)
        ax.set_title(wrapped(", ".join(filter(None, (title, section.place))), panel_size(section)[0] - 1))
        keys += [view.key, saturated_key(section.total, section.bound)]
        if zoom:
            _zoom([ax], [other for _, other in titled if other.axes == section.axes])
    add_key(figure, keys)
    return figure


def snapshots(run: Run, cut: dict[str, int], zoom: bool) -> Figure:
    """Up to six frames, closer together at the start, where a gradient flow moves fastest."""
    times = frame_times(run)
    count = min(len(times), 6)
    indices = np.arange(count) + ((len(times) - count) * np.linspace(0, 1, count) ** 3).round().astype(int)
    titled = [(f"t = {times[index]:g}", read_section(run, index, cut)) for index in indices.tolist()]
    peaks = np.array([section.peaks for _, section in titled])
    alike = peaks[:, -1].max() <= 4 * peaks[:, -1].min()  # Otherwise one scale would hide the fainter frames.
    return _side_by_side(titled, None, zoom, peaks.max(axis=0) if alike else None)


def space_time(run: Run, zoom: bool) -> Figure:
    """Each species and field of a 1D run over x and t, with the saturated region outlined."""
    indices = spread_frames(run, 400)
    sections = [read_section(run, index, {}) for index in indices]
    density = np.stack([section.density for section in sections], axis=1)
    x, times = sections[0].centres()[0], frame_times(run)[indices]
    ((axis, ends),) = run.bounds.items()
    x_edges = np.linspace(*ends, len(x) + 1)
    time_edges = np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
    figure, axes = new_figure(len(run.names), None, (3.7, 2.8))
    shown = [
        (name, values, {"cmap": ramp(colour), "clim": (0, scale_end(np.nanmax(values, initial=0), run.bound))})
        for name, values, colour in zip(sections[0].species, density, colours(len(density)), strict=True)
    ]
    for name in sections[0].fields:
        values = np.array([section.fields[name] for section in sections])
        shown.append((name, values, field_scale(np.nanmax(values, initial=0), np.nanmax(-values, initial=0))))
    for ax, (name, values, scale) in zip(axes, shown, strict=True):
        mesh = ax.pcolormesh(x_edges, time_edges, values, rasterized=True)
        mesh.set(**scale)
        figure.colorbar(mesh, cax=ax.inset_axes((1.03, 0, 0.045, 1)))
        outline_saturated(ax, x, times, density.sum(axis=0), run.bound)
        space_ticks(ax, 6)
        ax.set(xlabel=axis, ylabel="t", title=plain(name))
    if zoom:
        _zoom(axes, sections)
    add_key(figure, [saturated_key(density.sum(axis=0), run.bound)])
    return figure


def diagnostic_charts(run: Run) -> list[Chart]:
    rows = run.diagnostics
    time, steps = rows["time"], rows["dt"][1:]
    varied = steps.size > 0 and steps.max() > 10 * steps.min()
    extremes = {"largest total σ": (time, rows["max_total"]), "smallest density": (time, rows["min"])}
    bound = {"bound": (time[[0, -1]], [run.bound] * 2)} if math.isfinite(run.bound) else {}
    masses = {symbol(name): (time, mass) for name, mass in zip(run.species, rows["mass"].T, strict=True)}
    return [
        Chart({"": (time, rows["energy"])}, x="t", y="energy"),
        Chart(masses, x="t", y="mass"),
        Chart(extremes, x="t", y="density", references=bound),
        Chart({"": (time[1:], steps)}, x="t", y="time step", scale="semilog" if varied else "linear"),
    ]


def measure_charts(run: Run) -> list[Chart]:
    """Each measure over time, from evenly spread frames that end with the last."""
    stride = math.ceil(len(run) / _MOST_MEASURED)
    shown = run[(len(run) - 1) % stride :: stride]
    return [
        Chart({"": (shown.times, shown.measure(name))}, x="t", y=symbol(name), markers=len(shown) <= _MOST_MARKED)
        for name in run.measures
    ]
