"""Turns what a user gives as a formula (text, a number or a SymPy expression) into a checked expression."""

import math
import numbers
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import sympy

from parsat.errors import InputError
from parsat.formula.builder import MAX_DEPTH, Builder, Condition, Fault
from parsat.formula.evaluation import evaluate
from parsat.formula.functions import COMPARISONS, DIMENSION, R, RealFunction, Slot, X, Y, Z, choose, maximum
from parsat.formula.names import shown
from parsat.formula.parser import parse_text

POSITION = {"x": X, "y": Y, "z": Z, "r": R}
_SYMPY_NAMES = {sympy.Abs: "abs", sympy.Min: "min", sympy.Max: "max", sympy.Mod: "mod"}


def parameter_symbols(names: Iterable[str]) -> dict[str, sympy.Symbol]:
    return {name: Slot(f"p{i}", real=True) for i, name in enumerate(names)}


def parse(value: object, what: str, builder: Builder, values: Mapping[sympy.Symbol, float]) -> sympy.Expr:
    """Return `value` as an expression of the builder's names, checked for these `values` of the parameters.

    `what` names it in messages.
    """
    try:
        if isinstance(value, str | sympy.Basic):
            allowed = (tuple(builder.others), builder.noise, builder.kernels, builder.offsets)
            expr, conditions = _parsed(value, tuple(builder.names.items()), *allowed)
            for condition in conditions:
                condition.check(values)
            return expr
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            return builder.number(float(value))
    except Fault as fault:
        raise InputError(f"In {what} = {shown(value)}, {fault}") from None
    except OverflowError:
        raise InputError(f"{what} holds a number beyond 1e308, the largest there is. Rescale the model.") from None
    raise InputError(f"{what} must be a number or a formula, such as 0.5 or '1/64', not {shown(value)}.")


@lru_cache(maxsize=4096, typed=True)
def _parsed(
    value: str | sympy.Basic, names: tuple[tuple[str, sympy.Expr], ...], *allowed: Any
) -> tuple[sympy.Expr, list[Condition]]:
    """A formula is parsed once, however many models and parameter values it serves."""
    builder = Builder(dict(names), *allowed)
    return parse_text(value, builder) if isinstance(value, str) else _adopt(value, builder, 0), builder.conditions


def parse_number(value: object, what: str, parameters: Mapping[str, float] | None = None) -> float:
    """Return a finite number, given as one or as a formula of `parameters`, such as "1/64"."""
    if isinstance(value, float) and math.isfinite(value):
        return float(value) + 0.0  # No minus zero.
    slots = parameter_symbols(parameters or {})
    values = {slots[name]: given for name, given in (parameters or {}).items()}
    number = float(evaluate(parse(value, what, Builder(slots), values), values))
    if not np.isfinite(number):
        raise InputError(f"{what} = {shown(value)} comes to {number}. It must be a finite number.")
    return number


def _adopt(expr: sympy.Basic, builder: Builder, depth: int) -> sympy.Expr:
    """Rebuild a SymPy expression from allowed parts. Its symbols count by name, whatever their assumptions."""
    if depth > 3 * MAX_DEPTH:  # One bracket of text is up to three levels here: a sum of products of powers.
        raise Fault(f"it is nested more than {MAX_DEPTH} deep, which is the limit. Simplify it.")
    if (isinstance(expr, Slot) and expr in builder.names.values()) or (expr == DIMENSION and builder.kernels):
        return expr
    if expr.is_Symbol:
        return builder.name(expr.name)
    if expr in (sympy.true, sympy.false):
        return sympy.Integer(bool(expr))
    if expr.is_Atom and isinstance(expr, sympy.Expr):
        return builder.apply(sympy.Add, expr)
    if isinstance(expr, sympy.Piecewise):
        result = sympy.S.Zero
        for piece in reversed(expr.args):
            branch, condition = (_adopt(part, builder, depth + 1) for part in piece.args)
            result = branch if condition == 1 else builder.apply(choose, condition, branch, result)
        return result
    args = [_adopt(arg, builder, depth + 1) for arg in expr.args]
    if expr.is_Pow:
        return builder.power(*args)
    if expr.is_Add or expr.is_Mul or isinstance(expr, RealFunction):
        return builder.apply(expr.func, *args)
    if expr.is_Relational:
        return builder.apply(COMPARISONS[expr.rel_op], *args)
    if isinstance(expr, sympy.And | sympy.Or):
        return builder.call("min" if isinstance(expr, sympy.And) else "max", args)
    if isinstance(expr, sympy.Not):
        return 1 - args[0]
    if isinstance(expr, sympy.Heaviside):
        return maximum(COMPARISONS[">"](args[0], 0), args[1] * COMPARISONS["=="](args[0], 0))
    return builder.call(_SYMPY_NAMES.get(expr.func, type(expr).__name__), args)
