"""Decides how the user's data lie on a grid, and says so where that is not obvious."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from parsat.data.contents import Array, Meaning, Positions, Radial, in_order, is_counting
from parsat.data.pictures import INVERTED
from parsat.data.selectors import Unclear, written
from parsat.data.source import Source, reading
from parsat.errors import InputError
from parsat.mesh.grid import Axis, Grid
from parsat.mesh.shells import shell
from parsat.model.entries import Cells
from parsat.sampling.deciding import SAME_PLACE, decided
from parsat.sampling.positions import Scatter, check_inside
from parsat.sampling.transfer import Box, Pixels, Points, Raster, Volumes

_FINE = 20  # Points in a table, one step of which is then too little of the axis to matter.
_STRETCH = 1.1  # A picture whose pixels are further than this from square is worth a word.
_DIM = 1 / 15  # A picture that is darker everywhere is likely a 12-bit one, stored in 16.
_MOST_GREY = 1 / 3  # Of the bright pixels of a mask. Smoothed edges give fewer, and a photograph more.
_DOWNWARDS = "Their y counts downwards from the top of the box, as in a picture."
_UPWARDS = (
    "Their y counts upwards, while a picture's rows count downwards from the top of the box: "
    "if they were measured in one, add the selector flip."
)


@dataclass(frozen=True, eq=False)
class Rings:
    """A function of r on the cells' centres."""

    profile: Radial
    axes: Sequence[Axis]
    fineness = 1.0

    def read(self, box: Box, least: float) -> np.ndarray:
        points = np.ix_(*(axis.centres[part] for axis, part in zip(self.axes, box, strict=True)))
        return self.profile(np.sqrt(sum(point**2 for point in reversed(points))))


Placed = Raster | Scatter | Rings


def placed_on(cells: Cells, grid: Grid, what: str) -> Placed:
    """Return the data as they lie on the grid, or refuse them. Every rank comes to the same answer alone."""
    axes = grid.axes[::-1]
    if axes not in cells.placed:
        notes: list[str] = []
        if cells.bounds is not None:
            cells.placed[axes] = _frame(cells, grid, what)
        else:
            source = cells.source or Source(cells.data)

            def on_grid(other: Source) -> None:
                _placed(decided(other.meaning(cells.names), cells.layer, grid, []), cells, grid, [])

            with reading(what, source), source.offering(on_grid, lambda other: other.meaning(cells.names)):
                data = decided(cells.data, cells.layer, grid, notes)
                cells.placed[axes] = _placed(data, cells, grid, notes)
            source.accounts[what] = account(data, cells.placed[axes]), cells.placed[axes]
        notify(cells, grid, what, notes)
    return cells.placed[axes]


def notify(cells: Cells, grid: Grid, what: str, notes: Sequence[str]) -> None:
    """Say once, from rank 0, what was done to some data."""
    if not notes or cells.source is None:
        return
    text = " ".join(notes)
    if text not in cells.source.told and grid.comm.rank == 0:
        print(f"parsat: note: {what} comes from {cells.source}. {text}", file=sys.stderr, flush=True)
    cells.source.told.add(text)


def account(data: Meaning, placed: Placed | None = None) -> str:
    """Return how data were understood, in a line."""
    way = f"y counts {'downwards' if data.mirrored else 'upwards'}"
    if isinstance(placed, Scatter):
        parts = [f"{placed.points.shape[1]:,} positions of width {placed.width:g}", way * (len(placed.axes) > 1)]
    elif isinstance(data, Array) and isinstance(placed, Raster):
        counts = [count for count, i in zip(data.values.shape, placed.index, strict=True) if i is None]
        size, flat = " x ".join(map(str, counts[::-1])), len(placed.rules) < 2
        if data.white:
            scale = f"divided by {data.white:g}" if data.white != 1 else ""
            top = f"top row at the {'lowest' if data.mirrored else 'highest'} y"
            parts = [f"a picture of {size} pixels", scale, top * (not flat)]
        elif any(points is not None for points in data.axes.values()):
            parts = [f"{size} values at points in {', '.join(reversed(list(data.axes)))}", way * ("y" in data.axes)]
        else:
            parts = [
                f"{size} values on cells",
                f"row 0 at the {'highest' if data.mirrored else 'lowest'} y" * (not flat),
            ]
    else:
        assert isinstance(data, Radial)
        parts = [f"{len(data.r):,} values for r from {data.r[0]:g} to {data.r[-1]:g}"]
    return ", ".join(filter(None, parts)) + f" ({data.about})" * bool(data.about)


def cut_off(profile: Radial) -> list[str]:
    """Return a note if a function of r ends in a jump that would show in a plot."""
    if abs(profile.values[-1]) <= 0.01 * np.abs(profile.values).max():
        return []
    return [f"It drops from {profile.values[-1]:g} to 0 beyond r = {profile.r[-1]:g}, where the table ends."]


def _frame(cells: Cells, grid: Grid, what: str) -> Raster:
    assert cells.bounds is not None
    if ("r" in cells.bounds) != grid.radial:
        raise InputError(
            f"{what} is a frame along {', '.join(cells.bounds)}, which the grid lacks. Export it as a table."
        )
    stored = np.array(list(cells.bounds.values()), dtype=float)
    domain = np.array([(axis.low, axis.high) for axis in grid.axes], dtype=float)
    if stored.shape != domain.shape or (np.abs(stored - domain) > 1e-9 * np.diff(domain)).any():
        raise InputError(
            f"{what} is a frame on the domain {stored.tolist()}, but the grid covers {domain.tolist()}. "
            "Use the same domain; the number of cells may differ."
        )
    rules = tuple(map(Pixels, cells.data.shape, grid.shape))
    return Raster(cells.data, (None,) * len(rules), rules, volumes=_volumes(grid))


def _volumes(grid: Grid) -> Volumes | None:
    inner = grid.axes[0].low / grid.axes[0].spacing
    return (
        (lambda cuts: shell(grid.dimension, inner + (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts))) if grid.radial else None
    )


def _placed(data: Array | Positions | Radial, cells: Cells, grid: Grid, notes: list[str]) -> Placed:
    axes = grid.axes[::-1]
    if grid.radial and (isinstance(data, Positions) or (isinstance(data, Array) and data.axes)):
        options = {"r=x": "if the column x is the distance from the centre"}
        raise Unclear("it has x, y or z, but the grid is radial. Give a table of r and values.", options)
    if data.mirrored:
        data = _mirror_image(data, axes)
    if isinstance(data, Radial):
        if grid.radial and data.r[-1] < axes[0].high <= data.r[-1] + (1 + SAME_PLACE) * (data.r[-1] - data.r[-2]):
            data = Radial(np.r_[data.r, axes[0].high], np.r_[data.values, data.values[-1]])  # A table of centres.
        notes += [] if grid.radial and data.r[-1] >= axes[0].high else cut_off(data)
        return Rings(data, axes)
    if isinstance(data, Positions):
        scatter = Scatter.of(data, axes)
        notes.append(f"Its {scatter.points.shape[1]:,} positions each have mass 1, over a width of {scatter.width:g}.")
        if len(axes) > 1:
            notes.append(_DOWNWARDS if data.mirrored else _UPWARDS)
        return scatter
    missing = [axis.name for axis in axes if axis.name not in data.axes]
    if data.labelled and len(missing) == 1 and len(data.values.shape) == len(data.axes) + 1 == len(axes):
        data = in_order(data.values, [(missing[0], None), *data.axes.items()], labelled=True)  # The one with no name.
    index = _index(data, cells.layer, axes)
    counts = [count for count, i in zip(data.values.shape, index, strict=True) if i is None]
    along = [axis for axis in axes if axis.name in data.axes or not data.axes]
    rules = {
        axis.name: _rule(data, axis, count, cells.role == "potential", notes)
        for axis, count in zip(along, counts, strict=True)
    }
    if any(not isinstance(rule, Pixels) or rule.old != rule.new for rule in rules.values()):
        sizes = (" x ".join(map(str, reversed(shape))) for shape in (counts, [axis.cells for axis in axes]))
        kept = "" if cells.role == "mask" else ", keeping the mean"
        notes.insert(0, "Its {} values are resampled to {} cells{}.".format(*sizes, kept))
    if data.white:
        notes += _about_picture(data, counts, axes, cells.role)
    return Raster(
        data.values, index, tuple(rules.get(axis.name) for axis in axes), _conversion(data, cells.role), _volumes(grid)
    )


def _mirror_image(data: Array | Positions | Radial, axes: Sequence[Axis]) -> Array | Positions:
    """Return the data with y turned over within the box."""
    ends = next((axis.low + axis.high for axis in axes if axis.name == "y"), None)
    if isinstance(data, Positions) and "y" in data.coordinates:
        if ends is None:
            return data  # Such positions are refused, unless y is the same for all.
        (axis,) = (axis for axis in axes if axis.name == "y")
        check_inside(data.coordinates["y"], axis)
        turned = np.clip(ends - data.coordinates["y"], axis.low, axis.high)  # Round-off must not pass a wall.
        return replace(data, coordinates={**data.coordinates, "y": turned})
    if isinstance(data, Array) and ends is not None and len(data.values.shape) > 1 and not data.axes:
        return replace(data, values=data.values[..., ::-1, :])
    if isinstance(data, Array) and ends is not None and "y" in data.axes:
        y, values = data.axes["y"], np.flip(data.values, -1 - ("x" in data.axes))
        return replace(data, values=values, axes={**data.axes, "y": None if y is None else ends - y[::-1]})
    raise InputError("it does not vary along a y of the grid, so flip has no effect. Leave it out.")


def _index(data: Array, layer: tuple[int, int] | None, axes: Sequence[Axis]) -> tuple[int | None, ...]:
    """Return a fixed index for each axis of the array that is none of the grid's: the species, or one of length 1."""
    shape, wanted, names = tuple(data.values.shape), tuple(axis.cells for axis in axes), [axis.name for axis in axes]
    index: list[int | None] = [None] * len(shape)
    for place, name in enumerate(data.axes, start=len(shape) - len(data.axes)):
        if name not in names:
            if shape[place] > 1:
                points = data.axes[name]
                option = "slice=1" if points is None else f"{name}={written(points[0])}"
                raise Unclear(
                    f"it varies along {name}, which the grid lacks. Add that axis, or keep one {name}.", {option: ""}
                )
            index[place] = 0
    needed = sum(name in names for name in data.axes) if data.axes else len(axes)
    if layer and index.count(None) == needed + 1 and shape[0] == layer[1] and data.white is None:
        index[0] = layer[0]
    for place, count in enumerate(shape):
        if count == 1 and index[place] is None and index.count(None) > needed:
            index[place] = 0
    counts = tuple(count for count, i in zip(shape, index, strict=True) if i is None)
    plain = not data.axes and data.white is None
    transposed = plain and counts != wanted and sorted(counts) == sorted(wanted) and not data.settled
    if len(counts) != needed or transposed or 0 in shape:
        stacked = f", or {(layer[1], *wanted)} with the species first" if layer and layer[1] > 1 else ""
        problem = f"it has the shape {shape}, but needs {wanted} in the order ({', '.join(names)}){stacked}."
        cure, options = "The number of values along each axis may differ, but not the axes.", {}
        if transposed:
            orders = [order for order in permutations(axes) if tuple(axis.cells for axis in order) == counts]
            cure = "Transpose it."
            options = {f"axes={''.join(axis.name for axis in order)}": "to have that done" for order in orders}
        elif plain and len(shape) == needed + 1 == 2:
            cure = "For a profile, give x and the values as columns, and name them in a header."
            options = {"x=A": "if x is the first column", "frame=1": "for one of its frames"}
        elif len(counts) == needed + 1:
            cure, options = "It may be a stack.", {"1" if data.white else "frame=1": ""}
        raise Unclear(f"{problem} {cure}", options)
    return tuple(index)


def _rule(data: Array, axis: Axis, count: int, smooth: bool, notes: list[str]) -> Pixels | Points:
    """Return how `count` values lie along an axis. A staircase has no slope, so a potential is kept `smooth`."""
    points = data.axes.get(axis.name)
    if points is not None and count > 1:
        nodes = (points - axis.low) / axis.spacing
        if count == axis.cells and np.abs(nodes - np.arange(count) - 0.5).max() <= SAME_PLACE:
            return Pixels(count, count)
        # A table of centres falls short by half a step at each end. A periodic or a fine one may omit an end.
        first, last = (nodes[0] / (nodes[1] - nodes[0]), (axis.cells - nodes[-1]) / (nodes[-1] - nodes[-2]))
        covers = max(first, last) <= (1 if axis.periodic or count >= _FINE else 0.5) + SAME_PLACE
        numbered = is_counting(points) and not (covers and min(first, last) >= -1)
        span = f"{axis.name} runs from {points[0]:g} to {points[-1]:g}"
        box = f"[{axis.low:g}, {axis.high:g}]"
        if data.labelled and (count == axis.cells or numbered):
            notes.append(f"Its {span}, but the values are spread evenly over {box}.")
        elif covers:
            if min(first, last) < -1:
                notes.append(f"Its {span}, of which only {box} is used.")
            return Points.over(nodes, axis.cells, axis.periodic)
        else:
            raise InputError(f"its {span}, which does not cover the grid's {box}. Add rows, or shorten the axis.")
    if smooth and 1 < count < axis.cells:
        return Points.over((np.arange(count) + 0.5) * (axis.cells / count), axis.cells, axis.periodic)
    return Pixels(count, axis.cells)


def _about_picture(picture: Array, counts: Sequence[int], axes: Sequence[Axis], role: str) -> list[str]:
    notes = [f"It is read by {INVERTED}."] * (INVERTED in picture.about)
    sides = [(axis.high - axis.low) / count for axis, count in zip(axes, counts, strict=True)][-2:]
    if max(sides) > _STRETCH * min(sides):
        notes.append(
            f"The box has another shape than the picture, which is stretched {max(sides) / min(sides):.2g}-fold."
        )
    if picture.white != 1 and role != "mask" and (top := picture.values.max() / picture.white) < _DIM:
        notes.append(f"Its brightest pixel is only {top:.3g} of white.")
    return notes


def _conversion(data: Array, role: str) -> Callable[[np.ndarray], np.ndarray]:
    """Return the map from stored values to grey levels, or for a mask to 0 and 1."""
    if role != "mask":
        return lambda values: values if data.white is None else values / data.white
    if data.white is None:
        return lambda values: np.where(np.isfinite(values), values != 0, np.nan)
    top = float(np.nanmax(data.values))
    bright = np.count_nonzero(data.values > 0.1 * top)
    if bright - np.count_nonzero(data.values > 0.9 * top) > _MOST_GREY * bright:
        raise InputError(
            "a mask must be black and white, but it has many greys. Give it a name in the model's data, "
            "and use a threshold, such as mask = 'picture > 0.5'."
        )
    return lambda values: np.where(np.isfinite(values), values > top / 2, np.nan)
