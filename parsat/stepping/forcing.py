"""Looks inside a step for changes of the potentials, sources and walls, so that no switch or pulse is stepped over."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import sympy

from parsat.formula.evaluation import evaluate
from parsat.formula.functions import T
from parsat.mesh.exchange import total
from parsat.stepping.state import State, rate_of
from parsat.system.discretisation import Discretisation

_SAMPLES = 4097


def largest_change(system: Discretisation, state: State, end: float) -> np.ndarray | None:
    """Return the most that the rate of `state` differs, between now and `end`, from its rate at `end`. Collective."""
    if not system.terms.timed:
        return None
    final = rate_of(system, state, end)
    worst, worst_size = final, -1.0
    for time in _telling_times(system, state.time, end):
        change = rate_of(system, state, time) - final
        if (size := float(total(system.comm, (np.abs(change) / state.scale).sum()))) > worst_size:
            worst, worst_size = change, size
    return worst


def _telling_times(system: Discretisation, start: float, end: float) -> list[float]:
    """Return a few fixed times, and those at which each factor that depends on time alone is extreme or jumps."""
    values = system.terms.model.values
    clocks = [clock for entry in system.terms.timed for clock in _clocks(entry, frozenset(values))]
    # A comparison is a switch. However near two switches are, a time just beside each falls between them.
    switches = [_root(clock.args[0] - clock.args[1], values) for clock in clocks if _is_comparison(clock)]
    beside = [time + side * 1e-12 * abs(time) for time in switches for side in (-1, 1) if start < time < end]
    times = np.union1d(np.linspace(start, end, _SAMPLES), np.clip(beside, start, end))
    chosen = {start, start + 0.382 * (end - start), start + 0.707 * (end - start), *beside}
    for clock in set(clocks):
        heights = np.nan_to_num(evaluate(clock, values, t=times, dimension=system.terms.grid.dimension))
        chosen |= {float(times[heights.argmin()]), float(times[heights.argmax()])}
    return sorted(time for time in chosen if start <= time < end)


@lru_cache(maxsize=64)
def _clocks(formula: sympy.Expr, parameters: frozenset[sympy.Symbol]) -> tuple[sympy.Expr, ...]:
    def parts(expr: sympy.Expr) -> Iterator[sympy.Expr]:
        if expr.has(T) and expr.args:
            if expr.free_symbols <= parameters | {T}:
                yield expr
            for arg in expr.args:
                yield from parts(arg)

    return tuple(parts(formula))


def _is_comparison(expr: sympy.Expr) -> bool:
    return type(expr).__name__ in ("below", "at_most", "minimum", "maximum")


def _root(gap: sympy.Expr, values: dict[sympy.Symbol, float]) -> float:
    """Return where `gap` is 0, if it is linear in time. Otherwise this is one more time to look at."""
    first, second = evaluate(gap, values, t=np.array([0.0, 1.0]))
    return float(first / (first - second)) if np.isfinite(first - second) and first != second else np.nan
