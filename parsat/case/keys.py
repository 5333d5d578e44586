"""The tables and keys of a case file, and overrides of them."""

import os
import re
from collections.abc import Mapping
from typing import Any

from parsat.case import slips
from parsat.case.text import parse_toml
from parsat.errors import InputError
from parsat.formula.names import shown, spelling, suggestion
from parsat.model.entries import is_file
from parsat.timeloop.flags import values_in
from parsat.timeloop.settings import overridden

# Files that are older than these keys may have parameters and species of the same names, and those come first.
_YIELDING = ("drift", "diffusion", "fields", "data")
KEYS = {
    "model": (
        *("species", "entropy", "potential", "interaction", "saturation", "mobility", "source"),
        *("gradient", "concave_entropy", "parameters", *_YIELDING),
    ),
    "grid": ("x", "y", "z", "r", "dimension", "cells", "periodic", "mask"),
    "initial": (),  # Its keys are the species.
    "measures": (),  # Its keys are the user's names.
    "simulation": ("scheme", "order", "sampling", "walls", "time", "time_order"),
    "run": (
        *("until", "dt", "output", "every", "tolerance", "resume", "overwrite", "wall_time", "checkpoint_every"),
        *("steady", "threshold", "max_steps", "quiet"),
    ),
}
_HOMES = {key: table for table, keys in KEYS.items() for key in keys}


def check_keys(tables: dict[str, Any]) -> None:
    """Refuse any table or key that has no meaning, since to pass over it would run another case."""
    for table, entries in tables.items():
        if table not in KEYS:
            raise InputError(f"{shown(table)} is not a table of a case file. {_home(table) or suggestion(table, KEYS)}")
        if table == "initial":
            continue
        if not isinstance(entries, dict):
            raise InputError(
                f"{table} must be a table, not {shown(entries)}. Write [{table}] on a line above its keys."
            )
        for key in () if table == "measures" else entries:
            if key not in KEYS[table]:
                other = "" if table == "model" else slips.other_name(key)
                hint = _home(key) or other or suggestion(key, KEYS[table])
                if table == "model" and isinstance(entries[key], int | float):
                    hint += " A name for a number goes under [model.parameters]."
                raise InputError(f"[{table}] has the unknown key {shown(key)}. {hint}")
    parameters = tables.get("model", {}).get("parameters")
    for key in parameters if isinstance(parameters, dict) else ():
        # A key of the model that is written below [model.parameters] lands in it, and the term would go missing.
        if key in KEYS["model"] and not (key in _YIELDING and _is_used(key, tables)):
            raise InputError(f"{key} stands under [model.parameters]. Move it up under [model], or rename it.")


def _is_used(name: str, value: Any) -> bool:
    if isinstance(value, dict | list):
        return any(_is_used(name, part) for part in (value.values() if isinstance(value, dict) else value))
    return isinstance(value, str) and name in re.findall(r"\w+", value)


def _home(key: str) -> str:
    if key == "parameters":
        return "Write [model.parameters]."
    return f"It belongs under [{_HOMES[key]}]." if key in _HOMES else ""


def override(tables: dict[str, Any], setting: str) -> None:
    """Apply NAME=VALUE, as it is typed on a command line."""
    name, equals, text = (part.strip() for part in setting.partition("="))
    if not (name and equals and text):
        raise InputError("it needs the form NAME=VALUE, such as eps=0.05 or grid.cells=128.")
    path = place_of(tables, name)
    if text.lower() == "none":
        _put(tables, path, None)
    elif (path in (["run", "output"], ["initial", "from"]) or is_file(text)) and text[0] not in "\"'":
        _put(tables, path, text)  # A folder may well be called 0.10 or 2026-01-31.
    elif len(values_in(text)) > 1 and path != ["grid", "periodic"]:
        raise InputError(
            f"it gives several values. To run each, use `parsat sweep` with --vary {shown(setting)}. "
            "Decimals take a point, as in 0.5, and a list takes square brackets."
        )
    else:
        _put(tables, path, _value(text))


def make_way(tables: dict[str, Any], changes: Mapping[str, Any]) -> None:
    """Remove the settings of the run that `changes` make void, as a tolerance does a fixed step."""
    places = [(place_of(tables, name), value) for name, value in changes.items()]
    given = {path[1]: value for path, value in places if path[0] == "run" and len(path) == 2}
    tables["run"] = overridden(tables.get("run", {}), given)


def change(tables: dict[str, Any], changes: Mapping[str, Any]) -> None:
    """Put in Python's values by name. None removes an entry."""
    for name, value in changes.items():
        _put(tables, place_of(tables, name), _as_in_toml(value))


def _as_in_toml(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    return list(value) if isinstance(value, tuple | range) else value


def _put(tables: dict[str, Any], path: list[str], value: Any) -> None:
    for parent in path[:-1]:
        tables = tables.setdefault(_as_written(tables, parent), {})
        if not isinstance(tables, dict):
            raise InputError(f"{parent} is one value in the file, not a table. Set the whole of it.")
    key = _as_written(tables, path[-1])
    if value is None:
        tables.pop(key, None)
    else:
        tables[key] = value


def _as_written(table: dict[str, Any], name: str) -> str:
    return next((key for key in table if spelling(key) == name), name)


def place_of(tables: dict[str, Any], name: str) -> list[str]:
    """Return the keys that lead to a parameter, a key, a species or a dotted path."""
    parts = [spelling(part) for part in name.split(".")]
    model = tables.get("model", {})
    parameters, species = model.get("parameters"), model.get("species", ["rho"])
    parameters = [spelling(name) for name in parameters] if isinstance(parameters, dict) else []
    species = [spelling(str(name)) for name in (species if isinstance(species, list) else [species])]
    species += map(spelling, model["fields"]) if isinstance(model.get("fields"), dict) else ()  # They have a start too.
    data = model["data"] if isinstance(model.get("data"), dict) else {}
    places = [
        *([table] for table in KEYS if table not in {*parameters, *species} & {"measures"}),
        *(
            [table, key]
            for key, table in _HOMES.items()
            if key not in {*parameters, *species} & {*_YIELDING, "time_order"}
        ),
        *(["model", "parameters", name] for name in parameters),
        *(["model", "data", spelling(name)] for name in data),
        *(["initial", name] for name in {*species, "from", "frame"}),
    ]
    if parts[0] in KEYS and len(parts) > 1:
        found = [parts]
    else:
        found = [place + parts[1:] for place in places if place[-1] == parts[0]]
    if len(found) > 1:
        raise InputError(f"{parts[0]} is ambiguous. Write {' or '.join('.'.join(path) for path in found)}.")
    if not found:
        names = [*parameters, *species, *data, *_HOMES]
        is_miscased = parts[0].lower() in map(str.lower, names)
        hint = (not is_miscased and slips.other_name(parts[0])) or suggestion(parts[0], names)
        raise InputError(f"{shown(parts[0])} is no parameter, species or key. {hint}")
    if found[0][:2] == ["model", "parameters"] and len(found[0]) > 2 and found[0][2] not in parameters:
        raise InputError(f"{shown(found[0][2])} is no parameter of the file. {suggestion(found[0][2], parameters)}")
    return found[0]


def _value(text: str) -> Any:
    """Read a TOML value. Anything else is text, because the shell has taken the quotes off a formula."""
    try:
        parsed = parse_toml(f"value = {text}")
    except InputError:
        if text[0] in "[{":
            raise InputError('it is not a TOML list or table. Write [64, 32] or \'["rho", "eta"]\'.') from None
        return text
    return parsed["value"] if len(parsed) == 1 and (text.isascii() or text[0] in "[{\"'“‘") else text
