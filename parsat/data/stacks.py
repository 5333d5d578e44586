"""Names the axes of an array, and picks the frame, channel or slice that the selectors ask for."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from parsat.data.contents import Array, Candidates, in_order
from parsat.data.selectors import Selectors, Unclear, listed, matching, written
from parsat.errors import InputError
from parsat.formula.names import shown

_ORDERS = ("zyx", "yxz", "xyz")  # NumPy's, and those of MATLAB's meshgrid and ndgrid.
# For each axis, the selectors that pick by its coordinate where it has one, and those that always count from 1.
_KEYS = {
    "t": (("t", "time"), ("frame",)),
    "channel": ((), ("channel", "c")),
    "sample": ((), ("sample",)),
    "z": (("z",), ("slice", "page")),
    "y": (("y",), ()),
    "x": (("x",), ()),
}


def arranged(array: Array, order: str | None = None, framed: bool = False) -> Array:
    """Name an array's axes as `order` says, such as "yxt", or else after those coordinates beside it that fit it.

    If it is `framed`, it has an axis of time, even with no times beside it.
    """
    shape = array.values.shape
    if order is not None:
        if len(order) != len(shape) or len(set(order) & set("txyz")) != len(order):
            raise InputError(f"axes={order} must give one of t, x, y and z for each axis of the shape {shape}.")
        return _named(array, order)
    if not array.beside or array.white:
        return array
    fits = next(filter(None, _orders(array, framed)), [])
    if array.from_matlab:
        fits = [order for order in fits if "z" in order or "xy" not in order] or fits  # Here meshgrid is as NumPy.
        if len(fits) > 1 and not (fits[0].startswith("?") and "x" in fits[0]):  # Only NumPy's has the species first.
            spelt = [re.sub(r"\?+", lambda rest: "zyx"[-len(rest[0]) :], order) for order in fits]
            raise Unclear(f"its coordinates fit the shape {shape} in several orders.", _ordering(spelt))
    return _named(array, fits[0]) if fits else array


def _orders(array: Array, framed: bool) -> Iterator[list[str]]:
    """Yield groups of the orders that the coordinates fit, the likeliest first. An unnamed axis is a ?."""

    def fitting(orders: Iterable[str], needed: str) -> list[str]:
        whole = [order for order in orders if len(order) == array.values.ndim]
        return [order for order in whole if all(_line(array, order, a) is not None for a in order if a in needed)]

    for given in ([axis for axis in "xyz" if axis in array.beside], []):  # Coordinates may belong to other arrays.
        spaces = list(dict.fromkeys("".join(axis for axis in order if axis in given) for order in _ORDERS))
        rest = "?" * (array.values.ndim - len(given))
        timed = [form.format(rest[1:] + space) for form in ("t{}", "{}t") for space in spaces if rest[1:] + space]
        yield fitting(timed, "txyz")
        yield fitting(timed, "xyz") if framed and given else []
        yield fitting([rest + space for space in spaces], "xyz")
        yield fitting(timed, "xyz")


def _ordering(orders: Iterable[str]) -> dict[str, str]:
    return {f"axes={order}": f"for the order ({', '.join(order)})" for order in orders}


def _line(array: Array, order: str, axis: str) -> np.ndarray | None:
    """Return the coordinates of an axis, from a vector or a meshgrid, if they fit it in this order."""
    points, shape = array.beside.get(axis), array.values.shape
    space = [place for place, name in enumerate(order) if name in "xyz"]
    if points is not None and points.ndim > 1:
        if points.shape != tuple(shape[place] for place in space) or axis == "t":
            return None
        lines = np.moveaxis(points, space.index(order.index(axis)), 0).reshape(shape[order.index(axis)], -1)
        return lines[:, 0] if (lines == lines[:, :1]).all() else None
    return points if points is not None and points.shape == (shape[order.index(axis)],) else None


def _named(array: Array, order: str) -> Array:
    lines = {axis: _line(array, order, axis) for axis in order if axis != "?"}
    values = np.moveaxis(array.values, order.index("t"), 0) if "t" in order else array.values
    found = in_order(values, [(axis, points) for axis, points in lines.items() if axis != "t"])
    about = ", ".join(filter(None, [array.about, f"stored as ({', '.join(order)})" * (len(lines) > 1)]))
    return replace(found, leading={"t": lines["t"]} if "t" in order else {}, beside=array.beside, about=about)


def sliced(array: Array, selectors: Selectors) -> Array | Candidates:
    """Apply the selectors that pick along an axis, and take them out. No axis of times or channels is left."""
    is_picture = array.white is not None
    from_matlab = array.from_matlab
    order = None if is_picture or array.axes else selectors.take("axes")
    array = arranged(array, order, framed="frame" in selectors.pairs)
    if "t" not in array.leading and np.size(array.beside.get("t", ())) == 1:  # One frame, with its time beside it.
        array = replace(array, values=array.values[None], leading={"t": array.beside["t"]})
    rest = array.values.ndim - len(array.leading) - len(array.axes)
    unnamed = ["z", None, None] if is_picture and rest == 3 else [None] * rest
    axes, points = [*array.leading, *unnamed, *array.axes], {**array.leading, **array.axes}
    numbered = _numbers(selectors, list(array.leading) or axes[:1]) if is_picture and any(axes) else {}

    index: list[int | slice] = [slice(None)] * len(axes)
    picks = []
    for place, axis in enumerate(axes):
        if axis is None:
            continue
        by_value, by_count = _KEYS[axis]
        if axis == "z" and is_picture and "t" not in axes:  # A plain stack does not say what its pages are.
            by_count += ("frame", "t", "time")
        line, counts = points.get(axis), np.arange(1.0, array.values.shape[place] + 1)
        if line is not None and (text := selectors.take(*by_value)) is not None:
            index[place] = int(matching(line.astype(float), axis, text).argmax())
            picks.append(f"{axis} = {text}")
        elif (text := numbered.get(axis) or selectors.take(*by_count, *by_value * is_picture)) is not None:
            index[place] = int(matching(counts, (*by_count, axis)[0], text).argmax())
            picks.append(f"{(*by_count, axis)[0]} {text} of {len(counts)}")
        elif axis in array.leading and len(counts) > 1:
            key, kinds = (by_count[0], counts) if line is None else (axis, line)
            problem = f"it has several parts: {listed(kinds)}, one for each {key}."
            raise Unclear(problem, {f"{key}={written(kinds[0])}": ""})
        elif axis in array.leading:
            index[place] = 0
    kept = {axis: line for axis, line in array.axes.items() if index[axes.index(axis)] == slice(None)}
    about = ", ".join(filter(None, [array.about, *picks]))
    found = replace(array, values=array.values[tuple(index)], axes=kept, leading={}, about=about)
    is_plain = not (is_picture or array.leading or array.axes)
    if is_plain and array.values.ndim > 1 and (text := selectors.take("frame")):
        return _frame(found, text, from_matlab)
    return found


def _numbers(selectors: Selectors, axes: list) -> dict[str, str]:
    """Take out a bare number, such as 5.2 for channel 2 of frame 5."""
    for word in selectors.words:
        if re.fullmatch(r"\d+(\.\d+)*", word) and word.count(".") == len(axes) - 1:
            selectors.words.remove(word)
            return dict(zip(axes, word.split("."), strict=True))
    return {}


def _frame(array: Array, text: str, from_matlab: bool) -> Candidates:
    """Return a frame of an array whose axis of time has no name. NumPy has it first, and MATLAB first or last."""
    shape = array.values.shape
    frames = {
        axis: replace(array, values=np.moveaxis(array.values, axis, 0)[int(text) - 1])
        for axis in (0, -1)
        if text.isdecimal() and 0 < int(text) <= shape[axis]
    }
    if not frames:
        raise InputError(f"it has the shape {shape}, and so no frame {shown(text)}. Frames count from 1.")
    space = "zyx"[1 - len(shape) :]
    orders = [f"t{space}", f"{'yxz' if from_matlab and len(space) == 3 else space}t"]
    question = Unclear(
        f"it has the shape {shape}, so its frames may lie along the first or last axis.", _ordering(orders)
    )
    readings = [replace(frame, about=f"frame {text} of {shape[axis]}") for axis, frame in frames.items()]
    return Candidates(tuple(readings), question, about=array.about)
