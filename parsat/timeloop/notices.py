"""What a simulation says only once, however often it runs."""

from weakref import WeakKeyDictionary

from parsat.scheme.guarantees import ENERGY, MASS
from parsat.timeloop import traps
from parsat.timeloop.progress import Progress
from parsat.timeloop.resolution import unresolved
from parsat.timeloop.subject import Subject

_told: WeakKeyDictionary[Subject, set[str]] = WeakKeyDictionary()


class Notices:
    """All methods are collective."""

    def __init__(self, simulation: Subject, progress: Progress) -> None:
        self._simulation, self._progress, self._told = simulation, progress, _told.setdefault(simulation, set())

    def warn_of_traps(self) -> None:
        if "traps" not in self._told:
            self._told.add("traps")
            for text in traps.warnings(self._simulation, self._simulation.grid):
                self._progress.warn(text)

    def name_lacking_guarantees(self) -> None:
        reasons = self._simulation.evolution.guarantees
        if reasons[ENERGY] and "lacking" not in self._told:
            self._told.add("lacking")
            lacking = "Neither the mass nor a falling energy is" if reasons[MASS] else "A falling energy is not"
            self._progress.tell(f"parsat: {lacking} guaranteed: {reasons[ENERGY]}.")

    def warn_if_unresolved(self) -> None:
        if "unresolved" not in self._told and (finding := unresolved(self._simulation)):
            self._told.add("unresolved")
            self._progress.warn(
                f"At t = {self._simulation.evolution.time:g} the solution is unresolved: {finding}. Use more cells, "
                "or a saturation if it collapses. `converge` shows how far it depends on the grid."
            )
