"""What `fit` returns."""

import math
import numbers
import textwrap
from collections.abc import Callable
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from parsat.errors import InputError
from parsat.fitting.curves import Series, series_of
from parsat.fitting.estimation import LEVEL, Estimation
from parsat.fitting.findings import of_lost_ends
from parsat.fitting.profiles import End, threshold
from parsat.fitting.teams import Team
from parsat.fitting.unknowns import Unknown
from parsat.formula.names import shown, spelling, suggestion
from parsat.runtime.parallel import say

Array = np.ndarray
_WIDTH = 110  # Of a printed note.


class Row(NamedTuple):
    """One unknown, with its 95% interval, and the rise of the deviance at some values along its profile."""

    unknown: Unknown
    best: float
    low: float
    high: float
    values: Array
    rises: Array


class Fit:
    """The best values, and how well the data fix them. It is the same on all ranks, and prints as a table.

    Attributes:
        best: The value of each varied parameter. For one of `each`, it is a dict by experiment.
        rms: The root mean square of the model minus the data.
        aic: Akaike's criterion. Of several models for the same data, that with the least is preferred.
        notes: Whatever casts doubt on the values or the intervals, in words.
        runs: The number of points at which the experiments were run.
    """

    def __init__(self, estimation: Estimation) -> None:
        self._estimation, self._study, self._trial = estimation, estimation.study, estimation.best
        self._ends, self._comm = {LEVEL: estimation.ends}, estimation.team.comm
        self._threshold = threshold(self._study, LEVEL)
        self.best = {name: self._by_experiment(name, self._value) for name in self._study.names}
        self.rms, self.notes, self.runs = estimation.rms(self._trial), estimation.notes, estimation.runs
        self.aic = self._trial.deviance + 2 * (len(self._study.unknowns) + self._study.noise.estimated)

    def __repr__(self) -> str:
        cells = [["parameter", "best", "95% interval"]]
        for row in self._rows():
            best, low, high = (f"{value:.{_digits(row)}g}" for value in (row.best, row.low, row.high))
            cells.append([str(row.unknown), best, f"{low} to {high}"])
        first, second = (max(len(line[column]) for line in cells) for column in (0, 1))
        lines = [f"{name:{first}}   {best:{second}}   {interval}" for name, best, interval in cells]
        count, noise = len(self._trial.predicted), self._study.noise.name
        lines.append(f"rms {self.rms:.5g} and aic {self.aic:.1f}, from {count} values with {noise} noise")
        notes = (textwrap.fill(f"Note: {note}", _WIDTH, subsequent_indent="  ") for note in self.notes)
        return "\n".join([*lines, *notes])

    def interval(self, name: str, level: float = LEVEL) -> Any:
        """Return (low, high) from the profile likelihood, or for a name in `each` a dict of those by experiment.

        An end that the data do not fix is that of the range: by default 0 or infinite. A new level takes further runs,
        and is collective.
        """
        if not isinstance(name, str) or spelling(name) not in self.best:
            raise InputError(f"{shown(name)} was not varied. {suggestion(name, self.best)}")
        if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
            raise InputError(f"level = {shown(level)} must lie between 0 and 1, such as 0.95.")
        if level not in self._ends:
            with closing(self._estimation.team):
                self._ends[level] = self._estimation.ends_at(level)
            for note in of_lost_ends(self._study, self._ends[level]):
                say(self._comm, f"parsat: warning: {note}")
        return self._by_experiment(spelling(name), lambda k: self._interval(k, self._ends[level][k]))

    def _series(self) -> list[Series]:
        """Collective."""
        tasks = [(k, self._trial, self._estimation.steps) for k in range(len(self._study.observations.experiments))]
        return [series for found in Team(self._study, self._comm).map(series_of, tasks) for series in found]

    def _rows(self) -> list[Row]:
        rows, rise = [], self._threshold
        for k, (unknown, ends) in enumerate(zip(self._study.unknowns, self._ends[LEVEL].values(), strict=True)):
            points = {self._value(k): 0.0} | {
                unknown.value(end.coordinate): rise for end in ends if end.kind == "found"
            }
            for end in ends:
                points |= zip(map(unknown.value, end.path[:, k]), end.rises, strict=True)
            values, rises = np.transpose(sorted(points.items()))
            rows.append(Row(unknown, self._value(k), *self._interval(k, ends), values, rises))
        return rows

    def _value(self, k: int) -> float:
        return self._study.unknowns[k].value(self._trial.u[k])

    def _interval(self, k: int, ends: tuple[End, End]) -> tuple[float, float]:
        unknown, (lower, upper) = self._study.unknowns[k], ends
        return (
            unknown.value(lower.coordinate) if lower.kind == "found" else unknown.low,
            unknown.value(upper.coordinate) if upper.kind == "found" else unknown.high,
        )

    def _by_experiment(self, name: str, of: Callable[[int], Any]) -> Any:
        found = {unknown.label: of(k) for k, unknown in enumerate(self._study.unknowns) if unknown.name == name}
        return found.get(None, found)


def _digits(row: Row) -> int:
    """Return enough digits to give the interval's width two of its own."""
    width = row.high - row.low
    needed = math.ceil(math.log10(abs(row.best) / width)) + 2 if row.best and 0 < width < math.inf else 0
    return min(max(4, needed), 12)
