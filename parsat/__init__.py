"""A parallel solver for systems of continuity equations with saturation."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from parsat.errors import InputError, ParsatError, SolverError, Stopped
from parsat.runtime.libraries import import_quickly as _import

if TYPE_CHECKING:
    from parsat.accuracy.convergence import Convergence
    from parsat.accuracy.manufactured import manufacture
    from parsat.analysis.dispersion import dispersion
    from parsat.case import read_case
    from parsat.fitting.calibration import fit
    from parsat.mesh.grid import Grid
    from parsat.model.model import Model
    from parsat.simulation import Simulation
    from parsat.storage.reader import load

__version__ = "0.3.0"
__all__ = [
    "Convergence",
    "Grid",
    "InputError",
    "Model",
    "ParsatError",
    "Simulation",
    "SolverError",
    "Stopped",
    "dispersion",
    "fit",
    "load",
    "manufacture",
    "read_case",
]

# Imported on first use, so that reading results needs neither PETSc nor MPI.
_HOMES = {
    "Convergence": "parsat.accuracy.convergence",
    "Grid": "parsat.mesh.grid",
    "Model": "parsat.model.model",
    "Simulation": "parsat.simulation",
    "dispersion": "parsat.analysis.dispersion",
    "fit": "parsat.fitting.calibration",
    "load": "parsat.storage.reader",
    "manufacture": "parsat.accuracy.manufactured",
    "read_case": "parsat.case",
}


def __getattr__(name: str) -> Any:
    if name in ("driver", "plot"):
        return import_module(f"parsat.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'parsat' has no attribute {name!r}")
    return getattr(_import(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
