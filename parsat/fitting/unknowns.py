"""The values that a fit looks for, and the coordinates in which it searches."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from parsat.errors import InputError
from parsat.fitting.observations import Label, Observations
from parsat.fitting.setup import Setup
from parsat.formula.names import shown, spelling, suggestion

ROUND_OFF = 1e-12  # Of a coordinate. So near to a bound, it is on it.
_LARGEST = 500.0  # Of a coordinate, beyond which its value would overflow.


@dataclass(frozen=True)
class Unknown:
    """A parameter, of one experiment or with the `label` None of all, which stays between `low` and `high`.

    Its coordinate is the logarithm if it is positive, so that it stays so. Otherwise it is the inverse hyperbolic sine,
    which passes through 0. With either, a few steps of order 1 reach any size.
    """

    name: str
    label: Label
    start: float
    low: float
    high: float

    def __str__(self) -> str:
        return self.name if self.label is None else f"{self.name}[{self.label}]"

    @property
    def positive(self) -> bool:
        return self.start > 0 and self.low >= 0

    def coordinate(self, value: float) -> float:
        if self.positive:
            return math.log(value / self.start) if value > 0 else -math.inf
        return math.asinh(value / self._unit)

    def value(self, coordinate: float) -> float:
        for bound in (self.low, self.high):
            if math.isclose(coordinate, self.coordinate(bound), abs_tol=ROUND_OFF):
                return bound
        coordinate = min(max(coordinate, -_LARGEST), _LARGEST)
        return self._unit * (math.exp(coordinate) if self.positive else math.sinh(coordinate))

    def size(self, coordinate: float) -> float:
        """Return the slope of the value by the coordinate."""
        value = self.value(coordinate)
        return value if self.positive else math.hypot(value, self._unit)

    @property
    def _unit(self) -> float:
        return abs(self.start) or min(1.0, self.high - self.low)


def unknowns_of(setup: Setup, vary: Any, each: Any, observations: Observations) -> list[Unknown]:
    """Return an unknown for each shared parameter, and for each experiment one for each of the others."""
    names = setup.varied(vary)
    ranges = list(vary.values()) if isinstance(vary, Mapping) else [None] * len(names)
    own = [spelling(str(name)) for name in (each if np.iterable(each) and not isinstance(each, str) else [each])]
    own = [] if each is None else own
    for name in own:
        if name not in names:
            raise InputError(f"each names {shown(name)}, which is not varied. Vary it too. {suggestion(name, names)}")
        if observations.by is None:
            raise InputError(
                f"each gives every experiment its own {name}. Name the column that tells them apart, as by."
            )
    labels, unknowns = [experiment.label for experiment in observations.experiments], []
    for name, given in zip(names, ranges, strict=True):
        start = setup.model.parameters[name]
        low, high = _range(name, start, given)
        unknowns += [Unknown(name, label, start, low, high) for label in (labels if name in own else [None])]
    observations.check_enough(len(unknowns), len(set(own)))
    return unknowns


def _range(name: str, start: float, given: Any) -> tuple[float, float]:
    widest = (0.0 if start > 0 else -math.inf), math.inf
    try:
        ends = zip((None, None) if given is None else given, widest, strict=True)
        low, high = (default if end is None else float(end) for end, default in ends)
    except (TypeError, ValueError):
        low = high = math.nan
    if isinstance(given, str) or not low < high:
        raise InputError(
            f"The range of {name}, {shown(given)}, must be a low end and then a higher one, as in (0, 10)."
        )
    if not low <= start <= high:
        raise InputError(
            f"{name} starts at the model's value, {start:g}, which is outside its range from {low:g} to {high:g}. "
            "Change one of them."
        )
    return low, high
