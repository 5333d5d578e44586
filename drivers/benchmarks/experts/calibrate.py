"""A scratch assay fitted with SciPy alone: the method of lines, LSODA, least squares and profile likelihoods."""

from collections.abc import Callable

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import brentq, least_squares

Array = np.ndarray
Residuals = Callable[[Array], Array]
K, CELLS, H = 1700, 180, 10
X = 75 + H * (np.arange(CELLS) + 0.5)
START = (1000, 0.05)  # D and growth.


def misfit(times: Array, places: Array, seen: Array, porous: bool) -> Residuals:
    """Return the residuals after the first time, by log D and log growth. The diffusion is D, or D rho / K."""

    def residuals(logs: Array) -> Array:
        (D, growth), flux = np.exp(logs), np.zeros(CELLS + 1)

        def rate(u: Array, _t: float) -> Array:
            flux[1:-1] = D * np.diff(u * u / (2 * K) if porous else u) / H**2
            return np.diff(flux) + growth * u * (1 - u / K)

        states = odeint(rate, np.interp(X, places, seen[0]), times, ml=1, mu=1, rtol=1e-6, atol=1e-4, mxstep=10**5)
        return (np.array([np.interp(places, X, u) for u in states[1:]]) - seen[1:]).ravel()

    return residuals


def fit(residuals: Residuals) -> tuple[Array, float]:
    found = least_squares(residuals, np.log(START), diff_step=1e-4)
    return np.exp(found.x), np.sqrt(np.mean(found.fun**2))


def interval(residuals: Residuals, best: Array, rms: float, index: int) -> list[float]:
    """Return the 95% profile interval of one parameter, with the noise estimated."""
    logs = np.log(best)

    def excess(value: float) -> float:
        found = least_squares(
            lambda other: residuals(np.insert(other, index, value)), np.delete(logs, index), diff_step=1e-4, ftol=1e-5
        )
        return len(found.fun) * np.log(np.mean(found.fun**2) / rms**2) - 3.841459

    return [np.exp(brentq(excess, logs[index], logs[index] + side, xtol=1e-3)) for side in (-1, 1)]
