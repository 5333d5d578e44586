"""Tells a text table's names, and the numbers of its rows and columns, from its values."""

import re
import string
from collections.abc import Mapping, Sequence

import numpy as np

from parsat.data.columns import is_from_tool
from parsat.data.contents import Array, Contents, Table, axis_named, in_order, is_counting, is_monotone
from parsat.data.selectors import number
from parsat.data.text import Text, read_text

_ROW_NUMBERS = re.compile(r"(?i)|#|id|index|no\.?|nr\.?|row|cell|(cell|object)[ _]?(id|number)|unnamed: 0")
_CORNER = re.compile(r"(?i)y?|y\W+x|x\W+y")
_JOINING = {"of", "the", "on", "at", "in", "by", "from", "after", "for", "with", "and"}
_UNIT = re.compile(r"[(\[].*|[cmnuµμ]?m|px|[-sh]")
_SURELY_COUNTING = 8  # A first row of 0, 1, 2, ... or A, B, C, ... that is this long only numbers the columns.


def read_table(content: bytes) -> Contents:
    text = read_text(content)
    values, headers, first_row = text.values, text.headers, text.first_row
    width = len(first_row)
    if not first_row[0] and len(values) > 1 and _steady(values[0, 1:]) and _steady(values[1:, 0]):
        return table_of(values[1:], first_row)
    headers = [header for header in headers if not _is_title(header[:width])]
    if not headers or headers[-1][:_SURELY_COUNTING] == list(string.ascii_uppercase[:_SURELY_COUNTING]):
        return _matrix(text)
    names = max(reversed(headers), key=_telling)
    labels = {
        name or f"text {i + 1}": column for i, (name, column) in enumerate(zip(names[width:], text.labels, strict=True))
    }
    return table_of(values, names[:width], labels, text.quoted)


def _is_title(cells: Sequence[str]) -> bool:
    """A title has one cell, or else it is a phrase that spaces have split, such as "Density on day 3"."""
    numbers = [number(cell.replace(",", ".")) is not None for cell in cells]
    has_number = any(numbers) and not all(numbers[1:])
    is_phrase = (has_number or not _JOINING.isdisjoint(cells)) and not any(map(axis_named, cells))
    return is_phrase or (len(cells) > 1 and not any(cells[1:]) and not axis_named(cells[0]))


def _telling(cells: Sequence[str]) -> tuple[bool, ...]:
    """Rank the lines above a table. Its names may be followed by their units, or by shorter names."""
    units = any(map(_UNIT.fullmatch, cells))
    return is_from_tool(cells), any(map(axis_named, cells)), not units, all(cells[1:])


def _matrix(text: Text) -> Array:
    """Return numbers that have no names. Their first row or column may only label the others, as pandas's does."""
    values, (rows, width) = text.values, text.values.shape
    counting = rows > 1 and text.first_row == list(map(str, range(width)))
    if counting and ((width > 2 and text.pointed) or (width >= _SURELY_COUNTING and (values % 1 > 0).any())):
        return Array(values[1:], about="without its first row, which numbers the columns")
    margins = {}
    for selector, lines in {"header": values, "index": values.T}.items():
        if len(lines) > 1 and (selector == "header" or width > 2):
            skip = 0 if is_counting(lines[0]) else 1  # Coordinates on both edges leave a corner over.
            first, second = lines[:2, skip:]
            if is_monotone(first) or is_monotone(lines[0]) or (counting and selector == "header"):
                margins[selector] = len(first) > 2 + skip and _steady(first) and not _steady(second)
    if counting and text.pointed:
        margins["header"] = True
    return Array(values, decimals=text.decimals, margins=margins)


def table_of(
    values: np.ndarray, names: Sequence[str], labels: Mapping[str, np.ndarray] | None = None, quoted: bool = False
) -> Contents:
    """Return columns with these headings. Numbers as headings, after a corner such as "y/x", are values of x."""
    if len(names) > 2 and _CORNER.fullmatch(names[0]):
        x = [number(name.replace(",", ".")) for name in names[1:]]
        axes = {"y": values[:, 0], "x": np.array(x, dtype=float)}
        if None not in x and (names[0] or not all(map(is_counting, axes.values()))):
            return in_order(values[:, 1:], axes.items())
    counts = [i for i, name in enumerate(names) if _ROW_NUMBERS.fullmatch(name) and _numbering(values[:, i], name, i)]
    counts = counts if len(counts) < len(names) else []
    kept = [i for i in range(len(names)) if i not in counts]
    aside = {names[i] or "row number": values[:, i] for i in counts} | dict(labels or {})
    from_r = quoted or any(not names[i] and values[0, i] == 1 for i in counts)
    return Table(values[:, kept], tuple(names[i] for i in kept), aside, from_r)


def _numbering(values: np.ndarray, name: str, column: int) -> bool:
    if not name and column == 0 and (values == np.round(values)).all():
        return True  # pandas repeats its numbers where tables were joined.
    return bool(name) and bool((values == np.round(values)).all()) and len(np.unique(values)) == len(values)


def _steady(values: np.ndarray) -> bool:
    """Return whether these are evenly spaced, as the labels of rows or columns are."""
    steps = np.diff(values)
    return is_counting(values) or (len(steps) > 1 and bool((np.abs(steps - steps[0]) < 0.1 * abs(steps[0])).all()))
