"""`parsat sweep`: run a case for every combination of some values, and put the results side by side."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from parsat.errors import InputError, ParsatError, Stopped
from parsat.runtime import launcher, libraries, signals
from parsat.sweep.processes import Crew
from parsat.timeloop import flags

if TYPE_CHECKING:
    from parsat.sweep.plan import Outcome, Sweep

_GOOD = ("finished", "settled")
_STATES, _MEASURES = "states.png", "measures.png"


def sweep(jobs: int | None, group: int | None, dry_run: int | None, plot: bool, **options: Any) -> int:
    """Carry the sweep out, on this machine's cores or on the ranks of a launcher, and return the exit status."""
    if not launcher.alone():
        if jobs:
            raise InputError("--jobs counts the cores of a sweep with no launcher. Under one, leave it out.")
        return _on_ranks(group or 1, dry_run, plot, options)
    if dry_run:
        print(_size(_read(options), group or 1, dry_run))
        return 0
    if group and group > 1:
        raise InputError(f"--group needs ranks to share out. Start it as `mpiexec -n {2 * group} parsat sweep ...`.")
    size = min(jobs or launcher.cores(), math.prod(len(values) for _, values in options["varied"]))
    with signals.listening(), Crew(size) as crew:
        runs, outcomes = _read(options), {}
        _prepare(runs, size)
        if plot:  # Now, since there is nothing else to do until the solver has loaded.
            libraries.import_quickly("parsat.plot.sheet")
        for index, outcome in crew.outcomes(runs):
            outcomes[index] = outcome
            _tell(f"{len(outcomes)} of {len(runs)}", runs.name(index), outcome)
        return _status(_conclude(runs, outcomes, plot))


def _on_ranks(size: int, dry_run: int | None, plot: bool, options: dict[str, Any]) -> int:
    from parsat.runtime.parallel import MPI, collectively, say
    from parsat.sweep import groups

    world = MPI.COMM_WORLD
    with signals.listening():
        with collectively(world):
            runs = _read(options)
            if world.size % size and not dry_run:
                raise InputError(f"--group {size} does not divide this job's {world.size} ranks. Change one of them.")
            if world.rank == 0 and not dry_run:
                _prepare(runs, min(world.size // size, len(runs)))
        if dry_run:
            say(world, _size(runs, size, dry_run))
            return 0
        outcomes = groups.outcomes(runs, size, lambda k, end: _tell(f"run {k + 1} of {len(runs)}", runs.name(k), end))
        with collectively(world):
            counts = _conclude(runs, outcomes, plot) if world.rank == 0 else None
        return _status(world.bcast(counts))


def _read(options: dict[str, Any]) -> "Sweep":
    plan = libraries.import_quickly("parsat.sweep.plan")
    return plan.Sweep(options["path"], options["varied"], options["overrides"], flags.of_case(options))


def _size(runs: "Sweep", group: int, ranks: int) -> str:
    return f"{len(runs)} runs, {max(1, ranks // group)} at a time. The first:\n{runs.example.size(group)}"


def _prepare(runs: "Sweep", at_once: int) -> None:
    from parsat.sweep.table import check_table

    check_table(runs)
    try:
        runs.folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f'Cannot use "{runs.folder}" as the output folder: {error.strerror}. Choose another.'
        ) from None
    _print(f'Sweeping {len(runs)} run{"s" * (len(runs) > 1)} into "{runs.folder}", {at_once} at a time.')


def _tell(place: str, name: str, outcome: "Outcome") -> None:
    when = f" at t = {outcome.measured['time']:g}" if outcome.measured else ""
    _print(f"[{place}] {name}: {outcome.status}{when}. {outcome.message}".strip())


def _print(text: str) -> None:
    with suppress(OSError):  # A log that is closed or full must not end the sweep.
        print(f"{text}\n", end="", flush=True)  # In one piece, or a launcher may mix it with another rank's.


def _conclude(runs: "Sweep", found: Mapping[int, "Outcome"], plot: bool) -> Counter[str]:
    """Write the table and the pictures, and return how many runs have each status."""
    from parsat.sweep.plan import Outcome
    from parsat.sweep.table import write_table

    outcomes = [found.get(index, Outcome()) for index in range(len(runs))]
    counts, files = Counter(outcome.status for outcome in outcomes), [write_table(runs, outcomes)]
    for name in (_STATES, _MEASURES):
        (runs.folder / name).unlink(missing_ok=True)  # It would not match the table.
    if plot and not _is_stopped(counts):  # A job that has been told to stop has no time to draw.
        files += _draw(runs, outcomes)
    tally = ", ".join(f"{count} {status}" for status, count in counts.most_common())
    sequel = (
        f" To go on, give the same command{' with --resume in place of overwrite' * runs.overwrite}."
        * _is_stopped(counts)
    )
    _print(f"{tally}. See {' and '.join(map(str, files))}.{sequel}")
    return counts


def _draw(runs: "Sweep", outcomes: Sequence["Outcome"]) -> Iterator[Path]:
    from parsat.plot.phases import phases
    from parsat.plot.sheet import Tile, sheet

    varied = dict(zip(runs.names, runs.values, strict=True))
    tiles = [
        Tile(runs.folder / runs.name(index) if end.measured else None, "" if end.status in _GOOD else end.status)
        for index, end in enumerate(outcomes)
    ]
    yield sheet(runs.folder / _STATES, varied, tiles)
    if names := runs.example.measures:
        good = [end.measured if end.status in _GOOD else {} for end in outcomes]
        yield phases(
            runs.folder / _MEASURES, varied, {name: [row.get(name, math.nan) for row in good] for name in names}
        )


def _is_stopped(counts: Counter[str]) -> bool:
    return bool(counts["stopped"] or counts["waiting"])


def _status(counts: Counter[str]) -> int:
    if _is_stopped(counts):
        raise Stopped
    if bad := counts.total() - sum(counts[status] for status in _GOOD):
        raise ParsatError(f"{bad} of {counts.total()} runs did not reach their end. The table says why.")
    return 0
