"""The runs of a sweep: their values, their folders, and how one is carried out."""

import hashlib
import itertools
import math
import re
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import parsat
from parsat.case import Case, read_case
from parsat.errors import InputError, ParsatError, Stopped
from parsat.formula.names import shown
from parsat.storage.paths import names_a_file

LOG = "log.txt"
MOST_RUNS = 100_000
_WARNING = "parsat: warning: "
_PLAIN = re.compile(r"[\w.+/-]{1,32}", re.ASCII)
_OF_THE_SWEEP = ("run.output", "run.resume", "run.overwrite", "run.wall_time")


@dataclass(frozen=True)
class Outcome:
    """How a run ended. `measured` has its last diagnostics and measures, if its folder holds this run."""

    status: str = "waiting"
    message: str = ""
    measured: dict[str, float] = field(default_factory=dict)


class Sweep:
    """The runs of a case file for every combination of the values in `varied`, checked. Starts no MPI.

    `overrides` and `changes` are those of `read_case`, and apply to all the runs.
    """

    def __init__(
        self, path: Path, varied: Sequence[tuple[str, list[str]]], overrides: list[str], changes: dict[str, Any]
    ) -> None:
        self._path, self._overrides, self._changes = path, overrides, changes
        self.names, self.values = [name for name, _ in varied], [values for _, values in varied]
        if (count := math.prod(map(len, self.values))) > MOST_RUNS:
            raise InputError(f"These values make {count:,} runs, and a sweep has at most {MOST_RUNS:,}. Give fewer.")
        self.combinations = list(itertools.product(*self.values))
        self.example = self._first_that_reads()
        self.places = [self.example.place_of(name) for name in self.names]
        self._check_names()
        plan = self.example.plan()
        assert plan.output
        self.folder = plan.output if "run.output" in changes else Path(f"{plan.output}-sweep")
        if names_a_file(self.folder):
            raise InputError(f'--output "{self.folder}" must name a folder, for the runs, their table and their sheet.')
        self.overwrite, self._deadline = plan.overwrite, time.time() + (plan.wall_time or math.inf)

    def __len__(self) -> int:
        return len(self.combinations)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "example"}

    def name(self, index: int) -> str:
        """Return the name of a run's folder, which does not depend on the other runs."""
        pairs = zip(self.names, self.combinations[index], strict=True)
        return ",".join(f"{_in_a_name(name)}={_in_a_name(value)}" for name, value in pairs)

    def case(self, index: int) -> Case:
        settings = map("=".join, zip(self.names, self.combinations[index], strict=True))
        return read_case(self._path, [*self._overrides, *settings], **self._changes)

    def _first_that_reads(self) -> Case:
        """A bad value fails its own runs alone. But where the first, the last and some between fail, all will."""
        errors = []
        for index in dict.fromkeys(round(share * (len(self) - 1) / 7) for share in range(8)):
            try:
                case = self.case(index)
                case.plan()
            except InputError as error:
                errors.append(InputError(str(error).replace("--set", "--set or --vary", 1)))
            else:
                return case
        raise errors[0]

    def _check_names(self) -> None:
        fixed = [self.example.place_of(setting.partition("=")[0].strip()) for setting in self._overrides]
        for name, place, values in zip(self.names, self.places, self.values, strict=True):
            if any(f"{other}.".startswith(f"{place}.") for other in fixed):
                raise InputError(f"--vary {name}: --set gives it a value too. Leave one of them out.")
            if place in _OF_THE_SWEEP:
                raise InputError(f"--vary {name}: it belongs to the sweep as a whole. Give it as a flag.")
            if place in self._changes or self.places.count(place) > 1:
                raise InputError(f"--vary {name}: it is given twice. Put all its values in one --vary, as A,B,C.")
            (twice, count), *_ = Counter(map(_in_a_name, values)).most_common(1)
            if count > 1:
                raise InputError(f"--vary {name} has the value {shown(twice)} twice. Decimals take a point, as in 0.5.")

    def carry_out(self, index: int, comm: Any) -> Outcome:
        """Start or continue one run on the ranks of `comm`, and return its outcome on rank 0. Collective."""
        from parsat.runtime.parallel import collectively
        from parsat.sweep.stale import refuse_stale

        folder, log, error, simulation = self.folder / self.name(index), None, None, None
        with ExitStack() as stack:
            try:
                with collectively(comm):
                    if comm.rank == 0:
                        folder.mkdir(exist_ok=True)
                        log = stack.enter_context((folder / LOG).open("a+", encoding="utf-8", errors="replace"))
                        start = log.tell()
                        stack.enter_context(redirect_stdout(log))
                    case, arguments = self.case(index), self._arguments(folder)
                arguments = comm.bcast(arguments)
                plan, simulation = case.plan(**arguments), case.simulation(comm=comm)
                if not self.overwrite:
                    refuse_stale(folder, simulation, plan)
                case.solve(simulation, **arguments)
            except (ParsatError, Stopped) as failure:
                error = failure
            except Exception as failure:
                if comm.size > 1:  # It may have come to this rank alone, and the others would wait for ever.
                    raise
                error = ParsatError(f"{type(failure).__name__}: {failure}")
            measures = _measured(simulation) if simulation else {}
            if comm.rank > 0 or log is None:
                return Outcome("stopped" if isinstance(error, Stopped) else "failed", str(error))
            log.seek(start)
            warnings = [line.removeprefix(_WARNING).strip() for line in log if line.startswith(_WARNING)]
            if isinstance(error, ParsatError):
                log.write(f"parsat: {error}\n")
        return _outcome(folder, error, warnings, measures)

    def _arguments(self, folder: Path) -> dict[str, Any]:
        arguments: dict[str, Any] = {"output": folder, "resume": not self.overwrite, "overwrite": self.overwrite}
        if self._deadline < math.inf:
            arguments["wall_time"] = max(self._deadline - time.time(), 1e-9)
        if not self.overwrite and (run := _stored(folder)) and run.status == "collapsed":
            # Beyond a collapse the steps mean nothing. The run is still opened, to see that it is this case's.
            arguments |= {"steady": False, "until": run.times[-1], "every": None}
        return arguments


def _measured(simulation: "parsat.Simulation") -> dict[str, float]:
    """Return those measures that have a value. Collective."""
    values = {name: simulation.measure(name) for name in simulation.measures}
    return {name: value for name, value in values.items() if not math.isnan(value)}


def _stored(folder: Path) -> Any:
    try:
        return parsat.load(folder)
    except InputError:
        return None


def _outcome(folder: Path, error: BaseException | None, warnings: list[str], measures: dict[str, float]) -> Outcome:
    run = _stored(folder)
    if not run or (isinstance(error, ParsatError) and run.reason != str(error)):  # What it holds is an earlier run.
        return Outcome("failed", str(error))
    rows = run.diagnostics
    measured = {"time": rows["time"][-1], "energy": rows["energy"][-1]}
    measured |= {f"mass_{name}": mass for name, mass in zip(run.species, rows["mass"][-1], strict=True)}
    measured |= {"min": rows["min"][-1], "max_total": rows["max_total"][-1]}
    numbers = {name: float(value) for name, value in measured.items()} | {"steps": len(rows["time"]) - 1}
    reason = f"It was stopped by {run.reason}." if run.status == "stopped" else run.reason
    return Outcome(run.status, " ".join(filter(None, [reason, *warnings])), numbers | measures)


def _in_a_name(text: str) -> str:
    """Return a short form that any file system and shell can take. A digest keeps formulas apart."""
    if _PLAIN.fullmatch(text):
        return text.replace("/", "_")
    digest = hashlib.sha256(text.encode(errors="replace")).hexdigest()[:6]
    return f"{re.sub(r'[^A-Za-z0-9.+-]+', '_', text)[:24].strip('_')}_{digest}"
