"""The names of the files in a run's folder, and the version of their format. See docs/file-format.md."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

FORMAT_VERSION = 2  # The highest that is read.

SETUP = "setup.h5"
STEPS = "steps.f64"
FRAMES = "frames"
CHECKPOINT = "checkpoint.h5"
SERIES = "series.h5"
XDMF = "series.xdmf"
BRANCH = "branch.csv"  # In the folder of a branch of steady states.
CLAIM = ".parsat-claim"
PARTIAL = ".parsat-partial-"  # How the name of a file starts until it is whole.

_FRAME = re.compile(r"([0-9]{6}|[1-9][0-9]{6,})\.h5")
_GROUP = re.compile(r"index-[0-9]{6,}-[0-9]{6,}\.h5")


def version_for(radial: bool) -> int:
    """Return the lowest version that can hold a run, so that older releases open all that they can."""
    return 2 if radial else 1


def frame_name(number: int) -> str:
    """Return a frame's path within the folder."""
    return f"{FRAMES}/{number:06d}.h5"


def group_name(first: int, last: int) -> str:
    """Return the path of the part of the index that covers these frames."""
    return f"{FRAMES}/index-{first:06d}-{last:06d}.h5"


def field_names(model: Mapping[str, Any]) -> tuple[str, ...]:
    """Return the fields of a model's description in the order of its variables: the convolved ones last."""
    fields = model.get("fields") or {}
    return tuple(sorted(fields, key=lambda name: "kernel" in fields[name]))


def dataset_name(species: str) -> str:
    """Return a species' name within a frame. It is ASCII, because anything else crashes VTK's XDMF reader."""
    return species if species.isascii() else f"utf8-{species.encode().hex()}"


def data_name(name: str) -> str:
    """Return the name of some of the model's data within the set-up."""
    return f"data-{dataset_name(name)}"


def frame_numbers(folder: Path) -> list[int]:
    """Return the numbers of the frames in a folder, in order."""
    try:
        names = os.listdir(folder / FRAMES)  # noqa: PTH208 (ten times faster than making a Path of each)
    except (FileNotFoundError, NotADirectoryError):
        return []
    return sorted(int(match[1]) for match in map(_FRAME.fullmatch, names) if match)


def own_files(folder: Path) -> list[str]:
    """Return the files of a run that are present, in such an order that removing any first few leaves a valid run."""
    frames = map(frame_name, reversed(frame_numbers(folder)))
    groups = [f"{FRAMES}/{path.name}" for path in (folder / FRAMES).glob("index-*.h5") if _GROUP.fullmatch(path.name)]
    names = (SERIES, XDMF, *groups, CHECKPOINT, *frames, STEPS, SETUP)
    return [name for name in names if os.path.lexists(folder / name)]
