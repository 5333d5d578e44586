"""The search for the least deviance.

SciPy's trust-region method does the way there. Error control makes the deviance jump a little from run to run, which
would stall that method near the end, so the last steps are Gauss-Newton's, and are judged by the slopes alone.
"""

from contextlib import suppress

import numpy as np
from scipy.optimize import least_squares

from parsat.fitting.misfit import Misfit, Trial

Array = np.ndarray
JITTER = 0.2  # A difference in deviance that may be the solver's own.
NEAR = 1.0  # The gain within which a point is less than a standard error from the best.
_NOT_WORTH_IT = 0.01  # A gain that is left if Gauss-Newton's step does not get it: a tenth of a standard error.
_MOST_ROUNDS, _MOST_RUNS = 10, 40  # The latter in one round of SciPy's.
# Of the root of the gain, as in Fan and Yuan's method. Of steps that fit alike it picks the shortest, and it fades out.
_DAMPING = 0.03
_MARGIN = 1e-6  # SciPy would move a start that is on a bound, and take that move for the size of its region.


class _Done(Exception):
    """Ends SciPy's search, which has no test of its own in standard errors."""


def search(misfit: Misfit, best: Trial, free: Array, enough: float) -> Trial:
    """Move the `free` coordinates until a step would gain less than `enough`, or none gains anything."""
    for _ in range(_MOST_ROUNDS):
        (step, gain), radius = misfit.move(best, free), 1.0
        if gain < enough:
            break
        if gain < NEAR:
            trial = misfit(best.u + step, best)
            if trial and _is_nearer(trial, misfit.move(trial, free).gain, best, gain):
                best = trial
                continue
            if gain < _NOT_WORTH_IT:
                break
            radius = float(np.linalg.norm(step)) / 2
        before, best = best, _descend(misfit, best, free, radius, NEAR if gain >= NEAR else enough)
        if before.deviance - best.deviance < enough:
            break
    return best


def onto_bounds(misfit: Misfit, best: Trial) -> Trial:
    """Take one more step if it ends on a bound, which SciPy's search only approaches."""
    u = best.u + misfit.move(best, np.ones(len(best.u), bool)).step
    if (misfit.study.on_bound(u) & ~misfit.study.on_bound(best.u)).any():
        trial = misfit(u, best)
        return trial if trial and trial.deviance < best.deviance + JITTER else best
    return best


def _is_nearer(trial: Trial, its_gain: float, best: Trial, gain: float) -> bool:
    rise = trial.deviance - best.deviance
    return rise < -gain / 2 or (rise < JITTER and its_gain < gain / 2)


def _descend(misfit: Misfit, start: Trial, free: Array, radius: float, enough: float) -> Trial:
    """Return the best trial of SciPy's search from a region of this radius, with the start's weights held."""
    best = latest = start
    weights, padding = start.weights, np.zeros(len(start.u))

    def cost(trial: Trial) -> float:
        return float(np.sum((weights * trial.residuals) ** 2))

    def residuals(x: Array) -> Array:
        nonlocal best, latest
        if x.any():
            u = start.u.copy()
            u[free] += radius * x
            if np.linalg.norm(best.model[0] @ (u - best.u)) ** 2 < min(enough, _NOT_WORTH_IT) / 10:
                raise _Done
            if (trial := misfit(u, best)) is None:
                return np.full(len(weights) + len(padding), np.inf)  # SciPy then tries a quarter of the step.
            latest = trial
            if cost(trial) < cost(best):
                best = trial
                if misfit.move(best, free).gain < enough:
                    raise _Done
        return np.append(weights * latest.residuals, padding)

    def jacobian(_x: Array) -> Array:
        damping = _DAMPING * np.sqrt(misfit.move(latest, free).gain) * np.eye(len(padding))
        ridge = (latest.ridge + damping) * np.min(weights / latest.weights)
        return radius * np.vstack([weights[:, None] * latest.slopes, ridge])[:, free]

    low, high = ((end - start.u)[free] / radius for end in (misfit.study.low, misfit.study.high))
    bounds = np.minimum(low, -_MARGIN), np.maximum(high, _MARGIN)
    with suppress(_Done):
        least_squares(residuals, np.zeros(len(low)), jacobian, bounds, x_scale=1.0, ftol=1e-6, max_nfev=_MOST_RUNS)
    return best
