"""The flags of a run, which `parsat run`, `parsat sweep` and every driver share, and the parser that reads them."""

import argparse
import difflib
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from parsat.errors import InputError
from parsat.runtime import launcher

PETSC = "PETSc's options, such as -log_view or -pc_type hypre, go last and win over parsat's defaults."
STATUSES = "Exit status: 0 finished, 2 bad input, 75 stopped early and resumable, 1 anything else."

_OF_RUN = ("until", "dt", "tolerance", "steady", "every", "output", "resume", "overwrite", "wall_time")
_OF_SIMULATION = "simulation."  # How the others are kept apart from what a driver may have called `scheme`.
_CORES = re.compile(r"--?(n|np|j|jobs|cores|cpus|ranks|threads|workers|ntasks|n?procs?|processes|parallel)=?\d*")


class Parser(argparse.ArgumentParser):
    """Refuses with one InputError, and takes no abbreviations, which a later flag could make ambiguous."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:].rstrip('.')}. See `{self.prog} --help`.")

    def print_help(self, file: Any = None) -> None:
        if launcher.tasks()[1] == 0:
            super().print_help(file)


def flags_of(parser: Parser) -> list[str]:
    return [flag for action in parser._actions for flag in action.option_strings if flag.startswith("--")]


def read(parser: Parser, words: Sequence[str], *, solving: bool) -> argparse.Namespace:
    """Return the options. A `solving` command leaves PETSc's own to PETSc."""
    known = flags_of(parser)
    own, petsc = launcher.split_options(words) if solving else (list(words), [])
    unknown = [word for word in petsc if word.startswith("-")]
    for word in petsc:
        if f"-{word}" in known:  # PETSc would pass over it in silence.
            parser.error(f"{word} needs two dashes: -{word}")
        if word.endswith(".toml") and not _CORES.fullmatch(unknown[0]):
            parser.error(f"{word!r} was read as the value of a PETSc option. Put PETSc's options last")
    _refuse_cores(parser, unknown)
    for word in own:
        if word.startswith("--") and word.partition("=")[2] == "--":  # Older argparse would make the value a list.
            parser.error(f"{word} lacks a value")
    if "--dry-run" in own[:-1] and own[own.index("--dry-run") + 1].endswith(".toml"):
        own.append(own.pop(own.index("--dry-run")))  # Last, or it would take the case file for a number of ranks.
    options, unknown = parser.parse_known_args(own)
    if unknown:
        if solving:
            _refuse_cores(parser, unknown)
        hint = guess(unknown[0].partition("=")[0], known)
        if not hint and "--set" in known:
            hint = "Parameters and the keys of a case file are changed with --set NAME=VALUE. "
            hint = "Did you mean --set? " if "=" in unknown[0] else hint
        raise InputError(f"`{parser.prog}` does not take {unknown[0]!r}. {hint}See `{parser.prog} --help`.")
    return options


def _refuse_cores(parser: Parser, words: Sequence[str]) -> None:
    for word in filter(_CORES.fullmatch, words):
        own = [flag for flag in flags_of(parser) if _CORES.fullmatch(flag)]
        cure = f"Did you mean {own[0]}?" if own else f"To use 4 cores, start it as `mpiexec -n 4 {parser.prog} ...`."
        raise InputError(f"`{parser.prog}` does not take {word!r}. {cure}")


def guess(word: str, known: Sequence[str]) -> str:
    return "".join(f"Did you mean {match}? " for match in difflib.get_close_matches(word, known, 1, 0.75))


def add_run_flags(parser: Parser, *, ranks: int, folder: str, **defaults: float | None) -> None:
    """Add the flags. `folder` and `defaults` go into the help, and `ranks` is what a bare --dry-run means."""

    def add(flag: str, text: str, group: Any = parser, **settings: Any) -> None:
        default = defaults.get(flag[2:])
        group.add_argument(flag, help=text if default is None else f"{text} (default: {default:g})", **settings)

    def of_simulation(name: str) -> dict[str, Any]:
        return {"dest": _OF_SIMULATION + name, "default": argparse.SUPPRESS}

    add("--cells", "cells along each axis", type=count, default=defaults.get("cells"), metavar="N")
    add("--until", "the final time", type=number, metavar="T")
    add("--dt", "the step, such as 1/64, or auto for error control", type=_step)
    add("--tolerance", "the tolerance of error control; implies --dt auto", type=number, metavar="TOL")
    add("--steady", "follow the flow until it stops, or at most to --until", action="store_true")
    add("--scheme", "the scheme, such as implicit or explicit", metavar="NAME", **of_simulation("scheme"))
    orders = "the highest order in time: 1 to 5 under error control, and 1 or 2 with --dt"
    add("--time-order", orders, type=count, metavar="N", **of_simulation("time_order"))
    add("--every", 'the time between frames, or their times, as in "[1, 10, 100]"', type=_times, metavar="T")
    add("--output", f"the folder for the results (default: {folder})", type=path, metavar="DIR")
    existing = parser.add_mutually_exclusive_group()
    add("--resume", "continue what that folder holds, if anything", existing, action="store_true")
    add("--overwrite", "replace what that folder holds", existing, action="store_true")
    add("--wall-time", "stop, resumably, after these seconds or HH:MM:SS", metavar="TIME")
    add(
        "--dry-run",
        "print the decomposition, memory and disk for this many ranks (default: this job's), and stop",
        type=count,
        nargs="?",
        const=ranks,
        metavar="RANKS",
    )


def of_run(options: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments of `run` that flags have given, and `steady`."""
    given = {name: options[name] for name in _OF_RUN if options[name] is not None and options[name] is not False}
    return given | {
        name: options[name] for name in ("resume", "overwrite") if options["resume"] or options["overwrite"]
    }


def of_simulation(options: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments of `Simulation` that flags have given."""
    given = {name: value for name, value in options.items() if name.startswith(_OF_SIMULATION)}
    return {name.removeprefix(_OF_SIMULATION): value for name, value in given.items()}


def of_case(options: dict[str, Any]) -> dict[str, Any]:
    """Return the changes that flags make to a case file."""
    tables = {
        "grid": {"cells": options["cells"]} if options["cells"] else {},
        "simulation": of_simulation(options),
        "run": of_run(options),
    }
    return {f"{table}.{key}": value for table, entries in tables.items() for key, value in entries.items()}


def path(text: str) -> Path:
    if not text:  # An unset variable in a job script, which Path would take for the current folder.
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(text)


def number(text: str) -> float:
    with suppress(ValueError):
        if math.isfinite(float(text)):
            return float(text)
    from parsat.formula.reading import parse_number  # Only now, since SymPy takes a while to load.

    try:
        return parse_number(text, "it")
    except InputError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a finite number, such as 0.5 or 1/64") from None


def count(text: str) -> int:
    if not (text.isdecimal() and len(text) < 10 and int(text) > 0):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 to 999999999")
    return int(text)


def variation(text: str) -> tuple[str, list[str]]:
    name, _, rest = text.partition("=")
    if not (name.strip() and all(values_in(rest))):
        raise argparse.ArgumentTypeError(f"{text!r} needs the form NAME=A,B,C with no spaces, such as D=0.1,0.2")
    return name.strip(), values_in(rest)


def values_in(text: str) -> list[str]:
    """Split a text at the commas that stand outside all brackets and quotes."""
    values, depth = [""], 0
    for piece in re.findall(r""""[^"]*"|'[^']*'|.""", text, re.DOTALL):
        depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
        if piece == "," and not depth:
            values.append("")
        else:
            values[-1] += piece
    return [value.strip() for value in values]


def _step(text: str) -> float | str:
    return text if text == "auto" else number(text)


def _times(text: str) -> float | list[float]:
    if text.startswith("[") and text.endswith("]"):
        return [number(part) for part in text[1:-1].split(",")]
    if "," in text:
        raise argparse.ArgumentTypeError(f'{text!r} is not a finite number, such as 0.5, or a list, such as "[1, 10]"')
    return number(text)
