"""`parsat fit`: fit a case's parameters to a table, and store the values, the pictures and the best case."""

import shlex
from importlib import import_module
from pathlib import Path
from typing import Any

from parsat.runtime.parallel import MPI, collectively, say  # First, since it sets variables that NumPy and h5py read.

# isort: split
from parsat.data.source import open_source
from parsat.errors import InputError
from parsat.fitting import calibration, cases
from parsat.fitting.folder import check_folder, store
from parsat.formula.names import shown
from parsat.formula.reading import parse_number
from parsat.storage.paths import expanded


def fit(
    path: Path, data: str, overrides: list[str], vary: list[str], each: list[str] | None,
    output: Path | None, overwrite: bool, plot: bool, **options: Any,
) -> None:  # fmt: skip
    """`options` are those of `parsat.fit`. Collective."""
    comm = MPI.COMM_WORLD
    with collectively(comm):
        case, ranges = cases.read(path, overrides, options["from_first"]), _ranges(vary)
        folder, table = expanded(output or f"{path.stem}-fit"), open_source(Path(data), "The data")
        if comm.rank == 0:
            check_folder(folder, overwrite, [case.path, str(table.path)])
    result = calibration.fit(case, table, ranges, each=_words(each or []), **options)
    with collectively(comm):
        files = store(result, case, folder) if comm.rank == 0 else [folder]
    if plot:
        import_module("parsat.plot").plot(result, folder)
    say(comm, f'See "{folder}". To run the best values: parsat run {shlex.quote(str(files[0]))}')


def _words(given: list[str]) -> list[str]:
    """Names may have commas between them, too."""
    return [word for words in given for word in ([words] if "=" in words else words.split(",")) if word]


def _ranges(given: list[str]) -> dict[str, tuple[float | None, ...] | None]:
    ranges: dict[str, tuple[float | None, ...] | None] = {}
    for word in _words(given):
        name, equals, text = word.partition("=")
        if name in ranges:
            raise InputError(f"The parameter {name} is named twice. Keep one of them.")
        if equals and text.count(":") != 1:
            raise InputError(
                f"--vary {shown(word)} must be a name, or a name and its range, as in {name}=0:10. To choose where the "
                f"search starts, add --set {name}=VALUE."
            )
        ranges[name] = tuple(_end(end.strip(), name) for end in text.split(":")) if equals else None
    return ranges


def _end(text: str, name: str) -> float | None:
    if text in ("inf", "+inf", "-inf"):
        return float(text)
    return parse_number(text, f"an end of the range of {name}") if text else None
