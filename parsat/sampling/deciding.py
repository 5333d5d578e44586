"""Settles what a file alone leaves open, where the grid can tell, such as whether x and y are cells or a profile."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parsat.data.contents import (
    MAX_VALUES,
    Array,
    Candidates,
    Meaning,
    Positions,
    Radial,
    in_order,
    is_counting,
    is_monotone,
)
from parsat.data.selectors import Unclear
from parsat.data.source import as_positions
from parsat.data.tables import naming, radial
from parsat.mesh.grid import Axis, Grid

SAME_PLACE = 0.02  # Of a cell. Coordinates this near to the centres are those centres, written with few digits.
_MATRIX = {"matrix": "for values on cells, as they stand"}
_LONG = 8  # Times the grid's proportions, beyond which even a table of many columns may be a list.


def decided(data: Meaning, layer: tuple[int, int] | None, grid: Grid, notes: list[str]) -> Array | Positions | Radial:
    """Return the one reading that suits the grid."""
    axes = grid.axes[::-1]
    if isinstance(data, Candidates):
        suited = [reading for reading in data.readings if _suits(reading, grid)]
        if len(suited) != 1 or not all(_are_cells(places, axes[-1]) for places in data.places):
            raise copy.copy(data.question)
        about = ", ".join(filter(None, [data.about, suited[0].about]))
        data = replace(suited[0], about=about, mirrored=data.mirrored)
    if (
        isinstance(data, Array)
        and grid.radial
        and np.shape(data.beside.get("r", 0)) == data.values.shape[:1] == data.values.shape
    ):
        return replace(radial(data.beside["r"], np.asarray(data.values, dtype=float)), about=data.about)
    if isinstance(data, Array) and data.partial and grid.mask is not None:
        return _with_gaps(data, axes) or data
    if isinstance(data, Array) and not data.axes and data.white is None and not data.settled:
        return replace(_without_header(data, layer, axes, notes), about=data.about, mirrored=data.mirrored)
    return data


def _suits(reading: Array | Positions, grid: Grid) -> bool:
    if isinstance(reading, Positions):
        return len(grid.axes) > 1
    if reading.partial:
        return grid.mask is not None and _with_gaps(reading, grid.axes) is not None
    return len(reading.axes) == len(grid.axes) if reading.axes else reading.values.shape == grid.shape


def _are_cells(places: np.ndarray, axis: Axis) -> bool:
    return is_counting(places) or bool(np.abs(places - axis.centres).max() <= SAME_PLACE * axis.spacing)


def _with_gaps(data: Array, axes: Sequence[Axis]) -> Array | None:
    """Return values at the centres of some equal cells as an array of all of them, or None if they lie elsewhere."""
    lines, places = {name: np.asarray(points) for name, points in data.axes.items()}, []
    for name, points in list(lines.items()):
        axis = next((axis for axis in axes if axis.name == name), None)
        if axis is None:
            places.append(np.arange(len(points)))
            continue
        length = axis.high - axis.low
        for count in (round(length / np.diff(points).min(initial=length)), axis.cells):
            place = (points - axis.low) / length * count - 0.5
            if np.abs(place - place.round()).max() <= SAME_PLACE and place[0] > -0.5 and place[-1] < count - 0.5:
                break
        else:
            return None
        if count > MAX_VALUES:
            return None
        lines[name] = replace(axis, cells=count).centres
        places.append(place.round().astype(int))
    shape = [len(line) for line in lines.values()]
    if math.prod(shape) > MAX_VALUES:
        return None
    if tuple(shape) == data.values.shape:
        return data
    values = np.full(shape, np.nan)
    values[np.ix_(*places)] = data.values
    return replace(data, values=values, axes=lines)


def _without_header(
    data: Array, layer: tuple[int, int] | None, axes: Sequence[Axis], notes: list[str]
) -> Array | Positions | Radial:
    """Tell a list, of x and values or of positions, from values on cells. A list is long and has few columns."""
    shape, wanted = tuple(data.values.shape), tuple(axis.cells for axis in axes)
    if len(shape) != 2 or shape == wanted or (layer and shape == (layer[1], *wanted)):
        return data
    rows, columns = shape
    if len(axes) > 1 or columns < 3:
        _ask_about_margins(data, wanted)
    if 1 in shape:
        return data
    if len(axes) == 1 and columns == 2:
        x, values = np.asarray(data.values, dtype=float).T
        if is_monotone(x):
            return radial(x, values) if axes[0].name == "r" else in_order(values, [("x", x)])
        if data.decimals is not None:
            notes.append("Its commas are taken as decimal marks.")
            return Array(data.decimals)
        raise Unclear("it has two columns, but the first is not in order, as x would be.", naming([["A"], ["B"]]))
    if len(axes) == 3 and columns == 3:
        return as_positions(data)
    length = rows / columns / max(1, wanted[0] / wanted[-1])
    if (len(axes) == 2 and length > (2 if columns <= 3 else _LONG)) or (len(axes), columns) == (3, 4):
        if len(axes) == columns and not (np.diff(np.asarray(data.values, dtype=float)[:, 0]) > 0).all():
            return as_positions(data)
        raise Unclear(
            f"its {rows} rows of {columns} numbers can be read in several ways. Name the columns in a header, "
            "or by their letters.",
            naming(["ABC"[:count] for count in (min(len(axes), columns - 1), len(axes))]) | _MATRIX,
        )
    return data


def _ask_about_margins(data: Array, wanted: tuple[int, ...]) -> None:
    """Refuse a first row or column that may be labels, if it stands out, or if the rest has the grid's proportions."""
    rows, columns = data.values.shape
    up, across = (wanted[0], 1) if len(wanted) == 1 else wanted[-2:]
    if (rows, columns) == (up, across):
        return
    doubts = [selector for selector, stands_out in data.margins.items() if stands_out]
    for selectors in (["header"], ["index"], ["header", "index"]):
        rest = (rows - ("header" in selectors), columns - ("index" in selectors))
        in_proportion = len(wanted) > 1 and rest[0] * across == rest[1] * up and rows * across != columns * up
        fits = in_proportion or rest == (up, across)
        if fits and set(selectors) <= set(data.margins):
            doubts = selectors
    if doubts:
        which = " and ".join({"header": "row", "index": "column"}[selector] for selector in doubts)
        as_values = {"x=A": "if all are values"} if len(wanted) < columns == 2 else {}
        raise Unclear(
            f"the numbers in its first {which} are in order, so they may be labels and not values.",
            {",".join(doubts): "to leave them out"} | (as_values or _MATRIX),
        )
