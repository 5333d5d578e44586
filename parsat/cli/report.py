"""The layout that `parsat check` and `parsat info` share."""

import json
from collections.abc import Mapping, Sequence
from typing import Any


def print_sections(sections: Mapping[str, Sequence[str]]) -> None:
    """Print each section's lines beside its heading, and leave out those that have none."""
    for heading, lines in sections.items():
        for number, line in enumerate(lines):
            print(f"{'' if number else heading:12}{line}", flush=True)


def entries(stored: Mapping[str, Any]) -> list[str]:
    """Return a line for each entry that is set."""
    return [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in stored.items() if value]


def grid_line(
    cells: Sequence[int], bounds: Mapping[str, tuple[float, float]], grid: Mapping[str, Any], masked: bool
) -> str:
    """Return a grid in words. `cells` has x first, and `grid` is its description."""
    periodic = grid["periodic"]
    box = " x ".join(f"[{low:g}, {high:g}]" for low, high in bounds.values())
    features = [f"periodic in {' and '.join(periodic)}"] * bool(periodic) + ["with a mask"] * masked
    if "r" in bounds:
        features.insert(0, f"radial in {grid['dimension']}D")
    return ", ".join([f"{' x '.join(map(str, cells))} cells on {box}", *features])
