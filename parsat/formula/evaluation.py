"""Values and derivatives of formulas. Both walk the expression, so no code is generated or run."""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import cache, lru_cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np
import sympy

from parsat.formula.functions import RealFunction, choose

_NATIVE: dict[Any, np.ufunc] = {sympy.exp: np.exp, sympy.log: np.log, sympy.sin: np.sin, sympy.cos: np.cos}


class _Step(NamedTuple):
    """One operation, on the results of earlier steps. Those in `spent` are not needed again."""

    operation: Callable[..., Any] | str  # Text names a variable.
    inputs: list[int]
    spent: list[int]


def evaluate(expr: sympy.Expr, values: Mapping[sympy.Symbol, Any], **variables: Any) -> np.ndarray:
    """Return `expr` for the `values` of symbols and the `variables` given by name, broadcast against one another.

    r follows from x, y and z. Where the formula is undefined the result is NaN or infinite, with no warning.
    """
    known = {symbol.name: value for symbol, value in values.items()} | variables
    known = {name: np.asarray(value, dtype=float) for name, value in known.items()}
    results: list[Any] = []
    with np.errstate(all="ignore"):
        for operation, inputs, spent in _steps(expr):
            if callable(operation):
                results.append(operation(*(results[i] for i in inputs)))
            elif operation == "r" and "r" not in known:
                results.append(np.sqrt(sum(known[name] ** 2 for name in "xyz" if name in known)))
            else:
                results.append(known[operation])
            for i in spent:
                results[i] = None
    shape = np.broadcast_shapes(*{value.shape for value in known.values()})
    return np.array(np.broadcast_to(results[-1], shape), dtype=float)


@lru_cache(maxsize=4096)
def _steps(expr: sympy.Expr) -> list[_Step]:
    """List the operations in order. A part that recurs, as many do in a derivative, is worked out once."""
    steps: list[_Step] = []

    def emit(operation: Callable[..., Any] | str, *inputs: int) -> int:
        steps.append(_Step(operation, list(inputs), []))
        return len(steps) - 1

    def fold(operation: Callable[..., Any], parts: Sequence[sympy.Expr]) -> int:
        return reduce(lambda total, part: emit(operation, total, visit(part)), parts[1:], visit(parts[0]))

    @cache
    def visit(part: sympy.Expr) -> int:
        if part.is_Symbol:
            return emit(part.name)
        if part.is_Atom:
            return emit(partial(np.float64, float(part) if part.is_extended_real else np.nan))
        if part.is_Add or part.is_Pow:
            return fold(np.add if part.is_Add else operator.pow, part.args)
        if part.is_Mul:
            above, under = _fraction(part)
            product = fold(np.multiply, above)
            return emit(np.divide, product, fold(np.multiply, under)) if under else product
        return emit(part._imp_ if isinstance(part, RealFunction) else _NATIVE[part.func], *map(visit, part.args))

    visit(expr)
    for result, last in {result: i for i, step in enumerate(steps) for result in step.inputs}.items():
        steps[last].spent.append(result)
    return steps


def _fraction(product: sympy.Expr) -> tuple[list[sympy.Expr], list[sympy.Expr]]:
    """SymPy holds a / b as a * b**-1, which rounds twice. Divide, so that sigma / alpha is exactly 1 at alpha."""
    above, under = [], []
    for factor in product.args:
        if factor.is_Rational and factor.q > 1:
            above.append(sympy.Integer(factor.p))
            under.append(sympy.Integer(factor.q))
        elif factor.is_Pow and factor.exp == -1:
            under.append(factor.base)
        else:
            above.append(factor)
    return above or [sympy.S.One], under


@lru_cache(maxsize=4096)
def derivative(expr: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    """Return the partial derivative that holds almost everywhere. sigma counts as a variable of its own.

    Unlike `sympy.diff` it gives m s**(m - 1) rather than m s**m / s, and keeps the branches of `where` apart.
    Either would otherwise be NaN in vacuum.
    """
    if expr == symbol:
        return sympy.S.One
    slopes = [derivative(arg, symbol) for arg in expr.args]
    moving = [(i, slope) for i, slope in enumerate(slopes) if slope != 0]
    if not moving:
        return sympy.S.Zero
    if expr.is_Add:
        return sympy.Add(*slopes)
    if expr.is_Mul:
        return sympy.Add(*(sympy.Mul(*expr.args[:i], slope, *expr.args[i + 1 :]) for i, slope in moving))
    if expr.is_Pow:
        base, power = expr.args
        by_base = sympy.Mul(power, base ** (power - 1), slopes[0]) if slopes[0] != 0 else 0
        return by_base + (expr * sympy.log(base) * slopes[1] if slopes[1] != 0 else 0)
    if expr.func == choose:
        return slopes[1] if slopes[1] == slopes[2] else choose(expr.args[0], *slopes[1:])
    return sympy.Add(*(expr.fdiff(i + 1) * slope for i, slope in moving))
