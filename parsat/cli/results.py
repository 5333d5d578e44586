"""`parsat info`, `plot`, `movie` and `export`, which read a run's folder and need neither PETSc nor MPI."""

import math
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from parsat.cli.report import entries, grid_line, print_sections
from parsat.errors import InputError
from parsat.storage.export import FORMATS, file_names, write
from parsat.storage.paths import expanded, names_a_file
from parsat.storage.reader import Run, load


def plot(folder: Path, **choices: Any) -> None:
    """Draw a run's pictures, and list the files."""
    run = load(folder)  # Before Matplotlib, which takes a while, so that a wrong folder is refused at once.
    print(*import_module("parsat.plot").plot(run, **choices), sep="\n")


def movie(folder: Path, **choices: Any) -> None:
    """Make a run's movie, and name the file."""
    run = load(folder)
    print(import_module("parsat.plot").movie(run, **choices))


def export(folder: Path, format: str | None, output: Path | None, time: float | None, overwrite: bool) -> None:  # noqa: A002
    """Write a run for other programs, and list the files."""
    run = load(folder)
    if not len(run):
        raise InputError(f'The run in "{run.folder}" has no frame yet. Try again once it has stored one.')
    if time is not None:
        slack = 1e-5 * np.abs(run.times).max()  # Times are printed, and so typed, to six digits.
        if not run.times[0] - slack <= time <= run.times[-1] + slack:
            raise InputError(f"There is no frame near t = {time:g}. Choose from {run.times[0]:g} to {run.times[-1]:g}.")
        index = int(np.abs(run.times - time).argmin())
        frames, frames.diagnostics = run[index : index + 1], run.diagnostics
        run = frames
    target = run.folder / "export" if output is None else expanded(output)
    suffix = target.suffix[1:].lower() if names_a_file(target) else None
    kind = {"tif": "tiff"}.get(suffix or "", suffix) or format or "csv"
    if kind not in FORMATS or format not in (None, kind):
        raise InputError(f'--output "{target}" must be a folder, or end in .{format or " or .".join(FORMATS)}.')

    names = file_names(run, kind)
    paths = [target / name for name in names]
    if suffix:  # The first file gets that name, and any others start with it.
        paths = [target.with_name(f"{target.stem}-{name}") for name in names]
        paths[0] = paths[0] if kind == "tiff" and len(run.names) > 1 else target
    if output is not None and not overwrite and (present := [path for path in paths if path.exists()]):
        raise InputError(f'"{present[0]}" exists. Choose another --output, or give --overwrite.')
    write(run, kind, paths)
    print(*paths, sep="\n")


def info(folder: Path) -> None:
    """Print what was run, how far it got, and how well it kept its mass and bounds."""
    run = load(folder)
    frames = f"{len(run)}, from t = {run.times[0]:g} to {run.times[-1]:g}" if len(run) else "none yet"
    if len(run) == 1:
        frames = f"1, at t = {run.times[0]:g}"
    checkpoint = f", and a checkpoint at t = {run.checkpoint.time:g}" if run.checkpoint else ""
    print_sections(
        {
            "Run": [f"{run.folder}, {_size(run.folder)}, written by parsat {run.version}"],
            "Status": ["running"] if run.running else ": ".join(filter(None, (run.status, run.reason))).splitlines(),
            "Frames": [frames + checkpoint],
            "Model": entries(run.model),
            "Grid": [grid_line(run.shape[::-1], run.bounds, run.grid, run.mask is not None)],
            "Method": entries(run.simulation),
            "Settings": entries(run.settings),
            **_measured(run),
        }
    )


def _size(folder: Path) -> str:
    total = 0
    for path in folder.rglob("*"):
        with suppress(OSError):  # A running job renames its files.
            total += path.stat().st_size if path.is_file() else 0
    return f"{total / 1e9:.1f} GB" if total >= 1e9 else f"{total / 1e6:.1f} MB"


def _measured(run: Run) -> dict[str, list[str]]:
    rows = run.diagnostics
    if len(rows["time"]) == 0:
        return {}
    steps, energy = rows["dt"][1:], rows["energy"]
    stepping = "none yet"
    if steps.size:
        sizes = " to ".join(dict.fromkeys([f"{steps.min():.3g}", f"{steps.max():.3g}"]))
        stepping = f"{steps.size}, of length {sizes}, with {rows['newton'][1:].mean():.1f} Newton iterations each"
    rise = np.diff(energy).max(initial=0)
    bound = f"; the bound is {run.bound:.10g}" if math.isfinite(run.bound) else ""
    return {
        "Steps": [stepping],
        "Energy": [
            f"{energy[0]:.8g} to {energy[-1]:.8g}; " + (f"largest rise {rise:.1e}" if rise else "it never rose")
        ],
        "Mass": [_mass(name, *(rows[key][:, p] for key in _BALANCE)) for p, name in enumerate(run.species)],
        "Density": [f"smallest {rows['min'].min():.3g}, largest total {rows['max_total'].max():.10g}{bound}"],
    }


_BALANCE = ("mass", "entered", "reacted")


def _mass(name: str, mass: np.ndarray, entered: np.ndarray, reacted: np.ndarray) -> str:
    drift = np.abs(mass - mass[0] - entered - reacted).max() / (mass.max() or 1)
    changes = {"through walls": entered[-1], "from sources": reacted[-1]}
    accounted = "".join(f", {amount:+.6g} {cause}" for cause, amount in changes.items() if amount)
    return f"{name}: {mass[0]:.8g} to {mass[-1]:.8g}{accounted}; relative drift {drift:.1e}"
