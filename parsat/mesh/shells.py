"""The cells of a radial grid, which are rings in 2 dimensions and shells in 3."""

from typing import Any

import numpy as np


def sphere(dimension: int, radius: Any) -> Any:
    """Return the length of a circle, or the area of a sphere."""
    return 2 * np.pi * (dimension - 1) * radius ** (dimension - 1)


def shell(dimension: int, middle: Any, width: Any) -> Any:
    """Return the volume between two spheres."""
    return width * (sphere(dimension, middle) + (dimension == 3) * np.pi / 3 * width**2)
