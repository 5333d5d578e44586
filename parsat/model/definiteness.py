"""Looks for densities at which an entropy is not convex or a mobility not positive semi-definite."""

import math
from collections.abc import Mapping, Sequence
from functools import cache, lru_cache

import numpy as np
import sympy

from parsat.formula.evaluation import derivative, evaluate
from parsat.formula.functions import SIGMA

_ROUND_OFF = 1e-9  # Relative, and generous: a formula may lose many digits to cancellation.
_BELOW = np.concatenate([np.linspace(0, 1, 402)[1:-1], np.geomspace(1e-6, 0.999, 200)])
# With no bound, attraction or a well can multiply the density by as much as there are cells. In steps of 2%.
_ABOVE = np.geomspace(1.001, 1e9, 1000)


class Probe:
    """A fixed scatter of states, with totals about `typical` and up to `bound`.

    It can find a fault, but not prove that there is none.
    """

    def __init__(
        self, symbols: Sequence[sympy.Symbol], values: Mapping[sympy.Symbol, float], typical: float, bound: float
    ) -> None:
        self.symbols, self.values = tuple(symbols), values
        typical = min(typical, bound)
        totals = np.concatenate([typical * _BELOW, (typical * _ABOVE if math.isinf(bound) else bound * _BELOW)])
        self.states = totals[:, None] * _shares(len(totals), len(symbols))

    def at(self, expr: sympy.Expr, states: np.ndarray) -> np.ndarray:
        densities = dict(zip(self.symbols, states.T, strict=True))
        return evaluate(expr, {**self.values, **densities}, sigma=states.sum(axis=1))

    @np.errstate(all="ignore")
    def indefinite(self, rows: Sequence[Sequence[sympy.Expr]], size: np.ndarray | float = 0.0) -> np.ndarray | None:
        """Return a state at which the symmetric part of a matrix has a negative eigenvalue.

        Round-off is measured against the entries and against `size`. States where that is not finite do not count.
        """
        matrices = np.array([[self.at(entry, self.states) for entry in row] for row in rows])
        matrices /= np.maximum(np.abs(matrices).max(axis=(0, 1)), size)
        matrices[..., ~np.isfinite(matrices).all(axis=(0, 1))] = 0
        symmetric = matrices.T + matrices.transpose(2, 0, 1)
        least = symmetric[:, 0, 0] if len(rows) == 1 else np.linalg.eigvalsh(symmetric)[:, 0]
        return self._first(least < -_ROUND_OFF)

    @np.errstate(all="ignore")
    def not_convex(self, expr: sympy.Expr) -> np.ndarray | None:
        """Return a state near which a function of the densities and sigma is not convex."""
        if expr.is_Number:
            return None
        here = self.at(expr, self.states)
        slopes = _slopes(expr, self.symbols)
        # Where the function is nearly straight, its curvature is what is left of terms of this size.
        size = sum(np.abs(self.at(slope, self.states)) for slope in slopes) / self.states.sum(axis=1)
        # A derivative can have a value where the function has none, as that of log(1 - rho) has beyond 1.
        size = np.where(np.isfinite(here), size, np.nan)
        state = self.indefinite([_slopes(slope, self.symbols) for slope in slopes], size)
        if state is not None:
            return state
        # Second derivatives miss a kink, which a chord across it shows.
        there = np.roll(here, 7)
        middle = self.at(expr, (self.states + np.roll(self.states, 7, axis=0)) / 2)
        heights = np.maximum.accumulate(np.where(np.isfinite(here), np.abs(here), 0))
        scale = np.maximum(np.maximum(heights, np.abs(there)), heights[len(_BELOW) - 1])
        return self._first(np.isfinite(middle) & (2 * middle - here - there > _ROUND_OFF * scale))

    def _first(self, faulty: np.ndarray) -> np.ndarray | None:
        return self.states[faulty.argmax()] if faulty.any() else None


@cache
def _shares(count: int, species: int) -> np.ndarray:
    shares = np.random.default_rng(0).random((count, species)) ** 3 + 1e-6
    return shares / shares.sum(axis=1, keepdims=True)


@lru_cache(maxsize=1024)
def _slopes(function: sympy.Expr, symbols: tuple[sympy.Symbol, ...]) -> tuple[sympy.Expr, ...]:
    return tuple(derivative(function, symbol) + derivative(function, SIGMA) for symbol in symbols)
