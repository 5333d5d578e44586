"""A run's frames and diagnostics in the formats of other programs. All but MATLAB's are written a frame at a time."""

import math
import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from parsat.errors import InputError
from parsat.storage.paths import replacing
from parsat.storage.reader import Run
from parsat.storage.spreadsheet import write_csv

FORMATS = ("csv", "mat", "npz", "tiff")
_MOST_IN_MAT = 2**31 - 2**20  # Bytes. MATLAB reads no larger array from this format, and all is held in memory.
_MOST_IN_TIFF = 2**32 - 2**26  # Bytes, for the format that ImageJ reads.
_MATLAB_NAME = re.compile(r"[A-Za-z]\w{0,62}", re.ASCII)
_MATLAB_KEYWORDS = {
    *("break", "case", "catch", "classdef", "continue", "else", "elseif", "end", "for", "function", "global", "if"),
    *("otherwise", "parfor", "persistent", "return", "spmd", "switch", "try", "while"),
}


def file_names(run: Run, kind: str) -> list[str]:
    """Return the files that the format `kind` needs."""
    measures = ["measures.csv"] * bool(run.measures)
    if kind == "tiff":
        return [*(f"{name}.tif" for name in run.names), "times.csv", "diagnostics.csv", *measures]
    return ["frames.csv", "diagnostics.csv", *measures] if kind == "csv" else [f"run.{kind}"]


def write(run: Run, kind: str, paths: list[Path]) -> None:
    """Write those files at `paths`."""
    if run.measures and kind in ("csv", "tiff"):
        *paths, last = paths
        _measures_csv(run, last)
    {"csv": _csv, "mat": _mat, "npz": _npz, "tiff": _tiff}[kind](run, paths)


def _csv(run: Run, paths: list[Path]) -> None:
    def rows() -> Iterator[list[float]]:
        x, *across = run.coordinates.values()
        inside = np.ones(run.shape, bool) if run.mask is None else run.mask[...]
        for frame in run:
            values = np.array([frame[name][...] for name in run.names])
            for line in np.ndindex(run.shape[:-1]):
                position = [np.full_like(x, axis[i]) for axis, i in zip(across, line[::-1], strict=True)]
                columns = [np.full_like(x, frame.time), x, *position, *values[(slice(None), *line)]]
                yield from np.column_stack(columns)[inside[line]].tolist()

    with replacing(paths[0]) as partial:
        write_csv(partial, ["time", *run.coordinates, *run.names], rows())
    _diagnostics_csv(run, paths[-1])


def _diagnostics_csv(run: Run, path: Path) -> None:
    columns: dict[str, Any] = {}
    for name, values in run.diagnostics.items():
        names = [name] if values.ndim == 1 else [f"{name}_{species}" for species in run.species]
        columns |= dict(zip(names, np.atleast_2d(values.T).tolist(), strict=True))
    with replacing(path) as partial:
        write_csv(partial, list(columns), zip(*columns.values(), strict=True))


def _measured(run: Run) -> dict[str, np.ndarray]:
    return {name: run.measure(name) for name in run.measures}


def _measures_csv(run: Run, path: Path) -> None:
    rows = np.column_stack([run.times, *_measured(run).values()]).tolist()
    with replacing(path) as partial:
        write_csv(partial, ["time", *run.measures], ([None if math.isnan(v) else v for v in row] for row in rows))


def _small_arrays(run: Run) -> dict[str, Any]:
    return {"time": run.times, **run.coordinates} | ({} if run.mask is None else {"mask": run.mask[...]})


def _npz(run: Run, paths: list[Path]) -> None:
    small = _small_arrays(run) | {f"diagnostics/{name}": values for name, values in run.diagnostics.items()}
    small |= {f"measures/{name}": values for name, values in _measured(run).items()}
    header = {"descr": "<f8", "fortran_order": False, "shape": (len(run), *run.shape)}
    with replacing(paths[0]) as partial, zipfile.ZipFile(partial, "w") as archive:
        for name, values in small.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.save(file, values)
        for name in run.names:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array_header_1_0(file, header)
                for frame in run:
                    file.write(frame[name][...].astype("<f8").tobytes())


def _mat(run: Run, paths: list[Path]) -> None:
    from scipy.io import savemat

    _check_size(8 * len(run.names) * len(run) * math.prod(run.shape), _MOST_IN_MAT, "mat")
    arrays = _small_arrays(run) | {"diagnostics": run.diagnostics}
    if run.measures:
        names = _in_matlab(list(run.measures), "measure")
        arrays["measures" + "_" * ("measures" in run.names)] = dict(zip(names, _measured(run).values(), strict=True))
    for variable, name in zip(_in_matlab(run.names, "species"), run.names, strict=True):
        arrays[variable] = np.array([frame[name][...] for frame in run])
    with replacing(paths[0]) as partial, partial.open("wb") as file:
        savemat(file, arrays, oned_as="column", long_field_names=True)


def _in_matlab(names: Sequence[str], kind: str) -> Iterator[str]:
    """Yield each name, or a numbered one in its place if MATLAB cannot hold it."""
    for number, name in enumerate(names, start=1):
        variable = name
        if not _MATLAB_NAME.fullmatch(name) or name in _MATLAB_KEYWORDS:
            variable = f"{kind}_{number}"
            while variable in names:
                variable += "_"
        yield variable


def _tiff(run: Run, paths: list[Path]) -> None:
    from tifffile import imwrite

    def planes(name: str) -> Iterator[np.ndarray]:
        for frame in run:  # A picture's first row is its top.
            yield from _single(run, frame, name).reshape(-1, *plane)[:, ::-1]

    _check_size(4 * len(run) * math.prod(run.shape), _MOST_IN_TIFF, "tiff")
    plane = (1, *run.shape)[-2:]
    widths = [(high - low) / len(run.coordinates[axis]) for axis, (low, high) in run.bounds.items()]
    times = {"times": " ".join(map(repr, run.times.tolist()))}  # So that a case can pick a frame by its time.
    for name, path in zip(run.names, paths[:-2], strict=True):
        with replacing(path) as partial:
            if len(run.shape) == 1:
                imwrite(
                    partial,
                    np.concatenate(list(planes(name))),
                    photometric="minisblack",
                    metadata={"axes": "TX", **times},
                )
            else:
                metadata = {"axes": "TYX"} if len(widths) == 2 else {"axes": "TZYX", "spacing": widths[2]}
                fits = all(1e-9 < width < 1e9 for width in widths[:2])  # TIFF holds a ratio of two 32-bit numbers.
                layout: dict[str, Any] = {
                    "shape": (len(run), *run.shape),
                    "resolution": (1 / widths[0], 1 / widths[1]) if fits else None,
                }
                imwrite(partial, planes(name), dtype="f4", imagej=True, metadata=metadata | times, **layout)
    with replacing(paths[-2]) as partial:
        write_csv(partial, ["time"], run.times[:, None].tolist())
    _diagnostics_csv(run, paths[-1])


def _single(run: Run, frame: Any, name: str) -> np.ndarray:
    """Return values in 32 bits. Where rounding would pass the bound, they are rounded down, so as to start a run."""
    exact = frame[name][...]
    values = exact.astype("f4")
    if name in run.species and math.isfinite(run.bound):
        total = sum(frame[other][...].astype("f4").astype(float) for other in run.species)
        overfilled = (total > run.bound) & (total <= run.bound * (1 + np.finfo("f4").eps)) & (values > exact)
        values[overfilled] = np.nextafter(values[overfilled], np.float32(0))
    return values


def _check_size(size: int, most: int, kind: str) -> None:
    if size > most:
        raise InputError(
            f"These frames take {size / 1e9:.1f} GB, and a {kind} file holds {most / 1e9:.1f} GB. "
            "Pick one with --time, or use npz. MATLAB's h5read also opens the run's series.h5."
        )
