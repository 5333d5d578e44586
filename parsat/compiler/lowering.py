"""Turns users' formulas into the operations that a processor has. They follow `program`, and so agree with NumPy."""

import math
from collections.abc import Callable, Sequence

import sympy

from parsat.compiler.graph import Node, apply, node, ordered, where
from parsat.formula.program import program


def undefined(value: Node) -> Node:
    return apply("undefined", value)


def _unless_undefined(result: Node, *values: Node) -> Node:
    for value in values:
        result = where(undefined(value), math.nan, result)
    return result


def _remainder(a: Node, b: Node) -> Node:
    rest = apply("fmod", a, b)
    return where(((rest < 0) & (b > 0)) | ((rest > 0) & (b < 0)), rest + b, rest)


# Any other function has its own name in C's library, or in SciPy's.
_FUNCTIONS: dict[str, Callable[..., Node]] = {
    **dict.fromkeys(("held", "fading", "ball"), lambda value, *_: value),
    "below": lambda a, b: _unless_undefined(where(a < b, 1, 0), a, b),
    "at_most": lambda a, b: _unless_undefined(where(a > b, 0, 1), a, b),
    "same": lambda a, b: _unless_undefined(where((a < b) | (a > b), 0, 1), a, b),
    "choose": lambda c, a, b: _unless_undefined(where(abs(c) > 0, a, b), c),
    "signum": lambda a: where(a > 0, 1, where(a < 0, -1, abs(a))),
    "minimum": lambda a, b: where((a < b) | undefined(a), a, b),
    "maximum": lambda a, b: where((a > b) | undefined(a), a, b),
    "angle": lambda a, b: apply("atan2", a, b),
    "mod": _remainder,
}


def lowered(values: Sequence[Node]) -> list[Node]:
    """Return the same values with no formula in their graphs, and none of what only slopes need."""
    found: dict[Node, Node] = {}
    for value in ordered(values, {}):
        inputs = [found[each] for each in value.inputs]
        if value.name == "like":
            found[value] = inputs[0]
        elif value.name == "formula":
            expr, symbols = value.detail
            found[value] = _steps(expr, {symbol.name: each for symbol, each in zip(symbols, inputs, strict=True)})
        elif value.name == "neighbour" and inputs[0].depth < 0:
            found[value] = inputs[0]
        else:
            found[value] = apply(value.name, *inputs, detail=value.detail)
    return [found[value] for value in values]


def _steps(expr: sympy.Expr, variables: dict[str, Node]) -> Node:
    (steps, (output,)), results = program((expr,)), list[Node]()
    for name, constant, inputs, _ in steps:
        if not inputs:
            results.append(variables[name] if constant is None else node(constant()))
        else:
            arguments = [results[i] for i in inputs]
            results.append(_FUNCTIONS[name](*arguments) if name in _FUNCTIONS else apply(name, *arguments))
    return results[output]
