"""Bounds on each part of a formula while time runs through an interval (Moore's interval arithmetic)."""

import math
from collections.abc import Iterator, Mapping
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
import sympy

from parsat.formula.functions import J0, J1, mod, tan
from parsat.formula.program import program

Bounds = tuple[np.ndarray, np.ndarray]
_WAVES = (np.sin, np.cos, tan._imp_, J0._imp_, J1._imp_)  # They turn at, or near, multiples of pi / 2.


def enclosures(formula: sympy.Expr, known: Mapping[str, Any], times: Bounds) -> Iterator[Bounds]:
    """Yield the least and the largest value of each part that depends on time, and last of the whole formula."""
    results: list[Any] = []
    for code, operation, inputs, spent in program((formula,))[0]:
        arguments = [results[i] for i in inputs]
        with np.errstate(all="ignore"):
            if operation is None:
                results.append(times if code == "t" else known[code])
            elif not any(isinstance(argument, tuple) for argument in arguments):
                results.append(operation(*arguments))
            else:
                results.append(_bounds(operation, arguments, squared=len(set(inputs)) < len(inputs) == 2))
        if isinstance(results[-1], tuple):
            yield results[-1]
        for i in spent:
            results[i] = None


def _bounds(operation: Any, arguments: list[Any], squared: bool) -> Bounds:
    """An elementary operation is extreme where each argument is at an end, at 0, or at a turn of a wave."""
    ends = [argument if isinstance(argument, tuple) else (argument,) for argument in arguments]
    if operation is np.add:
        return ends[0][0] + ends[1][0], ends[0][-1] + ends[1][-1]
    places = [[*each, np.clip(0.0, *each)] if len(each) == 2 else [*each] for each in ends]
    if operation is np.multiply and not squared:
        places = [list(each) for each in ends]
    elif operation in _WAVES:
        first = np.ceil(ends[0][0] / (math.pi / 2))
        places[0] += [np.clip((first + k) * (math.pi / 2), *ends[0]) for k in range(4)]
    values = [operation(*each) for each in (zip(*places, strict=True) if squared else product(*places))]
    if operation is mod._imp_:
        wraps = np.floor(ends[0][0] / ends[1][-1]) != np.floor(ends[0][-1] / ends[1][0])
        values += [np.where(wraps, edge, values[0]) for edge in (0.0, ends[1][-1])]
    return reduce(np.fmin, values), reduce(np.fmax, values)
