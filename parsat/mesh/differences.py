"""Differences across faces, and the divergence of a flux. See `Faces` for the layout.

Rows are sliced outside the loops so that no index can be negative, which lets the compiler vectorise them.
"""

import numpy as np

from parsat.mesh.patch import Faces
from parsat.runtime.compiled import kernel

Array = np.ndarray


def descent(field: Array, faces: Faces) -> Array:
    """Return minus the gradient of a ghosted field at the faces, and 0 at closed ones."""
    out = np.empty(field.shape)
    _differences(field, faces.weight, faces.stride, faces.reciprocal, out)
    return out


def subtract_divergence(flux: Array, faces: Faces, rate: Array) -> None:
    _subtract_divergence(flux, faces.stride, faces.reciprocal, rate)


@kernel
def _differences(field: Array, weight: Array, stride: int, factor: float, out: Array) -> None:
    for p in range(len(field)):
        lower, upper, target = field[p], field[p, stride:], out[p]
        for i in range(len(upper)):
            target[i] = factor * weight[i] * (lower[i] - upper[i]) if weight[i] else 0.0
        for i in range(len(upper), len(target)):
            target[i] = 0.0


@kernel
def _subtract_divergence(flux: Array, stride: int, factor: float, rate: Array) -> None:
    for p in range(len(flux)):
        entering, leaving, target = flux[p], flux[p, stride:], rate[p, stride:]
        for i in range(len(target)):
            target[i] += factor * (entering[i] - leaving[i])
