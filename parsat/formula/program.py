"""Formulas as a list of elementary steps. NumPy and the compiled loops follow the same list, and so agree."""

import math
from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np
import sympy

from parsat.formula.functions import RealFunction

Operation = tuple[str, Callable[..., Any]]  # Its name, and its NumPy version.

_ADD, _MULTIPLY, _DIVIDE = ("add", np.add), ("multiply", np.multiply), ("divide", np.divide)
# Unlike C's pow, NumPy 2's `power` takes a square root for the exponent 0.5.
_POWER, _ROOT = ("pow", np.float_power), ("sqrt", np.sqrt)
_NATIVE: dict[Any, Operation] = {
    getattr(sympy, name): (name, getattr(np, name)) for name in ("exp", "log", "sin", "cos")
}
_MOST_MULTIPLIED = 16  # Whole powers up to this are products, which are quicker than pow and nearly as exact.


class Step(NamedTuple):
    """One operation, on the results of earlier steps. Those in `spent` are not needed again.

    With no `array` it is a variable, and with no `inputs` a number.
    """

    name: str
    array: Callable[..., Any] | None
    inputs: tuple[int, ...]
    spent: list[int]


@lru_cache(maxsize=4096)
def program(formulas: tuple[sympy.Expr, ...]) -> tuple[list[Step], list[int]]:
    """Return the steps, and which of them gives each formula. A part that recurs is worked out once."""
    steps: list[Step] = []

    @cache
    def emit(operation: tuple[str, Callable[..., Any] | None], *inputs: int) -> int:
        steps.append(Step(*operation, inputs, []))
        return len(steps) - 1

    def fold(operation: Operation, parts: Sequence[sympy.Expr]) -> int:
        return reduce(lambda total, part: emit(operation, total, visit(part)), parts[1:], visit(parts[0]))

    def power(base: int, exponent: sympy.Expr) -> int:
        if exponent.is_Rational and exponent.q <= 2 and 0 < abs(exponent.p) <= _MOST_MULTIPLIED:
            if exponent.p < 0:
                return emit(_DIVIDE, visit(sympy.S.One), power(base, -exponent))
            if exponent.q == 2:
                return power(emit(_ROOT, base), 2 * exponent)
            if exponent.p == 1:
                return base
            half = power(base, exponent // 2)
            square = emit(_MULTIPLY, half, half)
            return emit(_MULTIPLY, square, base) if exponent.p % 2 else square
        if exponent.is_Float and abs(float(exponent)) == 0.5:
            return power(base, sympy.Rational(float(exponent)))
        return emit(_POWER, base, visit(exponent))

    @cache
    def visit(part: sympy.Expr) -> int:
        if part.is_Symbol:
            return emit((part.name, None))
        if part.is_Atom:
            value = float(part) if part.is_extended_real else math.nan
            return emit((repr(value), partial(np.float64, value)))
        if part.is_Add:
            return fold(_ADD, part.args)
        if part.is_Pow:
            return power(visit(part.base), part.exp)
        if part.is_Mul:
            above, under = _fraction(part)
            product = fold(_MULTIPLY, above)
            return emit(_DIVIDE, product, fold(_MULTIPLY, under)) if under else product
        operation = (part.func.__name__, part._imp_) if isinstance(part, RealFunction) else _NATIVE[part.func]
        return emit(operation, *map(visit, part.args))

    outputs = [visit(formula) for formula in formulas]
    for result, last in {result: i for i, step in enumerate(steps) for result in step.inputs}.items():
        if result not in outputs:
            steps[last].spent.append(result)
    return steps, outputs


def _fraction(product: sympy.Expr) -> tuple[list[sympy.Expr], list[sympy.Expr]]:
    """SymPy holds a / b as a * b**-1, which rounds twice. Divide, so that sigma / alpha is exactly 1 at alpha."""
    above, under = [], []
    for factor in product.args:
        if factor.is_Rational and factor.q > 1:
            above += [sympy.Integer(factor.p)] * (factor.p != 1)
            under.append(sympy.Integer(factor.q))
        elif factor.is_Pow and factor.exp == -1:
            under.append(factor.base)
        else:
            above.append(factor)
    return above or [sympy.S.One], under
