"""Write a small run folder from arrays, with no solver and no MPI."""

import json
import math
from pathlib import Path

import h5py
import numpy as np

import parsat
from parsat.storage import layout
from parsat.storage.index import write_index
from parsat.storage.reader import Record
from parsat.storage.steps import StepLog


def write_run(folder, times, fields, bounds, *, bound=math.inf, mask=None, status="finished", energy=None):
    """Store `fields` = {species: array (time, [z,] [y,] x)} on `bounds` = {"x": (low, high), ...}; return the Run."""
    folder = Path(folder)
    (folder / layout.FRAMES).mkdir(parents=True)
    data = np.array(list(fields.values()), dtype=float)
    cells = data.shape[:1:-1]
    spacings = [(high - low) / count for (low, high), count in zip(bounds.values(), cells, strict=True)]
    grid = {**dict.fromkeys("xyz"), **bounds, "cells": cells, "periodic": "", "mask": None}
    with h5py.File(folder / layout.SETUP, "w") as file:
        file.attrs.update(format_version=1, parsat_version=parsat.__version__, bound=bound)
        file.attrs.update(model=json.dumps({"species": list(fields)}), grid=json.dumps(grid), simulation="{}")
        for (name, ends), count, spacing in zip(bounds.items(), cells, spacings, strict=True):
            file[name] = ends[0] + spacing * (np.arange(count) + 0.5)
            file[name].attrs["bounds"] = np.array(ends, dtype=float)
        if mask is not None:
            file["mask"] = np.asarray(mask, dtype="i1")
    log = StepLog(folder / layout.STEPS, len(fields))
    for index, time in enumerate(times):
        state = data[:, index]
        mass = state.reshape(len(fields), -1).sum(axis=1) * math.prod(spacings)
        row = {"time": time, "dt": time - times[max(0, index - 1)], "dissipation": 0, "newton": 0, "krylov": 0}
        row |= {"energy": math.exp(-index) if energy is None else energy[index], "mass": mass}
        log.append(row | {"min": state.min(), "max_total": state.sum(axis=0).max(), "entered": 0, "reacted": 0})
        log.flush(is_frame=True)
        with h5py.File(folder / layout.frame_name(index), "w") as file:
            ending = status if index == len(times) - 1 else "unfinished"
            file.attrs.update(
                Record(float(time), index + 1, index + 1, ending, "", {"until": float(times[-1])}, {}).attributes()
            )
            file.update(zip(map(layout.dataset_name, fields), state, strict=True))
    write_index(folder)
    return parsat.load(folder)


def assert_same_run(folder, reference, tolerance=1e-12):
    """Check that two folders hold the same frames and rows, as series.h5 shows them."""
    with h5py.File(Path(folder, "series.h5")) as file, h5py.File(Path(reference, "series.h5")) as wanted:
        np.testing.assert_array_equal(file["time"], wanted["time"])
        rows = [f"diagnostics/{name}" for name in ("time", "dt", "energy", "mass", "entered", "reacted")]
        for name in [*json.loads(wanted.attrs["model"])["species"], *rows]:
            assert file[name].shape == wanted[name].shape, name
            scale = max(1.0, np.abs(wanted[name]).max())
            np.testing.assert_allclose(file[name], wanted[name], 0, tolerance * scale, equal_nan=False, err_msg=name)


def contents(folder):
    """Return the bytes of every file in a folder, by path."""
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}
