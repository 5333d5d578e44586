"""What can stand for a field besides a formula: a NumPy function, an array, a file or a stored frame."""

import hashlib
import inspect
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeGuard

import numpy as np
import sympy

from parsat.data.contents import Array
from parsat.data.labelled import is_labelled
from parsat.data.source import Source, is_data, is_file, open_source, reading
from parsat.errors import InputError
from parsat.formula.names import shown, spelling, suggestion


@dataclass(frozen=True, eq=False)
class Cells:
    """Data that cover the box, which each rank reads its part of.

    Attributes:
        data: What was picked from the `source`; or with `bounds`, a stored field on that domain.
        layer: With (p, P), the data may hold all P species, of which this is number p.
        role: The term that they stand for. A "potential" and a "mask" are resampled in ways of their own,
            and data "in mask", a formula, may have gaps.
        names: The name of what they stand for, then those of its like, by which a part was picked.
        placed: How they lie on each grid that they have been sampled on.
        latest: Their values on the box last asked for, which a formula of time needs at every step.
    """

    data: Any
    layer: tuple[int, int] | None = None
    bounds: Mapping[str, tuple[float, float]] | None = None
    source: Source | None = None
    role: str = ""
    names: Sequence[str] = ()
    placed: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)
    latest: dict[Any, np.ndarray] = field(default_factory=dict, init=False, repr=False)


Entry: TypeAlias = sympy.Expr | Callable[..., Any] | np.ndarray | Cells


def is_function(value: object) -> TypeGuard[Callable[..., Any]]:
    return callable(value) and not isinstance(value, sympy.Basic | sympy.FunctionClass)


def is_frame(value: object) -> bool:
    return all(hasattr(value, name) for name in ("time", "species", "bounds", "shape"))


def as_cells(
    value: Any,
    what: str,
    layer: tuple[int, int] | None = None,
    *,
    name: str | None = None,
    role: str = "",
    among: Sequence[str] = (),
) -> Cells | None:
    """Return an array or a file as Cells, and None for anything else. Of several parts, that called `name` counts.

    A table's other columns may be named after the others that it is `among`.
    """
    if isinstance(value, Cells):
        return value
    if not is_data(value) or isinstance(value, sympy.MatrixBase):
        return None
    source = open_source(value, what)
    names = () if name is None else (name, *among)
    with reading(what, source):
        if isinstance(source.contents, Mapping) and len(source.contents) > 1 and not source.names_a_part():
            layer = None  # An array with a species' name holds no other, whatever the length of its first axis.
        return Cells(source.pick(names), layer, source=source, role=role, names=names)


def opened(value: Any, what: str) -> Any:
    """Return a term with its files read, so that its record tells of the numbers that are used."""
    if isinstance(value, dict):
        return {name: opened(share, f"{what}.{name}") for name, share in value.items()}
    if isinstance(value, list | tuple):
        return [opened(share, f"{what}[{p}]") for p, share in enumerate(value)]
    return open_source(value, what) if is_file(value) or is_labelled(value) else value


def from_frame(frame: Any, name: str, what: str) -> Cells:
    """Return one species or field of a stored frame."""
    if name not in (names := (*frame.species, *getattr(frame, "fields", ()))):
        raise InputError(
            f"{what} is a stored frame with no species {name!r}; it has {', '.join(names)}. "
            "Use the same names, or give each species its own data."
        )
    return Cells(frame[name], bounds=frame.bounds)


def by_species(value: Any, species: tuple[str, ...], what: str) -> list[tuple[Any, str]]:
    """Return each species' share of a per-species value, with its name for messages."""
    if isinstance(value, Mapping):
        given = {spelling(str(name)): share for name, share in value.items()}
        if len(given) < len(value):
            raise InputError(f"{what} names one species twice, in {shown(list(value))}. Keep one of them.")
        for name in given:
            if name not in species:
                raise InputError(f"{what} names {shown(name)}, which is not a species. {suggestion(name, species)}")
        return [(given.get(name, 0), f"{what}.{name}") for name in species]
    if isinstance(value, list | tuple):
        if len(value) != len(species):
            raise InputError(
                f"{what} is a list of {len(value)} for {len(species)} species. "
                "Give one formula for all, or one for each name; values on cells must be a NumPy array."
            )
        return [(share, f"{what}.{name}") for share, name in zip(value, species, strict=True)]
    return [(0 if value is None else value, what)] * len(species)


def by_pair(value: Any, size: int, what: str) -> list[list[tuple[Any, str]]]:
    """Return the entries of a `size` by `size` matrix, with their names for messages."""
    rows = value.tolist() if isinstance(value, np.ndarray | sympy.MatrixBase) else value
    if size == 1 and not isinstance(rows, list | tuple):
        return [[(rows, what)]]

    def fits(items: Any) -> bool:
        return isinstance(items, list | tuple) and len(items) == size

    if not (fits(rows) and all(map(fits, rows))):
        example = "one formula" if size == 1 else "such as [[a, b], [c, d]] for two"
        raise InputError(
            f"{what} = {shown(value)} has the wrong shape. With {size} species it must be {size} by {size}: "
            f"a list for each row, {example}."
        )
    return [[(entry, f"{what}[{p}][{q}]") for q, entry in enumerate(row)] for p, row in enumerate(rows)]


def description(value: Any) -> Any:
    """Return a JSON-able record of what the user gave: the text of formulas, and digests of the rest."""
    if value is None or isinstance(value, bool) or (isinstance(value, str) and not is_file(value)):
        return value
    if isinstance(value, sympy.Basic) and not isinstance(value, sympy.MatrixBase):
        return sympy.sstr(value, order="none")
    if isinstance(value, numbers.Real):
        return float(value)
    if isinstance(value, Mapping):
        return {spelling(str(name)): description(share) for name, share in value.items()}
    if isinstance(value, list | tuple):
        return [description(share) for share in value]
    if is_function(value):
        return f"function {getattr(value, '__name__', type(value).__name__)} {_function_digest(value)}"
    if is_frame(value):
        return {name: description(value[name]) for name in value.species}
    if isinstance(value, Cells):
        return (value.source or Source(Array(value.data))).digest()
    if is_data(value) and not isinstance(value, sympy.MatrixBase):
        return open_source(value, "The array").digest()
    return shown(value)  # Whoever reads the value will refuse it.


def _function_digest(function: Callable[..., Any]) -> str:
    """Digest the source and the numbers it refers to. Byte code would change with Python's version."""
    try:
        scope = inspect.getclosurevars(function)
        used = [*scope.globals.items(), *scope.nonlocals.items(), *enumerate(function.__defaults__ or ())]
        constants = [(str(name), float(value)) for name, value in used if isinstance(value, numbers.Real)]
        text = "".join(inspect.getsource(function).split()) + repr(sorted(constants))
    except (OSError, TypeError, ValueError):
        return "without source"
    return hashlib.sha256(text.encode()).hexdigest()[:16]
