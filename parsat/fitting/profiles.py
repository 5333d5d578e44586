"""The ends of an interval: where the profile, the least deviance with one unknown held, has risen by a threshold.

As in Venzon and Moolgavkar (1988), an end is solved for directly, and not by tracing the profile. The root of the rise
is nearly straight, so Newton's method on it needs a run or two. The other unknowns follow the Gauss-Newton model, and
get a search of their own only where that is poor. A bracket guards the rest.
"""

import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.special import chdtri, fdtri

from parsat.fitting.misfit import Misfit, Trial
from parsat.fitting.sampling import Steps
from parsat.fitting.search import JITTER, NEAR, search
from parsat.fitting.study import Study
from parsat.fitting.teams import Alone
from parsat.fitting.unknowns import ROUND_OFF

Array = np.ndarray
FAR = math.log(1e6)  # Beyond the start and the best value. A profile that is still low there counts as open.
_ENOUGH = 0.1  # A gain of the other unknowns that is taken from the model, without a run.
# These are parts of the way from the best value, or of 1 if that is less, since a long profile may end steeply.
_CLOSE = 0.08  # A Newton step that is taken without a run. Its error is of the order of its square.
_NARROW, _NARROW_AT_FAILURE = 1e-3, 1e-2  # A bracket that needs no more runs.
_MOST_RUNS = 80  # For one end. After these, no further point is begun.


class End(NamedTuple):
    """One end of an interval.

    Attributes:
        kind: "found"; at the "bound" of the range; "open"; the model "fails" before it; "unsure", as the search did
            not settle; or there is a "better" fit than the best, at the last point of the path.
        coordinate: Where it is, or how far the profile was followed.
        path: The points of the profile, as (point, unknown), with the `rises` of the deviance there.
    """

    kind: Literal["found", "bound", "open", "fails", "unsure", "better"]
    coordinate: float
    path: Array
    rises: Array
    runs: int
    failure: str


class _Point(NamedTuple):
    distance: float
    stride: float  # From the point that gave its guess.
    trial: Trial | None = None  # None where the model fails.
    u: Any = None
    rise: float = math.inf
    slope: float = 0.0
    settled: bool = True


def threshold(study: Study, level: float) -> float:
    """Return the rise in deviance at the ends. Where the noise is estimated, it is the F test's, as in Bates and Watts.

    That is exact for a linear model, and tends to chi-squared as the data grow.
    """
    if not study.noise.estimated:
        return float(chdtri(1, 1 - level))
    count = len(study.observations.values)
    freedom = count - len(study.unknowns)
    return count * math.log1p(fdtri(1, freedom, level) / freedom)


def end_of(study: Study, comm: Any, steps: Steps, best: Trial, rise: float, index: int, side: int, lead: Any) -> End:
    """Return the end of unknown number `index` on the `side` -1 or 1, by way of a point `lead` if any. Collective."""
    return _Profile(Misfit(study, Alone(study, comm), steps), best, index, side).end(rise, lead)


def lead_beyond(ends: Mapping[tuple[int, int], End], best: Trial, rise: float, index: int, side: int) -> Array | None:
    """Return a point of any profile that fits too well to lie beyond this end, and yet does, if there is one.

    A search can miss a valley, as when an unknown that it needs has gone to 0 and has no slope there.
    """
    if ends[index, side].kind != "found":
        return None
    path, rises = np.vstack([end.path for end in ends.values()]), np.concatenate([end.rises for end in ends.values()])
    reach = abs(ends[index, side].coordinate - best.u[index]) * np.sqrt(np.maximum(rises / rise, 1))
    beyond = np.where(rises < 2 * rise, side * (path[:, index] - best.u[index]) - reach, 0)
    return path[beyond.argmax()] if beyond.max() > _CLOSE / 2 * min(reach.min(), 1.0) else None


class _Profile:
    """One side of a profile, along the distance from the best value."""

    def __init__(self, misfit: Misfit, best: Trial, index: int, side: int) -> None:
        self._misfit, self._best, self._index, self._side = misfit, best, index, side
        self._free, self._points = np.arange(len(best.u)) != index, list[_Point]()
        study, here = misfit.study, best.u[index]
        self._to_bound = abs((study.high if side > 0 else study.low)[index] - here)
        far = FAR + max(0.0, side * (study.start[index] - here))
        self._limit = self._to_bound if math.isfinite(self._to_bound) else far

    def end(self, target: float, lead: Array | None) -> End:
        inner, outer = _Point(0.0, 0.0, self._best, self._best.u, 0.0), None
        distance = self._first_guess(target)
        if lead is not None:
            distance = abs(lead[self._index] - self._best.u[self._index])
            self._limit = max(self._limit, distance)
        while self._misfit.runs < _MOST_RUNS:
            if inner.distance > self._limit - ROUND_OFF:
                return self._ended("bound" if self._limit == self._to_bound else "open", self._limit)
            point = self._point(min(distance, self._limit), inner, lead)
            lead = point.u if lead is not None and point.rise >= target and not inner.distance else None
            if point.rise < -JITTER:
                return self._ended("better", point.distance)
            inner, outer = (point, outer) if point.rise < target else (inner, point)
            distance = _newton(point, target)
            way = min(point.distance, 1.0)
            is_close = abs(distance - point.distance) < _CLOSE * way and _is_near(point.rise, target)
            if is_close and point.settled and distance < self._limit:
                return self._ended("found", distance)
            if outer is None:
                longest = inner.distance + max(1.0, inner.distance)
                distance = min(distance, longest) if distance > inner.distance else longest
            elif (width := outer.distance - inner.distance) > way * (_NARROW if outer.trial else _NARROW_AT_FAILURE):
                if not inner.distance + width / 20 < distance < outer.distance - width / 20:
                    distance = inner.distance + width / 2
            elif outer.stride > 2 * width:  # Its guess came from afar, and may have led the others astray.
                distance, outer = outer.distance, None
            else:
                kind: Any = "fails" if outer.trial is None else "found" if outer.settled else "unsure"
                return self._ended(kind, outer.distance)
        return self._ended("fails" if outer and outer.trial is None else "unsure", (outer or inner).distance)

    def _first_guess(self, target: float) -> float:
        """Return where the model has risen so far. At a bound, it starts with a slope."""
        matrix, misses = self._best.model
        change = matrix @ self._direction(self._best)
        slope, curvature = max(0.0, change @ misses), change @ change
        return min(1.0, target / (slope + math.sqrt(slope**2 + curvature * target)))

    def _direction(self, trial: Trial) -> Array:
        """Return how all the unknowns move with the distance, by the model. Those on a bound stay there."""
        matrix, free = trial.model[0], self._free & ~self._misfit.study.on_bound(trial.u)
        direction = 1.0 * ~self._free
        direction[free] = np.linalg.lstsq(matrix[:, free], -matrix[:, self._index], rcond=None)[0]
        return self._side * direction

    def _point(self, distance: float, inner: _Point, lead: Array | None) -> _Point:
        """Return the profile at a distance. The guess is the `lead`, or else continues from the furthest inside."""
        assert inner.trial
        misfit, stride = self._misfit, distance - inner.distance
        furthest = 2 * max(1.0, stride)  # An unknown that the data hardly fix could be thrown anywhere.
        change = np.clip(stride * self._direction(inner.trial), -furthest, furthest)
        guess = inner.u + change if lead is None else np.where(self._free, lead, inner.u + change)
        if (trial := misfit(guess, inner.trial)) is None:
            return _Point(distance, stride)
        trial = search(misfit, trial, self._free, _ENOUGH)
        step, gain = misfit.move(trial, self._free)
        settled = gain < NEAR
        if gain >= _ENOUGH:  # The search could not get it, so the model is wrong.
            step, gain = 0 * step, 0.0
        matrix, misses = trial.model
        slope = 2 * self._side * float(matrix[:, self._index] @ (matrix @ step + misses))
        rise = trial.deviance - gain - self._best.deviance
        u = trial.u if rise < -JITTER else trial.u + step  # A new search must start where the model is known to run.
        self._points.append(_Point(distance, stride, trial, u, rise, slope, settled))
        return self._points[-1]

    def _ended(self, kind: Any, distance: float) -> End:
        path = np.reshape([point.u for point in self._points], (-1, len(self._free)))
        rises = np.array([point.rise for point in self._points])
        coordinate = float(self._best.u[self._index] + self._side * distance)
        return End(kind, coordinate, path, rises, self._misfit.runs, str(self._misfit.failure))


def _newton(point: _Point, target: float) -> float:
    """Return the distance at which the root of the rise would reach that of the target, or NaN if it is not rising."""
    if not (point.slope > 0 and 0 < point.rise < math.inf):
        return math.nan
    root = math.sqrt(point.rise)
    return point.distance + (math.sqrt(target) - root) * 2 * root / point.slope


def _is_near(rise: float, target: float) -> bool:
    return abs(math.sqrt(rise / target) - 1) < _CLOSE
