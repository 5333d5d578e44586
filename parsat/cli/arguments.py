"""The subcommands of `parsat` and their flags."""

import argparse
import difflib
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, NoReturn

from parsat import __version__
from parsat.errors import InputError
from parsat.runtime import launcher

SOLVING = ("run", "check")

_START = """A first movie:
  parsat example adhesion
  parsat run adhesion.toml
  parsat movie adhesion

Exit status: 0 finished, 2 bad input, 75 stopped early and resumable, 1 anything else."""


class _Parser(argparse.ArgumentParser):
    """Refuses with one InputError, and takes no abbreviations, which a later flag could make ambiguous."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")

    def print_help(self, file: Any = None) -> None:
        if launcher.tasks()[1] == 0:
            super().print_help(file)

    @property
    def flags(self) -> list[str]:
        return [flag for action in self._actions for flag in action.option_strings if flag.startswith("--")]


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    """Return the subcommand, the module of `parsat.cli` that holds it, and its keyword arguments."""
    parser, commands = _parsers()
    name, *rest = arguments or ["--help"]
    if name not in commands:
        if name.startswith("-"):
            parser.parse_known_args([name])  # Exits after --help and --version.
        guess = _guess("run" if name.endswith(".toml") else name, list(commands))
        parser.error(f"{name!r} is not a command. {guess}The commands are {', '.join(commands)}")
    command = commands[name]
    rest, petsc = launcher.split_options(rest) if name in SOLVING else (rest, [])
    for word in petsc:
        if f"-{word}" in command.flags:  # PETSc would pass over it in silence.
            command.error(f"{word} needs two dashes: -{word}")
        if word.endswith(".toml"):
            command.error(f"{word!r} was read as the value of a PETSc option. Put PETSc's options last")
    for word in rest:
        if word.startswith("--") and word.partition("=")[2] == "--":  # Older argparse would make the value a list.
            command.error(f"{word} lacks a value")
    if "--dry-run" in rest and not any(word.isdecimal() for word in rest[rest.index("--dry-run") + 1 :][:1]):
        rest.append(rest.pop(rest.index("--dry-run")))  # Last, or it would take the case file for a number of ranks.
    options, unknown = command.parse_known_args(rest, argparse.Namespace(command=name))
    if unknown:
        hint = "Did you mean --set? " if "--set" in command.flags and "=" in unknown[0] else ""
        hint = _guess(unknown[0].partition("=")[0], command.flags) or hint
        if not hint and "--set" in command.flags:
            hint = "Parameters and the keys of a case file are changed with --set NAME=VALUE. "
        raise InputError(f"`parsat {name}` does not take {unknown[0]!r}. {hint}See `parsat {name} --help`.")
    return options


def _guess(word: str, known: Sequence[str]) -> str:
    return "".join(f"Did you mean {match}? " for match in difflib.get_close_matches(word, known, 1, 0.75))


def _parsers() -> tuple[_Parser, dict[str, _Parser]]:
    parser = _Parser(prog="parsat", description="Solve continuity equations with saturation.", epilog=_START)
    parser.add_argument("--version", action="version", version=f"parsat {__version__}")
    group = parser.add_subparsers(title="commands", metavar="COMMAND")
    commands: dict[str, _Parser] = {}

    def add(name: str, module: str, summary: str, **settings: Any) -> _Parser:
        description = f"{summary[0].upper()}{summary[1:]}."
        commands[name] = group.add_parser(name, help=summary, description=description, **settings)
        commands[name].set_defaults(module=module)
        return commands[name]

    example = add("example", "examples", "list the example cases, or write one")
    example.add_argument("name", nargs="?", metavar="NAME", help="the example to write")
    example.add_argument("--output", metavar="FILE", help="where to write it, or - to print it (default: NAME.toml)")
    example.add_argument("--overwrite", action="store_true", help="replace that file if it differs")

    check = add("check", "check", "print a case's equation, its guarantees and the size of the job")
    run = add(
        "run",
        "run",
        "run a case, alone or under mpiexec or srun",
        epilog="PETSc's options, such as -log_view or -pc_type hypre, go last and win over parsat's defaults.",
    )
    for command in (check, run):
        command.add_argument("path", type=_path, metavar="CASE.toml", help="the case file")
        command.add_argument(
            "--set",
            dest="overrides",
            action="append",
            default=[],
            metavar="NAME=VALUE",
            help="change a parameter or a key, as in eps=0.05 or grid.cells=256; may be repeated",
        )
    check.add_argument("--ranks", type=_count, metavar="N", help="size the job for N ranks")
    run.add_argument("--output", type=_path, metavar="DIR", help="the run's folder (default: the case's, or its name)")
    existing = run.add_mutually_exclusive_group()
    existing.add_argument("--resume", action="store_true", help="continue the run in that folder, if there is one")
    existing.add_argument("--overwrite", action="store_true", help="replace the run in that folder")
    run.add_argument("--wall-time", metavar="TIME", help="stop, resumably, after these seconds or HH:MM:SS")
    run.add_argument(
        "--dry-run",
        type=_count,
        nargs="?",
        const=launcher.tasks()[0],
        metavar="RANKS",
        help="print the decomposition, memory and disk for this many ranks (default: this job's), and stop",
    )

    info = add("info", "results", "describe a run, finished or not")
    plot = add("plot", "results", "draw a run's state, evolution and diagnostics")
    movie = add("movie", "results", "make a GIF or MP4 of a run")
    for command in (info, plot, movie):
        command.add_argument("folder", type=_path, metavar="DIR", help="the run's folder")
    plot.add_argument("--output", type=_path, metavar="DIR", help="the folder for the pictures (default: the run's)")
    plot.add_argument("--time", type=_number, metavar="T", help="draw the frame nearest to T (default: the last)")
    plot.add_argument("--format", choices=("png", "pdf", "svg"), default="png", help="default: png")
    movie.add_argument("--output", type=_path, metavar="FILE", help="a .gif or .mp4 (default: DIR/movie.gif)")
    movie.add_argument("--fps", type=_number, default=10, metavar="N", help="frames a second (default: 10)")
    movie.add_argument("--frames", type=_count, default=200, metavar="N", help="show at most N frames (default: 200)")
    movie.add_argument("--rescale", action="store_true", help="give each frame its own scale")
    for command in (plot, movie):
        command.add_argument("--zoom", action="store_true", help="show only the part of the box that holds the mass")
        command.add_argument(
            "--through",
            type=_number,
            nargs=3,
            metavar=("X", "Y", "Z"),
            help="slice a 3D run through this point (default: the middle)",
        )

    add("doctor", "doctor", "report on PETSc, MPI, FFTW and HDF5, and how to mend them")
    return parser, commands


def _path(text: str) -> Path:
    if not text:  # An unset variable in a job script, which Path would take for the current folder.
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(text)


def _number(text: str) -> float:
    above, slash, under = text.replace("\N{MINUS SIGN}", "-").partition("/")
    try:
        return float(Fraction(float(above)) / Fraction(float(under) if slash else 1))
    except (ValueError, ArithmeticError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a finite number, such as 0.5 or 1/64") from None


def _count(text: str) -> int:
    if not (text.isdecimal() and len(text) < 10 and int(text) > 0):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 to 999999999")
    return int(text)
