"""What a table means, as its header tells: values on cells or at points, a function of r, or positions."""

import math
import re
import string
from collections.abc import Callable, Sequence

import numpy as np

from parsat.data.contents import Array, Contents, Meaning, Positions, Radial, Table, axis_named, in_order, is_counting
from parsat.data.text import read_text
from parsat.errors import InputError

_ROW_NUMBERS = re.compile(r"(?i)|#|id|index|no\.?|nr\.?|row|cell|(cell|object)[ _]?(id|number)|unnamed: 0")
_ABSCISSA = re.compile(r"(?i)(distance|position|pos)(?![a-z]).*")
_CORNER = re.compile(r"(?i)y?|y\W+x|x\W+y")
_SURELY_COUNTING = 8  # A first row of 0, 1, 2, ... or A, B, C, ... that is this long only numbers the columns.


def read_table(content: bytes) -> Contents:
    values, headers, first_row, decimals = read_text(content)
    if not first_row[0] and len(values) > 1 and _steady(values[0, 1:]) and _steady(values[1:, 0]):
        headers, values = [first_row], values[1:]
    elif first_row == list(map(str, range(max(len(first_row), _SURELY_COUNTING)))) and (values % 1 > 0).any():
        values = values[1:]
    # A title has one cell. A line of units may follow the names.
    headers = [header for header in headers if all(header[1:])]
    if not headers or headers[-1][:_SURELY_COUNTING] == list(string.ascii_uppercase[:_SURELY_COUNTING]):
        return Array(values, decimals=decimals)
    names = max(reversed(headers), key=lambda header: any(map(axis_named, header)))
    return table_of(values, names)


def table_of(values: np.ndarray, names: Sequence[str]) -> Contents:
    """Return columns with these headings. Numbers as headings, after a corner such as "y/x", are values of x."""
    if len(names) > 2 and _CORNER.fullmatch(names[0]):
        try:
            x = np.array([float(name.replace(",", ".")) for name in names[1:]])
        except ValueError:
            pass
        else:
            axes = {"y": values[:, 0], "x": x}
            if names[0] or not all(map(is_counting, axes.values())):
                return in_order(values[:, 1:], axes.items())
    kept = [i for i, name in enumerate(names) if not (_ROW_NUMBERS.fullmatch(name) and _numbering(values[:, i]))]
    kept = kept or list(range(len(names)))
    return Table(values[:, kept], tuple(names[i] for i in kept))


def _numbering(values: np.ndarray) -> bool:
    return bool((values == np.round(values)).all()) and len(np.unique(values)) == len(values)


def _steady(values: np.ndarray) -> bool:
    """Return whether these are evenly spaced, as the labels of rows or columns are."""
    steps = np.diff(values)
    return is_counting(values) or (len(steps) > 1 and bool((np.abs(steps - steps[0]) < 0.1 * abs(steps[0])).all()))


def meaning(table: Table, choose: Callable[[Sequence[str], bool], int | None], as_positions: bool) -> Meaning:
    """Return what a table stands for. `choose(names, needed)` picks the column of values."""
    axes = _axes(table.names)
    others = [column for column in range(len(table.names)) if column not in axes.values()]
    coordinates = {name: table.values[:, column] for name, column in axes.items()}
    if set(axes) - {"r"} and (as_positions or not others):
        return Positions({name: coordinates[name] for name in "xyz" if name in axes})
    if not others:
        raise InputError("it has r, but no values. Add a column of them.")
    lattice = {name: np.unique(coordinates[name], return_inverse=True) for name in "zyx" if name in axes}
    shape = [len(points) for points, _ in lattice.values()]
    cells = [index for _, index in lattice.values()]
    if len(lattice) > 1 and (
        math.prod(shape) != len(table.values) or len(np.unique(np.ravel_multi_index(cells, shape))) != len(table.values)
    ):
        raise InputError(
            f"its {len(table.values)} points do not form a full lattice, so it is no table of values. If they are "
            "the positions of cells, add :positions to the file's name, or keep only the columns x, y and z."
        )
    chosen = choose([table.names[column] for column in others], bool(axes))
    if chosen is None:
        return Array(table.values)
    values = table.values[:, others[chosen]]
    if not axes:
        return Array(values)
    if not lattice:
        return radial(coordinates["r"], values)
    if len(lattice) == 1:
        return in_order(values, [(name, coordinates[name]) for name in lattice])
    full = np.empty(shape)
    full[tuple(cells)] = values
    return in_order(full, [(name, points) for name, (points, _) in lattice.items()])


def _axes(names: Sequence[str]) -> dict[str, int]:
    """Return the column of each coordinate."""
    axes: dict[str, int] = {}
    for column, label in enumerate(names):
        name = axis_named(label)
        if name in axes:
            raise InputError(f"the columns {names[axes[name]]!r} and {label!r} both give {name}. Keep one of them.")
        if name:
            axes[name] = column
    if len(axes) > 1:
        axes.pop("r", None)
    if not axes and len(names) > 1 and _ABSCISSA.fullmatch(names[0]):
        axes["x"] = 0
    return axes


def radial(r: np.ndarray, values: np.ndarray) -> Radial:
    profile = in_order(values, [("r", r)])
    distances = np.asarray(profile.axes["r"])
    if distances[0] < 0:
        raise InputError(f"it has r = {distances[0]:g}, but a distance is at least 0. Keep the rows from 0 on.")
    if len(distances) < 2 or not np.isfinite(values).all():
        raise InputError("a table of r needs two or more rows, each with a finite value. Remove the rows with gaps.")
    return Radial(distances, profile.values)


def as_radial(given: Meaning) -> Radial:
    """Return a table of two columns as a function of r, whatever its header."""
    if isinstance(given, Radial):
        return given
    if isinstance(given, Array) and given.white is None:
        points = list(given.axes.values())
        if len(given.values.shape) == len(points) == 1 and points[0] is not None:
            return radial(points[0], np.asarray(given.values, dtype=float))
        if not points and given.values.shape[1:] == (2,):
            return radial(*np.asarray(given.values, dtype=float).T)
    raise InputError("a kernel needs a table with two columns: r, and the value at that distance.")
