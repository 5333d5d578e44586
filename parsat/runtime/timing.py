"""Where the time goes: a tally for the closing report, and events for PETSc's -log_view."""

from collections import Counter, defaultdict
from functools import cache
from time import perf_counter
from typing import Any

from parsat.runtime.parallel import PETSc


@cache
def _event(part: str) -> Any:
    return PETSc.Log.Event("Parsat" + part.title().replace(" ", ""))


class Clock:
    """Seconds by part, and counts of work. In `with clock("part")`, time in a nested part counts there alone."""

    def __init__(self) -> None:
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self.counts: Counter[str] = Counter()
        self._open: list[str] = []
        self._since = 0.0
        self._logged = any(name.startswith("log") for name in PETSc.Options().getAll())

    def __call__(self, part: str) -> "Clock":
        before, self._since = self._since, perf_counter()
        if self._open:
            self.seconds[self._open[-1]] += self._since - before
        self._open.append(part)
        return self

    def __enter__(self) -> None:
        if self._logged:
            _event(self._open[-1]).begin()

    def __exit__(self, *_: object) -> None:
        before, self._since, part = self._since, perf_counter(), self._open.pop()
        self.seconds[part] += self._since - before
        if self._logged:
            _event(part).end()
