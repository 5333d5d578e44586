"""A file or an array that the user gave: opening it, picking a part of it, and telling whether it has changed."""

import hashlib
import math
import os
import re
import string
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any, cast

import numpy as np

from parsat.data import tables
from parsat.data.archives import read_mat, read_npy, read_npz, real
from parsat.data.columns import Columns, select
from parsat.data.contents import (
    MAX_BYTES,
    MAX_TEXT_BYTES,
    TOO_LARGE,
    Array,
    Candidates,
    Contents,
    Meaning,
    Positions,
    Table,
    check_size,
)
from parsat.data.headers import read_table
from parsat.data.labelled import is_labelled, read_labelled
from parsat.data.pictures import DEFAULT, read_picture, read_tiff
from parsat.data.selectors import WORDS, Selectors, Unclear, find, number, several
from parsat.data.stacks import arranged, sliced
from parsat.errors import InputError

# For each ending, its reader and the most bytes that it takes.
_READERS: dict[str, tuple[Callable[[Path], Contents], float]] = {
    "npy": (read_npy, math.inf),
    "npz": (read_npz, MAX_BYTES),
    "mat": (read_mat, MAX_BYTES),
    **dict.fromkeys(["csv", "tsv", "txt", "dat"], (lambda path: read_table(path.read_bytes()), MAX_TEXT_BYTES)),
    **dict.fromkeys(["png", "jpg", "jpeg", "bmp"], (read_picture, MAX_BYTES)),
    **dict.fromkeys(["tif", "tiff"], (read_tiff, MAX_BYTES)),
}
_INSTEAD = {
    **dict.fromkeys(["xlsx", "xls", "ods", "numbers"], "Save the sheet as CSV."),
    **dict.fromkeys(["gif", "webp", "svg", "pdf", "czi", "nd2", "lif", "lsm"], "Save the picture as TIFF or PNG."),
    **dict.fromkeys(["pkl", "pickle"], "A pickle could run code. Save the array with numpy.save."),
    **dict.fromkeys(["hdf5", "h5", "nc"], "In Python, give the array that h5py or xarray opens."),
}
_NAME = re.compile(rf"(?is)(.*?\.({'|'.join([*_READERS, *_INSTEAD])}))(?::(.+))?")
_CHUNK = 2**18  # Values that are digested at once.
_MOST_OFFERS = 4
_MOST_QUESTIONS = 4  # In a row, that an offer of selectors answers.


def is_file(value: object) -> bool:
    return isinstance(value, os.PathLike) or (isinstance(value, str) and _NAME.fullmatch(value.strip()) is not None)


def is_data(value: object) -> bool:
    """Return whether this is a file or an array, in any of their forms."""
    return (
        isinstance(value, Source)
        or is_file(value)
        or (bool(getattr(value, "shape", ())) and hasattr(value, "__getitem__"))
    )


@dataclass(frozen=True, eq=False)
class Source:
    """Data that have been opened.

    Attributes:
        path: The file, if there is one.
        part: The selectors, as they followed a colon in its name.
        told: The notices that have been given about it, so that none is given twice.
        uses: What formulas have made of it, which lasts as long as it does.
        accounts: For each term that it stands for, how it was understood in words, and how it lies on the grid.
    """

    contents: Contents
    path: str | None = None
    part: str | None = None
    told: set[str] = field(default_factory=set)
    uses: dict[Any, Any] = field(default_factory=dict)
    accounts: dict[str, tuple[str, Any]] = field(default_factory=dict)

    def __repr__(self) -> str:
        return "an array" if self.path is None else repr(self.path + (f":{self.part}" if self.part else ""))

    def columns(self) -> Columns:
        """Return a table's columns by name, with the rows that the selectors keep. Its times are all there."""
        with self.offering(lambda source: source._columns()):
            return self._columns()

    def _columns(self) -> Columns:
        if (table := _as_table(self.contents)) is None:
            raise InputError("it must be a table, with a header that names its columns.")
        selectors = Selectors(self.part, list(table.columns()))
        columns = select(table, selectors)
        columns = replace(columns, mirrored="y" in columns.coordinates and selectors.mirrored(False))
        selectors.finish()
        return columns

    def pick(self, names: Sequence[str] = ()) -> Meaning:
        """Return what the selectors ask for. Of several parts, the default is the one with the first of `names`."""
        with self.offering(lambda source: source.meaning(names)):
            return self.meaning(names)

    def depends_on_cells(self, names: Sequence[str]) -> bool:
        """Return whether the number of the grid's cells may settle how it is read."""
        found = self.meaning(names)
        return isinstance(found, Candidates) or (isinstance(found, Array) and bool(found.margins or found.partial))

    def meaning(self, names: Sequence[str]) -> Meaning:
        """Do as `pick` does, but leave a question as `Unclear`."""
        contents = self.contents
        parts = _names_in(contents)
        selectors = Selectors(self.part, parts)
        if isinstance(contents, Mapping) and _names_columns(selectors):
            contents = _as_table(contents) or contents
        if isinstance(contents, Table):
            return tables.meaning(contents, selectors, names)
        if isinstance(contents, Array):
            return _array_meaning(contents, selectors, names)
        name = selectors.part(parts) or (find(names[0], parts) if names else None)
        if name is None and len(parts) > 1 and not (DEFAULT in contents and contents[DEFAULT].white):
            selectors.words = [word for word in selectors.words if word.lower() not in WORDS and number(word) is None]
            if selectors.words:  # A misspelt name.
                selectors.finish()
            raise several(parts)
        name = name or parts[-1]
        about = ", ".join(filter(None, [name, contents[name].about]))
        return _array_meaning(replace(contents[name], about=about), selectors, names)

    def names_a_part(self) -> bool:
        """Return whether a selector picks one of several arrays."""
        parts = _names_in(self.contents)
        return any(find(word, parts) for word in Selectors(self.part, parts).words)

    @contextmanager
    def offering(self, *trials: Callable[["Source"], object]) -> Iterator[None]:
        """Add to a question the selectors that answer it: those that pass the first of the `trials` that any does."""
        try:
            yield
        except Unclear as question:
            if self.path is None:  # Only a file has selectors.
                cure = " Keep only the rows and the columns that you want, and call the coordinates x, y and z."
                raise InputError(str(question) + cure * isinstance(self.contents, Table)) from None
            for trial in trials:
                if offers := dict(islice(self._answers(question, trial, _MOST_QUESTIONS), _MOST_OFFERS)):
                    ways = [f"{f'{Path(self.path).name}:{part}'!r} {why}".strip() for part, why in offers.items()]
                    verb = "Write" if any(offers.values()) else "Pick one, as in"
                    raise InputError(f"{question} {verb} {', or '.join(ways)}.") from None
            raise InputError(str(question)) from None

    def _answers(self, question: Unclear, trial: Callable[["Source"], object], depth: int) -> Iterator[tuple[str, str]]:
        """Yield whole sets of selectors that pass the trial, each with its purpose."""
        for option, purpose in question.options.items() if depth else ():
            source = Source(self.contents, self.path, ",".join(filter(None, [self.part, option])))
            try:
                trial(source)
            except Unclear as further:
                for part, why in source._answers(further, trial, depth - 1):
                    yield part, " and ".join(filter(None, [purpose, why]))
            except InputError:
                continue
            else:
                yield str(source.part), purpose

    def digest(self) -> str:
        """Return a short text that changes if the numbers or their meaning do."""
        contents, picked = self.contents, self.part or ""
        if isinstance(contents, Array) and contents.leading and re.fullmatch(r"[\d.]+", picked):
            with suppress(InputError):  # Only that part counts, as for one with a name.
                contents, picked = cast(Array, self.meaning(())), ""
        parts: Mapping[str, Array | Table] = contents if isinstance(contents, Mapping) else {"": contents}
        if picked in parts:
            parts, picked = {picked: parts[picked]}, ""
        digest = hashlib.sha256()
        for name, stored in parts.items():
            part = stored
            with suppress(InputError):
                part = arranged(stored) if isinstance(stored, Array) else stored
            labels = [picked + name * (len(parts) > 1)]  # A plain array has none.
            if re.search(r"(?<!width)=", picked):  # What the rows or frames were picked by.
                keys = part.aside if isinstance(part, Table) else part.beside
                labels += [repr(values.tolist()) for values in keys.values() if values.ndim == 1]
            if isinstance(part, Table):
                labels += part.names
            else:
                labels += [str(part.white)] if part.white else []
                for axis, points in () if part.labelled else part.axes.items():
                    labels += [axis, "" if points is None else points.astype("<f8").tobytes().hex()]
            digest.update("\n".join(labels).encode())
            shape = tuple(part.values.shape)
            rows = max(1, _CHUNK // max(1, math.prod(shape[1:])))
            for start in range(0, shape[0], rows):
                digest.update(np.asarray(part.values[start : start + rows], dtype="<f8").tobytes())
        return f"array {shape} {digest.hexdigest()[:16]}"


@contextmanager
def reading(what: str, origin: object) -> Iterator[None]:
    """Say whose fault an error is."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{what} cannot be read from {origin}: {error}") from None


def open_source(value: Any, what: str) -> Source:
    """Open a file, or take an array. Not collective."""
    if isinstance(value, Source):
        return value
    if not is_file(value):
        with reading(what, f"the {type(value).__name__}"):
            if is_labelled(value):
                return Source(read_labelled(value))
            return Source(Array(real(value) if isinstance(getattr(value, "dtype", None), np.dtype) else value))
    name = os.fsdecode(value)
    match = _NAME.fullmatch(name.strip())
    whole = not match or os.path.isfile(name)  # noqa: PTH113 (is_file raises if the selectors make the name too long)
    path, ending, part = match.groups() if match and not whole else (name, Path(name).suffix[1:], None)
    with reading(what, repr(name)):
        return Source(_read(Path(path), ending.lower()), path, part and part.strip())


def _read(path: Path, ending: str) -> Contents:
    try:
        if not path.is_file():  # Opening a pipe would wait for ever.
            path.stat()
            raise InputError("it is not a file. Give the path of one.")
        with path.open("rb") as file:
            if file.read(len(np.lib.format.MAGIC_PREFIX)) == np.lib.format.MAGIC_PREFIX:
                ending = "npy"
    except (OSError, ValueError) as error:
        in_formula = re.search(r"[*^(+<>]| / ", path.name)
        cure = "To use a file in a formula, give it a name in the model's data." if in_formula else "Check the path."
        raise InputError(f"{getattr(error, 'strerror', None) or error}. {cure}") from None
    if ending not in _READERS:
        raise InputError(f"that kind of file is not read. {_INSTEAD.get(ending, f'''Use {', '.join(_READERS)}.''')}")
    reader, most = _READERS[ending]
    if (size := path.stat().st_size) > most:
        raise InputError(f"it has {size:,} bytes, and the limit for .{ending} is {most:,}. {TOO_LARGE}")
    try:
        contents = reader(path)
    except InputError:
        raise
    except Exception as error:  # Each library has its own ways to fail on a damaged file.
        raise InputError(
            f"{str(error).rstrip('.')}. It must be a whole .{ending} file of numbers: save it again."
        ) from None
    if isinstance(contents, Array) and not (contents.values.ndim and contents.values.size):
        raise InputError(f"it has the shape {contents.values.shape}. It must be an array of one or more values.")
    return contents


def _names_in(contents: Contents) -> list[str]:
    if isinstance(contents, Array):
        return []
    return list(contents.columns() if isinstance(contents, Table) else contents)


def _names_columns(selectors: Selectors) -> bool:
    return any(key.lower() in tuple("xyzr") and number(value) is None for key, value in selectors.pairs.items())


def _as_table(contents: Contents) -> Table | None:
    """Return vectors of one length as columns, and the columns of a matrix under a spreadsheet's letters."""
    if isinstance(contents, Table):
        return contents
    if isinstance(contents, Mapping):
        shapes = {part.values.shape for part in contents.values()}
        if len(shapes) == len(min(shapes)) == 1:
            return Table(np.column_stack([part.values for part in contents.values()]).astype(float), tuple(contents))
    elif _is_matrix(contents) and contents.values.shape[1] <= len(string.ascii_uppercase):
        check_size(math.prod(contents.values.shape))
        return Table(np.asarray(contents.values, dtype=float), ("",) * contents.values.shape[1])
    return None


def _is_matrix(array: Array) -> bool:
    return len(array.values.shape) == 2 and not array.axes and array.white is None


def _array_meaning(array: Array, selectors: Selectors, names: Sequence[str]) -> Meaning:
    if not isinstance(array.values, np.ndarray) or array.labelled:  # Only a file has selectors.
        return array
    if _is_matrix(array):
        header, index = selectors.flag("header"), selectors.flag("index")
        if header or index:
            left = " and ".join(["row"] * header + ["column"] * index)
            array = Array(array.values[int(header) :, int(index) :], about=f"without its first {left}")
            if not array.values.size:
                raise InputError(f"it holds nothing {array.about}. Leave out that selector.")
        if _names_columns(selectors) and (table := _as_table(array)):
            selectors.names = list(table.columns())
            return tables.meaning(table, selectors, names)
    if array.white and "grey" not in selectors.names:
        selectors.part(["grey"])  # A grey picture is its own brightness.
    found: Meaning = sliced(array, selectors)
    if selectors.flag("positions") | ((width := selectors.width()) is not None):
        found = replace(as_positions(found), width=width)
    elif isinstance(found, Array) and _is_matrix(found) and selectors.flag("matrix"):
        found = replace(found, settled=True)
    # A picture has been turned over already.
    mirrored = selectors.mirrored(array.white is not None) != (array.white is not None)
    if "t" in selectors.pairs and array.white is None and array.values.ndim > 1 and not array.beside:
        raise InputError("it lists no times. Pick a frame by its number, as in :frame=1, or save a vector t with it.")
    selectors.finish()
    return replace(found, mirrored=mirrored)


def as_positions(found: Meaning) -> Positions:
    """Return the rows of a table with no header as points."""
    if isinstance(found, Positions):
        return found
    if isinstance(found, Array) and not found.axes and found.white is None and len(found.values.shape) <= 2:
        columns = np.asarray(found.values, dtype=float).reshape(found.values.shape[0], -1).T
        if len(columns) <= 3:
            return Positions(dict(zip("xyz", columns, strict=False)), about=found.about, mirrored=found.mirrored)
    raise InputError("positions need a column for each axis. Name those columns in a header, or as in :x=A,y=B.")
