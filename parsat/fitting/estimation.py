"""The course of a fit: the search, the profiles and the checks, with their progress. All is collective."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import product

import numpy as np

from parsat.errors import ParsatError
from parsat.fitting import findings
from parsat.fitting.misfit import Misfit, Trial
from parsat.fitting.profiles import End, end_of, lead_beyond, threshold
from parsat.fitting.sampling import Steps
from parsat.fitting.search import NEAR, onto_bounds, search
from parsat.fitting.teams import Team

Array = np.ndarray
Side = tuple[int, int]  # An unknown's number, and -1 or 1.
LEVEL = 0.95
_ENOUGH = 4e-4  # A gain that puts the values within a fiftieth of a standard error of the best.
_SOLVER_ERROR = 0.1  # The most that the tolerance may amount to over all the data, in standard deviations.
_TIGHTEST = 1e-6  # Of the tolerances that are chosen for that.
_TIGHTEST_FOR_PATTERN = 2e-5  # A pattern makes the intervals rough anyway, and a sharp front makes less very slow.
_MOST_RESTARTS = 8  # From better fits that the profiles come upon.
_MOST_RETRIES = 3  # Of an end.
_MOST_SHOWN = 4  # Values in a line of progress.


class _Better(Exception):
    """Carries a point that fits better than the best."""


class Estimation:
    """Finds the `best` trial and the `ends` of its intervals, and has `notes` on them."""

    best: Trial
    ends: dict[int, tuple[End, End]]

    def __init__(self, team: Team, steps: Steps, quiet: bool) -> None:
        self.study, self.team, self.steps, self.quiet = team.study, team, steps, quiet
        self.runs, self.notes = 0, list[str]()

    def carry_out(self) -> None:
        study, start = self.study, self.study.start
        caveats = study.setup_of(study.observations.experiments[0], study.setup.grid.comm).caveats(study.names)
        for caveat in caveats:  # Now too, since such a fit may be long.
            self._say(f"parsat: warning: {caveat}")
        for restarts in range(1 + _MOST_RESTARTS):
            stall = self._search(start)
            try:
                self.ends = self.ends_at(LEVEL, may_restart=restarts < _MOST_RESTARTS)
                break
            except _Better as better:
                (start,) = better.args
            self._say("A profile has found a better fit. The search goes on from there.")
        self.notes = [
            *study.observations.notices,
            *(f"{caveat} Until then, the intervals may be too narrow." for caveat in caveats),
            *filter(None, [stall]),
            *findings.of_intervals(Misfit(study, self.team, self.steps), self.best, self.ends),
            *self._refinements(),
            *findings.of_residuals(study, self.best),
        ]

    def ends_at(self, level: float, may_restart: bool = False) -> dict[int, tuple[End, End]]:
        """Return both ends of each unknown's interval. One that another profile belies is sought again."""
        rise, count = threshold(self.study, level), len(self.study.unknowns)
        leads: dict[Side, Array | None] = dict.fromkeys(product(range(count), (-1, 1)))
        ends = self._ends(rise, leads, may_restart)
        for attempt in range(1 + _MOST_RETRIES):
            leads = {key: lead for key in ends if (lead := lead_beyond(ends, self.best, rise, *key)) is not None}
            if not leads or any(end.kind == "better" for end in ends.values()):
                break
            doubted = {key: ends[key]._replace(kind="unsure") for key in leads}
            ends |= self._ends(rise, leads, may_restart) if attempt < _MOST_RETRIES else doubted
        return {index: (ends[index, -1], ends[index, 1]) for index in range(count)}

    def _ends(self, rise: float, leads: Mapping[Side, Array | None], may_restart: bool) -> dict[Side, End]:
        """Return the ends of these unknowns on these sides."""

        def tell(number: int, end: End) -> None:
            index, side = list(leads)[number]
            unknown, which = self.study.unknowns[index], "lower" if side < 0 else "upper"
            found = f"{unknown.value(end.coordinate):.5g}" if end.kind == "found" else "not found"
            self._print(f"  {which} end of {unknown}: {found}, after {end.runs} run{'s' * (end.runs != 1)}")

        def restarts(end: End) -> bool:
            return may_restart and end.kind == "better"

        tasks = [(self.steps, self.best, rise, *side, lead) for side, lead in leads.items()]
        found = self.team.map(end_of, tasks, tell, until=restarts)
        self.runs += sum(end.runs for end in found)
        if restarts(found[-1]):
            raise _Better(found[-1].path[-1])
        return dict(zip(leads, found, strict=True))

    def rms(self, trial: Trial) -> float:
        return float(np.sqrt(np.mean((trial.predicted - self.study.observations.values) ** 2)))

    def _search(self, start: Array) -> str | None:
        """Find the best trial, with steps so fine that their error is lost in the noise. Return why not, if not."""
        everything = np.ones(len(start), bool)
        while True:
            misfit = Misfit(self.study, self.team, self.steps, tell=self._tell)
            if (trial := misfit(start)) is None:
                kind = type(misfit.failure)
                raise kind(f"The model fails at {self._values(start)}, where the search starts. {misfit.failure}")
            trial = search(misfit, trial, everything, NEAR)
            wanted = self._tolerance_for(trial)
            if wanted > misfit.tolerance / 2:
                break
            start, self.steps = trial.u, self.steps._replace(tolerance=float(f"{wanted:.0e}"))
            self._say(f"  tolerance {self.steps.tolerance:g} from here on, so that its error is lost in the noise")
        self.best = onto_bounds(misfit, search(misfit, trial, everything, _ENOUGH))
        if misfit.move(self.best, everything).gain < NEAR:
            return None
        reason = f" The model fails nearby. {misfit.failure}" * bool(str(misfit.failure))
        return f"The search stalled, so these may not be the best values. Try another start, or give ranges.{reason}"

    def _tolerance_for(self, trial: Trial) -> float:
        """The solver's error averages out against noise, but adds up against a pattern in the residuals."""
        for_noise = _SOLVER_ERROR / (self.study.noise.signal(trial.weights) or 1)
        for_pattern = for_noise / (1 + 2 * findings.likeness(trial) * np.sqrt(len(trial.residuals)))
        return min(max(for_noise, _TIGHTEST), max(for_pattern, _TIGHTEST_FOR_PATTERN))

    def _refinements(self) -> Iterator[str]:
        checks = {"twice the cells along each axis": Misfit(self.study, self.team, self.steps, finer=2)}
        if self.steps.dt:
            checks["half the dt"] = Misfit(self.study, self.team, self.steps._replace(dt=self.steps.dt / 2))
        for change, misfit in checks.items():
            self._say(f"  checking with {change}")
            self.runs += 1
            yield from findings.of_refinement(misfit, self.best, self.ends, change)

    def _tell(self, u: Array, outcome: Trial | ParsatError) -> None:
        self.runs += 1
        if isinstance(outcome, Trial):
            self._say(f"  run {self.runs:<3} rms {self.rms(outcome):<11.6g} at {self._values(u)}")
        else:
            self._say(f"  run {self.runs:<3} {'failed':15} at {self._values(u)}. {outcome}")

    def _values(self, u: Array) -> str:
        pairs = [
            f"{each} = {each.value(coordinate):.5g}" for each, coordinate in zip(self.study.unknowns, u, strict=True)
        ]
        return ", ".join(pairs[:_MOST_SHOWN] + ["..."] * (len(pairs) > _MOST_SHOWN))

    def _say(self, text: str) -> None:
        if self.team.comm.rank == 0:
            self._print(text)

    def _print(self, text: str) -> None:
        if not self.quiet:
            with suppress(OSError):  # A log that is closed or full must not end the fit.
                print(f"{text}\n", end="", flush=True)  # In one piece, or a launcher may mix it with another rank's.
