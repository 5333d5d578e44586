"""Looks for densities at which an entropy is not convex or a mobility not positive semi-definite."""

from collections.abc import Mapping, Sequence

import numpy as np
import sympy

from parsat.formula.evaluation import derivative, evaluate
from parsat.formula.functions import SIGMA


class Probe:
    """A fixed scatter of states with totals up to `total`. It can find a fault, but not prove that there is none."""

    def __init__(self, symbols: Sequence[sympy.Symbol], values: Mapping[sympy.Symbol, float], total: float) -> None:
        self.symbols, self.values = symbols, values
        totals = total * np.concatenate([np.linspace(0, 1, 402)[1:-1], np.geomspace(1e-6, 0.999, 200)])
        shares = np.random.default_rng(0).random((len(totals), len(symbols))) ** 3 + 1e-6
        self.states = totals[:, None] * shares / shares.sum(axis=1, keepdims=True)

    def at(self, expr: sympy.Expr, states: np.ndarray) -> np.ndarray:
        densities = dict(zip(self.symbols, states.T, strict=True))
        return evaluate(expr, {**self.values, **densities}, sigma=states.sum(axis=1))

    def indefinite(self, rows: Sequence[Sequence[sympy.Expr]]) -> np.ndarray | None:
        """Return a state at which the symmetric part of a matrix has a negative eigenvalue."""
        matrices = np.array([[self.at(entry, self.states) for entry in row] for row in rows]).transpose(2, 0, 1)
        matrices[~np.isfinite(matrices).all(axis=(1, 2))] = 0
        scale = np.abs(matrices).max(axis=(1, 2), keepdims=True)
        matrices /= np.where(scale > 0, scale, 1)
        return self._first(np.linalg.eigvalsh(matrices + matrices.transpose(0, 2, 1))[:, 0] < -1e-9)

    def not_convex(self, expr: sympy.Expr) -> np.ndarray | None:
        """Return a state near which a function of the densities and sigma is not convex."""

        def slopes(function: sympy.Expr) -> list[sympy.Expr]:
            return [derivative(function, symbol) + derivative(function, SIGMA) for symbol in self.symbols]

        state = self.indefinite([slopes(slope) for slope in slopes(expr)])
        if state is not None:
            return state
        # Second derivatives miss a kink, which a chord across it shows.
        others = np.roll(self.states, 7, axis=0)
        a, b, middle = (self.at(expr, states) for states in (self.states, others, (self.states + others) / 2))
        with np.errstate(all="ignore"):
            return self._first(2 * middle - a - b > 1e-9 * np.abs(a[np.isfinite(a)]).max(initial=0))

    def _first(self, faulty: np.ndarray) -> np.ndarray | None:
        return self.states[faulty.argmax()] if faulty.any() else None
