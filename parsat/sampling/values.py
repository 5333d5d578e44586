"""Puts fields and kernels on the grid. Nothing here communicates, and a value never depends on who asks for it."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import sympy

from parsat.errors import InputError
from parsat.formula.evaluation import evaluate
from parsat.formula.functions import noise
from parsat.mesh.grid import Grid
from parsat.model.data import Tabulated, data_symbols
from parsat.model.entries import Cells, Entry, as_cells
from parsat.sampling.placing import Placed, cut_off, notify, placed_on
from parsat.sampling.quadrature import POINTS, Function, NotIntegrable, kernel_average, smooth_average
from parsat.sampling.transfer import Box, Raster

__all__ = ["evaluate", "sample", "sample_kernel"]

Values = Mapping[sympy.Symbol, float]
_BLOCK = 2**16  # Cells that are worked on at once, which bounds the memory of temporaries.
_SMALL_KERNEL = 4096  # Offsets up to which a kernel's values are remembered.
_ANY = 1e-9  # A share of a cell that is more than round-off.
_GUARD = "look for a division by 0, or a root or logarithm of a negative number, and guard it with max or where"


def sample(
    entry: Entry,
    grid: Grid,
    box: Box,
    values: Values,
    *,
    what: str,
    time: float = 0.0,
    average: bool = False,
    inside: np.ndarray | None = None,
) -> np.ndarray:
    """Return a field on the cells of `box`: at their centres, or as their averages. It is 0 where not `inside`."""
    axes = grid.axes[::-1]
    cells = [np.arange(*part.indices(axis.cells)) for part, axis in zip(box, axes, strict=True)]
    centres = [axis.centres[part] for part, axis in zip(box, axes, strict=True)]
    if isinstance(entry, np.ndarray):
        entry = as_cells(entry, what) or entry
    if isinstance(entry, Cells):
        return _sample_data(entry, grid, cells, what, inside)
    if isinstance(entry, sympy.Expr):
        grid.check_coordinates(_contents(entry).names, what)
    entry, data = _name_data(entry, grid, cells, inside)
    result, power = np.empty([len(indices) for indices in cells]), grid.dimension - len(axes)
    for block in _blocks(result.shape):
        indices = [index[part] for index, part in zip(cells, block, strict=True)]
        formula, draws = _draw_noise(entry, grid, indices, values)
        draws |= {symbol: field[block] for symbol, field in data.items()}
        function = _function(formula, grid, {**values, **draws}, what, time)
        points = np.ix_(*(centre[part] for centre, part in zip(centres, block, strict=True)))
        with np.errstate(all="ignore"):
            result[block] = smooth_average(function, points, _spacing(grid), power) if average else function(points)
    if inside is not None:
        result[~inside] = 0
    for field in data.values():  # Only a mask's data can have gaps here, and those lie outside the domain.
        result[~np.isfinite(field)] = 0
    check_finite(result, grid, centres, what, f", t = {time:g}" if time else "")
    return result


def sample_kernel(
    entry: Entry, grid: Grid, offsets: Sequence[np.ndarray], values: Values, *, what: str, average: bool = False
) -> np.ndarray:
    """Return a kernel on the tensor product of cell `offsets`, one array for each axis in array order.

    The values are averages over cells if that is asked for, or if the kernel has no value at the origin.
    """
    if not isinstance(entry, sympy.Expr) or math.prod(map(len, offsets)) > _SMALL_KERNEL:
        return _kernel_values(entry, grid, offsets, values, what, average)
    numbers = tuple((symbol, values[symbol]) for symbol in values if symbol in _symbols(entry))
    listed = tuple(tuple(np.asarray(offset).tolist()) for offset in offsets)
    return _small_kernel(entry, grid, listed, numbers, what, average).copy()


def kernel_function(entry: Entry, grid: Grid, values: Values, what: str) -> Function:
    """Return a kernel as a function of the offset, in array order."""
    if isinstance(entry, sympy.Expr):
        grid.check_coordinates(_contents(entry).names, what)
        for table in entry.atoms(Tabulated):
            notify(table.cells, grid, table.what, cut_off(table.profile()))
    return _function(entry, grid, values, what, 0.0)


@contextmanager
def integrable(what: str, grid: Grid) -> Iterator[None]:
    try:
        yield
    except NotIntegrable:
        raise InputError(
            f"{what} is not integrable at the origin in {grid.dimension}D, where a kernel must grow more "
            f"slowly than r**-{grid.dimension}. Soften it, such as with sqrt(r**2 + a**2) for r."
        ) from None


@lru_cache(maxsize=32)
def _small_kernel(
    entry: sympy.Expr, grid: Grid, offsets: tuple, numbers: tuple, what: str, average: bool
) -> np.ndarray:
    """A branch or a fit sets up a model again and again, most often with the same kernel."""
    return _kernel_values(entry, grid, offsets, dict(numbers), what, average)


@lru_cache(maxsize=256)
def _symbols(entry: sympy.Expr) -> set[sympy.Symbol]:
    return entry.free_symbols


def _kernel_values(
    entry: Entry, grid: Grid, offsets: Sequence[Any], values: Values, what: str, average: bool
) -> np.ndarray:
    function, spacing = kernel_function(entry, grid, values, what), _spacing(grid)
    centres = [np.asarray(offset) * step for offset, step in zip(offsets, spacing, strict=True)]
    result = np.empty([len(centre) for centre in centres])
    with np.errstate(all="ignore"):
        singular = not np.isfinite(function([np.zeros(1)] * grid.dimension)).all()
        for block in _blocks(result.shape):
            points = np.ix_(*(centre[part] for centre, part in zip(centres, block, strict=True)))
            if not (singular or average):
                result[block] = function(points)
                continue
            flat = np.reshape(np.broadcast_arrays(*points), (grid.dimension, -1))
            with integrable(what, grid):
                means = kernel_average(function, flat, spacing, POINTS if average else 1)
            result[block] = means.reshape(result[block].shape)
    check_finite(result, grid, centres, what)
    return result


def _sample_data(
    data: Cells, grid: Grid, cells: Sequence[np.ndarray], what: str, inside: np.ndarray | None
) -> np.ndarray:
    """Return data on the cells with these indices. At the edge of a mask, a cell takes those values that there are."""
    placed, is_mask = placed_on(data, grid, what), data.role == "mask"
    result = _read(data, placed, cells, least=1.0 if inside is None else _ANY)
    if inside is not None:
        result[~inside] = 0
    cure = "" if is_mask else ", or leave them out of the domain: for data called d, mask = 'd == d' does that"
    centres = [axis.centres[index] for axis, index in zip(grid.axes[::-1], cells, strict=True)]
    check_finite(
        result, grid, centres, what, cure=f"fill the gaps (NaN or empty) in {data.source or 'the frame'}{cure}"
    )
    return (result >= 0.5).astype(float) if is_mask and isinstance(placed, Raster) else result


def _read(data: Cells, placed: Placed, cells: Sequence[np.ndarray], least: float) -> np.ndarray:
    key = (placed, least, *(index.tobytes() for index in cells))
    if key in data.latest:
        return data.latest[key].copy()
    result = np.empty([len(indices) for indices in cells])
    for block in _blocks(result.shape, math.ceil(_BLOCK / placed.fineness)):
        parts = [index[part] for index, part in zip(cells, block, strict=True)]
        result[block] = placed.read(tuple(slice(int(part[0]), int(part[-1]) + 1) for part in parts), least)
    # An array may be changed by its owner, and is cheap to read again at the grid's own resolution.
    if not isinstance(placed, Raster) or (placed.fineness > 1 and data.source and data.source.path):
        data.latest.clear()
        data.latest[key] = result.copy()
    return result


def _name_data(
    entry: Entry, grid: Grid, cells: Sequence[np.ndarray], inside: np.ndarray | None
) -> tuple[Entry, dict[sympy.Symbol, np.ndarray]]:
    """Replace the data in a formula with symbols, and return those symbols' values on the cells."""
    if not isinstance(entry, sympy.Expr) or not _contents(entry).data:
        return entry, {}
    symbols, fields = _contents(entry).data, {}
    for datum, symbol in symbols.items():
        if datum.cells.role == "in mask":
            fields[symbol] = _read(datum.cells, placed_on(datum.cells, grid, datum.what), cells, least=0.5)
        else:
            fields[symbol] = _sample_data(datum.cells, grid, cells, datum.what, inside)
    return entry.xreplace(symbols), fields


def _spacing(grid: Grid) -> np.ndarray:
    return np.array([axis.spacing for axis in reversed(grid.axes)])


def _blocks(shape: tuple[int, ...], cells: int = _BLOCK) -> Iterator[Box]:
    """Cut an array into blocks of whole rows, as far as they fit."""
    sizes = [max(1, cells // max(1, math.prod(shape[axis + 1 :]))) for axis in range(len(shape))]
    cuts = ([slice(i, i + size) for i in range(0, count, size)] for count, size in zip(shape, sizes, strict=True))
    return product(*cuts)


def _function(entry: Entry, grid: Grid, values: Mapping, what: str, time: float) -> Function:
    """Return a formula or a user's function as a function of coordinates in array order."""
    names = [axis.name for axis in reversed(grid.axes)]
    if isinstance(entry, sympy.Expr):
        return lambda points: evaluate(
            entry, values, t=time, dimension=grid.dimension, **dict(zip(names, points, strict=True))
        )
    assert callable(entry)
    return lambda points: _call(entry, points, f"{what}, a function of ({', '.join(reversed(names))}),")


def _call(function: Callable[..., np.ndarray], points: Sequence[np.ndarray], what: str) -> np.ndarray:
    arrays = [np.array(array) for array in np.broadcast_arrays(*reversed(points))]
    try:
        result = np.asarray(function(*arrays))
    except Exception as error:
        raise InputError(
            f"{what} raised {type(error).__name__}: {error}. It must take one NumPy array for each axis."
        ) from error
    if result.dtype.kind not in "biuf" or result.shape not in ((), arrays[0].shape):
        raise InputError(
            f"{what} returned {result.dtype} of shape {result.shape} for coordinates of shape {arrays[0].shape}. "
            "It must return one real number for each point, since it is called on parts of the grid."
        )
    return np.broadcast_to(result.astype(float), arrays[0].shape)


class _Contents(NamedTuple):
    names: frozenset[str]
    noises: frozenset[sympy.Expr]
    data: dict[Any, sympy.Symbol]


@lru_cache(maxsize=256)
def _contents(expr: sympy.Expr) -> _Contents:
    names = frozenset(symbol.name for symbol in expr.free_symbols)
    return _Contents(names, frozenset(expr.atoms(noise)), data_symbols([expr]))


def _draw_noise(
    entry: Entry, grid: Grid, indices: Sequence[np.ndarray], values: Values
) -> tuple[Entry, dict[sympy.Symbol, np.ndarray]]:
    """Replace each noise(seed) with a symbol, and return those symbols' values on the cells."""
    if not isinstance(entry, sympy.Expr) or not _contents(entry).noises:
        return entry, {}
    cells = np.ravel_multi_index(np.ix_(*indices), grid.shape).astype(np.uint64)
    symbols, draws = {}, {}
    for i, call in enumerate(_contents(entry).noises):
        seed = float(evaluate(call.args[0], values))
        symbols[call] = sympy.Symbol(f"noise{i}", real=True)
        # The cell's number is a counter for SplitMix64 (Steele, Lea and Flood, 2014), so no state is shared.
        stream = _mix(np.array([int(seed) % 2**64], dtype=np.uint64))
        bits = _mix(stream + (cells + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15))
        draws[symbols[call]] = ((bits >> np.uint64(12)) + 0.5) / 2.0**51 - 1
    return entry.xreplace(symbols), draws


def _mix(bits: np.ndarray) -> np.ndarray:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def check_finite(
    result: np.ndarray, grid: Grid, centres: Sequence[np.ndarray], what: str, when: str = "", cure: str = _GUARD
) -> None:
    finite = np.isfinite(result)
    if not finite.all():
        index = np.unravel_index(finite.argmin(), result.shape)
        point = [centre[i] for centre, i in zip(centres, index, strict=True)][::-1]
        place = ", ".join(f"{axis.name} = {value:.6g}" for axis, value in zip(grid.axes, point, strict=True))
        raise InputError(f"{what} is {result[index]} at {place}{when}. It must be finite in every cell: {cure}.")
