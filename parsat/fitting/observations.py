"""A table of measurements, checked against a model and divided into experiments. Nothing here communicates."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from parsat.data.columns import Columns, numeric
from parsat.data.selectors import distinct, find, listed, written
from parsat.data.source import is_data, open_source, reading
from parsat.errors import InputError
from parsat.fitting.joined import Joined
from parsat.fitting.points import check_places
from parsat.fitting.setup import Setup
from parsat.formula.names import shown, suggestion
from parsat.model.model import Model

Array = np.ndarray
Label = int | float | str | None
Groups = dict[Label, Array]  # The rows of each experiment.
_GAPS = ("", "nan", "None", "<NA>")  # Among texts, as pandas writes them.
_COUNTER = re.compile(r"(?i)row number|unnamed: 0|#|index|row|(rep|replicate|repeat)[ _]?(number|no\.?|id)?")


@dataclass(frozen=True, eq=False)
class Experiment:
    """The values to be fitted, each with its time, its column's number, and its place, which is NaN for a measure.

    With `from_first`, it has its own `start`, and the `initial` data of some species and signals.
    """

    label: Label
    times: Array
    columns: Array
    places: Array
    values: Array
    start: float | None = None
    initial: dict[str, Joined] = field(default_factory=dict)


class _Rows(NamedTuple):
    times: Array
    places: Array
    seen: dict[str, Array]

    def where(self, kept: Array) -> "_Rows":
        return _Rows(self.times[kept], self.places[kept], {name: values[kept] for name, values in self.seen.items()})


class Observations:
    """What was seen.

    Attributes:
        names: The species, field or measure of each column that is fitted.
        by: The heading of the column that tells the `experiments` apart, if there is one.
        values, columns: Those of all experiments, one after the other.
        notices: What the user should know of how the table was read.
    """

    def __init__(self, data: Any, setup: Setup, until: float, by: Any, from_first: bool) -> None:
        if not is_data(data):
            raise InputError(f"data must be a DataFrame, or a file such as 'counts.csv', not {shown(data)}.")
        source = open_source(data, "The data")
        self.path, self.notices = source.path, list[str]()
        with reading("The data", source if source.path else f"the {type(data).__name__}"):
            known = [*setup.model.columns, *setup.model.convolved, *setup.measures().named]
            table = _reclaimed(source.columns(), known)
            times, self.by = _times(table), _heading_of(by, table)
            seen = self._seen(table, known, setup.model)
            used = ~np.isnan(list(seen.values())).all(axis=0)
            places = _places(table, setup, seen)
            _check_times(times[used], -np.inf if from_first else setup.start, until)
            groups: Groups = _groups(table.others[self.by], self.by, used) if self.by else {None: used}
            starts = {label: float(times[rows].min()) if from_first else None for label, rows in groups.items()}
            fitted = np.any([rows & (times != starts[label]) for label, rows in groups.items()], axis=0)
            self.names = [name for name, values in seen.items() if not np.isnan(values[fitted]).all()]
            self.experiments = [
                self._experiment(label, _Rows(times, places, seen).where(rows), starts[label], setup.model)
                for label, rows in groups.items()
            ]
        self.notices += _slips([label for label in groups if isinstance(label, str)])
        self.values = np.concatenate([each.values for each in self.experiments])
        self.columns = np.concatenate([each.columns for each in self.experiments])

    def check_enough(self, unknowns: int, own: int) -> None:
        """Refuse too few values for so many unknowns, of which each experiment has its `own`."""
        cure = "Give more rows, or vary fewer parameters."
        for name, count in zip(self.names, np.bincount(self.columns), strict=True):
            if count <= unknowns:  # The model could meet them all, and leave nothing by which to judge their noise.
                raise InputError(
                    f"The data have {count} value(s) of {name} to fit. To find {unknowns} parameter(s) and the noise, "
                    f"a column needs at least {unknowns + 1}. {cure}"
                )
        for each in self.experiments:
            if len(each.values) < own:
                raise InputError(
                    f"The data have {len(each.values)} value(s) to fit{self._of(each.label)}, which has {own} "
                    f"parameters of its own. {cure}"
                )

    def _of(self, label: Label) -> str:
        return f" for {self.by} = {label}" if self.by else ""

    def _seen(self, table: Columns, known: list[str], model: Model) -> dict[str, Array]:
        """Return the values of each of the `known` species, fields and measures that has a column."""
        headings: dict[str, str] = {}
        others = [table.chosen] if table.chosen else [heading for heading in table.others if heading != self.by]
        for heading in others:
            name = find(heading, known) or (model.species[0] if table.chosen and len(model.species) == 1 else None)
            if name in headings:
                raise InputError(
                    f"the columns {shown(headings[name])} and {shown(heading)} both give {name}. Keep one of them. "
                    "Replicates go into rows of their own."
                )
            if name:
                headings[name] = heading
        for heading in others:
            if heading not in headings.values() and not _COUNTER.fullmatch(heading):
                self._leave_out(heading, table.others[heading], known, has_others=bool(headings))
        seen = {name: numeric(table.others[heading], heading) for name, heading in headings.items()}
        for name, values in seen.items():
            if np.isinf(values).any():
                raise InputError(f"a value of {name} is infinite. Correct it, or leave its cell empty.")
        if all(np.isnan(values).all() for values in seen.values()):
            raise InputError(f"it has no values to fit. Give them in a column named after one of {listed(known)}.")
        return seen

    def _leave_out(self, heading: str, values: Array, known: Sequence[str], has_others: bool) -> None:
        """Refuse a column with no role, unless it is the same in all rows, and so can matter to none."""
        if has_others and len(distinct(values)) == 1:
            if str(values[0]) not in _GAPS:  # An empty one is not worth a word.
                self.notices.append(f"The column {shown(heading)} is the same in every row, and is left out.")
            return
        key, first = written(heading), written(values[0])
        cure = f"To leave it out, add :{key}=all to the file's name, or for some of the rows :{key}={first}."
        raise InputError(
            f"its column {shown(heading)} is no coordinate, species, field or measure. {suggestion(heading, known)} "
            f"If it tells experiments apart, give it as by (--by). {cure if self.path else 'Or else drop it.'}"
        )

    def _experiment(self, label: Label, rows: _Rows, start: float | None, model: Model) -> Experiment:
        initial = {}
        if start is not None:
            initial, rows = self._initial(label, rows.where(rows.times == start), model), rows.where(rows.times > start)
            if not len(rows.times):
                raise InputError(
                    f"it has only the time t = {start:g}{self._of(label)}, which from_first takes as the initial data. "
                    "Add rows at later times."
                )
        parts = [_column(rows, name, is_measure=name not in (*model.columns, *model.convolved)) for name in self.names]
        times, places, values = map(np.concatenate, zip(*parts, strict=True))
        columns = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
        return Experiment(label, times, columns, places, values, start, initial)

    def _initial(self, label: Label, first: _Rows, model: Model) -> dict[str, Joined]:
        names, initial = list(model.initial_data(0)), {}
        for name in (name for name in names if name in first.seen and not np.isnan(first.seen[name]).all()):
            _, places, values = _column(first, name, is_measure=False)
            initial[name] = Joined(places, values, 0.0 if name in model.species else -np.inf)
            if initial[name].raised:
                self.notices.append(
                    f"{initial[name].raised} initial value(s) of {name}{self._of(label)} are negative, and count as 0."
                )
        if not initial:
            raise InputError(
                f"from_first takes the initial data from the first time, which has no value of {listed(names)}"
                f"{self._of(label)}. Add them, or start from the case's own initial data."
            )
        if rest := [name for name in names if name not in initial]:
            self.notices.append(f"The first time{self._of(label)} has no {listed(rest)}: the case's start is used.")
        return initial


def _column(rows: _Rows, name: str, is_measure: bool) -> tuple[Array, Array, Array]:
    """Return the times, the places and the values that a column has, by time and then by place."""
    times, places, seen = rows.where(~np.isnan(rows.seen[name]))
    if is_measure:
        placed = np.column_stack([times, places])[~np.isnan(places).any(axis=1)]
        if len(np.unique(placed, axis=0)) > len(np.unique(placed[:, 0])):
            raise InputError(
                f"it gives the measure {name} at several places at one time, and each would count as a replicate. "
                "Give it in rows of its own, with the coordinates left empty."
            )
        places = np.full(places.shape, np.nan)
    order = np.lexsort([*np.nan_to_num(places).T, times])
    return times[order], places[order], seen[name][order]


def _reclaimed(table: Columns, known: list[str]) -> Columns:
    """Take back a column that passed for a coordinate but has one of the model's names, such as a measure "radius"."""
    own = {
        role: heading for role, heading in table.headings.items() if find(heading, [role, *known]) not in (role, None)
    }
    return replace(
        table,
        coordinates={role: values for role, values in table.coordinates.items() if role not in own},
        headings={role: heading for role, heading in table.headings.items() if role not in own},
        others=table.others | {heading: table.coordinates[role] for role, heading in own.items()},
    )


def _heading_of(by: Any, table: Columns) -> str | None:
    if by is None:
        return None
    if not isinstance(by, str) or (heading := find(by, list(table.others))) is None:
        raise InputError(f"it has no column {shown(by)} to tell experiments apart. {suggestion(by, table.others)}")
    return heading


def _times(table: Columns) -> Array:
    if "t" not in table.coordinates:
        raise InputError(
            f"it has no column of times, as numbers, among {listed([*table.headings.values(), *table.others])}. "
            "Call it t, or name it after a file's name, as in :t=hours."
        )
    return table.coordinates["t"]


def _check_times(times: Array, start: float, until: float) -> None:
    if not np.isfinite(times).all():
        raise InputError("a value of t is missing, or is not finite. Fill it in, or remove its row.")
    if times.min() < start:
        raise InputError(
            f"t = {times.min():g} lies before the initial data, at t = {start:g}. Check the units, start at an "
            "earlier time, or leave such rows out."
        )
    if times.max() > until:
        raise InputError(
            f"t = {times.max():g} lies after the end of the run, until = {until:g}. Check the units, raise until, or "
            "leave such rows out."
        )


def _places(table: Columns, setup: Setup, seen: dict[str, Array]) -> Array:
    """Return the coordinates as (row, axis). Rows that hold only measures need none."""
    axes, model = setup.grid.axes, setup.model
    names = [axis.name for axis in axes]
    for role, heading in table.headings.items():
        if role not in ("t", *names):
            raise InputError(
                f"its column {shown(heading)} gives {role}, but the grid has only {' and '.join(names)}. Change the "
                f"grid, or say what the column is after a file's name, as in :{names[0]}={written(heading)}."
            )
    lacking = np.full(len(table.coordinates["t"]), np.nan)
    places = np.column_stack([table.coordinates.get(name, lacking) for name in names])
    if table.mirrored:
        places[:, 1] = axes[1].low + axes[1].high - places[:, 1]
    placed = [name for name in seen if name in (*model.columns, *model.convolved)]
    if not placed and not table.chosen and not np.isnan(places).all():
        heading = next(table.headings[name] for name in names if name in table.headings)
        raise InputError(
            f"its column {shown(heading)} reads as a coordinate, but it has only measures, which have no place. If "
            "that column is one too, name it as the case does. Otherwise remove it."
        )
    for name in placed:
        own = places[~np.isnan(seen[name])]
        for axis, values in zip(names, own.T, strict=True):
            if axis not in table.coordinates and len(values):
                raise InputError(
                    f"it has values of {name}, but no column {axis} for their places. Add one, or name it after a "
                    f'file\'s name, as in :{axis}=NAME. For totals, name a measure, such as "integral({name})".'
                )
            if np.isnan(values).any():
                raise InputError(f"a value of {name} has no {axis}. Fill it in, or remove its row.")
        check_places(setup.grid, own)
    return places


def _groups(labels: Array, by: str, used: Array) -> Groups:
    groups: Groups = {}
    if labels.dtype.kind == "O":  # An accent can be stored in two ways, which look the same.
        labels = np.array([unicodedata.normalize("NFC", label) for label in labels], dtype=object)
    for value in distinct(labels[used]):
        is_text = isinstance(value, str)
        if value in _GAPS if is_text else not np.isfinite(value):
            raise InputError(f"a value of {by} is missing. Fill it in, or remove its row.")
        groups[value if is_text else int(value) if value % 1 == 0 else float(value)] = used & (labels == value)
    return groups


def _slips(labels: list[str]) -> list[str]:
    """Return a notice for each label that may be another one, typed differently."""
    plain = [unicodedata.normalize("NFKC", label).casefold().strip(" .,;") for label in labels]
    return [
        f"{shown(labels[plain.index(text)])} and {shown(label)} count as two experiments. If they are one, spell "
        "them alike."
        for k, (label, text) in enumerate(zip(labels, plain, strict=True))
        if plain.index(text) < k
    ]
