"""Where the time goes: a tally for the closing report, and events for PETSc's -log_view."""

from collections import Counter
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
        self.seconds: dict[str, float] = {}
        self.counts: Counter[str] = Counter()
        self._open: list[str] = []
        self._since = 0.0
        self._logged = any(name.startswith("log") for name in PETSc.Options().getAll())

    def __call__(self, part: str) -> "Clock":
        self._charge()
        self._open.append(part)
        return self

    def __enter__(self) -> None:
        if self._logged:
            _event(self._open[-1]).begin()

    def __exit__(self, *_: object) -> None:
        self._charge()
        part = self._open.pop()
        if self._logged:
            _event(part).end()

    def _charge(self) -> None:
        now = perf_counter()
        if self._open:
            self.seconds[self._open[-1]] = self.seconds.get(self._open[-1], 0.0) + now - self._since
        self._since = now
