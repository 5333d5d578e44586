"""The deviance, -2 log likelihood, at a point, and its Gauss-Newton model about that point."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from parsat.errors import ParsatError
from parsat.fitting.sampling import Steps
from parsat.fitting.study import Study, solved
from parsat.fitting.teams import Team
from parsat.stepping.control import DEFAULT_TOLERANCE

Array = np.ndarray
_REACH = 2.0  # Along each coordinate, the furthest that the model is trusted.
# Slopes are good to a few times the tolerance. A ridge of this part of each keeps their errors from moving the search
# along a direction that the data leave free. It has no residual of its own, so it shifts no best value.
_RIDGE, _LEAST_RIDGE = 1e-3, 1e-6
# A trial fails once it takes this many times the steps of the point that it came from, and this many more.
_TIMES_THE_STEPS, _SPARE_STEPS = 10, 1000


class Move(NamedTuple):
    """A Gauss-Newton step, and the fall in deviance that it promises."""

    step: Array
    gain: float


@dataclass(frozen=True, eq=False)
class Trial:
    """The model at the point `u`. `slopes` are those of the `residuals`, and `weights` make both standard."""

    u: Array
    predicted: Array
    residuals: Array
    slopes: Array
    weights: Array
    deviance: float
    steps: int

    @cached_property
    def ridge(self) -> Array:
        return np.diag(_RIDGE * np.linalg.norm(self.weights[:, None] * self.slopes, axis=0) + _LEAST_RIDGE)

    @cached_property
    def model(self) -> tuple[Array, Array]:
        """A square A and a vector b, such that a step s changes the deviance by about |A s + b|^2 - |b|^2."""
        rows = self.weights[:, None] * np.column_stack([self.slopes, self.residuals])
        rows = np.vstack([rows, np.pad(self.ridge, ((0, 0), (0, 1)))])
        triangle = np.asarray(np.linalg.qr(rows, mode="r"))
        return triangle[:-1, :-1], triangle[:-1, -1]

    @cached_property
    def covariance(self) -> Array:
        inverse = np.linalg.inv(self.model[0])
        return inverse @ inverse.T


Tell = Callable[[Array, Trial | ParsatError], None]  # Hears of each point, and of what came of it.


class Misfit:
    """Runs the experiments at any point, side by side. Every method is collective over the `team`.

    Attributes:
        runs: The points tried so far.
        failure: Why the latest of them that failed did so.
    """

    def __init__(self, study: Study, team: Team, steps: Steps, finer: int = 1, tell: Tell | None = None) -> None:
        self.study, self.steps, self._team, self._finer, self._tell = study, steps, team, finer, tell
        self.runs, self.failure = 0, ParsatError()

    @property
    def tolerance(self) -> float:
        return self.steps.tolerance or DEFAULT_TOLERANCE

    def __call__(self, u: Array, near: Trial | None = None) -> Trial | None:
        """Return the trial at a point, or None if the model fails there, or crawls beside a trial `near` it."""
        u = np.clip(u, self.study.low, self.study.high)
        trial = self._trial(u, _TIMES_THE_STEPS * near.steps + _SPARE_STEPS if near else math.inf)
        self.runs += 1
        if self._tell:
            self._tell(u, trial or self.failure)
        return trial

    def move(self, trial: Trial, free: Array) -> Move:
        """Return the best step of the `free` coordinates, within their ranges."""
        step = np.zeros(len(free))
        if not free.any():
            return Move(step, 0.0)
        matrix, misses = trial.model
        low, high = (np.clip(end - trial.u, -_REACH, _REACH)[free] for end in (self.study.low, self.study.high))
        step[free] = lsq_linear(matrix[:, free], -misses, (low, high), method="bvls").x
        change = matrix @ step
        return Move(step, max(0.0, -float(change @ (change + 2 * misses))))

    def _trial(self, u: Array, most: float) -> Trial | None:
        study, experiments = self.study, self.study.observations.experiments
        tasks = [(index, u, self.steps._replace(most=most), self._finer) for index in range(len(experiments))]
        predictions, blocks = self._team.map(solved, tasks, until=lambda found: isinstance(found, ParsatError)), []
        if isinstance(predictions[-1], ParsatError):
            self.failure = predictions[-1]
            return None
        for experiment, prediction in zip(experiments, predictions, strict=True):
            blocks.append(np.zeros((len(prediction.values), len(u))))
            blocks[-1][:, study.own(experiment)] = prediction.slopes
        predicted = np.concatenate([prediction.values for prediction in predictions])
        with np.errstate(over="ignore", invalid="ignore"):
            residuals, rates = study.noise.residuals(predicted)
            deviance, weights = study.noise.deviance(residuals, self.tolerance)
            slopes = rates[:, None] * np.vstack(blocks)
            if not math.isfinite(deviance + np.linalg.norm(slopes)):
                self.failure = ParsatError(f"The model reaches {np.abs(predicted).max():.3g}, too far from the data.")
                return None
        return Trial(u, predicted, residuals, slopes, weights, deviance, max(each.steps for each in predictions))
