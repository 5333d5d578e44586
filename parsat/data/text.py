"""Splits a text table into numbers, however a spreadsheet or a person has written it."""

import codecs
import csv
import math
import re
from array import array
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from parsat.data.contents import axis_named
from parsat.errors import InputError
from parsat.formula.names import shown

_SEPARATORS = "\t;|, "  # In order of preference, where two explain a file equally well.
_SAMPLE = 20_000  # Characters from the end of the file, where no title is, on which they are tried.
_LOOKED_AT = 20  # Lines at either end of a table that show how it is written.
_MISSING = {"", "na", "n/a", "#n/a", "#nv", "null", "none", "-", "--", "?", "."}
_GAP = re.compile(r"(?i)na|n/a|null|#\w+[/!?]\S*")
_SUMMARY = re.compile(r"(?i)(total|sum|mean|average):?")
_STATISTIC = re.compile(rf"{_SUMMARY.pattern}|median|sd|std|stdev|sem|min|max")
_FIJIS_SUMMARY = ("Mean", "SD", "Min", "Max")
_NEW_BLOCK = re.compile(r"(?i)\W*(t ?=|(time|frame|slice|step|z)\W*\d|name:)")  # In a comment between rows.
_NAME = re.compile(r"[^\s,;]+(?:\s*[(\[].*?[)\]]|\s*@\s*\S+(?:,\s*\S+=\S+)*)*")  # With units, and COMSOL's time.
_TRUTH = {"true": 1.0, "false": 0.0}
_PLAIN = str.maketrans(
    {"−": "-", "–": "-", "．": ".", "d": "e", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": " ", "'": " "}
)
_COMMENT = re.compile(r"\s*(#(?!\w+[/!?]|NV\b)|%|//)")  # Excel's #N/A and #DIV/0! are values.
# A cell in quotes, which may hold line breaks. Its length is limited, so that a stray quote cannot swallow a table.
_QUOTED = re.compile(r'(?<![^\t;|,\r\n])"(?:[^"]|""){0,200}+"(?![^\t;|,\r\n])')
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([^\d{mark}]\d*)?") for mark in ",. "}


class Text(NamedTuple):
    """A table, split up.

    Attributes:
        values: The columns that hold numbers.
        labels: The columns that hold text.
        headers: The lines above them that have a cell for each: for those of `values`, then for those of `labels`.
        first_row: That of `values`, as it is written.
        decimals: The other reading of lines such as "0,5".
        quoted: Whether the line above the numbers is in quotes.
        pointed: Whether the numbers in the rows just below the first are all written with decimals.
    """

    values: np.ndarray
    labels: list[np.ndarray]
    headers: list[list[str]]
    first_row: list[str]
    decimals: np.ndarray | None
    quoted: bool
    pointed: bool


def read_text(content: bytes) -> Text:
    unwrapped = _QUOTED.sub(lambda cell: " ".join(cell[0].splitlines()), _decode(content))
    lines = _without_summary(unwrapped.splitlines())
    stated = re.fullmatch(r'"?sep=(.)"?\W*', lines[0]) if lines else None  # Excel's own hint.
    separator = stated[1] if stated else _separator(lines)
    if (
        separator == " "
        and lines[1:]
        and lines[0].startswith(" ")
        and len(lines[0].split()) == len(lines[1].split()) - 1
    ):
        lines[0] = '""' + lines[0]  # pandas leaves the corner empty.
    rows = _Rows(lines, separator)
    numeric = rows.numeric_columns()
    start = rows.first_of_numbers(numeric)
    mark = rows.decimal_mark(start, numeric)
    values, labels = rows.numbers(start, numeric, mark)
    tops = [rows.pick(cells, numeric) for cells in (rows.cells(start), *rows.headers(start, []))]
    titled = [
        any(top[column] for top in tops if top is tops[0] or sum(map(bool, top)) > 1) for column in range(len(numeric))
    ]
    filled = ~np.isnan(values).all(axis=0) | titled
    kept = [column for column, keep in zip(numeric, filled, strict=True) if keep]
    headers = [rows.pick(cells, [*kept, *labels]) for cells in rows.headers(start, kept)]
    decimals = None
    if separator == "," and all(len(header) < 2 or not header[1] for header in headers):
        decimals = _one_column(lines[start:])
    below = [cell for _, cells in islice(rows.body(start + 1), _LOOKED_AT) for cell in rows.pick(cells, kept)]
    pointed = all(re.search(r"(?i)[.,e]|nan|^$", cell) for cell in below)
    quoted = start > 0 and lines[start - 1].startswith('"')
    texts = [np.array(column, dtype=object) for column in labels.values()]
    return Text(values[:, filled], texts, headers, rows.pick(rows.cells(start), kept), decimals, quoted, pointed)


def _without_summary(lines: list[str]) -> list[str]:
    """Blank the four rows that Fiji's Summarize adds at the end."""
    last = [line for line in range(max(0, len(lines) - _LOOKED_AT), len(lines)) if re.search(r"\d", lines[line])]
    for block in zip(last, last[1:], last[2:], last[3:], strict=False):
        if all(re.match(rf"[\W\d]*{word}\b", lines[line]) for word, line in zip(_FIJIS_SUMMARY, block, strict=True)):
            return ["" if line in block else text for line, text in enumerate(lines)]
    return lines


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        text = content.decode(encoding)
    except UnicodeError:
        text = content.decode("cp1252", errors="replace")
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise InputError("it is not text. Save the table as CSV, or give the file the ending of its real format.")
    return text.replace("\ufeff", "")


def _number(cell: str, mark: str) -> float | None:
    """Return the number in a cell, with this decimal mark. A gap is NaN, and other text is None."""
    text = cell.lower()
    if text in _MISSING or text in _TRUTH:
        return _TRUTH.get(text, math.nan)
    digits = text.translate(_PLAIN).removesuffix("%").strip()
    for group in (" ", "," if mark == "." else "."):
        if group in digits:
            if not _GROUPED[group].fullmatch(digits):
                return None
            digits = digits.replace(group, "")
    try:
        return float(digits.replace(",", ".") + ("e-2" if text.endswith("%") else ""))
    except ValueError:
        return None


def _is_number(cell: str) -> bool:
    return cell.lower() not in _MISSING and any(_number(cell, mark) is not None for mark in ".,")


def _split(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split() if separator == " " else [cell.strip() for cell in line.split(separator)]
    line = line.replace("\t", " ").strip() if separator == " " else line
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def _last(lines: list[str]) -> list[str]:
    """Return the last lines that may hold numbers."""
    sample: list[str] = []
    size = 0
    for line in reversed(lines):
        if size > _SAMPLE and len(sample) > 8:
            break
        if re.search(r"(?i)\d|true|false|nan", line) and not _COMMENT.match(line):
            sample.append(line)
            size += len(line)
    return sample


def _separator(lines: list[str]) -> str:
    """Return the separator that most lines speak for: the one that puts the most digits into cells that are numbers."""

    def score(line: str, separator: str) -> tuple[int, bool]:
        cells = _split(line, separator)
        return sum(sum(map(str.isalnum, cell)) for cell in cells if _is_number(cell)), len(cells) > 1

    votes: Counter[str] = Counter()
    for line in _last(lines):
        best = max(_SEPARATORS, key=partial(score, line))
        votes[best] += score(line, best)[0] > 0
    return max(votes, key=votes.__getitem__, default=",")


def _one_column(lines: list[str]) -> np.ndarray | None:
    cells = [line.strip() for line in lines if line.strip(" \t,")]
    if all(re.fullmatch(r"-?\d+,\d+([eE][-+]?\d+)?", cell) for cell in cells):
        return np.array([float(cell.replace(",", ".")) for cell in cells])
    return None


@dataclass
class _Rows:
    lines: list[str]
    separator: str

    def __post_init__(self) -> None:
        sample = [line.strip() for line in _last(self.lines) if any(map(_is_number, _split(line, self.separator)))]
        # In one column with decimal commas, a whole number has none.
        if self.separator == "," and {line.count(",") for line in sample[:-1]} == {0, 1}:
            whole = all(re.fullmatch(r"-?\d+(,\d+)?([eE][-+]?\d+)?", line) for line in sample)
            self.separator = ";" if whole else ","

    def cells(self, line: int) -> list[str]:
        return _split(self.lines[line], self.separator)

    @staticmethod
    def pick(cells: list[str], columns: list[int]) -> list[str]:
        return [cells[column] if column < len(cells) else "" for column in columns]

    def body(self, start: int) -> Iterator[tuple[int, list[str]]]:
        """Yield the rows from a line on, without comments and empty ones, each with its index."""
        for line in range(start, len(self.lines)):
            if not _COMMENT.match(self.lines[line]) and any(cells := self.cells(line)):
                yield line, cells

    def numeric_columns(self) -> list[int]:
        """Return the columns that are not mostly text, as labels and notes are."""
        rows = [cells for line in _last(self.lines) if any(map(_is_number, cells := _split(line, self.separator)))]
        if not rows:
            raise InputError("it holds no numbers. Give a table with one row on each line.")
        width = sorted(map(len, rows))[len(rows) // 2]
        columns = zip(*(self.pick(cells, list(range(width))) for cells in rows), strict=True)
        counts = [(sum(map(_is_number, cells)), sum(map(_is_text, cells))) for cells in columns]
        return [column for column, (numbers, texts) in enumerate(counts) if numbers >= texts]

    def first_of_numbers(self, numeric: list[int]) -> int:
        """Return the first line that is no title or header. A row of numbers with a slip in it is neither."""
        for line, cells in self.body(0):
            own = self.pick(cells, numeric)
            numbers, texts = sum(map(_is_number, own)), sum(map(_is_text, own))
            slips = sum(_is_text(cell) and bool(re.search(r"\d|^#\w", cell)) for cell in own)
            if numeric[0] > 0 and not any(cells[: numeric[0]]) and self._numbers_the_columns(line, own):
                continue
            gaps = all(_GAP.fullmatch(cell) for cell in own)
            if gaps or (numbers and slips == texts) or (numbers > texts and not _is_text(own[0])):
                return line
        raise InputError("it has no row of numbers. Give a table with one row on each line.")

    def _numbers_the_columns(self, line: int, cells: list[str]) -> bool:
        """Return whether this is a header of 1, 2, 3, ... above rows that have labels."""
        counting = any(cells == [str(first + i) for i in range(len(cells))] for first in (0, 1))
        return counting and len(cells) > 1 and any(_is_text(below[0]) for _, below in islice(self.body(line + 1), 1))

    def headers(self, start: int, columns: list[int]) -> Iterator[list[str]]:
        width = len(self.cells(start))
        for line in self.lines[:start]:
            text = _COMMENT.sub("", line, count=1) if _COMMENT.match(line) else line
            cells = _split(text, self.separator)
            # Spaces may also lie within names, and numpy.savetxt takes any text as its header.
            if '"' not in line and (self.separator == " " or (len(cells) != width and _COMMENT.match(line))):
                text = text.strip("#%/ \t")
                cells = spaced if len(spaced := re.split(r"\s{2,}", text)) == width else _NAME.findall(text)
            is_names = '"' in line or any(map(axis_named, cells))
            if len(cells) == width - 1 and all(cells) and is_names and self._has_row_names(start):  # As R writes them.
                cells.insert(0, "")
            if len(cells) > max(columns, default=0) and not any(cells[width:]) and any(cells):
                yield cells

    def _has_row_names(self, start: int) -> bool:
        rows = [cells for _, cells in islice(self.body(start), 2)]
        named = self.lines[start].lstrip().startswith('"') or _is_text(rows[0][0])
        return bool(rows[0][-1]) and (named or [cells[0] for cells in rows] == ["1", "2"])

    def decimal_mark(self, start: int, numeric: list[int]) -> str:
        """Return the mark that the first telling cell has. 1,234 tells nothing, since it may be over a thousand."""
        if self.separator == "," and not any('"' in line for line in self.lines[start:]):
            return "."
        if not any("," in line for line in self.lines[start:]):
            return "."
        unclear = None
        for line, cells in self.body(start):
            for cell in self.pick(cells, numeric):
                point, comma = (_number(cell, mark) for mark in ".,")
                if (point is None) != (comma is None):
                    return "." if comma is None else ","
                if "," in cell and point is not None:
                    unclear = unclear or (line, cell)
        if unclear and self.separator != ";":
            raise InputError(
                f"the comma of {shown(unclear[1])} in line {unclear[0] + 1} may mark decimals or thousands. "
                "Save the table with decimal points, and no marks for thousands."
            )
        return "," if unclear else "."

    def numbers(self, start: int, numeric: list[int], mark: str) -> tuple[np.ndarray, dict[int, list[str]]]:
        """Return the columns of numbers, and each column of text by its place."""
        values, footer = array("d"), None
        width = max(len(self.cells(start)), numeric[-1] + 1)
        least = 1 + max(column for column, cell in enumerate(self.cells(start)) if cell and column in numeric)
        labels: dict[int, list[str]] = {column: [] for column in range(width) if column not in numeric}
        last = start
        for line, cells in self.body(start):
            if line > last + 1 and (block := next(filter(_NEW_BLOCK.match, self.lines[last + 1 : line]), None)):
                raise InputError(f"another table starts at {shown(block)}, before line {line + 1}. Save each alone.")
            last = line
            own = cells if len(cells) == len(numeric) == width else self.pick(cells, numeric)
            row = _row(own, mark)
            if _SUMMARY.fullmatch(cells[0]):
                raise InputError(f"line {line + 1}, {shown(cells[0])}, sums up the others. Remove it.")
            if None in row and not any(map(_is_number, own)) and not own[0].startswith("#"):
                footer = footer or (line, own[row.index(None)])  # Notes may follow the table, but not interrupt it.
                continue
            if footer or None in row:
                at, cell = footer or (line, own[row.index(None)])
                raise InputError(
                    f"line {at + 1} has {shown(cell)}, which is not a number like the others. "
                    "Correct it, or remove the line. For a gap, write NaN."
                )
            ragged = len(cells) < least or any(map(_is_number, cells[numeric[-1] + 1 :]))
            if ragged or (self.separator == " " and len(cells) < width):
                other = f"line {start + 1}" if len(self.cells(start)) == width else "the table"
                raise InputError(
                    f"line {line + 1} has {len(cells)} values, but {other} has {width}. "
                    "Give every row the same number, with NaN for a gap."
                )
            values.extend(row)  # type: ignore[arg-type]
            for column, texts in labels.items():
                texts.append(cells[column] if column < len(cells) else "")
        for texts in labels.values():
            for text in texts[-_LOOKED_AT:]:
                if _STATISTIC.fullmatch(text) and texts.count(text) == 1 < len(texts):
                    raise InputError(f"the row {shown(text)} sums up the others. Remove it.")
        return np.array(values).reshape(-1, len(numeric)), labels


def _is_text(cell: str) -> bool:
    return cell.lower() not in _MISSING and not _is_number(cell)


def _row(cells: list[str], mark: str) -> list[float | None]:
    try:  # The quick way, for plain numbers.
        return list(map(float, cells if mark == "." else (cell.replace(".", "?").replace(",", ".") for cell in cells)))
    except ValueError:
        return [_number(cell, mark) for cell in cells]
