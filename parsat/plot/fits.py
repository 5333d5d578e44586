"""The pictures of a fit: the data over the model, the residuals, and the profiles."""

import os
from collections.abc import Sequence
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from parsat.plot.pictures import Pictures
from parsat.plot.sections import drawn_by_first
from parsat.plot.style import add_legend, colours, new_figure, plain, save, space_ticks, symbol
from parsat.storage.paths import expanded, names_a_file

_NAMES = ("fit", "residuals", "profiles")
_PANEL, _PLANE = (4.6, 2.8), (2.7, 2.3)  # Inches.
_MOST_FRAMES = 4  # Of a 2D series.
_MANY_POINTS = 300  # In a panel, beyond which the marks shrink.
_WIDE = 10  # The ratio of a profile's ends, beyond which its axis is logarithmic.
_HIGHEST = 4  # Thresholds. A profile's points beyond this would only widen its axis.
_DEVIATIONS = "(data − fit) / noise"


def fit_pictures(fit: Any, output: str | os.PathLike | None, suffix: str) -> list[Path]:
    """Draw into a folder, by default a temporary one. A file gets the data over the fit alone. Collective."""
    series = fit._series()

    def draw() -> list[Path]:
        folder = Path(mkdtemp(prefix="parsat-")) if output is None else expanded(output)
        if names_a_file(folder):
            return Pictures([save(_over_data(series), folder)])
        figures = _over_data(series), _residuals(series), _profiles(fit._rows(), fit._threshold)
        return Pictures(save(figure, folder / f"{name}.{suffix}") for name, figure in zip(_NAMES, figures, strict=True))

    return drawn_by_first(fit._comm, draw)


def _over_data(everything: Sequence[Any]) -> Figure:
    figure, rows = _layout(everything, planes=2)
    for series, axes in zip(everything, rows, strict=True):
        if frames := _frames(series):
            scale = {"cmap": "viridis", "vmin": series.seen.min(), "vmax": series.seen.max()}
            _planes(axes[: len(frames)], series, series.seen, "data", scale)
            _planes(axes[len(frames) :], series, series.fitted, "fit", scale)
        elif series.curves:
            _along(axes[0], series, series.seen, symbol(series.name), with_curves=True)
        else:
            axes[0].axline((series.fitted[0],) * 2, slope=1, color="0.6", linewidth=0.8)
            _scatter(axes[0], series, series.seen, f"{symbol(series.name)}: data")
    return figure


def _residuals(everything: Sequence[Any]) -> Figure:
    figure, rows = _layout(everything, planes=1)
    for series, axes in zip(everything, rows, strict=True):
        label = f"{symbol(series.name)}: {_DEVIATIONS}"
        if _frames(series):
            reach = max(3.0, float(np.abs(series.misses).max()))
            _planes(axes, series, series.misses, _DEVIATIONS, {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach})
            continue
        axes[0].axhspan(-2, 2, color="0.93", zorder=0)
        axes[0].axhline(0, color="0.6", linewidth=0.8, zorder=1)
        if series.curves:
            _along(axes[0], series, series.misses, label, with_curves=False)
        else:
            _scatter(axes[0], series, series.misses, label)
    return figure


def _frames(series: Any) -> list[float]:
    """Return the times to draw as planes, if the series is one of 2D frames."""
    times = np.unique(series.coordinates["t"])
    if series.curves or list(series.coordinates) != ["t", "x", "y"] or len(times) > len(series.seen) / 10:
        return []
    return np.unique(times[np.linspace(len(times) - 1, 0, _MOST_FRAMES).round().astype(int)]).tolist()


def _layout(everything: Sequence[Any], planes: int) -> tuple[Figure, list[list[Axes]]]:
    """Return each series' panels: one, or so many rows of `planes`. Beside those, every series starts a new row."""
    counts = [len(_frames(series)) for series in everything]
    if not (width := max(counts)):
        figure, axes = new_figure(len(everything), None, _PANEL)
        return figure, [[ax] for ax in axes]
    figure, axes = new_figure(width * sum(planes if count else 1 for count in counts), width, _PLANE)
    lines, found = (axes[start : start + width] for start in range(0, len(axes), width)), []
    for count in counts:
        found.append([ax for _ in range(planes if count else 1) for ax in next(lines)[: count or 1]])
    for ax in set(axes).difference(*found):
        ax.remove()
    return figure, found


def _marks(count: int) -> dict[str, Any]:
    return {"linestyle": "", "marker": "o", "markersize": 3.2 if count < _MANY_POINTS else 1.6, "markeredgewidth": 0}


def _along(ax: Axes, series: Any, values: np.ndarray, label: str, with_curves: bool) -> None:
    along, key = series.coordinates[series.across], []
    shown = np.any([curve.rows for curve in series.curves], axis=0)
    if not with_curves:  # The residuals of the times that have no curve.
        ax.plot(along[~shown], values[~shown], color="0.75", **_marks(len(values)))
    for curve, colour in zip(series.curves, colours(len(series.curves), series.across != "t"), strict=True):
        (marks,) = ax.plot(along[curve.rows], values[curve.rows], color=colour, **_marks(shown.sum()))
        key.append((ax.plot(curve.along, curve.values, color=colour)[0] if with_curves else marks, curve.label))
    if key[0][1]:
        add_legend(ax, key, loc="upper left", bbox_to_anchor=(1, 1), handlelength=1, borderaxespad=0.2)
    ax.set(xlabel=series.across, ylabel=plain(label), title=plain(series.title))
    space_ticks(ax, 6)


def _scatter(ax: Axes, series: Any, values: np.ndarray, label: str) -> None:
    ax.plot(series.fitted, values, color=colours(1)[0], rasterized=True, **_marks(len(values)))
    ax.set(xlabel=plain(f"{symbol(series.name)}: fit"), ylabel=plain(label), title=plain(series.title))
    space_ticks(ax, 6)


def _planes(axes: Sequence[Axes], series: Any, values: np.ndarray, what: str, scale: dict[str, Any]) -> None:
    """Draw frames that fill most of a lattice as images, with the means of replicates, and others as dots."""
    for ax, time in zip(axes, _frames(series), strict=True):
        rows = series.coordinates["t"] == time
        (x, column), (y, row) = (np.unique(series.coordinates[axis][rows], return_inverse=True) for axis in "xy")
        if min(len(x), len(y)) > 1 and len(x) * len(y) <= 4 * rows.sum():
            sums, counts = (np.bincount(row * len(x) + column, each, len(x) * len(y)) for each in (values[rows], None))
            means = np.where(counts > 0, sums / np.maximum(counts, 1), np.nan).reshape(len(y), len(x))
            drawn: Any = ax.pcolormesh(x, y, means, shading="nearest", rasterized=True, **scale)
        else:
            drawn = ax.scatter(x[column], y[row], 12, values[rows], linewidths=0, **scale)
        ax.set(xlabel="x", ylabel="y" * (ax is axes[0]))
        ax.set_box_aspect(np.clip(np.ptp(y) / (np.ptp(x) or 1), 1 / 3, 3))
        ax.set_title(plain(", ".join(filter(None, [series.title, f"t = {time:g}"]))), fontsize=8)
        space_ticks(ax, 5)
    bar = axes[-1].figure.colorbar(drawn, cax=axes[-1].inset_axes((1.04, 0, 0.05, 1)))
    bar.set_label(plain(f"{symbol(series.name)}: {what}"))


def _profiles(rows: Sequence[Any], threshold: float) -> Figure:
    figure, axes = new_figure(len(rows), None, (3.0, 2.4))
    for ax, row in zip(axes, rows, strict=True):
        _profile(ax, row, threshold)
    figure.suptitle("Profiles, with the 95% intervals shaded")
    return figure


def _profile(ax: Axes, row: Any, threshold: float) -> None:
    from scipy.interpolate import PchipInterpolator  # Slow to load, and no other picture needs it.

    unknown, colour, near = row.unknown, colours(1)[0], row.rises < _HIGHEST * threshold
    values, rises = row.values[near], row.rises[near]
    known, distinct = np.unique(list(map(unknown.coordinate, values)), return_index=True)
    if len(known) > 1:  # The signed root of the rise is nearly straight, so a few points give its course.
        roots = (np.sign(values - row.best) * np.sqrt(np.maximum(rises, 0)))[distinct]
        between = np.linspace(known[:-1], known[1:], 30).T.ravel()
        ax.plot(list(map(unknown.value, between)), PchipInterpolator(known, roots)(between) ** 2, color=colour)
    ax.plot(values, rises, color=colour, **_marks(0))
    ax.axhline(threshold, color="0.4", linestyle="--", linewidth=0.8)
    ax.locator_params(nbins=4, min_n_ticks=3)
    if unknown.positive and values[-1] > _WIDE * values[0] and (row.low > 0 or np.isinf(row.high)):
        ax.set_xscale("log")
    left, right = ax.get_xlim()
    ax.axvspan(max(row.low, left), min(row.high, right), color="0.93", zorder=0)
    name = symbol(unknown.name) + str(unknown).removeprefix(unknown.name)
    ax.set(xlabel=plain(name), ylabel="rise in −2 log likelihood")
    ax.set(xlim=(left, right), ylim=(-0.05 * threshold, 1.5 * threshold))
