"""What an open wall does to each species and field."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import sympy

from parsat.errors import InputError
from parsat.formula.names import shown, spelling, suggestion
from parsat.model.entries import by_species
from parsat.model.fields import Signal
from parsat.model.model import Model

_KINDS = ("density", "value", "outflux")
EXAMPLE = 'such as {"x_min": {"value": 0.5}, "x_max": {"outflux": "0.3 * rho"}}'


@dataclass(frozen=True)
class Condition:
    """One wall's formulas by the name of a species or a signal. A name that is in neither is shut in.

    Attributes:
        value: What is held on the wall itself: formulas of position and time.
        outflux: What leaves per unit of area and of time: formulas of all that a source may use.
    """

    value: dict[str, sympy.Expr]
    outflux: dict[str, sympy.Expr]


def read_condition(given: Any, model: Model, what: str) -> Condition:
    """Return the condition that `given` states. A `density` is a value for every species, with 0 for those left out."""
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"{what} = {shown(given)} must hold a density, a value or an outflux, {EXAMPLE}.")
    condition, kinds = Condition({}, {}), dict[str, str]()
    for kind, shares in given.items():
        if kind not in _KINDS:
            raise InputError(f"{what} has the unknown condition {shown(kind)}. {suggestion(kind, _KINDS)}")
        for name, (share, label) in _by_name(shares, kind, model, f"{what}.{kind}").items():
            if name in kinds:
                raise InputError(
                    f"{what} gives {name} both {kinds[name]} and {kind}, but it can have only one. Name the species "
                    'that each is for, as in {"value": {"a": 1}, "outflux": {"b": "b / 2"}}.'
                )
            kinds[name] = kind
            if kind == "outflux":
                condition.outflux[name] = model.formula(share, label)
            else:
                condition.value[name] = model.formula(share, label, unknowns=False)
    return condition


def _by_name(shares: Any, kind: str, model: Model, what: str) -> dict[str, tuple[Any, str]]:
    """One formula stands for all the species, and for no field."""
    if kind == "density" or not isinstance(shares, Mapping):
        return dict(zip(model.species, by_species(shares, model.species, what), strict=True))
    names = (*model.species, *model.fields)
    every = dict(zip(names, by_species(shares, names, what), strict=True))
    named = {name: every[name] for name in map(spelling, shares)}
    for name in named:
        field = model.fields.get(name)
        if field and not (isinstance(field, Signal) and field.diffusion != 0):
            raise InputError(f"{what} names {name}, which does not diffuse, so no wall acts on it. Leave it out.")
    return named
