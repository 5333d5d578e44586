"""table.csv: a row for each run of a sweep."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from parsat.errors import InputError
from parsat.formula.reading import parse_number
from parsat.storage.paths import replacing
from parsat.storage.spreadsheet import write_csv
from parsat.sweep.plan import Outcome, Sweep

TABLE = "table.csv"
_LAST = ("folder", "message")


def check_table(sweep: Sweep) -> None:
    """Refuse to replace a table that no sweep wrote."""
    path = sweep.folder / TABLE
    if path.is_file() and not sweep.overwrite:
        with path.open(errors="replace") as file:
            header = file.readline(10_000)
        if not all(name in header for name in ("status", *_LAST)):
            raise InputError(f'"{path}" is not the table of a sweep. Move it, or choose another --output.')


def write_table(sweep: Sweep, outcomes: Sequence[Outcome]) -> Path:
    own = sweep.example.measures
    measures = [*dict.fromkeys(name for outcome in outcomes for name in outcome.measured if name not in own), *own]
    taken = ("status", *measures, *_LAST)
    names = [place if name in taken else name for name, place in zip(sweep.names, sweep.places, strict=True)]
    numbers = {text: _number_or_text(text) for values in sweep.values for text in values}
    rows = (
        [*map(numbers.get, values), end.status, *map(end.measured.get, measures), sweep.name(index), end.message]
        for index, (values, end) in enumerate(zip(sweep.combinations, outcomes, strict=True))
    )
    with replacing(sweep.folder / TABLE) as partial:
        write_csv(partial, [*names, *taken], rows)
    return sweep.folder / TABLE


def _number_or_text(text: str) -> float | str:
    """A spreadsheet would take 1/2 for a date."""
    for read in (int, lambda text: parse_number(text, "it")):
        with suppress(ValueError):
            return read(text)
    return text
