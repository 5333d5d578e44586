"""A case file together with the command line's changes to it."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from parsat.case import read_case
from parsat.errors import InputError
from parsat.timeloop.settings import Settings


class Job:
    """A case whose settings have been checked, with nothing allocated. `arguments` go to `run` or `steady_state`."""

    def __init__(self, path: Path, overrides: Sequence[str], flags: Mapping[str, Any]) -> None:
        self.case = read_case(path, overrides)
        # Without a folder the result would be lost. A case file with no suffix has itself taken the plain name.
        folder = path.stem if path.suffix else f"{path.name}-run"
        given = {key: value for key, value in self.case.run_settings.items() if value is not None}
        self.arguments: dict[str, Any] = {"output": folder, **given, **flags}
        try:
            self.settings = Settings(
                self.case.simulation_settings.get("time", 0), steady=self.case.steady, **self.arguments
            )
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def size(self, ranks: int | None) -> str:
        """Return the decomposition, memory and disk for `ranks` ranks, or for this job's. Collective."""
        grid, order = self.case.grid(), self.case.simulation_settings.get("order", 1)
        return import_module("parsat.footprint").summary(self.case.model(), grid, self.settings.frames, ranks, order)
