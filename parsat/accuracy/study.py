"""The errors of a run in space and in time: which other runs to compare it with, and what they show."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from parsat.accuracy.comparison import difference
from parsat.accuracy.richardson import HIGHEST_ORDER, ROUND_OFF, Ladder
from parsat.accuracy.trials import Resolution, Trial, Trials
from parsat.errors import InputError

# The grids to compare, as multiples of a run's own cells. Finer ones tell more, but are cheap only on a line.
_COARSER, _AROUND, _FINER = (1 / 4, 1 / 2, 1), (1 / 2, 1, 2), (1, 2, 4)
_FEWEST = 8  # Cells along the longest axis. A coarser grid says nothing of the order.
_FAIR = 32  # Cells along the longest axis, from which the error in time is much as on finer grids.
_FEW_MORE = (1, 2, 3)  # Cells along each axis, which move a jump and hardly change any other error.
_CLEARLY = 1.5  # An error that a few more cells show holds some of the others, so it must exceed those by this factor.
_MUCH = 0.5  # Of the difference between two grids.
_TIGHTER = 10  # The factor on the tolerance that takes most of the error in time away, ...
_LEFT = 0.2  # ... and the part of that error that is left: 0.32 at first order, and 0.15 at fifth.
_PROBE, _SHOWN = 4, 0.75  # A factor that costs half as much, and the part of the error that it brings to light.
_MANY = 100  # Fixed steps that are worth halving in number, and not doubling, to show their error, ...
_LINEAR = 0.1  # ... if that changes the state by so little that the error must follow its order.
_SWAMPING = 2  # An error in time that is this many times the difference between grids may be a good part of it.
_TIME_SHARE = 0.2  # Of a target. Accuracy is far cheaper in time than in space.
_MARGIN = 0.85  # Aim below a target, or half of all attempts would just miss it.


class Plan(NamedTuple):
    """A run that should reach a target, with `factor` times the cells along each axis, and its likely cost."""

    resolution: Resolution
    factor: float
    seconds: float
    work: float


@dataclass(frozen=True)
class Estimate:
    """The errors of one trial."""

    trial: Trial
    space: float
    time: float
    ladder: Ladder
    default_tolerance: float

    @property
    def total(self) -> float:
        return self.space + self.time

    def plan(self, target: float, *, bonus: float = 0, most: float = math.inf) -> Plan:
        """Return the run that should reach `target` if the order seen, plus `bonus`, holds. The grids must agree."""
        own, time = self.trial.resolution, self.time
        assert self.ladder.order
        tolerance = own.tolerance or self.default_tolerance
        if time > _TIME_SHARE * target:
            time = _TIME_SHARE * target
            # A fixed step says nothing of the tolerance that is needed, and error control takes fewer steps.
            tolerance = (
                min(tolerance, time) if own.dt else tolerance * (time / self.time) ** math.log(_TIGHTER, 1 / _LEFT)
            )
        order = min(self.ladder.order + bonus, HIGHEST_ORDER)
        factor = min(most, math.ceil(4 * max(1, self.space / (_MARGIN * (target - time))) ** (1 / order)) / 4)
        resolution = own.scaled(factor, 4) if factor > 1 else own
        resolution = resolution._replace(dt=None, tolerance=_rounded_down(tolerance))
        growth = math.prod(resolution.cells) / math.prod(own.cells) * self._more_steps(resolution)
        return Plan(resolution, factor, growth * self.trial.seconds, growth * self.trial.work)

    def _more_steps(self, resolution: Resolution) -> float:
        """Return the factor on the steps, from how they grew with the cells and with a tighter tolerance."""
        own, (*_, coarse, fine) = self.trial.resolution, self.ladder.trials
        if not (own.tolerance and resolution.tolerance):
            return 1.0
        by_cells = math.log(fine.steps / coarse.steps, coarse.resolution.spacing / fine.resolution.spacing)
        # Three is the order of the local error at second order in time. Higher orders need fewer steps.
        return (own.spacing / resolution.spacing) ** max(by_cells, 0) * (own.tolerance / resolution.tolerance) ** (
            1 / 3
        )


def study(trials: Trials, resolution: Resolution) -> list[Estimate]:
    """Return the estimate for a run, and then for those that it was compared with. Collective."""
    own = trials.main(resolution)
    rungs = _rungs(trials, own)
    is_finest = rungs[-1] is own
    time = _time_error(trials, _timed(rungs) if is_finest else own)
    ladder, offset = Ladder(trials, rungs, time), 0.0
    if any(rung.resolution.from_means for rung in rungs) and _own_jumps_matter(trials, ladder, own):
        # The run's distance from its twin is the error of its own sampling, which follows no order.
        twin = trials.other(resolution._replace(from_means=True))
        ladder = Ladder(trials, [twin if rung is own else rung for rung in rungs], time)
        offset = 0 if twin.failure else difference(own.simulation, twin.simulation, True).size
    if ladder.differences and resolution.tolerance and ROUND_OFF < ladder.gap < time / _SWAMPING < math.inf:
        # Each grid has steps of its own, whose errors do not cancel. The finest is then not needed, and costs most.
        tight = [_tighter(trials, rung) for rung in ladder.trials]
        if is_finest and _is_useful(trials, lowest := tight[0].scaled(1 / 2)):
            tight = [lowest, *tight[:-1]]
        ladder = Ladder(trials, [trials.other(each) for each in tight], _LEFT * time)
    further = ladder.trials[-1].resolution.scaled(2)
    if ladder.is_erratic and len(resolution.cells) == 1 and trials.fits(further):
        # A kink lies differently in each grid's cells, so that the trend may show only over more of them.
        ladder = Ladder(trials, [*ladder.trials, trials.other(further)], _LEFT * time)
    unseen = _unseen_jumps(trials, ladder) if ladder.order else 0.0

    def estimate(trial: Trial) -> Estimate:
        seen = ladder.error(trial.resolution)
        space = (unseen if unseen > _CLEARLY * seen else seen) + offset * (trial is own)
        return Estimate(trial, space, time, ladder, trials.tolerance)

    return [estimate(own), *(estimate(rung) for rung in rungs if rung is not own and not rung.failure)]


def _unseen_jumps(trials: Trials, ladder: Ladder) -> float:
    """Return the error from where the finest grid puts the jumps of the terms, since all grids may put them alike.

    A cheap run is repeated with a few more cells, which moves the jumps, and its change is scaled to their offset.
    """
    offset, base = trials.misplaced(ladder.trials[-1].resolution), _timed(ladder.trials)
    if not offset.any():
        return 0.0
    own, before = base.resolution, trials.misplaced(base.resolution)
    others = (own._replace(cells=tuple(count + more * (count > 1) for count in own.cells)) for more in _FEW_MORE)
    moves = {each: abs((trials.misplaced(each) - before) @ offset) for each in others if trials.fits(each)}
    if not any(moves.values()) or (other := trials.other(max(moves, key=moves.__getitem__))).failure:
        return 0.0
    share = min(1.0, float(offset @ offset / moves[other.resolution]))
    return share * difference(base.simulation, other.simulation, trials.average or own.from_means).size


def _timed(rungs: Sequence[Trial]) -> Trial:
    """Return the cheapest run that can stand for the last in its error in time, which hardly depends on the grid."""
    fit = (rung for rung in rungs if not rung.failure and (max(rung.resolution.cells) >= _FAIR or rung is not rungs[0]))
    return next(fit, rungs[-1])


def _own_jumps_matter(trials: Trials, ladder: Ladder, own: Trial) -> bool:
    """Return whether the place that a run's own grid gives the jumps of the data may decide the estimate."""
    if not ladder.order:
        return ladder.is_erratic
    return own is not ladder.trials[-1] or trials.missed_mass(*ladder.trials[-2:]) > _MUCH * ladder.gap


def _rungs(trials: Trials, own: Trial) -> list[Trial]:
    """Return the runs on the first three grids that can be had. A fixed step may be too long for finer ones."""
    resolution, rungs = own.resolution, []
    if max(resolution.cells) == 1:
        raise InputError("A grid of one cell cannot be compared with others. Give it at least 2 cells.")
    choices = (_FINER, _AROUND, _COARSER) if len(resolution.cells) == 1 else (_COARSER, _AROUND, _FINER)
    for factors in choices:
        grids = [resolution.scaled(factor) for factor in factors]
        if all(each == resolution or _is_useful(trials, each, coarser_than=resolution) for each in grids):
            jumps = any(map(trials.has_jumps, grids))  # Means put a jump in its place on every grid.
            rungs = [own if each == resolution else trials.other(each._replace(from_means=jumps)) for each in grids]
            if not any(isinstance(rung.failure, InputError) for rung in rungs):
                break
    if not rungs:
        raise InputError(
            f"There are no two grids to compare with {resolution}, within {trials.limits}. "
            "Raise max_cells or max_memory, or use fewer ranks."
        )
    return rungs


def _is_useful(trials: Trials, resolution: Resolution, coarser_than: Resolution | None = None) -> bool:
    own = (coarser_than or trials.own).cells
    is_finer = coarser_than is not None and resolution.cells > own
    keeps_axes = all(count > 1 or wanted == 1 for count, wanted in zip(resolution.cells, own, strict=True))
    return (is_finer or (keeps_axes and max(resolution.cells) >= _FEWEST)) and trials.fits(resolution)


def _tighter(trials: Trials, trial: Trial, factor: float = _TIGHTER) -> Resolution:
    """Halve the longest step too, since frames or a CFL limit may have set the steps, and not the settings."""
    resolution = trial.resolution
    if not resolution.tolerance:
        return resolution._replace(dt=trial.longest / 2)
    longest = None if trials.plan.steady else trial.longest / 2
    return resolution._replace(tolerance=resolution.tolerance / factor, longest=longest)


def _time_error(trials: Trials, trial: Trial) -> float:
    def distance(resolution: Resolution) -> float:
        other = trials.other(resolution)
        return math.inf if other.failure else difference(trial.simulation, other.simulation, trials.average).size

    if trial.failure:
        return math.inf
    if not trial.resolution.dt:
        return distance(_tighter(trials, trial, _PROBE)) / _SHOWN
    order = min(trials.settings.get("time_order", 1), 2)
    if order == 1 and trial.steps >= _MANY and trials.settings["scheme"].startswith("implicit"):  # It has no limit.
        # Its one frame is the last, so that no other can cut its steps short.
        longer = trial.resolution._replace(dt=2 * trial.longest, longest=trials.plan.until - trials.plan.start)
        if (size := distance(longer)) < _LINEAR:
            return size
    return distance(_tighter(trials, trial)) / (1 - 0.5**order)


def _rounded_down(value: float) -> float:
    """To one digit, as a person would type it."""
    power = math.floor(math.log10(value) + 1e-9)
    return float(f"{math.floor(value / 10.0**power + 1e-9)}e{power}")
