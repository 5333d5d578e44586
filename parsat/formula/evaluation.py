"""Values and derivatives of formulas. Both walk the expression, so no code is generated or run."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import sympy

from parsat.formula.functions import choose
from parsat.formula.program import program


def evaluate(expr: sympy.Expr, values: Mapping[sympy.Symbol, Any], **variables: Any) -> np.ndarray:
    """Return `expr` for the `values` of symbols and the `variables` given by name, broadcast against one another.

    r follows from x, y and z. Where the formula is undefined the result is NaN or infinite, with no warning.
    """
    known = {symbol.name: value for symbol, value in values.items()} | variables
    known = {name: np.asarray(value, dtype=float) for name, value in known.items()}
    steps, (output,) = program((expr,))
    results: list[Any] = []
    with np.errstate(all="ignore"):
        for symbol, array, inputs, spent in steps:
            if array is not None:
                results.append(array(*(results[i] for i in inputs)))
            elif symbol == "r" and "r" not in known:
                results.append(np.sqrt(sum(known[name] ** 2 for name in "xyz" if name in known)))
            else:
                results.append(known[symbol])
            for i in spent:
                results[i] = None
    result = np.empty(np.broadcast_shapes(*{value.shape for value in known.values()}))
    result[...] = results[output]
    return result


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
