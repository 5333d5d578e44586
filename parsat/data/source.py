"""A file or an array that the user gave: opening it, picking a part of it, and telling whether it has changed."""

import hashlib
import math
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from parsat.data import tables
from parsat.data.archives import read_mat, read_npy, read_npz, real
from parsat.data.contents import MAX_BYTES, MAX_TEXT_BYTES, TOO_LARGE, Array, Contents, Meaning, Positions, Table
from parsat.data.labelled import is_labelled, read_labelled
from parsat.data.pictures import read_picture, read_tiff
from parsat.errors import InputError
from parsat.formula.names import shown, spelling, suggestion

# For each ending, its reader and the most bytes that it takes.
_READERS: dict[str, tuple[Callable[[Path], Contents], float]] = {
    "npy": (read_npy, math.inf),
    "npz": (read_npz, MAX_BYTES),
    "mat": (read_mat, MAX_BYTES),
    **dict.fromkeys(["csv", "tsv", "txt", "dat"], (lambda path: tables.read_table(path.read_bytes()), MAX_TEXT_BYTES)),
    **dict.fromkeys(["png", "jpg", "jpeg", "bmp"], (read_picture, MAX_BYTES)),
    **dict.fromkeys(["tif", "tiff"], (read_tiff, MAX_BYTES)),
}
_INSTEAD = {
    **dict.fromkeys(["xlsx", "xls", "ods", "numbers"], "Save the sheet as CSV."),
    **dict.fromkeys(["gif", "webp", "svg", "pdf", "czi", "nd2", "lif", "lsm"], "Save the picture as TIFF or PNG."),
    **dict.fromkeys(["pkl", "pickle"], "A pickle could run code. Save the array with numpy.save."),
    **dict.fromkeys(["hdf5", "h5", "nc"], "In Python, give the array that h5py or xarray opens."),
}
_NAME = re.compile(rf"(?is)(.*\.({'|'.join([*_READERS, *_INSTEAD])}))(?::(.+))?")
_CHUNK = 2**18  # Values that are digested at once.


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
        part: What followed a colon in its name.
        told: The notices that have been given about it, so that none is given twice.
        uses: What formulas have made of it, which lasts as long as it does.
    """

    contents: Contents
    path: str | None = None
    part: str | None = None
    told: set[str] = field(default_factory=set)
    uses: dict[Any, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        return "an array" if self.path is None else repr(self.path + (f":{self.part}" if self.part else ""))

    def pick(self, name: str | None) -> Meaning:
        """Return the part that was asked for, or else the only one, or else the one called `name`."""
        contents, part = self.contents, self.part
        spread = re.fullmatch(r"positions|width\s*=\s*(.*)", part or "")
        if spread:
            part = None

        def choose(names: Sequence[str], needed: bool = True) -> int | None:
            return _choose(names, part, name, needed, self.path)

        if isinstance(contents, Table):
            found = tables.meaning(contents, choose, bool(spread))
        elif isinstance(contents, Array) and part and contents.white and len(contents.values.shape) == 3:
            pages = [str(page + 1) for page in range(len(contents.values))]
            found = replace(contents, values=contents.values[choose(pages)])
        elif isinstance(contents, Array):
            if part is not None and not (part in ("grey", "gray") and contents.white):
                raise InputError(f"it holds one array, with no parts to choose from. Leave out {shown(':' + part)}.")
            found = contents
        else:
            found = list(contents.values())[choose(list(contents)) or 0]
        return replace(as_positions(found), width=_width(spread[1])) if spread else found

    def digest(self) -> str:
        """Return a short text that changes if the numbers or their meaning do."""
        contents, picked = self.contents, self.part or ""
        parts: Mapping[str, Array | Table] = contents if isinstance(contents, Mapping) else {"": contents}
        if picked in parts:
            parts, picked = {picked: parts[picked]}, ""
        digest = hashlib.sha256()
        for name, part in parts.items():
            labels = [picked + name * (len(parts) > 1)]  # A plain array has none.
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
    path, ending, part = match.groups() if match and not Path(name).is_file() else (name, Path(name).suffix[1:], None)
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


def _choose(names: Sequence[str], part: str | None, own: str | None, needed: bool, path: str | None) -> int | None:
    def find(wanted: str) -> int | None:
        for plain in (
            str,
            spelling,
            lambda name: spelling(re.sub(r"[(\[].*", "", name)).lower().replace("gray", "grey"),
        ):
            found = [i for i, name in enumerate(names) if plain(name) == plain(wanted)]
            if len(found) == 1:
                return found[0]
        return None

    if part is not None:
        if (found := find(part)) is None:
            raise InputError(f"it has no part {shown(part)}. {suggestion(part, names[:20])}")
        return found
    found = 0 if len(names) == 1 else None if own is None else find(own)
    if found is None and needed:
        listed = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
        kind = "colour channels" if "grey" in names else "parts"
        cure = f"Pick one, as in {f'{Path(path).name}:{names[0]}'!r}." if path else "Keep only one of them."
        raise InputError(f"it has several {kind}: {listed}. {cure}")
    return found


def as_positions(found: Meaning) -> Positions:
    """Return the rows of a table with no header as points."""
    if isinstance(found, Positions):
        return found
    if isinstance(found, Array) and not found.axes and len(found.values.shape) <= 2:
        columns = np.asarray(found.values, dtype=float).reshape(found.values.shape[0], -1).T
        if len(columns) <= 3:
            return Positions(dict(zip("xyz", columns, strict=False)))
    raise InputError("positions need a column for each axis. Name those columns x, y and z in a header.")


def _width(text: str | None) -> float | None:
    try:
        width = None if text is None else float(text)
    except ValueError:
        width = math.nan
    if width is not None and not 0 <= width < math.inf:
        raise InputError(f"the width {shown(text)} must be a number that is at least 0, as in :width=0.05.")
    return width
