"""What a table means: values on cells or at points, a function of r, or positions. Every column needs a role."""

import math
import re
import string
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parsat.data.columns import LAYER, MEASURE, Columns, numeric, select, siblings
from parsat.data.contents import Array, Candidates, Meaning, Positions, Radial, Table, in_order, is_monotone
from parsat.data.selectors import Selectors, Unclear, distinct, find, listed, several, written
from parsat.errors import InputError
from parsat.formula.names import shown

_COUNTERS = ("", "v", "x", "c", "var", "col", "column")  # What programs put before the number of a matrix's column.
_EMPTIEST = 100  # Places of a lattice for each row, beyond which the rows are not the cells inside a mask.
_WITH_UNIT = re.compile(r"[-+.,\d]+ \D+")
_CELLS = "for the positions of cells"


def meaning(table: Table, selectors: Selectors, names: Sequence[str]) -> Meaning:
    """Return what a table stands for. The first of `names` is what is wanted, and the others may have columns too."""
    width = selectors.width()
    asked = as_positions = selectors.flag("positions") or width is not None
    as_matrix = not as_positions and selectors.flag("matrix")
    t_is_free = "t" not in selectors.pairs
    columns = select(table, selectors)
    if as_positions and columns.chosen:
        raise InputError(f"positions have no values, so the selector {columns.chosen!r} has no effect. Leave it out.")
    value = columns.chosen or (find(names[0], list(columns.others)) if names and not as_positions else None)
    free = _may_hold_values(table, columns)

    space = {role: values for role, values in columns.coordinates.items() if role != "t"}
    if "r" in space and len(space) > 1:
        raise InputError(f"{_heading(columns)} They give r and {max(space)}. Leave one out, as in :{max(space)}=all.")
    # Coordinates with no values are positions, and so are those with only what an image tool measures.
    only_measures = all(map(MEASURE.search, free)) if columns.from_tool else not free
    as_positions |= bool(space.keys() - {"r"}) and not (value or as_matrix) and only_measures
    mirrored = selectors.mirrored(as_positions and columns.from_tool and "y" in space)
    selectors.finish()
    _refuse_pooling(columns, [] if as_positions else [value, *free], t_is_free)

    used = [] if as_positions else [value] if value else free
    if as_positions:
        found = _positions(table, columns, free, width, asked)
    elif as_matrix or not space:
        found = _on_cells(columns, used, free, names, as_matrix)
    else:
        found = _at_points(columns, space, used, named=value is not None)
    roles = [f"{role} = {name}" for role, name in columns.headings.items() if role != name and not as_matrix]
    left = [name for name in columns.others if name not in used and name not in table.aside]
    about = [*(f"column {name}" for name in used if len(used) == 1), *roles, *columns.picks]
    about += [f"without {listed(left, 6)}"] * bool(left)
    return replace(found, about=", ".join(about), mirrored=mirrored)


def _may_hold_values(table: Table, columns: Columns) -> list[str]:
    """Return the columns that are neither labels, nor the numbers of rows or frames, nor a measure with no values."""
    names = [name for name in columns.others if name not in table.aside]
    names = [name for name in names if not (MEASURE.search(name) and np.isnan(columns.others[name]).all())]
    free = [name for name in names if name == "T" or not LAYER.fullmatch(name)]
    # As the only such column, an "image" of fractions is no image's number.
    return free or [name for name in names if re.match("(?i)image|ch", name) and (columns.others[name] % 1 > 0).any()]


def _refuse_pooling(columns: Columns, values: Sequence[str | None], t_is_free: bool) -> None:
    layers = {name: column for name, column in columns.others.items() if LAYER.fullmatch(name) and name not in values}
    if "t" in columns.coordinates:
        layers[columns.headings["t"]] = columns.coordinates["t"]
    for name, column in layers.items():
        if len(kinds := distinct(column)) > 1:
            problem = f"{_heading(columns)} Its rows belong to several values of {name}: {listed(kinds)}."
            key = "t" if t_is_free and name == columns.headings.get("t") else written(name)
            raise Unclear(problem, {f"{key}={written(kinds[0])}": ""})


def _heading(columns: Columns) -> str:
    return f"it has the columns {listed([*columns.headings.values(), *columns.others])}."


def _positions(table: Table, columns: Columns, free: list[str], width: float | None, asked: bool) -> Meaning:
    coordinates = {axis: columns.coordinates[axis] for axis in "xyz" if axis in columns.coordinates}
    if not coordinates:
        own = dict(zip("xyz", free, strict=False)) if _is_serial(free) else siblings(free)
        if not own or len(own) < len(free):
            raise Unclear(f"{_heading(columns)} None is known as a coordinate.", _naming(free))
        coordinates = {axis: columns.others[name] for axis, name in own.items()}
    found = Positions(coordinates, width)
    if asked:
        return found
    for name, values in columns.others.items():
        if values.dtype.kind == "O" and all(map(_WITH_UNIT.fullmatch, values)):
            problem = f"{_heading(columns)} If {name} holds values, remove their units, as in {shown(values[0])}."
            raise Unclear(problem, {"positions": _CELLS})
    last = columns.headings[max(coordinates)]
    options = {"positions": _CELLS, written(last): f"if {last} holds values"}
    question = Unclear(f"{_heading(columns)} They may be positions or values.", options)
    if table.from_r and list(columns.headings.values()) == ["x"]:  # R calls any vector x.
        raise question
    if list(coordinates) == ["x", "y"] and not columns.from_tool and coordinates["y"].any():
        return Candidates((found, *_profile(*coordinates.values())), question)
    return found


def _profile(x: np.ndarray, values: np.ndarray) -> list[Array]:
    return [in_order(values, [("x", x)])] if is_monotone(x) else []


def _on_cells(columns: Columns, used: list[str], free: list[str], names: Sequence[str], asked: bool) -> Meaning:
    """Without coordinates, a table is one column of values or a matrix. But its coordinates may have other names."""
    if not used:
        raise InputError(f"{_heading(columns)} None of them holds values. Add one that does.")
    values = np.column_stack([numeric(columns.others[name], name) for name in used])
    found = Array(values[:, 0] if len(used) == 1 else values, settled=asked)
    expected = [find(name, free) for name in names]
    unknown = [name for name in free if name not in expected and (len(used) > 1 or name not in used)]
    if len(used) == 1:  # The column may be one of a set, such as the days of an experiment.
        unknown = [name for name in unknown if _stem(name) != _stem(used[0]) and not MEASURE.search(name)]
        unknown = [name for name in unknown if not columns.chosen or _may_be_places(columns.others[name])]
    if asked or not unknown or (len(used) > 1 and _is_serial(used)):
        return found
    if len(own := siblings(free)) == len(free):
        return Positions({axis: columns.others[name] for axis, name in own.items()})
    options = _naming(unknown) | {"matrix": "for values on cells, in the order of the rows"}
    if len(used) > 1:
        options[f"{written(used[-1])},matrix"] = f"for the values of {used[-1]} alone"
    question = Unclear(f"{_heading(columns)} The role of {listed(unknown)} is unknown.", options)
    if len(used) == 1:
        return Candidates((found,), question, places=[columns.others[name] for name in unknown])
    return Candidates((found, *(_profile(*values.T) if len(used) == 2 else ())), question)


def _may_be_places(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool(steps.any() and ((steps >= 0).all() or (steps <= 0).all()))


def _stem(name: str) -> str:
    return re.sub(r"[-\d.,_ ]+", "", name).lower()


def _is_serial(names: Sequence[str]) -> bool:
    """Return whether the names only count the columns. Two or three, such as pos_0 and pos_1, may be coordinates."""
    stems = set(map(_stem, names))
    lettered = "".join(names).lower() == string.ascii_lowercase[: len(names)]
    return (len(stems) == 1 and stems <= set(_COUNTERS)) or (len(names) > 3 and (len(stems) == 1 or lettered))


def _naming(names: Sequence[str]) -> dict[str, str]:
    """Return the likeliest selectors that would make coordinates of some of these columns."""
    likely = sorted(names, key=lambda name: bool(MEASURE.search(name)))
    if own := siblings(names):
        return naming([list(own.values())])
    return naming([likely[:count] for count in (1, 2, 3) if count <= len(likely)])


def naming(choices: Sequence[Sequence[str]]) -> dict[str, str]:
    """Return the selectors that make x, y and z of each of these lists of columns."""
    return {
        ",".join(f"{axis}={written(name)}" for axis, name in zip("xyz", names, strict=False)): (
            f"if {' and '.join(names)} give{'s' * (len(names) == 1)} the place"
        )
        for names in choices
    }


def _at_points(columns: Columns, space: dict[str, np.ndarray], used: list[str], named: bool) -> Meaning:
    """Return values on a lattice. It may have gaps if the column is `named`, as where a run with a mask is exported."""
    if not used:
        raise InputError("it has r, but no values. Add a column of them.")
    for role, values in space.items():
        if not np.isfinite(values).all():
            raise InputError(f"a value of {role} is missing. Fill it in, or remove its row.")
    lattice = {role: np.unique(space[role], return_inverse=True) for role in "rzyx" if role in space}
    shape, cells = [len(points) for points, _ in lattice.values()], tuple(index for _, index in lattice.values())
    rows, size = len(cells[0]), math.prod(shape)
    options = {"positions": _CELLS} if "r" not in space and not columns.chosen else {}
    if size > (_EMPTIEST if named else 1) * rows:
        raise Unclear(_no_lattice(columns, rows), options)
    places, counts = np.unique(np.ravel_multi_index(cells, shape), return_counts=True)
    if len(places) < rows:
        index = np.unravel_index(places[counts.argmax()], shape)
        point = ", ".join(f"{role} = {lattice[role][0][i]:g}" for role, i in zip(lattice, index, strict=True))
        problem = f"{_heading(columns)} It has {point} more than once, but a place can have only one value."
        raise Unclear(problem, _groups(columns, used, counts.max()) | options)
    if len(used) > 1:
        raise several(used)
    full = np.full(shape, np.nan)
    full[cells] = numeric(columns.others[used[0]], used[0])
    if "r" in space:
        return radial(lattice["r"][0], full)
    found = Array(full, {role: points for role, (points, _) in lattice.items()}, partial="t" in columns.coordinates)
    if size > rows:
        return Candidates((replace(found, partial=True),), Unclear(_no_lattice(columns, rows), options))
    return found


def _no_lattice(columns: Columns, rows: int) -> str:
    cells = "" if columns.chosen else " If they are cells, add :positions."
    return f"{_heading(columns)} Its {rows:,} points do not form a full lattice: fill it, or mask its gaps.{cells}"


def _groups(columns: Columns, used: list[str], repeats: int) -> dict[str, str]:
    """Return a selector for each column that may tell repeated places apart."""
    kinds = {name: distinct(values) for name, values in columns.others.items() if [name] != used}
    fewest = sorted((name for name in kinds if len(kinds[name]) > 1), key=lambda name: abs(len(kinds[name]) - repeats))
    return {f"{written(name)}={written(kinds[name][0])}": f"for one {name}" for name in fewest[:1]}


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
    if given.mirrored:
        raise InputError("a kernel has no y, so flip has no effect. Leave it out.")
    if isinstance(given, Candidates):
        given = given.readings[-1]
    if isinstance(given, Radial):
        return given
    if isinstance(given, Array) and given.white is None:
        points = list(given.axes.values())
        if len(given.values.shape) == len(points) == 1 and points[0] is not None:
            return radial(points[0], np.asarray(given.values, dtype=float))
        if not points and given.values.shape[1:] == (2,):
            return radial(*np.asarray(given.values, dtype=float).T)
    raise InputError("a kernel needs a table with two columns: r, and the value at that distance. Pick r as in :r=d.")
