"""The picture of `converge`: the errors against the cost, and where in the domain they lie."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from parsat.plot.charts import Chart, draw_chart
from parsat.plot.style import new_figure, save, space_ticks, styled

Bounds = Mapping[str, tuple[float, float]]


@styled()
def errors(
    path: str | os.PathLike[str], points: Sequence[Any], target: float | None, where: np.ndarray | None, bounds: Bounds
) -> Path:
    """Draw the runs' `points`, and the map `where` of the difference between the two finest grids, if there is one."""
    figure, axes = new_figure(1 + (where is not None), None, (4.2, 3.2))
    series: dict[str, list[tuple[float, float]]] = {}
    for point in sorted(points, key=lambda point: point.work):
        label = "in space" if point.agrees else "to the next grid, which disagrees"
        series.setdefault(f"{label}, order = {point.order}", []).append((point.work, point.space))
    drawable = {label: [pair for pair in pairs if 0 < pair[1] < np.inf] for label, pairs in sorted(series.items())}
    for time in {point.time for point in points} - {0, np.inf}:  # A line for each choice of steps.
        line = sorted((point.work, time) for point in points if point.time == time)
        drawable.setdefault("in time", []).extend([*line, (np.nan, np.nan)])
    curves: dict[str, Any] = {label: tuple(np.transpose(pairs)) for label, pairs in drawable.items() if pairs}
    if curves:
        works = [point.work for point in points]
        aim = {"target": ([min(works), max(works)], [target] * 2)} if target else {}
        labels: dict[str, Any] = {"x": "cost: cells × steps", "y": "relative L1 error", "title": "Estimated errors"}
        draw_chart(axes[0], Chart(curves, scale="loglog", markers=True, references=aim, **labels))
        axes[0].xaxis.set_minor_formatter(NullFormatter())  # They would run into one another.
        axes[0].set_xlim(10 ** np.floor(np.log10(min(works))), 10 ** np.ceil(np.log10(max(works))))
    else:
        axes[0].set_axis_off()
        axes[0].text(0.5, 0.5, "No error to draw: see the report.", ha="center")
    if where is not None:
        _map(axes[1], where, bounds)
    return save(figure, path)


def _map(ax: Axes, where: np.ndarray, bounds: Bounds) -> None:
    title = "Difference between the two finest grids" + ",\naveraged over z" * ("z" in bounds)
    (across, (left, right)), *others = bounds.items()
    if others:
        up, (bottom, top) = others[0]
        aspect: Any = "equal" if 1 / 4 < (top - bottom) / (right - left) < 4 else "auto"
        image = ax.imshow(where, "magma_r", origin="lower", extent=(left, right, bottom, top), aspect=aspect, vmin=0)
        ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.045, 1)))
        ax.set(xlabel=across, ylabel=up, title=title)
    else:
        x = left + (np.arange(len(where)) + 0.5) * (right - left) / len(where)
        draw_chart(ax, Chart({"": (x, where)}, x=across, y="density", title=title))
    space_ticks(ax, 5)
