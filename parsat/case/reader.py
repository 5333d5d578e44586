"""Turns the tables of a case file into the arguments of Model, Grid, Simulation and run."""

import datetime
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

import parsat
from parsat.case import slips
from parsat.case.keys import change, check_keys, make_way, override, place_of
from parsat.case.text import read_toml
from parsat.errors import InputError
from parsat.formula.names import shown, spelling
from parsat.formula.reading import parse_number
from parsat.measures.formula import Measures
from parsat.model.entries import Cells, Entry, by_species, from_frame, is_file
from parsat.model.model import Model
from parsat.storage.paths import expanded
from parsat.timeloop.settings import Settings, overridden

_NEEDED = {"grid.x": "x = [-1, 1]", "grid.cells": "cells = 128", "run.until": "until = 10, or steady = true"}
_DURATIONS = ("wall_time", "checkpoint_every")


def read_case(path: str | os.PathLike[str], overrides: Sequence[str] = (), **changes: Any) -> "Case":
    """Read a case file. Not collective.

    `changes` replace parameters, keys and initial data by name, as in `eps=0.05, cells=64`, and None removes one.
    `overrides` do the same in the words of `--set`, as in `["grid.cells=64"]`.
    """
    if isinstance(overrides, str | Mapping):
        raise InputError(f"Give each change by name, as in read_case(path, eps=0.05), not as {shown(overrides)}.")
    file = expanded(path)
    with _blaming(path):
        tables = read_toml(file)
        check_keys(tables)
        make_way(tables, changes)
    for setting in overrides:
        with _blaming(f"--set {shown(setting)}"):
            override(tables, setting)
            check_keys(tables)
    with _blaming(path):
        change(tables, changes)
        check_keys(tables)
        return Case(file, tables)


@contextmanager
def _blaming(place: object) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


class Case:
    """A case that has been read and checked. `run_settings` go to `steady_state` if `steady`, else to `run`."""

    def __init__(self, path: Path, tables: dict[str, Any]) -> None:
        self.path, self._tables = path, tables
        terms = dict(tables.get("model", {}))
        for key in terms.keys() & {"potential", "interaction", "fields", "data"}:
            terms[key] = self._locate(terms[key])
        self.model = Model(**terms)
        self._grid, self.simulation_settings, self.run_settings = (
            {key: self._setting(key, value, f"{table}.{key}") for key, value in tables.get(table, {}).items()}
            for table in ("grid", "simulation", "run")
        )
        self.steady: bool = self.run_settings.pop("steady", False)
        for name, example in _NEEDED.items():
            table, key = name.split(".")
            is_spared = (key == "until" and self.steady) or (key == "x" and "r" in self._grid)
            if key not in tables.get(table, {}) and not is_spared:
                raise InputError(f"[{table}] needs {key}, such as {example}.")
        for key in ("threshold", "max_steps"):
            if key in self.run_settings and not self.steady:
                raise InputError(f"run.{key} belongs to a search for a steady state. Add steady = true, or remove it.")
        self.measures: dict[str, str] = {}
        if tables.get("measures"):
            self.measures = Measures(self.model.describe(), self._grid, tables["measures"]).named
            self.simulation_settings["measures"] = self.measures
        self._origin: Path | None = None  # The run that the initial data come from.
        self.initial = self._initial(tables.get("initial", {}))

    def __repr__(self) -> str:
        return f'<Case "{self.path}": {self.model!r}>'

    @cached_property
    def grid(self) -> "parsat.Grid":
        """The grid, on all ranks."""
        return self._grid_on(None)

    def simulation(self, *, comm: Any = None) -> "parsat.Simulation":
        """Return a new simulation at the initial data, on the ranks of `comm` or on all. Collective."""
        grid = self.grid if comm is None else self._grid_on(comm)
        with _blaming(self.path):
            return parsat.Simulation(self.model, grid, self.initial, **self.simulation_settings)

    def run(self, *, comm: Any = None, **arguments: Any) -> "parsat.Simulation":
        """Do as `parsat run` does, and return the simulation. `arguments` of `run` win over the file's. Collective."""
        from parsat.timeloop.runnable import check_names  # Only now, since it starts MPI.

        steady = self.plan(**arguments).steady
        check_names({name: value for name, value in arguments.items() if name != "steady"}, steady)
        simulation = self.simulation(comm=comm)
        self.solve(simulation, **arguments)
        return simulation

    def solve(self, simulation: "parsat.Simulation", **arguments: Any) -> None:
        """Move a simulation of this case on, as `run` does. Collective."""
        arguments = self._arguments(arguments)
        (simulation.steady_state if arguments.pop("steady") else simulation.run)(**arguments)

    def plan(self, **arguments: Any) -> Settings:
        """Return the checked settings of `run(**arguments)`, with nothing allocated."""
        with _blaming(self.path):
            plan = Settings(self.simulation_settings.get("time", 0), **self._arguments(arguments))
            if plan.overwrite and plan.output and plan.output.resolve() == self._origin:
                raise InputError(f'overwrite would remove "{plan.output}", the initial data. Choose another output.')
        return plan

    def size(self, ranks: int | None) -> str:
        """Return the decomposition, memory and disk for `ranks` ranks, or for this job's."""
        from parsat.timeloop.footprint import summary

        grid, plan = self.grid, self.plan()
        with _blaming(self.path):
            return summary(self.model, grid, plan, ranks, self.simulation_settings)

    def place_of(self, name: str) -> str:
        """Return the dotted path of a name that `--set` takes."""
        return ".".join(place_of(self._tables, name))

    def _arguments(self, given: dict[str, Any]) -> dict[str, Any]:
        # Without a folder the result would be lost. A case file with no suffix has itself taken the plain name.
        folder = self.path.stem if self.path.suffix else f"{self.path.name}-run"
        arguments = overridden({"output": folder, "steady": self.steady, **self.run_settings}, given)
        of_a_search = () if arguments["steady"] else {"threshold", "max_steps"} - set(given)
        return {name: value for name, value in arguments.items() if name not in of_a_search}

    def _grid_on(self, comm: Any) -> "parsat.Grid":
        with _blaming(self.path):
            return parsat.Grid(**self._grid, comm=comm)

    def _initial(self, given: Any) -> dict[str, Any]:
        species = self.model.species
        if given == {}:
            raise InputError(f'[initial] needs the data, such as {species[0]} = "exp(-r^2)", or from = "a run".')
        stored = {}
        if isinstance(given, dict):
            given = dict(given)
            origin, index = (None if key in species else given.pop(key, None) for key in ("from", "frame"))
            if origin is not None or index is not None:
                stored = self._stored(origin, index, set(self.model.initial_data(0)) - set(map(spelling, given)))
        given = self._locate(given)
        entries = self.model.initial_data(given)
        # Formulas go on as they were written, for messages and for the run's record.
        names = tuple(entries) if isinstance(given, dict) else species
        shares = zip(names, entries.values(), by_species(given, names, "initial"), strict=False)
        return {name: entry if isinstance(entry, Cells) else text for name, entry, (text, _) in shares} | stored

    def _stored(self, origin: Any, index: Any, names: set[str]) -> dict[str, Entry]:
        """Return the species in `names` from a file, or from a frame of a run."""
        from_file = is_file(origin) and not self._beside(origin).is_dir()
        if origin is None or (index is not None and from_file):
            raise InputError('initial.frame picks a frame of a stored run. Name its folder with from = "...".')
        path, species = self._beside(_text(origin, "initial.from", '"results"')), self.model.species
        if from_file:
            entries = self.model.per_species(path, "initial.from", arrays=True)
            return {name: entry for name, entry in zip(species, entries, strict=True) if name in names}
        with _blaming("initial.from"):
            run = parsat.load(path)
        self._origin = run.folder.resolve()
        number = -1 if index is None else self._whole(index, "initial.frame")
        if not -len(run) <= number < len(run):
            raise InputError(
                f"initial.frame = {number}, but {path} has {len(run)} frames. The first is 0, the last -1."
            )
        return {name: from_frame(run.frame(number), name, "initial.from") for name in sorted(names)}

    def _locate(self, value: Any) -> Any:
        """Make the paths of arrays relative to the case file, so that the two can be moved together."""
        if isinstance(value, dict):
            return {name: self._locate(share) for name, share in value.items()}
        if isinstance(value, list):
            return [self._locate(share) for share in value]
        return self._beside(value) if is_file(value) else value

    def _beside(self, name: str) -> Path:
        return self.path.parent / expanded(_path(name))

    def _setting(self, key: str, value: Any, what: str) -> Any:
        if key in ("x", "y", "z", "r"):
            if not isinstance(value, list) or len(value) != 2:
                raise InputError(f"{what} = {shown(value)} must be [low, high]. Decimals take a point: [-1.5, 1.5].")
            return tuple(self._number(end, what) for end in value)
        if key == "cells" and isinstance(value, list):
            return tuple(self._whole(count, what) for count in value)
        if key in ("cells", "dimension", "order", "time_order", "max_steps"):
            return self._whole(value, what)
        if key == "every" and (isinstance(value, list) or np.ndim(value) == 1):
            return [self._number(time, what) for time in value]
        if key == "dt":
            return self._step(value, what)
        if key in _DURATIONS and isinstance(value, datetime.time | str) and ":" in str(value):
            return str(value)
        if key in ("time", "until", "every", "tolerance", "threshold", *_DURATIONS):
            return self._number(value, what)
        if key in ("resume", "overwrite", "steady", "quiet"):
            if str(value).lower() not in ("true", "false"):
                raise InputError(f"{what} = {shown(value)} must be true or false.")
            return str(value).lower() == "true"
        if key == "mask":
            return self._beside(value) if is_file(value) else _text(value, what, '"r < 1"')
        if key == "periodic":
            if cure := slips.periodic(value, "".join(axis for axis in "xyz" if axis in self._tables["grid"])):
                raise InputError(f"{what} = {shown(value)} names no axis. {cure}")
            return _text("".join(map(str, value)) if isinstance(value, list) else value, what, '"xy"')
        if key == "output":
            return _path(_text(value, what, '"results"'))
        if key == "walls":
            return value
        return spelling(_text(value, what, '"implicit"' if key == "scheme" else '"centre"')).lower()

    def _number(self, value: Any, what: str) -> float:
        return parse_number(value, what, self.model.parameters)

    def _step(self, value: Any, what: str) -> float | None:
        if isinstance(value, str) and spelling(value).lower() == "auto":
            return None
        try:
            return self._number(value, what)
        except InputError as error:
            raise InputError(f'{error} For error-controlled steps, write dt = "auto".') from None

    def _whole(self, value: Any, what: str) -> int:
        number = self._number(value, what)
        if abs(number - round(number)) > 1e-9:
            raise InputError(f"{what} = {shown(value)} must be a whole number, such as {max(1, round(number))}.")
        return round(number)


def _text(value: Any, what: str, example: str) -> str:
    if not isinstance(value, str):
        raise InputError(f"{what} = {shown(value)} must be text in quotes, such as {example}.")
    return value


def _path(name: str) -> str:
    # In TOML, "runs\new" holds a line break.
    if any(character < " " for character in name):
        raise InputError(f"the path {shown(name)} holds a control character. Write paths with / in place of \\.")
    return name
