"""Fields: named quantities that take up no room and may be negative, such as a signal or a sensed density."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import sympy

from parsat.errors import InputError
from parsat.formula.names import shown, suggestion
from parsat.model.entries import Entry

_FORMS = (
    'Give {"kernel": K, "of": g} for a convolution, or {"diffusion": d, "source": f} for a signal, with '
    '"instant": true if it is always in balance.'
)
_CONVOLVED, _SOLVED = ("kernel", "of"), ("diffusion", "drift", "source", "instant")


@dataclass(frozen=True)
class Convolved:
    """The field `kernel` * `of`. Of the other convolutions, `of` uses only earlier ones."""

    symbol: sympy.Symbol
    kernel: Entry
    of: sympy.Expr


@dataclass(frozen=True)
class Signal:
    """The field c with dc/dt = div(diffusion grad c - c drift) + source, or with 0 on the left if it is `instant`.

    Where that fixes an instant field only up to a constant, it has the mean 0 and its source loses its mean.
    """

    symbol: sympy.Symbol
    diffusion: sympy.Expr
    source: sympy.Expr
    instant: bool
    drift: tuple[sympy.Expr, ...] = ()  # One formula for each axis, x first.


Field = Convolved | Signal
Reader = Callable[[Any, str], Any]  # Takes what the user gave, and its name for messages.


def read_fields(
    given: Mapping[str, Any], symbols: Mapping[str, sympy.Symbol], formula: Reader, kernel: Reader, vector: Reader
) -> dict[str, Field]:
    """Return the fields by name. `symbols` has theirs, in the same order."""
    fields: dict[str, Field] = {}
    for (name, symbol), parts in zip(symbols.items(), given.values(), strict=True):
        what = f"fields.{name}"
        _check_keys(parts, what)
        if "kernel" in parts:
            fields[name] = Convolved(
                symbol, kernel(parts["kernel"], f"{what}.kernel"), formula(parts["of"], f"{what}.of")
            )
            continue
        diffusion, source = (formula(parts.get(key, 0), f"{what}.{key}") for key in ("diffusion", "source"))
        instant = parts.get("instant", False)
        if instant not in (True, False):
            raise InputError(f"{what}.instant = {shown(instant)} must be true or false, without quotes.")
        drift = vector(parts.get("drift", 0), f"{what}.drift")
        fields[name] = Signal(symbol, diffusion, source, bool(instant), drift * any(part != 0 for part in drift))
    _check_order(fields)
    _check_determined(fields)
    return fields


def _check_keys(parts: Any, what: str) -> None:
    if not isinstance(parts, Mapping) or not parts:
        raise InputError(f"{what} = {shown(parts)} does not define a field. {_FORMS}")
    for key in parts:
        if key not in (*_CONVOLVED, *_SOLVED):
            hint = "Give its start with the initial data." * (key == "initial")
            raise InputError(
                f"{what} has the unknown key {shown(key)}. {hint or suggestion(key, _CONVOLVED + _SOLVED)}"
            )
    if set(parts) != set(_CONVOLVED) and not set(parts) <= set(_SOLVED):
        raise InputError(f"{what} has {' and '.join(parts)}, which do not make a field. {_FORMS}")


def is_floating(name: str, fields: Mapping[str, Field]) -> bool:
    """Return whether a field is instant and has no hold on its own source, so that only a wall can fix its level."""
    field = fields[name]
    return isinstance(field, Signal) and field.instant and name not in _inputs(field.source, fields, instant=True)


def _inputs(formula: sympy.Expr, fields: Mapping[str, Field], instant: bool = False) -> set[str]:
    """Return the fields that a formula uses, also through convolutions, and through instant fields if that is set."""
    found, formulas = set(), [formula]
    while formulas:
        used = formulas.pop().free_symbols
        for name, field in fields.items():
            if field.symbol in used and name not in found:
                found.add(name)
                formulas += [field.of] if isinstance(field, Convolved) else [field.source] * (instant and field.instant)
    return found


def _check_order(fields: Mapping[str, Field]) -> None:
    convolved = {name: field for name, field in fields.items() if isinstance(field, Convolved)}
    for name, field in convolved.items():
        if name in (inputs := _inputs(field.of, fields)):
            loop = [other for other in convolved if other in inputs and name in _inputs(convolved[other].of, fields)]
            through = f" through {' and '.join(other for other in loop if other != name)}" * (len(loop) > 1)
            raise InputError(
                f"The definition of fields.{name} is circular: it is a convolution of itself{through}. "
                "Make it one of the species, of signals and of earlier fields."
            )
    for number, (name, field) in enumerate(convolved.items()):
        for later in list(convolved)[number:]:
            if field.of.has(convolved[later].symbol):
                raise InputError(f"fields.{name}.of uses {later}, which is defined after it. Put {later} first.")


def _check_determined(fields: Mapping[str, Field]) -> None:
    for name, field in fields.items():
        if isinstance(field, Signal) and field.diffusion == 0 and is_floating(name, fields):
            raise InputError(
                f"fields.{name} is instant, but has no diffusion and a source without {name}, so nothing "
                f'determines it. For {name} = f, give the source "f - {name}".'
            )
