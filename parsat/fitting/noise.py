"""The kinds of noise. Each turns the model's misses into residuals, whose squares add up to a deviance."""

from typing import Any

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from parsat.errors import InputError
from parsat.fitting.observations import Observations
from parsat.formula.names import shown, suggestion

Array = np.ndarray
_TRACE = 1e-9  # Of the least positive value seen. It is added to the model, whose logarithm is then finite in vacuum.


class Normal:
    """Each column has its own standard deviation, which is estimated along with the parameters."""

    name = "normal"

    def __init__(self, observations: Observations) -> None:
        self._seen, self._columns = observations.values, observations.columns
        self._counts = np.bincount(self._columns)
        self.estimated = len(self._counts)  # How many standard deviations.
        self._sizes = np.sqrt(self._means(self._seen**2))
        self._sizes[self._sizes == 0] = self._sizes.max() or 1.0

    def residuals(self, predicted: Array) -> tuple[Array, Array]:
        """Return the residuals, and their slopes by the predictions."""
        return predicted - self._seen, np.ones(len(predicted))

    def deviance(self, residuals: Array, tolerance: float) -> tuple[float, Array]:
        """Return -2 log likelihood, and the weight of each residual, which is 1 over its standard deviation.

        The solver's own error counts as noise too. Otherwise exact data would claim more than the solver can tell.
        """
        variances = self._means(residuals**2) + (tolerance * self._sizes) ** 2
        return float(self._counts @ (np.log(2 * np.pi * variances) + 1)), variances[self._columns] ** -0.5

    def signal(self, weights: Array) -> float:
        """Return the length of the vector of the data, in standard deviations."""
        return float(np.linalg.norm(weights * self._sizes[self._columns]))

    def _means(self, values: Array) -> Array:
        return np.bincount(self._columns, values) / self._counts


class Relative(Normal):
    """The logarithms have normal noise."""

    name = "relative"

    def __init__(self, observations: Observations) -> None:
        super().__init__(observations)
        _refuse(observations, self._seen <= 0, "Relative noise needs values above 0", "leave such rows out")
        self._sizes, self._trace = np.ones(len(self._counts)), _TRACE * self._seen.min()

    def residuals(self, predicted: Array) -> tuple[Array, Array]:
        positive = np.maximum(predicted, 0) + self._trace
        return np.log(positive / self._seen), (predicted >= 0) / positive

    def deviance(self, residuals: Array, tolerance: float) -> tuple[float, Array]:
        of_logarithms, weights = super().deviance(residuals, tolerance)
        return of_logarithms + 2 * float(np.log(self._seen).sum()), weights


class Poisson(Normal):
    """Counts, with the deviance residuals of McCullagh and Nelder."""

    name = "poisson"

    def __init__(self, observations: Observations) -> None:
        super().__init__(observations)
        seen, self.estimated = self._seen, 0
        rule, cure = "Poisson noise needs counts, which are whole and at least 0", "give the counts themselves"
        _refuse(observations, (seen < 0) | (seen % 1 > 0), rule, cure)
        self._of_perfect_fit = -2 * float(np.sum(xlogy(seen, seen) - seen - gammaln(seen + 1)))

    def residuals(self, predicted: Array) -> tuple[Array, Array]:
        mean = np.maximum(predicted, 0) + _TRACE
        miss = mean - self._seen
        squares = 2 * (miss - xlog1py(self._seen, miss / np.maximum(self._seen, 1)))
        residuals = np.sign(miss) * np.sqrt(np.maximum(squares, 0))
        # Near a perfect fit, round-off spoils miss / residual, which tends to the root of the mean.
        ratios = np.divide(miss, residuals, out=np.sqrt(mean), where=np.abs(miss) > 1e-5 * mean)
        return residuals, (predicted >= 0) * ratios / mean

    def deviance(self, residuals: Array, tolerance: float) -> tuple[float, Array]:
        return float(residuals @ residuals) + self._of_perfect_fit, np.ones(len(residuals))

    def signal(self, weights: Array) -> float:
        return float(np.sqrt(self._seen.sum()))


KINDS = {kind.name: kind for kind in (Normal, Relative, Poisson)}


def noise_of(name: Any, observations: Observations) -> Normal:
    if not isinstance(name, str) or name.lower() not in KINDS:
        raise InputError(f"There is no noise {shown(name)}. {suggestion(name, KINDS)}")
    return KINDS[name.lower()](observations)


def _refuse(observations: Observations, bad: Array, rule: str, cure: str) -> None:
    if bad.any():
        name, value = observations.names[observations.columns[bad][0]], observations.values[bad][0]
        raise InputError(f"{rule}, but the data have {name} = {value:.10g}. Choose normal noise, or {cure}.")
