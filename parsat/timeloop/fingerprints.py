"""Tell a model's NumPy functions apart by their values, since their source does not show all that they depend on."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from parsat.model.entries import is_function

if TYPE_CHECKING:
    from parsat.mesh.grid import Grid
    from parsat.model.model import Model

_MOST_POINTS = 2**18  # So that one rank can do it at once. Larger grids are thinned.
_ROUND_OFF = 1e-10  # Another machine or NumPy may round in another way.

Fingerprints = Mapping[str, Sequence[float]]


def fingerprints(model: "Model", grid: "Grid") -> Fingerprints:
    """Return a few sums over the whole grid for each function, by its name. Not collective."""
    stride = math.ceil((math.prod(grid.shape) / _MOST_POINTS) ** (1 / len(grid.axes)))
    centres = [axis.centres[::stride] for axis in grid.axes]
    offsets = [np.arange(1 - axis.cells, axis.cells, stride) * axis.spacing for axis in grid.axes]
    entries = {
        f"potential.{name}": (entry, centres) for name, entry in zip(model.species, model.potential, strict=True)
    }
    entries |= {what: (kernel, offsets) for what, kernel in model.kernels.items()}
    return {name: _sums(entry, points) for name, (entry, points) in entries.items() if is_function(entry)}


def changed(stored: Fingerprints, present: Fingerprints) -> list[str]:
    """Return the names of the functions whose values differ."""
    return [
        name
        for name, sums in present.items()
        if sums and stored.get(name) and not np.allclose(sums, stored[name], rtol=0, atol=_ROUND_OFF * sums[0])
    ]


def _sums(function: Callable[..., Any], axes: list[np.ndarray]) -> list[float]:
    """Return the sum of the sizes, and two with weights of no pattern, which no symmetry can cancel."""
    points = np.meshgrid(*axes, indexing="ij")
    try:
        with np.errstate(all="ignore"):
            values = np.broadcast_to(np.asarray(function(*points), dtype=float), points[0].shape).ravel()
    except Exception:  # A kernel need not be defined at offsets that a periodic grid never has.
        return []
    values = np.nan_to_num(values, posinf=0, neginf=0)
    phases = np.arange(values.size, dtype=float) ** 2
    return [float(np.abs(values).sum()), float(values @ np.cos(phases)), float(values @ np.sin(phases))]
