"""What the time loop needs of a simulation."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from parsat.mesh.grid import Grid
    from parsat.model.model import Model
    from parsat.stepping.evolution import Evolution


class Subject(ABC):
    """A state on a grid, which can be moved on and described."""

    model: "Model"
    grid: "Grid"
    evolution: "Evolution"  # Internal.
    measures: Mapping[str, str] = MappingProxyType({})

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Return what a run's folder records, under the keys "model", "grid" and "simulation"."""
