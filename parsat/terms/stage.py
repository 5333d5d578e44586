"""The equation that one implicit solve meets, and the values of the scheme for one trial state."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from parsat.mesh.patch import Faces

Array = np.ndarray
Kept = dict[str, Array]  # Images of a state that are dear to compute, such as its convolution.
SENSED = "fields"  # The image that holds the convolved fields. It alone need not be linear.
WALLS, SOURCES, GROSS = range(3)  # The rows of `Evaluation.flows`.


class Lagged(NamedTuple):
    """The old state, for the terms that the paper's step takes partly from it."""

    u: Array
    kept: Kept
    cells: Callable[[], Array]  # Returns u ghosted, which few models need. Collective.
    faces: bool  # Whether the density and psi at the faces are its own too.


@dataclass(frozen=True, eq=False)
class Stage:
    """The equation u - base - length * rate(u) = 0 at one time. `System.stage` makes one.

    The row of an instant field is -relaxation * rate(u) = 0 instead.
    """

    time: float
    length: float
    base: Array
    scale: Array  # Each column's typical size.
    floor: Array  # Where formulas that are singular in vacuum are evaluated instead.
    lagged: Lagged | None  # Without it, everything is taken at the new time.
    faces: tuple[Faces, ...]  # Those that are open. A splitting opens one axis, or one line, at a time.
    line: Array | None  # Which cells may change, if not all.
    fixed: dict[Any, Any] = field(default_factory=dict)  # What each term has worked out for the whole stage.
    calm: float = 0.0  # A face that is slower than this has no upwind side in the derivative.
    relaxation: Array | float = 0.0  # By column: a time for each instant field, and 0 for the others.

    @cached_property
    def inertia(self) -> Array:
        """By column, what multiplies u - base."""
        return 1.0 * (self.relaxation == 0 * self.scale)

    @cached_property
    def weights(self) -> Array:
        """What makes each row count alike. None is below 1, since PETSc takes a small pivot for 0 in any units."""
        return max(self.scale.tolist()) / self.scale

    @cached_property
    def lengths(self) -> Array:
        """By column, what multiplies the rate."""
        return self.length * self.inertia + self.relaxation

    def opens(self, axis: int) -> bool:
        return any(faces.axis == axis for faces in self.faces)


@dataclass(eq=False)
class Evaluation:
    """What `System.evaluate` returns. `u` and `kept` are on this rank's own cells, and the rest is ghosted."""

    stage: Stage
    u: Array
    kept: Kept
    cells: Array  # The variables: u again, and then the convolved fields.
    xi: Array
    rate: Array
    flows: Array  # This rank's sums of the rates through walls and from sources, and of the sizes of both.
    fluxes: list[Any] = field(default_factory=list)  # One for each of the stage's faces.
    notes: dict[Any, Any] = field(default_factory=dict)  # What a term needs again for its derivative.
