"""The time loop: step, measure, store, stop."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from parsat.timeloop.loop import run, steady_state

__all__ = ["run", "steady_state"]


def __getattr__(name: str) -> Any:
    """Import the loop on first use, so that settings can be checked without starting MPI."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("parsat.timeloop.loop"), name)
