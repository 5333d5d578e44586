"""Values and derivatives of formulas. Both walk the expression, so no code is generated or run."""

from collections.abc import Callable, Mapping
from functools import lru_cache, reduce
from operator import add, mul
from typing import Any

import numpy as np
import sympy

from parsat.model.functions import RealFunction, absolute, choose

_Program = Callable[[Mapping[str, Any]], Any]
NATIVE = {sympy.exp: np.exp, sympy.log: np.log, sympy.sin: np.sin, sympy.cos: np.cos, sympy.Abs: np.abs}


def evaluate(expr: sympy.Expr, values: Mapping[sympy.Symbol, Any], **variables: Any) -> np.ndarray:
    """Return `expr` for the `values` of symbols and the `variables` given by name, broadcast against one another.

    r follows from x, y and z. Where the formula is undefined the result is NaN or infinite, with no warning.
    """
    known = {symbol.name: value for symbol, value in values.items()} | variables
    known = {name: np.asarray(value, dtype=float) for name, value in known.items()}
    program, needs = _compile(expr)
    with np.errstate(all="ignore"):
        if "r" in needs and "r" not in known:
            known["r"] = np.sqrt(sum(known[name] ** 2 for name in "xyz" if name in known))
        result = program(known)
    shape = np.broadcast_shapes(*{value.shape for value in known.values()})
    return np.array(np.broadcast_to(result, shape), dtype=float)


@lru_cache(maxsize=4096)
def _compile(expr: sympy.Expr) -> tuple[_Program, frozenset[str]]:
    return _program(expr), frozenset(symbol.name for symbol in expr.free_symbols)


def _program(expr: sympy.Expr) -> _Program:
    if expr.is_Symbol:
        return lambda known: known[expr.name]
    if expr.is_Atom:
        number = np.float64(float(expr) if expr.is_extended_real else np.nan)
        return lambda known: number
    if expr.is_Mul:
        return _quotient(expr)
    parts = [_program(arg) for arg in expr.args]
    if expr.is_Add:
        return lambda known: reduce(add, (part(known) for part in parts))
    if expr.is_Pow:
        return lambda known: np.asarray(parts[0](known)) ** parts[1](known)
    function = expr._imp_ if isinstance(expr, RealFunction) else NATIVE[expr.func]
    return lambda known: function(*(part(known) for part in parts))


def _quotient(product: sympy.Expr) -> _Program:
    """SymPy holds a / b as a * b**-1, which rounds twice. Divide, so that sigma / alpha is exactly 1 at alpha."""
    above, under = [], []
    for factor in product.args:
        if factor.is_Rational and factor.q > 1:
            above.append(_program(sympy.Integer(factor.p)))
            under.append(_program(sympy.Integer(factor.q)))
        elif factor.is_Pow and factor.exp == -1:
            under.append(_program(factor.base))
        else:
            above.append(_program(factor))

    def run(known: Mapping[str, Any]) -> Any:
        result = reduce(mul, (part(known) for part in above)) if above else 1.0
        return result / reduce(mul, (part(known) for part in under)) if under else result

    return run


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
    if expr.func == sympy.Abs:
        expr = absolute(*expr.args)
    return sympy.Add(*(expr.fdiff(i + 1) * slope for i, slope in moving))
