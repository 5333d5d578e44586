"""Reads the arrays that NumPy and MATLAB save. Pickled objects, which could run code, are never loaded."""

import math
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from parsat.data.columns import is_from_tool
from parsat.data.contents import Array, Contents, Table, axis_named, check_size
from parsat.errors import InputError

_MATLAB_NUMBERS = {"double", "single", "logical", "sparse", *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64))}


def read_npy(path: Path) -> Contents:
    """Map the file into memory, so that each rank reads only its part."""
    return Array(real(np.lib.format.open_memmap(path, mode="r")))


def read_npz(path: Path) -> Contents:
    formats = np.lib.format
    with zipfile.ZipFile(path) as archive:
        sizes = {}
        for name in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(name) as member:
                first = formats.read_magic(member) == (1, 0)
                shape, _, dtype = (formats.read_array_header_1_0 if first else formats.read_array_header_2_0)(member)
            if dtype.kind in "biuf":
                sizes[name] = math.prod(shape)
        check_size(sum(sizes.values()))
        return _parts({name[:-4]: formats.read_array(archive.open(name), allow_pickle=False) for name in sizes})


def read_mat(path: Path) -> Contents:
    import scipy.io

    with path.open("rb") as file:
        start = file.read(128)
    if start.startswith((b"Octave-", b"\x89HDF")) or (start and b"\0" not in start and not start.startswith(b"MATLAB")):
        raise InputError("it is text or in Octave's own format, not MATLAB's. Write it with save -v7.")
    exported = False
    if scipy.io.matlab.matfile_version(str(path))[0] == 2:
        arrays = _read_hdf5_mat(path)
    else:
        variables = scipy.io.whosmat(path)
        exported = ("diagnostics", (1, 1), "struct") in variables  # By parsat, which keeps NumPy's order.
        sizes = {name: math.prod(shape) for name, shape, kind in variables if kind in _MATLAB_NUMBERS}
        check_size(sum(sizes.values()))
        loaded = scipy.io.loadmat(path, variable_names=list(sizes)) if sizes else {}
        arrays = {name: a.toarray() if hasattr(a := loaded[name], "toarray") else a for name in sizes}
    # MATLAB has no vectors, only matrices of one row or column.
    return _parts({name: a.ravel() if a.ndim == 2 and 1 in a.shape else a for name, a in arrays.items()}, not exported)


def _read_hdf5_mat(path: Path) -> dict[str, np.ndarray]:
    """Read what `save -v7.3` writes, in which the axes are reversed."""
    import h5py

    with h5py.File(path, "r") as file:
        found = {
            name: item
            for name, item in file.items()
            if isinstance(item, h5py.Dataset)
            and np.bytes_(item.attrs.get("MATLAB_class", "double")).decode() in _MATLAB_NUMBERS
            and "MATLAB_empty" not in item.attrs
        }
        check_size(sum(item.size for item in found.values()))
        return {name: np.transpose(item[()]) for name, item in found.items()}


def real(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "biuf":
        raise InputError(f"it is an array of {values.dtype}. It must hold real numbers.")
    return values


def _parts(arrays: Mapping[str, np.ndarray], from_matlab: bool = False) -> Contents:
    """Return the arrays by name. Those called x, y, z and t or time are the coordinates of the others."""
    arrays = {name: values for name, values in arrays.items() if values.dtype.kind in "biuf"}
    times = {name: a.ravel() for name, a in arrays.items() if name in ("t", "time") and a.size and a.ndim < 2}
    arrays = {name: values for name, values in arrays.items() if values.size > 1}
    if not arrays:
        raise InputError("it holds no array of real numbers. Save one on its own, not inside a struct or an object.")
    shapes = {values.shape for values in arrays.values()}
    is_list = len(shapes) == 1 and len(min(shapes)) == 1 and len(arrays) > 1
    if is_list and (any(map(axis_named, arrays)) or is_from_tool(arrays)):
        aside = {name: np.full(min(shapes), float(time[0])) for name, time in times.items() if name not in arrays}
        return Table(np.column_stack(list(arrays.values())).astype(float), tuple(arrays), aside)
    beside = {name.lower(): values for name, values in arrays.items() if name.lower() in ("x", "y", "z")}
    fields = {name: values for name, values in arrays.items() if name.lower() not in beside and name not in times}
    if not fields and "z" in beside and len(beside) == 3:  # As in surf(X, Y, Z).
        del beside["z"]
        fields = {name: values for name, values in arrays.items() if name.lower() == "z"}
    if not fields:
        return {name: Array(values) for name, values in arrays.items()}
    if not beside and "r" in arrays:  # Only a radial grid takes it for a coordinate.
        beside["r"] = arrays["r"]
    beside |= zip("t", times.values(), strict=False)
    return {name: Array(values, beside=beside, from_matlab=from_matlab) for name, values in fields.items()}
