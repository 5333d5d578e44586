"""Takes the objects of pandas and xarray by their labels. Neither library is imported."""

from typing import Any

import numpy as np

from parsat.data.contents import Array, Contents, Table, axis_named, in_order, is_counting
from parsat.data.tables import table_of
from parsat.errors import InputError


def is_labelled(value: object) -> bool:
    return hasattr(type(value), "iloc") or all(hasattr(type(value), name) for name in ("isel", "coords", "dtype"))


def read_labelled(value: Any) -> Contents:
    if hasattr(type(value), "dims"):
        return _from_xarray(value)
    if value.ndim == 2:
        return _from_frame(value)
    if value.index.nlevels > 1 or axis_named(value.index.name) == "r":
        return _from_frame(value.to_frame(name="values"))
    values = _numbers(value.to_frame())[:, 0]
    name = axis_named(value.index.name) or ("x" if value.index.dtype.kind == "f" else None)
    return in_order(values, [(name, value.index)], labelled=True) if name else Array(values)


def _numbers(frame: Any) -> np.ndarray:
    if any(dtype.kind not in "biuf" for dtype in frame.dtypes) or not frame.size:
        raise InputError("it must hold real numbers. Convert its columns with astype(float).")
    return frame.to_numpy(dtype=float, na_value=np.nan)


def _from_frame(frame: Any) -> Contents:
    rows, columns = axis_named(frame.index.name), axis_named(frame.columns.name)
    if frame.columns.dtype.kind in "iuf" and frame.index.dtype.kind in "iuf":  # A matrix, such as `pivot` makes.
        labels = [np.asarray(labels) for labels in (frame.index, frame.columns)]
        if columns or "f" in (labels[0].dtype.kind, labels[1].dtype.kind) or (rows and len(labels[1]) > 1):
            names = ("x", "y") if rows == "x" or columns == "y" else (rows or "y", columns or "x")
            return in_order(_numbers(frame), zip(names, labels, strict=True), labelled=True)
        if not rows and is_counting(labels[1]):
            return Array(_numbers(frame))
    if any(map(axis_named, frame.index.names)):
        frame = frame.reset_index()
    # Labels and notes are left out, but not numbers that were read as text.
    texts = [dtype.kind not in "biuf" for dtype in frame.dtypes]
    notes = [
        text and not frame.iloc[:, column].astype(str).str.fullmatch(r"[-+.,\deE ]*\d").any()
        for column, text in enumerate(texts)
    ]
    frame = frame.iloc[:, ~np.array(notes, dtype=bool)]
    return table_of(_numbers(frame), list(map(str, frame.columns)))


def _from_xarray(array: Any) -> Contents:
    if array.dtype.kind not in "biuf":
        raise InputError(f"it is an array of {array.dtype}. It must hold real numbers.")
    points = {dim: array[dim].values for dim in array.dims if dim in array.coords and array[dim].dtype.kind in "iuf"}
    if array.ndim == len(points) == 1 and axis_named(array.dims[0]) == "r":
        return Table(np.column_stack([*points.values(), array.values]), ("r", "values"))
    named = {dim: name for dim in array.dims if (name := axis_named(dim)) and name != "r"}
    if not named:
        return Array(array)
    if len(set(named.values())) < len(named):
        raise InputError(f"two of its dimensions {array.dims} stand for one axis. Rename them to x, y and z.")
    array = array.squeeze([dim for dim in array.dims if dim not in named and array.sizes[dim] == 1])
    others = [dim for dim in array.dims if dim not in named]
    if len(others) > 1 or (others and str(others[0]).lower() in ("t", "time")):
        raise InputError(
            f"it has the dimension {others[0]!r}, which is not x, y or z. Pick one, as with .isel({others[0]}=-1)."
        )
    axes = [(name, points.get(dim)) for dim, name in named.items()]
    if others and array[others[0]].dtype.kind in "OUT":  # Species, by name.
        labels = array[others[0]].values
        return {str(label): in_order(array.isel({others[0]: i}), axes, labelled=True) for i, label in enumerate(labels)}
    return in_order(array.transpose(*others, *named), axes, labelled=True)
