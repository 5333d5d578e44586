"""What a file can hold, and how much of it."""

import re
import string
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from parsat.errors import InputError

# Every rank reads a file whole, unless it is .npy. These keep that to a few seconds and a few hundred megabytes.
MAX_VALUES = 2**25
MAX_BYTES = 300_000_000
MAX_TEXT_BYTES = 50_000_000
TOO_LARGE = "Make it coarser, or save it as .npy, which has no limit since each rank reads only its part."


@dataclass(frozen=True, eq=False, kw_only=True)
class _Reading:
    """What all meanings have.

    Attributes:
        about: Which columns, rows or parts it came from, in words.
        mirrored: Whether y runs the other way, so that it is to be mirrored within the box.
    """

    about: str = ""
    mirrored: bool = False


@dataclass(frozen=True, eq=False)
class Array(_Reading):
    """Values in anything that has a shape and can be sliced. Its last axes are ([z,] [y,] x).

    Attributes:
        axes: Those last axes, if they are named, each with its rising coordinates if it has any.
        white: For a picture, the value that stands for 1.
        labelled: Whether it came from pandas or xarray, where one value for each cell needs no coordinates.
        decimals: For a table such as "0,5", the other way to read it: as one column with decimal commas.
        leading: The first axes, if they are times or channels, each with its coordinates if it has any.
        beside: The coordinates in the same archive, which may tell its axes.
        from_matlab: Whether its axes may be in one of MATLAB's orders.
        margins: "header" or "index" if its first row or column may be labels, with whether that one stands out.
        settled: Whether the user has said that it is a matrix, and so no list.
        partial: Whether its points may be the cells inside a mask, with the others left out.
    """

    values: Any
    axes: Mapping[str, np.ndarray | None] = field(default_factory=dict)
    white: float | None = None
    labelled: bool = False
    decimals: np.ndarray | None = None
    leading: Mapping[str, np.ndarray | None] = field(default_factory=dict)
    beside: Mapping[str, np.ndarray] = field(default_factory=dict)
    from_matlab: bool = False
    margins: Mapping[str, bool] = field(default_factory=dict)
    settled: bool = False
    partial: bool = False


@dataclass(frozen=True, eq=False)
class Table:
    """Numbers of shape (row, column), with a name for each column.

    Attributes:
        aside: The columns that only label or number the rows.
        from_r: Whether the header is written as R writes it.
    """

    values: np.ndarray
    names: tuple[str, ...]
    aside: Mapping[str, np.ndarray] = field(default_factory=dict)
    from_r: bool = False

    def columns(self) -> dict[str, np.ndarray]:
        """Return all columns. One with no name of its own gets its letter, as in a spreadsheet."""
        columns: dict[str, np.ndarray] = {}
        for place, name in enumerate(self.names):
            if not name or name in columns or name in self.aside:
                name = f"{name} {string.ascii_uppercase[place % 26] * (1 + place // 26)}".strip()  # noqa: PLW2901
            columns[name] = self.values[:, place]
        return columns | dict(self.aside)


@dataclass(frozen=True, eq=False)
class Positions(_Reading):
    """Points, as an array for each axis. Each stands for a unit mass, spread as a Gaussian of that `width`."""

    coordinates: Mapping[str, np.ndarray]
    width: float | None = None


@dataclass(frozen=True, eq=False)
class Radial(_Reading):
    """Values at rising distances from the origin. They are joined by straight lines, and are 0 beyond the last."""

    r: np.ndarray
    values: np.ndarray

    def __call__(self, r: np.ndarray) -> np.ndarray:
        # A point at the last distance counts as inside, whichever way its distance was rounded.
        return np.where(r <= self.r[-1] * (1 + 1e-12), np.interp(r, self.r, self.values), 0.0)


@dataclass(frozen=True, eq=False)
class Candidates(_Reading):
    """Readings between which the grid decides. Unless exactly one suits it, the `question` is raised.

    `places` are columns of unknown role. They can be left out only if they number the cells or give their centres.
    """

    readings: tuple[Array | Positions, ...]
    question: InputError
    places: Sequence[np.ndarray] = ()


Contents: TypeAlias = Array | Table | Mapping[str, Array]  # The last has several parts, by name.
Meaning: TypeAlias = Array | Positions | Radial | Candidates


def check_size(count: int) -> None:
    if count > MAX_VALUES:
        raise InputError(f"it holds {count:,} values, and the limit is {MAX_VALUES:,}. {TOO_LARGE}")


def axis_named(label: object) -> str | None:
    """Return the coordinate that a label such as "X", "x (mm)", "x_um" or "POSITION_X" stands for, if any."""
    words = re.findall(r"[^\W_]+", re.sub(r"[(\[].*", "", str(label)).lower())
    rest = [word for word in words if word not in _QUALIFIERS]
    return _AXES.get(rest[0]) if len(rest) == 1 else None


_AXES = {"x": "x", "y": "y", "z": "z", "r": "r", "radius": "r"}
_QUALIFIERS = {
    *("position", "pos", "location", "centre", "center", "centroid", "coordinate", "coord", "cell"),
    *("m", "cm", "mm", "um", "µm", "μm", "nm", "px", "microns"),
}


def is_counting(values: np.ndarray) -> bool:
    """Return whether these are 0, 1, 2, ... or 1, 2, 3, ..., as the numbers of rows are."""
    return len(values) > 0 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def is_monotone(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return len(steps) > 0 and bool((steps > 0).all() or (steps < 0).all())


def in_order(values: Any, axes: Iterable[tuple[str, Any]], labelled: bool = False) -> Array:
    """Return an array whose last axes have these names and coordinates, turned to (z, y, x) and rising."""
    named = dict(axes)
    lead = len(values.shape) - len(named)
    for axis, (name, given) in enumerate(named.items(), start=lead):
        if given is None:
            continue
        points = np.asarray(given, dtype=float)
        order = np.argsort(points)
        if not np.isfinite(points).all():
            raise InputError(f"a value of {name} is missing. Fill it in, or remove its row.")
        if len(twice := points[order][1:][np.diff(points[order]) == 0]):
            raise InputError(f"it has {name} = {twice[0]:g} more than once. Keep one value for each {name}.")
        if (np.diff(order) != 1).any():
            reverse = (np.diff(order) == -1).all()  # A slice makes no copy.
            values = values[(slice(None),) * axis + (slice(None, None, -1) if reverse else order,)]
        named[name] = points[order]
    names = sorted(named, reverse=True)
    turn = [*range(lead), *(lead + list(named).index(name) for name in names)]
    values = values.transpose(*(values.dims[axis] if hasattr(values, "dims") else axis for axis in turn))
    return Array(values, {name: named[name] for name in names}, labelled=labelled)
