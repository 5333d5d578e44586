"""A case file as the subject of a fit."""

import os
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from typing import Any

from parsat.case import Case, read_case
from parsat.case.text import read_toml
from parsat.errors import InputError
from parsat.fitting.setup import Setup, hushed, nudged
from parsat.fitting.teams import across_groups, group_for
from parsat.formula.reading import parse_number
from parsat.runtime.parallel import MPI, collectively
from parsat.storage.paths import expanded

_NUDGE = 1e-7  # Of a parameter, to see what follows it.


def read(path: str | os.PathLike[str], overrides: Sequence[str], from_first: bool) -> Case:
    """Read a case file, which needs no initial data if the table has them. Not collective."""
    lacks_initial = False
    with suppress(InputError):  # `read_case` will say what is wrong.
        lacks_initial = from_first and not read_toml(expanded(path)).get("initial")
    try:
        return read_case(path, overrides)
    except InputError:
        if not lacks_initial:
            raise
    return read_case(path, overrides, initial=0)


def setup_of(case: Case, comm: Any) -> Setup:
    """Return a case's simulation, as checked on as many of the ranks as its grid is worth. Collective."""
    with collectively(comm):
        shape = case._grid_on(MPI.COMM_SELF).shape
    group = group_for(comm, shape, 1)[0]
    with across_groups(comm), hushed() if comm.rank else nullcontext():
        simulation = case.simulation(comm=group)
        simulation.evolution.destroy()
    return simulation._setup()


def check_varied(case: Case, names: Sequence[str]) -> None:
    """Refuse a parameter that sets a number of the grid or the start, which would not follow it in the fit."""
    for name in names:
        other = nudged(case.model, name, _NUDGE * (abs(case.model.parameters[name]) or 1))[0]
        for table, keys in {"grid": ("x", "y", "z", "r", "cells"), "simulation": ("time",)}.items():
            for key in keys:
                given = case._tables.get(table, {}).get(key, [])
                for text in given if isinstance(given, list) else [given]:
                    if parse_number(text, key, case.model.parameters) != parse_number(text, key, other.parameters):
                        raise InputError(
                            f"{table}.{key} depends on {name}, but it stays as it is during a fit. Write it as a "
                            f"number, or keep {name} fixed."
                        )
