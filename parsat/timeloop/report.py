"""The closing lines of a run, on where its time went."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from parsat.timeloop.progress import duration

if TYPE_CHECKING:
    from parsat.stepping.evolution import Evolution

_COUNTS = {"newton": "Newton iterations", "krylov": "Krylov iterations", "rejected": "rejected steps"}


class Account:
    """The time and the work spent from now on, by an evolution and by the loop around it."""

    def __init__(self, evolution: "Evolution") -> None:
        self._evolution = evolution
        self._start, self._steps = time.monotonic(), evolution.steps
        self._timings, self._counts = dict(evolution.timings), dict(evolution.counts)
        self._own: dict[str, float] = {}

    @property
    def steps(self) -> int:
        return int(self._evolution.steps - self._steps)

    @contextmanager
    def timing(self, part: str) -> Iterator[None]:
        start = time.monotonic()
        try:
            yield
        finally:
            self._own[part] = self._own.get(part, 0.0) + time.monotonic() - start

    def lines(self, comm: Any) -> str:
        """Return the report on rank 0, with each part's time averaged over the ranks. Collective."""
        total = time.monotonic() - self._start
        ranks = comm.gather(_since(self._timings, self._evolution.timings) | self._own)
        if comm.rank > 0 or not self.steps:
            return ""
        names = {name for parts in ranks for name in parts}
        spent = sorted(
            ((sum(parts.get(name, 0) for parts in ranks) / len(ranks), name) for name in names), reverse=True
        )
        spent.append((total - sum(seconds for seconds, _ in spent), "other"))
        shares = ", ".join(f"{name} {seconds / total:.0%}" for seconds, name in spent if seconds >= 0.005 * total)
        counts = _since(self._counts, self._evolution.counts)
        work = "".join(f", {_counted(count, _COUNTS.get(name, name))}" for name, count in counts.items() if count)
        steps = _counted(self.steps, "steps")
        return f"  {steps} in {duration(total)} ({1000 * total / self.steps:,.1f} ms each){work}\n  Time: {shares}"


def _counted(count: int, things: str) -> str:
    return f"{count:,} {things.removesuffix('s') if count == 1 else things}"


def _since(before: Mapping[str, Any], now: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value - before.get(name, 0) for name, value in now.items()}
