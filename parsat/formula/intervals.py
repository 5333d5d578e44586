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
_QUARTER = math.pi / 2  # Sines and cosines turn at its multiples.
_SIGNED = (np.divide, np.power, np.arctan2)  # They jump between -0 and 0.


def enclosures(formula: sympy.Expr, known: Mapping[str, Any], times: Bounds) -> Iterator[Bounds]:
    """Yield the least and the largest value of each part that depends on time, and last of the whole formula."""
    results: list[Any] = []
    for symbol, operation, inputs, spent in program((formula,))[0]:
        arguments = [results[i] for i in inputs]
        with np.errstate(all="ignore"):
            if operation is None:
                results.append(times if symbol == "t" else known[symbol])
            elif not any(isinstance(argument, tuple) for argument in arguments):
                results.append(operation(*arguments))
            else:
                results.append(_bounds(operation, arguments, squared=len(set(inputs)) < len(inputs) == 2))
        if isinstance(results[-1], tuple):
            yield results[-1]
        for i in spent:
            results[i] = None


def _bounds(operation: Any, arguments: list[Any], squared: bool) -> Bounds:
    """An elementary operation is extreme where each argument is at an end or at 0, or else at a turn or a jump."""
    ends = [argument if isinstance(argument, tuple) else (argument,) for argument in arguments]
    if operation is np.add:
        return ends[0][0] + ends[1][0], ends[0][-1] + ends[1][-1]
    zeros = (0.0, -0.0) if operation in _SIGNED else () if operation is np.multiply and not squared else (0.0,)
    places = [[*each, *(_nearest(zero, each) for zero in zeros if len(each) == 2)] for each in ends]
    first, last = ends[0][0], ends[0][-1]
    if operation in (np.sin, np.cos):
        places[0] += [_nearest((np.ceil(first / _QUARTER) + k) * _QUARTER, ends[0]) for k in range(4)]
    values = [operation(*each) for each in (zip(*places, strict=True) if squared else product(*places))]
    if operation is tan._imp_:
        pole = np.round(first / math.pi) != np.round(last / math.pi)
        values += [np.where(pole, edge, values[0]) for edge in (-np.inf, np.inf)]
    elif operation is mod._imp_:
        wraps = np.not_equal(*map(np.floor, _bounds(np.divide, arguments, squared=False)))
        values += [np.where(wraps, edge, values[0]) for edge in (0.0, *ends[1])]
    elif operation in (J0._imp_, J1._imp_):  # Their curvature is at most 1/2.
        values += [np.clip(value + sign * (last - first) ** 2 / 16, -1, 1) for value in values for sign in (-1, 1)]
    return reduce(np.fmin, values), reduce(np.fmax, values)


def _nearest(place: Any, ends: Any) -> np.ndarray:
    return np.where(place < ends[0], ends[0], np.where(place > ends[1], ends[1], place))
