"""Finds the bound alpha that a saturation psi sets, and checks that psi is one."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache

import numpy as np
import sympy

from parsat.errors import InputError
from parsat.formula.evaluation import derivative, evaluate
from parsat.formula.functions import SIGMA, absolute, held

# Densities come in any unit, so the search covers sixty decades, in steps of 1%.
_TOTALS = np.concatenate([[0.0], np.geomspace(1e-30, 1e30, 14_001)])
_ROUND_OFF = 1e-14
# Over this last part of the way to the bound, psi is a straight line. One such as (1 - sigma)**0.5 would otherwise
# jump between neighbouring floating-point numbers by more than the solver's tolerance.
KNEE = 2.0**-33


def find_bound(psi: sympy.Expr, values: Mapping[sympy.Symbol, float], what: str) -> float:
    """Return the first positive zero of psi, or infinity. Up to there psi must be positive and must not rise."""
    return _bound(psi, tuple((symbol, value) for symbol, value in values.items() if psi.has(symbol)), what)


@lru_cache(maxsize=256)
@np.errstate(all="ignore")
def _bound(psi: sympy.Expr, parameters: tuple[tuple[sympy.Symbol, float], ...], what: str) -> float:
    values = dict(parameters)
    start = float(evaluate(psi, values, sigma=0.0))
    if not 0 < start < math.inf:
        raise InputError(f"{what} is {start:g} at sigma = 0. It must be positive and finite there, as 1 - sigma is.")
    bound = min((_first_zero(factor, values) for factor in _factors(psi, values)), default=math.inf)
    totals = _TOTALS if math.isinf(bound) else np.union1d(_TOTALS[bound > _TOTALS], np.linspace(0, bound, 2001)[:-1])
    heights = evaluate(psi, values, sigma=totals)
    rises = np.flatnonzero(heights > np.fmin.accumulate(heights) + 1e3 * _ROUND_OFF * start)
    if rises.size:
        lowest = totals[np.nanargmin(heights[: rises[0]])]
        raise InputError(
            f"{what} rises after sigma = {lowest if lowest > 1e-12 else 0:.3g}. A saturation must not rise before its "
            "first zero. Put a factor that rises in the mobility."
        )
    if math.isfinite(bound) and np.isnan(heights).any():
        raise InputError(
            f"{what} is undefined at sigma = {totals[np.isnan(heights)][0]:.3g}, before its first zero at {bound:g}. "
            "Define it for every total up to there."
        )
    return bound


def _factors(expr: sympy.Expr, values: Mapping[sympy.Symbol, float]) -> Iterator[sympy.Expr]:
    """Yield the parts whose zeros are those of `expr`. They have simple zeros as a rule, and do not underflow."""
    if not expr.has(SIGMA):
        return
    if expr.func is sympy.exp:  # It vanishes only at a pole of its argument, as exp(-1 / (1 - sigma)) does.
        for term in sympy.Add.make_args(expr.args[0]):
            for part in sympy.Mul.make_args(term):
                if part.is_Pow and evaluate(part.exp, values, sigma=0.0) < 0:
                    yield from _factors(part.base, values)
    elif expr.is_Mul or expr.func in (absolute, held):
        for arg in expr.args:
            yield from _factors(arg, values)
    elif not expr.is_Pow:
        yield expr
    elif evaluate(expr.exp, values, sigma=0.0) > 0:
        yield from _factors(expr.base, values)


def _first_zero(factor: sympy.Expr, values: Mapping[sympy.Symbol, float]) -> float:
    start = float(evaluate(factor, values, sigma=0.0))

    def height(total: np.ndarray | float) -> np.ndarray:
        return evaluate(factor, values, sigma=total) / start

    def slope(total: np.ndarray | float) -> np.ndarray:
        return evaluate(derivative(factor, SIGMA), values, sigma=total) / start

    if start == 0:
        return math.inf
    crossing = _first(lambda total: ~(height(total) > 0))
    # At a double zero, as in 1 - 2 sigma + sigma**2, round-off blurs the height but not the slope.
    turn = _first(lambda total: slope(total) > 0)
    if 0 < turn < crossing * (1 + 1e-6) and abs(height(turn)) <= _ROUND_OFF:
        before = math.nextafter(turn, 0)
        crossing = before if slope(before) == 0 else turn
    # A sum that fades into round-off, as 1 - tanh(sigma) does, has no zero.
    return math.inf if factor.is_Add and abs(height(0.9 * crossing)) < 100 * _ROUND_OFF else crossing


def _first(holds: Callable[[np.ndarray], np.ndarray]) -> float:
    """Return the first total at which a condition holds, to the last bit."""
    totals = _TOTALS
    while (found := holds(totals)).any():
        index = int(found.argmax())
        if index == 0 or math.nextafter(totals[index - 1], math.inf) == totals[index]:
            return float(totals[index])
        totals = np.linspace(totals[index - 1], totals[index], 257)
    return math.inf


@lru_cache(maxsize=256)
@np.errstate(all="ignore")
def steepness(psi: sympy.Expr, parameters: tuple[tuple[sympy.Symbol, float], ...], bound: float) -> tuple[float, bool]:
    """Return the largest value of psi / (1 - sigma / bound), and whether that ratio is the same for all totals."""
    near = np.union1d(np.linspace(0, 1, 2001)[:-1], 1 - np.geomspace(KNEE, 1e-3, 200))
    totals = _TOTALS if math.isinf(bound) else bound * near
    ratios = evaluate(psi, dict(parameters), sigma=totals) / (1 - totals / bound)
    excess = ratios / ratios[0] - 1
    noise = _ROUND_OFF / (1 - totals / bound)
    # A peak may lie between two of the totals tried.
    largest = ratios[0] if not (excess > noise).any() else np.nanmax(ratios) * (1 + 1e-4)
    return float(largest), bool((abs(excess) <= noise).all())
