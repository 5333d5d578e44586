"""Takes the objects of pandas and xarray by their labels. Neither library is imported."""

from typing import Any

import numpy as np

from parsat.data.columns import LAYER
from parsat.data.contents import Array, Contents, Table, axis_named, in_order, is_counting
from parsat.data.headers import table_of
from parsat.errors import InputError


def is_labelled(value: object) -> bool:
    return hasattr(type(value), "iloc") or all(hasattr(type(value), name) for name in ("isel", "coords", "dtype"))


def read_labelled(value: Any) -> Contents:
    if hasattr(type(value), "dims"):
        return _from_xarray(value)
    if value.ndim == 2:
        return _from_frame(value)
    if value.index.nlevels > 1 or axis_named(value.index.name) == "r" or _is_layer(value.index.name):
        return _from_frame(value.to_frame(name="values"))
    values = _numbers(value.to_frame())[:, 0]
    name = axis_named(value.index.name) or ("x" if value.index.dtype.kind == "f" else None)
    return in_order(values, [(name, value.index)], labelled=True) if name else Array(values)


def _is_layer(name: object) -> bool:
    return LAYER.fullmatch(str(name)) is not None and not str(name).lower().startswith("ch")  # Channels may be species.


def _numbers(frame: Any) -> np.ndarray:
    if any(dtype.kind not in "biuf" for dtype in frame.dtypes) or not frame.size:
        raise InputError("it must hold real numbers. Convert its columns with astype(float).")
    return frame.to_numpy(dtype=float, na_value=np.nan)


def _from_frame(frame: Any) -> Contents:
    rows, columns = axis_named(frame.index.name), axis_named(frame.columns.name)
    if frame.columns.dtype.kind in "iuf" and frame.index.dtype.kind in "iuf":  # A matrix, such as `pivot` makes.
        edges = [np.asarray(edge) for edge in (frame.index, frame.columns)]
        if timed := [name for name in (frame.index.name, frame.columns.name) if _is_layer(name)]:
            raise InputError(f"it has the axis {timed[0]!r}, which is not x or y. Pick one, as with .loc.")
        if columns or "f" in (edges[0].dtype.kind, edges[1].dtype.kind) or (rows and len(edges[1]) > 1):
            names = ("x", "y") if rows == "x" or columns == "y" else (rows or "y", columns or "x")
            return in_order(_numbers(frame), zip(names, edges, strict=True), labelled=True)
        if not rows and is_counting(edges[1]):
            return Array(_numbers(frame))
    if any(axis_named(name) or _is_layer(name) for name in frame.index.names):
        frame = frame.reset_index()
    # Labels and notes are set aside, but not numbers that were read as text.
    texts = [dtype.kind not in "biuf" for dtype in frame.dtypes]
    notes = [
        text and not frame.iloc[:, column].astype(str).str.fullmatch(r"[-+.,\deE ]*\d").any()
        for column, text in enumerate(texts)
    ]
    labels = {
        str(frame.columns[column]): np.array(list(map(str, frame.iloc[:, column])), dtype=object)
        for column in np.flatnonzero(notes)
    }
    frame = frame.iloc[:, ~np.array(notes, dtype=bool)]
    return table_of(_numbers(frame), list(map(str, frame.columns)), labels)


def _from_xarray(array: Any) -> Contents:
    if array.dtype.kind not in "biuf":
        raise InputError(f"it is an array of {array.dtype}. It must hold real numbers.")
    points = {dim: array[dim].values for dim in array.dims if dim in array.coords and array[dim].dtype.kind in "iuf"}
    if array.ndim == len(points) == 1 and axis_named(array.dims[0]) == "r":
        return Table(np.column_stack([*points.values(), array.values]), ("r", "values"))
    named = {dim: name for dim in array.dims if (name := axis_named(dim)) and name != "r"}
    if not named and not any(_is_layer(dim) and array.sizes[dim] > 1 for dim in array.dims):
        return Array(array)
    if len(set(named.values())) < len(named):
        raise InputError(f"two of its dimensions {array.dims} stand for one axis. Rename them to x, y and z.")
    array = array.squeeze([dim for dim in array.dims if dim not in named and array.sizes[dim] == 1])
    others = [dim for dim in array.dims if dim not in named]
    if len(others) > 1 or (others and _is_layer(others[0]) and array[others[0]].dtype.kind not in "OUT"):
        raise InputError(
            f"it has the dimension {others[0]!r}, which is not x, y or z. Pick one, as with .isel({others[0]}=-1)."
        )
    axes = [(name, points.get(dim)) for dim, name in named.items()]
    if others and array[others[0]].dtype.kind in "OUT":  # Species, by name.
        labels = array[others[0]].values
        return {str(label): in_order(array.isel({others[0]: i}), axes, labelled=True) for i, label in enumerate(labels)}
    return in_order(array.transpose(*others, *named), axes, labelled=True)
