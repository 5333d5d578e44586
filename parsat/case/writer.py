"""Writes a case as a file in another folder, from which its paths still lead to their files."""

import datetime
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from parsat.case.reader import Case
from parsat.errors import InputError
from parsat.formula.names import shown
from parsat.model.entries import is_file
from parsat.storage.paths import expanded

_OF_ONE_RUN = ("output", "resume", "overwrite")  # A copy must not write over the original's results.


def moved(case: Case, folder: Path) -> dict[str, Any]:
    """Return a copy of a case's tables for a file in `folder`."""

    def rebased(name: str) -> str:
        path = expanded(name)
        if path.is_absolute():
            return name
        full = case.path.parent / path
        return os.path.relpath(full.parent.resolve() / full.name, folder.resolve())

    def copied(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {name: copied(share) for name, share in value.items()}
        if isinstance(value, list | tuple):
            return list(map(copied, value))
        return rebased(value.strip()) if isinstance(value, str) and is_file(value) else value

    tables = copied(case._tables)
    origin = tables["initial"].get("from") if isinstance(tables["initial"], dict) else None
    if origin and "from" not in case.model.species and not is_file(origin):
        tables["initial"]["from"] = rebased(origin)
    tables["run"] = {key: value for key, value in tables.get("run", {}).items() if key not in _OF_ONE_RUN}
    return tables


def toml(tables: Mapping[str, Any]) -> str:
    """Return tables as text. Those within a table get a heading of their own, and deeper ones go on one line."""
    blocks = [_pairs({key: value for key, value in tables.items() if not isinstance(value, Mapping)})]
    for name, table in tables.items():
        if isinstance(table, Mapping) and table:
            inner = {key: value for key, value in table.items() if isinstance(value, Mapping)}
            blocks.append([f"[{_key(name)}]", *_pairs({key: table[key] for key in table if key not in inner})])
            blocks += [[f"[{_key(name)}.{_key(key)}]", *_pairs(value)] for key, value in inner.items()]
    return "\n\n".join("\n".join(block) for block in blocks if block) + "\n"


def _pairs(table: Mapping[str, Any]) -> list[str]:
    return [f"{_key(key)} = {_value(value)}" for key, value in table.items()]


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: Any) -> str:
    if isinstance(value, str):  # JSON's escapes are TOML's too, but it leaves the character Delete bare.
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return repr(value.item() if isinstance(value, np.generic) else value)
    if isinstance(value, datetime.time | datetime.date):
        return value.isoformat()
    if isinstance(value, Mapping):
        return "{ " + ", ".join(_pairs(value)) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    raise InputError(f"{shown(value)} cannot be written into a case file.")
