"""What can stand for a field besides a formula: a NumPy function, an array, a .npy file or a stored frame."""

import hashlib
import inspect
import numbers
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from tokenize import TokenError
from typing import Any, TypeAlias, TypeGuard

import numpy as np
import sympy

from parsat.errors import InputError
from parsat.formula.names import shown, spelling, suggestion


@dataclass(frozen=True, eq=False)
class Cells:
    """Values on cells, in anything that has a shape and can be sliced, so that each rank reads only its part.

    With `layer` = (p, P), the data may hold all P species, of which this is number p.
    With `bounds`, they cover that domain and can be moved to another grid of it.
    """

    data: Any
    layer: tuple[int, int] | None = None
    bounds: Mapping[str, tuple[float, float]] | None = None


Entry: TypeAlias = sympy.Expr | Callable[..., Any] | np.ndarray | Cells


def is_function(value: object) -> TypeGuard[Callable[..., Any]]:
    return callable(value) and not isinstance(value, sympy.Basic | sympy.FunctionClass)


def is_frame(value: object) -> bool:
    return all(hasattr(value, name) for name in ("time", "species", "bounds", "shape"))


def is_file(value: object) -> bool:
    return isinstance(value, os.PathLike) or (isinstance(value, str) and value.lower().endswith(".npy"))


def open_array(path: str | os.PathLike[str], what: str) -> np.ndarray:
    """Map a .npy file into memory. Pickled objects, which could run code, are refused."""
    try:
        return np.lib.format.open_memmap(os.fspath(path), mode="r")
    except (OSError, ValueError, SyntaxError, TokenError) as error:
        raise InputError(
            f"{what} cannot be read from {os.fspath(path)!r}: {getattr(error, 'strerror', None) or error}. "
            "Give the path of an array of numbers that numpy.save wrote."
        ) from None


def as_cells(value: Any, what: str, layer: tuple[int, int] | None = None) -> Cells | None:
    """Return an array or the name of a .npy file as Cells, and None for anything else."""
    if isinstance(value, Cells):
        return value
    if is_file(value):
        value = open_array(value, what)
    elif not (getattr(value, "shape", ()) and hasattr(value, "__getitem__")) or isinstance(value, sympy.MatrixBase):
        return None
    if np.dtype(getattr(value, "dtype", float)).kind not in "biuf":
        raise InputError(f"{what} is an array of {value.dtype}. It must hold real numbers.")
    return Cells(value, layer)


def from_frame(frame: Any, name: str, what: str) -> Cells:
    """Return one species of a stored frame."""
    if name not in frame.species:
        raise InputError(
            f"{what} is a stored frame with no species {name!r}; it has {', '.join(frame.species)}. "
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
    cells = as_cells(value, "The array")
    if cells is None:  # Whoever reads the value will refuse it.
        return shown(value)
    digest = hashlib.sha256()
    rows = max(1, 2**18 // max(1, int(np.prod(cells.data.shape[1:]))))
    for start in range(0, cells.data.shape[0], rows):
        digest.update(np.asarray(cells.data[start : start + rows], dtype="<f8").tobytes())
    return f"array {tuple(cells.data.shape)} {digest.hexdigest()[:16]}"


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
