"""The well-known names of columns, and the named columns that a table and its selectors give."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from parsat.data.contents import Table, axis_named
from parsat.data.selectors import Selectors, Unclear, find, listed, matching, number, written
from parsat.errors import InputError
from parsat.formula.names import shown, suggestion

_UNITS = r"(?:[ _]*[(\[].*|[ _](?:s|sec|min|h|hr|hours?|d|days?))?"
_TIME = re.compile(rf"(?:t|(?i:time)|POSITION_T){_UNITS}")  # T may well be a temperature, or T cells.
_AT_TIME = re.compile(r"@ t=(\d+\.?\d*(?:[eE][-+]?\d+)?)")
_DISTANCE = re.compile(r"(?i)(distance|position|pos)(?![a-z]).*")
# Rows that differ in one of these columns belong to different pictures.
LAYER = re.compile(
    r"(?i)(metadata_)?(t|time[ _]?(point|step|stamp)?|frame|slice|plane|channel|ch|step|date|day|hour|minute|image)s?"
    rf"([ _]?(number|index|id|no))?{_UNITS}|POSITION_T"
)
# What image tools measure of a cell, besides its place. A name needs to hold only one of these words.
MEASURE = re.compile(
    r"(?i)(?<![a-z])(area\w*|volume|perim\w*|radius|diameter|major\w*|minor\w*|angle|orientation|eccentricity|solidity"
    r"|circ\w*|round|ar|feret\w*|bbox|bx|by|width|height|mean\w*|median|min|max|std\w*|sd|\w*intensity|\w*intden"
    r"|quality|visibility|label|id|\w*object_?number|[xyz]m|center_[xyz])(?![a-z])"
)
# The coordinates of Fiji, CellProfiler and MATLAB. scikit-image and napari number theirs, with x last.
_OF_TOOLS = {f"{axis}M": axis.lower() for axis in "XYZ"} | {f"AreaShape_Center_{a}": a.lower() for a in "XYZ"}
_OF_TOOLS |= {f"Centroid_{place}": axis for place, axis in enumerate("xyz", start=1)}
_NUMBERED = re.compile(r"(?i)(?:centroid|axis)[-_. ](\d)")
_TOOLS_Y = re.compile(r"YM|POSITION_Y|Centroid_2|Centroid Y .*|(?i:(location|areashape).center.y|(centroid|axis).0)")


@dataclass(frozen=True, eq=False)
class Columns:
    """The rows that the selectors keep. A column holds floats, with NaN for a gap, or else objects that are text.

    Attributes:
        coordinates: Those of t, x, y, z and r that the table has, whatever it calls them.
        headings: What it calls them.
        others: The other columns by their headings, without those that picked the rows.
        chosen: The one of the `others` that a selector named, if any.
        from_tool: Whether the names are an image tool's.
        picks: The selectors that picked the rows.
        mirrored: Whether `flip` was given, so that y stands for low + high - y on the grid.
    """

    coordinates: dict[str, np.ndarray]
    headings: dict[str, str]
    others: dict[str, np.ndarray]
    chosen: str | None
    from_tool: bool
    picks: list[str]
    mirrored: bool = False


def select(table: Table, selectors: Selectors) -> Columns:
    """Apply the selectors that name columns and pick rows, and take them out. Times are left as they are."""
    columns = table.columns()
    picks = _one_time(columns, selectors)
    chosen = selectors.part(list(columns))
    given: dict[str, str] = {}
    for key, value in list(selectors.pairs.items()):
        if key.lower() in tuple("txyzr") and number(value) is None and (name := find(value, list(columns))):
            if name in (chosen, *given.values()):
                raise InputError(f"the column {shown(name)} is given two roles. Give it one.")
            given[key.lower()] = name
            del selectors.pairs[key]
    headings = known([name for name in columns if name not in (chosen, *given.values())], given)
    from_tool = is_from_tool(columns)

    rows, used = np.ones(len(table.values), bool), set()
    for key, value in list(selectors.pairs.items()):
        name = key if key in columns else headings.get(key.lower()) or find(key, list(columns))
        is_role = key.lower() in tuple("txyzr") and value != "all" and number(value) is None
        if is_role and (name is None or columns[name].dtype.kind != "O"):
            raise InputError(f"it has no column {shown(value)} to be {key}. {suggestion(value, list(columns)[:20])}")
        if name is None:
            continue
        if value != "all":
            rows &= matching(columns[name], name, value)
        if value == "all" or name not in headings.values():
            used.add(name)
        picks.append(f"{name} = {value}")
        del selectors.pairs[key]
    if not rows.any():
        raise InputError(f"it has no row with {' and '.join(picks)}. Change one of them.")

    kept = {name: values[rows] for name, values in columns.items() if name not in used or name == chosen}
    headings = {role: name for role, name in headings.items() if name in kept}
    if "t" in headings and kept[headings["t"]].dtype.kind == "O":  # Dates, or names such as "day 1".
        del headings["t"]
    for name in (*headings.values(), *filter(None, [chosen])):
        numeric(kept[name], name)
    coordinates = {role: kept.pop(name) for role, name in headings.items()}
    return Columns(coordinates, headings, kept, chosen, from_tool, picks)


def is_from_tool(names: Collection[str]) -> bool:
    """Return whether an image tool wrote these names. "Position Y" is anyone's, unless it is a tracker's."""
    plain = {re.sub(r"[ _]", "", name.lower()) for name in names}
    return any(map(_TOOLS_Y.fullmatch, names)) or {"positiony", "frame"} <= plain


def _one_time(columns: dict[str, np.ndarray], selectors: Selectors) -> list[str]:
    """COMSOL gives each time its own columns, as in "c @ t=5". Remove those of the times that `t` does not pick."""
    times = {name: float(time[1]) for name in columns if (time := _AT_TIME.search(name))}
    if not times or (wanted := selectors.take("t")) is None:
        return []
    for name in np.array(list(times))[~matching(np.array(list(times.values())), "t", wanted)]:
        del columns[name]
    return [f"t = {wanted}"]


def numeric(values: np.ndarray, name: str) -> np.ndarray:
    if values.dtype.kind == "O":
        raise InputError(f"the column {shown(name)} holds text, such as {shown(values[0])}. Give it plain numbers.")
    return values


def known(names: Sequence[str], given: dict[str, str]) -> dict[str, str]:
    """Return the column of each coordinate: the one `given`, or else the one with a well-known name."""
    found = dict(given)
    for role in (role for role in "xyzr" if role not in given):
        own = [name for name in names if axis_named(name) == role]
        if role == "r" and (found.keys() - {"t"} or is_from_tool(names)):  # Beside x, it is a cell's radius.
            break
        if len(own) > 1:
            options = {f"{role}={written(name)}": f"to use {name}" for name in own}
            raise Unclear(f"the columns {listed(own)} all give {role}.", options)
        found |= zip([role], own, strict=False)
    numbered = {match[1]: name for name in names if (match := _NUMBERED.fullmatch(name))}
    of_tools = list(zip("xyzt", (name for _, name in sorted(numbered.items())[::-1]), strict=False)) * ("0" in numbered)
    of_tools += [(_OF_TOOLS[name], name) for name in names if name in _OF_TOOLS]
    for role, name in [*(("t", name) for name in names if _TIME.fullmatch(name)), *of_tools]:
        found.setdefault(role, name)
    rest = [name for name in names if name not in found.values()]
    if not found.keys() - {"t"} and len(rest) > 1 and _DISTANCE.fullmatch(rest[0]):
        found["x"] = rest[0]
    return {role: found[role] for role in "txyzr" if role in found}


def siblings(names: Sequence[str]) -> dict[str, str]:
    """Return the first columns whose names differ only in an x, a y and perhaps a z, such as cx and cy."""
    for name in names:
        for letter in re.finditer("[xX]", name):
            spelt = [
                name[: letter.start()] + other + name[letter.end() :] for other in ("xyz", "XYZ")[letter[0] == "X"]
            ]
            if spelt[1] in names:
                return {axis: other for axis, other in zip("xyz", spelt, strict=True) if other in names}
    return {}
