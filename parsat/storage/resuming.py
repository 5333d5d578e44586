"""Decide what a job may do with the folder that it was given, and clear the way for it. Runs on one rank."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from parsat.errors import InputError
from parsat.storage import layout
from parsat.storage.files import discard
from parsat.storage.reader import Run

_STARTING_POINT = ("initial", "time")  # A resumed run makes no use of them.
_MOST_LISTED = 6
_DERIVED = re.compile(r"(state(-t.*)?|evolution|diagnostics|measures|movie)\.(png|pdf|svg|gif|mp4)|export")


def resumable(folder: Path, description: dict[str, Any], resume: bool, overwrite: bool) -> Run | None:
    """Return the run to continue, or None for a fresh start. Changes nothing, and refuses what would lose results."""
    present = layout.own_files(folder)
    if overwrite or not present:
        return None
    if not resume:
        raise InputError(
            f'"{folder}" already holds a run. Continue it with resume=True (--resume), replace it with '
            "overwrite=True (--overwrite), or choose another output folder."
        )
    run = Run(folder)
    if not len(run):
        if set(present) <= {layout.SETUP, layout.STEPS}:  # It was killed before its first frame.
            return None
        raise InputError(
            f'The run in "{folder}" has no whole frame to resume from. '
            "Restore its files, or start again with overwrite=True (--overwrite)."
        )
    stored = {"model": run.model, "grid": run.grid, "simulation": run.simulation}
    found = list(differences(stored, json.loads(json.dumps(description))))
    if found:
        listed = "; ".join(found[:_MOST_LISTED]) + ("; and more" if len(found) > _MOST_LISTED else "")
        raise InputError(
            f'The run in "{folder}" cannot be resumed with other settings: {listed}. '
            "Undo the change, or start a new run in another folder, with a stored frame as its initial data."
        )
    return run


def differences(stored: Any, given: Any, place: tuple[str, ...] = ()) -> Iterator[str]:
    """Yield a phrase for each setting that has changed. Spaces in a formula do not count."""
    if isinstance(stored, dict) and isinstance(given, dict):
        for key in {**stored, **given}:
            if not (place == ("simulation",) and key in _STARTING_POINT):
                yield from differences(stored.get(key), given.get(key), (*place, key))
    elif _plain(stored) != _plain(given):
        yield f"{'.'.join(place)} was {_shown(stored)} and is now {_shown(given)}"


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return "".join(value.split()) if isinstance(value, str) else value


def _shown(value: Any) -> str:
    return "not set" if value is None else json.dumps(value, ensure_ascii=False)


def identity(folder: Path) -> tuple[int, int] | None:
    """Return what tells the folder's run from any other, under whatever path. Its set-up is written only once."""
    try:
        status = (folder / layout.SETUP).stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns


def pictures(folder: Path) -> list[str]:
    """Return the files that `plot`, `movie` and `export` have left under their default names."""
    return sorted(path.name for path in folder.iterdir() if _DERIVED.fullmatch(path.name))


def clear(folder: Path, run: Run | None) -> list[str]:
    """Remove all that comes after the latest whole state of `run`. Return the frames that were set aside as damaged."""
    for place in (folder, folder / layout.FRAMES):
        for partial in place.glob(f"{layout.PARTIAL}*"):
            discard(partial)
    if run is None:
        for name in layout.own_files(folder):
            (folder / name).unlink()
        return []
    damaged = [layout.frame_name(number) for number in layout.frame_numbers(folder) if number > run._numbers[-1]]
    if run.checkpoint is None:
        (folder / layout.CHECKPOINT).unlink(missing_ok=True)
    for name in reversed(damaged):
        (folder / name).replace(folder / f"{name}.damaged")
    return damaged
