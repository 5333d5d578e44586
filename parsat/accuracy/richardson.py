"""Richardson's estimate of the error in space, from one problem solved on three or more grids."""

import math
from collections.abc import Sequence
from itertools import pairwise

from parsat.accuracy.comparison import Difference, difference
from parsat.accuracy.trials import Resolution, Trial, Trials
from parsat.timeloop.resolution import unresolved

HIGHEST_ORDER = 2.0  # No scheme has more. A higher one that is seen is luck, and is not counted on.
ROUND_OFF = 1e-9  # Differences below this are the solver's.
_LOWEST_ORDER = 0.3  # A jump that is carried along has 1/2. With less, the differences hardly shrink.
_UNLIKE = 0.5  # Halfway from the same pattern to an unrelated one.
_SMALL = 1e-2  # An error in time that is any larger cannot excuse differences between grids.


class Ladder:
    """Runs that differ only in their cells, the coarsest first. Making one is collective.

    Attributes:
        order: That at which the differences between them fall. It is infinite if those are lost in the `noise`, and
            None if the grids do not agree, for which there is a `reason`.
        is_erratic: Whether that is only that their differences do not fall.
    """

    def __init__(self, source: Trials, trials: Sequence[Trial], noise: float) -> None:
        average = source.average or any(trial.resolution.from_means for trial in trials)
        self.trials, self._spacings = trials, [trial.resolution.spacing for trial in trials]
        self.order: float | None = None
        self.is_erratic = False
        self.differences: list[Difference] = []
        self._errors = [math.inf] * len(trials)
        if failed := next((trial for trial in trials if trial.failure), None):
            self.reason = f"The run on {_cells(failed)} failed. {failed.failure}"
            return
        states = [trial.simulation for trial in trials]
        self.differences = [difference(coarse, fine, average) for coarse, fine in pairwise(states)]
        sizes = [each.size for each in self.differences]
        is_noise = max(sizes) < max(ROUND_OFF, noise * (noise < _SMALL)) or sizes[-1] < ROUND_OFF
        order = None if sizes[-1] < ROUND_OFF else seen_order(self._spacings, sizes[0], sizes[-1])
        self.reason = self._disagreement(falls=bool(order or is_noise))
        self.is_erratic = self.reason != self._disagreement(falls=True)
        if self.is_erratic and any(source.misplaced(trial.resolution).any() for trial in trials):
            self.reason += " Each moves a jump in the formulas to the nearest face: choose cells that put it on one."
        if not self.reason:
            self.order = order or math.inf
            ratio = self._spacings[-2] / self._spacings[-1]
            rest = sizes[-1] / (ratio ** min(order, HIGHEST_ORDER) - 1) if order else sizes[-1]
            rest = max(rest, source.missed_mass(*trials[-2:]))
            to_finest = [difference(state, states[-1], average).size for state in states[:-2]] + [sizes[-1], 0]
            self._errors = [size + rest for size in to_finest]

    @property
    def gap(self) -> float:
        """The difference between the two finest grids."""
        return self.differences[-1].size if self.differences else math.inf

    def error(self, resolution: Resolution) -> float:
        """Return the estimate for one of the grids, or for a finer one."""
        if resolution.spacing in self._spacings:
            return self._errors[self._spacings.index(resolution.spacing)]
        return self._errors[-1] * (resolution.spacing / self._spacings[-1]) ** min(self.order or 0, HIGHEST_ORDER)

    def _disagreement(self, falls: bool) -> str:
        *_, coarse, fine = self.trials
        if finding := unresolved(fine.simulation):
            return f"Even on {_cells(fine)}, {finding}. It may collapse."
        if self.differences[-1].unlike > _UNLIKE:
            return f"{_cells(coarse)} and {_cells(fine)} give different patterns."
        if not falls:
            sizes = ", then ".join(f"{each.size:.1e}" for each in self.differences)
            return f"From {_cells(self.trials[0])} to {_cells(fine)}, their differences hardly fall: {sizes}."
        return ""


def seen_order(spacings: Sequence[float], first: float, last: float) -> float | None:
    """Return the p for which errors C h^p give these differences between the first two grids and the last two."""
    from scipy.optimize import brentq  # Only now, since it takes a while to load.

    (a, b), (c, d) = spacings[:2], spacings[-2:]

    def excess(p: float) -> float:
        return last * ((a / d) ** p - (b / d) ** p) - first * ((c / d) ** p - 1)

    highest = 10 * HIGHEST_ORDER
    if not excess(_LOWEST_ORDER) < 0:
        return None
    return float(brentq(excess, _LOWEST_ORDER, highest)) if excess(highest) > 0 else highest


def _cells(trial: Trial) -> str:
    return f"{' x '.join(map(str, trial.resolution.cells))} cells"
