"""The subcommands of `parsat` and their flags."""

import argparse
from collections.abc import Sequence
from typing import Any

from parsat import __version__
from parsat.runtime import launcher
from parsat.timeloop import flags
from parsat.timeloop.flags import Parser

SOLVING = ("run", "check", "sweep", "converge", "branch", "fit")

_START = f"""A first movie:
  parsat example adhesion
  parsat run adhesion.toml
  parsat movie adhesion

{flags.STATUSES}"""


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    """Return the subcommand, the module of `parsat.cli` that holds it, and its keyword arguments."""
    parser, commands = parsers()
    name, *rest = arguments or ["--help"]
    if name not in commands:
        if name.startswith("-"):
            parser.parse_known_args([name])  # Exits after --help and --version.
        guess = flags.guess("run" if name.endswith(".toml") else name, list(commands))
        parser.error(f"{name!r} is not a command. {guess}The commands are {', '.join(commands)}")
    options = flags.read(commands[name], rest, solving=name in SOLVING)
    options.command = name
    return options


def parsers() -> tuple[Parser, dict[str, Parser]]:
    """Return the parser of the whole command, and those of its subcommands by name."""
    parser = Parser(prog="parsat", description="Solve continuity equations with saturation.", epilog=_START)
    parser.add_argument("--version", action="version", version=f"parsat {__version__}")
    group = parser.add_subparsers(title="commands", metavar="COMMAND")
    commands: dict[str, Parser] = {}

    def add(name: str, module: str, summary: str, **settings: Any) -> Parser:
        description = f"{summary[0].upper()}{summary[1:]}."
        commands[name] = group.add_parser(name, help=summary, description=description, **settings)
        commands[name].set_defaults(module=module)
        return commands[name]

    example = add("example", "examples", "list the example cases, or write one")
    example.add_argument("name", nargs="?", metavar="NAME", help="the example to write")
    example.add_argument("--output", metavar="FILE", help="where to write it, or - to print it (default: NAME.toml)")
    example.add_argument("--overwrite", action="store_true", help="replace that file if it differs")

    check = add("check", "check", "print a case's equation, its guarantees and the size of the job")
    run = add("run", "run", "run a case, alone or under mpiexec or srun", epilog=flags.PETSC)
    dispersion = add("dispersion", "dispersion", "find the waves that grow about a case's mean state, and draw them")
    sweep = add("sweep", "sweep", "run a case for every combination of some values", epilog=flags.PETSC)
    branch = add("branch", "branch", "follow a case's steady state along a parameter, and draw the diagram")
    converge = add("converge", "converge", "estimate a case's errors in space and time, or solve it to a target")
    fit = add("fit", "fit", "find the values of a case's parameters that best explain a table, and their intervals")
    for command in (check, run, sweep, converge, dispersion, branch, fit):
        command.add_argument("path", type=flags.path, metavar="CASE.toml", help="the case file")
        command.add_argument(
            "--set",
            dest="overrides",
            action="append",
            default=[],
            metavar="NAME=VALUE",
            help="change a parameter or a key, as in eps=0.05 or grid.cells=256; may be repeated",
        )
    dispersion.add_argument("--output", type=flags.path, metavar="FILE", help="default: CASE-dispersion.png")
    branch.add_argument("--parameter", required=True, metavar="NAME", help="the parameter to move")
    branch.add_argument("--to", required=True, metavar="VALUE", help="the value at which to end")
    branch.add_argument(
        "--switch", type=flags.count, default=0, metavar="N", help="also follow what leaves the first N branch points"
    )
    branch.add_argument("--step", type=flags.number, default=0.02, help="the longest, of the whole way (default: 0.02)")
    branch.add_argument("--output", type=flags.path, metavar="DIR", help="default: CASE-branch")
    branch.add_argument("--overwrite", action="store_true", help="replace the branches in that folder")
    converge.add_argument("--target", type=flags.number, metavar="E", help="refine until the relative error is below E")
    converge.add_argument("--max-cells", type=flags.number, metavar="N", help="in any one run (default: 2^21)")
    converge.add_argument("--max-memory", type=flags.number, metavar="GB", help="of one run (default: half the job's)")
    converge.add_argument("--output", type=flags.path, metavar="DIR", help="default: CASE-converge")
    converge.add_argument("--overwrite", action="store_true", help="replace the run in that folder")
    fit.add_argument("data", metavar="DATA", help="the table, with any selectors, as in counts.csv:well=3")
    names: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "NAME"}
    fit.add_argument("--vary", required=True, help="the parameters, each with any range, as in D=0:10", **names)
    fit.add_argument("--from-first", action="store_true", help="take the initial data from the rows of the first time")
    fit.add_argument("--by", metavar="COLUMN", help="the column that tells experiments apart")
    fit.add_argument("--each", help="the parameters of which each experiment has its own", **names)
    fit.add_argument("--noise", choices=("normal", "relative", "poisson"), default="normal", help="default: normal")
    fit.add_argument("--jobs", type=flags.count, metavar="N", help="the runs at a time (default: one for each core)")
    fit.add_argument("--output", type=flags.path, metavar="DIR", help="default: CASE-fit")
    fit.add_argument("--overwrite", action="store_true", help="replace the fit in that folder")
    fit.add_argument("--no-plot", dest="plot", action="store_false", help="draw no pictures")
    check.add_argument("--ranks", type=flags.count, metavar="N", help="size the job for N ranks")
    check.add_argument("--plot", action="store_true", help="draw the initial state, with the mask and the data")
    check.add_argument("--output", type=flags.path, metavar="FILE", help="for that picture (default: CASE-check.png)")
    flags.add_run_flags(run, ranks=launcher.tasks()[0], folder="the case's, or its name")
    sweep.add_argument(
        "--vary",
        dest="varied",
        type=flags.variation,
        action="append",
        required=True,
        metavar="NAME=A,B,...",
        help="the values of a parameter or a key; may be repeated",
    )
    sweep.add_argument("--jobs", type=flags.count, metavar="N", help="the runs at a time (default: one for each core)")
    sweep.add_argument("--group", type=flags.count, metavar="N", help="under mpiexec, each run's ranks (default: 1)")
    sweep.add_argument("--no-plot", dest="plot", action="store_false", help="draw no sheet of the last states")
    flags.add_run_flags(sweep, ranks=launcher.tasks()[0], folder="the case's, and then -sweep")

    info = add("info", "results", "describe a run, finished or not")
    plot = add("plot", "results", "draw a run's state, evolution and diagnostics")
    movie = add("movie", "results", "make a GIF or MP4 of a run")
    export = add("export", "results", "write a run's frames and diagnostics for other programs")
    for command in (info, plot, movie, export):
        command.add_argument("folder", type=flags.path, metavar="DIR", help="the run's folder")
    plot.add_argument(
        "--output", type=flags.path, metavar="PATH", help="a folder (default: the run's), or the state's file"
    )
    export.add_argument("--format", choices=("csv", "mat", "npz", "tiff"), help="default: that of --output, or csv")
    export.add_argument("--output", type=flags.path, metavar="PATH", help="a folder or a file (default: DIR/export)")
    export.add_argument("--time", type=flags.number, metavar="T", help="only the frame nearest to T (default: all)")
    export.add_argument("--overwrite", action="store_true", help="replace files of those names at --output")
    plot.add_argument("--time", type=flags.number, metavar="T", help="draw the frame nearest to T (default: the last)")
    plot.add_argument("--format", choices=("png", "pdf", "svg"), default="png", help="default: png")
    movie.add_argument("--output", type=flags.path, metavar="FILE", help="a .gif or .mp4 (default: DIR/movie.gif)")
    movie.add_argument("--fps", type=flags.number, default=10, metavar="N", help="frames a second (default: 10)")
    movie.add_argument(
        "--frames", type=flags.count, default=200, metavar="N", help="show at most N frames (default: 200)"
    )
    movie.add_argument("--rescale", action="store_true", help="give each frame its own scale")
    for command in (plot, movie):
        command.add_argument("--zoom", action="store_true", help="show only the part of the box that holds the mass")
        command.add_argument(
            "--through",
            type=flags.number,
            nargs=3,
            metavar=("X", "Y", "Z"),
            help="slice a 3D run through this point (default: the middle)",
        )

    add("doctor", "doctor", "report on PETSc, MPI, FFTW and HDF5, and how to mend them")
    return parser, commands
